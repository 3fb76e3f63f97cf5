import io
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from skimage.metrics import peak_signal_noise_ratio

from tests.models import reference
from tests.models.catalogue import picture
from torchpde import Curve, Fusion, Heat, IsotropicTV, PeronaMalik, plot
from torchpde.models._names import MODELS
from torchpde.models.learned_diffusion import LearnedDiffusion
from torchpde.noise import SaltAndPepper

WITHOUT_CURVES = ("heat", "learned-diffusion", "nonlocal-diffusion", "rof", "tgv")
RAMP = np.arange(24.0).reshape(4, 6)


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_psnr_by_step_starts_at_the_input_and_marks_the_peak():
    clean = 100.0 * (np.mgrid[:16, :16][1] > 7)
    noisy = np.random.default_rng(0).normal(clean, 20)
    model = Heat(steps=12, dt=0.1, data_range=255)
    (line,) = plot.psnr_by_step(model, torch.tensor(noisy), torch.tensor(clean)).axes[0].lines
    path = [reference.heat(noisy, steps, 0.1, 0) for steps in range(13)]
    expected = [peak_signal_noise_ratio(clean, u, data_range=255) for u in path]
    np.testing.assert_allclose(line.get_ydata(), expected)
    assert line.get_markevery() == [np.argmax(expected)]


def test_psnr_by_noise_takes_numbers_and_noise_models():
    idle, clean = {"idle": Heat(steps=1, dt=1e-9)}, torch.full((200, 200), 0.5)
    (line,) = plot.psnr_by_noise(idle, clean, [0.01, SaltAndPepper(0.04)]).axes[0].lines
    np.testing.assert_allclose(line.get_xdata(), [0.01, 0.1], rtol=1e-5)
    np.testing.assert_allclose(line.get_ydata(), [40, 20], atol=0.3)


def test_profiles_histograms_and_residuals_show_the_pixels():
    images = {"array": RAMP, "tensor": torch.tensor(RAMP + 24).expand(1, 3, 4, 6).requires_grad_()}
    lines = plot.profiles(images, row=1).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], [RAMP[1], RAMP[1] + 24])
    stairs = plot.histograms(images, bins=2).axes[0].patches
    assert [list(patch.get_data().values) for patch in stairs] == [[24, 0], [0, 24]]
    shown = plot.residuals(images, RAMP).axes[1].images[0]
    assert (shown.get_array() == 24).all() and shown.get_clim() == (-24, 24)
    assert [axes.get_zlim() for axes in plot.surfaces(images).axes] == [(0, 47)] * 2


def test_labels_stay_text():
    images = {"_first": RAMP, r"$\nonsense$": RAMP}
    figure = plot.profiles(images)
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == list(images)
    for drawn in (figure, plot.residuals(images, RAMP)):
        drawn.savefig(io.BytesIO(), dpi=20)


def test_a_learned_curve_stands_beside_the_classic_one():
    model = PeronaMalik(diffusivity=Curve())
    torch.nn.init.constant_(model.diffusivity.raw, np.log(3))
    classic, learned = plot.curves(model).axes[0].lines
    z = classic.get_xdata()
    np.testing.assert_allclose(classic.get_ydata(), 1 / (1 + z), rtol=1e-5)
    np.testing.assert_allclose(learned.get_ydata(), 3 / (3 + z), rtol=1e-5)


def test_curves_per_step_and_of_a_users_module():
    model = Fusion(steps=3, weight=Curve(per_step=True), diffusivity=torch.nn.Sigmoid())
    weight, diffusivity, _colour_bar = plot.curves(model).axes
    assert len(weight.collections[0].get_segments()) == 3
    own = diffusivity.lines[1]
    np.testing.assert_allclose(own.get_ydata(), 1 / (1 + np.exp(-own.get_xdata())), rtol=1e-5)


@pytest.mark.parametrize(("step", "done"), [(0, 0), (-1, 2)])
def test_the_weight_map_is_that_of_the_step(step, done):
    x, arguments = 255 * picture(7, 9).double(), {"dt": 0.2, "lam": 0, "eps": 1, "k": 9}
    figure = plot.weight_maps(IsotropicTV(3, **arguments, data_range=255), x, step=step)
    u = reference.isotropic_tv(x.numpy(), done, **arguments)
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), u)
    np.testing.assert_allclose(
        figure.axes[1].images[0].get_array(), (1 + reference.s2(u) / 81) ** -0.5
    )


@pytest.mark.parametrize("name", [name for name in MODELS if name not in WITHOUT_CURVES])
def test_every_model_has_a_weight_map(name):
    shown = plot.weight_maps(MODELS[name](), picture(3, 8, 10), sigma=0.1).axes[1].images[0]
    assert shown.get_array().shape == (8, 10)
    assert 0 <= shown.get_array().min() < shown.get_array().max() <= 1


@pytest.mark.parametrize("colour", [False, True])
def test_each_step_shows_its_own_stencils(colour):
    model = LearnedDiffusion(steps=2, stencils=4, features=2)
    bank = (model.colour if colour else model.grey)[1].stencils
    with torch.no_grad():
        bank.raw[0] = torch.arange(8.0)
    first, second = (axes.images[0].get_array() for axes in plot.stencils(model, colour).axes)
    np.testing.assert_allclose(second[1, 1:9, 0], np.linspace(0, 1, 8), atol=1e-6)
    assert not np.allclose(first, second)
    with pytest.raises(TypeError, match="LearnedDiffusion"):
        plot.stencils(Heat())


def test_a_stencil_for_volumes_is_shown_as_its_slices():
    model = LearnedDiffusion(steps=1, stencils=4, features=2, spatial_dims=3)
    with torch.no_grad():
        model.grey[0].stencils.raw[0] = torch.arange(6.0).view(6, 1, 1)
    shown = plot.stencils(model).axes[0].images[0].get_array()
    np.testing.assert_allclose(shown[1, 1:37, 0], np.linspace(0, 1, 6).repeat(6), atol=1e-6)
    with pytest.raises(ValueError, match="no stencils for colour"):
        plot.stencils(model, colour=True)


def test_bad_input_says_what_to_pass():
    with pytest.raises(TypeError, match="labels"):
        plot.profiles(RAMP)
    with pytest.raises(ValueError, match="one image"):
        plot.histograms({"batch": torch.zeros(2, 1, 4, 4)})
    with pytest.raises(ValueError, match=r"\(C, H, W\)"):
        plot.histograms({"photo": np.zeros((8, 8, 3))})
    with pytest.raises(ValueError, match="row 9"):
        plot.profiles({"ramp": RAMP}, row=9)
    with pytest.raises(ValueError, match="no weight function"):
        plot.curves(Heat())


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plot.profiles({"ramp": RAMP})
