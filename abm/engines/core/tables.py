"""The channels of a step as tables of whole numbers, which fixed kernels can read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from abm.rules.laws.domains import CHANCE, RATE, Domain
from abm.rules.laws.families import COUNT_LAWS
from abm.rules.laws.law import CountLaw
from abm.rules.system.channels import Channel

NONE = -1  # no such actor, or death as a fate
RANDOM = -1  # in place of a fixed number of offspring
ACTOR, PARTNER, FATE, PARTNER_FATE, FIRST_LITTER, END_LITTER = range(6)  # columns of `channels`
# Columns of `litters`. Its formulas run from FIRST_TERM to MEAN, and the first are its arguments.
TARGET, NUMBER, LAW, FIRST_TERM, END_ARGUMENT, MEAN = range(6)
LOW, HIGH, WHOLE = range(3)  # columns of `domains`


class Tables(NamedTuple):
    channels: np.ndarray
    litters: np.ndarray
    domains: np.ndarray  # by formula


def code(law: type[CountLaw]) -> int:
    """How kernels know a law."""
    return COUNT_LAWS.index(law)


def tabulate(channels: Sequence[Channel]) -> Tables:
    rows, litters, term = [], list[list[int]](), len(channels)
    for channel in channels:
        first, missing = len(litters), [NONE] * (2 - len(channel.actors))
        for young in channel.offspring:
            law, end = young.law, term + len(young.terms)
            formula_numbers = term, term + len(law.arguments), end - 1
            number, term = RANDOM if law.random else int(young.mean), end
            litters.append([young.target, number, code(type(law)), *formula_numbers])
        fates = [NONE if fate is None else fate for fate in channel.fates]
        rows.append([*channel.actors, *missing, *fates, *missing, first, len(litters)])
    domains = [(what.low, what.high, what.whole) for _, what, _ in formulas(channels)]
    return Tables(
        np.array(rows, np.int64).reshape(-1, 6),
        np.array(litters, np.int64).reshape(-1, 6),
        np.array(domains, float).reshape(-1, 3),
    )


class Formula(NamedTuple):
    channel: Channel
    what: Domain
    expression: sympy.Expr


def formulas(channels: Sequence[Channel]) -> list[Formula]:
    """Each channel's rate or chance, and then the terms of each litter, in the tables' order."""
    rates = [Formula(c, RATE if c.miss is None else CHANCE, c.rate) for c in channels]
    litters = [(c, young) for c in channels for young in c.offspring]
    return rates + [Formula(c, *term) for c, young in litters for term in young.terms]
