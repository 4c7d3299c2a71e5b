"""An experiment: a model with every setting resolved."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.experiments.settings.catalogue import (
    EXPERIMENT_FILE,
    MODEL_FILE,
    experiment_file,
    find_model,
    is_built_in,
)
from abm.experiments.settings.merging import merged_settings, split_values
from abm.experiments.settings.readers import INITIAL, MOST_SEED, respelled
from abm.experiments.settings.sweep import Sweep
from abm.experiments.settings.typed import read_toml
from abm.experiments.settings.writing import toml_text
from abm.rules.language.parameters import Value
from abm.rules.language.schedule import Flow
from abm.rules.model.checks import blame
from abm.rules.model.definition import Model
from abm.rules.model.values import Start
from abm.rules.system.inside import asked_marks, with_marks
from abm.rules.system.setup import Setup, prepare

FORMAT = 1  # of result folders
STAMP = "made_with"  # the table that marks a result folder's experiment.toml


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """A model and all the settings that decide its tables. `resolve` makes one."""

    model: Model
    scenario: str | None
    parameters: Mapping[str, Value]
    initial: Mapping[str, Start]
    ages: Mapping[str, Any]
    size: float
    replicates: int
    seed: int
    until: float
    record_every: float | None = None
    engine: str = "exact"
    tolerance: float | None = None
    max_population: int | None = None
    record: str | tuple[str, ...] = "all"
    within: Mapping[str, tuple[float, ...]] | None = None  # left out, the limit chooses the times
    age_bins: int = 0
    points: Sweep = field(default_factory=Sweep)
    streams: str = "shared"
    seed_drawn: bool = False  # whether nobody chose the seed, so that a folder's may replace it

    def __repr__(self) -> str:
        return f"<Experiment {self}>"

    def __str__(self) -> str:
        points = f"{len(self.points):,} points × " if self.points.axes else ""
        runs = f"{points}{self.replicates:,} replicate{'s' * (self.replicates > 1)}"
        size = "" if "size" in self.points.names else f" at size {self.size:,}"
        engine = "leap (approximate)" if self.engine == "leap" else self.engine
        return f"{self.name}, {runs}{size}, engine {engine}, seed {self.seed}"

    @property
    def name(self) -> str:
        return self.model.name + (f":{self.scenario}" if self.scenario else "")

    def at(self, point: int) -> Experiment:
        """The experiment that gives one point's rows by itself."""
        if not 0 <= point < len(self.points):
            raise InputError(f"point = {point}: must be from 0 to {len(self.points) - 1}.")
        return _at(self, point) if self.points.axes else self

    def _narrowed(self, point: int) -> Experiment:
        values = self.points[point]
        size = values.pop("size", self.size)
        parameters, initial = split_values(values)
        return replace(
            self,
            parameters={**self.parameters, **parameters},
            initial={**self.initial, **initial},
            size=size,
            seed=self.seed if self.streams == "shared" else _point_seed(self.seed, point),
            points=Sweep(),
            streams="shared",
        )

    def setup(self, point: int = 0) -> Setup:
        """What engines and limits take. Its start is not rounded to whole individuals."""
        return self.at(point)._setup

    @cached_property
    def _setup(self) -> Setup:
        return self._prepare(self.ages)

    @cached_property
    def marked(self) -> Setup:
        """The setup of an experiment without a sweep, with the rows inside its flows."""
        setup = self.setup()
        if self.within is not None:
            return with_marks(setup, asked_marks(setup, self.within))
        return _with_telling_marks(setup, self.watched) if self.watched else setup

    @property
    def watched(self) -> tuple[str, ...]:
        """The flows that are looked into. By default, those of a schedule whose rows are kept."""
        if self.within is not None:
            return tuple(flow for flow, times in self.within.items() if times)
        flows = [step.name for step in self.model.steps if isinstance(step, Flow)]
        if self.model.continuous or self.record == "end":
            return ()
        return tuple(flow for flow in flows if self.record == "all" or flow in self.record)

    def outline(self) -> Setup:
        """The setup, but with even ages in place of those that need the limit to be solved."""
        return self._prepare({k: v for k, v in self.ages.items() if v != "equilibrium"})

    def _prepare(self, ages: Mapping[str, Any]) -> Setup:
        tables = (tuple(table.items()) for table in (self.parameters, self.initial, ages))
        return _prepared(self.model, self.until, self.record_every, *tables)

    def rows(self, point: int = 0) -> np.ndarray:
        """The rows of a point's timeline that are recorded."""
        stages = self.setup(point).timeline.stages
        if isinstance(self.record, tuple):
            return np.flatnonzero(np.isin(stages, ["start", *self.record]))
        return np.arange(len(stages))[-1 if self.record == "end" else 0 :]

    def settings(self) -> dict[str, Any]:
        """Every setting but the model, as in an experiment file."""
        swept, sweep = self.points.names, self.points
        settings = {
            "scenario": self.scenario,
            "engine": self.engine,
            "tolerance": self.tolerance,
            "size": None if "size" in swept else self.size,
            "replicates": self.replicates,
            "seed": self.seed,
            "until": self.until,
            "record_every": self.record_every,
            "record": self.record,
            "age_bins": self.age_bins if self.ages else None,
            "max_population": self.max_population,
            "design": sweep.design if swept else None,
            "samples": sweep.samples,
            "streams": self.streams if swept else None,
            "parameters": {k: v for k, v in self.parameters.items() if k not in swept},
            "initial": {k: v for k, v in self.initial.items() if INITIAL + k not in swept},
            "initial_ages": dict(self.ages),
            "within": self.within and dict(self.within),
            "sweep": {axis.name: axis.setting() for axis in sweep.axes},
        }
        return {name: value for name, value in settings.items() if value not in (None, {})}

    def toml(self) -> str:
        """An experiment file. A user's model is named as the copy that a result folder holds."""
        every = self.at(0).outline().timeline.record_every
        settings = replace(self, record_every=every).settings()
        name = self.model.name if is_built_in(self.model) else MODEL_FILE
        if scenario := settings.pop("scenario", None):
            name += f":{scenario}"
        return toml_text({"model": name, **settings})


