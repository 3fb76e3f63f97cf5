"""The photographs that all shipped weights learn from. Their terms allow any use.

`nips2017` is the folder `dataset` of github.com/ZhengyuZhao/Targeted-Transfer: 1,000 pictures under
CC BY 2.0, whose authors `images.csv` names. `cc0-train` is Gianni Rosato's GB82 set, under CC0.
"""

import csv
from pathlib import Path
from typing import NamedTuple

from PIL import Image

_HELD_OUT_EVERY = 20


class Photographs(NamedTuple):
    training: list[Image.Image]
    #: By photographers of whom `training` has no picture.
    validation: list[Image.Image]


def read_photographs(data: Path) -> Photographs:
    with (data / "nips2017" / "images.csv").open(encoding="utf-8", newline="") as table:
        authors = {row["ImageId"]: row["AuthorProfileURL"] for row in csv.DictReader(table)}
    held_out = set(sorted(set(authors.values()))[::_HELD_OUT_EVERY])
    photographs = Photographs([], [])
    for folder in (data / "nips2017" / "images", data / "cc0-train"):
        for name, photo in read_colours(folder).items():
            is_held_out = authors.get(name) in held_out
            (photographs.validation if is_held_out else photographs.training).append(photo)
    return photographs


def read_colours(folder: Path) -> dict[str, Image.Image]:
    """The pictures of a folder by name, as RGB."""
    photos = {}
    for path in sorted(folder.iterdir()):
        with Image.open(path) as file:
            photos[path.stem] = file.convert("RGB")
    return photos
