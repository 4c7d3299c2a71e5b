"""Numbers and times as the sentences of a verdict give them."""

from __future__ import annotations

from collections.abc import Sequence

from abm.validation.statistics.sample import Sample


def count(value: float) -> str:
    """A number of individuals, or a mean of one."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def percent(share: float) -> str:
    """Two significant digits, but never 100 % for less than all."""
    value = 100 * share
    if 99.5 <= value < 100:
        return "over 99 %"
    return f"{value:,.0f} %" if value >= 10 else f"{float(f'{value:.2g}'):g} %"


def moment(sample: Sample, at: int) -> str:
    """The time of a recorded row, in the model's unit."""
    unit = sample.setup.model.time_unit
    return f"{sample.times[at]:.6g} {unit}" if unit else f"time {sample.times[at]:.6g}"


def named(sample: Sample, column: str) -> str:
    """A column, with the label that figures give its species."""
    species = sample.setup.model.by_name.get(column)
    if species is not None and species.label and species.label != column:
        return f"the {species.label} ('{column}')"
    return f"'{column}'"


def runs(number: int) -> str:
    return "1 run" if number == 1 else f"{number:,} runs"


def listed(names: Sequence[str]) -> str:
    """Quoted names, and how many more there are beyond three."""
    shown = [f"'{name}'" for name in names[:3]]
    if len(names) > 3:
        shown.append(f"{len(names) - 3} more")
    return " and ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)
