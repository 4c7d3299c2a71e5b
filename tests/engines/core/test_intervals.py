import math

import numba
import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sympy.codegen.cfunctions import expm1, log1p

from abm.engines.core.intervals import FUNCTIONS, enclose

x, y = sympy.symbols("x y", real=True)
FORMULAS = [
    x + y, x - y, x * y, x / y, x**2, x**3, x**-2, x**-3, x**y, sympy.sqrt(x), 2**x,
    sympy.exp(x), expm1(x), sympy.log(x), log1p(x), abs(x), sympy.Min(x, y, 1), sympy.Max(x, y),
    x * sympy.exp(-((x - y) ** 2)) / (1 + y**2),
    sympy.Piecewise((x, x < y), (-y, True)),
    sympy.Piecewise((1, x <= y), (2, x > 3), (3, y >= 1), (4, True)),
    sympy.Piecewise((1, sympy.Piecewise((x, y > 0), (y**2, True)) > 1), (0, True)),
    sympy.Piecewise((1, sympy.Eq(x, y)), (2, sympy.Ne(x, 0) & (y < 2)), (3, True)),
]  # fmt: skip
moderate = st.one_of(st.floats(-5, 5).map(lambda v: round(v, 6)), st.integers(-4, 4).map(float))
triples = st.tuples(moderate, moderate, moderate).map(sorted)
spans = st.tuples(st.floats(allow_nan=False), st.floats(allow_nan=False)).map(sorted).map(tuple)


def enclosure(formula):
    source = enclose(formula, {x: "x", y: "y"})
    return eval(f"lambda x, y: {source}", {**FUNCTIONS, "inf": math.inf})


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_the_interval_holds_every_value_and_narrows_to_it(formula):
    over, at = enclosure(formula), sympy.lambdify([x, y], formula, "math")

    @settings(max_examples=60)
    @given(triples, triples)
    def check(xs, ys):
        try:
            value = float(at(xs[1], ys[1]))
        except (ArithmeticError, ValueError, TypeError):
            assume(False)
        low, high = over((xs[0], xs[2]), (ys[0], ys[2]))
        slack = 1e-12 * (1 + abs(value))
        assert low - slack <= value <= high + slack
        assert over((xs[1], xs[1]), (ys[1], ys[1])) == pytest.approx((value, value))

    check()


@given(spans, spans)
def test_nothing_raises_or_gives_nan_even_at_the_ends_of_the_floats(a, b):
    for name, function in FUNCTIONS.items():
        if name not in ("interval_where", "interval_not"):
            low, high = function(*(a, b)[: function.__code__.co_argcount])
            assert low <= high, name


@pytest.mark.parametrize(
    ("formula", "span", "expected"),
    [
        (x**2, (-1.0, 2.0), (0, 4)),
        (1 / x, (0.0, 2.0), (0.5, math.inf)),
        (1 / x, (-1.0, 2.0), (-math.inf, math.inf)),
        (sympy.sqrt(x), (-1.0, 4.0), (0, 2)),
        (sympy.sqrt(x), (-2.0, -1.0), (-math.inf, math.inf)),
        (sympy.exp(-1 / x), (0.0, 1.0), (0, math.exp(-1))),
        (1 / (1 + sympy.exp(x)), (0.0, 1e4), (0, 0.5)),
        (sympy.Piecewise((1 / x, x > 1), (0, True)), (0.0, 1.0), (0, 0)),
        (sympy.sin(x), (0.0, 1.0), (-math.inf, math.inf)),
    ],
)
def test_known_ranges(formula, span, expected):
    assert enclosure(formula)(span, span) == pytest.approx(expected)


def test_a_sum_of_hundreds_of_densities_can_be_parsed():
    terms = sympy.symbols("d:500")
    source = enclose(sympy.Add(*terms), dict.fromkeys(terms, "(1.0, 2.0)"))
    assert eval(source, dict(FUNCTIONS)) == (500, 1000)


@pytest.mark.slow
def test_numba_compiles_each_function_unchanged():
    rng = np.random.default_rng(1)
    for function in FUNCTIONS.values():
        compiled = numba.njit(function)
        for _ in range(200):
            ends = np.sort(rng.integers(-6, 7, (function.__code__.co_argcount, 2)) / 2).tolist()
            assert compiled(*map(tuple, ends)) == pytest.approx(function(*map(tuple, ends)))
