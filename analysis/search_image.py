"""Seno & Kohno's results beside agents.

Their Figs. 3 and 4, their relation between keen and naive predators, the day and year of
extinction, and where days of finite length break their equilibrium approximation.
"""

import math
from functools import partial

import numpy as np
import pandas as pd
from common import RUNS, Study
from drawing import (
    EXACT,
    GREEN,
    GREY,
    GUIDE,
    LIMIT,
    ORANGE,
    PURPLE,
    area,
    band,
    dot,
    key,
    line,
    panels,
    whiskers,
)
from matplotlib.axes import Axes
from scipy import stats

import abm
from abm.models.search_image.theory import Theory
from abm.plots import colour, label, style

MODEL = abm.load_model("search-image")
PREY = ["defended", "mimic"]
IMAGES = ["predator.naive", "predator.keen", "predator.averse"]
DEFENDED = colour(MODEL, "defended")
THREE = (ORANGE, GREEN, PURPLE)


def run(study: Study, name: str, **settings: object) -> abm.Result:
    return abm.run(RUNS / f"search-image-{name}.toml", replicates=study.pick(None, 32), **settings)


def by_day(rows: pd.DataFrame) -> pd.DataFrame:
    """The start and the dusks of the first season, with their day."""
    season = rows[rows["stage"] != "breeding"]
    return season.assign(day=(season["time"] * Theory().settings.season_days).round())


def first_zero(agents: pd.DataFrame, by: list[str], clock: str) -> pd.Series:
    """When each run first has no defended prey; inf if it never does."""
    gone = agents[clock].where(agents["defended"] == 0, math.inf)
    return gone.groupby([agents[name] for name in [*by, "replicate"]]).min()


def seasons(study: Study) -> None:
    """Fig. 3's daily curves, and the images on a day of each panel."""
    figure, axes = panels(2, 2, 5.6, sharey="row", height_ratios=[3, 2])
    titles = {"fig3a": "a  Both prey outlast the season", "fig3b": "b  Both are eaten up"}
    days = {"fig3a": ("c", 1, 0.08), "fig3b": ("d", 30, 2)}  # a panel's day, and how much of it
    for (top, bottom), (scenario, title) in zip(axes.T, titles.items(), strict=True):
        times = sorted({0, *np.geomspace(0.002, 2, 28).round(4), *np.linspace(0, 2, 21).round(4)})
        result = run(study, "season", scenario=scenario, within={"dusk": times})
        size, length = result.experiment.size, result.experiment.parameters["day_length"]
        letter, day, span = days[scenario]
        agents, limit = by_day(result.within), by_day(result.limit_within)
        for rows in (agents, limit):
            rows["days"] = rows["day"] - 1 + rows["elapsed"] / length
        chosen = f"day == {day} and elapsed <= {span}"
        for panel, columns, x, runs, exact in (
            (top, PREY, "days", agents, limit),
            (bottom, IMAGES, "elapsed", agents.query(chosen), limit.query(chosen)),
        ):
            for column in columns:
                band(panel, (runs[column] / size).groupby(runs[x]), colour(MODEL, column))
                panel.plot(exact[x], exact[column] / size, **LIMIT)
        if last := Theory(scenario).extinction_day():
            top.axvline(last, **GUIDE)
            top.text(last + 0.7, 30, f"eq. 12: day {last}")
        top.set(title=title, xlabel="days of foraging")
        bottom.set(title=f"{letter}  Day {day}", xlabel="time since dawn")
    axes[0, 0].set_ylabel("prey density")
    axes[1, 0].set_ylabel("share of predators")
    entries = {label(MODEL, column): line(color=colour(MODEL, column)) for column in PREY + IMAGES}
    key(figure, entries | {"90 % of runs": area(GREY, 0.3), "eq. 1": line(**LIMIT)}, 4)
    study.figure("search-image-fig3", figure, docs=True)


