"""The tables: each is a function that yields a header and then rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from skimage.util import random_noise

from benchmarks.blind import structured
from benchmarks.blind.content import Pictures, content, read_folder
from benchmarks.timing import noisy_photo, seconds
from torchpde import denoise, estimate_noise, noise

Rows = Iterator[Sequence[str]]

CORE = (
    "heat", "perona-malik", "total-variation", "isotropic-tv", "fusion", "adaptive-threshold",
    "dlhpde", "coupled-pde",
)  # fmt: skip
REAL = ("camera", "camera-2", "microscopy", "phone", "oct")
#: The deviations of the Gaussian blurs, of which each picture gets its best.
BLURS = np.geomspace(0.4, 8, 18)


@dataclass
class Bench:
    data: Path
    model: str | None
    photographs: str
    every: int
    side: int | None
    sheets: Path | None

    def __post_init__(self) -> None:
        self.sets = content(self.data, self.photographs, self.every, self.side)

    def gaussian(self) -> Rows:
        yield "content", "σ", "σ given", "blind", "difference", "worst picture's gain", "light"
        for name, clean in self.sets.items():
            for sigma in (5, 15, 25):
                rng = np.random.default_rng(sigma)
                noisy = [rng.normal(x, sigma).astype(np.float32) for x in clean]
                given, blind = self.run(noisy, sigma=sigma), self.run(noisy)
                self.draw(f"{name} gaussian {sigma}", noisy, blind, clean)
                gains, best = psnr(blind, clean) - psnr(noisy, clean), psnr(given, clean).mean()
                mean = psnr(blind, clean).mean()
                cells = f"{best:.2f}", f"{mean:.2f}", f"{mean - best:+.2f}", f"{gains.min():+.2f}"
                yield name, str(sigma), *cells, light(blind, noisy)

    def clean(self) -> Rows:
        yield "clean content", "mean change, grey levels rms", "worst picture"
        for name, clean in self.sets.items():
            results = self.run(clean)
            self.draw(f"{name} clean", clean, results, clean)
            changes = 255 * 10 ** (-psnr(results, clean) / 20)
            yield name, f"{changes.mean():.2f}", f"{changes.max():.2f}"

    def photons(self) -> Rows:
        yield "content", "photons", "Anscombe", "stated", "blind", "worst picture's gain", "light"
        for name, pictures in self.sets.items():
            for photons in (0.05, 0.5, 3, 20):
                rng = np.random.default_rng(0)
                gains = [x.mean() / photons for x in pictures]
                counts = [
                    rng.poisson(x / gain).astype(np.float32)
                    for x, gain in zip(pictures, gains, strict=True)
                ]
                results = counts, self.anscombe(counts), self.run(counts, noise="poisson")
                noisy, plain, stated, blind = (
                    [x * gain for x, gain in zip(images, gains, strict=True)]
                    for images in (*results, self.run(counts))
                )
                self.draw(f"{name} photons {photons}", noisy, blind, pictures)
                means = (f"{psnr(x, pictures).mean():.2f}" for x in (plain, stated, blind))
                worst = (psnr(blind, pictures) - psnr(noisy, pictures)).min()
                yield name, str(photons), *means, f"{worst:+.2f}", light(blind, noisy)

    def real(self, folders: Sequence[str] = REAL) -> Rows:
        against_blur = "best blur", "worst picture against its blur"
        yield "real noise", "input", "blind", "gain", "worst picture's gain", *against_blur, "light"
        for kind in folders:
            noisy, clean = (read_folder(self.data / f"real-{kind}" / s) for s in ("noisy", "clean"))
            blind = self.run([x.astype(np.uint8) for x in noisy])
            self.draw(f"real {kind}", noisy, blind, clean)
            before, after = psnr(noisy, clean), psnr(blind, clean)
            blurs = np.array([psnr([blur(x, width) for x in noisy], clean) for width in BLURS])
            gains = f"{(after - before).mean():+.2f}", f"{(after - before).min():+.2f}"
            means = f"{before.mean():.2f}", f"{after.mean():.2f}"
            blurred = f"{blurs.max(0).mean():.2f}", f"{(after - blurs.max(0)).min():+.2f}"
            yield f"`real-{kind}`", *means, *gains, *blurred, light(blind, noisy)

    def structured(self) -> Rows:
        yield "gain", "blind", "best `sigma`", "difference", "worst picture's difference"
        photos = read_folder(self.data / self.photographs, 1, 192)[::12]
        pictures = [x.astype(float) if x.ndim == 2 else x.mean(2, float) for x in photos]
        run = partial(denoise, model=self.model)
        for name, draw in structured.KINDS.items():
            cases = [draw(x, np.random.default_rng(n)) for n, x in enumerate(pictures)]
            results = [run(case.noisy, **case.options) for case in cases]
            blind = np.array([case.gain(x) for case, x in zip(cases, results, strict=True)])
            ahead = blind - [structured.best_by_hand(case, run) for case in cases]
            images = [case.noisy for case in cases], results, [case.clean for case in cases]
            shift = 128 if name.startswith("CT") else 0
            flat = (
                [shift + (x[len(x) // 2] if cases[0].options else x) for x in each]
                for each in images
            )
            self.draw(f"structured {name}", *flat)
            means = f"{blind.mean():.2f}", f"{(blind - ahead).mean():.2f}"
            yield name, *means, f"{ahead.mean():+.2f}", f"{ahead.min():+.2f}"

    def kinds(self) -> Rows:
        yield "noise on Set12", "input", "blind", "kind stated", "worst picture's gain", "light"
        clean, generator = read_folder(self.data / "set12"), torch.Generator().manual_seed(0)
        for name, kind, model in [
            ("4 grey levels a photon, read noise 5", "poisson", noise.PoissonGaussian(4, 5)),
            ("Rician, σ 25", "rician", noise.Rician(25)),
            ("speckle, variance 0.05", "speckle", noise.Speckle(0.05)),
            ("5% salt and pepper", "impulse", noise.SaltAndPepper(0.05, data_range=255)),
        ]:
            noisy = [model(torch.from_numpy(x), generator).numpy() for x in clean]
            blind, stated = self.run(noisy), self.run(noisy, noise=kind)
            self.draw(f"set12 {kind}", noisy, stated, clean)
            means = (f"{psnr(x, clean).mean():.2f}" for x in (noisy, blind, stated))
            worst = (psnr(stated, clean) - psnr(noisy, clean)).min()
            yield name, *means, f"{worst:+.2f}", light(stated, clean)

    def spots(self) -> Rows:
        yield "photons in a spot", "flux kept, blind", "with σ given"
        x = np.arange(24) - 12
        spot = np.exp(-(x**2 + x[:, None] ** 2) / (2 * 1.5**2))
        aperture = np.tile(x**2 + x[:, None] ** 2 <= 25, (16, 16))
        for flux in (10, 25, 50, 100, 400):
            light = 1 + flux * np.tile(spot / spot.sum(), (16, 16))
            counts = [np.random.default_rng(0).poisson(light).astype(np.float32)]
            results = self.run(counts) + self.run(counts, sigma=light.mean() ** 0.5)
            kept = ((r[aperture] - 1).sum() / (counts[0][aperture] - 1).sum() for r in results)
            yield str(flux), *(f"{share:.1%}" for share in kept)

    def core(self) -> Rows:
        yield "gain on Set12", "σ = 10", "σ = 25", "σ = 50", "1 photon a pixel"
        clean, rng = read_folder(self.data / "set12"), np.random.default_rng(0)
        sets = [
            [np.rint(255 * random_noise(x / 255, rng=rng, var=(s / 255) ** 2)) for x in clean]
            for s in (10, 25, 50)
        ]
        sets.append([x.mean() * rng.poisson(x / x.mean()) for x in clean])
        for name in CORE:
            gains = (psnr(self.run(x, model=name), clean) - psnr(x, clean) for x in sets)
            yield f"`{name}`", *(f"{gain.mean():.2f}" for gain in gains)

    def speed(self) -> Rows:
        yield "image", "`estimate_noise`, ms", "share of the model's time"
        for shape in [(512, 512), (3, 512, 512), (3, 1080, 1920)]:
            image = torch.from_numpy(noisy_photo(*shape))
            estimate, model = seconds(
                {
                    "estimate": partial(estimate_noise, image),
                    "model": partial(denoise, image, self.model, sigma=0.1),
                }
            ).values()
            yield "×".join(map(str, shape)), f"{1000 * estimate:.0f}", f"{estimate / model:.1%}"

    def run(self, images: Pictures, **options: object) -> Pictures:
        return [denoise(x, **{"model": self.model} | options) for x in images]

    def anscombe(self, counts: Pictures) -> Pictures:
        """The textbook's way, with Mäkitalo and Foi's closed form of the unbiased inverse."""
        results = self.run([2 * np.sqrt(x + 3 / 8) for x in counts], sigma=1)
        root = np.sqrt(3 / 2)
        return [
            d**2 / 4 + root / 4 / d - 11 / 8 / d**2 + 5 / 8 * root / d**3 - 1 / 8
            for d in (result.clip(root) for result in results)
        ]

    def draw(self, title: str, noisy: Pictures, results: Pictures, clean: Pictures) -> None:
        """Write a contact sheet of the pictures that gained least: input, result and difference."""
        if self.sheets is None:
            return
        errors = psnr(results, clean) - (psnr(noisy, clean) if noisy is not clean else 0)
        sheet = Image.new("RGB", (6 * 200, 3 * 200), "grey")
        for column, n in enumerate(np.argsort(errors)[:6]):
            for row, x in enumerate(
                [noisy[n], results[n], 128 + 2.0 * noisy[n] - 2.0 * results[n]]
            ):
                top, left = (max(length - 196, 0) // 2 for length in x.shape[:2])
                tile = Image.fromarray(x[top:, left:][:196, :196].clip(0, 255).astype(np.uint8))
                sheet.paste(
                    tile.resize((196, 196), Image.Resampling.NEAREST), (200 * column, 200 * row)
                )
        self.sheets.mkdir(exist_ok=True)
        sheet.save(self.sheets / f"{title}.png")


def blur(image: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, width, axes=(0, 1))


def psnr(results: Pictures, clean: Pictures) -> np.ndarray:
    errors = [np.mean((x.astype(float) - y) ** 2) for x, y in zip(results, clean, strict=True)]
    return 10 * np.log10(255**2 / np.maximum(errors, 1e-12))


def light(results: Pictures, inputs: Pictures) -> str:
    """The share of the light that is kept in the picture that keeps it worst."""
    shares = [x.mean() / y.mean() for x, y in zip(results, inputs, strict=True)]
    return f"{max(shares, key=lambda share: abs(share - 1)):.1%}"
