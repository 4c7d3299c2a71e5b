"""Why runs that follow the rules have left the limit."""

from __future__ import annotations

import numpy as np

from abm.limits.choice import limit_of
from abm.validation.statistics.findings import Finding
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.survey import Survey
from abm.validation.statistics.wording import amount, count, listed, moment, named, percent, subject
from abm.validation.verdict.departures import LOST, Departure

ELSEWHERE = 0.5  # a run in another basin is this far from the limit, relatively
SMALL = 1000  # a count whose noise can bend a mean
RESTARTS = 64
FEWEST_ROWS = 3  # that have one mid-way
FURTHER = 4  # lengths of the experiment for which restarted limits get to settle


def explain(departure: Departure) -> Finding:
    """The deepest cause that fits. Its sentence follows "they leave the limit through"."""
    extinction = _extinction(departure)
    if chaos := _chaos(departure):
        also = f" There is also {extinction.sentence}" if extinction else ""
        return chaos._replace(sentence=chaos.sentence + also)
    patient = _can_go_on(departure.sample) and not extinction
    basin = _basin(departure, FURTHER * patient)
    if extinction and basin:
        crossed = (
            " Those runs had crossed into another basin: restarted from where they stood before, "
            "the limit goes the same way."
        )
        return extinction._replace(sentence=extinction.sentence + crossed)
    if extinction and (few := _few_in_a_place(departure.sample, SMALL / 10)):
        return extinction._replace(sentence=f"{extinction.sentence} The cause is local. {few}")
    return extinction or basin or _phase(departure) or _local(departure) or _bias(departure)


def _local(departure: Departure) -> Finding | None:
    few = _few_in_a_place(departure.sample, SMALL)
    return _bias(departure, f"local noise. {few}")._replace(cause="local") if few else None


def _few_in_a_place(sample: Sample, most: float) -> str:
    """A sentence, if some species is too thin in its places for the limit to hold there."""
    if not (sample.pattern and sample.pattern.blocks and len(sample.pattern.blocks.words) > 1):
        return ""
    company = np.median(sample.pattern.company(sample.size), axis=0)
    thinnest = int(np.where(company > 0, company, np.inf).argmin())
    if not 0 < company[thinnest] < most:
        return ""
    name = named(sample, list(sample.setup.model.by_name)[thinnest])
    return (
        f"Rules act within places, and one that has {name} typically holds only "
        f"{count(company[thinnest])}. A larger size would help, and more places would not."
    )


def _can_go_on(sample: Sample) -> bool:
    """Whether to follow limits past the end: in one flow, or where the records are too few."""
    timeline = sample.setup.timeline
    if {*sample.setup.words} - {"counted"}:  # its inputs would not go on as they were
        return False
    if sample.setup.model.continuous:
        return True
    whole_passes = len(timeline.legs) % len(timeline.one_pass) == 0
    return len(sample.rows) < FEWEST_ROWS and whole_passes and not sample.setup.system.cycles


def _extinction(departure: Departure) -> Finding | None:
    sample, lost, columns = departure.sample, departure.lost, departure.survey.lifetimes.columns
    most, first = lost.max(axis=0), (lost >= LOST).argmax(axis=0)
    worst = [k for k in np.lexsort((first, -most.round(2))) if most[k] >= LOST]
    if not worst:
        return None
    k, names = worst[0], [sample.columns[columns[k]] for k in worst]
    limit = departure.survey.prediction.mean[:, columns[k]]
    row = int(np.where(lost[:, k] == most[k], limit, -1).argmax())
    sentence = (
        f"extinction. By {moment(sample, row)}, {percent(most[k])} of the runs have lost "
        f"{named(sample, names[0])}, while the limit holds {count(limit[row])}"
    )
    if limit[0] > 0 and (least := limit[: row + 1].min()) < 0.01:
        depth = f"{least:.1g}" if least > 0 else "less than 1e-300"
        sentence += f": there it recovers from {depth} of an individual, as no population can"
    if names[1:]:
        sentence += f". Runs also lose {listed(names[1:])}"
    return Finding("extinction", columns[k], int(first[worst].min()), sentence + ".")


