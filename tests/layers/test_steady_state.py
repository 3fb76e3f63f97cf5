"""`LinearDiffusion(time=math.inf)`, against SciPy's direct solver and exact solutions."""

import math

import numpy as np
import pytest
import skimage
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchpde
from tests.layers.support import (
    assert_route_agrees,
    differences,
    every_route,
    laplacian,
    passes_gradcheck,
    rand,
    value_and_gradients,
)
from tests.layers.test_linear_diffusion import every_medium, medium
from torchpde import Curve, Learn, LinearDiffusion
from torchpde._steady import conjugate_gradients, multigrid


def steady(**options):
    return LinearDiffusion(time=math.inf, **options)


def direct(f, c, fixed, lam=0.0, source=0.0, **grid):
    """For one plane."""
    pull = np.broadcast_to(lam, f.shape).ravel()
    free = sparse.diags_array((~fixed).flatten().double().numpy())
    matrix = free @ (laplacian(c.double(), **grid) + sparse.diags_array(pull))
    b = torch.where(fixed, f, torch.as_tensor(lam) * f + source).double().numpy().ravel()
    return torch.tensor(spsolve(sparse.csc_array(matrix + sparse.eye(len(b)) - free), b)).view(
        f.shape
    )


@pytest.mark.parametrize("size", [(1, 1), (150,), (13, 101), (90, 85), (7, 9, 10)])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_it_is_the_direct_solution(size, boundary):
    x, c = rand(2, 2, *size), 0.01 + 5 * rand(2, len(size), *size) ** 3
    fixed, lam = rand(2, 2, *size) < 0.02, (rand(*size) < 0.02) * 30 * rand(*size)
    lam.view(-1)[0], spacing = 1, (2.0, 1.5, 1.0)[-len(size) :]
    layer = steady(spatial_dims=len(size), spacing=spacing, boundary=boundary)
    u = layer(x, conductance=c, fixed=fixed, lam=lam[None])
    grid = {"periodic": boundary == "periodic", "spacing": spacing}
    for b, channel in [(0, 1), (1, 0)]:
        expected = direct(x[b, channel], c[b], fixed[b, channel], lam, **grid)
        assert_close(u[b, channel], expected, atol=1e-9, rtol=0)
    assert torch.equal(u[fixed], x[fixed])


@pytest.mark.parametrize("known", [800, 5])
def test_a_photograph_in_float32_with_its_gradients(known):
    f = torch.tensor(skimage.data.camera()[100:228, 200:328]).float()
    c = torch.stack([(-(((f.roll(-1, d) - f) / 10) ** 2)).exp() for d in (0, 1)]).clamp(min=1e-3)
    fixed = (torch.randperm(f.numel()) < known).view_as(f)
    u, by_f, by_c = value_and_gradients(steady(), {"x": f, "conductance": c, "fixed": fixed})
    exact, weights = direct(f, c, fixed), torch.linspace(-1, 2, f.numel()).view_as(f)
    assert (u - exact).square().mean().sqrt() < 0.005 and (u - exact).abs().max() < 0.1
    v = direct(0 * f, c, fixed, source=weights).numpy().ravel()
    slopes = [-(d @ v) * (d @ exact.numpy().ravel()) for d in differences(f.shape)]
    for found, expected in [
        (by_c, np.concatenate(slopes)),
        (by_f, (weights.numpy().ravel() - laplacian(c.double()) @ v) * fixed.numpy().ravel()),
    ]:
        assert np.linalg.norm(found.numpy().ravel() - expected) < 3e-3 * np.linalg.norm(expected)


@every_medium
@pytest.mark.parametrize("size", [(9, 10), (4, 5, 6)])
def test_steps_leave_it_as_it_is(keyword, size):
    grid = {"spatial_dims": len(size), "spacing": (2.0, 1.0, 1.5)[: len(size)], "k": 80}
    x, given = rand(2, 2, *size), {"fixed": rand(*size) < 0.1, **medium(keyword, 2, *size)}
    u = steady(lam=0.01, **grid)(x, **given)
    assert_close(LinearDiffusion(5, lam=0.01, **grid)(x, start=u, **given), u, atol=1e-9, rtol=0)


