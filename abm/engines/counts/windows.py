"""Rates that read the time, for single events on counts: by thinning, a window at a time.

Such a rate is the product of a part that reads the time, and a rest that the kernel works out as
usual. Interval arithmetic bounds that part over a window of time, and a box of any densities in
it. Events are proposed under the upper bound. Those under the lower one are sure, so the formula is
read only a few times a window. A replicate's windows depend on its own past, and on no mark.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from abm.compiled import Bundle, inline, subroutine
from abm.engines.kernels import callbacks
from abm.engines.kernels.callbacks import AT_DENSITIES, AT_TIME
from abm.engines.kernels.litters import allowed
from abm.engines.kernels.pointers import call
from abm.rules.system.channels import TIME, System
from abm.rules.system.setup import Setup

# The rows of `Windows.rows`. The kernel tells of a lane in ASKING, CLOCK and SHARE. FAULT is the
# number of a channel with no finite bound, counted from 1, or −1 for a value that is not valid.
END, WIDTH, DOUBTS, FAULT, ASKING, CLOCK, SHARE, FIRST = range(8)
# Then these for each timed channel, whose propensity is WEIGHT × its timed part and lies above
# BELOW in the running sum. Then a floor and a roof for each count in the box, and each timed term.
LOW, TOP, WEIGHT, BELOW, EACH = range(5)

_AIM, _MOST, _TOO_MANY = 2.0, 8.0, 24.0  # proposals between the bounds, in a window
_BOX = 32  # a box reaches this many times less far than the count at its centre
_FINE = 2.0**-10  # of a leg: the window in which a rate that may be invalid is looked at
_FINEST = 2.0**-44
_ROUNDING = 1e-9
_GIVEN = np.dtype(
    [(name, "f8") for name in ("size", "origin", "pace", "length")]
    + [(name, "i8") for name in ("value", "bound", "loose_bound")]
)


class Plan(NamedTuple):
    """Where a flow reads the time."""

    parts: dict[int, sympy.Expr]  # of the rate, by timed channel
    rests: dict[int, sympy.Expr]
    cells: tuple[int, ...]  # whose densities the parts read
    terms: tuple[sympy.Expr, ...]  # of litters

    def row(self, channel: int) -> int:
        return FIRST + EACH * list(self.parts).index(channel)

    def box_row(self, cell: int) -> int:
        return FIRST + EACH * len(self.parts) + 2 * self.cells.index(cell)

    def term_row(self, term: sympy.Expr) -> int:
        return self.height - len(self.terms) + self.terms.index(term)

    @property
    def height(self) -> int:
        return FIRST + EACH * len(self.parts) + 2 * len(self.cells) + len(self.terms)


@lru_cache(maxsize=256)
def plan_of(system: System, step: int) -> Plan:
    parts, rests, terms = {}, {}, dict[sympy.Expr, None]()
    for k, channel in enumerate(system.steps[step].channels if system.timed else ()):
        own = [
            t.value for young in channel.random_offspring for t in young.terms if t.value.has(TIME)
        ]
        terms |= dict.fromkeys(own)
        if own or channel.rate.has(TIME):
            factors = sympy.Mul.make_args(channel.rate)
            sign = -1 if factors[0].is_Number and factors[0] < 0 else 1
            parts[k] = sign * sympy.Mul(*(f for f in factors if f.has(TIME)))
            rests[k] = sign * sympy.Mul(*(f for f in factors if not f.has(TIME)))
    read = set().union(*(part.free_symbols for part in parts.values()))
    cells = tuple(i for i, density in enumerate(system.densities) if density in read)
    return Plan(parts, rests, cells, tuple(terms))


def rests_of(system: System, step: int) -> list[sympy.Expr]:
    """Each channel's rate, without any timed part."""
    rests = plan_of(system, step).rests
    return [rests.get(k, channel.rate) for k, channel in enumerate(system.steps[step].channels)]


def height(system: System) -> int:
    """The rows that the most demanding flow needs."""
    flows = (number for number, step in enumerate(system.steps) if step.flow)
    return max((plan_of(system, number).height for number in flows), default=0) * system.timed


