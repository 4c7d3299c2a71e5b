"""The folder of a fit. It holds the fitted experiment, and so can be run like any other."""

from __future__ import annotations

import io
import json
from os import PathLike
from pathlib import Path

import pandas as pd

from abm.errors import InputError
from abm.experiments.files.ledger import checked_file, save_files, should_hold
from abm.experiments.storage.folder import empty_folder
from abm.fitting.check import Check
from abm.fitting.result import Fit, Fits
from abm.validation.saved import open_saved, save_study

FILE, GROUPS_FILE = "fit.json", "fits.json"
_PLAIN = (
    "log_likelihood",
    "error",
    "method",
    "reason",
    "observer",
    "observe",
    "source",
    "complete",
    "priors",
    "options",
)
_TABLES = ("estimates", "profiles", "residuals", "runs", "draws")


def holds_fit(folder: Path) -> bool:
    return should_hold(folder, FILE) or (folder / GROUPS_FILE).is_file()


def group_folder(folder: Path, place: int) -> Path:
    """By number, since a label may be any text."""
    return folder / f"group-{place + 1}"


def save(found: Fit | Fits, folder: str | PathLike[str]) -> Path:
    """Into a new folder."""
    if isinstance(found, Fits):
        path = empty_folder(folder)
        for place, each in enumerate(found.values()):
            save(each, group_folder(path, place))
        about = {"groups": list(found), "complete": found.complete}
        save_files(path, {GROUPS_FILE: json.dumps(about, indent=2).encode()})
        return path
    check = found.check
    about = {name: getattr(found, name) for name in _PLAIN}
    about |= {"notes": found.notes, "check": [check.verdict, check.reason, check.p]}
    wanted = [name for name in _TABLES if name != "runs" or found.complete]
    tables = {name: getattr(found, name) for name in wanted} | {"tests": check.tests}
    files = {
        f"{name}.parquet": held.to_parquet() for name, held in tables.items() if held is not None
    }
    return save_study(
        found.experiment, folder, files | {FILE: json.dumps(about, indent=2).encode()}
    )


def open_fit(folder: str | PathLike[str]) -> Fit | Fits:
    """The fit that `abm.fit` wrote to a folder. This reads only data, and never runs code.

    Example:
        >>> runs = abm.run("attack-probability", size=1000, until=2, record_every=1, seed=1).agents
        >>> made = abm.fit(runs[:12], "attack-probability", ["mimic_growth"], size=1000, out="fit")
        >>> abm.open_fit("fit").estimates.equals(made.estimates)
        True
    """
    if not (isinstance(folder, str | PathLike) and holds_fit(path := Path(folder).expanduser())):
        raise InputError(f"{folder} holds no fit. Give the folder that `abm fit` wrote.")
    remedy = "Make the folder again."
    try:
        if (path / GROUPS_FILE).is_file():
            about = json.loads(checked_file(path, GROUPS_FILE, remedy))
            fits = {
                name: _open(group_folder(path, k), remedy) for k, name in enumerate(about["groups"])
            }
            return Fits(fits, about["complete"])
        return _open(path, remedy)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(f"The fit in {path} is damaged. {remedy}") from None


def _open(path: Path, remedy: str) -> Fit:
    experiment, about = open_saved(path, FILE)

    def table(name: str) -> pd.DataFrame:
        return pd.read_parquet(io.BytesIO(checked_file(path, f"{name}.parquet", remedy)))

    runs = table("runs") if about["complete"] else pd.DataFrame()
    return Fit(
        experiment,
        check=Check(*about["check"], table("tests")),  # type: ignore[call-arg]
        notes=tuple(about["notes"]),
        draws=table("draws") if (path / "draws.parquet").exists() else None,
        _simulate=runs.copy,
        **{name: table(name) for name in ("estimates", "profiles", "residuals")},
        **{name: about[name] for name in _PLAIN},
    )
