"""What the folders of a comparison and of a convergence study share."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path
from typing import Any

from abm.errors import InputError
from abm.experiments.settings.catalogue import EXPERIMENT_FILE, MODEL_FILE
from abm.experiments.settings.experiment import Experiment, resolve_saved
from abm.experiments.storage.folder import empty_folder
from abm.experiments.storage.parts import write_atomically
from abm.rules.model.saving import to_json


def save_settings(experiment: Experiment, folder: str | PathLike[str]) -> Path:
    """Start a new folder with an experiment and its model."""
    path = empty_folder(folder)
    path.mkdir(parents=True, exist_ok=True)
    write_atomically(path / EXPERIMENT_FILE, experiment.toml().encode())
    write_atomically(path / MODEL_FILE, to_json(experiment.model).encode())
    return path


def open_saved(folder: str | PathLike[str], name: str) -> tuple[Experiment, dict[str, Any]]:
    """A folder's experiment, and what its JSON file of this name holds. No code is run."""
    path = Path(folder).expanduser()
    try:
        held = dict(json.loads((path / name).read_bytes()))
    except (OSError, ValueError, TypeError):
        raise InputError(f"{path / name} is missing or damaged. Make the folder again.") from None
    return resolve_saved(path), held
