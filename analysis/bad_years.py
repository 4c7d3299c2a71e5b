"""How far bad years move Seno & Kohno's threshold, and from what size they outweigh chance.

Each year's growth r_M of the model species is drawn from a gamma law. Days are endless, as in the
paper's theory. The model species is then independent of the mimic, which is left out.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import Study
from drawing import BLUE, GREEN, GUIDE, INK, ORANGE, VERMILION, dot, key, line, panels
from matplotlib.axes import Axes
from scipy.optimize import brentq

import abm
from abm.models.search_image.theory import Theory
from abm.plots import style

PAPER = Theory()
TOLL, CROWDING = PAPER.toll(), PAPER.settings.defended_crowding
THRESHOLD = (1 + np.sqrt(CROWDING * TOLL)) ** 2  # eq. 16
YEARS, WEATHERS = 50, 20_000
NEAR = 6.5  # a mean r_M that is 4 % above the threshold
TINTS = {0.0: INK, 0.01: BLUE, 0.03: GREEN, 0.05: BLUE, 0.1: ORANGE, 0.2: GREEN, 0.3: VERMILION}


def run(growth: float, cv: float, size: float, replicates: int, until: int = YEARS) -> abm.Result:
    drawn = {"draw": f"Gamma({growth}, {growth * cv})", "every": 1} if cv else growth
    return abm.run(
        "search-image",
        parameters={"day_length": np.inf, "defended_growth": drawn},
        initial={"mimic": 0},
        size=size,
        replicates=replicates,
        until=until,
        record="breeding",
        within={"dusk": []},
        seed=round(1000 * (growth + 100 * cv) + size),
    )


def lost_among_agents(growth: float, cv: float, size: float, replicates: int) -> tuple:
    table = abm.extinction(run(growth, cv, size, replicates)).table.set_index("column")
    return tuple(table.loc["defended", ["probability", "low", "high"]])


def lost_in_the_limit(growth: float, cv: float) -> float:
    """The share of weathers in which eq. 15 loses the model species by the last year."""
    rng, defended = np.random.default_rng(1), np.full(WEATHERS, PAPER.settings.defended)
    for _ in range(YEARS):
        left = np.maximum(defended - TOLL, 0)
        luck = rng.gamma(cv**-2, cv**2, WEATHERS) if cv else 1
        defended = growth * luck * left / (1 + CROWDING * left)
    return float(np.mean(defended == 0))


def growth_needed(cv: float, risk: float) -> float:
    return brentq(lambda growth: lost_in_the_limit(growth, cv) - risk, 5, 40, xtol=1e-3)


def whiskers(axes: Axes, x: pd.Series, table: pd.DataFrame, tint: str) -> None:
    reach = 100 * np.abs(table[["low", "high"]].to_numpy().T - table["lost"].to_numpy())
    axes.errorbar(x, 100 * table["lost"], reach, fmt="o", color=tint, markersize=3.5, elinewidth=1)


def thresholds(study: Study, axes: Axes) -> None:
    lines, grid = [], np.linspace(5.8, 10, study.pick(85, 10))
    for cv in study.pick((0.0, 0.1, 0.2, 0.3), (0.2,)):
        half, safe = growth_needed(cv, 0.5), growth_needed(cv, 0.05)
        axes.plot(grid, [100 * lost_in_the_limit(r, cv) for r in grid], color=TINTS[cv], lw=1)
        found = [lost_among_agents(r, cv, 100, study.pick(400, 20)) for r in (half, safe) if cv]
        if found:
            table = pd.DataFrame(found, columns=["lost", "low", "high"])
            whiskers(axes, pd.Series([half, safe]), table, TINTS[cv])
        shares = [each[0] for each in found] or [np.nan] * 2
        lines.append((cv, half, 100 * (half / THRESHOLD - 1), safe, *shares))
    axes.axvline(THRESHOLD, **GUIDE)
    axes.set(title="a  The threshold", xlabel="mean $r_M$", ylabel=f"lost by year {YEARS} (%)")
    columns = ["cv", "half lost", "above eq. 16, %", "5 % lost", "agents at half", "agents at 5 %"]
    title = f"The mean r_M needed for {YEARS} years; eq. 16 gives {THRESHOLD:.4g}"
    study.table("thresholds", pd.DataFrame(lines, columns=columns), title, digits=3)


def risks(study: Study, axes: Axes) -> None:
    """Without bad years the risk is all demographic, and in the limit it is all environmental."""
    lines, sizes = [], study.pick((1, 2, 4, 8, 16, 32), (1, 4))
    for cv in study.pick((0.0, 0.05, 0.1), (0.0, 0.1)):
        limit = lost_in_the_limit(NEAR, cv)
        for size in sizes:
            found = lost_among_agents(NEAR, cv, size, study.pick(1000, 20))
            lines.append((cv, size, *found, limit))
    table = pd.DataFrame(lines, columns=["cv", "size", "lost", "low", "high", "limit"])
    for cv, part in table.groupby("cv"):
        whiskers(axes, part["size"], part, TINTS[cv])
        axes.axhline(100 * part["limit"].iloc[0], color=TINTS[cv], linewidth=1)
    axes.set(title=f"b  Risk at $r_M$ = {NEAR}", xscale="log", xlabel="size")
    axes.set(ylabel=f"lost by year {YEARS} (%)")
    study.table("risks", table, f"Lost by year {YEARS} at a mean r_M of {NEAR}", digits=3)


def even_size(cv: float) -> float:
    """Where weather and chance add the same variance in a year, at the paper's equilibrium."""
    s, (defended, _) = PAPER.settings, PAPER.equilibrium()
    slope = s.defended_growth / (1 + CROWDING * (defended - TOLL)) ** 2
    demographic = defended + slope**2 * PAPER.defended_killed(size=1).var()
    return float(demographic / (cv * defended) ** 2)


