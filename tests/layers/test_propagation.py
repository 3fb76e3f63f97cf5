"""`Propagation`, and the kernels of wide steps."""

import itertools
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchpde
from tests.layers.support import (
    assert_route_agrees,
    every_route,
    passes_gradcheck,
    rand,
    value_and_gradients,
)
from torchpde import Diffusion, Propagation
from torchpde._engine import checkpointing
from torchpde._engine.tracing import programs_of
from torchpde._graph.gather import is_wide
from torchpde._model import bind_call

RING = [offset for offset in itertools.product((-1, 0, 1), repeat=2) if any(offset)]
PAMR = [(d * y, d * x) for d in (1, 2, 4, 8, 12, 24) for y, x in RING]
FAR = [(0, 1), (-9, 30), (2, 0), (0, 0), (-1, -1), (2, 0)]
IN_A_VOLUME = [(1, 0, 0), (-7, 5, 9), (0, -1, 2)]


def plain(offsets, steps, x, affinity, periodic=False):
    """The formula, by indices."""
    for _ in range(steps):
        change = torch.zeros_like(x)
        for i, offset in enumerate(offsets):
            neighbour = x
            for dim, distance in enumerate(offset, 2):
                index = torch.arange(size := x.shape[dim]) + distance
                index = index % size if periodic else index.clamp(0, size - 1)
                neighbour = neighbour.index_select(dim, index)
            change = change + affinity[:, i : i + 1] * (neighbour - x)
        x = x + change
    return x


def arguments(offsets, *shape):
    return {
        "x": rand(*shape),
        "affinity": (rand(shape[0], len(offsets), *shape[2:]) - 0.3) / len(offsets),
    }


@pytest.mark.parametrize(
    ("offsets", "shape", "steps"),
    [
        (RING, (2, 1, 9, 11), 3),
        (FAR, (2, 11, 33, 259), 3),
        (FAR, (1, 1, 1, 3), 40),
        ([(250,), (-1,)], (2, 2, 300), 2),
        (IN_A_VOLUME, (2, 5, 4, 6, 11), 2),
    ],
)
@pytest.mark.parametrize("backend", ["slices", "fused"])
def test_it_equals_the_plain_formula(offsets, shape, steps, backend):
    tensors, layer = arguments(offsets, *shape), Propagation(offsets, steps, backend=backend)
    expected = value_and_gradients(lambda **t: plain(offsets, steps, **t), tensors)
    assert_close(value_and_gradients(layer, tensors), expected)
    assert_close(layer(**tensors), expected[0])


def test_pamr_in_float32(two_threads):
    x, affinity = torch.rand(1, 21, 35, 41), torch.randn(1, 48, 35, 41).softmax(1)
    u = Propagation(PAMR, backend="fused")(x, affinity=affinity)
    torch.set_num_threads(1)
    assert_close(u, plain(PAMR, 10, x, affinity), atol=2e-6, rtol=0)
    assert x.min() <= u.min() and u.max() <= x.max()


@pytest.mark.parametrize("backend", ["slices", "fused"])
def test_a_periodic_boundary_wraps(backend):
    tensors = arguments(FAR, 1, 2, 8, 13)
    u = Propagation(FAR, 3, boundary="periodic", backend=backend)(**tensors)
    assert_close(u, plain(FAR, 3, **tensors, periodic=True))


@every_route
@pytest.mark.parametrize(
    ("offsets", "size"), [(FAR, (4, 5)), ([(0, 1)], (4, 5)), ([(1, -10, 9)], (2, 3, 4))]
)
def test_every_route_agrees_with_fixed_pixels_and_a_start(route, offsets, size):
    tensors = arguments(offsets, 2, 2, *size)
    tensors |= {"fixed": rand(2, 2, *size) < 0.2, "start": rand(2, 2, *size)}
    assert_route_agrees(route, lambda backend: Propagation(offsets, 2, backend=backend), **tensors)


class Bilateral(Diffusion):
    """A wide step that is not linear, with a coefficient of each kind."""

    def rate(self, u, f, *, k, lam):
        jumps = [neighbour - u for neighbour in self.grid.neighbours(u, FAR)]
        return sum(d / (1 + (d / k) ** 2) for d in jumps) - lam * (u - f)


@every_route
def test_any_wide_step_takes_the_same_kernels(route):
    tensors = {"x": rand(2, 2, 4, 5), "k": 50 + rand(2, 2, 1, 1), "lam": rand(4, 5)}

    def make(backend):
        dt = torchpde.Learn([0.1, 0.2], per_step=True)
        return Bilateral(2, dt, k=1.0, lam=0.0, backend=backend)

    problem = bind_call(make(route), tensors["x"], None, lam=tensors["lam"])
    assert is_wide(programs_of(problem).step.program, channels=2)
    assert_route_agrees(route, make, **tensors)


@pytest.mark.parametrize("backend", ["conv", "fused"])
def test_gradcheck(backend):
    assert passes_gradcheck(Propagation(FAR, 3, backend=backend), **arguments(FAR, 2, 2, 4, 5))


def test_training_stores_no_copies_of_the_scores():
    tensors, stored = arguments(FAR, 1, 24, 16, 16), {}

    def count(tensor):
        stored[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        Propagation(FAR, backend="fused")(
            tensors["x"], affinity=tensors["affinity"].requires_grad_()
        )
    assert sum(stored.values()) < 3 * tensors["x"].nbytes


def test_no_channel_gets_a_copy_of_the_affinities(monkeypatch):
    tensors, copied = arguments(FAR, 1, 3, 4, 5), []
    beside = checkpointing._beside
    monkeypatch.setattr(checkpointing, "_beside", lambda *args: copied.append(1) or beside(*args))
    u = Propagation(FAR, 2, backend="fused")(**tensors, start=tensors["x"] + 0)
    assert_close(u, plain(FAR, 2, **tensors))
    assert len(copied) == 1  # The start itself.


def test_it_compiles_exports_and_is_saved(tmp_path):
    layer, tensors = Propagation(FAR, 2, backend="fused"), arguments(FAR, 2, 2, 6, 7)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(compiled, tensors), value_and_gradients(layer, tensors))
    assert_close(torch.export.export(layer, (), tensors).module()(**tensors), layer(**tensors))
    layer.save(tmp_path / "layer.safetensors")
    for twin in (torchpde.load(tmp_path / "layer.safetensors"), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(**tensors), layer(**tensors))


@pytest.mark.parametrize("shape", [(2, 7, 6, 7), (2, 1, 6, 7), (3, 8, 6, 7), (2, 8, 7, 6)])
def test_a_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"affinity has the shape .* it needs 8 maps"):
        Propagation(RING)(torch.rand(2, 1, 6, 7), affinity=torch.rand(shape))


def test_other_mistakes_are_refused():
    with pytest.raises(TypeError, match="needs its affinities"):
        Propagation(RING)(torch.rand(6, 7))
    for offsets, error, words in [
        ([], ValueError, "1 to 1,024 offsets"),
        ([(0, 1), (1,)], ValueError, "needs 2 numbers"),
        ([(0, 0.5)], TypeError, "whole numbers"),
        ((0, 1), TypeError, "a tuple"),
        ([(0, 10**6)], ValueError, "further than"),
    ]:
        with pytest.raises(error, match=words):
            Propagation(offsets)
