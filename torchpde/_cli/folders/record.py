"""The JSON that `--report` writes: enough to repeat a run, and what it did to each file."""

import argparse
import json
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torchpde import __version__
from torchpde._cli.folders.pictures import Denoiser
from torchpde._cli.folders.plan import Task
from torchpde._cli.folders.recipe import weights_digest
from torchpde._denoise.account import Account, summary
from torchpde._util.atomic import atomic_path
from torchpde.models._pretrained import LIGHT_MODEL, VOLUME_MODEL

# One folder may take several defaults.
_OTHER_DEFAULTS = {LIGHT_MODEL: "light_model", VOLUME_MODEL: "volume_model"}


def write(
    args: argparse.Namespace,
    denoiser: Denoiser,
    done: Mapping[Task, Sequence[Account]],
    failures: Mapping[Task, str],
) -> None:
    options = {key: value for key, value in vars(args).items() if key != "run"}
    everything = [account for accounts in done.values() for account in accounts]
    first, *others = [
        {
            "name": args.model or name,
            "class": type(model).__name__,
            "weights_sha256": weights_digest(model),
        }
        for name, model in denoiser.models.items()
        if name in (denoiser.used or list(denoiser.models)[:1])
    ]
    record = {
        "version": __version__,
        "torch": torch.__version__,
        "model": first,
        **{_OTHER_DEFAULTS[model["name"]]: model for model in others},
        "noise": summary(everything) if everything else None,
        "options": options,
        "files": [
            _paths(task) | {"images": [_image(account) for account in accounts]}
            for task, accounts in done.items()
        ],
        "failed": [_paths(task) | {"error": cause} for task, cause in failures.items()],
    }
    # JSON has no NaN, which --nodata may be.
    options["nodata"] = None if args.nodata is None else repr(args.nodata)
    with atomic_path(args.report) as draft:
        draft.write_text(json.dumps(record, indent=2, default=str) + "\n", encoding="ascii")


def _paths(task: Task) -> dict[str, Any]:
    return {"inputs": task.sources, "outputs": task.targets}


def _image(account: Account) -> dict[str, Any]:
    noise = account.noise
    return {
        "kind": noise.kind,
        "sigma": noise.sigma,
        "noise": str(noise),
        "removed_rms": account.removed,
        "replaced_values": account.replaced,
        "warnings": account.concerns,
    }
