"""A function of an image that is no time step, such as the density of a loss, run as one."""

from collections.abc import Callable

from torch import Tensor

from torchpde._engine.periodic import with_its_boundary
from torchpde._engine.problem import Problem, Values
from torchpde._engine.route import pick_route
from torchpde._util.tensors import full_precision, is_transformed, records_gradients


def evaluate(
    function: Callable[[Tensor, Values], Tensor],
    image: Tensor,
    values: dict[str, Tensor],
    *,
    name: str,
    key: tuple[object, ...],
    periodic: bool,
    backend: str,
) -> Tensor:
    """``function(image, values)``, fused like a step. `key` is all else that it depends on."""
    with full_precision(image.device):
        if is_transformed():
            return function(image, values)
        tensors = image, *values.values()
        problem = Problem(
            name=name,
            data=image,
            unit=image.new_ones([1] * image.ndim),
            usual_unit=1.0,
            start=None,
            step=lambda u, f, values, row: function(u, values),
            steps=1,
            tables={name: value[None] for name, value in values.items() if name != "guide"},
            needs_gradients=records_gradients(tensors),
            guide=values.get("guide"),
            periodic=periodic,
            backend=backend,
            key=lambda: key,
        )
        stepper, _ = pick_route(problem)
        return with_its_boundary(stepper).advance(image, image, range(1))
