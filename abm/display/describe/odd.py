"""The parts of an ODD (Overview, Design concepts, Details) description that the rules settle."""

from __future__ import annotations

from collections.abc import Iterator

from abm.display.describe import sections, words
from abm.display.describe.formats import Heading, Items, Passage
from abm.experiments.settings.experiment import Experiment
from abm.rules.language.rule import Rule
from abm.rules.language.schedule import Flow, Pulse, rules_of
from abm.rules.language.words import listed, noun
from abm.rules.laws.discrete import Rounded
from abm.rules.system.setup import Setup

_YOURS = "For the author to add, as the rules do not say:"


def _scales(experiment: Experiment) -> str:
    unit = experiment.model.time_unit or "units of time"
    return (
        "Every individual has an identity and a birth time. There is no space: the population is "
        f"well mixed. A count is the size, {experiment.size:g}, times a density. "
        f"A run lasts {experiment.until:g} {unit}."
    )


def _scheduling(setup: Setup) -> Iterator[Passage]:
    yield words.schedule_line(setup.model)
    if any(isinstance(step, Flow) for step in setup.model.steps):
        yield (
            "Within a flow, events happen one at a time, at random times set by their rates, and "
            "each takes effect at once. No individual has a turn before another."
        )
    if any(isinstance(step, Pulse) for step in setup.model.steps):
        yield (
            "A pulse acts on all individuals at one instant, on each independently, and reads the "
            "state from before the pulse. It does not act on the individuals that it creates."
        )


def _chance(rules: list[Rule], setup: Setup) -> str:
    sources = {
        "the time of each event in a flow and who takes part": {"rate", "meeting", "arrival"},
    }
    found = [text for text, kinds in sources.items() if any(rule.kind in kinds for rule in rules)]
    if any(
        rule.kind == "influx" and not isinstance(rule.litters[0].law, Rounded) for rule in rules
    ):
        found.append("the number of immigrants in a pulse")
    if any(rule.kind == "chance" and str(rule.rate) != "1" for rule in rules):
        found.append("the fate of each individual in a pulse")
    laws = [young.law for rule in rules if rule.kind != "influx" for young in rule.litters]
    if names := list(dict.fromkeys(law.name for law in laws if law.random)):
        found.append(f"the {listed(names)} numbers of offspring")
    found += [f"the environment '{name}'" for name in setup.system.environments]
    found += ["the start"] * bool(setup.starts)
    return f"Chance decides {listed(found)}." if found else "No rule draws a random number."


def _either(found: list[str], some: str, none: str) -> str:
    return some.format(listed(list(dict.fromkeys(found)))) if found else none


def _concepts(experiment: Experiment, setup: Setup) -> list[str]:
    model = setup.model
    rules = [rule for step in model.steps for rule in rules_of(step)]
    meetings = [rule for rule in rules if rule.partner]
    read = [f for f in words.formulas(model, setup.parameters) if f.op in ("density", "total")]
    recorded = listed([f"'{step.name}'" for step in model.steps if step.record])
    every = setup.timeline.record_every
    concepts = {
        "Emergence": "The densities over time follow from the events of individuals. Their limit "
        "at large size is derived from the same rules, and is given under Submodels.",
        "Learning": _either(
            [str(r.subject.species) for r in meetings if any(m.verb != "dies" for m in r.moves)],
            "The state of an individual keeps a trace of its past meetings, in {}.",
            "No meeting changes the state of the individual that starts it.",
        ),
        "Sensing": _either(
            [noun(formula.args[0]) for formula in read],
            "Rates, chances or offspring depend on the overall density of {}.",
            "No rate or chance reads a density.",
        ),
        "Interaction": _either(
            [f"{r.subject.species} with {r.partner.species}" for r in rules if r.partner],
            "Individuals meet at random, in pairs: {}.",
            "Individuals do not meet; they can affect each other only through densities.",
        ),
        "Stochasticity": f"{_chance(rules, setup)} Each replicate draws from its own stream.",
        "Collectives": _either(
            list(setup.system.cycles),
            "In {}, those that emerge in the same years form a brood. It has no rules of its own.",
            "There are none.",
        ),
        "Observation": "The count of each species and state is recorded at the start and "
        + (f"at intervals of {every:g}" if every else f"after each {recorded}")
        + f", in {experiment.replicates:,} replicates.",
    }
    return [f"{name}. {text}" for name, text in concepts.items()]


def odd(experiment: Experiment, setup: Setup) -> Iterator[Passage]:
    model = setup.model
    yield Heading(f"ODD description of {experiment.name}", 1)
    yield Heading("1. Purpose and patterns")
    yield from (f"{text.rstrip('.')}." for text in (model.about, model.citation) if text)
    yield f"{_YOURS} the question that the model serves, and the patterns that it must reproduce."
    yield Heading("2. Entities, state variables and scales")
    yield Items(words.species_lines(model))
    yield _scales(experiment)
    yield Heading("3. Process overview and scheduling")
    yield from _scheduling(setup)
    yield Heading("4. Design concepts")
    yield Items(_concepts(experiment, setup))
    yield f"{_YOURS} basic principles, adaptation, objectives and prediction."
    yield Heading("5. Initialization")
    yield "Every replicate starts with the size times these densities, rounded to the nearest."
    yield from sections.initial(setup)
    for name in (species.name for species in model.species if species.max_age is not None):
        spread = words.shown(experiment.ages.get(name, "even"))
        yield f"The founders of {name} take ages at regular quantiles of a distribution: {spread}."
    yield Heading("6. Input data")
    inputs = words.input_lines(model, setup.parameters)
    inputs += ["Formulas read the model time."] * bool(setup.system.timed)
    yield Items(inputs) if inputs else "The model reads no input data."
    yield Heading("7. Submodels")
    yield sections.timing(setup)
    yield from sections.processes(setup)
    for title, section in (sections.SECTIONS["parameters"], sections.SECTIONS["equations"]):
        yield Heading(title, 3)
        yield from section(setup)
