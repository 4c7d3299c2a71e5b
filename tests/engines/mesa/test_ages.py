"""Continuous age in the Mesa engine, against exact survival curves."""

import math

import numpy as np
import pytest
from scipy import stats

import abm
from abm import Flow, Pulse, Species, exp, log, where
from abm.engines.core.history import NOBODY
from abm.engines.mesa import thinning as mesa_thinning
from abm.engines.mesa.engine import run, trace
from abm.engines.mesa.model import AgentModel
from tests.engines.mesa.cases import job_of, model_of

aged, plain = Species("aged", max_age=4), Species("plain")
staged = Species("staged", states=["well", "ill"], max_age=4)
NEWBORN = [1] + [0] * 9999  # starting ages below 0.0004


def cohort(rules, initial, size, until, replicates=1, **more):
    ages = {species.name: NEWBORN for species in initial if species.max_age is not None}
    model = model_of(Flow("f", rules), initial)
    return job_of(model, size, replicates, until=until, ages=ages, **more)


def ends(job, compartment=0):
    """The times at which individuals left a compartment."""
    runs, history = trace(job)
    assert not runs.failures
    return np.array([c.time for c in history if c.before == compartment != c.after])


def fits(times, hazard, factor=1.0):
    """The p-value of the times against the law with this cumulative hazard."""
    return stats.kstest(times, lambda t: -np.expm1(-factor * hazard(t))).pvalue


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        (2 * aged.age, lambda t: t**2),
        (exp(12 * aged.age) / 100, lambda t: np.expm1(12 * t) / 1200),  # 7e18 at the greatest age
        (where(aged.age < 1, 0, 5), lambda t: 5 * np.maximum(t - 1, 0)),
    ],
    ids=["weibull", "gompertz", "step"],
)
def test_lifespans_follow_the_survival_curve(rate, hazard):
    times = ends(cohort([aged.at_rate(rate).dies()], {aged: 1}, 1500, 4))
    assert len(times) == 1500
    assert fits(times, hazard) > 1e-4
    assert fits(times, hazard, 1.3) < 1e-4


def test_a_rate_is_bounded_although_intervals_over_a_whole_band_find_no_bound():
    rate = 0.1 / (aged.age**2 - 2 * aged.age + 1.01)  # its integral is an arctangent
    times = ends(cohort([aged.at_rate(rate).dies()], {aged: 1}, 100, 1))
    hazard = math.atan(10)
    assert stats.binomtest(len(times), 100, -math.expm1(-hazard)).pvalue > 1e-4


def test_age_runs_on_through_a_change_of_state():
    rules = [staged.well.at_rate(50).becomes(staged.ill), staged.at_rate(2 * staged.age).dies()]
    _, history = trace(cohort(rules, {staged: 1}, 1000, 4))
    deaths = [change.time for change in history if change.after == NOBODY]
    assert fits(deaths, lambda t: t**2) > 1e-4


@pytest.mark.parametrize("meets", [True, False], ids=["as the one that meets", "as the one met"])
def test_a_meeting_reads_each_ones_own_age(meets):
    # The old are aged 2 + t. They meet the young, aged t, at (2 + t) × t², or the other way round.
    old, young = Species("old", max_age=10), aged
    rate = old.age * young.age**2
    rule = young.meets(old, rate=rate).dies() if meets else old.meets(young, rate=rate).eats()
    model = model_of(Flow("f", [rule]), {young: 1, old: 1})
    ages = {"aged": NEWBORN, "old": np.roll(NEWBORN, 2000).tolist()}
    times = ends(job_of(model, 800, until=3, ages=ages))
    assert fits(times, lambda t: 2 * t**3 / 3 + t**4 / 4) > 1e-4
    assert fits(times, lambda t: t**4 / 4 + 4 * t**3 / 3 + 2 * t**2) < 1e-4


def test_in_a_meeting_within_a_species_only_the_elder_eats():
    rule = aged.meets(aged, rate=where(aged.age > aged.partner_age + 1, 5, 0)).eats()
    _, history = trace(job_of(model_of(Flow("f", [rule]), {aged: 1}), 100, until=0.5))
    born = {change.individual: change.time for change in history if change.before == NOBODY}
    gaps = [born[change.individual] - born[change.other] for change in history if change.met]
    assert len(gaps) > 10 and min(gaps) > 1