@pytest.mark.parametrize("wall", [1e-3, 1e-5, 1e-9])
def test_a_room_behind_thick_walls_gets_the_right_value(wall):
    x, c = torch.zeros(40, 40), torch.ones(2, 40, 40)
    x[:, -1], fixed = 1, (torch.arange(40) % 39 == 0).expand(40, 40)
    c[0, (9, 14), 3:8] = c[1, 10:15, (2, 7)] = wall
    assert_close(
        steady()(x, conductance=c, fixed=fixed), direct(x, c, fixed).float(), atol=2e-4, rtol=0
    )


@pytest.mark.parametrize("wall", [0.0, -1.0, 1e-20])
def test_a_region_without_data_is_refused(wall):
    x, c, fixed = rand(2, 1, 8, 9), torch.ones(2, 2, 8, 9), torch.zeros(8, 9, dtype=torch.bool)
    c[1, 1, :, 4], fixed[0, 0] = wall, True
    with pytest.raises(ValueError, match=r"not unique.*pixel \(0, 5\) of image 1"):
        steady()(x, conductance=c, fixed=fixed)
    # The way round is open, or the far side has data of its own.
    assert_close(
        steady(boundary="periodic")(x, conductance=c, fixed=fixed)[..., -1, -1], x[..., 0, 0]
    )
    fixed[3, 7] = True
    assert_close(steady()(x, conductance=c, fixed=fixed)[1, 0, :, 5:], x[1, 0, 3, 7].expand(8, 4))


def test_other_problems_without_one_answer_are_refused():
    x, fixed = rand(2, 1, 8, 9), torch.zeros(2, 1, 8, 9, dtype=torch.bool)
    fixed[0, 0, 0, 0] = True
    along_one_line = torch.full((3, 8, 9), 0.5)
    for keywords in ({}, {"fixed": fixed}, {"fixed": fixed[0], "tensor": along_one_line}):
        with pytest.raises(ValueError, match="not unique"):
            steady()(x, **keywords)


def test_it_says_so_if_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_MOST_ITERATIONS", 2)
    with pytest.raises(RuntimeError, match="has not converged"):
        steady()(rand(40, 40), conductance=rand(2, 40, 40) ** 3, fixed=rand(40, 40) < 0.01)


def test_nan_spoils_only_its_own_image_and_only_as_data():
    x, c, fixed = torch.rand(4, 1, 9, 9), torch.rand(4, 2, 9, 9), torch.rand(9, 9) < 0.2
    expected = steady()(x, conductance=c, fixed=fixed)
    x[0, 0, ~fixed] = x[1, 0, fixed] = c[2, 0, 4, 4] = math.nan
    u = steady()(x, conductance=c, fixed=fixed)
    assert_close(u[::3], expected[::3])
    assert u[1:3, 0, ~fixed].isnan().all()


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_any_units_and_any_offset_will_do(scale):
    x, keywords = torch.rand(30, 30), {"conductance": torch.rand(2, 30, 30), "lam": 0.01}
    expected = steady()(x, **keywords)
    assert_close(steady()(x * scale, **keywords) / scale, expected, atol=1e-4, rtol=0)
    assert_close(steady()(x + 1000, **keywords) - 1000, expected, atol=2e-4, rtol=0)
    assert torch.equal(steady()(torch.ones(30, 30), **keywords), torch.ones(30, 30))


@every_medium
@pytest.mark.parametrize("size", [(4, 5), (3, 4, 3)])
def test_gradcheck(keyword, size):
    layer = steady(k=100, spatial_dims=len(size))
    images = {name: rand(2, 2, *size) for name in ("x", "lam")}
    assert passes_gradcheck(layer, **images, **medium(keyword, 2, *size), fixed=rand(*size) < 0.2)


