"""Tiles and Dask give the result of the whole image."""

import itertools
import re
import time

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import torch
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from torch.profiler import profile

import torchpde
from tests.denoise.denoise_support import COLOUR, GREY, as_uint8, ball, noisy, troubled
from torchpde import Heat, PeronaMalik, denoise
from torchpde._denoise import lazy
from torchpde._denoise.pipeline import Pipeline
from torchpde._util.checks import parse_bytes
from torchpde.models._names import MODELS
from torchpde.noise import PoissonGaussian

PM = PeronaMalik(steps=4, dt=0.2)
ROUNDING = 2e-6


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def batches(monkeypatch):
    """The shape of every batch that runs."""
    shapes, run = [], Pipeline.run

    def recorded(pipeline, tiles):
        shapes.append((len(tiles), *tiles[0].source.shape))
        return run(pipeline, tiles)

    monkeypatch.setattr(Pipeline, "run", recorded)
    return shapes


def smallest_limit(image, model, **options):
    with pytest.raises(ValueError, match="memory_limit is too small") as error:
        denoise(image, model, memory_limit=1, **options)
    return re.search(r'"(\d+MB)"', str(error.value))[1]


@pytest.mark.parametrize("name", [name for name in MODELS if MODELS[name].fusable])
def test_tiles_of_every_model_leave_no_seam(name, batches):
    model, image = MODELS[name](steps=2), noisy(np.tile(GREY[:24], 4))
    tiled = denoise(image, model, memory_limit=smallest_limit(image, model))
    assert len(batches) > 1
    implicit = name == "coupled-pde"
    assert_allclose(tiled, denoise(image, model), rtol=0, atol=0.01 / 255 if implicit else ROUNDING)


@pytest.mark.parametrize("model", [PM, "learned-diffusion-fast"])
@pytest.mark.parametrize(
    "clean", [np.tile(GREY, 3)[:, :401], np.tile(COLOUR, (3, 1, 1))[:281, :61]]
)
def test_repairs_and_noise_maps_leave_no_seam(model, clean, batches):
    image = troubled(clean)
    limit = 1.3 * parse_bytes(smallest_limit(image, model, nan="mask"))
    tiled = denoise(image, model, nan="mask", memory_limit=limit)
    assert len(batches) > 1
    whole = denoise(image, model, nan="mask")
    assert_allclose(tiled, whole, rtol=0, atol=1e-5)
    chunked = da.from_array(image, (101, 135, 1)[: image.ndim])
    assert_allclose(denoise(chunked, model, nan="mask"), whole, rtol=0, atol=1e-5)


@pytest.mark.parametrize("options", [{"sigma": 0.08}, {"noise": PoissonGaussian(1 / 60, 0)}, {}])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_all_that_is_done_to_a_periodic_image_wraps_around(options, batches):
    image, model = troubled(np.tile(GREY[:56], 3)), PeronaMalik(4, 0.2, boundary="periodic")
    image[:9, :5] = image[-3:, -11:] = np.nan
    options = options | {"nan": "mask"}
    tiled = denoise(image, model, memory_limit=smallest_limit(image, model, **options), **options)
    assert len(batches) > 1
    assert_allclose(tiled, denoise(image, model, **options), rtol=0, atol=1e-5)
    if len(options) > 1:
        rolled = denoise(np.roll(image, (20, 30), (0, 1)), model, **options)
        assert_allclose(np.roll(tiled, (20, 30), (0, 1)), rolled, rtol=0, atol=1e-5)


