"""Reads the settings and the model of an experiment file, and those that a folder has saved."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from abm.errors import InputError
from abm.experiments.files.ledger import LEDGER, Ledger
from abm.experiments.settings.catalogue import EXPERIMENT_FILE, MODEL_FILE, find_model
from abm.experiments.settings.readers import respelled
from abm.experiments.settings.typed import read_toml
from abm.experiments.settings.writing import changed_lines, setting_lines
from abm.rules.model.definition import Model

FORMAT = 2  # of result folders
STAMP = "made_with"  # the table that marks a result folder's experiment.toml


def split_file(tables: dict[str, Any], path: Path) -> tuple[str, dict[str, Any]]:
    """The model that a file names, and its other settings."""
    saved: dict[str, Any] = {}
    for typed, value in tables.items():
        key = respelled(typed, ["model", "scenario", STAMP])
        if key in saved:
            raise InputError(f"'{key}' is given twice in {path}. Keep one.")
        saved[key] = value
    stamp, name = saved.pop(STAMP, {}), saved.pop("model", None)
    if not isinstance(stamp, dict) or stamp.get("format", 1) not in range(1, FORMAT + 1):
        raise InputError(f"{path} is in a newer format than {FORMAT}. Upgrade abm to read it.")
    if not isinstance(name, str):
        raise InputError(f'{path} names no model. Start it with a line like model = "broods".')
    return name, saved


def saved_settings(folder: Path) -> dict[str, Any]:
    """What a folder was made with: from its ledger, or else from its experiment.toml."""
    text = Ledger.read(folder, only_head=True).about.get("settings")
    return tomllib.loads(text) if text else read_toml(folder / EXPERIMENT_FILE)


def stamp_of(folder: Path) -> dict[str, Any] | None:
    """The format and versions that a result folder was made with; None for any other folder."""
    try:
        stamp = saved_settings(folder).get(STAMP)
    except ValueError:
        return None
    return stamp if isinstance(stamp, dict) else None


def meaning(settings: dict[str, Any]) -> list[str]:
    """A line for each setting. A folder's model is the one in it, whatever file is named."""
    scenario = str(settings.get("model")).partition(":")[2]
    return setting_lines({**settings, "model": MODEL_FILE + f":{scenario}" * bool(scenario)})


def edits(folder: Path, settings: dict[str, Any]) -> list[str]:
    """How a folder's experiment.toml departs from these settings. A comment is no edit."""
    if not (folder / EXPERIMENT_FILE).exists():
        return []
    try:
        return changed_lines(meaning(settings), meaning(read_toml(folder / EXPERIMENT_FILE)))
    except InputError as error:
        return [f"+ {error}"]


def check_unedited(folder: Path, settings: dict[str, Any]) -> None:
    if lines := edits(folder, settings):
        path, newer = folder / EXPERIMENT_FILE, f"+ {STAMP}.format" in "\n".join(lines)
        raise InputError(
            f"{path} is damaged, or was edited after the folder was made (- then, + now):\n  "
            + "\n  ".join(lines)
            + "\nUndo that, or move the file out of the folder and run the folder again, which "
            "restores it. Give other settings, or more replicates, as options of the run."
            + " Upgrade abm if a later release made the folder."
            * newer
        )


def saved_model(folder: Path) -> Model:
    ledger = Ledger.read(folder, only_head=True)
    if ledger.about and (fault := ledger.load(MODEL_FILE)[1]):
        raise InputError(
            f"{folder / MODEL_FILE} {fault}. To restore it, run the experiment into this folder "
            f"as you first did, from its own model. {LEDGER} tells whether that is the same."
        )
    return find_model(MODEL_FILE, folder)[0]
