"""Shiba-Matsumoto & Seno's broods beside agents.

A bifurcation diagram, and which broods survive in the limit and among agents.
"""

import numpy as np
import pandas as pd
from common import RUNS, Study
from drawing import (
    GREEN,
    GREY,
    GUIDE,
    INK,
    ORANGE,
    PURPLE,
    band,
    count,
    dot,
    key,
    line,
    panels,
)

import abm
from abm.models.broods.theory import Theory
from abm.plots import colour, style

MODEL = abm.load_model("broods")
KINDS = {"equilibrium": "o", "cycle": "s", "quasiperiodic": "o", "chaos": "^", "unsettled": "x"}
THREE = (ORANGE, GREEN, PURPLE)


def broods_alive(agents: pd.DataFrame) -> pd.DataFrame:
    return agents.filter(like="prey.brood") > 0


def bifurcation(study: Study) -> None:
    thinned = study.pick(None, {"fecundity": [4, 15, 30, 45, 60, 85]})
    result = abm.run(RUNS / "broods-bifurcation.toml", sweep=thinned)
    size, until, cycle = result.experiment.size, result.experiment.until, 5
    shades = [colour(MODEL, f"prey.brood{j}", cycle=cycle) for j in range(cycle)]
    figure, (upper, middle, lower) = panels(3, 1, 6.6, sharex=True, height_ratios=[3, 3, 1.6])
    for panel, rows in ((upper, result.limit), (middle, result.agents)):
        late = rows[rows["time"] > until - 60 * cycle]
        for brood, shade in enumerate(shades):
            seen = late[(late["time"] % cycle == brood) & (late["adults"] >= 1)]
            panel.plot(seen["fecundity"], seen["adults"] / size, ".", color=shade, markersize=1.8,
                       markeredgewidth=0, rasterized=True)  # fmt: skip
        panel.set(ylabel="adult density", ylim=(-0.8, 30))
    upper.set_title("a  The limit, over its last 60 generations")
    middle.set_title(f"b  One run of agents at size {count(size)}")

    rows = []
    for fecundity in result.limit["fecundity"].unique()[:: study.pick(2, 1)]:
        found = abm.dynamics("broods:one-brood", parameters={"fecundity": fecundity})
        rows.append((fecundity, found.kind, found.period, found.lyapunov))
    table = pd.DataFrame(rows, columns=["fecundity", "kind", "period", "lyapunov"])
    lower.axhline(0, **GUIDE)
    for kind, marker in KINDS.items():
        points = table[table["kind"] == kind]
        lower.plot(
            points["fecundity"],
            points["lyapunov"],
            marker,
            color=INK,
            markersize=3.5,
            markerfacecolor=INK if kind in ("equilibrium", "chaos") else "white",
            label=kind,
        )
    turnover = table.loc[table["kind"] == "turnover", "fecundity"]
    lower.axvspan(turnover.min(), turnover.max(), color=GREY, alpha=0.2, linewidth=0)
    lower.text(turnover.mean(), -0.05, "broods\ntake turns", ha="center", va="center")
    lower.legend(
        loc="upper left", ncols=5, bbox_to_anchor=(0.4, 1.26), handletextpad=0, columnspacing=0.8
    )
    lower.set(title="c  The limit's largest Lyapunov exponent", ylabel="per year")
    lower.set_xlabel(r"fecundity, $\rho$")
    key(figure, {f"brood {j}": dot(shade) for j, shade in enumerate(shades)})
    study.figure("broods-bifurcation", figure, docs=True)

    state = table["kind"] + table["period"].map(str)
    stretches = table.groupby((state != state.shift()).cumsum()).agg(
        lowest=("fecundity", "min"),
        highest=("fecundity", "max"),
        kind=("kind", "first"),
        period=("period", "first"),
        lyapunov=("lyapunov", "max"),
    )
    study.table("bifurcation", stretches, "The limit's long run, by fecundity", digits=3)


