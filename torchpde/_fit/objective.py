"""What training minimises."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchpde import metrics
from torchpde._fit.examples import Batch
from torchpde._fit.tasks import INPUT, TARGET, Sample

Loss = str | Callable[[Tensor, Tensor], Tensor]
LOSSES = ("mse", "l1", "ssim")
_PROBE_STEP = 0.1
"""In noise deviations: short enough to be a derivative, long enough to notice a hard threshold."""


class Objective(nn.Module):
    """The sum of a model's loss over the patches of a `Task`."""

    def __init__(self, model: nn.Module, loss: Loss, *, white: float, spatial_dims: int):
        super().__init__()
        self.model, self.loss, self.white, self.spatial_dims = model, loss, white, spatial_dims

    def forward(self, batches: Sequence[Any]) -> Tensor:
        weights = [weight for weight in self.model.parameters() if weight.requires_grad]
        # DDP waits for a gradient of every weight, also of those that these patches do not use.
        total = 0 * torch.stack([weight.sum().float() for weight in weights]).sum()
        device = total.device
        for batch in batches:
            total = total + self._losses(tree_map_only(Tensor, lambda t: t.to(device), batch)).sum()
        return total

    def _losses(self, batch: Any) -> Tensor:
        sample: Sample = dict(batch)
        target = sample.pop(TARGET)
        inputs = [sample.pop(INPUT)] if INPUT in sample else []
        return self._compared(self.model(*inputs, **sample), target, 1.0)

    def _compared(self, result: Tensor, target: Tensor, unit: Tensor | float) -> Tensor:
        """One loss for each patch."""
        if callable(self.loss):
            if not isinstance(value := self.loss(result, target), Tensor):
                raise TypeError(f"the loss must return a tensor, not {type(value).__name__}")
            if torch.is_grad_enabled() and not value.requires_grad:
                raise ValueError("the loss has no gradient: it must be computed from the result")
            return value.mean().expand(len(target))
        if result.shape != target.shape:
            raise ValueError(
                f"the loss {self.loss!r} needs a result of the target's shape "
                f"{tuple(target.shape)}, not {tuple(result.shape)}: pass a function as loss"
            )
        target = target.to(torch.promote_types(target.dtype, result.dtype))
        if self.loss == "ssim":
            dims = self.spatial_dims
            return 1 - metrics.ssim(result, target, data_range=self.white, spatial_dims=dims)
        if self.loss == "l1":
            return _mean((result - target).abs()) / unit
        return _mean((result - target) ** 2) / unit**2


class Denoising(Objective):
    """The same for `Examples`.

    Errors are measured in noise deviations, so that neither the data's scale nor its noisiest
    image rules the training.
    """

    def __init__(
        self, model: nn.Module, loss: Loss, *, pass_sigma: bool, typical_sigma: float, **image: Any
    ):
        super().__init__(model, loss, **image)
        self.pass_sigma, self.typical_sigma = pass_sigma, typical_sigma

    def _losses(self, batch: Batch) -> Tensor:
        sigma = batch.sigma
        # The floor keeps an image without noise from outweighing all others.
        unit = self.typical_sigma if sigma is None else sigma.clamp(min=self.typical_sigma / 2)
        if batch.clean is None:
            return self._estimated_mse(batch) / unit**2
        return self._compared(self._denoised(batch, batch.noisy), batch.clean, unit)

    def _estimated_mse(self, batch: Batch) -> Tensor:
        """Stein's unbiased estimate of the error, for Gaussian noise like the batch's probe.

        It is the change to the image, plus a charge for the noise that gets through. A random
        probe measures that share (Ramani, Blu and Unser's Monte-Carlo SURE).
        """
        noisy, probe = batch.noisy, batch.probe
        assert probe is not None
        step = _PROBE_STEP * probe
        result, probed = self._denoised(batch, torch.cat([noisy, noisy + step])).chunk(2)
        passed = _mean(step * (probed - result)) / _PROBE_STEP**2
        return _mean((result - noisy) ** 2) + 2 * passed - _mean(probe**2)

    def _denoised(self, batch: Batch, noisy: Tensor) -> Tensor:
        """Denoise one or more versions of the batch's patches, all at the batch's levels."""
        versions = len(noisy) // len(batch.noisy)
        if batch.probers is None:
            return self._called(
                noisy, None if batch.sigma is None else batch.sigma.repeat(versions)
            )
        levels = [prober.level(x) for prober, x in zip(batch.probers, batch.noisy, strict=True)]
        patches = list(zip(batch.probers * versions, noisy, strict=True))
        even = torch.stack([prober.evened(x) for prober, x in patches])
        sigma = torch.stack(torch.broadcast_tensors(*levels * versions))
        results = self._as_colours_or_apart(even, sigma, [p.treatment.joint for p, _ in patches])
        return torch.stack([p.restored(y, x) for (p, x), y in zip(patches, results, strict=True)])

    def _as_colours_or_apart(self, even: Tensor, sigma: Tensor, joint: list[bool]) -> Tensor:
        """Three channels that are not the colours of one picture go one by one, as in `denoise`."""
        if even.shape[1] != 3 or all(joint) or not self.model.mixes_colours:
            return self._called(even, sigma)
        apart = ~torch.tensor(joint, device=even.device)
        planes = (
            t[apart].expand(-1, 3, *t.shape[2:]).flatten(0, 1)[:, None] for t in (even, sigma)
        )
        result = torch.empty_like(even)
        result[apart] = self._called(*planes).reshape(-1, *even.shape[1:])
        if any(joint):
            result[~apart] = self._called(even[~apart], sigma[~apart])
        return result

    def _called(self, noisy: Tensor, sigma: Tensor | None) -> Tensor:
        result = self.model(noisy, sigma) if self.pass_sigma else self.model(noisy)
        if result.shape != noisy.shape:
            raise ValueError(
                f"a denoiser keeps the shape, but this model turns the shape {tuple(noisy.shape)} "
                f"into {tuple(result.shape)}"
            )
        return result


def _mean(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).mean(1)
