"""Spells the rules out as channels for a reader: with names kept, and sums left unexpanded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy
from sympy.core.function import AppliedUndef

from abm.display.describe.notation import Glyph, read_symbol
from abm.rules.formula.expressions import LEAVES, Expr, as_expr
from abm.rules.formula.operations import WORDS
from abm.rules.formula.symbolic import build
from abm.rules.formula.table import Table
from abm.rules.language.species import MEANS, Group
from abm.rules.laws.choice import Choice
from abm.rules.laws.law import Law
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Assignment
from abm.rules.system.layout import Layout
from abm.rules.system.lowering import Lowering
from abm.rules.system.setup import Setup

PARAMETER, FORMULA, DENSITY, OPERATOR = range(4)  # the order of the factors in a product


@dataclass(frozen=True)
class Name:
    """How a symbol or function of the equations is written."""

    text: str
    glyph: Glyph
    kind: int
    cycle: int | None = None  # given where its argument is a year class, not an age
    species: str = ""  # whose year class that is


class Accumulation(sympy.Expr):
    """Of (body, variable, low, high). SymPy's own would move a body's cases outside the sign."""

    is_commutative = True

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        body, variable, low, high = self.args
        return (body.free_symbols - {variable}) | low.free_symbols | high.free_symbols

    def _eval_subs(self, old: sympy.Expr, new: sympy.Expr) -> sympy.Expr | None:
        return self if old == self.args[1] else None


class Integral(Accumulation):
    pass


class Sum(Accumulation):
    pass


class Spelling(Lowering):
    """A lowering whose formulas hold the names that the model's author used."""

    def __init__(self, setup: Setup) -> None:
        layout = Layout(setup.model, setup.parameters, setup.system.cycles)
        super().__init__(layout, setup.parameters)
        self.names: dict[str, Name] = {}
        self.definitions: dict[sympy.Expr, sympy.Expr] = {}
        self._tables: dict[str, list[Table]] = {}
        self.sums: dict[sympy.Expr, sympy.Expr] = {}
        for compartment in range(len(self.layout.compartments)):
            self.density(compartment)  # terms are ordered as `names` is

    def _make(self, name: Name, *arguments: sympy.Expr | int) -> sympy.Expr:
        key = f"{name.kind} {name.text} {name.species} {len(arguments)}"
        self.names[key] = name
        return sympy.Function(key)(*arguments) if arguments else sympy.Symbol(key)

    def _glyph(self, species: str, *labels: str | None) -> Glyph:
        return read_symbol(self.model[species].symbol, species).under(*filter(None, labels))

    def density(self, compartment: int) -> sympy.Expr:
        """The density of a compartment, over all ages and traits."""
        return self.at(compartment)

    def at(self, compartment: int, *values: sympy.Expr) -> sympy.Expr:
        """Its density as a function of these values of its age and traits."""
        held = self.layout.compartments[compartment]
        glyph = self._glyph(held.species, held.state) if held.species else Glyph(held.name)
        if held.year_class is not None:
            text, cycle = held.name.rpartition(".")[0], self.layout.cycles[held.species]
            name = Name(text, glyph, DENSITY, cycle, held.species)
            return self._make(name, held.year_class, *values)
        return self._make(Name(held.name, glyph, DENSITY), *values)

    def read_density(self, compartment: int) -> sympy.Expr:
        """The same, to be defined among the symbols if it is a sum over ages or traits."""
        whole = self.density(compartment)
        if variables := self.variables(compartment):
            self.sums[whole] = self.over(self.profile(compartment), compartment, variables)
        return whole

    def trait(self, key: tuple[str, str], own: bool) -> sympy.Symbol:
        return self.trait_as(key, "" if own else "other")

    def trait_as(self, key: tuple[str, str], whose: str) -> sympy.Symbol:
        """A variable for a trait: its bare name, or with "other", "old", "new" or "any"."""
        text = f"{whose}_{key[1]}" if whose else key[1]
        glyph = Glyph(key[1], (whose,) if whose else ())
        return self._make(Name(text, glyph, FORMULA, species=f"{key[0]} {whose}"))

    def _keys(self, compartment: int) -> list[tuple[str, str]]:
        species = self.layout.compartments[compartment].species
        return [key for key in self.traits if key[0] == species]

    def variables(self, compartment: int, own: bool = True) -> list[sympy.Symbol]:
        """The age and traits of an individual in a compartment, or of a partner there."""
        ages = [AGE if own else PARTNER_AGE] * self.layout.compartments[compartment].aged
        return ages + [self.trait(key, own) for key in self._keys(compartment)]

    @cached_property
    def swap(self) -> dict[sympy.Symbol, sympy.Symbol]:
        """Exchanges an individual's variables and its partner's."""
        pairs = [(self.trait(key, True), self.trait(key, False)) for key in self.traits]
        return {a: b for pair in [(AGE, PARTNER_AGE), *pairs] for a, b in (pair, pair[::-1])}

    def profile(self, compartment: int, own: bool = True) -> sympy.Expr:
        """The density of a compartment for each unit of age and of its traits."""
        return self.at(compartment, *self.variables(compartment, own))

    def _function(self, word: str, *arguments: sympy.Expr) -> sympy.Expr:
        return self._make(Name(word, Glyph(word), OPERATOR), *arguments)

    def kernel(self, given: Assignment) -> sympy.Expr:
        """The chance that a formula or a law gives the new value of a trait."""
        value, new = given.value, self.trait_as(list(self.traits)[given.trait], "new")
        if isinstance(value, Choice):
            value = self._function(value.name, *(part for pair in value.table for part in pair))
        elif isinstance(value, Law):
            value = self._function(value.name, *value.arguments)
        return self._function("lands", new, value)

    def moved(self, how: str, term: sympy.Expr, *towards: sympy.Expr) -> sympy.Expr:
        """A term under one of the sums over neighbours, with its parameters in front."""
        varying = (
            s for s in term.free_symbols if s.name not in self.names or self.names[s.name].kind
        )
        outside, inside = term.as_independent(*varying, *term.atoms(AppliedUndef), as_Add=False)
        return outside * self._function(how, inside, *towards) if term != 0 else term

    def max_age(self, compartment: int) -> sympy.Expr:
        species = self.model[self.layout.compartments[compartment].species]
        return self.formula(as_expr(species.max_age), ())

    def over(
        self, term: sympy.Expr, compartment: int, variables: Sequence[sympy.Symbol]
    ) -> sympy.Expr:
        """A term summed over some of the age and traits of a compartment."""
        keys = {self.trait(k, own): k for k in self._keys(compartment) for own in (True, False)}
        for variable in reversed(variables):
            outside, inside = term.as_independent(variable, as_Add=False)
            if variable in keys:
                trait = self.model.traits[keys[variable]]
                ends = (self.formula(end, ()) for end in (trait.low, trait.high))
                term = outside * (Integral if trait.step is None else Sum)(inside, variable, *ends)
            else:
                term = outside * Integral(inside, variable, sympy.S.Zero, self.max_age(compartment))
        return term

    def chance(self, formula: sympy.Expr) -> sympy.Expr:
        return formula

    def formula(self, expr: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        return self._lowered(expr, actors)

    def _lowered(self, expr: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        if expr.op in LEAVES:
            plain = self.leaf(expr, actors)
        elif expr.op == "table":
            plain = self._table(expr.args[0], self._lowered(expr.args[1], actors))
        else:
            plain = build(WORDS[expr.op].name, *(self._lowered(each, actors) for each in expr.args))
        if expr.alias is None or expr.is_condition:
            return plain
        return self._named(plain, *expr.alias)

    def _table(self, table: Table, x: sympy.Expr) -> sympy.Expr:
        """Different tables of one name are numbered, in the order in which they are read."""
        namesakes = self._tables.setdefault(table.name, [])
        namesakes += [table] * (table not in namesakes)
        place = namesakes.index(table)
        text = f"{table.name}{place + 1}" if place else table.name
        return self._make(Name(text, Glyph(text), FORMULA, species="table"), x)

    def _named(self, plain: sympy.Expr, text: str, symbol: str) -> sympy.Expr:
        """A name for a formula, unless the formula differs between year classes."""
        listed = (self.names[call.name] for call in plain.atoms(AppliedUndef))
        if plain.is_Number or any(name.kind == PARAMETER for name in listed):
            return plain
        name = Name(text, read_symbol(symbol, text), FORMULA)
        ages = [age for age in (AGE, PARTNER_AGE) if age in plain.free_symbols]
        usual = dict(zip(ages, (AGE, PARTNER_AGE), strict=False))
        meaning = plain.subs(usual, simultaneous=True) if ages == [PARTNER_AGE] else plain
        traits = (self.trait(key, own) for own in (True, False) for key in self.traits)
        rest = [trait for trait in traits if trait in plain.free_symbols] + [TIME] * plain.has(TIME)
        if (own := self._make(name, *usual.values(), *rest)) == meaning:
            return plain
        if self.definitions.setdefault(own, meaning) != meaning:
            return plain
        return self._make(name, *ages, *rest)

    def leaf(self, leaf: Expr, actors: tuple[int, ...]) -> sympy.Expr:
        if leaf.op == "time":
            return TIME
        first = leaf.args[0]
        if leaf.op == "environment":
            return self._make(Name(first.name, Glyph(first.name), FORMULA), TIME)
        if leaf.op == "density":
            return self._group(first)
        if leaf.op == "total":
            members = self.layout.members(first)
            total = sympy.Add(*(self.summed(self.formula(leaf.args[1], (i,)), i) for i in members))
            return total.xreplace(
                {self.trait(k, True): self.trait_as(k, "any") for k in self.traits}
            )
        if leaf.op == "layer":
            return self._make(Name(str(leaf), Glyph("land", (first,)), FORMULA))
        if leaf.op in MEANS:
            return self._function(leaf.op, self._group(first))
        plain = super().leaf(leaf, actors)
        if leaf.op not in ("parameter", "across") or plain.is_Number:
            return plain
        parameter = self.model.parameters[first]
        if isinstance(self.values[first], str):
            return self._named(plain, first, parameter.symbol)
        glyph = read_symbol(parameter.symbol, first)
        if not isinstance(self.values[first], tuple):
            return self._make(Name(first, glyph, PARAMETER))
        species = leaf.args[1].species.name
        year_class = self.layout.compartments[self.actor_of(leaf.args[1], actors)].year_class or 0
        name = Name(first, glyph, PARAMETER, self.layout.cycles[species], species)
        return self._make(name, year_class)

    def summed(
        self, weight: sympy.Expr, compartment: int, own: bool = True, nearby: bool = False
    ) -> sympy.Expr:
        """The sum of a weight over the individuals of a compartment, here or one step away."""
        variables = self.variables(compartment, own)
        read = weight.free_symbols & set(variables)
        density = self.profile(compartment, own) if read else self.read_density(compartment)
        term = weight * (self.moved("outward", density) if nearby else density)
        return self.over(term, compartment, variables if read else ())

    def _group(self, group: Group) -> sympy.Expr:
        parts = [self.read_density(i) for i in self.layout.members(group)]
        if len(parts) < 2 or len(group.labels) > 1:
            return sympy.Add(*parts)
        glyph = self._glyph(group.species.name, *group.labels[0])
        whole = self._make(Name(str(group), glyph, DENSITY))
        self.sums[whole] = sympy.Add(*parts)
        return whole
