"""Every back end is held to the one table of operations, at awkward values."""

import itertools
import math
import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import abm
from abm.compiled import load
from abm.engines.core.intervals import FUNCTIONS, enclose
from abm.engines.mesa.formulas import PythonFormula
from abm.limits.age.formulas import _function
from abm.limits.programs import lanes, tape, wide
from abm.limits.programs.program import assemble
from abm.limits.programs.tracing import TracedStep
from abm.rules.formula.expressions import as_expr, call, evaluate
from abm.rules.formula.operations import OPERATIONS, PRIMITIVES, WORDS
from abm.rules.formula.printing import ARRAYS, operand
from abm.rules.formula.symbolic import as_float, build, build_strictly, number
from abm.rules.language.parsing import parse
from abm.rules.model.saving import from_json, to_json
from tests.rules.zoo import fish, flowing, p, prey

inf, nan = math.inf, math.nan
SYMBOLS = a, b, c = sympy.symbols("a b c", real=True)
AWKWARD = [nan, inf, -inf, 0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, -2.5, 0.1, -0.3, 49.0, 1e-30, 1e20]
EXTREME = [5e-324, 1e-300, 1e300, -1e300, 2.0**53 - 1, -(2.0**52) - 1, 709.0, -745.0, 710.0, 1e6]


def in_numpy(formulas, points):
    names = dict(zip("abc", points.T, strict=True))
    return [eval(operand(formula), ARRAYS, dict(names)) for formula in formulas]


def in_mesa(formulas, points):
    def values(read):
        return [read.at([row["abc".index(n)] for n in read.names]) for row in points.tolist()]

    return [values(PythonFormula(formula)) for formula in formulas]


def in_the_age_limit(formulas, points):
    return _function(SYMBOLS, formulas)(*points.T)


def _kernel(head, loop, line, formulas, points):
    lines = []
    for k, formula in enumerate(formulas):
        lines.append(line.format(k=k, text=operand(formula, lines)))
    body = "".join(f"        {line}\n" for line in lines)
    module = load(f"{head}\n\n@kernel(allocates=False)\ndef run(x, out):\n{loop}\n{body}")
    padded = np.ascontiguousarray(np.pad(points, [(0, -len(points) % 4), (0, 0)]).T)
    out = np.empty((len(formulas), padded.shape[1]))
    module.run(padded, out)
    return out[:, : len(points)]


def in_scalar_kernels(formulas, points):
    loop = "    for i in range(x.shape[1]):\n        a, b, c = x[0, i], x[1, i], x[2, i]"
    head = "from abm.engines.kernels.scalar_math import *"
    return _kernel(head, loop, "out[{k}, i] = {text}", formulas, points)


def in_lane_kernels(formulas, points):
    head = "from abm.engines.kernels.lane_math import *\n"
    head += "from abm.engines.kernels.lanes import makers, store\nload, spread = makers(4)"
    loop = "    for i in range(0, x.shape[1], 4):\n"
    loop += "        a, b, c = load(x, 0, i), load(x, 1, i), load(x, 2, i)"
    line = "store(out, {k}, i, {text})"
    return _kernel(head, loop, line, formulas, points)


def _program(formulas, derivatives=False):
    recorder = tape.Tape()
    done, inputs = recorder.inputs(1), recorder.inputs(3)
    system = SimpleNamespace(parameters=SYMBOLS, densities=())
    traced = TracedStep(system, SimpleNamespace(flow=False), inputs, [], blur=0)
    results = list(map(traced.read, formulas))
    if derivatives:
        results = [row.get(j, 0) for row in tape.derivatives(results, inputs) for j in range(3)]
    return assemble([*done, *inputs, *recorder.inputs(len(results))], [], [1, *inputs, *results])


def on_the_tape(formulas, points, derivatives=False):
    program = _program(formulas, derivatives)
    states = np.zeros((len(points), program.length))
    states[:, 1:4] = points
    lanes.run(program, states, np.empty(0), 1)
    return states[:, 4:].T


