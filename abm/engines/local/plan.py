"""The rules of a system as the kernel's tables."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from abm.engines.local import code, world
from abm.engines.local.code import Assembler, Program
from abm.engines.local.world import COPIED, FIXED, NONE, SURE
from abm.rules.laws.continuous import Beta, Gamma, LogNormal, Normal, Uniform
from abm.rules.laws.domains import CHANCE, RATE, TOWARDS, Domain, real
from abm.rules.laws.families import COUNT_LAWS
from abm.rules.laws.law import Law, Term
from abm.rules.system.channels import Assignment, Channel, Offspring, Step, System

LAWS: tuple[type[Law], ...] = (*COUNT_LAWS, Normal, Uniform, LogNormal, Gamma, Beta)
NORMAL = LAWS.index(Normal)
FEW_MOVES = 256  # there is always room for these

Fields = dict[str, Any]


def records(dtype: np.dtype, rows: Sequence[Fields]) -> np.ndarray:
    """What a row leaves out is 0."""
    return np.array([tuple(row.get(name, 0) for name in dtype.names or ()) for row in rows], dtype)


def _range(name: str, ends: tuple[int, int]) -> Fields:
    return {f"first_{name}": ends[0], f"end_{name}": ends[1]}


class Plan:
    """Formula 0 is the prologue. The columns are the traits, and then each aged species' births."""

    def __init__(self, system: System) -> None:
        self.system, compartments = system, system.compartments
        self.aged = list(dict.fromkeys(compartments[i].species for i in system.aged))
        self.traits: dict[str, list[int]] = defaultdict(list)
        self.indices = []  # of each trait in its row
        for k, trait in enumerate(system.traits):
            self.indices.append(bool(self.aged) + len(self.traits[trait.species]))
            self.traits[trait.species].append(k)
        self.width = max(self.indices, default=bool(self.aged) - 1) + 1
        self.rowed = np.array([c.aged or bool(self.traits[c.species]) for c in compartments])
        self.channels: list[Channel] = []
        self.firsts: list[int] = []  # the first channel of each step
        self.named = [("", RATE)]  # the rule and the domain of each formula
        self.watched: set[int] = set()  # the columns that rates read
        self._assembler, self._programs = Assembler(system, self.indices), list[Program]()
        self._draws: list[Fields] = []
        self._litters: list[Fields] = []
        rows = []
        for step in system.steps:
            self.firsts.append(len(self.channels))
            self.channels += step.channels + step.oldest
            rows += [self._channel(each) for each in step.channels + step.oldest]
        self._rows = rows
        self.tables = self._tables()
        self.registers = np.array([*self._assembler.registers, 0.0])
        laws = {draw["law"] for draw in self._draws}
        self.draws_others = bool(laws - {COPIED, SURE, FIXED, NORMAL})
        self.longest_law = max((d["end"] - d["first"] for d in self._draws), default=0)

    def _age_column(self, compartment: int) -> int:
        held = self.system.compartments[compartment]
        return len(self.system.traits) + self.aged.index(held.species) if held.aged else NONE

    def _formula(self, rule: str, what: Domain, formula: Any, actors: Sequence[int]) -> int:
        own, its = (*(max(self._age_column(each), 0) for each in actors), 0, 0)[:2]
        self._programs.append(
            self._assembler.program(sympy.sympify(formula), own, its, what is RATE)
        )
        self.named.append((rule, what))
        return len(self._programs)

    def _draw(self, rule: str, law: Law | int, terms: Sequence[Term], actors: Any) -> Fields:
        first = len(self.named)
        for what, formula in terms:
            self._formula(rule, what, formula, actors)
        kind, count = (law, 1) if isinstance(law, int) else (LAWS.index(type(law)), law.arguments)
        arguments = count if isinstance(count, int) else len(count)
        self._draws.append(
            {"law": kind, "first": first, "arguments": arguments, "end": len(self.named)}
        )
        return self._draws[-1]

    def _assign(self, rule: str, given: Sequence[Assignment], actors: Any) -> tuple[int, int]:
        for each in given:
            trait, drawn = self.system.traits[each.trait], each.value
            if isinstance(drawn, Law):
                draw = self._draw(rule, drawn, drawn.terms, actors)
            else:
                terms = [Term(real(f"new {trait.name}"), drawn)]
                draw = self._draw(rule, COPIED if drawn == trait.own else SURE, terms, actors)
            draw["trait"] = each.trait
        return len(self._draws) - len(given), len(self._draws)

    def _litter(self, channel: Channel, young: Offspring) -> Fields:
        parents = channel.actors if young.mates is None else (channel.actors[0], *young.mates[:1])
        row = {"target": young.target, "nearby": young.nearby, "draw": FIXED, "first_mate": NONE}
        row |= _range("trait", self._assign(channel.rule, young.traits, parents))
        if young.mates is not None:
            row |= _range("mate", self._assembler.listed(young.mates))
        if not young.law.random:
            return row | {"number": float(young.mean)}
        self._draw(channel.rule, young.law, young.terms, parents)
        return row | {"draw": len(self._draws) - 1}

    def _channel(self, channel: Channel) -> Fields:
        rule, actors, towards = channel.rule, channel.actors, channel.towards
        fates = [NONE if fate is None else fate for fate in channel.fates]
        rate = self._formula(rule, RATE if channel.miss is None else CHANCE, channel.rate, actors)
        row: Fields = {"rate": rate, "nearby": channel.nearby, "towards": NONE}
        row |= zip(("actor", "partner"), (*actors, NONE, NONE), strict=False)
        row |= zip(("fate", "partner_fate"), (*fates, NONE, NONE), strict=False)
        lives = bool(actors) and fates[0] != NONE
        row |= _range("set", self._assign(rule, channel.sets if lives else (), actors))
        row["steps"] = lives and towards is not None
        if lives and towards is not None and not (towards.is_number and 0 < towards < math.inf):
            row["towards"] = self._formula(rule, TOWARDS, towards, actors)
        row["moves"] = bool(actors) and (fates[0] != actors[0] or bool(channel.sets))
        litters = [self._litter(channel, young) for young in channel.offspring]
        self._litters += litters
        row |= _range("litter", (len(self._litters) - len(litters), len(self._litters)))
        row["bulky"] = sum(each.get("number", math.inf) for each in litters) > FEW_MOVES - 2
        program = self._programs[rate - 1]
        row["personal"] = bool(program.read(code.OWN, code.OWN_AGE))
        row["paired"] = bool(program.read(code.PARTNER, code.ITS_AGE))
        row["programs"] = self._programs[rate - 1 :]
        return row

    def _tables(self) -> dict[str, np.ndarray]:
        assembler, totals = self._assembler, list[Fields]()
        for total in assembler.totals:
            weight = self._formula("", real("weight"), total.weight, total.members[:1])
            drifts = bool(self._programs[-1].read(code.NOW, code.OWN_AGE))
            totals.append({"weight": weight, "drifts": drifts})
            totals[-1] |= _range("member", assembler.listed(total.members))
        self._drifting = {k for k, total in enumerate(totals) if total["drifts"]}
        self._readers: dict[int, list[int]] = defaultdict(list)
        self.drifts: list[bool] = []  # by step: whether its rates change as time passes
        summed = np.zeros((len(self.system.steps), len(totals)), bool)
        kinds = [self._kinds(k, step, summed[k]) for k, step in enumerate(self.system.steps)]
        for k, row in enumerate(totals):
            row |= _range("reader", assembler.listed(self._readers[k]))
        prologue = Program(
            len(assembler.code), len(assembler.code + assembler.prologue), 0, frozenset()
        )
        formulas = [
            program._asdict() | {"low": what.low, "high": what.high, "whole": what.whole}
            for program, (_, what) in zip([prologue, *self._programs], self.named, strict=True)
        ]
        return {
            "code": np.array(assembler.code + assembler.prologue, world.OPERATION),
            "knots": np.ascontiguousarray(assembler.tables),
            "formulas": records(world.FORMULA, formulas),
            "draws": records(world.DRAW, self._draws),
            "litters": records(world.LITTER, self._litters),
            "channels": records(world.CHANNEL, self._rows),
            "kinds": np.array(kinds),
            "totals": records(world.TOTAL, totals),
            "summed": summed,
            "lists": np.array(assembler.lists, np.int32),
        }

    def _readings(self, number: int, step: Step) -> tuple[Any, Any, set[int]]:
        """By compartment, the channels whose bounds read it here, and a step away.

        Then those that are read everywhere. In a pulse, the first are the channels that act on it.
        """
        here, there = defaultdict[int, set[int]](set), defaultdict[int, set[int]](set)
        distant, lists, drifts = set[int](), self._assembler.lists, False
        for k, channel in enumerate(step.channels, self.firsts[number]):
            row = self._rows[k]
            for role, actor in enumerate(channel.actors):
                (there if role and channel.nearby else here)[actor].add(k)
            if not step.flow:
                continue
            rate: Program = row["programs"][0]
            for compartment, _ in rate.read(code.DENSITY):
                here[compartment].add(k)
            for first, end in rate.read(code.NEARBY):
                for compartment in lists[first:end]:
                    there[compartment].add(k)
            for total, _ in rate.read(code.TOTAL):
                self._readers[total].append(k)
                row["drifts"] = row.get("drifts") or total in self._drifting
            distant.update(i for first, end in rate.read(code.EVERYWHERE) for i in lists[first:end])
            carried = rate.read(code.OWN, code.PARTNER, code.OWN_AGE, code.ITS_AGE)
            self.watched.update(column for _, column in carried)
            drifts |= bool(row.get("drifts") or rate.read(code.NOW, code.OWN_AGE, code.ITS_AGE))
        self.drifts.append(drifts)
        return here, there, distant

    def _kinds(self, number: int, step: Step, summed: np.ndarray) -> np.ndarray:
        here, there, distant = self._readings(number, step)
        first, listed, weighed = self.firsts[number], self._assembler.listed, defaultdict(list)
        for row in self._rows[first : first + len(step.channels + step.oldest)]:
            read = [[total for total, _ in each.read(code.TOTAL)] for each in row["programs"]]
            summed[[total for each in read for total in each]] = True
            row["rereads"] = any(self._drifting.intersection(each) for each in read[1:])
        for total in np.flatnonzero(summed).tolist():
            for member in self._assembler.totals[total].members:
                weighed[member].append(total)
        oldest = {c.actors[0]: k for k, c in enumerate(step.oldest, first + len(step.channels))}
        aged, rows = {i: k for k, i in enumerate(self.system.aged)}, []
        for i, compartment in enumerate(self.system.compartments):
            traits = self.traits[compartment.species] or [0]
            rows.append(
                _range("here", listed(sorted(here[i])))
                | _range("there", listed(sorted(there[i])))
                | _range("total", listed(weighed[i]))
                | _range("trait", (traits[0], traits[0] + len(self.traits[compartment.species])))
                | {"age": self._age_column(i), "oldest": oldest.get(i, NONE)}
                | {"aged": aged.get(i, NONE), "rowed": self.rowed[i], "distant": i in distant}
            )
        return records(world.KIND, rows)


plan_of = lru_cache(maxsize=64)(Plan)
