"""The JSON that `--report` writes: enough to repeat a run, and what it did to each file."""

import argparse
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpde import __version__
from torchpde._cli.folders.console import ConsoleLog
from torchpde._cli.folders.file_denoiser import FileDenoiser
from torchpde._cli.folders.journal import weights_digest
from torchpde._cli.folders.plan import FilePlan, FileTask
from torchpde._cli.outputs import InputFiles
from torchpde._denoise.description import correlations
from torchpde._denoise.report import ImageReport, summary
from torchpde._util.atomic import atomic_path
from torchpde.models._pretrained import LIGHT_MODEL, VOLUME_MODEL

# One folder may take several defaults.
_OTHER_DEFAULTS = {LIGHT_MODEL: "light_model", VOLUME_MODEL: "volume_model"}


def write(
    args: argparse.Namespace,
    denoiser: FileDenoiser,
    fingerprint: str,
    plan: FilePlan,
    log: ConsoleLog,
    earlier: Mapping[FileTask, Any],
) -> None:
    """`earlier` has the entries of the tasks that an earlier run of this command has done."""
    options = {key: value for key, value in vars(args).items() if key != "run"}
    everything = [report for reports in log.reports.values() for report in reports]
    done = {**earlier, **entries(log)}
    first, *others = [
        {
            "name": args.model or name,
            "class": type(model).__name__,
            "weights_sha256": weights_digest(model),
        }
        for name, model in denoiser.models.items()
        if name in (denoiser.used or list(denoiser.models)[:1])
    ]
    report = {
        "version": __version__,
        "torch": torch.__version__,
        "model": first,
        **{_OTHER_DEFAULTS[model["name"]]: model for model in others},
        "noise": summary(everything) if everything else None,
        "options": options,
        "fingerprint": fingerprint,
        "files": [done[task] for task in plan.tasks if task in done and task not in log.failures],
        "failed": [_paths(task) | {"error": cause} for task, cause in log.failures.items()],
    }
    # JSON has no NaN, which --nodata may be.
    options["nodata"] = None if args.nodata is None else repr(args.nodata)
    with atomic_path(
        args.report, InputFiles(Path(args.source), models=[args.model]).paths
    ) as draft:
        draft.write_text(json.dumps(report, indent=2, default=str) + "\n", encoding="ascii")


def entries(log: ConsoleLog) -> dict[FileTask, Any]:
    """The entry of each task that this run has done."""
    return {
        task: _paths(task) | {"images": [_image(report) for report in reports]}
        for task, reports in log.reports.items()
    }


def read(path: Path, fingerprint: str, tasks: Sequence[FileTask]) -> dict[FileTask, Any] | None:
    """The entries in a file, or None unless it is the report of the same work on these tasks."""
    task_of = {str(_paths(task)["outputs"]): task for task in tasks}
    with suppress(OSError, ValueError, LookupError, TypeError):
        report = json.loads(path.read_bytes())
        listed = {str(entry["outputs"]): entry for entry in report["files"]}
        if report["fingerprint"] == fingerprint and (not listed or listed.keys() & task_of.keys()):
            return {task: listed[outputs] for outputs, task in task_of.items() if outputs in listed}
    return None


def _paths(task: FileTask) -> dict[str, Any]:
    return {"inputs": list(map(str, task.sources)), "outputs": list(map(str, task.targets))}


def _extremes(values: np.ndarray) -> list[float]:
    return [float(values.min()), float(values.max())]


def _image(report: ImageReport) -> dict[str, Any]:
    noise = report.noise
    return {
        "kind": noise.kind,
        "sigma": noise.sigma,
        "noise": str(noise),
        "place_map": None if noise.place_map is None else _extremes(noise.place_map),
        "correlations": correlations(noise._noise),
        "removed_rms": report.removed,
        "replaced_values": report.replaced,
        "warnings": report.warnings,
    }
