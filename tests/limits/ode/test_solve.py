import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from abm import Poisson, Pulse, RunError, Species, exp, maximum, sqrt, where
from abm.limits.core.equations import equations
from abm.limits.solve import solve
from abm.rules.system.setup import prepare
from tests.limits.cases import a, b, c, flow, made, named, rosenzweig_macarthur, yearly
from tests.random_models import random_models


@pytest.mark.parametrize(
    ("name", "until", "row", "columns", "expected"),
    [
        ("search-image", 1, 51, ["defended", "mimic"], [146.595461, 92.560590]),
        ("search-image:fig3a", 1, 50, ["defended", "mimic"], [7.346900, 3.673443]),
        ("search-image:fig3b", 1, 30, ["defended", "mimic"], [0.035180, 0.017590]),
        ("search-image:fig3b", 1, 30, ["predator.naive", "predator.keen"], [0.647153, 0.033371]),
        ("broods", 10, 10, ["predator", "adults"], [1.022839, 3.075142]),
        ("broods:one-brood", 10, 10, ["predator", "adults"], [2.548996, 5.114135]),
        ("broods:cycle", 10, 10, ["predator", "adults"], [5.537260, 8.496955]),
        ("broods:chaos", 10, 10, ["predator", "adults"], [0.023811, 3.851780]),
        ("broods:cicada", 10, 10, ["predator", "adults"], [7.981888, 1]),
        ("attack-probability", 5, -1, ["defended", "mimic"], [0.701754, 0.599435]),
    ],
)
def test_check_values_hold_to_the_digits_given(name, until, row, columns, expected):
    setup = named(name, until)
    table = dict(zip(setup.system.columns, setup.tabulate(solve(setup).states)[row], strict=True))
    assert [table[column] for column in columns] == pytest.approx(expected, abs=5.1e-7)


@settings(max_examples=8)
@given(random_models(kinds=("plain", "cyclic")))
def test_a_random_model_follows_its_printed_equations_as_scipy_solves_them(model):
    setup = prepare(model)
    system, x = setup.system, setup.densities
    sides = [
        sympy.lambdify([system.densities, system.parameters], equations(system, step), "math")
        for step in system.steps
    ]
    rows = [x]
    for leg in setup.timeline.legs:
        side = sides[leg.step]
        if system.steps[leg.step].flow:
            options = {"t_eval": leg.marks, "rtol": 1e-10, "atol": 1e-12, "method": "DOP853"}
            rows += [
                *solve_ivp(
                    lambda _, x, f=side: f(x, setup.values), (0, leg.length), x, **options
                ).y.T
            ]
        else:
            rows.append(np.array(side(x, setup.values), dtype=float))
        x = rows[-1]
    assert solve(setup).states == pytest.approx(np.array(rows), rel=1e-6, abs=1e-9)


def test_a_long_oscillation_through_tiny_densities_keeps_its_phase():
    def per_head(_, logs):
        prey, predator = np.exp(logs)
        return [1 - prey / 10 - predator / (1 + prey), 0.8 * prey / (1 + prey) - 0.3]

    setup = made(rosenzweig_macarthur(10), until=200, a=1, b=1)
    options = {"t_eval": setup.timeline.times, "rtol": 1e-12, "atol": 1e-12, "method": "DOP853"}
    expected = solve_ivp(per_head, (0, 200), [0, 0], **options).y.T
    assert expected.min() < math.log(1e-8)
    assert solve(setup).logs == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("memory", [1, 3])
def test_very_fast_learning_is_solved_and_gives_the_attack_probability(memory):
    learnt = solve(named("attack-learning", learning_rate=1e8, memory=memory)).states
    assumed = solve(named("attack-probability", exponent=memory)).states
    assert learnt[:, :2] == pytest.approx(assumed[:, :2], rel=1e-7)


def test_a_long_chain_that_starts_empty_fills_as_the_poisson_law_says():
    links = Species("links", states=[f"s{k}" for k in range(12)])
    states = solve(made(flow(links.at_rate(1).advances()), 2, [links], links=1)).states
    expected = [math.exp(-2) * 2**k / math.factorial(k) for k in range(11)]
    assert states[-1, :11] == pytest.approx(expected, rel=1e-7)


