"""Makes the arrays of a `World`: those of the map, and those of one replicate's founders."""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import numpy as np

from abm.engines.core.runs import Job
from abm.engines.local import world
from abm.engines.local.plan import FEW_MOVES, Plan, records
from abm.engines.local.tree import levels_for
from abm.rules.system.draws import starting_traits
from abm.rules.system.places import OUTSIDE
from abm.rules.system.setup import Setup
from abm.rules.system.start import spread_ages

Arrays = dict[str, np.ndarray]
_FOUNDERS = 4  # a purpose, beside those of the other streams
_maps: WeakKeyDictionary[Setup, Arrays] = WeakKeyDictionary()


def _map_of(setup: Setup) -> Arrays:
    places, none = setup.places, np.zeros(2, np.int64)
    if places is None:
        alone = {"links": np.zeros(0, world.LINK), "layers": np.zeros((1, 0))}
        return alone | dict.fromkeys(("starts", "back_starts", "sources"), none)
    links = np.zeros(len(places.targets), world.LINK)
    links["share"], links["target"] = places.shares, places.targets
    arrays = {"starts": places.starts.astype(np.int64), "links": links}
    arrays["layers"] = np.zeros((len(places), len(setup.system.layers)))
    for k, layer in enumerate(setup.system.layers):
        arrays["layers"][:, k] = places.layers[layer.name]
    inland = places.targets != OUTSIDE
    targets = places.targets[inland]
    arrays["sources"] = places.sources[inland][np.argsort(targets, kind="stable")].astype(np.int64)
    arrays["back_starts"] = np.append(0, np.cumsum(np.bincount(targets, minlength=len(places))))
    return arrays


def fixed_arrays(plan: Plan, job: Job) -> Arrays:
    """Those that all replicates share."""
    setup = job.setup
    if setup not in _maps:
        _maps[setup] = _map_of(setup)
    edges = np.concatenate([np.zeros(0), *(scale.edges for scale in setup.scales)])
    return plan.tables | _maps[setup] | {"edges": edges, "stop": job.stop.flag}


def _columns(plan: Plan, setup: Setup) -> np.ndarray:
    rows, edge = [], 0
    for scale, index in zip(setup.scales, plan.indices, strict=True):
        rows.append({"low": scale.low, "high": scale.high, "step": scale.step, "index": index})
        rows[-1] |= {"steps": scale.steps, "first_edge": edge, "bins": len(scale.middles)}
        edge += len(scale.edges)
    most = {setup.system.compartments[i].species: age for i, age in setup.max_ages.items()}
    columns = records(world.COLUMN, rows + [{"high": most[species]} for species in plan.aged])
    columns["watched"][sorted(plan.watched)] = True
    return columns


def seats(cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The rows of so many individuals in each of some cells, cell after cell."""
    return np.repeat(cells["start"] - (np.cumsum(counts) - counts), counts) + np.arange(
        counts.sum()
    )


def lay_out(plan: Plan, cells: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Gives each cell room to grow, in new rows that have as much again to spare."""
    counts = cells["count"] * plan.rowed
    rooms = counts + counts // 4 + 2 * (counts > 0)
    cells["room"], cells["start"] = rooms, np.cumsum(rooms).reshape(rooms.shape) - rooms
    state["top"] = rooms.sum()
    return np.zeros((2 * int(rooms.sum()) + 64, max(plan.width, 1)))


def _found(plan: Plan, job: Job, replicate: int, arrays: Arrays) -> None:
    """Ages are dealt to the places at random."""
    setup, cells, rows = job.setup, arrays["cells"], arrays["rows"]
    rng = np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(_FOUNDERS, replicate)))
    for i in np.flatnonzero(plan.rowed & (arrays["overall"]["count"] > 0)).tolist():
        counts = cells["count"][:, i]
        own, homes = seats(cells[:, i], counts), np.repeat(np.arange(len(cells)), counts)
        if i in setup.max_ages:
            ages = spread_ages(setup.ages[i], setup.max_ages[i], len(own))
            rows[own, 0] = 0.0 - rng.permutation(ages)
        for k in plan.traits[setup.system.compartments[i].species]:
            values, scale = starting_traits(setup, k, homes, rng), setup.scales[k]
            rows[own, plan.indices[k]] = scale.settle(values)
            outside = np.sum(values < scale.low), np.sum(values > scale.high)
            arrays["clipped"][0, k] += len(values), *outside


def _aligned(count: int) -> np.ndarray:
    """Zeros that start on a line of the cache, so that each node's children share one."""
    zeros = np.zeros(count + world.FAN)
    return zeros[-zeros.ctypes.data // 8 % world.FAN :][:count]


def blank_moves(plan: Plan, count: int) -> Arrays:
    return {"moves": np.zeros(count, world.MOVE), "carried": np.zeros((count, max(plan.width, 1)))}


def own_arrays(plan: Plan, job: Job, replicate: int, founders: np.ndarray) -> Arrays:
    """Those that change, but for the streams. `founders` are by place and compartment."""
    setup, state = job.setup, np.zeros(1, world.STATE)
    cells, overall = np.zeros(founders.shape, world.CELL), np.zeros(founders.shape[1], world.CELL)
    cells["count"], overall["count"] = founders, founders.sum(axis=0)
    widest = max((len(step.channels) for step in setup.system.steps if step.flow), default=0)
    levels = levels_for(len(cells) * widest)
    for name, value in {
        "size": job.size,
        "per_size": 1 / job.size,
        "living": setup.system.living,
        "population": founders[:, : setup.system.living].sum(),
        "cap": job.max_population,
        "levels": len(levels) - 1,
        "root": levels[-1],
        "done": world.NONE,
        "retry": world.NONE,
    }.items():
        state[name] = value
    dues = 2 << math.ceil(math.log2(cells.size)) if plan.aged else 2
    arrays = blank_moves(plan, FEW_MOVES) | {
        "state": state,
        "values": plan.registers.copy(),
        "spans": np.zeros((len(plan.registers), 2)),
        "columns": _columns(plan, setup),
        "cells": cells,
        "overall": overall,
        "rows": lay_out(plan, cells, state),
        "dues": np.full(dues, np.inf),
        "sums": np.zeros((len(cells), len(plan.tables["totals"])), world.SUM),
        "tree": _aligned(levels[-1] + 1),
        "levels": np.array(levels, np.int64),
        "ends": np.zeros(world.FAN),
        "arguments": np.zeros(plan.longest_law + 4),
        "chances": np.zeros(len(plan.channels)),
        "clipped": np.zeros((2, len(setup.scales), 3), np.int64),
    }
    _found(plan, job, replicate, arrays)
    return arrays
