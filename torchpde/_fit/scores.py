"""When validation shows a gain."""

import numpy as np

_SIGNIFICANT = 1.645
"""Chance gives a higher z-score once in twenty times."""

Scores = list[list[float]]
"""The validation loss, and any further measures, each on several groups of patches."""


def validation_loss(scores: Scores) -> float:
    return sum(scores[0]) / len(scores[0])


def is_clear_gain(before: list[float], after: list[float]) -> bool:
    """Whether the groups of patches gain consistently, however little.

    They do if their gains are three times their losses, or if the sum is significant by a
    sign-flip test, which takes many groups.
    """
    gains = np.subtract(before, after)
    return bool(gains.sum() > min(np.abs(gains).sum() / 2, _SIGNIFICANT * np.linalg.norm(gains)))
