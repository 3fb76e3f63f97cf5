"""Training images from folders, matched by name."""

import os
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from torchpde import _files as files
from torchpde._denoise.layout import Layout
from torchpde._denoise.values import Scale
from torchpde._files import missing
from torchpde._fit.training_data import ImageFormat
from torchpde._util.messages import describe

_KEPT_IN_MEMORY = 2**31
"""Bytes. The files beyond them are read again whenever they are needed."""
_MOST_PROBLEMS_SHOWN = 50

Paths = tuple[Path | None, Path | None]


class FolderPairs:
    """Every image in the files, noisy and clean, as floats in the model's range."""

    def __init__(self, noisy: Any, clean: Any, image_format: ImageFormat):
        """Read one or two folders, or raise one error that lists all that is wrong with them."""
        if not all(isinstance(folder, str | os.PathLike | None) for folder in (noisy, clean)):
            raise TypeError("if one of noisy and clean is a folder, the other must be one too")
        paths, problems = matched_paths(noisy, clean)
        self._paths, self._format = paths, image_format
        self._places: list[tuple[int, int]] = []
        self._kept: dict[int, list[Any]] = {}
        self._factors: dict[int, float] = {}
        self._reread = lru_cache(maxsize=2)(self._read)
        size = 0
        for number in range(len(paths)):
            try:
                stacks = self._read(number)
            except (ValueError, OSError) as error:
                problems.append(describe(error))
                continue
            present = [stack for stack in stacks if stack is not None]
            self._places += [(number, page) for page in range(len(present[0]))]
            if (size := size + sum(stack.nbytes for stack in present)) <= _KEPT_IN_MEMORY:
                self._kept[number] = stacks
        if problems:
            hidden = len(problems) - _MOST_PROBLEMS_SHOWN
            shown = "; ".join(problems[:_MOST_PROBLEMS_SHOWN])
            raise ValueError(f"nothing was trained: {shown}" + f"; {hidden} more" * (hidden > 0))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> list[Any]:
        number, page = self._places[index]
        stacks = self._kept.get(number) or self._reread(number)
        return [None if stack is None else stack[page] for stack in stacks]

    def factor(self, index: int) -> float:
        """What the values of a noisy file, or else a clean one, were multiplied by."""
        return self._factors[self._places[index][0]]

    def _read(self, number: int) -> list[Any]:
        """The (N, C, *space) pixels of a noisy file and of its clean one."""
        paths = [path for path in self._paths[number] if path is not None]
        stacks = [self._stack(path) for path in paths]
        if stacks[0].shape != stacks[-1].shape:
            raise ValueError(f"{paths[0]} is {_size(stacks[0])}, but {paths[1]} {_size(stacks[1])}")
        scales = [Scale.of(stack, 255 if stack.dtype == np.uint8 else None) for stack in stacks]
        # Files of one type share a scale. A mean of many shots often has more bits than each.
        if stacks[0].dtype == stacks[-1].dtype or _alike(stacks[0], stacks[-1]):
            scales = [scales[-1]] * len(stacks)
        self._factors[number] = self._format.white / scales[0].range
        scaled = (
            scale.normalise(stack).astype(np.float32, copy=False) * self._format.white
            for scale, stack in zip(scales, stacks, strict=True)
        )
        return [None if path is None else next(scaled) for path in self._paths[number]]

    def _stack(self, path: Path) -> np.ndarray:
        picture, volumes = files.read(path), self._format.spatial_dims == 3
        layout = Layout.of(picture, slices=not volumes)
        if volumes and layout.spatial_dims != 3:
            raise ValueError(f"{path} holds no volume, and the model has spatial_dims=3")
        if self._format.mixes_colours and layout.channels == 3:
            layout = layout.for_colour_model()
        return stack_of(picture, layout, path)


def stack_of(picture: files.Picture, layout: Layout, path: Path) -> np.ndarray:
    """A file's separate images as (N, C, *space), for a loss or a score, which take no holes."""
    if (holes := missing.where(picture)) is not None:
        raise ValueError(f"{path} has {np.count_nonzero(holes)} values marked as missing")
    stack = layout.arrange(picture.data).reshape(-1, layout.channels, *layout.space)
    if count := np.count_nonzero(~np.isfinite(stack)):
        raise ValueError(f"{path} has {count} NaN or infinite values")
    return stack


def matched_paths(noisy: Any, clean: Any) -> tuple[list[Paths], list[str]]:
    """The noisy files with their clean ones, and what has no match. A folder may be None."""
    found = [_by_name(Path(folder)) for folder in (noisy, clean) if folder is not None]
    paths: list[Paths] = []
    problems = []
    if len(found) == 1:
        listed = [path for namesakes in found[0].values() for path in namesakes]
        paths = [(path, None) if clean is None else (None, path) for path in listed]
    elif Path(noisy).is_file() and Path(clean).is_file():
        paths = [(Path(noisy), Path(clean))]
    else:
        for name in sorted({*found[0], *found[1]}):
            ours, theirs = (listing.get(name, []) for listing in found)
            for path in ours:
                partners = [other for other in theirs if other.name == path.name] or theirs
                if len(partners) == 1:
                    paths.append((path, partners[0]))
                else:
                    count = f"{len(partners)} partners" if partners else "no partner"
                    problems.append(f"{path} has {count} in {clean}")
            problems += [f"{path} has no partner in {noisy}" for path in theirs if not ours]
    return paths, problems


def _by_name(folder: Path) -> dict[Path, list[Path]]:
    """The images under their names without the extension, so that a.jpg matches a.png."""
    if not folder.exists():
        raise FileNotFoundError(f"there is no folder {folder}")
    if not folder.is_dir():
        return {folder: [folder]}
    found = defaultdict(list)
    for path in files.list_images(folder):
        found[path.relative_to(folder).with_suffix("")].append(path)
    if not found:
        raise ValueError(f"there are no images in {folder}")
    return found


def _alike(noisy: np.ndarray, clean: np.ndarray) -> bool:
    """Whether two stacks are in the same units."""
    first, second = (np.abs(stack.astype(np.float32)).mean() for stack in (noisy, clean))
    return bool(first / 4 <= second <= 4 * first)


def _size(stack: np.ndarray) -> str:
    pages, channels, *space = stack.shape
    size = "×".join(map(str, reversed(space))) + f" with {channels} channels" * (channels > 1)
    return size + f" on {pages} pages" * (pages > 1)
