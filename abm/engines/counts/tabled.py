"""The parts of the kernel of a flow that is too large to write out.

Compiling takes longer, and more than in proportion, for every channel and operation in the source.
So here the kernel reads them from tables, and one kernel serves all such flows. It does the same
arithmetic in the same order, a few times more slowly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from abm.compiled import subroutine
from abm.engines.core.formulas import evaluator
from abm.engines.core.tables import (
    ACTOR,
    END_ARGUMENT,
    END_LITTER,
    FATE,
    FIRST_LITTER,
    FIRST_TERM,
    LAW,
    NONE,
    NUMBER,
    RANDOM,
    TARGET,
    formulas,
    tabulate,
)
from abm.engines.counts import windows
from abm.engines.kernels.litters import draw_sum
from abm.rules.formula.operations import PRIMITIVES
from abm.rules.formula.printing import SIGNS, factors
from abm.rules.formula.symbolic import nodes, split
from abm.rules.system.channels import System

# The most that is written out.
_CHANNELS, _COMPARTMENTS, _OPERATIONS = 128, 100, 1000


class Network(NamedTuple):
    """A flow as tables. The kernel's registers hold the densities, the constants, then results."""

    channels: np.ndarray
    litters: np.ndarray
    domains: np.ndarray
    code: np.ndarray  # rows of: the primitive, the register of its result, those of its operands
    homes: np.ndarray  # the register of each formula; of a rate, its part that reads densities
    scales: np.ndarray  # the rest of each rate, times a power of the size
    registers: np.ndarray  # by register and lane
    up_to: np.ndarray  # the running sum of the propensities, by channel and lane
    arguments: np.ndarray  # of one law
    constants: np.ndarray  # their registers
    timed: np.ndarray  # each channel's first row in `Windows.rows`; 0 if it has none
    timed_terms: np.ndarray  # rows of: a register, and the row that holds its value


@lru_cache(maxsize=256)
def is_large(system: System, step: int) -> bool:
    channels = system.steps[step].channels
    if len(channels) > _CHANNELS or len(system.compartments) > _COMPARTMENTS:
        return True
    parts = {part for each in formulas(channels) for part in nodes(each.expression)}
    return sum(len(part.args) for part in parts) > _OPERATIONS


class _Program:
    def __init__(self, system: System, step: int) -> None:
        self.densities, channels = frozenset(system.densities), system.steps[step].channels
        self.homes = {density: i for i, density in enumerate(system.densities)}
        self.count = len(self.homes)
        self.constants: dict[int, sympy.Expr] = {}
        self.code: list[list[int]] = []
        every, plan = (
            [each.expression for each in formulas(channels)],
            windows.plan_of(system, step),
        )
        every[: len(channels)] = windows.rests_of(system, step)
        self.timed = [plan.row(k) if k in plan.parts else 0 for k in range(len(channels))]
        self.homes |= {term: self._fresh() for term in plan.terms}
        self.timed_terms = [(self.homes[term], plan.term_row(term)) for term in plan.terms]
        varying = [not rate.free_symbols <= system.steady for rate in every[: len(channels)]]
        self.scales = [sympy.S.One if v else rate for v, rate in zip(varying, every, strict=False)]
        every[: len(channels)] = [
            r if v else sympy.S.One for v, r in zip(varying, every, strict=False)
        ]
        self.results = np.array(list(map(self._home, every)), np.int64)
        self.tables = tabulate(channels)
        # Timed terms are checked as they are read.
        self.tables.domains[[each in plan.terms for each in every]] = -np.inf, np.inf, 0

    def _varies(self, node: sympy.Expr) -> bool:
        return not self.densities.isdisjoint(node.free_symbols)

    def _fresh(self) -> int:
        self.count += 1
        return self.count - 1

    def _home(self, node: sympy.Expr) -> int:
        if node in self.homes:
            return self.homes[node]
        if self._varies(node):
            name, operands = factors(*split(node))
            sources, arity = list(map(self._home, operands)), PRIMITIVES[name].arity
            while True:
                home, spare = self._fresh(), [0] * (3 - arity)
                self.code.append([list(PRIMITIVES).index(name), home, *sources[:arity], *spare])
                if len(sources := [home, *sources[arity:]]) == 1:
                    break
        else:
            self.constants[home := self._fresh()] = node
        self.homes[node] = home
        return home


