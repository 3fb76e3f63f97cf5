"""Between pictures and SimpleITK's images."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files.geometry import from_lps
from torchpde._files.picture import Picture
from torchpde._util.extras import require

sitk = require("SimpleITK", "itk")


def read_header(path: Path, image_io: str) -> Any:
    """A reader that knows a file's geometry, whatever its name ends in."""
    if any(0xD800 <= ord(character) < 0xE000 for character in str(path)):
        raise ValueError("ITK cannot open a file whose name is not UTF-8; rename it")
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO(image_io)
    try:
        reader.ReadImageInformation()
    except RuntimeError as error:  # its first lines are about ITK's source code
        raise ValueError(re.split(r"ERROR: (?:\w+\(\w+\): )?", str(error))[-1]) from error
    return reader


def pixels_of(image: Any) -> np.ndarray:
    if "label" in image.GetPixelIDTypeAsString():
        raise ValueError("a label map holds labels, not intensities")
    return sitk.GetArrayFromImage(image)


def picture_of(image: Any, data: np.ndarray) -> Picture:
    """The pixels, in the place that an image or a reader gives."""
    dims = image.GetDimension()
    axes = "ITZYX"[-dims:]
    if data.ndim > dims:
        axes += "S" if data.dtype == np.uint8 and data.shape[-1] in (3, 4) else "C"
    space = min(dims, 3)
    columns = np.reshape(image.GetDirection(), (dims, dims)) * image.GetSpacing()
    return Picture(
        data,
        axes,
        alpha=axes.endswith("S") and data.shape[-1] == 4,
        steps=dict(zip("XYZ", map(abs, image.GetSpacing()), strict=False)),
        metric=True,
        affine=from_lps(columns[:space, :space], image.GetOrigin()[:space]),
    )


def like(image: Any, data: np.ndarray) -> Any:
    """An image of other pixels, in the same place and with the same metadata."""
    result = sitk.GetImageFromArray(data, isVector=data.ndim > image.GetDimension())
    result.CopyInformation(image)
    for key in image.GetMetaDataKeys():
        # SimpleITK hands out the bytes that are not UTF-8 as surrogates, and cannot take them back.
        text = image.GetMetaData(key).encode(errors="surrogateescape")
        result.SetMetaData(key, text.decode(errors="replace"))
    return result
