"""Refuses, before any work, the parameters with which the law of a litter cannot exist."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import sympy

from abm.errors import InputError
from abm.rules.laws.discrete import Poisson
from abm.rules.laws.law import Term
from abm.rules.system.channels import System


@lru_cache(maxsize=256)
def _constant_terms(system: System) -> dict[Term, str]:
    """With the first rule that reads each. A Poisson mean, like a rate, is watched in the run."""
    found: dict[Term, str] = {}
    for channel in (c for step in system.steps for c in (*step.channels, *step.oldest)):
        for young in channel.random_offspring:
            for term in () if isinstance(young.law, Poisson) else young.terms:
                if term.value.free_symbols <= system.steady:
                    found.setdefault(term, channel.rule)
    return found


def check_litters(system: System, parameters: np.ndarray) -> None:
    """`parameters` holds the value of each of the system's slots."""
    for (domain, formula), rule in _constant_terms(system).items():
        read = [
            (slot, float(value))
            for slot, value in zip(system.slots, parameters, strict=True)
            if slot.symbol in formula.free_symbols
        ]
        value = formula.xreplace({slot.symbol: sympy.Float(value) for slot, value in read})
        number = float(value) if value.is_extended_real else math.nan
        if not domain.holds(number):
            given = ", ".join(dict.fromkeys(f"{slot.name} = {value:g}" for slot, value in read))
            raise InputError(
                f"The {domain} of {rule} is {number:.15g}{f' with {given}' if given else ''}. "
                f"It must be {domain.words}."
            )