def fates(fecundity: float, generation: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """In the limit: who is above `floor` in a generation, and who is not but gets common again."""
    rows = Theory("one-brood", fecundity=fecundity).trajectory(5 * 40 * generation - 1)
    adults = rows["adults"].to_numpy().reshape(-1, 5)
    densities = np.column_stack([adults, rows["predator"][::5]])[generation:]
    present = densities[0] > floor
    return present, ~present & (densities > 0.01).any(axis=0)


def survivors(study: Study) -> None:
    thinned = study.pick({}, {"sweep": {"fecundity": [2, 8, 14, 20, 26]}, "replicates": 32})
    result = abm.run(RUNS / "broods-survivors.toml", **thinned)
    agents, generation = result.agents, round(result.experiment.until / 5)
    alive = broods_alive(agents).assign(predator=agents["predator"] > 0)
    shares = alive.groupby([agents["size"], agents["fecundity"]]).mean()
    sizes, fecundities = shares.index.levels
    present, returning = np.stack(
        [fates(f, generation, 1 / sizes[-1]) for f in fecundities], axis=1
    )

    figure, axes = panels(4, 1, 6.2, sharex=True, sharey=True)
    views = {f"The limit, where it holds an individual at size {count(sizes[-1])}": present}
    views |= {f"Agents at size {count(size)}": shares.loc[size] for size in sizes[::-1]}
    for panel, letter, (title, view) in zip(axes, "abcd", views.items(), strict=True):
        mesh = panel.pcolormesh(fecundities, range(6), view.T, cmap="Blues", vmin=0, vmax=1)
        panel.axhline(4.5, color="white", linewidth=2)
        panel.set_yticks(range(6), [*(f"brood {j}" for j in range(5)), "predator"])
        panel.set_title(f"{letter}  {title}")
    column, row = np.nonzero(returning)
    (mark,) = axes[0].plot(fecundities[column], row, "o", color=INK, markerfacecolor="white")
    axes[-1].set_xlabel(r"fecundity, $\rho$")
    about = f"share of runs in which it is left after {generation} generations"
    figure.colorbar(mesh, ax=axes, label=about, aspect=40, pad=0.015)
    key(figure, {f"rarer now, but back above 0.01 within {40 * generation:,} generations": mark})
    study.figure("broods-survivors", figure, docs=True)

    table = shares.drop(columns="predator").sum(axis=1).unstack("size")
    table = table.rename(columns="size {:g}".format)
    table["limit: present"] = present[:, :5].sum(axis=1)
    table["limit: yet to return"] = returning[:, :5].sum(axis=1)
    study.table(
        "survivors", table.reset_index(), f"Broods after {generation} generations", digits=3
    )


def cicada(study: Study) -> None:
    result = abm.run(RUNS / "broods-cicada.toml", replicates=study.pick(None, 8))
    agents, years, cycle = result.agents, int(result.experiment.until), 17
    largest = agents["size"].max()
    decades = Theory("cicada").trajectory(years - 1)["log_adults"].to_numpy() / np.log(10)
    limit = decades.reshape(-1, cycle)
    first = agents[(agents["size"] == largest) & (agents["replicate"] == 0)]
    adults = first["adults"].to_numpy()[:years].reshape(-1, cycle)
    figure, (left, middle, right) = panels(1, 3, 3.9)
    look = {"cmap": "viridis", "vmin": -40, "vmax": 2, "aspect": "auto", "origin": "lower"}
    image = left.imshow(limit, **look)
    middle.imshow(np.ma.log10(adults / largest), **look)
    figure.colorbar(image, ax=middle, label="log$_{10}$ adult density", extend="min", aspect=25)
    left.set(title="a  The limit", xlabel="brood", ylabel="generation", xticks=range(0, cycle, 4))
    middle.set(
        title=f"b  One run at size {count(largest)}", xlabel="brood", xticks=range(0, cycle, 4)
    )
    middle.sharey(left)

    left_alive, entries, rows = broods_alive(agents).sum(axis=1), {}, []
    for shade, (size, runs) in zip(
        THREE, agents[agents["time"] % cycle == 0].groupby("size"), strict=True
    ):
        alive = left_alive[runs.index].groupby(runs["time"] / cycle)
        band(right, alive, shade)
        entries[f"size {count(size)}"] = line(color=shade)
        below = limit < -np.log10(size)
        returns = (np.maximum.accumulate(below) & (limit > 0)).any(axis=0)
        no_predator = (runs.groupby("replicate")["predator"].last() == 0).mean()
        rows.append(
            (size, alive.mean().iloc[-1], no_predator, below.any(axis=0).sum(), returns.sum())
        )
    right.legend(entries.values(), entries.keys())
    right.set(title="c  Broods alive among agents", xlabel="generation", ylim=(0, cycle + 0.5))
    right.set_yticks([0, 5, 10, 15])
    study.figure("broods-cicada", figure, docs=True)
    names = [
        "size",
        "agents: mean left",
        "predator lost",
        "limit: fall below one individual",
        "and return above 1",
    ]
    title = (
        f"Broods of cicada in {len(limit)} generations. The limit's lowest is 1e{limit.min():.0f}"
    )
    study.table("cicada", pd.DataFrame(rows, columns=names), title, digits=3)


@style()
def main() -> None:
    study = Study(__doc__)
    for part in (bifurcation, survivors, cicada):
        part(study)


if __name__ == "__main__":
    main()
