"""Rules in plain words, for descriptions and for messages."""

from abm.rules.expressions import as_expr
from abm.rules.rule import Litter, Move, Rule
from abm.rules.species import Group


def noun(group: Group) -> str:
    """Such as "naive or keen predator"."""
    return f"{_labels(group)} {group.species.name}".strip()


def _labels(group: Group) -> str:
    return " or ".join(" ".join(entry) for entry in group.labels if entry)


def _one(group: Group) -> str:
    text = noun(group)
    return f"{'an' if text[0] in 'aeiou' else 'a'} {text}"


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _move(move: Move) -> str:
    if move.target is not None:
        return f"becomes {_labels(move.target) or move.target}"
    longer = {"develops": "moves up a year class", "advances": "advances one state"}
    return longer.get(move.verb, move.verb)


def _number(litter: Litter) -> str:
    if litter.poisson:
        return f"Poisson({litter.number})"
    return str(litter.number) if litter.number.op == "number" else f"({litter.number})"


def sentence(rule: Rule) -> str:
    """A rule as one sentence."""
    outcomes = [
        "eats it" if move.verb == "dies" else f"the one met {_move(move)}"
        for move in rule.partner_moves
    ]
    outcomes.sort(key=lambda text: text != "eats it")
    own = [f"leaves {_number(litter)} newborn {noun(litter.group)}" for litter in rule.litters]
    own += map(_move, rule.moves)
    eats = outcomes[:1] == ["eats it"]
    result = _listed([*outcomes[:eats], *own, *outcomes[eats:]]) or "does nothing"
    who = noun(rule.subject)
    if rule.partner is not None:
        subject = "it " if eats or own or not outcomes else ""
        return f"Each {who} meets {_one(rule.partner)} at rate {rule.rate}; {subject}{result}."
    if rule.kind == "arrival":
        batch = _number(rule.litters[0])
        return f"Newcomers ({who}) arrive at rate {rule.rate}, {batch} at a time."
    if rule.kind == "influx":
        return f"Newcomers ({who}) arrive, at a mean density of {rule.litters[0].number}."
    if rule.kind == "oldest":
        return f"Each {who} that dies at the greatest age {result}."
    if rule.kind == "rate":
        return f"At rate {rule.rate}, each {who} {result}."
    if rule.rate == as_expr(1):
        return f"Each {who} {result}."
    return f"With chance {rule.rate}, each {who} {result}."


def cite(step: str, number: int, rule: Rule) -> str:
    """How a message names a rule."""
    return f"rule {number} of '{step}' (\"{sentence(rule)}\")"
