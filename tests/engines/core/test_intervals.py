import math

import numba
import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sympy.codegen.cfunctions import expm1, log1p

from abm.engines.core.intervals import FUNCTIONS, enclose
from abm.rules.formula.operations import PRIMITIVES
from abm.rules.formula.printing import SCALARS, source
from abm.rules.formula.symbolic import build as f

x, y = sympy.symbols("x y", real=True)
FORMULAS = [
    x + y, x - y, x * y, x / y, x**2, x**3, x**-2, x**-3, x**y, sympy.sqrt(x), 2**x,
    sympy.exp(x), expm1(x), sympy.log(x), log1p(x), abs(x), f("minimum", x, y), f("maximum", x, y),
    x * sympy.exp(-((x - y) ** 2)) / (1 + y**2), f("sin", x), f("cos", x * y), f("floor", x),
    f("remainder", x, y), f("remainder", x, 2), f("choose", f("less", x, y), x, -y),
    f("choose", f("less_equal", x, y), 1, f("choose", f("greater", x, 3), 2, 3)),
    f("choose", f("equal", x, y), 1, f("bitwise_and", f("not_equal", x, 0), f("less", y, 2))),
]  # fmt: skip
moderate = st.one_of(st.floats(-5, 5).map(lambda v: round(v, 6)), st.integers(-4, 4).map(float))
triples = st.tuples(moderate, moderate, moderate).map(sorted)
spans = st.tuples(st.floats(allow_nan=False), st.floats(allow_nan=False)).map(sorted).map(tuple)


def enclosure(formula):
    text = enclose(formula, {x: "x", y: "y"})
    return eval(f"lambda x, y: {text}", {**FUNCTIONS, "inf": math.inf})


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_the_interval_holds_every_value_and_narrows_to_it(formula):
    over, at = enclosure(formula), eval(f"lambda x, y: {source(formula)}", dict(SCALARS))

    @settings(max_examples=60)
    @given(triples, triples)
    def check(xs, ys):
        try:
            value = float(at(xs[1], ys[1]))
        except (ArithmeticError, ValueError, TypeError):
            assume(False)
        assume(not math.isnan(value))
        low, high = over((xs[0], xs[2]), (ys[0], ys[2]))
        slack = 1e-12 * (1 + abs(value))
        assert low - slack <= value <= high + slack
        assert over((xs[1], xs[1]), (ys[1], ys[1])) == pytest.approx((value, value))

    check()


@given(spans, spans)
def test_nothing_raises_or_is_half_void_even_at_the_ends_of_the_floats(a, b):
    for name, row in PRIMITIVES.items():
        function = FUNCTIONS[f"interval_{name}"]
        flags = [False] * (function.__code__.co_argcount - row.arity)
        low, high = function(*(a, b, a)[: row.arity], *flags)
        assert low <= high or (math.isnan(low) and math.isnan(high)), name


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
        (f("choose", f("greater", x, 1), 1 / x, 0), (0.0, 1.0), (0, 0)),
        (f("sin", x), (1.0, 2.0), (math.sin(1), 1)),
        (f("less", sympy.log(x), 0), (-2.0, -1.0), (-math.inf, math.inf)),
    ],
)
def test_known_ranges(formula, span, expected):
    assert enclosure(formula)(span, span) == pytest.approx(expected)


def test_a_sum_of_hundreds_of_densities_can_be_parsed():
    terms = sympy.symbols("d:500")
    text = enclose(sympy.Add(*terms), dict.fromkeys(terms, "(1.0, 2.0)"))
    assert eval(text, dict(FUNCTIONS)) == (500, 1000)


@pytest.mark.slow
def test_numba_compiles_each_function_unchanged():
    rng = np.random.default_rng(1)
    for name, row in PRIMITIVES.items():
        function = FUNCTIONS[f"interval_{name}"]
        compiled = numba.njit(function)
        for trial in range(200):
            ends = list(map(tuple, np.sort(rng.integers(-6, 7, (row.arity, 2)) / 2).tolist()))
            ends += [trial % 2 == 0] * (function.__code__.co_argcount - row.arity)
            assert compiled(*ends) == pytest.approx(function(*ends), nan_ok=True)
