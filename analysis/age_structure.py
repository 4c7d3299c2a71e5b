"""Komori et al.: the content of Figs. 1-8 and Table 1, for the PDE and for agents.

The paper gives no profile parameters and no starting ages, so the curves are not the authors'.
"""

import numpy as np
import pandas as pd
from age_structure_times import total_restoration
from common import RUNS, Study
from drawing import (
    BLUE,
    EXACT,
    GREEN,
    GUIDE,
    LIMIT,
    ORANGE,
    PURPLE,
    VERMILION,
    band,
    count,
    key,
    line,
    panels,
)

import abm
from abm.models.age_structure.theory import Theory
from abm.plots import style

SCENARIO = "table1a-a"
SHADES = (GREEN, BLUE, PURPLE)
AGE, TIME = "age, $x$", "time, $t$ (lifespans)"
DEVIATION = r"constitution deviation, $\Delta$"
VARIED = {
    "birth_peak": ("$B_M$", [4.5, 5.5, 6.5]),
    "death_min": ("$D_m$", [0.2, 0.5, 0.8]),
    "risk_min": ("$P_m$", [1, 2, 4]),
}
NOTES = """
Fitted: birth_peak, death_min and risk_min, to each row's mean death, mean risk and prey total.
Agreement in those three columns proves nothing, and the predator total follows from them.
Not reproduced: the exact curves of Figs. 1-8, whose parameters the paper does not give, and the
simulated periods of Table 1a, which are longer than the PDE's. Nothing was tuned to them."""


def bins(table: pd.DataFrame) -> np.ndarray:
    return table.filter(like="prey.bin").to_numpy()


def deviation(theory: Theory, table: pd.DataFrame) -> pd.Series:
    return pd.Series(theory.constitution_deviation(bins(table)), table["time"])


def profiles(study: Study) -> None:
    """Figs. 1-3."""
    figure, (births, deaths, alive) = panels(1, 3, 3)
    ages, theory = np.linspace(0, 1, 201), Theory(SCENARIO)
    births.plot(ages, theory.birth(ages), **EXACT)
    deaths.plot(ages, theory.death(ages), label=r"death, $\delta$", **EXACT)
    deaths.plot(ages, theory.risk(ages), label="predation pressure, $p$", **GUIDE)
    for shade, name in zip(SHADES, (SCENARIO, "table1b-b", "table1b-c"), strict=True):
        theory = Theory(name)
        rest = theory.equilibrium()
        size = round(study.pick(100_000, 3000) / rest.prey)
        start = {"prey": rest.prey, "predator": rest.predator}
        settings = {"size": size, "replicates": 1, "seed": 1, "until": 2, "record_every": 2}
        runs = abm.run("age-structure", scenario=name, initial=start, **settings)
        counts = bins(runs.ages)[-1]
        shape = counts / counts.mean() * theory.survival(ages).mean()
        middles = (np.arange(len(counts)) + 0.5) / len(counts)
        alive.plot(middles, shape, "o", color=shade, markersize=3, label=f"agents, {name}")
        alive.plot(ages, theory.survival(ages), **LIMIT)
    births.set(title="a  Births (Fig. 1)", ylabel=r"birth rate, $\beta$")
    deaths.set(title="b  Deaths (Fig. 2)", ylabel="rate")
    alive.set(title="c  Equilibrium ages (Fig. 3)", ylabel=r"share alive, $\nu^*$")
    for axes in (births, deaths, alive):
        axes.set(xlabel=AGE, ylim=0)
    deaths.legend()
    alive.legend()
    study.figure("age-structure-profiles", figure)


def early_ages(study: Study) -> None:
    """Fig. 4."""
    result = abm.run(RUNS / "age-structure-constitution.toml", **study.pick({}, {"size": 500}))
    figure, grid = panels(2, 3, 4.4, sharex=True, sharey=True)
    theory, size = Theory(SCENARIO), result.experiment.size
    for axes, time in zip(grid.flat, np.arange(6) / 5, strict=True):
        agents, limit = (
            bins(table[np.isclose(table["time"], time)])[0] / size
            for table in (result.ages, result.limit_ages)
        )
        number = len(agents)
        edges, middles = np.linspace(0, 1, number + 1), (np.arange(number) + 0.5) / number
        axes.stairs(agents * number, edges, fill=True, color=BLUE, alpha=0.45)
        axes.plot(middles, limit * number, **LIMIT)
        axes.plot(middles, theory.constitution(number) * limit.sum() * number, **GUIDE)
        axes.set_title(f"$t$ = {time:g}")
    figure.supxlabel(AGE, size=9)
    figure.supylabel("prey per unit age, $n_1$ (Fig. 4)", size=9)
    entries = {f"one run at size {size:,g}": line(color=BLUE, alpha=0.45, linewidth=6)}
    key(figure, entries | {"PDE": line(**LIMIT), "the equilibrium's shape": line(**GUIDE)})
    study.figure("age-structure-early-ages", figure)


