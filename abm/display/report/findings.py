"""The tables of a report: the verdict's tests, extinctions, and the limit in the long run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.display.core.style import label
from abm.display.core.wording import counted, number, percent, setting
from abm.display.figures.phase import equilibria_of
from abm.display.report.page import PageTable, Part, Section
from abm.errors import RunError
from abm.limits.choice import limit_of
from abm.limits.core.forcing import one_pass, recurring
from abm.limits.dynamics.growth import obstacle, stochastic_growth

if TYPE_CHECKING:
    import pandas as pd

    from abm.display.figures.ensemble import Ensemble
    from abm.experiments.results.sensitivity import Sensitivity
    from abm.rules.model.definition import Model
    from abm.validation.convergence import Convergence
    from abm.validation.statistics.extinction import Extinction
    from abm.validation.verdict.results import Verdict

_MOST_LINES = 40
_MOST_EQUILIBRIA = 8
_CHEAP_STEPS, _CHEAP_COMPARTMENTS = 8, 60


def _between(value: float, low: float, high: float, digits: int = 3) -> str:
    """An estimate and its interval. A bound that was not reached is "later"."""
    if math.isnan(value):
        return "–"
    upper = "later" if math.isnan(high) else number(high, digits)
    return f"{number(value, digits)} ({number(low, digits)} to {upper})"


def _shares(value: float, low: float, high: float) -> str:
    value, low, high = (round(100 * share, 1) + 0.0 for share in (value, low, high))  # never −0
    return _between(value, low, high)


def checks(verdict: Verdict) -> PageTable:
    outcomes = {True: "passed", False: "failed", None: "not run"}
    rows = [
        (c.about[:1].upper() + c.about[1:], c.found, _p_value(c.p), outcomes[c.passed])
        for c in verdict.checks
    ]
    levels = [number(c.level, 2) for c in verdict.checks if c.level and c.p is not None]
    note = ""
    if levels:
        last = f", and the last below {levels[-1]}" if levels[-1] != levels[0] else ""
        note = (
            f"A test fails when p is below {levels[0]}{last}. Each p allows for the many times "
            "and counts compared, and for the size, so correct runs often give 1. "
        )
    note += f"The expected noise comes from the {verdict.noise}."
    failed = [check.passed is False for check in verdict.checks]
    return PageTable(["Test", "Found", "p>", "Outcome"], rows, failed, note)


def readings(verdict: Verdict) -> PageTable:
    """The last of each reading of the pattern. One that the verdict names comes first."""
    assert verdict.pattern is not None
    last = verdict.pattern.drop_duplicates("reading", keep="last")
    last = last.sort_values("reading", key=lambda names: names != verdict.quantity, kind="stable")
    shown = last.head(_MOST_LINES)
    rows = [
        (
            line.about[:1].upper() + line.about[1:],
            *(number(value) for value in (line.time, line.mean, line.sd, line.limit)),
        )
        for line in shown.itertuples()
    ]
    more = f" Of {len(last):,}, these are the first." * (len(last) > len(shown))
    note = f"The verdict reads these at earlier times too.{more}"
    headings = ["", "Time>", "Mean of the runs>", "Their sd>", "Limit>"]
    return PageTable(headings, rows, list(shown["reading"] == verdict.quantity), note)


def _p_value(p: float | None) -> str:
    return "" if p is None else "< 10⁻¹²" if p < 1e-12 else number(p, 2)


def extinctions(model: Model, found: Extinction, timed: bool) -> PageTable:
    """Every species, and all else that any run or the limit loses. Times need a course."""
    table = found.table
    lost = (table["extinct"] > 0) | table["limit_time"].notna()
    rows = [
        (
            label(model, line.column),
            f"{line.extinct:,} of {line.runs:,}",
            _shares(line.probability, line.low, line.high),
            _between(line.median_time, line.median_low, line.median_high),
            _between(line.mean_time, line.mean_low, line.mean_high) if line.extinct else "–",
            "no" if math.isnan(line.limit_time) else f"from {number(line.limit_time)}",
        )
        for line in table[lost | table["column"].isin(list(model.by_name))].itertuples()
    ]
    headings = ["", "Runs extinct>", "Probability, %>", "Median time>", "Mean time alive>"]
    note = f"Brackets hold {percent(found.level)} intervals."
    if not timed:
        return PageTable(headings[:3], [row[:3] for row in rows], note=note)
    note += (
        " A median needs half of the runs to be "
        "extinct, and the mean counts only time within the experiment. The limit never reaches "
        "zero, so it counts as gone while it stays below half an individual."
    )
    return PageTable([*headings, "Gone in the limit>"], rows, note=note)


def is_cheap(runs: Ensemble) -> bool:
    """Whether equilibria and the long run take no more than a moment to find."""
    if runs.setup.system.templated:
        return False
    steps, compartments = (
        len(one_pass(recurring(runs.setup)).legs),
        len(runs.setup.system.compartments),
    )
    return steps <= _CHEAP_STEPS and compartments <= _CHEAP_COMPARTMENTS


def long_run(runs: Ensemble) -> Section:
    parts: list[Part] = []
    try:
        parts += _long_run(runs)
        parts += _stochastic_growth(runs) if runs.setup.inputs.climates else ()
    except RunError as error:
        parts.append(f"The limit could not be followed further. {error}")
    return Section("The limit in the long run", parts)


def _stochastic_growth(runs: Ensemble) -> Iterator[Part]:
    if why := obstacle(runs.setup):
        yield f"No stochastic growth rate is given, as {why}."
        return
    rows = [
        (label(runs.model, name), number(rate), number(error, 2))
        for name, (rate, error) in stochastic_growth(runs.setup).items()
    ]
    note = (
        "The mean growth of ln(density) in a unit of time, in random weather. Below 0, even a "
        "large population that has become rare does not recover."
    )
    yield PageTable(["", "Stochastic growth rate when rare>", "Standard error>"], rows, note=note)


def _long_run(runs: Ensemble) -> Iterator[Part]:
    model, groups = runs.model, runs.setup.system.groups
    fate = None if (limit := limit_of(runs.setup)).costly else limit.long_run()
    if fate:
        yield fate.sentence
    found, columns = equilibria_of(runs.setup), [c for c in runs.headline if c in groups]
    found = fate.among(found) if fate else found
    if not found:
        if not (fate and fate.obstacle):
            yield limit.no_equilibria or "No equilibrium was found."
        return
    rows = [
        (
            e.kind,
            *(number(e.state[list(groups[column])].sum(), 4) for column in columns),
            _leading(e.eigenvalues, e.flow),
        )
        for e in found[:_MOST_EQUILIBRIA]
    ]
    root, bound = ("eigenvalue", "a real part below 0")
    if not found[0].flow:
        root, bound = "multiplier", "a modulus below 1. Cycles longer than one pass are not listed"
    headings = ["Equilibrium", *(f"{label(model, c)}>" for c in columns), f"Leading {root}>"]
    note = f"Densities: multiply by the size for individuals. Stability needs {bound}."
    more = len(found) - len(rows)
    yield PageTable(headings, rows, note=note + f" abm.dynamics lists {more} more." * (more > 0))


def _leading(roots: np.ndarray, flow: bool) -> str:
    if not len(roots):
        return "–"
    root = complex(max(roots, key=np.real if flow else np.abs))
    turning = abs(root.imag) > 1e-7 * abs(root)
    return number(root.real) + f" ± {number(abs(root.imag))}i" * turning


def points(table: pd.DataFrame, names: list[str]) -> PageTable:
    """The points of a sweep, with those that do not agree first if there is no room for all."""
    note = ""
    if len(table) > _MOST_LINES:
        order = {"disagrees": 0, "finite-size": 1, "inconclusive": 2, "agrees": 3}
        note = f"The {_MOST_LINES} of {counted(len(table), 'point')} with the worst verdicts. "
        table = table.sort_values("verdict", key=lambda v: v.map(order), kind="stable")
    shown: list[tuple[Any, Any]] = list(table.head(_MOST_LINES).iterrows())
    rows = [
        (
            str(i),
            *(setting(row[name], 4) for name in names),
            row["verdict"].replace("-", "‑"),
            row["reason"],
        )
        for i, row in shown
    ]
    headings = ["Point>", *(f"{name}>" for name in names), "Verdict", "Reason"]
    note += "abm.verdict(result).points holds them all; any figure of abm.plots takes point=."
    return PageTable(headings, rows, [row["verdict"] == "disagrees" for _, row in shown], note)


def account(lines: pd.DataFrame) -> PageTable:
    """Which column of someone's data became what. The counts that were not judged are marked."""
    rows = [(data or "–", model or "–", use) for data, model, use in lines.to_numpy().tolist()]
    note = 'To read a column as something else, pass --column "THEIRS=OURS".'
    marked = [use == "not judged" for _, _, use in rows]
    return PageTable(["In the data`", "In the model`", "Use"], rows, marked, note)


