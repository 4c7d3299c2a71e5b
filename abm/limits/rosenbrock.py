"""One adaptive step of a Rosenbrock method, traced. It is L-stable, so stiffness costs nothing.

The methods are RODAS (Hairer & Wanner, order 4) and RODAS5 (Di Marzo, order 5). Each carries a
solution of one order lower, from which it differs by its last stage.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from abm.limits.tape import Number, Traced, derivatives, maximum, minimum, replay, where

Matrix = list[dict[int, Number]]  # sparse rows


class Method(NamedTuple):
    order: int
    gamma: float
    a: tuple[tuple[float, ...], ...]  # where each stage is evaluated, from the stages before it
    c: tuple[tuple[float, ...], ...]  # what those stages add to its right side


# fmt: off
_A4 = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS4 = Method(4, 0.25, (
    (), (1.544,), (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817), _A4, (*_A4, 1),
), (
    (), (-5.6688,), (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
))
_A5 = (-14.09640773051259, 6.925207756232704, -41.47510893210728, 2.343771018586405,
       24.13215229196062)
RODAS5 = Method(5, 0.19, (
    (), (2.0,), (3.040894194418781, 1.041747909077569),
    (2.576417536461461, 1.622083060776640, -0.9089668560264532),
    (2.760842080225597, 1.446624659844071, -0.3036980084553738, 0.2877498600325443),
    _A5, (*_A5, 1), (*_A5, 1, 1),
), (
    (), (-10.31323885133993,), (-21.04823117650003, -7.234992135176716),
    (32.22751541853323, -4.943732386540191, 19.44922031041879),
    (-20.69865579590063, -8.816374604402768, 1.260436877740897, -0.7495647613787146),
    (-46.22004352711257, -17.49534862857472, -289.6389582892057, 93.60855400400906,
     318.3822534212147),
    (34.20013733472935, -14.15535402717690, 57.82335640988400, 25.83362985412365,
     1.408950972071624, -6.551835421242162),
    (42.57076742291101, -13.80770672017997, 93.98938432427124, 18.77919633714503,
     -31.58359187223370, -6.685968952921985, -5.810979938412932),
))
# fmt: on


class Clock(NamedTuple):
    now: Number
    end: Number
    stride: Number  # the next step to try; 0 before the first


class Attempt:
    """One step of d(variables)/dt = slopes, from `start`. `new` holds where it leads."""

    def __init__(
        self,
        method: Method,
        slopes: Sequence[Number],
        variables: Sequence[Traced],
        start: Sequence[Number],
        clock: Clock,
    ) -> None:
        rows = derivatives(slopes, variables)
        entries = iter(replay([each for row in rows for each in row.values()], variables, start))
        jacobian = [{j: next(entries) for j in row} for row in rows]
        fastest = functools.reduce(
            maximum, dict.fromkeys(abs(row.get(i, 0)) for i, row in enumerate(jacobian)), 1e-3
        )
        stride = where(clock.stride, clock.stride, 0.1 / fastest)
        self.method, self.clock = method, clock._replace(stride=stride)
        self.length = minimum(stride, clock.end - clock.now)
        self.new, self.error = self._stages(slopes, variables, start, jacobian)

    def _stages(
        self,
        slopes: Sequence[Number],
        variables: Sequence[Traced],
        start: Sequence[Number],
        jacobian: Matrix,
    ) -> tuple[list[Number], list[Number]]:
        pace = 1 / self.length
        matrix = [{j: -entry for j, entry in row.items()} for row in jacobian]
        for i, row in enumerate(matrix):
            row[i] = pace / self.method.gamma + row.get(i, 0)
        factors = _Factors(matrix)
        stages: list[list[Number]] = []
        for a, c in zip(self.method.a, self.method.c, strict=True):
            point = _combined(start, a, stages)
            right = replay(slopes, variables, point)
            stages.append(factors.solve(_combined(right, [pace * each for each in c], stages)))
        return _combined(point, [1], stages[-1:]), stages[-1]

    def judged(self, errors: Sequence[Number]) -> tuple[Number, Clock]:
        """Whether the step stands, given errors in units of what is allowed; and the next clock."""
        now, end, stride = self.clock
        square = sum(error * error for error in errors)
        accepted = square < 1
        wanted = 0.9 * (square + 1e-20) ** (-0.5 / self.method.order)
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
