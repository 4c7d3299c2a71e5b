"""report.html: chooses what a result's structure calls for, and puts it on one page."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abm.display.core.style import label
from abm.display.core.wording import listed, number, percent
from abm.display.figures import (
    ages,
    broods,
    cohorts,
    courses,
    evidence,
    extinctions,
    phase,
    states,
    within,
)
from abm.display.figures.convergence import convergence
from abm.display.figures.ensemble import Ensemble, gather
from abm.display.figures.indices import sensitivity
from abm.display.figures.patterns import atlas, maps, spread, traits
from abm.display.figures.sweeps import sweep
from abm.display.report import findings, methods
from abm.display.report.page import Folded, Page, Section, pictured, write
from abm.errors import InputError
from abm.experiments.files.ledger import should_hold
from abm.experiments.results.result import Result, open_result
from abm.experiments.results.sensitivity import INDICES_FILE, open_sensitivity
from abm.experiments.storage.tables import trait_names
from abm.limits.choice import limit_of
from abm.validation.convergence import open_convergence
from abm.validation.outside.comparison import open_comparison
from abm.validation.statistics.extinction import Extinction, extinction
from abm.validation.verdict.results import verdict

if TYPE_CHECKING:
    from abm.experiments.results.sensitivity import Sensitivity
    from abm.validation.convergence import Convergence
    from abm.validation.outside.comparison import Comparison


def report(result: Result | str | PathLike[str]) -> Path:
    """Write report.html, its figures and summary.json into a result's folder.

    Args:
        result: A result that has a folder, or a folder that `run`, `converge`, `compare`, `fit`
            or `sensitivity` wrote.

    Returns:
        The path of the page.

    Example:
        >>> result = abm.run("attack-probability", until=2, out="first", report=False)
        >>> abm.report(result).name
        'report.html'
    """
    if isinstance(result, str | PathLike):
        folder = Path(result).expanduser()
        if should_hold(folder, "fit.json") or should_hold(folder, "fits.json"):
            from abm.display.report.fits import report_fit
            from abm.fitting.saving import open_fit

            return report_fit(open_fit(folder), folder)
        if should_hold(folder, "comparison.json"):
            return report_comparison(open_comparison(folder), folder)
        if should_hold(folder, "convergence.json"):
            return report_convergence(open_convergence(folder), folder)
        if should_hold(folder, INDICES_FILE):
            return report_sensitivity(open_sensitivity(folder), folder)
        result = open_result(folder)
    if not isinstance(result, Result):
        raise InputError(f"A report needs a result or its folder, not {type(result).__name__}.")
    if result.folder is None:
        raise InputError(
            "This result is in memory, and a report needs a folder. "
            "Use abm.report(result.save(FOLDER)), or run with out=FOLDER."
        )
    if len(result) < len(result.experiment.points):
        result = open_result(result.folder)  # the folder's page speaks for all of it
    return write(_page_of(result), result.folder, result.versions)  # type: ignore[arg-type]


def _page_of(result: Result) -> Page:
    experiment, judged = result.experiment, verdict(result)
    kind = "Sweep" if experiment.points.axes else "Agents and their limit"
    page = Page(experiment, kind, methods.facts(experiment), judged.to_dict(), notes=judged.notes)
    page.warnings += methods.approximations(experiment)
    cautions = result._reader.notes(result._chosen, errors=False)
    page.warnings += cautions
    page.notes = [*page.notes, *(note for note in result.notes if note not in cautions)]
    if failed := result.failure_summary():
        page.warnings.append(f"{failed.rstrip('.')}. What failed is left out of this page.")
    if not result.complete:
        state = f"damaged ({lost[0]})" if (lost := result.damage) else "unfinished"
        page.warnings.append(
            f"This experiment is {state}, and the page shows the runs so far. "
            "Run it into the same folder again to continue."
        )
    if judged.points is not None:
        table = findings.points(judged.points, list(experiment.points.names))
        folded = Folded("The verdict at each point", [table])
        page.sections.append(pictured("sweep", partial(sweep, result), folded))
    elif result.point().replicates:
        found = extinction(result)
        page.summary["extinction"] = found.to_dict()
        page.sections += _sections(gather(result), found, _distributions(result))
    page.sections += methods.sections(experiment, "abm run experiment.toml --out again")
    return page


def _suffix(place: int) -> str:
    return f"-{place + 1}" if place else ""


def _distributions(result: Result) -> dict[str, Callable[[], Any]]:
    """The figures of places, traits and ages."""
    point, figures = result.point(), dict[str, Callable[[], Any]]()
    if atlas.has_maps(point):
        held = atlas.gather_places(result)
        figures["maps"] = partial(maps.maps, held)
        if spread.has_course(held):
            figures["spread"] = partial(spread.spread, held)
            if spread.has_vacancies(held):
                figures["occupancy"] = partial(spread.occupancy, held)
    for i, name in enumerate(trait_names(point.setup.system)[: courses.MOST_PANELS]):
        figures[f"traits{_suffix(i)}"] = partial(traits.traits, result, trait=name)
    for i, name in enumerate(ages.with_ages(point)):
        figures[f"ages{_suffix(i)}"] = partial(ages.ages, result, species=name)
    return figures


def _sections(
    runs: Ensemble, found: Extinction, more: Mapping[str, Callable[[], Any]]
) -> Iterator[Section]:
    """All that there is to show of one set of runs."""
    timed, cheap = len(runs.times) > 1, findings.is_cheap(runs)
    figures: dict[str, Callable[[], Any]] = {
        f"within{_suffix(i)}": partial(within.within, runs, flow=passage.flow)
        for i, passage in enumerate(within.first_passages(runs))
    }
    if len(runs.times):
        figures["trajectories"] = partial(courses.trajectories, runs)
    counters = [name for name in runs.setup.system.counters if name in runs]
    if counters and len(runs.times):
        figures["counters"] = partial(_counters, runs, counters[: courses.MOST_PANELS])
    if timed:
        moving = [name for name in states.with_states(runs) if not states.are_flat(runs, name)]
        for i, name in enumerate(moving):
            figures[f"states{_suffix(i)}"] = partial(states.states, runs, species=name)
        if broods.with_broods(runs):
            figures["calendar"] = partial(broods.calendar, runs)
        if cohorts.with_classes(runs):
            figures["cohorts"] = partial(cohorts.cohorts, runs)
    figures |= more
    cheap = cheap and len(runs.times) > 0
    if cheap and phase.has_plane(runs):
        figures["phase-plane"] = partial(phase.phase_plane, runs)
    yield from (pictured(name, draw) for name, draw in figures.items())
    losses, tests = findings.extinctions(runs.model, found, timed), findings.checks(runs.verdict)
    if losses.rows:
        draw = partial(extinctions.draw, runs.setup, found)
        lost = timed and found.table["extinct"].any()  # or else its curves are flat
        yield pictured("extinction", draw, losses) if lost else Section("Extinction", [losses])
    if timed and evidence.measures(runs):
        yield pictured("evidence", partial(evidence.evidence, runs), tests)
    elif tests.rows:
        yield Section("The evidence", [tests])
    if runs.verdict.pattern is not None and len(runs.verdict.pattern):
        yield Section("The pattern", [findings.readings(runs.verdict)])
    if cheap and (runs.setup.words or not limit_of(runs.setup).no_equilibria):
        yield findings.long_run(runs)


def _counters(runs: Ensemble, counters: list[str]) -> Any:
    figure: Any = courses.trajectories(runs, columns=counters)
    figure.heading = "Counters"
    figure.caption = f"How often the counted rules have fired so far. {figure.caption}"
    return figure


def report_comparison(comparison: Comparison, folder: Path) -> Path:
    """The page for runs that another simulator made."""
    experiment, judged, runs = comparison.experiment, comparison.verdict, gather(comparison)
    facts = {
        "data": comparison.source,
        "size": number(experiment.size, 7),
        "replicates": f"{runs.replicates:,}",
        "recorded times": f"{len(comparison.limit):,}",
        "columns": ", ".join(list(runs.runs)[:8]) + ", …" * (len(runs.runs) > 8),
    }
    summary = judged.to_dict() | {"extinction": comparison.extinction.to_dict()}
    summary["account"] = comparison.account.to_dict("records")
    page = Page(experiment, "Other runs against these rules", facts, summary, notes=judged.notes)
    page.sections += _sections(runs, comparison.extinction, {})
    page.sections.append(Section("What was read", [findings.account(comparison.account)]))
    page.sections += methods.sections(
        experiment, "abm compare agents.parquet experiment.toml --out again"
    )
    return write(page, folder)


def report_convergence(study: Convergence, folder: Path) -> Path:
    """The page for the gap against size."""
    experiment, sizes = study.experiment, [f"{size:.15g}" for size in study.table["size"]]
    facts = methods.facts(experiment) | {"tolerance": percent(study.within)}
    facts["size"] = " to ".join(number(size, 7) for size in study.table["size"].iloc[[0, -1]])
    page = Page(experiment, "Convergence to the limit", facts, study.to_dict())
    page.warnings += methods.approximations(experiment)
    draw = partial(convergence, study)
    page.sections.append(pictured("convergence", draw, findings.sizes(study)))
    options = ["--sizes", ",".join(sizes), "--within", f"{study.within:g}", "--out", "again"]
    page.sections += methods.sections(
        experiment, shlex.join(["abm", "converge", "experiment.toml", *options])
    )
    return write(page, folder)


def report_sensitivity(study: Sensitivity, folder: Path) -> Path:
    """The page for Sobol indices. It has no verdict: its sentence names the leading parameters."""
    experiment, indices = study.experiment, study.indices
    source, name = indices["source"].iloc[0], partial(label, experiment.model)
    ranked = indices[indices["source"] == source].sort_values("total", ascending=False)
    leaders = [
        f"{name(line.output)} depends most on {line.parameter} (total index {line.total:.2f})"
        for line in ranked.drop_duplicates("output").itertuples()
    ]
    reason = f"In the {source}, {listed(leaders)}."
    noise = [f"{100 * n.share:.0f} % for {name(n.output)}" for n in study.noise.itertuples()]
    if noise:
        reason += f" Among agents, demographic noise's share of the variance is {listed(noise)}."
    facts = methods.facts(experiment)
    if not noise:
        del facts["replicates"], facts["engine"]
    page = Page(experiment, "Global sensitivity", facts, {"reason": reason, **study.to_dict()})
    page.warnings += methods.approximations(experiment) if noise else []
    page.sections.append(
        pictured("sensitivity", partial(sensitivity, study), findings.indices(study))
    )
    page.sections += methods.sections(experiment, "abm sensitivity experiment.toml --out again")
    return write(page, folder)
