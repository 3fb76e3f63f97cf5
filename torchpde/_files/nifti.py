"""NIfTI-1 and NIfTI-2, by nibabel. The stored values are denoised, so their scaling still holds."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import recfunctions

from torchpde._files import geometry, missing, payload, previews
from torchpde._files.axes import has_alpha, millimetres, seconds
from torchpde._files.limit import check_size
from torchpde._files.picture import Picture
from torchpde._files.values import cast
from torchpde._util.extras import require

nibabel = require("nibabel", "medical")

_AXES = "XYZTCII"
_CIFTI = range(3000, 3100)  # its intents
_LABELS = (1002, 1003)  # the intents "label" and "neuroname"
_LABEL_TABLES = (b"_LABEL_DTABLE", b"ATLAS_LABEL_TABLE", b"<VolumeType><![CDATA[Label")  # AFNI, HCP
_AFNI_STATISTICS = re.compile(rb'<AFNI_atr[^<>]*"BRICK_STATS"[^<]*</AFNI_atr>')


def read(path: Path, limit: int) -> Iterator[Picture]:
    with path.open("rb") as raw, payload.SparingReader(payload.decompress(raw)) as file:
        image = _open_image(file)
        header = image.header
        check_size(image.shape, header.get_data_dtype().itemsize, limit)
        file.seek(image.dataobj.offset)
        data = payload.read_array(file, image.shape[::-1], image.dataobj.dtype).T
        payload.check_padding(file, data)  # nibabel would stop short of gzip's checksum
    yield replace(
        picture_of(image, data),
        scale=(float(image.dataobj.slope), float(image.dataobj.inter)),
        timing=_timing(header),
        header=(type(image), header),
        header_holds=("the rest of the NIfTI header",),
    )


def _open_image(file: Any) -> Any:
    start = file.read(nibabel.Nifti2Header.sizeof_hdr)
    kinds = (nibabel.Nifti1Image, nibabel.Nifti2Image)
    kind = next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)
    if kind is None:
        raise ValueError("its header is damaged or cut short")
    logger = nibabel.imageglobals.logger  # it prints each flaw that it mends or raises
    logger.addFilter(silence := lambda _: False)
    try:
        image = kind.from_stream(file)
    finally:
        logger.removeFilter(silence)
    if int(image.header["intent_code"]) in _CIFTI:
        raise ValueError("it holds CIFTI's values on surfaces, not a grid of voxels")
    return image


def picture_of(image: Any, data: np.ndarray) -> Picture:
    """The voxels of any of nibabel's images, and where they lie."""
    header = image.header
    minc = isinstance(image, nibabel.Minc1Image)
    axes = "TZYX"[-data.ndim :] if minc else _AXES[: data.ndim]
    zooms = [pair for pair in zip(axes, header.get_zooms(), strict=False) if pair[0] in "XYZ"]
    if data.dtype.names:
        data, axes = recfunctions.structured_to_unstructured(data), axes + "S"
    unit = millimetres(header.get_xyzt_units()[0]) if hasattr(header, "get_xyzt_units") else 1.0
    # Without either code, nibabel's affine is made up.
    unplaced = isinstance(header, nibabel.Nifti1Header) and not (
        header["sform_code"] or header["qform_code"]
    )
    in_millimetres = np.diag([unit or 1] * 3 + [1])
    return Picture(
        data,
        axes,
        alpha=has_alpha(axes, data.shape),
        steps={axis: float(zoom) * (unit or 1) for axis, zoom in zooms},
        is_mask=_holds_labels(header),
        metric=unit is not None,
        affine=None if unplaced or image.affine is None else in_millimetres @ image.affine,
    )


def _timing(header: Any) -> tuple[float, float] | None:
    unit = header.get_xyzt_units()[1]
    if unit in ("hz", "ppm", "rads"):
        return None
    return float(header["toffset"]) * seconds(unit), float(header["pixdim"][4]) * seconds(unit)


def _holds_labels(header: Any) -> bool:
    """Whether the header says that the values are names of regions."""
    if not isinstance(header, nibabel.Nifti1Header):
        return False
    tables = (name in each.content for each in header.extensions for name in _LABEL_TABLES)
    return int(header["intent_code"]) in _LABELS or any(tables)


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    (picture,) = pictures
    image = _new_image(picture) if picture.header is None else _copy(picture)
    notes = _drop_what_is_stale(image.header.extensions)
    image.to_file_map({"image": nibabel.FileHolder(str(path))})
    return notes


def _drop_what_is_stale(extensions: list[Any]) -> list[str]:
    """Take previews and statistics out of the extensions, and say so."""
    kept, notes = [], []
    for extension in extensions:
        if previews.holds_picture(extension.content):
            notes.append(previews.NOTE)
        elif b"BRICK_STATS" in extension.content:
            notes.append("dropped, as they describe the old values: AFNI's statistics")
            if b"BRICK_STATS" not in (rest := _AFNI_STATISTICS.sub(b"", extension.content)):
                kept.append(nibabel.nifti1.Nifti1Extension(extension.get_code(), rest))
        else:
            kept.append(extension)
    extensions[:] = kept
    return notes


def _copy(picture: Picture) -> Any:
    (kind, header), data = picture.header, picture.data
    header = header.copy()
    if picture.stored_as is not None:
        if "S" in picture.axes:  # colours are bytes, so these go along the axis of vectors
            data = data.reshape(*map(picture.length, "XYZTS"))
            header.set_intent("vector")
        header.set_data_dtype(data.dtype)
    elif header.get_data_dtype().names:
        data = recfunctions.unstructured_to_structured(data, header.get_data_dtype())
    if picture.is_residual:
        header["cal_min"] = header["cal_max"] = 0
    if "glmax" in header and (header["glmax"] or header["glmin"]):  # Analyze's statistics
        extremes = np.array(missing.extremes(picture))
        header["glmin"], header["glmax"] = cast(extremes.astype(float), np.dtype(np.int32))
    image = kind(data, None, header)
    image.header.set_slope_inter(*picture.scale)  # or nibabel would choose its own
    return image


def _new_image(picture: Picture) -> Any:
    data = geometry.as_grid(picture).transpose(3, 2, 1, 0, 4)
    # A slice keeps its third axis if it needs it, or readers would leave out its place in depth.
    dims = 2 if picture.affine is None else len(geometry.in_lps(picture)[1])
    while data.ndim > dims and data.shape[-1] == 1:
        data = data[..., 0]
    affine = picture.affine
    if affine is None:
        affine = np.diag([*geometry.steps_or_ones(picture), 1.0])
    kind = nibabel.Nifti1Image if max(data.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(data, affine, dtype=data.dtype)
    timing = geometry.timing_of(picture) if picture.timing else None
    if timing:
        image.header["toffset"], image.header["pixdim"][4] = timing[0], abs(timing[1])
    length = "mm" if picture.metric and picture.steps else "unknown"
    image.header.set_xyzt_units(length, "sec" if timing else "unknown")
    if picture.affine is not None:
        image.set_sform(affine, "scanner")
        if not geometry.shear(affine):  # which a quaternion cannot express
            image.set_qform(affine, "scanner")
    return image
