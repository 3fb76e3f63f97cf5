"""Printing formulas as C++ loops over the vectors of `cpp/vectors.hpp`."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch

from torchpde._engine.backends.cpu import launch, toolchain
from torchpde._engine.backends.cpu.compiler import Source, read_source
from torchpde._engine.backends.cpu.rounding import spelling
from torchpde._graph.node import Constant, Input, Pointwise, Sum, Uniform
from torchpde._graph.schedule import Formula

_CALLS_MATHS = re.compile(r"\b(?!abs_|sqrt_)\w+_\(")


def _defines(**switches: bool) -> str:
    return "".join(f"#define {name} {int(value)}\n" for name, value in switches.items())


def prelude(dtype: torch.dtype) -> str:
    defines = _defines(SINGLE=dtype == torch.float32, SLOW_DIVISION=toolchain.divides_slowly())
    return defines + read_source("vectors.hpp")


class Variant(NamedTuple):
    """What a runtime is built for. The usual one takes planes of the kernel's own dtype."""

    backward: bool = False
    interleaved: bool = False
    """Whether each lane of a vector has a plane of its own."""
    bfloat16: bool = False
    channels_last: bool = False


@cache
def runtime_source(dtype: torch.dtype, variant: Variant, stages: bool) -> Source:
    """The runtime with only the parts that are needed: compiling it is most of a first call."""
    parts = ["tile.hpp", "images.hpp", *(["sweep.hpp", "stages.hpp"] if stages else [])]
    if variant.backward or not stages:
        parts.append("pull_back.hpp" if variant.backward else "wave.hpp")
    head = _defines(
        STAGES=stages,
        PULLS_BACK=variant.backward,
        INTERLEAVED=variant.interleaved,
        BFLOAT16=variant.bfloat16,
        CHANNELS_LAST=variant.channels_last,
    )
    text = head + prelude(dtype) + launch.DECLARATIONS + read_source(*parts, "runtime.cpp")
    # The code for stages is long. This halves the wait for it, and slows a step by a few percent.
    return Source(text, flags=("-O1",) if stages else ())


def library_source(functions: Sequence[str], dtype: torch.dtype, quick: bool) -> Source:
    text = "".join(functions)
    maths = read_source("maths.hpp") if _CALLS_MATHS.search(text) else ""
    return Source(prelude(dtype) + read_source("rows.hpp") + maths + text, contracts=quick)


def _statements(formula: Formula, quick: bool) -> tuple[str, str]:
    """The code that precedes the loop, and the code for the pixels from x on."""
    needed = set(formula.outputs)
    before, inside = [], []
    for position, node in reversed(list(enumerate(formula.nodes))):
        match node:
            case Sum(source, column):
                needed.add(source)
                inside.append(f"total{column} += v{source};")
            case _ if position not in needed:
                pass
            case Input(index):
                before.append(f"const T* in{index} = taps[{index}];")
                inside.append(f"const V v{position} = load(in{index} + x);")
            case Uniform(column):
                before.append(f"const V v{position} = all(uniforms[{column}]);")
            case Constant(value):
                before.append(f"const V v{position} = all({value});")
            case Pointwise():
                form, operands = spelling(formula.nodes, node, quick)
                needed.update(operands)
                names, ahead = [f"v{operand}" for operand in operands], f"ahead{position}"
                if node.operation.ahead:
                    before.append(f"const auto {ahead} = {node.operation.ahead.format(*names)};")
                inside.append(f"const V v{position} = {form.format(*names, ahead=ahead)};")
    return "\n  ".join(reversed(before)), "\n    ".join(reversed(inside))


def stage_source(name: str, formula: Formula, quick: bool) -> str:
    before, inside = _statements(formula, quick)
    reads = sum(isinstance(node, Input) for node in formula.nodes)
    outputs = list(enumerate(formula.outputs))
    columns = sorted({node.column for node in formula.nodes if isinstance(node, Sum)})
    return f"""
EXPORT FORMULA({name}) {{
  {before}
  {" ".join(f"T* out{i} = taps[{reads + i}];" for i, _ in outputs)}
  {" ".join(f"V total{j} = {{}};" for j in columns)}
  EACH(x, 0, size) {{
    {inside}
    {" ".join(f"store(out{i} + x, v{node});" for i, node in outputs)}
  }}
  {" ".join(f"sums[columns[{j}]] += sum(total{j});" for j in columns)}
}}
"""
