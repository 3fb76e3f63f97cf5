"""What the formats for photographs share: Pillow, and resolution."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageFile

from torchpde._files import exif, palette, previews, xmp
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._util.atomic import create


def load(image: ImageFile.ImageFile, limit: int) -> Picture:
    """Decode an image that Pillow has opened."""
    check_size((image.height, image.width, len(image.getbands())), 1, limit)
    mode = {"P": "RGB", "1": "L"}.get(image.mode, image.mode)
    data = np.array(image.convert(mode))
    info: dict[Any, Any] = image.info
    steps = {axis: 25.4 / dpi for axis, dpi in zip("XY", info.get("dpi", ()), strict=False) if dpi}
    old = info.get("exif", b""), info.get("xmp", b"")
    block, packet = exif.without_previews(old[0]), xmp.without_previews(old[1])
    picture = Picture(
        data,
        "YXS"[: data.ndim],
        alpha=mode == "RGBA",
        colour="CMYK" if mode == "CMYK" else None,
        steps={axis: float(step) for axis, step in steps.items()},
        metric=True,
        orientation=exif.orientation(block),
        icc=info.get("icc_profile"),
        exif=block or None,
        header={"mode": image.mode, "xmp": packet},
        header_holds=("XMP",) * ("xmp" in info) + ("comment",) * ("comment" in info),
        notes=() if (block, packet) == old else (previews.NOTE,),
    )
    return palette.mark_classes(picture) if image.mode == "P" else picture


def as_image(picture: Picture) -> Image.Image:
    """The pixels alone, in the mode that they were read in."""
    image, mode = Image.fromarray(picture.data), (picture.header or {}).get("mode")
    if mode == "CMYK":
        return Image.frombytes(mode, image.size, image.tobytes())
    return image.convert(mode, dither=Image.Dither.NONE) if mode == "1" else image


def save(path: Path, picture: Picture, format: str, **options: Any) -> None:
    """Encode with Pillow, with all the metadata that it takes."""
    block = picture.exif and exif.PREFIX + picture.exif.removeprefix(exif.PREFIX)
    metadata = {"icc_profile": picture.icc, "exif": block, "xmp": (picture.header or {}).get("xmp")}
    options |= {key: value for key, value in metadata.items() if value}
    with create(path) as file:
        as_image(picture).save(file, format, **options)


def pixels_per(millimetres: float, picture: Picture) -> tuple[float, ...] | None:
    """The resolution along X and Y, if the size of a pixel is known."""
    steps = picture.steps_along("XY")
    return tuple(millimetres / step for step in steps) if steps and picture.metric else None
