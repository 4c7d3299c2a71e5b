"""Traits on both exact engines, against exact laws."""

import math

import numpy as np
import pytest
from scipy import stats

import abm
from abm import Flow, Normal, Pulse, Species, Trait, Uniform, where
from abm.engines.core.history import NOBODY
from tests.engines.mesa.cases import job_of, model_of
from tests.statistics import LEVEL

moth = Species("moth", traits={"z": Trait(0, 4, start=Uniform(0, 4))})
bird = Species(
    "bird", traits={"u": Trait(0, 9, step=1, start=1), "v": Trait(0, 9, step=1, start=2)}
)
plain = Species("plain")


def test_each_dies_at_the_rate_of_its_own_trait_as_the_density_falls(engine):
    """Time is changed so that the density drops out: the hazard is z × ∫ density."""
    model = model_of(Flow("f", [moth.at_rate(moth.z * moth.density).dies()]), {moth: 1})
    _, history = engine.trace(job_of(model, 1200, until=3))
    alive = {change.individual: change.traits[0] for change in history[:1200]}
    gaps, ranks, then = [], [], 0.0
    for change in history[1200:]:
        values = np.array(list(alive.values()))
        gaps.append((change.time - then) * values.sum() * len(values) / 1200)
        ranks.append(values[values < change.traits[0]].sum() / values.sum())
        then = change.time
        del alive[change.individual]
    assert stats.kstest(gaps, "expon").pvalue > LEVEL > stats.kstest(gaps, "expon", (0, 1.3)).pvalue
    assert stats.kstest(ranks, "uniform").pvalue > LEVEL


def test_pairs_meet_through_a_kernel_and_totals_weigh_traits(engine):
    kernel = abm.exp(-((moth.z - moth.partner_z) ** 2))
    rules = [
        moth.meets(moth, rate=80 * kernel).counted("met"),
        plain.at_rate(5 * moth.total(moth.z**2)).counted("weighed"),
    ]
    model = model_of(Flow("f", rules), {moth: 1, plain: 1})
    runs, history = engine.trace(job_of(model, 60, until=1))
    z = np.array([change.traits[0] for change in history[:120] if change.traits])
    pairs = np.exp(-(np.subtract.outer(z, z) ** 2)).sum() / 2 - 30
    for count, mean in zip(
        runs.counts[0, -1, 2:], (80 * pairs / 60, 5 * (z**2).sum()), strict=True
    ):
        assert abs(count - mean) < 3.9 * math.sqrt(mean) < 0.2 * mean


def test_a_rule_reads_traits_from_before_it_and_the_later_of_two_sets_wins(engine):
    rules = [
        bird.each.sets(u=bird.v, v=bird.u),
        bird.each.sets(v=bird.u + bird.v + 0.6).leaves(1, u=bird.u + 20),
    ]
    runs, history = engine.trace(job_of(model_of(Pulse("p", rules), {bird: 1}), 1, until=1))
    assert [change.traits for change in history] == [(1, 2), (2, 1), (2, 4), (9, 2)]
    assert runs.clipped[0].tolist() == [[3, 0, 1], [3, 0, 0]]
    assert runs.moments[0, -1].tolist() == [[5.5, 3.5], [3, 1]]
    assert np.flatnonzero(runs.traits[0, -1]).tolist() == [2, 9, 12, 14]


def test_the_mean_of_two_parents_with_mutation_has_twice_its_variance(ran):
    wide = Species("wide", traits={"z": Trait(-9, 9)})
    young = Normal((wide.z + wide.partner_z) / 2, 0.5)
    runs = ran(
        Pulse("p", [wide.each.leaves(1, mate=wide, z=young).dies()]), {wide: 1}, 800, until=6
    )
    ratio = runs.moments[0, -1, 0, 1] ** 2 / (2 * 0.25 * (1 - 2.0**-6))
    assert abs(ratio - 1) < 3.9 * math.sqrt(3 / 800)


@pytest.mark.parametrize(("size", "after"), [(1, 1), (2, 4)])
def test_nobody_is_its_own_mate(ran, size, after):
    runs = ran(Pulse("p", [plain.each.leaves(1, mate=plain)]), {plain: 1}, size)
    assert runs.counts[0, -1, 0] == after


def test_an_endless_flow_rests_when_no_pair_can_meet_though_bounds_allow_it(engine):
    bigger = where(moth.z > moth.partner_z + 1, 1, 0)
    model = model_of(Flow("f", [moth.meets(moth, rate=bigger).eats()], length=math.inf), {moth: 1})
    _, history = engine.trace(job_of(model, 40, until=1))
    last = {change.individual: change for change in history}.values()
    left = [change.traits[0] for change in last if change.after != NOBODY]
    assert 1 < len(left) < 40
    assert min(left) >= max(change.traits[0] for change in history) - 1


@pytest.mark.parametrize(
    "rate",
    [
        1 / moth.partner_z,
        where(moth.partner_z > 2, abm.exp(-30 * (moth.partner_z - 2)), 1),
    ],
)
def test_rates_with_no_useful_bound_over_the_whole_scale_still_run(ran, rate):
    runs = ran(Flow("f", [plain.meets(moth, rate=rate).eats()]), {plain: 1, moth: 1}, 40)
    assert not runs.failures
    assert 0 < runs.counts[0, -1, 1] < 40


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (moth.at_rate(1 - moth.z).dies(), "became -"),
        (moth.at_rate(abm.log(moth.z - 1) ** 2).dies(), "became nan"),
        (moth.meets(moth, rate=abm.sqrt(-1 - moth.partner_z)).eats(), "became nan"),
        (moth.at_rate(1).sets(z=abm.sqrt(moth.z - 2)), "new z"),
        (moth.at_rate(1).leaves(1, z=Normal(0, moth.z - 2)), "sd"),
        (moth.at_rate(1).leaves(10**12), "cap"),
    ],
)
def test_a_bad_value_stops_the_run_and_names_it(engine, rule, message):
    runs = engine.run(job_of(model_of(Flow("f", [rule]), {moth: 1}), 50, until=1))
    assert message in runs.failures[0].message
