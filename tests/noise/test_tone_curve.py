"""Noise from before a tone curve darkens a picture, and noise from after it does not."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from torchpde import denoise

CLEAN = ndimage.gaussian_filter(data.coffee()[40:200, 300:460] / 255, (2, 2, 0)) * 0.4 + 0.35


def grain(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=CLEAN.shape) + rng.normal(size=(*CLEAN.shape[:2], 1))
    noise = ndimage.gaussian_filter(noise, (0.6, 0.6, 0))
    return noise / noise.std()


def test_the_bias_of_a_tone_curve_is_undone_within_the_limit():
    light = CLEAN**2.2
    noisy = (light + 0.16 * np.sqrt(light) * grain(0)).clip(0, 1) ** (1 / 2.2)
    result = denoise(noisy.astype(np.float32))
    assert noisy.mean() < 0.99 * CLEAN.mean()
    assert abs(result.mean() - CLEAN.mean()) < 0.6 * abs(noisy.mean() - CLEAN.mean())
    assert result.mean() < 1.016 * noisy.mean()


def test_symmetric_grain_keeps_its_mean():
    noisy = (CLEAN + 0.06 * grain(1)).astype(np.float32)
    assert denoise(noisy).mean() == pytest.approx(noisy.mean(), rel=1e-3)
