"""Records that no run of the rules could give. One is enough to disagree."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
import sympy

from abm.rules.system.channels import Channel, System
from abm.validation.statistics.findings import Finding
from abm.validation.statistics.sample import Sample, previous_rows
from abm.validation.statistics.wording import count, moment

CAUSE = "impossible"
_MOST_COLUMNS = 300


def find_impossible(sample: Sample) -> Finding | None:
    """A wrong start, a broken conservation law, a return from extinction, or a falling counter."""
    setup, given, first = sample.setup, sample.circumstances, 0
    founders = given.densities * sample.size if given else setup.counts(sample.size)[None]
    founded = (np.round(founders) @ setup.membership(0).T)[
        :, [setup.system.columns.index(name) for name in sample.columns]
    ]
    laws, reach = conserved(setup.system, sample.columns), _Reach(sample)
    for counts in sample.batches():
        runs = np.arange(first, first := first + len(counts))
        known = start = founded[given.which[runs] if given else 0 * runs]
        if given.recorded if given else setup.starts:
            known, start = np.nan * start, _first_records(counts)
        found = (
            _wrong_start(sample, counts, known)
            or _broken_law(sample, counts, start, laws)
            or _revival(sample, counts, known, reach)
            or _counted_back(sample, counts)
        )
        if found:
            return found
    return None


def _counted_back(sample: Sample, counts: np.ndarray) -> Finding | None:
    for column in np.flatnonzero(np.isin(sample.columns, sample.setup.system.counters)).tolist():
        held = counts[:, :, column]
        most = np.fmax.accumulate(held, axis=1)
        for row, run in np.argwhere((held < most).T)[:1]:
            sentence = (
                f"'{sample.columns[column]}' counts all firings so far, yet in one run it falls "
                f"from {count(most[run, row])} to {count(held[run, row])} by {moment(sample, row)}."
            )
            return Finding(CAUSE, column, int(row), sentence)
    return None


def _first_records(counts: np.ndarray) -> np.ndarray:
    """Each run's first record that is whole, if it has one."""
    return counts[np.arange(len(counts)), (~np.isnan(counts).any(axis=2)).argmax(axis=1)]


def _wrong_start(sample: Sample, counts: np.ndarray, start: np.ndarray) -> Finding | None:
    wrong = np.argwhere(np.abs(counts[:, 0] - start) > 0)
    if sample.rows[0] > 0 or not len(wrong):
        return None
    run, column = wrong[0]
    name, held, start = sample.columns[column], counts[run, 0], start[run]
    sentence = (
        f"a run starts with {count(held[column])} of '{name}', where the experiment starts with "
        f"{count(start[column])}."
    )
    factor = held[column] / start[column] if start[column] else 0.0
    if factor and not np.any(np.abs(held - factor * start) > 1 + factor):
        sentence += f" If its size was {factor * sample.size:.6g}, give that size."
    else:
        sentence += " Check the size and the initial densities."
    return Finding(CAUSE, int(column), 0, sentence)


@lru_cache(maxsize=32)
def conserved(system: System, columns: tuple[str, ...]) -> np.ndarray:
    """Whole-number weights on the columns, a line for each sum that no rule changes."""
    members = system.fixed_columns
    places = [i for i, name in enumerate(columns) if name in members]
    if len(places) > _MOST_COLUMNS:  # sums of single states would take too long to find
        places = [i for i in places if "." not in columns[i]]
    groups = [frozenset(members[columns[i]]) for i in places]
    moves = set()
    for channel in (c for step in system.steps for c in (*step.channels, *step.oldest)):
        litters = [{young.target: 1} for young in channel.random_offspring]
        for change in (channel.change, *litters):
            moves.add(tuple(sum(n for k, n in change.items() if k in group) for group in groups))
    laws = []
    if places:
        matrix = sympy.Matrix([[0] * len(places), *sorted(moves)]).to_DM()
        for weights in matrix.nullspace().to_Matrix().tolist():
            laws.append(np.zeros(len(columns)))
            laws[-1][places] = [int(w) for w in weights]
            laws[-1] /= sympy.igcd(0, *weights) * np.sign(int(next(w for w in weights if w)))
    return np.array(laws, dtype=float).reshape(-1, len(columns))


