"""A fingerprint of how a run denoises, whichever files it is given."""

import argparse
import hashlib
from collections.abc import Iterable

import torch

from torchpde import __version__

# Where the work is done, and where its results go.
_WITHOUT_EFFECT = {"run", "source", "target", "format", "overwrite", "skip_existing", "quiet"}
_WITHOUT_EFFECT |= {"report", "residual", "size_limit", "memory_limit", "scheduler", "device"}


def fingerprint_of(args: argparse.Namespace, models: Iterable[torch.nn.Module]) -> str:
    """The same for two runs with the same options and weights."""
    options = sorted(item for item in vars(args).items() if item[0] not in _WITHOUT_EFFECT)
    weights = [part for model in models for part in (model, weights_digest(model))]
    return hashlib.sha256(repr((__version__, options, *weights)).encode()).hexdigest()


def weights_digest(model: torch.nn.Module) -> str:
    digest = hashlib.sha256()
    for tensor in (*model.parameters(), *model.buffers()):
        digest.update(tensor.detach().cpu().double().numpy().tobytes())
    return digest.hexdigest()
