"""What an event costs on `exact`. It is counted and not timed, so is the same on every machine."""

from __future__ import annotations

from abm.engines.choice import choose
from abm.rules.system.setup import Setup

_MOST_PROBED = 1e9  # founders
_FIRST_SHARE, _GROWTH = 1e-12, 4  # of the run that is tried first, and from one try to the next


def event_cost(setup: Setup, size: float, work: float = 5e6) -> float:
    """The mean cost of an event, where one that fires singly on counts costs 1.

    Where bulk steps can be taken, the start of a run shows how much they spare.

    Args:
        work: About how much to spend on that, in the same unit.
    """
    engine = choose(setup, "exact", size)
    if not engine.bulk:
        return engine.event_cost

    from abm.engines.counts.batch import SPARED, Memory
    from abm.engines.state import advance, start

    probed = size / max(size * setup.densities.sum() / _MOST_PROBED, 1)
    state = start(setup, "exact", size=probed, seed=0, replicates=range(2))
    share, events, spent = _FIRST_SHARE, 0.0, 0.0
    while spent < work and share < _GROWTH:
        state = advance(state, min(share, 1) * setup.timeline.times[-1])
        events, share = float(state.events.sum()), share * _GROWTH
        spent = events - Memory(*state.snapshot.memory).ledger[SPARED].sum()
    cost = min(spent / events, 1.0) if events else 1.0
    return cost * (probed / size) ** ((1 - cost) / 2)
