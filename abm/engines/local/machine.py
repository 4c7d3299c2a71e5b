"""Runs the code of a formula in one place: for its value, or for bounds on it.

`own` and `partner` are rows. For bounds, NONE stands for anybody who could be there.
"""

from math import inf
from typing import Any

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.kernels import scalar_math
from abm.engines.local import code as op
from abm.engines.local.world import BAD_VALUE, World

m: Any = scalar_math
COUNT, FLOOR, ROOF = range(3)


@inline
def _level(cell: Any, which: int) -> int:
    return cell.count if which == COUNT else cell.floor if which == FLOOR else cell.roof


@subroutine
def _mean(w: World, each: Any, place: int, which: int) -> float:
    """A density over the neighbours, or over all places."""
    count = inland = 0.0
    if each.op == op.EVERYWHERE:
        inland = float(len(w.cells))
        for k in range(each.a, each.b):
            count += _level(w.overall[w.lists[k]], which)
    else:
        for link in range(w.starts[place], w.starts[place + 1]):
            share, there = w.links[link].share, w.links[link].target
            if there >= 0:
                inland += share
                for k in range(each.a, each.b):
                    count += share * _level(w.cells[there, w.lists[k]], which)
    return count / inland / w.state[0].size if inland else 0.0


@inline
def _age(w: World, column: int, born: float, now: float) -> float:
    return min(max(now - born, 0.0), w.columns[column].high)


@subroutine
def _rare(w: World, each: Any) -> float:
    kind, x = each.op, w.values[each.a]
    if kind == op.LOOKUP:
        return m.lookup(x, w.knots[:, each.b : each.c])
    if kind == op.POWER:
        return m.power(x, w.values[each.b])
    if kind == op.REMAINDER:
        return m.remainder(x, w.values[each.b])
    if kind == op.LOG:
        return np.log(x)
    if kind == op.EXPM1:
        return np.expm1(x)
    if kind == op.LOG1P:
        return np.log1p(x)
    return np.sin(x) if kind == op.SIN else np.cos(x) if kind == op.COS else np.floor(x)


@subroutine
def execute(w: World, formula: Any, place: int, own: int, partner: int) -> None:
    r = w.values
    for k in range(formula.first, formula.end):
        each = w.code[k]
        kind, a, b = each.op, each.a, each.b
        if kind == op.ADD:
            x = r[a] + r[b]
        elif kind == op.SUBTRACT:
            x = r[a] - r[b]
        elif kind == op.MULTIPLY:
            x = r[a] * r[b]
        elif kind == op.DIVIDE:
            x = r[a] / r[b]
        elif kind == op.SQUARE:
            x = r[a] * r[a]
        elif kind == op.EXP:
            x = np.exp(r[a])
        elif kind == op.OWN:
            x = w.rows[np.uint64(own), a]
        elif kind == op.PARTNER:
            x = w.rows[np.uint64(partner), a]
        elif kind == op.DENSITY:
            x = w.cells[place, a].count / w.state[0].size
        elif kind == op.TOTAL:
            x = w.sums[place, a].value / w.state[0].size
        elif kind == op.LAYER:
            x = w.layers[place, a]
        elif kind == op.NEARBY or kind == op.EVERYWHERE:
            x = _mean(w, each, place, np.int64(COUNT))
        elif kind == op.NOW:
            x = w.state[0].now
        elif kind == op.OWN_AGE or kind == op.ITS_AGE:
            x = _age(w, b, w.rows[own if kind == op.OWN_AGE else partner, 0], w.state[0].now)
        elif kind == op.LESS:
            x = m.less(r[a], r[b])
        elif kind == op.CHOOSE:
            x = m.choose(r[a], r[b], r[each.c])
        elif kind == op.MINIMUM:
            x = m.minimum(r[a], r[b])
        elif kind == op.MAXIMUM:
            x = m.maximum(r[a], r[b])
        elif kind == op.ABSOLUTE:
            x = abs(r[a])
        elif kind == op.SQRT:
            x = np.sqrt(r[a])
        elif kind == op.PROVIDED:
            x = m.provided(r[a], r[b])
        else:
            x = _rare(w, each)
        r[each.out] = x


@inline
def value_of(w: World, number: int, place: int, own: int, partner: int) -> float:
    formula = w.formulas[np.uint64(number)]
    if formula.first < formula.end:
        if formula.first + 1 == formula.end and w.code[formula.first].op == op.OWN:
            return w.rows[np.uint64(own), w.code[formula.first].a]
        execute(w, formula, place, own, partner)
    return w.values[formula.result]


