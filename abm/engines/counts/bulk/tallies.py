"""Sums of litters, and the part of such a sum that some of them make up."""

from typing import Any

from abm.compiled import subroutine
from abm.engines.kernels.litters import draw_sum


@subroutine
def draw_tallied(
    streams: Any, column: int, law: int, arguments: Any, times: float, tally: Any
) -> float:
    tally[0] = draw_sum(streams, column, law, arguments, times)
    return tally[0]


@subroutine
def draw_part(
    streams: Any, column: int, law: int, arguments: Any, times: Any, tally: Any, part: Any
) -> float:
    while True:
        part[0] = draw_sum(streams, column, law, arguments, times[0])
        if part[0] + draw_sum(streams, column, law, arguments, times[1] - times[0]) == tally[0]:
            return part[0]
