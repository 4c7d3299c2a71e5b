"""Lays out the arrays in which one fixed kernel takes bulk steps for any flow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from abm.compiled import Bundle
from abm.engines.core.formulas import evaluator, named
from abm.engines.core.runs import Job
from abm.engines.core.tables import (
    END_ARGUMENT,
    FIRST_LITTER,
    FIRST_TERM,
    LAW,
    MEAN,
    Tables,
    formulas,
    tabulate,
)
from abm.engines.kernels import callbacks
from abm.rules.system.channels import Channel, System

NOW, LOW, HIGH, CHANGE = range(4)  # rows of `Work.counts`; `Work.formulas` has the first three
_DEPTH = 64  # of halving


def _record(indices: str, reals: str) -> np.dtype:
    """Indices have no sign, which spares numba's test for a negative one at each use."""
    fields = [(name, "f8") for name in reals.split()] + [(name, "u4") for name in indices.split()]
    return np.dtype(fields, align=True)


# Its propensity is `scale` × its rate × actor × (partner − `same`), and lies from `low` to `high`
# in the box. `gaps` sums high − low up to it. It has `fired` so often in the step, which would
# pass its allowance at the share `overrun` of the step, and `counted` of those are being added up.
CHANNEL = _record(
    "actors actor partner first_litter end_litter",
    "scale same growth propensity allowance low high gaps fired overrun counted",
)
STOICHIOMETRY = _record("channel cell", "change loss gain")
# A random litter. The first `parents` firings of its channel leave `born` newborns between them.
# `dispersion` is its variance over its mean.
LITTER = _record(
    "channel cell law first_term end_argument mean", "dispersion allowance parents born"
)
# A formula that reads the state, and the first formula that is the same.
VARYING = _record("number twin", "")
# `origin`, `pace` and `length` are the leg's, and the last two are the addresses of `callbacks`.
GIVEN = np.dtype(
    [(name, "f8") for name in ("size", "cap", "origin", "pace", "length")]
    + [(name, "i8") for name in ("living", "value", "bound")]
)
SPLIT = np.dtype([("key", "u8"), ("first", "f8")])  # a halving of litters, and the first half's sum


@dataclass(frozen=True)
class Work(Bundle):
    """One flow, with room for one step of one replicate."""

    given: np.ndarray  # one GIVEN
    counts: np.ndarray  # the last column stands in for a missing actor, and holds 1
    formulas: np.ndarray  # as `tables.formulas` numbers them; LOW is NaN if it may not be valid
    domains: np.ndarray
    varies: np.ndarray  # whether it reads the state
    varying: np.ndarray
    channels: np.ndarray
    stoichiometry: np.ndarray
    litters: np.ndarray
    splits: np.ndarray  # the last that was drawn, by litter and depth
    tallies: np.ndarray  # for `draw_part`: of those first halves, one spare, and the whole
    reads: np.ndarray  # what `callbacks` read and write
    spans: np.ndarray
    writes: np.ndarray
    spare: np.ndarray  # a stream for halving, and the replicate's own as the step began


def _filled(kind: np.dtype, rows: list[dict[str, Any]]) -> np.ndarray:
    return np.array([tuple(row.get(name, 0) for name in kind.names or ()) for row in rows], kind)


def _channel(channel: Channel, system: System, first_litter: int) -> dict[str, Any]:
    nobody = len(system.compartments)
    actor, partner = (*channel.actors, nobody, nobody)[:2]
    return {
        "actor": actor,
        "partner": partner,
        "same": actor == partner != nobody,
        "actors": len(channel.actors),
        "growth": max(sum(n for i, n in channel.change.items() if i < system.living), 0),
        "first_litter": first_litter,
        "end_litter": first_litter + len(channel.random_offspring),
    }


class _Structure(NamedTuple):
    """What depends on the rules alone."""

    tables: Tables
    varying: np.ndarray
    channels: np.ndarray
    stoichiometry: np.ndarray
    litters: np.ndarray
    constants: Any  # evaluates the formulas and the litters' variances; NaN for those that vary


@lru_cache(maxsize=256)
def _structure(system: System, step: int) -> _Structure:
    given, parameters = system.steps[step].channels, set(system.parameters)
    tables, varying, twins, wanted = tabulate(given), [], dict[Any, int](), []
    for number, (_, what, formula) in enumerate(formulas(given)):
        wanted.append(formula)
        if not formula.free_symbols <= parameters:
            varying.append({"number": number, "twin": twins.setdefault((what, formula), number)})

    channels, changes, litters = [], [], list[dict[str, Any]]()
    for k, channel in enumerate(given):
        channels.append(_channel(channel, system, len(litters)))
        changes += [
            {"channel": k, "cell": i, "change": n, "loss": max(-n, 0), "gain": max(n, 0)}
            for i, n in channel.change.items()
        ]
        rows = tables.litters[tables.channels[k, FIRST_LITTER] :]
        for young, row in zip(channel.offspring, rows, strict=False):
            if young.law.random:
                wanted.append(young.law.variance)
                litters.append(
                    {"channel": k, "cell": young.target, "law": row[LAW], "mean": row[MEAN]}
                    | {"first_term": row[FIRST_TERM], "end_argument": row[END_ARGUMENT]}
                )
    steady = (each if each.free_symbols <= parameters else sympy.nan for each in wanted)
    return _Structure(
        tables,
        _filled(VARYING, varying),
        _filled(CHANNEL, channels),
        _filled(STOICHIOMETRY, changes),
        _filled(LITTER, litters),
        evaluator(*steady),
    )


def lay_out(job: Job, step: int) -> Work:
    system = job.setup.system
    tables, varying, channels, stoichiometry, litters, _ = _structure(system, step)
    channels, litters, count = channels.copy(), litters.copy(), len(tables.domains)
    channels["scale"] = np.choose(channels["actors"], [job.size, 1, 1 / job.size])
    widest = int(np.max(litters["end_argument"] - litters["first_term"], initial=0))

    reads = callbacks.blank_reads(job.setup)
    makers = callbacks.value_address, callbacks.bound_address
    addresses = [make(system, step, in_bulk=True) if len(varying) else 0 for make in makers]
    work = Work(
        np.array([(job.size, job.max_population, 0, 0, 0, system.living, *addresses)], GIVEN),
        np.ones((4, len(system.compartments) + 1)),
        np.zeros((3, count)),
        tables.domains,
        np.bincount(varying["number"], minlength=count) > 0,
        varying,
        channels,
        stoichiometry,
        litters,
        np.zeros((len(litters), _DEPTH), SPLIT),
        np.zeros((len(litters), _DEPTH + 2, widest)),
        reads,
        np.repeat(reads, 2),
        np.zeros(2),
        np.zeros((4, 2), np.uint64),
    )
    fill_in(work, system, step, job.setup.values)
    return work


def fill_in(work: Work, system: System, step: int, slots: np.ndarray) -> None:
    """All that follows from the values of the slots."""
    constants, count = _structure(system, step).constants, len(work.domains)
    found = np.array(constants(named(system.parameters, slots)), float)
    values, (least, most, whole) = found[:count], work.domains.T
    valid = (least <= values) & (values <= most) & ((whole == 0) | (values == np.floor(values)))
    work.formulas[:] = np.where(valid, values, np.nan)
    with np.errstate(all="ignore"):
        ratios = found[count:] / values[work.litters["mean"]]
    work.litters["dispersion"] = np.where(np.isfinite(ratios), ratios, 1.0)
    work.reads[len(work.reads) - len(slots) :] = slots
    work.spans[:] = np.repeat(work.reads, 2)
