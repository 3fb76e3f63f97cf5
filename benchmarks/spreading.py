"""The steady state, `upsample` and `Propagation`, beside SciPy and plain torch.

python -m benchmarks.spreading [steady] [upsample] [propagation] [--depth FOLDER] [--device cuda]

The folder holds `photo` and `depth`, with pictures of the same names. Without it, `upsample` takes
a crop of scikit-image's motorcycle.
"""

import argparse
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import skimage
import torch
import torch.nn.functional as F
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from torch import Tensor

import torchpde
from benchmarks.timing import print_table, seconds

SIDE, FACTOR, STEPS = 256, 8, 10
RING = [offset for offset in itertools.product((-1, 0, 1), repeat=2) if any(offset)]
PAMR = [(d * y, d * x) for d in (1, 2, 4, 8, 12, 24) for y, x in RING]
SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
DIFFUSIVITIES = {
    "astronaut": lambda d: 1 / (1 + (d / 4) ** 2),
    "camera": lambda d: torch.exp(-((d / 10) ** 2)),
}


def rms(a: Tensor, b: Tensor) -> float:
    return float((a.cpu() - b.cpu()).square().mean().sqrt())


def stored_bytes(job: Callable[[], Tensor]) -> int:
    """What autograd holds for the backward pass."""
    stored = {}

    def note(tensor: Tensor) -> Tensor:
        stored[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        job()
    return sum(stored.values())


class Direct:
    """SuperLU on the free pixels. Only its factorisation and its solve are timed."""

    def __init__(self, f: Tensor, c: Tensor, fixed: Tensor):
        step = sparse.diags_array(
            [[-1.0] * (SIDE - 1) + [0.0], 1.0], offsets=[0, 1], shape=(SIDE, SIDE)
        )
        self.slopes = sparse.vstack(
            [sparse.kron(step, sparse.eye(SIDE)), sparse.kron(sparse.eye(SIDE), step)]
        )
        self.laplacian = (
            self.slopes.T @ sparse.diags_array(c.double().numpy().ravel()) @ self.slopes
        ).tocsr()
        self.free, self.data = ~fixed.numpy().ravel(), (f * fixed).double().numpy().ravel()
        self.matrix = self.laplacian[self.free][:, self.free].tocsc()

    def solve(self, **options: Any) -> Tensor:
        self.factors, u = splu(self.matrix, **options), self.data.copy()
        u[self.free] = self.factors.solve(-(self.laplacian @ u)[self.free])
        return torch.from_numpy(u).view(SIDE, SIDE)

    def gradients(self, u: Tensor, cotangent: Tensor) -> list[Tensor]:
        g, v = cotangent.double().numpy().ravel(), np.zeros(SIDE**2)
        v[self.free] = self.factors.solve(g[self.free])
        by_c = -(self.slopes @ v) * (self.slopes @ u.numpy().ravel())
        return [torch.from_numpy((g - self.laplacian @ v) * ~self.free), torch.from_numpy(by_c)]


def steady_rows(device: str) -> Iterator[list[str]]:
    layer = torchpde.LinearDiffusion(time=math.inf)
    for known, name in itertools.product((SIDE**2 // 20, 20), DIFFUSIVITIES):
        photo = np.atleast_3d(getattr(skimage.data, name)())[100 : 100 + SIDE, 150 : 150 + SIDE]
        f = torch.tensor(photo).float().mean(-1)
        c = torch.stack([DIFFUSIVITIES[name](f.roll(-1, d) - f) for d in (0, 1)]).clamp(min=1e-3)
        fixed, cotangent = (torch.randperm(SIDE**2) < known).view_as(f), torch.randn_like(f)
        direct, leaves = (
            Direct(f, c, fixed),
            [t.to(device, copy=True).requires_grad_() for t in (f, c)],
        )
        ours = partial(layer, leaves[0], conductance=leaves[1], fixed=fixed.to(device))
        u, exact = ours(), direct.solve()
        pairs = zip(
            torch.autograd.grad(u, leaves, cotangent.to(device)),
            direct.gradients(exact, cotangent),
            strict=True,
        )
        worst = max(float((a.cpu().flatten() - b).norm() / b.norm()) for a, b in pairs)
        times = seconds(
            {
                "ours": ours,
                "default": direct.solve,
                "symmetric": partial(direct.solve, **SYMMETRIC),
            }
        )
        yield [
            f"{name}, {known:,}",
            f"{rms(u.detach(), exact):.4f}",
            f"{worst:.3%}",
            f"{1e3 * times['ours']:.0f}",
            *(f"{times[peer] / times['ours']:.1f}×" for peer in ("default", "symmetric")),
            f"{stored_bytes(ours) / f.nbytes:.1f}",
        ]


def dada(coarse: Tensor, photo: Tensor, steps: int = 8000) -> Tensor:
    """Metzger, Daudt and Schindler's steps, on colours in place of a network's features."""
    coarse = coarse / 30
    u = F.interpolate(coarse, scale_factor=FACTOR, mode="bicubic")
    features = torch.cat([photo / 0.225, u], 1)
    contrasts = (features.diff(dim=dim).abs().mean(1, keepdim=True) for dim in (2, 3))
    down, across = (0.24 / (1 + (d / 0.03) ** 2) for d in contrasts)
    for _ in range(steps):
        vertical, horizontal = down * u.diff(dim=2), across * u.diff(dim=3)
        u[..., :-1, :] += vertical
        u[..., 1:, :] -= vertical
        u[..., :-1] += horizontal
        u[..., 1:] -= horizontal
        u *= F.interpolate(coarse / (F.avg_pool2d(u, FACTOR) + 1e-8), scale_factor=FACTOR)
    return 30 * u


def scenes(folder: Path | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    if folder is None:
        photo, _, depth = skimage.data.stereo_motorcycle()
        _, nearest = ndimage.distance_transform_edt(~np.isfinite(depth), return_indices=True)
        crop = np.s_[100 : 100 + SIDE, 250 : 250 + SIDE]
        yield "motorcycle", photo[crop], depth[*nearest][crop]
    for path in sorted(folder.glob("depth/*")) if folder else ():
        yield path.stem, skimage.io.imread(folder / "photo" / path.name), skimage.io.imread(path)


def upsample_rows(device: str, folder: Path | None) -> Iterator[list[str]]:
    for name, colours, depths in scenes(folder):
        photo = torch.tensor(colours, device=device).permute(2, 0, 1)[None].contiguous() / 255
        depth = torch.tensor(depths, device=device).float()[None, None]
        coarse = F.avg_pool2d(depth, FACTOR)
        bicubic = F.interpolate(coarse, scale_factor=FACTOR, mode="bicubic")
        results = bicubic, dada(coarse, photo), torchpde.upsample(coarse, photo)
        times = seconds(
            {
                "ours": partial(torchpde.upsample, coarse, photo),
                "dada": partial(dada, coarse, photo),
            }
        )
        errors = [f"{rms(u, depth):.3f}" for u in results]
        yield [name, *errors, f"{1e3 * times['ours']:.1f}", f"{times['dada'] / times['ours']:.0f}×"]


def neighbours(u: Tensor) -> list[Tensor]:
    padded, (height, width) = F.pad(u, [24] * 4, "replicate"), u.shape[2:]
    return [padded[..., 24 + y : 24 + y + height, 24 + x : 24 + x + width] for y, x in PAMR]


def looped(u: Tensor, affinity: Tensor) -> Tensor:
    own = 1 - affinity.sum(1, keepdim=True)
    for _ in range(STEPS):
        around, u = neighbours(u), own * u
        for a, neighbour in zip(affinity.split(1, 1), around, strict=True):
            u.addcmul_(a, neighbour)
    return u


def stacked(u: Tensor, affinity: Tensor) -> Tensor:
    """PAMR's usual form, for affinities that sum to 1."""
    for _ in range(STEPS):
        u = (torch.stack(neighbours(u), 2) * affinity[:, None]).sum(2)
    return u


def propagation_rows(device: str) -> Iterator[list[str]]:
    layer = torchpde.Propagation(PAMR, STEPS, backend="fused")
    for batch, side in [(1, 128), (1, 256), (4, 256)]:
        u = torch.randn(batch, 21, side, side, device=device).softmax(1)
        a = torch.randn(batch, len(PAMR), side, side, device=device).softmax(1)
        ours, loop = partial(layer, u, affinity=a), partial(looped, u, a)
        difference, times = (
            float((ours() - loop()).abs().max()),
            seconds({"ours": ours, "loop": loop}),
        )
        ratio = times["loop"] / times["ours"]
        yield [
            f"{batch}×21×{side}²",
            f"{difference:.0e}",
            f"{1e3 * times['ours']:.0f}",
            f"{ratio:.1f}×",
        ]


def training_rows(device: str) -> Iterator[list[str]]:
    layer = torchpde.Propagation(PAMR, STEPS, backend="fused")
    u = torch.randn(1, 21, 128, 128, device=device).softmax(1).requires_grad_()
    a = torch.randn(1, len(PAMR), 128, 128, device=device).softmax(1).requires_grad_()
    forms = {
        "Propagation": partial(layer, u, affinity=a),
        "loop": partial(looped, u, a),
        "stacked": partial(stacked, u, a),
    }
    times = seconds(
        {name: lambda form=form: form().square().sum().backward() for name, form in forms.items()}
    )
    for name, form in forms.items():
        yield [name, f"{1e3 * times[name]:.0f}", f"{stored_bytes(form) / 1e6:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["steady", "upsample", "propagation"])
    parser.add_argument("--depth", type=Path)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    if "steady" in args.parts:
        header = ["picture, known pixels", "rms error", "gradients' error", "ms"]
        header += ["against SuperLU", "with its symmetric ordering", "images stored"]
        print_table("The steady state", header, steady_rows(args.device))
    if "upsample" in args.parts:
        header = ["scene", "bicubic", "DADA's steps", "upsample", "ms", "against DADA's steps"]
        print_table("Upsampling: rms error", header, upsample_rows(args.device, args.depth))
    if "propagation" in args.parts:
        header = ["scores", "largest difference", "ms", "against the loop"]
        print_table("Propagation", header, propagation_rows(args.device))
        header = ["form", "forward and backward, ms", "stored, MB"]
        print_table("Training on 1×21×128²", header, training_rows(args.device))


if __name__ == "__main__":
    main()
