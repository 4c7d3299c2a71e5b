"""Places on both exact engines, against exact laws."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, stats

import abm
from abm import Flow, Grid, Network, Pulse, Species, where
from tests.engines.local.worlds import chain, island, last
from tests.statistics import LEVEL

a, b = Species("a"), Species("b")


def fits(counts, chances):
    """The p-value of a multinomial sample."""
    counts, chances = np.asarray(counts), np.asarray(chances, dtype=float)
    if counts[chances == 0].any():
        return 0.0
    return stats.chisquare(counts[chances > 0], chances[chances > 0] * counts.sum()).pvalue


def poisson_p(count, mean):
    return 2 * min(stats.poisson.cdf(count, mean), stats.poisson.sf(count - 1, mean))


@pytest.mark.parametrize("edges", ["closed", "open", "wrapped"])
def test_walkers_on_a_line_follow_the_master_equation(ran, edges):
    def law(rate):
        steps = np.zeros((5, 5))  # the last stands for death
        for x in range(4):
            for to in (x - 1, x + 1):
                beyond = {"closed": x, "open": 4, "wrapped": to % 4}[edges]
                steps[x, to if 0 <= to < 4 else beyond] += rate / 2
            steps[x, x] -= rate
        return linalg.expm(steps)[0]

    land = Grid(4, edges=edges)
    runs = ran(
        Flow("f", [a.at_rate(1).disperses()]), {a: where(land.x < 1, 1, 0)}, 2500, space=land
    )
    seen = [*last(runs)[0], 2500 - last(runs).sum()]
    assert fits(seen, law(1)) > LEVEL > fits(seen, law(1.3))


@pytest.mark.parametrize(
    "land",
    [
        Grid(1, edges="wrapped"),
        Grid(2, 2, edges="wrapped", neighbours=8),
        Grid(1, 3),
        island(edges="wrapped"),
        island(neighbours=8),
    ],
)
def test_moving_keeps_the_number_and_an_even_spread(ran, land):
    schedule = [Flow("f", [a.at_rate(1).disperses()], length=1), Pulse("p", [a.each.disperses()])]
    counts = last(ran(schedule, {a: 1}, 100, space=land))[0]
    assert counts.sum() == 100 * len(counts)
    assert len(counts) == 1 or fits(counts, np.full(len(counts), 1 / len(counts))) > LEVEL


def test_no_neighbour_a_link_to_itself_and_a_link_given_twice(ran):
    graph = nx.MultiDiGraph([(0, 0), (0, 1), (0, 1), (0, 2)])
    nx.set_node_attributes(graph, {0: 1, 1: 0, 2: 0}, "home")
    land = Network(graph)
    step = [a.each.disperses()]
    counts = last(ran(Pulse("p", step * 2), {a: land["home"]}, 1000, space=land))[0]
    assert fits(counts, [1 / 16, 10 / 16, 5 / 16]) > LEVEL > fits(counts, [1 / 4, 1 / 2, 1 / 4])


def test_towards_shares_out_what_an_open_edge_leaves(ran):
    land = Grid(2, 2, edges="open", layers={"soil": np.array([[0.0, 3.0], [1.0, 9.0]])})
    start = {a: where(land["soil"] < 1, 1, 0)}
    counts = last(ran(Pulse("p", [a.each.disperses(land["soil"])]), start, 1500, space=land))[0]
    seen = [*counts, 1500 - counts.sum()]
    assert fits(seen, [0, 3 / 8, 1 / 8, 0, 1 / 2]) > LEVEL > fits(seen, [0, 1 / 4, 1 / 4, 0, 1 / 2])


def test_a_mover_stays_where_all_weights_are_nought_and_a_negative_one_stops_the_run(ran):
    land = Grid(3)
    start = {a: where(land.x < 1, 1, 0), b: 0}
    still = ran(Pulse("p", [a.each.disperses(b.density)]), start, 20, space=land)
    assert last(still).tolist() == [[20, 0, 0]]
    message = (
        ran(Pulse("p", [a.each.disperses(-land.x)]), start, 20, space=land).failures[0].message
    )
    assert all(words in message for words in ("towards", "takes a step", "became -1", "place 1"))


def test_a_pulse_reads_and_breeds_where_individuals_were_before_it(ran):
    land = Network(_with_home(nx.DiGraph([(0, 1), (1, 2), (2, 3)])))
    rules = [
        a.each.disperses(),
        a.chance(land["home"]).disperses().leaves(1, of=b).counted("steps"),
        a.each.leaves(2, of=b, nearby=True),
    ]
    runs = ran(Pulse("p", rules), {a: land["home"], b: 0}, 5, space=land)
    assert runs.places[0, -1].T.tolist() == [[0, 0, 5, 0], [5, 10, 0, 0], [5, 0, 0, 0]]


def _with_home(graph):
    nx.set_node_attributes(graph, {node: float(node == 0) for node in graph}, "home")
    return graph


def test_nearby_meetings_are_ordered_and_nobody_meets_itself(ran):
    rules = [a.meets(a, rate=600, nearby=True).counted("met")]
    met = last(ran(Flow("f", rules), {a: 1}, 2, space=chain()), 1)[0]
    # Two in each place. From b, half the steps lead back to b, which holds one other.
    for count, pairs in zip(met, [4, 4, 3, 0], strict=True):
        assert poisson_p(count, 300 * pairs) > LEVEL if pairs else count == 0
    assert poisson_p(met[2], 300 * 4) < LEVEL


def test_means_over_neighbours_and_over_all_places(ran):
    land = Grid(3, edges="open")
    rules = [a.at_rate(50 * b.nearby).counted("near"), a.at_rate(50 * b.everywhere).counted("all")]
    runs = ran(Flow("f", rules), {a: 1, b: land.x**2}, 5, space=land)
    for compartment, means in ((2, [1, 2, 1]), (3, [5 / 3] * 3)):
        for count, mean in zip(last(runs, compartment)[0], means, strict=True):
            assert poisson_p(count, 250 * mean) > LEVEL > poisson_p(count, 250 * mean / 2)


@pytest.mark.parametrize("reach", ["nearby", "everywhere"])
def test_rates_follow_what_happens_in_other_places(ran, reach):
    """Each b lives for a time of mean 1, in which it causes marks at a steady rate."""
    land = Grid(2, edges="wrapped")
    rules = [b.at_rate(1).dies(), a.arrives(4 * getattr(b, reach))]
    runs = ran(Flow("f", rules, length=math.inf), {a: 0, b: land.x}, 400, space=land)
    z = (last(runs).sum() - 1600) / math.sqrt(400 * (4 + 16))
    assert abs(z) < 3.9
    assert (last(runs)[0, 1] == 0) == (reach == "nearby")


def test_a_rate_that_is_nought_now_and_peaks_briefly_fires_in_its_place(ran):
    land = Grid(2)
    peak = 1e5 * land.x * abm.maximum(0, 0.01 - abs(abm.time - 0.6))
    counts = last(ran(Flow("f", [a.arrives(peak)]), {a: 0}, 50, space=land))[0]
    assert counts[0] == 0
    assert poisson_p(counts[1], 500) > LEVEL > poisson_p(counts[1], 350)


def test_ages_go_with_movers_and_weigh_in_the_totals_of_their_place(ran):
    land, old = Grid(2), Species("old", max_age=4)
    rules = [a.at_rate(3 * old.total(old.age**2)).dies(), old.at_rate(land.x * old.age).dies()]
    born = Pulse("p", [b.each.leaves(1, of=old)])
    runs = ran([born, Flow("f", rules, length=1)], {a: 1 - land.x, old: 0, b: 1}, 400, space=land)
    after_flow = runs.places[0, 2]
    for count, hazard in ((after_flow[0, 0], 1), (after_flow[1, 1], 1 / 2)):
        right, wrong = (stats.binomtest(count, 400, math.exp(-hazard * by)) for by in (1, 2))
        assert right.pvalue > LEVEL > wrong.pvalue