def test_what_the_rules_conserve_does_not_drift():
    predators = solve(named("search-image", 2)).states[:, 2:].sum(axis=1)
    assert predators == pytest.approx(1, abs=1e-11)


class TestEndlessFlows:
    def test_each_naive_predator_eats_one_defended_prey_a_day(self):
        states = solve(named("search-image:threshold", 1)).states
        assert states[50, :2] == pytest.approx([7.3469, 26.2234 * 7.3469 / 52.4469], rel=1e-7)
        assert not states[1:51, 2:4].any()

    def test_prey_that_run_out_are_exactly_zero(self):
        states = solve(named("search-image:fig3b", day_length=math.inf)).states
        assert states[29, 0] == pytest.approx(26.2234 - 1 - 28 * 0.9, rel=1e-6)
        assert states[30, :2].tolist() == [0, 0]
        assert states[30, 4] == pytest.approx(0.1 + 0.0234, rel=1e-6)
        assert not states[30:, :2].any()

    @pytest.mark.parametrize("contacts", [2, 60])
    def test_an_epidemic_reaches_its_final_size(self, contacts):
        rules = [b.meets(a, rate=contacts).eats().leaves(1), b.at_rate(1).dies()]
        last = solve(made(flow(*rules, length=math.inf), a=1, b=0.01)).states[-1]
        spared = -lambertw(-contacts * math.exp(-1.01 * contacts)).real / contacts
        assert last.tolist() == [pytest.approx(spared, rel=1e-6, abs=0), 0]

    def test_a_decay_that_is_only_algebraic_comes_to_rest(self):
        pairing = flow(a.meets(a, rate=1).eats().dies().leaves(1, of=b), length=math.inf)
        assert solve(made(pairing, a=1, b=0)).states[-1].tolist() == [0, pytest.approx(0.5)]

    def test_a_very_slow_rule_gets_all_the_time_it_needs(self):
        rules = [a.at_rate(1e6).dies(), b.at_rate(1e-30).dies().leaves(2, of=c)]
        last = solve(made(flow(*rules, length=math.inf), a=1, b=1e-20, c=0)).states[-1]
        assert last.tolist() == [0, 0, pytest.approx(2e-20, rel=1e-7, abs=0)]

    @pytest.mark.parametrize(
        "rules",
        [
            [a.at_rate(1).leaves(1)],
            [a.arrives(1)],
            [a.arrives(1), a.at_rate(1).dies()],
            rosenzweig_macarthur(10).rules,
        ],
    )
    def test_one_that_never_rests_is_stopped(self, rules):
        with pytest.raises(RunError, match=r"'flow' has infinite length.*rule \d of 'flow'"):
            solve(made(flow(*rules, length=math.inf), a=1, b=1))


class TestSmallDensities:
    @pytest.mark.parametrize("exponent", [1, 0.3])
    def test_the_origin_and_the_axes_give_zeros(self, exponent):
        for defended, mimic in [(0, 0), (0.2, 0), (0, 0.6)]:
            start = {"defended": defended, "mimic": mimic}
            states = solve(named("attack-probability", 100, start, exponent=exponent)).states
            assert states[-1, :2] == pytest.approx([defended and 1, mimic and 0.2], rel=1e-6, abs=0)

    def test_a_run_that_falls_into_the_origin_ends_at_zero(self):
        setup = named("attack-probability", 2000, {"defended": 0}, mimic_catch=2)
        path = solve(setup)
        assert path.states[-1, :2].tolist() == [0, 0]
        assert path.logs[-1, 1] == pytest.approx(-2000 + math.log(0.6 / 1.6), abs=1e-6)

    def test_a_tiny_predator_is_not_rounded_away(self):
        states = solve(named("broods", 1, {"predator": 1e-200})).states
        assert states[1, -1] == pytest.approx(1e-200 * (0.2 + 0.5 * 2), rel=1e-12, abs=0)

    def test_a_density_returns_from_below_the_range_of_a_double(self):
        crash = flow(a.at_rate(1).dies(), length=3000)
        recovery = [Pulse(f"boom{k}", yearly(exp(600)).rules) for k in range(5)]
        path = solve(made([crash, *recovery], until=3000, a=1))
        assert path.logs[:, 0] == pytest.approx([0, *range(-3000, 1, 600)], abs=1e-7)
        assert path.states[1, 0] == 0
        assert path.states[-1, 0] == pytest.approx(1)

    def test_a_chance_of_escape_below_the_range_of_a_double_is_kept(self):
        path = solve(named("broods", 1, {"predator": 2000}))
        assert path.logs[1, 1] == pytest.approx(math.log(2 * 15 * 0.8) - 2000, abs=1e-9)

    @pytest.mark.parametrize(
        ("rate", "expected"),
        [(1 / a.density, lambda t: 1 - t), (2 / sqrt(a.density), lambda t: (1 - t) * abs(1 - t))],
    )
    def test_a_density_may_run_out_in_finite_time(self, rate, expected):
        setup = made(flow(a.at_rate(rate).dies()), until=2.1, record_every=0.3, a=1)
        exact = np.maximum(expected(setup.timeline.times), 0)
        assert solve(setup).states[:, 0] == pytest.approx(exact, rel=1e-6, abs=0)


