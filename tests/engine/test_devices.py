"""What a call does on a device that is not here: it waits for nothing, and strays nowhere."""

import io
from argparse import Namespace
from contextlib import nullcontext

import pytest
import torch
import torch.utils.checkpoint
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.engine.fake_cuda import Copies, gradients_of_leaves, is_possible, move
from tests.models.catalogue import learning
from torchpde import CoupledPDE, Heat, Learn, LearnedDiffusion, PeronaMalik
from torchpde._engine import route, tracing
from torchpde._engine.backends import BACKENDS, SLICES
from torchpde._engine.backends.triton import compiler
from torchpde._engine.backends.triton.kernel import Triton
from torchpde._engine.backends.triton.operators import backend as operators
from torchpde._fit import processes
from torchpde._model import bind_call, learn_reference_sigma
from torchpde._model.binding import compiling
from torchpde._util import tensors
from torchpde.models._names import MODELS

needs_fake_cuda = pytest.mark.skipif(
    not is_possible(), reason="this torch cannot index a fake CUDA tensor without a driver"
)
QUICK = (PeronaMalik, LearnedDiffusion)


@pytest.fixture
def launches(monkeypatch):
    """Lets fake tensors reach Triton's kernels, and lists the devices that each launch is given."""
    seen = []

    def launch(tiles, arguments):
        seen.append({a.device.type for a in arguments if isinstance(a, torch.Tensor)})

    monkeypatch.setattr(compiler, "launcher", lambda *_: launch)
    monkeypatch.setattr(compiler, "is_installed", lambda: True)
    monkeypatch.setattr(compiler, "on", nullcontext)
    monkeypatch.setattr(Triton, "needs_self_test", False)
    # The operators have no fake form, so their references run here.
    monkeypatch.setattr(operators, "prepare", SLICES.prepare)
    monkeypatch.setattr(route, "BACKENDS", (*BACKENDS[:-1], Triton()))
    monkeypatch.setattr(route, "_said", set())
    monkeypatch.setattr(tensors, "_is_memory", lambda tensor: tensor.is_cuda)
    monkeypatch.setattr(tracing, "_kept", {})
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: "a stream")
    return seen


def capture(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)


@needs_fake_cuda
@pytest.mark.parametrize("backend", ["conv", "slices", "fused"])
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, id=name, marks=() if kind in QUICK else pytest.mark.slow)
        for name, kind in MODELS.items()
    ],
)
def test_forward_and_backward_never_wait_and_stay_on_the_device(kind, backend, launches):
    model = learning(kind, steps=1, backend=backend)
    with FakeTensorMode(allow_non_fake_inputs=True), Copies() as copies:
        x = torch.empty(2, 1, 8, 8, device="cuda", requires_grad=True)
        u = move(model, "cuda")(x, [0.1, 0.2])
        forward = len(launches)
        gradients = gradients_of_leaves(u)
    assert len(gradients) > 1 and all(tensor.is_cuda for tensor in (u, *gradients))
    assert copies.seen == {("cpu", "cuda", False)}
    if backend == "fused" and kind.fusable:
        assert 0 < forward < len(launches) and all(devices == {"cuda"} for devices in launches)


@needs_fake_cuda
@pytest.mark.parametrize("backend", ["conv", "fused"])
def test_a_cuda_graph_holds_no_copy_from_the_host_and_no_kept_table(backend, launches, monkeypatch):
    model = PeronaMalik(steps=3, backend=backend)
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(2, 1, 8, 8, device="cuda")
        model(x)
        capture(monkeypatch)
        monkeypatch.setattr(tracing, "_kept", None)
        with Copies() as copies:
            model(x, [0.1, 0.2])
    assert not copies.seen
    assert len(launches) == (6 if backend == "fused" else 0)


@needs_fake_cuda
def test_a_capture_on_torch_2_9_asks_for_no_random_state(monkeypatch):
    def refuse(*_):
        raise RuntimeError("Cannot call CUDAGeneratorImpl::current_seed during CUDA graph capture")

    monkeypatch.setattr(tensors, "_BEFORE_2_10", True)
    monkeypatch.setattr(torch.cuda, "get_rng_state", refuse)
    monkeypatch.setattr(torch.utils.checkpoint, "checkpoint", refuse)
    model = Heat(steps=4, backend="slices", recompute=True)
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(1, 1, 8, 8, device="cuda", requires_grad=True)
        capture(monkeypatch)
        assert model(x).requires_grad
    with compiling._drawing_as_before(torch.get_rng_state()[None], torch.device("cuda")):
        pass


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_cuda_graph_holds_steps_that_would_be_recomputed():
    model = PeronaMalik(steps=9, backend="slices", recompute=True)
    x, stream = torch.rand(1, 1, 16, 16, device="cuda", requires_grad=True), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        (expected,) = torch.autograd.grad(model(x).square().sum(), x)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph(), stream=stream):
        (found,) = torch.autograd.grad(model(x).square().sum(), x)
    graph.replay()
    torch.testing.assert_close(found, expected)


