"""The oracle for places and traits: a small model, written out as states.

`written_out(model, size=...)` gives a model that uses none of the words for places and traits, and
has the same law at that size. Without a size it has the same limit. It works from the rules as
written, and takes from `prepare` only the numbers of the start and the names of the compartments.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import abm
from abm.rules.formula.expressions import Expr, as_expr, call, evaluate
from abm.rules.language.species import Group, is_partner, traits_of
from abm.rules.laws.law import Law
from abm.rules.model.values import constant, formula_of
from abm.rules.system.setup import Setup, prepare

GONE = None  # where a step over an open edge leads


class CannotWrite(Exception):
    """States cannot say this, as with a clumped litter whose members differ."""


class Kind(NamedTuple):
    """Individuals that differ only in identity and continuous age."""

    species: str
    state: str | None
    year: int | None
    place: int
    steps: tuple[int, ...]  # of each of its species' traits, from `low`


class Outcome(NamedTuple):
    chance: object
    who: Kind | None  # the first actor afterwards
    litters: tuple = ()  # of (kind, number or law)
    counters: tuple = ()


@dataclass
class WrittenOut:
    """Each method takes an array by the compartments of `setup`, along its last axis."""

    original: Setup
    setup: Setup  # of the written-out model, with the same rows
    columns: (
        list  # for each of its compartments: (place, the original's compartment, {trait: value})
    )

    def places(self, counts):
        """As `Runs.places` and `Trajectory.places`, at every row."""
        places = len(self.original.places or [0])
        shape = (*counts.shape[:-1], places, len(self.original.system.compartments))
        folded = np.zeros(shape, counts.dtype)
        for column, (place, compartment, _) in enumerate(self.columns):
            folded[..., place, compartment] += counts[..., column]
        return folded

    def totals(self, counts):
        """As `Runs.counts` and `Trajectory.states`."""
        return self.places(counts).sum(axis=-2)

    def traits(self, counts):
        """As `Runs.traits` and `Trajectory.traits`."""
        bins = [
            np.isclose(self._values[:, k], middle)
            for k, scale in enumerate(self.original.scales)
            for middle in scale.middles
        ]
        return counts @ np.reshape(bins, (-1, len(self.columns))).T.astype(int)

    def moments(self, counts):
        """As `Runs.moments` and `Trajectory.moments`."""
        values, has = np.nan_to_num(self._values), ~np.isnan(self._values)
        with np.errstate(invalid="ignore"):
            shares = counts[..., None] * has / (counts @ has)[..., None, :]
        mean = (shares * values).sum(axis=-2)
        return np.stack([mean, np.sqrt((shares * (values - mean[..., None, :]) ** 2).sum(-2))], -1)

    @cached_property
    def _values(self):
        traits = range(len(self.original.scales))
        return np.array([[held.get(k, np.nan) for k in traits] for *_, held in self.columns])


def written_out(model, parameters=None, initial=None, *, size=None, **settings):
    """`settings` are those of `prepare`. Raises `CannotWrite`.

    With a size, it starts from the founders of that size. Founders' ages are spread evenly within
    each written-out state, so with continuous age the laws agree only if an engine does likewise.
    """
    original = prepare(model, parameters, initial, **settings)
    writer = _Writer(original, size)
    setup = prepare(writer.written(), **settings)
    return WrittenOut(original, setup, [writer.column(c) for c in setup.system.compartments])


def _is(value, number):
    return not isinstance(value, Expr) and value == number


def _sum(parts):
    parts = [part for part in parts if not _is(part, 0)]
    half = len(parts) // 2
    return _sum(parts[:half]) + _sum(parts[half:]) if half else parts[0] if parts else 0.0


def _times(*factors):
    if any(_is(factor, 0) for factor in factors):
        return 0.0
    number = math.prod(factor for factor in factors if not isinstance(factor, Expr))
    formulas = [factor for factor in factors if isinstance(factor, Expr)]
    return math.prod(formulas[1:], start=formulas[0]) * number if formulas else number


def _folded(formula):
    plain = all(leaf.op == "number" for leaf in formula.leaves())
    return float(evaluate(formula, None)) if plain else formula


def _share(part, whole, least=0.0):
    """part / whole, and 0 where there is no whole."""
    if not isinstance(whole, Expr):
        return _times(part, 1 / whole) if whole > least else 0.0
    return 0.0 if _is(part, 0) else abm.where(whole > least, abm.minimum(part / whole, 1), 0)


def _merged(outcomes):
    alike = {}
    for outcome in outcomes:
        if not _is(outcome.chance, 0):
            alike.setdefault(repr(outcome[1:]), []).append(outcome)
    return [same[0]._replace(chance=_sum(o.chance for o in same)) for same in alike.values()]


def _landscape(space, values):
    """The layers of each place, and its steps as (where it leads, chance)."""
    if space is None:
        return [{}], [[]]
    if isinstance(space, abm.Network):
        places = range(len(space.names))
        links = [(int(a), int(b), w) for a, b, w in space.links.values.tolist() if w]
        links += [(b, a, w) for a, b, w in links if a != b and not space.directed]
        out = [[(b, w) for a, b, w in links if a == i] for i in places]
        layers = [{k: held.values[i] for k, held in space.layers.items()} for i in places]
        return layers, [[(b, w / sum(w for _, w in own)) for b, w in own] for own in out]
    width, height = (int(constant(side, values)) for side in (space.width, space.height))
    cells = [
        {"x": x, "y": y, **{name: held.values[y, x] for name, held in space.layers.items()}}
        for y in range(height)
        for x in range(width)
    ]
    cells = [cell for cell in cells if not np.isnan(list(cell.values())).any()]
    index = {(cell["x"], cell["y"]): i for i, cell in enumerate(cells)}
    around = itertools.product((-1, 0, 1), (-1, 0, 1) if height > 1 else (0,))
    moves = [move for move in around if 0 < sum(map(abs, move)) <= space.neighbours / 4]
    steps = []
    for x, y in index:
        ends = [(x + dx, y + dy) for dx, dy in moves]
        if space.edges == "wrapped":
            ends = [(x % width, y % height) for x, y in ends]
        ends = [index.get(end, GONE) for end in ends if end in index or space.edges == "open"]
        steps.append([(end, count / len(moves)) for end, count in Counter(ends).items()])
    return cells, steps


class _Writer:
    def __init__(self, setup, size):
        self.setup, self.model, self.values, self.size = setup, setup.model, setup.parameters, size
        self.layers, self.steps = _landscape(self.model.space, self.values)
        self.places, self.keys = range(len(self.layers)), list(self.model.traits)
        self.grids = {key: self._grid(trait) for key, trait in self.model.traits.items()}
        self.compartments = {
            (c.species, c.state, c.year_class): i for i, c in enumerate(setup.system.compartments)
        }
        self.kinds, self.names, self.new = [], {}, {}
        for old in self.model.species:
            grids = [range(len(self.grids[old.name, name])) for name in traits_of(old)]
            own = [key for key in self.compartments if key[0] == old.name]
            kinds = [
                Kind(*key, place, steps)
                for key, place, steps in itertools.product(
                    own, self.places, itertools.product(*grids)
                )
            ]
            self.kinds += kinds
            for kind in kinds:
                self.names[kind] = "_".join(map(str, [kind.state or "at", kind.place, *kind.steps]))
            states = list(dict.fromkeys(self.names[kind] for kind in kinds))
            cycle = setup.system.cycles.get(old.name)
            self.new[old.name] = abm.Species(old.name, states, cycle=cycle, max_age=old.max_age)

    def _grid(self, trait):
        if trait.step is None:
            raise CannotWrite("a trait without a step")
        low, high, step = (constant(f, self.values) for f in trait.scale)
        return [low + k * step for k in range(int((high - low) / step + 1e-9) + 1)]

    def column(self, compartment):
        if not compartment.species:
            name, _, place = compartment.name.rpartition("_")
            return int(place), [c.name for c in self.setup.system.compartments].index(name), {}
        wanted = compartment.species, compartment.state, compartment.year_class
        kind = next(k for k in self.kinds if (k.species, self.names[k], k.year) == wanted)
        own = [k for k, key in enumerate(self.keys) if key[0] == kind.species]
        values = {k: self.trait(kind, self.keys[k][1]) for k in own}
        return kind.place, self.compartments[kind[:3]], values

    # Who is who

    def year_label(self, kind):
        cycle = self.setup.system.cycles.get(kind.species)
        return None if cycle is None else "adult" if kind.year == cycle else f"age{kind.year}"

    def group(self, kind):
        labels = (self.names[kind], self.year_label(kind))
        return Group(self.new[kind.species], (tuple(filter(None, labels)),))

    def states(self, species):
        return list(dict.fromkeys(key[1] for key in self.compartments if key[0] == species))

    def belongs(self, kind, group):
        chains = [s.name for s in self.model[kind.species].states if isinstance(s, abm.Chain)]
        year = self.year_label(kind)
        labels = {kind.state, year, "juvenile" if year and year != "adult" else None}
        labels |= {(kind.state or "").rstrip("0123456789")} & set(chains)
        return kind.species == group.species.name and any(labels >= set(e) for e in group.labels)

    def members(self, group, place):
        return [k for k in self.kinds if k.place == place and self.belongs(k, group)]

    def trait(self, kind, name):
        own = list(traits_of(self.model[kind.species]))
        return self.grids[kind.species, name][kind.steps[own.index(name)]]

    def relabelled(self, kind, group):
        for label in group.labels[0]:
            if kind.year is not None and (label == "adult" or label.startswith("age")):
                cycle = self.setup.system.cycles[kind.species]
                kind = kind._replace(year=cycle if label == "adult" else int(label[3:]))
            else:
                states = self.states(kind.species)
                kind = kind._replace(state=label if label in states else f"{label}1")
        return kind

    def moved(self, kind, moves):
        for move in moves:
            if move.verb == "dies":
                return None
            if move.verb == "becomes":
                kind = self.relabelled(kind, move.target)
            elif move.verb == "advances":
                states = self.states(kind.species)
                kind = kind._replace(state=[*states, states[-1]][states.index(kind.state) + 1])
            else:
                kind = kind._replace(
                    year=min(kind.year + 1, self.setup.system.cycles[kind.species])
                )
        return kind

    # Formulas

    def density(self, group, place):
        return _sum(self.group(kind).density for kind in self.members(group, place))

    def read(self, formula, place, actors=(), roles=(), mate=None):
        """A formula in a place, for these kinds: a number if nothing is left to read."""
        op, args = formula.op, formula.args

        def again(part):
            return self.read(part, place, actors, roles, mate)

        if op in ("parameter", "across"):
            value = self.values[args[0]]
            if isinstance(value, str):
                return again(formula_of(self.model, args[0], value))
            if not isinstance(value, tuple):
                return float(value)
            own = [kind for kind in actors if kind.species == args[1].species.name]
            year = own[is_partner(args[1], roles)].year
            oldest = max(kind.year for kind in self.members(args[1], place))
            return value[max(len(value) - 1 - max(oldest - year, 0), 0)]
        if op in ("trait", "partner_trait", "age", "partner_age"):
            parents = (*actors, mate)
            second = op.startswith("partner") or parents[0].species != args[0].name
            if op.endswith("trait"):
                return self.trait(parents[second], args[1])
            if second and mate:
                raise CannotWrite("the age of a mate")
            return getattr(self.new[args[0].name], op)
        if op == "total":
            weights = {k: self.read(args[1], place, (k,)) for k in self.members(args[0], place)}
            return _sum(self.group(kind).total(weight) for kind, weight in weights.items())
        if op == "nearby":
            steps = [(end, chance) for end, chance in self.steps[place] if end is not GONE]
            inland = sum(chance for _, chance in steps)
            return _sum(_times(self.density(args[0], end), by / inland) for end, by in steps)
        if op == "everywhere":
            return _sum(self.density(args[0], each) for each in self.places) / len(self.places)
        if op == "density":
            return self.density(args[0], place)
        if op in ("number", "layer"):
            return args[0] if op == "number" else float(self.layers[place][args[0]])
        if op in ("time", "environment"):
            return formula
        if op == "table":
            return _folded(args[0](again(args[1])))
        if op == "where" and not isinstance(condition := again(args[0]), Expr):
            return again(args[1] if condition else args[2])
        operands = [as_expr(again(argument)) for argument in args]
        if op in ("&", "|", "~"):
            operands = [each != 0 if each.op == "number" else each for each in operands]
        return _folded(call(op, *operands))

    # Chances of what may come of a firing

    def stepped(self, place, weight=lambda place: 1.0):
        """(where a step leads, chance), with staying put as a step to the place itself."""
        steps = [(end, chance) for end, chance in self.steps[place] if end is not GONE]
        inland, lost = sum(chance for _, chance in steps), dict(self.steps[place]).get(GONE, 0)
        weights = [_times(chance, weight(end)) for end, chance in steps]
        whole = _sum(weights)
        ends = [(e, _times(inland, _share(w, whole))) for (e, _), w in zip(steps, weights)]  # noqa: B905
        stuck = _times(inland, _folded(as_expr(whole) <= 0))
        return [*ends, (place, round(1 - inland - lost, 14)), (place, stuck), (GONE, lost)]

    def valued(self, key, given, read):
        """(step, chance) of a new value of a trait."""
        grid = self.grids[key]
        edges = [a + (b - a) * (0.5 - 1e-9) for a, b in itertools.pairwise(grid)]
        law = given.map(read) if isinstance(given, Law) else abm.Choice([(read(given), 1.0)])
        if not any(isinstance(argument, Expr) for argument in law.arguments):
            chances = np.diff([0, *(law.cumulative(edge) for edge in edges), 1]).tolist()
        elif isinstance(law, abm.Choice):
            bins = itertools.pairwise([-1e300, *edges, 1e300])
            inside = [[(as_expr(v) >= a) & (as_expr(v) < b) for v in law.values] for a, b in bins]
            hits = [_sum(map(_times, map(_folded, row), law.weights)) for row in inside]
            chances = [_share(hit, _sum(law.weights)) for hit in hits]
        else:
            raise CannotWrite(f"the distribution function of {law}")
        return [(step, chance) for step, chance in enumerate(chances) if not _is(chance, 0)]

    def changed(self, kind, changes, read):
        """(kind, chance) after some new values of its traits."""
        names, found = list(traits_of(self.model[kind.species])), [(kind, 1.0)]
        for name, given in changes:
            k, values = names.index(name), self.valued((kind.species, name), given, read)
            found = [
                (old._replace(steps=(*old.steps[:k], step, *old.steps[k + 1 :])), _times(a, b))
                for old, a in found
                for step, b in values
            ]
        return found

    def mates(self, litter, parent):
        """(kind, chance) of the mate, with None for nobody."""
        one = 0 if self.size is None else 1 / self.size
        others = {
            kind: abm.maximum(self.group(kind).density - one * (kind == parent), 0)
            for kind in self.members(litter.mate, parent.place)
        }
        whole = as_expr(_sum(others.values()))
        found = [(kind, _share(density, whole, one / 2)) for kind, density in others.items()]
        return [*found, (None, whole <= one / 2)]

    def born(self, litter, place, actors, roles, mate):
        """(litters of single kinds, chance) that one litter may come as."""

        def read(formula):
            return self.read(formula, place, actors, roles, mate)

        species = litter.group.species
        first = self.relabelled(self.members(species.everyone, place)[0], litter.group)
        given = dict(litter.traits)
        if actors and actors[0].species == species.name:
            first = first._replace(steps=actors[0].steps)
        else:
            given = {name: trait.first for name, trait in traits_of(species).items()} | given
        ends = self.stepped(place) if litter.nearby else [(place, 1.0)]
        each = _merged(
            Outcome(_times(a, b), None if end is GONE else kind._replace(place=end))
            for kind, a in self.changed(first, given.items(), read)
            for end, b in ends
        )
        law = litter.law.map(read)
        if len(each) == 1:
            return [(((each[0].who, law),) if each[0].who else (), 1.0)]
        if isinstance(law, abm.Poisson):
            thinned = ((o.who, abm.Poisson(_times(law.mean, o.chance))) for o in each if o.who)
            return [(tuple(thinned), 1.0)]
        return [
            (tuple((o.who, n) for o, n in zip(each, counts, strict=True) if o.who and n), chance)
            for counts, chance in _split(law, [outcome.chance for outcome in each])
        ]

    def fired(self, rule, place, actors, so_far):
        """The outcomes of one firing, on top of what an earlier rule of a pulse has done."""

        def read(formula, where=place):
            return self.read(formula, where, actors, rule.actors)

        counters = (*so_far.counters, *(f"{name}_{place}" for name in rule.counters))
        who = so_far.who and self.moved(so_far.who, rule.moves)
        fates = self.changed(who, rule.changes, read) if who else [(None, 1.0)]
        for weight in rule.steps:
            ends = self.stepped(who.place, lambda end, weight=weight: read(weight, end))
            fates = [
                (None if end is GONE else kind._replace(place=end), _times(a, b))
                for kind, a in fates
                for end, b in ends
            ]
        found = [Outcome(_times(so_far.chance, a), k, so_far.litters, counters) for k, a in fates]
        for litter in rule.litters:
            mates = [(None, 1.0)] if litter.mate is None else self.mates(litter, actors[0])
            ways = []
            for mate, a in mates:
                barren = mate is None and litter.mate is not None
                own = [((), 1.0)] if barren else self.born(litter, place, actors, rule.actors, mate)
                ways += [(young, _times(a, b)) for young, b in own]
            found = [
                o._replace(chance=_times(o.chance, chance), litters=o.litters + young)
                for o in _merged(found)
                for young, chance in ways
            ]
        return _merged(found)

    # Rules

    def finished(self, rule, actor, outcome):
        if actor is not None and outcome.who != actor:
            rule = rule.dies() if outcome.who is None else rule.becomes(self.group(outcome.who))
        for kind, number in outcome.litters:
            rule = rule.leaves(number, of=self.group(kind))
        for name, times in Counter(outcome.counters).items():
            if times > 1:
                raise CannotWrite("one individual counted twice in a pulse")
            rule = rule.counted(name)
        return [rule] if any((rule.moves, rule.partner_moves, rule.litters, rule.counters)) else []

    def alone(self, rule, place, actors):
        outcomes = self.fired(rule, place, actors, Outcome(1.0, next(iter(actors), None)))
        if len(outcomes) > 1:
            raise CannotWrite("a litter of differing newborns, where no chance can be given")
        return outcomes[0]

    def meetings(self, rule, actor):
        place = actor.place
        for end, share in self.steps[place] if rule.nearby else [(place, 1.0)]:
            for met in [] if end is GONE else self.members(rule.partner, end):
                either = self.belongs(actor, rule.partner) and self.belongs(met, rule.subject)
                # Per ordered pair. The written rule is halved in its turn where the two are alike.
                scale = share / (1 + (either and not rule.nearby)) * (1 + (actor == met))
                rate = self.read(rule.rate, place, (actor, met), rule.actors)
                after = self.moved(met, rule.partner_moves)
                for outcome in self.fired(rule, place, (actor, met), Outcome(scale, actor)):
                    new = self.group(actor).meets(self.group(met), _times(rate, outcome.chance))
                    if after != met:
                        new = new.partner_becomes(self.group(after)) if after else new.eats()
                    yield from self.finished(new, actor, outcome)

    def flowing(self, rule, place):
        if rule.kind == "arrival":
            rate, newcomers = self.read(rule.rate, place), self.new[rule.subject.species.name]
            for outcome in self.fired(rule, place, (), Outcome(1.0, None)):
                new = newcomers.arrives(_times(rate, outcome.chance), 0)
                yield from self.finished(new, None, outcome)
        for actor in self.members(rule.subject, place) if rule.actors else ():
            if rule.kind == "meeting":
                yield from self.meetings(rule, actor)
            elif rule.kind == "oldest":
                outcome = self.alone(rule, place, (actor,))
                yield from self.finished(self.group(actor).at_max_age(), None, outcome)
            else:
                rate = self.read(rule.rate, place, (actor,), rule.actors)
                for outcome in self.fired(rule, place, (actor,), Outcome(1.0, actor)):
                    new = self.group(actor).at_rate(_times(rate, outcome.chance))
                    yield from self.finished(new, actor, outcome)

    def turn(self, rules, actor):
        """One individual's whole turn in a pulse, as rules of which exactly one ends it."""
        going, ended = [Outcome(1.0, actor)], []
        for rule in (rule for rule in rules if rule.actors and self.belongs(actor, rule.subject)):
            chance = self.read(rule.rate, actor.place, (actor,), rule.actors)
            hit = [o._replace(chance=_times(o.chance, chance)) for o in going]
            hit = [
                o
                for before in _merged(hit)
                for o in self.fired(rule, actor.place, (actor,), before)
            ]
            going = [o._replace(chance=_times(o.chance, 1 - chance)) for o in going]
            for outcome in hit:
                (going if outcome.who and outcome.who[:3] == actor[:3] else ended).append(outcome)
            going = _merged(going)
        idle = Outcome(0, actor)[1:]
        outcomes = sorted(_merged(ended + going), key=lambda o: (o.who == actor, o[1:] == idle))
        for k, outcome in enumerate(outcomes):
            chance = _share(outcome.chance, _sum(o.chance for o in outcomes[k:]))
            if outcome.who == actor and any(o[1:] != idle for o in outcomes[k + 1 :]):
                if self.model[actor.species].max_age is not None:
                    raise CannotWrite(
                        "several litters that exclude each other, with continuous age"
                    )
                outcome = outcome._replace(who=None, litters=(*outcome.litters, (actor, 1)))
            chance = chance if isinstance(chance, Expr) else min(chance, 1)
            yield from self.finished(self.group(actor).chance(chance), actor, outcome)

    def step(self, step):
        if isinstance(step, abm.Flow):
            rules = [new for r in step.rules for i in self.places for new in self.flowing(r, i)]
            return replace(step, rules=rules)
        rules = [new for kind in self.kinds for new in self.turn(step.rules, kind)]
        for rule in step.rules:
            species = self.new[rule.subject.species.name]
            for place in () if rule.actors else self.places:
                rules += self.finished(species.immigrates(0), None, self.alone(rule, place, ()))
            if any(move.verb == "develops" for move in rule.moves):
                rules.append(species.chance(0).develops())  # which makes it that species' winter
        return replace(step, rules=rules)

    def start(self):
        setup, found = self.setup if self.size is None else self.setup.rounded(self.size), {}
        spread = setup.densities[None] if setup.spread is None else setup.spread
        for kind in (kind for kind in self.kinds if not any(kind.steps)):
            compartment = self.compartments[kind[:3]]
            firsts = [(n, trait.first) for n, trait in traits_of(self.model[kind.species]).items()]
            ways = self.changed(kind, firsts, lambda f, kind=kind: self.read(f, kind.place))
            laws = [law for law, _ in setup.starts.get(compartment, ())] if self.size else []
            poisson = len(laws) == 1 and isinstance(laws[0], abm.Poisson)
            density = float(spread[kind.place, compartment])
            if self.size and density and not poisson and (laws or len(ways) > 1):
                raise CannotWrite("founders that are drawn, unless their number is Poisson")
            for each, chance in ways:
                found[each] = abm.Poisson(density * chance) if poisson else density * chance
        initial = {}
        for kind in self.kinds:
            name, cycle = (
                f"{kind.species}.{self.names[kind]}",
                setup.system.cycles.get(kind.species),
            )
            broods = [found.get(kind._replace(year=y), 0.0) for y in range(cycle or 0, 0, -1)]
            initial[name] = broods or found.get(kind, 0.0)
        return initial

    def written(self):
        steps = {step: self.step(step) for step in self.model.steps}

        def entry(old):
            repeats = isinstance(old, abm.Repeat)
            return abm.Repeat(old.times, *map(entry, old.steps)) if repeats else steps[old]

        numbers = {
            name: abm.Parameter(value, range=(-math.inf, math.inf), infinite=True)
            for name, value in self.values.items()
            if not isinstance(value, str | tuple)
        }
        return replace(
            self.model,
            species=list(self.new.values()),
            parameters=abm.Parameters(**numbers),
            schedule=[entry(old) for old in self.model.entries],
            events=[abm.At(at.times, steps[at.pulse]) for at in self.model.events],
            initial=self.start(),
            scenarios={},
            columns={},
            space=None,
        )


def _split(law, chances):
    """(how many of each kind, chance) in a litter of a few."""
    most = law.support[1]
    if law.name == "Rounded" or any(isinstance(a, Expr) for a in law.arguments) or most > 4:
        raise CannotWrite(f"a litter of {law} whose members differ")
    for number in range(int(most) + 1):
        for picks in itertools.combinations_with_replacement(range(len(chances)), number):
            counts = [picks.count(k) for k in range(len(chances))]
            orders = math.factorial(number) / math.prod(map(math.factorial, counts))
            likely = math.exp(law.log_density(number))
            yield counts, _times(likely, orders, *(chances[k] for k in picks))
