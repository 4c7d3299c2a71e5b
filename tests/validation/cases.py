"""A model whose exact law is known, and runs of it that no part of abm has made."""

import numpy as np
import pandas as pd

from abm import Flow, Model, Parameter, Parameters, Species

p = Parameters(arrival=Parameter(2), death=Parameter(1))
visitor = Species("visitor")
VISITORS = Model(
    "visitors",
    species=[visitor],
    parameters=p,
    schedule=Flow("flow", [visitor.arrives(p.arrival), visitor.at_rate(p.death).dies()]),
    initial={"visitor": 1},
    size=1000,
    until=5,
    record_every=0.25,
)
TIMES = np.arange(21) * 0.25


def visitors(seed, size=1000, replicates=200, times=TIMES, arrival=2.0, death=1.0, founders=None):
    """Immigration and death: between records, survivors are binomial and newcomers Poisson."""
    rng = np.random.default_rng(seed)
    times = np.broadcast_to(times, (replicates, np.shape(times)[-1]))
    counts = [np.full(replicates, round(size) if founders is None else founders)]
    for kept in np.exp(-death * np.diff(times)).T:
        newcomers = rng.poisson(size * arrival / death * (1 - kept))
        counts.append(rng.binomial(counts[-1], kept) + newcomers)
    replicate = np.repeat(np.arange(replicates), times.shape[1])
    return pd.DataFrame(
        {"replicate": replicate, "time": times.ravel(), "visitor": np.array(counts).T.ravel()}
    )


def widened(table, factor, columns):
    """The same mean, with the variance multiplied."""
    by = [name for name in ("time", "stage") if name in table]
    mean = table.groupby(by, observed=True)[columns].transform("mean")
    wider = (mean + np.sqrt(factor) * (table[columns] - mean)).round().clip(lower=0)
    return table[["replicate", *by]].join(wider)
