import pytest

from torchpde import Heat, Learn
from torchpde._cli import main
from torchpde._engine.backends.eager import EagerStepper
from torchpde._engine.fused import FusedStepper


def check(capsys, *arguments):
    status = main(["check", "--device", "cpu", "--size", "16", *arguments])
    return status, capsys.readouterr().out


def test_the_table_names_the_machine_the_kernels_and_the_times(capsys):
    status, text = check(capsys, "--model", "heat")
    (row,) = (line.split() for line in text.splitlines() if line.startswith("heat "))
    assert status == 0 and text.isascii() and "torch 2." in text and "All routes agree" in text
    assert row[:4] == ["heat", "ok", "C++", "kernels"]
    assert all(float(time) > 0 for time in row[4:7]) and float(row[7]) < 1e-3


def test_a_saved_model_with_values_for_two_channels(capsys, tmp_path):
    Heat(steps=2, dt=Learn([0.1, 0.2], per_channel=True)).save(tmp_path / "model")
    assert check(capsys, "--model", str(tmp_path / "model"))[0] == 0


@pytest.mark.parametrize("error", [1e-3, float("nan")])
def test_a_wrong_route_fails_the_check(error, capsys, monkeypatch):
    whole_call = FusedStepper.whole_call

    def wrong_call(*given):
        return lambda *images: whole_call(*given)(*images) + error

    monkeypatch.setattr(FusedStepper, "whole_call", wrong_call)
    status, text = check(capsys, "--model", "heat")
    assert status == 1 and "DIFFERS" in text and "heat: fused is off by" in text


def test_a_route_that_crashes_leaves_the_others_in_the_table(capsys, monkeypatch):
    advance = EagerStepper.advance

    def crash_on_slices(self, *given, **options):
        if self.problem.backend == "slices":
            raise RuntimeError("illegal memory access")
        return advance(self, *given, **options)

    monkeypatch.setattr(EagerStepper, "advance", crash_on_slices)
    status, text = check(capsys, "--model", "heat")
    assert status == 1 and "C++ kernels" in text
    assert "heat: slices fails: RuntimeError: illegal memory access" in text


@pytest.mark.parametrize(
    ("arguments", "status"), [(["--size", "0"], 2), (["--device", "tpu"], 2), (["--model", "x"], 1)]
)
def test_bad_arguments_print_no_table(arguments, status, capsys):
    assert check(capsys, *arguments) == (status, "")
