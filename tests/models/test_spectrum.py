"""The learned diffusions, told the spectrum of the noise."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import prune

import torchpde
from torchpde import LearnedDiffusion, NonlocalDiffusion
from torchpde._engine.backends.eager import EagerStepper
from torchpde._engine.problem import Problem
from torchpde._numerics import spectrum as spectra
from torchpde._numerics.operators import Operator

MODELS = {
    "local": lambda **o: LearnedDiffusion(2, stencils=6, features=14, **o),
    "nonlocal": lambda **o: NonlocalDiffusion(3, stencils=6, features=5, **o),
    "volume": lambda **o: LearnedDiffusion(2, stencils=6, features=14, spatial_dims=3, **o),
}


def small(name, **options):
    torch.manual_seed(0)
    return MODELS[name](**{"takes_spectrum": True, "backend": "conv", **options})


def batch(name, images=2, channels=1):
    return torch.rand(images, channels, *((5, 7, 8) if name == "volume" else (13, 18)))


def coloured(x, bands=16):
    """A spectrum for each image and channel."""
    return torch.rand(*x.shape[:2], *[bands] * (x.ndim - 2)).cumsum(-1).square() * 12 / bands**2


def filtered_noise(size, channels):
    """Noise whose channels mix sources of different blurs, and its cross spectra in 16 bands."""
    mixture = torch.randn(channels, channels) if channels > 1 else torch.ones(1, 1)

    def gains(angles):
        grids = torch.meshgrid(angles, indexing="ij")
        blurs = (
            math.prod(1.1 + (a - 0.4 * c) * g.cos() for a, g in zip((1, 0.6, -0.8), grids))  # noqa: B905
            for c in range(channels)
        )
        return torch.stack(list(blurs))

    axes = tuple(range(1, len(size) + 1))
    white = torch.fft.fftn(torch.randn(channels, *size), dim=axes)
    sources = torch.fft.ifftn(
        white * gains([2 * math.pi * torch.fft.fftfreq(n) for n in size]), dim=axes
    )
    power = gains([math.pi * (torch.arange(16) + 0.5) / 16] * len(size)).square()
    noise = torch.einsum("cs,s...->c...", mixture, sources.real)
    return noise[None], torch.einsum("cs,ds,s...->cd...", mixture, mixture, power)[None]


@pytest.mark.parametrize(
    ("size", "channels", "halved"),
    [((512, 512), 1, False), ((512, 512), 3, False), ((800, 800), 3, True), ((64,) * 3, 1, False)],
)
def test_a_stencil_gets_the_variance_that_it_has_on_such_noise(size, channels, halved):
    torch.manual_seed(0)
    noise, spectrum = filtered_noise(size, channels)
    dims = len(size)
    taps = torch.randn(8, channels, *[8 if dims == 2 else 6] * dims)
    taps[:3], taps[3:6] = taps[:3].cumsum(-1), taps[3:6].cumsum(2)
    noise = 2 * F.avg_pool2d(noise, 2) if halved else noise
    responses = (F.conv2d if dims == 2 else F.conv3d)(noise, taps)
    measured = responses.flatten(2).square().mean(2) / taps.flatten(1).square().sum(1)
    assert measured.max() > 1.5 * measured.min()
    found = spectra.relative_variances(taps, spectra.excess_over_white(spectrum), halved=halved).T
    torch.testing.assert_close(found, measured, rtol=0.05, atol=0)


@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize("name", MODELS)
def test_a_white_spectrum_is_the_same_as_none(name, channels):
    model, x = small(name), batch(name, channels=channels)
    bands = (1, 8, 16)[-model.spatial_dims :]
    identity = torch.eye(channels).view(1, channels, channels, *[1] * len(bands))
    for white in (torch.ones(bands), identity * torch.ones(bands)):
        torch.testing.assert_close(model(x, 0.1, spectrum=white), model(x, 0.1), rtol=0, atol=1e-6)


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize("name", MODELS)
def test_each_image_has_its_own_spectrum(name, channels, grad):
    model, x = small(name), batch(name, channels=channels)
    spectrum, sigma = coloured(x), 0.05 + 0.1 * torch.rand_like(x)
    with torch.set_grad_enabled(grad):
        whole = model(x, sigma, spectrum=spectrum)
        assert (whole - model(x, sigma)).abs().max() > 1e-3
        part = slice(1, 2), slice(None) if model._is_rgb(x) else slice(-1, None)
        alone = model(x[part], sigma[part], spectrum=spectrum[part])
    torch.testing.assert_close(whole[part], alone)


@pytest.mark.parametrize("channels", [2, 3])
def test_independent_channels_are_cross_spectra_with_only_a_diagonal(channels):
    model, x = small("nonlocal"), batch("nonlocal", channels=channels)
    spectrum = coloured(x)
    crossed = torch.eye(channels)[..., None, None] * spectrum[:, None]
    torch.testing.assert_close(model(x, 0.1, spectrum=crossed), model(x, 0.1, spectrum=spectrum))


@pytest.mark.parametrize("name", MODELS)
def test_only_the_product_of_the_variance_and_the_spectrum_counts(name):
    model, x = small(name).double(), batch(name, channels=3).double()
    spectrum = 0.5 + coloured(x).double()
    expected = model(x, 0.2, spectrum=spectrum)
    torch.testing.assert_close(model(x, 0.1, spectrum=4 * spectrum), expected)


def test_the_edge_field_tells_stripes_direction_and_colour():
    def colour(spectrum):
        return spectra.noise_colour(spectra.excess_over_white(spectrum))[0]

    stripes = torch.ones(1, 1, 1, 16, 16)
    stripes[..., 0] = 20
    across, down = colour(stripes), colour(stripes.mT)
    assert (across - down).abs().max() > 0.5
    assert colour(torch.ones(1, 1, 1, 16, 16)).count_nonzero() == 0
    grey_noise = colour(torch.ones(1, 3, 3, 16, 16))
    torch.testing.assert_close(grey_noise[:8], torch.full((8,), math.log(3) / 4))
    torch.testing.assert_close(grey_noise[8:], torch.full((4,), math.log(spectra.FLOOR) / 4))


@pytest.mark.parametrize("name", MODELS)
def test_a_spectrum_with_empty_bands_gives_finite_gradients(name):
    model, x = small(name), batch(name, channels=3)
    spectrum = torch.zeros_like(coloured(x))
    spectrum[0].flatten(1)[:, 0] = spectrum[0, 0].numel()
    model(x, 0.1, spectrum=spectrum).square().sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)


@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_reach_the_stencils_through_their_variances(recompute):
    model = small("nonlocal", recompute=recompute).double()
    x = torch.rand(1, 1, 6, 7, dtype=torch.float64)
    weights = {n: p for n, p in model.grey.named_parameters("grey") if n.endswith(".raw")}
    spectrum = (0.1 + coloured(x, 3)).double().requires_grad_()

    def run(spectrum, *_):
        return model(x, 0.1, spectrum=spectrum)

    assert torch.autograd.gradcheck(run, (spectrum, *weights.values()), fast_mode=True)


def test_the_option_is_stored(tmp_path):
    model = small("nonlocal", takes_spectrum=False)
    assert "takes_spectrum" not in repr(model)
    model.takes_spectrum = True
    model.save(tmp_path / "model.safetensors")
    assert torchpde.load(tmp_path / "model.safetensors").takes_spectrum is True


def test_the_option_goes_with_a_state_dict():
    taught, plain = (
        torch.nn.Sequential(small("nonlocal", takes_spectrum=t)) for t in (True, False)
    )
    of_taught, of_a_release = taught.state_dict(), plain.state_dict()
    del of_a_release._metadata["0"]["takes_spectrum"]
    taught.load_state_dict(dict(of_a_release))
    assert taught[0].takes_spectrum
    taught.load_state_dict(of_a_release)
    plain.load_state_dict(of_taught)
    assert plain[0].takes_spectrum and not taught[0].takes_spectrum


@pytest.mark.parametrize("takes_spectrum", [False, True])
def test_a_subclass_takes_the_option_from_its_file(takes_spectrum, tmp_path):
    class Small(LearnedDiffusion):
        def __init__(self, **options):
            super().__init__(1, stencils=2, features=2, **options)

    Small(takes_spectrum=takes_spectrum).save(path := tmp_path / "model.safetensors")
    loaded = torchpde.load(path, into=Small(takes_spectrum=not takes_spectrum))
    assert loaded.takes_spectrum is takes_spectrum


@pytest.mark.parametrize("model", [torchpde.PeronaMalik(), LearnedDiffusion(1, stencils=2)])
def test_other_models_refuse_a_spectrum(model):
    with pytest.raises(TypeError, match="takes no spectrum"):
        model(torch.rand(8, 8), 0.1, spectrum=torch.ones(16, 16))


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [
        (1.0, "floating-point tensor"),
        (torch.ones(16), "does not fit"),
        (torch.ones(3, 1, 16, 16), "does not fit"),
        (torch.ones(1, 2, 16, 16), "does not fit"),
        (torch.ones(1, 1, 3, 16, 16), "does not fit"),
        (torch.ones(0, 16), "does not fit"),
        (-torch.ones(16, 16), "negative"),
        (torch.full((16, 16), math.nan), "finite"),
    ],
)
def test_a_bad_spectrum_is_refused(spectrum, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small("local")(torch.rand(2, 3, 8, 8), 0.1, spectrum=spectrum)


def test_blocks_of_a_large_image_share_the_spectrum(monkeypatch):
    model, x = small("local"), torch.rand(2, 2, 40, 260)
    spectrum, sigma = coloured(x), 0.05 + 0.1 * x
    expected, blocks, within = model(x, sigma, spectrum=spectrum), [], Problem.within
    monkeypatch.setattr(EagerStepper, "block_pixels", 1000)
    monkeypatch.setattr(Problem, "within", lambda p, box: blocks.append(box) or within(p, box))
    with torch.no_grad():
        torch.testing.assert_close(model(x, sigma, spectrum=spectrum), expected)
    assert len(blocks) > 1


@pytest.mark.parametrize("name", MODELS)
def test_a_call_reads_no_value_on_another_device(name):
    model, x = small(name).to("meta"), batch(name, channels=3)
    u = model(x.to("meta"), x.to("meta"), spectrum=coloured(x).to("meta"))
    u.sum().backward()
    assert u.shape == x.shape


@pytest.mark.parametrize("channels", [2, 3])
def test_a_call_compiles_whole(channels):
    model, x = small("nonlocal"), batch("nonlocal", channels=channels)
    spectrum = coloured(x)
    results = []
    for run in (model, torch.compile(model, backend="aot_eager", fullgraph=True)):
        u = run(x, 0.1, spectrum=spectrum)
        weights = (model.colour if channels == 3 else model.grey).parameters()
        results.append([u, *torch.autograd.grad(u.square().sum(), list(weights))])
    torch.testing.assert_close(*results)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_an_exported_model_takes_any_spectrum(name):
    model, x = small(name), batch(name, channels=3)
    exported = torch.export.export(model, (x, 0.1), {"spectrum": coloured(x)}).module()
    spectrum = coloured(x).flip(-1)
    torch.testing.assert_close(
        exported(x, 0.1, spectrum=spectrum), model(x, 0.1, spectrum=spectrum)
    )


def test_a_coefficient_may_still_be_called_spectrum():
    class Scaled(torchpde.Diffusion):
        def rate(self, u, f, *, spectrum):
            return spectrum * self.grid.laplacian(u)

    x = torch.rand(8, 8)
    torch.testing.assert_close(Scaled(spectrum=1.0)(x, spectrum=0.5), Scaled(spectrum=0.5)(x))


def test_each_step_gets_the_variances_of_its_own_stencils(monkeypatch):
    model, x, seen, call = small("nonlocal"), batch("nonlocal"), [], Operator.__call__
    spectrum = coloured(x)
    prune.l1_unstructured(model.grey[0].stencils, "raw", 0.5)
    model.grey[0].stencils.raw_orig.data.normal_()
    monkeypatch.setattr(Operator, "__call__", lambda *given: seen.append(given[1]) or call(*given))
    with torch.autocast("cpu"):
        model(x, 0.1, spectrum=spectrum)
    seen = [inputs for inputs in seen if hasattr(inputs, "relative_variance")]
    assert len(seen) == 4
    excess = spectra.excess_over_white(spectrum[:, None])
    for inputs in seen:
        taps, halved = getattr(inputs, "key_taps", inputs.taps), inputs.u.shape != x.shape
        expected = spectra.relative_variances(taps, excess, halved=halved)
        torch.testing.assert_close(inputs.relative_variance, expected.T)


def test_constants_from_inference_serve_training(monkeypatch):
    monkeypatch.setattr("torchpde._util.tensors._constants", {})
    model, x = small("local"), batch("local")
    with torch.inference_mode():
        model(x, 0.1, spectrum=coloured(x))
    spectrum = coloured(x).requires_grad_()
    model(x, 0.1, spectrum=spectrum).square().sum().backward()
    assert spectrum.grad.abs().sum() > 0
