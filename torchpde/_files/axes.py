"""What the axes of an array are: from their names, their shape, or the user's word."""

from collections.abc import Sequence
from dataclasses import replace

from torchpde._files.picture import Picture

_LETTERS = {
    "X": ("x", "lon", "longitude", "rlon", "column", "col", "width"),
    "Y": ("y", "lat", "latitude", "rlat", "row", "height"),
    "Z": ("z", "depth", "slice"),
    "T": ("t", "time"),
    "C": ("c", "channel", "channels", "band", "bands"),
    "S": ("s", "rgb", "rgba", "colour", "color"),
}
_MILLIMETRES = {
    1e-9: ("pm", "picometer"),
    1e-7: ("å", "angstrom", "ångström"),
    1e-6: ("nm", "nanometer"),
    # The micro sign also as ImageJ escapes it, and as a byte of Latin-1.
    1e-3: ("um", "µm", "μm", "\\u00b5m", "\udcb5m", "micron", "micrometer"),
    1.0: ("mm", "millimeter"),
    10.0: ("cm", "centimeter"),
    25.4: ("in", "inch", "inches"),
    100.0: ("dm", "decimeter"),
    304.8: ("ft", "foot", "feet"),
    1e3: ("m", "meter"),
    1e6: ("km", "kilometer"),
}
_SECONDS = {
    1e-6: ("us", "µs", "μs", "usec", "microsecond"),
    1e-3: ("ms", "msec", "millisecond"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hour"),
}


def millimetres(unit: object) -> float | None:
    """The length of a unit, by any of the names that the formats have for it."""
    return _size(str(unit).lower().replace("metre", "meter"), _MILLIMETRES)


def seconds(unit: object) -> float:
    """The duration of a unit. As in ITK, a time without a known unit is in seconds."""
    return _size(str(unit).lower(), _SECONDS) or 1.0


def unit_lengths(units: Sequence[object]) -> tuple[list[float], bool]:
    """Each axis's unit in millimetres, and whether that is known. A silent axis has the others'."""
    lengths = [millimetres(unit) for unit in units]
    common = next(filter(None, lengths), None)
    return [length or common or 1.0 for length in lengths], common is not None


def _size(name: str, sizes: dict[float, tuple[str, ...]]) -> float | None:
    name = name.strip()
    singular = name.removesuffix("s") if len(name) > 4 else name
    return next((size for size, names in sizes.items() if {name, singular} & {*names}), None)


def letter_of(name: object) -> str:
    """The letter for a name such as "time" or "sample_x". It is I for any other."""
    text = str(name).lower()
    for letter, names in _LETTERS.items():
        if text in names or (letter in "XY" and {*names[:3]} & {*text.split("_")}):
            return letter
    return "Z" if "z" in text.split("_") else "I"


def from_names(names: Sequence[str | None]) -> str | None:
    """The letters for names such as ("time", "y", "x"), if they describe images."""
    axes = "".join(map(letter_of, names))
    return axes if _is_valid(axes) else None


def from_shape(shape: Sequence[int]) -> str:
    """The axes of a bare array, where its shape leaves no real doubt; otherwise "?" for each."""
    long = [length for length in shape if length > 1]
    if len(shape) == 2:
        return "YX"
    if len(long) == 2:
        letters = iter("YX")
        return "".join(next(letters) if length > 1 else "I" for length in shape)
    if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4:
        return "YXS"
    return "?" * len(shape)


def has_alpha(axes: str, shape: Sequence[int]) -> bool:
    """Two colour samples are grey and alpha, and four are RGBA."""
    return "S" in axes and shape[axes.index("S")] in (2, 4)


def relabel(picture: Picture, axes: str | None, spacing: Sequence[float] | None) -> Picture:
    """Apply `--axes` and `--spacing`, which overrule the file. After this the axes are known."""
    shape = picture.data.shape
    if axes is None and spacing is not None and len(spacing) == 3 and "Z" not in picture.axes:
        # Three steps say that it is a volume, and the depth is the axis that has no meaning yet.
        if picture.axes == "???" or (picture.axes == "YXS" and picture.format in ("NPY", "Zarr")):
            axes = "ZYX"
        elif picture.axes.count("I") == 1:
            axes = picture.axes.replace("I", "Z")
    if axes is not None:
        if len(axes) != len(shape) or not _is_valid(axes):
            raise ValueError(
                f"--axes {axes} does not fit the shape {shape}: give one letter of TZCYXSI for "
                "each axis, with Y and X among them, and none twice but I"
            )
        alpha = has_alpha(axes, shape) and picture.colour != "CMYK"
        picture = _rename_spatial_axes(picture, axes)
        picture = replace(picture, axes=axes, alpha=alpha, alpha_is_guessed=False)
    picture.check_axes()
    if spacing is not None:
        spatial = [axis for axis in picture.axes if axis in "ZYX"]
        if len(spacing) != len(spatial):
            raise ValueError(
                f"--spacing needs {len(spatial)} values for the axes {picture.axes}, "
                f"and has {len(spacing)}"
            )
        picture = replace(picture, steps=dict(zip(spatial, spacing, strict=True)), metric=False)
    return picture


def _rename_spatial_axes(picture: Picture, axes: str) -> Picture:
    """An axis that gets another of the letters X, Y and Z takes its step and direction along."""
    old = {new: was for was, new in zip(picture.axes, axes, strict=True) if {was, new} <= {*"XYZ"}}
    unused = iter(axis for axis in "XYZ" if axis not in old.values())
    order = [old.get(axis) or next(unused) for axis in "XYZ"]
    pairs = zip("XYZ", order, strict=True)
    steps = {new: picture.steps[was] for new, was in pairs if was in picture.steps}
    columns = [*map("XYZ".index, order), 3]
    affine = None if picture.affine is None else picture.affine[:, columns]
    return replace(picture, steps=steps, affine=affine)


def _is_valid(axes: str) -> bool:
    named = axes.replace("I", "")
    return set("YX") <= set(named) <= set(_LETTERS) and len(set(named)) == len(named)
