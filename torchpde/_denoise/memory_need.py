"""How much memory a tile needs, and how much a GPU gives it."""

import math
from collections.abc import Sequence
from functools import partial

import torch

from torchpde._denoise.device_array import DeviceArray, torch_dtype
from torchpde._denoise.pipeline import Pipeline, Tile
from torchpde._engine.route import has_kernels
from torchpde._model import Diffusion, bind_call, maps_of

# The tiles, the image and its result usually take so many bytes of a GPU together. The tiles get
# no less than the second number, and never more than a share of what is free.
_GPU_BYTES, _LEAST_GPU_BYTES, _FREE_SHARE = 1.9e9, 1e9, 0.6
# A job of fewer bytes runs without asking what its route needs and what is free.
_SMALL_JOB = 2e8
# The side of an image or a volume that takes the route of any large one.
_PROBE = {2: 1024, 3: 128}


def gpu_pixels(pipeline: Pipeline, regions: Sequence[Tile]) -> tuple[float, float]:
    """Return the pixels that a GPU usually takes at once, and those that it takes at most."""
    need, first = need_of(pipeline, regions), regions[0]
    if need * len(regions) * first.source[0].size < _SMALL_JOB:
        return _SMALL_JOB / need, math.inf
    arrays = (array for array in (first.source, first.target) if isinstance(array, DeviceArray))
    held = len(regions) * sum(array.tensor.nbytes for array in arrays)
    usual, free = max(_GPU_BYTES - held, _LEAST_GPU_BYTES), _free_memory(pipeline.device)
    most = usual if free is None else _FREE_SHARE * free
    return min(usual, most) / need, most / need


def _free_memory(device: torch.device) -> int | None:
    """The bytes that torch can still get. To wait for its error is no use: some systems page."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if device.type not in ("cuda", "xpu"):
        return None
    module = torch.get_device_module(device)
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return module.mem_get_info(device)[0] + cached


def need_of(pipeline: Pipeline, regions: Sequence[Tile]) -> int:
    """The bytes for each pixel of a tile, on the route that the model will take."""
    model, source, scale = pipeline.model, regions[0].source, regions[0].statistics.scale
    need = partial(bytes_per_pixel, model, source.shape[0], source.dtype.itemsize)
    is_small = need() * len(regions) * source[0].size < _SMALL_JOB
    if pipeline.device.type == "cpu" or is_small or maps_of(model):
        return need()
    sides = [min(side, _PROBE[model.spatial_dims]) for side in source.shape[-model.spatial_dims :]]
    dtype = pipeline.dtype_of_run(scale.exact_dtype(torch_dtype(source.dtype)))
    probe = torch.zeros(1, pipeline.layout.channels, *sides, dtype=dtype, device=pipeline.device)
    with torch.no_grad():
        return need(fused=has_kernels(bind_call(model, probe, 0.1)))


def bytes_per_pixel(model: Diffusion, channels: int, itemsize: int, *, fused: bool = False) -> int:
    """What the hungriest built-in model takes in torch's operations, or else in a GPU's kernels."""
    copies = 48 if model.spatial_dims == 2 else 64
    # A network takes three channels as one picture, and any others one by one.
    networks = 1 if channels == 3 and model.mixes_colours else channels
    images, fields = channels * max(itemsize, 4), networks * model.bytes_per_pixel
    if fused:  # The work around the model is done before its fields are made, and after.
        return max(copies // 2 * images, 8 * images + fields // 3)
    return copies * images + fields