def test_tiles_of_the_nonlocal_model_leave_no_seam(batches):
    image, model = noisy(np.tile(GREY[:12], 9)[:, :1403]), "nonlocal-diffusion"
    limit = 1.5 * parse_bytes(smallest_limit(image, model, sigma=0.08))
    tiled = denoise(image, model, sigma=0.08, memory_limit=limit)
    assert len(batches) > 1
    for whole in (image, da.from_array(image, (12, 701))):
        assert_allclose(tiled, denoise(whole, model, sigma=0.08), rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*(salt and pepper|hard to tell)")
def test_a_limit_too_tight_for_the_default_gets_the_light_model_and_a_warning():
    image, options = troubled(np.tile(GREY[:12], 9)), {"nan": "mask"}
    limit = 1.1 * parse_bytes(smallest_limit(image, "learned-diffusion", **options))
    with pytest.warns(UserWarning, match="learned-diffusion takes its place"):
        result = denoise(image, memory_limit=limit, **options)
    assert_allclose(result, denoise(image, "learned-diffusion", **options), rtol=0, atol=1e-5)


@pytest.mark.parametrize("shape", [(12, 1400), (500, 500), (900, 700)])
@pytest.mark.filterwarnings("ignore")
def test_the_default_is_never_picked_for_a_limit_that_it_would_refuse(shape, monkeypatch):
    image, picked = np.random.default_rng(0).poisson(3, shape).astype(float), set()
    monkeypatch.setattr(
        Pipeline, "run", lambda pipeline, tiles: picked.add(type(pipeline.model).__name__) or []
    )
    least = parse_bytes(smallest_limit(image, "learned-diffusion", nan="mask"))
    for limit in np.geomspace(least, 8000 * image.size, 16):
        denoise(image, memory_limit=int(limit), nan="mask")
    assert picked == {"LearnedDiffusion", "NonlocalDiffusion"}


@pytest.fixture
def small_blocks(monkeypatch):
    """Treat the tests' arrays as large ones, whose chunks are not joined."""
    monkeypatch.setattr(lazy, "_LARGEST_BLOCK", 0)
    monkeypatch.setattr(lazy, "_SMALL_ARRAY", 0)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("clean", "chunks", "model", "options"),
    [
        (np.tile(GREY, (5, 4)), (300, 211), PM, {}),
        (GREY[:30, :40], (7, 11), PM, {"sigma": 0.08}),
        (np.tile(GREY[:40], 2), (40, 75), None, {"sigma": np.linspace(0.02, 0.2, 320)[None]}),
        (ball((40, 90, 80)), (17, 50, 45), PM, {"spacing": (2, 1, 1)}),
        (np.dstack([COLOUR, GREY[:96, :128]]), (50, 70, 3), PM, {"shared_edges": True}),
        (ball((5, 40, 40)), (2, 25, 40), PM, {"spatial_dims": 2}),
        (ball((3, 2, 30, 30)), (2, 1, 30, 20), PM, {"channel_axis": 1, "sigma": [0.1, 0.2, 0.0]}),
    ],
    ids=["sampled", "tiny chunks", "map", "volume", "alpha", "stack", "batch"],
)
@pytest.mark.usefixtures("small_blocks")
def test_dask_equals_the_whole(clean, chunks, model, options, stored):
    image = noisy(clean)
    array = (
        da.from_zarr(zarr.array(image, chunks=chunks)) if stored else da.from_array(image, chunks)
    )
    result = denoise(array, model, **options)
    assert (result.chunks, result.dtype) == (array.chunks, array.dtype)
    assert_allclose(result.compute(), denoise(image, model, **options), rtol=0, atol=ROUNDING)


@pytest.mark.filterwarnings("ignore:.*slice by slice")
def test_a_2d_model_on_a_large_volume_keeps_one_estimate(batches):
    volume = noisy(ball((16, 24, 24))) * np.linspace(1, 2, 16, dtype=np.float32)[:, None, None]
    options = {"model": "learned-diffusion-fast", "spatial_dims": 3}
    tiled = denoise(volume, memory_limit="3MB", **options)
    assert len(batches) > 1
    assert {shape[3:] for shape in batches} == {(24, 24)}
    assert_allclose(tiled, denoise(volume, **options), atol=1e-5)
    assert_allclose(denoise(da.from_array(volume, (3, 24, 24)), **options), tiled, atol=1e-5)


def test_dask_reads_nothing_until_asked_and_then_only_what_it_needs():
    read = []

    def frame(block_id=None):
        read.append(block_id[0])
        return as_uint8(noisy(GREY[None, :32, :32]))

    frames = da.map_blocks(frame, chunks=((1,) * 50, (32,), (32,)), meta=np.empty((0, 0, 0), "u1"))
    result = denoise(frames, PM, spatial_dims=2)
    assert not read
    assert_array_equal(result[7].compute(), denoise(as_uint8(noisy(GREY[:32, :32])), PM))
    assert set(read) == {7}


