"""Feature maps: a coefficient or a curve for each of hundreds of channels."""

import pytest
import torch
from torch.testing import assert_close

import torchpde
from tests.model.test_call_arguments import value_and_gradients
from torchpde import Curve, Learn, PeronaMalik
from torchpde._model import adapted

CHANNELS = 300


def layer(channels):
    k = Learn(torch.linspace(5, 50, channels), per_channel=True)
    lam = Learn(0.0, per_step=True, per_channel=channels)
    curve = Curve(4, per_channel=channels)
    model = PeronaMalik(3, k=k, lam=lam, diffusivity=curve, backend="fused").double()
    for weight in model.parameters():
        weight.data.normal_(std=0.3)
    return model


@pytest.mark.parametrize("guides", [0, 5])
@pytest.mark.filterwarnings("error")
def test_each_channel_has_its_own_values_and_gradients(guides):
    model, x = layer(CHANNELS), torch.rand(2, CHANNELS, 5, 6).double()
    keywords = {"guide": torch.rand(2, guides, 5, 6).double()} if guides else {}
    models = model, adapted(model, backend="slices")
    found, expected = (value_and_gradients(each, x, **keywords) for each in models)
    assert_close(found, expected)

    alone = PeronaMalik(3, lam=Learn(0.0, per_step=True), diffusivity=Curve(4)).double()
    alone.k, alone.backend = float(model.k.value.detach()[-1]), "conv"
    alone.lam.raw.data = model.lam.raw.data[:, -1]
    alone.diffusivity.raw.data = model.diffusivity.raw.data[:, -1]
    assert_close(found[0][:, -1:], alone(x[:, -1:], **keywords))


def test_a_curve_for_each_channel_runs_in_tiles():
    model = PeronaMalik(2, diffusivity=Curve(4, per_channel=2), backend="slices")
    model.diffusivity.raw.data.normal_()
    image, options = torch.rand(2, 70, 90), {"sigma": 0.1, "channel_axis": 0}
    whole = torchpde.denoise(image, model, **options)
    assert_close(torchpde.denoise(image, model, **options, memory_limit="400kB"), whole)
