"""NeXus, in which a group of the class NXdata names its signal and the signal's axes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchpde._files.hdf5.attributes import attributes_of, names_in
from torchpde._files.hdf5.library import h5py, is_image, members_of

# The last axes of a dataset, by its attribute `interpretation`.
_INTERPRETATIONS = {"image": "yx", "rgb-image": "yxs", "rgba-image": "yxs"}


def signals(file: Any) -> list[str]:
    """The paths of the images to be shown: those to which `default` leads, or else all."""
    trail = [file["/"]]
    while (default := _member(trail[-1], "default")) is not None and default not in trail:
        trail.append(default)
    for start in reversed(trail):
        found = {}  # several groups may show one dataset
        for group, name in _data_groups(start):
            signal = group.get(name)
            if signal is None or is_image(signal):  # a broken link is reported when it is read
                found[signal] = f"{group.name.rstrip('/')}/{name}"
        if found:
            return list(found.values())
    return []


def axis_names(file: Any, dataset: Any) -> tuple[Any, list[str | None]]:
    """The group that holds a dataset's coordinates, and the name of each axis that has one."""
    names: list[str | None] = [None] * dataset.ndim
    owners = [group for group, name in _data_groups(file["/"]) if group.get(name) == dataset]
    group = dataset.parent if dataset.parent in owners or not owners else owners[0]
    attributes = attributes_of(group) if owners else {}
    given = names_in(attributes.get("axes", ()))
    for position, name in enumerate(given):
        implied = [position] if len(given) == dataset.ndim else []
        indices = np.ravel(attributes.get(f"{name}_indices", implied)).tolist()
        if name != "." and len(indices) == 1 and indices[0] in range(dataset.ndim):
            names[int(indices[0])] = name
    return group, names


def image_axes(attributes: dict[str, Any]) -> str:
    """The names of a dataset's last axes, if it says that they hold an image."""
    return _INTERPRETATIONS.get(str(attributes.get("interpretation")), "")


def _member(group: Any, attribute: str) -> Any:
    name = attributes_of(group).get(attribute)
    member = group.get(name) if isinstance(name, str) and name else None
    return member if isinstance(member, h5py.Group) and member.file == group.file else None


def _data_groups(start: Any) -> Iterator[tuple[Any, str]]:
    """Each with the name of its signal. Files from before 2014 mark the dataset itself."""
    for group in members_of(start).values():
        attributes = attributes_of(group) if isinstance(group, h5py.Group) else {}
        if str(attributes.get("NX_class")) == "NXdata" or "axes" in attributes:
            signal = attributes.get("signal")
            if isinstance(signal, str):
                yield group, signal
            else:
                yield from ((group, name) for name in group if _is_marked(group.get(name)))


def _is_marked(member: Any) -> bool:
    return member is not None and names_in(attributes_of(member).get("signal", ())) == ["1"]
