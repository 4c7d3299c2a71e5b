"""The linear noise in a few sums over classes and places.

The Jacobian and the source of noise are held fixed over short spans, which is of second order.
With few classes the whole covariance is carried forward. With many, the weights of each sum are
carried back from its row (the adjoint), and gather the noise that they meet on the way.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abm.errors import RunError
from abm.limits.classes.course import Course, Passage, Row
from abm.limits.classes.jacobian import Jacobian
from abm.limits.classes.solve import axes_of, solve
from abm.limits.classes.start import starting_spread
from abm.limits.classes.state.dual import Matrix, gather
from abm.limits.classes.state.reading import Scene
from abm.limits.classes.state.spread import Spread
from abm.limits.classes.state.sums import Sums
from abm.limits.core.doubling import by_doubling
from abm.limits.core.noise import Noise
from abm.limits.core.stretches import reads_time
from abm.rules.system.setup import Setup

_WORK = 20e9  # for an effort of 1: roughly so many nanoseconds
_TOLERANCE = 1e-6  # of the path, whose steps are the spans
_LITTLE = 0.1  # the relative change over which spans are joined
_REACH, _TERMS = 1.2, 5  # the fastest rate times one substep, and the terms of its Taylor series
_MOST_NUMBERS = 60_000_000  # in any one array
_LEAST_AGE_LEVEL = 2


def _too_costly() -> RunError:
    return RunError("The noise about this limit is not followed: it has too many classes or steps.")


class _Linear(NamedTuple):
    """A passage, linearised."""

    jacobian: Jacobian
    source: Matrix
    span: float | None

    @classmethod
    def of(cls, passage: Passage) -> _Linear:
        process, scene, span = passage
        classes, spread = scene.world.classes, Spread(scene.x.shape)
        jacobian, before = Jacobian.of(process, scene), classes.work
        process.noise(scene, spread)
        classes.work += 10 * (classes.work - before) + spread.work()
        if spread.work() > 20 * _MOST_NUMBERS:
            raise _too_costly()
        return cls(jacobian, spread.matrix(), span)

    def substeps(self, both_sides: bool) -> int:
        return max(math.ceil(self.jacobian.speed() * (self.span or 0) * 2**both_sides / _REACH), 1)

    def forward_work(self) -> tuple[float, float]:
        """By a series of sparse products, and by dense exponentials."""
        size, substeps = self.source.shape[0], self.substeps(True)
        product = 40_000 + size * (0.7 * self.jacobian.entries + 7 * size)
        if self.span is None:
            return 2 * product, math.inf
        return 4 * substeps * product, (15 + 3 * math.log2(substeps)) * (20_000 + size**3 / 10)

    def backward_work(self, rows: int, sums: int) -> float:
        size, entries = self.source.shape[0], self.jacobian.entries
        product = 40_000 + rows * sums * (0.7 * entries + 4 * size)
        gathering = 20_000 + rows * sums * (0.7 * self.source.nnz + size * (4 + sums / 8))
        if self.span is None:
            return product + gathering
        return self.substeps(False) * (_TERMS * product + 2 * gathering)

    def forward(self, covariance: np.ndarray) -> np.ndarray:
        jacobian, source = self.jacobian, self.source.toarray()
        if self.span is None:
            return jacobian.times(jacobian.times(covariance).T) + source
        series, dense = self.forward_work()
        if dense < series:
            doublings = math.ceil(math.log2(self.substeps(True)))
            return by_doubling(jacobian.dense(), source, covariance, self.span, doublings)
        for _ in range(substeps := self.substeps(True)):
            term = covariance
            for order in range(1, 5):
                half = jacobian.times(term)
                term = half + half.T
                if order == 1:
                    term += source
                term *= self.span / substeps / order
                covariance += term
        return covariance

    def backward(self, weights: np.ndarray, gathered: np.ndarray) -> np.ndarray:
        """The weights before it. Its noise is added to `gathered`, by row, sum and sum."""
        back, (rows, sums, _) = self.jacobian.transposed(), gathered.shape

        def met(at: np.ndarray) -> np.ndarray:
            left, right = (each.reshape(-1, rows, sums) for each in (at, self.source @ at))
            return np.array([left[:, row].T @ right[:, row] for row in range(rows)])

        if self.span is None:
            gathered += met(weights)
            return back.times(weights)
        step, last = self.span / (substeps := self.substeps(False)), met(weights)
        for _ in range(substeps):
            term, halfway, weights = weights, weights.copy(), weights.copy()
            for order in range(1, _TERMS + 1):
                term = back.times(term)
                term *= step / order
                weights += term
                halfway += term / 2**order
            first, last = last, met(weights)
            gathered += step / 6 * (first + 4 * met(halfway) + last)
        return weights


def _events(course: Course, rows: Sequence[int]) -> Iterator[Row | Passage]:
    """These rows, and the passages up to the last. Spans in which little changes are joined."""
    setup, wanted, row = course.setup, set(rows), -1
    timed = any(reads_time(setup.system, step) for step in range(len(setup.system.steps)))
    held: list[Passage] = []
    for event in course.follow(passages=True):
        if isinstance(event, Row) and (row := row + 1) not in wanted:
            continue
        if held and (timed or not _goes_on(held[0], event)):
            yield _joined(held)
            held = []
        if isinstance(event, Passage) and event.span is not None:
            held.append(event)
            continue
        yield event
        if row == rows[-1]:
            return


def _goes_on(first: Passage, event: Row | Passage) -> bool:
    if isinstance(event, Row) or event.scene.inputs is not first.scene.inputs:
        return False
    before, firsts = first.scene.x, first.scene.world.classes.firsts
    both = (np.abs(event.scene.x - before), before)
    change, held = (np.add.reduceat(each.sum(axis=1), firsts) for each in both)
    return bool(np.all(change <= _LITTLE * (held + 1e-6 * held.max())))


def _joined(passages: Sequence[Passage]) -> Passage:
    (process, scene, _), spans = passages[0], np.array([each.span for each in passages])
    x = sum(each.scene.x * share for each, share in zip(passages, spans / spans.sum(), strict=True))
    return Passage(
        process, Scene(scene.world, np.asarray(x), scene.inputs, scene.time), spans.sum()
    )


def _estimates(course: Course, events: Sequence[Row | Passage], sums: int) -> tuple[float, float]:
    """The work of going forward and of going back, judged from one passage of each kind."""
    kinds: dict[object, list[tuple[Passage, int]]] = {}
    later = 0
    for event in reversed(events):
        if isinstance(event, Row):
            later += 1
        else:
            kinds.setdefault(getattr(event.process, "name", None), []).append((event, later))
    size, forward, backward = math.prod(course.classes.shape), 0.0, 0.0
    for passages in kinds.values():
        before, middle = course.classes.work, passages[len(passages) // 2][0]
        linear = _Linear.of(middle)
        spans = [each.span or 0.0 for each, _ in passages]
        linear = linear._replace(span=middle.span and float(np.mean(spans)))
        own, rows = course.classes.work - before, np.mean([rows for _, rows in passages])
        forward += len(passages) * (own + min(linear.forward_work()))
        backward += len(passages) * (own + linear.backward_work(math.ceil(rows), sums))
    return (
        forward if 6 * size**2 < _MOST_NUMBERS else math.inf,
        backward if 5 * size * later * sums < _MOST_NUMBERS else math.inf,
    )


class _Readout:
    """The sums that are asked for, one kind after another."""

    def __init__(
        self, course: Course, blocks: np.ndarray | None, traits: bool, moments: bool, age_bins: int
    ) -> None:
        setup, self._sums = course.setup, Sums(course.classes)
        self._blocks, self._age_bins, count = blocks, age_bins, len(setup.densities)
        self._everywhere = np.ones((1, course.classes.shape[1]))
        shapes = {
            "totals": (count,),
            "blocks": blocks is not None and (int(blocks.max()) + 1, count),
            "traits": traits and (sum(len(scale.middles) for scale in setup.scales),),
            "moments": moments and (len(setup.scales), 2),
            "ages": (len(setup.system.aged), age_bins),
        }
        self._shapes = {kind: shape for kind, shape in shapes.items() if shape and all(shape)}
        self.count = sum(map(math.prod, self._shapes.values()))

    def _matrix(self, kind: str, row: Row) -> Matrix:
        sums = self._sums
        if self._blocks is not None and kind == "blocks":
            members = gather(self._blocks, self._shapes[kind][0]).T.tocsr()
            lines = range(members.shape[0])
            return sparse.vstack([sparse.kron(sums.compartments, members[[b]]) for b in lines])
        if kind == "moments":
            by_class = sums.moment_gradients(row.x.sum(axis=1))
        elif kind == "ages":
            by_class = sums.ages(row.cohorts, self._age_bins)
        else:
            by_class = sums.traits if kind == "traits" else sums.compartments
        return by_class if self._everywhere.size == 1 else sparse.kron(by_class, self._everywhere)

    def __call__(self, row: Row) -> Matrix:
        return sparse.vstack([self._matrix(kind, row) for kind in self._shapes], "csr")

    def noise(self, covariances: np.ndarray, rows: Iterable[Row]) -> Noise:
        found, first = {}, 0
        for kind, shape in self._shapes.items():
            own = slice(first, first := first + math.prod(shape))
            found[kind] = covariances[:, own, own].reshape(-1, *shape, *shape)
        if "moments" in found:
            nobody = 0 * np.array([self._sums.moments(row.x.sum(axis=1)) for row in rows])
            found["moments"] += nobody[:, :, :, None, None] + nobody[:, None, None]
        return Noise(**found)


def noise(
    setup: Setup,
    rows: Sequence[int],
    blocks: np.ndarray | None,
    traits: bool,
    moments: bool,
    age_bins: int,
    effort: float,
) -> Noise:
    """`rows` are in order. Raises `RunError`, and soon, where it would take more `effort`."""
    axes, allowed = axes_of(setup), effort * _WORK
    level = solve(setup).level if axes.gridded or setup.system.aged else 0
    level = max(level, _LEAST_AGE_LEVEL * bool(setup.system.aged))
    with np.errstate(all="ignore"):
        course = Course(setup, axes, level, _TOLERANCE, allowed)
        classes, readout = course.classes, _Readout(course, blocks, traits, moments, age_bins)
        size, events = math.prod(classes.shape), []
        least = 2e6 + 50 * size * min(size, readout.count)  # for one passage
        if len(rows) * readout.count**2 > _MOST_NUMBERS or 10 * least > allowed:
            raise _too_costly()
        for event in _events(course, rows):
            events.append(event)
            if (
                len(events) * size > _MOST_NUMBERS / 2
                or (len(events) - len(rows)) * least > allowed
            ):
                raise _too_costly()
        forward, backward = _estimates(course, events, readout.count)
        if min(forward, backward) > allowed:
            raise _too_costly()
        found = np.zeros((len(rows), readout.count, readout.count))
        start, most = starting_spread(classes, course.first.x), classes.work + 3 * allowed
        way = _forward if forward < backward else _backward
        for work in way(events, start, readout, found):
            classes.work += work
            if not classes.work < most:
                raise _too_costly()
        return readout.noise(found, (event for event in events if isinstance(event, Row)))


def _forward(
    events: Sequence[Row | Passage], start: Spread, readout: _Readout, found: np.ndarray
) -> Iterator[float]:
    """Fills `found`, and tells the work of each passage before it is done."""
    covariance, row = start.matrix().toarray(), 0
    for event in events:
        if isinstance(event, Row):
            sums = readout(event)
            found[row], row = sums @ (sums @ covariance).T, row + 1
        else:
            linear = _Linear.of(event)
            yield min(linear.forward_work())
            covariance = linear.forward(covariance)


def _backward(
    events: Sequence[Row | Passage], start: Spread, readout: _Readout, found: np.ndarray
) -> Iterator[float]:
    """As `_forward`."""
    row, sums = found.shape[:2]
    weights = np.zeros((start.size, 0))
    for event in reversed(events):
        if isinstance(event, Row):
            weights, row = np.hstack([readout(event).T.toarray(), weights]), row - 1
        else:
            linear = _Linear.of(event)
            yield linear.backward_work(len(found) - row, sums)
            weights = linear.backward(weights, found[row:])
    found += [start.of(own) for own in np.split(weights, len(found), axis=1)]
