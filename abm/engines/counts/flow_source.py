"""Writes the kernel of a flow: Gillespie's direct method, with a replicate in each SIMD lane.

Every lane holds its own clock, stream and next draws. A lane that has reached its next mark
stands still while the others catch up, and keeps its draws, so neither its neighbours nor the
recording can change what it does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from textwrap import indent

import sympy

from abm.engines.core.tables import code
from abm.engines.counts import tabled, timed_source, windows
from abm.engines.counts.timed_source import cell, put
from abm.rules.formula.printing import source
from abm.rules.laws.discrete import Poisson
from abm.rules.laws.law import CountLaw
from abm.rules.system.channels import TIME, Channel, Offspring, System

_TEMPLATE = """\
from abm.engines.counts.batch import BUDGET, CLOCK, DRAWN, EVENTS, HORIZON, PATIENCE, PICK
from abm.engines.counts.batch import RUNNING, STEPS, WAIT
from abm.engines.counts.marks import next_marks, record
from abm.engines.kernels.lane_math import *
from abm.engines.kernels.lanes import lane, makers, some, store, where, with_lane
from abm.engines.kernels.litters import draw_sum
from abm.engines.kernels.pointers import stopped
from abm.engines.kernels.samplers import poisson_lanes
from abm.engines.kernels.streams import redraw_event, store_state

load, spread = makers({width})
{helpers}

@kernel(allocates=False)
def flow(counts, streams, numbers, ledger, {given}, size, limits, marks, rows, stop, journal):
    cap, first, large = limits
{constants}
    for block in range(0, counts.shape[1], {width}):
{loads}
        singly = where(load(ledger, HORIZON, block) > 0.0, 0.0, load(ledger, RUNNING, block))
        running, mark = next_marks(singly, marks, ledger, block)
        clock, fired = load(ledger, CLOCK, block), spread(0.0)
        budget = load(ledger, BUDGET, block) - load(ledger, STEPS, block)
        patience = first + load(ledger, PATIENCE, block) - load(ledger, STEPS, block)
{pause}
        a, b = load(streams, 0, block), load(streams, 1, block)
        state = a, b, load(streams, 2, block), load(streams, 3, block)
        wait, pick = load(ledger, WAIT, block), load(ledger, PICK, block)
        state, wait, pick = redraw_event(load(ledger, DRAWN, block) == 0.0, state, wait, pick)
        while some(running) and not stopped(stop):
            while True:
{propensities}
                firing = sound & (wait < (mark - clock) * total)
                if not some(firing) or stopped(stop):
                    break
                if {width} == 1:  # it is firing, and saying so frees the next draw from this test
                    firing = spread(0.0) == 0.0
                clock = where(firing, clock + wait / total, clock)
                share = pick * total
{changes}
                fired = where({happens}, fired + 1.0, fired)
                state, wait, pick = redraw_event(firing, state, wait, pick)
{stores}
            arrived = where(sound, 1.0, 0.0)
            record(arrived, counts, rows, ledger, block)
            running, mark = next_marks(arrived, marks, ledger, block)
        store_state(streams, block, state)
        store(ledger, CLOCK, block, clock)
        store(ledger, DRAWN, block, spread(1.0))
        store(ledger, WAIT, block, wait)
        store(ledger, PICK, block, pick)
        store(ledger, STEPS, block, load(ledger, STEPS, block) + fired)
        store(ledger, EVENTS, block, load(ledger, EVENTS, block) + fired)
"""


def constant_part(rate: sympy.Expr, system: System) -> sympy.Expr:
    """A rate that reads no density is worked out once, outside the kernel."""
    return rate if rate.free_symbols.isdisjoint(system.densities) else sympy.S.One


def has_inputs(system: System, step: int) -> bool:
    """If so, the kernel is given its usual values, a table with each lane's, and `Windows`."""
    return not system.read_by(step) <= {*system.steady, *system.densities}


def _block(lines: Iterable[str], depth: int) -> str:
    return indent("\n".join(lines), "    " * depth)


def _by_channel(values: Sequence[str]) -> str:
    """The value that belongs to the channel picked in each lane; 0 if rounding picked none."""
    text = following = "0.0"
    for number, value in reversed(list(enumerate(values))):
        if value != following:
            text, following = f"where(share < up_to_{number}, {value}, {text})", value
    return text


def _sound(channels: Sequence[Channel], population: str, checks: Sequence[str]) -> str:
    """Whether a lane may go on."""
    checks = ["running", "(total < inf)", "(fired < budget)", *checks]
    if any(channel.offspring for channel in channels):
        checks.append(f"({population} <= where(fired < patience, cap, small))")
    return f"sound = {' & '.join(checks)}"


def _pause(channels: Sequence[Channel], population: str) -> Iterator[str]:
    """A large population stands still for bulk steps, once it is out of patience."""
    if any(channel.offspring for channel in channels):
        yield "small = min(cap, large - 1.0)"
    else:  # a small one then stays small, and need not be watched
        yield f"pauses = ({population} >= large) & (patience < budget)"
        yield "budget = where(pauses, patience, budget)"


