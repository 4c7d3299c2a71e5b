"""Spells a model's rules out as the channels of a `System`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import sympy
from sympy.codegen.cfunctions import expm1, log1p

from abm.errors import InputError
from abm.rules.formula.expressions import LEAVES, Expr
from abm.rules.formula.lookup import look_up, ramp
from abm.rules.formula.operations import WORDS
from abm.rules.formula.symbolic import as_float, build, build_strictly, name_of, nodes, number
from abm.rules.language.clauses import Members
from abm.rules.language.inputs import time
from abm.rules.language.parameters import Value
from abm.rules.language.rule import Rule
from abm.rules.language.schedule import Flow, Pulse, rules_of
from abm.rules.language.species import is_partner
from abm.rules.language.words import cite
from abm.rules.laws.discrete import Fixed
from abm.rules.model.checks import blame, is_count
from abm.rules.model.definition import Model
from abm.rules.model.values import constant, formula_of
from abm.rules.system.channels import (
    AGE,
    PARTNER_AGE,
    TIME,
    Channel,
    Offspring,
    Slot,
    Step,
    System,
    Total,
)
from abm.rules.system.layout import Layout, symbol

MOST_CHANNELS = 5000


def entry(value: Value, from_end: int | None) -> float:
    """A parameter's value for one year class. The first entry serves those the list leaves out."""
    if isinstance(value, tuple):
        return value[max(len(value) - 1 - (from_end or 0), 0)]
    return float(value)


def keep_digits(chance: sympy.Expr) -> sympy.Expr:
    """Rewrite 1 − exp(x) and 1 − (1 + x)^k, which would round to zero for tiny x."""

    def rewrite(node: sympy.Expr) -> sympy.Expr:
        base, power = (1 - node).as_base_exp()
        if base == sympy.E:
            return -expm1(power)
        if power != 1 and base.is_Add and base.as_coeff_Add()[0] == 1:
            if any(term.could_extract_minus_sign() for term in base.args):
                return -build("compound", base - 1, power)
            return -expm1(power * log1p(base - 1))
        return node

    return chance.replace(lambda node: node.is_Add and len(node.args) == 2, rewrite)


def _reads(formula: Expr) -> bool:
    return any(leaf.op in ("parameter", "across") for leaf in formula.leaves())


