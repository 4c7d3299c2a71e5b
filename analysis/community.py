"""Does a periodical mimic need to emerge with its model species? Cycles, resemblance, straggling.

While the mimic is rare, predators are naive or averse, and its growth has a closed form. That is
the theory set beside the limit and the agents here.
"""

import itertools
import math

import numpy as np
import pandas as pd
from common import RUNS, Study
from drawing import GREEN, GUIDE, INK, LIMIT, PURPLE, VERMILION, count, key, line, panels
from matplotlib.axes import Axes
from scipy.optimize import brentq

import abm
from abm.plots import style

CYCLES = RUNS / "community-cycles.toml"
GENERATIONS = 60  # of the mimic, in each run of the first panel
SIZES = {100: GREEN, 1000: PURPLE}

# The settings that the three experiment files share.
GROWTH = 8  # offspring of a rare mimic
HAZARD = 0.3 * 2 * 5  # to each prey, from predators that stay naive for a whole season
KILLS = 1 + 4 * 0.9  # of the model species: one for each predator that starts a day naive
DEFENDED = brentq(lambda m: 10 * (m - KILLS) / (1 + 0.05 * (m - KILLS)) - m, 50, 500)
SHELTER = HAZARD + math.log(1 - KILLS / DEFENDED)  # the hazard that aversion takes away
NEEDED = (HAZARD - math.log(GROWTH)) / SHELTER  # the least overlap × resemblance that will do


def pairing(defended: int, mimic: int) -> dict:
    """Settings for one brood of each species, which emerge together in year 0."""
    return {
        "parameters": {"defended_cycle": defended, "mimic_cycle": mimic},
        "initial": {"defended": [100] + [0] * (defended - 1), "mimic": [50] + [0] * (mimic - 1)},
    }


def invasion(defended: int, mimic: int) -> float:
    """The logarithm of a rare mimic's growth in a generation, measured on the limit."""
    settings = pairing(defended, mimic)
    settings["initial"]["defended"][0], settings["initial"]["mimic"][0] = DEFENDED, 1e-20
    table = abm.limit(CYCLES, size=1, until=defended * mimic, **settings)
    return math.log(table["mimic"].iloc[-1] / 1e-20) / defended


def cycles(study: Study, axes: Axes) -> None:
    lengths = range(1, study.pick(6, 3))
    rows = []
    for defended, mimic in [*itertools.product(lengths, repeat=2), *study.pick([(13, 17)], [])]:
        settings = pairing(defended, mimic) | {"until": GENERATIONS * mimic, "record": "end"}
        result = abm.run(CYCLES, replicates=study.pick(128, 16), **settings)
        overlap = math.gcd(defended, mimic) / defended
        rows.append(
            {
                "defended_cycle": defended,
                "mimic_cycle": mimic,
                "overlap": overlap,
                "closed form": (overlap - NEEDED) * SHELTER,
                "limit": invasion(defended, mimic),
                "runs alive": (result.agents["mimic"] > 0).mean(),
            }
        )
    table = pd.DataFrame(rows)
    study.table(
        "cycles", table, "A rare mimic's growth exponent, and the runs that keep it", digits=4
    )
    shown = table[table["mimic_cycle"].isin(lengths)]
    grid = shown.pivot(index="defended_cycle", columns="mimic_cycle", values="runs alive")
    mesh = axes.pcolormesh(lengths, lengths, grid, cmap="Greens", vmin=0, vmax=1, edgecolors="w")
    axes.figure.colorbar(mesh, ax=axes, label="share of runs that keep the mimic")
    for row in shown.to_dict("records"):
        place, shade = (
            (row["mimic_cycle"], row["defended_cycle"]),
            "w" if row["runs alive"] > 0.6 else INK,
        )
        axes.text(
            *place, f"{row['limit']:+.2f}".replace("-", "−"), color=shade, ha="center", va="center"
        )
    axes.set(xticks=lengths, yticks=lengths, title="a  Cycles, with the limit's growth exponent")
    axes.set(xlabel="cycle of the mimic (years)", ylabel="cycle of the model species (years)")


