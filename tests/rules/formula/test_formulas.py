"""Formulas mean the same when built, printed, parsed, evaluated and lowered to SymPy."""

import contextlib
import math
import operator

import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import abm
from abm import InputError
from abm.rules.formula.expressions import as_expr, evaluate
from abm.rules.language.parsing import parse
from abm.rules.system.setup import prepare
from tests.rules.zoo import cicada, fish, flowing, p, predator, prey, pulsing

SPECIES = {species.name: species for species in (prey, predator, cicada, fish)}
VALUES = {"rate": 1.5, "share": 0.25, "prey": 0.7, "predator.handling": 2.0}

# Each formula comes with its value, worked out beside it in plain Python.
LEAVES = st.sampled_from(
    [(p.rate, 1.5), (p.share, 0.25), (prey.density, 0.7), (predator.handling.density, 2.0)]
) | st.sampled_from([-2.0, -0.5, 1e-7, 1.0, 3.0]).map(lambda x: (as_expr(x), x))
OPERATIONS = [
    *((op, op, 2) for op in (operator.add, operator.sub, operator.mul, operator.truediv)),
    (operator.pow, math.pow, 2),
    (operator.neg, operator.neg, 1),
    (abs, abs, 1),
    (abm.exp, math.exp, 1),
    (abm.log, math.log, 1),
    (abm.sqrt, math.sqrt, 1),
    (abm.minimum, min, 2),
    (abm.maximum, max, 2),
    (lambda a, b: abm.where(prey.density < p.rate, a, b), lambda a, b: a, 2),
]


def _applied(drawn):
    (build, compute, count), *operands = drawn
    formulas, values = zip(*operands[:count], strict=True)
    try:
        value = compute(*values) if all(map(math.isfinite, values)) else math.nan
    except (ArithmeticError, ValueError):
        value = math.nan
    return build(*formulas), value


FORMULAS = st.recursive(
    LEAVES,
    lambda inner: st.tuples(st.sampled_from(OPERATIONS), inner, inner).map(_applied),
    max_leaves=8,
)


def value_of(formula):
    return float(evaluate(formula, lambda leaf: VALUES[str(leaf)]))


@settings(max_examples=200)
@given(FORMULAS)
def test_a_printed_formula_reads_back_with_the_same_value(case):
    formula, value = case
    again = parse(str(formula), list(p), SPECIES)
    assert str(again) == str(formula)
    if math.isfinite(value):
        assert value_of(formula) == value_of(again) == pytest.approx(value, rel=1e-6, abs=1e-12)


@settings(max_examples=60)
@given(FORMULAS)
def test_lowering_keeps_the_value(case):
    formula, value = case
    assume(1e-6 < abs(value) < 1e6)
    rule = prey.at_rate(formula if value > 0 else -formula).dies()
    setup = prepare(flowing(rule), initial={"prey": 0.7, "predator.handling": 2})
    system = setup.system
    known = zip(
        (*system.parameters, *system.densities), (*setup.values, *setup.densities), strict=True
    )
    assert float(system.steps[0].channels[0].rate.subs(dict(known))) == pytest.approx(abs(value))


@pytest.mark.parametrize(
    "formula",
    [
        fish.total(p.rate * fish.age) + fish.partner_age,
        (predator.searching | predator.handling).density * 2,
        p.share.across(cicada.juvenile),
        abm.minimum(p.rate, math.inf),
    ],
    ids=str,
)
def test_ages_groups_and_lists_read_back(formula):
    assert parse(str(formula), list(p), SPECIES) == formula


def test_a_caret_is_a_power_and_binds_as_one():
    assert value_of(parse(" 2 * rate^2 + +1", list(p), SPECIES)) == 5.5


def test_numpy_numbers_and_functions_serve():
    assert np.float64(2) * p.rate == 2 * p.rate
    assert np.exp(-p.rate) == abm.exp(-p.rate)
    assert str(np.float64(1) < fish.age) in ("fish.age > 1", "1 < fish.age")


def test_a_name_changes_how_a_formula_is_described_and_nothing_else():
    plain = p.rate + prey.density
    named = plain.called("pressure", r"\pi")
    assert named * 2 == plain * 2
    assert (str(named * 2), (named * 2).brief()) == ("(rate + prey) * 2", "pressure * 2")


@pytest.mark.parametrize(
    "text",
    [
        *("", "1 +", "print(1)", "rate.real", "[1]", "'1'", "1 if rate else 2", "exp(1, 2)"),
        *(
            "1 < 2 < 3",
            "1j",
            "rate(2)",
            "a\0b",
            "(" * 400 + "1" + ")" * 400,
            "1+" * 2000 + "1",
            "9" * 400,
        ),
    ],
    ids=lambda text: text[:12].replace("\0", ""),
)
def test_text_that_is_no_formula_is_refused(text):
    with pytest.raises(InputError):
        parse(text, list(p), SPECIES)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"()+-*/^<.,| 12", *SPECIES, "rate", "age", "total", "across"])))
def test_any_text_is_a_formula_or_an_input_error(pieces):
    with contextlib.suppress(InputError):
        formula = parse("".join(pieces), list(p), SPECIES)
        assert str(parse(str(formula), list(p), SPECIES)) == str(formula)


@pytest.mark.parametrize("text", ["1 / (rate - rate)", "sqrt(-1)", "2**9**9**9"])
def test_a_formula_without_a_value_is_refused_with_its_rule(text):
    with pytest.raises(InputError, match="rule 1 of 'life'"):
        prepare(flowing(prey.at_rate(parse(text, list(p), SPECIES)).dies()))


@pytest.mark.parametrize("escape", [abm.exp(-prey.density), (1 + prey.density) ** -1])
def test_a_tiny_chance_keeps_its_digits(escape):
    system = prepare(pulsing(prey.chance(1 - escape).dies())).system
    chance = system.steps[0].channels[0].rate
    assert sympy.lambdify(system.densities[0], chance)(1e-30) == pytest.approx(1e-30, abs=0)
