"""Why a replicate stops, in the same words from every engine."""

from collections.abc import Sequence

from abm.rules.laws.domains import Domain
from abm.rules.system.setup import Setup

# A flow of infinite length is stopped after this many events, and as many again per individual.
RESTLESS_EVENTS, RESTLESS_EVENTS_EACH = 1_000_000, 1000
_STATES_SHOWN = 12


def _state(setup: Setup, time: float, counts: Sequence[float]) -> str:
    held = list(zip(setup.system.compartments, counts, strict=True))
    if len(held) > _STATES_SHOWN:
        held = [(compartment, count) for compartment, count in held if count][:_STATES_SHOWN]
    listed = ", ".join(f"{compartment.name} = {count:,.0f}" for compartment, count in held)
    return f"at time {time:g}, with {listed}"


def bad_value(
    setup: Setup, time: float, counts: Sequence[float], rule: str, what: Domain, value: float
) -> str:
    return (
        f"The {what} of {rule} became {value:g} {_state(setup, time, counts)}. "
        f"It must stay {what.words}: change the formula, or bound it with abm.maximum or "
        "abm.minimum."
    )


def in_place(setup: Setup, place: int) -> str:
    """What `bad_value` goes on to say, where there are places."""
    return "" if setup.places is None else f" It was read in place {setup.places.numbers[place]}."


def too_many(setup: Setup, time: float, counts: Sequence[float], cap: int) -> str:
    return (
        f"The population passed the cap of {cap:,} individuals {_state(setup, time, counts)}. "
        "If that growth is meant, raise max_population; if not, add crowding or shorten the run."
    )


def restless(setup: Setup, time: float, counts: Sequence[float], flow: str) -> str:
    return (
        f"The flow '{flow}' has infinite length, but shows no sign of coming to rest "
        f"{_state(setup, time, counts)}. Give it a finite length."
    )


def unbounded(setup: Setup, time: float, counts: Sequence[float], rule: str) -> str:
    return (
        f"The rate of {rule} has no finite bound over the ages, times and densities near those "
        f"{_state(setup, time, counts)}, or passed the bound derived for it. Running on would "
        "bias the result. Keep the rate finite throughout, for instance with abm.minimum."
    )
