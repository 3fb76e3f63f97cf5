"""Overruling how the CPU's kernels would cut a job."""

from torchpde._engine.backends.cpu import cache_tiles, kernel


def force(monkeypatch, **choices):
    """Replace functions of `cache_tiles`, and neither use nor leave a kept plan."""
    monkeypatch.setattr(kernel, "_cached_plan", kernel.Runtime.plan)
    for name, choice in choices.items():
        monkeypatch.setattr(cache_tiles, name, choice)
