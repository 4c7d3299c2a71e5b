"""Seno & Kohno's closed forms, against published values and against iterating their system."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from abm import InputError
from abm.models.search_image.theory import State, Theory

seasons = st.fixed_dictionaries(
    {
        "day_length": st.just(math.inf),
        "season_days": st.integers(1, 30),
        "keep_averse": st.floats(0, 1),
        "keep_keen": st.floats(0, 1),
        "defended_growth": st.floats(0.2, 12),
        "mimic_growth": st.floats(0.2, 12),
        "defended_crowding": st.floats(0.005, 0.5),
        "mimic_crowding": st.floats(0.005, 0.5),
        "defended": st.floats(0.1, 60),
        "mimic": st.floats(0, 60),
        "predator": st.floats(0.2, 2),
    }
)


def iterated_extinction_year(theory, most=3000):
    prey = theory.settings.defended, theory.settings.mimic
    for year in range(1, most):
        prey = theory.next_year(*prey)
        if prey[0] == 0:
            return year
    return None


def test_check_values():
    theory = Theory()
    assert theory.toll() == approx(45.1)
    assert theory.equilibrium() == approx((172.944557, 132.944557), abs=5e-7)
    assert theory.threshold() == approx(52.155443, abs=5e-7)
    assert Theory("fig3a").extinction_day() is None
    assert Theory("fig3b").extinction_day() == 30


@given(seasons)
def test_eqs_10_to_15_follow_from_the_days(values):
    theory = Theory(**values)
    rows = theory.trajectory(1)
    dawns = [theory.defended_at_dawn(day) for day in range(1, values["season_days"] + 2)]
    assume(all(abs(values["defended"] - theory.toll(k)) > 1e-9 for k in range(len(dawns))))
    assert rows["defended"][:-1].tolist() == approx(dawns, abs=1e-9)
    assert rows["defended"].iloc[-2] == approx(theory.survivors(), abs=1e-9)
    assert theory.extinction_day() == next(iter(rows.index[rows["defended"] == 0]), None)
    bred = theory.next_year(values["defended"], values["mimic"])
    assert tuple(rows.iloc[-1][["defended", "mimic"]]) == approx(bred, abs=1e-8)


@pytest.mark.parametrize(("start", "day"), [(1, 1), (1.9, 2), (1.91, 3), (45.1, 50), (45.11, None)])
def test_eq_12_on_its_boundaries(start, day):
    assert Theory(defended=start).extinction_day() == day


def test_eq_12_where_no_predator_forgets():
    assert Theory(keep_averse=1, defended=0.5).extinction_day() == 1
    assert Theory(keep_averse=1, defended=1.5).extinction_day() is None


@pytest.mark.parametrize(
    "dawn",
    [
        State(3, 2, 0.9, 0, 0.1),
        State(0.3, 2, 0.9, 0, 0.1),
        State(0.5, 0.2, 0.5, 0.3, 0.2),
        State(0.2, 1.8, 1),
        State(0.5, 0, 1),
        State(0, 2, 0.8, 0.1, 0.1),
    ],
    ids=["E+", "E0", "keen at dawn", "alpha is 1", "no mimic", "only mimics"],
)
def test_eq_7_is_where_a_long_day_ends(dawn):
    assert Theory(day_length=math.inf).dusk(dawn) == approx(
        Theory(day_length=500).dusk(dawn), abs=1e-8
    )


@given(st.floats(0.05, 1), st.floats(0.1, 2), st.floats(0.1, 2), st.floats(0.05, 1))
@example(0.1, 0.2, 1.8, 0.5)  # α = 1
def test_the_relation_between_keen_and_naive_holds_along_a_day(ratio, defended, mimic, time):
    theory, dawn = Theory(keen_ratio=ratio, day_length=time), State(defended, mimic, 0.9, 0, 0.1)
    later = theory.dusk(dawn)
    assert theory.keen_given_naive(dawn, later.naive) == approx(later.keen, rel=1e-7)
    assert later.mimic / later.defended == approx(mimic / defended, rel=1e-7)  # eq. 5: u = X / M


@settings(max_examples=200)
@given(seasons)
def test_eqs_16_to_19_give_the_year_that_iterating_eq_15_does(values):
    theory = Theory(**values)
    assume(abs(values["defended"] - theory.threshold()) > 1e-6)
    assume(abs(values["defended"] - theory.toll()) > 1e-6)
    assert theory.extinction_year() == iterated_extinction_year(theory)


@pytest.mark.parametrize(
    ("values", "year"),
    [
        ({"defended": 52.155}, 7),
        ({"defended_growth": 6.2, "defended": 100}, 24),
        ({"defended_growth": 0.1, "defended": 100}, 2),
        ({"defended_growth": 9, "defended_crowding": 1, "season_days": 1, "predator": 4,
          "defended": 5.9}, 30),
    ],
    ids=["real roots", "complex roots", "negative roots", "double root"],
)  # fmt: skip
def test_eq_19_with_each_kind_of_root(values, year):
    theory = Theory(**values)
    assert theory.extinction_year() == iterated_extinction_year(theory) == year


@given(seasons)
def test_eqs_20_to_23_describe_a_fixed_point_of_eq_15(values):
    theory = Theory(**values)
    defended, mimic = theory.equilibrium()
    assert theory.next_year(defended, mimic) == approx((defended, mimic))
    if theory.can_persist():
        assert theory.next_mimic(3) == approx(theory.next_year(defended, 3)[1])
        assert theory.mimic_persists() == (theory.next_mimic(1e-12) > 1e-12) == (mimic > 0)
        assert theory.equilibrium_ratio() == approx(mimic / defended)
        assert theory.next_year(theory.threshold(), 0)[0] == approx(theory.threshold())
    else:
        assert (defended, mimic, theory.mimic_persists()) == (0, 0, False)
        assert math.isnan(theory.equilibrium_ratio())


def test_the_mimic_affects_the_defended_prey_only_in_finite_days():
    def survivors(**values):
        rows = Theory(defended=5, season_days=4, **values).trajectory(1)
        return rows["defended"].iloc[-2]

    assert survivors(day_length=math.inf, mimic=0) == survivors(day_length=math.inf, mimic=20)
    assert survivors(day_length=0.2, mimic=0) > 1.3 * survivors(day_length=0.2, mimic=20)


@pytest.mark.parametrize(("size", "percent"), [(30, 27.8903), (100, 12.3074)])
def test_extinction_probability_check_values(size, percent):
    chances = Theory("threshold").extinction_probability(size=size, years=10)
    assert 100 * chances[10] == approx(percent, abs=5e-5)


@given(st.floats(0.5, 6), st.floats(0, 1), st.integers(0, 30), st.integers(1, 4))
def test_extinction_probability_equals_that_of_the_whole_chain(growth, keep, founders, days):
    counts, crowding = np.arange(120), 0.2
    eaten = np.arange(1, days + 1)
    season = np.zeros((len(counts), len(counts)))
    for dead, chance in zip(eaten, stats.binom.pmf(eaten - 1, days - 1, 1 - keep), strict=True):
        season[counts, np.maximum(counts - dead, 0)] += chance
    breeding = stats.poisson.pmf(counts, (growth * counts / (1 + crowding * counts))[:, None])
    after = itertools.accumulate([season @ breeding] * 6, np.matmul)
    theory = Theory(
        defended=founders,
        defended_growth=growth,
        defended_crowding=crowding,
        keep_averse=keep,
        season_days=days,
    )
    assert theory.extinction_probability(size=1, years=6).tolist() == approx(
        [matrix[founders, 0] for matrix in after], abs=1e-11
    )


def test_the_exact_laws_have_the_limit_as_their_mean():
    theory = Theory()
    assert theory.defended_killed(size=4).mean() == approx(4 * 45.1)
    assert theory.mimics_killed(180, size=4).mean() == approx(180 * 200 / 401)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Theory("fig3"), "Unknown scenario 'fig3'. Did you mean"),
        (lambda: Theory(keep_avers=0.1), "Did you mean 'keep_averse'"),
        (lambda: Theory(keep_averse=1.3), "between 0 and 1"),
        (lambda: Theory(defended_crowding=0), "above 0"),
        (lambda: Theory().trajectory(1.5), "years = 1.5: must be a whole number"),
        (lambda: Theory().defended_at_dawn(0), "day = 0: .* at least 1"),
        (lambda: Theory().defended_killed(size=0), "size = 0"),
        (lambda: Theory().mimics_killed(100, size=1), "under 100"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
