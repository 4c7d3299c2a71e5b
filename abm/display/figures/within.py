"""What happens inside one run of a flow, between the rows that a schedule records."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from abm.display.core import canvas
from abm.display.core.canvas import LIMIT, line, patch
from abm.display.core.style import GREY, label, style
from abm.display.core.wording import listed
from abm.display.figures.courses import MOST_PANELS, unit_of
from abm.display.figures.ensemble import Ensemble, Source, check_samples, gather
from abm.display.figures.passages import MEAN, Passage
from abm.errors import InputError, suggest

_FAINTEST = 1e-4  # a change in a species that is still drawn, where no state changes


def lively(runs: Ensemble, passage: Passage) -> list[str]:
    """The states that change in it; failing those, the species."""
    states = [column for name in runs.model.by_name for column in runs.states(name)]
    return passage.changing(states) or passage.changing(list(runs.model.by_name), _FAINTEST)


def first_passages(runs: Ensemble) -> list[Passage]:
    """Of each flow, the first run that has something to show."""
    by_flow = itertools.groupby(runs.passages, lambda passage: passage.flow)
    firsts = (next((p for p in each if lively(runs, p)), None) for _, each in by_flow)
    return [passage for passage in firsts if passage]


def _chosen(runs: Ensemble, flow: str | None, number: int | None) -> Passage:
    if not runs.passages:
        raise InputError(
            "These runs have no rows inside a flow. Ask for some with within={flow: times}."
        )
    flows = list(dict.fromkeys(passage.flow for passage in runs.passages))
    if flow is not None and flow not in flows:
        raise InputError(f"There are no rows inside '{flow}'. {suggest(flow, flows)}")
    able = [passage for passage in runs.passages if passage.flow == (flow or flows[0])]
    if number is None:
        return next((passage for passage in able if lively(runs, passage)), able[0])
    for passage in able:
        if passage.number == number:
            return passage
    numbers = listed([str(passage.number) for passage in able[:8]]) + ", …" * (len(able) > 8)
    raise InputError(f"number = {number!r}: there are rows inside '{able[0].flow}' {numbers}.")


@style()
def within(
    result: Source,
    *,
    flow: str | None = None,
    number: int | None = None,
    columns: Sequence[str] | None = None,
    samples: int = 2,
    point: int | None = None,
) -> Figure:
    """The runs inside a flow, on its own clock, beside the limit.

    Args:
        flow: Which flow. By default the first that has rows inside it.
        number: Which run of that flow, from 1. By default the first in which anything changes.
        columns: What to draw. By default the states that change, or else the species.
        samples: How many single runs to draw.
        point: Which point of a sweep.
    """
    check_samples(samples)
    runs = gather(result, point)
    passage, model = _chosen(runs, flow, number), runs.model
    wanted = [columns] if isinstance(columns, str) else columns
    chosen = list(wanted or lively(runs, passage)[:MOST_PANELS] or runs.headline[:MOST_PANELS])
    for column in (column for column in chosen if column not in passage.runs):
        raise InputError(f"There is no column '{column}'. {suggest(column, passage.runs)}")
    key: dict[str, Artist] = {"the run": line(color=GREY, **MEAN)}
    if runs.replicates > 1:
        key = {"single runs": line(color=GREY, linewidth=0.6)} if samples else {}
        key[f"mean of {runs.replicates:,} runs"] = line(color=GREY, **MEAN)
        key["95 % of runs"] = patch(GREY, canvas.SHADE)
    key["limit"] = line(**LIMIT)
    across = [len(part) for part in np.array_split(chosen, -(-len(chosen) // 3))]
    figure, panels = canvas.sheet(len(across), across, height=1.55, key=key, across=0.75, down=0.9)
    for column, axes in zip(chosen, itertools.chain(*panels), strict=True):
        passage.draw(axes, runs.colours([column]), samples)
        canvas.name(
            axes, label(model, column), "time within the flow", unit_of(runs, column), pad=0.45
        )
    figure.heading = f"Inside ‘{passage.flow}’"
    which = "" if model.continuous else f" number {passage.number:,}"
    told = "Runs that follow the limit have their mean on the dashes."
    if runs.setup.random:
        told = "The dashes are the limit with weather and start at their means, not the runs' mean."
    figure.caption = (
        f"Counts during ‘{passage.flow}’{which}, on the flow's own clock. {told}{passage.extent()}"
    )
    return figure
