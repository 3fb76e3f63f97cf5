"""`denoise` on a GPU gives what it gives on the CPU, and keeps the pixels off the host.

Each test with a `device` runs on a simulated one, and on a real one if there is any.
"""

import threading
import time
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torchpde
from tests.denoise.denoise_support import COLOUR, GREY, as_uint8, ball, noisy, troubled
from tests.denoise.simulated_gpu import SimulatedGpu, Traffic
from torchpde import Heat, PeronaMalik, denoise
from torchpde._denoise import lazy, memory_need, prepared_models
from torchpde._denoise.pipeline import Pipeline

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
PM = PeronaMalik(steps=3, dt=0.2)
LIGHT = "learned-diffusion"
RNG = np.random.default_rng(0)
RGBA = np.dstack([as_uint8(noisy(COLOUR)), as_uint8(ball(COLOUR.shape[:2]) > 0.5)])
VOLUME = noisy(ball((12, 30, 34)))
RAMP = np.linspace(0.02, 0.1, GREY.shape[1]) * np.ones_like(GREY)


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    if request.param == "cuda":
        yield "cuda"
        return
    with SimulatedGpu():
        yield "meta"
    prepared_models._kept_copy.cache_clear()


def with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return denoise(*arguments, **options), [str(warning.message) for warning in caught]


def assert_as_on_the_cpu(device, image, model, **options):
    """As a tensor that is there, and as an array that is sent there."""
    expected, said = with_warnings(image, model, **options)
    sent, said_there = with_warnings(image, model, device=device, **options)
    if isinstance(options.get("sigma"), np.ndarray):
        options["sigma"] = torch.from_numpy(options["sigma"]).to(device)
    kept, said_again = with_warnings(torch.from_numpy(image).to(device), model, **options)
    assert kept.device.type == device and said == said_there == said_again
    assert_array_equal(kept.cpu().numpy(), sent, strict=True)
    assert sent.dtype == expected.dtype and (sent != image).mean() > 0.1
    # A network may round its products to half precision.
    tolerance = (3e-5 if model is PM else 4e-3) * np.ptp(np.nanpercentile(expected, [10, 90]))
    step = 1 if sent.dtype.kind != "f" else 2 * np.finfo(sent.dtype).eps
    assert_allclose(sent.astype(float), expected.astype(float), rtol=0, atol=tolerance + step)
    if sent.dtype.kind != "f":
        assert np.abs(sent.astype(float) - expected).mean() < 0.002 + tolerance


@pytest.mark.parametrize(
    "dtype",
    [
        "uint8",
        "int8",
        "uint16",
        "int16",
        "uint32",
        "int64",
        "uint64",
        "float16",
        "float32",
        "float64",
    ],
)
def test_every_dtype(device, dtype):
    scale = {"uint8": 255, "int8": 127}.get(dtype, 1 if "float" in dtype else 30000)
    assert_as_on_the_cpu(device, (noisy(COLOUR).clip(0, 1) * scale).astype(dtype), PM)


def with_marks(image, mark):
    image = image.copy()
    image[20:50, 30:70] = mark
    return image


