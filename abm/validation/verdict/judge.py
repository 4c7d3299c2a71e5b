"""From a sample to its verdict: are the runs possible, do they follow the rules, do they stay?"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from abm.errors import RunError
from abm.validation.statistics.details import unread
from abm.validation.statistics.findings import (
    AGREES,
    DISAGREES,
    FINITE_SIZE,
    INCONCLUSIVE,
    Check,
    Finding,
    Verdict,
)
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.survey import Survey
from abm.validation.statistics.wording import listed, moment, named, percent, runs
from abm.validation.verdict.causes import explain
from abm.validation.verdict.departures import Departure
from abm.validation.verdict.faults import Inquiry
from abm.validation.verdict.impossible import find_impossible
from abm.validation.verdict.reference import MOST_FAILED
from abm.validation.verdict.unseen import blind_spots, with_blind_spots

FEWEST, PLENTY = 5, 50  # replicates: fewer never show agreement, and so many always can
COARSEST = 0.25  # between those, the runs must be able to show a shift of this share
STANDARD_ERRORS = 6.5  # a shift this large is found 19 times in 20, after correction
_MOST_SHARES = 4
_POSSIBLE = ("possible", "The start, the conserved sums, and no return from extinction")
_FRESH = " That takes each run to have had weather of its own, drawn from the model's law."
_FAULT = "The runs do not follow these rules: "


def judge(sample: Sample, *, among: int = 1) -> tuple[Verdict, Survey | None]:
    """The verdict on a sample that is one of `among`, with the survey behind it if there is one."""
    notes = _notes(sample)
    if not sample.replicates:
        reason = "No run reached the end. Remove the cause of the failures, and run again."
        return Verdict(INCONCLUSIVE, reason, notes=notes), None
    # Zero variances and missing records are met everywhere, and are carried as NaN.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty|All-NaN|Degrees of", RuntimeWarning)
        found = _impossible(sample)
        try:
            survey = Survey(sample, effort=min(1.0, 10 / among))
        except RunError as error:
            reason = f"There is no limit to compare the runs with. {error}"
            found = found or Verdict(INCONCLUSIVE, reason)
            return replace(found, replicates=sample.replicates, notes=notes), None
        found = found or _decide(survey, among)
        predicted = _derived(survey)[sample.rows > 0].any()
        if among == 1 and not sample.blind:
            found = with_blind_spots(found, blind_spots(survey))
        return replace(
            found,
            replicates=sample.replicates,
            detectable=None if sample.blind else _detectable(survey),
            noise=found.noise if predicted else "replicates",
            notes=(*notes, *_shares(survey), *found.notes),
            course=survey.course() if among == 1 else None,
            course_within=survey.course(inside=True) if among == 1 else None,
            pattern=survey.readings() if among == 1 else None,
        ), survey


def _derived(survey: Survey) -> np.ndarray:
    return ~(np.isnan(survey.prediction.variance) | survey.prediction.measured)


def _impossible(sample: Sample) -> Verdict | None:
    if not (witness := find_impossible(sample)):
        return None
    check = Check(*_POSSIBLE, "A record is impossible.", passed=False)
    return _located(Verdict(DISAGREES, _FAULT + witness.sentence, checks=(check,)), sample, witness)


def _decide(survey: Survey, among: int) -> Verdict:
    sample = survey.sample
    checks = [Check(*_POSSIBLE, "Every record is possible.", passed=True)]
    if unfit := _unfit(survey):
        return Verdict(INCONCLUSIVE, unfit, checks=tuple(checks))

    departure, inquiry = Departure(survey), Inquiry(survey, among)
    departs = departure.found
    fault = inquiry.find_fault(departs=departs)
    word, finding, notes = AGREES, None, []
    if inquiry.compared:
        notes.append(
            f"The limit alone could not decide, so {runs(inquiry.compared)} of the exact engine "
            "served as a second yardstick."
        )
    if fault:
        word, finding, reason = DISAGREES, fault, _FAULT + fault.sentence
        reason += _FRESH * sample.blind
    elif sample.blind:
        word, reason = INCONCLUSIVE, _without_weather(sample, inquiry.compared)
    elif doubt := _too_little(survey, inquiry, departs):
        word, reason = INCONCLUSIVE, doubt
        if departs:
            reason += f" The runs leave the limit, it seems through {explain(departure).sentence}"
    elif departs:
        word, finding = FINITE_SIZE, explain(departure)
        reason = (
            f"The runs follow the rules, but at size {sample.size:,.10g} they leave the limit"
            f"{_own(sample)} from {moment(sample, finding.row)} through {finding.sentence}"
        )
    else:
        reason = (
            f"The {runs(sample.replicates)} stay as near the limit{_own(sample)} as the noise of "
            "individuals at "
            f"size {sample.size:,.10g} predicts."
        )
        if sample.pattern and (kinds := list(dict.fromkeys(sample.pattern.kinds))):
            reason += f" So do their {' and '.join(kinds)}."
        if detectable := _detectable(survey):
            reason += f" A lasting shift of {percent(detectable)} in a species would have shown."
    found = Verdict(word, reason, checks=(*checks, *inquiry.checks), notes=tuple(notes))
    return _located(found, sample, finding) if finding else found


def _given(sample: Sample) -> str:
    """What is drawn for each run."""
    setup = sample.setup
    return " and ".join(["weather"] * bool(setup.inputs.climates) + ["start"] * bool(setup.starts))


def _own(sample: Sample) -> str:
    return f", each under its own {_given(sample)}," * sample.setup.random


def _without_weather(sample: Sample, compared: int) -> str:
    found = (
        f"They are like {runs(compared)} of the exact engine in fresh weather, but bad years could "
        "hide a large fault."
        if compared
        else "Exact runs to compare them with could not be made."
    )
    return (
        f"The data do not give the weather of the runs, so no limit is theirs. {found} Record "
        f"{listed(sample.setup.system.environments)} in each period."
    )


def _shares(survey: Survey) -> Iterator[str]:
    """How the variance of each species divides, in the last row in which it has any."""
    sample, shares = survey.sample, survey.environmental
    shares = np.where(shares < 1e-6, 0.0, shares)  # where no weather reaches, it is rounding
    for column in sample.species[:_MOST_SHARES] if sample.setup.random and survey.each else ():
        for row in np.flatnonzero(np.isfinite(shares[:, column]))[-1:]:
            yield (
                f"At {moment(sample, row)}, {percent(shares[row, column])} of the variance of "
                f"{named(sample, sample.columns[column])} is environmental (from the "
                f"{_given(sample)}), and {percent(1 - shares[row, column])} demographic."
            )


def _located(found: Verdict, sample: Sample, finding: Finding) -> Verdict:
    quantity, since = sample.names[finding.column], float(sample.times[finding.row])
    return replace(found, cause=finding.cause, quantity=quantity, since=since)


def _unfit(survey: Survey) -> str | None:
    """Why no test can be made."""
    sample = survey.sample
    if sample.failed > MOST_FAILED * (sample.failed + sample.replicates):
        return (
            f"{sample.failed:,} of {runs(sample.failed + sample.replicates)} failed, so the rest "
            "are no fair sample. Remove the cause of the failures, and run again."
        )
    if not survey.runs[sample.rows > 0].any():
        return "Only the start is recorded. Record the runs at one later time or more."
    if not (survey.mean > 0).any() and not (survey.prediction.mean > 0).any():
        return "The runs hold no individuals. Raise the size or the initial densities."
    fixed = not (survey.prediction.variance != 0).any() and not (survey.variance > 0).any()
    if fixed and np.nanmax(np.abs(survey.mean - survey.prediction.mean)) < 0.5:
        return "No recorded count can vary by chance. Record one that the rules change."
    return None


def _too_little(survey: Survey, inquiry: Inquiry, departs: bool) -> str | None:
    """Why finding no fault means little."""
    replicates, detectable = survey.sample.replicates, _detectable(survey) or 0.0
    enough = max(FEWEST, min(PLENTY, math.ceil(replicates * (detectable / COARSEST) ** 2)))
    if replicates < (FEWEST if departs else enough):
        return (
            f"No fault shows, but {runs(replicates)} could hide a large one. "
            f"About {max(enough, 2 * FEWEST)} would be enough to tell."
        )
    if not inquiry.sufficed(departs=departs):
        return (
            "No fault shows, but the limit cannot predict these counts, and exact runs to compare "
            "them with would take too long. A smaller size or a shorter run would be enough."
        )
    return None


def _detectable(survey: Survey) -> float | None:
    """The shift that a typical row would show, in the species that would show it least."""
    sample, limit = survey.sample, survey.prediction.mean
    variance = survey.variance if sample.replicates >= FEWEST else survey.prediction.variance
    variance = np.where(np.isnan(variance), survey.prediction.variance, variance)
    error = STANDARD_ERRORS * np.sqrt(variance / sample.replicates) + survey.prediction.slack
    shifts = np.where(
        (limit >= np.maximum(limit.max(axis=0) / 10, 1)) & (variance > 0), error / limit, np.nan
    )[:, : len(sample.columns)]
    typical = np.nanmedian(shifts[:, sample.species or slice(None)], axis=0)
    if np.isnan(typical).all():
        typical = np.nanmedian(shifts, axis=0)
    return float(np.nanmax(typical)) if np.isfinite(np.nanmax(typical)) else None


def _notes(sample: Sample) -> tuple[str, ...]:
    notes = []
    if sample.tolerance:
        notes.append(
            f"The runs are approximate (leap, tolerance {sample.tolerance:g}), so the tests allow "
            f"a bias of {percent(2 * sample.tolerance)}."
        )
    if lacking := unread(sample.setup, sample.details):
        notes.append(f"Not in these records, and so not judged: {', '.join(lacking)}.")
    if sample.spared:
        notes.append(
            f"Each run needs a limit of its own, so only the first {runs(sample.replicates)} count."
        )
    if sample.failed:
        notes.append(
            f"{runs(sample.failed)} failed, and the tests leave out every record of those."
        )
    return tuple(notes)
