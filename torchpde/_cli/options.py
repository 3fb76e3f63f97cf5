"""Options that several commands share."""

import argparse
import math

import torch

from torchpde._util.checks import parse_bytes
from torchpde.models._pretrained import DEFAULT_MODEL, VOLUME_MODEL
from torchpde.noise import GRAMMAR, parse_kind_or_model


def add_model(parser: argparse.ArgumentParser, default: str = DEFAULT_MODEL) -> None:
    """Add `--model` and `--classic`, for `resolve(args.model, classic=args.classic)`."""
    parser.add_argument(
        "--model",
        metavar="NAME|FILE",
        help=f"a name from `torchpde models`, or a saved model (default: {default}, and "
        f"for volumes {VOLUME_MODEL})",
    )
    add_classic(parser)


def add_classic(parser: argparse.ArgumentParser) -> None:
    text = "use the paper's frozen parameters in place of the learned ones"
    parser.add_argument("--classic", action="store_true", help=text)


def add_noise(parser: argparse.ArgumentParser) -> None:
    """Add `--noise`, for the noise that is in the files."""
    parser.add_argument(
        "--noise",
        type=_noise,
        metavar="KIND[:LEVEL]",
        help=f"the kind of noise, alone or with its level in the file's own units: {GRAMMAR} "
        "(default: measured)",
    )


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add `--device`. `args.device` is a `torch.device` that is known to work."""
    parser.add_argument(
        "--device",
        type=device,
        default="auto",
        help="cpu, cuda, cuda:1, mps ... (default: the best one there is)",
    )


def non_negative(text: str) -> float:
    """An argparse type for a finite number that is not below zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number of 0 or more, got {text!r}")
    return value


def positive(text: str) -> float:
    if value := non_negative(text):
        return value
    raise argparse.ArgumentTypeError("it cannot be 0")


def _noise(text: str) -> str:
    try:
        parse_kind_or_model(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def size(text: str) -> int:
    """An argparse type for a number of bytes."""
    try:
        return parse_bytes(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a size such as 500MB, got {text!r}") from None


def device(name: str) -> torch.device:
    """An argparse type for a device that is known to work."""
    best = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    if name == "auto":
        return best
    usable = {"cpu", best.type}
    if best.type != "cpu":
        usable |= {f"{best.type}:{index}" for index in range(torch.accelerator.device_count())}
    if name not in usable:
        raise argparse.ArgumentTypeError(
            f"there is no device {name!r} here; choose from {', '.join(sorted(usable))}"
        )
    return torch.device(name)
