"""Small models with places and stepped traits, which `tests.written_out` can write out as states.

`small_worlds()` is a hypothesis strategy, and `world(seed)` gives the same models from a number.
Populations stay small until the end, at time 1. `EVERY_WORD` holds a few that use all the words.
"""

import random
from math import nan

import networkx as nx
from hypothesis import strategies as st

import abm
from abm import Binomial, Choice, Flow, Grid, Normal, Poisson, Pulse, Species, Trait, exp, where

p = abm.Parameters(pace=0.8, spread=0.6)
KINDS = ("plain", "cyclic", "aged")


def _network(graph, links):
    graph.add_nodes_from((k, {"x": k, "soil": soil}) for k, soil in enumerate([0.9, 0.2, 0.6]))
    graph.add_weighted_edges_from(links)
    return abm.Network(graph)


SPACES = (
    Grid(3, layers={"soil": [0.3, 1, 0.6]}),
    Grid(2, edges="open", layers={"soil": [1, 0.4]}),
    Grid(2, edges="wrapped", layers={"soil": [0.5, 0.9]}),
    Grid(1, 2, edges="wrapped", layers={"soil": [[0.8], [0.3]]}),
    Grid(2, 2, neighbours=8, layers={"soil": [[0.2, nan], [1, 0.7]]}),
    Grid(2, 2, edges="open", layers={"soil": [[0.7, 1], [nan, 0.3]]}),
    _network(nx.DiGraph(), [(0, 1, 2), (0, 2, 1), (1, 0, 1), (1, 1, 3)]),
    _network(nx.MultiGraph(), [(0, 1, 1), (1, 0, 2), (1, 2, 0.5)]),
)


class _Author:
    """`pick` chooses one of a list."""

    def __init__(self, pick, kind, land, traits, inputs):
        self.pick, self.kind, self.land, self.traits, self.inputs = pick, kind, land, traits, inputs
        size = Trait(-1, 1, step=1, start=pick([0, 1, *([land.x - 1] if land else [])]))
        self.host = Species(
            "host",
            ["well", "ill"] if kind == "plain" else [],
            cycle=2 if kind == "cyclic" else None,
            max_age=1.5 if kind == "aged" else None,
            traits={"build": size} if traits else {},
        )
        mood = {"mood": Trait(0, 0.5, step=0.5, start=0)} if traits and pick([True, False]) else {}
        self.foe, self.moody = Species("foe", traits=mood), bool(mood)

    def hosts(self):
        parts = {"plain": ["well", "ill"], "cyclic": ["adult", "juvenile"], "aged": []}[self.kind]
        return self.pick([self.host, *(self.host[part] for part in parts)])

    def share(self, *actors):
        """A formula that stays between 0 and 1."""
        host, foe, land = self.host, self.foe, self.land
        species = [actor.everyone.species for actor in actors]
        shapes = [p.pace, 1 / (1 + self.hosts().density), exp(-foe.density)]
        if land:
            shapes += [land["soil"], (1 + land.x) / 3, 1 / (1 + self.hosts().nearby)]
            shapes += [exp(-self.pick([host, foe]).everywhere), land["soil"] * exp(-foe.nearby)]
        if self.traits:
            shapes.append(1 / (1 + self.hosts().total((host.build + 1) ** 2)))
        if self.traits and host in species:
            shapes += [(host.build + 2) / 3, where(host.build > 0, 0.1, p.pace)]
        if self.traits and species == [host, host]:
            shapes += [exp(-((host.build - host.partner_build - 0.5) ** 2))] * 3
        if self.moody and foe in species:
            shapes += [0.3 + foe.mood]
            shapes += [exp(-((host.build - foe.mood) ** 2))] * 2 * (host in species)
        if self.kind == "aged" and host in species:
            shapes += [host.age / 2, exp(-host.age) / (1 + host.total(host.age))]
        if self.inputs:
            shapes += [
                0.5 + abm.sin(5 * abm.time) / 2,
                abm.Table([0, 0.4, 1], [0.1, 1, 0.3])(abm.time),
            ]
        return self.pick(shapes)

    def build(self):
        """A new value of the host's trait."""
        build = self.host.build
        values = [build + 1, -build, Normal(build, p.spread), Choice({-1: 1, build + 1: 2})]
        values += [where(self.foe.density > 0.3217, 1, -1)]
        return self.pick(values + ([Normal(self.land["soil"], 0.5)] if self.land else []))

    def rules(self, in_flow):
        """One maker of a rule for each use of the words, by name."""
        host, foe, pick, near = self.host, self.foe, self.pick, bool(self.land)

        def happens(group):
            return (group.at_rate if in_flow else group.chance)(self.share(group))

        def meets(group, partner, nearby=False):
            return group.meets(partner, rate=self.share(group, partner), nearby=nearby)

        def litter():
            return pick([1, Poisson(0.7), Poisson(self.share(host)), Binomial(2, 0.4)])

        def own(**traits):
            return traits if self.traits else {}

        def blend():
            mean = (host.build + host.partner_build) / 2 if self.traits else 0
            return own(build=pick([mean, Normal(mean, p.spread)]))

        found = {
            "death": lambda: happens(pick([self.hosts(), foe])).dies(),
            "birth": lambda: happens(self.hosts()).leaves(litter()),
            "other": lambda: happens(foe).leaves(1, of=host).counted("made"),
            "mate": lambda: happens(self.hosts()).leaves(
                pick([1, Poisson(0.8)]), mate=self.hosts(), **blend()
            ),
            "newcomers": lambda: (
                host.arrives(self.share(), pick([1, Poisson(0.6)]))
                if in_flow
                else pick([host.immigrates, foe.immigrates])(self.share())
            ),
        }
        if self.kind == "plain":
            found["illness"] = lambda: happens(host.well).becomes(host.ill)
        if self.land:
            found |= {
                "step": lambda: happens(pick([self.hosts(), foe])).disperses(),
                "towards": lambda: happens(host).disperses(towards=self.share(host)),
                "chase": lambda: happens(foe).disperses(
                    towards=self.land.x * exp(host.density / 9)
                ),
                "seeds": lambda: happens(self.hosts()).leaves(litter(), nearby=True),
                "parting": lambda: happens(foe).leaves(1).disperses(),
            }
        if self.traits:
            found |= {
                "sets": lambda: happens(self.hosts()).sets(build=self.build()),
                "mutants": lambda: happens(host).leaves(
                    pick([1, Poisson(0.8)]), nearby=near and pick([True, False]), build=self.build()
                ),
            }
            if self.kind == "plain":
                found["cure"] = lambda: (
                    happens(host.ill).becomes(host.well).sets(build=self.build())
                )
        if in_flow:
            found["meal"] = lambda: meets(foe, self.hosts(), near and pick([True, False])).eats()
            found["fight"] = lambda: meets(
                self.hosts(), self.hosts(), near and pick([True, False])
            ).dies()
            if self.kind == "plain":
                found["contact"] = lambda: meets(host.ill, host.well, near).partner_becomes(
                    host.ill
                )
            if self.moody:
                found["memory"] = lambda: meets(foe, host).eats().sets(mood=host.build)
            if self.traits:
                found["copy"] = lambda: meets(host, host).sets(build=host.partner_build)
            if self.land:
                found["flight"] = lambda: meets(host, foe).disperses()
            if self.kind == "aged":
                found["legacy"] = lambda: host.at_max_age().leaves(Poisson(0.5), nearby=near)
        elif self.kind == "aged":  # states cannot keep litters apart without changing the parent
            found = {k: found[k] for k in found if k not in ("birth", "mate", "seeds", "mutants")}
        return found

    def model(self, flowing, pulsed):
        host, land = self.host, self.land
        in_flow, in_pulse = self.rules(True), self.rules(False)
        day = [in_flow[name]() for name in flowing(list(in_flow))]
        night = [in_pulse[name]() for name in pulsed(list(in_pulse))]
        if self.kind == "cyclic":
            night.append(host.juvenile.chance(0.8).develops())
        start = self.pick([1, land["soil"], where(land.x < 1, 1.5, 0.5)]) if land else 1
        return abm.Model(
            "world",
            species=[host, self.foe],
            parameters=p,
            schedule=[Flow("day", day, length=0.5), Pulse("night", night)]
            if night
            else Flow("life", day),
            initial={"host": start, "foe": 0.5} | ({"host.ill": 0.5} if host.states else {}),
            space=land,
            until=1,
            record_every=None if night else 0.25,
        )