def on_the_wide_tape(formulas, points):
    program = _program(formulas)
    states = np.zeros((len(points), program.length), dtype=complex)
    states[:, 1:4] = points
    for state in states:
        wide.run(program, state, np.empty(0), 1)
    return wide.plain(states[:, 4:].T)


def enclosures(formula, lows, highs, strict=False):
    source = enclose(formula, {symbol: symbol.name for symbol in SYMBOLS}, strict)
    over = eval(f"lambda a, b, c: {source}", {**FUNCTIONS, "inf": inf, "nan": nan})
    boxes = zip(lows.tolist(), highs.tolist(), strict=True)
    return np.array([over(*zip(*box, strict=True)) for box in boxes]).T


def in_intervals(formulas, points):
    """A box of no width holds one value, and nothing is known where there is none."""
    ends = [enclosures(formula, points, points) for formula in formulas]
    return [np.where(np.isneginf(low) & np.isposinf(high), nan, high) for low, high in ends]


INTERPRETED = [in_numpy, in_mesa, in_the_age_limit, in_intervals, on_the_tape]
COMPILED = [in_scalar_kernels, in_lane_kernels]


def values_of(back_end, formulas, points):
    with np.errstate(all="ignore"):
        return [np.broadcast_to(row, len(points)) for row in back_end(formulas, points)]


def assert_alike(found, expected, points, label):
    with np.errstate(all="ignore"):
        alike = np.isclose(found, expected, rtol=1e-12, atol=1e-320, equal_nan=True)
    wrong = [(*points[k].tolist(), found[k], expected[k]) for k in np.flatnonzero(~alike)[:5]]
    assert not wrong, f"{label}: (a, b, c, found, expected) are {wrong}"


def applied(row):
    return build(row.name, *SYMBOLS[: row.arity])


def grid(values, thirds=(nan, 7.0)):
    return np.array(list(itertools.product(values, values, thirds)))


def admitted(row, points):
    """Conditions are 1, 0 or NaN."""
    places = {"choose": 1, "invert": 1, "bitwise_and": 2, "bitwise_or": 2}.get(row.name, 0)
    return (np.isnan(points) | (points == 0) | (points == 1))[:, :places].all(axis=1)


def defined(row, points):
    with np.errstate(all="ignore"):
        return row.array(*points.T[: row.arity])


@pytest.mark.parametrize("back_end", [*INTERPRETED, *COMPILED, on_the_wide_tape])
def test_each_back_end_gives_each_operation_its_meaning(back_end):
    points = grid(AWKWARD + EXTREME)
    found = values_of(back_end, list(map(applied, OPERATIONS.values())), points)
    for row, values in zip(OPERATIONS.values(), found, strict=True):
        kept = admitted(row, points)
        if row.name == "compound":  # its product may overflow, which wide numbers do not
            kept &= ~(np.abs(points) > 700).any(axis=1)
        assert_alike(values[kept], defined(row, points)[kept], points[kept], row.name)


@pytest.mark.parametrize("row", OPERATIONS.values(), ids=OPERATIONS)
def test_numbers_in_a_formula_mean_what_they_would_as_values(row):
    points = grid([nan, inf, -inf, 0.0, 1.0, -2.0, 0.5, 1e300], [7.0])
    points = points[admitted(row, points)]
    found = [as_float(build(row.name, *map(number, x[: row.arity]))) for x in points.tolist()]
    assert_alike(np.array(found), defined(row, points), points, row.name)


