"""torch.export and ONNX, run at other sizes than they were made with."""

import onnx
import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import torchpde
from tests.models.catalogue import picture
from torchpde._cli import main
from torchpde._model.copies import learnable
from torchpde.models._names import MODELS

FREE = torch.export.Dim.DYNAMIC
QUICK = ("perona-malik",)
SIZES = [(1, 37, 22), (3, 8, 51)]


def run_onnx(path, **inputs):
    # The threads of ONNX Runtime race where this adds twice to one place.
    assert "ScatterND" not in {node.op_type for node in onnx.load(path).graph.node}
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return torch.from_numpy(session.run(None, {k: v.numpy() for k, v in inputs.items()})[0])


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in MODELS]
)
def test_every_model_exports_with_free_sizes(name, tmp_path):
    model = learnable(MODELS[name](steps=1), curves=name in QUICK)
    sizes = ({0: FREE, 2: FREE, 3: FREE}, {0: FREE})
    examples = picture(2, 3, 12, 16), torch.full((2,), 0.1)
    program = torch.export.export(model, examples, dynamic_shapes=sizes)
    torch.onnx.export(program, f=tmp_path / "m.onnx", input_names=["x", "sigma"], verbose=False)
    for batch, height, width in SIZES:
        x, sigma = picture(batch, 3, height, width), torch.linspace(0.05, 0.1, batch)
        # The exporter drops additions of tiny constants, which must not leave 0/0 behind.
        x[..., :5, :5] = x[2:] = 0.5
        expected = model(x, sigma)
        assert_close(program.module()(x, sigma), expected, atol=1e-5, rtol=0)
        assert_close(run_onnx(tmp_path / "m.onnx", x=x, sigma=sigma), expected, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_the_command_writes_the_default_model(tmp_path):
    path = tmp_path / "default.onnx"
    assert main(["export", "--out", path]) == 0
    assert torchpde.__path__[0].encode() not in path.read_bytes()
    for batch, height, width in [*SIZES, (1, 1, 1)]:
        x, sigma = picture(batch, 1, height, width), torch.linspace(0.05, 0.1, batch)
        expected = torchpde.pretrained("learned-diffusion")(x, sigma)
        assert_close(run_onnx(path, image=x, sigma=sigma), expected, atol=1e-5, rtol=0)
    before = path.read_bytes()
    assert main(["export", "--out", path, "--model", "heat"]) == 1
    assert path.read_bytes() == before


@pytest.mark.slow
def test_windows_and_coarse_grids_export_for_any_size(tmp_path):
    model, out = torchpde.NonlocalDiffusion(6, stencils=8, features=8), tmp_path / "m.onnx"
    model.save(tmp_path / "m.safetensors")
    assert main(["export", "--model", tmp_path / "m.safetensors", "--out", out]) == 0
    for batch, height, width in [*SIZES, (1, 1, 1), (1, 64, 99)]:
        x, sigma = picture(batch, 1, height, width), torch.linspace(0.05, 0.1, batch)
        assert_close(run_onnx(out, image=x, sigma=sigma), model(x, sigma), atol=1e-5, rtol=0)


@pytest.mark.parametrize(("flags", "sigma"), [(["--sigma", "0.05"], 0.05), (["--no-sigma"], None)])
def test_the_command_builds_sigma_in(flags, sigma, tmp_path):
    model = torchpde.Heat(steps=2, tol=1e-4, spatial_dims=3, spacing=(2, 1, 1))
    model.save(tmp_path / "m.safetensors")
    out = tmp_path / "m.onnx"
    assert main(["export", "--model", tmp_path / "m.safetensors", "--out", out, *flags]) == 0
    x = picture(1, 1, 5, 9, 7)
    assert_close(run_onnx(out, image=x), model(x, sigma), atol=1e-5, rtol=0)


@pytest.mark.skipif(
    torch.__version__ < "2.14", reason="torch 2.9 takes no dict on a module's class"
)
def test_a_strict_export_traces_the_whole_loop():
    model, x = learnable(torchpde.DLHPDE(steps=1), curves=True), picture(1, 1, 8, 8)
    assert_close(torch.export.export(model, (x, 0.1), strict=True).module()(x, 0.1), model(x, 0.1))
