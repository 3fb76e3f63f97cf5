"""The adjoint as a program, against autograd through the plain route."""

import random

import pytest
import torch
from torch.testing import assert_close

from tests.engine.test_cpu_kernels import Chained, Lopsided
from tests.engine.test_fusion import assert_agrees, result_and_gradients, stored_images
from tests.engine.tiles import force
from tests.model.test_call_arguments import value_and_gradients
from tests.models.catalogue import picture
from torchpde import DLHPDE, CoupledPDE, Curve, Diffusion, Fusion, Learn, PeronaMalik
from torchpde._engine.backends.cpu import kernel
from torchpde._engine.replay import ReplayKernel
from torchpde._graph.adjoint import adjoint
from torchpde._graph.border import Border
from torchpde._graph.node import Extend, Input, Pointwise, Tap, Uniform
from torchpde._graph.operations import OPERATIONS
from torchpde._graph.program import Program
from torchpde._model import adapted, learnable


def stencil_program(taps, border, dims):
    """Each offset has the column of its weight."""
    nodes = [Input(0), Extend(0, Border.of(border)), Uniform(0, False)]
    for offset, column in taps.items():
        n = len(nodes)
        nodes += [Tap(1, offset), Uniform(column, False), Pointwise(OPERATIONS["mul"], (n, n + 1))]
        nodes.append(Pointwise(OPERATIONS["add"], (n - 1, n + 2)))
    return Program(tuple(nodes), 1, (len(nodes) - 1,), dims)


@pytest.mark.parametrize("border", ["edge", "zero", "mirror", "faces0"])
@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_a_transposed_stencil_is_exact_on_any_size(border, dims, is_symmetric):
    choose = random.Random(dims).choice
    for radius in (1, 1, 2, 5):
        taps = {}
        for column in range(1, 4):
            offset = [choose(range(-radius, radius + 1)) for _ in range(dims)]
            signs = torch.cartesian_prod(*[torch.tensor([1, -1])] * dims).view(-1, dims)
            for sign in signs if is_symmetric else signs[:1]:
                taps[tuple((sign * torch.tensor(offset)).tolist())] = column
        program = stencil_program(taps, border, dims)
        table = torch.rand(1, 1, 1, 4, dtype=torch.float64)
        for size in [(1, 1, 1), (2, 1, 3), (3, 4, 2), (7, 6, 12)]:
            u, g = torch.rand(2, 1, 1, *size[-dims:], dtype=torch.float64)
            expected, _ = ReplayKernel(program).pull_back([u], table, range(1), [g], [0])
            (found,) = ReplayKernel(adjoint(program)).advance([g, u], table, range(1))
            assert_close(found, expected[0], atol=1e-12, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_an_adjoint_in_one_loop_takes_any_border_and_size(seed):
    model = Chained(3, Learn(0.2), data_range=255)
    model.seed = seed
    for size in [(1, 1), (2, 2), (3, 8), (1, 17), (12, 48), (12, 49), (20, 90), (40, 19)]:
        assert_agrees(model, torch.rand(2, 1, *size, dtype=torch.float64) / 300)


@pytest.mark.parametrize("sweeps", [False, True])
def test_an_adjoint_in_stages_takes_any_border_and_size(sweeps, monkeypatch):
    force(monkeypatch, is_worth_sweeping=lambda _: sweeps)
    model = Lopsided(3, Learn(0.1), shared_edges=True, data_range=255)
    for size in [(1, 1), (2, 16), (5, 2), (37, 33)]:
        assert_agrees(model, torch.rand(2, 3, *size, dtype=torch.float64) / 300)


@pytest.mark.parametrize("kind", [PeronaMalik, Fusion, DLHPDE])
@pytest.mark.parametrize(("depth", "recompute"), [(1, True), (3, False), (3, True), (7, False)])
def test_any_depth_and_tile_give_the_same_gradients(kind, depth, recompute, monkeypatch):
    force(monkeypatch, choose=lambda task, *_: ((1, 31, 45), min(task.steps, depth)))
    model = learnable(kind(7, recompute=recompute), per_step=True)
    assert_agrees(model, picture(1, 2, 70, 100, dtype=torch.float64), 1e-8)


class OddStep(Diffusion):
    def __init__(self, function):
        super().__init__(3, 0.1, k=Learn(0.5))
        self.function = function

    def step(self, u, f, *, k):
        return self.function(u, f, k)


@pytest.mark.parametrize(
    "function",
    [lambda u, f, k: u + k + k, lambda u, f, k: k * f, lambda u, f, k: u.detach() * k + (u - u)],
    ids=["a coefficient twice", "no state", "no gradient of the image"],
)
def test_steps_whose_gradients_are_trivial(function):
    assert_agrees(OddStep(function), picture(2, 1, 5, 20, dtype=torch.float64))


def test_a_short_run_stores_no_state():
    assert stored_images(PeronaMalik(10, k=Learn(20.0), backend="fused"), picture(8, 64, 64)) < 2.1


def test_saved_tensors_may_be_copied():
    model, x = PeronaMalik(4, lam=Learn(0.1), backend="fused"), picture(2, 1, 9, 11)
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        found = result_and_gradients(model, x)
    assert_close(found, result_and_gradients(adapted(model, backend="conv"), x))


@pytest.mark.parametrize("shape", [(2, 1, 9), (1, 2, 7, 9), (1, 1, 4, 5, 6)])
def test_an_implicit_step_is_pulled_back_by_solving_again(shape, monkeypatch):
    seen = []
    monkeypatch.setattr(kernel, "adjoint", lambda program: seen.append(program) or adjoint(program))
    dims = len(shape) - 2
    model = CoupledPDE(2, 0.3, psi=1.5, cap=900.0, spatial_dims=dims, spacing=(2, 1, 1.5)[:dims])
    assert_agrees(learnable(model), picture(*shape, dtype=torch.float64), 1e-8)
    step = max(seen, key=lambda program: len(program.live))
    assert len(adjoint(step).live) < 3 * len(step.live)


@pytest.mark.parametrize("size", [(30,), (9, 20)])
def test_an_output_without_a_gradient_adds_nothing_to_those_of_the_others(size):
    """A guide's place among the knots is computed once, and nothing flows back to that index."""
    curve = Curve(4, per_step=True)
    model = PeronaMalik(2, diffusivity=curve, spatial_dims=len(size), backend="fused").double()
    curve.raw.data.normal_()
    x, guide = picture(2, 2, 1, *size, dtype=torch.float64)
    found = value_and_gradients(model, x, guide=guide)
    assert_close(found, value_and_gradients(adapted(model, backend="conv"), x, guide=guide))


@pytest.mark.filterwarnings("ignore:with dt")
@pytest.mark.parametrize("eps", [1e-12, 1.0, 1e20])
def test_quotients_that_share_a_divisor_keep_their_gradients_in_float32(eps):
    x = torch.rand(1, 1, 12, 20)
    x[..., :6, :8] = 0.5
    found = []
    for backend, dtype in (("fused", torch.float32), ("slices", torch.float64)):
        model = Fusion(1, eps=Learn(eps), backend=backend).to(dtype)
        image = x.to(dtype).requires_grad_()
        found.append(torch.autograd.grad(model(image).square().sum(), [image, model.eps.raw]))
    assert_close(*found, rtol=1e-3, atol=1e-4, check_dtype=False)
