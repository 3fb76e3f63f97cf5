"""Which DICOM files belong together, and the attributes of each of their frames."""

import io
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpde._files.payload import SparingReader
from torchpde._util.extras import require

pydicom = require("pydicom", "medical")

# Where an enhanced multi-frame file keeps what a classic one has at its top level.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
    "DimensionIndexValues": "FrameContentSequence",
    "TemporalPositionIndex": "FrameContentSequence",
    "FrameAcquisitionDateTime": "FrameContentSequence",
    "NominalCardiacTriggerDelayTime": "CardiacSynchronizationSequence",
    "ComplexImageComponent": "MRImageFrameTypeSequence",
    "EffectiveEchoTime": "MREchoSequence",
    "FlipAngle": "MRTimingAndRelatedParametersSequence",
    "DiffusionBValue": "MRDiffusionSequence",
    "DiffusionGradientOrientation": "MRDiffusionSequence.DiffusionGradientDirectionSequence",
}
_UNDEFINED_LENGTH = 0xFFFFFFFF
_ALIKE = (
    "SeriesInstanceUID",
    "Rows",
    "Columns",
    "BitsAllocated",
    "BitsStored",
    "PixelRepresentation",
    "PhotometricInterpretation",
)


class Frame(NamedTuple):
    dataset: Any
    number: int

    def get(self, keyword: str) -> np.ndarray | None:
        """A numeric attribute."""
        value = self._value(keyword)
        return None if value is None else np.array(value, float, ndmin=1)

    def sort_key(self, attribute: str | int) -> tuple[list[float], str]:
        """An attribute of any type, by its keyword or tag, in a form that can be compared."""
        value = None
        with suppress(Exception):  # a private or garbled one must not stop the reading
            value = self._value(attribute)
            if value is not None:
                return np.array(value, float, ndmin=1).round(3).tolist(), ""
        return [], str(value or "")

    def _value(self, attribute: str | int) -> Any:
        """From wherever the file keeps it."""
        items = []
        if isinstance(attribute, str) and attribute in _GROUPS:
            items = [*self._own_group(), *self.dataset.get("SharedFunctionalGroupsSequence", [])]
            for sequence in _GROUPS[attribute].split("."):
                items = [item for parent in items for item in parent.get(sequence, [])]
        detector = self.dataset.get("DetectorInformationSequence", [])[:1]  # in nuclear medicine
        for item in [*items, self.dataset, *detector]:
            if attribute in item and not item[attribute].is_empty:
                return item[attribute].value
        return None

    def has_own(self, sequence: str) -> bool:
        """Whether a functional group is given for this frame alone."""
        return any(sequence in group for group in self._own_group())

    def _own_group(self) -> Sequence[Any]:
        groups = self.dataset.get("PerFrameFunctionalGroupsSequence", [])
        return groups[self.number : self.number + 1]

    def number_at(self, keyword: str, default: float = 0.0) -> float:
        values = self.get(keyword)
        return default if values is None else float(values[0])

    @property
    def scale(self) -> tuple[float, float]:
        slope = self.number_at("DoseGridScaling") or self.number_at("RescaleSlope") or 1.0
        return slope, self.number_at("RescaleIntercept")


def open_dataset(path: Path, **options: Any) -> Any:
    """Read a file, also an old one that lacks the preamble and does not name its syntax."""
    with SparingReader(io.FileIO(os.fspath(path))) as file:
        dataset = pydicom.dcmread(file, force=True, **options)
    # A long value is read only when it is needed, and then with the length that it claims.
    room = math.inf if _is_deflated(dataset) else path.stat().st_size
    for each in list(dataset.values()):
        if each.is_raw and each.value is None and room < each.length < _UNDEFINED_LENGTH:
            if each.tag == "PixelData":
                raise ValueError(f"the pixels of {path.name} are damaged or cut short")
            del dataset[each.tag]  # such as stray bytes at the end of the file
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if little else pydicom.uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
        )
    return dataset


def _is_deflated(dataset: Any) -> bool:
    return dataset.file_meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian


def frames_of(datasets: Sequence[Any]) -> list[Frame]:
    """All the frames, in the order of the files."""
    return [Frame(ds, n) for ds in datasets for n in range(int(ds.get("NumberOfFrames") or 1))]


def group_into_series(paths: Sequence[Path]) -> list[list[Path]]:
    """Group the like slices of each series in each folder. Reports and indexes are left out."""
    groups = defaultdict(list)
    for path in paths:
        key: object = path
        try:
            dataset = open_dataset(path, stop_before_pixels=True)
            kind = dataset.file_meta.get("MediaStorageSOPClassUID") or dataset.SOPClassUID
            if len(dataset) and "Rows" not in dataset and "Image" not in kind.name:
                continue
            direction = Frame(dataset, 0).get("ImageOrientationPatient")
            if int(dataset.get("NumberOfFrames") or 1) == 1 and dataset.SeriesInstanceUID:
                facing = None if direction is None else tuple(direction.round(2))
                key = (path.parent, facing, *map(dataset.get, _ALIKE))
        except Exception:
            pass  # it goes alone, and is reported when it is read
        groups[key].append(path)
    return list(groups.values())
