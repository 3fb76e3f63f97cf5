"""Which frames form one volume, where a series has several for each slice.

The order in which frames are stored means nothing (PS3.3 C.7.6.17), nor need their numbers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpde._files.dicom.series import Frame

_ACQUISITION = (
    "DimensionIndexValues",
    "EchoNumbers",
    "TemporalPositionIndex",
    "TemporalPositionIdentifier",
    "FrameAcquisitionDateTime",
    "AcquisitionDate",
    "AcquisitionTime",
    "NominalCardiacTriggerDelayTime",
    "TriggerTime",
    "FrameReferenceTime",
    "AcquisitionNumber",
    "InstanceNumber",
)
# All the slices of a volume agree in these.
_CONTRAST = (
    "ImageType",
    "ComplexImageComponent",
    "EchoNumbers",
    "EchoTime",
    "EffectiveEchoTime",
    "InversionTime",
    "FlipAngle",
    "DiffusionBValue",
    "DiffusionGradientOrientation",
    *(0x0019100C, 0x0019100E),  # Siemens' b-value and direction
    *(0x00431039, 0x001910BB, 0x001910BC, 0x001910BD),  # GE's
    *(0x20011003, 0x200510B0, 0x200510B1, 0x200510B2),  # Philips'
)


def by_number(frames: Sequence[Frame]) -> list[int]:
    """The indices of frames that lie on no grid, in the order in which the files count them."""
    counters = (*_ACQUISITION[:4], "InstanceNumber")
    return sorted(range(len(frames)), key=lambda i: [frames[i].sort_key(k) for k in counters])


def into_volumes(frames: Sequence[Frame], slices: np.ndarray) -> np.ndarray:
    """From the frames' indices in a row for each slice, to a row for each volume.

    The volumes are in the order of acquisition, which tables of b-values follow too.
    """
    if slices.shape[1] == 1:
        return slices.T
    when = _keys(frames, _ACQUISITION)
    # A value that not all slices have, such as a b-value measured for each, pairs nothing.
    shared = [key for key in _CONTRAST if _is_shared(_keys(frames, [key]), slices)]
    contrast = _keys(frames, shared)
    rows = [sorted(same, key=lambda i: (contrast[i], when[i], i)) for same in slices]
    return np.array(sorted(zip(*rows, strict=True), key=lambda v: (when[v[0]], v[0])))


def _keys(frames: Sequence[Frame], attributes: Sequence[str | int]) -> list[Any]:
    return [[frame.sort_key(attribute) for attribute in attributes] for frame in frames]


def _is_shared(keys: list[Any], slices: np.ndarray) -> bool:
    first, *others = (sorted(keys[index] for index in same) for same in slices)
    return all(other == first for other in others)
