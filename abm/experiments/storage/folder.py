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

from abm.errors import InputError, RunError, warn
from abm.experiments.files.ledger import CHANGED, LEDGER, Ledger, digest, has_ledger
from abm.experiments.files.writing import (
    ASIDE,
    CLUTTER,
    ELSEWHERE,
    UNFINISHED,
    locked,
    set_aside,
    write_atomically,
)
from abm.experiments.settings.catalogue import EXPERIMENT_FILE, MODEL_FILE
from abm.experiments.settings.changes import differences
from abm.experiments.settings.experiment import Experiment, resolve, resolve_saved
from abm.experiments.settings.saved import FORMAT, STAMP, edits, meaning, saved_settings, stamp_of
from abm.experiments.settings.writing import toml_text
from abm.experiments.storage.stored import StoredParts
from abm.experiments.storage.versions import version_of, versions
from abm.rules.model.saving import to_json

DEFAULT_HOME = Path("runs", "out")
_REPORT = ("summary.json", "report.html", "sensitivity.csv", "noise.csv")
_MOST_NAMED = 5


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
        raise InputError(f"{folder} cannot be a folder: {error.strerror}. {ELSEWHERE}") from None
    return [name for name in names if name not in CLUTTER and not name.endswith(UNFINISHED)]


def read_folder(path: Any) -> Path:
    if not isinstance(path, str | PathLike) or not str(path).strip():
        raise InputError(f"out = {path!r}: give the path of a folder, such as 'runs/out/first'.")
    return Path(path).expanduser()


def empty_folder(path: str | PathLike[str]) -> Path:
    """`path`, unless it holds something. It is not made."""
    folder = read_folder(path)
    if names := _contents(folder):
        held = ", ".join(names[:3]) + ", ..." * (len(names) > 3)
        raise InputError(f"{folder} already holds something else ({held}). {ELSEWHERE}")
    if not os.access(nearest := nearest_existing(folder), os.W_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another folder.")
    return folder


def nearest_existing(folder: Path) -> Path:
    return next(place for place in (folder, *folder.absolute().parents) if place.exists())


def continued(experiment: Experiment, folder: Path) -> Experiment:
    """The experiment to run into `folder`, which must be empty or hold the same one."""
    stamp = stamp_of(folder)
    if stamp is None:
        empty_folder(folder)
        return experiment
    # A run can be killed between its first two files, and a lost model can be written again.
    listed = Ledger.read(folder, only_head=True).head.get(MODEL_FILE)
    same = listed == digest(to_json(experiment.model).encode())
    begun = _contents(folder) != [EXPERIMENT_FILE]
    saved = resolve_saved(folder, None if begun and not same else experiment.model, edited=True)
    if experiment.seed_drawn:
        experiment = resolve(experiment, seed=saved.seed)
    lines = differences(saved, experiment)
    if stamp.get("abm") != version_of("abm") and stamp.get("format") != 1:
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
def claimed(experiment: Experiment, folder: Path) -> Iterator[tuple[Experiment, StoredParts]]:
    """Hold `folder` as its only writer, with the settings and the model saved in it."""
    with locked(folder):
        experiment = continued(experiment, folder)
        try:
            StoredParts(experiment, folder).check_settings()
            wrong = _describe(experiment, folder)
            parts = StoredParts(experiment, folder)
            _tell(folder, wrong + parts.mend())
            yield experiment, parts
        except OSError as error:
            raise RunError(
                f"Cannot write to {folder}: {error.strerror or error}. What is finished is kept: "
                "make room, then run the same experiment into the same folder to continue."
            ) from error


def _tell(folder: Path, wrong: list[str]) -> None:
    if wrong:
        more = f" And {len(wrong) - _MOST_NAMED:,} more." * (len(wrong) > _MOST_NAMED)
        warn(
            f"Mending {folder}. {' '.join(wrong[:_MOST_NAMED])}{more} What is lost is made again, "
            f"and a file that has to make room goes to {folder / ASIDE}."
        )


def _describe(experiment: Experiment, folder: Path) -> list[str]:
    """Write what says which experiment this is. Gives what was wrong with it."""
    stamp, ledger = stamp_of(folder), Ledger.read(folder, only_head=True)
    before = {} if stamp is None else saved_settings(folder)
    extended = stamp is not None and before.get("replicates") != experiment.replicates
    text = experiment.toml() + toml_text({STAMP: stamp or {"format": FORMAT, **versions()}})
    if not extended:
        text = ledger.about.get("settings", text)
    wrong = _clear(folder, ledger, before) if ledger.about else []
    if extended or not (folder / EXPERIMENT_FILE).exists():
        write_atomically(folder / EXPERIMENT_FILE, text.encode())
    if not (folder / MODEL_FILE).exists():
        write_atomically(folder / MODEL_FILE, to_json(experiment.model).encode())
    for name in _REPORT if extended else ():  # they speak of fewer replicates
        (folder / name).unlink(missing_ok=True)
    if stamp and stamp.get("format") == 1 and not has_ledger(folder):
        return wrong
    ledger = described(folder, text)
    if ledger.fault and has_ledger(folder):
        wrong.append(f"{LEDGER} {ledger.fault}.")
    if extended:
        ledger.about["finished"] = []
        for name in _REPORT:
            ledger.drop(name)
    ledger.save()
    return wrong


def _clear(folder: Path, ledger: Ledger, settings: dict[str, Any]) -> list[str]:
    """Set aside the settings and the model, if they are not those that the ledger has."""
    faults = {name: ledger.load(name)[1] for name in (EXPERIMENT_FILE, MODEL_FILE)}
    if faults[EXPERIMENT_FILE] == CHANGED and not edits(folder, settings):
        del faults[EXPERIMENT_FILE]
    for name in filter(faults.get, faults):
        set_aside(folder, name)
    return [f"{name} {fault}." for name, fault in faults.items() if fault]


def described(folder: Path, settings: str) -> Ledger:
    """The ledger, yet to be saved, of a folder that holds these settings and their model."""
    head = {name: digest((folder / name).read_bytes()) for name in (EXPERIMENT_FILE, MODEL_FILE)}
    deciding = tomllib.loads(settings) | {"replicates": None, STAMP: None}
    key = digest("\n".join([head[MODEL_FILE], *meaning(deciding)]).encode())
    ledger = Ledger.read(folder, key)
    ledger.about = {"key": key, "finished": []} | ledger.about | {"settings": settings}
    ledger.head = head
    return ledger
