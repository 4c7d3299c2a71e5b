"""One replicate, individual by individual: as Mesa agents, or as a table of their lives."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, Unpack

from abm.engines.core.history import NOBODY, Change
from abm.engines.core.runs import Job
from abm.engines.simulate import check_size, trace
from abm.errors import RunError
from abm.experiments.settings.catalogue import is_built_in
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.settings.keywords import HistorySettings, MesaSettings, Source, takes
from abm.experiments.settings.readers import MOST_POINTS, MOST_REPLICATES, about, read_count
from abm.rules.system.setup import Setup

if TYPE_CHECKING:
    import mesa
    import pandas as pd

_TYPES = {
    "time": "float64",
    "row": "int64",
    "individual": "int64",
    "species": None,
    "event": None,
    "before": None,
    "after": None,
    "other": "Int64",
    "other_species": None,
    "age": "float64",
    "brood": "Int64",
    "rule": None,
}


def _one_run(experiment: Experiment, point: Any, replicate: Any) -> tuple[Experiment, int]:
    with about("point", point):
        point = read_count(point, 0, MOST_POINTS)
    with about("replicate", replicate):
        replicate = read_count(replicate, 0, MOST_REPLICATES - 1)
    return experiment.at(point), replicate


@takes(MesaSettings, engine="mesa")
def mesa_model(
    experiment: Source, *, replicate: int = 0, point: int = 0, **settings: Unpack[MesaSettings]
) -> mesa.Model:
    """A `mesa.Model` whose steps give the rows that `engine="mesa"` gives for this replicate.

    Its class takes parameters, initial densities, `size` and `seed` by name, which is how Mesa's
    visualisation makes it again.

    Example:
        >>> model = abm.mesa_model("attack-probability", size=10, seed=1)
        >>> model.step()
        >>> len(model.datacollector.get_model_vars_dataframe())
        2
    """
    from abm.engines.mesa.model import resettable

    first, replicate = _one_run(resolve(experiment, **settings), point, replicate)
    made: Any = resettable(partial(_mesa_job, first, replicate))
    return made()


def _mesa_job(
    first: Experiment,
    replicate: int,
    /,
    size: Any = None,
    seed: Any = None,
    rng: Any = None,
    **values: Any,
) -> Job:
    seed = rng if seed is None else seed
    one = resolve(first, parameters=values, size=size, seed=seed, engine="mesa")
    cap = check_size(one.setup(), "mesa", one.size, one.max_population)
    return Job(one.setup(), one.size, one.seed, range(replicate, replicate + 1), cap)


@takes(HistorySettings)
def history(
    experiment: Source, *, replicate: int = 0, point: int = 0, **settings: Unpack[HistorySettings]
) -> pd.DataFrame:
    """Who was born, ate whom, changed state and died of what, in one replicate.

    With a space it says where, and with traits it gives their values after each event.

    It is the replicate of that number in `abm.run` with the same settings. Give a result, or its
    folder, to look into a run that has been made.

    Example:
        >>> lives = abm.history("attack-probability", size=10, until=1, seed=1)
        >>> lives["event"][0]
        'founder'
    """
    one, replicate = _one_run(resolve(experiment, **settings), point, replicate)
    runs, changes = trace(
        one.setup(),
        one.engine,
        size=one.size,
        seed=one.seed,
        replicate=replicate,
        max_population=one.max_population,
    )
    for failure in runs.failures.values():
        raise RunError(f"Replicate {replicate} failed. {failure.message}")
    table = tabulate_history(one.setup(), changes)
    name = one.model.name if is_built_in(one.model) else None
    table.attrs = {"seed": one.seed, "replicate": replicate, "until": one.until, "model": name}
    return table


def tabulate_history(setup: Setup, changes: Sequence[Change]) -> pd.DataFrame:
    import pandas as pd

    compartments, brood = setup.system.compartments, _brood_reader(setup)
    names = {i: compartment.name for i, compartment in enumerate(compartments)}
    born = {c.individual: c for c in changes if c.before == NOBODY}
    species = {who: compartments[birth.after].species for who, birth in born.items()}
    origins = _origins(changes)
    rows = [
        (
            change.time,
            change.row,
            change.individual,
            species[change.individual],
            _event(change, changes[max(number - 1, 0) : number + 2], origins[number]),
            names.get(change.before),
            names.get(change.after),
            None if change.other == NOBODY else change.other,
            species.get(change.other),
            change.time - born[change.individual].time,
            brood(change),
            change.rule,
        )
        for number, change in enumerate(changes)
    ]
    types = {name: kind for name, kind in _TYPES.items() if kind}
    table = pd.DataFrame(rows, columns=list(_TYPES)).astype(types)
    if setup.places is not None:
        numbers = setup.places.numbers
        table["place"] = numbers[[change.place for change in changes]].astype("int64")
        table["place_before"] = pd.Series(numbers[origins], dtype="Int64")
        table.loc[table["before"].isna(), "place_before"] = pd.NA
    for name, own in groupby(setup.system.traits, key=lambda trait: trait.species):
        for k, trait in enumerate(own):
            values = [c.traits[k] if species[c.individual] == name else math.nan for c in changes]
            table[f"{name}.{trait.name}"] = pd.Series(values, dtype="float64")
    return table


def _origins(changes: Sequence[Change]) -> list[int]:
    """Where the individual of each change was before it."""
    latest: dict[int, int] = {}
    origins = []
    for change in changes:
        origins.append(latest.get(change.individual, change.place))
        latest[change.individual] = change.place
    return origins


def _event(change: Change, around: Sequence[Change], origin: int) -> str:
    """`around` holds its neighbours in the history, and so the other side of a meeting."""
    if change.before == NOBODY:
        return "founder" if not change.rule else "arrived" if change.other == NOBODY else "born"
    if change.after == NOBODY:
        return "eaten" if change.met else "died"
    for other in around:
        same = (other.individual, other.other, other.time) == (
            change.other,
            change.individual,
            change.time,
        )
        if same and other.met and other.after == NOBODY:
            return "ate"
    if change.before != change.after:
        return "changed"
    return "met" if change.other != NOBODY else "changed" if origin == change.place else "moved"


def _brood_reader(setup: Setup) -> Callable[[Change], int | None]:
    """A year class says the brood only with the winters so far, which can pass between rows."""
    system = setup.system
    steps = {
        channel.rule: number
        for number, step in enumerate(system.steps)
        for channel in (*step.channels, *step.oldest)
    }
    winters = dict.fromkeys(system.cycles, 0)
    legs: dict[Any, list[Any]] = defaultdict(list, {(0, None): [(0.0, winters, winters)]})
    for leg in setup.timeline.legs if system.cycles else ():
        later = {name: n + (name in system.steps[leg.step].develops) for name, n in winters.items()}
        for row in range(leg.row, leg.row + max(len(leg.marks), 1)):
            legs[row, leg.step].append((leg.end, winters, later))
        winters = later

    def brood(change: Change) -> int | None:
        died = change.after == NOBODY
        place = change.before if died else change.after
        if system.compartments[place].year_class is None:
            return None
        candidates = legs[change.row, steps.get(change.rule)]
        _, before, after = next((c for c in candidates if change.time <= c[0]), candidates[-1])
        return system.brood(place, (before if died else after)[system.compartments[place].species])

    return brood
