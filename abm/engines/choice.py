"""The engines, and the one place that says which of them runs a setup.

Users choose among three names. Behind a name may lie several engines, each a module that is
imported only when it runs.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol, cast

import numpy as np

from abm.engines.core.positions import Stretch
from abm.engines.core.runs import Job, Runs
from abm.engines.core.snapshot import Snapshot
from abm.errors import InputError, suggest
from abm.rules.system.setup import Setup

NAMES = ("exact", "mesa", "leap")
_LEAPED = ("time", "Environment", "Table", "counted")
MOST_COUNTED = 10**15  # floats count exactly to 9e15
IN_BULK = 1e5  # individuals from which bulk steps mostly take over
_MANY_STATES = 200
_FEWEST_IN_COHORTS = 5000  # size; below it, birth times are quicker than `leap`, and exact


class Simulator(Protocol):
    """What the module of every engine has."""

    def run(self, job: Job) -> Runs:
        """The rows of a job's replicates."""


class Compiled(Simulator, Protocol):
    """And that of a compiled one."""

    def start(self, job: Job, counts: np.ndarray) -> Snapshot:
        """A job's replicates before their first leg, from `counts` by compartment and replicate."""

    def advance(self, job: Job, snapshot: Snapshot, way: Iterable[Stretch]) -> Snapshot:
        """The same replicates further on, just as `run` would leave them."""

    def branch(self, snapshot: Snapshot, seed: int, clock: float) -> Snapshot:
        """With streams from a new seed, and nothing kept that was drawn beyond `clock`."""


class Exact(Compiled, Protocol):
    """And that of one that can list its events."""

    def run(self, job: Job, journal: Any = None) -> Runs: ...


@dataclass(frozen=True)
class Engine:
    """What the rest of the code may ask about an engine."""

    home: str  # its module, under `abm.engines`
    capacity: int  # the most individuals that it can hold
    compiled: bool = True  # it then releases the GIL, and can hand back a `State`
    block: int = 1  # replicates that run in lockstep, and so cost about as much as one
    individual_bytes: int = 0
    bulk: bool = False  # whether it takes bulk steps, so that its cost may grow as √size
    event_cost: float = 1.0  # of a single event, in those of `COUNTS`

    @property
    def module(self) -> Exact:
        """As much of `Exact` as this engine has."""
        return cast(Exact, import_module(f"abm.engines.{self.home}"))


COUNTS = Engine("counts.exact", MOST_COUNTED, block=8, bulk=True)
AGES = Engine("ages.aged", 100_000_000, individual_bytes=40, event_cost=15)
LOCAL = Engine("local.engine", 100_000_000, individual_bytes=60, event_cost=40)
LEAP = Engine("leap.engine", MOST_COUNTED)
MESA = Engine("mesa.engine", 2_000_000, compiled=False, individual_bytes=700, event_cost=4000)


def serving(setup: Setup) -> tuple[str, ...]:
    """The `NAMES` that can run a setup."""
    return NAMES[:2] if setup.system.templated else NAMES


def choose(setup: Setup, name: str, size: float = MOST_COUNTED) -> Engine:
    """The engine that runs a setup under one of `NAMES`; by default, at the largest sizes."""
    if name not in NAMES:
        raise InputError(f"Unknown engine '{name}'. {suggest(name, NAMES)}")
    if name == "mesa":
        return MESA
    if setup.system.templated:
        if name == "leap":
            used = [word for word in setup.system.words if word not in _LEAPED]
            raise InputError(
                f"The 'leap' engine cannot take a model with {' or '.join(used)}. Use 'exact'."
            )
        return LOCAL
    if not setup.system.aged:
        # A single event on counts reads every rate, and one among templates only a few.
        sparse = setup.system.living > _MANY_STATES and size * setup.densities.sum() < IN_BULK
        return LEAP if name == "leap" else LOCAL if sparse else COUNTS
    # Cohorts would blur the one age of those born in a pulse.
    large = size >= _FEWEST_IN_COHORTS or setup.counts(size).sum() / 10 >= _FEWEST_IN_COHORTS
    one_flow = setup.model.continuous and not setup.model.events
    return LEAP if name == "leap" and one_flow and large else AGES