@inline
def checked(w: World, number: int, place: int, own: int, partner: int) -> float:
    """The value. If it is outside its domain, the state says so, and it is 0."""
    formula, x, s = (
        w.formulas[np.uint64(number)],
        value_of(w, number, place, own, partner),
        w.state[0],
    )
    if formula.low <= x <= formula.high and not (formula.whole and x != np.floor(x)):
        return x
    if not s.fault:
        s.fault, s.culprit, s.bad, s.place = BAD_VALUE, number, x, place
    return 0.0


@inline
def _loaded(w: World, each: Any, place: int, own: int, partner: int, boxed: bool) -> Any:
    kind, s = each.op, w.state[0]
    if kind == op.DENSITY:
        cell = w.cells[place, each.a]
        low, high = (cell.floor, cell.roof) if boxed else (cell.count, cell.count)
        return low / s.size, high / s.size
    if kind == op.TOTAL:
        total = w.sums[place, each.a]
        least, most = (total.floor, total.roof) if boxed else (total.low, total.high)
        return least / s.size, most / s.size
    if kind == op.LAYER:
        return w.layers[place, each.a], w.layers[place, each.a]
    if kind == op.NEARBY or kind == op.EVERYWHERE:
        return _mean(w, each, place, FLOOR * boxed), _mean(w, each, place, ROOF * boxed)
    if kind == op.NOW:
        return s.since, s.until
    row = own if kind == op.OWN or kind == op.OWN_AGE else partner
    least, most = w.columns[each.b].least, w.columns[each.b].greatest
    if row >= 0:
        least = most = w.rows[row, each.a]
    if kind <= op.PARTNER:
        return least, most
    return _age(w, each.b, most, s.since), _age(w, each.b, least, s.until)


@inline
def _enclosed(w: World, each: Any) -> Any:
    kind, r, strict = each.op, w.spans, w.state[0].size < 0  # never; a literal compiles twice
    x = r[each.a, 0], r[each.a, 1]
    if kind == op.LOOKUP:
        return m.interval_lookup(x, w.knots[:, each.b : each.c])
    y = r[each.b, 0], r[each.b, 1]
    if kind <= op.SUBTRACT:
        return m.interval_add(x, y if kind == op.ADD else (-y[1], -y[0]), strict)
    if kind == op.MULTIPLY:
        return m.interval_multiply(x, y, strict)
    if kind == op.DIVIDE:
        return m.interval_divide(x, y, strict)
    if kind == op.SQUARE or kind == op.ABSOLUTE:
        low, high = m.interval_absolute(x)
        return (low * low, high * high) if kind == op.SQUARE else (low, high)
    if kind == op.EXP:
        return m.interval_exp(x)
    if kind == op.LESS:
        return m.interval_less(x, y)
    if kind == op.CHOOSE:
        return m.interval_choose(x, y, (r[each.c, 0], r[each.c, 1]), strict)
    if kind == op.MINIMUM:
        return m.interval_minimum(x, y)
    if kind == op.MAXIMUM:
        return m.interval_maximum(x, y)
    if kind == op.SQRT:
        return m.interval_sqrt(x, strict)
    if kind == op.PROVIDED:
        return m.interval_provided(x, y)
    if kind == op.POWER:
        return m.interval_power(x, y, strict)
    if kind == op.LOG:
        return m.interval_log(x, strict)
    if kind == op.EXPM1:
        return m.interval_expm1(x)
    if kind == op.LOG1P:
        return m.interval_log1p(x, strict)
    if kind == op.SIN:
        return m.interval_sin(x, strict)
    if kind == op.COS:
        return m.interval_cos(x, strict)
    return m.interval_floor(x) if kind == op.FLOOR else m.interval_remainder(x, y, strict)


@subroutine
def _enclose(w: World, formula: Any, place: int, own: int, partner: int, boxed: bool) -> None:
    for k in range(formula.first, formula.end):
        each = w.code[k]
        if op.OWN <= each.op <= op.ITS_AGE:
            low, high = _loaded(w, each, place, own, partner, boxed)
        else:
            low, high = _enclosed(w, each)
        w.spans[each.out, 0], w.spans[each.out, 1] = low, high


@inline
def bounds(w: World, number: int, place: int, own: int, partner: int, boxed: bool) -> Any:
    """Throughout the window of time: while all stays in its box or, if not `boxed`, as it is."""
    formula = w.formulas[np.uint64(number)]
    if formula.first < formula.end:
        _enclose(w, formula, place, own, partner, boxed)
    low, high = w.spans[formula.result, 0], w.spans[formula.result, 1]
    return (low, high) if low <= high else (-inf, inf)
