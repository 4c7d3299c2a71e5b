"""Equilibria, their stability and the long run of a model's limit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from abm.errors import InputError
from abm.experiments.settings.experiment import resolve
from abm.experiments.settings.keywords import ModelSettings, Source, takes
from abm.experiments.settings.readers import about, read_positive
from abm.limits.choice import limit_of
from abm.limits.core.forcing import one_pass
from abm.rules.language.species import state_names

if TYPE_CHECKING:
    from abm.limits.core.equilibrium import Equilibrium
    from abm.limits.core.outcome import LongRun
    from abm.rules.system.setup import Setup

_MOST_STATES_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics:
    """What `dynamics` finds. Quantities are densities, and times are in the model's unit.

    Attributes:
        kind: "equilibrium", "cycle", "quasiperiodic", "chaos", "turnover", "extinction",
            "unbounded" or "unsettled".
        sentence: The long run in words.
        period: Of a cycle, and otherwise None.
        lyapunov: The largest Lyapunov exponent, per unit of time; None where it was not measured.
        survivors: The species and broods that are common at the end, and so of the states that
            could be lost for good, such as an infection.
        invasion: For each of the others, its growth rate when rare: `exponent` per unit of time,
            and `per_generation` for a brood.
        attractor: States that the limit keeps to in the end, with a column for each compartment.
        equilibria: A row for each one found, the one reached among them: `kind`, `stable`, the
            densities, and `eigenvalues`, leading one first. Under a schedule they are the
            multipliers of one pass. Inputs that repeat count as a schedule.
        stochastic_growth: Under a random environment, each lineage's mean growth of ln(density)
            when rare: `exponent` per unit of time, and its standard `error`. All else here holds
            the environment at its mean.
    """

    kind: str
    sentence: str
    period: float | None
    lyapunov: float | None
    survivors: tuple[str, ...]
    invasion: pd.DataFrame
    attractor: pd.DataFrame
    equilibria: pd.DataFrame
    _text: str
    stochastic_growth: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return self._text


@takes(ModelSettings)
def dynamics(
    experiment: Source, *, horizon: float | None = None, **settings: Unpack[ModelSettings]
) -> Dynamics:
    """The equilibria of the limit, and what it does in the long run from the given start.

    Args:
        horizon: The model time to follow it for, at most. By default, a few seconds' work.

    Example:
        >>> abm.dynamics("broods:chaos").kind
        'chaos'
    """
    resolved = resolve(experiment, **settings)
    if len(resolved.points) > 1:
        raise InputError(
            "dynamics takes one setting of the parameters, and this experiment is a sweep. "
            "Name its model, and give the values of one point."
        )
    if horizon is not None:
        with about("horizon", horizon):
            horizon = read_positive(horizon)
    setup = resolved.setup()
    limit = limit_of(setup)
    fate = limit.long_run(horizon)
    invasion, table = _invasion(fate), _equilibria(setup, fate.among(limit.equilibria()))
    names = [compartment.name for compartment in setup.system.compartments]
    attractor = pd.DataFrame(fate.states.reshape(-1, len(names)), columns=names)
    growth, told = stochastic_growth_of(setup, horizon)
    return Dynamics(
        fate.kind,
        fate.sentence,
        fate.period,
        fate.lyapunov,
        fate.survivors,
        invasion,
        attractor.iloc[:, : setup.system.living],
        table,
        "\n\n".join(filter(None, [_text(setup, fate, invasion, table), told])),
        growth,
    )


def stochastic_growth_of(setup: Setup, horizon: float | None = None) -> tuple[pd.DataFrame, str]:
    """The table, and the same as text; or why it is empty under a random environment."""
    table = pd.DataFrame(columns=["exponent", "error"], dtype=float)
    if not setup.inputs.climates:
        return table, ""
    from abm.limits.dynamics.growth import obstacle, stochastic_growth

    if why := obstacle(setup):
        return table, f"No stochastic growth rate is given, as {why}."
    found = stochastic_growth(setup, horizon)
    table = pd.DataFrame(list(found.values()), index=list(found))
    shown = table.to_string(float_format="{:.4g}".format, na_rep="none")
    return table, f"Stochastic growth rates when rare, under the random environment\n{shown}"


def _invasion(fate: LongRun) -> pd.DataFrame:
    setup, exponents = fate.setup, pd.Series(fate.invasion, dtype=float)
    steps = [setup.system.steps[step] for step, _ in setup.timeline.one_pass]
    lives = {
        f"{name}.brood{j}": cycle * (setup.timeline.period or np.nan) / winters
        for name, cycle in setup.system.cycles.items()
        if (winters := sum(name in step.develops for step in steps))
        for j in range(cycle)
    }
    per_generation = exponents * [lives.get(name, np.nan) for name in exponents.index]
    return pd.DataFrame({"exponent": exponents, "per_generation": per_generation})


def _equilibria(setup: Setup, found: list[Equilibrium]) -> pd.DataFrame:
    states = np.reshape([each.state for each in found], (-1, len(setup.densities)))
    columns = {
        name: states[:, members].sum(axis=1) for name, members in setup.system.groups.items()
    }
    kinds = {
        "kind": pd.Series([each.kind for each in found], dtype=str),
        "stable": pd.Series([each.stable for each in found], dtype=bool),
    }
    roots = {"eigenvalues": pd.Series([each.eigenvalues for each in found], dtype=object)}
    return pd.concat([pd.DataFrame(part) for part in (kinds, columns, roots)], axis=1)


def _text(setup: Setup, fate: LongRun, invasion: pd.DataFrame, table: pd.DataFrame) -> str:
    parts = [fate.sentence]
    if fate.lyapunov is not None:
        parts[0] += f"\nLargest Lyapunov exponent: {fate.lyapunov:.4g}"
    if len(invasion):
        shown = invasion.dropna(axis=1, how="all").to_string(
            float_format="{:.4g}".format, na_rep=""
        )
        parts.append(f"Invasion exponents\n{shown}")
    if len(table):
        names = _shown(setup)
        root = "leading multiplier" if one_pass(fate.setup).legs else "leading eigenvalue"
        brief = pd.concat([table.iloc[:, 0], table.iloc[:, 2:-1][names]], axis=1)
        brief[root] = table.iloc[:, -1].map(_leading)
        shown = brief.to_string(index=False, float_format="{:.7g}".format)
        parts.append(f"Equilibria, as densities\n{shown}")
    elif not fate.obstacle:
        parts.append(limit_of(setup).no_equilibria or "No equilibrium was found.")
    return "\n\n".join(parts)


def _shown(setup: Setup) -> list[str]:
    """Each species, followed by its states unless they are very many; then the named columns."""
    names = []
    for species in setup.model.species:
        states = [f"{species}.{state}" for state in state_names(species)]
        names += [species.name, *(states if len(states) <= _MOST_STATES_SHOWN else ())]
    return [*names, *setup.model.columns]


def _leading(roots: np.ndarray) -> str:
    if not len(roots):
        return "none"
    turning = abs(roots[0].imag) > 1e-6 * abs(roots[0])
    return f"{roots[0].real:.4g}" + f" ± {abs(roots[0].imag):.4g}i" * bool(turning)
