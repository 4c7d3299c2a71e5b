import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

from abm import Flow, Model, Pulse, Repeat, RunError, Species, exp, minimum, sqrt, where
from abm.limits.age.solve import relative_gap, solve_aged, solve_level
from abm.rules.system.setup import prepare
from tests.limits.age import examples
from tests.limits.age.examples import one_flow
from tests.random_models import conserved, random_models


def assert_within_its_error(solution, exact, most=1e-4):
    gap = relative_gap(solution.states, np.reshape(exact, solution.states.shape))
    assert gap < most
    assert gap < 3 * solution.error + 1e-7


@settings(max_examples=5)
@given(
    lifespan=st.floats(0.5, 4),
    onset=st.floats(0.05, 2),
    young=st.floats(0, 3),
    old=st.floats(0, 3),
    every=st.floats(0.1, 0.7),
)
def test_a_jump_in_a_rate_may_fall_anywhere(every, **values):
    setup = prepare(examples.visitors, values, record_every=every)
    assert_within_its_error(solve_aged(setup), examples.visitor_moments(setup)[0], 3e-4)


def test_the_order_is_two_where_jump_rows_and_greatest_age_share_no_grid():
    setup = prepare(examples.visitors)
    exact = examples.visitor_moments(setup)[0]
    errors = [
        np.abs(solve_level(setup, level, lambda _: 0).states[:, 0] - exact).max()
        for level in range(5)
    ]
    assert -np.polyfit(range(5), np.log2(errors), 1)[0] == pytest.approx(2, abs=0.2)


def test_one_species_is_born_at_the_greatest_age_of_another():
    setup = prepare(examples.metamorphosis)
    t = setup.timeline.times
    larvae = 1 - np.exp(-np.minimum(t, 0.7))
    adults = 2 * np.exp(-0.7) * np.clip(t - 0.7, 0, np.pi / 2)
    assert_within_its_error(solve_aged(setup, tolerance=5e-4), np.transpose([larvae, adults]), 3e-4)


def test_age_goes_with_a_change_of_state_and_into_the_histogram():
    tree = Species("tree", states=["green", "ripe"], max_age=2)
    rules = [tree.arrives(1), tree.green.at_rate(2 * tree.age).becomes(tree.ripe)]
    solution = solve_aged(prepare(one_flow([tree], rules, {"tree": 0}, until=3)), age_bins=7)
    edges = np.linspace(0, 2, 8)
    green = np.diff([quad(lambda age: np.exp(-(age**2)), 0, edge)[0] for edge in edges])
    assert solution.ages[-1] == pytest.approx(np.array([green, 2 / 7 - green]), abs=1e-4)
    assert solution.ages.sum(-1) == pytest.approx(solution.states, abs=1e-12)


def test_a_meeting_reads_both_ages():
    cat, rat = Species("cat", max_age=2), Species("rat", max_age=3)
    rate = cat.age * exp(-((cat.age - rat.age) ** 2))
    model = one_flow([cat, rat], [cat.meets(rat, rate).eats()], {"cat": 2, "rat": 3}, until=0.8)
    points, weights = np.polynomial.legendre.leggauss(20)
    share, weights = (points + 1) / 2, weights / 2
    t = 0.8 * share[None, :, None]
    cats, rats = t + (2 - t) * share, t + 2.2 * share[:, None, None]
    hazard = (cats * np.exp(-((cats - rats) ** 2)) * (2 - t)) @ weights @ weights * 0.8
    solution = solve_aged(prepare(model, record_every=0.8))
    assert_within_its_error(solution, [[2, 3], [1.2, 2.2 * np.exp(-hazard) @ weights]])


def test_the_older_of_two_eats_the_younger():
    fish = Species("fish", max_age=2)
    rule = fish.meets(fish, where(fish.age > fish.partner_age, 4, 0)).eats()
    setup = prepare(
        one_flow([fish], [rule], {"fish": 3}, until=1), ages={"fish": [1, 0]}, record_every=0.25
    )
    # A pair takes either role half the time, so each pair loses one member at rate 2.
    assert_within_its_error(solve_aged(setup), 3 / (1 + 3 * setup.timeline.times))


def test_a_threshold_in_age_moves_with_a_density():
    seed, frost = Species("seed", max_age=2), Species("frost")
    rules = [frost.arrives(0.5), seed.at_rate(where(seed.age < frost.density, 2, 0)).dies()]
    model = one_flow([seed, frost], [seed.arrives(1), *rules], {"seed": 0, "frost": 0}, until=1.5)
    # One born at b is exposed until its age t - b catches up with t / 2.
    exact = quad(lambda b: np.exp(-2 * min(b, 1.5 - b)), 0, 1.5, points=[0.75])[0]
    assert_within_its_error(solve_aged(prepare(model, record_every=1.5)), [0, 0, exact, 0.75])


def test_an_age_weighted_total_drives_another_species():
    tree, moss = Species("tree", max_age=1), Species("moss")
    shade = tree.total(where(tree.age > 0.3, tree.age, 0))
    model = one_flow([tree, moss], [moss.arrives(shade**2)], {"tree": 2, "moss": 0}, until=0.9)
    moss = quad(lambda t: (1 - max(t, 0.3) ** 2) ** 2, 0, 0.9, points=[0.3])[0]
    assert_within_its_error(solve_aged(prepare(model, record_every=0.9)), [2, 0, 0.2, moss])


