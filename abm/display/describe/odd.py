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
from abm.rules.laws.law import Law
from abm.rules.system.setup import Setup

_YOURS = "For the author to add, as the rules do not say:"


def _scales(experiment: Experiment, setup: Setup) -> str:
    unit = experiment.model.time_unit or "units of time"
    if space := words.space_lines(setup):
        return (
            f"Every individual has an identity, a birth time and a place. {' '.join(space)} Each "
            f"place is well mixed, and a count in it is the size, {experiment.size:g}, times a "
            f"density. A run lasts {experiment.until:g} {unit}."
        )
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
    litters = [young for rule in rules for young in rule.litters]
    if any(rule.steps for rule in rules) or any(young.nearby for young in litters):
        found.append("where each step leads")
    found += ["the mate of each litter"] * any(young.mate is not None for young in litters)
    given = [pair for rule in rules for pair in rule.changes]
    given += [pair for young in litters for pair in young.traits]
    given += [(name, trait.first) for (_, name), trait in setup.model.traits.items()]
    if drawn := list(dict.fromkeys(name for name, value in given if isinstance(value, Law))):
        found.append(f"new values of {listed(drawn)}")
    found += [f"the environment '{name}'" for name in setup.system.environments]
    found += ["the start"] * bool(setup.starts)
    return f"Chance decides {listed(found)}." if found else "No rule draws a random number."


def _either(found: list[str], some: str, none: str) -> str:
    return some.format(listed(list(dict.fromkeys(found)))) if found else none


def _sensed(setup: Setup) -> str:
    parts = list(words.formulas(setup.model, setup.parameters))
    within = "overall" if setup.places is None else "local"
    kinds = {
        f"the {within} density of": ("density", "total"),
        "the mean density over the neighbours of": ("nearby",),
        "the mean density over all places of": ("everywhere",),
    }
    read = {k: [noun(f.args[0]) for f in parts if f.op in ops] for k, ops in kinds.items()}
    read["the place's"] = [f.args[0] for f in parts if f.op == "layer"]
    traits = (f for f in parts if f.op in ("trait", "partner_trait"))
    read["the individual values of"] = [f"{f.args[0]}.{f.args[1]}" for f in traits]
    found = [f"{kind} {listed(list(dict.fromkeys(of)))}" for kind, of in read.items() if of]
    if not found:
        return "No rate or chance reads a density."
    return f"Rates, chances or offspring depend on {'; and on '.join(found)}."


def _concepts(experiment: Experiment, setup: Setup) -> list[str]:
    model = setup.model
    rules = [rule for step in model.steps for rule in rules_of(step)]
    meetings = [rule for rule in rules if rule.partner]
    learning = [r for r in meetings if r.changes or any(m.verb != "dies" for m in r.moves)]
    pairs = [
        f"{r.subject.species} with {r.partner.species}{' one step away' * r.nearby}"
        for r in rules
        if r.partner
    ]
    pairs += [
        f"{r.subject.species} with {young.mate.species} as its mate"
        for r in rules
        for young in r.litters
        if young.mate is not None
    ]
    recorded = listed([f"'{step.name}'" for step in model.steps if step.record])
    every = setup.timeline.record_every
    concepts = {
        "Emergence": "The densities over time follow from the events of individuals. Their limit "
        "at large size is derived from the same rules, and is given under Submodels.",
        "Learning": _either(
            [str(rule.subject.species) for rule in learning],
            "The state of an individual keeps a trace of its past meetings, in {}.",
            "No meeting changes the state of the individual that starts it.",
        ),
        "Sensing": _sensed(setup),
        "Interaction": _either(
            pairs,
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
        + f", in {experiment.replicates:,} replicates."
        + " So are the mean and the spread of each trait." * bool(model.traits)
        + " Counts are summed over places, and some rows are kept by place." * bool(setup.places),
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
    yield _scales(experiment, setup)
    yield Heading("3. Process overview and scheduling")
    yield from _scheduling(setup)
    yield Heading("4. Design concepts")
    yield Items(_concepts(experiment, setup))
    yield f"{_YOURS} basic principles, adaptation, objectives and prediction."
    yield Heading("5. Initialization")
    yield "Every replicate starts with the size times these densities, rounded to the nearest."
    if setup.places is not None:
        yield "They are rounded along the places, so that each total is kept."
    yield from sections.initial(setup)
    for name in (species.name for species in model.species if species.max_age is not None):
        spread = words.shown(experiment.ages.get(name, "even"))
        yield f"The founders of {name} take ages at regular quantiles of a distribution: {spread}."
    yield Heading("6. Input data")
    inputs = words.input_lines(model, setup.parameters) + words.layer_lines(setup)
    inputs += ["Formulas read the model time."] * bool(setup.system.timed)
    yield Items(inputs) if inputs else "The model reads no input data."
    yield Heading("7. Submodels")
    yield sections.timing(setup)
    yield from sections.processes(setup)
    for title, section in (sections.SECTIONS["parameters"], sections.SECTIONS["equations"]):
        yield Heading(title, 3)
        yield from section(setup)
