"""Lays out the arrays in which one fixed kernel takes bulk steps for any flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.compiled import Bundle
from abm.engines.core.formulas import evaluator, named
from abm.engines.core.runs import Job
from abm.engines.core.tables import (
    END_ARGUMENT,
    FIRST_LITTER,
    FIRST_TERM,
    LAW,
    MEAN,
    formulas,
    tabulate,
)
from abm.engines.kernels import callbacks
from abm.rules.system.channels import Channel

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
    "actor partner first_litter end_litter",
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
# The last two are the addresses of `callbacks`.
GIVEN = np.dtype([("size", "f8"), ("cap", "f8"), ("value", "i8"), ("bound", "i8")])
SPLIT = np.dtype([("key", "u8"), ("first", "f8")])  # a halving of litters, and the first half's sum


@dataclass(frozen=True)
class Work(Bundle):
    """One flow, with room for one step of one replicate."""

    given: np.ndarray  # one GIVEN
    counts: np.ndarray  # the last column stands in for a missing actor, and holds 1
    formulas: np.ndarray  # as `tables.formulas` numbers them; LOW is NaN if it may not be valid
    domains: np.ndarray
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


def _channel(job: Job, channel: Channel, first_litter: int) -> dict[str, Any]:
    nobody = len(job.setup.densities)
    actor, partner = (*channel.actors, nobody, nobody)[:2]
    return {
        "actor": actor,
        "partner": partner,
        "same": actor == partner != nobody,
        "scale": float(job.size) ** (1 - len(channel.actors)),
        "growth": max(sum(channel.change.values()), 0),
        "first_litter": first_litter,
        "end_litter": first_litter + len(channel.random_offspring),
    }


def lay_out(job: Job, step: int) -> Work:
    system, given = job.setup.system, job.setup.system.steps[step].channels
    tables, parameters = tabulate(given), named(system.parameters, job.setup.values)

    def constant(formula: Any) -> float | None:
        steady = formula.free_symbols <= set(system.parameters)
        return evaluator(formula)(parameters)[0] if steady else None

    values, varying, twins = np.zeros((3, len(tables.domains))), [], dict[Any, int]()
    for number, (_, what, formula) in enumerate(formulas(given)):
        if (value := constant(formula)) is None:
            varying.append({"number": number, "twin": twins.setdefault((what, formula), number)})
        else:
            values[:, number] = value if what.holds(value) else np.nan

    channels, changes, litters = [], [], list[dict[str, Any]]()
    for k, channel in enumerate(given):
        channels.append(_channel(job, channel, len(litters)))
        changes += [
            {"channel": k, "cell": i, "change": n, "loss": max(-n, 0), "gain": max(n, 0)}
            for i, n in channel.change.items()
        ]
        rows = tables.litters[tables.channels[k, FIRST_LITTER] :]
        for young, row in zip(channel.offspring, rows, strict=False):
            if young.law.random:
                variance, mean = constant(young.law.variance), values[NOW, row[MEAN]]
                litters.append(
                    {"channel": k, "cell": young.target, "law": row[LAW], "mean": row[MEAN]}
                    | {"first_term": row[FIRST_TERM], "end_argument": row[END_ARGUMENT]}
                    | {"dispersion": variance / mean if variance and mean > 0 else 1.0}
                )
    widest = max((each["end_argument"] - each["first_term"] for each in litters), default=0)
    reads = callbacks.blank_reads(job.setup)
    makers = callbacks.value_address, callbacks.bound_address
    addresses = [make(system, step, in_bulk=True) if varying else 0 for make in makers]
    return Work(
        np.array([(job.size, job.max_population, *addresses)], GIVEN),
        np.ones((4, len(system.compartments) + 1)),
        values,
        tables.domains,
        _filled(VARYING, varying),
        _filled(CHANNEL, channels),
        _filled(STOICHIOMETRY, changes),
        _filled(LITTER, litters),
        np.zeros((len(litters), _DEPTH), SPLIT),
        np.zeros((len(litters), _DEPTH + 2, widest)),
        reads,
        np.repeat(reads, 2),
        np.zeros(2),
        np.zeros((4, 2), np.uint64),
    )
