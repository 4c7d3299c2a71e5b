"""Rules in plain words, for descriptions and for messages."""

from collections.abc import Callable

from abm.rules.formula.expressions import Expr, as_expr
from abm.rules.language.clauses import Changes, Clauses, Given, Litter, Members, Move
from abm.rules.laws.discrete import Rounded
from abm.rules.laws.law import Law

_LONGEST_CITED = 40  # characters of a formula in a message


def noun(group: Members) -> str:
    """Such as "naive or keen predator"."""
    return f"{_labels(group)} {group.species.name}".strip()


def _labels(group: Members) -> str:
    return listed([" ".join(entry) for entry in group.labels if entry], "or")


def _one(group: Members) -> str:
    text = noun(group)
    return f"{'an' if text[0] in 'aeiou' else 'a'} {text}"


def listed(parts: list[str], joint: str = "and") -> str:
    """Such as "a, b and c"."""
    return f" {joint} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _move(move: Move) -> str:
    if move.target is not None:
        return f"becomes {_labels(move.target) or move.target}"
    longer = {"develops": "moves up a year class", "advances": "advances one state"}
    return longer.get(move.verb, move.verb)


def _number(litter: Litter, show: Callable[[Expr], str]) -> str:
    law, text = litter.law, litter.law.spelled(show)
    return text if law.random or law.mean.op == "number" else f"({text})"


def spelled(value: Given, show: Callable[[Expr], str] = Expr.brief) -> str:
    """A new value of a trait."""
    return value.spelled(show) if isinstance(value, Law) else show(value)


def _changes(changes: Changes, joint: str, show: Callable[[Expr], str]) -> str:
    return listed([f"{name} {joint} {spelled(value, show)}" for name, value in changes])


def _details(litter: Litter, show: Callable[[Expr], str]) -> str:
    mate = "" if litter.mate is None else f" by {_one(litter.mate)} as its mate"
    traits = f" (each with {_changes(litter.traits, '=', show)})" if litter.traits else ""
    return " one step away" * litter.nearby + mate + traits


def _step(weight: Expr, show: Callable[[Expr], str]) -> str:
    even = weight.same(as_expr(1))
    return "takes a step" if even else f"takes a step, weighted by {show(weight)} where it leads"


def sentence(rule: Clauses, show: Callable[[Expr], str] = Expr.brief) -> str:
    """A rule as one sentence, with `show` wording its formulas."""
    counters = listed([f"'{name}'" for name in rule.counters])
    return _sentence(rule, show) + f" This is counted in {counters}." * bool(counters)


def _sentence(rule: Clauses, show: Callable[[Expr], str]) -> str:
    own = ["eats it" for move in rule.partner_moves if move.verb == "dies"]
    own += [
        f"leaves {_number(young, show)} newborn {noun(young.group)}{_details(young, show)}"
        for young in rule.litters
    ]
    own += map(_move, rule.moves)
    own += [f"sets its {_changes(rule.changes, 'to', show)}"] * bool(rule.changes)
    own += [_step(weight, show) for weight in rule.steps]
    result = listed(own) or "does nothing"
    who, rate = noun(rule.subject), show(rule.rate)
    if rule.partner is not None:
        met = _one(rule.partner) + " one step away" * rule.nearby
        meeting = listed([f"meets {met} at rate {rate}", *own])
        theirs = listed([_move(move) for move in rule.partner_moves if move.verb != "dies"])
        return f"Each {who} {meeting}" + (f"; the one met {theirs}." if theirs else ".")
    others = [
        f"{_number(young, show)} {noun(young.group)}{_details(young, show)}"
        for young in rule.litters[1:]
    ]
    company = f", with {listed(others)}" if others else ""
    if rule.kind == "arrival":
        batch = _number(rule.litters[0], show)
        return f"Newcomers ({who}) arrive at rate {rate}, {batch} at a time{company}."
    if rule.kind == "influx":
        density = show(rule.litters[0].law.mean)
        if isinstance(rule.litters[0].law, Rounded):
            return f"Newcomers ({who}) are released, at a density of {density}{company}."
        return f"Newcomers ({who}) arrive, at a mean density of {density}{company}."
    if rule.kind == "oldest":
        return f"Each {who} that dies at the greatest age {result}."
    if rule.kind == "rate":
        return f"At rate {rate}, each {who} {result}."
    if rule.rate.same(as_expr(1)):
        return f"Each {who} {result}."
    return f"With chance {rate}, each {who} {result}."


def _clipped(formula: Expr) -> str:
    text = formula.brief()
    if len(text) <= _LONGEST_CITED:
        return text
    return text[:_LONGEST_CITED].rsplit(" ", 1)[0] + " …"


def cite(step: str, number: int, rule: Clauses) -> str:
    """How a message names a rule."""
    return f"rule {number} of '{step}' (\"{sentence(rule, _clipped)}\")"