def _world(pick, places, traits, kinds, inputs):
    both = [(True, False), (False, True), (True, True)]
    places, traits = pick([(a, b) for a, b in both if places in (None, a) and traits in (None, b)])
    author = _Author(pick, pick(list(kinds)), pick(SPACES) if places else None, traits, inputs)

    def some(counts):
        return lambda names: dict.fromkeys(pick(names) for _ in range(pick(counts)))

    return author.model(some([3, 4, 5]), some([0, 2, 3]))


@st.composite
def small_worlds(draw, places=None, traits=None, kinds=("plain", "cyclic"), inputs=True):
    """`places` and `traits` are True, False, or None for either. `kinds` are of `KINDS`."""
    return _world(
        lambda options: options[draw(st.integers(0, len(options) - 1))],
        places,
        traits,
        kinds,
        inputs,
    )


def world(seed, places=None, traits=None, kinds=("plain", "cyclic"), inputs=True):
    return _world(random.Random(seed).choice, places, traits, kinds, inputs)


def _with(seed, kind, space, traits, flowing, pulsed):
    land = None if space is None else SPACES[space]
    author = _Author(random.Random(seed).choice, kind, land, traits, True)
    return author.model(lambda _: flowing.split(), lambda _: pulsed.split())


EVERY_WORD = {
    "places in a flow": _with(
        1,
        "plain",
        5,
        False,
        "step towards chase seeds parting meal fight contact flight other newcomers mate",
        "",
    ),
    "places in a pulse": _with(
        2, "plain", 1, False, "meal", "step seeds towards illness chase mate newcomers"
    ),
    "traits in a flow": _with(
        3, "plain", None, True, "sets mutants cure mate copy fight memory other newcomers", ""
    ),
    "traits in a pulse": _with(
        4, "plain", None, True, "fight", "sets mate cure mutants other newcomers"
    ),
    "both on a network": _with(
        5, "plain", 6, True, "towards mutants contact meal", "sets step death"
    ),
    "both with broods": _with(6, "cyclic", 2, True, "step meal sets", "mutants towards"),
    "both with ages": _with(7, "aged", 1, True, "towards mutants legacy meal", "sets death"),
}
