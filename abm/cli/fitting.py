"""The command that fits a model to data."""

from __future__ import annotations

from typing import Annotated, Any

import typer

import abm
from abm.cli.options import Experiment, NoReport, Out, Workers, pairs, text
from abm.cli.running import Settings, new_folder_for, say
from abm.errors import InputError


def _free(typed: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for entry in (entry for each in typed for entry in each.split(",") if entry.strip()):
        name, equals, ends = (part.strip() for part in entry.partition("="))
        if name in found:
            raise InputError(f"--free gives '{name}' twice. Keep one.")
        if equals and ends.count(":") != 1:
            raise InputError(f"--free {entry}: write NAME, or NAME=LOW:HIGH. --set gives a start.")
        found[name] = tuple(ends.split(":")) if equals else None
    return found


def fit(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="Text, a workbook, Parquet or a folder.")
    ],
    experiment: Experiment,
    settings: Settings,
    free: Annotated[list[str], text("--free", "A,B=LOW:HIGH", "Parameters and starts to fit.")],
    observe: Annotated[
        list[str] | None, text("--observe", "COLUMN=LAW", 'Such as "seen=Poisson(0.5 * prey)".')
    ] = None,
    columns: Annotated[
        list[str] | None,
        text("--column", "THEIRS=OURS", "A count, time, replicate, parameter or initial.NAME."),
    ] = None,
    by: Annotated[list[str] | None, text("--by", "COLUMN", "Fit each group of rows apart.")] = None,
    method: Annotated[
        str | None, text("--method", "NAME", "auto, exact, particles, noise or limit.")
    ] = None,
    priors: Annotated[
        list[str] | None, text("--prior", "NAME=LAW", "One for each free value, for a posterior.")
    ] = None,
    particles: Annotated[str | None, text("--particles", "N", "By default, as needed.")] = None,
    decimal: Annotated[str | None, text("--decimal", ".|,", "DATA's decimal mark.")] = None,
    sheet: Annotated[str | None, text("--sheet", "NAME", "Of a workbook; * for all.")] = None,
    where: Annotated[
        list[str] | None, text("--where", "COLUMN=VALUE", "Only the rows with this value.")
    ] = None,
    shift: Annotated[str | None, text("--shift", "T", "Added to every time.")] = None,
    out: Out = None,
    workers: Workers = None,
    no_report: NoReport = False,
) -> None:
    """Estimate parameters from data, with intervals and a check of the fit."""
    folder = new_folder_for(out, experiment, "fit-")
    options: Settings = {"by": by or None, "method": method or "auto", "particles": particles}
    options |= {"decimal": decimal, "sheet": sheet, "shift": shift, "workers": workers}
    for name, flag, typed in (
        ("observe", "--observe", observe),
        ("columns", "--column", columns),
        ("priors", "--prior", priors),
        ("where", "--where", where),
    ):
        options[name] = pairs(flag, typed) or None
    options |= {"out": folder, "report": not no_report, "progress": True}
    found = abm.fit(data, experiment, _free(free), **options, **settings)

    from abm.fitting.result import Fits, shown

    for label, each in (found if isinstance(found, Fits) else {"": found}).items():
        if label:
            say("Group", label)
        print(shown(each.estimates), end="\n\n")
        if each.diagnostics is not None:
            print(each.diagnostics.to_string(float_format="{:.4g}".format), end="\n\n")
        error = f" ± {each.error:.2g}" if each.error else ""
        say("Fit", f"log-likelihood {each.log_likelihood:.6g}{error}, AIC {each.aic:.6g}")
        say("Method", f"{each.method}. {each.reason}")
        say("Check", str(each.check))
        for note in each.notes:
            say("Note", note)
        print(end="\n" * bool(label))
    if isinstance(found, Fits):
        say("In all", f"log-likelihood {found.log_likelihood:.6g}, AIC {found.aic:.6g}")
    say(*(("Tables", folder) if no_report else ("Report", folder / "report.html")))
    if not found.complete:
        raise typer.Exit(130)
