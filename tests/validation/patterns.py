"""Models with places, traits or ages, and runs of them that no part of abm has made."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import abm

TIMES = np.arange(5) * 0.5
WIDTH, HEIGHT = 4, 3
p = abm.Parameters(dispersal=1.0, birth=0.0, crowding=0.0, rate=2.0, mutation=0.2)


def model(species, rules, **more):
    more = {"initial": {species.name: 1}, "until": 2, "record_every": 0.5, "size": 500} | more
    flow = abm.Flow("life", rules)
    return abm.Model("case", species=[species], parameters=p, schedule=flow, **more)


vole, land = abm.Species("vole"), abm.Grid(WIDTH, HEIGHT)
VOLES = model(
    vole,
    [
        vole.at_rate(p.dispersal).disperses(),
        vole.at_rate(0.1 + p.crowding * vole.density).dies(),
        vole.at_rate(p.birth).leaves(1),
    ],
    space=land,
    initial={"vole": abm.where(land.x + land.y < 1, 1, 0)},
)
moth = abm.Species("moth", traits={"look": abm.Trait(-3, 3, start=abm.Normal(0, 0.3))})
MOTHS = model(
    moth,
    [moth.at_rate(p.rate).sets(look=abm.Normal(moth.look, p.mutation)), moth.at_rate(0.1).dies()],
)
tree = abm.Species("tree", max_age=4)
TREES = model(tree, [tree.at_rate(p.rate).leaves(1).dies(), tree.at_rate(0.1).dies()])
YOUNG = {"tree": [1, 0, 0, 0]}


def walks(seed, dispersal=1.0, size=500, replicates=30):
    """Of `VOLES`, by place. A last place holds the dead."""
    y, x = np.divmod(np.arange(WIDTH * HEIGHT), WIDTH)
    rates = np.pad(dispersal / 4 * (abs(x - x[:, None]) + abs(y - y[:, None]) == 1), (0, 1))
    rates[:-1, -1] = 0.1
    moves = expm((rates - np.diag(rates.sum(axis=1))) * TIMES[1]).clip(0, 1)
    rng, counts = np.random.default_rng(seed), np.zeros((replicates, len(TIMES), len(rates)), int)
    counts[:, 0, 0] = size
    for row in range(1, len(TIMES)):
        counts[:, row] = rng.multinomial(counts[:, row - 1], moves).sum(axis=1)
    keys = [range(replicates), TIMES, range(len(x))]
    index = pd.MultiIndex.from_product(keys, names=["replicate", "time", "place"])
    return pd.DataFrame({"vole": counts[..., :-1].ravel()}, index).reset_index()


def looks(seed, mutation=0.2, size=500, replicates=30):
    """Of `MOTHS`, with the moments of the look."""
    rng, lines = np.random.default_rng(seed), []
    for replicate in range(replicates):
        look = rng.normal(0, 0.3, size)
        for time in TIMES:
            lines.append((replicate, time, len(look), look.mean(), look.std()))
            look = look[rng.exponential(10, len(look)) > TIMES[1]]
            look = rng.normal(look, mutation * np.sqrt(rng.poisson(2 * TIMES[1], len(look))))
    names = ["replicate", "time", "moth", "moth.look.mean", "moth.look.sd"]
    return pd.DataFrame(lines, columns=names)


def lives(seed, rate=2.0, size=500, replicates=30):
    """Of `TREES` from `YOUNG`, in 20 bins of age."""
    rng, lines = np.random.default_rng(seed), []
    for replicate in range(replicates):
        age = rng.random(size)
        for time in TIMES:
            lines.append((replicate, time, len(age), *np.histogram(age, 20, (0, 4))[0]))
            age = age[rng.exponential(10, len(age)) > TIMES[1]]
            since = rng.exponential(1 / rate, len(age))
            age = np.where(since < TIMES[1], since, age + TIMES[1])
    bins = [f"tree.bin{k}" for k in range(20)]
    return pd.DataFrame(lines, columns=["replicate", "time", "tree", *bins])


def ladder(states):
    """Individuals climb through many states, and breed and die in all of them."""
    q = abm.Parameters(climbing=states / 10, birth=0.5)
    worm = abm.Species("worm", states=[abm.Chain("rung", states - 1), "top"])
    rules = [
        worm.rung.at_rate(q.climbing).advances(),
        worm.at_rate(q.birth).leaves(1),
        worm.at_rate(0.3 * worm.density).dies(),
    ]
    more = {"initial": {"worm": 1}, "until": 8, "size": 200, "replicates": 20}
    flow = abm.Flow("life", rules)
    return abm.Model("ladder", species=[worm], parameters=q, schedule=flow, **more)
