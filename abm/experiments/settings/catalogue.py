"""Finds models: built in, defined in a Python file, or saved in a result folder."""

from __future__ import annotations

import sys
import traceback
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from abm.data.files import read_text
from abm.errors import InputError, suggest
from abm.experiments.files.ledger import LEDGER
from abm.models import NAMES, built_in
from abm.rules.model.definition import Model
from abm.rules.model.saving import fingerprint, from_json

if TYPE_CHECKING:
    import pandas as pd

MODEL_FILE, EXPERIMENT_FILE = "model.json", "experiment.toml"
_MODEL_SUFFIXES = (".py", ".json")


def list_models() -> pd.DataFrame:
    """The built-in models and their scenarios. Each `name` can be given to `abm.run`.

    Example:
        >>> "broods:chaos" in set(abm.list_models()["name"])
        True
    """
    import pandas as pd

    rows = []
    for name in NAMES:
        model = built_in(name)
        rows.append((name, name, "", model.about))
        rows += [(f"{name}:{key}", name, key, held.about) for key, held in model.scenarios.items()]
    return pd.DataFrame(rows, columns=["name", "model", "scenario", "about"])


def is_built_in(model: Model) -> bool:
    return model.name in NAMES and fingerprint(model) == fingerprint(built_in(model.name))


def experiment_file(source: str | PathLike[str]) -> Path | None:
    """The TOML file that `source` names, if it names one or a result folder."""
    text = str(source).strip()
    if _spelled(text) in NAMES and isinstance(source, str):
        return None
    path = Path(text).expanduser()
    if path.suffix.lower() == ".toml" or text.lower().endswith(".toml.txt"):
        return _existing(path)
    described = _is_file(path / EXPERIMENT_FILE) or _is_file(path / LEDGER)
    return path / EXPERIMENT_FILE if described else None


def find_model(text: str, base: Path = Path()) -> tuple[Model, str | None]:
    """The model that `text` names, with paths taken from `base`, and the scenario if any."""
    name, scenario = text.strip(), None
    if ":" in name and not name.lower().endswith(_MODEL_SUFFIXES):
        name, _, scenario = (part.strip() for part in name.rpartition(":"))
    if name.lower().endswith(_MODEL_SUFFIXES):
        path = _existing(base / Path(name).expanduser())
        saved = path.suffix.lower() == ".json"
        return from_json(read_text(path)) if saved else _run_file(path), scenario
    if _spelled(name) in NAMES:
        return built_in(_spelled(name)), scenario
    raise InputError(
        f"Unknown model '{name}'. {suggest(name, NAMES)} Or give a .py or .toml file, "
        "or a result folder."
    )


def _spelled(name: str) -> str:
    return name.lower().replace("_", "-").replace(" ", "-")


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # such as a name too long for the file system
        return False


def _existing(path: Path) -> Path:
    if _is_file(path):
        return path
    others = sorted(other.name for other in path.parent.glob(f"*{path.suffix}"))
    remedy = suggest(path.name, others[:30]) if others else "Check the path."
    raise InputError(f"There is no file {path}. {remedy}")


def _run_file(path: Path) -> Model:
    module = ModuleType("abm_model_file")
    module.__file__, names = str(path), vars(module)
    sys.modules[module.__name__] = module  # where dataclasses and pickle look for it
    source, folder = read_text(path), str(path.resolve().parent)
    sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), names)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", "?")
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{path}, line {line}: {kind}{error}") from error
    finally:
        sys.path.remove(folder)
    return _chosen_model(path, names)


def _chosen_model(path: Path, names: dict[str, Any]) -> Model:
    models = {name: value for name, value in names.items() if isinstance(value, Model)}
    own = {model for model in models.values() if not is_built_in(model)}
    candidates = own or set(models.values())
    if models.get("model") in candidates:
        return models["model"]
    if len(candidates) == 1:
        return candidates.pop()
    if not models:
        raise InputError(f"{path} defines no model. End it with model = abm.Model(...).")
    raise InputError(
        f"{path} defines several models ({', '.join(models)}). Name the one to run `model`."
    )
