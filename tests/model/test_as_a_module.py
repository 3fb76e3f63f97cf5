"""A model behaves like any other nn.Module, in torch and in the libraries built on it."""

import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchpde
from tests.models.catalogue import picture
from torchpde import Curve, Diffusion, Learn, LearnedDiffusion, PeronaMalik, Predict


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def compiled(module):
    return torch.compile(module, fullgraph=True, backend="aot_eager")


class Dropping(Diffusion):
    def __init__(self):
        super().__init__(1, 0.1)
        self.gain = nn.Parameter(torch.ones(()))

    def rate(self, u, f):
        return F.dropout(255 * self.gain * torch.ones_like(u), 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, x: model(x),
        lambda model, x: model(x) - model(x),
        lambda model, x: checkpoint(model, x, use_reentrant=False),
    ],
    ids=["once", "twice", "checkpointed"],
)
def test_a_random_step_has_the_right_gradient_under_compile(call):
    model, x = Dropping(), torch.zeros(1, 1, 9, 9)
    loss = (compiled(lambda x: call(model, x))(x) * torch.randn_like(x)).sum()
    before = torch.get_rng_state()
    loss.backward()
    assert loss != 0 and torch.equal(torch.get_rng_state(), before)
    assert_close(model.gain.grad, loss.detach())  # The loss is linear in the gain.


class Counting(Diffusion):
    def rate(self, u, f, *, k):
        self.seen.append(None)
        return torch.tanh(self.grid.laplacian(u) / k)


@pytest.mark.parametrize("side", [6, 70])
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_the_backward_pass_of_a_compiled_layer_repeats_no_step(side, backend):
    from torchpde._model.binding import compiling

    model = Counting(3, k=Learn(20.0), backend="slices")
    net = nn.Sequential(nn.Conv2d(1, 1, 1), nn.ReLU(), model, nn.Tanh())
    model.seen, x = [], picture(1, 1, side, side)
    nn.init.ones_(net[0].weight), nn.init.zeros_(net[0].bias)
    expected = torch.autograd.grad(net(x).square().sum(), net.parameters())
    fast = torch.compile(net, fullgraph=True, backend=backend)
    loss = fast(x).square().sum()
    assert_close(torch.autograd.grad(loss, net.parameters(), retain_graph=True), expected)
    assert len(model.seen) == 2 * 3
    assert_close(torch.autograd.grad(loss, net.parameters()), expected)
    loss = fast(x)
    assert len(compiling._graphs) == 1
    del loss
    assert not compiling._graphs


def test_a_compiled_layer_has_the_right_gradient_if_its_input_is_computed_again():
    model, x = PeronaMalik(2, k=Learn(20.0), backend="slices"), picture(1, 1, 70, 70)
    expected = torch.autograd.grad(model(x).square().sum(), model.k.raw)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: t.clone() if t.shape == x.shape else t, lambda t: t
    ):
        loss = compiled(model)(x).square().sum()
    x.data.zero_()  # As a compiler may, with a buffer that it has not saved.
    assert_close(torch.autograd.grad(loss, model.k.raw), expected)


def test_a_compiled_model_takes_any_number_for_sigma():
    model, x = PeronaMalik(steps=2), picture(1, 1, 6, 6)
    fast = compiled(model)
    for n in range(1, 13):
        assert_close(fast(x, n / 100), model(x, n / 100))


@pytest.mark.parametrize("channels", [1, 3])
def test_unused_weights_get_no_gradient_under_compile(channels):
    model = LearnedDiffusion(2, stencils=4, features=2)
    model.steps = 1
    compiled(model)(picture(1, channels, 8, 8)).square().sum().backward()
    used = "colour.0." if channels == 3 else "grey.0."
    assert all((w.grad is not None) == n.startswith(used) for n, w in model.named_parameters())


def test_compile_is_not_taken_for_export(monkeypatch):
    """torch 2.9 takes it so."""
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    model, x = PeronaMalik(steps=2), picture(1, 1, 6, 6)
    assert_close(compiled(model)(x), model(x))


class WithNetwork(Diffusion):
    def __init__(self, **options):
        super().__init__(4, 0.1, **options)
        self.network = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.BatchNorm2d(1))

    def rate(self, u, f):
        return self.network(u / 100)


def test_a_network_in_the_step_trains_alike_under_compile():
    results, x = [], picture(2, 1, 6, 6)
    for wrap in (lambda model: model, compiled):
        torch.manual_seed(0)
        model = WithNetwork()
        wrap(model)(x).square().sum().backward()
        results.append([model.state_dict(), [weight.grad for weight in model.parameters()]])
    assert_close(*results)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_network_in_the_step_may_be_in_half_precision(dtype):
    model, x = WithNetwork(recompute=True).to(dtype), picture(2, 1, 6, 6).to(dtype)
    u = model(x)
    u.float().square().sum().backward()
    assert u.dtype == dtype and all(w.grad.dtype == w.dtype == dtype for w in model.parameters())
    assert model.network[1].running_mean != 0
    assert torch.equal(u, model.float()(x.float()).to(dtype))


