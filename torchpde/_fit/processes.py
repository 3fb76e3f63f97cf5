"""The processes that share a training run under torchrun, or the one that runs it alone."""

import atexit
import os

import torch
from torch import Tensor, distributed, nn


def is_first() -> bool:
    """Tell whether this process is the one that writes and reports."""
    return (distributed.get_rank() if _joined() else int(os.environ.get("RANK", 0))) == 0


def own_device(device: torch.device) -> torch.device:
    """Deal the GPUs out to the processes of a torchrun, unless `device` names one.

    Processes cannot exchange tensors on Apple's GPU, so there they take the CPU.
    """
    if device.type == "mps" and _has_company():
        return torch.device("cpu")
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % _gpus())
    return device


def join(device: torch.device) -> None:
    """Join the process group that torchrun describes, if there is one."""
    if _joined() or not _has_company():
        return
    if device.type == "mps":
        raise ValueError(
            "several processes cannot share a model on mps: move it to the CPU, or run without "
            "torchrun"
        )
    if device.type == "cuda":
        torch.cuda.set_device(device)
    store, rank, size = next(distributed.rendezvous("env://"))
    transport = _transport(device, store, rank, size)
    distributed.init_process_group(transport, store=store, rank=rank, world_size=size)
    atexit.register(_leave)


def count() -> int:
    return distributed.get_world_size() if _joined() else 1


def share(total: int) -> range:
    """Return this process's part of ``range(total)``."""
    return range(distributed.get_rank() if _joined() else 0, total, count())


def data_parallel(module: nn.Module) -> nn.Module:
    """Wrap `module` so that its gradients are averaged over the processes."""
    return nn.parallel.DistributedDataParallel(module) if _joined() else module


def mean(value: Tensor) -> float:
    """Average a scalar over the processes."""
    return total(value.detach(), value.device).item() / count()


def total(values: Tensor, device: torch.device) -> Tensor:
    """Add up a tensor over the processes, which exchange it on `device`."""
    if _joined():
        values = values.to(device, copy=True)
        distributed.all_reduce(values)
    return values


def _gpus() -> int:
    return max(torch.cuda.device_count(), 1)


def _has_company() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def _transport(device: torch.device, store: "distributed.Store", rank: int, size: int) -> str:
    """NCCL is the quickest, but Windows lacks it, and it refuses two processes on one GPU.

    The processes tell each other which GPU they have, since all must make the same choice.
    """
    suits_nccl = device.type == "cuda" and distributed.is_nccl_available()
    own = str(torch.cuda.get_device_properties(device).uuid) if suits_nccl else "none"
    store.set(f"torchpde/gpu/{rank}", own)
    gpus = {store.get(f"torchpde/gpu/{other}") for other in range(size)} - {b"none"}
    return "nccl" if len(gpus) == size else "gloo"


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _leave() -> None:
    if _joined():
        distributed.destroy_process_group()
