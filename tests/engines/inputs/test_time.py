"""Rates that read the time, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from abm import (
    Beta,
    Environment,
    Flow,
    Model,
    Parameter,
    Parameters,
    Poisson,
    Pulse,
    Species,
    Table,
    minimum,
    time,
    where,
)
from abm.engines.counts import exact, flow_source, tabled
from abm.engines.counts.batch import SPARED, Memory
from abm.engines.state import advance, start
from abm.rules.system.draws import draw
from abm.rules.system.setup import prepare
from tests.engines.inputs.worlds import (
    AGED_POND,
    CAME,
    EVERY,
    EXACT,
    FISH,
    FRY,
    POND,
    named,
    pond,
    run,
    survivors,
)
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

SEASON = {"level": 2, "wave": 2, "wet": 1, "death": 1.5}
KNOTS = (0.7, 1.5, 2, 2.5)


def _inflow(t):
    rain = np.interp(t % 2.5, [0, 0.7, 1.5, 2, 2.5], [0, 3, 0, 1, 0])
    return 2 + 2 * math.sin(2 * math.pi * t) + rain


def _p_poisson(counts, means):
    """Row by row, after the start."""
    rows = zip(counts.T[1:], means[1:], strict=True)
    return min(p_counts(row, stats.poisson.pmf(np.arange(60), m)) for row, m in rows) * len(means)


def _many(engine):
    return 400 if engine == "mesa" else 1200


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
def test_seasonal_arrivals_with_deaths_are_poisson(model, engine):
    setup = pond(model, **SEASON)
    counts, times = run(setup, engine, _many(engine)).counts, setup.timeline.times
    assert _p_poisson(counts[..., FISH], survivors(_inflow, 1.5, times, KNOTS)) > LEVEL
    assert _p_poisson(counts[..., CAME], survivors(_inflow, 0, times, KNOTS)) > LEVEL


def test_that_check_fails_for_a_rate_frozen_between_events():
    rng, times = np.random.default_rng(1), pond().timeline.times

    def frozen():
        now, fish, rows = 0.0, 0, []
        while len(rows) < len(times):
            total = _inflow(now) + 1.5 * fish
            arrives, now = rng.random() * total < _inflow(now), now + rng.exponential(1 / total)
            rows += [fish] * (np.searchsorted(times, now) - len(rows))
            fish += 1 if arrives else -1
        return rows

    counts = np.array([frozen() for _ in range(_many("mesa"))])
    assert _p_poisson(counts, survivors(_inflow, 1.5, times, KNOTS)) < LEVEL


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
def test_a_rate_that_is_zero_now_still_fires_in_a_brief_peak_between_records(model, engine):
    setup = pond(model, burst=4e6, on=1.3, off=1.300001)
    counts = run(setup, engine, 100).counts[..., FISH]
    assert not counts[:, setup.timeline.times < 1.3].any()
    assert p_counts(counts[:, -1], stats.poisson.pmf(np.arange(30), 4)) > LEVEL


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
def test_a_litter_reads_the_time_of_its_birth(model, engine):
    setup = pond(model, 2, breed=1)
    fry, t = run(setup, engine, _many(engine)).counts[:, 1:, FRY], setup.timeline.times[1:]
    assert p_mean(fry, t**2) > LEVEL
    assert p_variance(fry[:, -1], 2 * (3**2 / 2 + 3**3 / 3)) > LEVEL


@pytest.mark.parametrize(("model", "engine"), EXACT, ids=named)
def test_a_table_of_time_and_density_together_follows_the_master_equation(model, engine):
    n = np.arange(81)

    def master(t, chances):
        flux = 0.4 * n * np.interp(n / 4 * t, [0, 10, 20, 40], [0, 1, 0.5, 3]) * chances
        return np.append(flux[1:], 0) - flux

    chances = solve_ivp(master, (0, 2), 1.0 * (n == 80), rtol=1e-8, atol=1e-11).y[:, -1]
    counts = run(pond(model, 20, 2, crowd=0.4), engine, _many(engine) // 2, size=4).counts
    assert p_counts(counts[:, -1, FISH], np.maximum(chances, 0)) > LEVEL


@pytest.mark.parametrize("engine", ["exact", "leap"])
def test_large_populations_follow_the_season(engine):
    setup, size = pond(**SEASON), 1e6
    expected = size * survivors(_inflow, 1.5, setup.timeline.times, KNOTS)[1:]
    counts = run(setup, engine, 60, size).counts[:, 1:, FISH]
    if engine == "leap":
        assert np.allclose(counts.mean(axis=0), expected, rtol=2e-3)
        return
    scores = (counts - expected) / np.sqrt(expected)
    assert p_mean(scores, 0) > LEVEL and p_variance(scores[:, ::2].ravel(), 1) > LEVEL
    state = advance(start(setup, engine, size=size, seed=1, replicates=range(1)), 3)
    assert Memory(*state.snapshot.memory).ledger[SPARED, 0] > 0.8 * state.events[0]


@pytest.mark.slow
def test_leaping_cohorts_keep_their_ages_across_changes_of_input():
    fish, wet = Species("fish", max_age=1.3), Table([0, 0.7, 1.5, 3], [0, 3, 0, 1])
    life = Flow("life", [fish.arrives(wet(time)).counted("came")])
    model = Model("short", species=[fish], schedule=life, initial={"fish": 0}, until=3)
    setup = prepare(model, record_every=0.4)
    counts, times = run(setup, "leap", 4, 1e7).counts.mean(axis=0) / 1e7, setup.timeline.times
    came = (survivors(wet.at, 0, t, KNOTS) for t in (times, np.maximum(times - 1.3, 0)))
    assert np.allclose(counts[:, 0], np.subtract(*came), atol=3e-3)


@pytest.mark.slow
def test_the_tabled_kernel_gives_the_very_same_runs(monkeypatch):
    setup = pond(POND, 3, **SEASON, luck=1, breed=0.5, crowd=0.3)
    written = run(setup, "exact", 20, 30).counts
    monkeypatch.setattr(tabled, "is_large", lambda *_: True)
    monkeypatch.setattr(exact, "flow_source", flow_source.flow_source.__wrapped__)
    assert np.array_equal(run(setup, "exact", 20, 30).counts, written)


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
def test_a_rate_that_turns_negative_is_named_and_earlier_rows_stay(model, engine):
    runs = run(pond(model, level=100, trend=-100), engine, 3)
    assert len(runs.failures) == 3 and runs.counts[:, 2, FISH].all()
    for failure in runs.failures.values():
        assert "rule 1 of 'life'" in failure.message and "became -" in failure.message
        assert failure.row in (3, 4)


@pytest.mark.parametrize("engine", ["exact", "mesa", "leap"])
def test_time_passes_evenly_through_a_flow_and_stands_in_an_endless_one(engine):
    p, seed, shoot = (
        Parameters(length=Parameter(4.0, infinite=True)),
        Species("seed"),
        Species("shoot"),
    )
    sprout = seed.at_rate(time + 0.5).leaves(Poisson(time), of=shoot).dies()
    schedule = [
        Pulse("sow", [seed.released(1)], record=False),
        Flow("grow", sprout, length=p.length),
    ]
    model = Model(
        "field", species=[seed, shoot], parameters=p, schedule=schedule, initial={}, period=0.5
    )
    finite = run(prepare(model, until=0.5), engine, 40, 100).counts[:, 1, 0]
    assert p_mean(finite, 100 * math.exp(-4 * 0.75)) > LEVEL
    endless = run(prepare(model, {"length": math.inf}, until=1.5), engine, 40, 100).counts
    assert not endless[..., 0].any()
    assert p_mean(np.diff(endless[..., 1]), [0, 50, 100]) > LEVEL


@pytest.mark.parametrize("engine", ["exact", "mesa"])
def test_a_life_table_gives_its_survivorship(engine):
    hazard = Table([0, 1, 2.5], [1.0, 0.1, 0.8], between="steps")
    ewe = Species("ewe", max_age=AGED_POND["fish"].max_age)
    life = Flow("life", [ewe.at_rate(hazard(ewe.age)).dies()])
    model = Model("sheep", species=[ewe], schedule=life, initial={"ewe": 1}, until=4)
    setup = prepare(model, record_every=1, ages={"ewe": [1] + [0] * 49_999})
    alive = run(setup, engine, 30, 100).counts[:, 1:, 0]
    assert p_mean(alive, 100 * np.exp(-np.array([1, 1.1, 1.55, 2.35]))) > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "mesa"])
@pytest.mark.parametrize("max_age", [None, 50])
def test_a_rate_with_no_bound_in_time_fails_and_never_hangs(engine, max_age):
    fish = Species("fish", max_age=max_age)
    life = Flow("life", fish.arrives(abs(time - 0.7) ** -0.5))
    setup = prepare(
        Model("m", species=[fish], schedule=life, initial={}), until=2, record_every=0.5
    )
    failures = run(setup, engine, 2, 10).failures.values()
    assert [(each.row, "rule 1" in each.message) for each in failures] == [(2, True)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "mesa"])
def test_an_endless_flow_comes_to_rest_where_a_rate_of_time_and_density_ends(engine):
    fish = Species("fish")
    cull = fish.at_rate(where(fish.density > 1 + time, 1, 0)).dies()
    day = Flow("day", cull, length=math.inf)
    setup = prepare(Model("m", species=[fish], schedule=day, initial={"fish": 3}), until=2)
    assert run(setup, engine, 2, 200).counts[:, 1:].tolist() == [[[200], [200]]] * 2


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "mesa"])
def test_an_age_weighted_total_and_a_pulse_read_inputs(engine):
    tree, nut, share = (
        Species("tree", max_age=50),
        Species("nut"),
        Environment("share", Beta(0.5, 0.2)),
    )
    mast = tree.total(time * minimum(tree.age, share))
    autumn = Pulse("autumn", tree.chance(share * (tree.age > time)).counted("hit"))
    schedule = [Flow("year", nut.arrives(mast), length=1, record=False), autumn]
    model = Model("wood", species=[tree, nut], schedule=schedule, initial={"tree": 1}, until=3)
    setup = prepare(model, ages={"tree": [0, 1, 0]})
    _, nuts, hit = np.diff(run(setup, engine, 40, 50).counts.transpose(2, 0, 1))
    shares = draw(setup, 1, range(40), 1).columns()["share"][:, 1:]
    means = 50 * shares * [0.5, 1.5, 2.5]
    assert p_variance(((nuts - means) / np.sqrt(means)).ravel(), 1) > LEVEL
    assert p_mean((nuts - means).ravel(), 0) > LEVEL
    scores = (hit - 50 * shares) / np.sqrt(50 * shares * (1 - shares))
    assert p_variance(scores.ravel(), 1) > LEVEL
