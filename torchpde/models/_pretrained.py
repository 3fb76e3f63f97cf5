"""Models by name: the weights that ship in the package."""

import difflib
import os
from collections.abc import Sequence, Sized
from pathlib import Path

from torchpde._model import WEIGHTS, Diffusion, adapted, load
from torchpde.models._names import MODELS

DEFAULT_MODEL = "nonlocal-diffusion"
#: It has less reach and fewer steps, so it suits small tiles, and is quick to tune and to export.
LIGHT_MODEL = "learned-diffusion"
VOLUME_MODEL = "learned-diffusion-3d"


def shipped_names() -> list[str]:
    """Return the names that have weights in the package."""
    return sorted(path.stem for path in WEIGHTS.glob("*.safetensors"))


def is_network(name: str) -> bool:
    """Whether the name is that of a model that is learned throughout."""
    return name.startswith(("learned-diffusion", "nonlocal-diffusion"))


def pretrained(
    name: str,
    *,
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
    data_range: float | None = None,
    backend: str | None = None,
    recompute: bool | None = None,
) -> Diffusion:
    """Return a model with the weights that ship in the package.

    The weights were learned on photographs or on synthetic volumes, and are free for any use. They
    serve every noise level: give it as ``sigma`` in the call. They can be trained further.

    Parameters
    ----------
    name : str
        The class in lower case with hyphens, such as ``"perona-malik"`` or ``"dlhpde"``.
        ``torchpde models`` lists them.
    spatial_dims, spacing : optional
        The grid to use the weights on, as in `Diffusion`. Three values of `spacing` mean a volume.
        The time steps shrink with the grid's stable limit, as they do in `denoise`.
    data_range, backend, recompute : optional
        As in `Diffusion`. The weights suit any of their values.

    Returns
    -------
    Diffusion
        A new instance at each call.

    Examples
    --------
    >>> import torch, torchpde
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32)
    >>> result = torchpde.pretrained("dlhpde")(noisy, sigma=0.1)
    >>> bool(result.std() < noisy.std() / 2)
    True
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be text such as 'dlhpde', not {type(name).__name__}")
    shipped = shipped_names()
    if name in shipped:
        model = load(WEIGHTS / f"{name}.safetensors")
        if spatial_dims is None and isinstance(spacing, Sized):
            spatial_dims = len(spacing)
        options = {"data_range": data_range, "backend": backend, "recompute": recompute}
        for option, value in options.items():
            if value is not None:
                setattr(model, option, value)
        if spatial_dims is None and spacing is None:
            return model
        return adapted(model, spatial_dims=spatial_dims, spacing=spacing)
    if name in MODELS:
        raise ValueError(
            f"no weights ship for {name!r}: use torchpde.{MODELS[name].__name__}() for its "
            f"defaults, or one of {', '.join(shipped)}"
        )
    raise _unknown(name, shipped)


def resolve(
    model: str | os.PathLike[str] | Diffusion | None, *, classic: bool = False
) -> Diffusion:
    """Return the model that a user means by a name, a saved file, an instance or nothing.

    A name gives the shipped weights, or the class's defaults if there are none or if `classic`.
    """
    if isinstance(model, Diffusion):
        return model
    if model is None:
        model = DEFAULT_MODEL
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            "model must be a name, a saved file or an instance of torchpde.Diffusion, "
            f"not {model!r}"
        )
    shipped = shipped_names()
    if isinstance(model, str) and is_name(model):
        if classic and is_network(model):
            raise ValueError(f"{model} has no classic form: name a model such as perona-malik")
        return pretrained(model) if model in shipped and not classic else MODELS[model]()
    path = Path(model)
    if isinstance(model, str) and not (path.exists() or path.suffix or len(path.parts) > 1):
        raise _unknown(model, sorted({*MODELS, *shipped}))
    if classic:
        raise ValueError(f"classic goes with a model's name, not with the file {path}")
    return load(path)


def is_name(model: object) -> bool:
    """Whether `resolve` takes it for a built-in model, and not for a file or an instance."""
    return model is None or (isinstance(model, str) and model in {*MODELS, *shipped_names()})


def _unknown(name: str, names: list[str]) -> ValueError:
    close = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return ValueError(f"unknown model {name!r}{hint}: choose from {', '.join(names)}")