@pytest.mark.parametrize(
    "make",
    [
        lambda: PeronaMalik(dt=Learn(0.1), k=Predict(nn.Conv2d(1, 1, 1)), diffusivity=Curve()),
        lambda: LearnedDiffusion(2, stencils=4, features=2),
    ],
)
@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_model_built_on_meta_can_be_initialised(make, one_by_one):
    with torch.device("meta"):
        model = make()
    model.to_empty(device="cpu")
    for weight in model.parameters():
        nn.init.constant_(weight, torch.nan)
    torch.manual_seed(0)
    for module in model.modules() if one_by_one else [model]:
        if (module is model and not one_by_one) or list(module.parameters(recurse=False)):
            module.reset_parameters()
    torch.manual_seed(0)
    assert_close(model.state_dict(), make().state_dict())


def test_a_state_dict_holds_all_that_fit_learned():
    clean = picture(1, 1, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3)
    noisy = clean + 0.02 * torch.randn_like(clean)
    tuned, fresh = PeronaMalik(3, k=Learn(20.0)), PeronaMalik(3, k=Learn(20.0))
    torchpde.fit(tuned, noisy, clean, iterations=5, batch_size=1, progress=False)
    nn.Sequential(fresh).load_state_dict(nn.Sequential(tuned).state_dict())
    assert fresh.reference_sigma != 25 and torch.equal(fresh(noisy, 0.02), tuned(noisy, 0.02))


def test_learn_loads_without_running_code():
    buffer = io.BytesIO()
    torch.save({"k": Learn((1.0, 2.0), per_step=True)}, buffer)
    assert torch.load(io.BytesIO(buffer.getvalue()))["k"] == Learn((1.0, 2.0), per_step=True)


@pytest.mark.skipif(
    not torch.backends.cuda.is_built() or torch.__version__ < "2.14",
    reason="needs fake CUDA tensors, for which torch 2.9 wants a driver",
)
def test_no_precision_setting_of_torch_is_read_or_changed(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "flags", pytest.fail)
    model = LearnedDiffusion(1, stencils=4, features=2)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        assert model(torch.empty(1, 1, 8, 8, device="cuda"), 0.1).is_cuda


@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_a_layer_and_restores_it(tmp_path):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self, k):
            super().__init__()
            self.save_hyperparameters()
            self.layer = PeronaMalik(2, k=k)

        def training_step(self, batch):
            return self.layer(batch).diff().square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    task, x = Task(Learn(5.0)), picture(4, 1, 8, 8)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"accelerator": "cpu", "precision": "bf16-mixed", "default_root_dir": tmp_path}
    lightning.Trainer(max_epochs=2, **options, **quiet).fit(task, torch.utils.data.DataLoader(x))
    restored = Task.load_from_checkpoint(*tmp_path.rglob("*.ckpt"), weights_only=True)
    assert float(task.layer.k) > 6 and torch.equal(restored.layer(x), task.layer(x))


@pytest.mark.filterwarnings("ignore")
def test_monai_tensors_keep_their_geometry_and_pass_gradients():
    try:
        from monai import data
    except AttributeError as error:  # MONAI 1.6 uses a part of TorchScript that torch 2.16 lacks
        pytest.skip(f"MONAI cannot be imported beside this torch: {error}")

    from torchpde.adapters import Denoise

    x, affines = picture(2, 1, 24, 24), [scale * torch.eye(4).double() for scale in (2, 3)]
    batch = data.list_data_collate(
        [data.MetaTensor(*pair) for pair in zip(x, affines, strict=True)]
    )
    model = PeronaMalik(k=Learn(20.0))
    result = model(batch, 0.1)
    assert_close([item.affine for item in data.decollate_batch(result)], affines)
    assert_close(result.as_tensor(), model(x, 0.1))
    gradients = [torch.autograd.grad(u.std(), model.k.raw)[0] for u in (result, model(x, 0.1))]
    assert float(gradients[0]) == pytest.approx(float(gradients[1]))

    transform = Denoise("perona-malik", sigma=0.1)
    item = transform(data.MetaTensor(x[0], affines[0]))
    assert_close((item.affine, item.as_tensor()), (affines[0], transform(x[0])))


def test_deepinvs_anscombe_denoiser_takes_a_model():
    from deepinv.models import AnscombeDenoiser

    clean = torch.full((1, 1, 32, 32), 0.5)
    noisy = 0.02 * torch.poisson(clean / 0.02)
    result = AnscombeDenoiser(PeronaMalik())(noisy, sigma=0.001, gain=0.02)
    assert (result - clean).std() < (noisy - clean).std() / 3
