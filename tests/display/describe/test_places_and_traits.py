"""With places and traits, the printed terms are those of the model written out as states."""

import re
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
import sympy
from markdown_it import MarkdownIt
from scipy.stats import norm
from sympy.core.function import AppliedUndef

import abm
from abm.display.describe.equations import equations
from abm.display.describe.spelling import DENSITY, PARAMETER, Spelling, Sum
from abm.display.describe.terms import terms_of
from abm.limits.core.equations import equations as solved
from abm.rules.system.places import OUTSIDE
from abm.rules.system.scales import SLACK
from abm.rules.system.setup import prepare
from tests.small_worlds import EVERY_WORD, world
from tests.written_out import written_out


class Reading:
    """Works out terms at one state, as the notes above the equations say to read them."""

    def __init__(self, written, state):
        self.setup, self.spelling = written.original, Spelling(written.original)
        self.state = {
            (place, compartment, *np.round(list(traits.values()), 9)): x
            for (place, compartment, traits), x in zip(written.columns, state, strict=True)
        }
        self.places = range(len(self.setup.places or [0]))
        self.scales = dict(zip(self.setup.model.traits, self.setup.scales, strict=True))

    def scale(self, variable):
        name = self.spelling.names[variable.name]
        return self.scales[name.species.split()[0], name.glyph.base]

    def links(self, place):
        places = self.setup.places
        span = slice(places.starts[place], places.starts[place + 1])
        return list(zip(places.targets[span], places.shares[span], strict=True))

    def step(self, source, target, weight, known):
        inland = [(to, share) for to, share in self.links(source) if to != OUTSIDE]
        weights = [share * self.value(weight, to, known) for to, share in inland]
        moving = sum(share for _, share in inland) if any(weights) else 0
        dying = sum(share for to, share in self.links(source) if to == OUTSIDE)
        there = sum(w for (to, _), w in zip(inland, weights, strict=True) if to == target)
        return (there and moving * there / sum(weights)) + (source == target) * (1 - moving - dying)

    def lands(self, variable, given, place, known):
        scale, z = self.scale(variable), known[variable]
        law = self.spelling.names[given.name].text if isinstance(given, AppliedUndef) else ""
        if law not in ("Normal", "Choice"):
            return float(np.isclose(scale.settle(self.value(given, place, known)), z))
        arguments = np.array([self.value(each, place, known) for each in given.args])
        if law == "Choice":
            values, weights = arguments.reshape(-1, 2).T
            return weights @ np.isclose(scale.settle(values), z) / weights.sum()
        below = -np.inf if np.isclose(z, scale.low) else z - scale.step / 2
        above = np.inf if np.isclose(z, scale.high) else z + scale.step / 2
        return np.diff(norm.cdf(np.array([below, above]) - SLACK * scale.step, *arguments))[0]

    def value(self, node, place, known):
        def at(where):
            return self.value(node.args[0], where, known)

        if node in known or (node.is_number and not node.atoms(AppliedUndef)):
            return float(known.get(node, node))
        if isinstance(node, Sum):
            body, variable = node.args[:2]
            return sum(
                self.value(body, place, known | {variable: z}) for z in self.scale(variable).middles
            )
        if node in self.spelling.sums:
            return self.value(self.spelling.sums[node], place, known)
        if not (node.is_Symbol or isinstance(node, AppliedUndef)):
            parts = (sympy.Float(self.value(each, place, known)) for each in node.args)
            return float(node.func(*parts))
        name = self.spelling.names[node.name]
        if name.kind == PARAMETER:
            return self.setup.parameters[name.text]
        if name.kind == DENSITY:
            values = [round(self.value(each, place, known), 9) for each in node.args]
            held = self.setup.system.compartments
            year = values.pop(0) if name.cycle else None
            text = [c.name.rpartition(".")[0] if c.year_class is not None else c.name for c in held]
            found = [i for i, c in enumerate(held) if (text[i], c.year_class) == (name.text, year)]
            return self.state[place, found[0], *values]
        if name.glyph.base == "land":
            return self.setup.places.layers[name.glyph.below[0]][place]
        if name.text == "lands":
            return self.lands(*node.args, place, known)
        if name.text == "everywhere":
            return np.mean(list(map(at, self.places)))
        if name.text == "stepped":
            weight = (*node.args, sympy.S.One)[1]
            return sum(at(j) * self.step(j, place, weight, known) for j in self.places)
        if name.text == "inward":
            return sum(at(j) * s for j in self.places for to, s in self.links(j) if to == place)
        inland = [(to, share) for to, share in self.links(place) if to != OUTSIDE]
        total = sum(at(to) * share for to, share in inland)
        return total / (sum(s for _, s in inland) or 1) if name.text == "nearby" else total


