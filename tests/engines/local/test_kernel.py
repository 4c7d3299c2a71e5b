"""What only the compiled engine for templates has: its code, its buffers, and its bounds."""

import math

import numpy as np
import pytest
from scipy import stats

import abm
from abm import Flow, Grid, Pulse, Species, Trait, Uniform, where
from abm.engines.core.history import NOBODY
from abm.engines.core.positions import at_row
from abm.engines.local import building
from abm.engines.local.engine import run
from abm.engines.simulate import simulate, trace
from abm.engines.state import advance, start
from abm.rules.system.setup import prepare
from tests.engines.local.worlds import busy, chain, island
from tests.engines.mesa.cases import job_of, model_of
from tests.statistics import LEVEL, p_mean, p_same

a = Species("a")
moth = Species("moth", traits={"z": Trait(0.1, 3, start=Uniform(0.1, 3)), "y": Trait(-99, 99)})
z = moth.z
TABLES = abm.Table([0, 1, 2], [3, 0, 1])(z) + abm.Table([0, 3], [0, 1])(z)
FORMULAS = {
    "sums": (3 - z + z * z / 7, lambda z: 3 - z + z * z / 7),
    "powers": (z**2.5 + 2**z + abm.sqrt(z) / z**2, lambda z: z**2.5 + 2**z + z**-1.5),
    "logarithms": (abm.log(1 + z) + abm.exp(-z / 3), lambda z: np.log1p(z) + np.exp(-z / 3)),
    "waves": (2 + abm.sin(5 * z) * abm.cos(z), lambda z: 2 + np.sin(5 * z) * np.cos(z)),
    "steps": (abm.floor(2 * z) + z % 0.7 + abs(z - 2), lambda z: 2 * z // 1 + z % 0.7 + abs(z - 2)),
    "choices": (
        where(z < 1, abm.minimum(z, 0.5), abm.maximum(z, 2)),
        lambda z: np.where(z < 1, np.minimum(z, 0.5), np.maximum(z, 2)),
    ),
    "tables": (TABLES, lambda z: np.interp(z, [0, 1, 2], [3, 0, 1]) + z / 3),
}


def _traced(schedule, initial, size, until=1, **more):
    return trace(
        prepare(model_of(schedule, initial, **more), until=until), "exact", size=size, seed=1
    )


@pytest.mark.parametrize("name", FORMULAS)
def test_each_operation_has_its_value_and_a_bound_that_holds(name):
    """A rate above its bound would stop the run."""
    formula, in_numpy = FORMULAS[name]
    schedule = [
        Pulse("p", [moth.each.sets(y=formula)]),
        Flow("f", [moth.at_rate(formula).dies()], length=1),
    ]
    runs, history = _traced(schedule, {moth: 1}, 2000)
    given = np.array([change.traits for change in history[2000:] if change.after != NOBODY])
    assert given[:, 1] == pytest.approx(in_numpy(given[:, 0]), rel=1e-12)
    assert not runs.failures
    chances = np.exp(-given[:, 1])
    assert abs(runs.counts[0, -1, 0] - chances.sum()) < 3.9 * math.sqrt(chances @ (1 - chances))


@pytest.mark.parametrize(
    "law",
    [
        abm.Normal(1, 2),
        abm.Uniform(-1, 3),
        abm.Gamma(2, 1),
        abm.Gamma(0.5, 1),
        abm.Beta(0.3, 0.2),
        abm.Beta(0.5, 0.4),
        abm.LogNormal(2, 0.4),
    ],
    ids=str,
)
def test_new_traits_follow_their_law(law):
    history = _traced(Pulse("p", [moth.each.sets(y=law)]), {moth: 1}, 3000)[1]
    values = np.array([change.traits[1] for change in history[3000:]])
    right, wrong = (stats.kstest(values * by, law.cumulative).pvalue for by in (1, 1.4))
    assert right > LEVEL > wrong


def _settings(replicates):
    return {"size": 6, "seed": 3, "replicates": replicates}


def test_a_replicate_is_the_same_alone_traced_in_parts_and_in_small_buffers(monkeypatch):
    setup = prepare(busy(island(edges="open")))
    whole = simulate(setup, "exact", workers=2, **_settings(range(6)))
    assert whole.events.min() > 100
    assert np.array_equal(
        simulate(setup, "exact", **_settings(range(4, 5))).counts[0], whole.counts[4]
    )
    assert np.array_equal(trace(setup, "exact", size=6, seed=3)[0].counts[0], whole.counts[0])
    state = start(setup, "exact", **_settings(range(6)))
    for row in range(len(setup.timeline.times)):
        state = advance(state, at_row(setup.timeline, row))
        assert np.array_equal(state.counts, whole.counts[:, row])
    monkeypatch.setattr(building, "FEW_MOVES", 4)
    cramped = simulate(setup, "exact", **_settings(range(6)))
    assert np.array_equal(cramped.traits, whole.traits)
    assert np.array_equal(cramped.clipped, whole.clipped)


def test_a_litter_that_overflows_the_buffer_is_not_drawn_anew():
    """Drawing again until one fits would leave out the large ones."""
    rule = moth.at_rate(1).leaves(abm.NegativeBinomial(250, 1), of=a, nearby=True).dies()
    model = model_of(Flow("f", [rule], length=math.inf), {moth: 1, a: 0}, space=Grid(1))
    litters = run(job_of(model, 1, 1000, until=1)).counts[:, -1, 1]
    assert p_mean(litters, 250) > LEVEL > p_mean(litters, 200)


def test_copies_part_ways_and_keep_the_law():
    model = model_of(Flow("f", [moth.at_rate(z).dies()]), {moth: 1}, space=Grid(2))
    setup = prepare(model, until=1, record_every=1)
    half = advance(start(setup, "exact", size=10, seed=1, replicates=range(500)), 0.5)
    ends = advance(half.take(np.repeat(np.arange(500), 2)), 1).counts[:, 0]
    assert (ends[::2] != ends[1::2]).mean() > 0.5
    mean = 20 * (math.exp(-0.1) - math.exp(-3)) / 2.9
    assert p_mean(ends[::2], mean) > LEVEL > p_mean(ends[::2], 1.15 * mean)


@pytest.mark.parametrize("land", [chain(), island(edges="open")], ids=["network", "grid"])
def test_a_history_replays_the_maps_and_nobody_outlives_the_greatest_age(land):
    setup = prepare(busy(land))
    runs, history = trace(setup, "exact", size=6, seed=1)
    last = len(setup.timeline.times) - 1
    maps = simulate(setup, "exact", size=6, seed=1, replicates=range(1), mapped=(last,)).places
    replayed, born = np.zeros_like(maps[0, 0]), {}
    for change in {change.individual: change for change in history}.values():
        replayed[change.place, change.after] += change.after != NOBODY
    assert np.array_equal(replayed[:, :3], maps[0, 0, :, :3])
    ages = [
        c.time - born.setdefault(c.individual, c.time) for c in history if 0 in (c.before, c.after)
    ]
    assert max(ages) == pytest.approx(3)
    assert not runs.failures


def test_a_rate_that_few_individuals_have_does_not_drown_the_run_in_proposals():
    """One in a thousand is a billion times as quick, and gone at once. Its bound must go too."""
    rate = where(z > 2.997, 1e9, 1)
    runs = run(job_of(model_of(Flow("f", [moth.at_rate(rate).dies()]), {moth: 1}), 5000, until=1))
    assert stats.binomtest(runs.counts[0, -1, 0], 5000, 0.999 / math.e).pvalue > LEVEL


def test_a_rate_with_no_finite_bound_stops_the_run_by_name():
    rule = a.at_rate(1 / abs(abm.time - 0.5) ** 0.5).counted("marks")
    runs = run(job_of(model_of(Flow("f", [rule]), {a: 1}, space=Grid(2)), 3, until=1))
    assert "no finite bound" in runs.failures[0].message


def test_an_endless_flow_that_never_rests_is_stopped():
    model = model_of(Flow("f", [a.at_rate(1).disperses()], length=math.inf), {a: 1}, space=Grid(2))
    assert "no sign of coming to rest" in run(job_of(model, 3, until=1)).failures[0].message


def test_many_states_that_share_their_crowding_have_the_law_of_one():
    def logistic(count):
        kind = Species("kind", [f"s{k}" for k in range(count)])
        rules = [kind.at_rate(kind.density).dies(), kind.at_rate(1).leaves(1)]
        model = abm.Model(
            "many", species=[kind], schedule=Flow("f", rules), initial={"kind.s0": 0.2}
        )
        setup = prepare(model, until=2, record_every=2)
        return simulate(setup, "exact", size=30, seed=count, replicates=range(300)).counts[:, -1]

    many, one = logistic(501).sum(axis=1), logistic(2).sum(axis=1)
    assert p_same(many, one) > LEVEL > p_same(many, 1.3 * one)


def test_leap_is_refused_by_name():
    setup = prepare(model_of(Flow("f", [moth.at_rate(1).dies()]), {moth: 1}, space=Grid(2)))
    with pytest.raises(
        abm.InputError, match="'leap' engine cannot take a model with places or traits"
    ):
        simulate(setup, "leap", **_settings(range(1)))
