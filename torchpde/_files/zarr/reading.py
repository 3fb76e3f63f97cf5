"""Reading Zarr: an array, the OME-Zarr images of a store, or the one image of a group."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from torchpde._files import arrays, cf
from torchpde._files.coordinates import Coordinate
from torchpde._files.formats import ZARR, by_content
from torchpde._files.picture import Picture
from torchpde._files.zarr import ome
from torchpde._files.zarr.pyramid import shrink_factors
from torchpde._util.extras import require

zarr = require("zarr", "large")
da = require("dask.array", "large")


class Header(NamedTuple):
    store: Path
    pyramids: list[list[str]]  # each has the image's array in the store, then its smaller copies
    attributes: list[str]  # the names of that array's


def read(path: Path, limit: int) -> Iterator[Picture]:
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        yield _single_array(root, path, limit)
        return
    members = dict(root.members(max_depth=None))
    groups = [root, *(member for member in members.values() if isinstance(member, zarr.Group))]
    images = [image for group in groups for image in _ome_images(group, path, limit)]
    if images:  # the labels of an image are copied with the rest of the store
        yield from [image for image in images if not image.is_mask] or images
        return
    attributes = {name: each.attrs for name, each in members.items()}
    names = [name for name, each in members.items() if getattr(each, "ndim", 0) >= 2]
    names.sort(key=lambda name: (-members[name].size, name))
    name = arrays.only_one(arrays.measurements(names, attributes), path)
    yield _single_array(members[name], path, limit)


def linked_files(path: Path) -> Iterator[Path]:
    """The groups above an array, up to the store."""
    return (folder for folder in path.resolve().parents if by_content(folder) is ZARR)


def _single_array(array: Any, store: Path, limit: int) -> Picture:
    """As the group that it is in describes it, or else as it does itself."""
    data, folder = _as_dask_array(array, limit), (store / array.path).resolve()
    parent = zarr.open(folder.parent, mode="r") if by_content(folder.parent) is ZARR else None
    levels = (
        ome.picture_of(data, multiscale, level)
        for multiscale in ([] if parent is None else ome.multiscales_of(parent))
        for level in multiscale["datasets"]
        if level["path"] == folder.name
    )
    level = next(levels, None)
    picture = replace(
        level or arrays.picture_of(data, _coordinates(array, parent), array.attrs),
        is_mask=_holds_labels(folder),
        header=Header(store, [[array.path]], list(array.attrs)),
        header_holds=("Zarr attributes",) if array.attrs else (),
    )
    by_xarray = level is None and "_ARRAY_DIMENSIONS" in array.attrs
    return _with_missing_values(picture, array, by_xarray=by_xarray)


def _coordinates(array: Any, group: Any) -> list[Coordinate]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    coordinates = []
    for name in names or ():
        values = group.get(name) if group is not None and name else None
        coordinates.append(Coordinate(name, values, {} if values is None else values.attrs))
    return coordinates


def _ome_images(group: Any, store: Path, limit: int) -> Iterator[Picture]:
    """Pyramids that shrink one array in different ways are one image."""
    by_base: dict[str, list[dict[str, Any]]] = {}
    for multiscale in ome.multiscales_of(group):
        by_base.setdefault(multiscale["datasets"][0]["path"], []).append(multiscale)
    for multiscales in by_base.values():
        pyramids = [[_level(group, level) for level in each["datasets"]] for each in multiscales]
        base, first = pyramids[0][0], multiscales[0]
        is_mask = _holds_labels((store / group.path).resolve())
        for pyramid in [] if is_mask else pyramids:
            for larger, smaller in pairwise(pyramid):
                shrink_factors(larger.shape, smaller.shape)
        paths = [[array.path for array in pyramid] for pyramid in pyramids]
        picture = replace(
            ome.picture_of(_as_dask_array(base, limit), first, first["datasets"][0]),
            is_mask=is_mask,
            header=Header(store, paths, list(base.attrs)),
            header_holds=("OME-Zarr metadata and smaller levels",),
        )
        yield _with_missing_values(picture, base, by_xarray=False)


def _level(group: Any, level: dict[str, Any]) -> Any:
    if not isinstance(array := group.get(level["path"]), zarr.Array):
        raise ValueError(f"the array of its level {level['path']} is missing")
    return array


def _holds_labels(folder: Path) -> bool:
    """Whether it is a label image of OME-Zarr or a level of one, or lies in a group "labels"."""
    nodes = (folder, *linked_files(folder))
    return any(node.name == "labels" for node in nodes) or any(
        "image-label" in ome.metadata_of(zarr.open(node, mode="r")) for node in nodes[:2]
    )


def _with_missing_values(picture: Picture, array: Any, *, by_xarray: bool) -> Picture:
    attributes, fill = dict(array.attrs), array.fill_value
    # A fill value of 0 is only the default, except where xarray wrote it.
    if fill is not None and array.dtype.kind in "iuf" and (fill != 0 or by_xarray):
        attributes.setdefault("_FillValue", fill)
    return cf.apply_attributes(picture, attributes)


def _as_dask_array(array: Any, limit: int) -> Any:
    arrays.check_sizes(array, array.shards or array.chunks, limit)
    return da.from_zarr(array)