@needs_fake_cuda
def test_nothing_compiles_during_a_capture(launches, monkeypatch):
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(8, 8, device="cuda")
        with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Call it once before"):
            capture(patch)
            Heat(backend="fused")(x)
        assert not launches
        assert Heat(backend="fused").explain_route(x) == "Triton kernels"


@needs_fake_cuda
@pytest.mark.filterwarnings("ignore:Accessing the data pointer of FakeTensor")
@pytest.mark.parametrize("options", [{"steps": 2, "boundary": "periodic"}, {"time": 2.0}])
def test_the_arguments_of_one_call_make_no_copy_that_waits(options, launches):
    with FakeTensorMode(allow_non_fake_inputs=True), Copies() as copies:
        x = torch.empty(2, 1, 8, 8, device="cuda")
        u = PeronaMalik(backend="fused", **options)(x, guide=x, fixed=x > 0, k=5.0)
    assert u.is_cuda and launches and copies.seen <= {("cpu", "cuda", False)}


@needs_fake_cuda
def test_kept_uniforms_serve_no_call_with_other_values(launches):
    """A device's tables are not read, so only the key can tell that they are the same."""
    model = PeronaMalik(backend="fused")
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(1, 1, 8, 8, device="cuda")

        def programs(**keywords):
            tracing.programs_of(bind_call(model, x, None, **keywords))
            return tracing.programs_of(bind_call(model, x, None, **keywords))

        assert programs(k=5.0) is programs(k=5.0) is not programs(k=6.0)
        assert programs(k=x.new_empty(())) is not programs(k=x.new_empty(()))


def test_apples_gpus_get_the_plain_route_and_copies_that_wait():
    mps = torch.device("mps")
    kernels = [backend for backend in BACKENDS if "fused" in backend.choices]
    assert kernels and not any(b.serves(mps, c) for b in kernels for c in ("auto", "fused"))
    # Every device but CUDA is treated alike, and this is the one that all builds of torch have.
    with Copies() as copies:
        PeronaMalik(steps=1, backend="conv")(torch.empty(2, 1, 8, 8, device="meta"), [0.1, 0.2])
    assert copies.seen == {("cpu", "meta", True)}


def test_a_state_dict_holds_no_float64_and_loses_nothing():
    model = CoupledPDE(k=Learn(10 / 3), psi=Learn([0.1, 0.7], per_channel=True))
    learn_reference_sigma(model, 17.3)
    buffer = io.BytesIO()
    torch.save(model.state_dict(), buffer)
    state = torch.load(io.BytesIO(buffer.getvalue()))
    assert {tensor.dtype for tensor in state.values()} == {torch.float32}

    other = CoupledPDE(k=Learn(5.0), psi=Learn([1.0, 1.0], per_channel=True))
    for loading in (model, other):
        loading.load_state_dict(state)
        assert (loading.psi.source.initial, loading.reference_sigma) == ((0.1, 0.7), 17.3)
    assert model.k.source.initial == 10 / 3 and torch.equal(other.k.value, model.k.value)
    other.double().load_state_dict(model.double().state_dict())
    assert other.k.source.initial == 10 / 3


@pytest.fixture
def second_of_two(monkeypatch):
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize(
    ("gpus", "has_nccl", "named", "index", "transport"),
    [
        pytest.param(2, True, "cuda", 1, "nccl", id="a GPU each"),
        pytest.param(1, True, "cuda", 0, "gloo", id="one GPU for both"),
        pytest.param(2, True, "cuda:1", 1, "gloo", id="both name one GPU"),
        pytest.param(2, False, "cuda", 1, "gloo", id="Windows"),
    ],
)
def test_the_second_of_two_processes(
    gpus, has_nccl, named, index, transport, second_of_two, monkeypatch
):
    calls, store = [], torch.distributed.HashStore()
    store.set("torchpde/gpu/0", str(torch.device(named).index or 0))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda d: Namespace(uuid=d.index))
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(torch.distributed, "rendezvous", lambda _: iter([(store, 1, 2)]))
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda way, **_: calls.append(way))
    processes.join(processes.own_device(torch.device(named)))
    assert calls == [torch.device("cuda", index), transport]


def test_only_a_process_that_is_alone_trains_on_apples_gpu(second_of_two, monkeypatch):
    mps = torch.device("mps")
    assert processes.own_device(mps).type == "cpu"
    with pytest.raises(ValueError, match="cannot share a model on mps"):
        processes.join(mps)
    monkeypatch.setenv("WORLD_SIZE", "1")
    assert processes.own_device(mps) == mps
