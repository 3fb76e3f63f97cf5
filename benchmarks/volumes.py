"""The 3D model against BM4D and against the 2D default by slices, on scans with added noise.

BM4D takes two minutes for a million voxels, so its scores are kept in a file, and it can be
given just the middle of each scan. It is not a dependency: pip install bm4d.
"""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
import torch
from scipy import ndimage

import torchpde
from torchpde.models._pretrained import DEFAULT_MODEL, VOLUME_MODEL
from training.pictures import parser, print_header, print_row

SCANS = ("chris_t1", "Iguana", "chris_PD", "CT_pitch")
SIGMAS = (20, 40)


class Scan(NamedTuple):
    name: str
    clean: np.ndarray
    spacing: tuple[float, ...]

    @classmethod
    def read(cls, folder: Path, name: str) -> "Scan":
        image = nibabel.load(folder / f"{name}.nii.gz")
        return cls(name, image.get_fdata(dtype=np.float32), image.header.get_zooms())

    def middle(self, voxels: int) -> "Scan":
        """The largest central box of at most so many voxels, with equal sides where they fit."""
        shape = self.clean.shape
        side = max(n for n in range(1, max(shape) + 1) if np.minimum(shape, n).prod() <= voxels)
        starts = [max(length - side, 0) // 2 for length in shape]
        return self._replace(clean=self.clean[tuple(slice(n, n + side) for n in starts)])

    def noisy(self, sigma: float) -> np.ndarray:
        noise = np.random.default_rng(0).standard_normal(self.clean.shape, np.float32)
        return self.clean + sigma * noise

    def psnr(self, result: np.ndarray) -> float:
        return 10 * math.log10(255**2 / np.mean((result - self.clean) ** 2, dtype=float))


def scored(scan: Scan, sigma: float, denoiser: Callable[[np.ndarray], np.ndarray]) -> list[float]:
    """The PSNR, and the seconds of CPU time."""
    noisy, start = scan.noisy(sigma), time.process_time()
    result = denoiser(noisy)
    return [scan.psnr(result), time.process_time() - start]


def by_bm4d(scan: Scan, sigma: float, cache: Path) -> list[float]:
    known = json.loads(cache.read_text()) if cache.exists() else {}
    key = f"{scan.name} {scan.clean.shape} {sigma}"
    if key not in known:
        import bm4d

        profile = bm4d.BM4DProfile()
        profile.num_threads = 1
        known[key] = scored(scan, sigma, lambda noisy: bm4d.bm4d(noisy, sigma, profile))
        cache.write_text(json.dumps(known, indent=1))
    return known[key]


def ours(scan: Scan, model: str, **options: Any) -> Callable[[np.ndarray], np.ndarray]:
    return lambda noisy: torchpde.denoise(noisy, model, spacing=scan.spacing, **options)


def our_scores(scan: Scan, sigma: float, flat: str) -> list[list[float]]:
    """By slices, in 3D, and in 3D without being told the level."""
    runs = (flat, sigma), (VOLUME_MODEL, sigma), (VOLUME_MODEL, None)
    return [scored(scan, sigma, ours(scan, model, sigma=level)) for model, level in runs]


def against_bm4d(scans: list[Scan], flat: str, cache: Path) -> None:
    print_header("scan", "part", "σ", "BM4D", "by slices", "3D", "3D, blind", "BM4D, s", "3D, s")
    for scan in scans:
        for sigma in SIGMAS:
            rival = by_bm4d(scan, sigma, cache)
            sliced, whole, blind = our_scores(scan, sigma, flat)
            scores = [psnr for psnr, _ in (rival, sliced, whole, blind)]
            print_row(scan.name, _sides(scan), sigma, *scores, rival[1], whole[1])


def whole_scans(scans: list[Scan], flat: str) -> None:
    print_header("scan", "size", "σ", "by slices", "3D", "3D, blind")
    for scan in scans:
        for sigma in SIGMAS:
            print_row(
                scan.name, _sides(scan), sigma, *(p for p, _ in our_scores(scan, sigma, flat))
            )


def hard_cases(scan: Scan, flat: str) -> None:
    print_header("case", "noisy", "by slices", "3D")
    for name, case, noisy, options in _cases(scan):
        results = [ours(case, model, **options)(noisy) for model in (flat, VOLUME_MODEL)]
        print_row(name, *map(case.psnr, [noisy, *results]))


def _cases(whole: Scan) -> Iterator[tuple[str, Scan, np.ndarray, dict[str, Any]]]:
    """Few or distant slices, and other noise than white, of a scan with cubic voxels."""
    scan, rng = whole.middle(64**3), np.random.default_rng(1)
    clean, white = scan.clean, rng.standard_normal(scan.clean.shape, np.float32)
    for count in (2, 3, 8):
        thin = scan._replace(clean=whole.middle(128**3).clean[..., 60 : 60 + count])
        yield f"{count} slices, σ 20", thin, thin.noisy(20), {"sigma": 20}
    column = whole.middle(180**3).clean[58:122, 58:122]
    for gap in (2, 3, 4, 6):
        thick = Scan(scan.name, column.reshape(64, 64, -1, gap).mean(-1), (1, 1, gap))
        yield f"slices {gap} pixels thick, σ 20", thick, thick.noisy(20), {"sigma": 20}
    sparse = Scan(scan.name, column[..., ::3], (1, 1, 3))
    yield "thin slices 3 pixels apart, σ 20", sparse, sparse.noisy(20), {"sigma": 20}
    for sigma in (5, 80):
        yield f"σ {sigma}", scan, scan.noisy(sigma), {"sigma": sigma}
    rician = np.hypot(scan.noisy(20), 20 * white)
    yield "Rician, σ 20, stated", scan, rician, {"noise": "rician", "sigma": 20}
    yield "2 photons a voxel, blind", scan, 40.0 * rng.poisson(clean / 40), {}
    levels = 20 * np.exp(0.4 * rng.standard_normal((len(clean), 1, 1), np.float32))
    yield "a level for each slice, given", scan, clean + levels * white, {"sigma": levels}
    yield "a level for each slice, blind", scan, clean + levels * white, {}
    for name, widths in {
        "across slices": (0.8, 0, 0), "within slices": (0, 0.7, 0.7), "along all axes": 0.7
    }.items():  # fmt: skip
        coarse = ndimage.gaussian_filter(white, widths)
        yield f"noise blurred {name}, blind", scan, clean + 15 * coarse / coarse.std(), {}
    twice = scan._replace(clean=clean[:32].repeat(2, 0))
    yield "each slice twice, blind", twice, scan.noisy(20)[:32].repeat(2, 0), {}


def _sides(scan: Scan) -> str:
    return "×".join(map(str, scan.clean.shape))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("table", choices=("bm4d", "whole", "hard"))
    arguments.add_argument("--scans", nargs="+", default=SCANS)
    arguments.add_argument("--flat", default=DEFAULT_MODEL, help="the model that takes slices")
    arguments.add_argument("--voxels", type=int, default=800_000, help="of the part for BM4D")
    arguments.add_argument("--cache", type=Path, default=Path("bm4d.json"), help="BM4D's scores")
    args = arguments.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*slice by slice")
    scans = [Scan.read(args.data / "volumes", name) for name in args.scans]
    our_scores(scans[0].middle(2**18 + 2**16), SIGMAS[0], args.flat)  # compiles the kernels
    if args.table == "bm4d":
        against_bm4d([scan.middle(args.voxels) for scan in scans], args.flat, args.cache)
    elif args.table == "whole":
        whole_scans(scans, args.flat)
    else:
        hard_cases(scans[0], args.flat)


if __name__ == "__main__":
    main()