@pytest.mark.parametrize("row", WORDS.values(), ids=WORDS)
def test_no_operation_loses_a_nan_even_beside_a_number_that_algebra_would_act_on(row):
    point = np.array([[-1.0, 0.0, 0.0]])
    for bad in (sympy.log(a), sympy.sqrt(a), build("remainder", a, b)):
        for place in range(1 if row.name == "choose" else row.arity):
            for other in (0.0, 1.0, 2.0, inf, -inf, bad):
                operands = [other if other is bad else number(other)] * row.arity
                operands[place] = bad
                formula = build_strictly(row.name, *operands)
                assert np.isnan(values_of(in_numpy, [formula], point)), (operands, formula)


def test_the_table_gives_the_values_that_the_manual_states():
    def value(text):
        return float(evaluate(parse(text, [], {}), None))

    for text in ["maximum(1, log(-1))", "log(-1)**0", "1**log(-1)", "(-8)**(1 / 3)", "1 % 0"]:
        assert math.isnan(value(text))
    assert math.isnan(value("where(0 / 0 < 1, 1, 2)")) and math.isnan(value("0 / 0 != 1"))
    assert value("where(1 < 2, 3, log(-1))") == 3
    assert [value(t) for t in ["-1 % 3", "5.5 % -2", "floor(-0.5)", "0**0"]] == [2, -0.5, -1, 1]
    assert value("(1 == 1) + 2 * (1 != 1) + 4 * ((1 < 2) & ~(2 <= 1)) + 8 * (inf >= inf)") == 13


def _operate(drawn):
    word, *operands = drawn
    conditions = {"where": 1, "~": 1, "&": 2, "|": 2}.get(word, 0)
    for k in range(conditions):
        operands[k] = operands[k] if operands[k].is_condition else operands[k] < operands[k - 1]
    return call(word, *operands[: WORDS[word].arity])


FORMULAS = st.recursive(
    st.sampled_from([p.a, p.b, p.c] * 3 + [as_expr(x) for x in (0, 1, -1, 2, 0.5, 0.3, inf)]),
    lambda inner: st.tuples(st.sampled_from(list(WORDS)), inner, inner, inner).map(_operate),
    max_leaves=12,
)
POINTS = np.random.default_rng(1).choice(AWKWARD, (120, 3))


def lowered(formula):
    if formula.op in ("number", "parameter"):
        (held,) = formula.args
        return number(held) if formula.op == "number" else SYMBOLS["abc".index(held)]
    return build_strictly(WORDS[formula.op].name, *map(lowered, formula.args))


def steady(formula, points):
    """Where the last digits of `exp`, `log`, `sin`, `cos` and powers do not matter."""
    (usual,), agree = values_of(in_numpy, [formula], points), np.ones(len(points), bool)
    for trial in range(8):
        rng = np.random.default_rng(trial)

        def nudged(function, rng=rng):
            return lambda *x: function(*x) * (1 + 2e-15 * rng.choice([-1, 1]))

        names = ARRAYS | dict(zip("abc", points.T, strict=True))
        names |= {n: nudged(ARRAYS[n]) for n in ("exp", "log", "sin", "cos", "power", "sqrt")}
        with np.errstate(all="ignore"):
            agree &= np.isclose(eval(operand(formula), names), usual, 1e-13, 0, equal_nan=True)
    return agree


def assert_back_ends_agree(formulas, back_ends):
    formulas = [each for each in map(lowered, formulas) if not each.has(sympy.nan)]
    expected, kept = values_of(in_numpy, formulas, POINTS), [steady(f, POINTS) for f in formulas]
    for back_end in back_ends:
        found = values_of(back_end, formulas, POINTS)
        for formula, mine, theirs, at in zip(formulas, found, expected, kept, strict=True):
            assert_alike(mine[at], theirs[at], POINTS[at], f"{back_end.__name__} of {formula}")


@settings(max_examples=150)
@given(FORMULAS)
def test_back_ends_agree_on_random_formulas(formula):
    assert_back_ends_agree([formula], [in_mesa, in_the_age_limit, on_the_tape])


