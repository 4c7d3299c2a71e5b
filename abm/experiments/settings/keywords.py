"""The settings that each public call takes, named and typed for editors and for `help`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from os import PathLike
from typing import Annotated, Any, Literal, Protocol, TypedDict, TypeVar, get_args, get_type_hints

from abm.errors import warn
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.settings.readers import respelled
from abm.rules.model.definition import Model

Call = TypeVar("Call", bound=Callable[..., Any])
Engine = Literal["exact", "mesa", "leap"]


class _Found(Protocol):
    @property
    def experiment(self) -> Experiment: ...


# A model, a name such as "broods:chaos", a .py or .toml file, a result folder, or a result.
Source = Model | str | PathLike[str] | Experiment | _Found


class ModelSettings(TypedDict, total=False):
    scenario: Annotated[str | None, "One of the model's named sets of values."]
    parameters: Annotated[Mapping[str, Any] | None, "Values by name."]
    initial: Annotated[Mapping[str, Any] | None, "Starting densities by species or state."]
    ages: Annotated[
        Mapping[str, Any] | None,
        'Starting ages by species: "even", "equilibrium", weights, or a formula in age.',
    ]


class _Course(ModelSettings, total=False):
    until: Annotated[float | None, "The last time, in the model's unit."]
    record_every: Annotated[float | None, "The time between rows, for a model that is one flow."]


class CourseSettings(_Course, total=False):
    size: Annotated[float | None, "Individuals for each unit of density."]


class _Seed(TypedDict, total=False):
    seed: Annotated[int | None, "By default a new one, which is kept with the result."]


class _Cap(_Seed, total=False):
    max_population: Annotated[int | None, "A replicate that grows past this stops, and fails."]


class _Replicates(TypedDict, total=False):
    replicates: Annotated[int | None, "How many runs, at each point of a sweep."]


class _Engine(TypedDict, total=False):
    engine: Annotated[Engine | None, 'By default "exact".']


class _Rows(TypedDict, total=False):
    record: Annotated[str | Sequence[str] | None, '"all", "end", or the stages to keep.']


class _Runs(_Cap, _Replicates, _Engine, _Rows, total=False):
    tolerance: Annotated[float | None, 'Of the engine "leap".']


class _Tables(TypedDict, total=False):
    within: Annotated[
        Mapping[str, Sequence[float]] | None, "By flow, times on its own clock that get a row."
    ]
    age_bins: Annotated[int | None, "Bins in the tables of ages; 0 for no such tables."]
    maps: Annotated[
        int | Literal["auto", "all"] | None, "At how many times each place is recorded."
    ]


class _Ranges(TypedDict, total=False):
    sweep: Annotated[
        Mapping[str, Any] | None, 'By name, a list or {"from": 0, "to": 1, "steps": 11}.'
    ]
    samples: Annotated[int | None, "How many points are drawn from the ranges without steps."]


class _Sweep(_Ranges, total=False):
    design: Annotated[Literal["grid", "latin", "sobol"] | None, "How those points are drawn."]


class _Streams(_Sweep, total=False):
    streams: Annotated[
        Literal["shared", "independent"] | None, "Whether the points of a sweep share a seed."
    ]


class RunSettings(CourseSettings, _Runs, _Tables, _Streams):
    """Every setting."""


class LimitSettings(CourseSettings, _Rows, _Sweep, _Seed): ...


class DescribeSettings(CourseSettings, _Replicates): ...


class CompareSettings(CourseSettings, _Seed): ...


class FitSettings(CourseSettings, _Cap, _Engine, total=False):
    tolerance: Annotated[float | None, 'Of the engine "leap".']


class ConvergeSettings(_Course, _Runs): ...


class SensitivitySettings(CourseSettings, _Runs, _Tables, _Ranges): ...


class WatchSettings(CourseSettings, _Cap): ...


class MesaSettings(WatchSettings, _Streams): ...


class HistorySettings(MesaSettings, _Engine): ...


_EVERY = get_type_hints(RunSettings, include_extras=True)


def written(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that were given a value, each under its usual spelling."""
    return {respelled(name, _EVERY): v for name, v in settings.items() if v is not None}


def ignore(settings: Mapping[str, Any], names: Sequence[str], why: str) -> None:
    """Warn of those of `names` that were given. Released programs pass them, and must still run."""
    if given := [name for name in written(settings) if name in names]:
        verb, them = ("have", "them") if given[1:] else ("has", "it")
        warn(f"{', '.join(given)} {verb} no effect {why}. Leave {them} out.")


def for_tables(experiment: Source, settings: Mapping[str, Any]) -> Experiment:
    """The experiment of a call that keeps only the rows that `record` names."""
    resolved = resolve(experiment, **settings)
    if resolved.record == "end":
        ignore(settings, ["record_every"], 'where record is "end"')
    return resolved


def takes(kind: type, **fixed: str) -> Callable[[Call], Call]:
    """For a call with `**settings: Unpack[kind]`, to show these in its signature and docstring.

    Any other setting gives a warning, unless it is as the call has it `fixed` anyway.
    """
    names = [name for name in _EVERY if name in kind.__annotations__]

    def decorate(function: Call) -> Call:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        others = _EVERY.keys() - {*names, *signature.parameters}
        why = f"on {function.__name__}, whose settings are {', '.join(names)}"

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            idle = [
                name
                for name, value in written(keywords).items()
                if name in others and not (isinstance(value, str) and value == fixed.get(name))
            ]
            if "sweep" in idle:
                idle = [name for name in idle if name not in _Streams.__annotations__]
                warn(
                    f"All but the first point of a sweep have no effect on {function.__name__}. "
                    "Give the values of one point instead."
                )
            if idle:
                ignore(keywords, idle, why)
            return function(*arguments, **keywords)

        kinds = {name: get_args(_EVERY[name]) for name in names}
        named = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
            for name, (hint, _) in kinds.items()
        ]
        call.__signature__ = signature.replace(parameters=[*own, *named, rest])  # type: ignore[attr-defined]
        lines = "".join(f"\n    {name}: {about}" for name, (_, about) in kinds.items())
        call.__doc__ = f"{inspect.getdoc(function)}\n\nSettings, which override a file's:{lines}"
        return call  # type: ignore[return-value]

    return decorate
