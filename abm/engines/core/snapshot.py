"""Some replicates at one position, with all that their engine needs to go on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abm.engines.core.runs import Failure


class Snapshot(NamedTuple):
    """Every array has the replicates along its last axis, and is never written to."""

    counts: np.ndarray  # by compartment; zeros for one that has failed
    events: np.ndarray
    failures: dict[int, Failure]  # by place along that axis
    memory: tuple[np.ndarray, ...]  # the engine's own

    def chosen(self, places: np.ndarray) -> Snapshot:
        counts, events, *memory = (
            array.take(places, axis=-1) for array in (self.counts, self.events, *self.memory)
        )
        failed = np.isin(places, list(self.failures)).nonzero()[0].tolist() if self.failures else []
        return Snapshot(counts, events, {i: self.failures[places[i]] for i in failed}, (*memory,))

    @classmethod
    def joined(cls, parts: Sequence[Snapshot]) -> Snapshot:
        if len(parts) == 1:
            return parts[0]
        failures: dict[int, Failure] = {}
        first = 0
        for part in parts:
            failures |= {first + place: failure for place, failure in part.failures.items()}
            first += len(part.events)
        counts, events, *memory = (
            np.concatenate(arrays, axis=-1)
            for arrays in zip(*((p.counts, p.events, *p.memory) for p in parts), strict=True)
        )
        return cls(counts, events, failures, (*memory,))