CASES = {
    "the default": (as_uint8(noisy(COLOUR)), None, {}),
    "floats from integers": (as_uint8(noisy(GREY)), PM, {"dtype": "float32", "strength": 0.7}),
    "clipped": (as_uint8(noisy(1.6 * GREY - 0.2, 0.15)), PM, {}),
    "alpha": (RGBA, PM, {}),
    "alpha as floats": (RGBA, PM, {"dtype": "float64"}),
    "holes": (with_marks(noisy(GREY), np.nan), PM, {"nan": "mask"}),
    "fill values": (with_marks(as_uint8(noisy(GREY)).astype(np.uint16), 65535), PM, {}),
    "padding": (with_marks(noisy(GREY), 0.5), PM, {}),
    "impulses": (as_uint8(np.nan_to_num(troubled(GREY), nan=0.5)), PM, {}),
    "hot pixels": (noisy(GREY) + (RNG.random(GREY.shape) > 0.995), PM, {"noise": "impulse"}),
    "photons": (RNG.poisson(30 * GREY).astype(np.uint16), LIGHT, {}),
    "few photons": (RNG.poisson(0.5 * GREY).astype(np.uint8), PM, {}),
    "speckle": (RNG.gamma(9, GREY / 9), PM, {"noise": "speckle"}),
    "rician": (np.hypot(noisy(GREY), noisy(0 * GREY, seed=1)), PM, {"noise": "rician"}),
    "a map of sigma": (noisy(GREY, RAMP), LIGHT, {"sigma": RAMP, "memory_limit": "19MB"}),
    "a map for one level": (noisy(GREY, RAMP), PM, {"sigma": RAMP}),
    "safeguards": (noisy(GREY, 0.01), "fusion", {"sigma": 0.01}),
    "bands": (noisy(COLOUR @ RNG.random((3, 6)) / 2), LIGHT, {"channel_axis": -1}),
    "a volume": (VOLUME, None, {"spatial_dims": 3}),
    "slices": (VOLUME, LIGHT, {"spatial_dims": 3, "sigma": 0.08}),
    "a stack": (VOLUME, PM, {"spatial_dims": 2, "sigma": np.linspace(0.08, 0.1, 12)}),
    "tiles": (troubled(COLOUR), PM, {"nan": "mask", "noise": "gaussian", "memory_limit": "2MB"}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_image(device, case):
    image, model, options = CASES[case]
    assert_as_on_the_cpu(device, image, model, **options)


def test_periodic_tiles(device):
    image, model = (30000 * noisy(GREY).clip(0)).astype(np.uint16), Heat(2, boundary="periodic")
    tiled = denoise(torch.from_numpy(image).to(device), model, sigma=2400, memory_limit="1MB")
    assert_allclose(tiled.cpu().numpy().astype(float), denoise(image, model, sigma=2400), atol=1)


def test_arrays_that_torch_cannot_view(device):
    image = (30000 * noisy(COLOUR).clip(0)).astype(np.uint16)
    expected = denoise(image, PM, sigma=2400, device=device)
    for odd in image.astype(">u2"), image[::-1].copy()[::-1], np.broadcast_to(image, image.shape):
        result = denoise(odd, PM, sigma=2400, device=device)
        assert result.dtype == odd.dtype and (result == expected).all()


def test_tensors_of_other_kinds(device):
    image = torch.from_numpy(noisy(COLOUR)).permute(2, 0, 1).bfloat16()
    there, expected = image.to(device).requires_grad_(), denoise(image, PM, sigma=0.08)
    for result in (denoise(there, PM, sigma=0.08, device=place) for place in (None, "cpu")):
        assert result.device == there.device and not result.requires_grad
        torch.testing.assert_close(result.cpu(), expected, rtol=0, atol=2**-7)
    assert torch.equal(denoise(there, strength=0).cpu(), image)
    assert str(torchpde.estimate_noise(there)) == str(torchpde.estimate_noise(image))


def test_bad_input_is_refused_as_on_the_cpu(device):
    image = torch.from_numpy(noisy(GREY)).to(device)
    with pytest.raises(ValueError, match="has 1200 NaN or infinite values"):
        denoise(torch.from_numpy(with_marks(noisy(GREY), np.inf)).to(device), PM)
    with pytest.raises(ValueError, match="sigma must be finite and not negative"):
        denoise(image, LIGHT, sigma=image - 1)
    with pytest.raises(TypeError, match="not bool"):
        denoise(image > 0, PM)
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="diverged"):
        denoise(image, torchpde.Fusion(steps=6, dt=5.0, lam=0.5), sigma=0.08)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.08}, {"noise": "poisson"}], ids=str)
def test_only_the_sample_of_a_tensor_visits_the_host(device, options):
    image = torch.from_numpy(noisy(np.tile(GREY, (10, 8)))).to(device)
    model = Heat(1).to(device)
    denoise(image, model, **options)
    with Traffic() as traffic:
        denoise(image, model, **options)
    # A measurement sends patches of the sample up again, and fetches their statistics and spectra.
    down, up = (sum(count for _, count in copies) for copies in (traffic.down, traffic.up))
    most_down, most_up = (2**18 + 100, 100) if "sigma" in options else (2 * 2**18, 2**20)
    assert down < most_down < image.numel() / 3 and up < most_up + 2000
    assert len(traffic.down) <= (6 if "sigma" in options else 20)


def test_an_array_travels_in_its_own_dtype(device):
    image = as_uint8(noisy(COLOUR))
    denoise(image, PM, sigma=20, device=device)
    with Traffic() as traffic:
        denoise(image, PM, sigma=20, device=device)
    for copies in traffic.up, traffic.down:
        assert [copy for copy in copies if copy[1] > 1000] == [(torch.uint8, image.size)]


def test_the_users_model_stays_as_it_is(device):
    model, image = PeronaMalik(k=torchpde.Learn(10.0)), noisy(GREY)
    denoise(image, model, sigma=0.08, device=device)
    assert model.training and all(p.is_cpu for p in model.parameters())
    model.eval().requires_grad_(False)
    before = denoise(image, model, sigma=0.08)
    denoise(image, model, sigma=0.08, spacing=(1, 2), shared_edges=True)
    assert_array_equal(denoise(image, model, sigma=0.08), before)
    model.k = 30.0
    assert not np.allclose(denoise(image, model, sigma=0.08), before, atol=0.01)


def test_only_a_model_that_may_heed_its_mode_is_copied():
    class Random(Heat):
        def forward(self, x, sigma=None):
            return torch.nn.functional.dropout(x, training=self.training)

    model, image = torchpde.pretrained("nonlocal-diffusion"), noisy(GREY)
    assert prepared_models.prepare(model, torch.device("cpu"), 2, None, None) is model
    assert_array_equal(denoise(image, Random(), sigma=0.08), image)