_program = lru_cache(maxsize=32)(_Program)


def constants(system: System, step: int) -> Callable[..., tuple[Any, ...]]:
    """Evaluates what the registers of `Network.constants` hold."""
    return evaluator(*_program(system, step).constants.values())


def network(
    system: System, step: int, parameters: Mapping[str, Any], size: float, width: int
) -> Network:
    program, channels = _program(system, step), system.steps[step].channels
    registers = np.zeros((program.count, width))
    registers[list(program.constants)] = np.reshape(constants(system, step)(parameters), (-1, 1))
    powers = [size ** (1 - len(channel.actors)) for channel in channels]
    return Network(
        *program.tables,
        np.array(program.code, np.int64).reshape(-1, 5),
        program.results,
        np.multiply(evaluator(*program.scales)(parameters), powers),
        registers,
        np.zeros((len(channels), width)),
        np.zeros(max((len(young.terms) for c in channels for young in c.offspring), default=0)),
        np.array(list(program.constants), np.int64),
        np.array(program.timed, np.int64),
        np.array(program.timed_terms, np.int64).reshape(-1, 2),
    )


@subroutine
def fire(
    net: Network,
    counts: np.ndarray,
    numbers: np.ndarray,
    column: int,
    index: int,
    share: float,
    born: np.ndarray,
) -> int:
    """Fire the channel that `share` falls on, in lane `index`. Gives it, or −1 if rounding
    picked none. Random litters are added up in `born`, by compartment, unless that is empty.
    """
    k, end = 0, len(net.channels)
    while k < end:
        middle = (k + end) // 2
        k, end = (k, middle) if share < net.up_to[middle, index] else (middle + 1, end)
    if k == len(net.channels):
        return -1
    for role in range(2):
        if net.channels[k, ACTOR + role] != NONE:
            counts[net.channels[k, ACTOR + role], column] -= 1
        if net.channels[k, FATE + role] != NONE:
            counts[net.channels[k, FATE + role], column] += 1
    for j in range(net.channels[k, FIRST_LITTER], net.channels[k, END_LITTER]):
        litter, young = net.litters[j], float(net.litters[j, NUMBER])
        if young == RANDOM:
            count = litter[END_ARGUMENT] - litter[FIRST_TERM]
            for i in range(count):
                net.arguments[i] = net.registers[net.homes[litter[FIRST_TERM] + i], index]
            young = draw_sum(numbers, column, litter[LAW], net.arguments[:count], 1.0)
            if len(born):
                born[litter[TARGET]] += young
        counts[litter[TARGET], column] += young
    return k


def population(system: System) -> str:
    return f"population_of(counts, {len(system.counters)}, block)"


