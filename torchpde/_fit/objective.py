"""What training minimises."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchpde import metrics
from torchpde._denoise.pipeline import run_at_white
from torchpde._fit.denoising_dataset import Batch
from torchpde._fit.supervised_dataset import INPUT, TARGET, Sample
from torchpde._model import Diffusion
from torchpde._noise.noise_model import remove_noise

Loss = str | Callable[[Tensor, Tensor], Tensor]
LOSSES = ("mse", "l1", "ssim")
_PROBE_STEP = 0.1
"""In noise deviations: short enough to be a derivative, long enough to notice a hard threshold."""


class Objective(nn.Module):
    """The sum of a model's loss over the patches of a `SupervisedDataset`, and their number."""

    def __init__(self, model: nn.Module, loss: Loss, *, white: float, spatial_dims: int):
        super().__init__()
        self.model, self.loss, self.white, self.spatial_dims = model, loss, white, spatial_dims
        trained = (weight for weight in model.parameters() if weight.requires_grad)
        self.device = next(trained, torch.zeros(())).device

    def forward(self, batches: Sequence[Any]) -> tuple[Tensor, int]:
        total, count = torch.zeros((), device=self.device), 0
        if torch.is_grad_enabled():
            # DDP waits for a gradient of every weight, also of those that these patches do not use.
            weights = [weight for weight in self.model.parameters() if weight.requires_grad]
            total = 0 * torch.stack([weight.sum().float() for weight in weights]).sum()
        for batch in batches:
            losses = self._losses(self._to_device(batch))
            total, count = total + losses.sum(), count + len(losses)
        return total, count

    def _own_loss(self, loss: Callable[..., Tensor], result: Any, target: Tensor) -> Tensor:
        if torch.is_tensor(result) and result.requires_grad and result.shape == target.shape:
            # A mask applied after the error still leaves 0·NaN in the gradient at each gap.
            result.register_hook(lambda pull: pull.masked_fill(target.isnan() & pull.isnan(), 0))
        if not isinstance(value := loss(result, target), Tensor):
            raise TypeError(f"the loss must return a tensor, not {type(value).__name__}")
        if (mean := value.mean()).isnan():
            # A mean over nothing is NaN for any result, and that of a diverged model is not.
            any_result = tree_map_only(
                Tensor, lambda t: torch.rand(t.shape, device="cpu").to(t), result
            )
            if loss(any_result, target).mean().isnan():
                return mean.new_empty(0)
        if torch.is_grad_enabled() and not value.requires_grad:
            if not value.any():  # A loss may return a plain 0 for a batch without truth.
                return mean.new_empty(0)
            raise ValueError("the loss has no gradient: it must be computed from the result")
        return mean.expand(len(target))

    def _to_device(self, batch: Any) -> Any:
        return tree_map_only(Tensor, lambda tensor: tensor.to(self.device), batch)

    def _losses(self, batch: Any) -> Tensor:
        sample: Sample = dict(batch)
        target = sample.pop(TARGET)
        inputs = [sample.pop(INPUT)] if INPUT in sample else []
        return self._compare(self.model(*inputs, **sample), target, 1.0)

    def _compare(self, result: Tensor, target: Tensor, unit: Tensor | float) -> Tensor:
        """One loss for each patch, or none if the target holds no truth."""
        if callable(self.loss):
            return self._own_loss(self.loss, result, target)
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
    """The same for a `DenoisingDataset`.

    Errors are measured in noise deviations, so that neither the data's scale nor its noisiest
    image rules the training.
    """

    def __init__(
        self, model: nn.Module, loss: Loss, *, pass_sigma: bool, typical_sigma: float, **image: Any
    ):
        super().__init__(model, loss, **image)
        self.pass_sigma, self.typical_sigma = pass_sigma, typical_sigma

    def for_model(self, model: nn.Module, *, pass_sigma: bool) -> "Denoising":
        return Denoising(
            model, self.loss, pass_sigma=pass_sigma, typical_sigma=self.typical_sigma,
            white=self.white, spatial_dims=self.spatial_dims,
        )  # fmt: skip

    def denoise(self, batch: Batch) -> Tensor:
        batch = self._to_device(batch)
        return self._denoise(batch, batch.noisy)

    def _losses(self, batch: Batch) -> Tensor:
        sigma = batch.sigma
        # The floor keeps an image without noise from outweighing all others.
        unit = self.typical_sigma if sigma is None else sigma.clamp(min=self.typical_sigma / 2)
        if batch.clean is None:
            return self._estimated_mse(batch) / unit**2
        return self._compare(self._denoise(batch, batch.noisy), batch.clean, unit)

    def _estimated_mse(self, batch: Batch) -> Tensor:
        """Stein's unbiased estimate of the error, for Gaussian noise like the batch's probe.

        It is the change to the image, plus a charge for the noise that gets through. A random
        probe measures that share (Ramani, Blu and Unser's Monte-Carlo SURE).
        """
        noisy, probe = batch.noisy, batch.probe
        assert probe is not None
        step = _PROBE_STEP * probe
        result, probed = self._denoise(batch, torch.cat([noisy, noisy + step])).chunk(2)
        passed = _mean(step * (probed - result)) / _PROBE_STEP**2
        return _mean((result - noisy) ** 2) + 2 * passed - _mean(probe**2)

    def _denoise(self, batch: Batch, noisy: Tensor) -> Tensor:
        """Denoise one or more versions of the batch's patches, all at the batch's levels."""
        versions = len(noisy) // len(batch.noisy)
        if batch.noises is None:
            sigma = None if batch.sigma is None else batch.sigma.repeat(versions)
            return self.run(noisy, sigma)

        def run_model(x: Tensor, sigma: Tensor, spectrum: Tensor | None) -> Tensor:
            model, device = cast(Diffusion, self.model), noisy.device
            told = spectrum.to(device) if spectrum is not None and model.takes_spectrum else None
            start, levels = x.to(device), sigma.to(device)
            return run_at_white(self.run, start, levels, model.data_range, told).cpu()

        patches = list(zip(batch.noises * versions, noisy, [*batch.noisy] * versions, strict=True))
        inputs = [noise.noisy_batch(patch, unprobed) for noise, patch, unprobed in patches]
        outputs = remove_noise(run_model, inputs)
        return torch.stack(
            [
                noise.add_change(patch, before.values, after)
                for (noise, patch, _), before, after in zip(patches, inputs, outputs, strict=True)
            ]
        )

    def run(self, noisy: Tensor, sigma: Tensor | None, **spectrum: Tensor) -> Tensor:
        result = self.model(noisy, sigma, **spectrum) if self.pass_sigma else self.model(noisy)
        if result.shape != noisy.shape:
            raise ValueError(
                f"a denoiser keeps the shape, but this model turns the shape {tuple(noisy.shape)} "
                f"into {tuple(result.shape)}"
            )
        return result


def _mean(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).mean(1)
