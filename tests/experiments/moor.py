"""A model with places and a trait, whose every mean is known. Many tests share its kernel.

Hares start where the soil says, die faster further east, and gain a step of weight at rate `gain`.
The soil is the same under no flip or turn.
"""

import numpy as np

import abm

SOIL = np.array([[1, 2, 3, 4], [5, np.nan, 7, 8], [9, 10, 0, np.nan]])
NUMBERS = np.flatnonzero(np.isfinite(SOIL))


def on(land, start=None, **options):
    p = abm.Parameters(death=0.2, gain=1.0, dispersal=0.0, top=12.0, cull=1.0, width=3)
    land = land(p) if callable(land) else land
    hare = abm.Species("hare", traits={"weight": abm.Trait(0, p.top, step=1, start=1)})
    rules = [
        hare.at_rate(p.death * land.x * p.cull).dies(),
        hare.at_rate(p.gain).sets(weight=hare.weight + 1),
        hare.at_rate(p.dispersal).disperses(),
    ]
    return abm.Model(
        "moor",
        species=[hare],
        parameters=p,
        space=land,
        schedule=abm.Flow("life", rules),
        initial={"hare": land["soil"] if start is None else start},
        **{"size": 4, "replicates": 5, "until": 2, "record_every": 0.5} | options,
    )


model = on(abm.Grid(4, 3, layers={"soil": SOIL}))
line = on(lambda p: abm.Grid(p.width), start=1)


def expected(time, size=4, death=0.2):
    """The mean count in each cell, by y and x."""
    return size * SOIL * np.exp(-death * np.arange(4) * time)
