"""Takes a replicate through a flow in bulk steps, for as long as they repay their cost.

Marks never shorten a step. If the last mark falls inside one and the flow is to go on later, the
replicate is left at the step's start, from where it will draw the same step again.
"""

import math

import numpy as np

from abm.compiled import inline, kernel
from abm.engines.counts.batch import (
    AHEAD,
    BUDGET,
    CHANGES,
    CLOCK,
    EVENTS,
    HORIZON,
    PATIENCE,
    REACHED,
    SPARED,
    STEPS,
)
from abm.engines.counts.bulk.box import confine, read_propensities
from abm.engines.counts.bulk.layout import CHANGE, NOW, Work
from abm.engines.counts.bulk.step import (
    CANDIDATE,
    add_up,
    count_all,
    count_until,
    draw,
    list_candidate,
    list_firings,
    try_candidate,
)
from abm.engines.counts.bulk.tuning import Tuning
from abm.engines.kernels.pointers import stopped

_MOST_EVENTS = 1e15  # in one step
_TAKEN = 0.55  # the share of its horizon that a step lasts, on average
_ENTRY = 1.3  # times the fewest events, to begin with: then a run does not dither at the border


@inline
def _plan(
    work: Work, tuning: Tuning, clock: float, horizon: float, budget: float
) -> tuple[float, float, float]:
    """Set the box. Gives its horizon, its rate of candidates, and the next horizon to try.

    That is 0 if single events are quicker. Candidates grow as the square of the horizon.
    """
    total, fewest = read_propensities(work, clock), tuning.fewest
    if not horizon:
        fewest *= _ENTRY
        horizon = fewest / total
    while math.inf > total * horizon > _MOST_EVENTS:
        horizon /= 2
    while 0 < total * horizon < math.inf:
        gaps = confine(work, clock, horizon, tuning.margin, budget)
        candidates, wanted = gaps * horizon, tuning.candidates
        following = horizon * (2 * wanted) / (wanted + min(candidates, 7 * wanted))
        if not following * total >= fewest:
            break
        if candidates <= 3 * wanted:
            return horizon, gaps, following
        horizon = following
    return 0.0, 0.0, 0.0


@kernel(allocates=False)
def take_steps(
    work: Work,
    tuning: Tuning,
    columns: np.ndarray,
    counts: np.ndarray,
    numbers: np.ndarray,
    ledger: np.ndarray,
    marks: np.ndarray,
    rows: np.ndarray,
    ends: bool,
    stop: np.ndarray,
    journal: np.ndarray | None,
) -> None:
    """Each of `columns` goes on to the last mark, or until it is left to single events.

    Args:
        ends: Whether the flow ends at the last mark.
    """
    for column in columns:
        for cell in range(len(counts)):
            work.counts[NOW, cell] = counts[cell, column]
        clock, tried, fired = ledger[CLOCK, column], ledger[HORIZON, column], 0.0
        row, before = int(ledger[REACHED, column]), ledger[STEPS, column]
        budget, steps = ledger[BUDGET, column] - before, 0
        while not stopped(stop):
            horizon, gaps, following = _plan(work, tuning, clock, tried, budget - fired)
            if not horizon:
                tried, ledger[PATIENCE, column] = 0.0, before + fired + tuning.patience
                break
            for word in range(4):
                work.spare[word, 1] = numbers[word, column]
            step, ahead = draw(work, numbers, column, horizon, gaps), 0.0
            while row < len(marks) and marks[row] <= clock + step.length:
                count_until(work, step, (marks[row] - clock) / step.length)
                for cell in range(len(counts)):
                    work.counts[CHANGE, cell] = 0.0
                ahead = add_up(work, step, CHANGE)
                for cell in range(len(counts)):
                    rows[row, cell, column] = work.counts[NOW, cell] + work.counts[CHANGE, cell]
                row += 1
            if row < len(marks):
                count_all(work)
            elif not ends:
                for word in range(4):
                    numbers[word, column] = work.spare[word, 1]
                ledger[AHEAD, column] = ahead
                for cell in range(len(counts)):
                    ledger[CHANGES + cell, column] = work.counts[CHANGE, cell]
                break
            if journal is not None:
                list_firings(work, step, clock, journal[int(before + fired) :])
            fired += add_up(work, step, NOW)
            clock, tried, steps = clock + step.length, following, steps + 1
            if row == len(marks):
                break
            if step.closer == CANDIDATE:
                channel = try_candidate(work, numbers, column, clock, gaps)
                if journal is not None and channel >= 0:
                    list_candidate(work, channel, clock, journal[int(before + fired)])
                fired += channel >= 0
        for cell in range(len(counts)):
            counts[cell, column] = work.counts[NOW, cell]
        ledger[CLOCK, column], ledger[HORIZON, column], ledger[REACHED, column] = clock, tried, row
        ledger[STEPS, column] += fired
        ledger[EVENTS, column] += fired
        ledger[SPARED, column] += fired - steps * tuning.fewest * _TAKEN
