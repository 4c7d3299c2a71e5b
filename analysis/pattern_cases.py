"""Experiments with places, traits and ages, on which the verdict is calibrated."""

from __future__ import annotations

from typing import Any, NamedTuple

import networkx as nx
import numpy as np

import abm


class Case(NamedTuple):
    model: str | abm.Model
    settings: dict[str, Any]
    sizes: tuple[int, ...]  # of correct runs. Faulty ones have the last but one
    hidden: str | None = None  # a parameter that no total depends on


def spreading() -> abm.Model:
    """Nobody feels another, so the totals do not depend on dispersal."""
    p, vole = abm.Parameters(birth=0.6, death=0.4, dispersal=1.0), abm.Species("vole")
    land = abm.Grid(6, 5)
    rules = [
        vole.at_rate(p.birth).leaves(1),
        vole.at_rate(p.death).dies(),
        vole.at_rate(p.dispersal).disperses(),
    ]
    start = {"vole": abm.where(land.x + land.y < 2, 1, 0)}
    flow = abm.Flow("life", rules)
    return abm.Model(
        "spreading", species=[vole], parameters=p, space=land, schedule=flow, initial=start, until=3
    )


def hunting() -> abm.Model:
    """A map with holes and an open edge. Foxes follow hares, and hunt next door too."""
    p = abm.Parameters(birth=1.0, attack=0.8, death=0.4, roaming=0.5)
    hare, fox = abm.Species("hare"), abm.Species("fox")
    soil = np.linspace(0.5, 1.5, 20).reshape(4, 5)
    soil[1, 2] = soil[3, 0] = np.nan
    land = abm.Grid(5, 4, edges="open", layers={"soil": soil})
    rules = [
        hare.at_rate(p.birth * land["soil"]).leaves(1, nearby=True),
        hare.at_rate(0.3 * hare.density).dies(),
        fox.meets(hare, rate=p.attack, nearby=True).eats().leaves(abm.Poisson(0.7)),
        fox.at_rate(p.death).dies(),
        fox.at_rate(p.roaming).disperses(towards=0.2 + hare.density),
    ]
    start, flow = {"hare": 1, "fox": 0.5}, abm.Flow("life", rules)
    return abm.Model(
        "hunting",
        species=[hare, fox],
        parameters=p,
        space=land,
        schedule=flow,
        initial=start,
        until=3,
    )


def islands() -> abm.Model:
    """Yearly pulses on a network, with good and bad years."""
    p, tern = abm.Parameters(growth=2.0, crowding=1.0, leaving=0.2), abm.Species("tern")
    land, year = abm.Network(nx.lollipop_graph(4, 8)), abm.Environment("year", abm.Gamma(1, 0.2))
    young = abm.Poisson(p.growth * year / (1 + p.crowding * tern.density))
    schedule = [
        abm.Pulse("breeding", [tern.each.leaves(young).dies()], record=False),
        abm.Pulse("leaving", [tern.chance(p.leaving).disperses()]),
    ]
    return abm.Model(
        "islands",
        species=[tern],
        parameters=p,
        space=land,
        schedule=schedule,
        initial={"tern": 0.3},
        period=1,
        until=8,
    )


def drifting() -> abm.Model:
    """No rate reads the trait, so the counts do not depend on mutation."""
    p = abm.Parameters(birth=1.0, crowding=0.5, mutation=0.2)
    moth = abm.Species("moth", traits={"look": abm.Trait(-2, 2, start=abm.Normal(0, 0.2))})
    rules = [
        moth.at_rate(p.birth).leaves(1, look=abm.Normal(moth.look, p.mutation)),
        moth.at_rate(p.crowding * moth.density).dies(),
    ]
    flow = abm.Flow("life", rules)
    return abm.Model(
        "drifting", species=[moth], parameters=p, schedule=flow, initial={"moth": 1}, until=3
    )


