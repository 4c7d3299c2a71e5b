"""Small models with known answers. Rates are parameters, so that tests share compiled kernels."""

import math

import numpy as np

from abm import Flow, Model, Parameter, Parameters, Poisson, Pulse, Species, sqrt, where
from abm.engines.core.history import NOBODY
from abm.engines.simulate import simulate
from abm.rules.system.setup import prepare

ANY = (-math.inf, math.inf)


def _free(*names):
    return {name: Parameter(0, range=ANY) for name in names}


def runs_of(model, engine, replicates=1, *, seed=1, size=1, start=None, timing=None, **given):
    options = {k: given.pop(k) for k in ("workers", "max_population", "age_bins") if k in given}
    setup = prepare(model, given, start, **(timing or {}))
    numbers = replicates if isinstance(replicates, range) else range(replicates)
    return simulate(setup, engine, size=size, seed=seed, replicates=numbers, **options)


def replayed(changes, shape):
    """The counts, by row and compartment, that a history gives."""
    steps, where = np.zeros(shape, dtype=int), {}
    for change in changes:
        assert where.get(change.individual, NOBODY) == change.before
        where[change.individual] = change.after
        for compartment, step in ((change.before, -1), (change.after, 1)):
            steps[change.row, compartment] += step * (compartment != NOBODY)
    return steps.cumsum(axis=0)


def _linear(name, max_age=None, scheduled=False):
    p = Parameters(
        **_free("birth", "death", "rare", "crowding", "root", "cull", "brood"),
        length=Parameter(1, infinite=True),
    )
    prey = Species("prey", max_age=max_age)
    rules = [
        prey.at_rate(p.death).dies(),
        prey.at_rate(p.birth * (1 - p.crowding * prey.density)).leaves(1),
        prey.at_rate(p.rare * sqrt(1 - p.root * prey.density)).dies(),
    ]
    winter = Pulse("winter", prey.chance(p.cull).leaves(Poisson(p.brood)).dies())
    schedule = [Flow("life", rules, length=p.length), winter] if scheduled else Flow("life", rules)
    return Model(
        name, species=[prey], parameters=p, schedule=schedule, initial={"prey": 1}, until=1
    )


LINEAR, SEASONAL = _linear("linear"), _linear("seasonal", scheduled=True)
# Nobody lives to be 50 in these tests, so the answers are the same with continuous age.
LINEAR_AGED, SEASONAL_AGED = _linear("linear", 50), _linear("seasonal", 50, scheduled=True)


def _social():
    """Every kind of rule at once, with age: states, both ages in a meeting, totals and pulses."""
    p = Parameters(fight=0.6)
    fish, egg = Species("fish", states=["shy", "bold"], max_age=2), Species("egg")
    bird = Species("bird", max_age=0.7)
    crowd = fish.total(1 + fish.age)
    summer = [
        fish.shy.at_rate(2 * fish.age).becomes(fish.bold),
        fish.bold.at_rate(where(fish.age > 0.5, 3, 0.2)).leaves(Poisson(fish.age), of=egg),
        fish.meets(fish, rate=p.fight * fish.age / (1 + fish.partner_age)).eats(),
        fish.at_rate(0.3 * crowd).dies(),
        egg.at_rate(2).leaves(1, of=fish).dies(),
        bird.arrives(1, 2),
        bird.meets(fish.bold, rate=bird.age).partner_becomes(fish.shy),
        fish.at_max_age().leaves(2, of=egg),
    ]
    winter = [
        fish.chance(fish.age / 4).leaves(Poisson(1 / (1 + crowd))),
        fish.bold.chance(0.5).becomes(fish.shy),
        fish.chance(fish.age / 10).dies(),
        egg.chance(0.3).leaves(Poisson(0.5), of=bird).dies(),
        fish.immigrates(0.2),
    ]
    return Model(
        "social",
        species=[fish, egg, bird],
        parameters=p,
        schedule=[Flow("summer", summer, length=1), Pulse("winter", winter)],
        initial={"fish": 1, "fish.bold": 0.5},
        until=2,
    )


SOCIAL = _social()
