"""The laws of counts in compiled code: the sum of any number of litters, in one draw."""

from typing import Any

import numpy as np

from abm.compiled import inline, kernel, subroutine
from abm.engines.core.tables import HIGH, LOW, WHOLE, code
from abm.engines.kernels.samplers import beta, binomial, gamma, poisson
from abm.rules.laws.choice import Choice
from abm.rules.laws.discrete import Binomial, NegativeBinomial, Poisson, Rounded, nearest

_POISSON, _BINOMIAL = code(Poisson), code(Binomial)
_CLUMPED, _CHOICE = code(NegativeBinomial), code(Choice)
_ROUNDED, _nearest = code(Rounded), inline(nearest)
_MOST = 1e300  # far past any cap on a population, and short of overflow


@inline
def allowed(domains: np.ndarray, formula: int, value: float) -> bool:
    """Whether a formula's value lies in its row of `Tables.domains`."""
    inside = domains[formula, LOW] <= value <= domains[formula, HIGH]
    return inside and not (domains[formula, WHOLE] and value != np.floor(value))


@inline
def _choose(streams: np.ndarray, column: int, arguments: Any, times: float, tally: Any) -> float:
    """A multinomial draw, value by value from the last."""
    length, total, left = len(arguments) // 2, 0.0, np.rint(times)
    for i in range(length - 1, -1, -1):
        weight, others, chosen = arguments[length + i], 0.0, 0.0
        if left and weight:
            for j in range(i):
                others += arguments[length + j]
            whole = weight + others
            chosen = binomial(streams, column, left, weight / whole, others / whole)
        total, left = total + chosen * arguments[i], left - chosen
        if tally is not None:
            tally[i] = chosen
    return total


@subroutine
def draw_tallied(
    streams: np.ndarray, column: int, law: int, arguments: Any, times: float, tally: Any
) -> float:
    """As `draw_sum`. It leaves what `draw_part` needs in `tally`, as long as the arguments."""
    if law == _CHOICE:
        return _choose(streams, column, arguments, times, tally)
    first, second = arguments[0], arguments[len(arguments) - 1]
    if not times:
        total = 0.0
    elif law == _POISSON:
        total = poisson(streams, column, min(times * first, _MOST))
    elif law == _BINOMIAL:
        total = binomial(streams, column, np.rint(times * first), second, 1 - second)
    elif law == _CLUMPED:
        intensity = gamma(streams, column, min(times * second, _MOST)) / second
        total = poisson(streams, column, min(first * intensity, _MOST))
    elif law == _ROUNDED:
        total = _nearest(min(times * first, _MOST))
    else:
        total = np.rint(times * first)
    if tally is not None:
        tally[0] = total
    return total


@kernel(allocates=False)
def draw_sum(streams: np.ndarray, column: int, law: int, arguments: Any, times: float) -> float:
    """As `Law.draw`. The valid `arguments` are an array, or a tuple of floats."""
    return draw_tallied(streams, column, law, arguments, times, None) if times else 0.0


@subroutine
def _hypergeometric(
    streams: np.ndarray, column: int, good: float, bad: float, draws: float
) -> float:
    """Each item is marked by chance. Then all marked ones are drawn, or else only marked ones."""
    found = 0.0
    while draws > 0 and good > 0 and bad > 0:
        if good + bad > 2.0**53:  # too many to count exactly, and so as good as endless
            return binomial(streams, column, good, *_odds(draws, good + bad))
        marked = binomial(streams, column, good, *_odds(draws, good + bad))
        others = binomial(streams, column, bad, *_odds(draws, good + bad))
        if marked + others > draws:
            good, bad = marked, others
        else:
            found, draws = found + marked, draws - marked - others
            good, bad = good - marked, bad - others
    return found + min(draws, good)


@inline
def _odds(part: float, whole: float) -> tuple[float, float]:
    return part / whole, (whole - part) / whole


@kernel(allocates=False)
def draw_part(
    streams: np.ndarray,
    column: int,
    law: int,
    arguments: np.ndarray,
    times: tuple[float, float],
    tally: np.ndarray,
    part: np.ndarray,
) -> float:
    """The sum of `times[0]` litters among the `times[1]` of a `tally`. Theirs goes to `part`."""
    (some, every), first, second, total = times, arguments[0], arguments[len(arguments) - 1], 0.0
    if law == _CHOICE:
        for i in range(len(arguments) // 2):
            every -= tally[i]
            part[i] = _hypergeometric(streams, column, tally[i], every, some)
            total, some = total + part[i] * arguments[i], some - part[i]
        return total
    if some == 0 or some == every:
        total = tally[0] if some else 0.0
    elif law == _POISSON:
        total = binomial(streams, column, tally[0], *_odds(some, every))
    elif law == _BINOMIAL:
        total = _hypergeometric(streams, column, tally[0], every * first - tally[0], some * first)
    elif law == _CLUMPED:
        total = _beta_binomial(streams, column, tally[0], some * second, (every - some) * second)
    else:
        total = some * first
    part[0] = total
    return total


@inline
def _beta_binomial(streams: np.ndarray, column: int, trials: float, a: float, b: float) -> float:
    """The first trial is drawn alone, which takes one of the shapes above 1, as `beta` needs."""
    if not trials:
        return 0.0
    hit = binomial(streams, column, 1.0, a / (a + b), b / (a + b))
    share = beta(streams, column, a + hit, b + (1 - hit))
    return hit + binomial(streams, column, trials - 1, share, 1 - share)


@kernel(allocates=False)
def draw_each(
    streams: np.ndarray, law: int, arguments: np.ndarray, times: float, out: np.ndarray
) -> None:
    """`draw_sum` for each row of `arguments`, from the first stream."""
    for i in range(len(out)):
        out[i] = draw_sum(streams, 0, law, arguments[i], times)
