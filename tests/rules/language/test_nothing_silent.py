"""What a model's author writes takes effect, is refused, or gets a warning with its line."""

import copy
import inspect
import math
import operator
import warnings

import numpy as np
import pytest

import abm
from abm import Assumption, Chain, Flow, InputError, Parameter, Parameters, Pulse, Scenario, Species
from abm.experiments.settings.experiment import resolve
from abm.rules.formula.expressions import Expr, evaluate
from abm.rules.model.saving import from_json, to_json
from abm.rules.system.setup import prepare
from tests.rules.zoo import cicada, flowing, larva, model_of, p, predator, prey

pytestmark = pytest.mark.filterwarnings("error")
RULE = prey.at_rate(p.rate).dies()
BINARY = [
    getattr(operator, name)
    for name in "add sub mul truediv floordiv mod pow matmul lshift rshift and_ or_ xor".split()  # noqa: SIM905
]
BINARY += [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
BINARY += [divmod, min, max, lambda a, b: sum([a, b]), lambda a, b: math.prod([a, b])]
BINARY += [lambda a, b: a in (b,), lambda a, b: a and b, lambda a, b: a or b, np.maximum, np.mod]
UNARY = [operator.neg, operator.pos, operator.invert, operator.not_, abs, round, int, float, bool]
UNARY += [
    math.floor,
    math.ceil,
    math.trunc,
    math.sqrt,
    math.isnan,
    len,
    list,
    range,
    np.abs,
    np.sin,
]


def outcome(operation, *operands):
    """What comes of it, or None if it is refused or warned of."""
    try:
        return operation(*operands)
    except (InputError, TypeError, UserWarning):
        return None


def rate_of(model, **parameters):
    """How fast the first species dies in the limit."""
    table = abm.limit(model, parameters=parameters, until=1)
    return -math.log(table[model.species[0].name].iloc[-1] / table[model.species[0].name].iloc[0])


@pytest.mark.parametrize("value", [-2.5, 2.0, 7.25])
def test_an_operator_on_a_formula_means_what_it_does_on_numbers_or_is_not_silent(value):
    cases = [(op, (p.rate,), (value,)) for op in UNARY]
    cases += [(op, (p.rate, 2), (value, 2)) for op in BINARY]
    cases += [(op, (2, p.rate), (2, value)) for op in BINARY]
    served = 0
    for operation, written, numbers in cases:
        made = outcome(operation, *written)
        if made is not None:
            found = float(evaluate(made, lambda _: value)) if isinstance(made, Expr) else made
            assert found == pytest.approx(float(operation(*numbers))), (operation, written)
            served += 1
    assert served >= 39


@pytest.mark.parametrize("thing", [prey, predator.handling, RULE, p["rate"]], ids=type)
def test_no_operator_on_a_group_a_rule_or_a_declaration_is_silent(thing):
    untested = (bool, operator.not_) if isinstance(thing, Parameter) else ()
    assert [op for op in UNARY if op not in untested and outcome(op, thing) is not None] == []
    if not isinstance(thing, type(RULE) | Parameter):
        assert [op for op in BINARY if outcome(op, thing, 2) is not None] == []
        assert [op for op in BINARY if outcome(op, thing, p.rate) is not None] == []


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: prey.density ^ 2, r"Write \*\*"),
        (lambda: p.rate // 2, "abm.floor"),
        (lambda: round(p.rate), r"abm.floor\(x \+ 0.5\)"),
        (lambda: range(p.links), "Repeat or Chain"),
        (lambda: p.share[0], "across"),
        (lambda: ~p.rate, "for conditions"),
        (lambda: prey.density | predator.density, "two states"),
        (lambda: 0 < p.rate < 1, r"\(a < b\) & \(b < c\)"),
        (lambda: np.exp(p.rate, where=False), "takes no where"),
        (lambda: predator.handling & predator.searching, "takes no &"),
        (lambda: RULE + RULE, "List them"),
        (lambda: p.rate * p["share"], "write p.name"),
        (lambda: Flow("day", [RULE], record="no"), "True or False"),
        (lambda: Pulse("day", [], record="False"), "True or False"),
        (lambda: Parameter(1, positive="no"), "True or False"),
        (lambda: Parameter("a", options=["a", "b"]), "must be a dictionary"),
        (lambda: Parameter("a", options={"a": 1}, assumptions="falls"), "must be a list"),
        (lambda: Scenario({"rate": 2}), "what it is about"),
        (lambda: Scenario(parameters=p), "must be a dictionary"),
        (lambda: flowing(RULE, initial={prey: 1, "prey": 2}), "twice"),
        (lambda: flowing(RULE, replicates=2.5), "whole number"),
        (lambda: flowing(RULE, columns={"y": 2 * prey.density}), "a column counts a group"),
        (lambda: [f := p.rate, *(f := f * f for _ in range(40))], "100,000 in all"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_is_refused_with_its_remedy(slip, remedy):
    with pytest.raises(InputError, match=remedy):
        slip()


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda: p.rate in (1, 2), "abm.where"),
        (lambda: p.rate == "holling", "options"),
        (lambda: p["rate"] == 1.5, "a declaration"),
        (lambda: prey == 0, ".density"),
        (lambda: predator.state == "handling", "species.state"),
        (lambda: predator.handling or predator.searching, r"Join states with \|"),
        (lambda: RULE and RULE, "List them"),
        (lambda: setattr(Parameters(death=1), "daeth", 2), "Did you mean 'death'"),
        (lambda: Parameter("a", options={"a": 1}, range=(0, 1)), "do not apply"),
        (lambda: Assumption("falls", falls_with=prey, equals=1), "a second Assumption"),
        (lambda: Species("ant", states={"worker": 0.9}), "only the names"),
        (lambda: flowing(RULE, initial={"predator": 1, "predator.searching": 2}), "no effect"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_release_let_through_goes_on_with_a_warning_at_its_line(slip, advice):
    with pytest.warns(UserWarning, match=advice) as caught:
        slip()
    assert caught[0].filename.endswith(("test_nothing_silent.py", "zoo.py"))


def test_a_python_if_on_equality_warns_and_goes_on_as_before():
    with pytest.warns(UserWarning, match=r"abm.where\(links == 2, a, b\)") as caught:
        line, rate = inspect.currentframe().f_lineno, 5 if p.links == 2 else 7
    assert (rate, caught[0].lineno) == (7, line)
    assert {p.rate: 1}[p.rate] == 1 and p.rate * 2 == p.rate * 2
    assert Chain("a", p.links) != Chain("a", p.years)
    assert (abm.Poisson(p.links) == abm.Poisson(p.years)) is False


def test_conditions_are_numbers_that_follow_the_parameters():
    rate = 0.5 * (p.links == 2) + abm.where((p.share != 0.25) | ~(p.rate < 2), 2, 0)
    model = model_of(Flow("life", [prey.at_rate(rate).dies()]))
    found = [rate_of(model), rate_of(model, links=1), rate_of(model, share=0.5, links=3)]
    assert found == pytest.approx([0.5, 0, 2], abs=1e-7)


def test_assignment_sets_the_default_of_later_models_and_keeps_the_parameter_in_the_rule():
    q = Parameters(death=Parameter(1, "deaths", range=(0, 9)))
    q.death = 3
    q.twice = 2 * q.death
    fields = {"species": [prey], "parameters": q}
    model = model_of(Flow("life", [prey.at_rate(q.twice / 2).dies()]), **fields)
    assert [rate_of(model), rate_of(model, death=0.5)] == pytest.approx([3, 0.5])
    with pytest.warns(UserWarning, match="already made keep their 'death'"):
        q.death = 4
    assert (model.parameters["death"].default, q["death"].default) == (3, 4)
    assert q["death"].range == (0, 9) and list(copy.deepcopy(q)) == ["death"]
    with pytest.raises(InputError, match="cannot be changed"):
        model.parameters.death = 5
    with pytest.raises(InputError, match="cut the parameter"):
        q.death *= 2


def test_a_parameter_may_have_the_name_of_a_newer_function():
    q = Parameters(sin=2, floor=0.5, shape=Parameter("flat", options={"flat": 0}))
    rule = prey.at_rate(q.shape + q.floor).dies()
    model = model_of(Flow("life", [rule]), species=[prey, Species("cos")], parameters=q)
    found = rate_of(from_json(to_json(model)), shape="sin * sin(floor) + cos + floor(2.5) % 2")
    assert found == pytest.approx(2 * math.sin(0.5) + 0.5)


def test_each_argument_of_a_parameter_takes_effect():
    def read(parameter, value):
        model = flowing(RULE, parameters=Parameters(p, extra=parameter))
        return prepare(model, {"extra": value}).parameters["extra"]

    assert read(Parameter(1, range=(0, 5), infinite=True), "inf") == math.inf
    assert read(Parameter("a", options={"a": 1, "A": 2}), "A") == "A"
    with pytest.raises(InputError):
        read(Parameter(True, positive=True), False)
    falls = [Assumption("falls as more handle", falls_with=predator.handling)]
    shape = Parameter("a", options={"a": 1}, assumptions=falls)
    assert read(shape, "predator.searching / (1 + predator.handling)")
    with pytest.raises(InputError, match="falls as more handle"):
        read(shape, "1 / (1 + predator.searching)")


def test_a_formula_about_the_one_that_is_met_never_reads_the_other():
    q = Parameters(p, risk=[0.1, 0.2, 0.4])
    rule = cicada.adult.meets(cicada.juvenile, rate=q.risk.across(cicada.juvenile)).eats()
    setup = prepare(flowing(rule, parameters=q))
    known = dict(zip(setup.system.parameters, setup.values, strict=True))
    assert [known[channel.rate] for channel in setup.system.steps[0].channels] == [0.1, 0.2, 0.4]
    host = Species("host", states=["well", "ill"], max_age=1)
    fields = {"species": [host], "initial": {}, "parameters": Parameters()}
    flowing(host.well.meets(host.ill, rate=host.well.age).becomes(host.ill), **fields)
    with pytest.raises(InputError, match=r"write host\.partner_age"):
        flowing(host.well.meets(host.ill, rate=host.ill.age).becomes(host.ill), **fields)


def test_a_species_density_that_its_first_state_would_override_is_refused():
    model = flowing(RULE, initial={"predator.searching": 0.75, "predator.handling": 0.25})
    for settings in ({"initial": {"predator": 2}}, {"sweep": {"predator": [1, 2]}}):
        with pytest.raises(InputError, match=r"Set the states instead: predator\.searching"):
            resolve(model, **settings)
    with pytest.raises(InputError, match="no effect"):
        prepare(model, initial={"predator": 2})
    later = resolve(flowing(RULE, initial={"predator": 1}), initial={"predator.searching": 3})
    assert resolve(later, size=10).setup().densities[1] == 3


@pytest.mark.parametrize("order", [1, -1])
def test_a_file_may_give_a_species_and_one_of_its_states(order, tmp_path):
    lines = ["predator = 2", "predator.averse = 0.25"][::order]
    (tmp_path / "e.toml").write_text("\n".join(['model = "search-image"', "[initial]", *lines]))
    initial = resolve(tmp_path / "e.toml").initial
    assert (initial["predator"], initial["predator.averse"]) == (2, 0.25)


def test_an_empty_chain_hands_its_founders_on():
    setup = prepare(flowing(RULE), {"links": 0}, {"larva.instar": 1, "larva.pupa": 2})
    assert setup.densities[list(setup.system.groups[str(larva)])].tolist() == [0, 3]


def test_setting_a_parameter_that_nothing_reads_gets_a_warning():
    q = Parameters(a=1, b=1, shape=Parameter("one", options={"one": p.a, "two": p.b}))
    model = model_of(Flow("life", [prey.at_rate(q.shape).dies()]), species=[prey], parameters=q)
    for settings in ({"parameters": {"b": 2}}, {"sweep": {"b": [1, 2]}}):
        with pytest.warns(UserWarning, match="'b' has no effect"):
            resolve(model, **settings)
    with warnings.catch_warnings(action="error"):
        resolve(model, parameters={"b": 2, "shape": "two"})
        resolve(model, parameters={"b": 2, "a": 3}, sweep={"shape": ["one", "b / 2"]})


def test_founders_are_rounded_as_their_decimals_are_with_halves_up():
    model = flowing(RULE)
    for size in (10, 100, 1000):
        for count in range(300):
            density = float(f"{(count + 0.5) / size:.6f}")
            setups = (prepare(model, initial={"prey": density - less}) for less in (0, 1e-9))
            assert [setup.counts(size)[0] for setup in setups] == [count + 1, count]
    assert prepare(model).counts(2.0**51)[0] == 2**51
