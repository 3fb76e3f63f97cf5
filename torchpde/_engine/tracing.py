"""A problem's start and step as programs."""

import copy
from collections.abc import Hashable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from torchpde._engine.problem import Problem, Values
from torchpde._graph.node import Hoisted, Unfusable
from torchpde._graph.program import Program
from torchpde._graph.trace import Trace, trace
from torchpde._graph.uniforms import Recorder, UniformProgram, fill_slots
from torchpde._util.tensors import are_ordinary, is_capturing

WATCHED = "one of torch's transforms has to see every operation"
_MOST_KEPT = 256
_kept: "dict[Hashable, _Template | None]" = {}


class Programs:
    """The programs of a problem. Their inputs are the state, if any, then f, then the maps.

    The step is traced once for all steps: a coefficient that changes enters as its whole table, so
    torch computes what depends on coefficients alone, for every step at once and under autograd.
    """

    def __init__(self, problem: Problem):
        self.maps, x = problem.maps, problem.like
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

    def with_uniforms(self, uniforms: list[Any]) -> "Programs":
        """The same programs, with other uniforms for each of the `parts`."""
        other = copy.copy(self)
        *start, other.step = map(Trace, (part.program for part in self.parts), uniforms)
        other.start, other._tables, other.recorder = start[0] if start else None, {}, None
        return other

    def _take_as_maps(self, images: list[Tensor], problem: Problem) -> None:
        x = problem.like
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


class _Template:
    """Programs whose uniforms are slots of a `UniformProgram`, and so serve any values."""

    def __init__(self, programs: Programs, uniforms: UniformProgram):
        self.programs, self.uniforms = programs, uniforms
        self._last: tuple[Hashable, Programs] | None = None

    @staticmethod
    def of(found: Programs) -> "_Template | None":
        assert found.recorder
        slots = [found.recorder.slots(part.uniforms) for part in found.parts]
        uniforms = found.recorder.program
        return None if uniforms is None else _Template(found.with_uniforms(slots), uniforms)

    def fill(self, problem: Problem) -> Programs | None:
        """The programs with the uniforms of `problem`. None if its step would branch otherwise."""
        values, last = _readable_values(problem), self._last
        if last and last[0] == values:
            return last[1]
        first, changing = _coefficients(problem)
        if (tensors := self.uniforms.evaluate([*first.values(), *changing.values()])) is None:
            return None
        parts = self.programs.parts
        found = self.programs.with_uniforms([fill_slots(part.uniforms, tensors) for part in parts])
        if values is not None:
            # Now, while the tensors that they come from are sure to hold these values.
            for part in found.parts:
                found.table(part, problem.like)
            self._last = values, found
        return found


def _coefficients(problem: Problem) -> tuple[Values, Values]:
    """The values of the first step, and the tables that change from step to step."""
    return problem.values(0), {name: t for name, t in problem.tables.items() if len(t) > 1}


def _readable_values(problem: Problem) -> Hashable | None:
    """What the uniforms depend on besides the key, if they are constants and can be read."""
    ignored = {*problem.keyed_tables, *problem.maps}
    tables = [table for name, table in problem.tables.items() if name not in ignored]
    if all(table.is_cpu and not table.requires_grad for table in tables):
        return str([table.tolist() for table in tables])  # As text, since 0.0 equals −0.0.
    return None


def programs_of(problem: Problem) -> Programs:
    """The programs of `problem`, which is traced once at most. Raises `Unfusable`."""
    if "programs" not in problem.derived:
        try:
            problem.derived["programs"] = _find_or_trace(problem)
        except Unfusable as reason:
            problem.derived["programs"] = str(reason)
    if isinstance(found := problem.derived["programs"], str):
        raise Unfusable(found)
    return found


def obstacle(problem: Problem) -> str | None:
    """Why there is no point in tracing, if that is plain from the start."""
    x = problem.data
    if not problem.is_fusable:
        return "it does not ask to be fused"
    guides = () if problem.guide is None else (problem.guide,)
    if not are_ordinary((x, problem.unit, *guides, *problem.tables.values())):
        return WATCHED
    return "there are no pixels" if x.is_meta or x.numel() == 0 else None


def _find_or_trace(problem: Problem) -> Programs:
    """On a small image, tracing takes as long as the steps."""
    if reason := obstacle(problem):
        raise Unfusable(reason)
    if (key := _key(problem)) is None:
        return Programs(problem)
    template = _kept.get(key)
    if not (found := template and template.fill(problem)):
        found = Programs(problem)
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[key] = template = _Template.of(found)
    problem.derived["is_kept"] = template is not None
    return found


def _key(problem: Problem) -> Hashable | None:
    """The model's key, with all else that shapes a trace."""
    x, maps = problem.data, problem.maps
    # A CUDA graph has to compute its own tables: a kept one may be freed while the graph lives.
    if problem.guide is not None or is_capturing(x.device) or (key := problem.key()) is None:
        return None
    forms = [
        (name, len(t) if name in maps else t.shape, t.dtype, t.requires_grad)
        for name, t in problem.tables.items()
    ]
    # Another stream could read a table before it is written.
    queue = torch.cuda.current_stream(x.device) if x.is_cuda else x.device
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    return key, x.shape[1], problem.unit.dtype, queue, modes, *forms
