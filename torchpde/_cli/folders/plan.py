"""Which files to read and write, decided before any is touched."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchpde._cli.outputs import InputFiles, identity
from torchpde._files.formats import (
    DETACHED,
    DICOM,
    SUFFIXES,
    ZARR,
    Format,
    by_name,
    file_of,
    suffix_of,
    why_unsupported,
)
from torchpde._files.listing import is_image_folder, scan
from torchpde._files.sidecars import sidecar_pairs


@dataclass(frozen=True)
class FileTask:
    """One file, or the files of one DICOM series, and where the result goes."""

    sources: tuple[Path, ...]
    targets: tuple[Path, ...]
    obstacle: str | None = None  # why it must not run
    sidecars: tuple[tuple[Path, Path], ...] = ()  # each with its place beside the output
    residual: Path | None = None

    @property
    def existing(self) -> list[Path]:
        return [target for target in self.targets if os.path.lexists(target)]

    @property
    def has_zarr(self) -> bool:
        return self.sources[0].is_dir() or (
            self.reads_chunks and ZARR in map(by_name, self.targets)
        )

    @property
    def reads_chunks(self) -> bool:
        format = ZARR if self.sources[0].is_dir() else by_name(file_of(self.sources[0]))
        return format is not None and format.chunked

    @property
    def writes_chunks(self) -> bool:
        format = by_name(self.targets[0])
        return format is None or format.chunked  # without an ending, it is the input's format


@dataclass(frozen=True)
class FilePlan:
    tasks: list[FileTask]
    is_folder: bool
    strays: dict[str, list[Path]] = field(default_factory=dict)  # by why they are skipped
    inputs: InputFiles = field(default_factory=InputFiles)


def plan_files(
    source: Path, out: str, suffix: str | None = None, model: str | None = None
) -> FilePlan:
    """Pair the inputs with their outputs. `suffix` changes the format of those that we name."""
    target, into_folder = Path(out), out.endswith(("/", os.sep))
    if is_image_folder(source):
        found = _plan_folder(source, target, suffix)
    else:
        if (into_folder or target.is_dir()) and by_name(target) is not ZARR:
            target = _with_format(target / file_of(source).absolute().name, suffix)
        else:
            _check_file_name(target, suffix)
        found = FilePlan([FileTask((source,), (target,))], is_folder=False)
    sources = (path for task in found.tasks if task.targets for path in task.sources)
    inputs = InputFiles(*sources, models=[model])
    tasks = _with_obstacles(list(map(_with_sidecars, found.tasks)), inputs)
    followers = {old for task in tasks for old, _ in task.sidecars}
    strays = {cause: sorted({*paths} - followers) for cause, paths in found.strays.items()}
    return FilePlan(tasks, found.is_folder, {cause: s for cause, s in strays.items() if s}, inputs)


def _plan_folder(source: Path, target: Path, suffix: str | None) -> FilePlan:
    if identity(source) == identity(target):
        raise ValueError(f"{target} is the input folder, and inputs are never replaced")
    files = dict(scan(source, without=target))
    groups = group_series(files)
    others = sorted(files.keys() - {path for group in groups for path in group})
    strays = defaultdict[str, list[Path]](list)
    for path in others:
        if not os.path.isdir(path):  # noqa: PTH112 (`is_dir` raises where we may not look)
            strays[why_unsupported(path) or "not an image"].append(path)
    if not groups:
        remedies = [cause for cause in strays if cause != "not an image"]
        raise ValueError(": ".join([f"{source} holds no images to denoise", *remedies[:1]]))

    if by_name(target) and (by_name(target) is ZARR or not target.is_dir()):
        if len(groups) > 1 and all(files[group[0]] is DICOM for group in groups):
            raise ValueError(
                f"{source} holds {len(groups)} DICOM series or orientations, so the output must "
                f"be a folder, not {target}; pass --format to convert each"
            )
        if len(groups) > 1 or files[groups[0][0]] is not DICOM or by_name(target) is DICOM:
            raise ValueError(f"{source} is a folder, so the output must be one too, not {target}")
        _check_file_name(target, suffix)
        return FilePlan([FileTask(tuple(groups[0]), (target,))], is_folder=False, strays=strays)
    if target.exists() and not target.is_dir():
        raise NotADirectoryError(f"{target} is a file, but a folder of images needs a folder")

    closed = filter(os.path.isdir, others)
    tasks = [FileTask((path,), (), "this folder cannot be listed") for path in closed]
    for group in sorted(groups):
        targets = [target / path.relative_to(source) for path in group]
        if suffix and SUFFIXES[suffix] is not DICOM:
            targets = targets[:1]  # a series becomes one file
        targets = [_with_format(path, suffix) for path in targets]
        tasks.append(FileTask(tuple(group), tuple(targets)))
    return FilePlan(tasks, is_folder=True, strays=strays)


def group_series(files: dict[Path, Format | None]) -> list[list[Path]]:
    """Each image file by itself, and those of a DICOM series together."""
    groups = [[path] for path, format in files.items() if format not in (None, DICOM)]
    if slices := [path for path, format in files.items() if format is DICOM]:
        groups += DICOM.module.group_into_series(slices)
    return groups


def _check_file_name(target: Path, suffix: str | None) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    if suffix and by_name(target) is not SUFFIXES[suffix]:
        raise ValueError(f"--format {suffix[1:]} contradicts the name {target}")


def _with_format(path: Path, suffix: str | None) -> Path:
    if suffix is None and (format := DETACHED.get(suffix_of(path) or "")):
        suffix = format.suffixes[0]
    if suffix is None:
        return path
    return path.with_name(path.name[: len(path.name) - len(suffix_of(path) or "")] + suffix)


def _with_obstacles(tasks: list[FileTask], inputs: InputFiles) -> list[FileTask]:
    claims = Counter(target for task in tasks for target in task.targets)

    def obstacles(task: FileTask) -> Iterator[str | None]:
        yield from map(inputs.conflict, (*task.targets, *(new for _, new in task.sidecars)))
        for target in task.targets:
            if claims[target] > 1:
                yield f"another input would be written to {target} too; rename one of them"

    return [replace(t, obstacle=next(filter(None, obstacles(t)), t.obstacle)) for t in tasks]


def _with_sidecars(task: FileTask) -> FileTask:
    files = zip(task.sources, task.targets, strict=False)
    pairs = (pair for source, target in files for pair in sidecar_pairs(file_of(source), target))
    return replace(task, sidecars=tuple(pairs))
