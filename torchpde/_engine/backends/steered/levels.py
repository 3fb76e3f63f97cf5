"""Running `levels.cpp`. What it is not made for goes to the plain functions."""

import ctypes
from typing import Any

from torch import Tensor

from torchpde._engine.backends.cpu import threads
from torchpde._engine.backends.steered import library
from torchpde._engine.backends.steered.library import GROUP, addresses, grouped, with_slack
from torchpde._numerics import levels
from torchpde._numerics.stencil_bank import cells


class _Exchange(ctypes.Structure):
    _fields_ = (
        ("tasks", library.Tasks),
        ("sizes", ctypes.c_int64 * 4),
        ("arrays", ctypes.c_void_p * 5),
    )


def gathered(fine: Tensor, coarse: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if not _fits(fine, coarse, weight, bias, (coarse.shape[1], fine.shape[1], 2, 2)):
        return levels.gathered.plain(fine, coarse, weight, bias)
    return _launch(library.kernels("levels").gathered, fine, coarse, weight, bias, like=coarse)


def scattered(coarse: Tensor, fine: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if not _fits(fine, coarse, weight, bias, (4 * fine.shape[1], coarse.shape[1], 1, 1)):
        return levels.scattered.plain(coarse, fine, weight, bias)
    return _launch(library.kernels("levels").scattered, fine, coarse, weight, bias, like=fine)


def _fits(
    fine: Tensor, coarse: Tensor, weight: Tensor, bias: Tensor, mixing: tuple[int, ...]
) -> bool:
    coarse_shape = len(fine), coarse.shape[1], *map(cells, fine.shape[2:])
    shapes = [(fine, fine.shape), (coarse, coarse_shape), (weight, mixing), (bias, mixing[:1])]
    return fine.ndim == 4 and mixing[0] % GROUP == 0 and library.are_plain(shapes)


def _launch(
    entry: Any, fine: Tensor, coarse: Tensor, weight: Tensor, bias: Tensor, like: Tensor
) -> Tensor:
    result = library.empty_with_slack(*like.shape)
    arrays = [grouped(weight.flatten(1)), bias.contiguous(), with_slack(fine), with_slack(coarse)]
    (features, *size), (batch, coarse_features, down, _) = fine.shape[1:], coarse.shape
    job = _Exchange(sizes=(features, coarse_features, *size), arrays=addresses([*arrays, result]))
    rows, planes = batch * down, 2 * (4 * features + coarse_features)
    library.launch(entry, job, rows, planes, min(threads.available(), rows))
    return result
