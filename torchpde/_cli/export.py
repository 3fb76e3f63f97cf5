"""Write a model as an ONNX file that takes any batch and image size."""

import argparse
from pathlib import Path

from torchpde._cli import options
from torchpde._cli.onnx_export import export_onnx
from torchpde._cli.outputs import InputFiles, check_output
from torchpde._util.atomic import atomic_path
from torchpde._util.checks import whole_number
from torchpde._util.messages import say
from torchpde.models._pretrained import LIGHT_MODEL, resolve


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, LIGHT_MODEL)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the ONNX file")
    parser.add_argument("--channels", type=int, default=1, help="of the images (default: 1)")
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument(
        "--sigma",
        type=options.non_negative,
        help="build this noise level in, on the 0..1 scale (default: a second input, per image)",
    )
    noise.add_argument(
        "--no-sigma",
        action="store_true",
        help="leave the parameters as they stand, as model(x) does",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    options.add_device(parser)


def run(args: argparse.Namespace) -> int:
    inputs = InputFiles(models=[args.model])
    check_output(args.out, (), args.overwrite, inputs)
    model = resolve(LIGHT_MODEL if args.model is None else args.model, classic=args.classic)
    channels = whole_number("--channels", args.channels, minimum=1)
    sigma = "input" if args.sigma is None and not args.no_sigma else args.sigma
    with atomic_path(args.out, inputs.paths) as draft:
        export_onnx(model.to(args.device), draft, channels, sigma, args.device)
    say(f"wrote {args.out}")
    return 0
