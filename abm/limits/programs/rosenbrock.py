"""One adaptive step of a Rosenbrock method, traced. It is L-stable, so stiffness costs nothing.

The method is Hairer and Wanner's RODAS, of order 4. Its last stage is the difference from a
solution of order 3, and so estimates the error. SciPy's solvers cost milliseconds a flow, and a
run can have thousands of flows.

Where so many states interact that the Jacobian would not fit on a tape, the step is Dormand and
Prince's explicit one. It takes many steps if the flow is stiff.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from abm.limits.programs.sparsity import is_too_dense
from abm.limits.programs.tape import (
    Number,
    Traced,
    ancestry,
    derivatives,
    maximum,
    minimum,
    replay,
    where,
)

Matrix = list[dict[int, Number]]  # sparse rows

_GAMMA = 0.25
# fmt: off
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
# Where each stage is evaluated, and what is added to its right side, from the stages before it.
_A = (
    (), (1.544,), (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817), _LAST, (*_LAST, 1),
)
_C = (
    (), (-5.6688,), (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)
# fmt: on


class Clock(NamedTuple):
    now: Number
    end: Number
    stride: Number  # the next step to try; 0 before the first


class Attempt:
    """One step of d(variables)/dt = drift, from `start`. `new` holds where it leads.

    A drift that reads the clock gets it as one more variable, which gives the terms in ∂f/∂t.
    """

    def __init__(
        self,
        drift: Sequence[Number],
        variables: Sequence[Traced],
        start: Sequence[Number],
        clock: Clock,
    ) -> None:
        count = len(variables)
        if clock.now in set(ancestry(drift)):
            drift, variables, start = [*drift, 1], [*variables, clock.now], [*start, clock.now]
        self.explicit = is_too_dense(drift, variables)
        rows = [] if self.explicit else derivatives(drift, variables)
        entries = iter(replay([each for row in rows for each in row.values()], variables, start))
        jacobian = [{j: next(entries) for j in row} for row in rows]
        fastest = functools.reduce(
            maximum, dict.fromkeys(abs(row.get(i, 0)) for i, row in enumerate(jacobian)), 1e-3
        )
        stride = where(clock.stride, clock.stride, 0.1 / fastest)
        self.clock = clock._replace(stride=stride)
        self.length = minimum(stride, clock.end - clock.now)
        new, error = (
            self._explicit_stages(drift, variables, start)
            if self.explicit
            else self._stages(drift, variables, start, jacobian)
        )
        self.new, self.error = new[:count], error[:count]

    def _explicit_stages(
        self, drift: Sequence[Number], variables: Sequence[Traced], start: Sequence[Number]
    ) -> tuple[list[Number], list[Number]]:
        from scipy.integrate import RK45

        stages: list[list[Number]] = []
        for weights in (*RK45.A.tolist(), RK45.B.tolist()):
            point = _combined(start, weights[: len(stages)], stages)
            stages.append([self.length * each for each in replay(drift, variables, point)])
        return point, _combined([0] * len(start), RK45.E.tolist(), stages)

    def _stages(
        self,
        drift: Sequence[Number],
        variables: Sequence[Traced],
        start: Sequence[Number],
        jacobian: Matrix,
    ) -> tuple[list[Number], list[Number]]:
        pace = 1 / self.length
        matrix = [{j: -entry for j, entry in row.items()} for row in jacobian]
        for i, row in enumerate(matrix):
            row[i] = pace / _GAMMA + row.get(i, 0)
        factors = _Factors(matrix)
        stages: list[list[Number]] = []
        for a, c in zip(_A, _C, strict=True):
            point = _combined(start, a, stages)
            right = replay(drift, variables, point)
            stages.append(factors.solve(_combined(right, [pace * each for each in c], stages)))
        return _combined(point, [1], stages[-1:]), stages[-1]

    def judged(self, errors: Sequence[Number]) -> tuple[Number, Clock]:
        """Whether the step stands, given errors in units of what is allowed; and the next clock."""
        now, end, stride = self.clock
        square = sum(error * error for error in errors)
        accepted = square < 1
        wanted = 0.9 * (square + 1e-20) ** -0.125
        # A step that has overflowed gives NaN, and must shrink too.
        following = self.length * where(square < 1e8, minimum(wanted, 6), 0.1)
        room = stride < end - now
        following = where(accepted * (1 - room), maximum(following, stride), following)
        return accepted, Clock(where(accepted, where(room, now + stride, end), now), end, following)


def _combined(
    base: Sequence[Number], weights: Sequence[Number], stages: Sequence[Sequence[Number]]
) -> list[Number]:
    return [
        sum((weight * stage[i] for weight, stage in zip(weights, stages, strict=True)), each)
        for i, each in enumerate(base)
    ]


class _Factors:
    """Sparse Gaussian elimination on the diagonal, in the order that fills in least (Markowitz).

    It needs no search for pivots: a poor one spoils the step, and the shorter step that follows
    has a heavier diagonal.
    """

    def __init__(self, rows: Matrix) -> None:
        self.rows = rows
        self.pivots: list[tuple[int, Number, dict[int, Number]]] = []
        readers: dict[int, set[int]] = {j: set() for j in range(len(rows))}
        for i, row in enumerate(rows):
            for j in row:
                readers[j].add(i)
        while readers:
            k = min(readers, key=lambda k: (len(rows[k]) - 1) * (len(readers[k]) - 1))
            inverse = 1 / rows[k].pop(k)
            below = {i: rows[i].pop(k) * inverse for i in sorted(readers.pop(k) - {k})}
            for j, entry in rows[k].items():
                readers[j] = readers[j] - {k} | set(below)
                for i, multiple in below.items():
                    rows[i][j] = rows[i].get(j, 0) - multiple * entry
            self.pivots.append((k, inverse, below))

    def solve(self, right: Sequence[Number]) -> list[Number]:
        x = list(right)
        for k, _, below in self.pivots:
            for i, multiple in below.items():
                x[i] = x[i] - multiple * x[k]
        for k, inverse, _ in reversed(self.pivots):
            for j, entry in self.rows[k].items():
                x[k] = x[k] - entry * x[j]
            x[k] = x[k] * inverse
        return x
