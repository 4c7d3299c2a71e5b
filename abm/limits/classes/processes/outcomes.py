"""Where a firing leaves its first actor and its newborns: their traits, and their places."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from abm.limits.classes.state.axes import Axis
from abm.limits.classes.state.dual import (
    Adder,
    Matrix,
    Part,
    Value,
    gather,
    mixed,
    moved,
    picked,
    plain,
    ratio,
    runs,
    taken,
    through,
)
from abm.limits.classes.state.formulas import symbols_of
from abm.limits.classes.state.layout import Kinds, afford
from abm.limits.classes.state.reading import Kept, Present, Rows, Scene
from abm.limits.classes.state.spread import Spread
from abm.rules.laws.domains import Domain, real
from abm.rules.laws.law import Law
from abm.rules.system.channels import Assignment, Offspring

_WEIGHT = Domain("weight in `towards`")


class Table(NamedTuple):
    """The outcomes of each row, in order of the rows."""

    rows: np.ndarray
    shifts: np.ndarray  # to add to the class whose traits in question are at their least
    chances: Value  # by outcome and place

    def joined(self, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each of some rows, of `count` in all, beside each of its outcomes."""
        counts = np.bincount(self.rows, minlength=count)
        return runs((np.cumsum(counts) - counts)[rows], counts[rows])


def dealt(axis: Axis, drawn: Any, of_atoms: np.ndarray, rule: str) -> Table:
    """The classes of an axis that values or a law give, whose arguments are by row and place."""
    law = drawn if isinstance(drawn, Law) else None
    arguments = law.arguments if law else (drawn,)

    def made(values: Sequence[np.ndarray]) -> Any:
        given = iter(values)
        return law.map(lambda _: next(given)) if law else values[0]

    shape = np.broadcast_shapes(of_atoms.shape, *(each.shape for each in arguments))
    first, counts = axis.band(made([np.broadcast_to(plain(each), shape) for each in arguments]))
    afford(float(counts.sum()) * shape[1], rule)
    rows, classes = runs(first, counts)
    ends = np.cumsum(counts)

    def chances(*values: np.ndarray) -> np.ndarray:
        below = axis.up_to(classes[:, None], made(values), of_atoms[rows])
        below = np.clip(np.nan_to_num(below + np.zeros((len(rows), shape[1]))), 0, 1)
        below[ends - 1] = 1
        found = np.diff(below, axis=0, prepend=0)
        found[ends - counts] = below[ends - counts]
        return np.maximum(found, 0)

    return Table(rows, classes, through(chances, *(picked(each, rows) for each in arguments)))


class NewTraits:
    """The values that some assignments give, in each row."""

    def __init__(self, rows: Rows, assignments: Sequence[Assignment]) -> None:
        self._rows, self._assignments = rows, assignments
        self.formulas = [formula for each in assignments for formula in each.formulas]
        self._kept = Kept[Table](rows.world, self.formulas)

    def cleared(self, held: np.ndarray) -> np.ndarray:
        """The same classes, with these traits at their least."""
        classes = self._rows.classes
        shifts = (
            classes.index(a.trait, held) * classes.strides[a.trait] for a in self._assignments
        )
        return held - sum(shifts)

    def table(self, scene: Scene, present: Present) -> Table:
        return self._kept(scene, lambda: self._table(scene, present))

    def _table(self, scene: Scene, present: Present) -> Table:
        count, classes = len(self._rows), self._rows.classes
        table = Table(np.arange(count), np.zeros(count, dtype=int), np.ones((count, 1)))
        for each in self._assignments:
            own = self._one(scene, each, present)
            places = max(own.chances.shape[1], table.chances.shape[1])
            outcomes = np.bincount(own.rows, minlength=count)[table.rows].sum()
            afford(float(outcomes) * places, self._rows.rules[0])
            classes.work += 150_000 + 200 * outcomes * places
            old, new = own.joined(table.rows, count)
            shifts = table.shifts[old] + own.shifts[new] * classes.strides[each.trait]
            table = Table(table.rows[old], shifts, table.chances[old] * own.chances[new])
        return table

    def _one(self, scene: Scene, assignment: Assignment, present: Present) -> Table:
        rows, classes, k = self._rows, self._rows.classes, assignment.trait
        drawn, count = assignment.value, len(rows)
        if not isinstance(drawn, Law) and classes.personal.get(drawn, (None,))[0] == k:
            copied = classes.index(k, rows.party(classes.personal[drawn][1]))
            return Table(np.arange(count), copied, np.ones((count, 1)))
        if isinstance(drawn, Law):
            value = drawn.map(lambda argument: rows.read(scene, argument))
            for domain, term in value.map(plain).terms:
                rows.checked(scene, term, domain, present)
        else:
            domain = real(f"new {classes.system.traits[k].name}")
            value = rows.checked(scene, rows.read(scene, drawn), domain, present)
        of_atoms = np.ones((count, 1), dtype=bool)
        for symbol in symbols_of(assignment.formulas) & classes.personal.keys():
            trait, role = classes.personal[symbol]
            if trait is not None:
                of_atoms &= classes.axes[trait].is_atom[
                    classes.index(trait, rows.party(role)), None
                ]
        return dealt(classes.axes[k], value, of_atoms, rows.rules[0])


def pulls(scene: Scene, rows: Rows, towards: sympy.Expr, present: Present) -> Value | None:
    """The weight of each place by row; None if all are alike. `present` are those who step."""
    if towards.is_number and 0 < towards < np.inf:
        return None
    met = rows.classes.steps.met
    return rows.checked(scene, rows.read(scene, towards), _WEIGHT, lambda: moved(met, present()))