def one_year_in_three(study: Study, axes: Axes) -> None:
    result = abm.run(CYCLES, replicates=study.pick(12, 4), size=1000, **pairing(3, 1))
    for _, run in result.agents.groupby("replicate"):
        axes.plot(
            run["time"], run["mimic"].clip(lower=0.5), color=VERMILION, linewidth=0.6, alpha=0.6
        )
    axes.plot(result.limit["time"], result.limit["mimic"], **LIMIT)
    axes.set(yscale="log", ylim=0.8, xlabel="time (years)", ylabel="mimics, at size 1,000")
    axes.set_title("b  The model species is out one year in three")


def kept(result: abm.Result, *by: str) -> pd.DataFrame:
    """The share of runs with mimics at the end, beside their density in the limit."""
    alive = (result.agents["mimic"] > 0).groupby([result.agents[name] for name in by]).mean()
    limit = result.limit.set_index(list(by))["mimic"]
    table = pd.DataFrame({"runs alive": alive, "limit": limit}).reset_index()
    return table.assign(limit=table["limit"] / table["size"])


def resemblance(study: Study, axes: Axes) -> None:
    tables = []
    for overlap, defended, marker in ((1, [100, 100], "o"), (0.5, [100, 0], "s")):
        quick = {"replicates": 16, "sweep": {"resemblance": [0.2, 0.6, 1]}}
        file = RUNS / "community-resemblance.toml"
        result = abm.run(file, initial={"defended": defended}, **study.pick({}, quick))
        tables.append(kept(result, "size", "resemblance").assign(overlap=overlap))
        for size, rows in tables[-1].groupby("size"):
            axes.plot(rows["resemblance"], rows["runs alive"], marker=marker, color=SIZES[size])
        edge = NEEDED / overlap
        axes.plot([0.2, edge, edge, 1], [0, 0, 1, 1], **LIMIT)
        axes.text(
            edge - 0.01, 1.03, "every year" if overlap == 1 else "every second year", fontsize=8
        )
    axes.set(xlabel="resemblance", ylabel="share of runs that keep the mimic", ylim=(-0.04, 1.12))
    axes.set_title("c  Resemblance, by how often they meet")
    study.table("resemblance", pd.concat(tables), "Resemblance", digits=3)


def rescue(size: float, straggling: np.ndarray) -> np.ndarray:
    """The chance that some straggler of the first two winters founds a lasting line."""
    escape = 1 - KILLS / DEFENDED
    lasts = brentq(lambda q: escape * -math.expm1(-GROWTH * q) - q, 0.1, 1)
    return -np.expm1(-50 * size * 2 * straggling * lasts)


def straggling(study: Study, axes: Axes) -> None:
    quick = {"replicates": 16, "sweep": {"straggling": [1e-7, 1e-5, 1e-2]}}
    result = abm.run(RUNS / "community-straggling.toml", **study.pick({}, quick))
    table = kept(result, "size", "straggling")
    table["branching"] = rescue(table["size"], table["straggling"])
    chances = np.geomspace(1e-7, 1e-2, 100)
    for size, rows in table.groupby("size"):
        axes.plot(rows["straggling"], rows["runs alive"], "o", color=SIZES[size])
        axes.plot(chances, rescue(size, chances), **GUIDE)
    axes.plot(rows["straggling"], rows["limit"] > 1, **LIMIT)
    axes.set(xscale="log", xlabel="chance of straggling in a winter", ylim=(-0.04, 1.12))
    axes.set(ylabel="share of runs that keep the mimic", title="d  The mimic emerges a year early")
    study.table("straggling", table, "Straggling", digits=3)


@style()
def main() -> None:
    study = Study(__doc__)
    print(f"A rare mimic grows where overlap x resemblance is above {NEEDED:.4f}.")
    figure, axes = panels(2, 2, 6.6)
    for draw, panel in zip(
        (cycles, one_year_in_three, resemblance, straggling), axes.flat, strict=True
    ):
        draw(study, panel)
    entries = {
        f"runs at size {count(size)}": line(color=c, marker="o") for size, c in SIZES.items()
    }
    key(figure, entries | {"limit": line(**LIMIT), "branching process": line(**GUIDE)})
    study.figure("community", figure, docs=True)


if __name__ == "__main__":
    main()
