"""Where `--residual` writes what was removed, and in which form."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpde._cli.folders.plan import FilePlan, plan_files
from torchpde._files import Picture, results
from torchpde._files.formats import DICOM, FORMATS, by_name


def plan_residuals(plan: FilePlan, args: argparse.Namespace) -> FilePlan:
    """Place them like the outputs: one file for a file, and a folder for a folder."""
    source, place = Path(args.source), Path(args.residual)
    if not plan.is_folder:
        (alike,) = plan_files(source, args.residual).tasks
        if len(alike.targets) > 1:
            raise ValueError(f"--residual must name a file, not {place}")
        paths = {plan.tasks[0]: alike.targets[0]}
    elif by_name(place) or place.is_file() or place.resolve().is_relative_to(source.resolve()):
        raise ValueError(f"for a folder, --residual is a folder outside the input, not {place}")
    else:
        paths = {
            task: place / _residual_name(task.targets[0].relative_to(args.target))
            for task in plan.tasks
            if task.targets
        }
    outputs = {file.resolve() for task in plan.tasks for file in task.targets}
    for path in paths.values():
        if conflict := plan.inputs.conflict(path):
            raise ValueError(conflict)
        if path.resolve() in outputs:
            raise ValueError(f"--residual {place} would take the place of an output")
    return replace(plan, tasks=[replace(task, residual=paths.get(task)) for task in plan.tasks])


def residual_of(before: Picture, after: Picture, path: Path) -> Picture:
    """The input less the output: in floats, or in a photo format around middle grey."""
    slope, intercept = before.scale
    values = after.data if after.scale == before.scale else (after.data - intercept) / slope
    difference = results.residual(before, values)
    if not is_for_viewing(path, before):
        return difference
    assert before.white is not None
    shown = np.nan_to_num(difference.data / slope) + (before.white + 1) / 2
    if before.alpha:
        alpha = (*[slice(None)] * before.axes.index("S"), -1)
        shown[alpha] = before.data[alpha]
    return replace(results.in_own_type(before, shown), is_residual=True)


def is_for_viewing(path: Path, picture: Picture) -> bool:
    photos = [format for format in FORMATS if not format.holds_floats and format is not DICOM]
    return by_name(path) in photos and picture.data.dtype.kind == "u"


def _residual_name(output: Path) -> Path:
    """DICOM holds no floats, so the residual of a series is one NIfTI file."""
    return output.with_name(f"{output.name}.nii.gz") if by_name(output) in (DICOM, None) else output
