"""Score models on clean pictures with added noise, or on pairs of noisy and clean ones."""

import argparse
import math
import zlib
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchpde import noise
from torchpde._cli import options, table
from torchpde._cli.outputs import InputFiles, check_output
from torchpde._cli.scoring import ImagePair, Images
from torchpde._denoise.denoiser import Denoiser
from torchpde._fit.training_folders import matched_paths
from torchpde._util.atomic import atomic_path
from torchpde.models._pretrained import is_name, resolve

_LABELS = ("noise", "model", "image")
_FORMATS = {
    "table": lambda rows: table.as_text(rows, {"ssim": 4, "seconds": 3}),
    "csv": table.as_csv,
    "json": table.as_json,
}
_ENDINGS = {".csv": "csv", ".json": "json", ".txt": "table"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "PSNR, ISNR and gradient PSNR are in dB, and MSE in grey levels of 0..255, squared. "
        "Each is a mean over the images; seconds are per image, and include any compiling."
    )
    add: Any = parser.add_argument
    add("--clean", type=Path, required=True, metavar="DIR", help="clean pictures, or one file")
    several = {"action": "extend", "nargs": "+"}
    add("--model", **several, metavar="NAME|FILE", help="one or more (default: that of denoise)")
    options.add_classic(parser)
    options.add_device(parser)

    group = parser.add_argument_group("the noise")
    add = group.add_mutually_exclusive_group().add_argument
    add("--noisy", type=Path, metavar="DIR", help="noisy pictures, named as the clean ones")
    add(
        "--noise",
        **several,
        metavar="KIND:LEVEL",
        help=f"noise to add: {noise.GRAMMAR}; deviations and gains are in grey levels of 0..255 "
        "(default: gaussian:25)",
    )
    add = group.add_argument
    add(
        "--sigma",
        type=options.non_negative,
        metavar="S",
        help="with --noisy, their noise in their own units (default: measured); "
        "without, short for --noise gaussian:S",
    )
    add("--blind", action="store_true", help="measure added noise too, and do not tell the model")
    add("--clip", action="store_true", help="clip added noise and results, as a file would")
    add("--seed", type=int, default=0, help="of the added noise (default: 0)")
    add(
        "--data-range",
        type=options.positive,
        metavar="WHITE",
        help="the peak of PSNR, such as 4095 (default: the largest integer of the file's type; "
        "for floats, judged by the values)",
    )

    add = parser.add_argument_group("output").add_argument
    add("--per-image", action="store_true", help="a row for each image, in place of the means")
    add("--format", choices=_FORMATS, default="table", help="what to print (default: table)")
    add("--out", type=Path, metavar="FILE", help="also write a .csv, .json or .txt file")
    add("--overwrite", action="store_true", help="replace that file if it exists")


def run(args: argparse.Namespace) -> int:
    files = InputFiles(args.clean, args.noisy, models=args.model or ())
    if args.out:
        check_output(args.out, list(_ENDINGS), args.overwrite, files)
    noises = _noises(args)
    model_of = cache(partial(resolve, classic=args.classic))
    denoisers = {
        name: Denoiser(
            model=name and model_of(name),
            load_default=model_of,
            has_safeguards=is_name(name) and not args.classic,
            device=args.device,
        )
        for name in args.model or [None]
    }
    paths, problems = matched_paths(args.noisy, args.clean)
    if problems:
        raise ValueError(f"nothing was scored: {'; '.join(problems)}")

    rows: list[dict[str, Any]] = []
    for noisy, clean in tqdm(paths, unit="file", leave=False, disable=None):
        assert clean is not None
        for kind, image, pair in _pairs(noisy, clean, noises, args):
            rows.append({"noise": kind, "model": "(noisy)", "image": image, **pair.score_noisy()})
            for name, denoiser in denoisers.items():
                _, default, scores = pair.score(denoiser)
                rows.append({"noise": kind, "model": name or default, "image": image, **scores})
    if not args.per_image:
        rows = _means(rows)
    if args.out:
        with atomic_path(args.out, files.paths) as draft:
            draft.write_text(_FORMATS[_ENDINGS[args.out.suffix.lower()]](rows), encoding="utf-8")
    print(_FORMATS[args.format](rows), end="")
    return 0


def _noises(args: argparse.Namespace) -> dict[str, noise.Noise]:
    if args.sigma is not None and (args.noise or (args.noisy and args.blind)):
        raise ValueError(f"--sigma and {'--noise' if args.noise else '--blind'} exclude each other")
    default = f"gaussian:{25 if args.sigma is None else args.sigma:g}"
    return {text: noise.parse(text, clip=args.clip) for text in args.noise or [default]}


def _pairs(
    noisy: Path | None, clean: Path, noises: dict[str, noise.Noise], args: argparse.Namespace
) -> Iterator[tuple[str, str, ImagePair]]:
    """The kind of noise, the image's name and the pair, for every image of one file."""
    truth = Images.read(clean)
    white = args.data_range or truth.white
    path, folder = (noisy, args.noisy) if noisy else (clean, args.clean)
    name = path.name if path == folder else path.relative_to(folder).as_posix()
    names = [f"{name}[{n}]" for n in range(len(truth.stack))] if len(truth.stack) > 1 else [name]
    images = list(truth.normalise(white))
    pair = partial(ImagePair, layout=truth.layout, clip=args.clip)
    if noisy:
        given = Images.read(noisy)
        if given.stack.shape != truth.stack.shape:
            raise ValueError(
                f"{noisy} and {clean} differ in their images, channels or size: "
                f"{given.stack.shape} and {truth.stack.shape}"
            )
        unit = white * given.unit_ratio(truth)
        for label, x, image in zip(
            names, given.normalise(unit), truth.normalise(white), strict=True
        ):
            yield "given", label, pair(x, image, args.sigma and args.sigma / unit)
        return
    for text, kind in noises.items():
        # Seeding by name keeps a picture's noise the same, whatever else is scored with it.
        generator = torch.Generator().manual_seed(zlib.crc32(f"{args.seed} {name!a}".encode()))
        for label, image in zip(names, images, strict=True):
            sigma = None if args.blind else float(kind.level(image[None]))
            yield text, label, pair(kind(image, generator), image, sigma)


def _means(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row["noise"], row["model"]].append(row)
    scores = [name for name in rows[0] if name not in _LABELS]
    return [
        {"noise": kind, "model": model, "images": len(group)}
        | {name: _mean([row[name] for row in group]) for name in scores}
        for (kind, model), group in groups.items()
    ]


def _mean(scores: list[float]) -> float:
    """Over the images that have this score: a single pixel has no gradient, say."""
    defined = [score for score in scores if not math.isnan(score)]
    return sum(defined) / len(defined) if defined else math.nan
