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
_GPU_BYTES, _LEAST_GPU_BYTES, _FREE_SHARE = 1.9e9, 1e9, 0.5
# A job of fewer bytes runs without asking what is free.
_SMALL_JOB = 2e8
# A batch that stands in for a job has this side, by the number of its axes, and so many images.
_PROBE_SIDE, _MOST_PROBES = {2: 1024, 3: 128}, 16
# The share of a network's `bytes_per_pixel` that its kernels need, for colour and for grey.
_FUSED_COLOUR, _FUSED_GREY = 0.42, 0.33
# The copies of a cube that its components and their safeguards take, in torch's operations.
_BAND_COPIES = 28


def gpu_pixels(pipeline: Pipeline, regions: Sequence[Tile]) -> tuple[float, float]:
    """Return the pixels that a GPU usually takes at once, and those that it takes at most."""
    if (need := need_of(pipeline, regions, math.inf)) * _pixels(regions) < _SMALL_JOB:
        return _SMALL_JOB / need, math.inf
    ends = regions[0].source, regions[0].target
    held = len(regions) * sum(end.tensor.nbytes for end in ends if isinstance(end, DeviceArray))
    usual, free = max(_GPU_BYTES - held, _LEAST_GPU_BYTES), _free_memory(pipeline.device)
    most = usual if free is None else _FREE_SHARE * free
    need = need_of(pipeline, regions, min(usual, most))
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


def need_of(pipeline: Pipeline, regions: Sequence[Tile], budget: float) -> int:
    """The bytes for each pixel of a tile: on any route, unless the job then exceeds the budget."""
    model, source = pipeline.model, regions[0].source
    channels, itemsize, held = source.shape[0], source.dtype.itemsize, 0
    if bands := regions[0].statistics.bands:  # All of them are held, while one component runs.
        channels, held = 1, _BAND_COPIES * bands.count * max(itemsize, 4)
    need = partial(bytes_per_pixel, model, channels, itemsize)
    is_small = (held + need()) * _pixels(regions) < budget
    if pipeline.device.type == "cpu" or is_small or maps_of(model):
        return held + need()
    return held + need(fused=_gets_kernels(pipeline, regions))


def _gets_kernels(pipeline: Pipeline, regions: Sequence[Tile]) -> bool:
    """Ask with a batch about as large as the job, since that decides whether compiling pays."""
    dims, source, scale = (
        pipeline.model.spatial_dims,
        regions[0].source,
        regions[0].statistics.scale,
    )
    sides = [min(side, _PROBE_SIDE[dims]) for side in source.shape[-dims:]]
    count = min(_pixels(regions) // math.prod(sides), _MOST_PROBES)
    dtype = pipeline.dtype_of_run(scale.exact_dtype(torch_dtype(source.dtype)))
    zero = torch.zeros((), dtype=dtype, device=pipeline.device)
    with torch.no_grad():
        probe = zero.expand(count, pipeline.layout.channels, *sides)
        return has_kernels(bind_call(pipeline.model, probe, 0.1))


def _pixels(regions: Sequence[Tile]) -> int:
    images = 1 if regions[0].statistics.bands else len(regions)
    return images * math.prod(regions[0].source.shape[1:])


def bytes_per_pixel(model: Diffusion, channels: int, itemsize: int, *, fused: bool = False) -> int:
    """What the hungriest built-in model takes in torch's operations, or else in a GPU's kernels."""
    copies, fused_copies = (48, 24) if model.spatial_dims == 2 else (64, 48)
    # A network takes three channels as one picture, and any others one by one.
    is_colour = channels == 3 and model.mixes_colours
    images = channels * max(itemsize, 4)
    fields = (1 if is_colour else channels) * model.bytes_per_pixel
    if not fused:
        return copies * images + fields
    # The work around the model is done before its fields are made, and after.
    fields = round(fields * (_FUSED_COLOUR if is_colour else _FUSED_GREY))
    return max(fused_copies * images, 8 * images + fields)
