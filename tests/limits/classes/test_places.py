"""The limit with places, against closed forms."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import abm
from abm import Flow, Grid, Pulse, Species, where
from abm.errors import RunError
from abm.limits.classes import solve
from abm.limits.core.trajectory import Explosion, NoLimit
from tests.limits.classes.toys import model, solved

x, y = Species("x"), Species("y")


def test_the_mean_squared_distance_is_the_rate_times_the_time():
    land = Grid(41, 41)
    start = {"x": where((land.x == 20) & (land.y == 20), 1, 0)}
    found = solved(x, [x.at_rate(1.5).disperses()], start, 4, space=land, record_every=1)
    squares = ((np.indices((41, 41)) - 20) ** 2).sum(axis=0).ravel()
    assert found.places[..., 0] @ squares == pytest.approx(1.5 * np.arange(5), rel=1e-6)


def test_a_front_has_the_least_speed_that_growth_and_steps_allow():
    """It lags behind that speed by 3 ln(t) / 2λ."""
    land, r, m = Grid(400), 1.0, 2.0
    rules = [x.at_rate(r).leaves(1), x.at_rate(r * x.density).dies(), x.at_rate(m).disperses()]
    found = solved(x, rules, {"x": where(land.x < 3, 1, 0)}, 160, space=land, record_every=80)
    best = minimize_scalar(lambda s: (r + m * (math.cosh(s) - 1)) / s, bounds=(0.1, 5))
    way = found.states[2, 0] - found.states[1, 0] + 1.5 * math.log(2) / best.x
    assert way / 80 == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize("edges", ["closed", "wrapped"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (1, 3), (2, 2), (4, 3)])
def test_steps_keep_the_number_and_an_even_spread(edges, shape):
    schedule = [
        Flow("day", [x.at_rate(3).disperses()], length=1),
        Pulse("night", [x.each.disperses()]),
    ]
    found = solved(x, schedule, {"x": 2}, 2, space=Grid(*shape, edges=edges))
    assert found.places == pytest.approx(2, abs=1e-12)


def test_no_link_and_a_link_to_itself_stay_and_a_double_link_adds():
    graph = nx.MultiDiGraph([(0, 0), (0, 1), (0, 1), (0, 2)])
    hop = [Pulse("hop", [x.each.disperses()])]
    found = solved(x, hop, {"x": 4}, space=abm.Network(graph))
    assert found.places[-1, :, 0] == pytest.approx([1, 6, 5])


def test_those_who_step_over_an_open_edge_take_no_later_turn():
    night = [Pulse("night", [x.each.disperses(), x.each.leaves(1, of=y), x.each.disperses()])]
    found = solved([x, y], night, {"x": 1}, space=Grid(2, edges="open"))
    assert found.places[-1] == pytest.approx(np.array([[0.25, 0.5]] * 2))


def test_a_map_lies_as_in_its_layer():
    soil = np.arange(6.0).reshape(2, 3)
    land = Grid(3, 2, layers={"soil": soil})
    found = solved(x, [x.at_rate(land["soil"]).dies()], {"x": 1}, space=land)
    assert found.places[-1, :, 0] == pytest.approx(np.exp(-soil.ravel()), rel=1e-6)


def test_a_brief_peak_between_records_is_not_stepped_over():
    land = Grid(2)
    peak = where((abm.time > 5.3) & (abm.time < 5.301), 1000 * land.x, 0)
    found = solved(x, [x.at_rate(peak).dies()], {"x": 1}, 10, space=land, record_every=10)
    assert found.places[-1, :, 0] == pytest.approx([1, 1 / math.e], rel=1e-6)


def test_a_faint_density_keeps_its_digits_and_comes_back():
    rules = [x.at_rate(where(abm.time < 1, 150, 0)).dies()]
    rules += [x.at_rate(where(abm.time < 1, 0, 150)).leaves(1), x.at_rate(1).disperses()]
    found = solved([x, y], rules, {"x": 1, "y": 1}, 2, space=Grid(2), record_every=1)
    assert found.states[:, 0] == pytest.approx([2, 2 * math.exp(-150), 2], rel=1e-5, abs=0)


@pytest.mark.slow
def test_what_has_died_out_in_one_place_does_not_grow_below_nought():
    found = abm.limit("mimicry-range:isolated", size=1, until=1500, record_every=500)
    assert found["mimic"].iloc[-1] == pytest.approx(found["mimic"].iloc[-2], rel=0.01)


@pytest.mark.parametrize(
    "rate",
    [
        lambda room: where(x.density < room, 2, 0),
        lambda room: 2 * ~(x.density >= room),
        lambda room: where((x.density > room) | (abm.time < 0), 0, 2),
    ],
)
def test_a_density_slides_along_a_threshold_that_both_sides_push_towards(rate):
    land = Grid(3)
    rules = [x.at_rate(rate(2 + land.x)).leaves(1), x.at_rate(1).dies(), x.at_rate(0.1).disperses()]
    found = solved(x, rules, {"x": 1}, 10, space=land)
    assert found.places[-1, :, 0] == pytest.approx([2, 3, 4], rel=2e-6)


def test_a_fixed_harvest_empties_each_place_in_its_time():
    land = Grid(3)
    rules = [x.at_rate(1 / x.density).dies()]
    found = solved(x, rules, {"x": 0.7 + land.x}, 3, space=land, record_every=1)
    left = np.maximum(0.7 + np.arange(3) - np.arange(4)[:, None], 0)
    assert found.places[..., 0] == pytest.approx(left, abs=1e-7)


@pytest.mark.slow
def test_a_fixed_harvest_of_those_who_step_in_is_given_up_by_name():
    rules = [x.at_rate(1 / x.density).dies(), x.at_rate(1).disperses()]
    with pytest.raises(NoLimit, match=r"too fast to follow at time 1\.5"):
        solved(x, rules, {"x": 1 + Grid(3).x}, 4, space=Grid(3))


def stiff(side):
    """Steps are so fast that all places share the mean rate of growth, 1."""
    land = Grid(side, side)
    rules = [x.at_rate(2 * land.x / (side - 1)).leaves(1), x.at_rate(x.density).dies()]
    rules.append(x.at_rate(1e5 * side**2).disperses())
    found = solved(x, rules, {"x": where(land.x < side / 2, 0.2, 0)}, 5, space=land)
    assert found.places[-1] == pytest.approx(1 / (1 + 9 * math.exp(-5)), rel=1e-4)


def test_very_fast_steps_mix_the_places(monkeypatch):
    monkeypatch.setattr(solve, "MOST_WORK", 2e9)
    stiff(6)


@pytest.mark.slow
def test_they_mix_ten_thousand_places():
    stiff(100)


def test_ten_thousand_places_take_little_work(monkeypatch):
    monkeypatch.setattr(solve, "MOST_WORK", 1e9)
    land = Grid(100, 100, edges="wrapped")
    wave = abm.cos(2 * math.pi * land.x / 100)
    found = solved(x, [x.at_rate(4).disperses()], {"x": 1 + wave}, 20, space=land, record_every=20)
    fading = math.exp(-20 * 2 * (1 - math.cos(2 * math.pi / 100)))
    assert found.places[-1, 0, 0] == pytest.approx(1 + fading, rel=1e-7)


def test_an_endless_flow_runs_until_even_the_slowest_rule_is_done():
    land = Grid(3)
    rules = [x.at_rate(1e-6 * (1 + land.x)).leaves(1, of=y).dies(), x.at_rate(1).disperses()]
    found = solved([x, y], [Flow("wait", rules, length=math.inf)], {"x": 1}, space=land)
    assert found.states[-1, 0] == 0
    assert found.places[-1, :, 1] == pytest.approx([0.5, 1, 1.5], rel=1e-4)


@pytest.mark.parametrize(
    ("rules", "kind", "words"),
    [
        ([x.at_rate(1.5 - Grid(3).x).dies()], RunError, r"rate of rule 1 .* -0.5 .* in place 2"),
        ([x.at_rate(y.density - 0.5).dies(), y.at_rate(1).dies()], RunError, "rate of rule 1"),
        ([x.at_rate(1).disperses(towards=-y.density)], RunError, "weight in `towards`"),
        ([Pulse("p", [x.chance(2 * y.density).dies()])], RunError, "chance of rule 1 .* 2"),
        ([y.at_rate(1).dies(), x.at_rate(3 * x.density).leaves(1)], Explosion, "through rule 2"),
        ([Flow("f", [x.at_rate(1).disperses()], length=math.inf)], RunError, "never comes to rest"),
    ],
)
def test_a_limit_that_cannot_go_on_names_its_rule(rules, kind, words):
    with pytest.raises(kind, match=words):
        solved([x, y], rules, {"x": 1, "y": 1}, 2, space=Grid(3))


def test_a_rate_is_not_read_where_nobody_is():
    land = Grid(3)
    rules = [x.at_rate(y.density / x.density).dies(), x.at_rate(1.5 - land.x).leaves(1, of=y)]
    found = solved([x, y], rules, {"x": where(land.x < 1, 9, 0)}, 0.5, space=land)
    assert found.places[-1, 1:].sum() == 0 < found.states[-1].min()


@pytest.mark.slow
def test_too_many_classes_or_too_much_work_give_no_limit(monkeypatch):
    with pytest.raises(NoLimit, match="2,000,000 classes"):
        solved([x, y], [x.at_rate(1).disperses()], {"x": 1}, space=Grid(1000, 1000))
    monkeypatch.setattr(solve, "MOST_WORK", 1e7)
    rules = [x.at_rate(1).leaves(1), y.meets(x, rate=1).eats().leaves(1), y.at_rate(1).dies()]
    with pytest.raises(NoLimit, match="too long to follow"):
        solved([x, y], rules, {"x": 2, "y": 1}, 1000, space=Grid(3))


def predators(room, space):
    rules = [x.at_rate(1).leaves(1), x.at_rate(x.density / room).dies(), y.at_rate(0.5).dies()]
    rules.append(y.meets(x, rate=1 / (1 + x.density)).eats().leaves(1))
    rules += [x.at_rate(9).disperses(), y.at_rate(9).disperses()] if space else []
    return model([x, y], rules, {"x": 1, "y": 0.5}, 10, space=space)


@pytest.mark.parametrize("room", [0.5, 2])
@pytest.mark.slow
def test_like_places_come_to_the_rest_of_one(room):
    one, three = (abm.dynamics(predators(room, space)) for space in (None, Grid(3)))
    assert (three.sentence, three.survivors) == (one.sentence, one.survivors)
    assert three.lyapunov == pytest.approx(one.lyapunov, rel=1e-5)
    assert three.invasion.exponent.to_dict() == pytest.approx(one.invasion.exponent.to_dict())
    assert three.attractor.to_numpy() == pytest.approx(3 * one.attractor.to_numpy(), rel=1e-6)
    assert three.equilibria["kind"].tolist() == one.equilibria["kind"].tolist()[:1]


@pytest.mark.slow
def test_a_habitat_below_the_critical_length_loses_its_species():
    def fate(length):
        rules = [x.at_rate(0.1).leaves(1), x.at_rate(x.density).dies(), x.at_rate(1).disperses()]
        return abm.dynamics(model(x, rules, {"x": 1}, 10, space=Grid(length, edges="open")))

    assert (fate(5).kind, fate(7).kind) == ("extinction", "equilibrium")
    assert fate(5).invasion.exponent["x"] == pytest.approx(math.cos(math.pi / 6) - 0.9, rel=1e-6)


def test_a_number_that_steps_conserve_has_no_eigenvalue():
    found = abm.dynamics(model(x, [x.at_rate(2).disperses()], {"x": Grid(2).x}, space=Grid(2)))
    assert found.equilibria["eigenvalues"][0] == pytest.approx([-2])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("evolving-mimicry", "with traits it is sought only in one flow"),
        (model(x, [x.at_rate(1).disperses()], {"x": 1}, space=Grid(50, 50)), "over 1,500 classes"),
    ],
)
def test_a_long_run_that_is_out_of_reach_says_why(source, words):
    assert words in abm.dynamics(source).sentence
