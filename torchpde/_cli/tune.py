"""Tune a model on your own images, and save it for `torchpde denoise --model FILE`."""

import argparse
import inspect
import math
from pathlib import Path

from torchpde import noise
from torchpde._cli.options import add_device, add_model
from torchpde._cli.outputs import InputFiles, check_output
from torchpde._fit import processes
from torchpde._fit.fit import fit
from torchpde._fit.objective import LOSSES
from torchpde._fit.progress import History
from torchpde._model import adapted, learnable
from torchpde._util.atomic import atomic_path
from torchpde.models._pretrained import LIGHT_MODEL, VOLUME_MODEL, resolve

_FIT_OPTIONS = {
    "iterations": (int, "how many batches to train on"),
    "batch_size": (int, "patches in a batch, over all processes"),
    "patch_size": (int, "the side of a patch"),
    "learning_rate": (float, "for coefficients and curves"),
    "network_learning_rate": (float, "for the weights of a learned diffusion"),
    "validation": (float, "share of the images to hold out (default: 0.1, or regions of few images)"),
    "seed": (int, "decides the split, the patches and the noise"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Give --noisy and --clean, --clean and --noise, or --noisy alone. "
        "If a run is killed, the same command resumes it."
    )
    add_model(parser, LIGHT_MODEL)
    parser.add_argument("--noisy", type=Path, metavar="DIR", help="noisy images")
    parser.add_argument("--clean", type=Path, metavar="DIR", help="clean ones, of the same names")
    parser.add_argument(
        "--noise",
        metavar="KIND:LEVEL",
        help=f"noise to add to the clean images: {noise.GRAMMAR}, in grey levels of 0..255",
    )
    parser.add_argument(
        "--sigma",
        type=float,
        help="the noise's deviation in the files' own units (default: measured in each image)",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="a .safetensors")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing FILE")
    for flag, text in {
        "--per-step": "give frozen coefficients a value for each step",
        "--curves": "also learn the classic weight functions",
        "--shared-edges": "detect edges in all channels together",
        "--volumes": "tune in 3D, on files that hold volumes",
    }.items():
        parser.add_argument(flag, action="store_true", help=text)
    parser.add_argument("--loss", choices=LOSSES, default="mse", help="(default: mse)")
    for name, (kind, text) in _FIT_OPTIONS.items():
        default = inspect.signature(fit).parameters[name].default
        text += "" if default is None else f" (default: {default})"
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, default=default, help=text)
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    if (args.noisy is None) == (args.noise is None) or (args.noisy or args.clean) is None:
        raise ValueError(
            "give --noisy and --clean, --clean and --noise (such as gaussian:25), or --noisy alone"
        )
    inputs = InputFiles(args.noisy, args.clean, models=[args.model])
    check_output(args.out, (), args.overwrite, inputs)
    checkpoint = args.out.with_name(f"{args.out.name}.checkpoint")
    check_output(checkpoint, (), True, inputs)
    default = VOLUME_MODEL if args.volumes else LIGHT_MODEL
    name = default if args.model is None else args.model
    model = learnable(
        resolve(name, classic=args.classic), per_step=args.per_step, curves=args.curves
    )
    model = adapted(
        model,
        data_range=1.0,
        spatial_dims=3 if args.volumes else None,
        shared_edges=args.shared_edges or None,
    )
    history = fit(
        model.to(processes.own_device(args.device)),
        args.noisy,
        args.clean,
        noise=None if args.noise is None else noise.parse(args.noise),
        sigma=args.sigma,
        # `torchpde denoise` passes each image's noise level, so training does too.
        pass_sigma=True,
        loss=args.loss,
        checkpoint=checkpoint,
        **{name: getattr(args, name) for name in _FIT_OPTIONS},
    )
    if processes.is_first():
        with atomic_path(args.out, inputs.paths) as draft:
            model.save(draft)
        checkpoint.unlink()
        print(model, _outcome(history, args), f"wrote {args.out}", sep="\n")
    return 0


def _outcome(history: History, args: argparse.Namespace) -> str:
    before, after = history.validation[0], history.validation[history.best_iteration]
    images = f"{len(history.held_out)} held-out" if history.held_out else "the training"
    name = args.loss if args.clean else "estimated mse"
    text = f"{name} loss on {images} images: {before:.4g} before, {after:.4g} after"
    if args.loss == "mse" and args.clean and after > 0:
        text += f" ({10 * math.log10(before / after):+.2f} dB)"
    return text
