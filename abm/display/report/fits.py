"""The page of a fit, and that of several groups."""

from __future__ import annotations

import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from abm.display.core.wording import number
from abm.display.figures import fits
from abm.display.report import methods
from abm.display.report.page import Code, Items, Page, PageTable, Picture, Section, pictured, write
from abm.fitting.check import LEVEL
from abm.fitting.result import Fit, Fits


def report_fit(found: Fit | Fits, folder: Path) -> Path:
    groups = found if isinstance(found, Fits) else {"": found}
    first, check = next(iter(groups.values())), found.check
    error = f" ± {number(found.error, 2)}" if found.error else ""
    facts = {
        "data": first.source,
        "values": f"{sum(len(each.residuals) for each in groups.values()):,}",
        "method": found.method,
        "log-likelihood": number(found.log_likelihood, 5) + error,
        "AIC": number(found.aic, 5),
    }
    summary = {"verdict": check.verdict, "reason": check.reason, "p": check.p}
    summary |= {name: getattr(found, name) for name in ("method", "log_likelihood", "error", "aic")}
    summary["estimates"] = found.estimates.reset_index().to_dict("records")
    notes = [
        f"{label}: {note}" if label else note
        for label, each in groups.items()
        for note in (f"Method '{each.method}'. {each.reason}", *each.notes)
    ]
    page = Page(first.experiment, "Fitted to data", facts, summary, notes=notes)
    page.warnings += methods.approximations(first.experiment) * ("particles" in found.method)
    if not found.complete:
        page.warnings.append("This fit was interrupted. The page shows the best so far.")
    page.sections.append(Section("Estimates", [_estimates(found.estimates)]))
    for place, (label, each) in enumerate(groups.items(), 1):
        sections = _sections(each)
        page.sections += [_of_group(s, label, place) for s in sections] if label else sections
    page.sections += [_observing(first), methods.rules(first.experiment)]
    if isinstance(found, Fit):
        page.sections.append(methods.parameters(found.experiment))
    page.sections.append(_reproduction(first, "" if isinstance(found, Fit) else "group-1/"))
    return write(page, folder)


def _of_group(section: Section, label: str, place: int) -> Section:
    parts = [
        replace(p, name=f"{p.name}-{place}") if isinstance(p, Picture) else p for p in section.parts
    ]
    return Section(f"{label}: {section.heading[0].lower()}{section.heading[1:]}", parts)


def _sections(found: Fit) -> list[Section]:
    sections = [pictured("fit", partial(fits.fit, found))]
    if len(found.profiles):
        sections.append(pictured("profiles", partial(fits.profiles, found)))
    if len(tests := found.check.tests):
        rows = [(test, column or "any", number(p, 2)) for test, column, p in tests.to_numpy()]
        note = f"The fit is poor if any p is below {LEVEL:g} / {len(tests)}. Those are shaded."
        table = PageTable(
            ["Test", "Column`", "p>"], rows, list(tests["p"] * len(tests) < LEVEL), note
        )
        sections.append(pictured("residuals", partial(fits.residuals, found), table))
    if (summary := found.diagnostics) is not None:
        headings = ["Mean>", "SD>", "2.5 %>", "97.5 %>", "Error of mean>", "Bulk ESS>", "Tail ESS>"]
        lines = [
            (name, found.priors[name], *map(number, line)) for name, line in summary.iterrows()
        ]
        table = PageTable(["Name`", "Prior`", *headings, "R-hat>"], lines)
        sections.append(pictured("posterior", partial(fits.posterior, found), table))
    return sections


def _estimates(estimates: pd.DataFrame) -> PageTable:
    table, random = estimates.reset_index(), bool(estimates["error"].any())
    names = ["Group", "Name`"][-estimates.index.nlevels :]
    rows = [
        (
            *line[: len(names)],
            *(number(value, 4) for value in (line.estimate, line.low, line.high)),
            *[number(line.error, 1)] * random,
            line.note,
        )
        for line in table.itertuples(index=False)
    ]
    headings = [*names, "Estimate>", "Low>", "High>", *["Monte Carlo error>"] * random, "Note"]
    note = "Limits are those of the 95 % profile interval. An open one ends where the range does."
    return PageTable(headings, rows, list(table["note"] != ""), note)


def _observing(found: Fit) -> Section:
    lines = [
        f"'{name}' is exact." if law == name else f"'{name}' is {law}."
        for name, law in found.observe.items()
    ]
    lines += [
        f"{name} = {number(value, 4)}"
        for name, value in found.observer.items()
        if name not in found.estimates.index
    ]
    return Section("The observations", [Items("", lines)])


def _reproduction(found: Fit, inside: str) -> Section:
    settings = f"{inside}experiment.toml"
    return Section(
        "Settings, and how to reproduce this",
        [
            "In the folder of this report, these commands run the fitted model, and fit it again "
            "from these estimates. For the second, give the path of the data.",
            Code(
                f"abm run {settings} --out runs\n"
                + shlex.join(
                    ["abm", "fit", found.source, settings, *found.options, "--out", "again"]
                )
            ),
            f"{settings} holds the fitted values and every setting, the seed included:",
            Code(found.experiment.toml().strip()),
        ],
    )
