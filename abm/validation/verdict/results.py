"""The verdict on a result: one for an experiment, or one for each point of a sweep."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from abm.experiments.results.point import Point
from abm.experiments.results.result import Result
from abm.validation.statistics.findings import AGREES, DISAGREES, FINITE_SIZE, INCONCLUSIVE, Verdict
from abm.validation.statistics.sample import Sample, as_result
from abm.validation.statistics.survey import Survey
from abm.validation.verdict.judge import judge
from abm.validation.verdict.unseen import blind_spots, with_blind_spots

__all__ = ["Verdict", "verdict"]

_given: WeakKeyDictionary[Result, dict[int | None, Verdict]] = WeakKeyDictionary()
_PROBED = 5  # points of a sweep, evenly spread. A parameter is unseen if none of them shows it
_CAUSES = {
    "basin": "another basin",
    "phase": "loss of phase",
    "bias": "bias at small counts",
    "local": "small numbers within places",
}


def verdict(result: Result, *, point: int | None = None) -> Verdict:
    """Whether the runs of a result follow their rules, and stay near their limit.

    Args:
        result: What `abm.run` or `abm.open_result` gave.
        point: One point of a sweep, to be judged as if it stood alone. Left out, every point is
            judged, with the chance of a false alarm shared among them.

    Example:
        >>> abm.verdict(abm.run("attack-probability", size=1000, until=2, seed=1)).verdict
        'agrees'
    """
    result = as_result(result)
    given = _given.setdefault(result, {})
    if not result.experiment.points.axes:
        point = result.point(point).index if point is not None else 0
    if point not in given:
        given[point] = (
            _of_sweep(result) if point is None else judge(Sample.to_judge(result.point(point)))[0]
        )
    return given[point]


def _of_point(point: Point, among: int) -> tuple[dict[str, Any], Verdict, Survey | None]:
    sample = Sample.to_judge(point)
    found, survey = judge(sample, among=among)
    line = {"point": point.index, **point.values}
    for name in ("verdict", "cause", "quantity", "since", "reason", "replicates"):
        line[name] = getattr(found, name)
    for place, column in enumerate(sample.species):
        last = [np.nan] * 4
        if survey:
            last = [
                survey.mean[-1, column],
                np.sqrt(survey.variance[-1, column] + survey.between[-1, column]),
                survey.prediction.mean[-1, column],
                survey.lifetimes.share[-1, place],
            ]
        for what, value in zip(("mean", "sd", "limit", "extinct"), last, strict=True):
            line[f"{sample.columns[column]} {what}"] = value
    return line, found, survey


def _of_sweep(result: Result) -> Verdict:
    lines = []
    first: dict[str, tuple[dict[str, Any], Verdict]] = {}
    blind: dict[str, str] | None = None
    probed = set(np.linspace(0, len(result) - 1, _PROBED).round().tolist())
    for place, point in enumerate(result):
        line, found, survey = _of_point(point, len(result))
        if survey and place in probed and blind != {}:
            blind = blind_spots(survey, among=len(result), only=blind)
        lines.append(line)
        first.setdefault(found.verdict, (point.values, found))
    points = pd.DataFrame(lines).set_index("point")
    tally = points["verdict"].value_counts()
    word = next(w for w in (DISAGREES, FINITE_SIZE, AGREES, INCONCLUSIVE) if w in tally)
    if word != DISAGREES and tally.get(INCONCLUSIVE, 0) > len(points) / 2:
        word = INCONCLUSIVE
    values, example = first[word]

    causes = points["cause"][points["verdict"] == FINITE_SIZE].value_counts()
    why = ", ".join(f"{_CAUSES.get(cause, cause)} at {n:,}" for cause, n in causes.items())
    phrases = {
        DISAGREES: "do not follow the rules at {:,}",
        AGREES: "stay near the limit at {:,}",
        FINITE_SIZE: "follow the rules but leave the limit at {:,} " + f"({why})",
        INCONCLUSIVE: "cannot be judged at {:,}",
    }
    parts = [phrase.format(tally[w]) for w, phrase in phrases.items() if w in tally]
    told = " and ".join([", ".join(parts[:-1]), parts[-1]] if parts[1:] else parts)
    reason = f"Of {len(points):,} points, the runs {told}."
    if word in (DISAGREES, INCONCLUSIVE):
        where = ", ".join(
            f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
        )
        reason += f" The first such point is {where}. {example.reason}"
    notes = [
        f"The chance of a false alarm is shared among the {len(points):,} points, so a point "
        "judged alone can show a smaller fault.",
        *(note for note in example.notes if "approximate" in note),
    ]
    cause = str(causes.index[0]) if word == FINITE_SIZE else example.cause
    replicates = int(points["replicates"].sum())
    found = Verdict(word, reason, cause, replicates=replicates, notes=tuple(notes), points=points)
    return with_blind_spots(found, blind or {})