class _Writer:
    def __init__(self, system: System, step: int, doubtful: frozenset[int]) -> None:
        self.system, self.channels, self.doubtful = system, system.steps[step].channels, doubtful
        self.plan = windows.plan_of(system, step)
        self.counts = [f"n{density.name[1:]}" for density in system.densities]
        self.population = " + ".join(self.counts[: system.living])
        rates = windows.rests_of(system, step)
        varying = [sympy.S.One if constant_part(rate, system) == rate else rate for rate in rates]
        young = [young for channel in self.channels for young in channel.random_offspring]
        terms = list(dict.fromkeys(term.value for each in young for term in each.terms))
        terms = [term for term in terms if not term.has(TIME)]
        self.read = set().union(*(formula.free_symbols for formula in varying + terms))
        self.shared, short = sympy.cse(varying + terms, sympy.numbered_symbols("shared_"))
        self.varying = short[: len(varying)]
        self.terms = dict(zip(terms, short[len(varying) :], strict=True))

    def constants(self, reading: str) -> Iterator[str]:
        """`reading` is the source that gives one, from its position."""
        names = [symbol.name for symbol in self.system.parameters]
        names += [f"constant_{number}" for number in range(len(self.channels))]
        used = {symbol.name for symbol in self.read}
        for position, name in enumerate(names):
            if name in used or name.startswith("constant"):
                yield f"{name} = {reading.format(position)}"

    def stores(self) -> list[str]:
        return [f"store(counts, {i}, block, {name})" for i, name in enumerate(self.counts)]

    def _below(self, k: int) -> str:
        return f"up_to_{k - 1}" if k else "spread(0.0)"

    def _told(self) -> list[str]:
        """What `windows` needs to know of the lanes."""
        lines = self.stores()
        for k in self.plan.parts:
            lines.append(put(self.plan.row(k) + windows.WEIGHT, f"weight_{k}"))
            lines.append(put(self.plan.row(k) + windows.BELOW, self._below(k)))
        return lines

    def _renewal(self) -> Iterator[str]:
        stale = [f"(propensity_{k} == inf)" for k in self.plan.parts]
        for i in self.plan.cells:
            count, row = self.counts[i], self.plan.box_row(i)
            stale += [f"({count} < {cell(row)})", f"({count} > {cell(row + 1)})"]
        return timed_source.renewal(" | ".join(stale), self._told())

    def _thinning(self) -> Iterator[str]:
        doubtful = []
        for k in self.plan.parts:
            sure = f" + weight_{k} * {cell(self.plan.row(k) + windows.LOW)}"
            sure *= not any(formula.has(TIME) for formula in self.channels[k].formulas[1:])
            doubtful.append(f"((share >= {self._below(k)}{sure}) & (share < up_to_{k}))")
        return timed_source.thinning(" | ".join(doubtful), self._told())

    def _combinations(self, channel: Channel) -> str:
        """How many individuals, or ordered pairs of them, it can fire on."""
        factors = [self.counts[actor] for actor in channel.actors]
        if len(factors) > len(set(factors)):
            factors[1] = f"({factors[1]} - 1.0)"
        return f"({' * '.join(factors)})" if factors else "spread(1.0)"

    def _term(self, formula: sympy.Expr) -> str:
        if formula in self.plan.terms:
            return cell(self.plan.term_row(formula))
        return f"term_{list(self.terms).index(formula)}"

    def _valid(self, young: Offspring) -> Iterator[str]:
        for domain, formula in (each for each in young.terms if each.value in self.terms):
            term = self._term(formula)
            yield f"({term} >= {domain.low!r}) & ({term} <= {domain.high!r})"
            if domain.whole:  # adding 2**52 rounds to a whole number
                yield f"({term} + {2.0**52} - {2.0**52} == {term})"

    def propensities(self) -> Iterator[str]:
        for density, count in zip(self.system.densities, self.counts, strict=True):
            if density in self.read:
                yield f"{density} = {count} / size"
        lines: list[str] = []
        for name, formula in self.shared:
            lines.append(f"{name} = {source(formula, lines)}")
        for formula, short in self.terms.items():
            lines.append(f"{self._term(formula)} = spread(0.0) + {source(short, lines)}")
        factors = [f" * {source(varying, lines)}" * (varying != 1) for varying in self.varying]
        yield from lines
        checks = []
        for k, (channel, varying) in enumerate(zip(self.channels, self.varying, strict=True)):
            combinations = self._combinations(channel)
            rate = f"constant_{k} * {combinations}{factors[k]}"
            if varying != 1 or k in self.doubtful:
                rate = f"where({combinations} > 0.0, {rate}, 0.0)"
                checks.append(f"(propensity_{k} >= 0.0)")
            if k in self.plan.parts:
                top = cell(self.plan.row(k) + windows.TOP)
                yield f"weight_{k} = {rate}"
                rate = f"where(weight_{k} == 0.0, 0.0, absolute(weight_{k}) * {top})"
            for young in channel.random_offspring:
                if valid := " & ".join(self._valid(young)):
                    checks.append(f"((propensity_{k} == 0.0) | ({valid}))")
            yield f"propensity_{k} = {rate}"
            yield f"up_to_{k} = " + (f"up_to_{k - 1} + propensity_{k}" if k else "propensity_0")
        yield f"total = up_to_{len(self.channels) - 1}" if self.channels else "total = spread(0.0)"
        yield _sound(self.channels, self.population, checks)
        yield from self._renewal() if self.plan.parts else ()

    def _picked(self, values: dict[int, str]) -> str:
        """In each lane, the value of its channel. Those left out have 0."""
        return _by_channel([values.get(k, "0.0") for k in range(len(self.channels))])

    def _newborns(self, target: int, litters: list[tuple[int, CountLaw]]) -> Iterator[str]:
        """Sets `born_`. Poisson litters add up to one, so all channels share a draw."""
        means: dict[int, str] = {}
        others: dict[CountLaw, list[int]] = defaultdict(list)
        for k, law in litters:
            if isinstance(law, Poisson):
                means[k] = " + ".join(filter(None, [means.get(k), self._term(law.mean)]))
            else:
                others[law].append(k)
        born, chosen = f"born_{target}", f"where(firing, {self._picked(means)}, 0.0)"
        pooled = f"poisson_lanes(numbers, block, {chosen})" if means else "spread(0.0)"
        yield f"{born} = {pooled}"
        for law, channels in others.items():
            times = self._picked({k: f"{channels.count(k)}.0" for k in channels})
            arguments = "".join(f"lane({self._term(each)}, i), " for each in law.arguments)
            drawn = f"draw_sum(numbers, block + i, {code(type(law))}, ({arguments}), n)"
            yield f"times = where(firing, {times}, 0.0)"
            yield "if some(times > 0.0):"
            yield "    for i in range(len(times)):"
            yield "        n = lane(times, i)"
            yield f"        {born} = with_lane({born}, lane({born}, i) + {drawn}, i)"

    def changes(self, traced: bool) -> Iterator[str]:
        steps: dict[int, dict[int, str]] = defaultdict(dict)
        litters: dict[int, list[tuple[int, CountLaw]]] = defaultdict(list)
        yield from self._thinning() if self.plan.parts else ()
        for k, channel in enumerate(self.channels):
            for compartment, step in channel.change.items():
                steps[compartment][k] = f"{step:.1f}"
            for young in channel.random_offspring:
                litters[young.target].append((k, young.law))
        for i, values in steps.items():
            count = self.counts[i]
            yield f"{count} = where(firing, {count} + {self._picked(values)}, {count})"
        for i, laws in litters.items():
            yield from self._newborns(i, laws)
            yield f"{self.counts[i]} = {self.counts[i]} + born_{i}"
        if traced:
            picked = _by_channel([f"{k + 1}.0" for k in range(len(self.channels))])
            yield "entry = journal[int(lane(fired, 0))]"
            yield f"entry[0], entry[1] = lane(clock, 0), lane(spread(-1.0) + {picked}, 0)"
            yield from (f"entry[{4 + i}] = lane(born_{i}, 0)" for i in litters)


