"""Finds the row of a schedule for each record: at a stage, or inside a flow."""

from __future__ import annotations

import numpy as np
import pandas as pd

from abm.data.records import Records, stage_key
from abm.errors import InputError, suggest
from abm.limits.solve import solve
from abm.rules.system.inside import with_marks
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Timeline

NEAR = 0.05  # of the shortest gap between stages: a time this near to one may be a rounding of it


class Placing:
    """Gives the `setup` with a mark at each time inside a flow, and each record's `row` in it.

    Records come in the order of their runs and times. A row of -1 is one of too many times.
    """

    def __init__(self, records: Records, setup: Setup, size: float, most: int) -> None:
        self.records, self.plain, self.size, self.notes = records, setup, size, list[str]()
        firsts = (k for k, leg in enumerate(setup.timeline.legs) if not leg.offset)
        flows = [
            (k, leg.start, leg.end, leg.length)
            for k, leg in ((k, setup.timeline.whole(k)) for k in firsts)
            if setup.system.steps[leg.step].flow and leg.end > leg.start
        ]
        # One that no time falls in stands last.
        self.flows = np.array([*flows, (-1, np.inf, np.inf, np.inf)]).T
        self.time, flow, clock = self._locate()
        self.inside = flow >= 0
        row = np.full(len(flow), -1)
        if not self.inside.all():
            row[~self.inside] = self._at_stages(np.flatnonzero(~self.inside))
        self.setup, self.row = self._with_marks(row, flow, clock, most)

    def _locate(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each record's time; and its flow, or -1, with the time on that flow's clock."""
        records, (_, starts, ends, lengths) = self.records, self.flows
        elapsed = np.full(len(records.time), np.nan) if records.elapsed is None else records.elapsed
        given = ~np.isnan(elapsed) & ((records.time > 0) | (elapsed != 0))
        theirs, which = np.unique(records.time, return_inverse=True)
        ours = np.unique(self.plain.timeline.times)
        nearest = ours[np.searchsorted((ours[1:] + ours[:-1]) / 2, theirs)]
        gap = np.abs(nearest - theirs)
        near = gap <= NEAR * np.diff(ours).min(initial=1.0)
        rounded = near & (gap < np.maximum(_last_digit(theirs, near), 1e-7 * theirs))
        flow = np.searchsorted(ends, theirs * (1 - 1e-9))
        within = (starts[flow] < theirs) & np.isfinite(lengths[flow]) & ~rounded & (gap > 0)
        if (off := ~(near | within)[which] & ~given).any():
            raise self._no_stage(int(off.argmax()), nearest[which[off.argmax()]])
        time = np.where(near & ~within, nearest, theirs)[which]
        flow = np.searchsorted(ends, time * (1 - 1e-6 * given - 1e-9))
        with np.errstate(invalid="ignore"):
            share = (time - starts[flow]) / (ends[flow] - starts[flow])
            clock = np.where(given, elapsed, share * lengths[flow])
        inside = given | within[which]
        self._check_flows(inside, time, flow, clock)
        return time, np.where(inside, flow, -1), np.minimum(clock, lengths[flow])

    def _no_stage(self, record: int, nearest: float) -> InputError:
        model, time = self.plain.model, self.records.time[record]
        endless = " For a record inside an endless flow, add a column 'elapsed'."
        return InputError(
            f"{self.records.line(record)}: '{model.name}' has no stage at time {time:g}; the "
            f"nearest is at {nearest:g}. Give times in the model's unit "
            f"({model.time_unit or 'that of its schedule'})."
            + endless
            * bool(np.isinf(self.flows[3, :-1]).any())
        )

    def _check_flows(
        self, inside: np.ndarray, time: np.ndarray, flow: np.ndarray, clock: np.ndarray
    ) -> None:
        (legs, starts, _, lengths), steps = self.flows, self.plain.system.steps
        names = np.array([steps[self.plain.timeline.legs[int(k)].step].name for k in legs])
        stage = self.records.stage
        faults = [inside & ~(starts[flow] < time)]
        faults.append(inside & ~((clock >= 0) & (clock <= lengths[flow] * (1 + 1e-6))))
        if stage is not None:
            faults.append(inside & (stage != "") & (stage != _folded(names)[flow]))
        for kind, fault in enumerate(faults):
            for record in np.flatnonzero(fault)[:1]:
                name, at = names[flow[record]], f"time {time[record]:g}"
                said = (
                    f"no flow ends at {at}. Beside 'elapsed', give the time of the flow's end",
                    f"elapsed = {clock[record]:g}, but '{name}' lasts {lengths[flow[record]]:g} on "
                    "its own clock. Give the time since it began, or rename a column that is not",
                    f"at {at} the flow '{name}' is under way. Give that as the stage, or check "
                    "that times are in the model's unit",
                )
                raise InputError(f"{self.records.line(record)}: {said[kind]}.")

    def _with_marks(
        self, row: np.ndarray, flow: np.ndarray, clock: np.ndarray, most: int
    ) -> tuple[Setup, np.ndarray]:
        if not self.inside.any():
            return self.plain, row
        clocks, which = np.unique(clock[self.inside], return_inverse=True)
        clocks, same = np.unique([float(f"{time:.10g}") for time in clocks], return_inverse=True)
        pairs, which = np.unique(flow[self.inside] * len(clocks) + same[which], return_inverse=True)
        used = np.unique(np.linspace(0, len(pairs) - 1, min(most, len(pairs))).round().astype(int))
        if len(pairs) > most:
            self.notes.append(
                f"Of {len(pairs):,} distinct times inside flows, {most:,} spread evenly are used."
            )
        places, recorded = [], _rows(self.plain.timeline)
        marks: dict[int, list[float]] = {}
        for one, time in zip(*np.divmod(pairs[used], len(clocks)), strict=True):
            leg, length = int(self.flows[0, one]), self.flows[3, one]
            places.append(
                (leg, float(length if clocks[time] >= length * (1 - 1e-9) else clocks[time]))
            )
            if _place(*places[-1]) not in recorded:
                marks.setdefault(leg, []).append(places[-1][1])
        setup = with_marks(self.plain, marks)
        timeline = setup.timeline
        rows, found = _rows(timeline), np.full(len(pairs), -1)
        found[used] = [rows[_place(*place)] for place in places]
        row = timeline.plain[row]
        row[self.inside] = found[which]
        return setup, row

    def _at_stages(self, chosen: np.ndarray) -> np.ndarray:
        times, run = self.plain.timeline.times, self.records.replicate[chosen]
        first, stop = (np.searchsorted(times, self.time[chosen], side=s) for s in ("left", "right"))  # type: ignore[call-overload]
        if self.records.stage is not None:
            return self._by_name(chosen, first, stop)
        if np.all(stop - first == 1):
            return np.asarray(first)
        # Stages that share a time come in their order, if the data have them all.
        groups = pd.Series(first).groupby([run, first])
        row = np.minimum(first + groups.cumcount().to_numpy(), stop - 1)
        open_ = groups.transform("size").to_numpy() < stop - first
        if open_.any():
            row[open_] = self._likeliest(chosen[open_], first[open_], stop[open_])
        return np.asarray(row)

    def _by_name(self, chosen: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        assert self.records.stage is not None
        stages, run = np.array(self.plain.timeline.stages), self.records.replicate[chosen]
        named, folded = self.records.stage[chosen], _folded(stages)
        turn = pd.Series(first).groupby([run, first, named]).cumcount().to_numpy()
        row, met = np.full(len(first), -1), np.zeros(len(first), dtype=int)
        free = (stop == 1) | ((named == "") & (stop - first == 1))
        for offset in range(int((stop - first).max())):  # a stage may come twice at one time
            here = np.minimum(first + offset, stop - 1)
            match = ((folded[here] == named) | free) & (first + offset < stop)
            row = np.where(match & (met <= turn), here, row)
            met += match
        for place in np.flatnonzero(row < 0)[:1]:
            raise InputError(
                f"{self.records.line(chosen[place])}: there is no stage '{named[place]}' at time "
                f"{self.time[chosen[place]]:g}. "
                f"{suggest(named[place], stages[first[place] : stop[place]])}"
            )
        return row

    def _likeliest(self, chosen: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Where stages share a time and the data name none, the one whose limit is nearest."""
        setup, counts = self.plain, self.records.counts[chosen]
        places = [setup.system.columns.index(name) for name in self.records.columns]
        limit = setup.tabulate(solve(setup).states * self.size)[:, places]
        options = [np.maximum(stop - 1 - back, first) for back in range(int((stop - first).max()))]
        gaps = [np.nansum(np.abs(np.sqrt(counts) - np.sqrt(np.abs(limit[o])))) for o in options]
        row = options[int(np.argmin(gaps))]
        self.notes.append(
            f"More than one stage falls at time {self.time[chosen[-1]]:g}. Such records are taken "
            f"as '{setup.timeline.stages[row[-1]]}', which fits them best; a column 'stage' would "
            "settle it."
        )
        return np.asarray(row)


def _place(flow: int, clock: float) -> tuple[int, str]:
    return flow, f"{clock:.10g}"


def _rows(timeline: Timeline) -> dict[tuple[int, str], int]:
    """By the first leg of their flow, and the time on its clock."""
    firsts = {k: first for first, pieces in timeline.pieces.items() for k in pieces}
    places = zip(timeline.leg_of.tolist(), timeline.clocks.tolist(), strict=True)
    return {_place(firsts.get(k, k), clock): row for row, (k, clock) in enumerate(places)}


def _folded(stages: np.ndarray) -> np.ndarray:
    names, which = np.unique(stages, return_inverse=True)
    return np.asarray(np.array([stage_key(name) for name in names])[which])


def _last_digit(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Just under one unit in the last decimal place of each wanted time: how far it may be cut."""
    units = np.zeros(len(times))
    for places in range(9, -1, -1):
        units[wanted & (np.abs(np.round(times, places) - times) < 1e-12)] = 0.999 * 10.0**-places
    return units
