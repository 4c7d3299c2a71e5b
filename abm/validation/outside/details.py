"""The places, the moments of traits and the bins of age in someone else's runs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from abm.data.sheet import Sheet
from abm.errors import InputError
from abm.experiments.settings.experiment import Experiment, resolve
from abm.experiments.storage.tables import bin_columns, moment_columns
from abm.validation.outside.alignment import Alignment
from abm.validation.statistics.details import Detail, Details, placed_columns


def with_their_bins(experiment: Experiment, sheet: Sheet) -> Experiment:
    """With as many bins of age as the table has. They mean nothing unless all are there."""
    system, names = experiment.setup().system, set(sheet.names)
    stems = {name.removesuffix("0") for name in bin_columns(system, 1)}
    ends = (name.removeprefix(stem) for name in names for stem in stems if name.startswith(stem))
    if not (bins := max((int(end) + 1 for end in ends if end.isdecimal()), default=0)):
        return experiment
    experiment = resolve(experiment, age_bins=bins)
    for name in (name for name in bin_columns(system, bins) if name not in names):
        raise InputError(
            f"{sheet.source} has {bins} bins of age, but no column '{name}'. Give every bin of "
            "every state that has an age, or none."
        )
    return experiment


def by_run(aligned: Alignment, values: np.ndarray, firsts: pd.Index) -> np.ndarray:
    """From values by first row of the sheet, to values by run and row of the sample."""
    sample, records = aligned.sample, aligned.records
    found = np.full((sample.replicates, len(sample.rows), *values.shape[1:]), np.nan)
    at = firsts.get_indexer(pd.Index(records.rows[:, 0]))
    found[records.replicate[at >= 0], aligned.places[at >= 0]] = values[at[at >= 0]]
    counts = sample.head(sample.replicates)
    found[(counts[..., sample.stoppers] == 0).any(axis=2)] = np.nan
    return found


def details_in(
    aligned: Alignment, places: np.ndarray | None, given: dict[str, np.ndarray]
) -> Details | None:
    """`places` are by run, row, place and column; the `detail_columns` given, by run and row."""
    sample, setup, bins = aligned.sample, aligned.sample.setup, aligned.experiment.age_bins
    counts, rows = sample.head(sample.replicates), np.arange(len(sample.rows))
    if places is not None and (placed := placed_columns(setup, sample.columns)):
        detail = Detail(places=places[..., [sample.columns.index(name) for name in placed]])
        return Details(lambda: iter([(counts, detail)]), rows, rows, placed)
    if not given:
        return None
    rows = np.flatnonzero(~np.isnan([*given.values()]).all(axis=(0, 1)))

    def table(names: list[str], last: int) -> np.ndarray | None:
        if given.keys().isdisjoint(names):
            return None
        held = [given.get(name, np.nan * counts[..., 0])[:, rows] for name in names]
        return np.stack(held, axis=-1).reshape(len(counts), len(rows), -1, last)

    names = moment_columns(setup.system)
    detail = Detail(moments=table(names, 2), ages=table(bin_columns(setup.system, bins), bins))
    moments, bins = tuple(n for n in names if n in given), bins * (detail.ages is not None)
    return Details(lambda: iter([(counts, detail)]), rows, moments=moments, age_bins=bins)
