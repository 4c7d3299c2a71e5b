"""A model in words and tables. Every field is plain text, for its reader to escape."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from abm.display.describe.notation import read_symbol
from abm.rules.formula.expressions import Expr, as_expr
from abm.rules.formula.table import Table
from abm.rules.language.grid import Grid
from abm.rules.language.inputs import Climate
from abm.rules.language.network import Network
from abm.rules.language.parameters import Value, allowed
from abm.rules.language.schedule import At, Entry, Flow, Pulse, Repeat, rules_of
from abm.rules.language.species import Chain, Species, traits_of
from abm.rules.language.traits import Trait
from abm.rules.language.words import listed, sentence, spelled
from abm.rules.model.definition import Broods, Model, Scenario
from abm.rules.model.values import Start, formula_of, started_species
from abm.rules.system.setup import Setup

RANDOM_START = (
    "A law is drawn afresh for each run: one of counts gives the founders, with a mean of size × "
    "density, and any other gives the density."
)
_MOST_LISTED = 8
_EDGES = {
    "closed": "One over the edge does not happen.",
    "open": "One over the edge is a death.",
    "wrapped": "Opposite edges are joined.",
}


@dataclass(frozen=True)
class Stage:
    name: str
    heading: str
    sentences: tuple[str, ...]


@dataclass(frozen=True)
class ParameterRow:
    name: str
    symbol: str  # in LaTeX; empty if it has none
    glyph: str  # the same in Unicode
    value: str
    default: str
    allowed: str
    meaning: str
    source: str

    @property
    def changed(self) -> bool:
        return self.value != self.default


def shown(value: Any) -> str:
    """A value as a user would type it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str | Expr):
        return str(value)
    if not hasattr(value, "__len__"):
        return f"{float(value):.10g}"
    return f"[{', '.join(map(shown, value))}]"


def _brief(formula: Any) -> str:
    return as_expr(formula).brief()


def _state(state: str | Chain) -> str:
    if isinstance(state, str):
        return state
    return f"{state.name} (a chain of {_brief(state.length)} states)"


def _trait(name: str, trait: Trait) -> str:
    step = "" if trait.step is None else f" in steps of {_brief(trait.step)}"
    start = "midway" if trait.start is None else f"at {spelled(trait.start)}"
    span = f"from {_brief(trait.low)} to {_brief(trait.high)}{step}"
    return f"carries the trait {name}, {span}, which starts {start}"


def _species(species: Species) -> str:
    facts = []
    if species.states:
        facts.append(f"is in one of the states {listed(list(map(_state, species.states)))}")
    if isinstance(species.cycle, str):
        facts.append(
            f"is adult after as many winters as the initial list {species.cycle} has broods"
        )
    elif species.cycle is not None:
        facts.append(f"is adult after {_brief(species.cycle)} winters, and belongs to a brood")
    if species.max_age is not None:
        facts.append(f"ages continuously, and dies on reaching age {_brief(species.max_age)}")
    facts += [_trait(name, trait) for name, trait in traits_of(species).items()]
    aliases = (species.label, str(read_symbol(species.symbol, species.name)))
    label = ", ".join(alias for alias in aliases if alias != species.name)
    label = label and f" ({label})"
    return f"{species.name}{label}: " + (f"each {'; it '.join(facts)}." if facts else "all alike.")


def species_lines(model: Model) -> list[str]:
    return list(map(_species, model.species))


def space_lines(setup: Setup) -> list[str]:
    """The places, and what a step between them is."""
    space, places = setup.model.space, setup.places
    if isinstance(space, Grid) and places is not None and places.shape is not None:
        width, height = places.shape
        holes = width * height - len(places)
        shape = f"grid of {width:,} × {height:,}" if height > 1 else f"line of {width:,}"
        ways = space.neighbours if height > 1 else 2
        return [
            f"The places are a {shape} cells, with x and y counted from 0.",
            f"A step goes in one of {ways} directions, at random. {_EDGES[space.edges]}",
            *[f"Cells without data, {holes:,} in all, lie beyond the edge."] * bool(holes),
        ]
    if isinstance(space, Network):
        links = f"{len(space.links.values):,} {'one-way ' * space.directed}links"
        return [
            f"The places are the {len(space.names):,} nodes of a network with {links}.",
            "A step follows a link in proportion to its weight. With no link, it does not happen.",
        ]
    return []


def layer_lines(setup: Setup) -> list[str]:
    """A sentence on each layer that the space was given."""
    if setup.model.space is None or setup.places is None:
        return []
    given = ((n, v) for n, v in setup.places.layers.items() if n in setup.model.space.layers)
    return [
        f"{name} is a layer of the places, with values from {shown(v.min())} to {shown(v.max())}."
        for name, v in given
    ]


def _heading(step: Flow | Pulse) -> str:
    if isinstance(step, Flow) and step.length is None:
        return "In continuous time"
    recorded = ", then recorded" if step.record else ""
    if isinstance(step, Flow):
        return f"Flow '{step.name}', for a time {_brief(step.length)}{recorded}"
    return f"Pulse '{step.name}'{recorded}"


def _event_heading(at: At) -> str:
    times = [_brief(time) for time in at.times]
    if len(times) > _MOST_LISTED:
        times[_MOST_LISTED - 2 : -1] = [f"{len(times) - _MOST_LISTED + 1:,} more"]
    recorded = ", then recorded" if at.pulse.record else ""
    return f"Event '{at.pulse.name}', at time{'s' * (len(times) > 1)} {listed(times)}{recorded}"


