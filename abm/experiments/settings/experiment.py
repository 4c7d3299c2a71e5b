"""An experiment: a model with every setting resolved.

There is one way through: what a user wrote is read into layers, those are merged into an
`Experiment`, and that gives each point's `Setup`, from which engines and limits make the tables.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from abm.errors import InputError, warn
from abm.experiments.settings.catalogue import (
    EXPERIMENT_FILE,
    MODEL_FILE,
    experiment_file,
    find_model,
    is_built_in,
)
from abm.experiments.settings.layers import Layer, read_layer
from abm.experiments.settings.maps import mapped_rows
from abm.experiments.settings.merging import merged, read_scenario, split_values
from abm.experiments.settings.readers import INITIAL, MOST_SEED, respelled
from abm.experiments.settings.saved import check_unedited, saved_model, saved_settings, split_file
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
    maps: int | str = "auto"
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

    def mapped(self, point: int = 0) -> np.ndarray:
        """The positions among those `rows` at which each place is recorded."""
        setup = self.setup(point)
        return mapped_rows(setup, self.rows(point), self.maps)

    @property
    def _layer(self) -> Layer:
        """All that was resolved, for other settings to be laid over."""
        swept, sweep = self.points.names, self.points
        single = {
            "engine": self.engine,
            "tolerance": self.tolerance,
            "size": None if "size" in swept else self.size,
            "replicates": self.replicates,
            "seed": self.seed,
            "until": self.until,
            "record_every": self.record_every,
            "record": self.record,
            "age_bins": self.age_bins if self.ages else None,
            "maps": None if self.maps == "auto" else self.maps,
            "max_population": self.max_population,
            "design": sweep.design if swept else None,
            "samples": sweep.samples,
            "streams": self.streams if swept else None,
            "within": dict(self.within) if self.within else None,
        }
        values = {**self.parameters, **{INITIAL + name: v for name, v in self.initial.items()}}
        return Layer(
            {name: value for name, value in single.items() if value is not None},
            {name: value for name, value in values.items() if name not in swept},
            dict(self.ages),
            dict(zip(swept, sweep.axes, strict=True)),
        )

    def settings(self) -> dict[str, Any]:
        """Every setting but the model, as in an experiment file."""
        layer = self._layer
        parameters, initial = split_values(layer.values)
        sweep = {name: axis.setting() for name, axis in layer.axes.items()}
        tables = {"parameters": parameters, "initial": initial, "initial_ages": layer.ages}
        settings = {"scenario": self.scenario, **layer.single, **tables, "sweep": sweep}
        return {name: value for name, value in settings.items() if value not in (None, {})}

    def file_settings(self) -> dict[str, Any]:
        """Those of `toml`. A user's model is named as the copy that a result folder holds."""
        every = self.at(0).outline().timeline.record_every
        settings = replace(self, record_every=every).settings()
        name = self.model.name if is_built_in(self.model) else MODEL_FILE
        if scenario := settings.pop("scenario", None):
            name += f":{scenario}"
        return {"model": name, **settings}

    def toml(self) -> str:
        """An experiment file that gives these tables again."""
        return toml_text(self.file_settings())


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
    options = {name: value for name, value in settings.items() if value is not None}
    if isinstance(getattr(experiment, "experiment", None), Experiment):  # a result
        _warn_of_selection(experiment)
        experiment = replace(experiment.experiment, seed_drawn=False)
    if isinstance(experiment, Experiment):
        return _changed(experiment, options) if options else experiment
    if isinstance(experiment, Model):
        return _from_scenario(experiment, None, [], options)
    if not isinstance(experiment, str | PathLike):
        raise InputError(
            f"{experiment!r} is not an experiment. Give a model, its name, or the path of a file."
        )
    path = experiment_file(experiment)
    if path is None:
        return _from_scenario(*find_model(str(experiment)), [], options)
    if Path(experiment).expanduser().is_dir():
        return resolve(resolve_saved(path.parent), **options)
    name, saved = split_file(read_toml(path), path)
    with blame(f"The model in {path}"):
        model, scenario = find_model(name, path.parent)
    return _from_file(model, scenario, saved, path, options)


