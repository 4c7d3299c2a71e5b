"""Small models whose likelihoods have closed forms, and data simulated from those forms."""

import numpy as np
import pandas as pd

import abm

x = abm.Species("x")
p = abm.Parameters(
    death=1, other=0, arrival=0, birth=0, keep=abm.Parameter(0.5, range=(0, 1)), litter=1
)


def model(schedule, start=20, **more):
    more = {"species": [x], "size": 1, "parameters": p} | more
    return abm.Model("case", schedule=schedule, initial={"x": start}, **more)


DYING = [x.at_rate(p.death + p.other).dies().counted("dead")]
DEATH = model(abm.Flow("life", DYING))
BIRTH = model(abm.Flow("life", [x.at_rate(p.birth).leaves(1)]), 3)


def table(**columns):
    return pd.DataFrame(columns)


def trials(rate=0.7, count=30, seed=1):
    """Of `DEATH`, each until time 1."""
    offered = np.resize([5, 20, 40], count)
    left = np.random.default_rng(seed).binomial(offered, np.exp(-rate))
    return pd.DataFrame({"initial.x": offered, "x": left})


def decline(times, start, rate=0.7, seed=1):
    """The counts of one run of `DEATH`."""
    rng, counts = np.random.default_rng(seed), [start]
    for gap in np.diff(times, prepend=0):
        counts.append(rng.binomial(counts[-1], np.exp(-rate * gap)))
    return np.array(counts[1:])
