"""Tuning on noisy images alone against tuning on pairs, for Gaussian noise and for real noise.

Models are tuned as `torchpde tune` does, and scored through `denoise` on other scenes.
"""

import copy
from functools import partial
from pathlib import Path

import torch

import torchpde
from torchpde._files import list_images
from torchpde._model import learnable
from torchpde.models._pretrained import resolve
from torchpde.noise import Gaussian
from training.pictures import (
    Pairs,
    mean_psnr,
    parser,
    print_header,
    print_row,
    read,
    read_folder,
    with_noise,
)


def compared(
    start: torchpde.Diffusion, training: Pairs, test: Pairs, iterations: int = 100
) -> torch.Tensor:
    """The PSNR of the input, and of the model untuned, tuned on pairs and tuned without."""
    models = [start, copy.deepcopy(start), copy.deepcopy(start)]
    torchpde.fit(models[1], training, pass_sigma=True, iterations=iterations)
    torchpde.fit(
        models[2], [noisy for noisy, _ in training], pass_sigma=True, iterations=iterations
    )
    denoisers = [partial(torchpde.denoise, model=model, channel_axis=0) for model in models]
    return torch.tensor([mean_psnr(denoiser, test) for denoiser in [torch.clone, *denoisers]])


def halves(folder: Path) -> list[Pairs]:
    """Split real pairs by scene. Of a microscope's scene, one frame of each channel is taken."""
    scenes: dict[str, list[tuple[torch.Tensor, torch.Tensor]]] = {}
    frames = folder.name == "real-microscopy"
    for path in list_images(folder / "noisy"):
        if not frames or path.stem.endswith("_1"):
            scene = "_".join(path.stem.split("_")[:2]) if frames else path.stem
            scenes.setdefault(scene, []).append((read(path), read(folder / "clean" / path.name)))
    listed = list(scenes.values())
    return [[pair for scene in listed[first::2] for pair in scene] for first in (0, 1)]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("sets", nargs="*", default=["set12", "real-microscopy", "real-camera"])
    arguments.add_argument("--model", default="perona-malik")
    arguments.add_argument("--poor-start", action="store_true", help="PeronaMalik with k=4")
    args = arguments.parse_args()
    start = learnable(
        torchpde.PeronaMalik(k=4, lam=0.02) if args.poor_start else resolve(args.model)
    )

    print_header("test set", "noisy", "untuned", "on pairs", "on noisy alone")
    for name in args.sets:
        if name == "set12":
            training = with_noise(read_folder(args.data / "train400", every=25), Gaussian(25 / 255))
            test = with_noise(read_folder(args.data / name), Gaussian(25 / 255), seed=1)
            scores = compared(start, training, test, iterations=300)
        else:
            one, other = halves(args.data / name)
            total = len(other) * compared(start, one, other) + len(one) * compared(
                start, other, one
            )
            scores = total / (len(one) + len(other))
        print_row(name, *scores.tolist())


if __name__ == "__main__":
    main()
