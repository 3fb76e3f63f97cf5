"""What a traced step computed from its coefficients, kept so that it can be computed again.

A program holds no values. So a later call may take the same program with other coefficients, if
every uniform comes from them by recorded operations, and every decision comes out the same.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

Decision = TypeVar("Decision")


def branch_on(rule: Callable[..., Decision], value: Tensor, *settings: Hashable) -> Decision:
    """``rule(largest, *settings)``, with the largest `value` of all the steps that a trace has.

    This is how a step may branch on a coefficient. The rule must depend on nothing else.
    """
    if has_torch_function_unary(value):
        this: Any = branch_on
        return handle_torch_function(this, (value,), rule, value, *settings)
    return rule(float(value.detach().max()), *settings)


class Slot(NamedTuple):
    """A tensor of a `UniformProgram`. The inputs come first, and then the results."""

    number: int


class _Entry(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    outcome: Any
    """The slot of its result, or what was decided."""


class UniformProgram(NamedTuple):
    """From the tables to the uniforms. It holds no tensor, and so no autograd graph."""

    entries: tuple[_Entry, ...]

    def evaluate(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        """The tensor of each slot. None if the step would now decide otherwise."""
        tensors = list(inputs)
        for function, arguments, keywords, outcome in self.entries:
            result = function(
                *fill_slots(arguments, tensors),
                **dict(zip(keywords, fill_slots(keywords.values(), tensors), strict=True)),
            )
            if type(outcome) is Slot:
                tensors.append(result)
            elif result != outcome:
                return None
        return tensors


def fill_slots(values: Any, tensors: Sequence[Tensor]) -> list[Any]:
    """`values`, with its tensor in the place of each slot."""
    return [tensors[value.number] if type(value) is Slot else value for value in values]


class Recorder:
    """Writes a `UniformProgram`. Equal operations are done once, and so give one uniform."""

    def __init__(self, inputs: Sequence[Tensor] = ()):
        self._tensors = list(inputs)
        self._slots = {id(tensor): Slot(i) for i, tensor in enumerate(inputs)}
        self._entries: dict[Hashable, _Entry] = {}
        self._with_gradients = torch.is_grad_enabled()
        # One tensor under two names might be two in the next call.
        self._is_complete = len(self._slots) == len(inputs)

    @property
    def program(self) -> UniformProgram | None:
        """None if the step did anything that cannot be repeated."""
        return UniformProgram(tuple(self._entries.values())) if self._is_complete else None

    def give_up(self) -> None:
        self._is_complete = False

    def slots(self, values: Any) -> list[Any] | None:
        """`values`, with slots for their tensors. None if one of them comes from elsewhere."""
        slots = [self._slots.get(id(value), value) for value in values]
        if all(map(_is_plain, slots)):
            return slots
        self.give_up()
        return None

    def call(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        """The result of a function that has no other effect."""
        arguments, keywords = self.slots(args), self.slots(kwargs.values())
        if arguments is None or keywords is None or torch.is_grad_enabled() != self._with_gradients:
            self.give_up()
            return function(*args, **kwargs)
        # As text, since 0.0 equals −0.0, and 1 equals 1.0.
        key = function, repr((arguments, *kwargs, keywords))
        if key not in self._entries:
            outcome = function(*args, **kwargs)
            if isinstance(outcome, Tensor):
                self._tensors.append(outcome)
                outcome = Slot(len(self._tensors) - 1)
                self._slots[id(self._tensors[-1])] = outcome
            elif function is not branch_on:
                self.give_up()
            named = dict(zip(kwargs, keywords, strict=True))
            self._entries[key] = _Entry(function, tuple(arguments), named, outcome)
        return fill_slots([self._entries[key].outcome], self._tensors)[0]


def _is_plain(value: Any) -> bool:
    """Whether `value` can never change."""
    if type(value) is tuple:
        return all(type(item) is int for item in value)
    return type(value) in _PLAIN


_PLAIN = {Slot, bool, int, float, str, type(None), torch.dtype, type(branch_on)}
