"""Small models with places or traits."""

import networkx as nx
import numpy as np

import abm
from abm import Flow, Normal, Pulse, Species, Trait
from tests.engines.mesa.cases import model_of

SOIL = np.array([[np.nan, 1, 2, 3], [4, 5, np.nan, 7], [8, 9, 10, 11]])


def last(runs, compartment=0):
    """By replicate and place."""
    assert not runs.failures
    return runs.places[:, -1, :, compartment]


def island(**options):
    return abm.Grid(4, 3, layers={"soil": SOIL}, **options)


def chain():
    graph = nx.DiGraph([("c", "a"), ("a", "b"), ("b", "a"), ("b", "b")])
    graph.add_node("alone")
    nx.set_node_attributes(graph, {"c": 1, "a": 2, "b": 3, "alone": 4}, "soil")
    return abm.Network(graph)


def busy(land):
    """Most words at once."""
    hare = Species("hare", max_age=3, traits={"coat": Trait(-1, 1, start=Normal(0, 0.4))})
    fox = Species("fox", states=["hungry", "fed"], traits={"fat": Trait(0, 5, step=1, start=2)})
    crowding = hare.total(1 + hare.age / 3 + hare.coat**2)
    young = Normal((hare.coat + hare.partner_coat) / 2, 0.3)
    hunting = abm.exp(-(hare.partner_coat**2)) * (1 + hare.partner_age) / (1 + fox.fat)
    flow = [
        hare.at_rate(1 + abm.sin(abm.time) / 2).leaves(1, mate=hare, nearby=True, coat=young),
        hare.at_rate(0.2 * crowding + 0.1 * hare.nearby).dies(),
        hare.at_rate(1).disperses(towards=land["soil"] / (1 + fox.density)),
        hare.arrives(0.1 * hare.everywhere),
        fox.hungry.meets(hare, rate=hunting, nearby=True)
        .eats()
        .becomes(fox.fed)
        .sets(fat=fox.fat + 2)
        .counted("kills"),
        fox.fed.at_rate(1).becomes(fox.hungry),
    ]
    pulse = [
        fox.each.sets(fat=fox.fat - 1),
        fox.chance(0.5).disperses(),
        fox.chance(abm.where(fox.fat < 1, 0.5, 0)).dies(),
    ]
    schedule = [Flow("summer", flow, length=1), Pulse("winter", pulse)]
    return model_of(schedule, {hare: 1, fox: 0.5}, space=land, until=3)