def test_second_derivatives():
    fixed = rand(3, 4) < 0.3
    leaves = [t.requires_grad_() for t in (rand(3, 4), rand(2, 3, 4), rand(3, 4))]
    assert torch.autograd.gradgradcheck(
        lambda x, c, lam: steady()(x, conductance=c, lam=lam, fixed=fixed), leaves, fast_mode=True
    )


def test_its_own_coefficients_learn_and_are_saved(tmp_path):
    layer, x = steady(k=Learn(30.0), lam=Learn(0.1), diffusivity=Curve()), torch.rand(2, 1, 9, 9)
    with torch.autocast("cpu"):
        u = layer(x, guide=x)
    u.square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in layer.parameters())
    layer.save(tmp_path / "layer.safetensors")
    assert torch.equal(torchpde.load(tmp_path / "layer.safetensors")(x, guide=x), u)
    assert_close([*layer.trajectory(x, guide=x), layer.final_state(x, guide=x)], [u, u])
    assert_close(LinearDiffusion(time=1, k=30, lam=0.1)(x, guide=x, time=math.inf), u)
    assert layer.to("meta")(x.to("meta"), guide=x.to("meta")).shape == x.shape


def test_the_backward_pass_stores_a_few_images():
    x, c, stored = torch.rand(64, 64), torch.rand(2, 64, 64).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: stored.append(t) or t, lambda t: t):
        steady()(x.requires_grad_(), conductance=c, fixed=torch.rand(64, 64) < 0.05)
    assert sum(tensor.numel() for tensor in stored) < 12 * x.numel()


@every_route
@pytest.mark.parametrize("keyword", ["conductance", "tensor"])
def test_every_route_agrees(route, keyword, monkeypatch):
    monkeypatch.setattr(multigrid, "_DEGREE_PER_FACTOR", 0.25)  # Triton's interpreter is slow.
    tensors = {"x": rand(1, 1, 2, 3), "fixed": torch.eye(2, 3) > 0, **medium(keyword, 1, 2, 3)}
    tensors = {name: t.float() if t.is_floating_point() else t for name, t in tensors.items()}
    assert_route_agrees(route, lambda backend: steady(backend=backend), 1e-4, **tensors)


def test_it_compiles_and_exports(tmp_path):
    def example(batch, *size):
        return {
            "x": rand(batch, 2, *size),
            "conductance": rand(batch, 2, *size),
            "lam": rand(batch, 1, *size),
        }

    class Network(torch.nn.Module):
        def forward(self, x, conductance, lam):
            return layer(x, conductance=conductance, lam=lam, fixed=x > 0.9)

    layer, tensors, free = steady(), example(2, 6, 7), torch.export.Dim.DYNAMIC
    compiled = torch.compile(Network(), fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(compiled, tensors), value_and_gradients(Network(), tensors))
    sizes = [{0: free, 2: free, 3: free}] * 3
    program = torch.export.export(Network(), tuple(tensors.values()), dynamic_shapes=sizes)
    torch.export.save(program, tmp_path / "steady.pt2")
    other = example(3, 9, 5).values()
    assert_close(torch.export.load(tmp_path / "steady.pt2").module()(*other), Network()(*other))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_forward_derivative_is_refused():
    x = rand(3, 3)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="no forward derivative"):
        steady(lam=0.1)(forward_ad.make_dual(x, x))


def test_it_is_scikit_images_random_walker():
    photo, seeds = skimage.data.coins()[:60, :70] / 255, np.zeros((60, 70), int)
    seeds[2, 2], seeds[50, 45] = 1, 2
    theirs = skimage.segmentation.random_walker(
        photo, seeds, beta=10, mode="bf", return_full_prob=True
    )
    f, seeds = torch.tensor(photo), torch.tensor(seeds)
    c = torch.stack([(-((f.roll(-1, d) - f) ** 2) / photo.std()).exp() for d in (0, 1)])
    ours = steady()((seeds == 2).double(), conductance=c, fixed=seeds > 0)
    assert_close(ours, torch.tensor(theirs[1]))