def test_a_solution_slides_along_a_threshold():
    culled = a.at_rate(where(a.density > 2, 3, 0)).dies().leaves(1, of=b)
    last = solve(made(flow(a.at_rate(1).leaves(1), culled), until=10, a=1, b=0)).states[-1]
    assert last == pytest.approx([2, 2 * (10 - math.log(2))], rel=1e-6)


def test_a_rate_that_only_tends_to_zero_is_not_negative():
    states = solve(made(flow(a.at_rate(1 - a.density / 3).leaves(1)), until=500, a=1)).states
    assert states[-1, 0] == pytest.approx(3)


def test_a_pulse_takes_its_rules_in_order_and_leaves_newborns_alone():
    rules = [
        a.chance(0.5).leaves(2),
        a.chance(0.2).dies().leaves(Poisson(3), of=b),
        a.chance(0.25).dies(),
        b.each.dies(),
        b.immigrates(a.density),
    ]
    last = solve(made(Pulse("once", rules), a=10, b=7)).states[-1]
    assert last == pytest.approx([10 * (0.5 * 2 + 0.8 * 0.75), 10 * 0.2 * 3 + 10])


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (
            flow(a.arrives(1), b.at_rate(2 - a.density).dies()),
            r"rate of rule 2 .* became -.* a = 2",
        ),
        (
            flow(a.arrives(1), b.at_rate(sqrt(2 - a.density)).dies()),
            r"rate of rule 2 .* became nan",
        ),
        (flow(b.at_rate(1 / maximum(a.density - 1, 0)).dies()), r"rate of rule 1 .* became inf"),
        (
            flow(a.arrives(1), b.at_rate(1).leaves(Poisson(2 - a.density))),
            r"mean number of offspring of rule 2",
        ),
        (
            Pulse("year", [a.immigrates(1), b.chance(a.density / 2.5).dies()]),
            r"chance of rule 2 of 'year' .* became 1.2 at time 3, .* between 0 and 1",
        ),
        (Pulse("year", [b.chance(-a.density).dies()]), r"chance of rule 1 .* became -1"),
        (flow(b.at_rate(1).dies(), a.at_rate(100).leaves(1)), r"without bound through rule 2"),
        (flow(a.at_rate(a.density).leaves(1)), r"without bound through rule 1 .* at time 1,"),
        (yearly(1e30), r"without bound through rule 1 of 'year' .* at time 4,"),
    ],
)
def test_a_limit_that_cannot_go_on_names_the_rule(schedule, message):
    with pytest.raises(RunError, match=message):
        solve(made(schedule, until=5, a=1, b=1))


def test_a_rate_is_not_read_where_its_actors_are_absent():
    states = solve(
        made(flow(a.arrives(1), b.at_rate(sqrt(2 - a.density)).dies()), 5, a=1, b=0)
    ).states
    assert states[-1] == pytest.approx([6, 0])
