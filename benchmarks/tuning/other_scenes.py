"""Does tuning on a few pictures, with the default options, ever harm other scenes?

Each case is tuned as `torchpde tune` does it, and scored through `denoise`. Its result is kept in a
file of its own, so a run resumes, and several processes can share one folder of results.
"""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain, product, zip_longest
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchpde
from torchpde._files import list_images
from torchpde._model import learnable
from torchpde._util.atomic import atomic_path
from torchpde.noise import Gaussian
from training.pictures import Pairs, mean_psnr, parser, print_header, print_row, read, with_noise

MODELS = ("dlhpde", "learned-diffusion-fast", "learned-diffusion")
SETS = ("gaussian", "real-camera-2", "real-phone", "real-oct", "real-microscopy")
SCORED_PICTURES = 8


class Case(NamedTuple):
    model: str
    set: str
    #: "pairs", "noisy" or "shots".
    source: str
    pictures: int
    #: Which half of the scenes is tuned on. The other is scored.
    half: int

    @property
    def name(self) -> str:
        return "_".join(map(str, self))


def cases(half: int) -> Iterator[Case]:
    for model, name, source in product(MODELS, SETS, ("pairs", "noisy", "shots")):
        if source != "shots" or name == "real-microscopy":
            for pictures in (2, 4 if name == "real-oct" else 8):
                yield Case(model, name, source, pictures, half)


def halves(folder: Path) -> list[list[Path]]:
    """The noisy files of every other scene. Each scene gives a file before any gives another."""
    paths = list_images(folder / "noisy")
    if folder.name == "real-oct":
        paths = sorted(paths, key=lambda path: int(path.stem))
        return [paths[:4], paths[4:]]
    if are_frames := folder.name == "real-microscopy":
        paths = [path for path in paths if path.stem.endswith("_1")]
    scenes: dict[str, list[Path]] = {}
    for path in paths:
        words = path.stem.split("_")
        scene = words[:2] if are_frames else words[:-1]
        scenes.setdefault("_".join(scene), []).append(path)
    listed = list(scenes.values())
    both = [[path for path in chain(*zip_longest(*listed[n::2])) if path] for n in (0, 1)]
    if are_frames:  # Too few images need a second frame. The frames 2 and 4 are the second shots.
        return [half + [with_frame(path, 3) for path in half] for half in both]
    return both


def with_frame(path: Path, frame: int) -> Path:
    return path.with_stem(f"{path.stem[:-1]}{frame}")


@cache
def real_pairs(folder: Path, half: int, count: int, second_shots: bool = False) -> Pairs:
    def target(path: Path) -> Path:
        if second_shots:
            return with_frame(path, int(path.stem[-1]) + 1)
        return folder / "clean" / path.name

    return [(read(path), read(target(path))) for path in halves(folder)[half][:count]]


def training_data(data: Path, case: Case) -> Pairs | list[Tensor]:
    if case.set == "gaussian":
        paths = list_images(data / "train400")[8 * case.half :][: case.pictures]
        pairs = with_noise(map(read, paths), Gaussian(25 / 255))
    else:
        pairs = real_pairs(data / case.set, case.half, case.pictures, case.source == "shots")
    return [noisy for noisy, _ in pairs] if case.source == "noisy" else pairs


def scores(data: Path, name: str, half: int, model: torchpde.Diffusion, device: str) -> list[float]:
    """The PSNR of each picture of the other scenes."""
    if name == "gaussian":
        paths = list_images(data / "set12")[:SCORED_PICTURES]
        pairs = with_noise(map(read, paths), Gaussian(25 / 255), seed=1)
    else:
        pairs = real_pairs(data / name, 1 - half, SCORED_PICTURES)
    denoiser = partial(torchpde.denoise, model=model, channel_axis=0, device=device)
    return [psnr_unless_diverged(denoiser, pair) for pair in pairs]


def psnr_unless_diverged(
    denoiser: Callable[[Tensor], Tensor], pair: tuple[Tensor, Tensor]
) -> float:
    try:
        return mean_psnr(denoiser, [pair])
    except ValueError as error:
        if "diverged" not in str(error):
            raise
        return -math.inf


@cache
def untuned_scores(data: Path, name: str, half: int, model: str, device: str) -> list[float]:
    return scores(data, name, half, torchpde.pretrained(model), device)


def run(data: Path, case: Case, checkpoint: Path, device: str) -> dict[str, list[float] | int]:
    model = learnable(torchpde.pretrained(case.model)).to(device)
    history = torchpde.fit(model, training_data(data, case), pass_sigma=True, checkpoint=checkpoint)
    before = untuned_scores(data, case.set, case.half, case.model, device)
    after = scores(data, case.set, case.half, model, device) if history.best_iteration else before
    return {"before": before, "after": after, "iteration": history.best_iteration}


def print_table(results: Path, chosen: list[Case]) -> None:
    """Each cell has the untuned PSNR, the mean gain, and the gain of the worst picture."""
    print_header("set", "from", "pictures", *MODELS)
    rows: dict[tuple[str, str, int], dict[str, str]] = {}
    means = []
    for case in chosen:
        if (path := results / f"{case.name}.json").exists():
            result = json.loads(path.read_text())
            before, after = (torch.tensor(result[name]) for name in ("before", "after"))
            gains = after - before
            change = f"{gains.mean():+.2f} ({gains.min():+.2f})" if result["iteration"] else "kept"
            rows.setdefault(case[1:4], {})[case.model] = f"{before.mean():.2f} {change}"
            means.append(float(gains.mean()))
    for row, cells in rows.items():
        print_row(*row, *(cells.get(model, "") for model in MODELS))
    print(f"\n{len(means)} of {len(chosen)} cases; the worst gains {min(means, default=0):+.2f} dB")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("results", type=Path, help="a folder for the result of each case")
    arguments.add_argument("--device", default="cpu")
    arguments.add_argument("--only", nargs="+", default=[], help="words that a case's name holds")
    arguments.add_argument("--half", type=int, choices=(0, 1), default=0, help="to tune on")
    arguments.add_argument(
        "--share",
        type=int,
        nargs=2,
        default=(0, 1),
        metavar=("I", "N"),
        help="the Ith of N, from 0",
    )
    args = arguments.parse_args()
    warnings.simplefilter("ignore")
    args.results.mkdir(parents=True, exist_ok=True)
    chosen = [case for case in cases(args.half) if all(word in case.name for word in args.only)]
    riskiest_first = sorted(chosen, key=lambda case: (case.pictures > 2, case.source == "noisy"))
    for case in riskiest_first[args.share[0] :: args.share[1]]:
        if not (path := args.results / f"{case.name}.json").exists():
            result = run(args.data, case, path.with_suffix(".checkpoint"), args.device)
            with atomic_path(path) as draft:
                draft.write_text(json.dumps(result))
    print_table(args.results, chosen)


if __name__ == "__main__":
    main()
