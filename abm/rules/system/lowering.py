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
from abm.rules.language.clauses import Given, Litter, Members
from abm.rules.language.inputs import time
from abm.rules.language.parameters import Value
from abm.rules.language.rule import Rule
from abm.rules.language.schedule import Flow, Pulse, rules_of
from abm.rules.language.species import MEANS, is_partner
from abm.rules.language.words import cite
from abm.rules.laws.discrete import Fixed
from abm.rules.laws.law import Law
from abm.rules.model.checks import blame, is_count
from abm.rules.model.definition import Model
from abm.rules.model.values import constant, formula_of
from abm.rules.system.channels import (
    AGE,
    FEW_STATES,
    PARTNER_AGE,
    TIME,
    Assignment,
    Carried,
    Channel,
    Drawn,
    Layer,
    Mean,
    Offspring,
    Slot,
    Step,
    System,
    Total,
)
from abm.rules.system.layout import Layout, symbol

MOST_CHANNELS = 5000
_LONGEST_SUM = 8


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
        self._known: dict[tuple, tuple[Expr, sympy.Expr]] = {}  # its formulas, once lowered
        self._in_pulse, self._time = False, TIME
        self.layers: dict[str, Layer] = {}
        self.means: dict[tuple[tuple[int, ...], str], Mean] = {}
        self.traits = {key: k for k, key in enumerate(self.model.traits)}

    def carried(self) -> Iterator[Carried]:
        for key, trait in self.model.traits.items():
            with blame(f"The start of {'.'.join(key)}"):
                start = self.drawn(trait.first, ())
            yield Carried(*key, self.trait(key, True), self.trait(key, False), start)

    def trait(self, key: tuple[str, str], own: bool) -> sympy.Symbol:
        return symbol("z" if own else "partner_z", self.traits[key], "_".join(key))

    def drawn(self, value: Given, actors: tuple[int, ...]) -> Drawn:
        if isinstance(value, Law):
            return value.map(lambda argument: self.formula(argument, actors))
        return self.formula(value, actors)

    def formula(self, expr: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        species = tuple(self.layout.compartments[actor].species for actor in actors)
        by_class = any(leaf.op == "across" for leaf in expr.leaves())
        key = id(expr), actors if by_class else species
        if key not in self._known:
            self._known[key] = expr, self._finite(expr, actors)
        return self._known[key][1]

    def _finite(self, expr: Expr, actors: tuple[int, ...]) -> sympy.Expr:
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
            return self._sum(self.layout.members(first))
        if leaf.op == "total":
            return self._total(self.layout.members(first), leaf.args[1])
        if leaf.op in ("age", "partner_age"):
            return AGE if leaf.op == "age" and species[0] == first.name else PARTNER_AGE
        if leaf.op in ("trait", "partner_trait"):
            own = leaf.op == "trait" and species[0] == first.name
            return self.trait((first.name, leaf.args[1]), own)
        if leaf.op == "layer":
            layer = Layer(symbol("l", len(self.layers), first), first)
            return self.layers.setdefault(first, layer).symbol
        if leaf.op in MEANS:
            return self._mean(leaf)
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

    def _mean(self, leaf: Expr) -> sympy.Expr:
        if not (members := self.layout.members(leaf.args[0])):
            return sympy.S.Zero
        name = symbol(leaf.op, len(self.means), leaf.args[0].species.name)
        fresh = Mean(name, members, leaf.op == "everywhere")
        return self.means.setdefault((members, leaf.op), fresh).symbol

    def _sum(self, members: tuple[int, ...]) -> sympy.Expr:
        """In a large model a long sum has a symbol, or each channel would repeat it."""
        compartments = self.layout.compartments
        if (
            len(members) > _LONGEST_SUM
            and len(compartments) - len(self.layout.counters) > FEW_STATES
        ):
            return self._weighted(members, sympy.S.One)
        return sympy.Add(*(compartments[i].density for i in members))

    def _weighted(self, members: tuple[int, ...], weight: sympy.Expr) -> sympy.Symbol:
        name = symbol("w", len(self.totals), self.layout.compartments[members[0]].species)
        return self.totals.setdefault((members, weight), Total(name, members, weight)).symbol

    def _total(self, members: tuple[int, ...], weight: Expr) -> sympy.Expr:
        compartments, terms = self.layout.compartments, []
        personal = (AGE, *(self.trait(key, True) for key in self.traits))
        alike: dict[sympy.Expr, list[int]] = {}
        for i in members:
            if (each := self._lowered(weight, (i,))).has(*personal):
                alike.setdefault(each, []).append(i)
            else:
                terms.append(each * compartments[i].density)
        shared = (TIME, *(layer.symbol for layer in self.layers.values()))
        for each, held in alike.items():
            factor = sympy.S.One
            if each.has(*shared):
                factor, each = each.as_independent(*personal, as_Add=False)
            if each.has(*shared):
                what = "time" if each.has(TIME) else "the place"
                raise InputError(
                    f"the weight '{weight.brief()}' in total() changes with {what}, other than by "
                    f"a factor. Write it as a formula of {what}, times a total of a formula of "
                    f"{'age' if each.has(AGE) else 'traits'}."
                )
            terms.append(factor * self._weighted(tuple(held), each))
        return sympy.Add(*terms)

    def _inherited(self, litter: Litter, parents: tuple[int, ...]) -> Iterator[Assignment]:
        species, given = litter.group.species.name, dict(litter.traits)
        copies = bool(parents) and self.layout.compartments[parents[0]].species == species
        for key, trait in self.model.traits.items():
            if key[0] == species:
                if copies and key[1] not in given:
                    yield Assignment(self.traits[key], self.trait(key, True))
                else:
                    value = self.drawn(given.get(key[1], trait.first), parents)
                    yield Assignment(self.traits[key], value)

    def _offspring(self, rule: Rule, actors: tuple[int, ...]) -> Iterator[Offspring]:
        for litter in rule.litters:
            law, mates = litter.law, None
            if litter.mate is not None and not (mates := self.layout.members(litter.mate)):
                continue
            parents = actors + (mates or ())[:1]  # formulas read only the species of the mate
            if law.random:
                law = self.drawn(law, parents)  # type: ignore[assignment]
            elif is_count(fixed := constant(law.mean, self.values)):
                law = Fixed(sympy.Integer(int(fixed)))
            else:
                raise InputError(f"{law.mean} = {fixed:g} must be a whole number, at least 0.")
            if law.mean != 0:
                traits = tuple(self._inherited(litter, parents))
                yield Offspring(
                    self.layout.newborn(litter.group), law, traits, litter.nearby, mates
                )
        for name in rule.counters:
            yield Offspring(self.layout.counters[name], Fixed(sympy.S.One))

    def _channels(self, rule: Rule, name: str) -> Iterator[Channel]:
        self._roles, self._known = rule.actors, {}
        members = [self.layout.members(group) for group in rule.actors]
        if math.prod(map(len, members)) > MOST_CHANNELS:
            raise InputError(f"it covers over {MOST_CHANNELS} pairs of states. Use fewer states.")
        for actors in itertools.product(*members):
            rate = self.formula(rule.rate, actors)
            either = len(actors) == 2 and actors[0] in members[1] and actors[1] in members[0]
            if either and not rule.nearby:
                rate = rate / 2
            fates = tuple(map(self.layout.moved, actors, (rule.moves, rule.partner_moves)))
            channel = Channel(name, actors, fates, tuple(self._offspring(rule, actors)), rate)
            if rule.changes or rule.steps or rule.nearby:
                species = rule.subject.species.name
                sets = tuple(
                    Assignment(self.traits[species, trait], self.drawn(value, actors))
                    for trait, value in rule.changes
                )
                towards = self.formula(rule.steps[0], actors[:1]) if rule.steps else None
                channel = replace(channel, sets=sets, towards=towards, nearby=rule.nearby)
            if rule.kind in ("chance", "influx"):
                channel = replace(channel, rate=self.chance(rate), miss=self.chance(1 - rate))
            if rate != 0 and (channel.settles or channel.offspring or rule.changes or rule.steps):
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
    traits = tuple(lowering.carried())
    return System(
        tuple(layout.compartments),
        tuple(lowering.slots.values()),
        tuple(lowering.totals.values()),
        steps,
        dict(layout.cycles),
        layout.groups(),
        layout.model.space is not None,
        traits,
        tuple(lowering.layers.values()),
        tuple(lowering.means.values()),
    )
