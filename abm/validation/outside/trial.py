"""One reading of someone's records, judged with allowance for how they were made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from abm.data.records import Records
from abm.errors import InputError
from abm.experiments.settings.experiment import Experiment
from abm.validation.outside.alignment import Alignment
from abm.validation.outside.details import by_run, details_in
from abm.validation.outside.places import place_columns, summed
from abm.validation.outside.reading import as_counts, checked, detail_columns, settings_in
from abm.validation.outside.starts import differ_at_zero, restarted, seem_to_differ
from abm.validation.outside.weather import split, with_weather
from abm.validation.statistics.findings import AGREES, DISAGREES, INCONCLUSIVE, Verdict
from abm.validation.statistics.sample import Sample
from abm.validation.verdict.judge import judge


@dataclass(frozen=True, eq=False)
class Trial:
    """The verdict's notes say what was assumed of the runs, but not which columns were read."""

    records: Records
    experiment: Experiment  # lengthened, if the records go on for longer
    sample: Sample
    verdict: Verdict
    further: dict[str, np.ndarray]  # environments, moments and bins of age, by run and row
    places: np.ndarray | None  # counts by run, row, place and column


def try_records(
    records: Records, experiment: Experiment, densities: bool, shift: float, workers: int
) -> Trial:
    """Judge them as they stand. If that goes ill, see whether they were taken before each step."""
    found = _as_given(records, experiment, densities, shift, workers)
    step, sure = _lag(found.sample)
    word = found.verdict.verdict
    if not step or word == AGREES or not (sure or word == DISAGREES):
        return found
    option = f"--shift {shift - step:g}"
    try:
        moved = _as_given(records, experiment, densities, shift - step, workers).verdict.verdict
    except InputError:
        return found
    if moved != AGREES and (word != DISAGREES or moved == DISAGREES):
        note = (
            f"Every run still stands at the experiment's start at time {step:g}. If records were "
            f"taken before each step, pass {option}; the verdict is then '{moved}'."
        )
        return _changed(found, notes=(*found.verdict.notes, *[note] * sure))
    times = found.sample.times
    one_step = np.isclose(np.diff(times[times > 0]), step).all()
    reason = (
        "The data do not fit at the times that they give, but they fit "
        + (
            "one step earlier, as when each record is taken before its step. "
            if one_step
            else f"{step:g} earlier, as when a clock does not start at 0. "
        )
        + f"If that is so, pass {option}, and the verdict is '{moved}'."
    )
    return _doubted(found, reason)


def _as_given(
    records: Records, experiment: Experiment, densities: bool, shift: float, workers: int
) -> Trial:
    notes = list(settings_in(records, experiment))
    setup, maps, places = experiment.setup(), None, None
    names = detail_columns(experiment)
    records, further = split(records, (*setup.system.environments, *names))
    records, more = checked(records, experiment, shift)
    records = as_counts(records, experiment, densities)
    if setup.places is not None and (where := place_columns(records, setup)):
        records, maps = summed(records, where, setup.places)
    aligned = Alignment(records, experiment)
    read, details = with_weather(aligned, further), {}
    if maps:
        places = by_run(aligned, maps.counts, maps.firsts)
    else:
        given = [name for name in names if name in further and further[name].notna().any()]
        details = {n: by_run(aligned, further[n].to_numpy(), further.index) for n in given}
    if unused := [n for n in names if n in further and n not in details]:
        theirs = {ours: name for ours, name in records.theirs.items() if ours not in unused}
        left_out = (*records.left_out, *(records.theirs[name] for name in unused))
        records = replace(records, theirs=theirs, left_out=left_out)
    sample = replace(read.sample, workers=workers, details=details_in(aligned, places, details))
    verdict, unfair = _from_the_start(sample)
    notes += [*more, *aligned.notes, *read.notes, *verdict.notes]
    verdict = replace(verdict, notes=tuple(notes))
    found = Trial(records, aligned.experiment, sample, verdict, read.values | details, places)
    if not (unfair := aligned.unfair or unfair):
        return found
    if verdict.verdict in (AGREES, INCONCLUSIVE):
        return _changed(found, notes=(*notes, unfair))
    return _doubted(found, f"The runs seem to be off, but cannot be judged fairly. {unfair}")


def _from_the_start(sample: Sample) -> tuple[Verdict, str | None]:
    """From the experiment's start, or each run's own; and why that may be unfair, if it may."""
    if not (why := differ_at_zero(sample)):
        verdict, survey = judge(sample.affordable())
        if not survey or not (why := seem_to_differ(survey, agree=verdict.verdict == AGREES)):
            return verdict, None
    own = restarted(sample, why)
    verdict, _ = judge(own.sample)
    return replace(verdict, notes=(*own.notes, *verdict.notes)), own.unfair


def _changed(trial: Trial, **changes: object) -> Trial:
    return replace(trial, verdict=replace(trial.verdict, **changes))  # type: ignore[arg-type]


def _doubted(trial: Trial, reason: str) -> Trial:
    """No verdict, with the one that was set aside as a note."""
    notes = (*trial.verdict.notes, f"Taken as they stand: {trial.verdict.reason}")
    blank = dict.fromkeys(("cause", "quantity", "since"))
    return _changed(trial, verdict=INCONCLUSIVE, reason=reason, notes=notes, **blank)


def _lag(sample: Sample) -> tuple[float, bool]:
    """The first time after 0, if the runs may still be at their start; and if they surely are."""
    counts, later = sample.head(sample.replicates), np.flatnonzero(sample.times > 0)
    if len(later) < 2:
        return 0.0, False
    first, founders = counts[:, later[0]], sample.members(0) @ sample.setup.counts(sample.size)
    start = counts[:, 0] if later[0] else founders
    gaps = np.ma.masked_invalid(first - start)
    if not gaps.any():
        return float(sample.times[later[0]]), sample.replicates > 1
    near = np.abs(gaps.mean(axis=0)) <= 4 * gaps.std(axis=0) / np.sqrt(sample.replicates)
    return float(sample.times[later[0]]) * bool(not later[0] and near.all()), False
