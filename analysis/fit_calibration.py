"""Do the intervals of `abm.fit` cover the truth, and does its check tell right models from wrong?

Each case simulates data for which `auto` chooses one of the methods, and fits them with default
settings, from defaults that are well off the truth. Its wrong twin simulates from other rules or
another observer, and fits the same model. A fault that the check often misses is also doubled.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from common import Study

import abm

prey, host = abm.Species("prey"), abm.Species("host", states=["S", "I", "R"])
p = abm.Parameters(
    attack=1, handling=1, growth=1, capacity=1, season=0, birth=1, death=0.5, beta=1, gamma=1
)


def flow(name: str, species: abm.Species, rules: list, initial: dict, size: float) -> abm.Model:
    schedule = abm.Flow("life", rules)
    return abm.Model(
        name, species=[species], parameters=p, schedule=schedule, initial=initial, size=size
    )


_eaten = prey.at_rate(p.attack / (1 + p.attack * p.handling * prey.density)).dies()
FEEDING = flow("feeding", prey, [_eaten], {"prey": 10}, 1)
_crowded = prey.at_rate(p.growth * prey.density / p.capacity).dies()
LOGISTIC = flow("logistic", prey, [prey.at_rate(p.growth).leaves(1), _crowded], {"prey": 0.3}, 1)
_turnover = [prey.at_rate(p.birth).leaves(1), prey.at_rate(p.death * prey.density).dies()]
CULTURE = flow("culture", prey, _turnover, {"prey": 0.4}, 500)
_spread = [
    host.S.meets(host.I, rate=p.beta).becomes(host.I),
    host.I.at_rate(p.gamma).becomes(host.R),
]
OUTBREAK = flow("outbreak", host, _spread, {"host.S": 0.98, "host.I": 0.02}, 250)


def _runs(model: abm.Model, rng: np.random.Generator, **settings: Any) -> pd.DataFrame:
    return abm.run(model, seed=int(rng.integers(10**9)), workers=1, **settings).agents


def trials(rng: np.random.Generator, truth: dict, wrong: int) -> pd.DataFrame:
    """Wrong: predators differ, in the time that they take over a prey."""
    rows = []
    for offered in np.repeat([5, 10, 20, 40], 6):
        own = truth | {"handling": truth["handling"] * rng.lognormal(0, 0.7 * wrong)}
        runs = _runs(FEEDING, rng, parameters=own, initial={"prey": offered}, until=1, replicates=1)
        rows.append((offered, runs["prey"].iloc[-1]))
    return pd.DataFrame(rows, columns=["initial.prey", "prey"])


def index(rng: np.random.Generator, truth: dict, wrong: int) -> pd.DataFrame:
    """Wrong: the index swings by 25 % with the seasons."""
    rates = {name: value for name, value in truth.items() if name != "sigma"}
    limit = abm.limit(LOGISTIC, parameters=rates, until=20, record_every=0.5)[1:]
    season = np.exp(0.25 * wrong * np.sin(limit["time"]))
    seen = limit["prey"] * season * rng.lognormal(0, truth["sigma"], len(limit))
    return pd.DataFrame({"time": limit["time"], "index": seen})


def censuses(rng: np.random.Generator, truth: dict, wrong: int) -> pd.DataFrame:
    """Wrong: the counts are taken as exact, and are off by about 8 %."""
    runs = _runs(CULTURE, rng, parameters=truth, until=8, record_every=1, replicates=4)
    runs = runs[runs["time"] > 0]
    return runs.assign(prey=np.round(runs["prey"] * rng.lognormal(0, 0.08 * wrong, len(runs))))


def cases(rng: np.random.Generator, truth: dict, wrong: int) -> pd.DataFrame:
    """Wrong: reports are clumped, with a dispersion of 4."""
    runs = _runs(OUTBREAK, rng, parameters=truth, until=12, record_every=1, replicates=1)[1:]
    clumps = rng.gamma(4, 1 / 4, len(runs)) if wrong else 1
    return pd.DataFrame({"time": runs["time"], "ill": rng.poisson(runs["host.I"] * clumps)})


@dataclass
class Case:
    model: abm.Model
    simulate: Callable[[np.random.Generator, dict, int], pd.DataFrame]
    truth: dict[str, float]
    share: int  # of the fits in a round
    options: dict[str, Any] = field(default_factory=dict)
    doubled: bool = False


CASES = {
    "exact": Case(FEEDING, trials, {"attack": 2, "handling": 0.06}, 3, {"until": 1}, doubled=True),
    "particles": Case(
        OUTBREAK, cases, {"beta": 1.6, "gamma": 0.5}, 1, {"observe": {"ill": "Poisson(host.I)"}}
    ),
    "noise": Case(CULTURE, censuses, {"birth": 0.5, "death": 0.25}, 2),
    "limit": Case(
        LOGISTIC,
        index,
        {"growth": 0.6, "capacity": 12, "sigma": 0.15},
        2,
        {"observe": {"index": "LogNormal(prey, sigma)"}},
        doubled=True,
    ),
}


def one_fit(method: str, seed: int, wrong: int) -> dict[str, Any]:
    case, rng = CASES[method], np.random.default_rng([seed, wrong])
    data, began = case.simulate(rng, case.truth, wrong), time.process_time()
    # A wrong model calls for very many particles, which its check does not need.
    options = case.options | ({"particles": 1000} if wrong and method == "particles" else {})
    found = abm.fit(data, case.model, list(case.truth), seed=seed, workers=1, **options)
    truth, limits = pd.Series(case.truth), found.estimates
    return {
        "case": method,
        "wrong": wrong,
        "seed": seed,
        "chosen": found.method == method,
        "covered": ((limits["low"] <= truth) & (truth <= limits["high"])).mean(),
        "poor": found.check.verdict == "disagrees",
        "seconds": time.process_time() - began,
    }


def summary(fits: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for method, own in fits.groupby("case", sort=False):
        right, wrong, worse = (own[own["wrong"] == fault] for fault in range(3))
        covered = 100 * right["covered"]
        rows.append(
            {
                "method": method,
                "fits": len(right),
                "chosen by auto": right["chosen"].sum(),
                "covered, %": covered.mean(),
                "its standard error": covered.sem(),
                "right, called poor": right["poor"].sum(),
                "wrong, called poor": f"{wrong['poor'].sum()} of {len(wrong)}",
                "doubled, called poor": f"{worse['poor'].sum()} of {len(worse)}",
                "seconds a fit": right["seconds"].median(),
            }
        )
    return pd.DataFrame(rows)


def _options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rounds", type=int, help="each fits every case; default: 24")


def main() -> None:
    study, fits = Study(__doc__, _options), []
    for turn in range(study.options.rounds or study.pick(24, 1)):
        for method, case in CASES.items():
            seeds = range(turn * case.share, (turn + 1) * case.share)
            fits += [one_fit(method, seed, 0) for seed in seeds]
            fault = 1 + turn % 2
            fits += [one_fit(method, turn, fault)] if fault == 1 or case.doubled else []
        pd.DataFrame(fits).to_csv(study.out / "fits.csv", index=False)
    study.table("calibration", summary(pd.DataFrame(fits)), "Intervals and the check", digits=3)


if __name__ == "__main__":
    main()
