"""Unrolls a schedule into the legs of a run, and the rows that the run records."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abm.errors import InputError
from abm.rules.language.parameters import Value
from abm.rules.language.schedule import Entry, Flow, Repeat
from abm.rules.model.checks import is_count
from abm.rules.model.definition import Model
from abm.rules.model.values import constant, stated
from abm.rules.system.channels import System

MOST_LEGS = 1_000_000  # and as many rows, in one replicate
DEFAULT_ROWS = 100
PLAIN, INSIDE = 1, 2
NUDGE = 1e-11  # relative: well above the rounding of times


@dataclass(frozen=True, slots=True)
class Leg:
    """One flow or pulse of a run, or a piece of a flow between two events or changes of input.

    Each piece has a clock of its own, from 0.
    """

    step: int  # its place in `System.steps`
    start: float  # in model time
    end: float
    length: float  # on the flow's own clock, which rates refer to; may be inf; 0 for a pulse
    marks: tuple[
        float, ...
    ]  # the times on that clock at which it records; a piece may end without one
    row: int  # the row of its first mark
    offset: float = 0.0  # what the pieces before it have taken of the flow's length
    closes: bool = False  # whether it is a pulse at the end of a pass

    @property
    def stops(self) -> tuple[float, ...]:
        """Its marks, and its end."""
        return self.marks if self.marks[-1:] == (self.length,) else (*self.marks, self.length)

    @property
    def pace(self) -> float:
        """Formulas read the time `origin + pace × clock`. It stands still in an endless flow."""
        return (self.end - self.start) / self.length if self.length else 0.0

    @property
    def origin(self) -> float:
        return self.start if self.length else self.end

    @property
    def moment(self) -> float:
        """A time at which tables and environments are as in this leg, clear of their jumps."""
        if self.pace:
            return (self.start + self.end) / 2
        return self.origin * (1 - NUDGE if self.closes else 1 + NUDGE)

    def model_time(self, clock: float) -> float:
        """The model time at a reading of the flow's own clock. An endless flow is squeezed in."""
        if math.isinf(self.length):
            share = 1.0 if math.isinf(clock) else clock / (1 + clock)
        else:
            share = clock / self.length if self.length else 1.0
        return self.start + share * (self.end - self.start)

    def clock(self, time: float) -> float:
        """The reverse of `model_time`."""
        share = max(time - self.start, 0) / (self.end - self.start) if time < self.end else 1.0
        if math.isinf(self.length):
            return share / (1 - share) if share < 1 else math.inf
        return share * self.length


@dataclass(frozen=True, eq=False)
class Timeline:
    legs: tuple[Leg, ...]
    times: np.ndarray  # of each row; row 0 is the start
    stages: tuple[str, ...]
    years: Mapping[str, np.ndarray]  # the winters that each cyclic species has had, by row
    one_pass: tuple[tuple[int, float], ...]  # (step, length) once through; empty for one flow
    period: float | None  # the model time that one pass takes
    record_every: float | None
    roles: np.ndarray | None = None  # PLAIN and INSIDE by row, once flows have further marks

    @cached_property
    def plain(self) -> np.ndarray:
        """The rows that it has without further marks: those that `agents` and `limit` can hold."""
        every = np.arange(len(self.times))
        return every if self.roles is None else every[self.roles & PLAIN > 0]

    @cached_property
    def inside_rows(self) -> np.ndarray:
        """The rows of `within` and `limit_within`. One at a flow's end may be plain as well."""
        return np.flatnonzero(0 if self.roles is None else self.roles & INSIDE)

    @cached_property
    def leg_of(self) -> np.ndarray:
        """The place among the legs of each row's flow or pulse; -1 for the start."""
        marks = [len(leg.marks) for leg in self.legs]
        return np.append(-1, np.repeat(np.arange(len(marks)), marks))

    @cached_property
    def ends(self) -> np.ndarray:
        """The model time at which each row's flow or pulse ends."""
        ends = [*(leg.end for leg in self.legs), 0.0]
        for first, *rest in self.pieces.values():
            for number in (first, *rest):
                ends[number] = self.legs[rest[-1]].end
        return np.array(ends)[self.leg_of]

    @cached_property
    def pieces(self) -> dict[int, list[int]]:
        """The places of all the legs of each flow that is cut, by that of its first."""
        found, first = dict[int, list[int]](), 0
        for number, leg in enumerate(self.legs):
            if leg.offset:
                found.setdefault(first, [first]).append(number)
            elif leg.length:
                first = number
        return found

    def whole(self, number: int) -> Leg:
        """The flow that begins with a leg, in one piece: for its length and times, not its rows."""
        leg, last = self.legs[number], self.legs[self.pieces.get(number, [number])[-1]]
        return (
            leg
            if last is leg
            else replace(leg, end=last.end, length=tidy(last.offset + last.length), marks=())
        )

    @cached_property
    def moments(self) -> np.ndarray:
        """By row, a time within the period of an environment that the row ends."""
        moments = np.array([*(leg.moment for leg in self.legs), 0.0])[self.leg_of]
        moving = np.array([*(leg.pace > 0 for leg in self.legs), False])[self.leg_of]
        return np.where(moving & (self.clocks > 0), self.times * (1 - NUDGE), moments)

    @cached_property
    def clocks(self) -> np.ndarray:
        """Each row's time on the clock of its flow."""
        marks = ((leg.offset, mark) for leg in self.legs for mark in leg.marks)
        return np.array([0.0, *(tidy(offset + mark) if offset else mark for offset, mark in marks)])


