"""What the tests of the layers share: their routes, and the equations as SciPy's matrices."""

import functools

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

from torchpde._engine.backends.triton import compiler

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
needs_triton = pytest.mark.skipif(not compiler.is_installed(), reason="needs Triton")
every_route = pytest.mark.parametrize(
    "route", ["slices", "fused", pytest.param("triton", marks=needs_triton)], indirect=True
)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def value_and_gradients(function, tensors, device="cpu"):
    tensors = {name: t.to(device, copy=True) for name, t in tensors.items()}
    leaves = [t.requires_grad_() for t in tensors.values() if t.is_floating_point()]
    u = function(**tensors)
    weights = torch.linspace(-1, 2, u.numel()).reshape(u.shape).to(u)
    found = torch.autograd.grad((u * weights).sum(), leaves, materialize_grads=True)
    return [t.detach().cpu() for t in (u, *found)]


def assert_route_agrees(route, make, tolerance=1e-9, **tensors):
    """``make(backend)`` is the layer. Triton runs on a GPU if there is one."""
    layer, device = make(route), DEVICE if route == "triton" else "cpu"
    if route != "slices" and hasattr(layer, "explain_route"):
        taken = layer.explain_route(**{name: t.to(device) for name, t in tensors.items()})
        assert ("Triton" if route == "triton" else "C++") in taken and "because" not in taken
    found = value_and_gradients(layer, tensors, device)
    assert_close(found, value_and_gradients(make("conv"), tensors), atol=tolerance, rtol=tolerance)


def passes_gradcheck(layer, **tensors):
    constants = {name: t for name, t in tensors.items() if not t.is_floating_point()}
    leaves = {n: t.clone().requires_grad_() for n, t in tensors.items() if n not in constants}

    def run(*values):
        return layer(**dict(zip(leaves, values, strict=True)), **constants)

    return torch.autograd.gradcheck(run, list(leaves.values()), fast_mode=True)


def valid_tensor(batch, *size):
    """Random eigenvectors, with eigenvalues between 0 and 1."""
    dims = len(size)
    turn = torch.linalg.qr(torch.randn(batch, *size, dims, dims, dtype=torch.float64)).Q
    matrix = turn * (0.05 + 0.9 * rand(batch, *size, 1, dims)) @ turn.mT
    return matrix[..., *torch.triu_indices(dims, dims)].movedim(-1, 1)


def differences(size, periodic=False, spacing=None):
    """The forward difference along each axis."""
    found = []
    for axis, n in enumerate(size):
        d = np.roll(np.eye(n), 1, axis=1) - np.eye(n)
        d[-1] *= periodic
        factors = [sparse.csr_array(d if i == axis else np.eye(m)) for i, m in enumerate(size)]
        found.append(functools.reduce(sparse.kron, factors) / (spacing[axis] if spacing else 1))
    return found


def laplacian(conductance, **grid):
    """−div(c·∇), for the conductances of one image."""
    pairs = zip(differences(conductance.shape[1:], **grid), conductance.numpy(), strict=True)
    return sum(d.T @ sparse.diags_array(c.ravel()) @ d for d, c in pairs).tocsr()
