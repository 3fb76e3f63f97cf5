"""The learned diffusions' Triton kernels: on a GPU if there is one, and else in the interpreter."""

from dataclasses import replace

import pytest
import skimage
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpde
from tests.engine.test_operators import picture, steep_spectra, stirred
from tests.engine.test_triton import DEVICE, _new_backend, needs_a_gpu, pytestmark  # noqa: F401
from torchpde import LearnedDiffusion, NonlocalDiffusion
from torchpde._engine.backends.triton.operators import backend
from torchpde._model import adapted
from torchpde._numerics.levels import RESTRICT, RestrictInputs
from torchpde._numerics.operators import Implementation, Operator

NAMES = ("nonlocal-diffusion", "learned-diffusion", "learned-diffusion-fast")


@pytest.fixture(autouse=True)
def _no_failures(monkeypatch):
    monkeypatch.setattr(backend, "_failures", [])
    if DEVICE == "cpu":  # Some tests skip the self-test.
        monkeypatch.setattr(backend, "_tested", set())


@pytest.fixture
def exact(monkeypatch):
    """Products as fine as float32, and no reference in place of a kernel."""
    call = Operator.__call__

    def strict_call(operator, inputs, implementation):
        if implementation is Implementation.TRITON:
            assert operator.kernels[implementation].accepts(inputs)
        return call(operator, inputs, implementation)

    monkeypatch.setattr(Operator, "__call__", strict_call)
    if DEVICE == "cpu":  # The test does the same work, which takes the interpreter long.
        monkeypatch.setattr(backend, "run_self_test", lambda *_: None)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        yield


@pytest.fixture(autouse=True)
def _within_bounds(monkeypatch):
    """The interpreter would read and write beyond a tensor in silence."""
    from triton.runtime.interpreter import interpreter_builder

    from torchpde._engine.backends.triton.operators.launching import Cells

    launch, spans = Cells.launch, []

    def noting_spans(cells, function, *arguments, **options):
        tensors = (each for each in arguments if isinstance(each, torch.Tensor))
        spans[:] = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors]
        launch(cells, function, *arguments, **options)

    def checked(access, place_of_mask):
        def run(*arguments, **options):
            mask = arguments[place_of_mask].data.astype(bool)
            if (used := arguments[0].data[mask]).size:
                assert any(start <= used.min() and used.max() < stop for start, stop in spans)
            return access(*arguments, **options)

        return run

    monkeypatch.setattr(Cells, "launch", noting_spans)
    for name, place_of_mask in (("create_masked_load", 1), ("create_masked_store", 2)):
        access = getattr(interpreter_builder, name)
        monkeypatch.setattr(interpreter_builder, name, checked(access, place_of_mask))


def result_and_gradients(model, route, x, sigma, spectrum=None):
    model, (x, sigma) = (
        adapted(model, backend=route),
        (t.clone().requires_grad_() for t in (x, sigma)),
    )
    leaves = [x, sigma, *model.parameters()]
    if spectrum is not None:
        model.takes_spectrum = True
        leaves.append(spectrum := spectrum.to(x.device, copy=True).requires_grad_())
    u = model(x, sigma, spectrum=spectrum)
    return u, torch.autograd.grad(u, leaves, x.flip(-1) - 0.5, materialize_grads=True)


def assert_agrees(model, x, sigma=0.1, grey_levels=2e-3, share=5e-3, spectrum=None):
    model = model.to(DEVICE).requires_grad_()
    x, sigma = x.to(DEVICE), torch.as_tensor(sigma, device=DEVICE)
    assert adapted(model, backend="triton").explain_route(x, sigma) == "Triton kernels"
    u, gradients = result_and_gradients(model, "triton", x, sigma, spectrum)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        expected, expected_gradients = result_and_gradients(model, "conv", x, sigma, spectrum)
    assert_close(u, expected, atol=grey_levels / 255, rtol=0)
    floor = 1e-3 * max(gradient.norm() for gradient in expected_gradients[2:])
    names = ["x", "sigma", *dict(model.named_parameters()), *["spectrum"] * (spectrum is not None)]
    errors = {
        name: ((found - wanted).norm() / (wanted.norm() + floor)).item()
        for name, found, wanted in zip(names, gradients, expected_gradients, strict=True)
    }
    print(sorted(errors.items(), key=lambda pair: -pair[1])[:5])
    assert all(error <= share for error in errors.values())


