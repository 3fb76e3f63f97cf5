"""The learned diffusions, against the same weights in a checkout of release 0.1.0."""

import argparse
import functools

from benchmarks.speed.processes import printed_by
from benchmarks.timing import print_table

SIZES = {"512²": ((512, 512), 9), "12 megapixels": ((3000, 4000), 1)}
#: Each model, and that of the release which it is compared with.
RIVALS = {
    "nonlocal-diffusion": "learned-diffusion",
    "learned-diffusion": "learned-diffusion",
    "learned-diffusion-fast": "learned-diffusion-fast",
}
TIMING = """
import statistics, timeit, torch, torchpde
torch.set_grad_enabled(False)
model, x = torchpde.pretrained({name!r}), torch.rand({shape})
model(x[:512, :512], 0.1)
print(statistics.median(timeit.repeat(lambda: model(x, 0.1), number=1, repeat={runs})))
"""


def speed_ups(args: argparse.Namespace) -> None:
    @functools.cache
    def seconds(name: str, size: str, is_released: bool) -> float:
        shape, runs = SIZES[size]
        script = TIMING.format(name=name, shape=shape, runs=runs)
        return printed_by(script, args.release if is_released else None)

    def cell(name: str, size: str) -> str:
        ours = seconds(name, size, False)
        ratio = f" ({seconds(RIVALS[name], size, True) / ours:.1f})" if args.release else ""
        return f"{ours:.3f}{ratio}"

    rows = ([f"`{name}`", *(cell(name, size) for size in SIZES)] for name in RIVALS)
    print_table("Seconds, and times as fast as the release", ["", *SIZES], rows)
