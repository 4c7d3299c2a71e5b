"""What runs record beside their counts: places, traits and ages."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abm.experiments.results.point import Point
from abm.experiments.storage.tables import moment_columns
from abm.limits.choice import TRACED_STATES
from abm.rules.system.setup import Setup

MOST_COLUMNS = 8  # that are read by place, and as many by age


class Detail(NamedTuple):
    """Of some runs, by replicate; or of a limit."""

    places: np.ndarray | None = None  # by mapped row, place and placed column
    traits: np.ndarray | None = None  # by row and bin, trait after trait
    moments: np.ndarray | None = None  # by row, trait and (mean, sd)
    ages: np.ndarray | None = None  # by row, aged compartment and bin
    states: np.ndarray | None = None  # by every row of the sample, and compartment


def _no_rows() -> np.ndarray:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Details:
    """Which of those a sample has. `source` gives the sample's counts, each batch with its own."""

    source: Callable[[], Iterator[tuple[np.ndarray, Detail]]]
    rows: np.ndarray = field(default_factory=_no_rows)  # among the sample's, with traits and ages
    mapped: np.ndarray = field(default_factory=_no_rows)  # and those with places
    placed: tuple[str, ...] = ()
    moments: tuple[str, ...] = ()  # such as "moth.look.mean"
    histograms: bool = False  # of traits
    age_bins: int = 0
    banded: tuple[str, ...] = ()  # the species whose many states are read in bands


NO_DETAILS = Details(lambda: iter(()))


def _distinct(setup: Setup, names: Iterable[str]) -> tuple[str, ...]:
    """Those of these that have members of their own, for good. Species come first."""
    members, found = setup.system.fixed_columns, dict[frozenset[int], str]()
    for name in sorted(names, key=lambda name: name not in setup.model.by_name):
        if members.get(name):
            found.setdefault(frozenset(members[name]), name)
    return tuple(found.values())


def placed_columns(setup: Setup, names: Iterable[str]) -> tuple[str, ...]:
    return _distinct(setup, names)[:MOST_COLUMNS]


def aged_columns(setup: Setup) -> tuple[str, ...]:
    aged, groups = set(setup.system.aged), setup.system.groups
    names = (name for name in groups if aged.issuperset(groups[name]))
    return _distinct(setup, names)[:MOST_COLUMNS]


def banded_species(setup: Setup, columns: Iterable[str]) -> tuple[str, ...]:
    """Those with so many states, all among these columns, that each holds too few to judge."""
    system, there = setup.system, set(columns)
    return tuple(
        name
        for name in setup.model.by_name
        if len(members := system.groups[name]) > TRACED_STATES
        and all(system.compartments[i].name in there for i in members)
    )


def by_column(setup: Setup, columns: tuple[str, ...], states: np.ndarray) -> np.ndarray:
    """From (…, compartment) to (…, column), for columns whose members never change."""
    members = setup.system.fixed_columns
    return np.stack([states[..., list(members[name])].sum(axis=-1) for name in columns], axis=-1)


def details_of(
    point: Point, rows: np.ndarray, counts: Callable[[], Iterator[np.ndarray]]
) -> Details | None:
    """Those of a result's point, whose `rows` lie among those of these batches of counts."""
    setup, bins = point.setup, point.experiment.age_bins
    placed = placed_columns(setup, setup.system.columns) * bool(len(point.mapped))
    moments = tuple(moment_columns(setup.system))

    def source() -> Iterator[tuple[np.ndarray, Detail]]:
        batches = point.batches(ages=True, places=True, traits=True)
        for table, batch in zip(counts(), batches, strict=True):
            places = None if batch.places is None else by_column(setup, placed, batch.places)
            yield table, Detail(places, batch.traits, batch.moments, batch.ages)

    if not (placed or moments or bins > 1):
        return None
    return Details(source, rows, rows[point.mapped], placed, moments, bool(moments), bins)


def unread(setup: Setup, details: Details | None) -> list[str]:
    """What the model's individuals differ in, and these records do not show."""
    details = details or NO_DETAILS
    found = ["places"] * (setup.places is not None and len(setup.places) > 1 and not details.placed)
    found += [name for name in moment_columns(setup.system) if name not in details.moments]
    return found + ["ages"] * (bool(setup.system.aged) and details.age_bins < 2)
