"""`upsample`, against the constrained minimum by SciPy's direct solver."""

import functools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch.testing import assert_close

from tests.layers.support import (
    assert_route_agrees,
    every_route,
    laplacian,
    passes_gradcheck,
    rand,
    value_and_gradients,
)
from torchpde import upsample


def direct(coarse, c):
    """Lagrange's equations, for one plane."""
    sides = zip(coarse.shape, c.shape[1:], strict=True)
    axes = [sparse.kron(sparse.eye(n), np.full((1, m // n), n / m)) for n, m in sides]
    means = functools.reduce(sparse.kron, axes)
    matrix = sparse.block_array([[laplacian(c), means.T], [means, None]], format="csc")
    b = np.concatenate([np.zeros(c[0].numel()), coarse.numpy().ravel()])
    return torch.tensor(spsolve(matrix, b)[: c[0].numel()]).view(c.shape[1:])


def disc(size=64):
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    inside = (y**2 + x**2 < 0.4).float()[None, None]
    photo = inside * torch.tensor([0.7, 0.2, -0.3]).view(3, 1, 1) + 0.01 * torch.randn(
        3, size, size
    )
    return 2 + inside + 0.2 * x, photo


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ((4, 5), (32, 40)),
        ((3, 4), (9, 20)),
        ((1, 1), (5, 5)),
        ((3, 3), (3, 3)),
        ((2, 3, 2), (2, 9, 8)),
    ],
)
def test_it_is_the_constrained_minimum(small, large):
    coarse, c = rand(2, 2, *small), 0.001 + rand(2, len(large), *large) ** 4
    u = upsample(coarse, conductance=c)
    assert_close(u[1, 0], direct(coarse[1, 0], c[1]), atol=1e-7, rtol=0)
    assert_close(u[0, 1], direct(coarse[0, 1], c[0]), atol=1e-7, rtol=0)
    single = upsample(coarse.float(), conductance=c.float())
    assert (single - u).square().mean().sqrt() < 0.001
    assert_close(
        upsample(coarse.float(), conductance=c.float(), tol=1e-5), u.float(), atol=2e-4, rtol=0
    )


def test_a_guide_brings_back_the_edge_and_the_means_are_kept():
    depth, photo = disc()
    coarse = F.avg_pool2d(depth, 8)
    u = upsample(coarse, photo)
    assert_close(F.avg_pool2d(u, 8), coarse)
    assert (u - depth).norm() < 0.1 * (F.interpolate(coarse, 64, mode="bicubic") - depth).norm()


@pytest.mark.parametrize(("scale", "offset"), [(1000, 0), (1e-6, 0), (-1, 100)])
def test_any_units_will_do(scale, offset):
    depth, photo = disc()
    coarse = F.avg_pool2d(depth, 4)
    u = upsample(coarse * scale + offset, 255 * photo - 7)
    assert_close((u - offset) / scale, upsample(coarse, photo), atol=2e-3, rtol=0)


@pytest.mark.parametrize("keyword", ["guide", "conductance"])
def test_flat_inputs_give_flat_results_and_finite_gradients(keyword):
    tensors = {"coarse": torch.full((1, 1, 2, 2), 3.0), keyword: torch.zeros(1, 2, 6, 6)}
    u, *gradients = value_and_gradients(upsample, tensors)
    assert (u == 3).all() and all(gradient.isfinite().all() for gradient in gradients)


def test_the_images_of_a_batch_do_not_affect_each_other():
    coarse, guide = torch.rand(3, 2, 4, 4), torch.rand(3, 3, 16, 16)
    coarse[0, 0, 0, 0], coarse[1] = torch.nan, 100 * coarse[1]
    u = upsample(coarse, guide)
    assert u[0].isnan().all()
    assert_close(u[2:], upsample(coarse[2:], guide[2:]), atol=1e-4, rtol=0)
    assert upsample(coarse[1:].bfloat16(), guide[:1]).dtype == torch.bfloat16


@pytest.mark.parametrize("keyword", ["guide", "conductance"])
@pytest.mark.parametrize(("small", "large"), [((2, 3), (6, 6)), ((2, 1, 2), (4, 3, 4))])
def test_gradcheck(keyword, small, large):
    tensors = {keyword: 0.1 + rand(2, len(large), *large), "contrast": 1 + rand(())}
    assert passes_gradcheck(upsample, coarse=rand(2, 2, *small), **tensors)


@every_route
def test_every_route_agrees(route):
    def make(backend):
        return functools.partial(upsample, backend=backend, tol=1e-5, contrast=1.0)

    assert_route_agrees(
        route, make, 1e-3, coarse=torch.rand(1, 1, 1, 2), guide=torch.rand(1, 3, 2, 4)
    )


def test_it_compiles_and_exports():
    class Network(torch.nn.Module):
        def forward(self, coarse, guide):
            return upsample(coarse, guide)

    tensors = {"coarse": rand(2, 2, 3, 4), "guide": rand(2, 3, 9, 12)}
    compiled = torch.compile(Network(), fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(compiled, tensors), value_and_gradients(upsample, tensors))
    program = torch.export.export(Network(), tuple(tensors.values()))
    assert_close(program.module()(*tensors.values()), upsample(**tensors))


@pytest.mark.parametrize(
    ("keyword", "shape", "words"),
    [
        ("guide", (2, 3, 9, 8), "whole multiple"),
        ("guide", (2, 3, 2, 2), "whole multiple"),
        ("guide", (2, 3, 8, 8, 8), "whole multiple"),
        ("guide", (3, 3, 8, 8), "as many images"),
        ("guide", (8, 8), r"must have the shape \(B, C, H, W\)"),
        ("conductance", (2, 3, 8, 8), "needs 2 maps"),
    ],
)
def test_a_wrong_shape_is_refused(keyword, shape, words):
    with pytest.raises(ValueError, match=f"{keyword} .*{words}"):
        upsample(torch.rand(2, 1, 4, 4), **{keyword: torch.rand(shape)})


def test_other_mistakes_are_refused():
    coarse, fine = torch.rand(1, 1, 2, 2), torch.rand(1, 2, 4, 4)
    for keywords in ({}, {"guide": fine, "conductance": fine}):
        with pytest.raises(TypeError, match="either a guide or conductance"):
            upsample(coarse, **keywords)
    with pytest.raises(TypeError, match="guide must be a floating-point tensor"):
        upsample(coarse, fine.byte())


def test_gradients_in_float32_are_close_to_the_exact_ones():
    tensors = {"coarse": rand(1, 1, 4, 4), "guide": rand(1, 2, 32, 32) ** 3}
    single = value_and_gradients(upsample, {name: t.float() for name, t in tensors.items()})
    for found, exact in zip(single, value_and_gradients(upsample, tensors), strict=True):
        assert (found - exact).norm() < 0.01 * exact.norm()
