"""What runs record beside their counts: places, traits and ages."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abm.experiments.results.point import Point
from abm.experiments.storage.tables import moment_columns
from abm.rules.system.setup import Setup

MOST_COLUMNS = 8  # that are read by place, and as many by age


class Detail(NamedTuple):
    """Of some runs, by replicate; or of a limit."""

    places: np.ndarray | None = None  # by mapped row, place and placed column
    traits: np.ndarray | None = None  # by row and bin, trait after trait
    moments: np.ndarray | None = None  # by row, trait and (mean, sd)
    ages: np.ndarray | None = None  # by row, aged compartment and bin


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


def has_classes(setup: Setup) -> bool:
    return setup.places is not None or bool(setup.scales)


def has_pattern(setup: Setup) -> bool:
    return has_classes(setup) or bool(setup.system.aged)


def distinct_columns(setup: Setup, names: Iterable[str]) -> tuple[str, ...]:
    """Those of these that have members of their own, for good. Species come first."""
    members, found = setup.system.fixed_columns, dict[frozenset[int], str]()
    for name in sorted(names, key=lambda name: name not in setup.model.by_name):
        if members.get(name):
            found.setdefault(frozenset(members[name]), name)
    return tuple(found.values())


def aged_columns(setup: Setup) -> tuple[str, ...]:
    aged, groups = set(setup.system.aged), setup.system.groups
    return distinct_columns(setup, (name for name in groups if aged.issuperset(groups[name])))


def by_column(setup: Setup, columns: tuple[str, ...], states: np.ndarray) -> np.ndarray:
    """From (…, compartment) to (…, column), for columns whose members never change."""
    members = setup.system.fixed_columns
    return np.stack([states[..., members[name]].sum(axis=-1) for name in columns], axis=-1)


def details_of(
    point: Point, rows: np.ndarray, counts: Callable[[], Iterator[np.ndarray]]
) -> Details:
    """Those of a result's point, for a sample with these rows and these batches of counts."""
    setup = point.setup
    placed = distinct_columns(setup, setup.system.columns)[:MOST_COLUMNS] * bool(len(point.mapped))

    def source() -> Iterator[tuple[np.ndarray, Detail]]:
        batches = point.batches(ages=True, places=True, traits=True)
        for table, batch in zip(counts(), batches, strict=True):
            places = None if batch.places is None else by_column(setup, placed, batch.places)
            yield table, Detail(places, batch.traits, batch.moments, batch.ages)

    moments, bins = tuple(moment_columns(setup.system)), point.experiment.age_bins
    return Details(source, rows, rows[point.mapped], placed, moments, bool(moments), bins)


def unrecorded(setup: Setup, details: Details | None) -> tuple[str, ...]:
    """The names of all in the model's pattern that a verdict does not read in these records."""
    if details is None:
        details = Details(lambda: iter(()))
    found = []
    if setup.places is not None and len(setup.places) > 1:
        members = setup.system.fixed_columns
        read = [members[name] for name in details.placed]
        columns = distinct_columns(setup, setup.system.columns)
        if not read:
            found.append("places")
        else:
            found += [f"{name} by place" for name in columns if members[name] not in read]
    found += [name for name in moment_columns(setup.system) if name not in details.moments]
    unread = aged_columns(setup)[MOST_COLUMNS if details.age_bins > 1 else 0 :]
    return (*found, *(f"{name} by age" for name in unread))
