"""A signal ends a run in order, and the same command resumes it."""

import json
import signal
import sys
import time
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from tests.files.file_support import names, noisy, run
from torchpde._cli.folders import journal, runner
from torchpde._cli.folders.file_denoiser import FileDenoiser
from torchpde._util.atomic import atomic_path
from torchpde._util.interrupts import orderly_termination

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
OPTIONS = ("--report", "report.json", "--residual", "removed")


@pytest.fixture(autouse=True)
def _as_in_a_terminal():
    """Under `nohup`, a hang-up is rightly ignored."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


def send(number=signal.SIGTERM):
    signal.raise_signal(number)


class Finalised:
    def __del__(self):
        send()


def in_a_weak_reference():
    weakref.finalize(set(), send)


def swallowed():
    with suppress(KeyboardInterrupt):
        send()


def as_another_error():
    try:
        send()
    except KeyboardInterrupt:
        raise OSError("a library's own words") from None


@pytest.mark.parametrize(
    "arrive",
    [lambda: send(signal.SIGHUP), Finalised, in_a_weak_reference, swallowed, as_another_error],
)
@pytest.mark.parametrize("goes_on", [0, 60])
def test_no_signal_is_lost(tmp_path, capsys, arrive, goes_on):
    finished = []
    with (
        pytest.raises(KeyboardInterrupt),
        orderly_termination(),
        atomic_path(tmp_path / "a") as draft,
    ):
        draft.write_text("half")
        arrive()
        for _ in range(100 * goes_on):
            time.sleep(0.01)
        finished.append(goes_on)
    assert (list(tmp_path.iterdir()), any(finished), capsys.readouterr().err) == ([], False, "")


def test_a_second_signal_spares_the_clean_up():
    cleaned = []
    with pytest.raises(KeyboardInterrupt), orderly_termination():
        try:
            send()
        finally:
            send()
            cleaned.append(True)
    assert cleaned


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(journal, "user_state_path", lambda *_, **__: tmp_path / "state")
    monkeypatch.setattr(runner, "_BATCH_FILES", 1)
    Path("in").mkdir()
    for seed, name in enumerate("abcd"):
        np.save(f"in/{name}.npy", noisy(seed=seed))


def interrupt_second_file(monkeypatch, *options):
    calls, real = iter(range(9)), FileDenoiser.__call__

    def denoise(*args):
        if next(calls) == 1:
            send()
        return real(*args)

    with monkeypatch.context() as patch:
        patch.setattr(FileDenoiser, "__call__", denoise)
        assert run("in", "out", *OPTIONS, *options) == 130


def reported():
    return [entry["outputs"][0] for entry in json.loads(Path("report.json").read_text())["files"]]


@pytest.mark.parametrize("options", [[], ["--skip-existing"], ["--overwrite"]])
def test_the_same_command_resumes(folder, monkeypatch, capsys, options):
    for done in ("a", "ab"):
        interrupt_second_file(monkeypatch, *options)
        assert names(Path("out")) == names(Path("removed")) == [f"{name}.npy" for name in done]
    assert run("in", "out", *OPTIONS, *options) == 0
    assert "2 denoised, 2 already done" in capsys.readouterr().err
    assert reported() == [f"out/{name}.npy" for name in "abcd"]
    assert names(Path("state")) == []


@pytest.mark.parametrize("change", ["in/a.npy", "out/a.npy", "options"])
def test_what_has_changed_does_not_count_as_done(folder, monkeypatch, capsys, change):
    interrupt_second_file(monkeypatch)
    if change != "options":
        np.save(change, noisy(9, 9))
    assert run("in", "out", *OPTIONS, *["--strength", "2"] * (change == "options")) == 1
    assert "a.npy: already there" in capsys.readouterr().err


def test_skip_existing_continues_its_own_report_and_no_other(folder):
    Path("in/b.npy").write_text("still being copied")
    assert run("in", "out", *OPTIONS, "--skip-existing") == 1
    np.save("in/b.npy", noisy())
    assert run("in", "out", *OPTIONS, "--skip-existing") == 0
    assert run("in", "elsewhere", "--report", "report.json", "--skip-existing") == 1
    assert run("in", "out", *OPTIONS, "--skip-existing", "--strength", "2") == 1
    assert reported() == [f"out/{name}.npy" for name in "abcd"]
