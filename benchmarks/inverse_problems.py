"""Four inverse problems by deepinv's operators and solver, with its TV and with our priors.

python -m benchmarks.inverse_problems

Each prior gets the same solver and iterations. On one picture, its strength climbs a ladder until
both neighbouring rungs are worse. It is then measured on three others.
"""

import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import deepinv
import numpy as np
import skimage
import torch
from torch import Tensor

import torchpde
from benchmarks.timing import print_table
from torchpde.adapters import as_prior

SIDE, NOISE, ITERATIONS = 128, 0.01, 60
TUNING, TESTS = "coins", ("camera", "astronaut", "shepp_logan_phantom")
# The two channels of MRI are the parts of a complex image, which `shared_edges` treats as one.
PRIORS: dict[str, Callable[[], Any]] = {
    "deepinv's TV": lambda: deepinv.optim.TVPrior(n_it_max=50),
    "`ROF`": lambda: as_prior(torchpde.ROF(20, shared_edges=True, backend="fused")),
    "`TGV`": lambda: as_prior(torchpde.TGV(40, shared_edges=True, backend="fused")),
    "`learned-diffusion`": lambda: deepinv.optim.PnP(torchpde.pretrained("learned-diffusion")),
}


def operators() -> dict[str, Any]:
    physics, size = deepinv.physics, (1, SIDE, SIDE)
    blur = physics.functional.gaussian_blur(sigma=(1.5, 1.5))
    lines = torch.rand(SIDE, generator=torch.Generator().manual_seed(0)) < 0.2
    lines[SIDE // 2 - 6 : SIDE // 2 + 6] = True
    return {
        "deblurring": physics.BlurFFT(size, filter=blur),
        "super-resolution": physics.Downsampling(size, filter="bicubic", factor=2),
        "CT": physics.Tomography(angles=30, img_width=SIDE, normalize=True),
        "MRI": physics.MRI(mask=lines.expand(SIDE, SIDE).float()),
    }


def picture(name: str, task: str) -> Tensor:
    grey = np.atleast_3d(skimage.img_as_float32(getattr(skimage.data, name)())).mean(-1)
    x = torch.tensor(skimage.transform.resize(grey, (SIDE, SIDE)))[None, None]
    phase = torch.linspace(-1, 1, SIDE) + torch.linspace(-1, 1, SIDE)[:, None] ** 2
    return torch.cat([x * phase.cos(), x * phase.sin()], 1) if task == "MRI" else x


@torch.no_grad()
def restore(
    clean: Tensor, physics: Any, step: float, make_prior: Callable[[], Any], level: int
) -> tuple[float, float]:
    """The PSNR, and the seconds."""
    y = physics.A(clean)
    y = y + NOISE * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    solver = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=make_prior(),
        stepsize=step,
        lambda_reg=1.5e-3 * 2**level,
        sigma_denoiser=3e-3 * (2**level * step) ** 0.5,
        max_iter=ITERATIONS,
    )
    start = time.process_time()
    error = (solver(y, physics) - clean).square().sum(1).mean()
    return float(-10 * error.log10()), time.process_time() - start


def best_level(score: Callable[[int], tuple[float, float]]) -> int:
    score, level = cache(score), 0
    while (better := max(level, level - 1, level + 1, key=lambda n: score(n)[0])) != level:
        level = better
    return level


def rows() -> Iterator[list[str]]:
    for task, physics in operators().items():
        example = picture(TUNING, task)
        step = 1 / float(physics.compute_sqnorm(torch.randn_like(example), verbose=False))
        for name, make in PRIORS.items():
            best = best_level(partial(restore, example, physics, step, make))
            found = [restore(picture(test, task), physics, step, make, best) for test in TESTS]
            fastest = min(seconds for _, seconds in found)
            yield [task, name, str(best), *(f"{psnr:.2f}" for psnr, _ in found), f"{fastest:.2f}"]


if __name__ == "__main__":
    torch.manual_seed(0)
    print_table("PSNR in dB", ["task", "prior", "rung", *TESTS, "seconds"], rows())
