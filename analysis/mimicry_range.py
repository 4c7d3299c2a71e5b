"""The three zones of Kato & Takada's Fig. 2, and a fourth in runs: the model species alone."""

import numpy as np
import pandas as pd
from common import RUNS, Study
from drawing import BLUE, GREEN, INK, ORANGE, PURPLE, VERMILION, area, key, line, panels
from matplotlib.colors import ListedColormap

import abm
from abm.plots import style

ZONES = {"neither": "#eeeeee", "model species alone": BLUE, "mimic alone": VERMILION, "both": INK}
PRESENT = 0.01  # the density above which a map shows a species
SETTLED = 0.2  # the density from which a species is more than a few strays


def zones(places: pd.DataFrame, least: float = 0) -> pd.Series:
    """Each row's place among ZONES."""
    return (places["defended"] > least) + 2 * (places["mimic"] > least)


def draw_zones(study: Study) -> None:
    settings = {"replicates": 1, "seed": 1, "until": study.pick(100, 20), "maps": 1}
    large, small = (abm.run("mimicry-range:map", size=size, **settings) for size in (500, 10))
    shown = {
        "a  The limit": zones(large.limit_places, PRESENT * 500),
        "b  One run at size 500": zones(large.places, PRESENT * 500),
        "c  One run at size 10": zones(small.places, PRESENT * 10),
    }
    figure, axes = panels(1, 3, 2.6, sharey=True)
    shape = [large.experiment.parameters[side] for side in ("breadth", "length")]
    for panel, (title, found) in zip(axes, shown.items(), strict=True):
        cells = found.to_numpy().reshape(np.array(shape, int))
        panel.imshow(cells, cmap=ListedColormap(list(ZONES.values())), vmin=-0.5, vmax=3.5)
        panel.set(title=title, xlabel="x")
        panel.grid(False)
    axes[0].set(ylabel="y", yticks=range(0, int(shape[0]), 5))
    key(figure, {name: area(colour) for name, colour in reversed(ZONES.items())})
    study.figure("mimicry-range-zones", figure, docs=True)
    counts = {title[3:]: np.bincount(found, minlength=4) for title, found in shown.items()}
    study.table("zones", pd.DataFrame({"zone": list(ZONES), **counts}), "Places in each zone")


def draw_habitats(study: Study) -> None:
    quick = {"replicates": 10, "until": 20, "sweep": {"dispersal": [0, 0.1], "size": [5, 40]}}
    result = abm.run(RUNS / "mimicry-range-habitats.toml", **study.pick({}, quick))
    places = result.places.assign(seen=zones(result.places) == 1)
    places["alone"] = places["seen"] & (places["defended"] >= SETTLED * places["size"])
    runs = places.groupby(["dispersal", "size", "replicate"])[["alone", "seen"]].sum()
    points = ["dispersal", "size"]
    table = (runs > 0).groupby(points).mean().set_axis(["runs", "runs, with strays"], axis=1)
    table["places"] = runs["alone"].groupby(points).mean()
    limit = result.limit_places
    table["in the limit"] = (
        (zones(limit, PRESENT * limit["size"]) == 1).groupby([limit["dispersal"], limit["size"]])
    ).sum()

    figure, (left, right) = panels(1, 2, 3.4)
    entries, shades = {}, (INK, PURPLE, BLUE, GREEN, ORANGE)
    for shade, (dispersal, rows) in zip(shades, table.groupby("dispersal"), strict=False):
        left.plot(rows["runs"].droplevel(0), "o-", color=shade)
        chosen = places[(places["dispersal"] == dispersal) & (places["size"] == study.pick(20, 5))]
        right.plot(chosen.groupby("place")["alone"].mean(), color=shade)
        entries[f"dispersal {dispersal:g}"] = line(color=shade)
    sizes = table.index.unique("size")
    left.set(title="a  Model species settled alone in some place", xscale="log")
    left.set(xlabel="size of a habitat", ylabel="share of runs")
    left.set_xticks(sizes, [f"{size:g}" for size in sizes])
    left.minorticks_off()
    right.set(title=f"b  Where, at size {study.pick(20, 5)}", ylabel="share of runs")
    right.set_xlabel("place, from mild to harsh")
    key(figure, entries)
    study.figure("mimicry-range-habitats", figure, docs=True)
    title = "The model species alone: the share of runs, and the mean number of places"
    study.table("habitats", table.reset_index(), title, digits=3)


@style()
def main() -> None:
    study = Study(__doc__)
    draw_zones(study)
    draw_habitats(study)


if __name__ == "__main__":
    main()