def test_every_kind_of_step_with_a_map_of_sigma(exact):
    x = picture(1, 1, 17, 36)
    assert_agrees(stirred(NonlocalDiffusion, 3, 0.1, 6, 5), x, 0.1 + 0.2 * x.flip(-2))


def test_every_kind_of_step_with_a_spectrum_for_each_image(exact):
    x = picture(2, 1, 9, 12)
    model = stirred(NonlocalDiffusion, 3, 0.1, 6, 5)
    assert_agrees(model, x, 0.1 + 0.2 * x.flip(-2), spectrum=steep_spectra(2, 1))


@pytest.mark.slow
@pytest.mark.parametrize("spectra", [1, 2])
def test_a_volume_with_a_spectrum_passes_the_self_test(spectra):
    model = stirred(LearnedDiffusion, 1, stencils=20, features=6, spatial_dims=3)
    spectrum = steep_spectra(spectra, 1, dims=3)
    assert_agrees(model, picture(2, 1, 5, 4, 7), 0.1, 0.25, 5e-2, spectrum)
    assert any(sizes.noise == spectra for _, sizes, *_ in backend._tested)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"steps": 2}, (2, 3, 9, 12)),
        ({"steps": 1}, (2, 2, 1, 3)),
        ({"steps": 1, "spatial_dims": 3}, (2, 1, 5, 4, 7)),
    ],
    ids=["colour", "narrower than a stencil", "volume"],
)
def test_images_of_any_shape(options, shape, exact):
    model = stirred(LearnedDiffusion, **options, stencils=14, features=6)
    assert_agrees(model, picture(*shape), [0.1, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize("is_white", [True, False])
def test_half_precision_in_colour(is_white, monkeypatch):
    from torchpde._engine.backends.triton.operators import launching, self_test

    rounded = replace(launching.gpu_precision(True, True), gradients=launching.IEEE.value)
    monkeypatch.setattr(launching, "_INTERPRETED", rounded)
    # Among the CPU's nine cells each attends to itself alone, and the keys' gradient rounds away.
    monkeypatch.setattr(self_test, "_ON_THE_CPU", self_test._ON_A_DEVICE)
    model = adapted(torchpde.pretrained("nonlocal-diffusion"), steps=3)
    spectrum = None if is_white else steep_spectra(1, 3)
    share = 5e-2 if is_white else 8e-2
    assert_agrees(model, picture(1, 3, 18, 19), grey_levels=0.25, share=share, spectrum=spectrum)


@pytest.mark.slow
def test_several_blocks_and_shifted_windows(exact, monkeypatch):
    from torchpde._engine.backends.triton.operators import launching

    monkeypatch.setattr(launching, "_MOST_INTERPRETED_CELLS", 64)
    model = stirred(NonlocalDiffusion, 3, 0.1, 6, 5)
    model.grey[2].shift = 8
    assert_agrees(model, picture(1, 1, 19, 18))


@needs_a_gpu
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("channels", [1, 3])
def test_shipped_weights_on_many_sizes(name, channels, exact):
    for size in ((2, 1), (5, 2), (33, 47), (7, 1101), (201, 203)):
        assert_agrees(torchpde.pretrained(name), picture(2, channels, *size), share=2e-2)


@needs_a_gpu
@pytest.mark.parametrize("spectra", [1, 2])
@pytest.mark.parametrize("channels", [1, 3])
def test_rounded_products_with_a_spectrum(channels, spectra):
    model, x = torchpde.pretrained("nonlocal-diffusion"), picture(2, channels, 61, 70)
    # The gradient of one sigma is a sum that may all but cancel, so each pixel has its own.
    sigma = torch.full_like(x[:, :1], 0.1)
    assert_agrees(model, x, sigma, 0.25, 5e-2, steep_spectra(spectra, channels))


@needs_a_gpu
def test_the_shipped_weights_for_volumes(exact):
    for size in ((1, 2, 1), (9, 7, 11), (40, 33, 70)):
        assert_agrees(torchpde.pretrained("learned-diffusion-3d"), picture(2, 1, *size))


@needs_a_gpu
@pytest.mark.parametrize("channels", [1, 3])
def test_rounded_products_keep_the_gradients_and_repeat_bit_for_bit(channels):
    model, x = torchpde.pretrained("nonlocal-diffusion"), picture(2, channels, 96, 130)
    assert_agrees(model, x, grey_levels=0.25, share=5e-2)
    x, sigma = x.cuda(), torch.tensor(0.1).cuda()
    first, second = (result_and_gradients(model, "triton", x, sigma) for _ in range(2))
    assert_close(first, second, atol=0, rtol=0)


@needs_a_gpu
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("photo", ["camera", "astronaut"])
@torch.no_grad()
def test_half_precision_costs_under_a_fiftieth_of_a_decibel(name, photo):
    clean = torch.from_numpy(getattr(skimage.data, photo)()).cuda() / 255
    clean, model = torch.atleast_3d(clean).movedim(-1, 0), torchpde.pretrained(name).cuda()
    found_by_sigma = []
    for sigma in (1e-5, 1e-4, 1 / 255, 5 / 255, 25 / 255, 75 / 255):
        noisy = clean + sigma * torch.randn_like(clean)
        found = adapted(model, backend="triton")(noisy, sigma)
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            exact = adapted(model, backend="conv")(noisy, sigma).double()
        loss = 20 * ((found - clean).norm() / (exact - clean).norm()).log10().item()
        drift = abs(found.double().mean() - exact.mean()).item() / sigma
        print(f"σ {255 * sigma:g}: {loss:.4f} dB, and the mean moves by {drift:.0e} σ")
        found_by_sigma.append((loss, drift))
    assert all(loss < 0.02 and drift < 1e-3 for loss, drift in found_by_sigma)


class Traffic(TorchDispatchMode):
    """The bytes of all tensors of each operation that is no view or allocation."""

    def __init__(self):
        super().__init__()
        self.launches = []

    def count(self, *arguments):
        tensors = (each for each in tree_leaves(arguments) if isinstance(each, torch.Tensor))
        self.launches.append(sum(tensor.nbytes for tensor in tensors))

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if not (function.is_view or "empty" in function.__name__ or "view" in function.__name__):
            self.count(arguments, result)
        return result


@torch.no_grad()
def test_the_default_takes_few_launches_and_moves_few_bytes(monkeypatch):
    from torchpde._engine.backends.triton.operators.launching import Cells

    monkeypatch.setattr(backend, "run_self_test", lambda *_: None)
    monkeypatch.setattr(Cells, "launch", lambda _, __, *given, **___: traffic.count(given))
    model = adapted(torchpde.pretrained("nonlocal-diffusion").to(DEVICE), backend="triton")
    x = torch.zeros(1, 1, 256, 256, device=DEVICE)
    with Traffic() as traffic:
        model(x, 0.1)
    assert 60 < len(traffic.launches) <= 200
    assert 2000 < sum(traffic.launches) / x.numel() <= 7500
    white, model.takes_spectrum = len(traffic.launches), True
    for spectrum in [torch.ones(16, 16, device=DEVICE)] * 2:  # The first call builds constants.
        with Traffic() as traffic:
            model(x, 0.1, spectrum=spectrum)
    assert len(traffic.launches) <= white + 70


def test_a_bad_kernel_is_reported_once_and_changes_no_result(monkeypatch):
    from torchpde._engine.backends.triton.operators import stencil_bank

    monkeypatch.setattr(backend, "_tested", set())
    monkeypatch.setattr(stencil_bank, "fold", lambda cells, shares, like: torch.zeros_like(like))
    model, x = stirred(LearnedDiffusion, 2, 0.1, 4, 3).to(DEVICE), picture(1, 1, 6, 7).to(DEVICE)
    kernels, plain = (adapted(model, backend=route) for route in ("triton", "conv"))
    with pytest.warns(UserWarning, match="results on .* differ") as said, torch.no_grad():
        for _ in range(2):
            assert_close(kernels(x), plain(x))
    assert len(said) == 1
    assert kernels.explain_route(x).startswith("slices, because a kernel's results")


def test_each_kind_of_restriction_is_tested_before_use(monkeypatch):
    from torchpde._engine.backends.triton.operators import resampling

    def wrong_without_repeats(source, fine, kind, to_fine):
        return resampled(source, fine, kind, to_fine) + (kind == 0)

    resampled = resampling._resampled
    monkeypatch.setattr(backend, "_tested", set())
    monkeypatch.setattr(resampling, "_resampled", wrong_without_repeats)
    backend._register_kernels()
    accepts, image = RESTRICT.kernels[Implementation.TRITON].accepts, picture(1, 1, 5, 6).to(DEVICE)
    assert accepts(RestrictInputs(image))
    with pytest.warns(UserWarning, match="results on .* differ"):
        assert not accepts(RestrictInputs(image, repeats=0))
