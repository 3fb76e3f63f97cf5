"""Hundreds of small planes, channels last and bfloat16, which CPU kernels take as they are."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.engine.test_cpu_kernels import Chained
from tests.engine.test_fusion import assert_agrees, result_and_gradients
from tests.engine.tiles import force
from torchpde import Catte, Learn, PeronaMalik
from torchpde._engine import route
from torchpde._engine.backends.cpu import compiler
from torchpde._engine.backends.cpu.kernel import Cpu
from torchpde._model import adapted

LAYOUTS = {"planes": torch.contiguous_format, "channels last": torch.channels_last}
each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def features(*shape, layout=torch.contiguous_format, dtype=torch.float64):
    return (0.3 * torch.rand(shape)).to(dtype).contiguous(memory_format=layout)


@each_layout
@pytest.mark.parametrize("seed", range(2))
def test_interleaved_planes_take_any_border_size_and_number(seed, layout, monkeypatch):
    force(monkeypatch, is_worth_interleaving=lambda *_: True)
    model = Chained(3, Learn(0.2), data_range=255)
    model.seed = seed
    for shape in [(1, 2, 1, 1), (3, 7, 2, 2), (2, 16, 3, 8), (5, 4, 1, 17), (2, 19, 40, 35)]:
        assert_agrees(model, features(*shape, layout=layout) / 100)


@each_layout
@pytest.mark.parametrize(("tile", "depth"), [((1, 99, 999), 5), ((1, 9, 100), 2)])
def test_each_plane_keeps_its_own_values(layout, tile, depth, monkeypatch, two_threads):
    force(monkeypatch, is_worth_interleaving=lambda *_: True)
    force(monkeypatch, choose=lambda task, *_: (tile, min(task.steps, depth)))
    model = PeronaMalik(
        5,
        dt=Learn([0.1, 0.2, 0.15, 0.1, 0.2], per_step=True),
        k=Learn(torch.linspace(5, 50, 11).tolist(), per_channel=True),
        lam=torch.nn.Parameter(torch.tensor([0.1, 0.0, 0.3])),
    ).double()
    x, sigma = features(3, 11, 20, 30, layout=layout), 0.1 * torch.rand(3, 11, 1, 1).double()
    sigma[1, 4] = 0
    found, expected = (
        result_and_gradients(adapted(model, backend=backend), x, sigma)
        for backend in ("fused", "conv")
    )
    assert_close(found, expected, atol=1e-9, rtol=1e-9)


@each_layout
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (PeronaMalik(4, k=Learn(20.0), lam=0.1), (2, 32, 7, 19)),
        (PeronaMalik(4, k=Learn(20.0), lam=0.1), (2, 3, 9, 70)),
        (Catte(2, k=Learn(20.0)), (1, 3, 9, 210)),
    ],
    ids=["interleaved", "few channels", "a sweep"],
)
def test_bfloat16_is_rounded_once(model, shape, layout):
    model, x = (
        adapted(model, backend="fused"),
        features(*shape, layout=layout, dtype=torch.bfloat16),
    )
    seed = torch.rand_like(x)

    def run(x):
        u = model(x.requires_grad_())
        with torch.no_grad():
            inferred = model(x)
        return u, inferred, *torch.autograd.grad(u, [x, model.k.raw], seed.to(x.dtype))

    *images, by_k = run(x)
    *exact, exact_by_k = run(x.detach().float().contiguous())
    for image, expected in zip(images, exact, strict=True):
        assert image.dtype == x.dtype and image.stride() == x.stride()
        assert_close(image.float(), expected, atol=1e-6, rtol=2**-8)
    assert_close(by_k, exact_by_k, atol=1e-5, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*far brighter")
def test_bfloat16_keeps_special_values_and_rounds_as_torch_does():
    x = features(1, 16, 5, 6, dtype=torch.bfloat16)
    x[0, :3, 2, 2] = torch.tensor([math.nan, math.inf, 0.0])
    model = PeronaMalik(1, backend="fused")
    assert_close(model(x), model(x.float()).bfloat16(), atol=0, rtol=0, equal_nan=True)


@each_layout
def test_a_training_step_allocates_only_its_result_and_gradient(layout):
    model = PeronaMalik(10, k=Learn(20.0), backend="fused")
    x = features(4, 64, 14, 14, layout=layout, dtype=torch.bfloat16).requires_grad_()
    seed = torch.ones_like(x)
    model(x).relu_().backward(seed)
    x.grad = None
    with torch.profiler.profile(profile_memory=True) as profile:
        model(x).backward(seed)
    events = profile.profiler.kineto_results.events()
    sizes = [event.nbytes() for event in events if event.name() == "[memory]"]
    assert [size for size in sizes if size >= x.nbytes] == [x.nbytes] * 2


def test_without_a_compiler_the_usual_kernel_serves_any_batch(monkeypatch):
    monkeypatch.setattr(route, "BACKENDS", [Cpu()])
    model = PeronaMalik(3, k=Learn(20.0), backend="fused")
    result_and_gradients(model, features(1, 1, 5, 6, dtype=torch.float32))

    def refuse(sources):
        if any("#define INTERLEAVED 1" in s.text or "BFLOAT16 1" in s.text for s in sources):
            raise compiler.CannotCompile("no C++ compiler was found")

    monkeypatch.setattr(compiler, "libraries", refuse)
    x = features(1, 16, 5, 6, layout=torch.channels_last, dtype=torch.bfloat16)
    assert_close(
        result_and_gradients(model, x)[:2],
        result_and_gradients(adapted(model, backend="conv"), x)[:2],
        atol=0.02,
        rtol=0.02,
    )
