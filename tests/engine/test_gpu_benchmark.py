"""The command that measures a GPU, on a few pixels and whatever device there is."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.engine.test_triton import DEVICE

ABSENT = ("skimage", "scipy", "PIL", "tifffile", "imagecodecs", "torchvision", "tqdm")


@pytest.mark.slow
def test_it_prints_its_tables_with_no_library_for_images(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))"
    )
    names = "PeronaMalik", "learned-diffusion-fast", "FFDNet", "denoise"
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.gpu", *names, "--tiny", "--device", DEVICE],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    rows = [line.split(" | ")[0] for line in done.stdout.splitlines()]
    assert rows.count("| `PeronaMalik`") == 2 and rows.count("| `FFDNet`") == 2
    assert rows.count("| `learned-diffusion-fast`") == 3 and "| tensor, blind" in rows
