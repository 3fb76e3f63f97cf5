"""What commit 0263595 was asked, in its public names alone. Its pickles name this module."""

from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchpde
from tests.release import cases as first
from torchpde import ROF, TGV, Curve, Heat, Learn, PeronaMalik, Predict, noise

DATA = Path(__file__).with_name("data")
SIGMA = first.SIGMA
GUIDED = (
    "PeronaMalik Catte EdgeEnhancing CoherenceEnhancing IsotropicTV Fusion AdaptiveThreshold "
    "DLHPDE CoupledPDE"
)
TIMED = "Heat PeronaMalik Catte EdgeEnhancing VariableExponentPM NitzbergShiota GuoYinLiu"
SHIPPED = (
    "adaptive-threshold coupled-pde dlhpde fusion heat isotropic-tv learned-diffusion "
    "learned-diffusion-3d learned-diffusion-fast nonlocal-diffusion perona-malik rof tgv "
    "total-variation"
)


class Steered(torchpde.Diffusion):
    """The manual's example of what a model may declare."""

    coefficient_rules = {"gain": torchpde.Rule(signed=True)}
    takes_noise_maps, supports_volumes, fusable = True, False, False

    def __init__(self, steps=2, gain=-1.0, **options):
        super().__init__(steps, 0.2, gain=gain, **options)
        self.edges = torchpde.PerStep(nn.Conv2d(3, 3, 3, padding=1) for _ in range(steps))

    def rate(self, u, f, *, gain, sigma, edges):
        laplacian = self.grid.laplacian(u)
        return torch.sigmoid(gain * edges(laplacian / sigma)) * laplacian

    def total_reach(self):
        return 2 * self.steps


def frozen_calls(inputs):
    """Each class, and the options and keywords that the first release lacks."""
    image, guide = inputs["image"].double(), inputs["guide"].double()
    for name in ("ROF", "TGV"):
        kind = getattr(torchpde, name)
        yield name, kind(), image, {}
        yield f"{name}, shared", kind(9, shared_edges=True, spacing=(1, 1.5)), image, {}
        yield f"{name}, 3D", kind(9, spatial_dims=3), inputs["volume"].double(), {}
        yield f"{name}, map", kind(9), image, {"lam": guide[:, :1] / 10}
    for name in GUIDED.split():
        yield f"{name}, guided", getattr(torchpde, name)(steps=2), image, {"guide": guide}
    for name in TIMED.split():
        yield f"{name}, time", getattr(torchpde, name)(time=2.0), image, {}
    for name in ("PeronaMalik", "DLHPDE", "CoupledPDE", "TGV"):
        yield f"{name}, periodic", getattr(torchpde, name)(2, boundary="periodic"), image, {}
    for name in ("PeronaMalik", "TotalVariation", "ROF"):
        yield f"{name}, 1D", getattr(torchpde, name)(3, spatial_dims=1), image[:, :, 0], {}
    yield "fixed", PeronaMalik(), image, {"fixed": guide[0, 0] > guide.median(), "k": 9.0}
    yield "absolute", PeronaMalik(30, tol=1.0, tol_mode="absolute"), image, {}


def stored_models():
    """Each kind of part and of option that a stored model can hold."""
    curve = Curve(4, start="leaky")
    return {
        "timed": PeronaMalik(time=Learn(2.0), k=Learn(12.0), boundary="periodic"),
        "stopping": Heat(9, Learn(0.1, per_step=True), tol=1.0, tol_mode="absolute"),
        "tied": torchpde.DLHPDE(2, weight=curve, diffusivity=curve),
        "curves": PeronaMalik(2, k=Learn(9.0, per_channel=3), diffusivity=Curve(per_step=True)),
        "rof": ROF(5, lam=Learn(0.05)),
        "tgv": TGV(5, lam=Predict(nn.Conv2d(3, 1, 1)), alpha=Learn(1.5)),
        "local": torchpde.LearnedDiffusion(1, stencils=2, features=2),
        "nonlocal": torchpde.NonlocalDiffusion(3, stencils=2, features=2),
        "volume": torchpde.LearnedDiffusion(1, stencils=2, features=2, spatial_dims=3),
        "declared": Steered(gain=Learn(-1.0)),
        "fields": first.stored_models()["fields"],
    }


def input_for(model, inputs):
    return inputs["volume" if model.spatial_dims == 3 else "image"]


def model_to_tune():
    return PeronaMalik(3, k=Learn(8.0, per_step=True), diffusivity=Curve(4), boundary="periodic")


def tuning(inputs, checkpoint, callback=None):
    """A run with the options of `fit` that the first release lacks."""
    model, pair = model_to_tune(), (inputs["image"], inputs["clean"])
    history = torchpde.fit(
        model, *pair, validation=pair, sigma=SIGMA, pass_sigma=False, iterations=10, batch_size=4,
        patch_size=4, augment=False, checkpoint=checkpoint, callback=callback,
    )  # fmt: skip
    return model, history


def plain_objects():
    """Public objects that equal what they were built from."""
    return [
        torchpde.Rule(signed=True, most=3),
        torchpde.Stiffness(2.0, "a cure", True),
        torchpde.Grid((1.0, 2.0), True, False, True),
        Learn((1.0, 2.0), per_channel=True),
        noise.Gaussian(0.1),
        noise.SaltAndPepper(0.1),
        noise.Speckle(4),
        noise.PoissonGaussian(30, 0.01),
        noise.Rician(0.1),
        torchpde.denoise,
        torchpde.estimate_noise,
        torchpde.fit,
        torchpde.inpaint,
        torchpde.load,
        torchpde.pretrained,
    ]


def noisy_pictures():
    """For each kind of noise, a picture and the keywords with which it is measured."""
    random, (y, x) = np.random.RandomState(0), np.mgrid[:64, :64]
    clean = 0.15 + 0.5 * x / 64 + 0.2 * (y > 30)
    white = random.randn(3, 66, 66)
    one = white[0, :64, :64]
    blurred = sum(white[0, i : i + 64, j : j + 64] for i in range(2) for j in range(2)) / 2
    salted = np.where(random.rand(64, 64) < 0.1, random.rand(64, 64) > 0.5, clean + 0.02 * one)
    pictures = {
        "gaussian": (clean + 0.05 * one, {}),
        "clipped": ((clean + 0.25 * one).clip(0, 1), {}),
        "correlated": (clean + 0.05 * blurred, {}),
        "varying": (clean + 0.15 * (1 - clean) ** 2 * blurred, {}),
        "colour": (np.moveaxis(clean + 0.05 * white[:, :64, :64], 0, -1), {}),
        "poisson": (random.poisson(20 * clean) / 20, {"noise": "poisson"}),
        "rician": (np.hypot(clean + 0.1 * one, 0.1 * white[1, :64, :64]), {"noise": "rician"}),
        "speckle": (clean * random.gamma(4, 1 / 4, (64, 64)), {"noise": "speckle"}),
        "faint speckle": (clean * (1 + 0.1 * one), {"noise": "speckle"}),
        "impulse": (salted, {}),
    }
    return {name: (image.astype("float32"), given) for name, (image, given) in pictures.items()}


def denoised_with(estimate, picture):
    return torch.from_numpy(torchpde.denoise(picture[24:36, 24:36], PeronaMalik(), noise=estimate))
