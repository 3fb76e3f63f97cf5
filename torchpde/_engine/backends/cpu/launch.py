"""What the runtime is told: the record of a launch, and a schedule as a list of integers."""

import ctypes
from collections.abc import Sequence
from typing import Any

from torchpde._engine.backends.cpu.one_loop import OneLoop
from torchpde._engine.backends.cpu.sweep import Sweep
from torchpde._graph.border import Border, Outside
from torchpde._graph.program import Program
from torchpde._graph.schedule import HERE, Fill, Formula, Schedule, reuse_buffers

_STAGE, _FILL = range(2)
_FILLS = [*(outside.name for outside in Outside), "CHANNELS", "FACES"]
_FIELDS = {
    # Images are (batch, channels, depth, height, width). `group` channels share a tile.
    **dict.fromkeys(("batch", "channels", "group"), "Index"),
    **dict.fromkeys(("size", "tile", "reach", "ghost"), "Triple"),
    "outer": "Index",  # the axis that layers are stacked along
    **dict.fromkeys(("inputs", "results", "buffers", "steps", "code_size"), "Index"),
    **dict.fromkeys(("code", "result_slots", "result_inputs"), "const Index*"),
    # Of a sweep, if `ring` is not 0, or of a wave. `drift` is the largest shift in a sweep.
    **dict.fromkeys(("ring", "rings", "pace", "drift", "lag", "window"), "Index"),
    **dict.fromkeys(("homes", "result_lags"), "const Index*"),
    "loop": "void* const*",  # if not null, one function that takes the place of the code
    **dict.fromkeys(("forward", "backward"), "void* const*"),  # a function for each formula
    "sources": "const T* const*",  # null where an input is not read
    "out": "T* const*",  # the results, or backward their cotangents
    "in_gradient": "T* const*",  # added to
    **dict.fromkeys(("data", "units"), "const T*"),  # these and `finish` are those of `Units`
    "finish": "Index",
    "uniforms": "const T*",
    "uniform_count": "Index",
    "uniform_stride": "Triple",  # by step, image and channel
    "uniform_gradient": "double*",  # (tiles, batch, channels, uniform_count)
    **dict.fromkeys(("tasks", "next_task", "colour", "scratch_stride"), "Index"),
    "scratch": "char*",
}
_CTYPES: dict[str, Any] = {"Index": ctypes.c_longlong, "Triple": ctypes.c_longlong * 3}
_ADDRESS, _ARRAY = ctypes.c_void_p, ctypes.POINTER(ctypes.c_longlong)
_ADDRESSES = {"const T*", "double*", "char*"}

DECLARATIONS = f"""
enum {{ {", ".join(_FILLS)} }};
typedef Index Triple[3];
struct Launch {{ {" ".join(f"{kind} {name};" for name, kind in _FIELDS.items())} }};
"""


class Launch(ctypes.Structure):
    _fields_ = tuple(
        (name, _CTYPES.get(kind, _ADDRESS if kind in _ADDRESSES else _ARRAY))
        for name, kind in _FIELDS.items()
    )


def integers(values: Sequence[int | None]) -> Any:
    """An array of integers or addresses, which lives as long as a launch points at it."""
    return (ctypes.c_longlong * len(values))(*(value or 0 for value in values))


def triple(values: Sequence[int], fill: int) -> tuple[int, int, int]:
    z, y, x = (fill, fill, *values)[-3:]
    return z, y, x


def by_stages(schedule: Schedule, program: Program, formulas: list[Formula]) -> dict[str, Any]:
    """The fields of a launch that runs each stage on the whole tile."""
    slots = reuse_buffers(schedule, program)
    buffers = max(*slots, *program.evolving) + 1
    return _encoded(schedule, program, formulas, slots, None) | {"buffers": buffers}


def in_reverse(schedule: Schedule, program: Program, formulas: list[Formula]) -> dict[str, Any]:
    """Those of a backward pass, which keeps every buffer, its cotangent, and a mask."""
    fields = _encoded(schedule, program, formulas, range(schedule.buffers), None)
    return fields | {"buffers": 2 * schedule.buffers + 1}


def by_sweep(
    schedule: Schedule, program: Program, formulas: list[Formula], sweep: Sweep
) -> dict[str, Any]:
    """Those of a launch that sweeps. One that streams has no whole buffers."""
    return _encoded(schedule, program, formulas, range(schedule.buffers), sweep.lags) | {
        "buffers": max(home for home, _ in sweep.homes) + 1,
        "ring": sweep.ring,
        "rings": 1,
        "pace": sweep.pace,
        "drift": max(0, *(sweep.homes[result][1] for result in schedule.results)),
        "result_lags": integers(sweep.result_lags),
        "homes": integers([n for home in sweep.homes for n in home]),
    }


def by_one_loop(program: Program, loop: OneLoop) -> dict[str, Any]:
    """Those of a launch whose step is one function."""
    homes = zip(program.evolving, loop.shifts, strict=True)
    return _of_program(program) | {
        "ghost": (0, 0, loop.ghost),
        "buffers": max(program.inputs, max(program.evolving) + 1),
        "ring": loop.ring,
        "lag": loop.lag,
        "homes": integers([n for home in homes for n in home]),
    }


def _of_program(program: Program) -> dict[str, Any]:
    return {
        "reach": triple(program.reach, 0),
        "outer": int(program.dims < 3),
        "inputs": program.inputs,
        "results": len(program.evolving),
        "result_inputs": integers(program.evolving),
    }


def _encoded(
    schedule: Schedule,
    program: Program,
    formulas: list[Formula],
    slots: Sequence[int],
    lags: list[int] | None,
) -> dict[str, Any]:
    code, ghost = [], [0, 0, 0]
    for step, lag in zip(schedule.steps, lags or [0] * len(schedule.steps), strict=True):
        if isinstance(step, Fill):
            border = _fill_code(step.border, program.dims)
            code += [_FILL, lag, slots[step.buffer], border, *step.widths]
            ghost = list(map(max, ghost, step.widths[::2], step.widths[1::2]))
        else:
            taps = step.reads + [(buffer, HERE) for buffer in step.writes]
            code += [_STAGE, lag, formulas.index(step.formula)]
            code += [len(step.reads), len(step.writes), len(step.uniforms)]
            code += [n for buffer, offset in taps for n in (slots[buffer], *offset)]
            code += step.uniforms
    return _of_program(program) | {
        "ghost": tuple(ghost),
        "code_size": len(code),
        "code": integers(code),
        "result_slots": integers([slots[buffer] for buffer in schedule.results]),
    }


def _fill_code(border: Border | None, dims: int) -> int:
    if border is None:
        return _FILLS.index("CHANNELS")
    if border.closed_axis is None:
        return _FILLS.index(border.outside.name)
    return _FILLS.index("FACES") + border.closed_axis + 3 - dims
