"""Run every model on a noisy sample picture, and write the results side by side."""

import argparse
import itertools
import os
from pathlib import Path

import torch
from torch import Tensor

from torchpde import _files as files
from torchpde._cli import options
from torchpde._cli.contact_sheet import contact_sheet
from torchpde._cli.models import every_name
from torchpde._cli.outputs import check_output
from torchpde._cli.scoring import ImagePair
from torchpde._cli.table import as_text, printable
from torchpde._denoise.denoiser import Denoiser
from torchpde._denoise.layout import Layout
from torchpde.models._names import MODELS
from torchpde.models._pretrained import VOLUME_MODEL, is_network, resolve
from torchpde.noise import Gaussian

_SIZE = 256
_CORNERS = {"camera": (60, 130), "astronaut": (20, 100), "chelsea": (30, 110), "coins": (20, 70)}
"""The pictures that come with scikit-image, and where their best part begins."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--image", choices=_CORNERS, default="camera", help="the sample (default: camera)")
    add(
        "--sigma",
        type=options.non_negative,
        default=25.0,
        metavar="S",
        help="the noise to add, in grey levels of 0..255 (default: 25)",
    )
    options.add_classic(parser)
    add("--out", type=Path, metavar="FILE", help="the picture (default: torchpde-demo.png)")
    add("--overwrite", action="store_true", help="replace the picture if it exists")
    options.add_device(parser)


def run(args: argparse.Namespace) -> int:
    out = args.out or _default_path(args.overwrite)
    check_output(out, (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp"), args.overwrite)
    clean, sigma = sample(args.image), args.sigma / 255
    noisy = Gaussian(sigma)(clean, torch.Generator().manual_seed(0))
    pair = ImagePair(noisy, clean, sigma, Layout(clean.shape, (1, 2), 0, is_rgb=len(clean) == 3))
    models = {
        name: resolve(name, classic=args.classic)
        for name in every_name()
        if name != VOLUME_MODEL
        if not args.classic or (name in MODELS and not is_network(name))
    }
    tiles = {"clean": clean}
    rows: list[dict[str, str | float]] = []
    for name, model in {"noisy": None, **models}.items():
        if model is None:
            result, scores = noisy, pair.score_noisy()
        else:
            denoiser = Denoiser(model=model, has_safeguards=not args.classic, device=args.device)
            result, _, scores = pair.score(denoiser)
        tiles[f"{name}  {scores['psnr']:.2f} dB"] = result
        rows.append(
            {
                "model": name,
                "PSNR": scores["psnr"],
                "SSIM": scores["ssim"],
                "time (ms)": 1000 * scores["seconds"],
            }
        )
    sheet = contact_sheet(tiles, columns=6)
    files.write(out, files.Picture(sheet, "YXS"[: sheet.ndim]))
    print(as_text(rows, {"SSIM": 4, "time (ms)": 0}))
    print(f"{args.image}, {_SIZE}x{_SIZE}, sigma {args.sigma:g}, first calls on {args.device}.")
    print(f"Wrote {printable(str(out))}")
    return 0


def sample(name: str) -> Tensor:
    """A square of a sample picture, as ``(C, H, W)`` from 0 to 1."""
    from skimage import data

    top, left = _CORNERS[name]
    pixels = torch.tensor(getattr(data, name)()[top : top + _SIZE, left : left + _SIZE])
    return torch.atleast_3d(pixels).permute(2, 0, 1) / 255


def _default_path(overwrite: bool) -> Path:
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (Path(f"torchpde-demo{ending}.png") for ending in endings)
    return next(path for path in paths if overwrite or not os.path.lexists(path))
