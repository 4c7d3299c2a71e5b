"""A result as a notebook shows it. It reads few rows, and never solves or judges."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from abm import cards
from abm.errors import InputError
from abm.experiments.results.point import Point
from abm.experiments.results.reading import Reader
from abm.experiments.storage.parts import OWNERS

_MOST_CELLS = 5_000_000  # of the part that is read
_FEW_POINTS = 16  # whose notes are quick to gather
_WIDTH, _HEIGHT = 160, 28  # of a sketch, in pixels


def result_card(reader: Reader, points: np.ndarray) -> str:
    experiment, folder = reader.experiment, reader.parts.folder
    swept = experiment.points.names
    places = None if swept or experiment.model.space is None else experiment.setup().places
    facts = {
        "points": f"{len(points):,}" if swept else None,
        "replicates": f"{experiment.replicates:,}",
        "places": None if places is None else f"{len(places):,}",
        "size": None if "size" in swept else f"{experiment.size:,}",
        "until": f"{experiment.until:g} {experiment.model.time_unit}",
        "engine": experiment.engine + " (approximate)" * (experiment.engine == "leap"),
        "seed": experiment.seed,
        "in": folder or "memory",
    }
    parts = [cards.facts({name: value for name, value in facts.items() if value is not None})]
    try:
        if folder and reader.parts.gaps(OWNERS):
            parts.append(cards.say("It is unfinished. To go on: ", cards.code(f"abm run {folder}")))
        else:
            parts += _axes(reader, points) if swept else _courses(reader)
            notes = reader.notes(points) if len(points) <= _FEW_POINTS else []
            parts += [cards.say(reader.failure_summary(points)), *map(cards.note, notes)]
    except InputError as damage:
        parts.append(cards.say(str(damage)))
    return cards.card(f"Result of {experiment.name}", *parts)


def _axes(reader: Reader, points: np.ndarray) -> Iterator[cards.Html]:
    sweep, rows = reader.experiment.points, []
    for name, places in sweep.places(points).items():
        values = np.unique(sweep.cells[name][np.unique(places)])
        if len(values) > 6:
            told = f"{len(values):,} values, {cards.cell(values[0])} to {cards.cell(values[-1])}"
        else:
            told = "; ".join(map(cards.cell, values))
        rows.append((cards.code(name), cards.Html(told)))  # each cell is escaped already
    yield cards.table(["Swept", "Values"], rows)


def _courses(reader: Reader) -> Iterator[cards.Html]:
    point = Point(reader, 0)
    cells = len(point.rows) * len(point.columns)
    if any(len(span.replicates) * cells > _MOST_CELLS for span in reader.spans("agents", 0)):
        return
    if not len(counts := point.counts(most=200)):
        return
    table, rows = point.tabulate(counts), list[tuple[Any, ...]]()
    for name in point.experiment.model.by_name:
        runs = table[:, :, point.columns.index(name)]
        low, high = np.percentile(runs[:, -1], [2.5, 97.5], method="nearest")
        last, lost = runs[:, -1].mean(), np.count_nonzero(runs[:, -1] == 0)
        sketch = _sketch(point.times, runs)
        rows.append((cards.code(name), sketch, last, f"{low:,} to {high:,}", lost))
    rows += _trait_rows(point, len(counts))
    yield cards.table(["", "Course", "Mean at the end", "95 % of runs", "Runs with none"], rows)
    if len(counts) < point.replicates:
        yield cards.note(f"From the first {len(counts):,} runs.")


def _trait_rows(point: Point, most: int) -> Iterator[tuple[Any, ...]]:
    """Each trait's mean, over the runs that have anyone. Its sketch spans its own range."""
    held = np.zeros((0, len(point.rows), len(point.setup.scales)))
    for batch in point.batches(traits=True) if point.setup.scales else ():
        held = np.concatenate([held, batch.moments[..., 0]])[:most]  # type: ignore[index]
        if len(held) == most:
            break
    for trait, means in zip(point.setup.system.traits, np.moveaxis(held, -1, 0), strict=True):
        if len(last := means[np.isfinite(means[:, -1]), -1]):
            whole = means[np.isfinite(means).all(axis=1)]
            low, high = np.percentile(last, [2.5, 97.5], method="nearest")
            spread = whole - whole.min(initial=np.inf)
            sketch = _sketch(point.times, spread / (spread.max() or 1)) if len(whole) else ""
            name = cards.code(f"{trait.species}.{trait.name}.mean")
            yield name, sketch, last.mean(), f"{low:.4g} to {high:.4g}", ""


def _sketch(times: np.ndarray, runs: np.ndarray) -> cards.Html:
    """The mean and the middle 95 % through time, from zero up."""
    if times[0] == times[-1]:
        return cards.Html()
    kept = np.unique(np.linspace(0, len(times) - 1, _WIDTH).round().astype(int))
    x = _WIDTH * (times[kept] - times[0]) / (times[-1] - times[0])
    low, high = np.percentile(runs[:, kept], [2.5, 97.5], axis=0)
    mean = runs[:, kept].mean(axis=0)
    top = max(high.max(), mean.max(), 1)

    def path(xs: np.ndarray, counts: np.ndarray) -> str:
        heights = 1 + (_HEIGHT - 2) * (1 - counts / top)
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(xs, heights, strict=True))

    band = path(np.append(x, x[::-1]), np.append(low, high[::-1]))
    return cards.Html(
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" style="vertical-align:middle" role="img" '
        f'aria-label="The runs through time"><polygon points="{band}" fill="#2f8fd044"/>'
        f'<polyline points="{path(x, mean)}" fill="none" stroke="#2f8fd0"/></svg>'
    )
