"""The commands that run replicates and write a folder."""

from __future__ import annotations

import shlex
import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import abm
from abm.cli.options import (
    Cluster,
    Experiment,
    NoReport,
    Out,
    Workers,
    pairs,
    read_list,
    read_range,
    text,
)
from abm.errors import FailureWarning, NoteWarning, RunError

Settings = dict[str, Any]


def say(label: str, words: object) -> None:
    """One labelled paragraph, wrapped on a terminal."""
    line = f"{label + ':':9}{words}"
    if sys.stdout.isatty() and isinstance(words, str):
        width = min(shutil.get_terminal_size().columns, 100)
        line = textwrap.fill(line, width, subsequent_indent=" " * 9, break_long_words=False)
    print(line)


def say_verdict(verdict: Any) -> None:
    say("Verdict", verdict.verdict)
    say("Reason", verdict.reason)
    for advice in getattr(verdict, "advice", ()):
        say("Unseen", advice)
    for note in getattr(verdict, "notes", ()):
        say("Note", note)


def new_folder_for(out: str | None, experiment: str, prefix: str = "") -> Path:
    from abm.experiments.storage.folder import new_folder, read_folder

    if out is not None:
        return read_folder(out)
    name = Path(experiment).name.replace(".toml", "").replace(".py", "")
    return new_folder(prefix + name)


def _own_folder(out: str | None, experiment: str, prefix: str = "") -> Path:
    """A result folder that is given as the experiment is continued."""
    from abm.experiments.settings.catalogue import experiment_file

    fitted = (Path(experiment) / "fit.json").is_file()  # whose report a run would replace
    if out is None and Path(experiment).is_dir() and experiment_file(experiment) and not fitted:
        return Path(experiment)
    return new_folder_for(out, experiment, prefix)


@contextmanager
def _continuable(folder: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FailureWarning)  # the command ends on that error
            yield
    except KeyboardInterrupt:
        how = f"To continue, give the same command with --out {shlex.quote(str(folder))}"
        print(f"\nStopped. What is finished is kept. {how}", file=sys.stderr)
        raise typer.Exit(130) from None


def run(
    experiment: Experiment,
    settings: Settings,
    out: Out = None,
    workers: Workers = None,
    cluster: Cluster = None,
    no_report: NoReport = False,
) -> None:
    """Run replicates beside their limit, and report.

    A folder that holds the same experiment is continued, and extended if you ask for more
    replicates.
    """
    folder = _own_folder(out, experiment)
    options: Settings = {
        "workers": workers,
        "client": cluster,
        "progress": True,
        "report": not no_report,
    }
    with _continuable(folder):
        warnings.simplefilter("ignore", NoteWarning)
        result = abm.run(experiment, out=folder, **options, **settings)
    say("Ran", str(result.experiment))
    for note in result.notes:
        say("Note", note)
    if not no_report:
        say_verdict(abm.verdict(result))
    say(*(("Tables", folder) if no_report else ("Report", folder / "report.html")))
    if failed := result.failure_summary():
        raise RunError(f"{failed} All failures are listed in {folder / 'failures.parquet'}.")


def estimate(experiment: Experiment, settings: Settings, workers: Workers = None) -> None:
    """Estimate the time, memory and disk that a run would take."""
    options: Settings = {"workers": workers}
    print(abm.estimate(experiment, **options, **settings))


def converge(
    experiment: Experiment,
    settings: Settings,
    sizes: Annotated[str, text("--sizes", "N,N,N", "Such as 100,1000,10000.")],
    within: Annotated[
        str, typer.Option(metavar="X", help="The gap at which the limit counts as good.")
    ] = "0.05",
    out: Out = None,
    workers: Workers = None,
) -> None:
    """Measure how the gap to the limit falls with size."""
    folder = new_folder_for(out, experiment, "converge-")
    options: Settings = {"within": within, "workers": workers, "progress": True}
    found = abm.converge(experiment, read_list(sizes), out=folder, **options, **settings)
    print(found.table.to_string(index=False, float_format="{:.4g}".format, na_rep=""), end="\n\n")
    say_verdict(found)
    say("Report", folder / "report.html")


def compare(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="Text, a workbook, Parquet or a folder.")
    ],
    experiment: Experiment,
    settings: Settings,
    columns: Annotated[
        list[str] | None, text("--column", "THEIRS=OURS", "What a column of DATA holds.")
    ] = None,
    densities: Annotated[
        bool, typer.Option("--densities", help="DATA holds densities, and not counts.")
    ] = False,
    decimal: Annotated[str | None, text("--decimal", ".|,", "DATA's decimal mark.")] = None,
    sheet: Annotated[str | None, text("--sheet", "NAME", "Of a workbook; * for all.")] = None,
    where: Annotated[
        list[str] | None, text("--where", "COLUMN=VALUE", "Only the rows with this value.")
    ] = None,
    shift: Annotated[str | None, text("--shift", "T", "Added to every time, such as -1.")] = None,
    out: Out = None,
    workers: Workers = None,
) -> None:
    """Judge another simulator's runs by a model's rules."""
    folder = new_folder_for(out, experiment, "compare-")
    options: Settings = {"densities": densities, "decimal": decimal, "workers": workers}
    options |= {"sheet": sheet, "where": pairs("--where", where), "shift": shift}
    names = pairs("--column", columns) or None
    found = abm.compare(data, experiment, columns=names, out=folder, **options, **settings)
    say_verdict(found.verdict)
    say("Report", folder / "report.html")


def sensitivity(
    experiment: Experiment,
    settings: Settings,
    vary: Annotated[
        list[str] | None, text("--vary", "NAME=FROM:TO[:log]", "Adds to the file's [sweep].")
    ] = None,
    outputs: Annotated[
        list[str] | None, text("--output", "COLUMN", "By default, every species.")
    ] = None,
    limit_only: Annotated[bool, typer.Option("--limit-only", help="Run no agents.")] = False,
    out: Out = None,
    workers: Workers = None,
    cluster: Cluster = None,
    no_report: NoReport = False,
) -> None:
    """Share out the variance among parameters and noise."""
    folder = _own_folder(out, experiment, "sensitivity-")
    ranges = {name: read_range(typed) for name, typed in pairs("--vary", vary).items()}
    options: Settings = {
        "workers": workers,
        "client": cluster,
        "progress": True,
        "report": not no_report,
    }
    with _continuable(folder):
        found = abm.sensitivity(
            experiment,
            ranges,
            outputs=outputs,
            agents=not limit_only,
            out=folder,
            **options,
            **settings,
        )
    print(found, end="\n\n")
    say(*(("Tables", folder) if no_report else ("Report", folder / "report.html")))
