"""One checklist, run on every model."""

import copy
import pickle

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

from tests.models.catalogue import (
    THRESHOLDS,
    build,
    coefficients,
    every_model,
    every_stencil_model,
    every_volume_model,
    learning,
    picture,
)
from torchpde import TGV, Learn, Predict
from torchpde._model import learnable

ACCELERATORS = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


def gradients(model, x, sigma=None):
    x = x.clone().requires_grad_()
    weights = torch.linspace(-1, 2, x.numel()).reshape(x.shape).to(x)
    loss = (model(x, sigma) * weights).sum()
    return torch.autograd.grad(loss, [x, *model.parameters()], materialize_grads=True)


def passes_gradcheck(model, x):
    names, parameters = zip(*model.double().named_parameters(), strict=True)
    sigma = torch.tensor([0.1], dtype=torch.float64)

    def run(x, sigma, *parameters):
        return functional_call(model, dict(zip(names, parameters, strict=True)), (x, sigma))

    inputs = [tensor.detach().clone().requires_grad_() for tensor in (x, sigma, *parameters)]
    return torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-7, rtol=1e-4)


@every_model
def test_gradcheck_for_the_input_sigma_and_every_parameter(kind):
    model = learnable(learning(kind, skip=THRESHOLDS, backend="conv"), curves=True)
    for name in THRESHOLDS:
        if hasattr(model, name):
            setattr(model, name, float(getattr(model, name)))
    assert passes_gradcheck(model, picture(1, 2, 5, 6, dtype=torch.float64))


@every_stencil_model
def test_every_parameter_gets_a_gradient(kind):
    # TGV's alpha is a bound, which three steps reach only if it is small.
    small = {"alpha": Learn(0.001)} if kind is TGV else {}
    model = learning(kind, steps=3, backend="conv", **small).double()
    x = 0.5 + 0.1 * torch.rand(1, 1, 12, 12, dtype=torch.float64) * torch.linspace(0, 6, 12)
    for (name, _), gradient in zip(model.named_parameters(), gradients(model, x)[1:], strict=True):
        assert gradient.isfinite().all() and gradient.abs().sum() > 0, name


@every_model
@pytest.mark.parametrize("backend", ["conv", "fused"])
def test_flat_and_saturated_images_have_finite_gradients(kind, backend):
    model = learning(kind, backend=backend)
    x = torch.stack([torch.zeros(9, 9), torch.full((9, 9), 0.37), (picture(9, 9) * 2).clamp(0, 1)])
    assert_close(model(x[:, None])[:2, 0], x[:2], atol=1e-6, rtol=0)
    assert all(gradient.isfinite().all() for gradient in gradients(model, x[:, None]))


@every_stencil_model
def test_fused_agrees_with_conv_forward_and_backward(kind):
    x = picture(2, 2, 19, 23)
    conv, fused = (learning(kind, backend=backend) for backend in ("conv", "fused"))
    assert_close(fused(x), conv(x), atol=1e-3 / 255, rtol=0)
    with torch.no_grad():
        assert_close(fused(x), conv(x), atol=1e-3 / 255, rtol=0)
    assert "CheckpointedSteps" in str(graph_nodes(fused(x)))
    for ours, theirs in zip(gradients(fused, x), gradients(conv, x), strict=True):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm() + 1e-6


def graph_nodes(result):
    seen, pending = set(), [result.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return seen


@every_model
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 1), (3, 4, 5), (2, 31, 3, 3), (0, 1, 4, 4)])
def test_shapes_are_kept_and_the_input_is_not_touched(kind, shape):
    x = picture(*shape)
    before = x.clone()
    results = [build(kind, backend=backend)(x, 0.1) for backend in ("conv", "auto")]
    assert results[0].shape == x.shape and results[0].isfinite().all()
    assert_close(*results, atol=1e-5, rtol=0)
    assert torch.equal(x, before)


@every_volume_model
def test_a_volume_of_equal_slices_stays_one(kind):
    dt = min(float(build(kind).dt), 0.1)
    model = build(kind, dt=dt, spatial_dims=3, spacing=(2, 1, 1), backend="conv")
    x = picture(1, 1, 1, 6, 7, dtype=torch.float64).expand(2, 1, 3, 6, 7)
    u = model(x)
    assert u.shape == x.shape and not torch.allclose(u, x)
    assert_close(u[:, :, 0], u[:, :, 2], atol=1e-4, rtol=0)
    assert model(x[0, 0, :1, :1, :1]).shape == (1, 1, 1)


@every_model
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_dtypes_are_kept_and_close_to_float32(kind, dtype):
    model, x = build(kind, backend="conv"), picture(1, 1, 8, 8).to(dtype)
    u = model(x)
    assert u.dtype == dtype
    assert_close(u.float(), model(x.float()), atol=max(torch.finfo(dtype).eps, 1e-5), rtol=0)