_at = lru_cache(maxsize=4)(Experiment._narrowed)


@lru_cache(maxsize=4)
def _prepared(model: Model, until: float, every: float | None, *tables: Any) -> Setup:
    """Runs that differ only in size, seed or engine share a setup, which can be slow to make."""
    parameters, initial, ages = map(dict, tables)
    settled = [name for name, spread in ages.items() if spread == "equilibrium"]
    given = {name: spread for name, spread in ages.items() if name not in settled}
    setup = prepare(model, parameters, initial, until=until, record_every=every, ages=given)
    if not settled:
        return setup
    from abm.limits.age.start import with_equilibrium_ages

    return with_equilibrium_ages(setup, settled)


@lru_cache(maxsize=4)
def _with_telling_marks(setup: Setup, flows: tuple[str, ...]) -> Setup:
    from abm.limits.telling import telling_marks

    return with_marks(setup, telling_marks(setup, flows))


def _point_seed(seed: int, point: int) -> int:
    digest = hashlib.sha256(f"{seed},{point}".encode()).digest()
    return int.from_bytes(digest[:8], "big") & MOST_SEED


def resolve(experiment: Any, **settings: Any) -> Experiment:
    """Check and merge settings: the options override the file, and the file the scenario."""
    settings = {name: value for name, value in settings.items() if value is not None}
    if isinstance(getattr(experiment, "experiment", None), Experiment):  # a result
        experiment = replace(experiment.experiment, seed_drawn=False)
    if isinstance(experiment, Experiment):
        if not settings:
            return experiment
        changed = _merge(experiment.model, experiment.settings(), settings)
        return replace(changed, seed_drawn=experiment.seed_drawn and "seed" not in settings)
    if isinstance(experiment, Model):
        return _merge(experiment, {}, settings)
    if not isinstance(experiment, str | PathLike):
        raise InputError(
            f"{experiment!r} is not an experiment. Give a model, its name, or the path of a file."
        )
    path = experiment_file(experiment)
    if path is None:
        model, scenario = find_model(str(experiment))
        return _merge(model, {"scenario": scenario}, settings)
    if Path(experiment).expanduser().is_dir():
        return resolve(resolve_saved(path.parent), **settings)
    return _resolve_file(path, settings)


def resolve_saved(folder: Path, model: Model | None = None) -> Experiment:
    """A result folder's experiment, on its saved model: no file that it names is ever opened."""
    path = folder / EXPERIMENT_FILE
    name, saved = _read_file(path)
    model = model or find_model(MODEL_FILE, folder)[0]
    return _merge(model, {"scenario": name.partition(":")[2], **saved}, {}, str(path))


def _resolve_file(path: Path, options: dict[str, Any]) -> Experiment:
    name, saved = _read_file(path)
    with blame(f"The model in {path}"):
        model, scenario = find_model(name, path.parent)
    if scenario and saved.setdefault("scenario", scenario) != scenario:
        raise InputError(f"{path} names two scenarios, '{scenario}' and '{saved['scenario']}'.")
    return _merge(model, saved, options, str(path))


def _read_file(path: Path) -> tuple[str, dict[str, Any]]:
    """The model that a file names, and its other settings."""
    saved: dict[str, Any] = {}
    for typed, value in read_toml(path).items():
        key = respelled(typed, ["model", "scenario", STAMP])
        if key in saved:
            raise InputError(f"'{key}' is given twice in {path}. Keep one.")
        saved[key] = value
    stamp, name = saved.pop(STAMP, {}), saved.pop("model", None)
    if not isinstance(stamp, dict) or stamp.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} is in a newer format than {FORMAT}. Upgrade abm to read it.")
    if not isinstance(name, str):
        raise InputError(f'{path} names no model. Start it with a line like model = "broods".')
    return name, saved


def _merge(
    model: Model, saved: dict[str, Any], options: dict[str, Any], where: str = ""
) -> Experiment:
    experiment = Experiment(model, **merged_settings(model, saved, options, where))
    asked_marks(experiment.at(0).outline(), experiment.within or {})
    return experiment
