"""From a function's source to something to launch: on a GPU, or in Triton's interpreter."""

import hashlib
import importlib.util
import linecache
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpde._engine.backend import Declined
from torchpde._engine.backends.triton.codegen import THREADS, Source

Launcher = Callable[[int, Sequence[Any]], None]
"""Runs a function on so many tiles, with these arguments. Call it inside `on`."""

_SHORT_LINES = 800
_TYPES = {torch.float32: "fp32", torch.float64: "fp64"}
_LIBRARY = ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "hypot", "pow")
_QUICK = {"div_(": "libdevice.fast_dividef(", "sqrt_(": "tl.sqrt(", "times_(": "libdevice.mul_rn("}
_interpreter_lock = threading.RLock()


@cache
def is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def is_interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def require_triton(x: Tensor) -> None:
    """Raise `Declined` unless Triton can run on the device of `x`."""
    if not (x.is_cuda or x.is_meta or (x.is_cpu and is_interpreting())):
        reason = "Triton needs an NVIDIA or AMD GPU, or TRITON_INTERPRET=1 on the CPU"
        raise Declined(reason, f"torchpde runs unfused on {x.device.type}, because {reason}")
    if not is_installed():
        reason = "Triton is not installed"
        cure = "Install triton, or triton-windows on Windows."
        raise Declined(reason, f"torchpde runs unfused, because {reason}. {cure}")


@contextmanager
def on(device: torch.device) -> Iterator[None]:
    """The context of launches. The interpreter takes one at a time."""
    if is_interpreting():
        with _interpreter_lock, np.errstate(all="ignore"):
            yield
    else:
        with torch.cuda.device(device):
            yield


@cache
def launcher(source: Source, dtype: torch.dtype, device: torch.device) -> Launcher:
    if is_interpreting():
        return _interpreted(source, dtype)
    from triton.runtime import driver

    with on(device):
        binary = build(source, dtype, driver.active.get_current_target())
        binary[1, 1, 1]  # This builds its launcher, and launches nothing.
    return lambda tiles, arguments: binary[tiles, 1, 1](*arguments)


def build(source: Source, dtype: torch.dtype, target: Any) -> Any:
    """Compile for a `GPUTarget`, which need not be present. Triton keeps the result on disk.

    `triton.jit` would compile again for a size of 1, or one that 16 divides.
    """
    import triton
    import triton.language as tl
    from triton.language.extra import libdevice

    # Triton's own `exp` and the like are approximations. The device's library has torch's.
    names = {"libdevice": libdevice, "sum_": tl.sum}
    text = source.text
    for name in _LIBRARY:
        text = text.replace(f"{name}_(", f"libdevice.{name}(")
    is_quick = source.is_quick and target.backend == "cuda"
    if is_quick:
        for name, spelling in _QUICK.items():
            text = text.replace(name, spelling)
    text = text.replace("times_(", "tl.core.mul(")
    function = triton.JITFunction(_defined(text, dtype, names))
    signature = {name: kind.replace("*", f"*{_TYPES[dtype]}") for name, kind in source.parameters}
    # With no fused multiply-adds, and no tiny numbers flushed to zero, it rounds as torch does.
    options = dict.fromkeys(("enable_fp_fusion", "enable_reflect_ftz"), is_quick)
    options["num_warps"] = THREADS // target.warp_size
    if target.backend == "cuda" and "size_z" in signature and text.count("\n") > _SHORT_LINES:
        options["maxnreg"] = 255  # Or the assembler spills a few, so that one more program fits.
    return triton.compile(triton.compiler.ASTSource(function, signature), target, options)


def _interpreted(source: Source, dtype: torch.dtype) -> Launcher:
    import triton.language as tl
    from triton.runtime.interpreter import InterpretedFunction

    # The interpreter has no maths library. Its `tl.sum` works only if it was on at import.
    names: dict[str, Any] = {f"{name}_": partial(_in_numpy, name) for name in _LIBRARY}
    names["times_"] = operator.mul
    names["sum_"] = lambda values: tl.reduce(values, 0, tl.standard._sum_combine)
    function = InterpretedFunction(_defined(source.text, dtype, names))
    return lambda tiles, arguments: function[(tiles,)](*arguments)


def _in_numpy(name: str, *operands: Any) -> Any:
    import triton.language as tl
    from triton.runtime.interpreter import TensorHandle

    widest = max(operands, key=lambda operand: operand.handle.data.size)
    values = getattr(np, name)(*(operand.handle.data for operand in operands))
    return tl.tensor(TensorHandle(values, widest.handle.dtype), widest.type)


def _defined(text: str, dtype: torch.dtype, names: dict[str, Any]) -> Any:
    """The Python function. Triton reads its text back, so that goes where `inspect` looks."""
    import triton.language as tl

    # In float32, `/` and `tl.sqrt` are approximations too.
    is_single = dtype == torch.float32
    text = text.replace("div_(", "tl.div_rn(" if is_single else "tl.fdiv(")
    text = text.replace("sqrt_(", "tl.sqrt_rn(" if is_single else "tl.sqrt(")
    text = text.replace(":\n", f":\n    T: tl.constexpr = tl.float{8 * dtype.itemsize}\n", 1)
    file = f"<torchpde {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    namespace = {"__name__": __name__, "tl": tl, **names}
    exec(compile(text, file, "exec"), namespace)
    return namespace["one_pass"]
