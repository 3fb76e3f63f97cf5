"""The smaller levels of an OME-Zarr image."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchpde._files import missing
from torchpde._files.picture import Picture
from torchpde._files.values import cast
from torchpde._util.extras import require

da = require("dask.array", "large")


def shrink_factors(larger: Sequence[int], smaller: Sequence[int]) -> list[int]:
    """The whole factors between two levels of a pyramid, whichever way their sizes were rounded."""
    pairs = list(zip(larger, smaller, strict=True))
    factors = [max(round(large / small), 1) for large, small in pairs]
    if any(abs(large - small * f) >= f for (large, small), f in zip(pairs, factors, strict=True)):
        raise ValueError("its levels do not shrink by whole factors; name one level's array")
    return factors


def shrink(data: Any, shape: Sequence[int], picture: Picture) -> Any:
    """The means of blocks of pixels, without the missing ones."""
    factors = shrink_factors(data.shape, shape)
    wanted = [length * factor for length, factor in zip(shape, factors, strict=True)]
    data = data[tuple(map(slice, wanted))]
    lacking = [(0, want - have) for want, have in zip(wanted, data.shape, strict=True)]
    level = replace(picture, data=da.pad(data, lacking, mode="edge"))
    values, blocks = missing.as_nan(level, missing.where(level)), dict(enumerate(factors))
    if values.dtype.kind != "f":
        return cast(da.coarsen(np.mean, values, blocks), data.dtype)
    known = da.isfinite(values)
    counts = da.coarsen(np.sum, known, blocks)
    means = da.coarsen(np.sum, da.where(known, values, 0).astype(float), blocks) / counts.clip(1)
    first = level.data[tuple(slice(None, None, factor) for factor in factors)]
    return da.where(counts > 0, cast(means, data.dtype), first)
