"""How the benchmark times a simulator."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from common import Study
from peers import Runner

import abm

DAY, ONE_DAY = "search-image:fig3a", 1 / 50
Timed = tuple[Callable[[int], Any], int]  # a simulator, and how many replicates to time it on


def cpu_time() -> float:
    """Of all threads, and of the child processes that GillesPy2 runs."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def ours(experiment: Any, column: str = "mimic", workers: int = 1, **settings: Any) -> Runner:
    def run(replicates: int) -> np.ndarray:
        common = {"replicates": replicates, "seed": 1, "workers": workers, "progress": False}
        agents = abm.run(experiment, **common, **settings).agents
        return agents[column].to_numpy().reshape(replicates, -1)

    return run


def seconds(
    study: Study, clock: Callable[[], float] = cpu_time, patience: float = 4, **simulators: Timed
) -> dict[str, float]:
    """For one replicate of each. A name with a digit at its end is one setting among several."""
    best: dict[str, float] = {}
    rounds, enough = 0, time.perf_counter() + study.pick(patience, 0)  # short work gets more rounds
    while rounds < study.pick(4, 2) or time.perf_counter() < enough:
        rounds += 1  # the first also compiles
        for name, (run, replicates) in simulators.items():
            start = clock()
            run(replicates)
            taken, name = (clock() - start) / replicates, name.rstrip("01")
            best[name] = min(best.get(name, np.inf), taken)
    return best
