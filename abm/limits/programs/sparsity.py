"""Foresees, from which outputs read which inputs, what an implicit step would put on a tape."""

from __future__ import annotations

from collections.abc import Sequence

from abm.limits.programs.tape import MOST_OPERATIONS, Number, Traced, ancestry

_SURELY_SPARSE = 100  # so few variables fit, even if each reads all the others


def is_too_dense(drift: Sequence[Number], variables: Sequence[Traced]) -> bool:
    """Whether solving with the Jacobian of `drift` would take over half of a tape."""
    if len(variables) <= _SURELY_SPARSE:
        return False
    reads = {variable: 1 << j for j, variable in enumerate(variables)}  # sets, as bits
    for node in ancestry(drift):
        for operand in node.operands:
            reads[node] = reads.get(node, 0) | reads.get(operand, 0)
    rows = {i: reads.get(each, 0) | 1 << i for i, each in enumerate(drift)}
    readers = [sum(row >> j & 1 for row in rows.values()) for j in rows]
    operations = 0
    for k in sorted(rows, key=lambda k: rows[k].bit_count() * readers[k]):
        pivot = rows.pop(k) ^ 1 << k
        below = [i for i, row in rows.items() if row >> k & 1]
        for i in below:
            rows[i] = rows[i] ^ 1 << k | pivot
        operations += 2 * len(below) * pivot.bit_count() + 12 * (len(below) + pivot.bit_count())
        if operations > MOST_OPERATIONS / 2:
            return True
    return False
