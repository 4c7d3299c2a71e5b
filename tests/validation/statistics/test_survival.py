"""The intervals of extinction times, on lifetimes that NumPy draws."""

import numpy as np
import pytest
from scipy import stats

from abm.validation.statistics.survival import Curve, Survival

LAWS = {"exponential": stats.expon(), "last of ten": stats.exponweib(10, 1)}


def survival(lives, times, level=0.95, *, between=True):
    """As seen at these records. Without `between`, each death is put at the record after it."""
    rows = np.searchsorted(times, lives)
    died, left = np.bincount(rows, minlength=len(times) + 1)[:-1] * 1.0, np.zeros(len(times))
    left[-1] = np.sum(rows == len(times))
    earliest = np.append(0, times[:-1]) if between else times
    return Survival(Curve(earliest, died, left), Curve(times, died, left), level)


def coverage(law, every, runs, until=20, experiments=1000, **options):
    """The share of experiments whose intervals hold the mean, and the median."""
    rng, times = np.random.default_rng(1), np.arange(0, until + every / 2, every)
    mean, median, held = law.expect(lambda t: np.minimum(t, until)), law.median(), []
    for lives in law.rvs((experiments, runs), random_state=rng):
        found = survival(lives, times, **options)
        (_, low, high), (_, first, last) = found.mean(), found.median()
        held.append((low <= mean <= high, not (first > median or last < median)))
    return np.mean(held, axis=0)


# Of 1,000 experiments, 95 % ± 2.7 % is four standard errors.
@pytest.mark.parametrize(("law", "runs"), [("exponential", 30), ("last of ten", 200)])
def test_with_dense_records_about_95_per_cent_of_intervals_hold_the_truth(law, runs):
    mean, median = coverage(LAWS[law], 0.03, runs, until=9)
    assert 0.923 < mean < 0.977
    assert 0.923 < median < 0.99  # counts are whole numbers, so this interval is a little wide


@pytest.mark.parametrize("law", LAWS)
def test_with_sparse_records_they_still_do_and_times_taken_at_the_records_do_not(law):
    assert min(coverage(LAWS[law], 1, 200, experiments=300)) >= 0.95
    assert coverage(LAWS[law], 1, 200, experiments=100, between=False)[0] < 0.1


def test_the_width_is_needed_where_deaths_come_just_after_a_record():
    class JustAfter(stats.rv_continuous):
        def _ppf(self, q):
            return np.ceil(-3 * np.log1p(-q)) + 1e-9

    lives = JustAfter().rvs(size=(1000, 100), random_state=np.random.default_rng(2))
    truth, times = 1 / (1 - np.exp(-1 / 3)), np.arange(60.0)
    held = np.mean(
        [low <= truth <= high for _, low, high in (survival(x, times).mean() for x in lives)]
    )
    assert 0.923 < held < 0.977


@pytest.mark.parametrize("until", [0.01, 0.04])
def test_they_hold_where_few_runs_die_or_none(until):
    assert coverage(LAWS["exponential"], until / 50, 50, until, 500)[0] > 0.92


def test_estimates_lie_between_the_records():
    found = survival(np.random.default_rng(3).uniform(0, 4, 40_000), np.arange(6.0) * 0.8)
    assert found.mean().value == pytest.approx(2, abs=0.025)
    assert found.median() == pytest.approx((2, 1.6, 2.4), abs=0.04)