def test_zarr_is_read_by_the_task_that_needs_it():
    array = da.from_zarr(zarr.zeros((600, 600), chunks=(200, 200), dtype="f4"))
    graph = dask.optimize(denoise(array, PM))[0].dask
    assert not any(key[0] == array.name for key in graph)


def test_dask_names_the_block_with_nan():
    image = noisy(GREY)
    image[3, 4:6] = np.nan
    with pytest.raises(ValueError, match=r"the block \[0:.*has 2 NaN"):
        denoise(da.from_array(image, 100), PM).compute()


def test_a_model_that_sees_the_whole_image_is_not_cut():
    model, image = PeronaMalik(tol=1e-4), noisy(GREY)
    with pytest.raises(ValueError, match=r"memory_limit.*tol"):
        denoise(image, model, memory_limit="1MB")
    with pytest.raises(ValueError, match=r"one chunk.*tol"):
        denoise(da.from_array(image, 64), model)
    assert_array_equal(denoise(da.from_array(image, -1), model), denoise(image, model))


@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (torchpde.DLHPDE(steps=1, spatial_dims=3), (64, 64, 64), {}),
        (torchpde.LearnedDiffusion(1, spatial_dims=3), (500, 6, 6, 6), {}),
        (torchpde.LearnedDiffusion(1, spatial_dims=3), (16, 16, 16, 16), {"channel_axis": 0}),
        (torchpde.LearnedDiffusion(1), (16, 80, 80), {"channel_axis": 0, "shared_edges": True}),
        (torchpde.pretrained("nonlocal-diffusion"), (60, 16, 16), {"spatial_dims": 2}),
    ],
    ids=["hungriest", "small cubes", "bands of a volume", "bands", "small squares"],
)
def test_models_without_kernels_keep_to_the_limit(model, shape, options):
    model.backend = "conv"
    with profile(profile_memory=True) as recording:
        denoise(noisy(np.zeros(shape)), model, sigma=0.1, memory_limit="35MB", **options)
    events = recording.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    assert 5e6 < max(itertools.accumulate(change for _, change in changes)) <= 35e6


@pytest.mark.parametrize(("text", "count"), [("1.5GB", 15 * 10**8), ("2 MiB", 2**21), ("4k", 4000)])
def test_sizes_in_words(text, count):
    assert parse_bytes(text) == count


class Cramped(Heat):
    """Heat on a device that holds 6,000 values."""

    error = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")

    def forward(self, x, sigma=None):
        if x.numel() > 6000:
            raise self.error
        return super().forward(x, sigma)


@pytest.mark.parametrize("image", [noisy(GREY), noisy(ball((9, 40, 40)))], ids=["tiles", "batch"])
def test_less_runs_at_once_when_the_device_is_full(image):
    expected = denoise(image, Heat(), spatial_dims=2)
    assert_allclose(denoise(image, Cramped(), spatial_dims=2), expected, atol=ROUNDING)


def test_less_runs_at_once_when_a_library_of_cuda_finds_no_memory(monkeypatch):
    error = RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`")
    monkeypatch.setattr(Cramped, "error", error)
    assert_allclose(denoise(noisy(GREY), Cramped()), denoise(noisy(GREY), Heat()), atol=ROUNDING)


def test_a_device_that_holds_no_tile_is_reported():
    with pytest.raises(MemoryError, match="smallest tile"):
        denoise(noisy(GREY), Cramped(steps=60))


@pytest.mark.slow
def test_a_cluster_survives_the_loss_of_a_worker():
    def slowly(block):
        time.sleep(0.2)
        return block

    volume = noisy(ball((24, 48, 40)))
    stack = np.stack([volume * (1 + n) for n in range(6)])
    array = da.from_array(stack, (1, 12, 24, 40)).map_blocks(slowly, meta=stack[:0, :0, :0, :0])
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        result = denoise(array, PM, spatial_dims=3)
        future = client.compute(result)
        nanny, deadline = cluster.workers[0], time.monotonic() + 120
        # Wait until it holds work that only it has.
        while not client.has_what().get(nanny.worker_address) and time.monotonic() < deadline:
            time.sleep(0.02)
        assert not future.done()
        lost = nanny.worker_address
        psutil.Process(nanny.pid).kill()
        assert_allclose(future.result(timeout=180), denoise(stack, PM, spatial_dims=3), atol=1e-5)
        assert lost not in client.scheduler_info()["workers"]
