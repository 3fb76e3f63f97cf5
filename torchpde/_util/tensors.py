"""When Python may look at a tensor's values, and whether a call may be repeated later."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# It compares as a version, not as text.
_BEFORE_2_10, _BEFORE_2_14 = torch.__version__ < "2.10", torch.__version__ < "2.14"
_constants: dict[Hashable, Tensor] = {}


def is_transformed() -> bool:
    """Whether a tracer or a function transform is watching, and must see every operation."""
    return (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def is_exporting() -> bool:
    """`torch.compiler.is_exporting`, which in torch 2.9 is also true under `torch.compile`."""
    return torch.compiler._is_exporting_flag if _BEFORE_2_14 else torch.compiler.is_exporting()


def is_ordinary(tensor: object) -> bool:
    """Whether `tensor` is ordinary memory, and neither fake nor batched nor a subclass."""
    return not is_transformed() and _is_memory(tensor)


def are_ordinary(tensors: Iterable[object]) -> bool:
    return not is_transformed() and all(map(_is_memory, tensors))


def _is_memory(tensor: Any) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and torch._C._has_storage(tensor)


def records_gradients(tensors: Iterable[Tensor]) -> bool:
    """Whether autograd would record an operation on these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def is_readable(tensor: Tensor) -> bool:
    """Whether reading `tensor` neither stalls a device nor bakes a value into a graph."""
    return is_ordinary(tensor) and tensor.is_cpu


def is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Autocast would round the pixels, and so spoil their differences."""
    # Before torch 2.14, the compiler cannot trace the question.
    may_be_on = torch.compiler.is_dynamo_compiling() or is_autocast(device)
    return torch.autocast(device.type, enabled=False) if may_be_on else nullcontext()


def is_capturing(device: torch.device) -> bool:
    """Whether work on `device` is being recorded as a CUDA graph, and not done."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return False
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Make new tensors on the CPU, whatever `torch.set_default_device` says."""
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


def hides_random_state(device: torch.device) -> bool:
    """Whether the state of its generator cannot be read, as in torch 2.9 during a capture."""
    return _BEFORE_2_10 and is_capturing(device)


def on_device(numbers: Any, like: Tensor) -> Tensor:
    """Python's numbers, or nested lists of them, in the dtype and on the device of `like`."""
    if is_capturing(like.device):
        # A graph would replay a copy from memory that has long been freed.
        filled = [like.new_full((), float(number)) for number in np.ravel(numbers)]
        return torch.stack(filled).view(np.shape(numbers))
    values = torch.tensor(numbers, dtype=like.dtype, device="cpu")
    # CUDA takes the numbers before it returns, with no wait. MPS would read them once freed.
    return values if like.is_cpu else values.to(like.device, non_blocking=like.is_cuda)


def constant(build: Callable[..., Tensor], like: Tensor, *sizes: int) -> Tensor:
    """``build(like, *sizes)``, which reads only the dtype and the device of `like`.

    It is kept for good, since a CUDA graph may read it, so it has to be small and never changed.
    """
    if not is_ordinary(like):
        return build(like, *sizes)
    if (key := (build, like.dtype, like.device, *sizes)) not in _constants:
        if is_capturing(like.device):
            return build(like, *sizes)
        with torch.inference_mode(False):
            # This copy is waited for, so that any stream may read it.
            built = build(torch.empty(0, dtype=like.dtype, device="cpu"), *sizes)
            _constants.setdefault(key, built.to(like.device))
    return _constants[key]


def stand_in(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """A tensor of that shape and device in `dtype`, which takes no memory. Ignore its values."""
    return tensor if tensor.dtype == dtype else tensor.new_zeros((), dtype=dtype).expand_as(tensor)


def _carries_metadata(tensor: object) -> bool:
    """Whether `tensor` is ordinary memory with notes attached, as MONAI's and torchvision's are."""
    kind = type(tensor)
    return (
        kind not in (Tensor, nn.Parameter)
        and issubclass(kind, Tensor)
        and not is_transformed()
        and kind.__torch_dispatch__ is Tensor.__torch_dispatch__
    )


def without_metadata(value: Any) -> Any:
    return value.as_subclass(Tensor) if _carries_metadata(value) else value


def with_metadata_of(original: Tensor, values: Tensor) -> Tensor:
    """`values`, in the class and with the notes of a tensor of their shape."""
    if not _carries_metadata(original):
        return values
    result = original.detach().to(values.dtype, copy=True)
    result.copy_(values)
    return result


def may_be_recomputed() -> bool:
    """Whether this may be either of the two passes of activation checkpointing.

    One kind of it watches the saved tensors. The other, like `torch.compile`, runs first inside an
    `autograd.Function`, which switches forward derivatives off, and then in the backward pass.
    """
    return (
        torch._C._autograd._top_saved_tensors_default_hooks(False) is not None
        or not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
        or torch._C._current_graph_task_id() >= 0
    )
