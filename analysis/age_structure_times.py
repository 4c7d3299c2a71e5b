"""Figs. 7 and 8 and Table 1 of Komori et al. It is the second half of age_structure.py."""

import math

import numpy as np
import pandas as pd
from common import RUNS, Study
from drawing import BLUE, GREEN, GUIDE, LIMIT, PURPLE, key, line, panels
from scipy.interpolate import CubicSpline

import abm
from abm.models.age_structure.theory import Equilibrium, Mode, Theory

# Table 1 as printed: the equilibrium; then the decay time, simulated and by linear analysis;
# then the period, likewise.
PRINTED = {
    "table1a-a": (Equilibrium(2.33, 1.05, 2.23, 16.9, 0.576), (3.99, 4.00), (11.2, 10.5)),
    "table1a-b": (Equilibrium(2.14, 0.434, 2.27, 24.2, 0.749), (3.99, 4.00), (8.96, 8.39)),
    "table1a-c": (Equilibrium(2.16, 0.950, 2.22, 15.4, 0.543), (3.99, 4.00), (11.8, 11.1)),
    "table1b-a": (Equilibrium(2.16, 1.07, 5.20, 0.195, 0.210), (16.7, 16.1), None),
    "table1b-b": (Equilibrium(2.18, 1.63, 2.17, 2.49, 0.254), (5.39, 5.15), None),
    "table1b-c": (Equilibrium(1.65, 1.16, 2.18, 1.14, 0.225), (16.2, 15.9), None),
}
SHADES = dict(zip("abc", (GREEN, BLUE, PURPLE), strict=True))
PUSH = 1.5  # agents start with this many times the equilibrium's prey, and with its inverse


def late_mode(prey: pd.Series, oscillates: bool) -> Mode:
    """The paper's method: from the peaks and troughs, or else from the final gradient.

    It works on differences, so that it needs no value for the equilibrium.
    """
    if not oscillates:
        steps = prey.iloc[-21::10].diff()
        return Mode(complex(np.log(steps.iloc[2] / steps.iloc[1]) / np.diff(steps.index)[0]))
    turns = turning_points(prey).iloc[-4:]
    swings = turns.diff().abs().dropna()
    decay = np.polyfit(swings.index, np.log(swings), 1)[0]
    return Mode(complex(decay, math.pi / np.diff(turns.index).mean()))


def turning_points(prey: pd.Series) -> pd.Series:
    curve = CubicSpline(prey.index, prey)
    times = curve.derivative().roots(extrapolate=False)
    return pd.Series(curve(times), times)[times > 3]


def fitted_mode(counts: np.ndarray) -> Mode:
    """From counts by start, replicate, whole time and species.

    The gap between the two starts, in logarithms, cancels the curvature of second order. The
    matrix that best takes that gap from one time to the next has the modes as its eigenvalues.
    """
    low, high = np.log(counts.mean(axis=1))
    gap = (high - low)[1:]
    roots = np.linalg.eigvals(np.linalg.lstsq(gap[:-1], gap[1:])[0])
    return Mode(complex(np.log(complex(max(roots, key=abs)))))


def from_agents(study: Study, name: str, rest: Equilibrium) -> tuple[Mode, Mode, list[Mode]]:
    """The same fit to the PDE, to the agents, and to resamples of their replicates."""
    result = abm.run(
        RUNS / "age-structure-table.toml",
        scenario=name,
        initial={"predator": rest.predator},
        sweep={"initial.prey": [rest.prey / PUSH, rest.prey * PUSH]},
        size=round(study.pick(50_000, 2000) / rest.prey),
        **study.pick({}, {"replicates": 8}),
    )
    replicates = result.experiment.replicates
    limit = result.limit[["prey", "predator"]].to_numpy().reshape(2, 1, -1, 2)
    counts = result.agents[["prey", "predator"]].to_numpy().reshape(2, replicates, -1, 2)
    draws = np.random.default_rng(1).integers(replicates, size=(1000, replicates))
    return fitted_mode(limit), fitted_mode(counts), [fitted_mode(counts[:, d]) for d in draws]


def total_restoration(study: Study) -> None:
    figure, grid = panels(2, 2, 5.6)
    equilibria, times = [], []
    for name in study.pick(list(PRINTED), ["table1a-a", "table1b-b"]):
        printed, decay_times, periods = PRINTED[name]
        theory, shade = Theory(name), SHADES[name[-1]]
        rest, root = theory.equilibrium(), theory.leading_mode()
        equilibria += [[name, "paper", *printed], [name, "ours", *rest]]

        until = round(5 * root.decay_time) + study.pick(35, 0)
        limit = abm.limit("age-structure", scenario=name, size=1, until=until)
        prey = limit.set_index("time")["prey"]
        size = round(study.pick(50_000, 1000) / max(rest.prey, 1))
        run = abm.run("age-structure", scenario=name, size=size, replicates=1, seed=1, until=until)
        agents = run.agents.set_index("time")["prey"] / size
        course, decay = grid[:, 0 if periods else 1]
        course.plot(agents, color=shade, label=f"row {name[-1]}")
        course.plot(prey, **LIMIT)
        decay.plot((agents - rest.prey).abs(), color=shade, linewidth=0.6, alpha=0.7)
        gap = ((turning_points(prey) if periods else prey) - rest.prey).abs()
        decay.plot(gap, marker="o" if periods else "", markersize=3, **LIMIT)
        course.axhline(rest.prey, **GUIDE)

        same_fit, fit, resamples = from_agents(study, name, rest)
        modes = [theory.two_by_two(printed)[0], root, late_mode(prey, bool(periods)), same_fit, fit]
        for quantity, paper in (("decay_time", decay_times), ("period", periods)):
            if paper:
                spread = [getattr(mode, quantity) for mode in resamples]
                interval = np.quantile(spread, [0.025, 0.975], method="nearest")
                ours = [getattr(mode, quantity) for mode in modes]
                times.append([name, quantity.replace("_", " "), *paper, *ours, *interval])

    titles = [
        ("a  Case 1: a damped oscillation (Fig. 7)", "b  Case 2: no oscillation (Fig. 7)"),
        ("c  Its peaks and troughs (Fig. 8a)", "d  Its final gradient (Fig. 8b)"),
    ]
    for row, names, label in zip(grid, titles, ("prey, $N_1$", "$|N_1 - N_1^*|$"), strict=True):
        for axes, title in zip(row, names, strict=True):
            axes.set(title=title, xlabel="time, $t$ (lifespans)", ylabel=label)
    for course, decay in grid.T:
        course.legend()
        decay.set(yscale="log", ylim=1e-4)
    key(figure, {"one run": line(color=BLUE), "PDE": line(**LIMIT), "equilibrium": line(**GUIDE)})
    study.figure("age-structure-totals", figure)

    columns = ["row", "source", "birth", "death (fitted)", "risk (fitted)", "prey (fitted)"]
    table = pd.DataFrame(equilibria, columns=[*columns, "predator"])
    study.table("table1-equilibria", table, "Table 1: the equilibrium and its means", digits=4)
    columns = ["row", "time", "paper", "paper LSA", "eqs. 23-24", "exact root", "PDE"]
    table = pd.DataFrame(times, columns=[*columns, "PDE, agents' fit", "agents", "low", "high"])
    study.table("table1-times", table, "Table 1: the times, with a 95 % interval", digits=4)
