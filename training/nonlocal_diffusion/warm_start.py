"""Starting the colour network from the trained grey one."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpde._numerics.stencil_bank import OPPONENT_COLOURS, StencilBank

_LUMINANCE, *_CHROMA = F.normalize(torch.tensor(OPPONENT_COLOURS))


@torch.no_grad()
def start_from(grey: nn.Module, colour: nn.Module) -> None:
    """The grey stencils act on the luminance. The further ones start as cosines of the chroma."""
    for source, step in zip(grey.children(), colour.children(), strict=True):
        few, many = len(source.stencils.raw), len(step.stencils.raw)
        # Where the grey responses are among the colour ones. A nonlocal step has two runs of them.
        places = torch.cat([torch.arange(few) + first for first in range(0, len(step.stop), many)])
        weights = step.state_dict()
        for name, trained in source.state_dict().items():
            if name.endswith(".raw"):
                weights[name].copy_(_colour_stencils(trained, len(weights[name])))
            elif name == "gather.weight":
                weights[name].zero_()[:, places] = trained
            elif name in ("steer.weight", "steer.bias", "stop"):
                weights[name][places] = trained
            else:
                weights[name].copy_(trained)


def _colour_stencils(taps: Tensor, count: int) -> Tensor:
    cosines = StencilBank((count - len(taps)) // 2, 1).raw if count > len(taps) else taps[:0]
    parts = [(taps, _LUMINANCE), *((cosines, chroma) for chroma in _CHROMA)]
    return torch.cat([stencils * colour[:, None, None] for stencils, colour in parts])
