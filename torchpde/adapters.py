"""torchpde in other libraries' terms. Importing this loads torchvision.

deepinv's denoisers need no adapter: its solvers call ``denoiser(x, sigma)``, as every model is
called.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchpde._denoise.denoise import Model as _Model
from torchpde._denoise.denoise import denoise as _denoise
from torchpde._denoise.prepared_models import NamedModel as _NamedModel
from torchpde._model import WHITE as _WHITE
from torchpde._model import Diffusion as _Diffusion
from torchpde._util.tensors import with_metadata_of as _with_metadata_of
from torchpde.models._pretrained import LIGHT_MODEL as _LIGHT_MODEL
from torchpde.models._pretrained import is_name as _is_name
from torchpde.models._pretrained import resolve as _resolve
from torchpde.models._variational import Variational as _Variational

__all__ = ["Denoise", "as_function", "as_prior"]


class Denoise(v2.Transform):
    """A torchvision transform that denoises images and videos, and leaves all else alone.

    Parameters
    ----------
    model, **options
        As in `torchpde.denoise`. Without `sigma`, the noise of each image is measured.
        With a `memory_limit`, the default model is ``"learned-diffusion"``.

    Examples
    --------
    >>> import torch
    >>> mask = tv_tensors.Mask(torch.ones(32, 32))
    >>> image, same = Denoise("perona-malik")(torch.rand(3, 32, 32), mask)
    >>> same is mask
    True
    """

    _transformed_types = (v2._utils.is_pure_tensor, tv_tensors.Image, tv_tensors.Video, Image.Image)

    _is_named = False

    def __init__(self, model: _Model = None, **options: Any):
        super().__init__()
        inspect.signature(_denoise).bind(None, None, **options)
        if model is None and options.get("memory_limit"):
            model = _LIGHT_MODEL  # One model has to fit the limit for images of any size.
        self.model, self.options = _resolve(model), options
        self._is_named = _is_name(model)

    def transform(self, item: Any, params: dict[str, Any]) -> Any:
        if isinstance(item, Image.Image):
            return self._picture(item)
        if item.ndim < 2:
            return item  # A plain tensor of labels.
        options: dict[str, Any] = {**self._axes(item), **self.options}
        result = self._denoise(item.as_subclass(Tensor), options)
        return _with_metadata_of(item, result)

    def _denoise(self, image: Any, options: dict[str, Any]) -> Any:
        model: Any = _NamedModel(self.model) if self._is_named else self.model
        return _denoise(image, model, **options)

    def _axes(self, item: Tensor) -> dict[str, Any]:
        """Channels come before the spatial axes, but in a video after its frames."""
        dims = self.options.get("spatial_dims") or self.model.spatial_dims
        if isinstance(item, tv_tensors.Image | tv_tensors.Video) or dims != 3:
            return {"channel_axis": -3 if item.ndim > 2 else None}
        return {"channel_axis": -4 if item.ndim > 3 else None, "spatial_dims": 3}

    def _picture(self, picture: Image.Image) -> Image.Image:
        if picture.mode in ("P", "1"):
            return picture  # Indices, not brightness: torchvision's datasets hold masks so.
        bands = picture.getbands()
        axes: dict[str, Any] = (
            {"channel_axis": -1, "alpha": bands[-1] == "A"} if len(bands) > 1 else {}
        )
        result = self._denoise(np.asarray(picture), axes | self.options)
        return Image.frombytes(picture.mode, picture.size, result.tobytes())


def as_function(kind: type[_Diffusion]) -> Callable[..., Any]:
    """A model as a function of an image and its arguments, for `calibrate_denoiser`.

    The function takes the keywords of both `torchpde.denoise` and the class.

    Examples
    --------
    >>> from skimage.restoration import calibrate_denoiser
    >>> from torchpde import PeronaMalik
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (32, 32))
    >>> tuned = calibrate_denoiser(noisy, as_function(PeronaMalik), {"k": [5, 20, 80]})
    >>> bool(tuned(noisy).std() < 0.05)
    True
    """
    if not (isinstance(kind, type) and issubclass(kind, _Diffusion)):
        raise TypeError(f"as_function takes a class such as torchpde.PeronaMalik, not {kind!r}")
    of_denoise = inspect.signature(_denoise).parameters

    def function(image: Any, **arguments: Any) -> Any:
        options = {name: arguments.pop(name) for name in list(arguments) if name in of_denoise}
        return _denoise(image, kind(**arguments), **options)

    return function


def as_prior(model: _Variational) -> Any:
    """`ROF` or `TGV` as an explicit prior of deepinv, with a value and a proximal operator.

    The prior is the model's regulariser in the data's own units, as deepinv's `TVPrior` is. The
    solver's ``lambda_reg`` weighs it, so the model's `lam` is not used. It needs deepinv.

    Examples
    --------
    >>> import torch
    >>> from torchpde import ROF
    >>> as_prior(ROF())(torch.tensor([[[[0.0, 0.5, 0.25]]]]))
    tensor([0.7500])
    """
    if not isinstance(model, _Variational):
        raise TypeError(
            f"as_prior takes ROF() or TGV(), not {model!r}: any other model is a denoiser, as in "
            "deepinv.optim.PnP(model)"
        )
    from deepinv.optim import Prior

    class Regulariser(Prior):
        def __init__(self) -> None:
            super().__init__()
            self.model, self.explicit_prior = model, True

        def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            return self.model._regularisation(x)

        def prox(self, x: Tensor, *args: Any, gamma: Any = 1.0, **kwargs: Any) -> Tensor:
            weight = x.new_zeros(()) + gamma
            return self.model(x, lam=self.model.data_range / _WHITE / weight.clamp(min=1e-12))

    return Regulariser()
