"""Fill the pixels of a file that a mask marks as missing."""

import argparse
import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpde import __version__
from torchpde._cli import inputs, options
from torchpde._cli.outputs import InputFiles, check_output
from torchpde._denoise.denoiser import device_for
from torchpde._denoise.input_image import InputImage
from torchpde._files import read, sidecars, write_all
from torchpde._files.formats import file_of
from torchpde._files.palette import why_labels
from torchpde._files.writing import format_for
from torchpde._inpaint import masks
from torchpde._inpaint.inpaint import inpaint_picture
from torchpde._inpaint.mask_images import marked_pixels
from torchpde._util.messages import say
from torchpde.models._pretrained import resolve


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="IN", type=Path, help="an image file")
    add(
        "mask",
        metavar="MASK",
        type=Path,
        help="a file of its size: black is known, and all else is filled",
    )
    add("target", metavar="OUT", type=Path, help="a file, whose ending picks the format")
    add(
        "--model",
        metavar="NAME|FILE",
        help="a name from `torchpde models`, or a saved model (default: learned-diffusion-fast, "
        "and edge-enhancing diffusion for volumes)",
    )
    add("--overwrite", action="store_true", help="replace the output if it exists")
    options.add_device(parser)
    inputs.add_options(parser)


def run(args: argparse.Namespace) -> int:
    files = InputFiles(args.source, args.mask, models=[args.model])
    check_output(args.target, (), args.overwrite, files)
    followers = sidecars.sidecar_pairs(file_of(args.source), args.target)
    for _, path in followers:
        check_output(path, (), True, files)
    if not args.overwrite:
        sidecars.check_places(followers)
    inputs.quieten_libraries()
    pictures = inputs.read([args.source], args, lazy=False)
    if len(pictures) > 1:
        raise ValueError(f"{args.source} holds {len(pictures)} unlike images: save them apart")
    if pictures[0].is_mask:
        raise ValueError(f"{args.source} {why_labels(pictures[0])}")
    (picture,) = pictures
    format_for(args.target, pictures)
    image = InputImage.of(picture, slices=args.slices)
    mask = masks.spread(marked_pixels(read(args.mask, args.size_limit), picture), image)
    model = None if args.model is None else resolve(args.model)
    digest = hashlib.sha256(np.packbits(mask).tobytes()).hexdigest()
    result = replace(
        inpaint_picture(image, mask, model, device_for(args.device, None, model), args.nan),
        is_retouched=True,
        description=f"Inpainted by torchpde {__version__}: {np.count_nonzero(mask)} values",
        fingerprint=f"inpainted {args.model} {digest}",
    )
    companions = sidecars.copiers(followers, overwrite=args.overwrite)
    notes = write_all(
        [args.target], [result], files.paths, overwrite=args.overwrite, companions=companions
    )
    for note in (*picture.notes, *notes):
        say(f"note: {note}")
    return 0