def stages(model: Model) -> list[Stage]:
    events = {at.pulse.name: _event_heading(at) for at in model.events}
    return [
        Stage(s.name, events.get(s.name) or _heading(s), tuple(map(sentence, rules_of(s))))
        for s in model.steps
    ]


def _environment(climate: Climate) -> str:
    every, memory = _brief(climate.every), _brief(climate.correlation)
    when = "once for each run" if every == "inf" else f"at time 0 and again after each {every}"
    return (
        f"{climate.name} is a random environment that all individuals of a run share. It is drawn "
        f"from {climate.law.spelled(_brief)}, {when}"
        + f", with a Gaussian correlation of {memory} between one draw and the next"
        * (memory != "0")
        + "."
    )


def _table(table: Table) -> str:
    points = f"{len(table.x):,} points, with x from {shown(table.x[0])} to {shown(table.x[-1])}"
    points += f" and y between {shown(min(table.y))} and {shown(max(table.y))}"
    if len(table.x) <= _MOST_LISTED:
        pairs = zip(table.x, table.y, strict=True)
        points = listed([f"({shown(x)}, {shown(y)})" for x, y in pairs])
    between = "joined by straight lines" if table.between == "linear" else "each held to the next"
    repeats = f" It repeats every {shown(table.repeat)}." if table.repeat else ""
    return f"{table.name} is a table of {points}, {between}.{repeats}"


def input_lines(model: Model, values: Mapping[str, Value]) -> list[str]:
    """A sentence on each environment and table that the rules read."""
    tell: dict[str, Callable[..., str]] = {"environment": _environment, "table": _table}
    parts = (part for part in formulas(model, values) if part.op in tell)
    return list(dict.fromkeys(tell[part.op](part.args[0]) for part in parts))


def _order(entries: Sequence[Entry]) -> str:
    return ", then ".join(
        f"{_brief(e.times)} times ({_order(e.steps)})" if isinstance(e, Repeat) else f"'{e.name}'"
        for e in entries
    )


def schedule_line(model: Model) -> str:
    if model.continuous:
        return "All rules run side by side, in continuous time."
    lasting = f" One pass takes {model.period:g} in model time." if model.period else ""
    return f"The schedule runs again and again: {_order(model.entries)}.{lasting}"


def formulas(model: Model, values: Mapping[str, Value]) -> Iterator[Expr]:
    """Every formula that the rules read with these values, and all its parts."""
    whole = [formula_of(model, n, value) for n, value in values.items() if isinstance(value, str)]
    for rule in (rule for step in model.steps for rule in rules_of(step)):
        whole += rule.formulas
    return (part for formula in whole for part in formula.parts())


def definitions(model: Model, values: Mapping[str, Value]) -> list[str]:
    """What the names in the rules' sentences stand for."""
    named = {part.alias[0]: part for part in formulas(model, values) if part.alias}
    for name in model.parameters:
        if isinstance(values[name], str):
            named[name] = formula_of(model, name, values[name])
    texts = {name: formula.spelled(brief=True) for name, formula in named.items()}
    return [f"{name} = {text}" for name, text in texts.items() if text != name]


def _value(model: Model, name: str, value: Value) -> str:
    if not isinstance(value, str) or value in model.parameters[name].options:
        return shown(value)
    formula = formula_of(model, name, value)
    if formula.op == "environment":
        return f"drawn from {formula.args[0].law.spelled(_brief)}"
    return formula.spelled(brief=True) if "Table(" in value or "Environment(" in value else value


def parameter_rows(model: Model, values: Mapping[str, Value]) -> list[ParameterRow]:
    rows = []
    for name in model.parameters:
        parameter = model.parameters[name]
        glyph = read_symbol(parameter.symbol, "")
        span = allowed(parameter, name in model.whole)
        rows.append(
            ParameterRow(
                name,
                glyph.typeset().latex if glyph.base else "",
                str(glyph),
                _value(model, name, values[name]),
                shown(parameter.default),
                span + "; one number, or a list by age" * (name in model.per_age),
                parameter.meaning,
                parameter.source,
            )
        )
    return rows


def initial_rows(model: Model, initial: Mapping[str, Start]) -> list[tuple[str, str, str]]:
    """The name, value and meaning of each starting density."""
    rows = []
    for name, value in initial.items():
        species = started_species(model, name)
        meaning = species.label
        if species.cycle is not None:
            kept = "adults" if isinstance(model.initial.get(name), Broods) else "individuals"
            meaning += f": {kept} in each brood"
        elif species.states:
            meaning += f", all {name.partition('.')[2] or _state(species.states[0])}"
        rows.append((name, shown(value), meaning))
    return rows


def scenario_settings(scenario: Scenario) -> str:
    """What a scenario changes, such as "size = 30, until = 1"."""
    settings = {**scenario.parameters, **scenario.initial}
    settings |= {f"ages of {name}": value for name, value in scenario.ages.items()}
    settings |= {
        key: getattr(scenario, key) for key in ("size", "replicates", "until", "record_every")
    }
    return ", ".join(f"{key} = {shown(v)}" for key, v in settings.items() if v is not None)
