"""Random numbers that depend on a few keys alone, so that any process can draw them at any time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch


@contextmanager
def fixed_seed(*keys: int) -> Iterator[None]:
    """Make torch's random numbers on the CPU depend on `keys` alone, within the block."""
    generator = torch.default_generator
    state = generator.get_state()
    generator.manual_seed(int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0]))
    try:
        yield
    finally:
        generator.set_state(state)


@lru_cache(maxsize=2)
def permutation(count: int, *keys: int) -> list[int]:
    return np.random.default_rng(keys).permutation(count).tolist()
