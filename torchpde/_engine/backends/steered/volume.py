"""Laying out weights and volumes for `volume.cpp`, and running its three passes."""

import ctypes

import torch.nn.functional as F
from torch import Tensor

from torchpde._engine.backends.cpu import threads
from torchpde._engine.backends.steered import library
from torchpde._engine.backends.steered.library import GROUP, addresses, grouped
from torchpde._numerics.steered import SURE_EDGE, Steering, steered_flux
from torchpde._numerics.stencil_bank import WIDTHS, extended, folded, phases

# As in volume.cpp.
_STRETCH, _PHASES = 128, 8
# The stretches that a thread takes before the next pass catches up.
_TURN = 192


class _Field(ctypes.Structure):
    _fields_ = (("memory", ctypes.c_void_p), ("sizes", ctypes.c_int64 * 2))


class _Volumes(ctypes.Structure):
    _fields_ = (
        ("tasks", library.Tasks),
        ("pass_number", ctypes.c_int64),
        ("first", ctypes.c_int64),
        ("sizes", ctypes.c_int64 * 4),
        ("arrays", ctypes.c_void_p * 12),
        ("fields", _Field * 4),
        ("sure_edge", ctypes.c_float),
    )


def run(u: Tensor, e: Tensor, variance: Tensor, w: Steering) -> tuple[Tensor, Tensor]:
    """Compute `steered_flux`. What the kernel is not made for goes to that function itself."""
    if not _fits(u, e, variance, w):
        return steered_flux(u, e, variance, w)
    (batch, features, *size), stencils, workers = e.shape, len(w.taps), threads.available()
    blocks = phases(extended(u, WIDTHS[3])).movedim(1, -1)
    places, turn = blocks[..., 0].numel(), _TURN * workers
    # `lag` stretches lie between a cell and its farthest neighbour.
    count, lag = -(-places // _STRETCH), ((size[1] + 3) * (size[2] + 2) + 1) // _STRETCH + 1
    kept = min(turn + 3 * lag, count)
    fields = [
        library.empty_with_slack(*shape, _STRETCH)
        for shape in ((count, _PHASES), (kept, features), (kept, stencils), (count, _PHASES))
    ]
    in_a_row = F.pad(blocks.flatten(0, 3), (0, 0, 0, -places % _STRETCH))
    fields[0].copy_(in_a_row.view(count, _STRETCH, _PHASES).mT)
    precision, next_e = (
        variance.reciprocal().expand(batch, 1, *size),
        library.empty_with_slack(*e.shape),
    )
    arrays = [*_packed(w), e.contiguous(), precision.contiguous(), next_e]
    job = _Volumes(
        sizes=(batch, *size),
        arrays=addresses(arrays),
        fields=tuple(_Field(field.data_ptr(), (field.shape[1], len(field))) for field in fields),
        sure_edge=SURE_EDGE,
    )
    scratch_planes = 2 + (2 + 9) * (max(stencils, features) + _PHASES)
    for front in range(0, count + 2 * lag, turn):
        for number in range(3):
            start = front - number * lag
            job.pass_number, job.first = number, max(start, 0)
            if (tasks := min(start + turn, count) - job.first) > 0:
                library.launch(
                    library.kernels("volume").volume_flux,
                    job,
                    tasks,
                    scratch_planes,
                    min(workers, tasks),
                )
    total = fields[-1].mT.flatten(0, 1)[:places].view(blocks.shape)
    return folded(total.movedim(-1, 1), u, WIDTHS[3]), next_e


def _fits(u: Tensor, e: Tensor, variance: Tensor, w: Steering) -> bool:
    stencils, features, point = len(w.taps), e.shape[1], (1, 1, 1)
    shapes = [
        (stencils, 1, *[WIDTHS[3]] * 3),
        *((features, stencils, *point), (features,), (features, features, 3, 3, 3), (features,)),
        *((stencils, features, *point), (stencils,), (stencils,)),
    ]
    is_usual = w.dilation == 1 and stencils % GROUP == 0 and u.ndim == 5 and u.shape[1] == 1
    return is_usual and library.fits(u, e, variance, zip(w[:-1], shapes, strict=True))


def _packed(w: Steering) -> list[Tensor]:
    bank = phases(w.taps)
    arrays = [
        grouped(bank),
        *(grouped(w.gather), w.gather_bias, grouped(w.spread), w.spread_bias),
        *(grouped(w.steer), w.steer_bias, w.stop),
        grouped(bank.transpose(0, 1).flip(2, 3, 4)),
    ]
    return [array.contiguous() for array in arrays]
