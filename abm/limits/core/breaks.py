"""The times inside a flow at which a formula of time jumps, has a kink, or may peak.

A solver sees a rate only where it reads it, and would step over a brief season. So flows are cut
into pieces at these times. Inner parts of a formula are searched first, since they vary slowly even
where the whole does not: the peak of exp(−(1000 (t − 5))²) is the zero of t − 5.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy

from abm.errors import RunError
from abm.rules.formula.lookup import Lookup, knots
from abm.rules.formula.operations import OPERATIONS
from abm.rules.formula.printing import ARRAYS, operand
from abm.rules.formula.symbolic import build, name_of, nodes
from abm.rules.system.channels import TIME, System

_CLEAR = 1e-12  # relative: formulas are read this far inside a piece, on their side of its jumps
_SAMPLES, _SECTIONS = 17, 33  # in a piece, and more where it has waves; in each narrowing of one
_MOST_SAMPLES = 20_000_000

Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of (slot by line, times by line)


class _Probe(NamedTuple):
    """A formula of time and slots, which breaks where it turns, or passes one of its `levels`."""

    read: Reader
    levels: np.ndarray  # 0, or the knots of a table
    phases: tuple[Reader, ...]  # of the sines and cosines in it


class Pieces(NamedTuple):
    """Stretches of model time, in order, each with the number of the flow that it is a part of."""

    owners: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    def cut(self, lines: np.ndarray, times: np.ndarray) -> Pieces:
        """With further borders, each in the piece of that line."""
        lines = np.concatenate([np.arange(len(self.owners)), lines])
        starts = np.concatenate([self.starts, times])
        order = np.lexsort((starts, lines))
        lines, starts = lines[order], starts[order]
        last = np.diff(lines, append=-1) != 0
        return Pieces(
            self.owners[lines], starts, np.where(last, self.ends[lines], np.roll(starts, -1))
        )

    def samples(self, count: int) -> np.ndarray:
        """Times by piece: even ones, and one near each end, which shows the slope there."""
        if count * len(self.owners) > _MOST_SAMPLES:
            raise RunError(
                "A formula of time changes too often for the limit to follow. Shorten the run."
            )
        shares = np.sort(np.append(np.linspace(0, 1, count), [1e-6, 1 - 1e-6]))
        first, last = inside(self.starts, self.ends)
        return first[:, None] + np.outer(last - first, shares)


def inside(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last times at which a piece is read."""
    margin = np.minimum(_CLEAR * np.abs(end), (end - start) / 2)
    return start + margin, end - margin


def _reader(system: System, formula: sympy.Expr) -> Reader:
    names = ", ".join(map(str, system.parameters))
    function = eval(f"lambda {TIME}, {names}: {operand(formula)}", dict(ARRAYS))
    return lambda values, times: function(times, *values[:, :, None]) + np.zeros(times.shape)


def _parts(system: System, step: int) -> list[sympy.Expr]:
    """Those of a step's formulas that read time, inner ones first; less the ramps of tables."""
    held = system.steps[step]
    formulas = [f for channel in (*held.channels, *held.oldest) for f in channel.formulas]
    parts = {part for formula in formulas if formula.has(TIME) for part in nodes(formula)}
    for since, span in zip(system.slots, system.slots[1:], strict=False):
        if since.part == 2:  # legs end at a table's knots
            ramp = build("maximum", (TIME - since.symbol) / span.symbol, 0)
            parts -= {ramp, build("minimum", ramp, 1)}
    timed = (part for part in parts if part.has(TIME))
    return sorted(timed, key=lambda part: (len(list(nodes(part))), str(part)))


def _is_of_time(system: System, formula: sympy.Expr) -> bool:
    return formula.free_symbols.difference(system.parameters) == {TIME}


@functools.lru_cache(maxsize=256)
def _probes(system: System, step: int) -> tuple[list[_Probe], list[int]]:
    """And the slots that they read."""
    found: dict[sympy.Expr, set[float]] = defaultdict(set)
    for part in _parts(system, step):
        row = OPERATIONS.get(name_of(part) or "")
        if isinstance(part, Lookup):
            found[part.args[0]].update(knots(part.args[1].name)[0].tolist())
        elif row and row.margin:
            found[row.margin(build, *part.args)].add(0)
        elif row and row.name not in ("add", "multiply", "sin", "cos", "choose", "provided"):
            for argument in part.args:
                found[argument].add(0)
    found = {each: levels for each, levels in found.items() if _is_of_time(system, each)}
    probes = []
    for each, levels in found.items():
        waves = (part for part in nodes(each) if name_of(part) in ("sin", "cos"))
        phases = tuple(_reader(system, wave.args[0]) for wave in waves)
        probes.append(_Probe(_reader(system, each), np.array(sorted(levels)), phases))
    read = set().union(*(each.free_symbols for each in found))
    return probes, [k for k, symbol in enumerate(system.parameters) if symbol in read]


