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
    """The time of a recorded row, in the model's unit; inside a flow, on that flow's clock too."""
    model, timeline, row = sample.setup.model, sample.setup.timeline, sample.rows[at]
    inside = sample.inside[at] and not model.continuous
    time = (timeline.ends if inside else timeline.times)[row]
    when = f"{time:.6g} {model.time_unit}" if model.time_unit else f"time {time:.6g}"
    if inside:
        return f"{timeline.clocks[row]:.6g} into the '{timeline.stages[row]}' that ends at {when}"
    return when


def named(sample: Sample, column: str) -> str:
    """A column, with the label that figures give its species."""
    species = sample.setup.model.by_name.get(column)
    if species is not None and species.label and species.label != column:
        return f"the {species.label} ('{column}')"
    return f"'{column}'"


def subject(sample: Sample, place: int) -> str:
    """One of the sample's `names`: a column or a reading."""
    if sample.pattern and place >= len(sample.columns):
        return sample.pattern.readings[place - len(sample.columns)].words
    return named(sample, sample.columns[place])


def amount(sample: Sample, place: int, value: float) -> str:
    """A value of one of the sample's `names`, in its own units."""
    return count(value) if place < len(sample.columns) else f"{value:.4g}".replace("-", "−")


def runs(number: int) -> str:
    return "1 run" if number == 1 else f"{number:,} runs"


def listed(names: Sequence[str], most: int = 3) -> str:
    """Quoted names, and how many more there are beyond the `most` that are shown."""
    shown = [f"'{name}'" for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most} more")
    return " and ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)