@dataclass(frozen=True)
class Windows(Bundle):
    given: np.ndarray  # one record
    rows: np.ndarray  # by row and column
    values: np.ndarray  # by slot and column
    channels: np.ndarray  # the timed ones
    twins: np.ndarray  # for each, the first with the same part
    bounds: np.ndarray  # on each part, in the window at hand
    cells: np.ndarray
    terms: np.ndarray  # rows of: the timed channel that reads one, its number, and its row
    domains: np.ndarray  # one for each of those
    reads: np.ndarray  # what `callbacks` read and write
    spans: np.ndarray
    writes: np.ndarray


def lay_out(setup: Setup, step: int, size: float, rows: np.ndarray, values: np.ndarray) -> Windows:
    system, plan = setup.system, plan_of(setup.system, step)
    parts, channels = tuple(plan.parts.values()), system.steps[step].channels
    terms = [
        (j, term)
        for j, k in enumerate(plan.parts)
        for young in channels[k].random_offspring
        for term in young.terms
        if term.value in plan.terms
    ]
    addresses = [
        callbacks.portable_address(system, parts + plan.terms),
        *(callbacks.portable_address(system, parts, True, strict) for strict in (True, False)),
    ]
    listed = [(j, len(parts) + plan.terms.index(t.value), plan.term_row(t.value)) for j, t in terms]
    domains = [(t.domain.low, t.domain.high, t.domain.whole) for _, t in terms]
    reads = callbacks.blank_reads(setup)
    return Windows(
        np.array([(size, 0, 0, 0, *addresses)], _GIVEN),
        rows,
        values,
        np.array(list(plan.parts), np.int64),
        np.array([parts.index(part) for part in parts], np.int64),
        np.zeros((len(parts), 2)),
        np.array(plan.cells, np.int64),
        np.array(listed, np.int64).reshape(-1, 3),
        np.array(domains, float).reshape(-1, 3),
        reads,
        np.repeat(reads, 2),
        np.zeros(2),
    )


@inline
def _read(windows: Windows, counts: np.ndarray, column: int) -> None:
    """Let formulas read a replicate as it is now."""
    given, first = windows.given[0], len(windows.reads) - len(windows.values)
    windows.reads[AT_TIME] = given.origin + given.pace * windows.rows[CLOCK, column]
    for cell in range(len(counts)):
        windows.reads[AT_DENSITIES + cell] = counts[cell, column] / given.size
    for slot in range(len(windows.values)):
        windows.reads[first + slot] = windows.values[slot, column]


@inline
def _part(windows: Windows, j: int, column: int) -> float:
    """With the sign of its weight. One that is not valid is a fault."""
    call(windows.given[0].value, j, windows.reads, windows.writes)
    value = windows.writes[0] * (
        -1.0 if windows.rows[FIRST + EACH * j + WEIGHT, column] < 0 else 1.0
    )
    if not 0 <= value < math.inf:
        windows.rows[FAULT, column] = -1
    return value


@inline
def _set_box(windows: Windows, counts: np.ndarray, column: int, loose: bool) -> None:
    size, first = windows.given[0].size, FIRST + EACH * len(windows.channels)
    for place in range(len(windows.cells)):
        cell = windows.cells[place]
        reach = np.floor(counts[cell, column] / _BOX) if loose else 0.0
        floor, roof = counts[cell, column] - reach, counts[cell, column] + reach
        windows.rows[first + 2 * place, column] = floor
        windows.rows[first + 2 * place + 1, column] = roof
        windows.spans[2 * (AT_DENSITIES + cell)] = floor / size
        windows.spans[2 * (AT_DENSITIES + cell) + 1] = roof / size


