"""When bulk steps are taken, and how long they are. Any values give runs of the same law."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """The defaults are measured choices. They shape a seeded run, so are the same on every CPU."""

    first: float = 8192.0  # single events in a flow, before a bulk step is tried
    patience: float = 131072.0  # more than that, before it is tried again
    population: float = 20000.0  # below which it is not tried, so that nothing has to be compiled
    fewest: float = 90.0  # events expected up to a step's horizon, for it to repay its cost
    margin: float = 2.4  # standard deviations that an allowance lies above the mean
    candidates: float = 1.4  # expected up to a step's horizon


TUNING = Tuning()