@lru_cache(maxsize=256)
def flow_source(
    system: System, step: int, width: int, doubtful: frozenset[int], traced: bool
) -> str:
    """The source of a module with a kernel `flow`. That of a large flow takes a `tabled.Network`.

    Args:
        doubtful: Channels with a constant rate that is not valid, and so has to be watched.
        traced: Whether to write the first lane's events to `journal`.
    """
    channels, inputs = system.steps[step].channels, has_inputs(system, step)
    timed, unpacking = bool(windows.plan_of(system, step).parts), ["values, table, windows = given"]
    if tabled.is_large(system, step):
        population, helpers = tabled.population(system), tabled.helpers()
        constants, loads, stores = [], ["take_in(values, table, block)"] * inputs, []
        propensities = [*tabled.PROPENSITIES, _sound(channels, population, ["valid"])]
        changes = list(tabled.changes(traced))
        if timed:
            helpers += tabled.TIMED_HELPERS
            propensities[1] = tabled.TIMED_SUM
            propensities += timed_source.renewal("stale", [])
            changes[:0] = [*timed_source.thinning("firing", []), tabled.TIMED_TERMS]
    else:
        writer = _Writer(system, step, doubtful)
        population, helpers, stores = writer.population, "", writer.stores()
        constants = [] if inputs else list(writer.constants("spread(values[{}])"))
        loads = [f"{name} = load(counts, {i}, block)" for i, name in enumerate(writer.counts)]
        loads += writer.constants("load(table, {}, block)") if inputs else ()
        propensities, changes = list(writer.propensities()), list(writer.changes(traced))
    return _TEMPLATE.format(
        width=width,
        given="given" if inputs else "values",
        helpers=timed_source.IMPORTS * timed + helpers,
        constants=_block(unpacking if inputs else constants, 1),
        loads=_block(loads, 2),
        pause=_block(_pause(channels, population), 2),
        propensities=_block(propensities, 4),
        changes=_block(changes, 4),
        happens="firing & (share < inf)" if timed else "firing",
        stores=_block(stores, 3),
    )