def keen_and_naive(study: Study) -> None:
    """The paper's relation between p⁺ and p⁰, on the first day, for three strengths of image."""
    figure, axes = panels(1, 3, 3.1, sharey=True)
    result, rows = run(study, "images"), []
    size, tint = result.experiment.size, colour(MODEL, "predator.keen")
    for panel, letter, (ratio, agents) in zip(
        axes, "abc", result.within.groupby("keen_ratio"), strict=True
    ):
        theory = Theory("fig3a", keen_ratio=ratio)
        dawn = (theory.settings.defended, theory.settings.mimic, 1.0)
        relation = np.vectorize(partial(theory.keen_given_naive, dawn))
        shares = (agents[IMAGES] / size).groupby(agents["elapsed"])
        few, means = agents[agents["replicate"] < 20], shares.mean()
        panel.plot(*(few[c] / size for c in IMAGES[:2]), ".", color=tint, alpha=0.3, markersize=3)
        panel.plot(*(means[c] for c in IMAGES[:2]), "o", color=tint, markersize=5, zorder=3)
        panel.plot(naive := np.linspace(0, 1, 400), relation(naive), **EXACT, zorder=4)
        panel.set(title=f"{letter}  $c^+$ = {ratio:.3g}", xlabel="naive share, $p^0$")
        gaps = means["predator.keen"] - relation(means["predator.naive"])
        rows.append((ratio, means["predator.keen"].max(), gaps.abs().max()))
    axes[0].set_ylabel("keen share, $p^+$")
    single = line(color=tint, marker=".", linestyle="", alpha=0.4)
    key(figure, {"20 runs": single, "mean of all runs": dot(tint), "the relation": line(**EXACT)})
    study.figure("search-image-images", figure, docs=True)
    table = pd.DataFrame(rows, columns=["keen_ratio", "peak keen share", "greatest gap"])
    study.table("images", table, "Mean agents beside the relation between p⁺ and p⁰", digits=3)


def equilibria(study: Study) -> None:
    result = run(study, "equilibria", sweep=study.pick(None, {"keep_averse": [0.3, 0.6, 0.9]}))
    experiment, rows = result.experiment, []
    figure, axes = panels(1, 3, 3.3, sharey=True)

    def theory(growth: float, keep: float) -> Theory:
        return Theory(**{**experiment.parameters, "mimic_growth": growth, "keep_averse": keep})

    for panel, letter, (growth, agents) in zip(
        axes, "abc", result.agents.groupby("mimic_growth"), strict=True
    ):
        curve = [theory(growth, keep) for keep in np.linspace(0.2, 1, 400)]
        curve = [point for point in curve if point.can_persist()]
        tolls = [point.toll() for point in curve]
        panel.plot(tolls, [point.equilibrium() for point in curve], **LIMIT)
        panel.plot(tolls, [point.threshold() for point in curve], **GUIDE)
        toll = agents["keep_averse"].map(lambda keep, growth=growth: theory(growth, keep).toll())
        for column, dot_size in zip(PREY, (6, 3.5), strict=True):  # so that both show at zero
            densities = agents[column] / experiment.size
            whiskers(panel, densities.groupby(toll), colour(MODEL, column), dot_size)
        panel.set(title=f"{letter}  $r_X$ = {growth:g}", xlabel="a season's toll, $m_c$")
        for keep, ends in agents.groupby("keep_averse")[PREY]:
            point, means = theory(growth, keep), ends.mean() / experiment.size
            rows.append((growth, point.toll(), *point.equilibrium(), *means, *(ends == 0).mean()))
    axes[0].set_ylabel("density at the start of a season")
    entries = {label(MODEL, column): dot(colour(MODEL, column)) for column in PREY}
    key(figure, entries | {"$M^*$ and $X^*$": line(**LIMIT), "threshold, eq. 17": line(**GUIDE)})
    study.figure("search-image-fig4", figure, docs=True)
    names = ["r_X", "m_c", "M*", "X*", "mean M", "mean X", "M lost", "X lost"]
    title = f"Equilibria, and agents after {experiment.until:g} years"
    study.table("equilibria", pd.DataFrame(rows, columns=names), title, digits=4)


def extinction_day(study: Study, panel: Axes) -> None:
    result = run(study, "extinction-day")
    days = first_zero(by_day(result.agents), ["initial.defended"], "day").groupby(level=0)
    starts = np.linspace(0.5, 45, 900)
    panel.plot(starts, [Theory(defended=start).extinction_day() for start in starts], **EXACT)
    whiskers(panel, days, DEFENDED)
    panel.set(
        title="a  Day, eq. 12", xlabel="model species at the start", ylabel="day of extinction"
    )
    table = days.agg(["median", "min", "max"]).reset_index()
    table.insert(1, "eq. 12", [Theory(defended=x).extinction_day() for x in table.iloc[:, 0]])
    study.table("extinction-day", table, f"Day of extinction, {result.experiment.size:g} predators")


def extinction_year(study: Study, panel: Axes) -> None:
    result = run(study, "extinction-year", sweep=study.pick(None, {"initial.defended": [50, 90]}))
    years = first_zero(result.agents, ["initial.defended"], "time").groupby(level=0)

    def year(start: float) -> int | None:
        return Theory(**result.experiment.parameters, defended=start).extinction_year()

    starts = np.linspace(42, 128, 900)
    panel.plot(starts, [year(start) for start in starts], **EXACT)
    whiskers(panel, years, DEFENDED)
    panel.set(title="b  Year, eq. 19", xlabel="model species at the start", ylim=0)
    panel.set_ylabel("year of extinction")
    table = years.agg(["median", "min", "max"]).reset_index()
    table.insert(1, "eq. 19", table.iloc[:, 0].map(year))
    study.table(
        "extinction-year", table, f"Year of extinction, {result.experiment.size:g} predators"
    )