def test_a_shipped_model_is_loaded_once_and_never_handed_out(monkeypatch):
    with torch.inference_mode():
        expected = denoise(noisy(GREY), LIGHT, sigma=0.08)
    for weights in torchpde.pretrained(LIGHT).parameters():
        weights.detach().zero_()
    monkeypatch.delattr(prepared_models, "resolve")
    monkeypatch.delattr(prepared_models, "adapted")
    assert_array_equal(denoise(noisy(GREY), LIGHT, sigma=0.08), expected)


def test_a_batch_is_finished_after_the_next_has_started(monkeypatch):
    events, run = [], Pipeline.run

    def noted(pipeline, tiles):
        events.append("start")
        return [*run(pipeline, tiles), lambda: events.append("finish")]

    monkeypatch.setattr(Pipeline, "run", noted)
    denoise(noisy(GREY), PM, sigma=0.08, memory_limit="1MB")
    assert events[:4] == ["start", "start", "finish", "start"]
    assert events.count("start") == events.count("finish")


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        pytest.param((3, 4000, 6000), {}, marks=pytest.mark.slow),
        pytest.param((128, 3, 512, 512), {}, marks=pytest.mark.slow),
        pytest.param((256, 256, 256), {"spatial_dims": 3}, marks=pytest.mark.slow),
        ((3, 1500, 1500), {}),
    ],
    ids=str,
)
def test_the_default_holds_under_2_gb(shape, options):
    with Traffic() as traffic:
        result = denoise(torch.empty(shape, device="meta"), sigma=0.1, **options)
    prepared_models._kept_copy.cache_clear()
    assert result.shape == shape and result.is_meta and 0.5e9 < traffic.peak < 2e9


@pytest.mark.parametrize(("free", "most"), [(0.5e9, 0.25e9), (80e9, 2e9)])
def test_tiles_keep_to_the_free_memory(free, most, monkeypatch):
    monkeypatch.setattr(memory_need, "_free_memory", lambda device: free)
    image = torch.empty(3, 2000, 2000, device="meta")
    with Traffic() as traffic:
        denoise(image, torchpde.LearnedDiffusion(steps=1), sigma=0.1)
    assert most / 4 < traffic.peak - 2 * image.nbytes < most


def test_wide_overlaps_take_more_memory_if_it_is_free(monkeypatch):
    shapes = []
    monkeypatch.setattr(
        Pipeline, "run", lambda _, tiles: shapes.append(tiles[0].source.shape) or []
    )
    for free in 3e9, 80e9:
        monkeypatch.setattr(memory_need, "_free_memory", lambda device, free=free: free)
        shapes.clear()
        denoise(torch.empty(3, 4000, 6000, device="meta"), sigma=0.1)
        work = sum(height * width for _, height, width in shapes) / 24e6
        assert work > 2 if free == 3e9 else 1 < work < 2
    prepared_models._kept_copy.cache_clear()


def test_an_array_gets_no_result_from_a_device_without_values():
    with pytest.raises(NotImplementedError, match="meta"):
        denoise(noisy(GREY), PM, sigma=0.08, device="meta")


def test_the_threads_of_dask_take_turns_on_a_gpu(monkeypatch):
    da, running, most = pytest.importorskip("dask.array"), set(), []

    def run(pipeline, tiles):
        running.add(threading.get_ident())
        time.sleep(0.02)
        most.append(len(running))
        running.remove(threading.get_ident())
        assert next(pipeline.model.parameters()).is_meta
        return []

    monkeypatch.setattr(Pipeline, "run", run)
    monkeypatch.setattr(lazy, "_LARGEST_BLOCK", 0)
    stack, model = da.from_array(VOLUME, (2, -1, -1)), PeronaMalik(k=torchpde.Learn(10.0))
    result = denoise(stack, model, sigma=0.08, spatial_dims=2, device="meta")
    result.compute(scheduler="threads", num_workers=4)
    assert most == [1] * 6


@needs_cuda
@pytest.mark.parametrize(
    "shape", [(3, 4000, 6000), (128, 3, 512, 512), (1, 320, 320, 320)], ids=str
)
def test_a_real_gpu_keeps_to_the_memory_limit(shape):
    image = 0.5 + 0.1 * torch.randn(shape, device="cuda")
    options = {"sigma": 0.1, "model": "nonlocal-diffusion"}
    if shape[0] == 1:
        options |= {"model": "learned-diffusion-3d", "spatial_dims": 3}
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    result = denoise(image, memory_limit="1.5GB", **options)
    assert torch.cuda.max_memory_allocated() - before - image.nbytes < 1.5e9
    assert (result - 0.5).std() < 0.02
    sent = denoise(image.cpu(), device="cuda", **options)
    assert (sent - result.cpu()).abs().max() < 2e-3
