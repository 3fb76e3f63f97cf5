"""A model as an ONNX file."""

import gc
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchpde._model import Diffusion
from torchpde._util.atomic import atomic_path
from torchpde._util.extras import require


class _AtNoiseLevel(nn.Module):
    def __init__(self, model: Diffusion, sigma: float | None):
        super().__init__()
        self.model, self.sigma = model, sigma

    def forward(self, image: Tensor) -> Tensor:
        return self.model(image, self.sigma)


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Tracing makes millions of objects that stay, and Python would search them again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def export_onnx(
    model: Diffusion,
    path: str | os.PathLike[str],
    channels: int,
    sigma: float | str | None,
    device: torch.device,
) -> None:
    """Write a graph that takes any batch and image size.

    `sigma` is a number that is built in, None for a graph without it, or "input".
    """
    require("onnxscript", "onnx")
    free = torch.export.Dim.DYNAMIC
    # Sizes of 1, or equal ones, would be taken for a rule.
    sides = [side + 2 * model.alignment for side in (12, 16, 20)[: model.spatial_dims]]
    image = torch.rand(2, channels, *sides, device=device)
    inputs = {"image": (image, dict.fromkeys([0, *range(2, image.ndim)], free))}
    module: nn.Module = model
    if isinstance(sigma, str):
        inputs["sigma"] = (image.new_full((2,), 0.1), {0: free})
    else:
        module = _AtNoiseLevel(model, sigma)
    examples, shapes = zip(*inputs.values(), strict=True)

    with (
        atomic_path(path) as draft,
        warnings.catch_warnings(action="ignore"),
        torch.no_grad(),
        _collecting_seldom(),
    ):
        logging.getLogger("torch.onnx").setLevel(logging.ERROR)
        program = torch.onnx.export(
            module.eval(),
            examples,
            input_names=list(inputs),
            output_names=["denoised"],
            dynamic_shapes=shapes,
            dynamo=True,
            # The optimiser drops additions of tiny constants, which guard our divisions.
            optimize=False,
            verbose=False,
        )
        assert program is not None
        # The exporter notes the source line of each node, with the paths of this machine.
        for node in program.model.graph.all_nodes():
            node.metadata_props.clear()
        program.save(draft)
