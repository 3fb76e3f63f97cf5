"""torchvision, deepinv and scikit-image, each with the real library."""

import numpy as np
import pytest
import skimage
import torch
from PIL import Image
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchpde
from torchpde.adapters import Denoise, as_function

CLEAN = skimage.data.astronaut()[60:124, 180:244] / 255
NOISY = np.random.default_rng(0).normal(CLEAN, 0.08).clip(0, 1)


def error(image):
    return np.sqrt(np.mean((image - CLEAN) ** 2))


def sample():
    return {
        "image": tv_tensors.Image(torch.tensor(255 * NOISY).permute(2, 0, 1).round().byte()),
        "mask": tv_tensors.Mask(torch.randint(3, (64, 64))),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 30, 40]], format="XYXY", canvas_size=(64, 64)),
        "labels": torch.tensor([7]),
    }


def test_the_transform_changes_the_image_alone():
    before = sample()
    after = v2.Compose([Denoise(), v2.Identity()])(before)
    assert all(after[key] is before[key] for key in ("mask", "boxes", "labels"))
    assert isinstance(after["image"], tv_tensors.Image) and after["image"].dtype == torch.uint8
    assert error(after["image"].permute(1, 2, 0).numpy() / 255) < error(NOISY) / 2


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L"])
def test_the_transform_takes_pil_images(mode):
    picture = Image.fromarray(np.uint8(255 * NOISY)).convert(mode)
    result = Denoise("perona-malik")(picture)
    assert result.mode == mode
    assert np.array_equal(result, torchpde.denoise(np.asarray(picture), "perona-malik"))


class Samples(torch.utils.data.Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.transform(sample())["image"]


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_the_transform_works_in_workers(start, two_threads):
    dataset = Samples(Denoise(torchpde.DLHPDE(backend="fused")))
    expected = dataset[0]  # The parent's threads are running before it forks.
    loader = torch.utils.data.DataLoader(
        dataset, num_workers=2, multiprocessing_context=start, timeout=120
    )
    assert [torch.equal(batch[0], expected) for batch in loader] == [True, True]


def test_a_misspelt_option_fails_when_the_transform_is_made():
    with pytest.raises(TypeError, match="sgima"):
        Denoise(sgima=0.1)


def test_calibrate_denoiser_finds_a_good_threshold():
    function, grid = as_function(torchpde.PeronaMalik), {"k": [1, 20, 2000], "channel_axis": [-1]}
    grid |= {"sigma": [0.08], "steps": [30]}
    _, (tried, losses) = skimage.restoration.calibrate_denoiser(
        NOISY, function, grid, extra_output=True
    )
    best = tried[np.argmin(losses)]
    assert best["k"] == 20 and error(function(NOISY, **best)) < error(NOISY)


def test_deepinv_deblurs_better_with_our_denoiser_than_with_its_tv():
    from benchmarks.deblurring import blurred, deblur, denoisers

    clean = torch.tensor(CLEAN).permute(2, 0, 1)[None].float()
    physics, y = blurred(clean)
    scores = {
        name: max(torchpde.metrics.psnr(deblur(y, physics, make(), s), clean) for s in settings)
        for name, (make, settings) in denoisers(coarse=True).items()
    }
    assert scores["torchpde"] > scores["deepinv's TV"] > torchpde.metrics.psnr(y, clean)
    assert_close(physics.A(clean).mean(), clean.mean())


@pytest.mark.parametrize(
    ("model", "options"), [("perona-malik", {"spatial_dims": 3}), ("learned-diffusion-3d", {})]
)
def test_the_transform_takes_a_volume_with_its_channels_first(model, options):
    x = 0.5 + 0.1 * torch.randn(2, 8, 8, 8)
    expected = torchpde.denoise(x, model, sigma=0.1, channel_axis=0, spatial_dims=3)
    torch.testing.assert_close(Denoise(model, sigma=0.1, **options)(x), expected)
    torch.testing.assert_close(Denoise(model, sigma=0.1, **options)(x[0]), expected[0])
