"""Reads what a user asks of `fit` or `likelihood`, and refuses what cannot be, before any work."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm.data.names import TIME
from abm.data.numerals import is_missing, tidy
from abm.data.reader import read_sheet
from abm.data.sheet import Sheet
from abm.errors import InputError, suggest
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.settings.keywords import written
from abm.experiments.settings.readers import INITIAL, about, quantity
from abm.fitting.dataset import SIZE, names_in, read_dataset
from abm.fitting.observation import Observation, increase, read_observation
from abm.fitting.problem import Problem
from abm.fitting.search.scales import Free
from abm.rules.language.parameters import is_list, read_number


@dataclass(frozen=True)
class Request:
    """`groups` has the rows of each group that is fitted apart, or all of them under None."""

    experiment: Experiment
    observations: Sequence[Observation]
    free: Sequence[Free]
    further: Mapping[str, float]  # the parameters that only observations have, and are not free
    groups: Mapping[str | None, Sheet]
    columns: Mapping[str, str] | None
    shift: float | None
    until: float | None
    options: Sequence[str]  # of `abm fit`, that ask for the same

    def problem(self, group: str | None = None) -> Problem:
        keys = [each.key for each in self.free]
        options: dict[str, Any] = {"free": keys, "shift": self.shift, "until": self.until}
        sheet, observed = self.groups[group], self.observations
        dataset = read_dataset(sheet, self.experiment, observed, self.columns, **options)
        known = {*_known(self.experiment), *keys, *self.further, *dataset.covariates}
        for each in observed:
            for name in (name for name in each.reads if name not in known):
                raise InputError(
                    f"observe {each.name} = {each.law}: '{name}' is no column of the runs. If it "
                    f"is a further parameter, make it free, or give it a value as in --set "
                    f"{name}=1. {suggest(name, _known(self.experiment, plain=True))}"
                )
        return Problem(self.experiment, dataset, self.further, keys)


def _known(experiment: Experiment, plain: bool = False) -> list[str]:
    columns = experiment.outline().system.columns
    return [
        *columns,
        *experiment.parameters,
        *(() if plain else (TIME, SIZE, *map(increase, columns))),
    ]


def read_request(
    data: Any,
    source: Any,
    free: Any,
    settings: Mapping[str, Any],
    *,
    observe: Any = None,
    columns: Any = None,
    by: Any = None,
    where: Any = None,
    shift: Any = None,
    **reading: Any,
) -> Request:
    """`reading` is for `read_sheet`. A `source` that is a fit brings its further parameters."""
    for name, given, example in (
        ("observe", observe, '"seen": "Poisson(prey)"'),
        ("where", where, '"pond": 2'),
    ):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{name} = {given!r}: must be a dict, such as {{{example}}}.")
    settings = written(settings)
    given = settings.pop("parameters", None)
    asked = {str(name): v for name, v in given.items()} if isinstance(given, Mapping) else {}
    texts = " ".join(map(str, (observe or {}).values()))
    outside = set(asked) & set(re.findall(r"\w+", texts))  # these may be none of the model's
    own = {name: value for name, value in asked.items() if name not in outside}
    experiment = resolve(source, **settings, parameters=own if asked else given)
    if experiment.points.axes:
        raise InputError("Data are fitted at one setting at a time. Take the sweep out.")

    system = experiment.outline().system
    observations = [
        read_observation(tidy(n), law, system.columns) for n, law in (observe or {}).items()
    ]
    read = dict.fromkeys(name for each in observations for name in each.reads)
    further = [name for name in read if name not in _known(experiment)]
    if rest := outside - set(further):
        experiment = resolve(experiment, parameters={name: asked[name] for name in rest})
    for name in read:
        if name in system.environments or isinstance(experiment.parameters.get(name), str | tuple):
            raise InputError(f"observe cannot read '{name}', which is not one fixed number.")
    values = {n: v for n, v in getattr(source, "observer", {}).items() if n in further}
    for name in set(asked) & set(further):
        with about(name, asked[name]):
            values[name] = read_number(asked[name])
    unknowns = [] if free is None else _read_free(free, experiment, observations, further, values)

    names = names_in(None, experiment, observations, columns)
    sheet = read_sheet(data, names.expected(), **reading).where(where or {})
    with about("shift", shift):
        shift = None if shift is None else read_number(shift)
    until = experiment.until if "until" in settings else None
    fixed = {n: v for n, v in values.items() if n not in [each.key for each in unknowns]}
    groups = _groups(sheet, by, names.mapping)
    typed = {
        "--free": {each.name: f"{each.low:g}:{each.high:g}" for each in unknowns},
        "--observe": {each.name: each.law for each in observations},
        "--column": names.mapping,
        "--where": where or {},
        "--set": fixed,
    }
    options = [x for flag, held in typed.items() for n in held for x in (flag, f"{n}={held[n]}")]
    single = {"shift": shift, "until": until, **reading}
    options += [x for name, v in single.items() if v is not None for x in (f"--{name}", str(v))]
    options += [x for name in _listed(by) for x in ("--by", str(name))]
    return Request(
        experiment, observations, unknowns, fixed, groups, columns, shift, until, options
    )


def _listed(by: Any) -> list[Any]:
    return [] if by is None else [by] if isinstance(by, str) or not is_list(by) else list(by)


def _read_free(
    given: Any,
    experiment: Experiment,
    observations: Sequence[Observation],
    further: Sequence[str],
    values: Mapping[str, float],
) -> list[Free]:
    listed = (
        [name for name in given.split(",") if name.strip()] if isinstance(given, str) else given
    )
    if not isinstance(listed, Iterable) or not (names := list(listed)):
        raise InputError('free: give the names to fit, as in ["attack"] or {"attack": (0, 1)}.')
    found: dict[str, Free] = {}
    for name in names:
        typed = str(name).strip()
        if typed == SIZE and SIZE not in experiment.parameters:
            raise InputError(
                "size cannot be free. Free a start, or a factor in observe such as q in "
                "Poisson(q * prey)."
            )
        key = quantity(experiment.model, typed, "free", further)
        if key in found:
            raise InputError(f"free gives '{key}' twice. Keep one.")
        if key in further:
            ranges = [each.range_of(key) for each in observations if key in each.reads]
            low, high = max(low for low, _ in ranges), min(high for _, high in ranges)
            value = values.get(key, math.nan)
        else:
            low, high, value = _declared(experiment, key)
        wanted = listed[name] if isinstance(listed, Mapping) else None
        if wanted is not None:
            with about(f"The range of {typed}", wanted):
                if isinstance(wanted, str) or not is_list(wanted) or len(wanted) != 2:
                    raise InputError("give its lowest and highest values, such as (0, 1).")
                ends = [read_number(end) for end in wanted]
                if not ends[0] < ends[1]:
                    raise InputError("the first must be below the second.")
                if key not in further and not low <= ends[0] < ends[1] <= high:
                    raise InputError(f"must lie within {low:g} to {high:g}, as the model has it.")
                low, high = ends
        if not low < high:
            raise InputError(f"'{key}' can only be {low:g}, so it cannot be free.")
        found[key] = Free(typed, key, low, high, value)
    return list(found.values())


def _declared(experiment: Experiment, key: str) -> tuple[float, float, float]:
    """The range and the value of a parameter or a start."""
    model, low, high = experiment.model, 0.0, math.inf
    if key.startswith(INITIAL):
        value: Any = experiment.initial.get(key.removeprefix(INITIAL), 0.0)
        if isinstance(value, float | int):
            resolve(experiment, initial={key.removeprefix(INITIAL): value + 1})  # it takes effect
    else:
        value, (low, high) = experiment.parameters[key], model.parameters[key].range
        if key in model.structural or key in model.whole:
            raise InputError(
                f"'{key}' sets the structure of the model, and cannot be free. Fit with each of "
                "its values in turn, and compare their AIC."
            )
    if not isinstance(value, float | int):
        raise InputError(
            f"'{key}' is {str(value)[:60]}, and only a plain number can be free. Set it to one, or "
            "write it with parameters, and free those."
        )
    return low, high, float(value)


def _groups(sheet: Sheet, by: Any, mapping: Mapping[str, str]) -> dict[str | None, Sheet]:
    """Unless they are mapped too, the columns that tell groups apart are read as nothing else."""
    if by is None:
        return {None: sheet}
    columns = [sheet.column(str(name)) for name in _listed(by)]
    if not columns:
        raise InputError("by: name a column of the data.")
    cells = [np.array(held, dtype=object)[codes] for codes, held in (c.labels for c in columns)]
    labels = np.array([", ".join(row) for row in zip(*cells, strict=True)], dtype=object)
    numeric = np.any([column.numeric for column in sheet.columns], axis=0)
    for column, held in zip(columns, cells, strict=True):
        for row in (row for row in np.flatnonzero(numeric) if is_missing(held[row])):
            raise InputError(
                f"{sheet.line(int(row))} has nothing under '{column.name}'. Give its group."
            )
    mapped = {tidy(name) for pair in mapping.items() for name in pair}
    kept = [c for c in sheet.columns if c not in columns or c.name in mapped or c.numeric.any()]
    rest = replace(sheet, columns=tuple(kept))
    return {label: rest.take(labels == label) for label in dict.fromkeys(labels[numeric])}
