"""A wide step on the CPU: each gather as C++, which `cpp/gather.cpp` runs."""

import ctypes
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import torch
from torch import Tensor

from torchpde._engine.backend import Declined
from torchpde._engine.backends.cpu import codegen, compiler, threads
from torchpde._engine.backends.cpu.compiler import Source
from torchpde._engine.backends.cpu.launch import integers, triple
from torchpde._engine.backends.cpu.rounding import may_be_quick
from torchpde._engine.backends.cpu.toolchain import CannotCompile
from torchpde._engine.memory import empty_image
from torchpde._engine.wide import Launcher, Step, WideKernel
from torchpde._graph.gather import Gather
from torchpde._graph.node import Constant, Input, Offset, Pointwise, Uniform
from torchpde._graph.program import Program

_PACK, _STEP, _UNPACK = range(3)
_BLOCK, _BAND, _TOGETHER, _LANES = 256, 32, 4, 16


class _Job(ctypes.Structure):
    _fields_ = (
        ("numbers", ctypes.c_longlong * 13),
        *((name, ctypes.c_void_p) for name in ("images", "uniforms", "packed")),
    )


class _Code:
    """What follows from the shared maps alone is computed as they are packed."""

    def __init__(self, gather: Gather, dtype: torch.dtype, quick: bool):
        self.gather, self.dtype, self.quick = gather, dtype, quick
        self.images, self.nodes = [*gather.sources, *gather.targets], gather.formula.nodes
        self.outputs = dict(enumerate(gather.formula.outputs, len(gather.sources)))
        self.shared: set[int] = set()
        needed = set(gather.formula.outputs)
        for position, node in enumerate(self.nodes):
            is_map = isinstance(node, Input) and self.images[gather.reads[node.index][0]].is_shared
            if is_map or (node.operands and self.shared.issuperset(node.operands)):
                self.shared.add(position)
            else:
                needed.update(node.operands)
        # The places among the packed vectors: by node, and for the sums by image.
        self.values = {position: k for k, position in enumerate(sorted(needed & self.shared))}
        summed = [i for i in self.outputs if self.images[i].is_shared]
        self.sums = {i: k for k, i in enumerate(summed, len(self.values))}
        self.packed = len(self.values) + len(self.sums)

    @cached_property
    def source(self) -> Source:
        sizes = {"BLOCK": _BLOCK, "BAND": _BAND, "PACKED": self.packed, "TOGETHER": _TOGETHER}
        functions = [
            *(f"constexpr Index {name} = {size};\n" for name, size in sizes.items()),
            compiler.read_source("gather.cpp"),
            self._pack(),
            self._take("take_together", range(_TOGETHER)),
            self._take("take_one", range(1)),
            self._unpack(),
        ]
        return codegen.library_source(functions, self.dtype, self.quick)

    def _pack(self) -> str:
        inside = [f"store({_packed(k)}, V{{}});" for k in self.sums.values()]
        for position in sorted(self.shared):
            inside.append(f"const V v{position}_0 = {self._value(position, 0)};")
            if position in self.values:
                inside.append(f"store({_packed(self.values[position])}, v{position}_0);")
        return _loop("pack", [], inside)

    def _unpack(self) -> str:
        inside = [
            f"store_some({cell}, load_some({cell}, n - x) + load({_packed(k)}), n - x);"
            for i, k in self.sums.items()
            for cell in [self._cell(i, 0)]
        ]
        return _loop("unpack", [], inside)

    def _take(self, name: str, channels: range) -> str:
        before: list[str] = []
        inside: list[str] = []
        for i, (_, is_shared, is_padded) in enumerate(self.images):
            for c in () if is_shared else channels:
                before.append(f"T* const row{i}_{c} = run.own({i}, {is_padded:d}, channel + {c});")
        for position, node in enumerate(self.nodes):
            statements = before if isinstance(node, Uniform | Constant) else inside
            for c in () if position in self.shared else channels:
                statements.append(f"const V v{position}_{c} = {self._value(position, c)};")
            for i in (i for i, output in self.outputs.items() if output == position):
                inside += self._stores(i, [self._name(position, c) for c in channels])
        # Or the compiler would keep an address for each offset and channel, and run out.
        padded = [i for i, image in enumerate(self.gather.sources) if image[1:] == (False, True)]
        cells = [f"T* const at{i}_{c} = opaque(row{i}_{c} + x);" for i in padded for c in channels]
        return _loop(name, before, cells + inside)

    def _stores(self, i: int, values: list[str]) -> list[str]:
        if i in self.sums:
            cell = _packed(self.sums[i])
            return [f"store({cell}, {' + '.join([f'load({cell})', *values])});"]
        cells = [self._cell(i, c) for c in range(len(values))]
        pairs = list(zip(cells, values, strict=True))
        if self.images[i].is_padded:  # What the last vector spills into the margin is replaced.
            return [f"store_some({cell}, {value}, n - x + spill);" for cell, value in pairs]
        if self.gather.adds:
            pairs = [(cell, f"load_some({cell}, n - x) + {value}") for cell, value in pairs]
        return [f"store_some({cell}, {value}, n - x);" for cell, value in pairs]

    def _cell(self, i: int, channel: int) -> str:
        _, is_shared, is_padded = self.images[i]
        return f"run.shared({i}, {is_padded:d}) + x" if is_shared else f"row{i}_{channel} + x"

    def _value(self, position: int, channel: int) -> str:
        match node := self.nodes[position]:
            case Input(index):
                i, offset = self.gather.reads[index]
                if not self.images[i].is_padded:
                    return f"load_some({self._cell(i, channel)}, n - x)"
                cell = self._cell(i, 0) if self.images[i].is_shared else f"at{i}_{channel}"
                return f"load({cell} + {_apart(offset)})"
            case Uniform(column):
                return f"run.uniform({column}, channel + {channel})"
            case Constant(number):
                return f"all({number})"
        assert isinstance(node, Pointwise)
        if position in self.shared:
            return node.operation.cpp.format(*(f"v{operand}_0" for operand in node.operands))
        return node.operation.cpp.format(*(self._name(p, channel) for p in node.operands))

    def _name(self, position: int, channel: int) -> str:
        if position in self.values:
            return f"opaque_value(load({_packed(self.values[position])}))"
        return f"v{position}_{channel}"


