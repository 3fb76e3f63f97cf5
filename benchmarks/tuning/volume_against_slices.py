"""The shipped classics and hybrids in 3D against slice by slice, on scans with Gaussian noise.

Each cell is the PSNR in 3D and its lead on slices, at σ = 20 and at σ = 40.
"""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchpde
from torchpde import _files as files
from torchpde.noise import Gaussian
from training.core_weights import STARTS
from training.pictures import mean_psnr, parser, print_header, print_row, with_noise

SCANS = ("chris_PD", "CT_pitch", "chris_t1", "Iguana")
SIGMAS = (20 / 255, 40 / 255)


def read_scan(path: Path) -> tuple[Tensor, list[float]]:
    """A volume in 0..1 as (z, y, x), and its spacing."""
    picture = files.read(path)
    volume = torch.from_numpy(picture.transposed("ZYX").data.copy()).float()
    return volume / volume.max(), [picture.steps[axis] for axis in "ZYX"]


def scores(name: str, clean: Tensor, spacing: list[float], sigma: float) -> tuple[float, float]:
    """The PSNR of the whole volume: in 3D, and by slices."""
    pairs = with_noise([clean], Gaussian(sigma))
    flat, solid = (torchpde.pretrained(name, spacing=grid) for grid in (None, spacing))
    by_slices = mean_psnr(lambda noisy: flat(noisy[:, None], sigma)[:, 0], pairs)
    return mean_psnr(partial(solid, sigma=sigma), pairs), by_slices


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", default=STARTS, help="only these rows")
    arguments.add_argument("--scans", nargs="+", default=SCANS)
    args = arguments.parse_args()
    scans = [read_scan(args.data / "volumes" / f"{scan}.nii.gz") for scan in args.scans]
    print_header("model", *args.scans)
    for name in args.names:
        rows = [[scores(name, *scan, sigma) for sigma in SIGMAS] for scan in scans]
        cells = [" / ".join(f"{a:.2f} ({a - b:+.2f})" for a, b in row) for row in rows]
        print_row(f"`{name}`", *cells)


if __name__ == "__main__":
    main()
