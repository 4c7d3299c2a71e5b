"""The names by which other people's tables call a model's counts, its runs and its time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from abm.data.numerals import key, tidy
from abm.data.sheet import FILE
from abm.errors import InputError, suggest

RUN, TIME, STAGE, ELAPSED = "replicate", "time", "stage", "elapsed"
# As keys, the most telling first.
RUNS = (
    "replicate", "runnumber", "run", "rep", "replication", "runid", "replicateid", "trajectory",
    "simulation", "sim", "trial", "iteration", "seed", "runno", "repetition", "realization",
    "realisation", "simid", "simulationid", FILE,
)  # fmt: skip
CLOCKS = ("time", "times", "t", "ticks", "tick")
COUNTERS = ("step", "steps", "timestep", "generation")
UNITS = ("year", "day", "week", "month")
AMOUNTS = ("value", "count", "n", "number", "abundance", "population", "individuals", "density")
_BEFORE = ("count", "n", "num", "number", "numberof", "total", "pop", "population")
_AFTER = ("count", "n", "number", "total", "pop", "population")
_PLURALS = (
    ("$", "s"), ("(?<=[sxzho])$", "es"), ("y$", "ies"), ("fe?$", "ves"), ("ouse$", "ice"),
    ("oose$", "eese"), ("a$", "ae"), ("us$", "i"), ("(um|on)$", "a"), ("(?<=ox)$", "en"),
    ("man$", "men"), ("person$", "people"), ("child$", "children"),
)  # fmt: skip


def _forms(word: str) -> set[str]:
    """A word with its plurals; or, if it may be a plural, with its singulars."""
    if len(word) < 2:
        return {word}
    forms = {word} | {re.sub(end, plural, word, count=1) for end, plural in _PLURALS}
    singulars = (("s$", ""), ("(?<=[sxzho])es$", ""), ("ies$", "y"), ("ves$", "f"))
    return forms | {re.sub(end, one, word) for end, one in singulars if len(word) > 3}


@dataclass(frozen=True)
class Names:
    """What is looked for in a table.

    Attributes:
        counts: The model's columns, such as "host" and "host.sick".
        mapping: The user's map between their names and ours, in either order.
        values: Further columns of numbers to read, such as parameters. They match by name only.
        labels: Another name for a count, such as the label of a species.
        parameters: Names that are never taken for something else, as "r" might be for a state "R".
        unit: Of the model's time.
    """

    counts: Sequence[str]
    mapping: Mapping[str, str] = field(default_factory=dict)
    values: Sequence[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    parameters: Sequence[str] = ()
    unit: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.mapping, Mapping):
            raise InputError('columns: must be a dict, such as {"their name": "time"}.')
        for left, right in self.mapping.items():
            if not (self.ours(str(right)) or self.ours(str(left))):
                raise InputError(
                    f"The column map '{left}={right}' names no column of the model. "
                    f"{suggest(str(right), self._all)}"
                )

    @cached_property
    def _all(self) -> tuple[str, ...]:
        return (*self.counts, *self.values, RUN, TIME, STAGE, ELAPSED)

    def ours(self, name: str) -> str | None:
        """The column of ours that a name in the user's map stands for."""
        if tidy(name) in self._all:
            return tidy(name)
        return next((ours for ours in self._all if key(ours) == key(name)), None)

    def mapped(self, theirs: Sequence[str]) -> tuple[dict[str, str], list[str]]:
        """Ours for each of their names that the user has mapped; and the mapped names not there."""
        found, absent = {}, []
        for pair in self.mapping.items():
            left, right = map(str, pair)
            for source, target in ((left, right), (right, left)):
                same = [name for name in theirs if name == tidy(source)]
                same = same or [name for name in theirs if key(name) == key(source)]
                if same and (ours := self.ours(target)):
                    found[same[0]] = ours
                    break
            else:
                absent.append(left if self.ours(right) else right)
        return found, absent

    @cached_property
    def _spellings(self) -> dict[str, str | None]:
        """By key; None for one that could mean two counts. A nearer spelling beats a looser."""
        tiers: list[dict[str, set[str]]] = [{}, {}, {}]
        for name in self.counts:
            species, _, part = (key(piece) for piece in name.partition("."))
            kinds = _forms(species) | _forms(key(self.labels.get(name.split(".")[0], species)))
            full = {kind + part for kind in kinds} | {part + kind for kind in kinds}
            full |= {species + form for form in _forms(part)}
            for tier, words in zip(tiers, ({key(name)}, full, _forms(part) - {""}), strict=True):
                if tier is not tiers[0]:
                    words = {
                        *words,
                        *(before + word for word in words for before in _BEFORE),
                        *(word + after for word in words for after in _AFTER),
                    }
                for word in words:
                    tier.setdefault(word, set()).add(name)
        found = tiers[2] | tiers[1] | tiers[0]
        return {word: min(names) if len(names) == 1 else None for word, names in found.items()}

    def count(self, name: str) -> str | None:
        """The count, or the further value, that one of their names plainly stands for."""
        if name in self.counts or name in self.values:
            return name
        if name in self.parameters or name == f"_{ELAPSED}":  # as we write it if a count is ELAPSED
            return None
        bare = [ours for ours in self.counts if ours.partition(".")[2] == name]
        if len(bare) == 1 and name not in (*CLOCKS, *COUNTERS, *RUNS, STAGE):
            return bare[0]
        if key(name) in (*self.times, *RUNS, STAGE):
            return next((ours for ours in self.counts if key(ours) == key(name)), None)
        value = next((ours for ours in self.values if key(ours) == key(name)), None)
        return value or self._spellings.get(key(name))

    @cached_property
    def clocks(self) -> tuple[str, ...]:
        """The keys of columns that are in the model's own time, and do not just count steps."""
        return (*CLOCKS, *sorted(_forms(key(self.unit)) - {""}))

    @cached_property
    def times(self) -> tuple[str, ...]:
        units = UNITS[:1] if self.unit else UNITS
        return (*self.clocks, *(unit + end for unit in units for end in ("", "s")), *COUNTERS)

    def expected(self) -> set[str]:
        """All the names that a header may have."""
        mapped = {str(name) for pair in self.mapping.items() for name in pair}
        return {*self._spellings, *self._all, *self.times, *RUNS, *mapped, "variable", "value"}