@every_model
def test_autocast_changes_nothing(kind):
    model, x = build(kind, backend="conv"), picture(1, 1, 8, 8)
    with torch.autocast("cpu"):
        u = model(x)
    assert torch.equal(u, model(x))


@every_model
@pytest.mark.parametrize("tol", [None, 3e-4])
def test_images_of_a_batch_do_not_affect_each_other(kind, tol):
    model = build(kind, steps=4, tol=tol, backend="conv").double()
    sigma = torch.tensor([0.15, 0.0, 0.02], dtype=torch.float64)
    x = picture(3, 2, 7, 8, dtype=torch.float64) * torch.tensor([1, 0.5, 0.1]).view(3, 1, 1, 1)
    together = model(x, sigma)
    assert torch.equal(together[1], x[1])
    for image, level, result in zip(x, sigma.tolist(), together, strict=True):
        assert_close(result, model(image, level), atol=1e-10, rtol=0)
    assert_close(model(x)[2], model(x[2]), atol=1e-10, rtol=0)


@every_model
def test_calls_leave_no_state(kind):
    model = build(kind, backend="conv")
    fresh, x = copy.deepcopy(model), picture(1, 1, 5, 9)
    model(picture(2, 3, 8, 6), sigma=0.3)
    assert torch.equal(model(x), fresh(x))


@every_model
def test_one_result_at_every_scale(kind):
    x = picture(1, 1, 8, 8, dtype=torch.float64)
    model = build(kind, backend="conv")
    expected = model(x, 0.1)
    for white in (255, 1e-6, 1e6):
        model.data_range = white
        assert_close(model(x * white, 0.1 * white) / white, expected, atol=1e-9, rtol=0)


@every_model
def test_the_trajectory_ends_in_the_result(kind):
    model, x = build(kind, steps=3, backend="conv"), picture(2, 6, 7)
    images = list(model.trajectory(x, 0.1))
    assert [u.shape for u in images] == [x.shape] * 3
    assert torch.equal(images[-1], model(x, 0.1)) and not torch.equal(images[0], images[-1])


@every_model
def test_pickle_deepcopy_and_state_dict(kind):
    model, blank = (learnable(learning(kind, backend="conv"), curves=True) for _ in range(2))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    x = picture(1, 1, 6, 6)
    assert not torch.equal(blank(x), model(x))
    blank.load_state_dict(model.state_dict())
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), blank):
        assert torch.equal(twin(x), model(x))


@every_stencil_model
def test_plain_numbers_are_frozen_and_learning_starts_from_them(kind):
    frozen, x = build(kind, backend="conv"), picture(1, 1, 6, 6, dtype=torch.float64)
    assert not list(frozen.parameters()) and not frozen.state_dict()
    assert_close(learnable(frozen, per_step=True, curves=True)(x), frozen(x), atol=1e-12, rtol=0)


@every_stencil_model
def test_every_coefficient_takes_every_source(kind):
    values, x = coefficients(kind), picture(2, 3, 5, 6, dtype=torch.float64)
    expected = build(kind, **values, backend="conv")(x)
    silent = torch.nn.Conv2d(3, 1, 1)
    for parameter in silent.parameters():
        torch.nn.init.zeros_(parameter)
    for source in (
        lambda value: Learn(value, per_step=True, per_channel=3),
        lambda value: Predict(silent, value),
        lambda value: torch.full((2,), value, dtype=torch.float64),
        lambda value: torch.full((5, 6), value, dtype=torch.float64),
    ):
        model = build(kind, **{name: source(v) for name, v in values.items()}, backend="conv")
        assert_close(model(x), expected, atol=1e-10, rtol=0)


@every_model
@pytest.mark.parametrize("backend", ["auto", "conv", "fused"])
def test_meta_shows_no_sync_and_no_stray_tensor(kind, backend):
    model = learnable(learning(kind, tol=1e-4, backend=backend), curves=True).to("meta")
    x = torch.empty(2, 3, 8, 8, device="meta", requires_grad=True)
    for sigma in (None, torch.empty(2, device="meta")):
        u = model(x, sigma)
        u.sum().backward()
        assert u.is_meta and x.grad.is_meta and u.shape == x.shape


@every_model
@pytest.mark.parametrize("device", [name for name, present in ACCELERATORS.items() if present])
@pytest.mark.parametrize("backend", ["auto", "conv", "fused"])
@torch.backends.cudnn.flags(enabled=True, allow_tf32=False)
def test_accelerators_agree_with_the_cpu(kind, device, backend):
    model, x = learning(kind, backend=backend), picture(2, 3, 16, 16)
    moved = copy.deepcopy(model).to(device)
    assert moved(x.to(device)).device.type == device
    assert_close(moved(x.to(device)).cpu(), model(x), atol=1e-4, rtol=0)
    for ours, theirs in zip(gradients(moved, x.to(device)), gradients(model, x), strict=True):
        assert (ours.cpu() - theirs).norm() <= 1e-2 * theirs.norm() + 1e-5