def test_births_in_a_pulse_keep_their_exact_age():
    solution = solve_aged(prepare(examples.yearly), age_bins=6)
    # By the fourth spring the founders are gone, and ages 0, 1 and 2 are all that is left.
    first, second = np.exp(-0.6), np.exp(-0.2)
    leslie = np.array([[0.8 * first, 1.5 * second, 0], [first, 0, 0], [0, second, 0]])
    springs = solution.ages[8::2, 0]
    assert not springs[:, 1::2].any()
    assert springs[1:, ::2] == pytest.approx(springs[:-1, ::2] @ leslie.T, rel=1e-5)


def test_those_born_together_die_and_are_replaced_together():
    fly = Species("fly", max_age=0.37)
    schedule = [
        Pulse("hatch", [fly.immigrates(1)], record=False),
        Repeat(10, Flow("day", [fly.at_max_age().leaves(2)], length=0.1)),
    ]
    setup = prepare(Model("waves", species=[fly], schedule=schedule, initial={"fly": 0}, until=1))
    assert solve_aged(setup).states[1:, 0] == pytest.approx([1, 1, 1, 2, 2, 2, 2, 4, 4, 4])


def test_a_pulse_cuts_a_cohort_at_its_threshold():
    elk = Species("elk", max_age=1)
    schedule = [
        Flow("wait", [elk.arrives(1)], length=0.25),
        Pulse("cull", [elk.chance(where(elk.age > 0.61, 0.5, 0)).dies(), elk.each.leaves(1)]),
    ]
    setup = prepare(Model("cull", species=[elk], schedule=schedule, initial={"elk": 1}, until=0.25))
    assert solve_aged(setup).states[:, 0] == pytest.approx([1, 1, 2 * (1 - 0.39 / 2)])


@pytest.mark.parametrize(
    ("ages", "older_than"),
    [
        ([0, 3, 1], lambda a: np.interp(a, [1 / 3, 2 / 3, 1], [1, 0.25, 0])),
        ("age", lambda a: 1 - a**2),
    ],
)
def test_founders_leave_in_the_order_of_their_ages(ages, older_than):
    ant = Species("ant", max_age=1)
    model = one_flow([ant], [ant.at_rate(1).dies()], {"ant": 1}, until=1, record_every=0.1)
    setup = prepare(model, ages={"ant": ages})
    t = setup.timeline.times
    assert_within_its_error(solve_aged(setup), np.exp(-t) * (1 - older_than(1 - t)))


def test_fast_rates_and_a_lifespan_that_hardly_matters_give_the_ode():
    cell = Species("cell", states=["resting", "dividing"], max_age=500)
    rules = [
        cell.resting.at_rate(60).becomes(cell.dividing),
        cell.dividing.at_rate(40).becomes(cell.resting).leaves(1),
        cell.at_rate(10 * cell.density).dies(),
    ]
    model = one_flow([cell], rules, {"cell": 0.01}, until=1, record_every=0.1)
    setup = prepare(model, ages={"cell": [1, 0]})

    def slope(_, x):
        return np.array([[-60, 80], [60, -40]]) @ x - 10 * x.sum() * x

    times = setup.timeline.times
    exact = solve_ivp(slope, (0, 1), [0.01, 0], t_eval=times, rtol=1e-10, atol=1e-14).y.T
    assert_within_its_error(solve_aged(setup), exact)


@pytest.mark.slow
def test_a_model_with_everything_converges():
    setup = prepare(examples.mixed)
    solution = solve_aged(setup, tolerance=1e-3)
    assert_within_its_error(solution, solve_aged(setup, tolerance=5e-5).states, 1e-3)


def test_a_formula_is_not_read_where_nobody_is():
    ant, bee = Species("ant", max_age=1), Species("bee", max_age=1)
    rules = [
        ant.at_rate(minimum(1, sqrt(4 * ant.age - 1))).dies(),
        bee.at_rate(1 / bee.density).dies(),
    ]
    model = one_flow([ant, bee], rules, {"ant": 1, "bee": 0}, until=0.25, record_every=0.25)
    solution = solve_aged(prepare(model, ages={"ant": [0, 1]}))
    assert solution.states[-1] == pytest.approx([0.5 * np.exp(-0.25), 0])


def test_a_negative_rate_names_its_rule_and_the_age():
    ant = Species("ant", max_age=1)
    model = one_flow([ant], [ant.at_rate(0.75 - ant.age).dies()], {"ant": 1})
    with pytest.raises(RunError, match=r"rule 1 of 'all'.*age of ant = 0\.7"):
        solve_aged(prepare(model))


def test_a_chance_above_one_is_refused():
    ant = Species("ant", max_age=2)
    schedule = [Flow("wait", [ant.arrives(1)], length=1), Pulse("cull", ant.chance(ant.age).dies())]
    with pytest.raises(RunError, match=r"rule 1 of 'cull'.*between 0 and 1"):
        solve_aged(prepare(Model("bad", species=[ant], schedule=schedule, initial={"ant": 1})))


def test_an_explosion_stops_with_a_message():
    ant = Species("ant", max_age=10)
    model = one_flow([ant], [ant.at_rate(ant.density).leaves(1)], {"ant": 1})
    with pytest.raises(RunError, match="grows without bound"):
        solve_aged(prepare(model))


def test_a_run_of_a_million_lifespans_is_refused_at_once():
    with pytest.raises(RunError, match="too long for the age PDE"):
        solve_aged(prepare(examples.visitors, {"lifespan": 2e-6}))


@settings(max_examples=5)
@given(random_models(kinds=["aged"]))
def test_random_models_conserve_what_their_rules_do(model):
    setup = prepare(model)
    states = solve_level(setup, 0, lambda _: 0).states
    assert (states >= 0).all()
    for names in conserved(model):
        members = [c for name in names for c in setup.system.groups[name]]
        assert states[:, members].sum(1) == pytest.approx(1, abs=1e-9)
