"""A kernel's self-test: on a small input, it has to give what torch's own operations give."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchpde._engine.backend import Declined
from torchpde._engine.checkpointing import run_kernel
from torchpde._engine.kernel import Kernel, Units
from torchpde._engine.replay import ReplayKernel
from torchpde._graph.adjoint import cotangent_count

# Several tiles of a GPU, which do not fit it evenly. On the CPU, an interpreter may be at work.
_ON_A_DEVICE, _ON_THE_CPU = (2, 3, 3, 19, 37), (1, 2, 2, 5, 6)
# As shares of the largest value. Gradients are long sums, whose order differs.
_TOLERANCES = {torch.float32: (2e-5, 2e-3), torch.float64: (1e-11, 1e-8)}
# The direction of a faint slope, for one, magnifies the last bits.
_QUICK_TOLERANCES = 2e-3, 2e-2


def compile_and_test(kernel: Kernel, table: Tensor, maps: Sequence[Tensor], backward: bool) -> None:
    """Compile `kernel`, and test it with some of a call's own values. Raises only `Declined`,
    unless memory runs out."""
    batch, channels, *size = _ON_THE_CPU if table.is_cpu else _ON_A_DEVICE
    shape = (batch, channels, *size[-kernel.program.dims :])
    device, dtype = table.device, table.dtype
    table, maps = table.detach().cpu(), [image.detach() for image in maps]
    maps = [_sample(image, shape).to("cpu", dtype) for image in maps]

    def work() -> None:
        kernel.compile(backward)
        rows = _sample(table, (2, batch, channels, table.shape[-1])).to(device)
        _compare(kernel, rows, [image.to(device) for image in maps], shape, backward)

    run_self_test(work, device)


def run_self_test(work: Callable[[], None], device: torch.device) -> None:
    """In a new thread, which has none of the caller's modes, hooks and autocast."""
    try:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(work).result()
    except (Declined, torch.OutOfMemoryError):
        raise
    except Exception as error:
        lines = str(error).strip().splitlines() or [""]
        cause = f"{type(error).__name__}: {lines[-1][:200]}"
        raise _failure(f"a kernel does not build or run on {device} ({cause})") from error


def _sample(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Entries from all along each axis, which repeat where it is short."""
    for axis, count in enumerate(shape):
        length = values.shape[axis]
        index = torch.arange(count, device=values.device) * length // count
        values = values.index_select(axis, index)
    return values.contiguous()


def _compare(
    kernel: Kernel, table: Tensor, maps: list[Tensor], shape: Sequence[int], backward: bool
) -> None:
    program, generator = kernel.program, torch.Generator().manual_seed(0)

    def noise() -> Tensor:
        return torch.rand(shape, generator=generator, dtype=table.dtype, device="cpu").to(table)

    images = [100 + 50 * noise() for _ in range(program.inputs - len(maps))] + maps
    cotangents = [noise() for _ in range(cotangent_count(program))]
    for i in kernel.shared:
        images[i], cotangents[i] = images[i][:, :1].contiguous(), cotangents[i][:, :1]

    def gradients(by: Kernel) -> dict[int | None, Tensor]:
        found, by_row = by.pull_back(images, table, range(1, 2), cotangents, range(program.inputs))
        return {None: by_row[..., sorted(program.learned)]} | found

    def results(by: Kernel) -> list[Tensor]:
        found = by.advance(images, table, range(1, 2))
        if 0 in program.evolving and kernel.converts_units(images[0], backward=False):
            factors = table.new_tensor([0.5, 2.0]).repeat(*shape[:2], 1)
            found += run_kernel(by, images, table, range(1, 2), Units(images[0], factors, True))
        return found

    plain = ReplayKernel(program)
    for_values, for_gradients = _QUICK_TOLERANCES if kernel.is_quick else _TOLERANCES[table.dtype]
    ours, theirs = results(kernel), results(plain)
    if not _agree(ours, theirs, for_values):
        raise differing("results", table.device)
    if not backward:
        return
    # The device's own thread may be the one that waits for this test.
    with torch.autograd.set_multithreading_enabled(False):
        found, expected = gradients(kernel), gradients(plain)
    both = [key for key in expected if key in found]
    if not _agree([found[key] for key in both], [expected[key] for key in both], for_gradients):
        raise differing("gradients", table.device)


def _agree(ours: Sequence[Tensor], theirs: Sequence[Tensor], tolerance: float) -> bool:
    for found, expected in zip(ours, theirs, strict=True):
        known = expected.isfinite()
        if known.any():
            # The floor is for a result that is all rounding, such as a gradient that cancels.
            allowed = tolerance * expected[known].abs().max().clamp(min=0.1)
            if not (found - expected)[known].abs().max() <= allowed:
                return False
    return True


def differing(what: str, device: torch.device) -> Declined:
    return _failure(f"a kernel's {what} on {device} differ from those of the plain route")


def _failure(reason: str) -> Declined:
    advice = "`torchpde check` prints a table for a bug report."
    return Declined(reason, f"torchpde runs unfused, because {reason}. {advice}")
