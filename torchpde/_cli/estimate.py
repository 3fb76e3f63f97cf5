"""Measure the noise of a file, or of every image in a folder."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchpde._cli import inputs, options
from torchpde._cli.contact_sheet import contact_sheet
from torchpde._cli.folders.plan import group_series
from torchpde._cli.outputs import InputFiles, check_output
from torchpde._denoise.denoiser import Denoiser
from torchpde._denoise.estimate import NoiseEstimate, estimate_image, in_real_units
from torchpde._denoise.input_image import InputImage
from torchpde._files import Picture, write
from torchpde._files.listing import is_image_folder, scan
from torchpde._noise.specification import NoiseSpec
from torchpde._util.messages import describe_for, printable, say_error
from torchpde.models._pretrained import is_name, resolve
from torchpde.noise import parse_kind_or_model

_STRENGTHS = (0.5, 1, 1.5, 2)
_SIDE = 256
# What was removed is shown from black to white over this many deviations.
_DEVIATIONS_SHOWN = 8


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="IN", help="an image file, a Zarr store or a folder")
    options.add_noise(parser)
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
    source = Path(args.source)
    groups = sorted(group_series(dict(scan(source)))) if is_image_folder(source) else [[source]]
    if not groups:
        raise ValueError(f"{source} holds no images")
    if args.preview:
        check_output(args.preview, (".png",), args.overwrite, _input_files(args))
        if len(groups) > 1:
            raise ValueError(f"--preview is for one image, and {args.source} holds {len(groups)}")
    inputs.quieten_libraries()
    failures = 0
    for sources in groups:
        try:
            _estimate(sources, args)
        except Exception as error:
            say_error(f"{sources[0]}: {describe_for(sources[0], error)}", error)
            failures += 1
    return 1 if failures else 0


def _input_files(args: argparse.Namespace) -> InputFiles:
    return InputFiles(Path(args.source), models=[args.model])


def _estimate(sources: list[Path], args: argparse.Namespace) -> None:
    pictures = [each for each in inputs.read(sources, args, lazy=True) if not each.is_mask]
    if not pictures:
        print(printable(f"{sources[0]}: it holds labels, not intensities"))
    spec = NoiseSpec.of(args.noise and parse_kind_or_model(args.noise))
    for number, picture in enumerate(pictures):
        image = InputImage.of(picture, slices=args.slices)
        found = estimate_image(image, spec, args.nan)
        print(printable(f"{sources[0]}: {in_real_units(found, *picture.scale)}"), flush=True)
        if args.preview and number == 0:
            sheet = _preview(image.middle((_SIDE, _SIDE)), found, args)
            write(args.preview, Picture(sheet, "YXS"[: sheet.ndim]), _input_files(args).paths)


def _preview(crop: InputImage, found: NoiseEstimate, args: argparse.Namespace) -> np.ndarray:
    layout = crop.layout
    crop = replace(
        crop, layout=replace(layout, spatial_axes=layout.spatial_axes[-2:], spacing=None)
    )

    def shown(values: np.ndarray) -> np.ndarray:
        planes = layout.arrange(values).reshape(layout.channels, *layout.space[-2:])
        return planes[: 3 if layout.channels == 3 else 1].astype(np.float64)

    model = resolve(args.model, classic=args.classic)
    denoiser = Denoiser(
        model=model,
        has_safeguards=is_name(args.model) and not args.classic,
        noise=found,
        dtype=np.dtype(np.float64),
    )
    results = [shown(replace(denoiser, strength=s)([crop])[0].values) for s in _STRENGTHS]
    noisy = shown(crop.picture.data)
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
