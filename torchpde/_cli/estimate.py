"""Measure the noise of a file, or of every image in a folder."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch

from torchpde._cli import inputs, options
from torchpde._cli.contact_sheet import contact_sheet
from torchpde._cli.folders.arguments import Call, middle, prepared
from torchpde._cli.folders.plan import grouped
from torchpde._cli.outputs import check_output
from torchpde._denoise.denoise import denoise
from torchpde._denoise.estimate import NoiseEstimate, estimate_noise, in_real_units
from torchpde._files import Picture, write
from torchpde._files.formats import ZARR, by_content
from torchpde._files.listing import scan
from torchpde._noise.statement import KINDS, Statement
from torchpde._util.messages import describe_for, printable, say_error
from torchpde.models._pretrained import resolve

_STRENGTHS = (0.5, 1, 1.5, 2)
_SIDE = 256
# What was removed is shown from black to white over this many deviations.
_DEVIATIONS_SHOWN = 8


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="IN", help="an image file, a Zarr store or a folder")
    add("--noise", choices=KINDS, help="the kind of noise, if it is known")
    add(
        "--preview",
        type=Path,
        metavar="FILE.png",
        help="draw the middle of the image at several strengths, with what each removes",
    )
    add("--overwrite", action="store_true", help="replace the preview if it exists")
    options.add_model(parser)
    inputs.add_options(parser)


def run(args: argparse.Namespace) -> int:
    groups = _groups(Path(args.source))
    if args.preview:
        check_output(args.preview, (".png",), args.overwrite)
        if len(groups) > 1:
            raise ValueError(f"--preview is for one image, and {args.source} holds {len(groups)}")
        if args.preview.exists() and args.preview.samefile(groups[0][0]):
            raise ValueError(f"{args.preview} is an input, and inputs are never replaced")
    inputs.quieten_libraries()
    failures = 0
    for sources in groups:
        try:
            _estimate(sources, args)
        except Exception as error:
            say_error(f"{sources[0]}: {describe_for(sources[0], error)}", error)
            failures += 1
    return 1 if failures else 0


def _groups(source: Path) -> list[list[Path]]:
    if not source.exists():
        raise FileNotFoundError(f"{source}: no such file or folder")
    if not source.is_dir() or by_content(source) is ZARR:
        return [[source]]
    groups = grouped(dict(scan(source)))
    if not groups:
        raise ValueError(f"{source} holds no images")
    return sorted(groups)


def _estimate(sources: list[Path], args: argparse.Namespace) -> None:
    pictures = [each for each in inputs.read(sources, args, lazy=True) if not each.is_mask]
    if not pictures:
        print(printable(f"{sources[0]}: it holds labels, not intensities"))
    for number, picture in enumerate(pictures):
        data, call, _ = prepared(picture, slices=args.slices, nan=args.nan, channels_apart=False)
        stated = Statement(args.noise).rescaled(picture.scale[1], abs(picture.scale[0]))
        found = estimate_noise(data, noise=stated, **call._asdict())  # type: ignore[arg-type]
        print(printable(f"{sources[0]}: {in_real_units(found, *picture.scale)}"), flush=True)
        if args.preview and number == 0:
            sheet = _preview(middle(data, call, (_SIDE, _SIDE)), call, found, args)
            write(args.preview, Picture(sheet, "YXS"[: sheet.ndim]))


def _preview(
    crop: np.ndarray, call: Call, found: NoiseEstimate, args: argparse.Namespace
) -> np.ndarray:
    planes = crop if call.channel_axis is None else np.moveaxis(crop, call.channel_axis, -3)
    planes = planes.reshape(-1, *planes.shape[-2:]).astype(np.float64)
    model = resolve(args.model, classic=args.classic)
    shown = 3 if len(planes) - call.alpha == 3 else 1
    with warnings.catch_warnings(action="ignore"):  # too much is what some of these are for
        results = [
            denoise(
                planes, model, noise=found, strength=strength, channel_axis=0, alpha=call.alpha,
                nan="mask",
            )[:shown]
            for strength in _STRENGTHS
        ]  # fmt: skip
    noisy = planes[:shown]
    if not np.isfinite(noisy).any():
        raise ValueError("there is nothing to preview: all pixels in its middle are missing")
    black, white = np.quantile(results[1][np.isfinite(noisy)], [0.001, 0.999])
    span = max(white - black, found.sigma) or 1

    tiles = {"input": (noisy - black) / span}
    tiles |= {f"strength {s}": (x - black) / span for s, x in zip(_STRENGTHS, results, strict=True)}
    tiles[""] = np.ones_like(noisy)
    for strength, result in zip(_STRENGTHS, results, strict=True):
        removed = (noisy - result) / (_DEVIATIONS_SHOWN * found.sigma or 1)
        tiles[f"removed at {strength}"] = removed + 0.5
    zoom = max(_SIDE // max(noisy.shape[1:]), 1)
    enlarged = {
        label: torch.from_numpy(np.nan_to_num(tile).repeat(zoom, 1).repeat(zoom, 2))
        for label, tile in tiles.items()
    }
    return contact_sheet(enlarged, columns=1 + len(_STRENGTHS))
