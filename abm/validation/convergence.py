"""How the gap between runs and their limit falls with size."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from abm import cards
from abm.errors import InputError, RunError
from abm.experiments.results.running import execute
from abm.experiments.settings.experiment import Experiment, resolve
from abm.limits.solve import why_no_limit
from abm.validation.saved import open_saved, save_study
from abm.validation.statistics.findings import (
    AGREES,
    DISAGREES,
    FINITE_SIZE,
    INCONCLUSIVE,
    Verdict,
    records,
)
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.survey import Survey
from abm.validation.statistics.wording import percent
from abm.validation.verdict.judge import FEWEST, judge

FILE = "convergence.json"
EXPECTED = -0.5
LEVEL = 0.99
MOST_SIZES = 100


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The gap between runs and their limit at several sizes, and the power of size it follows.

    A run's gap is its root-mean-square distance from the limit over all records, relative to each
    species' average count in the limit.

    Attributes:
        table: By `size`: the average `gap` of a run with its interval, the `bias` (the gap of the
            runs' mean), and the `verdict` and `cause` at that size.
        slope, intercept: The fit ln gap = intercept + slope × ln size. Theory expects −1/2.
        slope_low, slope_high, level: The slope's interval, and its confidence level.
        size_needed: The size from which the gap is `within` the tolerance; None if it never is.
        extrapolated: Whether that size lies outside those that were run.
        verdict, reason: The conclusion.
    """

    experiment: Experiment
    table: pd.DataFrame
    slope: float
    slope_low: float
    slope_high: float
    intercept: float
    level: float
    within: float
    size_needed: float | None
    extrapolated: bool
    verdict: str
    reason: str

    def __repr__(self) -> str:
        return f"<Convergence of {self.experiment.name}. {self.verdict}: {self.reason}>"

    def _repr_html_(self) -> str:
        parts = cards.judged(self.verdict, self.reason), cards.frame(self.table)
        return cards.card(f"Convergence of {self.experiment.name}", *parts, verdict=self.verdict)

    def to_dict(self) -> dict[str, Any]:
        """All but the experiment, ready for JSON."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        return plain | {"expected_slope": EXPECTED, "table": records(self.table)}

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the table, the fit and the settings to a new folder."""
        table, fit = self.table.to_csv(index=False), json.dumps(self.to_dict(), indent=2)
        files = {"convergence.csv": table.encode(), FILE: fit.encode()}
        return save_study(self.experiment, folder, files)


def open_convergence(folder: str | PathLike[str]) -> Convergence:
    """The study that was saved in a folder."""
    experiment, held = open_saved(folder, FILE)
    try:
        plain = [held[field.name] for field in fields(Convergence)[2:]]
        return Convergence(experiment, pd.DataFrame(held["table"]), *plain)
    except KeyError as error:
        raise InputError(f"{Path(folder, FILE)} lacks {error}. Run abm converge again.") from None


def converge(
    experiment: Experiment,
    sizes: Iterable[Any],
    *,
    within: float = 0.05,
    workers: int | None = None,
    progress: bool | None = False,
) -> Convergence:
    """Run an experiment at each size, with independent streams, and fit the gap against size."""
    swept = _over_sizes(experiment, sizes, within)
    if why := why_no_limit(experiment.setup()):
        raise InputError(f"There is no limit for the runs to converge to. {why}")
    lines, errors, verdicts = [], [], []
    for point in execute(swept, workers=workers, progress=progress):
        sample = Sample.to_judge(point, inside=False)
        found, survey = judge(sample, among=len(swept.points))
        gaps, bias = _gaps(survey) if survey else (np.zeros(0), 0.0)
        if len(gaps) < 2 or not gaps.std() > 0:
            raise RunError(f"There is no gap to measure at size {point.size:g}. {found.reason}")
        error = gaps.std(ddof=1) / gaps.mean() / math.sqrt(len(gaps))  # of ln gap
        reach = np.exp(stdtrit(len(gaps) - 1, (1 + LEVEL) / 2) * error * np.array([0, -1, 1]))
        cause = found.cause or np.nan
        lines.append((point.size, len(gaps), *gaps.mean() * reach, bias, found.verdict, cause))
        errors.append(error)
        verdicts.append(found)
    names = ["size", "replicates", "gap", "low", "high", "bias", "verdict", "cause"]
    table = pd.DataFrame(lines, columns=names)
    size, gap = table["size"].to_numpy(float), table["gap"].to_numpy()
    fit = fit_slope(size, gap, np.array(errors), int(table["replicates"].min()) - 1)
    needed = size_needed(size, gap, within, fit)
    outside = needed is not None and not size[0] <= needed <= size[-1]
    word, reason = _conclude(fit, verdicts, size)
    if needed is not None and word != DISAGREES:
        reason += f" A run is typically within {percent(within)} of the limit from size "
        reason += f"{needed:,.10g} on" + (", by extrapolation." if outside else ".")
    return Convergence(experiment, table, *fit, LEVEL, within, needed, outside, word, reason)