def shares(study: Study, axes: Axes) -> None:
    lines, grid = [], np.geomspace(0.7, 1400, 60)
    for cv in study.pick((0.01, 0.03, 0.1), (0.1,)):
        axes.plot(grid, 100 * grid / (grid + even_size(cv)), color=TINTS[cv], linewidth=1)
        for size in study.pick((1, 10, 100), (1,)):
            result = run(PAPER.settings.defended_growth, cv, size, study.pick(200, 20), until=2)
            course = abm.verdict(result).course.query("column == 'defended' and time == 2")
            share = course["environmental"].mean()
            lines.append((cv, size, share, size / (size + even_size(cv)), even_size(cv)))
            axes.plot(size, 100 * share, "o", color=TINTS[cv], markersize=3.5)
    axes.set(title="c  Variance at $r_M$ = 10", xscale="log", xlabel="size", ylim=(0, 103))
    axes.set(ylabel="environmental share (%)")
    table = pd.DataFrame(lines, columns=["cv", "size", "agents", "linear theory", "even at size"])
    study.table("shares", table, "The environmental share of the variance", digits=3)


@style()
def main() -> None:
    study = Study(__doc__)
    figure, row = panels(1, 3, 3.2)
    for part, axes in zip((thresholds, risks, shares), row, strict=True):
        part(study, axes)
        used = {each.get_color() for each in axes.lines}
        own = {thresholds: (0, 0.1, 0.2, 0.3), risks: (0, 0.05, 0.1), shares: (0.01, 0.03, 0.1)}
        cvs = [cv for cv in own[part] if TINTS[cv] in used]
        axes.legend([line(color=TINTS[cv]) for cv in cvs], [f"CV {cv:g}" for cv in cvs], fontsize=7)
    key(figure, {"agents": dot(INK), "theory": line(color=INK, lw=1), "eq. 16": line(**GUIDE)})
    study.figure("search-image-bad-years", figure, docs=True)


if __name__ == "__main__":
    main()
