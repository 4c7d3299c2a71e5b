"""NaN, jumps and kinks in the formulas of whole models, on every engine and in every limit."""

import math

import pytest

import abm
from abm.engines.simulate import simulate
from abm.rules.system.setup import prepare

HIDINGS = [
    lambda bad: abm.maximum(0.5, bad),
    lambda bad: abm.minimum(bad, 0.5),
    lambda bad: abm.where(bad < 1, 2, 2),
    lambda bad: 1.0 * (bad != 1),
    lambda bad: bad**0,
    lambda bad: 1**bad,
    lambda bad: 0 * bad,
    lambda bad: abm.exp(bad) ** 2,
]
p = abm.Parameters(which=0)


def hidden(max_age, pulse=False):
    """One model for all, so that one kernel serves. `which` chooses the way of hiding the NaN."""
    x = abm.Species("x", max_age=max_age)
    bad = abm.log((x.density if max_age is None else x.age) - 5)
    rate = 0.25
    for k, hide in enumerate(HIDINGS, 1):
        rate = abm.where(p.which == k, hide(bad), rate)
    step = (
        abm.Pulse("p", [x.chance(rate).dies()])
        if pulse
        else abm.Flow("f", [x.at_rate(rate).dies()])
    )
    return abm.Model("nan", species=[x], parameters=p, schedule=step, initial={"x": 1}, until=1)


MODELS = {"flow": hidden(None), "pulse": hidden(None, pulse=True), "age": hidden(2)}


@pytest.mark.parametrize("kind", MODELS)
def test_the_limit_stops(kind):
    for which in range(1, len(HIDINGS) + 1):
        with pytest.raises(abm.RunError, match=r"rule 1 .* nan"):
            abm.limit(MODELS[kind], parameters={"which": which})
    left = {"flow": math.exp(-0.25), "pulse": 0.75, "age": math.exp(-0.25) / 2}[kind]
    assert abm.limit(MODELS[kind], size=1).x.iloc[-1] == pytest.approx(left, rel=1e-4)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    "engine", ["mesa", *(pytest.param(e, marks=pytest.mark.slow) for e in ("exact", "leap"))]
)
def test_each_engine_stops(engine, kind):
    for which in range(len(HIDINGS) + 1):
        setup = prepare(MODELS[kind], {"which": which})
        failures = simulate(setup, engine, size=20, seed=1, replicates=range(1)).failures
        assert len(failures) == bool(which), which
        assert not which or ("rule 1" in str(failures) and "nan" in str(failures)), failures


@pytest.mark.parametrize(
    ("rate", "level"),
    [
        (lambda x: abm.floor(x) * 3, 1),
        (lambda x: abm.where(x >= 0.7, 3, 0), 0.7),
        (lambda x: 3 * (x - x % 0.8), 0.8),
        (lambda x: 2 * abm.sin(x), math.pi / 6),
    ],
)
def test_the_limit_settles_where_deaths_overtake_births_also_at_a_jump(rate, level):
    x = abm.Species("x")
    rules = [x.at_rate(1).leaves(1), x.at_rate(rate(x.density)).dies()]
    model = abm.Model("m", species=[x], schedule=abm.Flow("f", rules), initial={"x": 0.5})
    assert abm.limit(model, size=1, until=30).x.iloc[-1] == pytest.approx(level, rel=1e-5)


def test_a_staircase_in_age_is_followed_exactly():
    x = abm.Species("x", max_age=10)
    rule = x.at_rate(abm.floor(x.age) % 2).dies()
    model = abm.Model("m", species=[x], schedule=abm.Flow("f", [rule]), initial={"x": 1}, until=4)
    # Whatever its age, each spends half of four years at rate 1.
    found = abm.limit(model, size=1, ages={"x": [1, 0]}).x.iloc[-1]
    assert found == pytest.approx(math.exp(-2), rel=1e-3)


def test_one_minus_a_power_keeps_its_value_where_the_base_is_negative():
    x = abm.Species("x")
    step = abm.Pulse("p", [x.chance(1 - (1 - x.density) ** 2).dies()])
    model = abm.Model("m", species=[x], schedule=step, initial={"x": 1.5}, until=1)
    assert abm.limit(model, size=1).x.iloc[-1] == pytest.approx(1.5 * 0.25)
