"""The part of the benchmark on inputs: an event under a season, a table or bad years."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from common import Study
from timing import seconds

import abm
from abm.engines.simulate import simulate
from abm.rules.system.setup import Setup, prepare

INPUTS = {
    "constant": 1,
    "season": "1 + 0.5 * sin(2 * pi * time)",
    "monthly table": abm.Table(
        np.arange(12) / 12, 1 + np.sin(np.arange(12) * np.pi / 6) / 2, repeat=1
    ),
    "bad years": {"draw": "Gamma(1, 0.3)"},
}


def seasons(study: Study) -> None:
    """The engine alone, since the counts of its events are needed."""
    model, rows = abm.load_model("attack-probability"), []
    for size, replicates in study.pick([(100, 2000), (1e3, 400), (1e4, 40), (1e8, 1)], [(100, 8)]):
        runs = {}
        for name, growth in INPUTS.items():
            setup = prepare(model, {"mimic_growth": growth}, until=20, record_every=1)
            runs[name] = partial(_events, setup, size)
        taken = seconds(study, **{name: (run, replicates) for name, run in runs.items()})
        each = {name: taken[name] / run(replicates).mean() * 1e9 for name, run in runs.items()}
        rows.append({"size": size, **each, "season / constant": each["season"] / each["constant"]})
    title = "attack-probability with an input for mimic_growth: ns an event"
    study.table("inputs", pd.DataFrame(rows), title, digits=3)


def _events(setup: Setup, size: float, replicates: int) -> np.ndarray:
    return simulate(setup, "exact", size=size, seed=1, replicates=range(replicates)).events


if __name__ == "__main__":
    seasons(Study(__doc__))
