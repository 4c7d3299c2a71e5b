"""How many feeding trials, of what design, measure a predator's search image?

One predator of `search-image` is offered prey that are not replaced, at the paper's parameters.
The exact likelihood of many simulated trials gives the information in one, and so
the number that a given precision needs, with every parameter that the design involves unknown.
Whole fits of that many trials then check the best design.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Study
from drawing import BLUE, GREEN, GREY, ORANGE, key, line, panels

import abm
from abm.fitting.methods.exact import ExactMethod
from abm.fitting.request import read_request
from abm.plots import style

TRUTH = {"attack_rate": 1, "keen_ratio": 0.1, "keep_keen": 0.5, "keep_averse": 0.1}
# The half-width that is wanted of a 95 % interval: a factor of 1.5, and ±0.1.
WANTED = {"keen_ratio": 0.1 * math.log(1.5), "keep_averse": 0.1}
DAYS_A_YEAR, NUDGE, MOST = 50, 0.01, 10_000
VAGUE = 0.1  # information that keeps a value which does not show from hiding the others


class Design(NamedTuple):
    mimics: int
    defended: int
    days: int
    free: tuple[str, ...]  # what it involves
    colour: str


DESIGNS = {
    "20 mimics, one day": Design(20, 0, 1, ("attack_rate", "keen_ratio"), BLUE),
    "10 of each, one day": Design(10, 10, 1, ("attack_rate", "keen_ratio"), GREY),
    "10 defended, five days": Design(0, 10, 5, ("attack_rate", "keep_averse"), ORANGE),
    "10 of each, five days": Design(10, 10, 5, tuple(TRUTH), GREEN),
}


def settings(design: Design, length: float, **parameters: float) -> dict:
    return {
        "size": 1,
        "until": design.days / DAYS_A_YEAR,
        "initial": {"predator": 1, "mimic": design.mimics, "defended": design.defended},
        "parameters": {"day_length": length, **parameters},
        "workers": 1,
    }


def trials(design: Design, length: float, count: int, seed: int) -> pd.DataFrame:
    """The prey that are left at each dusk. The predator's state is never seen."""
    runs = abm.run("search-image", replicates=count, seed=seed, **settings(design, length)).agents
    return runs.loc[runs["stage"] == "dusk", ["replicate", "time", "stage", "mimic", "defended"]]


def needed(design: Design, length: float, count: int) -> dict[str, float]:
    """From the variance of the scores, which are the slopes by the logarithms of the values."""
    data, options, free = trials(design, length, count, 1), settings(design, length), design.free
    del options["workers"]
    method = ExactMethod(read_request(data, "search-image", free, options).problem())

    def terms(name: str, sign: int) -> np.ndarray:
        return method.evaluate({name: TRUTH[name] * math.exp(sign * NUDGE)}).terms.sum(axis=1)

    scores = np.array([terms(name, 1) - terms(name, -1) for name in free]) / (2 * NUDGE)
    variances = np.linalg.inv(scores @ scores.T + VAGUE * np.eye(len(free))).diagonal() * count
    counts = {
        name: math.ceil(variance * (1.96 * TRUTH[name] / WANTED[name]) ** 2)
        for name, variance in zip(free, variances, strict=True)
        if name in WANTED
    }
    return {name: n if n <= MOST else math.inf for name, n in counts.items()}


def checked(study: Study, best: pd.Series, name: str) -> dict:
    """Fits from values that are well off, of as many trials as the information asks for."""
    design, rows = DESIGNS[best["design"]], []
    for seed in range(study.pick(20, 1)):
        data = trials(design, best["day_length"], int(best[name]), 100 + seed)
        options = settings(design, best["day_length"], **dict.fromkeys(design.free, 0.4))
        rows.append(abm.fit(data, "search-image", design.free, **options).estimates.loc[name])
    found = pd.DataFrame(rows)
    covered = (found["low"] <= TRUTH[name]) & (found["high"] >= TRUTH[name])
    medians = found[["estimate", "low", "high"]].median().add_prefix("median ")
    about = {"name": name, "design": best["design"], "day_length": best["day_length"]}
    return about | {"trials": best[name], **medians, "fits": len(found), "covered": covered.sum()}


@style()
def figure(table: pd.DataFrame):
    sheet, both = panels(1, 2, 3.4, sharey=True)
    titles = ("keen_ratio within a factor of 1.5", "keep_averse within ±0.1")
    for axes, name, title in zip(both, WANTED, titles, strict=True):
        for design, own in table.dropna(subset=name).groupby("design"):
            axes.plot(
                own["day_length"],
                own[name].clip(upper=1e6),
                color=DESIGNS[design].colour,
                marker="o",
            )
        axes.set(xscale="log", yscale="log", ylim=(3, 3000), title=title, xlabel="day_length")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:,g}")
    both[0].set_ylabel("trials needed")
    key(sheet, {name: line(color=design.colour) for name, design in DESIGNS.items()})
    return sheet


def main() -> None:
    study = Study(__doc__)
    lengths, count = study.pick((0.02, 0.05, 0.15, 0.5, 2), (0.15, 2)), study.pick(1500, 100)
    table = pd.DataFrame(
        {"design": name, "day_length": length, **needed(design, length, count // design.days * 2)}
        for name, design in DESIGNS.items()
        for length in lengths
    )
    study.table("needed", table, "Trials needed", digits=4)
    study.figure("feeding-trials", figure(table), docs=True)
    rows = [checked(study, table.loc[table[name].idxmin()], name) for name in WANTED]
    study.table("checked", pd.DataFrame(rows), "Fits of the best designs", digits=3)


if __name__ == "__main__":
    main()