class Arrival:
    """Takes individuals from each row to a class, with new traits and perhaps a step away."""

    def __init__(
        self,
        rows: Rows,
        targets: np.ndarray,
        assignments: Sequence[Assignment],
        towards: sympy.Expr | None,
    ) -> None:
        self._rows, self._traits, self._towards = rows, NewTraits(rows, assignments), towards
        self._targets = self._traits.cleared(targets)
        self._table: Table | None = None

    def __call__(self, scene: Scene, amounts: Value) -> Part:
        rows, classes = self._rows, self._rows.classes
        table = self._traits.table(scene, lambda: plain(amounts))
        weights = None
        if self._towards is not None:
            weights = pulls(scene, rows, self._towards, lambda: plain(amounts))
        # Chances that are the same in every place go into the matrix that adds up.
        folded = isinstance(table.chances, np.ndarray) and table.chances.shape[1] == 1
        folded &= weights is None
        if table is not self._table:
            targets, self._table = self._targets[table.rows] + table.shifts, table
            given = (table.chances[:, 0], table.rows, len(rows)) if folded else ()
            self._adder = Adder(targets, *given)
            classes.work += 200_000 + 100 * len(targets)
        terms = len(table.rows) * classes.shape[1]
        classes.work += 10_000 + terms * (1 if folded else 10 if weights is None else 100)
        if not folded:
            afford(terms * (1 if weights is None else 5), rows.rules[0])
            amounts = taken(amounts, table.rows) * table.chances
        if weights is not None:
            steps = classes.steps
            chances = picked(steps.chances(weights), table.rows)
            amounts = moved(steps.arriving, amounts[:, steps.sources] * chances)
        targets, amounts = self._adder(amounts)
        if self._towards is not None and weights is None:
            amounts = moved(classes.steps.random, amounts)
        return targets, amounts


class Litter:
    """The like litters of some channels. With mates, it has a row for each kind of mate."""

    def __init__(self, rows: Rows, litters: Sequence[Offspring]) -> None:
        young, classes, self._mates = litters[0], rows.classes, None
        self._law, self._sure = young.law, not (young.law.random or young.traits or young.nearby)
        if young.mates is not None:
            formulas = [*young.law.arguments, *(f for each in young.traits for f in each.formulas)]
            self._mates = mates = Kinds(classes, young.mates, symbols_of(formulas), 1, apart=False)
            afford(float(len(rows)) * mates.count * classes.shape[1], rows.rules[0])
            self._parents, self._kinds = np.divmod(np.arange(len(rows) * mates.count), mates.count)
            self._all = gather(np.zeros(mates.count, dtype=int), 1).T
            partners = classes.firsts[young.mates[0]] + mates.cells[self._kinds]
            channels, actors = rows.channels[self._parents], rows.party(0)[self._parents]
            rows = Rows(rows.world, rows.rules, channels, actors, partners, rows.age)
        targets = classes.firsts[[each.target for each in litters]][rows.channels]
        self._rows, self._kept = rows, Kept[Value](rows.world, young.law.arguments)
        self._arrival = Arrival(rows, targets, young.traits, sympy.S.One if young.nearby else None)

    def _litters(self, scene: Scene, firings: Value) -> Value:
        if self._mates is None:
            return firings
        mates = scene.summed(self._mates.sums)
        self._rows.classes.work += 10 * len(self._rows) * firings.shape[1]
        return taken(firings, self._parents) * taken(
            ratio(mates, mixed(self._all, mates)), self._kinds
        )

    def _mean(self, scene: Scene, litters: Value) -> Value:
        def read() -> Value:
            rows, terms = self._rows, self._law.litter_terms
            values = [
                rows.checked(scene, rows.read(scene, formula), domain, lambda: plain(litters))
                for domain, formula in terms
            ]
            return values[-1]

        return self._kept(scene, read)

    def __call__(self, scene: Scene, firings: Value) -> Part:
        litters = self._litters(scene, firings)
        return self._arrival(scene, litters * self._mean(scene, litters))

    def second_moments(self, scene: Scene, firings: np.ndarray, spread: Spread) -> None:
        """Add E[litter litterᵀ] for so many firings. Each newborn draws its own class and place."""
        litters = self._litters(scene, firings)
        mean = self._mean(scene, litters)
        variance = np.nan_to_num(self._rows.read(scene, sympy.sympify(self._law.variance)))
        spread.alone([self._arrival(scene, litters * mean)])
        if (siblings := litters * (variance + mean * mean - mean)).any():
            one = spread.linear(lambda born: [self._arrival(scene, born)], litters)
            spread.outer(one, siblings)

    def matrix(self, scene: Scene, firings: np.ndarray, spread: Spread) -> Matrix:
        """The mean litter of one firing in each row and place."""
        return spread.linear(lambda fired: [self(scene, fired)], firings)

    def scatter(self, scene: Scene, firings: np.ndarray, spread: Spread) -> None:
        """Add the covariance of the litters of so many firings."""
        if not self._sure:
            self.second_moments(scene, firings, spread)
            spread.outer(self.matrix(scene, firings, spread), -firings)


def litters_of(rows: Rows, offspring: Sequence[Sequence[Offspring]]) -> Iterator[Litter]:
    """Given the offspring of each channel."""
    return (Litter(rows, litters) for litters in zip(*offspring, strict=True))
