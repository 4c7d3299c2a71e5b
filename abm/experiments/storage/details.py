"""The tables that split a row's counts by place or by trait, and what is noted beside them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.tables import own_column, point_labels
from abm.rules.system.setup import Setup

Head = Mapping[str, pa.Array]
CLIPPED_COUNTS = ("values", "below", "above")


def place_labels(experiment: Experiment, head: Head, numbers: np.ndarray) -> dict[str, pa.Array]:
    """Each row of `head`, once for every place."""
    rows = len(head["time"])
    places = pa.array(np.tile(numbers, rows), pa.int64())
    return _repeated(head, len(numbers)) | {own_column(experiment, "place"): places}


def _repeated(head: Head, times: int) -> dict[str, pa.Array]:
    which = pa.array(np.repeat(np.arange(len(head["time"])), times))
    return {name: column.take(which) for name, column in head.items()}


def _whose(setup: Setup, traits: np.ndarray) -> dict[str, pa.Array]:
    carried = setup.system.traits
    return {
        "species": pa.array([each.species for each in carried], pa.string()).take(traits),
        "trait": pa.array([each.name for each in carried], pa.string()).take(traits),
    }


def _table(experiment: Experiment, head: Head, body: Mapping[str, object]) -> pa.Table:
    named = {own_column(experiment, name, swept_only=True): held for name, held in body.items()}
    return pa.table({**head, **named})


def trait_table(experiment: Experiment, head: Head, setup: Setup, counts: np.ndarray) -> pa.Table:
    """`counts` are by row of `head` and by bin, trait after trait."""
    middles = [scale.middles for scale in setup.scales]
    traits = np.repeat(np.arange(len(middles)), list(map(len, middles)))
    values = np.tile(np.concatenate([np.zeros(0), *middles]), len(counts))
    body = _whose(setup, np.tile(traits, len(counts))) | {"value": values, "count": counts.ravel()}
    return _table(experiment, _repeated(head, len(traits)), body)


def clipped_table(
    experiment: Experiment, point: int, replicates: range, clipped: np.ndarray
) -> pa.Table:
    """For each replicate and trait: how many new values it got, and how many passed a bound."""
    which, traits = np.indices(clipped.shape[:2]).reshape(2, -1)
    head = {"replicate": pa.array(which + replicates.start, pa.int64())}
    head |= point_labels(experiment, point, len(which))
    counts = dict(zip(CLIPPED_COUNTS, clipped.reshape(-1, 3).T, strict=True))
    return _table(experiment, head, _whose(experiment.setup(point), traits) | counts)


def limit_note(experiment: Experiment, point: int, error: float | None, why: str = "") -> pa.Table:
    """The relative error of a limit that was solved on a grid of our own, or why there is none."""
    body = {"error": pa.array([error], pa.float64()), "no_limit": pa.array([why], pa.string())}
    return _table(experiment, point_labels(experiment, point, 1), body)
