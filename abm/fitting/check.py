"""Could the fitted model have produced these data?

Each value is set in the law that the model gives it, given the records before it. If the model is
right, these quantile residuals (Dunn & Smyth 1996) are independent and standard normal.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

from abm.fitting.methods.method import Evaluation
from abm.fitting.problem import Problem
from abm.validation.statistics.findings import AGREES, DISAGREES, INCONCLUSIVE

LEVEL = 0.01  # of all the tests together
_FEWEST = 3  # values beyond the number that are fitted
_SURE = 0.999  # a value with this chance was given by the others, and tests nothing
Test = tuple[str, str, float, str]  # its name, the column, its p, and what a low p would mean


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """Whether the data look like those that the fitted model makes.

    Attributes:
        verdict: "agrees", "disagrees" for a poor fit, or "inconclusive".
        p: The least of the tests', times their number. Below 0.01 the fit is poor.
        tests: Each `test`, with its `column` and its own `p`.
    """

    verdict: str
    reason: str
    p: float
    tests: pd.DataFrame

    @property
    def passed(self) -> bool:
        return self.verdict == AGREES

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return f"{self.verdict}: {self.reason}"

    def __repr__(self) -> str:
        return f"<Check {self}>"


def unchecked(reason: str) -> Check:
    return Check(INCONCLUSIVE, reason, np.nan, pd.DataFrame(columns=["test", "column", "p"]))


def residuals(problem: Problem, found: Evaluation) -> np.ndarray:
    """By cell. That of a count is drawn within its step, from a stream that is always the same."""
    discrete = np.array([each.discrete for each in problem.observations])
    mass = np.exp(np.minimum(found.terms, 0)) * discrete
    share = found.below + mass * np.random.default_rng(0).random(problem.shape)
    scores = ndtri(np.clip(share, 1e-15, 1 - 1e-15))
    return np.where(problem.dataset.seen & (mass < _SURE), scores, np.nan)


def check(problem: Problem, found: Evaluation, fitted: int) -> Check:
    """`found` is predictive, and `fitted` is the number of free values."""
    scores = residuals(problem, found)
    count = int(np.isfinite(scores).sum())
    if count - fitted < _FEWEST:
        return unchecked(f"{count} values are too few to check a fit of {fitted}.")
    tests = [*_outlier(problem, scores)]
    for column in range(problem.shape[1]):
        tests += _of_column(
            problem, column, scores[:, column], found.mean[:, column], fitted / count
        )
    tests.sort(key=lambda test: test[2])
    table = pd.DataFrame([test[:3] for test in tests], columns=["test", "column", "p"])
    p = min(tests[0][2] * len(tests), 1.0)
    told = f"p = {p:.2g}" if p > 1e-12 else "p < 1e-12"
    if p >= LEVEL:
        reason = f"The fitted model could have produced these {count:,} values ({told})."
        return Check(AGREES, reason, p, table)
    faults = [fault for *_, own, fault in tests if own * len(tests) < LEVEL][:2]
    reason = (
        f"A poor fit: the model would hardly produce these data ({told}). {' '.join(faults)} "
        "Its estimates may be biased, and its intervals too narrow."
    )
    return Check(DISAGREES, reason, p, table)


def _outlier(problem: Problem, scores: np.ndarray) -> Iterator[Test]:
    record, column = np.unravel_index(np.nanargmax(np.abs(scores)), scores.shape)
    worst, count = scores[record, column], np.isfinite(scores).sum()
    cell = problem.dataset.cell(int(record), int(column))
    fault = f"{cell} is far too {'high' if worst > 0 else 'low'}."
    yield "outlier", "", min(2 * count * ndtr(-abs(worst)), 1.0), fault


def _of_column(
    problem: Problem, column: int, every: np.ndarray, mean: np.ndarray, spent: float
) -> Iterator[Test]:
    """`spent` is the share of the degrees of freedom that the fit has used."""
    dataset, kept = problem.dataset, np.isfinite(every)
    name, scores, count = problem.observations[column].name, every[kept], int(kept.sum())
    if count < 2:
        return
    series, squares = dataset.records.replicate[kept], float(scores @ scores)
    wide, narrow = stats.chi2.sf(squares, count), stats.chi2.cdf(squares, count * (1 - spent))
    ratio = f"{np.sqrt(squares / count):.2g} times as widely as the model allows"
    yield "spread", name, min(2 * min(wide, narrow), 1.0), f"'{name}' scatters {ratio}."

    # Patterns are tested at the residuals' own spread, if that is wider, to name one fault once.
    scores = scores / max(np.sqrt(squares / count) * (wide < LEVEL), 1)
    against = {"time": dataset.records.time[kept], "the prediction": np.nan_to_num(mean[kept])}
    for own in dict.fromkeys(name for each in dataset.own for name in each):
        against[own] = np.array([each.get(own, 0) for each in dataset.own])[series]
    for what, values in against.items():
        ranks = 2 * stats.rankdata(values) / (count + 1) - 1
        degree = min(len(np.unique(ranks)) - 1, 3, count // 3)
        if degree or what == "time":
            basis = np.linalg.qr(np.vander(ranks, degree + 1))[0]
            fault = f"runs above and below the model in a pattern with {what}"
            fault = f"'{name}' {fault if degree else 'lies to one side of the model'}."
            p = stats.chi2.sf(np.sum((scores @ basis) ** 2), degree + 1)
            yield f"trend with {what}", name, p, fault
    follows = np.diff(series) == 0
    if follows.sum() >= 4:
        before, after = scores[:-1][follows], scores[1:][follows]
        score = before @ after / np.sqrt(before @ before)
        verb = "carry over" if score > 0 else "alternate"
        fault = f"The errors in '{name}' {verb} from one record to the next."
        yield "autocorrelation", name, 2 * ndtr(-abs(score)), fault
    sizes = np.bincount(series)
    if (groups := np.count_nonzero(sizes)) > 1 and count >= 2 * groups:
        between = np.sum(np.bincount(series, scores) ** 2 / np.maximum(sizes, 1))
        fault = f"The series differ in '{name}' by more than chance. Try fitting them apart."
        yield "between series", name, stats.chi2.sf(between, groups), fault
