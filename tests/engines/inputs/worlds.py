"""A world that changes. Each part is off until its parameter is set, so tests share kernels."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from abm import (
    At,
    Environment,
    Flow,
    Gamma,
    Model,
    Parameter,
    Parameters,
    Poisson,
    Pulse,
    Species,
    Table,
    sin,
    time,
    where,
)
from abm.engines.simulate import simulate
from abm.rules.system.setup import prepare

RAIN = Table([0, 0.7, 1.5, 2], [0, 3, 0, 1], repeat=2.5, name="rain")
HUNGER = Table([0, 10, 20, 40], [0, 1, 0.5, 3], name="hunger")


def _pond(name, max_age=None):
    switches = (
        "level",
        "wave",
        "burst",
        "trend",
        "wet",
        "luck",
        "death",
        "breed",
        "crowd",
        "stock",
    )
    p = Parameters(
        **{name: Parameter(0, range=(-math.inf, math.inf)) for name in switches},
        on=1.0,
        off=1.001,
        when=100.0,
        every=Parameter(1.0, infinite=True),
    )
    fish, fry = Species("fish", max_age=max_age), Species("fry")
    weather = Environment("weather", Gamma(1, 0.5), every=p.every)
    brief = where((time > p.on) & (time < p.off), p.burst, 0)
    inflow = p.level + p.wave * sin(2 * math.pi * time) + brief + p.trend * time
    rules = [
        fish.arrives(inflow + p.wet * RAIN(time) + p.luck * weather).counted("came"),
        fish.at_rate(p.death).dies(),
        fish.at_rate(p.breed).leaves(Poisson(time), of=fry),
        fish.at_rate(p.crowd * HUNGER(fish.density * time) * (1 + fry.density)).dies(),
    ]
    return Model(
        name,
        species=[fish, fry],
        parameters=p,
        schedule=Flow("life", rules),
        events=[At(p.when, Pulse("stocking", [fish.released(p.stock)]))],
        initial={"fish": 0},
        until=3,
        record_every=0.4,
    )


# Nobody lives to be 50 in these tests, so the answers are the same with continuous age.
POND, AGED_POND = _pond("pond"), _pond("pond", 50)
FISH, FRY, CAME = range(3)
COMPILED = [(POND, "exact"), (AGED_POND, "exact"), (POND, "leap")]
MESA = [(POND, "mesa"), pytest.param(AGED_POND, "mesa", marks=pytest.mark.slow)]
EXACT, EVERY = [*COMPILED[:2], *MESA], [*COMPILED, *MESA]


def named(case):
    return str(case) if np.isscalar(case) else "aged" if case is AGED_POND else "counts"


def pond(model=POND, start=None, until=None, record_every=None, **given):
    ages = {"fish": [1, 0]} if model is AGED_POND else None
    initial = start and {"fish": start}
    return prepare(model, given, initial, until=until, record_every=record_every, ages=ages)


def run(setup, engine, replicates, size=1, seed=1, **options):
    return simulate(setup, engine, size=size, seed=seed, replicates=range(replicates), **options)


def survivors(inflow, death, times, breaks=()):
    """∫ a(s) e^(−d(t−s)) ds, from 0 to each time."""

    def until(t):
        points = [each for each in breaks if 0 < each < t] or None
        return quad(lambda s: inflow(s) * math.exp(-death * (t - s)), 0, t, points=points)[0]

    return np.array(list(map(until, times)))
