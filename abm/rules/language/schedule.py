"""Flows, pulses and their repetition."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from inspect import ismethod
from typing import Any

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, Quantity, as_expr
from abm.rules.language.clauses import check_flag
from abm.rules.language.parameters import is_list
from abm.rules.language.rule import Rule


def _flattened(name: str, rules: object) -> tuple[Rule, ...]:
    if isinstance(rules, Rule):
        return (rules,)
    if not isinstance(rules, list | tuple | Iterator):
        held = f"{rules.__name__} without ()" if ismethod(rules) else repr(rules)
        raise InputError(
            f"'{name}' holds {held}, which is not a rule. "
            "A rule reads like prey.at_rate(1).dies() or prey.chance(0.5).dies()."
        )
    return tuple(rule for entry in rules for rule in _flattened(name, entry))


@dataclass(frozen=True)
class Flow:
    """Rules that run side by side in continuous time.

    Args:
        name: The stage of the rows that it records.
        rules: Rules, or lists of rules.
        length: How long it runs; `inf` means until no rule can fire. Left out, the flow is the
            whole model, and is recorded at regular times.
        record: Whether a row is recorded when it ends.
    """

    name: str
    rules: Sequence[Rule | Sequence[Rule]]
    _: KW_ONLY
    length: Quantity | None = None
    record: bool = True

    def __post_init__(self) -> None:
        check_flag(f"'{self.name}': record", self.record)
        object.__setattr__(self, "rules", _flattened(self.name, self.rules))
        if self.length is not None:
            object.__setattr__(self, "length", as_expr(self.length))


@dataclass(frozen=True)
class Pulse:
    """Rules that act at one instant, on each individual independently.

    An individual takes the rules in order, until one kills or changes it. Chances and means read
    the state before the pulse, and what the pulse creates it does not touch.
    """

    name: str
    rules: Sequence[Rule | Sequence[Rule]]
    _: KW_ONLY
    record: bool = True

    def __post_init__(self) -> None:
        check_flag(f"'{self.name}': record", self.record)
        object.__setattr__(self, "rules", _flattened(self.name, self.rules))


@dataclass(frozen=True, init=False)
class Repeat:
    """Some steps of a schedule, run in order `times` times."""

    times: Expr
    steps: tuple[Flow | Pulse | Repeat, ...]

    def __init__(self, times: Quantity, *steps: Flow | Pulse | Repeat) -> None:
        object.__setattr__(self, "times", as_expr(times))
        object.__setattr__(self, "steps", steps)


@dataclass(frozen=True)
class At:
    """A pulse at given times, for `Model(events=...)`. It acts after the schedule's steps.

    Example:
        >>> lynx = abm.Species("lynx")
        >>> release = abm.At([5, 10], abm.Pulse("release", [lynx.released(0.2)]))
    """

    times: Any  # one or a list, of numbers or formulas in parameters; kept as formulas
    pulse: Pulse

    def __post_init__(self) -> None:
        if not isinstance(self.pulse, Pulse):
            raise InputError('At takes times and a pulse: At([5, 10], Pulse("release", rules)).')
        several = not isinstance(self.times, Expr) and is_list(self.times)
        times = tuple(map(as_expr, self.times if several else [self.times]))
        if not times:
            raise InputError(
                f"At gives no time for '{self.pulse.name}'. Give one, or leave it out."
            )
        object.__setattr__(self, "times", times)


Entry = Flow | Pulse | Repeat


def walk(schedule: Sequence[Entry]) -> Iterator[Entry]:
    """Every entry of a schedule, those inside repeats too."""
    for entry in schedule:
        if isinstance(entry, At):
            raise InputError("At is no step of the schedule. Give it in Model(events=[...]).")
        if not isinstance(entry, Entry):
            raise InputError(
                f"The schedule holds a {type(entry).__name__}. "
                "List flows, pulses and repeats, with the rules inside a Flow or a Pulse."
            )
        yield entry
        if isinstance(entry, Repeat):
            yield from walk(entry.steps)


def rules_of(step: Flow | Pulse) -> tuple[Rule, ...]:
    return _flattened(step.name, step.rules)