def test_a_total_drifts_between_events_and_is_seldom_summed():
    job = cohort([plain.at_rate(aged.total(3 * aged.age**2)).dies()], {plain: 1, aged: 1}, 1500, 3)
    times = ends(job)
    assert fits(times, lambda t: t**3) > 1e-4
    assert fits(times, lambda t: t**3, 1.3) < 1e-4
    model = AgentModel(job)
    model.run_model()
    assert 0 < sum(total.sums for total in model.reader.totals.values()) < model.events / 10


def test_a_totals_bounds_hold_it_through_births_deaths_moves_and_pulses():
    load = staged.ill.total(exp(-staged.age) * (staged.age - 1) ** 2)
    rules = [
        staged.well.at_rate(0.3 + load).becomes(staged.ill),
        staged.ill.at_rate(0.5).becomes(staged.well),
        staged.at_rate(0.4).leaves(1, of=staged.ill),
    ]
    pulse = Pulse("p", [staged.chance(0.2).dies(), staged.ill.immigrates(0.2)])
    model = AgentModel(job_of(model_of([Flow("f", rules, length=0.5), pulse], {staged: 1}), 40))
    (total,), checked = model.reader.totals.values(), 0
    while model.running:
        model.proceed(model.now + 0.013)
        ill = np.array([agent.age for agent in model.agents if agent.state == "ill"])
        expected = np.sum(np.exp(-ill) * (ill - 1) ** 2) / 40
        assert total.exact() == pytest.approx(expected)
        if model.now < total.until:
            low, high = total.bounds()
            assert low - 1e-12 <= expected <= high + 1e-12
            checked += 1
    assert checked > 500


def test_the_greatest_age_kills_on_the_instant_and_ages_are_binned():
    model = model_of(Flow("f", [aged.at_max_age().leaves(2)]), {aged: 1}, record_every=0.5)
    runs, history = trace(job_of(model, 4, until=4.5, age_bins=2))  # aged 0.5, 1.5, 2.5 and 3.5
    assert [c.time for c in history if c.after == NOBODY] == [0.5, 1.5, 2.5, 3.5, 4.5, 4.5]
    assert runs.counts[0, :, 0].tolist() == [4, 5, 5, 6, 6, 7, 7, 8, 8, 10]
    assert runs.ages[0, [0, 1, 5], 0].tolist() == [[2, 2], [3, 2], [4, 3]]


def test_those_born_in_a_pulse_die_before_the_pulse_at_their_greatest_age():
    short = Species("short", max_age=1)
    schedule = [
        Flow("f", [], length=1 / 3, record=False),
        Pulse("p", [plain.each.leaves(1, of=short)]),
    ]
    counts = run(job_of(model_of(schedule, {short: 0, plain: 1}), 1, until=20)).counts
    assert counts[0, :, 0].tolist() == [0, 1, 2] + [3] * 58


def test_a_pulse_reads_each_individuals_age():
    cull = Pulse("p", [aged.chance(where(aged.age > 2, 1, 0)).dies()])
    model = AgentModel(job_of(model_of([Flow("f", [], length=1), cull], {aged: 1}), 40, until=1))
    model.run_model()
    assert sorted(agent.age for agent in model.agents) == pytest.approx(1.05 + np.arange(10) / 10)


def test_recording_more_does_not_change_an_aged_run():
    coarse, fine = (job_of("age-structure", 10, until=2, record_every=e) for e in (1, 0.01))
    assert trace(coarse)[0].counts[0].tolist() == trace(fine)[0].counts[0, ::100].tolist()


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (1 / (4 - aged.age), "no finite bound"),
        (-aged.age, "became -"),
        (0.01 * (1 - aged.age), "became -"),
        (log(aged.age - 5), "became nan"),
    ],
)
def test_a_rate_without_a_sound_value_or_bound_stops_the_run(rate, message):
    runs = run(job_of(model_of(Flow("f", [aged.at_rate(rate).dies()]), {aged: 1}), 500, until=4))
    assert message in runs.failures[0].message


def test_a_bound_that_is_passed_stops_the_run(monkeypatch):
    monkeypatch.setattr(mesa_thinning, "MARGIN", 0.5)
    assert "passed the bound" in run(job_of("age-structure", 20, until=1)).failures[0].message


@pytest.mark.slow
def test_coupled_runs_centre_on_the_pde_and_not_on_one_with_births_five_percent_off():
    job = job_of("age-structure", 300, 24, until=1)
    final = run(job).counts[:, -1] / 300
    assert stats.ttest_1samp(final, [5.20729, 0.398521]).pvalue.min() > 1e-4
    off = abm.limit("age-structure", size=1, until=1, parameters={"birth_peak": 5.5 * 1.05})
    assert stats.ttest_1samp(final[:, 0], off.prey.iloc[-1]).pvalue < 1e-4
