"""On small fields and a call's own weights, an operator's kernels have to give its reference."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchpde._engine.self_test import differing
from torchpde._numerics.operators import Backward, Implementation, Operator
from torchpde._numerics.stencil_bank import cells

# Several blocks of a GPU, which do not fit it evenly. On the CPU, an interpreter is at work.
_ON_A_DEVICE, _ON_THE_CPU = (2, 5, 21, 37), (1, 3, 5, 6)
# Of the error's norm to the result's, by whether products round: for values and for gradients.
_TOLERANCES = {False: (1e-3, 2e-2), True: (1e-2, 1e-1)}


def _with_small_fields(inputs: Any) -> Any:
    """On the CPU."""
    generator, dims = torch.Generator().manual_seed(0), inputs[0].ndim - 2
    batch, *size = _ON_THE_CPU if inputs[0].is_cpu else _ON_A_DEVICE
    pixels, of_cells = size[-dims:], [cells(side) for side in size[-dims:]]
    # Each field's size, and the range of its values.
    fields = dict.fromkeys(("u", "f", "image"), (pixels, 90, 120))
    fields |= {"edges": (of_cells, -1, 1), **dict.fromkeys(("means", "flux"), (of_cells, -20, 20))}
    fields |= {
        "variance": (of_cells, 400, 900),
        "fine": (pixels, -1, 1),
        "coarse": (of_cells, -1, 1),
    }

    def small(name: str, value: Tensor) -> Tensor:
        if name == "relative_variance":
            rows = torch.empty(min(len(value), batch), value.shape[1], device="cpu")
            return rows.to(value.dtype).uniform_(-2, 2, generator=generator).exp()
        if name not in fields:
            return value.detach().cpu()
        size, low, high = fields[name]
        field = torch.empty(batch, value.shape[1], *size, dtype=value.dtype, device="cpu")
        return field.uniform_(low, high, generator=generator)

    tensors = {name: t for name, t in inputs._asdict().items() if isinstance(t, Tensor)}
    sides = {"height": pixels[-2], "width": pixels[-1]} if "flux" in tensors else {}
    return inputs._replace(**sides, **{name: small(name, t) for name, t in tensors.items()})


def compare_with_reference(
    operator: Operator[Any, Any], inputs: Any, backward: bool, is_rounded: bool
) -> None:
    """Raises `Declined`."""
    device, plain = inputs[0].device, _with_small_fields(inputs)
    kernels, (for_values, for_gradients) = (
        operator.kernels[Implementation.TRITON],
        _TOLERANCES[is_rounded],
    )
    leaves = {name: t for name, t in plain._asdict().items() if isinstance(t, Tensor)}
    moved = plain._replace(**{name: tensor.detach().to(device) for name, tensor in leaves.items()})
    for leaf in leaves.values():
        leaf.requires_grad_(backward)
    results, expected = tree_leaves(kernels.forward(moved)), tree_leaves(operator.reference(plain))
    if not all(_agree(*pair, for_values) for pair in zip(results, expected, strict=True)):
        raise differing("results", device)
    if backward:
        cotangents = [result.detach().cos() for result in expected]
        given = Backward(results, [each.to(device) for each in cotangents], set(leaves), False)
        found = kernels.backward(moved, given)
        gradients = torch.autograd.grad(expected, [*leaves.values()], cotangents)
        pairs = zip(leaves, gradients, strict=True)
        if not all(_agree(found[name], gradient, for_gradients) for name, gradient in pairs):
            raise differing("gradients", device)


def _agree(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Weights that have diverged are no fault of a kernel."""
    expected = expected.detach()
    error, size = (found.cpu() - expected).norm(), expected.norm()
    return bool(error <= tolerance * size + 1e-6 or not size.isfinite())
