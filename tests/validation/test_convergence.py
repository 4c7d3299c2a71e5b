"""The gap against size."""

import numpy as np
import pytest

import abm
from abm import InputError
from abm.validation.convergence import fit_slope, open_convergence, size_needed
from tests.validation.cases import TIMES, VISITORS

SIZES = np.array([100.0, 1000, 10_000])


@pytest.fixture(scope="module")
def study():
    return abm.converge(VISITORS, SIZES, seed=1, within=0.02, workers=1)


def test_the_gap_and_the_size_needed_match_the_closed_form(study):
    kept = np.exp(-TIMES[1:])
    unit_gap = np.sqrt(np.mean((1 - kept) * (2 + kept))) / np.mean(2 - kept)
    # A mean of roots is a little below the root of the mean.
    assert (study.table.gap * SIZES**0.5 / unit_gap).between(0.88, 1.02).all()
    assert 0.75 < study.size_needed / (unit_gap / 0.02) ** 2 < 1.05 and not study.extrapolated
    assert -0.6 < study.slope_low < -0.5 < study.slope_high < -0.4
    assert study.verdict == "agrees"


def test_it_is_saved_and_opened(study, tmp_path):
    assert open_convergence(study.save(tmp_path / "out")).to_dict() == study.to_dict()


@pytest.mark.parametrize(("power", "bend", "covered"), [(-0.5, 0, 1), (-0.5, 20, 1), (-0.4, 0, 0)])
def test_the_interval_covers_a_half_only_when_it_should(power, bend, covered):
    noise = np.random.default_rng(1).normal(0, 0.02, (500, 3))
    gaps = SIZES**power * np.exp(bend / SIZES + noise)
    fits = np.array([fit_slope(SIZES, gap, np.full(3, 0.02), 199) for gap in gaps])
    assert np.mean((fits[:, 1] < -0.5) & (fits[:, 2] > -0.5)) == pytest.approx(covered, abs=0.025)


def test_sizes_beyond_those_run():
    assert size_needed(SIZES, SIZES**-0.5, 0.00101, (-0.5,)) == 990_000
    assert size_needed(SIZES, np.full(3, 0.3), 0.05, (0.0,)) is None


def test_under_chaos_the_gap_does_not_fall_as_it_should():
    found = abm.converge("broods:chaos", [1e4, 1e5, 1e6], seed=1, until=400, replicates=30)
    assert found.verdict == "finite-size" and found.slope_low > -0.4 and found.size_needed is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["search-image", "broods", "attack-probability", "age-structure"])
def test_the_interval_covers_a_half_for_each_paper(name):
    found = abm.converge(name, SIZES, seed=1, replicates=20 if name == "age-structure" else 200)
    assert -0.7 < found.slope_low < -0.5 < found.slope_high < -0.3


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ([100, 100], {}, "different sizes"),
        ([100, -1], {}, "size"),
        ([0.1, 100], {}, "nobody"),
        (SIZES, {"within": 5}, "such as 0.05"),
        (SIZES, {"replicates": 1}, "5 or more"),
        (SIZES, {"sweep": {"death": [1, 2]}}, "sweep"),
    ],
)
def test_bad_settings(sizes, options, message):
    with pytest.raises(InputError, match=message):
        abm.converge(VISITORS, sizes, **options)
