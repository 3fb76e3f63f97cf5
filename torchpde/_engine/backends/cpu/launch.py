"""What the runtime is told: the record of a launch, and how each of its programs takes a step."""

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
_STEP_FIELDS = {
    **dict.fromkeys(("inputs", "results", "buffers"), "Index"),
    "ghost": "Triple",
    "code_size": "Index",  # 0 if the step is one loop
    **dict.fromkeys(("code", "result_slots", "result_inputs"), "const Index*"),
    # Of a sweep, if `ring` is not 0, or of a loop. `drift` is the largest shift of a result.
    **dict.fromkeys(("ring", "pace", "drift", "lag"), "Index"),
    **dict.fromkeys(("homes", "result_lags"), "const Index*"),
    "functions": "void* const*",  # the loop, or one for each formula
}
_LAUNCH_FIELDS = {
    **dict.fromkeys(("forward", "adjoint"), "Step"),  # without an adjoint, that one is all zeros
    # Images are (batch, channels, depth, height, width). `group` channels share a tile.
    **dict.fromkeys(("batch", "channels", "pixels", "group", "steps"), "Index"),
    **dict.fromkeys(("size", "tile", "reach", "ghost"), "Triple"),
    "outer": "Index",  # the axis that layers are stacked along
    **dict.fromkeys(("buffers", "ring", "drift"), "Index"),  # the room that the steps need
    **dict.fromkeys(("rings", "pace", "window"), "Index"),  # of a wave, if `window` is not 0
    # Null where an input is not read, a cotangent is zero, or a result is not wanted.
    **dict.fromkeys(("sources", "cotangents"), "const T* const*"),
    "out": "T* const*",
    **dict.fromkeys(("data", "seed", "units"), "const T*"),  # these and `finish`: see `Units`
    "finish": "Index",
    "uniforms": "const T*",
    "uniform_count": "Index",
    "uniform_stride": "Triple",  # by step, image and channel
    "sums": "double*",  # (tasks, or tiles × planes, steps or 1, uniform_count)
    **dict.fromkeys(("tasks", "next_task", "scratch_stride"), "Index"),
    "scratch": "char*",
}
_CTYPES: dict[str, Any] = {
    "Index": ctypes.c_longlong,
    "Triple": ctypes.c_longlong * 3,
    **dict.fromkeys(("const T*", "double*", "char*"), ctypes.c_void_p),
}
_ARRAY = ctypes.POINTER(ctypes.c_longlong)

DECLARATIONS = f"""
enum {{ {", ".join(_FILLS)} }};
typedef Index Triple[3];
struct Step {{ {" ".join(f"{kind} {name};" for name, kind in _STEP_FIELDS.items())} }};
struct Launch {{ {" ".join(f"{kind} {name};" for name, kind in _LAUNCH_FIELDS.items())} }};
"""


class Step(ctypes.Structure):
    _fields_ = tuple((name, _CTYPES.get(kind, _ARRAY)) for name, kind in _STEP_FIELDS.items())


class Launch(ctypes.Structure):
    _fields_ = tuple(
        (name, Step if kind == "Step" else _CTYPES.get(kind, _ARRAY))
        for name, kind in _LAUNCH_FIELDS.items()
    )


def integers(values: Sequence[int | None]) -> Any:
    """An array of integers or addresses, which lives as long as a record points at it."""
    return (ctypes.c_longlong * len(values))(*(value or 0 for value in values))


def triple(values: Sequence[int], fill: int) -> tuple[int, int, int]:
    z, y, x = (fill, fill, *values)[-3:]
    return z, y, x


def by_stages(schedule: Schedule, program: Program, formulas: list[Formula]) -> dict[str, Any]:
    """The fields of a step that runs each stage on the whole tile."""
    slots = reuse_buffers(schedule, program)
    buffers = max(slots + program.evolving) + 1
    return _encode(schedule, program, formulas, slots, None) | {"buffers": buffers}


def by_sweep(
    schedule: Schedule, program: Program, formulas: list[Formula], sweep: Sweep
) -> dict[str, Any]:
    """Those of a step that sweeps. One that streams has no whole buffers."""
    return _encode(schedule, program, formulas, range(schedule.buffers), sweep.lags) | {
        "buffers": max(home for home, _ in sweep.homes) + 1,
        "ring": sweep.ring,
        "pace": sweep.pace,
        "drift": max([0, *(sweep.homes[result][1] for result in schedule.results)]),
        "result_lags": integers(sweep.result_lags),
        "homes": integers([n for home in sweep.homes for n in home]),
    }


def by_one_loop(program: Program, loop: OneLoop) -> dict[str, Any]:
    """Those of a step that is one function."""
    homes = zip(program.evolving, loop.shifts, strict=True)
    return _of_program(program) | {
        "ghost": (0, 0, loop.ghost),
        "buffers": max(program.inputs - 1, *program.evolving, 0) + 1,
        "ring": loop.ring,
        "drift": max(loop.shifts, default=0),
        "lag": loop.lag,
        "result_slots": integers(range(len(loop.shifts))),
        "homes": integers([n for home in homes for n in home]),
    }


def _of_program(program: Program) -> dict[str, Any]:
    return {
        "inputs": program.inputs,
        "results": len(program.evolving),
        "result_inputs": integers(program.evolving),
    }


def _encode(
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
            code += [len(step.reads), len(step.writes), len(step.columns)]
            code += [n for buffer, offset in taps for n in (slots[buffer], *offset)]
            code += step.columns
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
