import numpy as np
import pytest
from scipy import stats

from tests.statistics import LEVEL, p_counts, p_mean, p_same, p_variance

CHECKS = {
    "mean": lambda sample: p_mean(sample, 10),
    "variance": lambda sample: p_variance(sample, 10),
    "counts": lambda sample: p_counts(sample, stats.poisson.pmf(range(25), 10)),
    "same": lambda sample: p_same(sample, np.random.default_rng(2).poisson(10, 50_000)),
}


@pytest.mark.parametrize("check", CHECKS)
def test_a_check_accepts_the_right_law_and_rejects_a_mean_five_percent_off(check):
    rng = np.random.default_rng(1)
    assert CHECKS[check](rng.poisson(10, 50_000)) > LEVEL
    assert CHECKS[check](rng.poisson(10.5, 50_000)) < LEVEL


@pytest.mark.parametrize("check", ["variance", "counts", "same"])
def test_a_check_of_shape_rejects_the_right_mean_with_the_wrong_spread(check):
    assert CHECKS[check](np.random.default_rng(1).binomial(50, 0.2, 50_000)) < LEVEL


def test_a_constant_sample_has_only_its_own_mean():
    assert p_mean(np.full(10, 3), 3) == 1
    assert p_mean(np.full(10, 3), 3.01) == 0
    assert p_same(np.full(30, 3), np.full(30, 4)) < LEVEL
