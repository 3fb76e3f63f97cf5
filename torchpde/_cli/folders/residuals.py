"""Where `--residual` writes what was removed, and in which form."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchpde._cli.folders.plan import FilePlan, FileTask, plan_files
from torchpde._files import Picture, results
from torchpde._files.formats import DICOM, FORMATS, by_name
from torchpde._files.writing import format_for


@dataclass(frozen=True)
class Residuals:
    """The residual's path for each output."""

    paths: dict[FileTask, Path]
    overwrite: bool

    @classmethod
    def of(
        cls, found: FilePlan, source: Path, target: Path, path: str, overwrite: bool
    ) -> "Residuals":
        """Plan them like the outputs: one file for a file, and a folder for a folder."""
        place = Path(path)
        if not found.is_folder:
            (task,) = plan_files(
                source, place, None, into_folder=path.endswith(("/", os.sep))
            ).tasks
            if task.obstacle or len(task.targets) > 1:
                raise ValueError(task.obstacle or f"--residual must name a file, not {path}")
            paths = {found.tasks[0]: task.targets[0]}
        elif by_name(place) or place.is_file() or place.resolve().is_relative_to(source.resolve()):
            raise ValueError(f"for a folder, --residual is a folder outside the input, not {path}")
        else:
            paths = {
                task: place / _residual_name(task.targets[0].relative_to(target))
                for task in found.tasks
                if task.targets
            }
        taken = {file.resolve() for task in found.tasks for file in (*task.sources, *task.targets)}
        if any(file.resolve() in taken for file in paths.values()):
            raise ValueError(f"--residual {path} would take the place of an input or an output")
        return cls(paths, overwrite)

    def check(self, task: FileTask, pictures: Sequence[Picture]) -> None:
        """Refuse before the work what could not be written after it."""
        path = self.paths[task]
        if os.path.lexists(path) and not self.overwrite:
            raise FileExistsError(f"{path} exists: pass --overwrite to replace it")
        format_for(path, pictures, floats=not _is_for_viewing(path, pictures[0]))

    def pictures(
        self, task: FileTask, inputs: Sequence[Picture], outputs: Sequence[Picture]
    ) -> list[Picture]:
        pairs = [pair for pair in zip(inputs, outputs, strict=True) if not pair[0].is_mask]
        return [self._picture(task, *pair) for pair in pairs]

    def _picture(self, task: FileTask, before: Picture, after: Picture) -> Picture:
        """The input less the output: in floats, or in a photo format around middle grey."""
        slope, intercept = before.scale
        rescaled = after.scale != before.scale
        values = (after.data - intercept) / slope if rescaled else after.data
        difference = results.residual(before, values)
        if not _is_for_viewing(self.paths[task], before):
            return difference
        assert before.white is not None
        shown = np.nan_to_num(difference.data / slope) + (before.white + 1) / 2
        if before.alpha:
            alpha = (*[slice(None)] * before.axes.index("S"), -1)
            shown[alpha] = before.data[alpha]
        return replace(results.in_own_type(before, shown), is_residual=True)


def _is_for_viewing(path: Path, picture: Picture) -> bool:
    photos = [format for format in FORMATS if not format.holds_floats and format is not DICOM]
    return by_name(path) in photos and picture.data.dtype.kind == "u"


def _residual_name(output: Path) -> Path:
    """DICOM holds no floats, so the residual of a series is one NIfTI file."""
    return output.with_name(f"{output.name}.nii.gz") if by_name(output) in (DICOM, None) else output