@inline
def _bound(windows: Windows, column: int, end: float) -> tuple[float, bool, int]:
    """Gives the rate of proposals between the bounds, whether a rate may be invalid, and a timed
    channel with no finite bound, or −1.
    """
    given, rows, gaps, suspect, unbounded = windows.given[0], windows.rows, 0.0, False, -1
    windows.spans[2 * AT_TIME] = windows.reads[AT_TIME]
    windows.spans[2 * AT_TIME + 1] = given.origin + (given.pace * end if given.pace else 0.0)
    for j in range(len(windows.channels)):
        row = FIRST + EACH * j
        weight = rows[row + WEIGHT, column]
        if windows.twins[j] == j:
            call(given.bound, j, windows.spans, windows.bounds[j])
        low, high = windows.bounds[windows.twins[j], 0], windows.bounds[windows.twins[j], 1]
        if not (low >= 0 if weight >= 0 else high <= 0) or high - low == math.inf:
            call(given.loose_bound, j, windows.spans, windows.writes)
            low, high = windows.writes[0], windows.writes[1]
            if weight:
                suspect = True
                _part(windows, j, column)
        # A negative rate has to be proposed too, or it would never be found.
        top, low = max(high, -low) * (1 + _ROUNDING), max(low * (1 - _ROUNDING), 0.0)
        rows[row + LOW, column], rows[row + TOP, column] = low if top < math.inf else 0.0, top
        if weight:
            gaps += abs(weight) * (top - low)
            unbounded = unbounded if abs(weight) * top < math.inf else j
    return gaps, suspect, unbounded


@subroutine
def renew(windows: Windows, counts: np.ndarray, block: int, lanes: int) -> None:
    """Open a window for each lane that is `ASKING`."""
    given, rows = windows.given[0], windows.rows
    for column in range(block, block + lanes):
        if not rows[ASKING, column]:
            continue
        _read(windows, counts, column)
        for place in range(len(windows.reads) - len(windows.values), len(windows.reads)):
            windows.spans[2 * place] = windows.spans[2 * place + 1] = windows.reads[place]
        clock, width = rows[CLOCK, column], rows[WIDTH, column] or given.length
        # Where many proposals came to nothing, the box may hide that nothing can happen any more.
        loose = len(windows.cells) > 0 and rows[DOUBTS, column] < _TOO_MANY
        while True:
            _set_box(windows, counts, column, loose)
            end = min(clock + width, given.length)
            gaps, suspect, unbounded = _bound(windows, column, end)
            doubts = gaps * (end - clock) if given.pace else 0.0
            narrows = given.pace > 0 and width > _FINEST * given.length
            if rows[FAULT, column]:
                break
            if loose and (suspect or unbounded >= 0):
                loose = False
            elif narrows and (unbounded >= 0 or (suspect and width > _FINE * given.length)):
                width = (end - clock) / 4
            elif narrows and doubts > _MOST:
                width = (end - clock) * max(math.sqrt(_AIM / doubts), 0.1)
            else:
                rows[FAULT, column] = windows.channels[unbounded] + 1 if unbounded >= 0 else 0
                break
        growth = math.sqrt(_AIM / max(doubts, _AIM / 9))
        rows[END, column] = end if end < given.length else math.inf
        rows[WIDTH, column] = max(min(width * growth, given.length), _FINEST * given.length)
        rows[DOUBTS, column] = 0.0


@subroutine
def judge(windows: Windows, counts: np.ndarray, block: int, lanes: int) -> None:
    """Settle the proposal of each lane that is `ASKING`. If rejected, its `SHARE` becomes inf."""
    rows = windows.rows
    for column in range(block, block + lanes):
        if not rows[ASKING, column]:
            continue
        share, chosen = rows[SHARE, column], 0
        for j in range(len(windows.channels)):
            chosen = j if rows[FIRST + EACH * j + BELOW, column] <= share else chosen
        row = FIRST + EACH * chosen
        below, weight = rows[row + BELOW, column], rows[row + WEIGHT, column]
        if not (weight and below <= share < below + abs(weight) * rows[row + TOP, column]):
            continue
        _read(windows, counts, column)
        level, accepted = (share - below) / abs(weight), True
        if weight < 0 or level >= rows[row + LOW, column]:
            accepted = level < _part(windows, chosen, column)
            rows[DOUBTS, column] += 1
            if rows[DOUBTS, column] >= _TOO_MANY:
                rows[END, column] = 0.0
        for number in range(len(windows.terms) if accepted else 0):
            if windows.terms[number, 0] == chosen:
                call(
                    windows.given[0].value, windows.terms[number, 1], windows.reads, windows.writes
                )
                rows[windows.terms[number, 2], column] = windows.writes[0]
                if not allowed(windows.domains, number, windows.writes[0]):
                    rows[FAULT, column] = -1
        if rows[FAULT, column] or not accepted:
            rows[SHARE, column] = math.inf
