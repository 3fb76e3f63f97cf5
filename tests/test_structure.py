"""The shape of the package: its layers, its public names, and what importing it costs."""

import ast
import graphlib
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import torchpde
from torchpde._engine.route import CHOICES
from torchpde.models._names import MODELS

PACKAGE = Path(torchpde.__file__).parent
LAYERS = [
    {"_util", "_pickles"},
    {"_graph"},
    {"_numerics"},
    {"_engine"},
    {"_steady"},
    {"_model"},
    {"models", "_upsample"},
    {"_noise", "noise", "metrics"},
    {"_files"},
    {"_denoise"},
    {"_fit", "_inpaint", "_plots"},
    {"_cli", "plot", "adapters", "__main__", "__init__"},
]


def layer(module):
    part = f"{module}.__init__".split(".")[1]
    (found,) = (i for i, parts in enumerate(LAYERS) if part in parts)
    return found


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


SOURCES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def nodes_of(module):
    return ast.walk(ast.parse(SOURCES[module].read_text(encoding="utf-8")))


def imports_of(module):
    """The modules of torchpde that one imports: also in a function, or under TYPE_CHECKING."""
    for node in nodes_of(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in SOURCES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                candidates = (f"{node.module}.{alias.name}", node.module)
                yield from [name for name in candidates if name in SOURCES][:1]


IMPORTS = {module: set(imports_of(module)) for module in SOURCES}


def test_imports_point_one_way():
    assert "torchpde._model" in IMPORTS["torchpde.models.heat"]
    edges = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert not [(module, other) for module, other in edges if layer(other) > layer(module)]


def test_no_module_imports_another_in_a_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()
    with pytest.raises(graphlib.CycleError):
        circular = IMPORTS | {"torchpde._graph.node": {"torchpde._model.diffusion"}}
        graphlib.TopologicalSorter(circular).prepare()


def test_only_the_route_picker_knows_the_back_ends():
    backends = "torchpde._engine.backends"
    outside = [module for module in SOURCES if not module.startswith(backends)]
    knowing = [m for m in outside if any(other.startswith(backends) for other in IMPORTS[m])]
    assert knowing == ["torchpde._engine.route"]
    # "auto" names no back end, but the wish to have one picked.
    names = set(CHOICES) - {"auto"}
    for module in outside:
        comparisons = (node for node in nodes_of(module) if isinstance(node, ast.Compare))
        constants = {getattr(n, "value", None) for c in comparisons for n in ast.walk(c)}
        assert not constants & names, module


def test_the_public_names():
    classes = {kind.__name__ for kind in MODELS.values()}
    assert set(torchpde.__all__) - classes == {
        *("Curve", "Diffusion", "Grid", "Learn", "PerStep", "Predict", "Rule", "Stiffness"),
        *("NoiseEstimate", "denoise", "estimate_noise", "fit", "inpaint", "load", "pretrained"),
        *("LinearDiffusion", "Propagation", "upsample"),
        *("metrics", "noise", "plot"),
    }
    assert all(getattr(torchpde, name).__doc__ for name in torchpde.__all__)


def test_public_classes_pickle_under_a_public_path():
    classes = [getattr(torchpde, name) for name in torchpde.__all__ if name[0].isupper()]
    assert not [kind for kind in classes if "._" in kind.__module__]
    assert pickle.loads(pickle.dumps(classes)) == classes


def test_importing_loads_torch_and_numpy_only():
    script = """
import sys, numpy, torch
before = set(sys.modules)
import torchpde
new = set(sys.modules) - before
tops = {name.partition(".")[0] for name in new} - set(sys.stdlib_module_names)
print(sorted(tops - {"torch", "numpy"}), "torch._dynamo" in new)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == (
        "['torchpde'] False"
    )


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        torchpde.plot.curves(torchpde.PeronaMalik())


def test_a_first_blind_call_loads_neither_torchs_compiler_nor_sympy():
    """They take over a second, which is several times the call's own time."""
    script = (
        "import sys, torch, torchpde\n"
        "torchpde.denoise(torch.rand(64, 64))\n"
        "torchpde.denoise(torch.rand(3, 64, 64))\n"
        "torchpde.denoise(torch.rand(16, 32, 32), spatial_dims=3)\n"
        "bands = torch.rand(48, 48) + 0.05 * torch.randn(12, 48, 48)\n"
        "torchpde.denoise(bands, channel_axis=0)\n"
        "print(*{'torch._dynamo', 'sympy'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script], text=True).strip()
