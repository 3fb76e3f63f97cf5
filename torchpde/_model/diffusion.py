"""The base class of all models."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchpde._engine.loop import Solver
from torchpde._model.binding import complex_images
from torchpde._model.binding.equation import bind_call, problem_of
from torchpde._model.binding.inputs import Inputs, bind_inputs
from torchpde._model.binding.prepared import call_prepared, is_plain
from torchpde._model.definition.description import Description
from torchpde._model.definition.settings import Options as Options
from torchpde._model.definition.settings import Settings, description_of
from torchpde._model.definition.shapes import padded_shape
from torchpde._model.definition.units import Sigma
from torchpde._model.storage import saving
from torchpde._util.tensors import is_exporting, is_ordinary, with_metadata_of

WeightFunction = str | nn.Module


class Diffusion(Settings):
    """An image evolving under a PDE, for a fixed number of steps.

    A model is a subclass that defines ``rate(self, u, f, *, ...)``: the right-hand side for the
    image `u` that started as `f`, both in grey levels of 0..255. Each step is then
    ``u + dt * rate``. A model with several fields defines ``initial(self, f, *, ...)`` and
    ``step(self, state, f, *, ...)`` on a NamedTuple whose first field is the image. These methods
    name the coefficients and weight functions that they need as keywords. They may also name
    ``dt``; ``n``, the number of the step, from 0; ``sigma``, the noise's deviation in the grey
    levels of `f`; ``guide``, the call's guide; ``start``, its start in grey levels;
    and any module of the model, such as a `PerStep`.

    Parameters
    ----------
    steps : int
        The number of time steps.
    dt : float, Learn, Predict or Tensor
        The length of a step.
    reference_sigma : float
        The noise level, in grey levels, that the coefficients suit. A call with `sigma` rescales
        the image so that its noise has this level.
    data_range : float
        The value of white in the tensors.
    tol : float, optional
        Freeze an image after the step in which ``‖u' − u‖² ≤ tol · ‖u‖²``.
    tol_mode : {"relative", "absolute"}
        The rule above is the papers', and stops sooner on an image plus a constant. "absolute"
        ignores the offset: it stops once the change's root mean square is `tol` grey levels.
    backend : {"auto", "conv", "slices", "fused", "triton"}
        "conv" runs each stencil as a convolution, and is the reference. "slices" adds shifted
        views instead. "fused" compiles the whole step, and "auto" does once that pays.
        "triton" names the kernels that "fused" takes on a GPU.
    spatial_dims : {1, 2, 3}
        3 makes the last three axes a volume, and 1 the last axis a signal.
    spacing : sequence of float, optional
        The size of a pixel along each spatial axis. Only the ratios count.
    shared_edges : bool
        Detect edges in all channels together, so that they stay aligned.
    recompute : bool, optional
        Whether the backward pass recomputes steps, which makes its memory grow with the root of
        their number. By default, long or large runs do.
    boundary : {"reflect", "periodic"}
        Nothing flows across the border, or what leaves on one side enters on the other.
    time : float, Learn, Predict or Tensor, optional
        The diffusion time, in place of `steps` and `dt`, for a model with a proven stable limit.
        The model picks `steps`, which grow with the root of the time.
    **coefficients
        The model's own arguments. A number is frozen, `Learn` trains, `Predict` comes from a
        network, and a tensor is one value per image if it is 1-D, or else broadcasts.

    Examples
    --------
    >>> class Sharpish(Diffusion):
    ...     def __init__(self, steps=10, dt=0.2, k=20.0, **options):
    ...         super().__init__(steps, dt, k=k, **options)
    ...
    ...     def rate(self, u, f, *, k):
    ...         return self.grid.div([k * torch.tanh(d / k) for d in self.grid.differences(u)])
    >>> Sharpish()(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    _repeats_calls = True
    """Whether a call that is like the last may go straight to its kernels, and past `_solve`."""

    def forward(
        self,
        x: Tensor,
        sigma: Sigma = None,
        *,
        guide: Tensor | None = None,
        fixed: Tensor | None = None,
        start: Tensor | None = None,
        spectrum: Tensor | None = None,
        **coefficients: float | Tensor,
    ) -> Tensor:
        """Run all steps.

        Parameters
        ----------
        x : Tensor
            Floats of shape ``(B, C, H, W)``, ``(C, H, W)`` or ``(H, W)``, with ``D`` before ``H``
            for volumes. The classic models take complex numbers too.
        sigma : float or Tensor, optional
            The noise's deviation in the units of `x`: one number, one per image, or a shape that
            broadcasts. None leaves the coefficients as they stand, and 0 returns the input.
        guide : Tensor, optional
            The image to take the edges from: of the size of `x`, with any number of channels, and
            with `data_range` as its white.
        fixed : Tensor, optional
            A boolean mask that broadcasts. Where it is True, pixels keep their input value.
        start : Tensor, optional
            The image to begin at, of the shape of `x`, which stays the data f. Other fields of the
            state begin as usual, and `fixed` pixels keep the values of `x`.
        spectrum : Tensor, optional
            The noise's power over σ², for a model that `takes_spectrum`. Each spatial axis has
            equal bands from 0 to half a cycle per pixel. The shape is ``(B or 1, C or 1, *bands)``,
            or ``(B or 1, C, C, *bands)`` for cross spectra. None is white noise: 1 in every band.
        **coefficients : float or Tensor
            Any of the model's coefficients, such as ``k=k_map``, for this call only.

        Returns
        -------
        Tensor
            Of the same shape, dtype and device. It is not clamped.
        """
        if spectrum is not None:
            coefficients["spectrum"] = spectrum
        if isinstance(x, fx.Proxy):
            return _as_leaf(self, x, sigma, guide=guide, fixed=fixed, start=start, **coefficients)
        is_bare = (
            fixed is None and start is None and not (coefficients or complex_images.is_complex(x))
        )
        if is_bare and self._repeats_calls and is_plain(x, sigma, guide):
            return _like(x, call_prepared(self, x, sigma, guide))
        described = description_of(self)
        inputs = bind_inputs(
            described, x, sigma, guide=guide, fixed=fixed, start=start, **coefficients
        )
        return _like(x, self._solve(described, inputs))

    def _solve(self, described: Description, inputs: Inputs) -> Tensor:
        if torch.compiler.is_compiling() and not is_exporting():
            # Registering its operators takes a while.
            from torchpde._model.binding import compiling

            return compiling.result(described, inputs)
        return Solver(problem_of(described, inputs)).result()

    if TYPE_CHECKING:
        __call__ = forward

        def __getattr__(self, name: str) -> Any:
            """Each model names its own coefficients."""

    def trajectory(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> Iterator[Tensor]:
        """Yield the image after each step. The last is that of `forward`, whose call it takes."""
        solver = Solver(bind_call(self, x, sigma, **keywords))
        return (_like(x, u) for u in solver.trajectory())

    def final_state(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> Any:
        """Run all steps, and return the whole state, in the form that `step` gives it.

        Its first field is the result of `forward`. The others are as the steps left them: batches,
        in the grey levels that the equation works in.

        Examples
        --------
        >>> from torchpde import CoupledPDE
        >>> CoupledPDE(steps=2).final_state(torch.rand(8, 8)).edges.shape
        torch.Size([1, 1, 8, 8])
        """
        state = Solver(bind_call(self, x, sigma, **keywords)).final_state()
        (u, *others), structure = tree_flatten(state)
        return tree_unflatten([_like(x, u), *others], structure)

    def explain_route(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> str:
        """Say which back end this call would take and, if it falls back on slices, why.

        It takes no step, but compiles the kernels that the call would.

        Examples
        --------
        >>> from torchpde import Heat
        >>> Heat(backend="conv").explain_route(torch.rand(8, 8))
        'conv'
        """
        return Solver(bind_call(self, x, sigma, **keywords)).route

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one safetensors file, which `torchpde.load` reads."""
        saving.save(self, path)

    @staticmethod
    def _handle_sigma(
        sigma: Any,
        batch_size: int | None = None,
        ndim: int | None = None,
        device: torch.device | None = None,
        dtype: torch.dtype = torch.float32,
        reference_tensor: Tensor | None = None,
    ) -> Tensor:
        """One level for each image. deepinv's wrappers ask this of the denoiser inside them."""
        if (like := reference_tensor) is not None:
            batch_size, ndim, device, dtype = len(like), like.ndim, like.device, like.dtype
        levels = torch.as_tensor(sigma, dtype=dtype, device=device).flatten()
        levels = levels.expand(batch_size or -1)
        return levels.reshape(padded_shape(levels, ndim or 1))


def _as_leaf(model: Diffusion, x: fx.Proxy, sigma: Sigma, /, **keywords: Any) -> Any:
    """One node of `torch.fx`, as torch's own layers are: the steps depend on the input's shape."""
    if not (path := x.tracer.path_of_module(model)):  # type: ignore[attr-defined]
        raise TypeError("torch.fx keeps a model as one node: trace nn.Sequential(model) instead")
    given = {name: value for name, value in keywords.items() if value is not None}
    return x.tracer.create_proxy("call_module", path, (x, sigma), given)


def _like(x: Tensor, u: Tensor) -> Tensor:
    """A batch of results, in the shape, dtype, layout and class of the input."""
    if x.is_complex():
        u = complex_images.joined(u, x.shape)
    if u.dtype != x.dtype:
        u = u.to(x.dtype)
    if x.ndim == u.ndim == 4 and is_ordinary(x) and x.stride(1) == 1:
        # A network that runs channels last should stay so.
        u = u.contiguous(memory_format=torch.channels_last)
    return with_metadata_of(x, u if u.ndim == x.ndim else u.reshape_as(x))
