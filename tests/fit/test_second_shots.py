"""A second shot that has drifted or bleached is matched to the first."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.fit.tuning_support import quality
from torchpde import Learn, PeronaMalik, fit
from torchpde._fit.patches import WHOLE, Patch
from torchpde._fit.second_shots import Registration


def shots(drift, gain, side=96):
    """A clean scene, a noisy shot of it, and another after it has moved and faded."""
    rng, dims = np.random.default_rng(0), len(drift)
    scene = ndimage.gaussian_filter(rng.normal(size=[side] * dims), 3) > 0
    scene = ndimage.gaussian_filter(0.2 + 0.5 * scene, 1)
    images = (
        scene,
        rng.normal(scene, 0.05),
        rng.normal(gain * ndimage.shift(scene, drift, mode="nearest"), 0.05),
    )
    return [torch.tensor(image).float()[None] for image in images]


@pytest.mark.parametrize(("drift", "side"), [((1.3,), 4000), ((0.6, -2.2), 96), ((0, 0.5, -1), 32)])
def test_drift_and_bleaching_are_found(drift, side):
    _, first, second = shots(drift, 0.8, side)
    found = Registration.of(first, second)
    assert found.drift == pytest.approx(drift, abs=0.1)
    assert found.gain.item() == pytest.approx(1.25, rel=0.03)


def test_clean_targets_and_other_scenes_stay_as_they_are():
    clean, first, second = shots((0, 0), 1)
    for target in (clean, first, clean.roll(1, -1), 3 * second):
        assert Registration.of(first, target) is None


@pytest.mark.parametrize("corner", [(0, 0), (30, 3), (76, 70)])
def test_a_patch_is_that_of_the_whole_registered_shot(corner):
    _, first, second = shots((0.6, -2.2), 0.8)
    found, patch = Registration.of(first, second), Patch((96, 96), corner, (20, 26), (-1,))
    expected = patch.flip(patch.crop(found.apply(second, WHOLE)))
    torch.testing.assert_close(found.apply(found.source_of(patch).crop(second), patch), expected)


def test_a_shot_that_has_drifted_teaches_as_much_as_a_clean_image():
    clean, first, second = (image[None] for image in shots((1.0, -1.5), 0.8))
    models = [PeronaMalik(10, k=Learn(5.0)) for _ in range(2)]
    for model, target in zip(models, (second, clean), strict=True):
        fit(model, first, target, iterations=60, patch_size=24)
    of_shots, of_pairs = (quality(model, first, clean) for model in models)
    assert of_shots > of_pairs - 0.1
