"""Writes one row of each table."""

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.local.world import World


@inline
def _tally(w: World, trait: int, row: int) -> None:
    """Moments are taken about one of the values, which keeps their digits."""
    s, column = w.state[0], w.columns[trait]
    edges = w.edges[column.first_edge : column.first_edge + column.bins + 1]
    tallies = w.tallies[row, column.first_edge - trait :]
    per_bin, count, centre, first, second = column.bins / (edges[-1] - edges[0]), 0, 0.0, 0.0, 0.0
    for kind in range(s.living):
        held = w.kinds[s.step, kind]
        for place in range(len(w.cells) * (held.first_trait <= trait < held.end_trait)):
            cell = w.cells[place, kind]
            for seat in range(cell.start, cell.start + cell.count):
                x = w.rows[seat, column.index]
                centre = centre if count else x
                count, first, second = count + 1, first + (x - centre), second + (x - centre) ** 2
                k = min(max(int((x - edges[0]) * per_bin), 0), column.bins - 1)
                k += (k + 1 < column.bins and x >= edges[k + 1]) - (k > 0 and x < edges[k])
                tallies[k] += 1
    if count:
        w.moments[row, trait, 0] = centre + first / count
        w.moments[row, trait, 1] = np.sqrt(max(second / count - (first / count) ** 2, 0.0))


@subroutine
def record(w: World, row: int) -> None:
    s, bins = w.state[0], w.ages.shape[2]
    for kind in range(len(w.overall)):
        held, w.counts[row, kind] = w.kinds[s.step, kind], w.overall[kind].count
        for place in range(len(w.cells) * (w.mapped[row] >= 0)):
            w.maps[w.mapped[row], place, kind] = w.cells[place, kind].count
        for place in range(len(w.cells) * (bins > 0 and held.age >= 0)):
            cell, per_age = w.cells[place, kind], bins / w.columns[held.age].high
            for seat in range(cell.start, cell.start + cell.count):
                k = int((s.now - w.rows[seat, 0]) * per_age + 1e-9)
                w.ages[row, held.aged, min(max(k, 0), bins - 1)] += 1
    for trait in range(w.moments.shape[1]):
        _tally(w, trait, row)
