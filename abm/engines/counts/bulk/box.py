"""Confines a step to a box of counts, and bounds each propensity over it."""

import math

import numpy as np

from abm.compiled import inline
from abm.engines.core.tables import WHOLE, code
from abm.engines.counts.bulk.layout import HIGH, LOW, NOW, Work
from abm.engines.kernels.callbacks import AT_DENSITIES, AT_TIME
from abm.engines.kernels.litters import allowed
from abm.engines.kernels.pointers import call
from abm.rules.laws.discrete import Poisson

POISSON = code(Poisson)


@inline
def read_state(work: Work, clock: float) -> None:
    """Let formulas read the counts `NOW`, and the time."""
    if len(work.varying):
        work.reads[AT_TIME] = work.given[0].origin + work.given[0].pace * clock
        for cell in range(work.counts.shape[1] - 1):
            work.reads[AT_DENSITIES + cell] = work.counts[NOW, cell] / work.given[0].size


@inline
def evaluate(work: Work, number: int) -> None:
    """Bring one formula up to the state that was last read."""
    if work.varies[number]:
        call(work.given[0].value, number, work.reads, work.writes)
        work.formulas[NOW, number] = work.writes[0]


@inline
def propensity(work: Work, k: int) -> float:
    channel, counts = work.channels[k], work.counts
    combinations = counts[NOW, channel.actor] * (counts[NOW, channel.partner] - channel.same)
    return channel.scale * work.formulas[NOW, k] * combinations if combinations > 0 else 0.0


@inline
def read_propensities(work: Work, clock: float) -> float:
    """Gives their sum, or NaN if one is not valid."""
    read_state(work, clock)
    for formula in work.varying:
        if formula.twin == formula.number:
            evaluate(work, np.int64(formula.number))
        work.formulas[NOW, formula.number] = work.formulas[NOW, formula.twin]
    total = 0.0
    for k in range(len(work.channels)):
        work.channels[k].propensity = value = propensity(work, k)
        total += value if value >= 0 else math.nan
    return total


@inline
def _allow(work: Work, horizon: float, margin: float) -> tuple[float, float]:
    """Sets the allowances and the box. Gives the most events, and the greatest population."""
    counts, events, population = work.counts, 0.0, 0.0
    for channel in work.channels:
        mean = channel.propensity * horizon
        channel.allowance = allowance = np.floor(mean + margin * math.sqrt(mean))
        events, population = events + allowance, population + allowance * channel.growth
    for cell in range(counts.shape[1] - 1):
        counts[LOW, cell] = counts[HIGH, cell] = counts[NOW, cell]
        population += counts[NOW, cell] if cell < work.given[0].living else 0.0
    for entry in work.stoichiometry:
        allowance = work.channels[entry.channel].allowance
        counts[LOW, entry.cell] -= entry.loss * allowance
        counts[HIGH, entry.cell] += entry.gain * allowance
    for litter in work.litters:
        parents = work.channels[litter.channel].allowance
        mean = parents * work.formulas[NOW, litter.mean] if parents else 0.0
        litter.allowance = np.floor(mean + margin * math.sqrt(mean * litter.dispersion))
        counts[HIGH, litter.cell] += litter.allowance
        population += litter.allowance
    return events, population


@inline
def _bound_formulas(work: Work, start: float, end: float) -> None:
    """Over the box, of which time is one more side. What comes after the leg is never used."""
    formulas, given = work.formulas, work.given[0]
    work.spans[2 * AT_TIME] = given.origin + given.pace * start
    work.spans[2 * AT_TIME + 1] = given.origin + given.pace * min(end, given.length)
    for cell in range(work.counts.shape[1] - 1):
        work.spans[2 * (AT_DENSITIES + cell)] = max(work.counts[LOW, cell], 0.0) / given.size
        work.spans[2 * (AT_DENSITIES + cell) + 1] = work.counts[HIGH, cell] / given.size
    for formula in work.varying:
        number, twin = formula.number, formula.twin
        low, high = formulas[LOW, twin], formulas[HIGH, twin]
        if twin == number:
            call(given.bound, number, work.spans, work.writes)
            low, high = work.writes[0], work.writes[1]
            valid = allowed(work.domains, number, low) and allowed(work.domains, number, high)
            if not valid or (work.domains[number, WHOLE] and low < high):
                low = high = math.nan
        formulas[LOW, number], formulas[HIGH, number] = low, high


@inline
def _sure_share(work: Work, first: int, end: int) -> float:
    """A share of a channel's firings whose litters, in all the box, have their lowest law.

    A Poisson litter is one with the lowest mean, and extra newborns for the rest of its mean. The
    chance of no extra is at least 1 − that rest. Other laws must not vary over the box.
    """
    share, formulas = 1.0, work.formulas
    for litter in work.litters[first:end]:
        for term in range(litter.first_term, litter.mean + 1):
            width = formulas[HIGH, term] - formulas[LOW, term]
            if width != width:
                return math.nan
            share -= width if litter.law == POISSON else width > 0
    return max(share, 0.0)


@inline
def confine(work: Work, clock: float, horizon: float, margin: float, budget: float) -> float:
    """Sets the box and the bounds for a step. Gives the rate of candidates.

    That is infinite if the box holds an invalid value, passes the cap, or spends the `budget`.
    """
    counts, formulas, gaps = work.counts, work.formulas, 0.0
    events, population = _allow(work, horizon, margin)
    if not (events + 1 < budget and population <= work.given[0].cap):
        return math.inf
    if len(work.varying):
        _bound_formulas(work, clock, clock + horizon)
    for k in range(len(work.channels)):
        channel, low, high = work.channels[k], 0.0, 0.0
        most = counts[HIGH, channel.actor] * (counts[HIGH, channel.partner] - channel.same)
        if most > 0:
            actors = max(counts[LOW, channel.actor], 0.0)
            fewest = actors * max(counts[LOW, channel.partner] - channel.same, 0.0)
            low = channel.scale * formulas[LOW, k] * fewest
            high = channel.scale * formulas[HIGH, k] * most
            if channel.first_litter < channel.end_litter and high > 0:
                low *= _sure_share(work, channel.first_litter, channel.end_litter)
        gaps += high - low
        channel.low, channel.high, channel.gaps = low, high, gaps
    return gaps if gaps == gaps else math.inf
