"""The table of pointwise operations: all that the tracer, the adjoint and the back ends know.

An operation has torch's name, and gives torch's value and gradient. It is either a primitive, or
a formula of other operations. A step that uses one which is not here runs unfused.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Primitive:
    """An operation that is a node of the graph. In a kernel, a boolean is the number 0 or 1."""

    cpp: str
    """In C++, of the operands {0}, {1} and so on. `f_(...)` is the maths library's `f`."""
    in_torch: Callable[..., Tensor]
    derivative: Callable[..., tuple[Any, ...]] | None
    """From the cotangent g of y = op(a, b, ...) to those of the operands. None passes none on."""
    operands: int = 1
    cost: int = 1
    """Roughly, in additions."""
    is_boolean: bool = False
    triton: str | None = None
    """In Triton, likewise. A step that needs an operation without it runs unfused on a GPU."""
    ahead: str | None = None
    """C++ of its scalar operands that runs before the loop, and that `cpp` knows as {ahead}."""

    def __repr__(self) -> str:
        names = (name for name, operation in OPERATIONS.items() if operation is self)
        return next(names, self.cpp.partition("(")[0])


def _library(name: str, derivative: Callable[..., Any], cost: int, operands: int = 1) -> Primitive:
    arguments = ", ".join(f"{{{i}}}" for i in range(operands))
    call = f"{name}_({arguments})"
    return Primitive(call, getattr(torch, name), derivative, operands, cost, triton=call)


def _arithmetic(symbol: str, in_torch: Callable[..., Tensor], derivative: Any) -> Primitive:
    spelling = f"{{0}} {symbol} {{1}}"
    return Primitive(spelling, in_torch, derivative, 2, triton=spelling)


def _comparison(symbol: str, compare: Callable[..., Tensor]) -> Primitive:
    return Primitive(
        f"{{0}} {symbol} {{1}} ? T(1) : T(0)",
        lambda a, b: compare(a, b).to(a.dtype),
        None,
        2,
        is_boolean=True,
        triton=f"({{0}} {symbol} {{1}}).to(T)",
    )


def _shared_at_ties(g: Any, a_loses: Any, b_loses: Any) -> tuple[Any, Any]:
    share = (a_loses | b_loses).choose(g, g * 0.5)
    return a_loses.choose(0, share), b_loses.choose(0, share)


def _quotient_derivative(g: Any, y: Any, a: Any, b: Any) -> tuple[Any, Any]:
    by_numerator = g * y if a.position == a.lifted(1).position else g / b
    return by_numerator, 0 - by_numerator * y


def _power_derivative(g: Any, y: Any, a: Any, b: Any) -> tuple[Any, Any]:
    by_base = (b == 0).choose(0, g * (b * a.general_power(b - 1)))
    return by_base, g * ((a == 0) & (b >= 0)).choose(0, y * a.log())


def _power(x: Any, exponent: Any) -> Any:
    """Small whole powers are products, which are far quicker."""
    if not isinstance(exponent, int | float):
        return x.general_power(exponent)
    if abs(exponent) == 0.5:
        return x.sqrt() if exponent > 0 else x.rsqrt()
    if exponent == -2:
        return (x * x).reciprocal()
    if exponent not in range(-8, 9) or exponent == 0:
        return x.general_power(exponent)
    product = factor = x if exponent > 0 else x.reciprocal()
    for _ in range(abs(int(exponent)) - 1):
        product = product * factor
    return product


@torch.inference_mode(False)
@torch.enable_grad()
def _gradient_on(bound: Any) -> float:
    """That of `clamp` right on its bound, which differs between versions of torch."""
    x = torch.zeros(1, device="cpu", requires_grad=True)
    backward: Any = x.clamp(min=bound).grad_fn
    # Called by hand, since autograd's engine would start threads that do not survive a fork.
    gradients = backward(torch.ones_like(x))
    return (gradients[0] if isinstance(gradients, tuple) else gradients).item()


_NUMBERS_PASS_TIES = _gradient_on(0.0) == 1
_TENSORS_PASS_TIES = _gradient_on(torch.zeros(1, device="cpu")) == 1


def _bounded(x: Any, bound: Any, is_upper: bool) -> Any:
    is_number = isinstance(bound, int | float)
    if _NUMBERS_PASS_TIES if is_number else _TENSORS_PASS_TIES:
        return (x > bound if is_upper else x < bound).choose(bound, x)
    if is_number:
        return (x >= bound if is_upper else x <= bound).choose(bound, x)
    return x.minimum(bound) if is_upper else x.maximum(bound)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else _bounded(x, min, is_upper=False)
    return x if max is None else _bounded(x, max, is_upper=True)


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    is_linear = x * beta > threshold
    smooth = is_linear.choose(0, x * beta).exp().log1p() / beta
    return is_linear.choose(x, smooth)


