"""Measures the verdict on another simulator's runs, saved with other people's habits.

The runs come from outside_simulator.py, and reach `abm.compare` as files. A fault is one rate,
raised until some count in the limit moves by 5 % of its greatest value.
"""

from __future__ import annotations

import itertools
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import outside_simulator
import pandas as pd
from common import Study
from scipy.optimize import brentq
from scipy.stats import binomtest

import abm

WORDS = ("agrees", "finite-size", "inconclusive", "disagrees")
HABITS = (
    "none", "random start", "random start, not recorded", "stops at 0", "stops, 0 not recorded",
    "records before the step", "the same, with shift", "a sweep, with where",
)  # fmt: skip
CORRECT = ((20, 20), (20, 200), (20, 1000), (200, 50), (200, 200))  # size, runs
RATES = {"birth": 0.3, "beta": 0.9, "death": 0.6}
FAULTY, SHIFT = (1000, 200), 0.05


class Case(NamedTuple):
    model: abm.Model
    simulate: Callable[..., np.ndarray]
    rate: str
    columns: tuple[str, ...]  # as the other simulator calls them
    start: tuple[float, ...]
    watched: int | None  # the count at whose emptying its runs may stop


def cases() -> list[Case]:
    hare, host = abm.Species("hare"), abm.Species("host", states=["S", "I", "R"])
    prey, wolf = abm.Species("prey"), abm.Species("wolf")
    birth, beta, death = (abm.Parameters(**{k: v}) for k, v in RATES.items())
    year = [hare.chance(birth.birth).leaves(1), hare.chance(0.2 * hare.density).dies()]
    sickness = [
        host.S.meets(host.I, rate=beta.beta).becomes(host.I),
        host.I.at_rate(0.4).becomes(host.R),
    ]
    hunt = [
        prey.arrives(0.5),
        prey.at_rate(0.5).dies(),
        wolf.meets(prey, rate=1).eats().leaves(1),
        wolf.at_rate(death.death).dies(),
    ]

    def model(name: str, species: list[Any], p: Any, step: Any, until: int, **start: float) -> Any:
        initial = {k.replace("_", "."): v for k, v in start.items()}
        return abm.Model(
            name, species=species, parameters=p, schedule=step, initial=initial, until=until
        )

    hares = model("hares", [hare], birth, [abm.Pulse("year", year)], 15, hare=0.5)
    sir = model("sir", [host], beta, abm.Flow("life", sickness), 30, host_S=0.9, host_I=0.1)
    chase = model("chase", [prey, wolf], death, abm.Flow("life", hunt), 10, prey=1, wolf=0.2)
    return [
        Case(hares, outside_simulator.hares, "birth", ("Hares",), (0.5,), None),
        Case(sir, outside_simulator.epidemic, "beta", ("S", "I", "R"), (0.9, 0.1, 0), 1),
        Case(chase, outside_simulator.chase, "death", ("prey", "wolves"), (1, 0.2), 1),
    ]


def table_of(
    case: Case, habit: str, size: int, runs: int, rate: float, rng: np.random.Generator
) -> pd.DataFrame:
    founders = np.tile(np.round(np.multiply(case.start, size)).astype(int), (runs, 1))
    if habit.startswith("random start"):  # wider than chance in a step, at any size
        founders = rng.poisson(founders * rng.uniform(0.8, 1.2, founders.shape))
    times = np.arange(case.model.until + 1)
    counts = case.simulate(rng, founders, size, times, rate)
    kept = np.ones(counts.shape[:2], dtype=bool)
    if habit.startswith("stops"):
        zeros = np.cumsum(counts[:, :, case.watched] == 0, axis=1)
        kept = zeros <= (habit == "stops at 0")
    kept[:, 0] &= habit != "random start, not recorded"
    run, step = np.nonzero(kept)
    late = habit in ("records before the step", "the same, with shift")
    columns = dict(zip(case.columns, counts[kept].T, strict=True))
    return pd.DataFrame({"RunId": run, "Step": step + late} | columns)


def judged(case: Case, habit: str, size: int, runs: int, rate: float, seed: int) -> str:
    rng, options = np.random.default_rng(seed), dict[str, Any]()
    table = table_of(case, habit, size, runs, rate, rng)
    if habit == "the same, with shift":
        options["shift"] = -1
    if habit == "a sweep, with where":
        other = table_of(case, habit, size, min(runs, 20), 1.3 * rate, rng)
        table = pd.concat([other.assign(weather="wet"), table.assign(weather="dry")])
        options["where"] = {"weather": "dry"}
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "runs.csv")
        found = abm.compare(path, case.model, size=size, workers=1, **options).verdict
    if (found.verdict == "disagrees") == (rate == RATES[case.rate]):
        print(f"Wrong: {case.model.name}, {habit}, {size}, {runs}, seed {seed}. {found}")
    return found.verdict


def planted(case: Case) -> float:
    def limit(rate: float) -> pd.DataFrame:
        table = abm.limit(case.model, size=1, parameters={case.rate: rate})
        return table.drop(columns=["time", "stage"]).select_dtypes("number")

    right = limit(usual := RATES[case.rate])

    def excess(rate: float) -> float:
        return float(((limit(rate) - right).abs().max() / right.max()).max() - SHIFT)

    return float(brentq(excess, usual, 1.3 * usual, rtol=1e-4))


def trials(designs: Any, repeats: int, *, faulty: bool) -> pd.DataFrame:
    lines, seeds = [], itertools.count(1_000_000 * faulty)
    for case in cases():
        rate = planted(case) if faulty else RATES[case.rate]
        print(f"{case.model.name}: {case.rate} = {rate:.4g}", file=sys.stderr)
        habits = [h for h in HABITS if case.watched is not None or not h.startswith("stops")]
        for habit, design, _ in itertools.product(habits, designs, range(repeats)):
            lines.append((habit, judged(case, habit, *design, rate, next(seeds))))
    found = pd.DataFrame(lines, columns=["habit", "verdict"])
    table = pd.crosstab(found["habit"], found["verdict"], margins=True, margins_name="trials")
    table = table.reindex(index=[*HABITS, "trials"], columns=["trials", *WORDS], fill_value=0)
    return table.rename(index={"trials": "all"}).reset_index()


def bound(table: pd.DataFrame, side: str) -> float:
    """One side of the 95 % interval of the share that is called `disagrees`."""
    called, every = table[["disagrees", "trials"]].iloc[-1]
    interval = binomtest(int(called), int(every), alternative=side).proportion_ci()
    return 100 * float(interval.high if side == "less" else interval.low)


def main() -> None:
    study = Study(__doc__)
    correct = trials(study.pick(CORRECT, CORRECT[1:2]), study.pick(3, 1), faulty=False)
    study.table("correct", correct, "Verdicts on correct runs")
    print(f"At most {bound(correct, 'less'):.2f} % are called disagrees (one-sided 95 % bound).")
    faulty = trials([FAULTY], study.pick(2, 1), faulty=True)
    study.table("faulty", faulty, f"Verdicts where a rate moves the limit by {SHIFT:.0%}")
    print(f"At least {bound(faulty, 'greater'):.1f} % are found (one-sided 95 % bound).")


if __name__ == "__main__":
    main()