PROPENSITIES = (
    "work_out(values, counts, block, size)",
    "total, valid = sum_propensities(values, counts, block, counts)",  # no row is read
)
TIMED_SUM = (
    "total, valid = sum_propensities(values, counts, block, windows.rows)\n"
    "stale = is_stale(values, windows, counts, block)"
)
TIMED_TERMS = "take_terms(values, windows, block)"
TIMED_HELPERS = """

@inline
def is_stale(net, windows, counts, block):
    stale, first = spread(0.0) > 0.0, FIRST + EACH * len(windows.channels)
    for k in windows.channels:
        top = load(windows.rows, net.timed[k] + TOP, block)
        stale = stale | (absolute(load(windows.rows, net.timed[k] + WEIGHT, block)) * top == inf)
    for place in range(len(windows.cells)):
        count = load(counts, windows.cells[place], block)
        stale = stale | (count < load(windows.rows, first + 2 * place, block))
        stale = stale | (count > load(windows.rows, first + 2 * place + 1, block))
    return stale


@inline
def take_terms(net, windows, block):
    for i in range(len(net.timed_terms)):
        term = load(windows.rows, net.timed_terms[i, 1], block)
        store(net.registers, net.timed_terms[i, 0], 0, where(term == term, term, 0.0))
"""
_HELPERS = """\
from abm.compiled import inline
from abm.engines.core.tables import ACTOR, END_LITTER, FIRST_LITTER, FIRST_TERM, HIGH, LOW, MEAN
from abm.engines.core.tables import NONE, NUMBER, PARTNER, RANDOM, WHOLE
from abm.engines.counts.tabled import fire
from abm.engines.counts.windows import BELOW, EACH, FIRST, TOP, WEIGHT


@inline
def take_in(net, table, block):
    for i in range(len(net.constants)):
        store(net.registers, net.constants[i], 0, load(table, i, block))


@inline
def population_of(counts, counters, block):
    population = spread(0.0)
    for i in range(len(counts) - counters):
        population = population + load(counts, i, block)
    return population


@inline
def work_out(net, counts, block, size):
    registers, code = net.registers, net.code
    for i in range(len(counts)):
        store(registers, i, 0, load(counts, i, block) / size)
    for row in range(len(code)):
        op, a = code[row, 0], load(registers, code[row, 2], 0)
        b, c = load(registers, code[row, 3], 0), load(registers, code[row, 4], 0)
{branches}
        store(registers, code[row, 1], 0, a)


@inline
def sum_propensities(net, counts, block, rows):
    channels, litters, total = net.channels, net.litters, spread(0.0)
    valid = total == 0.0
    for k in range(len(channels)):
        actor, partner = channels[k, ACTOR], channels[k, PARTNER]
        combinations = spread(1.0) if actor == NONE else load(counts, actor, block)
        if partner != NONE:
            others = load(counts, partner, block) - (1.0 if partner == actor else 0.0)
            combinations = combinations * others
        rate = net.scales[k] * combinations * load(net.registers, net.homes[k], 0)
        propensity = where(combinations > 0.0, rate, 0.0)
        row = net.timed[k]
        if row:
            store(rows, row + WEIGHT, block, propensity)
            store(rows, row + BELOW, block, total)
            bound = absolute(propensity) * load(rows, row + TOP, block)
            propensity = where(propensity == 0.0, 0.0, bound)
        valid = valid & (propensity >= 0.0)
        for j in range(channels[k, FIRST_LITTER], channels[k, END_LITTER]):
            if litters[j, NUMBER] == RANDOM:
                for f in range(litters[j, FIRST_TERM], litters[j, MEAN] + 1):
                    term = load(net.registers, net.homes[f], 0)
                    holds = (term >= net.domains[f, LOW]) & (term <= net.domains[f, HIGH])
                    if net.domains[f, WHOLE]:
                        holds = holds & (floor(term) == term)
                    valid = valid & (holds | (propensity == 0.0))
        total = total + propensity
        store(net.up_to, k, 0, total)
    return total, valid
"""


def helpers() -> str:
    def branches() -> Iterator[str]:
        for number, (name, row) in enumerate(PRIMITIVES.items()):
            operands = "abc"[: row.arity]
            value = (
                SIGNS[name].join(operands) if name in SIGNS else f"{name}({', '.join(operands)})"
            )
            yield f"        {'elif' if number else 'if'} op == {number}:\n            a = {value}"

    return _HELPERS.format(branches="\n".join(branches()))


def changes(traced: bool) -> Iterator[str]:
    yield "for i in range(len(share)):"
    yield "    if lane(where(firing, 1.0, 0.0), i):"
    if traced:
        yield "        entry = journal[int(lane(fired, 0))]"
    born = "entry[4:] if i == 0 else entry[:0]" if traced else "values.arguments[:0]"
    yield f"        k = fire(values, counts, numbers, block + i, i, lane(share, i), {born})"
    if traced:
        yield "        if i == 0:"
        yield "            entry[0], entry[1] = lane(clock, 0), k"
