from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from skimage import data

import torchpde
from torchpde._model import adapted, learnable
from torchpde.metrics import psnr
from torchpde.models._names import MODELS
from torchpde.models._pretrained import resolve

CORE = [
    "heat",
    "perona-malik",
    "total-variation",
    "isotropic-tv",
    "fusion",
    "adaptive-threshold",
    "dlhpde",
    "coupled-pde",
]
CLEAN = torch.from_numpy(data.camera()[60:252:2, 160:352:2] / 255).float()

pytestmark = pytest.mark.usefixtures("no_grad")


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("name", CORE[1:])
@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
def test_the_weights_keep_up_with_the_classic_form_at_every_noise_level(name, sigma):
    noisy = CLEAN + sigma * torch.randn_like(CLEAN)
    learned, classic = (resolve(name, classic=c)(noisy, sigma) for c in (False, True))
    assert psnr(learned, CLEAN) > max(psnr(classic, CLEAN) - 0.2, psnr(noisy, CLEAN))


@pytest.mark.parametrize("name", CORE)
@pytest.mark.parametrize("backend", ["slices", "fused"])
@torch.no_grad()
def test_the_weights_do_not_amplify_rounding_errors(name, backend):
    model, noisy = torchpde.pretrained(name), CLEAN + 0.1 * torch.randn_like(CLEAN)
    model.backend = backend
    assert (model(noisy, 0.1) - model(noisy.double(), 0.1)).abs().max() < 0.02 / 255


@pytest.mark.parametrize("name", CORE)
def test_the_weights_behave_on_flat_regions_and_line_art(name):
    model, line_art = torchpde.pretrained(name), (torch.rand(32, 32) < 0.5).float()
    for ripple in (0.0003, 0.003, 0.03):
        assert model(ripple * torch.randn(32, 32), 0.1).std() < 0.6 * ripple
    # The expanded Perona–Malik term sharpens single pixels by a share of their contrast.
    sharpening = 0.08 if name in ("fusion", "adaptive-threshold") else 0
    for sigma in (0.003, 0.03, 0.1):
        assert (model(line_art, sigma) - 0.5).abs().max() < 0.5 + max(6 * sigma, sharpening)


def two_tone_patterns(*shape):
    axes = torch.meshgrid(*map(torch.arange, shape), indexing="ij")
    boards = [sum(axis // side for axis in axes) % 2 for side in (1, 2)]
    lines = [axes[-1] % 2, (axes[-2] + 2 * axes[-1]) % 7 == 0, torch.rand(shape) < 0.2]
    return torch.stack([pattern.float() for pattern in boards + lines])[:, None]


@pytest.mark.parametrize("name", CORE)
@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1)])
@pytest.mark.filterwarnings("error")
def test_the_weights_stay_near_the_range_of_checkerboards_and_lines(name, spacing):
    clean = two_tone_patterns(*[40 if len(spacing) == 2 else 12] * len(spacing)).repeat_interleave(
        2, 0
    )
    sigma = torch.tensor([0.004, 0.05]).repeat(len(clean) // 2)
    noisy = clean + sigma.view(-1, *[1] * (clean.ndim - 1)) * torch.randn_like(clean)
    start = torch.cat([clean, noisy])
    result = torchpde.pretrained(name, spacing=spacing)(start, sigma.repeat(2))
    assert (
        (result - 0.5).abs().flatten(1).amax(1) - (start - 0.5).abs().flatten(1).amax(1)
    ).max() < 0.1


@pytest.mark.parametrize("name", CORE)
@pytest.mark.parametrize("thickness", [1, 3])
def test_the_weights_do_better_in_3d_than_slice_by_slice(name, thickness):
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, 30)] * 3, indexing="ij")
    clean = 0.3 * (x**2 + y**2 + z**2 < 0.5) + 0.1 * torch.sin(4 * x + 2 * z)
    clean = clean.unflatten(0, (-1, thickness)).mean(1)
    noisy = clean + 0.1 * torch.randn_like(clean)
    in_3d = torchpde.pretrained(name, spacing=(thickness, 1, 1))(noisy, 0.1)
    assert psnr(in_3d, clean) > psnr(torchpde.pretrained(name)(noisy, 0.1), clean) > 24


def test_every_way_to_a_volume_takes_the_values_for_volumes(tmp_path):
    flat, solid = torchpde.pretrained("dlhpde"), torchpde.pretrained("dlhpde", spatial_dims=3)
    assert not torch.equal(flat.k.raw, solid.k.raw)
    noisy = 0.5 + 0.1 * torch.randn(6, 10, 10)
    flat.save(tmp_path / "copy")
    for model in ("dlhpde", flat, tmp_path / "copy"):
        result = torchpde.denoise(noisy, model, sigma=0.1, spatial_dims=3)
        torch.testing.assert_close(result, solid(noisy, 0.1), rtol=0, atol=1e-4)
    assert torch.equal(flat.k.raw, torchpde.pretrained("dlhpde").k.raw)
    # As `torchpde tune --volumes` starts, with more that trains than was shipped.
    tuned = adapted(learnable(torchpde.pretrained("coupled-pde")).double(), spatial_dims=3)
    assert torch.equal(
        tuned.k.raw.float(), torchpde.pretrained("coupled-pde", spatial_dims=3).k.raw
    )


def test_weights_that_were_changed_stay_in_a_volume():
    model = torchpde.pretrained("dlhpde")
    model.alpha.raw[3] += 1e-3
    assert torch.equal(adapted(model, spatial_dims=3).k.raw, model.k.raw)


@pytest.mark.parametrize("name", CORE[3:])
@pytest.mark.parametrize("dims", [2, 3])
def test_a_state_dict_of_the_first_weights_loads_and_gives_what_it_gave(name, dims):
    stored = load_file(Path(__file__).with_name("first_weights.safetensors"))
    prefix = f"{name}/{dims}/"
    state = {key.removeprefix(prefix): stored[key] for key in stored if key.startswith(prefix)}
    expected, model = state.pop("result"), torchpde.pretrained(name, spatial_dims=dims)
    model.load_state_dict(state, strict=True)
    torch.testing.assert_close(model(stored["input"], 0.1), expected, rtol=0, atol=1e-3)


def test_each_call_gives_a_new_trainable_model():
    first, second = torchpde.pretrained("dlhpde"), torchpde.pretrained("dlhpde")
    first.k.raw += 1
    assert type(first) is torchpde.DLHPDE and first.k.raw.requires_grad
    assert not torch.equal(first.k.raw, second.k.raw)


def test_a_name_a_file_and_an_instance_resolve(tmp_path):
    model = torchpde.Heat(steps=3)
    model.save(tmp_path / "heat")
    assert resolve(model) is model and resolve(tmp_path / "heat").steps == 3
    assert repr(resolve("dlhpde", classic=True)) == repr(torchpde.DLHPDE())
    assert repr(resolve("catte")) == repr(MODELS["catte"]())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torchpde.pretrained("PeronaMalik"), "did you mean 'perona-malik'"),
        (lambda: torchpde.pretrained("../weights/heat"), "unknown model"),
        (lambda: torchpde.pretrained("catte"), "no weights ship"),
        (lambda: torchpde.pretrained(torchpde.Heat), "must be text"),
        (lambda: resolve(torchpde.Heat), "an instance"),
        (lambda: resolve("gone.safetensors"), "no file gone.safetensors"),
        (lambda: resolve("mine.safetensors", classic=True), "not with the file"),
        (lambda: resolve(None, classic=True), "no classic form"),
    ],
)
def test_a_wrong_name_is_explained(call, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        call()
