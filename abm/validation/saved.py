"""What the folders of a comparison and of a convergence study share."""

from __future__ import annotations

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from abm.errors import InputError
from abm.experiments.files.ledger import Ledger, checked_file, save_files
from abm.experiments.files.writing import locked
from abm.experiments.settings.catalogue import EXPERIMENT_FILE, MODEL_FILE
from abm.experiments.settings.experiment import Experiment, resolve_saved
from abm.experiments.storage.folder import described, empty_folder
from abm.rules.model.saving import to_json

_REMEDY = "Make the folder again."


def save_study(
    experiment: Experiment, folder: str | PathLike[str], files: Mapping[str, bytes]
) -> Path:
    """Fill a new folder with an experiment, its model, these files, and the digests of all."""
    path, settings = empty_folder(folder), experiment.toml()
    with locked(path):
        head = {EXPERIMENT_FILE: settings.encode(), MODEL_FILE: to_json(experiment.model).encode()}
        save_files(empty_folder(path), head)
        ledger = described(path, settings)
        ledger.about["holds"] = list(files)
        ledger.save()
        save_files(path, files)
    return path


def open_saved(folder: str | PathLike[str], name: str) -> tuple[Experiment, dict[str, Any]]:
    """A folder's experiment, and what its JSON file of this name holds. No code is run.

    Every file that it was saved with is checked, so the caller can then read those by name.
    """
    path = Path(folder).expanduser()
    for other in Ledger.read(path, only_head=True).about.get("holds", ()):
        checked_file(path, other, _REMEDY)
    data = checked_file(path, name, _REMEDY)
    try:
        held = dict(json.loads(data))
    except (ValueError, TypeError):
        raise InputError(f"{path / name} is damaged. {_REMEDY}") from None
    return resolve_saved(path), held
