"""The benchmark's parts for places, beside E-Cell 4's `meso`, and for traits, beside rebop."""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
import peers
from common import Study
from peers import Runner
from scaling import peak_memory
from scipy import stats
from timing import ours, seconds

import abm
from abm.engines.simulate import simulate
from abm.rules.system.setup import prepare

# Predator and prey on a torus, at their equilibrium of about 14 individuals a place.
SIZE, START = 20, {"prey": 0.4, "predator": 0.3}
BIRTH, CROWDING, ATTACK, DEATH, STEPS = 1.0, 1.0, 2.0, 0.8, 1.0


def torus(side: int) -> abm.Model:
    prey, predator = abm.Species("prey"), abm.Species("predator")
    rules = [
        prey.at_rate(BIRTH).leaves(1),
        prey.meets(prey, rate=2 * CROWDING).dies(),
        predator.meets(prey, rate=ATTACK).eats().leaves(1),
        predator.at_rate(DEATH).dies(),
        prey.at_rate(STEPS).disperses(),
        predator.at_rate(STEPS).disperses(),
    ]
    land, flow = abm.Grid(side, side, edges="wrapped"), abm.Flow("life", rules)
    return abm.Model("torus", species=[prey, predator], schedule=flow, initial=START, space=land)


def ecell_torus(side: int, until: float) -> Runner:
    """One layer of cubes with an edge of 1. Placing the founders is timed, as ours is."""
    from ecell4_base import core, meso

    model = core.NetworkModel()
    prey, predator = (core.Species(name, 0.0, STEPS / 4) for name in START)
    for species in (prey, predator):
        model.add_species_attribute(species)
    for takes, makes, rate in [
        ([prey], [prey, prey], BIRTH),
        ([prey, prey], [prey], CROWDING / SIZE),
        ([prey, predator], [predator, predator], ATTACK / SIZE),
        ([predator], [], DEATH),
    ]:
        model.add_reaction_rule(core.ReactionRule(takes, makes, rate))
    seeds = iter(range(1, 2**31))

    def one() -> list[int]:
        rng = core.GSLRandomNumberGenerator(next(seeds))
        world = meso.World(core.Real3(side, side, 1), core.Integer3(side, side, 1), rng)
        world.bind_to(model)
        for species, density in zip((prey, predator), START.values(), strict=True):
            for place in range(side * side):
                world.add_molecules(species, round(SIZE * density), place)
        meso.Simulator(world, model).run(until)
        return [world.num_molecules(prey)]

    return lambda replicates: np.array([one() for _ in range(replicates)])


def _events(model: abm.Model, size: float, until: float) -> int:
    setup = prepare(model, until=until)
    return int(simulate(setup, "exact", size=size, seed=1, replicates=range(1)).events[0])


def _peak(call: str) -> float:
    return peak_memory(f"import sys; sys.path += {sys.path!r}; import landscapes; {call}.agents")


def places(study: Study) -> None:
    n, rows = study.pick(2000, 200), []
    mine, theirs = ours(torus(3), "prey", size=SIZE, until=3)(n), ecell_torus(3, 3)(n)
    p = stats.ks_2samp(mine[:, -1], theirs[:, -1], method="asymp").pvalue
    print(f"Same distribution as meso on 9 places? p = {p:.2g}")
    if p < 1e-4:
        sys.exit("E-Cell gives another distribution, so the times would not compare.")
    for side, until in study.pick([(32, 100), (100, 10), (316, 2)], [(10, 10), (32, 2)]):
        model = torus(side)
        timed = {"abm": (ours(model, "prey", size=SIZE, until=until, record="end"), 1)}
        if side <= 100:
            timed["meso"] = ecell_torus(side, until), 1
        taken, events = seconds(study, **timed), _events(model, SIZE, until)
        own, its = (taken.get(name, np.nan) / events * 1e9 for name in ("abm", "meso"))
        rows.append((side * side, until, own, its, its / own))
    table = pd.DataFrame(rows, columns=["places", "until", "our ns", "meso's ns", "times faster"])
    study.table("places", table, "Predator and prey on a torus: time for one event", digits=3)
    if sys.platform == "linux":
        side = study.pick(1000, 50)
        peak = _peak(f"abm.run(landscapes.torus({side}), size={SIZE}, until=0.2, replicates=1)")
        print(f"A process that runs {side * side:,} places peaks at {peak:.0f} MB.")


def competitors() -> abm.Model:
    """Those that are alike compete most. At this density deaths about equal births."""
    moth = abm.Species("moth", traits={"look": abm.Trait(-2, 2, start=abm.Normal(0, 0.3))})
    kernel = abm.exp(-((moth.look - moth.partner_look) ** 2) / 2)
    rules = [
        moth.at_rate(1).leaves(1, look=abm.Normal(moth.look, 0.02)),
        moth.meets(moth, rate=2.17 * kernel).dies(),
    ]
    return abm.Model(
        "kernel", species=[moth], schedule=abm.Flow("life", rules), initial={"moth": 1}
    )


def traits(study: Study) -> None:
    model, rows = competitors(), []
    day = {f"rebop{s:d}": (peers.rebop_days(1e5, 1, s), 4) for s in (False, True)}
    for size, until in study.pick([(1e5, 20), (1e6, 4)], [(1e3, 10)]):
        run = ours(model, "moth", size=size, until=until, record_every=until / 4)
        taken = seconds(study, abm=(run, 1), **day)
        event = taken["abm"] / _events(model, size, until)
        rows.append((size, event * 1e9, event / (taken["rebop"] / 1.5e5)))
    table = pd.DataFrame(rows, columns=["moths", "ns a birth or death", "rebop's foraging events"])
    study.table("traits", table, "Mutation, and competition through a kernel", digits=3)
    if sys.platform == "linux":
        peak = _peak(f"abm.run(landscapes.competitors(), size={size}, until=1, replicates=1)")
        print(f"A process that runs {size:,.0f} moths peaks at {peak:.0f} MB.")
