"""Where the limit of one flow comes to rest, how stable it is there, and who could invade."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from abm.limits.classes.course import Course
from abm.limits.classes.integration import Integrator
from abm.limits.classes.jacobian import Jacobian
from abm.limits.classes.processes.flow import Flow
from abm.limits.classes.solve import MOST_WORK, axes_of
from abm.limits.classes.state.reading import Inputs, Scene
from abm.limits.classes.state.spread import Spread
from abm.limits.core.equilibrium import Equilibrium
from abm.limits.core.forcing import one_pass, recurring
from abm.limits.core.lineages import lineages, spreading_states, without_implied
from abm.limits.core.outcome import LongRun
from abm.limits.core.stretches import Smooth
from abm.limits.core.trajectory import Explosion, NoLimit
from abm.rules.system.setup import Setup

MOST_CLASSES = 1500  # whose eigenvalues are all found
_WORK = 5e9  # with no horizon
_TOLERANCE, _CALM, _RARE, _TRACE = 1e-9, 1e-7, 1e-12, 1e-100
_PATIENCE = 100  # a rest must last this many times as long as it took to reach


def long_run(given: Setup, horizon: float | None) -> LongRun:
    setup = recurring(given)
    if why := _obstacle(setup):
        return LongRun(setup, "unsettled", 0.0, obstacle=why)
    with np.errstate(all="ignore"):
        orbit = _Orbit(setup)
        try:
            found = orbit.fate(horizon)
        except Explosion:
            found = LongRun(setup, "unbounded", orbit.time)
    return replace(found, averaged=bool(given.inputs.climates))


def _obstacle(setup: Setup) -> str:
    system, world = setup.system, one_pass(setup)
    words = " and ".join(w for w in setup.words if w in ("places", "traits") or "states" in w)
    if system.mated:
        return "it is not sought in a model with `mate`"
    if system.aged:
        return f"it is not sought where continuous age comes with {words}"
    if world.legs or world.forced or setup.model.events:
        return f"with {words} it is sought only in one flow, with no events and no change in time"
    try:
        axes = axes_of(setup)
        if axes.gridded:
            trait = system.traits[min(axes.gridded)]
            return f"the trait '{trait.species}.{trait.name}' would need a step for that"
        cells = dict.fromkeys((held.species for held in system.compartments), 1)
        for trait, axis in zip(system.traits, axes.at(0), strict=True):
            cells[trait.species] *= len(axis.values)
        count = sum(cells[held.species] for held in system.compartments) * len(setup.places or [0])
    except NoLimit:
        count = MOST_CLASSES + 1
    return f"with {words} it has over {MOST_CLASSES:,} classes" * (count > MOST_CLASSES)


class _Orbit:
    def __init__(self, setup: Setup) -> None:
        course = Course(setup, axes_of(setup), 0, _TOLERANCE, math.inf)
        self.setup, self.classes, self.x, self.time = setup, course.classes, course.first.x, 0.0
        self._flow, self._inputs = Flow(course.world, 0), Inputs(course.world, setup.values)
        self._integrator = Integrator(self._flow, _TOLERANCE, lambda *_: None)
        self._lineages = {
            name: np.repeat(members[self.classes.compartment], self.x.shape[1])
            for name, members in lineages(setup).items()
        }
        self._most = self.x.ravel()  # that each class has held

    def fate(self, horizon: float | None) -> LongRun:
        """It is followed for ever longer spans, until nothing common changes in one."""
        span, calm_since = float(self.setup.timeline.times[-1]) or 1.0, math.inf
        allowed = MOST_WORK if horizon else _WORK
        while self.time < (horizon or math.inf) and self.classes.work < allowed:
            swing = self._follow(min(span, (horizon or math.inf) - self.time), allowed)
            span, calm_since = self.time, min(calm_since, self.time) if swing < _CALM else math.inf
            if self.time >= _PATIENCE * calm_since and not (found := self._at_rest()).returning:
                return found
            if calm_since == self.time and any(self.x.ravel()[self._gone()]):
                for name in self._at_rest().excluded:  # whose fall is costly to follow further
                    self.x = self.x * ~self._lineages[name].reshape(self.x.shape)
        if calm_since < math.inf and not (found := self._at_rest()).returning:
            return found
        common = tuple(name for name in self._lineages if name not in self._absent())
        return LongRun(self.setup, "unsettled", self.time, survivors=common, states=self._states())

    def _follow(self, span: float, allowed: float) -> float:
        """How far any lineage that is common strays, as a share of itself."""
        first, strayed, began = self.x.ravel(), np.zeros(self.x.size), self.time
        for solver in self._integrator.steps(self.x, Smooth(span, (), began, 1.0), self._inputs):
            self._most = np.maximum(self._most, solver.y)
            strayed = np.maximum(strayed, np.abs(solver.y - first))
            self.time = began + solver.t
            if self.classes.work > allowed:
                break
        self.x = np.maximum(solver.y, 0).reshape(self.x.shape)
        absent, now = self._absent(), self.x.ravel()
        common = (own for name, own in self._lineages.items() if name not in absent)
        return max((strayed[own].sum() / now[own].sum() for own in common), default=0.0)

    def _absent(self) -> list[str]:
        now, named = self.x.ravel(), self._lineages.items()
        return [name for name, own in named if now[own].sum() <= _RARE * self._most[own].sum()]

    def _gone(self) -> np.ndarray:
        nobody = np.zeros(self.x.size, dtype=bool)
        return np.any([nobody, *(self._lineages[name] for name in self._absent())], axis=0)

    def _states(self) -> np.ndarray:
        return np.add.reduceat(self.x.sum(axis=1), self.classes.firsts)[None]

    def _scene(self, x: np.ndarray) -> Scene:
        return Scene(self._flow.world, x.reshape(self.x.shape), self._inputs, self.time)

    def _at_rest(self) -> LongRun:
        absent, gone = self._absent(), self._gone()
        x, reached = np.where(gone, _TRACE, self.x.ravel()), self._most > 0
        jacobian = np.nan_to_num(Jacobian.of(self._flow, self._scene(x)).dense())
        spread = Spread(self.x.shape)
        self._flow.noise(self._scene(x + x.max() + _RARE), spread)
        changes = spread.matrix().toarray()  # which spans all that the rules can change

        def roots(among: np.ndarray) -> np.ndarray:
            return _roots(jacobian[np.ix_(among, among)], changes[np.ix_(among, among)])

        invasion, once = {}, []
        for name in without_implied(self.setup, absent):
            own = self._lineages[name]
            once += [name] * bool((own & reached).any())
            among = own & reached if name in once else own
            invasion[name] = float(np.linalg.eigvals(jacobian[np.ix_(among, among)]).real.max())
        state = np.add.reduceat((x * ~gone).reshape(self.x.shape).sum(axis=1), self.classes.firsts)
        whole = Equilibrium(state, roots(np.ones(len(x), dtype=bool)), True)
        held = whole if reached.all() else Equilibrium(state, roots(reached), True)
        survivors = tuple(name for name in self._lineages if name not in absent)
        excluded = tuple(name for name in once if invasion[name] <= 0)
        states = spreading_states(self.setup)
        species = [self._lineages[name] for name in survivors if name not in states]
        fixed = all(abs(own @ changes @ own) <= _RARE * changes.max() for own in species)
        return LongRun(
            self.setup,
            "extinction" if fixed and any(n not in states for n in excluded) else "equilibrium",
            self.time,
            lyapunov=float(max(held.eigenvalues.real * (held.signs != 0), default=-math.inf)),
            unstable=bool(np.any(held.signs > 0)),
            survivors=survivors,
            excluded=excluded,
            returning=tuple(name for name in once if name not in excluded),
            invasion=invasion,
            states=state[None],
            reached=whole,
        )


def _roots(jacobian: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The eigenvalues, leading one first, less a zero for each sum that the rules conserve."""
    roots = np.linalg.eigvals(jacobian).astype(complex)
    roots = roots[np.argsort(np.abs(roots))]
    scales = np.sqrt(np.where(changes.diagonal() > 0, changes.diagonal(), 1))
    conserved = np.sum(np.linalg.eigvalsh(changes / np.outer(scales, scales)) < 1e-11)
    roots = roots[min(conserved, np.sum(np.abs(roots) <= 1e-9 * np.abs(roots).max(initial=0))) :]
    return roots[np.lexsort((roots.imag, roots.real))[::-1]]
