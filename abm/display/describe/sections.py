"""The sections of a description, and of an ODD description, as passages."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from abm.display.describe import words
from abm.display.describe.equations import conventions, equations
from abm.display.describe.formats import Code, Heading, Items, Passage, TextTable
from abm.display.describe.notation import Math
from abm.rules.language.schedule import Pulse, rules_of
from abm.rules.system.setup import Setup


def timing(setup: Setup) -> str:
    """What the rates and chances of this model mean."""
    model = setup.model
    kinds = {rule.kind for step in model.steps for rule in rules_of(step)}
    notes = [
        words.schedule_line(model),
        "In a formula, a species stands for its count over the size.",
    ]
    if model.space is not None:
        notes.append("Size and densities are those of one place, and every rule acts within one.")
    if "meeting" in kinds:
        notes.append("A given pair meets at the stated rate divided by the size.")
    if any(rule.nearby for step in model.steps for rule in rules_of(step)):
        notes.append("One step apart, that is multiplied by the chance of the step.")
    if "arrival" in kinds:
        notes.append("Newcomers arrive at the stated rate times the size.")
    if any(isinstance(step, Pulse) for step in model.steps):
        notes.append("In a pulse, each individual takes the rules in order until one changes it.")
        pulses = (step for step in model.steps if isinstance(step, Pulse))
        if any(rule.changes or rule.steps for step in pulses for rule in rules_of(step)):
            notes.append("Setting a trait or taking a step does not end its turn.")
    if model.traits:
        notes.append(
            "A new value of a trait is clipped to its bounds, and rounded to any step. Unless its "
            "rule says otherwise, a newborn has the traits of a parent of its species."
        )
    if model.events:
        notes.append("An event acts after all else that happens at its time.")
    if setup.system.counters:
        notes.append("A counter holds how often its rules have fired so far.")
    return " ".join(notes)


def processes(setup: Setup) -> Iterator[Passage]:
    for stage in words.stages(setup.model):
        yield Heading(stage.heading, 3)
        yield Items(stage.sentences, numbered=True) if stage.sentences else "Nothing happens."
    if defined := words.definitions(setup.model, setup.parameters):
        yield Heading("Where", 3)
        yield Items(list(map(Code, defined)))


def rules(setup: Setup) -> Iterator[Passage]:
    yield Items(words.species_lines(setup.model))
    if space := words.space_lines(setup):
        yield " ".join(space)
    yield timing(setup)
    yield from processes(setup)
    if inputs := words.input_lines(setup.model, setup.parameters) + words.layer_lines(setup):
        yield Heading("Inputs", 3)
        yield Items(inputs)


def parameters(setup: Setup) -> Iterator[Passage]:
    rows = words.parameter_rows(setup.model, setup.parameters)
    cells = [
        (
            Code(row.name),
            Math(row.glyph, row.symbol),
            row.value,
            row.default if row.changed else "",
            row.meaning,
            row.allowed,
            "" if row.changed else row.source,
        )
        for row in rows
    ]
    value = "Value" if any(row.changed for row in rows) else "Default"
    header = ("Parameter", "Symbol", value, "Default", "Meaning", "Allowed", "Source")
    yield TextTable(header, cells) if rows else "The model has no parameters."


def initial(setup: Setup) -> Iterator[Passage]:
    rows = [(Code(name), *rest) for name, *rest in words.initial_rows(setup.model, setup.initial)]
    yield TextTable(("Initial", "Density", "Of"), rows) if rows else "The model starts empty."
    if rows and setup.places is not None:
        yield "These are the densities in each place."
    if setup.starts:
        yield words.RANDOM_START


def scenarios(setup: Setup) -> Iterator[Passage]:
    rows = [
        (Code(name), scenario.about, Code(words.scenario_settings(scenario)))
        for name, scenario in setup.model.scenarios.items()
    ]
    yield (
        TextTable(("Scenario", "What happens", "Settings"), rows) if rows else "The model has none."
    )


def limit(setup: Setup) -> Iterator[Passage]:
    yield conventions(setup)
    yield from equations(setup)


SECTIONS: dict[str, tuple[str, Callable[[Setup], Iterator[Passage]]]] = {
    "rules": ("Rules", rules),
    "parameters": ("Parameters", parameters),
    "initial": ("Initial densities", initial),
    "scenarios": ("Scenarios", scenarios),
    "equations": ("The limit of large size", limit),
}