def sizes(study: Convergence) -> PageTable:
    rows = [
        (
            number(line.size, 7),
            f"{line.replicates:,}",
            _between(100 * line.gap, 100 * line.low, 100 * line.high),
            number(100 * line.bias),
            line.verdict + (f" ({line.cause})" if isinstance(line.cause, str) else ""),
        )
        for line in study.table.itertuples()
    ]
    return PageTable(["Size>", "Runs>", "Gap of a run, %>", "Gap of the mean, %>", "Verdict"], rows)


def indices(study: Sensitivity) -> PageTable:
    model = study.experiment.model
    rows = []
    for (output, source), table in study.indices.groupby(["output", "source"], sort=False):
        name = label(model, str(output))
        for line in table.itertuples():
            first = _shares(line.first, line.first_low, line.first_high)
            total = _shares(line.total, line.total_low, line.total_high)
            rows.append((name, source, line.parameter, first, total))
        for line in study.noise[study.noise["output"] == output].itertuples():
            if source == "agents":
                rows.append((name, source, "(noise)", _shares(line.share, line.low, line.high), ""))
    note = (
        f"Brackets hold {percent(study.level)} intervals. By chance an estimate can fall below 0."
    )
    return PageTable(["Output", "Source", "Parameter`", "Alone, %>", "Total, %>"], rows, note=note)
