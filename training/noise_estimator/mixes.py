"""Which noises the network sees on which scenes, and how often.

These shares are its prior. Where coarse noise and texture look alike, they decide.
"""

from typing import NamedTuple

#: The share of each scene, for noise that can fall on anything, and for that of instruments.
_ANYTHING = {
    "photograph": 26, "close_up": 6, "foliage": 14, "leaves": 6, "surface": 13, "text": 8,
    "screen": 8, "line_art": 6, "pattern": 3, "stars": 5, "phantom": 3, "facade": 3, "anatomy": 2,
    "print_or_cloth": 3,
}  # fmt: skip
_FILMED = {
    "photograph": 22, "close_up": 52, "print_or_cloth": 16, "phantom": 4, "stars": 2, "leaves": 1,
    "screen": 3,
}  # fmt: skip
_PICTURED = {
    "photograph": 48, "close_up": 24, "print_or_cloth": 5, "phantom": 6, "anatomy": 7, "text": 3,
    "screen": 3, "stars": 2, "facade": 2,
}  # fmt: skip
_SCANNED = {"anatomy": 50, "close_up": 25, "phantom": 17, "photograph": 8}
_LAYERED = {"strata": 50, "close_up": 15, "anatomy": 12, "phantom": 23}
_HAZY = {"close_up": 55, "anatomy": 20, "leaves": 7, "stars": 8, "phantom": 10}
_OUTDOORS = {"photograph": 65, "foliage": 35}
#: The share of each side of picture.
_SMALL, _LARGE = {24: 2, 32: 18, 48: 7}, {64: 16, 80: 12, 104: 28, 144: 12, 208: 5}


class Mix(NamedTuple):
    """What an example is drawn from."""

    share: float
    sizes: dict[int, int]
    #: For each noise: its share, the share of colour pictures, and the scenes.
    noises: dict[str, tuple[float, float, dict[str, int]]]


PICTURES = Mix(
    55,
    _SMALL | _LARGE,
    {
        "clean": (23, 0.35, _ANYTHING),
        "white": (32, 0.3, _ANYTHING),
        "unlike_colours": (1.5, 1, _ANYTHING),
        "signal_dependent": (3, 0.3, _ANYTHING),
        "photons": (6, 0.2, _ANYTHING),
        "wide_range": (2.5, 0.2, _PICTURED),
        "magnitude": (2.5, 0, _SCANNED),
        "speckle": (4, 0.1, _FILMED),
        "interpolation": (1.5, 0.3, _FILMED),
        "registration": (2, 0.3, _PICTURED),
        "jpeg": (2.5, 0.6, _PICTURED),
        "microscope": (5, 0.1, _FILMED),
        "camera": (11, 0.8, _FILMED),
        "dim_light": (3.5, 0.9, _FILMED),
    },
)
# In a small crop, strong coarse noise is as good as foliage, and a level that varies as detail.
WIDER_VIEWS = Mix(
    30,
    _LARGE,
    {
        "uneven": (9, 0.25, _ANYTHING | _PICTURED),
        "any_spectrum": (13, 0.3, _FILMED | _SCANNED),
        "stripes": (6, 0.2, _PICTURED),
        "shared_grain": (5, 1, _PICTURED),
        "enlargement": (13, 0.3, _PICTURED),
        "dim_light": (14, 0.85, _FILMED),
        "widefield": (10, 0, _HAZY),
        "scanner": (6, 0, _SCANNED),
        "zero_filled": (6, 0, _SCANNED),
        "tomography": (7, 0, _SCANNED),
        "coherence_tomography": (5, 0, _LAYERED),
        "ultrasound": (6, 0, _LAYERED),
    },
)
# They cost little, and the rare crop whose texture looks like noise takes many to learn.
CROPS = Mix(15, _SMALL, {"white": (78, 0.15, _OUTDOORS), "clean": (22, 0.15, _OUTDOORS)})
MIXES = PICTURES, WIDER_VIEWS, CROPS

_TEXTURES = {"pitted": 50, "twill": 25, "surface": 10, "foliage": 15}
LOOKALIKES = Mix(
    45,
    {64: 1, 80: 3, 104: 6, 144: 4, 192: 2},
    {
        "clean": (30, 0.15, _TEXTURES),
        "white": (32, 0.15, _TEXTURES),
        "back_projection": (38, 0, {"trunk": 1}),
        "coherence_tomography": (7, 0, _LAYERED),
        "ultrasound": (5, 0, _LAYERED),
        "camera": (10, 1, _TEXTURES | {"photograph": 60}),
    },
)

_PICTURED_OUTDOORS = _PICTURED | {"photograph": 70, "foliage": 12}
RARITIES = Mix(
    80,
    {64: 1, 80: 2, 104: 6, 144: 5, 192: 3},
    {
        "coarse_steps": (12, 0.2, _PICTURED_OUTDOORS),
        "posterised": (6, 0.2, _ANYTHING),
        "oblique": (10, 0.15, _PICTURED),
        "after_median": (8, 0.15, _PICTURED),
        "strong_stripes": (10, 0.1, _PICTURED),
        "film": (14, 0.5, _PICTURED),
        "multiplied_photons": (6, 0, _PICTURED),
        "beside_a_panel": (20, 0.3, _PICTURED_OUTDOORS),
        "clean_beside_a_panel": (12, 0.3, _ANYTHING | _TEXTURES),
    },
)
