"""Runs that do not all start alike. Each is then judged from its own first record."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow parts on first use
from scipy.special import chdtrc

from abm.limits.choice import limit_of
from abm.validation.statistics.circumstances import Circumstances, most_cases
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.survey import Survey
from abm.validation.statistics.wording import count, listed, moment
from abm.validation.verdict.reference import USUAL, Reference

WIDE_LEVEL, PLAINLY_WIDE = 0.01, 1e-4  # where the runs look wrong from one start, and where not


class Restarted(NamedTuple):
    sample: Sample
    notes: list[str]
    unfair: str | None  # why right runs could still look wrong


def differ_at_zero(sample: Sample) -> str | None:
    """How the records at time 0 differ, if they do."""
    if sample.setup.starts:
        return "The start is random. Each run is judged from its own first record."
    first = sample.head(sample.replicates)[:, 0]
    low, high = np.fmin.reduce(first), np.fmax.reduce(first)
    if sample.rows[0] or not (high > low).any():
        return None
    column = int(np.nan_to_num(high - low).argmax())
    founders = sample.members(0)[column] @ sample.setup.counts(sample.size)
    return (
        f"The runs start differently: '{sample.columns[column]}' from {count(low[column])} to "
        f"{count(high[column])}, where the experiment has {count(founders)}. Each is judged from "
        "its own first record, and the start itself is not judged."
    )


def seem_to_differ(survey: Survey, *, agree: bool) -> str | None:
    """With no record at time 0: how the first scatters more than the rules can make it, if so."""
    sample, level = survey.sample, PLAINLY_WIDE if agree else WIDE_LEVEL
    if not sample.rows[0] or len(sample.rows) < 2 or sample.blind:
        return None
    runs, got, due = survey.runs[0], survey.variance[0], survey.prediction.variance[0]
    with np.errstate(all="ignore"):
        p = np.nan_to_num(chdtrc(runs - 1, (runs - 1) * got / (1.05 * due + 0.01)), nan=1.0)
    column = int(p.argmin())
    if p[column] * len(p) >= level:
        return None
    if not survey.prediction.holds[0, column] and (drawn := Reference(survey).draw(USUAL)):
        both = [s.head(s.replicates)[:, 0, column] for s in (sample, drawn)]
        ours, theirs = (held[~np.isnan(held)] for held in both)
        if len(theirs) < 2 or ours.var() <= theirs.var():
            return None
        if theirs.var() and scipy.stats.levene(ours, theirs).pvalue >= WIDE_LEVEL:
            return None
    return (
        f"The starts seem to differ: at {moment(sample, 0)} '{sample.columns[column]}' has a "
        f"standard deviation of {count(got[column] ** 0.5)}, where one start would give "
        f"{count(due[column] ** 0.5)}. So each run is judged on its steps from its first record, "
        "and not on how it got there. A record at time 0 would settle it."
    )


def restarted(sample: Sample, why: str) -> Restarted:
    """The sample with each run's first record as its circumstances."""
    setup, counts = sample.setup, sample.head(sample.replicates)
    at = (~np.isnan(counts).all(axis=2)).argmax(axis=1)
    limit, notes = limit_of(setup), [why]
    if limit.restarts is None and sample.rows[at].any():
        lacking = "The starts seem to differ, and the limit cannot restart from later counts."
        return Restarted(sample, [], f"{lacking} Record every run at time 0.")
    first = np.column_stack([at, np.nan_to_num(counts[np.arange(len(at)), at], nan=-1)])
    _, firsts = np.unique(first, axis=0, return_index=True)
    if len(firsts) > (most := most_cases(setup)):
        kept = int(np.sort(firsts)[most])
        counts, first, at = counts[:kept], first[:kept], at[:kept]
        notes.append(f"Each start needs a limit of its own, so only the first {kept:,} runs count.")

    cases, which = np.unique(first, axis=0, return_inverse=True)
    usual = limit.solve().states[sample.rows] * sample.size
    states, open_ = [], np.zeros(len(setup.densities), dtype=bool)
    for place, *held in cases:
        state, unknown = _completed(sample.members(int(place)), np.array(held), usual[int(place)])
        states.append(state)
        open_ |= unknown & all(held[column] != 0 for column in sample.stoppers)
    densities = np.array(states)[which.ravel()] / sample.size
    given = Circumstances.of(sample.rows[at], densities, sample.circumstances)
    sample = replace(sample, source=lambda: iter([counts]), replicates=len(counts))
    names = [
        held.name
        for held, lacks in zip(setup.system.compartments, open_, strict=True)
        if lacks and held.species
    ]
    unfair = (
        f"The starts differ, and the first records do not give {listed(names)}, for which the "
        "experiment's own values stand in. Record every count."
    )
    if setup.places is not None and not names:
        unfair = (
            "The starts differ, and each is taken to be spread over the places as the "
            "experiment's is. Start every run as the experiment does."
        )
    fair = setup.places is None and not names
    return Restarted(
        replace(sample, circumstances=given).affordable(), notes, None if fair else unfair
    )


def _completed(
    members: np.ndarray, counts: np.ndarray, usual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state nearest the usual one that has these counts (-1 if unseen); and what is a guess."""
    members, counts = members[counts >= 0], counts[counts >= 0]
    # A compartment that the limit leaves empty is filled only where the counts insist.
    scale = np.sqrt(np.maximum(usual, 0) + 1e-6)
    state = usual + scale * np.linalg.lstsq(members * scale, counts - members @ usual)[0]
    state = np.round(np.maximum(state, 0))
    for column in np.argsort(members.sum(axis=1)):  # rounding must not change a recorded total
        state[np.argmax(members[column] * (state + 1))] += counts[column] - members[column] @ state
    live = members[:, usual > 1e-6]
    unknown = np.zeros(len(usual), dtype=bool)
    unknown[usual > 1e-6] = np.diag(np.linalg.pinv(live) @ live) < 1 - 1e-6
    return np.maximum(state, 0), unknown