def _broken_law(
    sample: Sample, counts: np.ndarray, start: np.ndarray, laws: np.ndarray
) -> Finding | None:
    missing = np.isnan(counts)
    held = np.where(missing, 0.0, counts) @ laws.T
    due = np.broadcast_to(start @ laws.T, (len(counts), len(laws)))
    broken = np.abs(held - due[:, None]) > 0.5 + 1e-15 * np.abs(held)
    if missing.any():
        broken &= missing @ np.abs(laws.T) == 0
    if not broken.any():
        return None
    row, run, law = np.argwhere(broken.transpose(1, 0, 2))[0]
    used = np.flatnonzero(laws[law])
    terms = (
        f"{'+' if weight > 0 else '−'} {'' if abs(weight) == 1 else f'{abs(weight):g} × '}{name}"
        for weight, name in zip(laws[law, used], np.array(sample.columns)[used], strict=True)
    )
    sentence = (
        f"no rule changes '{' '.join(terms).removeprefix('+ ')}', yet in one run it goes from "
        f"{count(due[run, law])} to {count(held[run, row, law])} by {moment(sample, row)}."
    )
    return Finding(CAUSE, int(used[0]), int(row), sentence)


def _revival(
    sample: Sample, counts: np.ndarray, start: np.ndarray, reach: _Reach
) -> Finding | None:
    for column in sample.lineages:
        held = np.column_stack([start[:, column], counts[:, :, column]])
        if column in reach.open or not (held == 0).any():
            continue
        before = previous_rows(~np.isnan(held))
        run, row = np.nonzero(
            (held > 0) & (np.take_along_axis(held, before, 1) == 0) & (before >= 0)
        )
        if len(row):
            first = row.argmin()
            run, row = run[first], row[first]
            name, since = sample.columns[column], before[run, row] - 1
            if reach.allows(name, sample.rows[since] if since >= 0 else 0, sample.rows[row - 1]):
                reach.open.add(column)
                continue
            returned = count(float(held[run, row]))
            sentence = (
                f"in one run '{name}' is extinct and then numbers {returned} at "
                f"{moment(sample, row - 1)}, though no rule can bring it back."
            )
            return Finding(CAUSE, column, int(row) - 1, sentence)
    return None


class _Reach:
    """Follows which compartments can hold anyone, through the legs between two rows."""

    def __init__(self, sample: Sample) -> None:
        self.setup = sample.setup
        self.open: set[int] = set()  # the columns already known to be able to return

    @cached_property
    def _values(self) -> dict[sympy.Symbol, sympy.Float]:
        system = self.setup.system
        slots = zip(system.parameters, self.setup.values, strict=True)
        return {slot: sympy.Float(value) for slot, value in slots if slot in system.steady}

    def _is_zero(self, formula: sympy.Expr | None) -> bool:
        return formula is not None and bool(sympy.sympify(formula).xreplace(self._values).is_zero)

    def _made(self, channel: Channel) -> set[int]:
        born = {young.target for young in channel.offspring if not self._is_zero(young.mean)}
        return born | {fate for fate in channel.fates if fate is not None}

    def allows(self, name: str, start: int, end: int) -> bool:
        """Whether a column that is empty in one row of the timeline can be filled by a later."""
        system = self.setup.system
        column = system.columns.index(name)
        held = set(np.flatnonzero(self.setup.membership(start)[column] == 0).tolist())
        for leg in self.setup.timeline.legs:
            if leg.row + max(len(leg.marks), 1) - 1 > start and leg.row <= end:
                step = system.steps[leg.step]
                channels = [c for c in step.channels if not self._is_zero(c.rate)]
                if step.flow:
                    held = self._flow(held, [*channels, *step.oldest])
                else:
                    held = self._pulse(held, channels)
        return bool(self.setup.membership(end)[column][sorted(held)].any())

    def _flow(self, held: set[int], channels: list[Channel]) -> set[int]:
        while True:
            wider = held.union(*(self._made(c) for c in channels if held.issuperset(c.actors)))
            if wider == held:
                return held
            held = wider

    def _pulse(self, held: set[int], channels: list[Channel]) -> set[int]:
        waiting, made = set(held), set()
        for channel in channels:
            if waiting.issuperset(channel.actors):
                made |= self._made(channel)
                if channel.settles and self._is_zero(channel.miss):
                    waiting -= set(channel.actors)
        return waiting | made
