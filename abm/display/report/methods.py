"""The methods of a report: the rules, the parameters, the settings, and how to make it again."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING

from markupsafe import Markup

from abm.display.core.style import time_label
from abm.display.core.wording import number, setting
from abm.display.describe import words
from abm.display.describe.equations import equations
from abm.display.describe.notation import read_symbol
from abm.display.report.page import Code, Folded, Items, Mathematics, PageTable, Part, Section

if TYPE_CHECKING:
    from abm.experiments.settings.experiment import Experiment
    from abm.experiments.settings.sweep import Axis

_MOST_COMPARTMENTS = 24  # beyond this the equations take long to set, and longer to read


def facts(experiment: Experiment) -> dict[str, str]:
    """The settings that a reader wants at a glance."""
    swept, places = experiment.points.names, experiment.setup().places
    return {
        **({"points": f"{len(experiment.points):,}"} if swept else {}),
        **({} if places is None or swept else {"places": f"{len(places):,}"}),
        "size": "swept"
        if "size" in swept
        else number(experiment.size, 7) + " a place" * (places is not None),
        "replicates": f"{experiment.replicates:,}" + " a point" * bool(swept),
        time_label(experiment.model): f"0 to {number(experiment.until, 7)}",
        "engine": experiment.engine,
        "seed": str(experiment.seed),
    }


def approximations(experiment: Experiment) -> list[str]:
    if experiment.engine != "leap":
        return []
    return [
        "These runs are approximate: the leap engine takes many events at a step, with tolerance "
        f"{setting(experiment.tolerance)}. The exact engine makes no such approximation."
    ]


def rules(experiment: Experiment) -> Section:
    model, setup = experiment.model, experiment.setup()
    parts: list[Part] = [Items("Species", words.species_lines(model))]
    if space := words.space_lines(setup):
        parts.append(Items("Places", space + words.layer_lines(setup)))
    parts += [Items(stage.heading, stage.sentences) for stage in words.stages(model)]
    if defined := words.definitions(model, setup.parameters):
        parts.append(Items("Where", defined))
    if inputs := words.input_lines(model, setup.parameters):
        parts.append(Items("Inputs", inputs))
    parts.append(words.schedule_line(model))
    if len(setup.system.compartments) <= _MOST_COMPARTMENTS:
        blocks = [
            Mathematics(block.heading, [(line.mathml, line.scope) for line in block.lines])
            for block in equations(setup)
        ]
        parts.append(Folded("The equations of the limit, derived from these rules", blocks))
    else:
        parts.append("abm describe prints the equations of the limit, derived from these rules.")
    return Section("The rules", parts)


def _swept(axis: Axis) -> str:
    if axis.values is not None and len(axis.values) <= 6:
        return "swept: " + "; ".join(setting(value, 4) for value in axis.values)
    low, high = (axis.low, axis.high) if axis.values is None else (axis.values[0], axis.values[-1])
    return f"swept: {setting(low, 4)} to {setting(high, 4)}"


def _symbol(latex: str) -> str:
    glyph = read_symbol(latex, "")
    return Markup(f"<math>{glyph.typeset().mathml}</math>") if glyph.base else ""


def _without_blanks(
    headings: Sequence[str], rows: Sequence[Sequence[str]]
) -> tuple[list[str], list[list[str]]]:
    """Only the columns that hold something."""
    kept = [any(column) for column in zip(*rows, strict=True)]
    return list(compress(headings, kept)), [list(compress(row, kept)) for row in rows]


def parameters(experiment: Experiment) -> Section:
    model, setup = experiment.model, experiment.setup()
    swept = {axis.name: _swept(axis) for axis in experiment.points.axes}
    parts: list[Part] = []
    if found := words.parameter_rows(model, setup.parameters):
        rows = [
            (
                p.name,
                _symbol(model.parameters[p.name].symbol),
                swept.get(p.name, p.value),
                p.default,
                p.meaning,
                p.source,
            )
            for p in found
        ]
        changed = [p.changed or p.name in swept for p in found]
        headings = ["Parameter`", "Symbol", "Value", "Default", "Meaning", "Source of default"]
        note = "Shaded rows differ from the default." * any(changed)
        parts.append(PageTable(*_without_blanks(headings, rows), changed, note))
    starts = [
        (name, swept.get(f"initial.{name}", value), meaning)
        for name, value, meaning in words.initial_rows(model, setup.initial)
    ]
    note = "A run starts with size × density individuals, rounded to the nearest."
    if setup.places is not None:
        note = "Each place starts with size × density individuals, rounded so as to keep the total."
    note += f" {words.RANDOM_START}" * bool(setup.starts)
    parts.append(PageTable(["Start`", "Density", "Meaning"], starts, note=note))
    return Section("Parameters", parts)


def reproduction(experiment: Experiment, command: str) -> Section:
    """`command` makes the result again from inside its folder."""
    return Section(
        "Settings, and how to reproduce this",
        [
            "In the folder of this report, this command makes the same result again:",
            Code(command),
            "experiment.toml holds every setting, the seed included:",
            Code(experiment.toml().strip()),
        ],
    )


def sections(experiment: Experiment, command: str) -> list[Section]:
    return [rules(experiment), parameters(experiment), reproduction(experiment, command)]
