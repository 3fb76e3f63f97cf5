"""A problem's start and step as programs."""

import copy
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from torchpde._engine.problem import Problem, Values
from torchpde._graph.node import Hoisted, Unfusable
from torchpde._graph.program import Program
from torchpde._graph.tape import Recorder, Tape, filled
from torchpde._graph.trace import Trace, trace
from torchpde._util.tensors import are_ordinary, is_capturing

WATCHED = "one of torch's transforms has to see every operation"
_MOST_KEPT = 256
_kept: dict[Hashable, Any] = {}
"""A `Traced` under each trace key, and a `_Template` under each program key."""


class Traced:
    """The programs of a problem. Their inputs are the state, if any, then f, then the maps.

    The step is traced once for all steps: a coefficient that changes enters as its whole table, so
    torch computes what depends on coefficients alone, for every step at once and under autograd.
    """

    def __init__(self, problem: Problem):
        self.maps, x = problem.maps, problem.x
        first, changing = _coefficients(problem)
        if changing.keys() & self.maps:
            raise Unfusable("a coefficient varies by both step and pixel")
        others, recorder = 1 + len(self.maps), Recorder([*first.values(), *changing.values()])
        self.structure: TreeSpec = tree_flatten(x)[1]

        def start(inputs: list[Any]) -> list[Any]:
            assert problem.start is not None
            values = {**first, **dict(zip(self.maps, inputs[1:], strict=True))}
            state, self.structure = tree_flatten(problem.start(inputs[0], values))
            return state

        def step(inputs: list[Any]) -> list[Any]:
            state, (f, *maps) = self.state(inputs[:-others]), inputs[-others:]
            values = {**first, **changing, **dict(zip(self.maps, maps, strict=True))}
            advanced, structure = tree_flatten(problem.step(state, f, values, None))
            if structure != self.structure:
                raise Unfusable("its step changes the fields of its state")
            return advanced

        self.start: Trace | None = None
        hoisted = None if problem.guide is None else Hoisted(x)
        record = partial(trace, like=x, others=others, recorder=recorder, hoisted=hoisted)
        with problem.tracing():
            if problem.start:
                self.start = record(start, fields=0)
            self.step = record(step, fields=self.structure.num_leaves, tables=changing.values())
        if hoisted:
            self._take_as_maps(hoisted.images, problem)
        self._tables: dict[int, Tensor] = {}
        self.recorder: Recorder | None = recorder

    @property
    def parts(self) -> list[Trace]:
        """The start, if there is one, and the step."""
        return [self.start, self.step] if self.start else [self.step]

    def with_uniforms(self, uniforms: list[Any]) -> "Traced":
        """The same programs, with other uniforms for each of the `parts`."""
        other = copy.copy(self)
        *start, other.step = map(Trace, (part.program for part in self.parts), uniforms)
        other.start, other._tables, other.recorder = start[0] if start else None, {}, None
        return other

    def _take_as_maps(self, images: list[Tensor], problem: Problem) -> None:
        x = problem.x
        self.start = self.start and self.start.with_hoisted(len(images))
        self.step = self.step.with_hoisted(len(images))
        for number, image in enumerate(images):
            table = image.to(x.dtype)[(None,) * (x.ndim + 1 - image.ndim)]
            problem.tables[name := f"guide.{number}"] = table.expand(-1, -1, -1, *x.shape[2:])
            self.maps.append(name)

    def state(self, fields: list[Any]) -> Any:
        """The model's own form of a flat list of fields."""
        return tree_unflatten(fields, self.structure)

    def runs(self, steps: int) -> list[tuple[Program, int]]:
        """Each program, and how often it runs."""
        return [*([(self.start.program, 1)] if self.start else []), (self.step.program, steps)]

    def reach(self, steps: int) -> list[int]:
        """How far a pixel affects the result, along each axis."""
        reaches = [[count * r for r in program.reach] for program, count in self.runs(steps)]
        return list(map(sum, zip(*reaches, strict=True)))

    def table(self, part: Trace, like: Tensor) -> Tensor:
        """The uniforms of the start or of the step."""
        if id(part) not in self._tables:
            self._tables[id(part)] = part.table(like)
        return self._tables[id(part)]


class _Template(NamedTuple):
    """Programs whose uniforms are slots of a tape, and so serve any values."""

    programs: Traced
    tape: Tape

    @staticmethod
    def of(found: Traced) -> "_Template | None":
        assert found.recorder
        slots = [found.recorder.slots(part.uniforms) for part in found.parts]
        tape = found.recorder.tape
        return None if tape is None else _Template(found.with_uniforms(slots), tape)

    def filled_for(self, problem: Problem) -> Traced | None:
        first, changing = _coefficients(problem)
        if (tensors := self.tape.replayed([*first.values(), *changing.values()])) is None:
            return None
        parts = self.programs.parts
        return self.programs.with_uniforms([filled(part.uniforms, tensors) for part in parts])


def _coefficients(problem: Problem) -> tuple[Values, Values]:
    """The values of the first step, and the tables that change from step to step."""
    return problem.values(0), {name: t for name, t in problem.tables.items() if len(t) > 1}


def traced(problem: Problem) -> Traced:
    """The programs of `problem`, which is traced once at most. Raises `Unfusable`."""
    if "traced" not in problem.derived:
        try:
            problem.derived["traced"] = _traced(problem)
        except Unfusable as reason:
            problem.derived["traced"] = str(reason)
    if isinstance(found := problem.derived["traced"], str):
        raise Unfusable(found)
    return found


def obstacle(problem: Problem) -> str | None:
    """Why there is no point in tracing, if that is plain from the start."""
    x = problem.x
    if not problem.is_fusable:
        return "it does not ask to be fused"
    guides = () if problem.guide is None else (problem.guide,)
    if not are_ordinary((x, problem.unit, *guides, *problem.tables.values())):
        return WATCHED
    return "there are no pixels" if x.is_meta or x.numel() == 0 else None


def _queue(x: Tensor) -> Hashable:
    """Where work on `x` runs in order. Another stream could read a table before it is written."""
    return torch.cuda.current_stream(x.device) if x.is_cuda else x.device


def _traced(problem: Problem) -> Traced:
    if reason := obstacle(problem):
        raise Unfusable(reason)
    # A CUDA graph has to compute its own tables: a kept one may be freed while the graph lives.
    if problem.guide is not None or is_capturing(problem.x.device):
        return Traced(problem)
    # On a small image, tracing takes as long as the steps.
    if (key := _key("values", problem.trace_key(), problem.x)) is None:
        return _from_template(problem)
    if (found := _kept.get(key)) is None:
        found = _from_template(problem)
        # Now, while the tensors that they come from are sure to hold the values in the key.
        for part in found.parts:
            found.table(part, problem.x)
        _keep(key, found)
    return found


def _from_template(problem: Problem) -> Traced:
    """The programs of an earlier call with the uniforms of this one; or else a new trace."""
    key = _key("programs", problem.program_key(), problem.x)
    if (template := _kept.get(key)) and (found := template.filled_for(problem)):
        return found
    found = Traced(problem)
    if key:
        _keep(key, _Template.of(found))
    return found


def _key(kind: str, known: Hashable | None, x: Tensor) -> Hashable | None:
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    return None if known is None else (kind, known, x.dtype, _queue(x), modes)


def _keep(key: Hashable, value: Any) -> None:
    if len(_kept) >= _MOST_KEPT:
        _kept.clear()
    _kept[key] = value
