"""The channels of a step as tables of whole numbers, which fixed kernels can read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from abm.rules.system.channels import Channel

NONE = -1  # no such actor, or death as a fate
POISSON = -1  # in place of a fixed number of offspring
ACTOR, PARTNER, FATE, PARTNER_FATE, FIRST_LITTER, END_LITTER = range(6)  # columns of `channels`
TARGET, NUMBER = range(2)  # columns of `litters`


class Tables(NamedTuple):
    channels: np.ndarray
    litters: np.ndarray


def tabulate(channels: Sequence[Channel]) -> Tables:
    rows, litters = [], list[tuple[int, int]]()
    for channel in channels:
        first, missing = len(litters), [NONE] * (2 - len(channel.actors))
        litters += [(o.target, POISSON if o.poisson else int(o.number)) for o in channel.offspring]
        fates = [NONE if fate is None else fate for fate in channel.fates]
        rows.append([*channel.actors, *missing, *fates, *missing, first, len(litters)])
    return Tables(
        np.array(rows, np.int64).reshape(-1, 6), np.array(litters, np.int64).reshape(-1, 2)
    )


class Formula(NamedTuple):
    channel: Channel
    what: str  # as `failures.bad_value` names it
    expression: sympy.Expr


def formulas(channels: Sequence[Channel]) -> list[Formula]:
    """Each channel's rate or chance, and then the mean of each litter, in the tables' order."""
    rates = [Formula(c, "rate" if c.miss is None else "chance", c.rate) for c in channels]
    means = [(c, young.number) for c in channels for young in c.offspring]
    return rates + [Formula(c, "mean number of offspring", mean) for c, mean in means]