def sides(model, described=None):
    """What is printed, and what the written-out model solves, at a random state."""
    written = written_out(model)
    system = written.setup.system
    state = np.random.default_rng(0).uniform(0.1, 1, len(system.densities))
    numbers = map(sympy.Float, (*state, *written.setup.values))
    values = dict(zip((*system.densities, *system.parameters), numbers, strict=True))
    reading, printed, expected = Reading(written_out(described or model), state), [], []
    spelling, original = reading.spelling, reading.setup
    for step, spelled in zip(original.model.steps, system.steps, strict=True):
        terms = terms_of(spelling, original.system, spelling.step(step))
        for (place, i, traits), side in zip(written.columns, solved(system, spelled), strict=True):
            if i < original.system.living:
                known = dict(zip(spelling.variables(i), traits.values(), strict=True))
                printed.append(reading.value(terms.change[i], place, known))
                expected.append(float(side.xreplace(values)))
    return printed, pytest.approx(expected, rel=1e-8, abs=1e-10)


SEEDS = sorted(set(range(3, 60)) - {13, 17, 20, 27, 38})  # which take long to write out


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(s, marks=pytest.mark.slow) for s in SEEDS)]
)
def test_the_printed_terms_are_those_of_the_written_out_model(seed):
    printed, expected = sides(world(seed, inputs=False))
    assert printed == expected


def hares(edges):
    hare = abm.Species("hare")
    life = abm.Flow("life", [hare.at_rate(1).disperses()])
    return abm.Model("m", species=[hare], schedule=life, initial={}, space=abm.Grid(3, edges=edges))


def test_the_terms_of_another_model_are_told_apart():
    printed, expected = sides(hares("open"), hares("closed"))
    assert printed != expected


@pytest.mark.parametrize("name", EVERY_WORD)
def test_every_word_is_described_in_each_format(name):
    model = EVERY_WORD[name]
    for block in equations(prepare(model)):
        assert all(ElementTree.fromstring(line.mathml).tag == "math" for line in block.lines)
    text = abm.describe(model)
    assert max(map(len, text.splitlines())) <= 100
    for word in set(re.findall(r"(lands|stepped|inward|outward|nearby|everywhere)\(", text)):
        assert re.search(rf"{word}\((f|z, v)\) is", " ".join(text.split()))
    assert not re.search("[\u0300-\u03ff\u2070-\u22ff]", abm.describe(model, format="latex"))
    odd = abm.describe(model, format="odd")
    assert ("There is no space" in odd) == (model.space is None)
    assert ("carries the trait build" in odd) == bool(model.traits)


def test_the_name_of_a_layer_stays_text():
    graph, hare, name = nx.path_graph(2), abm.Species("hare"), r"<b>50% & \newpage $"
    nx.set_node_attributes(graph, 1, name)
    land = abm.Network(graph)
    life = abm.Flow("life", [hare.at_rate(land[name]).dies()])
    model = abm.Model("m", species=[hare], schedule=life, initial={}, space=land)
    assert "2 nodes of a network" in abm.describe(model)
    assert "<b>" not in MarkdownIt().render(abm.describe(model, format="odd").split("```math")[0])
    assert "<b>" not in abm.describe(model)._repr_html_()
    assert not re.search(r"\\newpage|[^\\][%#]", abm.describe(model, format="latex"))


def test_a_pulse_with_too_many_fates_says_so():
    seal = abm.Species("seal", traits={"fat": abm.Trait(0, 9)})
    rules = [seal.chance(0.5).sets(fat=k) for k in range(7)]
    model = abm.Model("m", species=[seal], schedule=[abm.Pulse("year", rules)], initial={})
    assert "more than 64 fates" in abm.describe(model, section="equations")