def _over_sizes(experiment: Experiment, sizes: Iterable[Any], within: float) -> Experiment:
    if experiment.points.axes:
        raise InputError("Convergence is measured at one setting at a time. Take the sweep out.")
    if not isinstance(within, int | float) or not 0 < within < 1:
        raise InputError(f"within = {within}: must be between 0 and 1, such as 0.05 for 5 %.")
    if experiment.replicates < FEWEST:
        raise InputError(f"replicates = {experiment.replicates}: use {FEWEST} or more for a slope.")
    if isinstance(sizes, str):
        sizes = sizes.split(",")
    given = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    distinct = sorted({resolve(experiment, size=size).size for size in given[: MOST_SIZES + 1]})
    if not 2 <= len(distinct) <= MOST_SIZES:
        raise InputError(
            f"A slope needs 2 to {MOST_SIZES} different sizes, such as 100,1000,10000."
        )
    if not experiment.setup().counts(distinct[0]).any() and experiment.setup().densities.any():
        raise InputError(f"At size {distinct[0]:g} the runs start with nobody. Use larger sizes.")
    maps: dict[str, Any] = {} if experiment.setup().places is None else {"maps": 0}
    return resolve(experiment, sweep={"size": distinct}, streams="independent", age_bins=0, **maps)


def _gaps(survey: Survey) -> tuple[np.ndarray, float]:
    """The gap of each run from the limit under its own weather and start, and that of the mean."""
    sample, limit = survey.sample, survey.prediction.mean
    later, weights = sample.rows > 0, np.zeros(len(sample.names))
    varying = 0
    for species in sample.species:
        name = sample.columns[species]
        held = [c.name for c in sample.setup.system.compartments if c.species == name]
        parts = np.flatnonzero(np.isin(sample.columns, held))
        if np.any(survey.variance[:, parts] > 0) and limit[:, species].any():
            weights[parts] = max(limit[later, species].mean(), 1.0) ** -2
            varying += 1
    read = weights > 0

    def gap(counts: np.ndarray) -> np.ndarray:
        squares = (counts - limit)[..., later, :][..., read] ** 2 @ weights[read]
        return np.sqrt(squares.mean(axis=-1) / max(varying, 1))

    return np.concatenate([gap(counts) for counts in survey.levelled(sample)]), float(
        gap(survey.mean)
    )


def fit_slope(
    size: np.ndarray, gap: np.ndarray, error: np.ndarray, freedom: int
) -> tuple[float, float, float, float]:
    """The slope of ln gap on ln size, the ends of its interval, and the intercept.

    The gap is a power of size only for large sizes; the next term bends the line by 1 / size.
    Given three sizes or more, the interval also covers the slope of a fit with that term.
    """
    terms = np.column_stack([np.ones(len(size)), np.log(size), size[0] / size])
    fits, ends = [], []
    for used in range(2, min(len(size), 3) + 1):
        solver = np.linalg.pinv(terms[:, :used] / error[:, None])
        fits.append(solver @ (np.log(gap) / error))
        misfit = (((np.log(gap) - terms[:, :used] @ fits[-1]) / error) ** 2).sum()
        excess = max(misfit / (len(size) - used), 1.0) if used == 3 < len(size) else 1.0
        margin = stdtrit(freedom, (1 + LEVEL) / 2) * np.linalg.norm(solver[1]) * math.sqrt(excess)
        ends += [fits[-1][1] - margin, fits[-1][1] + margin]
    return float(fits[0][1]), float(min(ends)), float(max(ends)), float(fits[0][0])


def size_needed(
    size: np.ndarray, gap: np.ndarray, within: float, fit: tuple[float, ...]
) -> float | None:
    """Between the sizes run, by interpolation; beyond them, from the nearest along the slope."""
    over = np.flatnonzero(gap > within)
    at, slope = (over[-1] if len(over) else 0), fit[0]
    if len(over) and at + 1 < len(size):
        slope = math.log(gap[at + 1] / gap[at]) / math.log(size[at + 1] / size[at])
    elif slope > EXPECTED / 2:  # too flat to say where it leads
        return None if len(over) else float(size[0])
    needed = size[at] * (within / gap[at]) ** (1 / slope)
    step = 10.0 ** (math.floor(math.log10(needed)) - 1)
    return float(f"{math.ceil(needed / step) * step:.2g}")


def _conclude(fit: tuple[float, ...], verdicts: list[Verdict], size: np.ndarray) -> tuple[str, str]:
    slope, low, high = fit[:3]
    interval = f"{percent(LEVEL)} interval {low:.3f} to {high:.3f}"
    told = f"The gap goes as size to the power {slope:.3f} ({interval})".replace("-", "−")
    at = {
        found.verdict: f"At size {n:,.10g}: {found.reason}"
        for n, found in zip(size, verdicts, strict=True)
    }
    if DISAGREES in at:
        return DISAGREES, f"{told}. {at[DISAGREES]}"
    if verdicts[-1].verdict == FINITE_SIZE:
        return FINITE_SIZE, f"{told}. {verdicts[-1].reason}"
    if high - low > 0.5:
        return (
            INCONCLUSIVE,
            f"{told}, which says little. Use more replicates, or sizes further apart.",
        )
    if low <= EXPECTED <= high:
        return AGREES, f"{told}, in keeping with the expected −1/2."
    why = at.get(FINITE_SIZE, "Terms that fade at larger sizes still count at these.")
    return FINITE_SIZE, f"{told}, and not the expected −1/2. {why}"