class Lowering:
    """Turns formulas into SymPy and rules into channels, gathering the slots and totals read."""

    def __init__(self, layout: Layout, values: Mapping[str, Value]) -> None:
        self.model: Model = layout.model
        self.layout, self.values = layout, values
        self.slots: dict[tuple[str, int | None], Slot] = {}
        self.totals: dict[tuple[tuple[int, ...], sympy.Expr], Total] = {}
        self._roles: list[Members] = []  # of the rule in hand
        self._in_pulse, self._time = False, TIME

    def formula(self, expr: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        result = self._lowered(expr, actors)
        endless = name_of(result) == "divide" or (result.is_number and math.isinf(as_float(result)))
        if endless or sympy.nan in nodes(result):
            raise InputError(
                f"'{expr}' has no finite value. Look for a division by zero, a root or logarithm "
                "of a negative number, or a power beyond 1e308."
            )
        return result

    def _lowered(self, expr: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        if expr.op in LEAVES:
            return self.leaf(expr, actors)
        if expr.op == "table":
            return self.table(expr, actors)
        operands = [self._lowered(argument, actors) for argument in expr.args]
        # A parameter that is off, by its structure, switches off whatever it multiplies.
        pairs = zip(operands, expr.args, strict=True)
        if expr.op == "*" and any(value == 0 and _reads(written) for value, written in pairs):
            return sympy.S.Zero
        return build_strictly(WORDS[expr.op].name, *operands)

    def chance(self, formula: sympy.Expr) -> sympy.Expr:
        return keep_digits(formula)

    def table(self, call: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        """Where it is read at an even pace, slots hold the piece at hand, and kernels no table.

        They are its first value and, if it is linear, its rise, when it begins, and its duration.
        """
        table, argument = call.args
        if self._degree(argument) == 1:
            if table.between == "steps":
                return self._input(call, table.name)
            first, rise, since, span = (self._input(call, table.name, part) for part in range(4))
            return ramp(first, rise, (TIME - since) / span)
        outer, self._time = self._time, None if self._in_pulse else TIME
        x, self._time = self._lowered(argument, actors), outer
        return look_up(table, x)

    def _degree(self, expr: Expr) -> int:
        """0 for a constant, 1 for a straight line in time, and 2 or more for anything else."""
        if expr.op == "parameter" and isinstance(value := self.values[expr.args[0]], str):
            return self._degree(formula_of(self.model, expr.args[0], value))
        if expr.op in LEAVES:
            return {"number": 0, "parameter": 0, "time": 1}.get(expr.op, 2)
        degrees = list(map(self._degree, expr.args[expr.op == "table" :]))
        if expr.op in ("+", "-", "neg") or (expr.op == "/" and not degrees[1]):
            return max(degrees)
        return sum(degrees) if expr.op == "*" else 2 * any(degrees)

    def _input(self, source: Expr, name: str, part: int = 0) -> sympy.Symbol:
        fresh = Slot(symbol("p", len(self.slots), name), name, None, source, part)
        return self.slots.setdefault((str(source), part), fresh).symbol

    def leaf(self, leaf: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        if leaf.op == "time":  # within a table, a pulse reads `Leg.moment`
            return self._input(time, "moment") if self._time is None else TIME
        if leaf.op == "environment":
            return self._input(leaf, leaf.args[0].name)
        if leaf.op in ("parameter", "across") and isinstance(self.values[leaf.args[0]], str):
            name = leaf.args[0]
            return self._lowered(formula_of(self.model, name, self.values[name]), actors)
        compartments, first = self.layout.compartments, leaf.args[0]
        species = [compartments[actor].species for actor in actors]
        if leaf.op == "number":
            return number(first)
        if leaf.op == "density":
            return sympy.Add(*(compartments[i].density for i in self.layout.members(first)))
        if leaf.op == "total":
            return self._total(self.layout.members(first), leaf.args[1])
        if leaf.op in ("age", "partner_age"):
            return AGE if leaf.op == "age" and species[0] == first.name else PARTNER_AGE
        if leaf.op == "across":
            from_end = self.layout.from_end(leaf.args[1], self.actor_of(leaf.args[1], actors))
            # Ages that a list switches off get no channel, which keeps long cycles fast.
            value = self.values[first]
            if isinstance(value, tuple) and entry(value, from_end) == 0:
                return sympy.S.Zero
            return self._slot(first, from_end)
        if first in self.model.structural:
            return sympy.Integer(int(entry(self.values[first], None)))
        return self._slot(first, None)

    def actor_of(self, group: Members, actors: tuple[int, ...]) -> int:
        """The compartment of the individual that a group in a formula stands for."""
        if len(actors) == 2 and is_partner(group, self._roles):
            return actors[1]
        return next(i for i in actors if self.layout.compartments[i].species == group.species.name)

    def _slot(self, name: str, from_end: int | None) -> sympy.Symbol:
        fresh = Slot(symbol("p", len(self.slots), name), name, from_end)
        return self.slots.setdefault((name, from_end), fresh).symbol

    def _total(self, members: tuple[int, ...], weight: Expr) -> sympy.Expr:
        compartments = self.layout.compartments
        weights = [self._lowered(weight, (i,)) for i in members]
        if not any(each.has(AGE) for each in weights):
            pairs = zip(weights, members, strict=True)
            return sympy.Add(*(each * compartments[i].density for each, i in pairs))
        timed, weight_of_age = sympy.S.One, weights[0]
        if weight_of_age.has(TIME):
            timed, weight_of_age = weight_of_age.as_independent(AGE, as_Add=False)
        if weight_of_age.has(TIME):
            raise InputError(
                f"the weight '{weight.brief()}' in total() changes with time, other than by a "
                "factor. Write it as a formula of time, times a total of a formula of age."
            )
        name = symbol("w", len(self.totals), compartments[members[0]].species)
        fresh = Total(name, members, weight_of_age)
        return timed * self.totals.setdefault((members, weight_of_age), fresh).symbol

    def _offspring(self, rule: Rule, actors: tuple[int, ...]) -> Iterator[Offspring]:
        for litter in rule.litters:
            law = litter.law
            if law.random:
                law = law.map(lambda argument: self.formula(argument, actors))
            elif is_count(fixed := constant(law.mean, self.values)):
                law = Fixed(sympy.Integer(int(fixed)))
            else:
                raise InputError(f"{law.mean} = {fixed:g} must be a whole number, at least 0.")
            if law.mean != 0:
                yield Offspring(self.layout.newborn(litter.group), law)
        for name in rule.counters:
            yield Offspring(self.layout.counters[name], Fixed(sympy.S.One))

    def _channels(self, rule: Rule, name: str) -> Iterator[Channel]:
        self._roles = rule.actors
        members = [self.layout.members(group) for group in rule.actors]
        if math.prod(map(len, members)) > MOST_CHANNELS:
            raise InputError(f"it covers over {MOST_CHANNELS} pairs of states. Use fewer states.")
        for actors in itertools.product(*members):
            rate = self.formula(rule.rate, actors)
            if len(actors) == 2 and actors[0] in members[1] and actors[1] in members[0]:
                rate = rate / 2
            fates = tuple(map(self.layout.moved, actors, (rule.moves, rule.partner_moves)))
            channel = Channel(name, actors, fates, tuple(self._offspring(rule, actors)), rate)
            if rule.kind in ("chance", "influx"):
                channel = replace(channel, rate=self.chance(rate), miss=self.chance(1 - rate))
            if rate != 0 and (channel.settles or channel.offspring):
                yield channel

    def step(self, step: Flow | Pulse) -> Step:
        channels: list[Channel] = []
        self._in_pulse = isinstance(step, Pulse)
        oldest = {
            i: Channel(f"the greatest age of {held.name}", (i,), (None,), (), sympy.S.One)
            for i, held in enumerate(self.layout.compartments)
            if held.aged and isinstance(step, Flow)
        }
        for place, rule in enumerate(rules_of(step), 1):
            name = cite(step.name, place, rule)
            with blame(name):
                for channel in self._channels(rule, name):
                    if rule.kind == "oldest":
                        before = oldest[channel.actors[0]]
                        young = before.offspring + channel.offspring
                        oldest[channel.actors[0]] = replace(before, rule=name, offspring=young)
                    else:
                        channels.append(channel)
        develops = frozenset(
            rule.subject.species.name
            for rule in rules_of(step)
            if any(move.verb == "develops" for move in rule.moves)
        )
        flow = isinstance(step, Flow)
        return Step(step.name, flow, tuple(channels), tuple(oldest.values()), develops)


def lower(layout: Layout, values: Mapping[str, Value]) -> System:
    lowering = Lowering(layout, values)
    steps = tuple(lowering.step(step) for step in layout.model.steps)
    return System(
        tuple(layout.compartments),
        tuple(lowering.slots.values()),
        tuple(lowering.totals.values()),
        steps,
        dict(layout.cycles),
        layout.groups(),
    )
