"""Denoise a file, or every image in a folder."""

import argparse
from pathlib import Path

from torchpde._cli import inputs, options
from torchpde._cli.folders.command import run_command
from torchpde._cli.folders.file_denoiser import FileDenoiser
from torchpde._denoise.denoiser import Denoiser
from torchpde._denoise.values import float_dtype
from torchpde._files.formats import SUFFIXES
from torchpde.models._pretrained import DEFAULT_MODEL, LIGHT_MODEL, VOLUME_MODEL, is_name, resolve
from torchpde.noise import parse_kind_or_model


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="an image file, a Zarr store or a folder")
    parser.add_argument(
        "target", metavar="OUT", help="a file, whose ending picks the format, or a folder"
    )
    options.add_model(parser)
    options.add_device(parser)
    add = parser.add_argument
    add(
        "--sigma",
        type=options.non_negative,
        metavar="S",
        help="the noise's deviation in the file's own units, such as 0..255 (default: measured)",
    )
    options.add_noise(parser)
    add(
        "--strength",
        type=options.non_negative,
        default=1.0,
        metavar="X",
        help="multiplies the noise level: less keeps grain, more is smoother (default: 1)",
    )
    add(
        "--shared-edges",
        action="store_true",
        default=None,
        help="one edge detector for all channels",
    )

    inputs.add_options(parser)

    group = parser.add_argument_group("output")
    group.add_argument(
        "--format",
        type=_suffix,
        metavar="ENDING",
        help="convert a folder's files, as in --format png",
    )
    add = group.add_argument
    add("--dtype", choices=("float32",), help="write floats, on the input's scale and not rounded")
    add("--residual", metavar="PATH", help="write what was removed, to a file or to a folder")
    add("--report", type=Path, metavar="FILE.json", help="write the model, noise and options")
    add("--quiet", action="store_true", help="print only errors and warnings")
    add = group.add_mutually_exclusive_group().add_argument
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--skip-existing", action="store_true", help="do only what has no output yet")

    add = parser.add_argument_group("large data").add_argument
    add(
        "--memory-limit",
        type=options.size,
        metavar="SIZE",
        help="working memory, as in 500MB; larger images run in tiles",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="the Dask cluster for Zarr to Zarr, as in tcp://host:8786",
    )


def run(args: argparse.Namespace) -> int:
    return run_command(args, _denoiser(args))


def _denoiser(args: argparse.Namespace) -> FileDenoiser:
    names = [DEFAULT_MODEL, LIGHT_MODEL, VOLUME_MODEL] if args.model is None else [args.model]
    # A saved model goes by its file's name, since its folder says more than should be shared.
    models = {
        Path(name).name + " (classic)" * args.classic: resolve(name, classic=args.classic)
        for name in names
    }
    denoiser = Denoiser(
        model=None if args.model is None else next(iter(models.values())),
        load_default=models.__getitem__,
        has_safeguards=is_name(args.model) and not args.classic,
        noise=args.noise and parse_kind_or_model(args.noise),
        sigma=args.sigma,
        strength=args.strength,
        shared_edges=args.shared_edges,
        nan=args.nan,
        device=args.device,
        memory_limit=args.memory_limit,
        dtype=args.dtype and float_dtype(args.dtype),
    )
    return FileDenoiser(denoiser, models, args.slices)


def _suffix(text: str) -> str:
    if (suffix := "." + text.lower().removeprefix(".")) in SUFFIXES:
        return suffix
    raise argparse.ArgumentTypeError(f"choose from {', '.join(known[1:] for known in SUFFIXES)}")
