"""Printing formulas as C++ loops over the vectors of `cpp/vectors.hpp`."""

import re
from collections.abc import Sequence
from functools import cache

import torch

from torchpde._engine.backends.cpu import launch, toolchain
from torchpde._engine.backends.cpu.compiler import Source, read_source
from torchpde._engine.backends.cpu.rounding import spelling
from torchpde._graph.adjoint import adjoint
from torchpde._graph.node import Constant, Input, Pointwise, Uniform
from torchpde._graph.schedule import Formula, Stage

_CALLS_MATHS = re.compile(r"\b(?!abs_|sqrt_)\w+_\(")


def _defines(**switches: bool) -> str:
    return "".join(f"#define {name} {int(value)}\n" for name, value in switches.items())


def prelude(dtype: torch.dtype) -> str:
    defines = _defines(SINGLE=dtype == torch.float32, SLOW_DIVISION=toolchain.divides_slowly())
    return defines + read_source("vectors.hpp")


@cache
def runtime_source(dtype: torch.dtype, *, waves: bool, stages: bool, backward: bool) -> Source:
    """The runtime with only these parts, since compiling it is most of a first call."""
    parts = {"tile.hpp": True, "wave.hpp": waves, "stages.hpp": stages, "sweep.hpp": stages}
    head = _defines(WAVES=waves, STAGES=stages, PULLS_BACK=backward) + prelude(dtype)
    text = read_source(*(name for name, is_needed in parts.items() if is_needed), "runtime.cpp")
    # The code for stages is long. This halves the wait for it, and slows a step by a few percent.
    return Source(head + launch.DECLARATIONS + text, flags=("-O1",) if stages else ())


def stages_source(functions: Sequence[str], dtype: torch.dtype, quick: bool) -> Source:
    text = "".join(functions)
    maths = read_source("maths.hpp") if _CALLS_MATHS.search(text) else ""
    return Source(prelude(dtype) + maths + text, contracts=quick)


def _statements(formula: Formula, quick: bool) -> tuple[str, str]:
    """The code that precedes the loop, and the code for the pixels from x on."""
    needed = set(formula.outputs)
    before, inside = [], []
    for position, node in reversed(list(enumerate(formula.nodes))):
        if position not in needed:
            continue
        match node:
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
                inside.append(f"const V v{position} = {form.format(*(f'v{o}' for o in operands))};")
    return "\n  ".join(reversed(before)), "\n    ".join(reversed(inside))


def forward_source(number: int, formula: Formula, quick: bool) -> str:
    before, inside = _statements(formula, quick)
    reads = sum(isinstance(node, Input) for node in formula.nodes)
    outputs = list(enumerate(formula.outputs))
    return f"""
EXPORT FORWARD(stage{number}) {{
  {before}
  {" ".join(f"T* out{i} = taps[{reads + i}];" for i, _ in outputs)}
  EACH(x, 0, size) {{
    {inside}
    {" ".join(f"store(out{i} + x, v{node});" for i, node in outputs)}
  }}
}}
"""


def backward_source(number: int, stage: Stage, quick: bool) -> str:
    """The adjoint of a stage's formula, which adds to the cotangents of its taps.

    A load that overlaps a recent store has to wait. So what goes to a tap beside the pixel is first
    stored for a whole chunk, and added after.
    """
    derivative, learned = adjoint(stage.formula)
    before, inside = _statements(derivative, quick)
    kept = [f"(keep ? v{node} : V{{}})" for node in derivative.outputs]
    beside = [i for i, (_, offset) in enumerate(stage.reads) if offset[2]]
    direct = [i for i, (_, offset) in enumerate(stage.reads) if not offset[2]]
    sums = zip(learned, kept[len(stage.reads) :], strict=True)
    return f"""
EXPORT BACKWARD(adjoint{number}) {{
  {before}
  {" ".join(f"T* out{i} = out[{i}];" for i in direct)}
  {" ".join(f"alignas(V) T part{i}[CHUNK];" for i in beside)}
  for (Index start = 0; start < size; start += CHUNK) {{
    const Index n = least(size - start, CHUNK);
    {" ".join(f"V total{j} = {{}};" for j in learned)}
    EACH(x, start, start + n) {{
    {inside}
    const Bits keep = load(interior + x) != 0;
    {" ".join(f"store(out{i} + x, load(out{i} + x) + {kept[i]});" for i in direct)}
    {" ".join(f"store(part{i} + (x - start), {kept[i]});" for i in beside)}
    {" ".join(f"total{j} += {value};" for j, value in sums)}
    }}
    {" ".join(f"add(out[{i}] + start, part{i}, n);" for i in beside)}
    {" ".join(f"gradient[{j}] += sum(total{j});" for j in learned)}
  }}
}}
"""
