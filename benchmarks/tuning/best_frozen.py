"""Search train400 for the best frozen form of each classic and hybrid model at σ = 25.

One search keeps the constants in `FIXED`, and one frees them too. The results go to
best_frozen.json, and searches that are in it already are skipped.
"""

import json
import math
from functools import partial
from pathlib import Path
from typing import Any

from torchpde._util.atomic import atomic_path
from torchpde.models._names import MODELS
from torchpde.noise import Gaussian
from training.grid_search import on_grid, polish
from training.pictures import Pairs, centres, mean_psnr, parser, read_folder, with_noise

RESULTS = Path(__file__).with_suffix(".json")
SIGMA = 25 / 255
_TOTAL_VARIATION = {"lam": [0.003, 0.03], "eps": [1.0, 10.0]}
GRIDS: dict[str, dict[str, list[Any]]] = {
    "heat": {"time": [0.4, 1.0], "lam": [0.1, 1.0]},
    "perona-malik": {"time": [1.0, 2.0, 2.9], "k": [10.0, 20.0, 30.0], "lam": [0.03, 0.3]},
    "total-variation": {"time": [12.0, 18.0, 30.0], **_TOTAL_VARIATION},
    "isotropic-tv": {
        "time": [1.5, 3.0, 6.0],
        "k": [0.3, 1.0, 3.0],
        "reference_sigma": [4.0, 8.0, 16.0],
        **_TOTAL_VARIATION,
    },
    "fusion": {
        "time": [1.5, 3.0, 6.0],
        "k": [5.0, 12.0, 30.0],
        "xi": [5.0, 51.0],
        "decay": [0.1, 1.0],
        "reference_sigma": [6.0, 11.0, 25.0],
        "lam": [0.01],
        "eps": [1.0],
    },
    "adaptive-threshold": {
        "time": [1.5, 3.0, 6.0],
        "k": [5.0, 10.0, 20.0],
        "ex": [1.0, 3.0],
        "threshold": [0.005, 0.05],
        "reference_sigma": [11.0, 25.0],
        "hard": [False, True],
        "lam": [0.03],
        "eps": [1.0],
    },
    "dlhpde": {
        "time": [1.5, 3.0],
        "k": [2.0, 5.0, 12.0],
        "alpha": [0.003, 0.02],
        "eps": [0.01, 30.0],
        "presmooth": [0, 1],
    },
    "coupled-pde": {
        "time": [1.5, 3.0],
        "k": [3.0, 6.0],
        "lam": [0.03, 0.5],
        "phi": [1.0, 5.0],
        "xi": [0.6, 1.0],
        "psi": [0.1],
    },
}
#: Constants that these two papers fix, or do not have.
FIXED: dict[str, dict[str, Any]] = {
    "dlhpde": {"eps": 1e-3, "presmooth": 0},
    "coupled-pde": {"xi": 1, "phi": 1},
}
STEPS = {"heat": [12], "coupled-pde": [12, 25]}
USUAL_STEPS = [12, 50]


def arguments(steps: int, time: float, **others: Any) -> dict[str, Any]:
    """Searching the total time, not `dt`, lets one grid serve every number of steps."""
    return {"steps": steps, "dt": float(f"{time / steps:.3g}"), "reference_sigma": 25.0} | others


def score(name: str, pairs: Pairs, **point: Any) -> float:
    try:
        model = MODELS[name](backend="fused", **arguments(**point))
    except ValueError:  # dt is beyond the stable limit
        return -math.inf
    return mean_psnr(partial(model, sigma=SIGMA), pairs)


def searched(name: str, pairs: Pairs, fixed: dict[str, Any]) -> dict[str, Any]:
    grid = {key: values for key, values in GRIDS[name].items() if key not in fixed}
    found = []
    for steps in STEPS.get(name, USUAL_STEPS):
        scored = partial(score, name, pairs, steps=steps, **fixed)
        point = polish(scored, on_grid(scored, grid), evaluations=200)
        found.append((scored(**point), arguments(steps, **point, **fixed)))
        print(name, *found[-1], flush=True)
    return max(found, key=lambda entry: entry[0])[1]


def main() -> None:
    clean = centres(read_folder(parser(__doc__).parse_args().data / "train400", every=10), 96)
    pairs = with_noise([clean], Gaussian(SIGMA))
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in GRIDS:
        searches = {name: FIXED[name], f"{name}, all free": {}} if name in FIXED else {name: {}}
        for key, fixed in searches.items():
            if key not in results:
                results[key] = searched(name, pairs, fixed)
                with atomic_path(RESULTS) as draft:
                    draft.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
