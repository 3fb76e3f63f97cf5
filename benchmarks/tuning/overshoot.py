"""How far the shipped classics and hybrids leave the input's range, on black and white pictures.

Each cell is the worst of all pictures and noise levels, with and without that noise added, in
grey levels of 0..255.
"""

import numpy as np
import torch
from torch import Tensor

import torchpde
from benchmarks.blind.content import _line_art, _rendered, _text
from torchpde.models._names import MODELS
from training.core_weights import STARTS
from training.pictures import centres, print_header, print_row

SIGMAS = (1, 5, 25, 50)
SIDE = 96


def pictures() -> dict[str, Tensor]:
    rng, (y, x) = np.random.default_rng(0), torch.meshgrid(*[torch.arange(SIDE)] * 2, indexing="ij")
    found = {
        name: centres((torch.tensor(_rendered(draw, n, rng) / 255)[None] for n in range(8)), SIDE)
        for name, draw in (("text", _text), ("line art", _line_art))
    }
    boards = [(y // side + x // side) % 2 for side in (1, 2, 3, 8)]
    return found | {"checkerboards": torch.stack(boards)[:, None].float()}


def volumes() -> Tensor:
    """Checkerboards, random voxels, and rods and sheets that are one voxel thick."""
    z, y, x = torch.meshgrid(*[torch.arange(24)] * 3, indexing="ij")
    boards = [(z // side + y // side + x // side) % 2 for side in (1, 2, 5)]
    thin = [torch.rand(x.shape) < 0.3, (y % 5 == 0) & ((x + z) % 6 == 0), (x + 2 * y - z) % 9 == 0]
    return torch.stack([volume.float() for volume in boards + thin])[:, None]


@torch.no_grad()
def overshoot(model: torchpde.Diffusion, clean: Tensor) -> float:
    excesses = []
    for sigma in (level / 255 for level in SIGMAS):
        start = torch.cat([clean, clean + sigma * torch.randn_like(clean)])
        low, high = start.flatten(1).aminmax(dim=1)
        lowest, highest = model(start, sigma).flatten(1).aminmax(dim=1)
        excesses.append(torch.maximum(low - lowest, highest - high) * 255)
    return float(torch.cat(excesses).max().clamp(min=0))


def main() -> None:
    torch.manual_seed(0)
    flat, solid = pictures(), volumes()
    print_header("model", *flat, "volumes", "thick slices", "the class's defaults, in 2D")
    for name in STARTS:
        cells = [overshoot(torchpde.pretrained(name), clean) for clean in flat.values()]
        for spacing in ((1, 1, 1), (3, 1, 1)):
            cells.append(overshoot(torchpde.pretrained(name, spacing=spacing), solid))
        cells.append(max(overshoot(MODELS[name](), clean) for clean in flat.values()))
        print_row(f"`{name}`", *map(round, cells))


if __name__ == "__main__":
    main()
