"""Result folders: which may be written to, and by whom."""

from __future__ import annotations

import itertools
import os
import re
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from abm.errors import InputError, RunError
from abm.experiments.settings.catalogue import EXPERIMENT_FILE, MODEL_FILE
from abm.experiments.settings.changes import differences
from abm.experiments.settings.experiment import FORMAT, STAMP, Experiment, resolve, resolve_saved
from abm.experiments.settings.typed import read_text
from abm.experiments.settings.writing import toml_text
from abm.experiments.storage.parts import UNFINISHED, Parts, write_atomically
from abm.experiments.storage.versions import version_of, versions
from abm.rules.model.saving import to_json

DEFAULT_HOME = Path("runs", "out")
_LOCK = ".lock"
_CLUTTER = (_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini")
_REPORT = ("summary.json", "report.html", "sensitivity.csv", "noise.csv")
_ELSEWHERE = "Choose a new or empty folder."


def new_folder(name: str) -> Path:
    """A path under runs/out/ that is not in use."""
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:60] + time.strftime("-%Y%m%d-%H%M%S")
    # Two runs may start in the same second, before either has made its folder.
    paths = (DEFAULT_HOME / f"{stem}-{os.getpid() + n:x}" for n in itertools.count())
    return next(path for path in paths if not path.exists())


def _contents(folder: Path) -> list[str]:
    try:
        names = sorted(os.listdir(folder))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"{folder} cannot be a folder: {error.strerror}. {_ELSEWHERE}") from None
    return [name for name in names if name not in _CLUTTER and not name.endswith(UNFINISHED)]


def empty_folder(path: str | PathLike[str]) -> Path:
    """`path`, unless it holds something. It is not made."""
    folder = Path(path).expanduser()
    if names := _contents(folder):
        held = ", ".join(names[:3]) + ", ..." * (len(names) > 3)
        raise InputError(f"{folder} already holds something else ({held}). {_ELSEWHERE}")
    if not os.access(nearest := nearest_existing(folder), os.W_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another folder.")
    return folder


def nearest_existing(folder: Path) -> Path:
    return next(place for place in (folder, *folder.absolute().parents) if place.exists())


def stamp_of(folder: Path) -> dict[str, Any] | None:
    """The format and versions that a result folder was made with; None for any other folder."""
    try:
        stamp = tomllib.loads(read_text(folder / EXPERIMENT_FILE)).get(STAMP)
    except ValueError:
        return None
    return stamp if isinstance(stamp, dict) else None


def continued(experiment: Experiment, folder: Path) -> Experiment:
    """The experiment to run into `folder`, which must be empty or hold the same one."""
    stamp = stamp_of(folder)
    if stamp is None:
        empty_folder(folder)
        return experiment
    # A run can be killed between its first two files.
    begun = _contents(folder) != [EXPERIMENT_FILE]
    saved = resolve_saved(folder, None if begun else experiment.model)
    if experiment.seed_drawn:
        experiment = resolve(experiment, seed=saved.seed)
    lines = differences(saved, experiment)
    if stamp.get("abm") != version_of("abm"):
        lines += [f"- made with abm {stamp.get('abm')}", f"+ made with abm {version_of('abm')}"]
    if lines:
        raise InputError(
            f"{folder} holds a different experiment (- in the folder, + now):\n  "
            + "\n  ".join(lines)
            + "\nUndo the change to continue it, or choose a new folder."
        )
    if experiment.replicates < saved.replicates:
        raise InputError(
            f"{folder} holds this experiment with {saved.replicates:,} replicates, and none is "
            f"ever removed. Ask for {saved.replicates} or more, or choose a new folder."
        )
    return experiment


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system holds the lock for this process, so a killed run leaves none behind."""
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. {_ELSEWHERE}") from None
    with held:
        yield


@contextmanager
def claimed(experiment: Experiment, folder: Path) -> Iterator[Experiment]:
    """Hold `folder` as its only writer, with the settings and the model saved in it."""
    with locked(folder):
        experiment = continued(experiment, folder)
        try:
            _describe(experiment, folder)
            Parts(folder).tidy()
            yield experiment
        except OSError as error:
            raise RunError(
                f"Cannot write to {folder}: {error.strerror or error}. What is finished is kept: "
                "make room, then run the same experiment into the same folder to continue."
            ) from error


def _describe(experiment: Experiment, folder: Path) -> None:
    stamp = stamp_of(folder)
    if stamp is None or resolve_saved(folder, experiment.model).replicates < experiment.replicates:
        for name in _REPORT:  # they speak of fewer replicates
            (folder / name).unlink(missing_ok=True)
        made_with = toml_text({STAMP: stamp or {"format": FORMAT, **versions()}})
        write_atomically(folder / EXPERIMENT_FILE, f"{experiment.toml()}{made_with}".encode())
    if not (folder / MODEL_FILE).exists():
        write_atomically(folder / MODEL_FILE, to_json(experiment.model).encode())
