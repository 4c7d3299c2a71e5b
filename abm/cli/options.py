"""Options that several commands share. They stay text, so that one reader checks all settings."""

from __future__ import annotations

import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from abm.errors import InputError, warn

EXPERIMENT_HELP = "model, model:scenario, a .py or .toml file, or a result folder."


def text(flag: str, metavar: str, about: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=about, show_default=False)


Experiment = Annotated[str, typer.Argument(metavar="EXPERIMENT", help=EXPERIMENT_HELP)]
Out = Annotated[str | None, text("--out", "DIR", "By default, a new folder under runs/out/.")]
Workers = Annotated[str | None, text("--workers", "N", "How many cores to use. By default, all.")]
Cluster = Annotated[str | None, text("--cluster", "ADDRESS", "A Dask scheduler to run on.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write only settings and tables.")]

_REPEATED = {
    "values": ("--set", "NAME=VALUE", "A parameter, its input, or a start. A list is [1,2,3]."),
    "ages": ("--ages", "SPECIES=AGES", "Starting ages: even, equilibrium, a list or a formula."),
    "inside": ("--within-flow", "FLOW=TIMES", "Rows at these times inside a flow: dusk=0.1,0.5."),
    "sweep": ("--sweep", "NAME=VALUES", "A,B,C or FROM:TO:STEPS[:log]; FROM:TO to sample."),
}
_SINGLE = {
    "size": ("N", "Individuals for each unit of density."),
    "replicates": ("N", "How many runs, at each point of a sweep."),
    "seed": ("N", "By default a new one, which is recorded."),
    "until": ("T", "The last time, in the model's unit."),
    "record_every": ("T", "Time between rows, for a model that is one flow."),
    "engine": ("exact|mesa|leap", "By default, exact."),
    "tolerance": ("X", "Of the leap engine."),
    "max_population": ("N", "A replicate with more individuals stops, and fails."),
    "record": ("all|end|STAGES", "Which rows to keep."),
    "age_bins": ("N", "Bins in the tables of ages; 0 for no such tables."),
    "maps": ("N|all", "At how many times each place is recorded."),
    "design": ("grid|latin|sobol", "How ranges without steps are sampled."),
    "samples": ("N", "How many points the design draws."),
}


class Command(TyperCommand):
    """Says so when an option with one value is given two, of which the parser keeps the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        valued = [one for one in self.params if not getattr(one, "is_flag", True)]
        repeats = {flag: one.multiple for one in valued for flag in one.opts}
        words, seen = iter(args), dict[str, str]()
        for word in itertools.takewhile("--".__ne__, words):
            flag, equals, value = word.partition("=")
            if flag in repeats:
                value = value if equals else next(words, "")
                if not repeats[flag] and seen.get(flag, value) != value:
                    warn(f"{flag} {seen[flag]} has no effect, as {flag} {value} follows. Keep one.")
                seen[flag] = value
        return super().parse_args(ctx, args)


def with_settings(command: Callable[..., None], names: Sequence[str]) -> Callable[..., None]:
    """Give `command` these options. It receives them together, as its argument `settings`."""
    parameters = list(inspect.signature(command, eval_str=True).parameters.values())
    own = [parameter for parameter in parameters if parameter.name != "settings"]
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_kind(name)
        )
        for name in names
    ]

    def call(**given: Any) -> None:
        if names:
            given["settings"] = _settings({name: given.pop(name) for name in names})
        command(**given)

    call.__doc__ = command.__doc__
    call.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in own + shared}
    return call


def _kind(name: str) -> Any:
    if name in _REPEATED:
        return Annotated[list[str] | None, text(*_REPEATED[name])]
    return Annotated[str | None, text(f"--{name.replace('_', '-')}", *_SINGLE[name])]


def _settings(given: dict[str, Any]) -> dict[str, Any]:
    settings = {name: value for name, value in given.items() if name in _SINGLE}
    for name, key, read in (
        ("values", "parameters", read_value),
        ("ages", "ages", read_value),
        ("inside", "within", _read_times),
        ("sweep", "sweep", read_range),
    ):
        typed = pairs(_REPEATED[name][0], given.get(name))
        settings[key] = {name: read(value) for name, value in typed.items()} or None
    return {name: value for name, value in settings.items() if value is not None}


def pairs(flag: str, typed: Iterable[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in typed or ():
        # A name may hold an = in brackets, as NetLogo's "count hosts with [state = 1]" does.
        name = re.findall(r"^(?:\[[^\]]*\]|[^=])*", pair)[0]
        name, value = name.strip(), pair[len(name) + 1 :].strip()
        if not (name and value):
            raise InputError(f"{flag} {pair}: write it as NAME=VALUE, with no spaces around the =.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives '{name}' twice. Keep one.")
    return found


def read_value(typed: str) -> Any:
    """Text, or a list: one in brackets, or numbers whose commas can mean nothing else."""
    typed = typed.strip().strip("\"'")
    one_number = re.fullmatch(r"\d+,\d+|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+,\d+", typed)
    if re.fullmatch(r"[\d.]+(,[\d.]+)+", typed) and not one_number:
        return read_list(typed)
    return read_list(typed[1:-1]) if typed.startswith("[") and typed.endswith("]") else typed


def read_list(typed: str) -> list[Any]:
    """Split at the commas that are outside all brackets."""
    entries, depth = [""], 0
    for letter in typed:
        depth += (letter in "[({") - (letter in "])}")
        if letter == "," and not depth:
            entries.append("")
        else:
            entries[-1] += letter
    return [read_value(entry) for entry in entries if entry.strip()]


def _read_times(typed: str) -> list[Any]:
    if re.search(r"\d,0\d", typed):
        raise InputError(f"--within-flow {typed}: commas part the times. Write decimals as 0.01.")
    return read_list(typed.strip("\"'").removeprefix("[").removesuffix("]"))


def read_range(typed: str) -> Any:
    if ":" not in typed or "{" in typed:
        listed = read_list(typed)
        return listed[0] if len(listed) == 1 and isinstance(listed[0], list) else listed
    parts = typed.split(":")
    scale = {"scale": parts.pop()} if len(parts) > 2 and parts[-1].strip().isalpha() else {}
    if len(parts) > 3:
        raise InputError(f"'{typed}' is no range. Write FROM:TO:STEPS, then :log if you wish.")
    return dict(zip(("from", "to", "steps"), parts, strict=False)) | scale