def threshold(study: Study, panel: Axes) -> None:
    result, rows = run(study, "threshold"), []
    for shade, (size, agents) in zip(THREE, result.agents.groupby("size"), strict=True):
        lost = (agents["defended"] == 0).groupby(agents["time"])
        years, runs = int(result.experiment.until), result.experiment.replicates
        exact = Theory("threshold").extinction_probability(size=size, years=years)
        panel.plot([0, *exact.index], [0, *exact], **EXACT)
        panel.plot(lost.mean(), "o", color=shade)
        panel.text(years, exact[years] + 0.03, f"size {size:g}", ha="right")
        interval = stats.binomtest(int(lost.sum().iloc[-1]), runs).proportion_ci()
        rows.append((size, exact[years], lost.mean().iloc[-1], *interval))
    panel.set(title="c  Above the threshold", xlabel="year", ylabel="share of runs extinct")
    panel.set_ylim(top=0.5)
    table = pd.DataFrame(rows, columns=["size", "exact", "agents", "95 % low", "95 % high"])
    study.table("threshold", table, "Lost by year 10, where the limit persists", digits=4)


def extinctions(study: Study) -> None:
    figure, axes = panels(1, 3, 3.3)
    for draw, panel in zip((extinction_day, extinction_year, threshold), axes, strict=True):
        draw(study, panel)
    key(figure, {"agents": dot(DEFENDED), "closed form (a, b), Markov chain (c)": line(**EXACT)})
    study.figure("search-image-extinction", figure, docs=True)


def finite_days(study: Study) -> None:
    figure, (left, right) = panels(1, 2, 3.5)
    theory = Theory("fig3a")
    result = run(study, "day-length", sweep=study.pick(None, {"day_length": [0.01, 0.1, 1]}))
    size, axes = result.experiment.size, ["initial.mimic", "day_length"]

    def eaten(rows: pd.DataFrame, by: list[str]) -> pd.Series:
        counts = by_day(rows).groupby(by)["defended"]
        return (counts.first() - counts.last()) / size

    agents, limit = eaten(result.agents, [*axes, "replicate"]), eaten(result.limit, axes)
    for shade, mimics in zip(THREE, limit.index.levels[0], strict=True):
        left.plot(limit[mimics], **LIMIT)
        whiskers(left, agents[mimics].groupby("day_length"), shade)
    left.axhline(theory.toll(), **GUIDE)
    left.set(title="a  Short days", xscale="log", xlabel=r"day length, $\tau$")
    left.set_ylabel("model species eaten in a season")
    shades = zip(THREE, limit.index.levels[0], strict=True)
    left.legend(*zip(*[(dot(c), f"mimic density {x:.3g}") for c, x in shades], strict=True))
    table = (limit / theory.toll()).unstack(0).add_prefix("mimic ").reset_index()
    study.table("day-length", table, "The limit's toll as a share of m_c", digits=4)

    result = run(study, "season", scenario="fig3b", sweep={"size": [10, 1000]})
    exact = by_day(abm.limit("search-image:fig3b", size=1)).set_index("day")["defended"]
    right.plot(exact, **LIMIT)
    floor = 1e-7  # stands for zero
    right.plot(
        [max(Theory("fig3b").defended_at_dawn(day + 1), floor) for day in exact.index], **GUIDE
    )
    agents = by_day(result.agents)
    few = agents[(agents["size"] == 1000) & (agents["replicate"] < 20)]
    paths = few.pivot(index="day", columns="replicate", values="defended") / 1000
    right.plot(paths.clip(floor), color=DEFENDED, linewidth=0.6, alpha=0.6, zorder=1)
    right.set(title="b  Scarce prey, $\\tau$ = 2", yscale="log", xlim=(22, 40), ylim=(floor, 20))
    right.set(xlabel="day of the season", ylabel="model species at dusk")
    right.legend([line(color=DEFENDED, linewidth=0.6)], ["20 runs at size 1,000"])
    key(figure, {"limit": line(**LIMIT), "equilibrium approximation": line(**GUIDE)})
    study.figure("search-image-finite-days", figure, docs=True)
    days = first_zero(agents, ["size"], "day").groupby("size").agg(["median", "min", "max"])
    title = f"Day of extinction in fig3b. Eq. 12 gives 30; the limit ends at {exact.iloc[-1]:.2g}"
    study.table("fig3b", days.reset_index(), title)


@style()
def main() -> None:
    study = Study(__doc__)
    for part in (seasons, keen_and_naive, equilibria, extinctions, finite_days):
        part(study)


if __name__ == "__main__":
    main()