def _restless(survey: Survey) -> list[int]:
    """The species, or other columns if there is none, whose limit still moves at the end."""
    late = survey.prediction.mean[-max(len(survey.sample.rows) // 4, 2) :]
    moving = late.std(axis=0) > 0.01 * late.mean(axis=0)
    sample = survey.sample
    counts = [
        i for i, name in enumerate(sample.columns) if name not in sample.setup.system.counters
    ]
    return [i for i in sample.species or counts if moving[i]]


def _chaos(departure: Departure) -> Finding | None:
    survey, setup = departure.survey, departure.sample.setup
    variance = np.nan_to_num(survey.prediction.variance, nan=np.inf, posinf=np.inf)
    early, late = np.array_split(variance, 2)
    growing = [i for i in _restless(survey) if late[:, i].max() >= 4 * early[:, i].max()]
    limit = limit_of(setup)
    if limit.costly or survey.sample.in_classes or setup.inputs.climates or not growing:
        return None
    fate = limit.long_run()
    if fate.kind != "chaos":
        return None
    sentence = (
        f"chaos. The limit is chaotic (Lyapunov exponent {fate.lyapunov:.2g}), so the noise of "
        f"individuals doubles every {count(np.log(2) / fate.lyapunov)} "
        f"{setup.model.time_unit or 'units of time'} until each run goes its own way. "
        "A larger size only delays that."
    )
    column = min(growing, key=departure.first)
    return Finding("chaos", column, departure.first(column), sentence)


def _phase(departure: Departure) -> Finding | None:
    survey, late = departure.survey, slice(len(departure.sample.rows) // 2, None)
    for column in () if survey.sample.setup.inputs.climates else _restless(survey):
        limit, mean = survey.prediction.mean[late, column], survey.mean[late, column]
        turns = np.count_nonzero(np.diff(np.sign(limit - limit.mean())))
        kept = np.nanstd(mean) / limit.std()
        # The runs must still swing, each by itself; a bias would shrink them all alike.
        swing = np.sqrt(np.nanvar(mean) + np.nanmean(survey.variance[late, column])) / limit.std()
        if turns >= 3 and kept < 0.9 * min(swing, 1.0):
            sentence = (
                "loss of phase. The limit oscillates, and the runs drift out of step with it and "
                f"with each other, so that their mean keeps {percent(kept)} of its swing in "
                f"{named(survey.sample, survey.sample.columns[column])}."
            )
            return Finding("phase", column, departure.first(column), sentence)
    return None


def _basin(departure: Departure, further: int) -> Finding | None:
    """Runs that end far from the limit, and whose own limits from mid-way meet far from it too.

    They may meet up to `further` lengths of the experiment after its end.
    """
    survey, sample = departure.survey, departure.sample
    brief = len(sample.rows) < FEWEST_ROWS  # with no row mid-way, they restart from the end
    restarts = limit_of(sample.setup).restarts
    if restarts is None or sample.pattern or sample.circumstances or (brief and not further):
        return None
    limit, counts = survey.prediction.mean, sample.head(survey.stepper.replicates)
    late = slice(-max(len(sample.rows) // 5, 1), None)
    usual = limit[late].mean(axis=0)
    far = np.maximum.reduce(
        [ELSEWHERE * usual, 3 * np.sqrt(usual + 1), 2 * limit[late].std(axis=0)]
    )
    away = np.abs(np.nanmean(counts[:, late], axis=1) - usual) > far
    away[:, np.isin(sample.columns, sample.setup.system.counters)] = False
    column = int(away.sum(axis=0).argmax())
    share, strays = away[:, column].mean(), counts[away[:, column]][:RESTARTS]
    if share < LOST:
        return None

    # Each restarts before the late rows, and well before it lost any lineage.
    founded = [i for i in sample.lineages if limit[0, i] > 0]
    whole = (strays[:, : late.start, founded] > 0).all(axis=2)
    at = np.full(len(strays), len(sample.rows) - 1)
    if not brief:
        at = whole.shape[1] - 1 - whole[:, ::-1].argmax(axis=1)
        at = np.where(at < whole.shape[1] - 1, at * 3 // 4, at)
    states = survey.stepper.states(sample, strays[np.arange(len(at)), at], at)
    known = ~np.isnan(states).any(axis=1)
    if known.sum() < 2:
        return None
    # The limit itself goes along, in the last place.
    ends = np.vstack([states[known] / sample.size, sample.setup.rounded(sample.size).densities])
    rows = [*sample.rows[at[known]], 0]
    for turn in range(1 + further):
        ends, rows = restarts.ahead(ends, rows, sample.rows[-1])[0], [0]
        if brief and not turn:
            continue
        totals = ends @ sample.members(-1)[column] * sample.size
        reached, here = totals[:-1], totals[-1]
        elsewhere = reached[np.abs(reached - here) > far[column]]  # the others only fell behind
        there = np.median(elsewhere) if len(elsewhere) else here
        met = np.sum(np.abs(elsewhere - there) < 0.02 * abs(there - here))
        if met > max(len(elsewhere) / 2, min(len(reached) / 2, 3)):
            share *= len(elsewhere) / len(reached)
            sentence = (
                f"another basin. Noise carried {percent(share)} of the runs to states from which "
                f"the limit itself ends with {count(round(there, 1))} of "
                f"{named(sample, sample.columns[column])}, and not {count(round(here, 1))}."
            )
            return Finding("basin", column, departure.first(column), sentence)
    return None


def _bias(departure: Departure, why: str = "") -> Finding:
    survey, sample, by = departure.survey, departure.sample, departure.survey.prediction
    if departure.shifted.any():
        what, marked = "mean", departure.shifted
        size = np.abs(survey.mean - by.mean) / np.sqrt(np.fmax(by.variance, 0) + 1)
        got, due = sample.natural(survey.mean), sample.natural(by.mean)
    else:
        what, marked = "standard deviation", departure.scattered
        got, due = np.sqrt(survey.variance), np.sqrt(by.variance)
        size = np.abs(np.log((got + 1) / (due + 1)))
        got, due = (sample.natural(each) - sample.natural(0 * each) for each in (got, due))
    width = len(sample.columns)
    if marked[:, :width].any():  # a count is easier to read than a pattern
        marked = marked & (np.arange(marked.shape[1]) < width)
    worst = np.where(marked, np.nan_to_num(size), -1.0).argmax()
    row, column = map(int, np.unravel_index(worst, size.shape))
    before = slice(row + 1), slice(width)
    few = np.min(by.mean[before], where=by.variance[before] > 1, initial=np.inf) < SMALL
    why = why or ("bias at small counts." if few else "bias, as the dynamics amplify their noise.")
    which = f"the {what} of {subject(sample, column)}"
    if column >= width and what == "mean":
        which = f"{subject(sample, column)}, on average,"
    sentence = (
        f"{why} At {moment(sample, row)} {which} is {amount(sample, column, got[row, column])}, "
        f"where the limit gives {amount(sample, column, due[row, column])}."
    )
    return Finding("bias", column, departure.first(column), sentence)
