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
from torchpde._fit.hyperparameters import Hyperparameters
from torchpde._fit.objective import LOSSES
from torchpde._fit.patches import WHOLE
from torchpde._fit.progress import History
from torchpde._fit.teacher import default_name
from torchpde._fit.tuning import NO_GAIN, Tuning
from torchpde._model import adapted, learnable
from torchpde._util.atomic import atomic_path
from torchpde.models._pretrained import LIGHT_MODEL, VOLUME_MODEL, resolve

_FIT_OPTIONS = {
    "iterations": (int, "how many batches to train on"),
    "batch_size": (int, "patches in a batch, over all processes"),
    "patch_size": (int, "the side of a patch"),
    "learning_rate": (float, "for coefficients and curves"),
    "network_learning_rate": (float, "for the weights of a learned diffusion"),
    "validation": (
        float,
        "share of the images to hold out (default: 0.1, or regions of few)",
    ),
    "seed": (int, "decides the split, the patches and the noise"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Give --noisy and --clean, --clean and --noise, or --noisy alone. "
        "If a run is killed, the same command resumes it."
    )
    add_model(parser, LIGHT_MODEL)
    parser.add_argument("--noisy", type=Path, metavar="DIR", help="noisy images")
    parser.add_argument(
        "--clean", type=Path, metavar="DIR", help="clean ones or second shots, of the same names"
    )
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
    options = Hyperparameters(
        args.loss,
        # `torchpde denoise` passes each image's noise level, so training does too.
        pass_sigma=True,
        **{name: getattr(args, name) for name in _FIT_OPTIONS},
    )
    model.to(processes.own_device(args.device))
    added = None if args.noise is None else noise.parse(args.noise)
    tuning = Tuning(model, [(args.noisy, args.clean)], added, args.sigma, options, checkpoint)
    history = tuning.run()
    report = _report(tuning, history, args, default_name(model.spatial_dims))
    if processes.is_first():
        with atomic_path(args.out, inputs.paths) as draft:
            model.save(draft)
        checkpoint.unlink()
        print(model, *report, f"wrote {args.out}", sep="\n")
    return 0


def _report(tuning: Tuning, history: History, args: argparse.Namespace, default: str) -> list[str]:
    of_input, of_default = tuning.validation.baselines()
    of_result = history.validation[history.best_iteration]
    losses = {
        "input": of_input,
        "start": history.validation[0],
        "result": of_result,
        f"default ({default})": of_default,
    }
    regions, images = len(tuning.split.held_out), len(history.held_out)
    where = f"{regions} held-out regions of {images} images" if regions else "the training images"
    if regions and all(region.window is WHOLE for region in tuning.split.held_out):
        where = f"{images} held-out images"
    lines = [f"{args.loss if args.clean else 'estimated mse'} loss on {where}:"]
    has_decibels = args.clean and args.loss == "mse" and min(losses.values()) > 0
    for name, loss in losses.items():
        gain = f"{10 * math.log10(of_input / loss):+8.2f} dB" if has_decibels else ""
        lines.append(f"  {name:<32}{loss:8.4f}{gain}")
    if min(losses.values()) < 0:
        lines.append("an estimate below 0 shows that the noise is misjudged: these say little")
    elif args.clean and of_default < of_result:
        lines.append("the default denoiser does better on these images than the result")
    if history.best_iteration == 0:
        lines.append(NO_GAIN)
    return lines