def mating() -> abm.Model:
    """Yearly selection on a trait with a step. The young are like the mean of their parents."""
    p = abm.Parameters(litter=2.5, optimum=1.0, width=1.5, segregation=0.4)
    fish = abm.Species("fish", traits={"length": abm.Trait(-3, 3, 0.25, abm.Normal(0, 0.5))})
    fit = abm.exp(-(((fish.length - p.optimum) / p.width) ** 2) / 2)
    length = abm.Normal((fish.length + fish.partner_length) / 2, p.segregation)
    young = abm.Poisson(p.litter * fit / (1 + fish.density))
    pulse = abm.Pulse("spawning", [fish.each.leaves(young, mate=fish, length=length).dies()])
    return abm.Model(
        "mating", species=[fish], parameters=p, schedule=pulse, initial={"fish": 1}, until=8
    )


def grazing() -> abm.Model:
    """Places and a trait together: a store of energy that is filled faster in the east."""
    p, land = abm.Parameters(feeding=1.0, hunger=1.0, walking=0.7), abm.Grid(6)
    deer = abm.Species("deer", traits={"energy": abm.Trait(0, 6, step=1, start=3)})
    rules = [
        deer.at_rate(p.feeding * (1 + land.x) / (2 + deer.density)).sets(
            energy=abm.minimum(deer.energy + 1, 6)
        ),
        deer.at_rate(p.hunger).sets(energy=abm.maximum(deer.energy - 1, 0)),
        deer.at_rate(deer.energy > 4).leaves(1, energy=2).sets(energy=deer.energy - 2),
        deer.at_rate(deer.energy < 1).dies(),
        deer.at_rate(p.walking).disperses(),
    ]
    flow = abm.Flow("life", rules)
    return abm.Model(
        "grazing",
        species=[deer],
        parameters=p,
        space=land,
        schedule=flow,
        initial={"deer": 1},
        until=3,
    )


def ageing() -> abm.Model:
    """A seedling takes the place of each tree that falls, so only the ages show how many do."""
    p = abm.Parameters(falling=0.3, seeding=0.2, death=0.1)
    tree = abm.Species("tree", max_age=20)
    rules = [
        tree.at_rate(p.falling * tree.age).leaves(1).dies(),
        tree.at_rate(p.seeding).leaves(1),
        tree.at_rate(p.death).dies(),
    ]
    flow = abm.Flow("life", rules)
    return abm.Model(
        "ageing", species=[tree], parameters=p, schedule=flow, initial={"tree": 1}, until=4
    )


def spawning() -> abm.Model:
    """Ages that are all alike in a year class, and fall on the edges of the bins."""
    p, cod = abm.Parameters(litter=0.8, crowding=0.3, wear=0.1), abm.Species("cod", max_age=5)
    schedule = [
        abm.Flow(
            "year", [cod.at_rate(p.crowding * cod.density + p.wear * cod.age).dies()], length=1
        ),
        abm.Pulse("spawning", [cod.each.leaves(abm.Poisson(p.litter))]),
    ]
    return abm.Model(
        "spawning", species=[cod], parameters=p, schedule=schedule, initial={"cod": 1}, until=6
    )


OFTEN = {"record_every": 0.25}
CASES = {
    "spreading": Case(spreading(), OFTEN, (3, 30, 300, 3000), "dispersal"),
    "hunting": Case(hunting(), OFTEN, (2, 20, 100, 500)),
    "islands": Case(islands(), {}, (3, 30, 300, 3000)),
    "mimicry-range": Case(
        "mimicry-range", OFTEN | {"until": 3, "parameters": {"length": 8}}, (3, 30, 100, 500)
    ),
    "drifting": Case(drifting(), OFTEN, (10, 100, 1000, 5000), "mutation"),
    "mating": Case(mating(), {}, (10, 100, 1000, 5000)),
    "grazing": Case(grazing(), OFTEN, (3, 30, 200, 1000)),
    "evolving-mimicry": Case(
        "evolving-mimicry", {"until": 3, "parameters": {"season_days": 2}}, (1, 10, 30)
    ),
    "ageing": Case(
        ageing(), OFTEN | {"ages": {"tree": [1, 1, *[0] * 8]}}, (10, 100, 1000, 10_000), "falling"
    ),
    "spawning": Case(spawning(), {}, (10, 100, 1000, 10_000)),
}
