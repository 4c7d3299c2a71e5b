"""Looks over a whole experiment before any work: can it run, and how large are its tables?"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from abm.engines.simulate import check_size
from abm.errors import InputError
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.tables import bin_columns, moment_columns
from abm.rules.model.checks import blame
from abm.rules.model.declarations import TABLE_WORDS
from abm.rules.system.inside import asked_marks

MOST_ROWS = 10**11
MOST_CELLS_IN_MEMORY = 1_000_000_000
_MOST_CORNERS = 256


@dataclass(frozen=True)
class Survey:
    columns: dict[str, list[str]]  # "counts", "moments", "bins" and "weather" of any point
    steps: int  # the most rows in a timeline
    rows: int  # and the most that are recorded
    width: int  # columns in all, with those that label a row
    details: int = 0  # the most rows of places and traits that one replicate has
    detail_cells: int = 0  # and the most numbers in them
    places: int = 0  # the most that a point has


def survey(experiment: Experiment, *, agents: bool = True) -> Survey:
    counts: dict[str, None] = {}
    bins: dict[str, None] = {}
    weather: dict[str, None] = {}
    moments: dict[str, None] = {}
    steps = rows = places = by_place = by_trait = 0
    for point in _telling_points(experiment):
        values = ", ".join(f"{name} = {v}" for name, v in experiment.points[point].items())
        with blame(f"In the sweep, at {values}") if values else nullcontext():
            one, setup = experiment.at(point), experiment.setup(point)
            if agents:
                check_size(setup, one.engine, one.size, one.max_population)
            inside = sum(map(len, asked_marks(setup, one.within or {}).values()))
            if setup.places is not None:
                places = max(places, len(setup.places))
                by_place = max(by_place, len(one.mapped()) * len(setup.places))
        by_trait = max(by_trait, len(one.rows()) * sum(len(s.middles) for s in setup.scales))
        moments |= dict.fromkeys(moment_columns(setup.system))
        counts |= dict.fromkeys(setup.system.columns)
        weather |= dict.fromkeys(setup.system.environments)
        bins |= dict.fromkeys(bin_columns(setup.system, one.age_bins))
        steps = max(steps, len(setup.timeline.times) + inside)
        rows = max(rows, len(experiment.rows(point)) + inside)
    kinds = {"counts": counts, "moments": moments, "bins": bins, "weather": weather}
    columns = {kind: list(names) for kind, names in kinds.items()}
    labels = len(TABLE_WORDS) + len(experiment.points.names)
    width = labels + sum(map(len, columns.values()))
    cells = by_place * (labels + len(counts) + len(weather)) + by_trait * (labels + 2)
    return Survey(columns, steps, rows, width, by_place + by_trait, cells, places)


def check_rows(experiment: Experiment, found: Survey, *, agents: bool, in_memory: bool) -> None:
    runs = len(experiment.points) * (experiment.replicates if agents else 1)
    rows = runs * (found.rows + found.details)
    less = "use fewer replicates or points, or record less (record = 'end' keeps the last row)."
    if found.details and experiment.setup().places is not None:
        less += " With maps = 1, places are recorded only at the end, and with maps = 0 never."
    if rows > MOST_ROWS:
        raise InputError(f"This would record {rows:,} rows, and the limit is {MOST_ROWS:,}: {less}")
    if in_memory and runs * (found.rows * found.width + found.detail_cells) > MOST_CELLS_IN_MEMORY:
        raise InputError(
            f"This would record {rows:,} rows, too many to keep in memory. Give out=FOLDER, {less}"
        )


def _telling_points(experiment: Experiment) -> list[int]:
    """Each structure that the sweep holds, each end of every axis, and the corners of a grid.

    Every swept value has been checked by itself. These points show what goes wrong only in a
    whole setup, and they hold all the columns that any point has.
    """
    sweep, model = experiment.points, experiment.model
    if not sweep.axes:
        return [0]
    places = sweep.places(np.arange(len(sweep)))
    chosen, corner, structure = {0}, np.ones(len(sweep), bool), [np.zeros(len(sweep), int)]
    for name in sweep.names:
        cells = sweep.cells[name]
        ranks = np.unique(cells, return_inverse=True)[1][places[name]]
        if cells.dtype.kind in "Ub" or name in model.structural:
            structure.append(ranks)
        else:
            chosen |= {ranks.argmin(), ranks.argmax()}
            corner &= (ranks == 0) | (ranks == ranks.max())
            if name in model.whole:
                chosen |= set(np.unique(ranks, return_index=True)[1][:_MOST_CORNERS])
    chosen |= set(np.flatnonzero(corner)[:_MOST_CORNERS])
    chosen |= set(np.unique(structure, axis=1, return_index=True)[1])
    return sorted(map(int, chosen))