def _packed(place: int) -> str:
    return f"packed + {place} * WIDTH"


def _apart(offset: Offset) -> str:
    z, y, x = triple(offset, 0)
    return f"({z} * slab + {y} * pitch) + {x}"


def _loop(name: str, before: list[str], inside: list[str]) -> str:
    once, by_vector = "\n  ".join(before), "\n    ".join(inside)
    return f"""
static void {name}(const Run& run, Index channel) {{
  const Index n = run.length, spill = run.job.margin[2];
  const Index pitch = run.layouts[1].pitch, slab = run.layouts[1].slab;
  {once}
  EACH(x, 0, n) {{
    T* const packed = opaque(run.packed + x * PACKED);
    {by_vector}
  }}
}}
"""


@contextmanager
def _launching(code: _Code, images: Mapping[int, Tensor], like: Tensor) -> Iterator[Step]:
    batch, channels, *size = like.shape
    depth, height, width = triple(size, 1)
    tasks = batch * depth * math.ceil(height / _BAND) * math.ceil(width / _BLOCK)
    cells = batch * depth * height * math.ceil(width / _LANES) * _LANES * code.packed
    packed, entry = (
        empty_image(like.new_empty(()).expand(cells)),
        compiler.library(code.source).gather,
    )
    addresses = integers(
        [images[i].data_ptr() if i in images else 0 for i in range(len(code.images))]
    )
    layout = batch, channels, depth, height, width, *triple(code.gather.margin, 0)

    def run(phase: int, changed: Mapping[int, Tensor], row: Tensor) -> None:
        for i, image in changed.items():
            addresses[i] = image.data_ptr()
        numbers = phase, *layout, *row.stride()[:2], tasks, 0
        job = _Job(numbers, ctypes.addressof(addresses), row.data_ptr(), packed.data_ptr())
        threads.run(entry, ctypes.byref(job), min(threads.available(), tasks))

    run(_PACK, {}, like)
    yield partial(run, _STEP)
    if code.sums:
        run(_UNPACK, {}, like)


class WideCpuKernel(WideKernel):
    def __init__(self, program: Program, shared: frozenset[int], dtype: torch.dtype, exact: bool):
        super().__init__(program, shared)
        quick = dtype == torch.float32 and may_be_quick(program, exact)
        self._print = partial(_Code, dtype=dtype, quick=quick)
        self._codes: dict[int, _Code] = {}

    def _code(self, gather: Gather) -> _Code:
        if id(gather) not in self._codes:
            self._codes[id(gather)] = self._print(gather)
        return self._codes[id(gather)]

    def seconds_to_compile(self, backward: bool) -> float:
        sources = [self._code(gather).source for gather in self.gathers(backward)]
        return sum(map(compiler.seconds_to_build, sources))

    def launchers(self, gathers: Sequence[Gather]) -> list[Launcher]:
        codes = list(map(self._code, gathers))
        try:
            compiler.libraries([code.source for code in codes])
        except CannotCompile as error:
            raise Declined(str(error), error.warning) from None
        return [partial(_launching, code) for code in codes]
