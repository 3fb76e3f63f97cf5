"""Writing DICOM: a derived series, which an archive will not take for the original."""

import copy
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpde._files import previews
from torchpde._files.dicom import mosaic
from torchpde._files.dicom.reading import Header
from torchpde._files.dicom.series import frames_of, pydicom
from torchpde._files.picture import Picture
from torchpde._files.values import cast

# These describe or vouch for the old pixels, and cannot be made anew from one file.
_OUT_OF_DATE = (
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "SmallestImagePixelValueInPlane",
    "LargestImagePixelValueInPlane",
    "HistogramSequence",
    "DVHSequence",
    "IconImageSequence",
    "MACParametersSequence",
    "DigitalSignaturesSequence",
)
_OF_COMPRESSION = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_SHARED_UIDS = ("SeriesInstanceUID", "ConcatenationUID", "SOPInstanceUIDOfConcatenationSource")
_LOSSY = (pydicom.uid.JPEGBaseline8Bit, pydicom.uid.JPEGExtended12Bit)
_WORD_SIZES = {"OW": 2, "OL": 4, "OF": 4, "OD": 8, "OV": 8}


def write(path: Path, pictures: Sequence[Picture]) -> list[str]:
    return write_series([path], *pictures)


def write_series(paths: Sequence[Path | None], picture: Picture) -> list[str]:
    """Write a file for each one that was read, but for those whose path is None."""
    header: Header = picture.header
    first, planes = header.datasets[0], picture.data
    if header.tiles:
        planes = mosaic.join_slices(planes, header.tiles, first.Rows, first.Columns)
    planes = planes.reshape(len(header.order), first.Rows, first.Columns, -1)
    planes = planes[np.argsort(header.order)]
    digest = hashlib.sha256(np.ascontiguousarray(planes).data).hexdigest()
    start, notes = 0, []
    for path, original in zip(paths, header.datasets, strict=True):
        scales = [frame.scale for frame in frames_of([original])]
        data, start = planes[start : start + len(scales)], start + len(scales)
        if path is None:
            continue
        if data.dtype != header.dtype:
            slopes, intercepts = np.array(scales).T[..., None, None, None]
            data = cast((data - intercepts) / slopes, header.dtype, original.BitsStored)
        dataset = _copy(original)
        if _drop_previews(dataset):
            notes.append(previews.NOTE)
        _mark_as_derived(dataset, picture.description)
        _renew_uids(dataset, picture.fingerprint or digest, digest)
        _set_pixels(dataset, data)
        pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    if dropped := [key for key in _OUT_OF_DATE if any(key in each for each in header.datasets)]:
        notes.append(f"dropped, as they describe the old pixels: {', '.join(dropped)}")
    return notes


def _copy(original: Any) -> Any:
    """The attributes that still hold, for a file that is little-endian and not compressed."""
    dataset = pydicom.Dataset(copy.deepcopy(dict(original.items())))
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    dataset.SOPClassUID = original.get("SOPClassUID") or pydicom.uid.SecondaryCaptureImageStorage
    for keyword in (*_OUT_OF_DATE, *_OF_COMPRESSION):
        dataset.pop(keyword, None)
    syntax = original.file_meta.TransferSyntaxUID
    if syntax in _LOSSY:  # which only the syntax may have said so far
        dataset.LossyImageCompression = "01"
    if syntax == pydicom.uid.ExplicitVRBigEndian:
        for element in dataset.iterall():  # pydicom leaves overlays and look-up tables as bytes
            if element.VR in _WORD_SIZES and element.value:
                words = np.frombuffer(element.value, f"u{_WORD_SIZES[element.VR]}")
                element.value = words.byteswap().tobytes()
    return dataset


def _drop_previews(dataset: Any) -> bool:
    """Remove icons at any depth, also those in vendors' own attributes. Says if there were any."""
    found = False
    for element in list(dataset):
        items = element.value if element.VR == "SQ" else []
        unknown = element.is_private and isinstance(element.value, bytes)
        is_icon = any("PixelData" in item for item in items)
        if is_icon or (unknown and previews.holds_picture(element.value)):
            del dataset[element.tag]
            found = True
        for item in items:
            found |= _drop_previews(item)
    return found


def _mark_as_derived(dataset: Any, description: str | None) -> None:
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = dataset.SOPClassUID
    source.ReferencedSOPInstanceUID = dataset.get("SOPInstanceUID")
    dataset.SourceImageSequence = [source]
    dataset.ImageType = _derived_type(dataset.get("ImageType"))
    for element in dataset.iterall():  # an enhanced file's frames must agree: PS3.3 C.8.16.1
        if element.keyword == "FrameType":
            element.value = _derived_type(element.value)
    # Every character set has ASCII, and the attribute holds 1024 characters.
    step = (description or "Denoised by torchpde").encode("ascii", "replace").decode()[:1024]
    earlier = (dataset.get("DerivationDescription") or "")[: max(1022 - len(step), 0)]
    dataset.DerivationDescription = f"{earlier}; {step}" if earlier else step
    verb, old = step.split()[0].lower(), dataset.get("SeriesDescription") or ""
    dataset.SeriesDescription = f"{old[: 63 - len(verb)]} {verb}".strip()


def _derived_type(image_type: Any) -> list[str]:
    return ["DERIVED", *(np.atleast_1d(image_type or []).tolist()[1:] or ["SECONDARY"])]


def _renew_uids(dataset: Any, fingerprint: str, digest: str) -> None:
    """New UIDs follow from the old ones and the fingerprint, and an image's from its pixels too.

    So the parts of a series that are denoised apart, or by a rerun, stay one series.
    """
    sources = {
        key: [fingerprint] for key in _SHARED_UIDS if key in dataset or key == _SHARED_UIDS[0]
    }
    if not dataset.get("SeriesInstanceUID"):  # then nothing ties it to other files
        sources["SeriesInstanceUID"].append(digest)
    for keyword, more in (sources | {"SOPInstanceUID": [fingerprint, digest]}).items():
        entropy = [keyword, str(dataset.get(keyword)), *more]
        setattr(dataset, keyword, pydicom.uid.generate_uid(entropy_srcs=entropy))


def _set_pixels(dataset: Any, data: np.ndarray) -> None:
    extremes = {"SmallestImagePixelValue": data.min(), "LargestImagePixelValue": data.max()}
    for keyword, value in extremes.items():
        if dataset.pop(keyword, None) is not None and data.itemsize <= 2:
            dataset.add_new(keyword, "SS" if data.dtype.kind == "i" else "US", int(value))
    if dataset.BitsAllocated == 1:
        dataset.add_new("PixelData", "OB", pydicom.pixels.pack_bits(data.ravel()))
        return
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        del dataset[0x00281101:0x00281224]  # the look-up tables
        dataset.BitsAllocated = dataset.BitsStored = 8 * data.itemsize
    if data.shape[-1] == 3:  # pydicom has decoded any colour space to RGB
        dataset.PhotometricInterpretation = "RGB"
        dataset.SamplesPerPixel, dataset.PlanarConfiguration = 3, 0
    dataset.HighBit = dataset.BitsStored - 1
    content = data.astype(data.dtype.newbyteorder("<")).tobytes()
    dataset.add_new("PixelData", "OB" if data.itemsize == 1 else "OW", content)
