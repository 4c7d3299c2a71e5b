"""What is written about places and traits takes effect, or is refused with its cause."""

from math import inf, nan

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import abm
from abm import Flow, Grid, InputError, Network, Normal, Pulse, Scenario, Species, Trait
from abm.rules.system.setup import prepare

p = abm.Parameters(gain=1.0, top=5.0, side=3)
land = Grid(3, layers={"soil": [1, 2, 3]})
moth = Species("moth", ["female", "male"], traits={"look": Trait(-2, 2)}, max_age=3)
bird = Species("bird", traits={"energy": Trait(0, 10, step=1)})
worm = Species("worm")


def model(*rules, space=land, species=(moth, bird, worm), initial=None, **more):
    pulsed = rules and rules[0].kind in ("chance", "influx")
    schedule = [Flow("day", [], length=1), Pulse("life", rules)] if pulsed else Flow("life", rules)
    return abm.Model(
        "case",
        species=species,
        parameters=p,
        schedule=schedule,
        initial=initial or {},
        space=space,
        **more,
    )


moths, birds, hunt = moth.at_rate(1), bird.at_rate(1), bird.meets(moth, rate=1)
RULES = [
    (moths.sets(lok=1), "no trait 'lok'. Did you mean 'look'"),
    (moths.leaves(1, lok=1), "no trait 'lok'"),
    (moths.leaves(1, nearbye=True), "no trait 'nearbye'"),
    (moths.leaves(1, of=bird, look=1), "'bird' has no trait 'look'"),
    (hunt.sets(look=1), "'bird' has no trait 'look'"),
    (worm.at_rate(1).sets(fat=1), "no trait 'fat'. Declare it"),
    (moth.at_rate(moth.lok).dies(), "no trait 'lok'. Did you mean 'look'"),
    (moth.at_rate(moth.total(moth.lok)).dies(), "no trait 'lok'"),
    (moths.becomes(moth["look"]), "is a trait of 'moth', and not one of its states"),
    (moth.at_rate(moth.partner_look).dies(), "has no partner"),
    (moths.sets(look=moth.partner_look), "has no partner"),
    (moths.leaves(1, look=moth.partner_look), "has no partner"),
    (moth.at_rate(moth.partner_look).leaves(1, mate=moth), "has no partner"),
    (moths.leaves(1, mate=moth).leaves(1, look=moth.partner_look), "has no partner"),
    (hunt.sets(energy=bird.partner_energy), "no such partner"),
    (moth.at_rate(bird.energy).dies(), "no such individual"),
    (moth.arrives(moth.look), "no such individual"),
    (moth.at_rate(moth.total(moth.look - moth.partner_look)).dies(), "use meets"),
    (bird.at_rate(moth.total(bird.energy)).dies(), "only the moth that it weighs"),
    (moth.at_rate(moth.total(moth.nearby)).dies(), "weight in total"),
    (moth.female.meets(moth.male, rate=moth.male.look).dies(), "write moth.partner_look"),
    (moth.female.at_rate(1).leaves(1, mate=moth.male, look=moth.male.look), "partner_look"),
    (moth.female.at_rate(moth.male.look).dies(), "acts on no moth.male"),
    (moths.sets(look=1).sets(look=2), "sets look twice"),
    (moths.sets(look=Normal(moth.look, p.sd)), "'sd' is never declared"),
    (moths.sets(look=nan), "NaN"),
    (moths.sets(look=inf), "finite"),
    (moths.sets(look=1).dies(), "dies, so sets"),
    (moths.leaves(2).dies().disperses(), "dies, so disperses"),
    (moth.at_max_age().leaves(1).disperses(), "dies, so disperses"),
    (moth.arrives(1).sets(look=1), "newcomers only arrive"),
    (moth.immigrates(1).disperses(), "newcomers only arrive"),
    (moth.arrives(1).leaves(1, mate=moth), "no parent"),
    (moth.meets(moth, rate=1).leaves(1, mate=moth), "Leave out the mate"),
    (moths.leaves(1, mate=moth.mael), "no state 'mael'"),
    (moths.disperses().disperses(), "disperses twice"),
    (moths.disperses(towards=-1), "towards = -1"),
    (moths.disperses(towards=0), "towards = 0"),
    (hunt.disperses(towards=moth.look), "only the one that moves"),
    (moths.disperses(towards=land["soyl"]), "no layer 'soyl'. Did you mean 'soil'"),
    (birds.sets(energy=bird.energy + 0.4), "rounded back"),
    (birds.sets(energy=bird.energy - 0.5), "rounded back"),
    (birds.sets(energy=bird.energy * 0.99), "rounded back"),
    (birds.leaves(1, energy=bird.energy + p.gain / 10), "rounded back"),
]
PLACELESS = [
    moths.disperses(),
    moths.leaves(1, nearby=True),
    bird.meets(moth, rate=1, nearby=True).eats(),
    moth.at_rate(moth.nearby).dies(),
    moth.at_rate(bird.everywhere).dies(),
    moth.at_rate(land.x).dies(),
    moths.sets(look=land["soil"]),
]


@pytest.mark.parametrize(("rule", "cause"), RULES, ids=range(len(RULES)))
def test_a_wrong_rule_is_named_when_the_model_is_defined(rule, cause):
    with pytest.raises(InputError, match=f"rule 1 of 'life'.*{cause}"):
        model(rule)


