"""Matches the column names of someone else's table to those of a model."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from abm.data.numerals import tidy
from abm.errors import InputError, suggest

# Other names for the columns that are not counts, the most telling first.
ALIASES = {
    "replicate": (
        "replicate", "runnumber", "run", "rep", "replication", "runid", "replicateid", "trajectory",
        "simulation", "sim", "trial", "iteration", "seed",
    ),
    "time": ("time", "t", "year", "ticks", "tick", "step"),
    "stage": ("stage",),
}  # fmt: skip


def key(name: object) -> str:
    """A name without its case, punctuation or trailing unit."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\w)\s*[(\[].*[)\]]$", "", tidy(name))).casefold()


class Headers:
    """The names that a model's tables have, and the user's map from other names to them."""

    def __init__(self, counts: Sequence[str], mapping: Mapping[str, str] | None) -> None:
        self.counts, self.ours = tuple(counts), (*counts, *ALIASES)
        self.pairs = [(str(left), str(right)) for left, right in (mapping or {}).items()]
        for left, right in self.pairs:
            if not (self._ours(right) or self._ours(left)):
                raise InputError(
                    f"The column map '{left}={right}' names no column of the model. "
                    f"{suggest(right, self.ours)}"
                )

    def _ours(self, name: str) -> str | None:
        if tidy(name) in self.ours:
            return tidy(name)
        return next((ours for ours in self.ours if key(ours) == key(name)), None)

    def _mapped(self, theirs: Sequence[str], strict: bool) -> dict[str, int]:
        found: dict[str, int] = {}
        for left, right in self.pairs:
            for source, target in ((left, right), (right, left)):
                places = [i for i, name in enumerate(theirs) if tidy(name) == tidy(source)]
                places = places or [i for i, name in enumerate(theirs) if key(name) == key(source)]
                if places and (ours := self._ours(target)):
                    if found.setdefault(ours, places[0]) != places[0]:
                        raise InputError(f"Two columns are mapped to '{ours}'. Keep one.")
                    break
            else:
                if strict:
                    source = left if self._ours(right) else right
                    raise InputError(
                        f"The data have no column '{source}'. {suggest(source, theirs)}"
                    )
        return found

    def match(self, theirs: Sequence[str], *, strict: bool = True) -> dict[str, int]:
        """The place among `theirs` of each of our columns that is there."""
        found, keys = self._mapped(theirs, strict), [key(name) for name in theirs]
        spellings: list[tuple[str, tuple[str, ...]]] = [(ours, (key(ours),)) for ours in self.ours]
        # NetLogo names a column by its reporter, such as "count mimics".
        spellings += [
            (ours, (f"count{key(ours)}", f"count{key(ours)}s", f"{key(ours)}s"))
            for ours in self.counts
        ]
        spellings += [(ours, (alias,)) for ours, aliases in ALIASES.items() for alias in aliases]
        for ours, spelled in spellings:
            places = [i for i, k in enumerate(keys) if k in spelled and i not in found.values()]
            places = [i for i in places if tidy(theirs[i]) == ours] or places
            if places and ours not in found:
                if strict and len(places) > 1:
                    raise InputError(
                        f"The data have {len(places)} columns that could be '{ours}'. "
                        "Remove or rename all but one."
                    )
                found[ours] = places[0]
        return found

    def require(self, theirs: Sequence[str], source: str) -> dict[str, int]:
        """The same, but there must be a time and a count."""
        found = self.match(theirs)
        has = ", ".join(tidy(name)[:40] for name in theirs[:20])
        if "time" not in found:
            raise InputError(
                f"{source} has no column 'time'. Its columns are: {has}. "
                'Name the one that holds the time, as in --column "hours=time".'
            )
        if not found.keys() & set(self.counts):
            raise InputError(
                f"{source} has none of the model's counts ({', '.join(self.counts[:12])}). Its "
                f'columns are: {has}. Map them, as in --column "their name={self.counts[0]}".'
            )
        return found
