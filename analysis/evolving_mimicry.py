"""When a mimic evolves to resemble its model species, and how large it must be to be rescued."""

import itertools

import numpy as np
import pandas as pd
from common import Study
from drawing import GREEN, GREY, GUIDE, LIMIT, PURPLE, dot, key, line, panels
from scipy.stats import binomtest

import abm
from abm.engines.simulate import simulate
from abm.plots import colour, style
from abm.rules.system.setup import prepare

MODEL = abm.load_model("evolving-mimicry")
RESCUE = MODEL.scenarios["rescue"].initial
SEEDS = itertools.count(1)


def ends(size: float, replicates: int, until: int, initial=None, **values: float) -> pd.DataFrame:
    """The last row of each run. `abm.run` would also solve a limit, which costs more than these."""
    setup = prepare(MODEL, values, initial, until=until)
    runs = simulate(setup, "exact", size=size, seed=next(SEEDS), replicates=range(replicates))
    assert not runs.failures
    looks = dict(zip(MODEL.traits, runs.moments[:, -1, :, 0].T, strict=True))
    mimics = setup.tabulate(runs.counts)[:, -1, list(setup.system.columns).index("mimic")]
    gap = looks["defended", "look"] - looks["mimic", "look"]
    return pd.DataFrame({"alive": mimics > 0, "closed": 1 - gap})  # the gap starts at 1


def draw_resemblance(study: Study) -> None:
    costs = study.pick([0, 0.05, 0.1, 0.2, 0.4, 0.8], [0, 0.4])
    widths = study.pick([0.15, 0.25, 0.35, 0.5, 0.7, 1, 2], [0.25, 0.5])
    mutations, rows = (0.1, 0.03), []
    for mutation, cost, width in itertools.product(mutations, costs, widths):
        values = {"mutation": mutation, "mimic_cost": cost, "generalisation": width}
        runs = ends(20, study.pick(20, 3), study.pick(40, 5), **values)
        rows.append(values | {"alive": runs["alive"].mean(), "closed": runs["closed"].mean()})
    table = pd.DataFrame(rows)
    figure, axes = panels(1, 2, 3.4, sharey=True)
    for letter, panel, mutation in zip("ab", axes, mutations, strict=True):
        chosen = table[table["mutation"] == mutation]
        closed, alive = (
            chosen.pivot(index="mimic_cost", columns="generalisation", values=name).to_numpy()
            for name in ("closed", "alive")
        )
        closed = np.where(alive >= 0.5, closed, np.nan)
        image = panel.imshow(closed, cmap="Greens", vmin=0, vmax=1, origin="lower", aspect="auto")
        for (y, x), share in np.ndenumerate(closed):
            text = "lost" if np.isnan(share) else f"{round(share, 2) + 0:.2f}"
            panel.text(x, y, text, ha="center", va="center", color="w" if share > 0.6 else "k")
        panel.set(title=f"{letter}  mutation {mutation:g}", xlabel="generalisation")
        panel.set_xticks(range(len(widths)), [f"{width:g}" for width in widths])
        panel.set_yticks(range(len(costs)), [f"{cost:g}" for cost in costs])
        panel.grid(False)
    axes[0].set_ylabel("mimic_cost")
    figure.colorbar(image, ax=axes, label="share of the gap in looks closed")
    study.figure("evolving-mimicry-resemblance", figure, docs=True)
    study.table("resemblance", table, "Runs with mimics left, and the gap closed", digits=3)


def draw_rescue(study: Study) -> None:
    until, rows = study.pick(40, 5), []
    sizes = study.pick([1, 2, 5, 10, 20, 50, 100, 200], [1, 10])
    for mutation, size in itertools.product((0.1, 0), sizes):
        replicates = study.pick(200 if mutation else 50, 5)
        saved = int(ends(size, replicates, until, RESCUE, mutation=mutation)["alive"].sum())
        low, high = binomtest(saved, replicates).proportion_ci(method="wilson")
        rows.append((mutation, size, 30 * size, replicates, saved / replicates, low, high))
    names = ["mutation", "size", "mimics", "runs", "rescued", "low", "high"]
    table = pd.DataFrame(rows, columns=names)

    settings = {"size": 10, "replicates": 20, "seed": 1, "until": until, "record": ["breeding"]}
    result = abm.run("evolving-mimicry:rescue", **settings)
    figure, (counts, looks, chance) = panels(1, 3, 3.2)
    shade = colour(MODEL, "mimic")
    for _, run in result.agents.groupby("replicate"):
        look = {"color": shade if run["mimic"].iloc[-1] else GREY, "linewidth": 0.7}
        counts.plot(run["time"], run["mimic"], **look)
        looks.plot(run["time"], run["mimic.look.mean"], **look)
    counts.plot(result.limit["time"], result.limit["mimic"], **LIMIT)
    looks.plot(result.limit["time"], result.limit["mimic.look.mean"], **LIMIT)
    looks.plot(result.limit["time"], result.limit["defended.look.mean"], **GUIDE)
    counts.set_yscale("symlog", linthresh=1, linscale=0.3)
    counts.set(title="a  Mimics, at size 10", xlabel="year", ylabel="count after breeding", ylim=0)
    looks.set(title="b  Their mean look", xlabel="year", ylabel="look")
    entries = {"rescued": line(color=shade), "lost": line(color=GREY), "limit": line(**LIMIT)}
    entries["model species"] = line(**GUIDE)
    for mutation, ink in ((0.1, GREEN), (0, PURPLE)):
        part = table[table["mutation"] == mutation]
        reach = np.abs(part[["low", "high"]].T - part["rescued"])
        chance.errorbar(part["mimics"], part["rescued"], reach, fmt="o-", color=ink, elinewidth=1)
        entries[f"mutation {mutation:g}"] = dot(ink)
    chance.set(title=f"c  Alive in year {until}", xscale="log", xlabel="mimics at the start")
    chance.set_ylabel("share of runs")
    key(figure, entries)
    study.figure("evolving-mimicry-rescue", figure, docs=True)
    study.table("rescue", table, "The chance of rescue, with 95 % intervals", digits=3)


@style()
def main() -> None:
    study = Study(__doc__)
    draw_resemblance(study)
    draw_rescue(study)


if __name__ == "__main__":
    main()
