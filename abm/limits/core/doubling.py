"""Carries a covariance through a span in which the Jacobian and the noise stand still."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm


def by_doubling(
    jacobian: np.ndarray, source: np.ndarray, covariance: np.ndarray, span: float, doublings: int
) -> np.ndarray:
    """Solves C' = JC + CJᵀ + B by Simpson's rule on a stretch that is then doubled to the span.

    So many `doublings` must leave that stretch short enough for the fastest rate.
    """
    short = span / 2**doublings
    half = expm(jacobian * short / 2)
    onward = half @ half
    added = short / 6 * (source + 4 * half @ source @ half.T + onward @ source @ onward.T)
    for _ in range(doublings):
        added, onward = added + onward @ added @ onward.T, onward @ onward
    return np.asarray(onward @ covariance @ onward.T + added)