def constitution_restoration(study: Study) -> None:
    """Fig. 5, and the paper's claim that the speed hardly depends on the parameters."""
    figure, grid = panels(1, 3, 3.2, sharey=True)
    rows = []
    for axes, letter, (name, (symbol, values)) in zip(grid, "abc", VARIED.items(), strict=True):
        for shade, value in zip(SHADES, study.pick(values, values[:1]), strict=False):
            result = abm.run(
                RUNS / "age-structure-constitution.toml",
                parameters={name: value},
                **study.pick({}, {"size": 500}),
            )
            theory = Theory(SCENARIO, **{name: value})
            agents, limit = deviation(theory, result.ages), deviation(theory, result.limit_ages)
            axes.plot(agents, color=shade, label=f"{symbol} = {value:g}")
            axes.plot(limit, **LIMIT)
            early = [each.loc[0.2:1.2] for each in (limit, agents)]
            times = [-1 / np.polyfit(each.index, np.log(each), 1)[0] for each in early]
            rows.append([name, value, *times, theory.leading_mode().decay_time])
        axes.set(title=f"{letter}  {name} (Fig. 5{letter})", xlabel=TIME, yscale="log")
        axes.legend()
    grid[0].set_ylabel(DEVIATION)
    key(figure, {"one run": line(color=BLUE), "PDE": line(**LIMIT)})
    study.figure("age-structure-constitution", figure)
    columns = ["parameter", "value", "first stage: PDE", "first stage: agents", "second stage"]
    title = "Decay times: of the deviation from t = 0.2 to 1.2, and of the totals"
    study.table("stages", pd.DataFrame(rows, columns=columns), title, digits=3)


def two_stages(study: Study) -> None:
    """Fig. 6, and the floor that noise puts under the deviation."""
    quick = {"until": 8, "sweep": {"size": [100, 1000]}}
    result = abm.run(RUNS / "age-structure-restoration.toml", **study.pick({}, quick))
    figure, (ages, totals, deviations) = panels(1, 3, 3.3)
    theory, rows = Theory(SCENARIO), []
    for shade, (size, table) in zip(
        (GREEN, ORANGE, PURPLE), result.ages.groupby("size"), strict=False
    ):
        runs, counts = deviation(theory, table), bins(table)
        typical = np.sqrt((runs**2).groupby("time").mean())
        deviations.plot(typical, color=shade, linewidth=1, label=f"size {count(size)}")
        # Prey drawn independently from the equilibrium ages would give this root mean square.
        floor = np.sqrt((counts.shape[1] - 1) / (size * theory.equilibrium().prey))
        deviations.axhline(floor, **GUIDE)
        late = runs[runs.index > runs.index.max() / 2]
        rows.append([size, np.sqrt(np.mean(late**2)), floor])
    largest = result.where(size=size)
    deviations.plot(deviation(theory, largest.limit_ages), **LIMIT)
    deviations.set(title="c  Ages settle first", ylabel=DEVIATION, yscale="log", ylim=(1e-3, 1))
    deviations.set_xscale("symlog", linthresh=2, linscale=1.2)
    deviations.set_xticks([0, 1, 2, 5, 10, 20], ["0", "1", "2", "5", "10", "20"])
    deviations.set_xlim(0, runs.index.max())

    first = largest.ages[largest.ages["replicate"] == 0]
    density = bins(first).T / size * counts.shape[1]
    extent = (0, first["time"].max(), 0, 1)
    image = ages.imshow(density, origin="lower", aspect="auto", extent=extent)
    figure.colorbar(image, label="prey per unit age, $n_1$", pad=0.02)
    ages.set(title="a  The ages of one run", ylabel=AGE)

    for name, colour in (("prey", BLUE), ("predator", VERMILION)):
        rest = size * getattr(theory.equilibrium(), name)
        band(totals, (largest.agents[name] / rest).groupby(largest.agents["time"]), colour)
        totals.plot(largest.limit["time"], largest.limit[name] / rest, **LIMIT)
    totals.legend([line(color=BLUE), line(color=VERMILION)], ["prey", "predator"])
    totals.set(title="b  Totals settle slowly", ylabel="total ÷ its equilibrium")
    for axes in (ages, totals, deviations):
        axes.set_xlabel(TIME)
    deviations.legend(loc="lower left")
    key(figure, {"PDE": line(**LIMIT), "noise floor": line(**GUIDE)})
    study.figure("age-structure-stages", figure, docs=True)
    columns = ["size", "agents, late", "sqrt((bins - 1) / prey)"]
    title = "The noise floor under the deviation"
    study.table("floor", pd.DataFrame(rows, columns=columns), title, digits=3)


@style()
def main() -> None:
    study = Study(__doc__)
    for part in (profiles, early_ages, constitution_restoration, two_stages, total_restoration):
        part(study)
    print(NOTES)


if __name__ == "__main__":
    main()