OPERATIONS: dict[str, Primitive | Callable[..., Any]] = {
    "add": _arithmetic("+", torch.add, lambda g, y, a, b: (g, g)),
    "sub": _arithmetic("-", torch.sub, lambda g, y, a, b: (g, 0 - g)),
    "mul": _arithmetic("*", torch.mul, lambda g, y, a, b: (g * b, g * a)),
    "div": Primitive("{0} / {1}", torch.div, _quotient_derivative, 2, 6, triton="div_({0}, {1})"),
    "lt": _comparison("<", torch.lt),
    "le": _comparison("<=", torch.le),
    "eq": _comparison("==", torch.eq),
    "ne": _comparison("!=", torch.ne),
    "where": Primitive(
        "{0} != 0 ? {1} : {2}",
        lambda c, a, b: torch.where(c != 0, a, b),
        lambda g, y, c, a, b: (None, c.choose(g, 0), c.choose(0, g)),
        3,
        triton="tl.where({0} != 0, {1}, {2})",
    ),
    "minimum": Primitive(
        "({0} < {1}) | ({0} != {0}) ? {0} : {1}",
        torch.minimum,
        lambda g, y, a, b: _shared_at_ties(g, a > b, b > a),
        2,
        triton="tl.where({0} < {1}, {0}, tl.where({0} != {0}, {0}, {1}))",
    ),
    "maximum": Primitive(
        "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
        torch.maximum,
        lambda g, y, a, b: _shared_at_ties(g, a < b, b < a),
        2,
        triton="tl.where({0} > {1}, {0}, tl.where({0} != {0}, {0}, {1}))",
    ),
    "detach": Primitive("{0}", torch.detach, None, triton="{0}"),
    "sign": Primitive(
        "{0} > 0 ? T(1) : {0} < 0 ? T(-1) : T(0)",
        torch.sign,
        None,
        triton="({0} > 0).to(T) - ({0} < 0).to(T)",
    ),
    "abs": Primitive("abs_({0})", torch.abs, lambda g, y, a: (g * a.sign(),), triton="tl.abs({0})"),
    "sqrt": _library("sqrt", lambda g, y, a: (g * 0.5 * y.reciprocal(),), cost=8),
    "exp": _library("exp", lambda g, y, a: (g * y,), cost=25),
    "expm1": _library("expm1", lambda g, y, a: (g * (y + 1),), cost=30),
    "log": _library("log", lambda g, y, a: (g / a,), cost=25),
    "log1p": _library("log1p", lambda g, y, a: (g / (a + 1),), cost=30),
    "sin": _library("sin", lambda g, y, a: (g * a.cos(),), cost=25),
    "cos": _library("cos", lambda g, y, a: (0 - g * a.sin(),), cost=25),
    "tanh": _library("tanh", lambda g, y, a: (g * (1 - y * y),), cost=30),
    "hypot": _library("hypot", lambda g, y, a, b: (g * (a / y), g * (b / y)), 20, operands=2),
    "sigmoid": Primitive(
        "1 / (1 + exp_(-{0}))",
        torch.sigmoid,
        lambda g, y, a: (g * (1 - y) * y,),
        cost=30,
        triton="div_(one, 1 + exp_(-{0}))",
    ),
    "general_power": _library("pow", _power_derivative, cost=80, operands=2),
    # The formulas round in torch's order.
    "gt": lambda a, b: a.lifted(b) < a,
    "ge": lambda a, b: a.lifted(b) <= a,
    "neg": lambda x: x * -1,
    "pow": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: x.lifted(1) / x,
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "softplus": _softplus,
    "relu": lambda x: (x <= 0).choose(0, x),
    "clamp": _clamp,
    "clip": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "clone": lambda x: x,
    "zeros_like": lambda x: x.lifted(0),
    "ones_like": lambda x: x.lifted(1),
    "full_like": lambda x, fill_value: x.lifted(float(fill_value)),
}

WHERE = cast(Primitive, OPERATIONS["where"])

SOLVES = Primitive("{0}", lambda z, b, az: z, None, 3)
"""A note that nothing reads: see `Field.mark_as_solution`."""

WHOLE_PART = Primitive(
    "whole_part({0})",
    lambda x: x.detach().floor(),
    None,
    cost=2,
    triton="tl.floor({0})",
)
PLAIN_LOG = Primitive(
    "plain_log_({0})", torch.log, lambda g, y, a: (g / a,), cost=16, triton="log_({0})"
)


@cache
def look_up(count: int) -> Primitive:
    """From an index and so many scalars to the one that it numbers. Like the last two, it is
    no operation of torch's."""

    def in_torch(index: Tensor, *values: Tensor) -> Tensor:
        found = values[0]
        for i in range(1, count):
            found = torch.where(index >= i, values[i], found)
        return found

    def derivative(g: Any, y: Any, index: Any, *values: Any) -> tuple[Any, ...]:
        return None, *((index.whole_part() == i).choose(g, 0) for i in range(count))

    triton = "{1}"
    for i in range(1, count):
        triton = f"tl.where({{0}} >= {i}, {{{i + 1}}}, {triton})"
    table = "table_of(" + ", ".join(f"{{{i + 1}}}" for i in range(count)) + ")"
    cpp = "look_up({ahead}, {0}, alike)"
    return Primitive(cpp, in_torch, derivative, count + 1, 2, triton=triton, ahead=table)


ON_BOOLEANS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("and", "bitwise_and", "logical_and", "mul"), lambda a, b: a * b),
    **dict.fromkeys(("or", "bitwise_or", "logical_or", "add"), lambda a, b: a + b - a * b),
    **dict.fromkeys(("xor", "bitwise_xor", "logical_xor"), lambda a, b: (a - b).abs()),
    **dict.fromkeys(("invert", "bitwise_not", "logical_not"), lambda a: 1 - a),
}
"""What operations mean if all operands are booleans, as formulas of the numbers 0 and 1."""
