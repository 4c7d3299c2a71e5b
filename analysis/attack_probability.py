"""Kato & Takada's results beside agents.

Outcomes over (A, B), the basins of `bistable`, and a gradient of habitats along which small
populations, unlike the limit, leave the model species alone.
"""

import numpy as np
import pandas as pd
from common import RUNS, Study
from drawing import (
    BLUE,
    EXACT,
    GREEN,
    GUIDE,
    INK,
    LIMIT,
    ORANGE,
    PURPLE,
    VERMILION,
    area,
    count,
    key,
    line,
    panels,
)
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.patches import Wedge
from scipy.integrate import solve_ivp

import abm
from abm.models.attack_probability.theory import Theory
from abm.plots import style

# What is left, in the order of 2 × (defended prey present) + (mimics present).
ENDS = {
    "neither": "#dddddd",
    "mimic only": VERMILION,
    "model species only": BLUE,
    "coexistence": GREEN,
}


def run(study: Study, name: str, **thinned: list[float]) -> abm.Result:
    quick = {"replicates": 16, "sweep": {k.replace("__", "."): v for k, v in thinned.items()}}
    return abm.run(RUNS / f"attack-probability-{name}.toml", **study.pick({}, quick))


def shares(rows: pd.DataFrame, by: list[str], least: float = 1) -> pd.DataFrame:
    """The share of rows that end in each of `ENDS`. A prey is present from a count of `least`."""
    end = 2 * (rows["defended"] >= least) + (rows["mimic"] >= least)
    table = pd.DataFrame({name: end == code for code, name in enumerate(ENDS)})
    return table.groupby([rows[name] for name in by]).mean()


def paint(axes: Axes, outcomes: pd.DataFrame) -> None:
    """A map of outcomes, striped where the start decides between two."""
    for outcome in np.unique(outcomes):
        shades = [ENDS.get(name, "white") for name in outcome.split(" or ")]
        region = axes.contourf(
            outcomes.columns, outcomes.index, outcomes == outcome, [0.5, 2],
            colors=shades[:1], hatches=["\\\\" if shades[1:] else None],
        )  # fmt: skip
        region.set(edgecolor=shades[-1], linewidth=0)


def outcomes(study: Study) -> None:
    result = run(study, "outcomes", defended_catch=[0.5, 1.5, 2.5], mimic_catch=[0.5, 1.5])
    cells = study.pick(60, 8)
    a, b = (np.arange(-0.5, top * cells + 1).clip(0) / cells for top in (3, 2))
    theory = Theory("bistable")
    figure, (left, right) = panels(1, 2, 4, sharex=True, sharey=True)
    paint(left, theory.outcome_map(a, b))
    agents = shares(result.agents, ["defended_catch", "mimic_catch"])
    for centre, ends in agents.iterrows():
        angles = 90 + 360 * np.cumsum([0, *ends])
        for shade, start, stop in zip(ENDS.values(), angles, angles[1:], strict=False):
            if stop > start:
                right.add_patch(Wedge(centre, 0.085, start, stop, color=shade, linewidth=0))
    for panel in (left, right):
        panel.plot([1, 1, 2], [0, 1, 2], **EXACT)
        panel.plot([1, 3], [1, 1], **GUIDE)
        panel.set(xlim=(0, 3), ylim=(0, 2), aspect=1, xlabel="$A$, predation on the model species")
    left.set(title="a  The limit", ylabel="$B$, predation on the mimic")
    right.set_title(f"b  Agents at size {result.experiment.size:g}")
    lines = {
        "left of this, Theorem 3 gives $E_+$": line(**EXACT),
        "below this, $E_y$ attracts": line(**GUIDE),
    }
    key(figure, {name: area(shade) for name, shade in ENDS.items()} | lines, 3)
    study.figure("attack-probability-outcomes", figure, docs=True)

    predicted = theory.outcome_map(*agents.index.levels).unstack().to_numpy()
    table = agents.groupby(predicted).mean().rename_axis("the limit allows")
    table.insert(0, "points", agents.groupby(predicted).size())
    study.table("outcomes", table.reset_index(), "How runs end, by region of (A, B)", digits=3)


