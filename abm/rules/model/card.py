"""A model as a notebook shows it: as it was written, with nothing derived."""

from collections.abc import Iterator
from typing import Any

from abm import cards
from abm.rules.language.parameters import is_list
from abm.rules.language.schedule import rules_of
from abm.rules.language.species import Species, traits_of
from abm.rules.language.words import sentence
from abm.rules.model.draft import Draft

_MOST_SHOWN = 8  # states of a species, and entries of a list
_LONGEST = 80  # characters of a value


def _some(entries: list[str]) -> str:
    return ", ".join(entries[:_MOST_SHOWN] + ["…"] * (len(entries) > _MOST_SHOWN))


def _species(species: Species) -> cards.Html:
    marks = [state if isinstance(state, str) else f"{state.name}…" for state in species.states]
    kinds = [_some(marks)] * bool(marks)
    kinds += ["broods"] * (species.cycle is not None) + ["age"] * (species.max_age is not None)
    kinds += list(traits_of(species))
    return cards.join(cards.code(species.name), f" ({'; '.join(kinds)})" * bool(kinds), " \u2003")


def _value(value: Any) -> str:
    text = f"[{_some(list(map(str, value)))}]" if is_list(value) else str(value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"


def _rules(model: Draft) -> Iterator[cards.Html]:
    for step in model.steps[: cards.MOST_LINES]:
        if len(model.steps) > 1:
            yield cards.note(f"{type(step).__name__} '{step.name}'")
        yield cards.items(rules_of(step), numbered=True, show=sentence)
    if len(model.steps) > cards.MOST_LINES:
        yield cards.note(f"… and {len(model.steps) - cards.MOST_LINES:,} more steps.")


def model_card(model: Draft) -> str:
    count = sum(len(rules_of(step)) for step in model.steps)
    rules = cards.join(*_rules(model))
    declared = ((name, model.parameters[name]) for name in model.parameters)
    parameters = [(cards.code(name), _value(p.default), p.meaning) for name, p in declared]
    scenarios = [(cards.code(name), each.about) for name, each in model.scenarios.items()]
    return cards.card(
        f"Model {model.name}",
        cards.say(model.about),
        cards.say(*map(_species, model.species[: cards.MOST_LINES])),
        cards.note("" if model.space is None else repr(model.space).strip("<>")),
        rules if count <= cards.MOST_LINES else cards.folded(f"Rules ({count:,})", rules),
        cards.folded(
            f"Parameters ({len(parameters):,})",
            cards.table(["Parameter", "Default", "Meaning"], parameters, most=100),
        ),
        cards.folded(
            f"Scenarios ({len(scenarios):,})", cards.table(["Scenario", "What happens"], scenarios)
        ),
    )