def tidy(time: float) -> float:
    return float(f"{time:.13g}")


def build_timeline(
    model: Model,
    system: System,
    values: Mapping[str, Value],
    until: float,
    record_every: float | None,
) -> Timeline:
    if not 0 < until < math.inf:
        raise InputError(f"until = {until:g}: must be finite and above 0.")
    if model.continuous:
        return _one_flow(model, system, until, record_every)
    if record_every is not None:
        recorded = ", ".join(f"'{step.name}'" for step in model.steps if step.record)
        raise InputError(
            f"record_every is only for a model that is one continuous flow. "
            f"'{model.name}' records after each {recorded}, so leave it out."
        )
    return _scheduled(model, system, values, until)


def _one_flow(model: Model, system: System, until: float, every: float | None) -> Timeline:
    every = tidy(until / DEFAULT_ROWS) if every is None else every
    if not 0 < every < math.inf:
        raise InputError(f"record_every = {every:g}: must be finite and above 0.")
    if until / every > MOST_LEGS:
        raise InputError(
            f"record_every = {every:g} gives over {MOST_LEGS:,} rows a replicate. "
            f"Use {until / MOST_LEGS:g} or more."
        )
    grid = (tidy(k * every) for k in range(1, math.ceil(until / every)))
    marks = (*(time for time in grid if time < until * (1 - 1e-12)), until)
    stages = ("start", *[model.steps[0].name] * len(marks))
    years = {name: np.zeros(len(stages), dtype=int) for name in system.cycles}
    leg = Leg(0, 0.0, until, until, marks, 1)
    return Timeline((leg,), np.array([0, *marks]), stages, years, (), None, every)


def _unrolled(
    model: Model, entries: Sequence[Entry], values: Mapping[str, Value]
) -> Iterator[tuple[int, float]]:
    for entry in entries:
        if isinstance(entry, Repeat):
            times = constant(entry.times, values)
            inner = list(_unrolled(model, entry.steps, values))
            if not is_count(times) or times * len(inner) > MOST_LEGS:
                raise InputError(
                    f"{stated(entry.times, times)}: a repeat needs a whole number "
                    f"from 0 to {MOST_LEGS // max(len(inner), 1):,}."
                )
            yield from inner * int(times)
        else:
            timed = isinstance(entry, Flow) and entry.length is not None
            length = constant(entry.length, values) if timed else 0.0  # type: ignore[union-attr,arg-type]
            if not length >= 0:
                raise InputError(f"The length of '{entry.name}' is {length:g}: must be at least 0.")
            yield model.steps.index(entry), length


def _scheduled(model: Model, system: System, values: Mapping[str, Value], until: float) -> Timeline:
    one_pass = tuple(_unrolled(model, model.entries, values))
    if not any(model.steps[step].record for step, _ in one_pass):
        raise InputError(
            "With these parameters the schedule records nothing. Repeat it once or more."
        )
    shares = np.array([length for _, length in one_pass])
    own_clock = 0 < shares.sum() < math.inf
    if system.aged and not own_clock:
        raise InputError("Continuous age needs flows of finite length, to pass the time.")
    period = model.period or (tidy(math.fsum(shares)) if own_clock else 1.0)
    if not own_clock:
        shares = np.array([float(system.steps[step].flow) for step, _ in one_pass])
    ends = np.cumsum(shares) / shares.sum() if shares.any() else np.ones(len(shares))
    if until / period * len(one_pass) > MOST_LEGS:
        raise InputError(
            f"until = {until:g} takes over {MOST_LEGS:,} flows and pulses. "
            f"Use {max(MOST_LEGS // len(one_pass), 1) * period:g} or less."
        )

    legs, times, stages, now = [], [0.0], ["start"], 0.0
    winters = dict.fromkeys(system.cycles, 0)
    years = {name: [0] for name in winters}
    for turn, position in itertools.product(range(int(until / period) + 2), range(len(one_pass))):
        step, length = one_pass[position]
        end, recorded = tidy((turn + ends[position]) * period), model.steps[step].record
        if end > until * (1 + 1e-9) and recorded:
            break
        closes = bool(ends[position] >= 1 - 1e-12) and not system.steps[step].flow
        legs.append(Leg(step, now, end, length, (length,) * recorded, len(times), closes=closes))
        now = end
        for name in system.steps[step].develops:
            winters[name] += 1
        if recorded:
            times.append(end)
            stages.append(system.steps[step].name)
            for name, count in winters.items():
                years[name].append(count)
    if not math.isclose(times[-1], until, rel_tol=1e-9):
        nearest = " or ".join(f"{time:g}" for time in (times[-1], end) if time)
        raise InputError(f"until = {until:g} falls between two recorded stages. Use {nearest}.")
    # An event at the very end comes after the steps of that time, recorded or not.
    while not legs[-1].marks and (not model.events or legs[-1].end > times[-1]):
        legs.pop()
    by_row = {name: np.array(counts) for name, counts in years.items()}
    return Timeline(tuple(legs), np.array(times), tuple(stages), by_row, one_pass, period, None)