@pytest.mark.parametrize("rule", PLACELESS, ids=range(len(PLACELESS)))
def test_the_words_for_places_need_a_space(rule):
    prepare(model(rule))
    with pytest.raises(InputError, match=r"rule 1 of 'life'.*needs places"):
        model(rule, space=None)


@pytest.mark.parametrize(
    ("trait", "cause"),
    [
        (Trait(2, -2), "bounds are 2 and -2. Give the lower first"),
        (Trait(1, 1), "Give the lower first"),
        (Trait(9, p.top), "bounds are 9 and top = 5"),
        (Trait(0, inf), "must be finite"),
        (Trait(0, 1, step=0), "step is 0"),
        (Trait(0, 1, step=-0.1), "step is -0.1"),
        (Trait(0, 1, step=2), "step is 2"),
        (Trait(0, 1, start=2), "start is 2"),
        (Trait(0, 1, start=Normal(0, p.gain - 2)), "at least 0"),
        (Trait(0, p.tpo), "'tpo' is never declared"),
        (Trait(0, land.x), "only numbers"),
        (Trait(0, 1, start=worm.density), "only numbers"),
        (Trait(0, 1, start=land["soyl"]), "no layer"),
    ],
)
def test_a_wrong_trait_is_named(trait, cause):
    with pytest.raises(InputError, match=f"fat.*{cause}"):
        model(species=[worm, Species("seal", traits={"fat": trait})])


@pytest.mark.parametrize(
    "name",
    ["age", "density", "nearby", "mate", "of", "young", "partner_x", "a b", "adult", "e2", 3],
)
def test_a_trait_cannot_take_a_name_that_means_something_else(name):
    seal = Species("seal", ["young", abm.Chain("e", 2)], cycle=2, traits={name: Trait(0, 1)})
    with pytest.raises(InputError, match="cannot name a trait"):
        model(species=[seal])


def test_values_are_checked_in_scenarios_and_before_a_run():
    seal = Species("seal", traits={"size": Trait(1, p.top, step=1)})
    rule = seal.at_rate(1).sets(size=seal.size + p.gain)
    settings = {"species": [seal], "space": Grid(p.side, p.side)}
    prepare(model(rule, **settings), {"gain": 0})
    for wrong, cause in [
        ({"top": 0.5}, "lower first"),
        ({"gain": 0.2}, "rounded back"),
        ({"side": 0}, "width is side = 0"),
        ({"side": 2001}, "limit is 4,000,000"),
        ({"top": "5 + time"}, "cannot change during a run"),
    ]:
        with pytest.raises(InputError, match=cause):
            abm.run(model(rule, **settings), parameters=wrong)
        with pytest.raises(InputError, match=f"scenario 'odd'.*{cause}"):
            model(rule, **settings, scenarios={"odd": Scenario(parameters=wrong)})


def _graph(weight=1, **layers):
    graph = nx.path_graph(["fen", "moor"])
    graph.edges["fen", "moor"]["weight"] = weight
    graph.nodes["fen"].update(layers)
    return graph


LINKS = pd.DataFrame({"from": ["fen"], "to": ["mor"]})
SPACES = [
    (lambda: Grid(layers={"a": [[1, 2], [3]]}), "ragged: row 1"),
    (lambda: Grid(2, 3, layers={"a": np.ones((2, 3))}), "Transpose"),
    (lambda: Grid(layers={"a": np.ones((2, 3)), "b": np.ones((2, 2))}), "layers differ"),
    (lambda: model(space=Grid(p.side, layers={"a": [1, 2]})), "has 2 columns"),
    (lambda: model(space=Grid(worm.density)), "extent of the grid"),
    (lambda: Grid(2.5), "whole number"),
    (lambda: Grid(2001, 2000), "limit is 4,000,000"),
    (lambda: Grid(3, edges="torus"), "Choose from"),
    (lambda: Network(_graph(-1)), "from 'fen' to 'moor' has the weight -1"),
    (lambda: Network(LINKS.assign(weight=-1)), "Row 1.*weight is -1"),
    (lambda: Network(LINKS, pd.DataFrame({"place": ["fen", "moor"]})), "'mor'.*mean 'moor'"),
    (lambda: model(space=_graph()), "abm.Network around a graph"),
    (lambda: model(moth.at_rate(land.x).dies(), space=Network(_graph())), "no layer 'x'"),
    (lambda: model(moth.at_rate(land.x).dies(), space=Network(_graph(x=1))), "place 'moor'"),
    (lambda: model(initial={"worm": land["soyl"]}), "no layer 'soyl'"),
    (lambda: model(initial={"worm": land.x}, space=None), "needs places"),
    (lambda: prepare(model(initial={"worm": 1 - land.x})), "below 0 at x = 2"),
]


@pytest.mark.parametrize(("make", "cause"), SPACES, ids=range(len(SPACES)))
def test_a_wrong_space_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_more_links_counts_or_rows_than_the_limits_are_refused(monkeypatch):
    with pytest.raises(InputError, match="rows"):
        abm.run(model(space=Grid(300, 300)), record_every=0.01, maps="all")
    monkeypatch.setattr("abm.rules.language.network.MOST_LINKS", 2)
    monkeypatch.setattr("abm.rules.system.by_place.MOST_LOCAL_COUNTS", 11)
    with pytest.raises(InputError, match="3 links, and the limit is 2"):
        Network(nx.cycle_graph(3))
    with pytest.raises(InputError, match="each of 3 places, and the limit is 11"):
        abm.run(model())
