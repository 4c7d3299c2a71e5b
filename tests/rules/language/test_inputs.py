"""The words for inputs: what they mean, what they refuse, and how they are saved."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abm
from abm import At, Environment, Flow, Gamma, InputError, Model, Pulse, Species, Table, time
from abm.engines.core.formulas import evaluator
from abm.engines.mesa.formulas import PythonFormula
from abm.rules.formula.lookup import look_up
from abm.rules.model.saving import fingerprint, from_json, to_json
from abm.rules.system.channels import AGE, TIME
from abm.rules.system.draws import draw
from abm.rules.system.setup import prepare

x, p = Species("x"), abm.Parameters(a=1.0, b=2.0)
RAMP, LAW, STOCK = Table([0, 5], [1, 2]), Gamma(1, 0.2), Pulse("stock", x.released(1))


def model(rate=p.a, **more):
    usual = {"schedule": Flow("life", x.at_rate(rate).dies()), "initial": {"x": 1}}
    return Model("m", species=[x], parameters=p, **usual | more)


def test_a_table_joins_or_holds_its_points_and_its_ends_and_may_repeat():
    at = np.array([-1, 0, 0.5, 1, 2.5, 4, 5.5, math.nan])
    for table, expected in [
        (Table([3, 0, 1], [0, 2, 4]), [2, 2, 3, 4, 1, 0, 0]),
        (Table([0, 1, 3], [2, 4, 0], "steps"), [2, 2, 2, 4, 4, 0, 0]),
        (Table([0, 1, 3], [2, 4, 0], repeat=5), [1, 2, 3, 4, 1, 1, 3]),
        (Table([0, 1, 3], [2, 4, 0], "steps", 4), [0, 2, 2, 4, 4, 2, 4]),
    ]:
        assert np.array_equal(table.at(at), [*expected, math.nan], equal_nan=True)


_NUMBERS = st.integers(-40, 40).map(lambda n: n / 8)
_TABLES = st.builds(
    lambda points, between, repeat: Table(list(points), list(points.values()), between, repeat),
    st.dictionaries(_NUMBERS, _NUMBERS, min_size=1, max_size=6),
    st.sampled_from(["linear", "steps"]),
    st.sampled_from([None, 10, 12.5]),
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(_TABLES, _NUMBERS, st.floats(0, 3))
def test_every_form_of_a_table_gives_its_values(table, first, width):
    at, node = np.linspace(3 * first, 3 * first + width, 9), look_up(table, AGE)
    expected, plain = table.at(at), PythonFormula(node)
    assert np.allclose([plain.at([each]) for each in at.tolist()], expected)
    for form in (node, node.expanded()):
        assert np.allclose(evaluator(form)({AGE.name: at})[0], expected)
    low, high = plain.over([(at[0], at[-1])])
    assert min(table.y) - 1e-9 <= low <= expected.min() + 1e-9
    assert max(table.y) + 1e-9 >= high >= expected.max() - 1e-9


@settings(max_examples=25, deadline=None, derandomize=True)
@given(_TABLES.filter(lambda table: table.repeat), _NUMBERS, st.sampled_from([1, 12, -0.7]))
def test_the_legs_of_a_run_hold_a_table_of_time_piece_by_piece(table, offset, pace):
    setup = prepare(model(table(offset + pace * time)), until=7.3)
    rate, names = setup.system.steps[0].channels[0].rate, map(str, setup.system.parameters)
    names = list(names)
    for leg in setup.timeline.legs:
        at = leg.origin + leg.pace * leg.length * np.array([0.01, 0.4, 0.99])
        read = dict(zip(names, setup.values_in(leg), strict=True)) | {TIME.name: at}
        assert np.allclose(evaluator(rate)(read)[0], table.at(offset + pace * at))


def test_the_last_of_some_even_steps_lasts_as_long_as_the_others():
    years = model(Table([0, 1, 2], [1, 2, 3], "steps")(time))
    assert prepare(years, until=3).timeline.legs[-1].start == 2
    with pytest.raises(InputError, match="covers x from 0 to 3"):
        prepare(years, until=3.1)


def test_a_model_with_every_word_is_saved_whole():
    luck = Environment("luck", abm.Choice({0: 1, p.b: 9}), every=math.inf)
    cold = Environment("cold", abm.Normal(0, 1), every=0.5, correlation=-0.3).called("c")
    rules = [x.at_rate(luck * RAMP(time) + RAMP(x.density) + cold**2).dies().counted("deaths")]
    scenarios = {"wet": abm.Scenario(parameters={"a": RAMP}, initial={"x": LAW})}
    whole = model(
        schedule=Flow("life", rules),
        events=[At([1, p.b], STOCK)],
        initial={"x": abm.Poisson(p.b)},
        scenarios=scenarios,
    )
    again = from_json(to_json(whole))
    assert fingerprint(again) == fingerprint(whole)
    ours, theirs = (draw(prepare(each, until=4), 1, range(3), 10) for each in (whole, again))
    assert np.array_equal(ours.counts, theirs.counts)
    assert np.array_equal(ours.weather["cold"], theirs.weather["cold"])


def test_a_model_s_own_names_win_over_the_new_words():
    fish = Species("fish", ["released", "counted"])
    own = abm.Parameters(pi=3.0, Table=1.0, rate=1.0)
    rules = [fish.released.chance(own.rate).becomes(fish.counted), fish.counted.released(own.pi)]
    tagged = Model("m", species=[fish], parameters=own, schedule=Pulse("p", rules), initial={})
    setup = prepare(tagged, {"rate": "Table / (pi + time)"})
    assert setup.parameters["rate"] == "Table / (pi + time)"
    assert [c.offspring[0].target for c in setup.system.steps[0].channels if c.offspring] == [1]


def test_a_binomial_start_takes_a_density_of_trials_but_a_litter_a_whole_number():
    half = abm.Binomial(0.5, 1)
    assert draw(prepare(model(initial={"x": half})), 1, range(2), 40).counts.tolist() == [[20, 20]]
    with pytest.raises(InputError, match="whole number"):
        model(schedule=Pulse("p", x.each.leaves(half)))


def test_each_brood_draws_its_own_start():
    cicada = Species("cicada", cycle=2)
    start = {"cicada": abm.Broods(cicada, abm.Poisson(3), survival=0.5)}
    winter = Pulse("winter", cicada.juvenile.each.develops())
    setup = prepare(Model("wood", species=[cicada], schedule=winter, initial=start))
    _, young, adults = draw(setup, 1, range(2000), 10).counts
    assert np.allclose([young.mean(), young.var(), adults.mean()], [60, 60, 30], rtol=0.13)
    assert abs(np.corrcoef(young, adults)[0, 1]) < 0.09


ENDLESS = Flow("day", x.at_rate(1).dies(), length=math.inf)
OLD = Species("old", max_age=2)
REFUSED = {
    "x = 0 twice": lambda: Table([0, 0], [1, 2]),
    "Entry 2 of a table's y is nan": lambda: Table([0, 1], [1, math.nan]),
    "2 x and 1 y": lambda: Table([0, 1], [1]),
    "Did you mean 'steps'": lambda: Table([0, 1], [1, 2], "step"),
    "at least the 1 that the table spans": lambda: Table([0, 1], [1, 2], repeat=0.5),
    "A table is a function": lambda: model(p.a * RAMP),
    "from 0 to 10. Shorten the run": lambda: prepare(model(RAMP(time))),
    "from -1 to 1. Give the origin": lambda: prepare(model(RAMP(time - 1)), until=2),
    r"time\*\*2 from 0 to 9": lambda: prepare(model(RAMP(time**2)), until=3),
    "write abm.Environment": lambda: model(LAW),
    "'x' cannot name a random environment": lambda: model(Environment("x", LAW)),
    "two different environments": lambda: model(Environment("e", LAW) + Environment("e", LAW, 2)),
    "only numbers and numeric": lambda: model(Environment("e", Gamma(x.density, 1))),
    "every = 0": lambda: Environment("e", LAW, every=0),
    "correlation = 2": lambda: Environment("e", LAW, correlation=2),
    "drawn only once": lambda: prepare(model(Environment("e", LAW, math.inf, 0.5))),
    "changes over 1,000,000 times": lambda: prepare(model(Environment("e", LAW, 1e-9))),
    r"Beta\(0.5, 2.0\)": lambda: prepare(model(Environment("e", abm.Beta(0.5, p.b)))),
    "events must be a list": lambda: model(events=[STOCK]),
    "no step of the schedule": lambda: model(schedule=[STOCK, At(1, STOCK)]),
    "-1 must be at least 0": lambda: model(events=At(-1, STOCK)),
    "twice at 1": lambda: prepare(model(events=At([1, p.a], STOCK))),
    "within the endless flow": lambda: prepare(model(schedule=ENDLESS, events=At(0.5, STOCK))),
    "a flow takes rates": lambda: model(schedule=Flow("f", x.released(1))),
    "density must be finite and at least 0": lambda: model(schedule=Pulse("p", x.released(-1))),
    "'x' cannot name a counter": lambda: model(schedule=Pulse("p", x.each.counted("x"))),
    "come all at once": lambda: model(schedule=Pulse("p", x.immigrates(1).counted("n"))),
    "how it grows with size": lambda: model(initial={"x": abm.NegativeBinomial(1, 2)}),
    "mean below 0": lambda: prepare(model(initial={"x": abm.Normal(-1, 1)})),
    "sets the start": lambda: prepare(model(initial={"x": abm.Poisson(p.b)}), {"b": "time"}),
    "b sets the start": lambda: prepare(model(), {"b": "time"}, {"x": "Poisson(b)"}),
    "the time of an event": lambda: prepare(model(events=At(p.b, STOCK)), {"b": "time"}),
    "other than by a factor": lambda: prepare(
        Model(
            "m",
            species=[OLD],
            schedule=Flow("f", OLD.at_rate(OLD.total(OLD.age + time)).dies()),
            initial={},
        )
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_mistake_is_refused_with_its_cause(message):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()