def separatrix(theory: Theory) -> np.ndarray:
    """The boundary between the basins: the two paths that lead into the saddle, from below up."""
    saddle = np.array(theory.coexistence()[0][:2])

    def too_far(_: float, prey: np.ndarray) -> float:
        return 3 - prey.max()

    too_far.terminal = True
    below, above = (
        solve_ivp(lambda _, prey: theory.rates(*prey), (0, -60), saddle * (1 + nudge),
                  events=too_far, rtol=1e-9, max_step=0.05).y
        for nudge in (-1e-7, 1e-7)
    )  # fmt: skip
    return np.hstack([below[:, ::-1], above])


def basins(study: Study) -> None:
    theory, starts = Theory("bistable"), ["initial.mimic", "initial.defended"]
    boundary = separatrix(theory)
    figure, (left, right) = panels(1, 2, 3.7)
    result = run(study, "basins", initial__defended=[0.2, 0.5, 0.8], initial__mimic=[0.3, 0.7, 1.1])
    grid = shares(result.agents, starts)["coexistence"].unstack()
    mesh = left.pcolormesh(grid.columns, grid.index, grid, cmap="Greens", vmin=0, vmax=1.0)
    left.set(xlim=left.get_xlim(), ylim=left.get_ylim())
    figure.colorbar(mesh, ax=left, label="share of runs that coexist", aspect=25)
    left.plot(*boundary, **LIMIT)
    left.plot(*theory.coexistence()[0][:2], "o", color=INK, markerfacecolor="white", markersize=6)
    left.set(title=f"a  Agents at size {result.experiment.size:g}", ylabel="mimics at the start")

    result = run(study, "boundary", size=[10, 30, 300], initial__defended=[0.2, 0.5, 0.8])
    mimics = result.experiment.initial["mimic"]
    crossing = np.interp(mimics, boundary[1], boundary[0])
    across = shares(result.agents, ["initial.defended", "size"])["coexistence"].unstack()
    for shade, size in zip((ORANGE, GREEN, PURPLE), across, strict=True):
        right.plot(across[size], "o-", color=shade, label=f"size {count(size)}")
    right.plot([across.index[0], crossing, crossing, across.index[-1]], [0, 0, 1, 1], **LIMIT)
    right.set(title=f"b  Across the boundary, at {mimics:g} mimics")
    right.legend(loc="upper left")
    for panel in (left, right):
        panel.set_xlabel("model species at the start")
    saddle = line(color=INK, marker="o", markerfacecolor="white", markersize=6, linestyle="")
    key(figure, {"the limit's boundary between its basins": line(**LIMIT), "saddle": saddle})
    study.figure("attack-probability-basins", figure, docs=True)
    title = f"Share of runs that coexist. The limit does from a start above {crossing:.4f}"
    study.table("basins", across.add_prefix("size ").reset_index(), title, digits=3)


def habitats(study: Study) -> None:
    result = run(study, "habitats", defended_capacity=[0.5, 2, 4, 6])
    agents = shares(result.agents, ["size", "defended_capacity"])
    limit = shares(result.limit, ["defended_capacity"])
    views = {"The limit": limit} | {
        f"Size {size:g}": agents.loc[size] for size in agents.index.levels[0][::-1]
    }
    figure, axes = panels(1, len(views), 3, sharey=True)
    for panel, letter, (title, ends) in zip(axes, "abcd", views.items(), strict=True):
        order = list(ENDS)[::-1]
        panel.stackplot(
            ends.index,
            ends[order].T,
            colors=[ENDS[name] for name in order],
            step="mid",
            linewidth=0,
        )
        panel.set(title=f"{letter}  {title}", xlim=ends.index[[0, -1]], ylim=(0, 1))
    axes[0].set_ylabel("share of habitats")
    figure.supxlabel("carrying capacity of the model species, $K_1$", fontsize="medium")
    key(figure, {name: area(shade) for name, shade in ENDS.items()})
    study.figure("attack-probability-habitats", figure, docs=True)
    table = pd.DataFrame({title: ends.mean() for title, ends in views.items()}).T
    title = f"Share of all habitats at time {result.experiment.until:g}"
    study.table("habitats", table.reset_index(names="population"), title, digits=3)


@style()
@rc_context({"hatch.linewidth": 4.2})
def main() -> None:
    study = Study(__doc__)
    for part in (outcomes, basins, habitats):
        part(study)


if __name__ == "__main__":
    main()
