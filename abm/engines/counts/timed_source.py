"""The lines that a flow's kernel gains where a rule reads the time. `windows` explains them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from abm.engines.counts.windows import ASKING, CLOCK, END, FAULT, SHARE

IMPORTS = "from abm.engines.counts.windows import judge, renew\n"


def cell(row: int) -> str:
    return f"load(windows.rows, {row}, block)"


def put(row: int, value: str) -> str:
    return f"store(windows.rows, {row}, block, {value})"


def _ask(function: str, lanes: str, stores: Sequence[str]) -> Iterator[str]:
    yield from stores
    yield put(ASKING, f"where({lanes}, 1.0, 0.0)")
    yield put(CLOCK, "clock")
    yield f"{function}(windows, counts, block, len(clock))"
    yield f"running = running & ({cell(FAULT)} == 0.0)"


def renewal(stale: str, stores: Sequence[str]) -> Iterator[str]:
    """A lane whose window ends before its next event goes on to that end, and gets another.

    Args:
        stale: The lanes whose bounds no longer hold.
        stores: Lines that write the counts, and each timed channel's `WEIGHT` and `BELOW`.
    """
    yield f"lapse = where(({stale}) | ({cell(END)} < clock), clock, {cell(END)})"
    yield "passing = running & (lapse < mark) & ~(wait < (lapse - clock) * total)"
    yield "passing = passing & (sound | (lapse == clock))"
    yield "if some(passing) and not stopped(stop):"
    yield "    wait = where(passing & (lapse > clock), wait - (lapse - clock) * total, wait)"
    yield "    clock = where(passing, lapse, clock)"
    yield from (f"    {line}" for line in _ask("renew", "passing", stores))
    yield "    continue"


def thinning(doubtful: str, stores: Sequence[str]) -> Iterator[str]:
    """A proposal that is not sure is judged. If rejected, its share then falls on no channel."""
    yield f"doubtful = firing & ({doubtful})"
    yield "if some(doubtful):"
    yield f"    {put(SHARE, 'share')}"
    yield from (f"    {line}" for line in _ask("judge", "doubtful", stores))
    yield f"    share = {cell(SHARE)}"
