"""The data beside what the fitted model makes of them, with a row for each value."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from abm.errors import RunError
from abm.fitting.check import residuals
from abm.fitting.methods.method import Evaluation, Method
from abm.fitting.problem import Problem
from abm.fitting.treatments import Values

RUNS, SHOWN = 400, 3
OWN = "own:"  # before the name of a column that holds a series' own value


def residual_table(problem: Problem, found: Evaluation | None) -> pd.DataFrame:
    dataset, records = problem.dataset, problem.dataset.records
    record, column = np.nonzero(dataset.seen)
    table = {"replicate": records.labels[records.replicate[record]], "time": records.time[record]}
    if records.elapsed is not None:
        table["elapsed"] = records.elapsed[record]
    for name in dict.fromkeys(name for each in dataset.own for name in each):
        own = np.array([each.get(name, np.nan) for each in dataset.own])
        table[OWN + name] = own[records.replicate[record]]
    blank = np.full(problem.shape, np.nan)
    cells = {
        "observed": dataset.values,
        "predicted": found.mean if found else blank,
        "residual": residuals(problem, found) if found else blank,
    }
    table["column"] = np.array(records.columns)[column]
    table["line"] = records.sheet.lines[
        records.rows[record, np.minimum(column, records.rows.shape[1] - 1)]
    ]
    return pd.DataFrame(table | {name: held[record, column] for name, held in cells.items()})


def run_table(method: Method, values: Values) -> pd.DataFrame:
    """Data made afresh by the fitted model, observation and all."""
    problem, rng = method.problem, np.random.default_rng([method.problem.experiment.seed, 3])
    made = np.full((3 + SHOWN, *problem.shape), np.nan)
    for treatment in problem.treatments:
        try:
            counts = method.simulate(treatment, values, RUNS)
        except RunError:
            continue
        sights = problem.sights(treatment, treatment.setup(values), counts)
        reading = problem.reading(values, treatment.records, sights)
        strata = (np.arange(RUNS)[:, None] + 0.5) / RUNS + np.zeros(sights.shape[:2])
        for column, observation in enumerate(problem.observations):
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", RuntimeWarning)  # where every run has failed
                drawn = observation.drawn(reading, rng.permuted(strata, axis=0))
                spread = np.nanquantile(drawn, [0.025, 0.5, 0.975], axis=0)
            made[:, treatment.records, column] = np.vstack([spread, drawn[:SHOWN]])
    names = ["low", "median", "high", *(f"run{k + 1}" for k in range(SHOWN))]
    return pd.DataFrame(made[:, problem.dataset.seen].T, columns=names)
