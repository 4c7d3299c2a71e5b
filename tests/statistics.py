"""Statistical checks that the tests share. Each gives a p-value, to hold against `LEVEL`.

Tests are seeded and take their power from the sample size. `test_statistics.py` shows each check
failing on a wrong sample.
"""

import numpy as np
from scipy import stats

LEVEL = 1e-4


def _corrected(p_values):
    """The least of several p-values, with Bonferroni's allowance."""
    return min(1.0, np.min(p_values) * np.size(p_values))


def _z_test(terms, expected):
    gap = terms.mean(axis=0) - expected
    error = terms.std(axis=0, ddof=1) / np.sqrt(len(terms))
    exact = np.where(np.abs(gap) <= 1e-9 * (1 + np.abs(expected)), 0.0, np.inf)
    z = np.where(error > 0, gap / np.where(error > 0, error, 1), exact)
    return _corrected(2 * stats.norm.sf(np.abs(z)))


def p_mean(sample, mean):
    """Whether a sample, with replicates along its first axis, has these means."""
    return _z_test(np.asarray(sample, dtype=float), mean)


def p_variance(sample, variance):
    """Whether it has these variances. The error comes from its own fourth moments."""
    sample = np.asarray(sample, dtype=float)
    squares = (sample - sample.mean(axis=0)) ** 2 * len(sample) / (len(sample) - 1)
    return _z_test(squares, variance)


def p_counts(sample, pmf):
    """Whether whole numbers follow `pmf[k]`, by chi-square. What `pmf` lacks of 1 lies above it."""
    pmf = np.append(pmf, max(1 - np.sum(pmf), 0))
    seen = np.bincount(np.minimum(np.asarray(sample, dtype=int), len(pmf) - 1), minlength=len(pmf))
    if seen[:-1][pmf[:-1] == 0].any():
        return 0.0
    cuts, held, left = [0], 0.0, float(len(sample))
    for k, expected in enumerate(pmf * len(sample)):
        held, left = held + expected, left - expected
        if held >= 10 and left >= 10:
            cuts, held = [*cuts, k + 1], 0.0
    assert len(cuts) > 1, "too few replicates to test anything"
    expected = np.add.reduceat(pmf, cuts)
    return stats.chisquare(np.add.reduceat(seen, cuts), expected / sum(expected) * len(sample))[1]


def p_same(first, second):
    """Whether two samples share one law, column by column: in mean, spread and distribution."""
    first, second = (np.asarray(x, dtype=float).reshape(len(x), -1) for x in (first, second))
    p_values = [1.0]
    for a, b in zip(first.T, second.T, strict=True):
        both = np.concatenate([a, b])
        if np.ptp(both) == 0:
            continue
        p_values.append(stats.ks_2samp(a, b, method="asymp").pvalue)
        for scores in (both, np.abs(both - np.median(both))):
            if np.ptp(scores) > 0:  # ranks keep the level where counts are skewed
                p_values.append(stats.mannwhitneyu(scores[: len(a)], scores[len(a) :]).pvalue)
    return _corrected(p_values)