def resolve_saved(folder: Path, model: Model | None = None, *, edited: bool = False) -> Experiment:
    """The experiment that a folder was made with: no file that it names is ever opened.

    Its experiment.toml must still say the same, unless it may be `edited`.
    """
    path, tables = folder / EXPERIMENT_FILE, saved_settings(folder)
    name, saved = split_file(tables, path)
    if not edited:
        check_unedited(folder, tables)
    return _from_file(model or saved_model(folder), name.partition(":")[2], saved, path, {})


def load_model(name_or_path: str | PathLike[str] | Model) -> Model:
    """A built-in model by name, or the model of a file or result folder. A .py file is run.

    Example:
        >>> abm.load_model("broods").name
        'broods'
    """
    if isinstance(name_or_path, Model):
        return name_or_path
    if experiment_file(name_or_path):
        return resolve(name_or_path).model
    model, scenario = find_model(str(name_or_path))
    if scenario:
        warn(
            f"A model has all its scenarios, so ':{scenario}' has no effect on load_model. "
            f"Leave it out, and give scenario='{scenario}' to the call that takes the model."
        )
    return model


def _warn_of_selection(result: Any) -> None:
    if hasattr(result, "where") and len(result) < len(result.experiment.points):
        warn(
            "As an experiment, a result stands for its whole sweep, so `where` has no effect. "
            "For one point, give result.where(...).point()."
        )


def _scenario_in(options: dict[str, Any], otherwise: Any) -> Any:
    """Takes it out of the options."""
    spellings = [name for name in options if respelled(name, ["scenario"]) == "scenario"]
    if spellings[1:]:
        raise InputError("'scenario' is given twice. Keep one.")
    return options.pop(spellings[0]) if spellings else otherwise


def _beside(held: Any, folder: Path, inner: bool = True) -> Any:
    """A setting, with the paths of its tables taken from the folder of the file that names them."""
    if isinstance(held, list):
        return [_beside(entry, folder) for entry in held]
    if not isinstance(held, dict):
        return held
    return {
        key: str(folder / Path(value).expanduser())
        if inner and isinstance(value, str) and respelled(key, ["table"]) == "table"
        else _beside(value, folder)
        for key, value in held.items()
    }


def _from_file(
    model: Model, scenario: str | None, saved: dict[str, Any], path: Path, options: dict[str, Any]
) -> Experiment:
    named = saved.pop("scenario", scenario)
    if scenario and named != scenario:
        raise InputError(f"{path} names two scenarios, '{scenario}' and '{named}'.")
    saved = {key: _beside(held, path.parent, inner=False) for key, held in saved.items()}
    return _from_scenario(model, named, [read_layer(model, saved, str(path))], options)


def _from_scenario(
    model: Model, scenario: Any, below: list[Layer], options: dict[str, Any]
) -> Experiment:
    scenario = read_scenario(model, _scenario_in(options, scenario))
    experiment = Experiment(model, **merged(model, scenario, [*below, read_layer(model, options)]))
    outline = experiment.at(0).outline()
    asked_marks(outline, experiment.within or {})
    if outline.places is None and experiment.maps not in ("auto", 0):
        raise InputError(f"'{model.name}' has no places. Leave maps out.")
    return experiment


def _changed(experiment: Experiment, options: dict[str, Any]) -> Experiment:
    model, own = experiment.model, experiment.scenario
    if (other := read_scenario(model, _scenario_in(options, own))) != own:
        raise InputError(
            f"Every value of this experiment is settled, so the scenario '{other or 'default'}' "
            "would change nothing. Start from its model instead, such as result.model."
        )
    changed = _from_scenario(model, own, [experiment._layer], options)
    seeded = any(respelled(name, ["seed"]) == "seed" for name in options)
    return replace(changed, seed_drawn=experiment.seed_drawn and not seeded)
