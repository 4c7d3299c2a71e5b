"""The tests themselves, on made-up residuals: right sizes under the null, and power against it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abm.validation.statistics.tallies import MEAN, SPREAD, Tally, Windows, corrected

NOTHING = (np.zeros((1, 1)), np.zeros((1, 1)))
TRIALS = 2000  # each is a column of its own


def tally(z, slack=NOTHING):
    found = Tally(Windows(z.shape[1]), z.shape[2])
    with np.errstate(all="ignore"):
        for part in np.array_split(z, min(len(z), 3)):
            found.add(part, np.ones(part.shape, dtype=bool), slack)
    return found


def correlated(rng, replicates, memory, rows=4, trials=TRIALS):
    z = rng.normal(size=(replicates, rows, trials))
    for row in range(1, rows):
        z[:, row] = memory * z[:, row - 1] + np.sqrt(1 - memory**2) * z[:, row]
    return z


def alarms(p, level):
    """The share of trials with an alarm in any window, for each power."""
    return (np.nan_to_num(p, nan=1.0).min(axis=1) * p.shape[1] < level).mean(axis=1)


@given(st.integers(1, 3000))
def test_windows_hold_the_whole_run_and_sum_their_own_rows(rows):
    windows, values = Windows(rows), np.arange(rows, dtype=float)[:, None] ** 2
    spans = list(zip(windows.first, windows.stop, strict=True))
    assert (0, rows) in spans and (rows - 1, rows) in spans and len(spans) < 80
    assert windows.sums(values)[:, 0] == pytest.approx([values[a:b].sum() for a, b in spans])


@pytest.mark.parametrize("replicates", [1, 3, 10, 50])
@pytest.mark.parametrize("memory", [0, 0.7, 1])
def test_correlated_times_raise_no_more_alarms_than_the_level(replicates, memory):
    found = tally(correlated(np.random.default_rng(1), replicates, memory))
    with np.errstate(all="ignore"):
        assert alarms(found.against_theory(found.slack, independent=False), 0.02).max() < 0.03


def test_treating_correlated_times_as_independent_would_fail_that():
    found = tally(correlated(np.random.default_rng(1), 3, 1))
    assert alarms(found.against_theory(found.slack, independent=True), 0.02)[MEAN] > 0.1


def test_a_shift_and_a_wider_spread_are_each_found_and_slack_excuses_them():
    z = correlated(np.random.default_rng(2), 200, 0.7, trials=100)
    wide = (np.full((1, 1), 0.5), np.full((1, 1), 1.0))
    for faulty, power in ((z + 0.5, MEAN), (z * 2**0.5, SPREAD), (z / 2**0.5, SPREAD)):
        strict, lax = tally(faulty), tally(faulty, wide)
        assert alarms(strict.against_theory(strict.slack, independent=False), 1e-3)[power] > 0.95
        assert alarms(lax.against_theory(lax.slack, independent=False), 1e-3)[power] == 0


@pytest.mark.parametrize("ours", [1, 5, 100])
def test_two_samples_of_rare_events_raise_no_more_alarms_than_the_level(ours):
    z = 4.0 * (np.random.default_rng(3).random((ours + 200, 1, TRIALS)) < 0.01)
    with np.errstate(all="ignore"):
        assert alarms(tally(z[:ours]).against(tally(z[ours:])), 0.005).max() <= 0.005


def test_two_samples_that_differ_are_told_apart():
    z = correlated(np.random.default_rng(4), 600, 0.7, trials=100)
    assert alarms(tally(z[:200] + 0.6).against(tally(z[200:])), 1e-3)[MEAN] > 0.95


def test_the_correction_counts_only_tests_that_were_made():
    assert corrected(np.array([0.01, np.nan, 0.7])).tolist() == [0.02, 1, 1]