def _samples(pieces: Pieces, values: np.ndarray, phases: tuple[Reader, ...]) -> np.ndarray:
    times = pieces.samples(_SAMPLES)
    turns = [np.abs(np.diff(read(values[:, pieces.owners], times))).sum(1) for read in phases]
    most = np.nan_to_num(turns, posinf=0).max(initial=0) / math.pi
    return pieces.samples(_SAMPLES + int(8 * most)) if most > 1 else times


def _narrowed(
    read: Reader, values: np.ndarray, low: np.ndarray, high: np.ndarray, slopes: np.ndarray | None
) -> np.ndarray:
    """Where the sign changes between two times; or, given the first slopes, where it turns."""
    lines, shares = np.arange(len(low)), np.linspace(0, 1, _SECTIONS)
    for _ in range(11 * bool(len(low))):
        times = low[:, None] + np.outer(high - low, shares)
        times[:, -1] = high
        seen = read(values, times)
        if slopes is None:
            after = np.maximum(((seen > 0) != (seen[:, :1] > 0)).argmax(axis=1), 1)
            low, high = times[lines, after - 1], times[lines, after]
        else:
            top = np.clip((seen * slopes[:, None]).argmax(axis=1), 1, _SECTIONS - 2)
            low, high = times[lines, top - 1], times[lines, top + 1]
    return (low + high) / 2


def _searched(pieces: Pieces, values: np.ndarray, probe: _Probe) -> Pieces:
    times = _samples(pieces, values, probe.phases)
    seen = probe.read(values[:, pieces.owners], times)
    rises = np.diff(seen)
    slopes = np.sign(rises) * (np.abs(rises) > 1e-13 * np.abs(seen[:, 1:]))
    before, after = slopes[:, :-1], slopes[:, 1:]
    line, k = np.nonzero((before * after < 0) | ((before != 0) & (after == 0)))
    if len(line):
        own = values[:, pieces.owners[line]]
        turns = _narrowed(probe.read, own, times[line, k], times[line, k + 2], slopes[line, k])
        pieces = pieces.cut(line, turns)
        times = _samples(pieces, values, probe.phases)
        seen = probe.read(values[:, pieces.owners], times)
    below = np.searchsorted(probe.levels, np.nan_to_num(seen))
    line, k = np.nonzero(np.diff(below))
    first, last = np.sort([below[line, k], below[line, k + 1]], axis=0)
    levels = probe.levels[_ranges(first, last - first), None]
    line, k = np.repeat([line, k], last - first, axis=1)

    def above(own: np.ndarray, at: np.ndarray) -> np.ndarray:
        return probe.read(own, at) - levels

    own = values[:, pieces.owners[line]]
    return pieces.cut(line, _narrowed(above, own, times[line, k], times[line, k + 1], None))


def _ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """So many consecutive numbers from each first, end to end."""
    return np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)


def may_break(system: System, step: int) -> bool:
    return system.timed and system.steps[step].flow and bool(_probes(system, step)[0])


def between_breaks(
    system: System, step: int, values: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> Pieces:
    """The pieces of some runs of a flow. `values` are by slot and run."""
    probes, read = _probes(system, step)
    cases = np.vstack([starts, ends, values[read]])
    _, first, which = np.unique(cases, axis=1, return_index=True, return_inverse=True)
    found = Pieces(np.arange(len(first)), starts[first], ends[first])
    with np.errstate(all="ignore"):
        for probe in probes:
            found = _searched(found, values[:, first], probe)
    borders = np.searchsorted(found.owners, np.arange(len(first) + 1))
    counts = np.diff(borders)[which.ravel()]
    lines = _ranges(borders[which.ravel()], counts)
    return Pieces(np.repeat(np.arange(len(starts)), counts), found.starts[lines], found.ends[lines])
