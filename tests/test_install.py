"""The package as users get it, outside the checkout."""

import os
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]

DENOISE = """
import numpy as np, skimage, sys, torchpde
assert torchpde.__file__.startswith(sys.prefix), torchpde.__file__
clean = skimage.data.camera()[:128, 128:256] / 255
noisy = np.random.default_rng(0).normal(clean, 0.1)
for model in (None, torchpde.PeronaMalik(backend="fused")):
    assert np.std(torchpde.denoise(noisy, model) - clean) < 0.05
"""


def assert_denoises_once_installed(requirement, folder):
    """A new environment, which borrows this one's dependencies but not its torchpde."""
    venv.create(folder / "env")
    python = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"
    pip = [sys.executable, "-m", "pip", "--python", python]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", requirement], check=True)
    (packages,) = (folder / "env").rglob("site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    command = [python, "-I", "-W", "error::UserWarning", "-c", DENOISE]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("torchpde-*-py3-none-any.whl")
    files = {item.filename: item.file_size for item in zipfile.ZipFile(wheel).infolist()}
    assert "torchpde/py.typed" in files
    assert all(name.startswith("torchpde") for name in files)
    assert 0 < sum(size for name, size in files.items() if name.endswith(".safetensors")) < 8e6
    assert_denoises_once_installed(wheel, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_an_install_from_git(tmp_path):
    assert_denoises_once_installed(f"git+{ROOT.as_uri()}", tmp_path)
