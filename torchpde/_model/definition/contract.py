"""All that a model may say about itself. The built-in models use nothing else."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from torch import Tensor, nn

from torchpde._numerics.schemes import Stiffness

Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True, kw_only=True)
class Rule:
    """The values that a coefficient may take. By default it is finite and not negative.

    Parameters
    ----------
    positive : bool
        It may not be 0.
    signed : bool
        It may be negative.
    infinite : bool
        It may be infinite, if it is not learned.
    most : float
        The largest value that is accepted, or that learning may start from. The width of a blur
        has 1000, since its stencil grows with it.
    tuned : bool
        Whether ``torchpde tune`` learns it.
    """

    positive: bool = False
    signed: bool = False
    infinite: bool = False
    most: float = math.inf
    tuned: bool = True


BLUR = Rule(positive=True, most=1000)
"""The deviation of a blur, whose stencil is eight times as wide."""


def ignores_pixels(adjust_tables: Method) -> Method:
    """Mark an `adjust_tables` that reads no value of `x`, so that a repeated call may skip it."""
    vars(adjust_tables)["ignores_pixels"] = True
    return adjust_tables


class PerStep(nn.ModuleList):
    """One module for each step. A method that names it as a keyword gets that of its step.

    Examples
    --------
    >>> import torch, torchpde
    >>> class Reaction(torchpde.Diffusion):
    ...     def __init__(self, steps=3):
    ...         super().__init__(steps, 0.1)
    ...         self.conv = PerStep(nn.Conv2d(1, 1, 3, padding=1) for _ in range(steps))
    ...
    ...     def rate(self, u, f, *, conv):
    ...         return self.grid.laplacian(u) + conv(u - f)
    ...
    ...     def total_reach(self):
    ...         return self.steps
    >>> Reaction()(torch.rand(8, 8)).shape
    torch.Size([8, 8])
    """


class Contract(nn.Module):
    """The declarations and hooks of `Diffusion`. A subclass or an instance overrides them."""

    coefficient_rules: ClassVar[Mapping[str, Rule]] = {
        "dt": Rule(positive=True),
        "k": Rule(positive=True),
        "eps": Rule(positive=True, tuned=False),
        # Heat then takes 290,000 steps, and blurs over 45,000 pixels.
        "time": Rule(positive=True, most=1e9),
    }
    """A `Rule` for each coefficient that needs one. A subclass adds to those of its parents."""
    renamed_coefficients: ClassVar[Mapping[str, str]] = {}
    """The present name of each coefficient or weight function that stored files call otherwise."""

    supports_images: bool = True
    """False says that the model is for volumes alone."""
    supports_volumes: bool = True
    """Whether the equation also holds with ``spatial_dims=3``."""
    supports_signals: bool = True
    """Whether it also holds with ``spatial_dims=1``. A model without volumes has none either."""
    takes_noise_maps: bool = False
    """Whether `sigma` may vary by pixel. Other models take the root mean square of a map."""
    takes_spectrum: bool = False
    """Whether a call may give the noise's `spectrum`, which `spectrum_values` then prepares."""
    mixes_colours: bool = False
    """Whether three channels are taken for red, green and blue, and denoised together."""
    scales_to_sigma: bool = True
    """Whether a call with `sigma` rescales the image, so that its noise is `reference_sigma`."""
    takes_complex: bool = True
    """Whether a complex image may come as its two parts, in channels that share their edges."""
    is_linear: bool = False
    """Whether the result is proportional to the input, which may then be in any units."""
    fusable: bool = True
    """False says that the step is known not to fuse, so that nothing tries, or warns."""
    alignment: int = 1
    """Shifting the input by a multiple of this many pixels shifts the result alike."""
    bytes_per_pixel: int = 0
    """The memory that a network inside the step takes, beyond that of a step of stencils."""

    # Declared loosely, because each model names its own keywords.
    rate: Callable[..., Tensor]
    initial: Callable[..., Any]
    step: Callable[..., Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for flag in ("positive", "signed"):
            if isinstance(getattr(cls, flag, None), tuple):
                raise TypeError(
                    f"{cls.__name__}.{flag} has no effect: give each coefficient that it names "
                    f"a torchpde.Rule({flag}=True) in coefficient_rules"
                )
        rules: dict[str, Rule] = {}
        for base in (*reversed(cls.__bases__), cls):
            rules |= vars(base).get("coefficient_rules", {})
        cls.coefficient_rules = rules

    def stable_dt(self) -> float:
        """The longest time step that the model accepts. Override it where one is proven."""
        return math.inf

    def step_stiffness(self, values: Mapping[str, float]) -> Sequence[Stiffness]:
        """How fast each term damps the finest ripple, given a typical value of each coefficient.

        If `dt` is too long for their sum, a call warns, and says what to change. A coefficient that
        is not a plain number also comes as its table. The step is then shortened where need be.
        """
        return ()

    def total_reach(self) -> int | None:
        """How many pixels away a pixel still affects the result, after all steps.

        Tiles overlap by this much. None leaves it to torchpde, which works it out for any step that
        fuses. A step with a convolution of its own has to say, or it cannot run in tiles.
        """
        return None

    def call_maps(self) -> Mapping[str, int]:
        """The keywords of a call that take a stack of maps, ``(B, count, *size)``, and each count.

        A method that names one gets a list of the maps, which all channels share. Their tables are
        named ``"keyword.0"``, ``"keyword.1"`` and so on.
        """
        return {}

    def adjust_tables(
        self, tables: Mapping[str, Tensor], x: Tensor, sigma: Tensor | None
    ) -> Mapping[str, Tensor]:
        """Return keywords that are computed once for a call, or that replace a coefficient.

        A table has one axis for the steps, of size 1 if all are alike, and the others broadcast
        against the batch `x`. `sigma` is the caller's, in the units of `x` and with its axes.
        """
        return {}

    def spectrum_values(self, spectrum: Tensor, x: Tensor) -> Mapping[str, Tensor]:
        """Return the keywords that a call with a `spectrum` adds, each as (images, numbers).

        One that differs from step to step has an axis for the steps before those.
        The spectrum has an axis for the images of the batch `x`, and one or two for its channels.
        A method gets each keyword with more axes of size 1, in place of the pixels.
        """
        raise TypeError(f"{type(self).__name__} takes no spectrum: it has no spectrum_values")

    def idle_modules(self, x: Tensor) -> Iterable[nn.Module]:
        """The modules that a call on the batch `x` does not use.

        Under `torch.compile` their gradients are then None, as without it, and not zero.
        """
        return ()
