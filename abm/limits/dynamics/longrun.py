"""What the limit does in the long run, from the start that a setup gives it."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from abm.limits.core.forcing import last_event, unrolled
from abm.limits.core.lineages import spreading_states, without_implied
from abm.limits.core.outcome import LongRun
from abm.limits.core.structure import conserved
from abm.limits.core.trajectory import Explosion
from abm.limits.dynamics.exponents import invasion, lyapunov
from abm.limits.dynamics.orbit import Orbit
from abm.limits.dynamics.stability import examine
from abm.limits.dynamics.watch import Recurrence, Watch
from abm.limits.ode.solve import follow
from abm.limits.programs import wide
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import tidy

# Exponents of irregular orbits are means over this many rounds, or turns of a flow.
_ROUNDS, _TURNS, _FEWEST_SAMPLES = 2000, 300, 10
_LEAST_STRETCHING = 12  # chaos must part two orbits by this many factors of e while it is watched


def long_run(setup: Setup, *, horizon: float | None = None) -> LongRun:
    """Follows the limit until its fate is clear, or until model time `horizon`.

    With no horizon it gives up after a few seconds' work. An invalid rate raises `RunError`.
    """
    watch = Watch(Orbit(setup))
    try:
        with np.errstate(invalid="ignore", divide="ignore"):
            return _followed(watch, horizon)
    except Explosion:
        return LongRun(setup, "unbounded", watch.time)


@functools.lru_cache(maxsize=2)
def after_events(setup: Setup) -> Setup:
    """The setup, started from where the limit stands at the end of the round of its last event."""
    if (last := last_event(setup)) is None:
        return setup
    turn = Orbit(setup).round
    span = tidy((last // turn + 1) * turn if turn else last + 1e-9 * setup.timeline.times[-1])
    *others, final = unrolled(setup, span, events=True)
    legs = [*others, replace(final, marks=(final.length,))]
    (state,) = follow(setup, setup.densities.astype(complex), legs)
    return replace(setup, densities=wide.plain(state))


def _followed(watch: Watch, horizon: float | None) -> LongRun:
    orbit, tried = watch.orbit, False
    for window in orbit.windows(horizon):
        watch.take(window)
        if repeat := watch.repeat():
            # A flow at rest is cheap to follow, and may hold a process too slow to have shown yet.
            if orbit.flow and not repeat.cycle and watch.time < 1e4 * repeat.time:
                continue
            found = _regular(watch, repeat)
            if not (found.unstable or found.returning):
                return found
        elif not (horizon or tried or watch.rising) and watch.stretch:
            tried = watch.time >= _samples(orbit) * watch.stretch
            if tried and (found := _irregular(watch)).kind == "chaos":
                return found
    if (repeat := watch.repeat()) and not (found := _regular(watch, repeat)).returning:
        return found
    return _irregular(watch)


def _samples(orbit: Orbit) -> int:
    return _TURNS if orbit.flow else min(_ROUNDS, orbit.affordable // 4 + 2)


def _regular(watch: Watch, repeat: Recurrence) -> LongRun:
    orbit, setup, start = watch.orbit, watch.orbit.setup, watch.residents(repeat.logs)
    found = _census(watch, repeat.logs, repeat.time)
    if orbit.flow and repeat.cycle:
        states = orbit.densities(start, repeat.time / 200, 200)
        return replace(found, kind="cycle", period=repeat.time, lyapunov=0.0, states=states)

    passes = 1 if orbit.flow else round(repeat.time / orbit.round * orbit.passes)
    steady = examine(setup, np.exp(start), passes=passes, among=np.isfinite(start))
    growth = (
        steady.eigenvalues.real if orbit.flow else np.log(abs(steady.eigenvalues)) / repeat.time
    )
    states = orbit.densities(start, repeat.time / passes, passes)
    dwindling = [found.invasion[name] for name in found.excluded if found.invasion[name] < 0]
    found = replace(
        found,
        lyapunov=float(max([*np.where(steady.signs == 0, 0, growth), *dwindling, -math.inf])),
        unstable=bool(np.any(steady.signs > 0)),
        states=states[:1] if np.allclose(states, states[0], 1e-4, 1e-12 * states.max()) else states,
    )
    if repeat.cycle:
        return replace(found, kind="cycle", period=repeat.time)
    sums, of_states = conserved(setup.system, setup.values), spreading_states(setup)
    totals = [watch.lineages[n].astype(float) for n in found.survivors if n not in of_states]
    constant = all(np.allclose(sums.T @ sums @ total, total) for total in totals)
    extinct = constant and any(name not in of_states for name in found.excluded)
    reached = examine(setup, found.states[0]) if len(found.states) == 1 else None
    return replace(found, kind="extinction" if extinct else "equilibrium", reached=reached)


def _irregular(watch: Watch) -> LongRun:
    orbit, logs, stretch = watch.orbit, watch.window.logs[-1], watch.stretch
    found = _census(watch, logs, stretch or orbit.setup.timeline.times[-1])
    lately = any(time >= watch.window.times[0] for time, _ in watch.returns)
    deepest = min((low for _, low in watch.returns), default=0.0) / math.log(10)
    if watch.returns and found.returning:
        return replace(found, kind="turnover", deepest=deepest)
    count = _samples(orbit)
    if found.returning or not stretch or watch.rare.all() or count < _FEWEST_SAMPLES:
        return found
    exponent, error = lyapunov(orbit, watch.residents(logs), stretch, count)
    noticeable = abs(exponent) * stretch * count > _LEAST_STRETCHING
    if noticeable and exponent > 4 * error:
        return replace(found, kind="chaos", lyapunov=exponent)
    if not noticeable and watch.stationary():
        return replace(found, kind="quasiperiodic", lyapunov=exponent)
    if lately:
        return replace(found, kind="turnover", deepest=deepest)
    return replace(found, lyapunov=exponent)


def _census(watch: Watch, logs: np.ndarray, stretch: float) -> LongRun:
    """Who is there and who is not, with the invasion exponent of each that is not."""
    orbit, setup, start = watch.orbit, watch.orbit.setup, watch.residents(logs)
    most = _samples(orbit)
    if not orbit.flow:
        rounds = round(stretch / orbit.round) * max(len(watch.absent), 1)
        most = max(min(most, orbit.affordable // 2 // rounds), 2)
    absent = {name: watch.lineages[name] for name in without_implied(setup, watch.absent)}
    exponents = {
        name: invasion(orbit, start, members, watch.absent_compartments, stretch, most)
        for name, members in absent.items()
    }
    left = [name for name, members in absent.items() if np.isfinite(logs[members]).any()]
    returning = tuple(name for name in left if exponents[name] > 0)
    once = [name for name in absent if name in left or setup.densities[absent[name]].any()]
    return LongRun(
        setup,
        "unsettled",
        watch.time,
        generation=orbit.round if orbit.passes > 1 else None,
        survivors=tuple(name for name in watch.lineages if name not in watch.absent),
        excluded=tuple(name for name in once if name not in returning),
        returning=returning,
        invasion=exponents,
        states=np.exp(watch.late),
    )