@cache
def drawn(count):
    """Many formulas at once, since compiling each by itself would take seconds."""
    formulas = []

    @settings(max_examples=count, derandomize=True, database=None)
    @given(FORMULAS)
    def collect(formula):
        formulas.append(formula)

    collect()
    return formulas


@pytest.mark.parametrize("count", [30, pytest.param(400, marks=pytest.mark.slow)])
def test_compiled_back_ends_agree_on_random_formulas(count):
    for first in range(0, count, 50):
        assert_back_ends_agree(drawn(count)[first : first + 50], COMPILED)


@settings(max_examples=150)
@given(FORMULAS)
def test_lowering_and_wide_numbers_keep_values_and_nans_short_of_infinity(formula):
    def written(part, scale=1):
        return evaluate(part, lambda leaf: POINTS[:, "abc".index(leaf.args[0])] * scale)

    low = lowered(formula)
    at = steady(low, POINTS) & np.isfinite(POINTS).all(axis=1)
    with np.errstate(all="ignore"):
        for part in formula.parts():
            at &= ~(np.abs(written(part)) > 1e15)
            if part.op in ("/", "**"):  # x / x cancels, and tiny numbers underflow
                at &= ~(np.abs(written(part.args[part.op == "/"])) < 1e-15)
            for scale in (1 - 1e-15, 1 + 1e-15):
                at &= np.isclose(written(part, scale), written(part), 1e-13, 0, equal_nan=True)
    expected = np.broadcast_to(written(formula), len(POINTS))
    for back_end in (in_numpy, on_the_wide_tape):
        (found,) = values_of(back_end, [low], POINTS)
        assert found[at] == pytest.approx(expected[at], rel=1e-9, abs=1e-13, nan_ok=True), low


@settings(max_examples=150)
@given(FORMULAS)
def test_intervals_hold_every_value_and_strict_ones_miss_no_nan(formula):
    formula = lowered(formula)
    values = [x for x in AWKWARD if math.isfinite(x)]
    lows, points, highs = np.sort(np.random.default_rng(2).choice(values, (3, 80, 3)), axis=0)
    (value,), at = values_of(in_numpy, [formula], points), steady(formula, points)
    low, high = enclosures(formula, lows, highs)
    with np.errstate(all="ignore"):
        slack = 1e-12 * np.abs(value)
        outside = (value + slack < low) | (value - slack > high)
    assert not (outside & at & (points != 0).all(axis=1)).any(), formula
    low, high = enclosures(formula, lows, highs, strict=True)
    assert (np.isneginf(low) & np.isposinf(high))[np.isnan(value) & at].all(), formula


@pytest.mark.parametrize("row", PRIMITIVES.values(), ids=PRIMITIVES)
def test_the_tape_differentiates_each_primitive(row):
    point, step = np.array([[1.0 if row.name == "choose" else 1.7, 0.6, 2.3]]), 1e-6
    found = on_the_tape([applied(row)], point, derivatives=True)[:, 0]
    ahead, behind = (defined(row, point + sign * step * np.eye(3)) for sign in (1, -1))
    assert found == pytest.approx((ahead - behind) / (2 * step), abs=1e-7)


@pytest.mark.parametrize("word", WORDS)
def test_each_word_is_printed_parsed_saved_pickled_and_described(word):
    formula = _operate((word, prey.density, fish.age, p.rate))
    assert parse(str(formula), list(p), {"prey": prey, "fish": fish}).same(formula)
    model = flowing(fish.at_rate(abm.exp(formula)).dies())
    assert from_json(to_json(model)).steps == model.steps
    assert pickle.loads(pickle.dumps(applied(WORDS[word]))) == applied(WORDS[word])
    for form in ("text", "latex"):
        text = str(abm.describe(model, format=form, section="equations"))
        assert "Call" not in text and (word == WORDS[word].name or WORDS[word].name not in text)
    if WORDS[word].binding is None:
        assert getattr(abm, word)(*formula.args).same(formula)
