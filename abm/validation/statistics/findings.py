"""A verdict, and the checks behind it."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import pandas as pd

from abm import cards

AGREES, FINITE_SIZE, DISAGREES, INCONCLUSIVE = "agrees", "finite-size", "disagrees", "inconclusive"


class Finding(NamedTuple):
    """A fault, or a reason for leaving the limit, and where in a sample it first shows."""

    cause: str
    column: int
    row: int
    sentence: str


@dataclass(frozen=True)
class Check:
    """One question put to the runs. A test fails where `p` is below `level`."""

    name: str
    about: str
    found: str
    passed: bool | None = None  # None if it was not made
    p: float | None = None
    level: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """Whether some runs follow their rules, and whether they stay near the limit.

    Attributes:
        verdict: "agrees", "finite-size", "disagrees" or "inconclusive".
        reason: Why, in words that can be quoted.
        cause: For "finite-size": "extinction", "basin", "chaos", "phase", "local" or "bias".
            For "disagrees": "impossible", "mean" or "spread".
        quantity: The column, or the reading of `pattern`, that shows it best.
        since: The model time from which it shows.
        replicates: How many were judged.
        detectable: Roughly the smallest relative shift in a species that these runs would show.
        noise: Where the predicted noise came from.
        checks: What was tested, and what each test found.
        notes: What was assumed or allowed for.
        course: The runs beside the limit, a line for each recorded row and column. Where weather or
            starts are drawn, each run is set against its own limit, and `environmental` is the
            share of the variance among runs that is due to them. The rest is demographic.
        points: For a sweep, the verdict and the last counts at each point.
        course_within: As `course`, for the rows inside flows.
        unseen: The parameters that could be halved or doubled, as far as their ranges allow,
            without these records showing it.
        advice: For each of those, a sentence that says what to record to see it.
        unjudged: The counts of the model that someone else's data do not give.
        pattern: The runs beside the limit in each `reading` of places, traits and ages.
    """

    verdict: str
    reason: str
    cause: str | None = None
    quantity: str | None = None
    since: float | None = None
    replicates: int = 0
    detectable: float | None = None
    noise: str = "linear noise approximation"
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()
    course: pd.DataFrame | None = None
    points: pd.DataFrame | None = None
    course_within: pd.DataFrame | None = None
    unseen: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    unjudged: tuple[str, ...] = ()
    pattern: pd.DataFrame | None = None

    def __str__(self) -> str:
        return f"{self.verdict}: {self.reason}"

    def __repr__(self) -> str:
        return f"<Verdict {self}>"

    def _repr_html_(self) -> str:
        return self._card("")

    def _card(self, title: str, *more: cards.Html) -> str:
        outcomes = {True: "passed", False: "failed", None: "not run"}
        checks = [(c.name, c.about, c.found, c.p, outcomes[c.passed]) for c in self.checks]
        points = pd.DataFrame() if self.points is None else self.points.loc[:, :"cause"]
        return cards.card(
            title,
            cards.judged(self.verdict, self.reason),
            cards.folded("Checks", cards.table(["", "Asks", "Found", "p", ""], checks, None)),
            cards.folded("Points", cards.frame(points.reset_index())),
            cards.folded("What these records cannot show", cards.items(self.advice)),
            cards.folded("Notes", cards.items(self.notes, most=None)),
            *more,
            verdict=self.verdict,
        )

    def to_dict(self) -> dict[str, Any]:
        """All but the courses, ready for JSON."""
        plain = {f.name: getattr(self, f.name) for f in fields(self)}
        del plain["course"], plain["course_within"], plain["points"], plain["pattern"]
        plain |= {name: list(plain[name]) for name in ("notes", "unseen", "advice", "unjudged")}
        plain["checks"] = [asdict(check) for check in self.checks]
        if self.points is not None:
            plain["counts"] = {k: int(n) for k, n in self.points["verdict"].value_counts().items()}
            plain["points"] = records(self.points.reset_index())
        return plain


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The lines of a table, ready for JSON."""
    return list(json.loads(table.to_json(orient="records", double_precision=15)))
