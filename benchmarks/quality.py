"""PSNR on the standard test sets, and PSNR against time beside other denoisers.

python -m benchmarks.quality sets DIR... [--models NAME...]
python -m benchmarks.quality time --set12 DIR --train DIR --bm3d PYTHON [--plot FILE.png]

PYTHON is the interpreter of the environment that benchmarks/fast_bm3d.py describes.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from skimage import io, restoration
from skimage.metrics import peak_signal_noise_ratio

import torchpde
from benchmarks.timing import print_table

Denoiser = Callable[[np.ndarray, float], np.ndarray]
Pair = tuple[np.ndarray, np.ndarray]
LEARNED = ("nonlocal-diffusion", "learned-diffusion", "learned-diffusion-fast")
#: Passes, the step between blocks, and the search range.
BM3D_SETTINGS = [(2, 2, 9), (2, 4, 9), (2, 4, 4), (2, 6, 9), (2, 6, 4), (2, 8, 4), (1, 4, 4)]


def pairs(folder: Path, sigma: float) -> list[Pair]:
    """Clean pictures from 0 to 1, each with Gaussian noise that is not clipped."""
    random = np.random.default_rng(0)
    cleans = [io.imread(path) / np.float32(255) for path in sorted(folder.glob("*.png"))]
    return [(c, c + sigma * random.standard_normal(c.shape, np.float32)) for c in cleans]


def measure(denoiser: Denoiser, pictures: list[Pair], sigma: float) -> tuple[float, float]:
    """The mean PSNR, of results clipped to 0..1, and the median time."""
    scores, times = [], []
    for clean, noisy in pictures:
        start = time.perf_counter()
        result = denoiser(noisy, sigma)
        times.append(time.perf_counter() - start)
        scores.append(peak_signal_noise_ratio(clean, np.float32(result).clip(0, 1), data_range=1))
    return statistics.mean(scores), statistics.median(times)


def ours(name: str) -> Denoiser:
    model = torchpde.pretrained(name)
    model.backend = "fused"

    @torch.no_grad()
    def denoiser(noisy: np.ndarray, sigma: float) -> np.ndarray:
        x = torch.from_numpy(np.atleast_3d(noisy)).permute(2, 0, 1)
        return model(x, sigma).permute(1, 2, 0).reshape(noisy.shape).numpy()

    return denoiser


def fast_bm3d(python: Path, pictures: list[Pair], *settings: int) -> tuple[float, float]:
    """As `measure`, for the passes, block step, search range and sigma of `fast_bm3d.py`."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "noisy.npy"), Path(folder, "results.npz")
        np.save(source, [noisy for _, noisy in pictures])
        script = Path(__file__).with_name("fast_bm3d.py")
        subprocess.run([python, script, source, target, *map(str, settings)], check=True)
        with np.load(target) as output:
            results, seconds = iter(output["results"]), statistics.median(output["seconds"])
    return measure(lambda *_: next(results), pictures, 0)[0], seconds


def by_set(args: argparse.Namespace) -> None:
    def scores(name: str, folder: Path) -> str:
        sigmas = [level / 255 for level in (15, 25, 50)]
        return " / ".join(f"{measure(ours(name), pairs(folder, s), s)[0]:.2f}" for s in sigmas)

    rows = [[f"`{name}`", *(scores(name, each) for each in args.folders)] for name in args.models]
    print_table("PSNR at sigma 15 / 25 / 50", ["", *(each.name for each in args.folders)], rows)


def by_time(args: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    sigma = 25 / 255
    training = pairs(args.train, sigma)[::40]

    def tuned(make: Callable[[float], Denoiser]) -> Denoiser:
        candidates = map(make, np.arange(0.4, 1.21, 0.1))
        return max(candidates, key=lambda denoiser: measure(denoiser, training, sigma)[0])

    denoisers = {name: ours(name) for name in (*LEARNED, "dlhpde", "perona-malik")} | {
        "non-local means": tuned(
            lambda h: lambda x, s: restoration.denoise_nl_means(x, 5, 6, h * s, sigma=s)
        ),
        "Chambolle's TV": tuned(lambda w: lambda x, s: restoration.denoise_tv_chambolle(x, w * s)),
        "wavelets": tuned(lambda w: lambda x, s: restoration.denoise_wavelet(x, w * s, "sym8")),
    }
    large = [pair for pair in pairs(args.set12, sigma) if pair[0].shape == (512, 512)]
    for name in (*LEARNED, "dlhpde", "perona-malik"):
        denoisers[name](large[0][1], sigma)  # compiles
    results = {name: measure(denoiser, large, sigma) for name, denoiser in denoisers.items()}
    for setting in BM3D_SETTINGS:
        level = max(range(25, 51, 5), key=lambda s: fast_bm3d(args.bm3d, training, *setting, s)[0])
        name = "BM3D, {} × step {}, range {}".format(*setting)
        results[name] = fast_bm3d(args.bm3d, large, *setting, level)
    rows = [
        [name, f"{psnr:.2f}", f"{1e3 * seconds:,.0f}"] for name, (psnr, seconds) in results.items()
    ]
    print_table("Set12's 512² pictures, sigma 25, one core", ["", "dB", "ms"], rows)
    if args.plot:
        plot(results, args.plot)


def plot(results: dict[str, tuple[float, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, (psnr, seconds) in results.items():
        is_ours = name in (*LEARNED, "dlhpde", "perona-malik")
        if not name.startswith("BM3D"):
            axes.semilogx(seconds, psnr, "o", color="C0" if is_ours else "grey")
            axes.annotate(name, (seconds, psnr), (0, 6), textcoords="offset points", ha="center")
    # BM3D's settings lie too close for their names, which the table has.
    bm3d = [(seconds, psnr) for name, (psnr, seconds) in results.items() if name.startswith("BM3D")]
    axes.semilogx(*zip(*bm3d, strict=True), "x", color="C1", label="BM3D, at several settings")
    axes.legend(loc="lower right")
    axes.margins(0.15, 0.1)
    axes.set(xlabel="seconds for 512², on one core", ylabel="PSNR, dB")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("sets")
    command.set_defaults(run=by_set)
    command.add_argument("folders", type=Path, nargs="+")
    command.add_argument("--models", nargs="+", default=LEARNED)
    command = commands.add_parser("time")
    command.set_defaults(run=by_time)
    command.add_argument("--set12", type=Path, required=True)
    command.add_argument("--train", type=Path, required=True)
    command.add_argument("--bm3d", type=Path, required=True, metavar="PYTHON")
    command.add_argument("--plot", type=Path)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
