"""Drives the kernel through the legs of one replicate, and does what it comes back for."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from abm.engines.core import failures
from abm.engines.core.runs import Failure, Job
from abm.engines.kernels.journal import LocalJournal
from abm.engines.local import flow, lines, world
from abm.engines.local.building import Arrays, blank_moves, fixed_arrays, lay_out, seats
from abm.engines.local.plan import plan_of
from abm.engines.local.world import EACH, LOOSE, PAIRS, TIGHT, World
from abm.rules.system.timeline import Leg

_NO_MARKS = np.zeros(0)
_MOST_READINGS = 1e8  # of rates, for one set of bounds


class Stopped(Exception):
    """Holds the `Failure` of a replicate."""


class Replicate:
    def __init__(
        self, job: Job, index: int, own: Arrays, tables: Arrays, journal: LocalJournal | None = None
    ) -> None:
        """It changes the `own` arrays, and records in `tables`."""
        self.job, self.plan, self.journal = job, plan_of(job.setup.system), journal
        self.own, self.draws = (
            own,
            job.draws.chosen(np.array([index])) if job.setup.inputs else None,
        )
        self.world = World(**fixed_arrays(self.plan, job), **own, **tables)
        self.state, self.leg = own["state"][0], job.setup.timeline.legs[0]
        self._set(traced=journal is not None)
        if self.plan.draws_others:
            self._set(laws=import_module("abm.engines.local.laws").draw.address)
        if journal is not None:
            journal.found(lines.founders(self.plan, self.world))

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            self.state[name] = value

    def _ask(self, command: int, marks: np.ndarray = _NO_MARKS) -> int:
        return int(flow.run(self.world, command, marks))

    def _use(self, **arrays: np.ndarray) -> None:
        self.own.update(arrays)
        self.world = replace(self.world, **arrays)

    def record(self, row: int) -> None:
        self._set(row=row)
        self._ask(world.RECORD)

    def enter(self, leg: Leg) -> None:
        setup, plan, state = self.job.setup, self.plan, self.state
        step, pace = setup.system.steps[leg.step], leg.pace
        slots = setup.values if self.draws is None else self.draws.values_in(leg)[:, 0]
        self.world.values[: len(slots)] = slots
        drifting = (plan.tables["summed"][leg.step] & (plan.tables["totals"]["drifts"] > 0)).any()
        self._set(step=leg.step, first=plan.firsts[leg.step], channels=len(step.channels))
        self._set(flowing=step.flow, now=leg.origin, drifting_totals=drifting)
        if step.flow:
            self.world.tree[:] = 0
            allowed = failures.RESTLESS_EVENTS + failures.RESTLESS_EVENTS_EACH * state["population"]
            self._set(
                clock=0.0,
                origin=leg.origin,
                pace=pace,
                length=leg.length,
                width=leg.length,
                end=leg.end if pace else leg.origin,
                drifts=plan.drifts[leg.step] and pace > 0,
                slack=1e-9 * min(setup.max_ages.values(), default=0),
                stale=True,
                spent=0,
                patience=4096 + 4 * (len(self.world.tree) + state["population"]),
                allowed=state["events"] + allowed if math.isinf(leg.length) else 2**62,
                reviewed=state["events"],
                proposals=0,
            )
        self._ask(world.ENTER)

    def run(self, leg: Leg, stops: Sequence[float], recorded: int) -> None:
        """A pulse, or a flow to each of some stops. The first few are `recorded`, from its row."""
        self.leg, marks, flowing = leg, np.array(stops, float), bool(self.state["flowing"])
        self._set(row=leg.row, end_row=leg.row + recorded, reached=0)
        command = world.FLOW if flowing else world.PULSE
        while (status := self._ask(command, marks)) and not self.job.stop.is_set():
            if status == world.DECIDED:
                if self.journal is not None:
                    self.journal.read(leg, lines.decided(self.plan, self.world))
                command = world.FLOW if flowing else world.COMMIT
            elif status == world.FULL:
                self._set(fault=0)
                self._use(**blank_moves(self.plan, 4 * int(self.state["culprit"])))
            elif status == world.CRAMPED:
                self._repack()
            elif status == world.REVIEW:
                self._review() if self._total < math.inf else self._tighten()
            else:
                raise self._stopped(status)
        if recorded and not flowing:
            self.record(leg.row)

    def _repack(self) -> None:
        cells = self.world.cells
        counts = (cells["count"] * self.plan.rowed).ravel()
        held = self.world.rows[seats(cells.ravel(), counts)]
        self._use(rows=lay_out(self.plan, cells, self.world.state))
        self.world.rows[seats(cells.ravel(), counts)] = held

    @property
    def _total(self) -> float:
        return float(self.world.tree[-1])

    def _renewed(self, effort: int) -> float:
        self._set(effort=effort)
        self._ask(world.RENEW)
        return self._total if self._total < math.inf else math.inf

    def _efforts(self, budget: float) -> list[int]:
        """Those whose bounds take at most so many readings of a rate."""
        crowds = (self.world.cells["count"] * self.plan.rowed).sum(axis=1, dtype=float)
        readings = {LOOSE: 0, TIGHT: 0, EACH: crowds.sum(), PAIRS: crowds @ crowds}
        return [effort for effort, count in readings.items() if count <= budget]

    def _review(self) -> None:
        """Too much has gone on misses, or on bounds. Takes the effort that promises the least."""
        state, events = self.state, self.state["events"] - self.state["reviewed"]
        if not events and state["proposals"] > state["allowed"] - state["events"]:
            raise self._stopped(world.RESTLESS)
        rate = self._total * (events + 1) / (state["proposals"] + 1)
        distant = self.plan.tables["kinds"][state["step"]]["distant"].any()
        costs = {}
        for effort in self._efforts(state["patience"]):
            total = self._renewed(effort)
            upkeep = state["cost"] / (1 if distant else len(self.world.cells))
            free = effort == LOOSE or (effort == TIGHT and not distant)
            costs[effort] = total and total + rate * (4 * effort if free else upkeep)
        self._renewed(min(costs, key=costs.__getitem__))
        self._set(spent=0, patience=2 * state["patience"], reviewed=state["events"], proposals=0)

    def _tighten(self) -> None:
        """A bound is infinite. Looks for finite ones with more effort, and shorter windows."""
        state, efforts = self.state, self._efforts(_MOST_READINGS)
        while True:
            if any(self._renewed(each) < math.inf for each in efforts if each >= state["effort"]):
                return
            leaves = self.world.tree[: len(self.world.cells) * state["channels"]]
            place, number = divmod(int(np.argmax(leaves)), int(state["channels"]))
            self._set(place=place, culprit=state["first"] + number)
            channel = self.world.channels[state["culprit"]]
            both = channel["personal"] and channel["paired"]
            if (PAIRS in efforts or not both) and self._ask(world.PROBE):
                raise self._stopped(world.BAD_VALUE)
            if not state["drifts"] or state["width"] <= flow.FINEST * state["length"]:
                self._set(culprit=channel["rate"])
                raise self._stopped(world.UNBOUNDED)
            self._set(width=state["width"] / 8, effort=LOOSE)

    def _stopped(self, status: int) -> Stopped:
        state, setup, leg = self.state, self.job.setup, self.leg
        counts, culprit = self.world.overall["count"].astype(float), int(state["culprit"])
        time = leg.model_time(state["clock"]) if state["flowing"] else leg.end
        why: Callable[..., str]
        details: tuple[Any, ...]
        if status == world.OVER_CAP:
            counts[culprit] += state["bad"] if culprit >= 0 else 0
            why, details = failures.too_many, (self.job.max_population,)
        elif status == world.RESTLESS:
            why, details = failures.restless, (setup.system.steps[leg.step].name,)
        elif status == world.UNBOUNDED:
            why, details = failures.unbounded, self.plan.named[culprit][:1]
        else:
            why, details = failures.bad_value, (*self.plan.named[culprit], state["bad"])
        message = why(setup, time, counts.tolist(), *details)
        if status == world.BAD_VALUE:
            message += failures.in_place(setup, int(state["place"]))
        return Stopped(Failure(leg.row + int(state["reached"]), message))
