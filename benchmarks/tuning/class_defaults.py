"""Search train400 for the defaults that the classic and hybrid models' papers leave open.

The score is the mean PSNR at σ = 10, 25 and 50. Steps are kept few, and `dt` stable in 3D too.
"""

from functools import partial

from torchpde.models._names import MODELS
from torchpde.noise import Gaussian
from training.grid_search import on_grid
from training.pictures import (
    centres,
    mean_psnr,
    parser,
    print_header,
    print_row,
    read_folder,
    with_noise,
)

SIGMAS = (10 / 255, 25 / 255, 50 / 255)
GRIDS = {
    "heat": {"steps": [10], "dt": [0.02, 0.03, 0.04, 0.05]},
    "perona-malik": {"steps": [15], "dt": [0.15], "k": [14, 16, 18, 20, 22, 25]},
    "total-variation": {"steps": [25], "dt": [0.7, 0.8, 0.9, 1], "lam": [0.01, 0.02, 0.03, 0.04]},
    "isotropic-tv": {
        "steps": [40],
        "dt": [0.15],
        "lam": [0.01, 0.03, 0.05, 0.1],
        "reference_sigma": [12, 15, 20, 25, 30],
    },
    "fusion": {"reference_sigma": [10, 11, 12, 13, 14, 16]},
    "adaptive-threshold": {
        "steps": [10, 15, 20, 30],
        "k": [15, 20, 25, 30, 40, 50, 70],
    },
    "dlhpde": {"reference_sigma": [8, 9, 10, 11, 12, 14]},
    "coupled-pde": {"steps": [25], "lam": [0.01, 0.1], "reference_sigma": [10, 12, 14, 16]},
}


def main() -> None:
    clean = centres(read_folder(parser(__doc__).parse_args().data / "train400", every=16), 128)
    pairs = {sigma: with_noise([clean], Gaussian(sigma)) for sigma in SIGMAS}

    def scores(name: str, **values: float) -> list[float]:
        model = MODELS[name](backend="fused", **values)
        return [mean_psnr(partial(model, sigma=sigma), pairs[sigma]) for sigma in SIGMAS]

    print_header("model", "best values", "σ = 10", "25", "50")
    for name, grid in GRIDS.items():
        best = on_grid(lambda name=name, **values: sum(scores(name, **values)), grid)
        print_row(name, best, *scores(name, **best))


if __name__ == "__main__":
    main()
