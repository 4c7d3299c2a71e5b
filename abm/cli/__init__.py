"""The `abm` command. Each subcommand is a thin layer on a Python call, imported when it runs."""

from __future__ import annotations

import gc
import io
import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from abm.cli import fitting, looking, running
from abm.cli.options import Command, with_settings
from abm.errors import InputError, RunError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_MODEL = ("values", "ages", "size", "until", "record_every")
_RUN = (*_MODEL, "seed", "engine", "tolerance", "max_population")
_TABLES = ("record", "inside", "age_bins", "maps")
_SWEEP = (*_RUN, "replicates", *_TABLES, "sweep", "design", "samples")
for name, command, settings in (
    ("list", looking.list_models, ()),
    ("run", running.run, _SWEEP),
    ("describe", looking.describe, _MODEL),
    ("dynamics", looking.dynamics, ("values", "ages")),
    ("converge", running.converge, [name for name in (*_RUN, "replicates") if name != "size"]),
    ("compare", running.compare, (*_MODEL, "seed")),
    ("fit", fitting.fit, _RUN),
    ("sensitivity", running.sensitivity, (*_RUN, "replicates", "samples")),
    ("estimate", running.estimate, _SWEEP),
    ("report", looking.report, ()),
    ("export", looking.export, ()),
    ("history", looking.history, (*_MODEL, "seed", "engine")),
    ("view", looking.view, (*_MODEL, "seed")),
    ("animate", looking.animate, (*_MODEL, "seed")),
):
    app.command(name, cls=Command)(with_settings(command, settings))


def _show_version(asked: bool) -> None:
    if asked:
        from abm.experiments.storage.versions import version_of

        print(f"abm {version_of('abm')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Individual-based models beside their deterministic limits. Try: abm run search-image

    Exit status: 0 finished, 1 failed, 2 bad input.
    """


def _show_warning(usual: Any, message: Any, kind: Any, filename: str, lineno: int, *_: Any) -> None:
    """With its place, unless that is only the parser that called the command."""
    if issubclass(kind, DeprecationWarning):  # between libraries, and for programmers
        usual(message, kind, filename, lineno)
        return
    parser = {"typer", "click"} & set(Path(filename).parts) or filename == sys.argv[0]
    print(f"Warning: {'' if parser else f'{filename}, line {lineno}: '}{message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    # Imports make a million lasting objects, which the collector would go through again and again.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Files and pipes get UTF-8. A terminal keeps its own encoding, which may lack Greek.
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, warnings.showwarning)
            app(arguments, prog_name="abm")
    except (InputError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("Error: out of memory. Use a smaller size or fewer workers, or record less.")
    except SystemExit as leaving:
        waiting = sys.modules.get("abm.compiled.waiting")
        if leaving.code == 130 and waiting and waiting.compiling():  # which cannot be cut short
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(130)
        raise
