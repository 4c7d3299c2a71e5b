"""Why the limit cannot be followed any further, in words that name the rule."""

from __future__ import annotations

import numpy as np

from abm.limits.core.trajectory import GREATEST_DENSITY
from abm.limits.programs.tracing import EXPLODED, FAULT, checks
from abm.rules.system.channels import TIME, Channel, System
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

_STATES_SHOWN = 12


def explain(setup: Setup, leg: Leg, status: int, value: float, time: float, x: np.ndarray) -> str:
    """The message for a program that stopped with this status, at densities `x`."""
    system, step, endless = setup.system, setup.system.steps[leg.step], leg.length == np.inf
    held = list(zip(system.compartments, x, strict=True))
    if len(held) > _STATES_SHOWN:
        held = sorted(held, key=lambda pair: -pair[1])[:_STATES_SHOWN]
    listed = ", ".join(f"{compartment.name} = {density:.6g}" for compartment, density in held)
    place = f"at time {time:.6g}, with densities {listed}"
    if status >= FAULT:
        channel, what, _ = list(checks(step))[status - FAULT]
        return (
            f"In the limit, the {what} of {channel.rule} became {value:g} {place}. It must stay "
            f"{what.words}: change the formula, or bound it with abm.maximum or abm.minimum."
        )
    known = dict(zip(system.parameters, setup.values_in(leg), strict=True)) | {TIME: time}
    known |= zip(system.densities, x, strict=True)
    busiest = max(step.channels, key=lambda channel: _work(system, channel, known, status)).rule
    if endless:
        return (
            f"In the limit, the flow '{step.name}' has infinite length but never comes to rest: "
            f"{busiest} goes on firing, {place}. Give the flow a finite length."
        )
    if status == EXPLODED:
        return (
            f"In the limit, the population grows without bound through {busiest}: its density "
            f"passes {GREATEST_DENSITY:g} {place}. Add crowding, or shorten the run."
        )
    return (
        f"In the limit, the flow '{step.name}' changes too fast to follow {place}. Its busiest "
        f"rule is {busiest}. Look for a rate that grows without bound, or record more often."
    )


def _work(system: System, channel: Channel, known: dict, status: int) -> float:
    """How much a channel fires or, in an explosion, how much it adds to the population."""
    work = channel.rate
    for actor in channel.actors:
        work *= system.densities[actor]
    if status == EXPLODED:
        young = sum(litter.mean for litter in channel.random_offspring)
        work *= sum(channel.change.values()) + young
    value = work.evalf(subs=known)
    return float(value) if value.is_extended_real else 0.0
