"""A problem's start and step as programs."""

import copy
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from torchpde._engine.problem import Problem, Values
from torchpde._graph import hoisting
from torchpde._graph.node import Hoisted, Unfusable
from torchpde._graph.program import Program
from torchpde._graph.trace import Trace, trace
from torchpde._graph.uniforms import Recorder, UniformProgram, fill_slots
from torchpde._util.tensors import are_ordinary, is_capturing

WATCHED = "one of torch's transforms has to see every operation"
_MOST_KEPT = 256
_kept: "dict[Hashable, _Template | None]" = {}


class Programs:
    """The programs of a problem: preludes for its guide, perhaps a start, and the step.

    The inputs of the last two are the state, if any, then f, the maps and some guide images.
    The step is traced once for all steps: a coefficient that changes enters as its whole table, so
    torch computes what depends on coefficients alone, for every step at once and under autograd.
    """

    def __init__(self, problem: Problem, real_guide: bool = False):
        """With a `real_guide`, torch computes the guide images during the trace."""
        self.maps, x, guide = problem.maps, problem.like, problem.guide
        first, changing = _coefficients(problem)
        if changing.keys() & self.maps:
            raise Unfusable("a coefficient varies by both step and pixel")
        traces_guide = guide is not None and not real_guide
        images = [*self.maps, "guide"] if traces_guide else self.maps
        others, recorder = 1 + len(images), Recorder([*first.values(), *changing.values()])
        self.structure: TreeSpec = tree_flatten(x)[1]

        def start(inputs: list[Any]) -> list[Any]:
            assert problem.start is not None
            values = {**first, **dict(zip(images, inputs[1:], strict=True))}
            state, self.structure = tree_flatten(problem.start(inputs[0], values))
            return state

        def step(inputs: list[Any]) -> list[Any]:
            state, (f, *maps) = self.state(inputs[:-others]), inputs[-others:]
            values = {**first, **changing, **dict(zip(images, maps, strict=True))}
            advanced, structure = tree_flatten(problem.step(state, f, values, None))
            if structure != self.structure:
                raise Unfusable("its step changes the fields of its state")
            return advanced

        hoisted = Hoisted(x) if real_guide else None
        record = partial(
            trace, like=x, others=others, recorder=recorder, hoisted=hoisted, has_guide=traces_guide
        )
        with problem.tracing():
            parts = [record(start, fields=0)] if problem.start else []
            parts.append(record(step, fields=self.structure.num_leaves, tables=changing.values()))
        self.real_guide_images: list[Tensor] | None = None
        if hoisted:
            recorder.give_up()
            parts = list(map(hoisting.with_real_images, parts))
            self.real_guide_images = [_as_batch(image, x) for image in hoisted.images]
        elif guide is not None:
            preludes: list[Trace] = []
            parts = [hoisting.hoist_guide(p, preludes, repeats=p is parts[-1]) for p in parts]
            parts = [*preludes, *parts]
            hoisting.check_channels(parts, guide, x)
        self.parts, self._has_start = parts, problem.start is not None
        self._tables: dict[int, Tensor] = {}
        self.recorder: Recorder | None = recorder

    @property
    def preludes(self) -> list[Trace]:
        return self.parts[: -2 if self._has_start else -1]

    @property
    def start(self) -> Trace | None:
        return self.parts[-2] if self._has_start else None

    @property
    def step(self) -> Trace:
        return self.parts[-1]

    def with_uniforms(self, uniforms: list[Any]) -> "Programs":
        """The same programs, with other uniforms for each of the `parts`."""
        other = copy.copy(self)
        other.parts = [p._replace(uniforms=u) for p, u in zip(self.parts, uniforms, strict=True)]
        other._tables, other.recorder = {}, None
        return other

    def state(self, fields: list[Any]) -> Any:
        """The model's own form of a flat list of fields."""
        return tree_unflatten(fields, self.structure)

    def runs(self, steps: int) -> list[tuple[Program, int]]:
        """Each program, and how often an eager route would compute it."""
        return [(part.program, 1 if part is self.start else steps) for part in self.parts]

    def reach(self, steps: int) -> list[int]:
        """How far a pixel affects the result, along each axis."""
        reaches = [[count * r for r in program.reach] for program, count in self.runs(steps)]
        return list(map(sum, zip(*reaches, strict=True)))

    def table(self, part: Trace, like: Tensor) -> Tensor:
        """The uniforms of one of the `parts`."""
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


def _as_batch(image: Tensor, like: Tensor) -> Tensor:
    image = image.to(like.dtype)[(None,) * (like.ndim - image.ndim)]
    return image.expand(-1, -1, *like.shape[2:])


def _coefficients(problem: Problem) -> tuple[Values, Values]:
    """The values of the first step, and the tables that change from step to step."""
    return problem.values(0), {name: t for name, t in problem.tables.items() if len(t) > 1}


def _readable_values(problem: Problem) -> Hashable | None:
    """What the uniforms depend on besides the key, if they are constants and can be read."""
    ignored = {*problem.keyed_tables, *problem.maps}
    tables = [table for name, table in problem.tables.items() if name not in ignored]
    if all(table.is_cpu and not table.requires_grad for table in tables):
        # Not as numbers, since 0.0 equals −0.0.
        return tuple(
            t.double().numpy().tobytes() if t.numel() > 1 else str(t.item()) for t in tables
        )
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
        return _trace(problem)
    template = _kept.get(key)
    if not (found := template and template.fill(problem)):
        found = _trace(problem)
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[key] = template = _Template.of(found)
    problem.derived["is_kept"] = template is not None
    return found


def _trace(problem: Problem) -> Programs:
    if problem.guide is None:
        return Programs(problem)
    if not problem.periodic:  # A prelude knows no margin.
        # A step may do with its guide what no kernel can, such as a convolution.
        with suppress(Unfusable):
            return Programs(problem)
    return Programs(problem, real_guide=True)


def _key(problem: Problem) -> Hashable | None:
    """The model's key, with all else that shapes a trace."""
    x, maps = problem.data, problem.maps
    # A CUDA graph has to compute its own tables: a kept one may be freed while the graph lives.
    if is_capturing(x.device) or (key := problem.key()) is None:
        return None
    forms = [
        (name, len(t) if name in maps else t.shape, t.dtype, t.requires_grad)
        for name, t in problem.tables.items()
    ]
    # Another stream could read a table before it is written.
    queue = torch.cuda.current_stream(x.device) if x.is_cuda else x.device
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    channels = x.shape[1], None if problem.guide is None else problem.guide.shape[1]
    return key, channels, problem.unit.dtype, queue, modes, *forms
