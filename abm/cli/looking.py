"""The commands that show a model, a result or its individuals."""

from __future__ import annotations

import json
import sys
from types import SimpleNamespace
from typing import Annotated

import typer

import abm
from abm.cli.options import EXPERIMENT_HELP, Experiment, pairs, read_range, text
from abm.cli.running import Settings, say, say_verdict

Folder = Annotated[str, typer.Argument(metavar="DIR", help="A result folder.")]
Csv = Annotated[
    str | None,
    text("--out", "FILE", "A new .csv, .csv.gz, .tsv or .parquet file. Else standard output."),
]


def list_models() -> None:
    """List the built-in models and their scenarios."""
    table = abm.list_models()
    width = table["name"].str.len().max() + 2
    for row in table.itertuples():
        name = f"  {row.name}" if row.scenario else row.name
        print("\n" * (row.Index > 0 and not row.scenario) + f"{name:{width}}  {row.about}")


def describe(
    experiment: Experiment,
    settings: Settings,
    form: Annotated[str, text("--format", "text|markdown|latex|odd", "By default, text.")] = "text",
    section: Annotated[
        str | None, text("--section", "NAME", "rules, parameters, initial, scenarios or equations.")
    ] = None,
) -> None:
    """Print a model's rules, parameters and derived equations."""
    print(abm.describe(experiment, format=form, section=section, **settings))


def dynamics(
    experiment: Experiment,
    settings: Settings,
    horizon: Annotated[
        float | None, text("--horizon", "T", "How long to follow it, at most.")
    ] = None,
) -> None:
    """Print the limit's equilibria and its long run."""
    print(abm.dynamics(experiment, horizon=horizon, **settings))


def report(folder: Folder) -> None:
    """Write the verdict, figures and report of a result folder."""
    page = abm.report(folder)
    summary = json.loads(page.with_name("summary.json").read_text(encoding="utf-8"))
    if summary.get("verdict"):
        say_verdict(SimpleNamespace(**summary))
    say("Report", page)


def export(
    folder: Folder,
    out: Csv = None,
    table: Annotated[
        str,
        text("--table", "NAME", "agents, within, ages, places, traits, limit, limit_ages, …"),
    ] = "agents",
    where: Annotated[
        list[str] | None, text("--where", "NAME=A,B", "Only these values of a swept name.")
    ] = None,
) -> None:
    """Write a table of a result for other programs."""
    wanted = {name: read_range(typed) for name, typed in pairs("--where", where).items()}
    result = abm.open_result(folder).where(wanted)
    result.to_csv(sys.stdout.buffer if out is None else out, table=table)


def history(
    experiment: Experiment,
    settings: Settings,
    out: Csv = None,
    replicate: Annotated[str, text("--replicate", "N", "Which one. By default, 0.")] = "0",
    point: Annotated[str, text("--point", "N", "Which point of a sweep. By default, 0.")] = "0",
) -> None:
    """Write the life of each individual in one run, as CSV."""
    from abm.experiments.storage.exporting import Export

    export = Export(sys.stdout.buffer if out is None else out)
    which: Settings = {"replicate": replicate, "point": point}
    table = abm.history(experiment, **which, **settings)
    export.write_frame(table)
    print(f"{len(table):,} rows, with seed {table.attrs['seed']}.", file=sys.stderr)


def view(
    settings: Settings,
    experiment: Annotated[
        str, typer.Argument(metavar="[EXPERIMENT]", help=EXPERIMENT_HELP)
    ] = "search-image",
    port: Annotated[int, typer.Option(metavar="N", help="0 picks a free one.")] = 8765,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only serve the page.")] = False,
) -> None:
    """Watch the agents live, on a local page."""
    abm.view(experiment, port=port, browser=not no_browser, **settings)


def animate(
    experiment: Experiment,
    settings: Settings,
    out: Annotated[str, text("--out", "FILE.gif", "A new file.")],
    frames: Annotated[int | None, text("--frames", "N", "How many pictures.")] = None,
    fps: Annotated[float, typer.Option(metavar="N", help="Pictures a second.")] = 10,
    width: Annotated[int, typer.Option(metavar="N", help="In pixels.")] = 960,
) -> None:
    """Draw the agents as a GIF."""
    say("Wrote", abm.animate(experiment, out, frames=frames, fps=fps, width=width, **settings))
