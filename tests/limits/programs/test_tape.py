"""The tape, its derivatives and both kernels, against SymPy and mpmath."""

import math

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from abm.limits.programs import lanes, tape, wide
from abm.limits.programs.program import assemble
from abm.limits.programs.rosenbrock import Attempt, Clock

X, Y = sympy.symbols("x y", positive=True)


def traced(op):
    return lambda *args: tape.apply(op, *args)


# Each keeps positive numbers positive: as traced, and in SymPy.
OPERATIONS = [
    (lambda a, b: a + b,) * 2,
    (lambda a, b: a * b,) * 2,
    (lambda a, b: a / b,) * 2,
    (lambda a, b: (a - b) * (a - b) + 1,) * 2,
    (lambda a, b: a**-3 + b**0.625,) * 2,
    (lambda a, b: (1 + a / (1 + a)) ** (1 / (1 + b)),) * 2,
    (lambda a, b: traced(tape.EXP)(-a / (1 + a)), lambda a, b: sympy.exp(-a / (1 + a))),
    (lambda a, b: -traced(tape.EXPM1)(-a), lambda a, b: 1 - sympy.exp(-a)),
    (lambda a, b: traced(tape.LOG1P)(a), lambda a, b: sympy.log(1 + a)),
    (lambda a, b: traced(tape.LOG)(a + 2), lambda a, b: sympy.log(a + 2)),
    (lambda a, b: tape.maximum(a, 1.1 * b), lambda a, b: sympy.Max(a, 1.1 * b)),
    (lambda a, b: tape.minimum(a, 1.1 * b), lambda a, b: sympy.Min(a, 1.1 * b)),
]


def program_of(function, count):
    """A program whose state is: done, `count` inputs, then the function's results."""
    recorder = tape.Tape()
    done, inputs = recorder.inputs(1), recorder.inputs(count)
    results = function(*inputs)
    state = [*done, *inputs, *recorder.inputs(len(results))]
    return assemble(state, [], [1, *inputs, *results])


def in_lanes(program, *inputs):
    states = np.zeros((len(inputs[0]), program.length))
    states[:, 1 : len(inputs) + 1] = np.transpose(inputs)
    lanes.run(program, states, np.empty(0), 1)
    return states[:, len(inputs) + 1 :]


def in_wide(program, *inputs):
    state = np.zeros(program.length, dtype=complex)
    state[1 : len(inputs) + 1] = inputs
    wide.run(program, state, np.empty(0), 1)
    return state[len(inputs) + 1 :]


@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 9)), min_size=1, max_size=4))
def test_both_kernels_give_the_value_and_gradient_of_a_random_formula(steps):
    def formula(kind, x, y):
        terms = [x, y]
        for operation, other in steps:
            terms.append(operation[kind](terms[-1], terms[other % len(terms)]))
        return terms[-1]

    def with_gradient(x, y):
        value = formula(0, x, y)
        slopes = tape.derivatives([value], [x, y])[0]
        return [value, slopes.get(0, 0), slopes.get(1, 0)]

    exact = sympy.sympify(formula(1, X, Y))
    point = {X: 0.7, Y: 1.9}
    expected = [float(each.subs(point)) for each in (exact, exact.diff(X), exact.diff(Y))]
    program = program_of(with_gradient, 2)
    assert in_lanes(program, [0.7], [1.9])[0] == pytest.approx(expected, rel=1e-10, abs=1e-13)
    assert wide.plain(in_wide(program, 0.7, 1.9)) == pytest.approx(expected, rel=1e-10, abs=1e-13)


@given(st.floats(-5000, 5000), st.floats(-800, 800))
def test_wide_numbers_keep_their_digits_far_outside_the_range_of_a_double(log_x, apart):
    def results(x, y):
        logs = [traced(tape.LOG1P)(x), -traced(tape.EXPM1)(-x), abs(traced(tape.LOG)(x)) + 1]
        return [x + y, x * y, x / y, x**0.5, x**0.3, tape.maximum(x, y), (x + y) - y / 2, *logs]

    logs = np.array([log_x, log_x + apart])
    x, y = map(mpmath.exp, logs)
    expected = [x + y, x * y, x / y, x**0.5, x**0.3, max(x, y), x + y / 2]
    expected += [mpmath.log1p(x), -mpmath.expm1(-min(x, 1000)), abs(log_x) + 1]
    found = wide.logs(in_wide(program_of(results, 2), *wide.from_logs(logs)))
    assert found == pytest.approx([float(mpmath.log(each)) for each in expected], abs=1e-10)


def test_lanes_are_refilled_as_each_state_finishes():
    recorder = tape.Tape()
    done, left, turns = recorder.inputs(3)
    program = assemble([done, left, turns], [], [left < 1.5, left - 1, turns + 1])
    wanted = np.random.default_rng(1).integers(1, 60, 200)
    states = np.column_stack([0 * wanted, wanted, 0 * wanted]).astype(float)
    lanes.run(program, states, np.empty(0), 50)
    assert states[:, 2].tolist() == np.minimum(wanted, 50).tolist()
    assert states[:, 0].tolist() == (wanted <= 50).tolist()


def test_a_state_is_updated_all_at_once():
    recorder = tape.Tape()
    done, x, y = recorder.inputs(3)
    states = np.array([[0.0, 3, 4]])
    lanes.run(assemble([done, x, y], [], [1, y, x]), states, np.empty(0), 1)
    assert states.tolist() == [[1, 4, 3]]


def test_a_step_has_order_four_and_its_error_estimate_order_three():
    def step(x, y, length):
        attempt = Attempt([-x * y, x * x], [x, y], [x, y], Clock(0, length, length))
        return [*attempt.new, *attempt.error]

    lengths = np.array([0.008, 0.004])
    start = [[1 / math.cosh(0.5)] * 2, [math.tanh(0.5)] * 2]
    found = in_lanes(program_of(step, 3), *start, lengths).T
    exact = [1 / np.cosh(0.5 + lengths), np.tanh(0.5 + lengths)]
    error, estimate = np.hypot(*(found[:2] - exact)), np.hypot(*found[2:])
    assert math.log2(error[0] / error[1]) == pytest.approx(5, abs=0.15)
    assert math.log2(estimate[0] / estimate[1]) == pytest.approx(4, abs=0.15)
