"""Reading DICOM: the frames of one file or of a series become one picture."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpde._files.causes import cause_of
from torchpde._files.dicom import codecs, mosaic
from torchpde._files.dicom.geometry import Geometry, arrange, locate
from torchpde._files.dicom.series import frames_of, open_dataset, pydicom
from torchpde._files.limit import check_size
from torchpde._files.palette import PALETTE_NOTE
from torchpde._files.picture import Picture


class Header(NamedTuple):
    datasets: list[Any]  # in the order of the files, without their pixels
    order: np.ndarray  # for each plane of the picture, its index among the files' frames
    dtype: np.dtype
    tiles: int  # the slices in each frame, if they were taken from a mosaic


def read(path: Path, limit: int) -> Iterator[Picture]:
    yield read_series([path], limit)


def read_series(paths: Sequence[Path], limit: int) -> Picture:
    datasets = [open_dataset(path, defer_size=2**16) for path in paths]
    first = datasets[0]
    if "PixelData" not in first or "Rows" not in first:
        raise ValueError("it holds no image of integers")
    count = sum(int(dataset.get("NumberOfFrames") or 1) for dataset in datasets)
    shape = (count, first.Rows, first.Columns, first.get("SamplesPerPixel", 1))
    check_size(shape, -(-first.BitsAllocated // 8), limit)

    # The pixels come first, since they show whether the number of frames is true.
    data = np.concatenate([_pixels(dataset) for dataset in datasets])
    frames = frames_of(datasets)
    table, step = arrange(frames)
    dtype, scales = data.dtype, [frame.scale for frame in frames]
    paddings = [_padding(frame.dataset, dtype) for frame in frames]
    scale, padding, mask = scales[0], paddings[0], None
    if any(paddings) and len({*zip(scales, paddings, strict=True)}) > 1:
        low, high = np.array([each or (1, 0) for each in paddings]).T[..., None, None, None]
        padding, mask = None, ((data >= low) & (data <= high))[table]
    palette = first.PhotometricInterpretation == "PALETTE COLOR"
    if len(set(scales)) > 1:
        # As in PET, where each slice has its own scale: only the real values can be compared.
        slopes, intercepts = np.array(scales).T[..., None, None, None]
        data, scale = data * slopes + intercepts, (1.0, 0.0)
    data = data[table]
    tiles, geometry = 0, locate(frames, table, step)
    if mosaic.is_mosaic(first):
        found = mosaic.locate(datasets) if step is None and mask is None else None
        tiles, geometry = found or (0, Geometry(geometry.steps, irregular=mosaic.UNKNOWN))
        data = mosaic.split_into_slices(data, tiles) if tiles else data
    axes = ("T" if step is not None or tiles else "I") + "ZYXS"
    single = tuple(axis for axis in (0, 1, 4) if data.shape[axis] == 1)
    return Picture(
        data.squeeze(single),
        "".join(letter for axis, letter in enumerate(axes) if axis not in single),
        colour="inverted" if first.PhotometricInterpretation == "MONOCHROME1" else None,
        bits=None if palette or data.dtype != dtype else first.BitsStored,
        scale=scale,
        nodata=padding[0] if padding else None,
        padding=(padding,) if padding and padding[0] < padding[1] else (),
        mask=None if mask is None else mask.squeeze(single),
        is_mask=first.get("Modality") == "SEG" or "SegmentationType" in first,
        **geometry._asdict(),
        metric=True,
        icc=first.get("ICCProfile"),
        header=Header(datasets, table.ravel(), dtype, tiles),
        header_holds=("DICOM attributes",),
        notes=(PALETTE_NOTE,) * palette,
    )


def _padding(dataset: Any, dtype: np.dtype) -> tuple[int, int] | None:
    """The lowest and the highest stored value that mark a pixel as outside the scan."""
    values = [dataset.get("PixelPaddingValue"), dataset.get("PixelPaddingRangeLimit")]
    values = [int.from_bytes(v, "little") if isinstance(v, bytes) else v for v in values]
    if not isinstance(values[0], int):
        return None
    bounds = np.array([value for value in values if isinstance(value, int)])
    # Scanners often give a signed value the unsigned type, and the other way round.
    bounds = bounds.astype(dtype) if dtype.itemsize == 2 else bounds
    return int(bounds.min()), int(bounds.max())


def _pixels(dataset: Any) -> np.ndarray:
    """Decode a file's frames as (frames, rows, columns, samples), and take them out of it."""
    codecs.register()
    count = int(dataset.get("NumberOfFrames") or 1)
    try:
        data = pydicom.pixels.pixel_array(dataset)
        if data.size > count * dataset.Rows * dataset.Columns * dataset.SamplesPerPixel:
            raise ValueError(f"there are more frames than the {count} that it claims")
    except Exception as error:
        raise ValueError(
            f"the pixels of {Path(dataset.filename).name}: {cause_of(error)}"
        ) from error
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        data = pydicom.pixels.apply_color_lut(data, dataset)
    del dataset.PixelData
    list(dataset.iterall())  # reads the other deferred values while the file is still at hand
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    return data.reshape(count, dataset.Rows, dataset.Columns, -1)
