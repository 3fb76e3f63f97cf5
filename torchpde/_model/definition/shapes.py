"""The shapes that a model accepts."""

from torch import Tensor

AXES = {1: "L", 2: "H, W", 3: "D, H, W"}


def as_batch(x: Tensor, spatial_dims: int) -> Tensor:
    """View an image as a batch with channels, after checking that it is one."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"a model takes a torch.Tensor, not {type(x).__name__}: "
            "for arrays, use torchpde.denoise(image, model)"
        )
    if not x.is_floating_point():
        raise TypeError(
            f"a model takes floating-point tensors, not {x.dtype}: convert it, as in x / 255, "
            "or use torchpde.denoise(image, model), which keeps the dtype"
        )
    if not spatial_dims <= x.ndim <= spatial_dims + 2:
        axes = AXES[spatial_dims]
        hint = ". For volumes, build the model with spatial_dims=3" if x.ndim == 5 else ""
        raise ValueError(
            f"expected the shape (B, C, {axes}), (C, {axes}) or ({axes}), "
            f"not {tuple(x.shape)}{hint}"
        )
    if any(size == 0 for size in x.shape[-spatial_dims - 1 :]):
        raise ValueError(f"an image of shape {tuple(x.shape)} has no pixels")
    return x[(None,) * (spatial_dims + 2 - x.ndim)]


def padded_shape(values: Tensor, rank: int) -> list[int]:
    """The shape of `values` at the rank of a batch: 1-D is per image, and all else broadcasts."""
    missing = [1] * (rank - values.ndim)
    return [*values.shape, *missing] if values.ndim == 1 else [*missing, *values.shape]


def align(name: str, values: Tensor, batch: Tensor) -> Tensor:
    """Give `values` the rank of `batch`, after checking that they fit it."""
    shape = padded_shape(values, batch.ndim)
    if len(shape) != batch.ndim or not all(
        size == 1 or size == full for size, full in zip(shape, batch.shape, strict=True)
    ):
        raise ValueError(
            f"{name} has the shape {tuple(values.shape)}, which does not fit a batch of shape "
            f"{tuple(batch.shape)}: pass one value per image, or a shape that broadcasts"
        )
    return values.reshape(shape)
