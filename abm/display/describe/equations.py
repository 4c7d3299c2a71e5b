"""The equations of a model's limit, with runs of like year classes written once."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import sympy
from sympy.core.function import AppliedUndef

from abm.display.describe.notation import Math, fraction, sign, table, token, words
from abm.display.describe.spelling import Spelling, Sum
from abm.display.describe.terms import MOST_FATES, Terms, TooManyFates, terms_of
from abm.display.describe.typeset import CLASS, SUMMED_CLASS, Typesetter
from abm.rules.system.channels import AGE, Step, System
from abm.rules.system.setup import Setup

_SHORTEST_RUN = 3  # fewer year classes than this are written out
_ROW_WIDTH = 64  # typeset characters


@dataclass(frozen=True)
class Equation:
    left: Math
    terms: tuple[Math, ...]  # of the right side, each with its sign
    scope: str = ""  # the year classes that it holds for
    typeset_scope: Math | None = None

    @property
    def text(self) -> str:
        return f"{self.left.text} = {''.join(term.text for term in self.terms)}"

    def rows(
        self, fits: Callable[[Math], bool] = lambda row: row.width <= _ROW_WIDTH
    ) -> list[Math]:
        """The right side, broken between terms."""
        rows = [self.terms[0]]
        for term in self.terms[1:]:
            rows[-1:] = [rows[-1] + term] if fits(rows[-1] + term) else [rows[-1], term]
        return rows

    @property
    def latex(self) -> str:
        """One or more lines of an `align` environment."""
        return f"{self.left.latex} &= " + " \\\\\n  &\\quad ".join(row.latex for row in self.rows())

    @property
    def mathml(self) -> str:
        first, *rest = self.rows()
        start = self.left + sign("=")
        lines = [(start, first), *((Math(), Math(mathml="<mrow></mrow>") + row) for row in rest)]
        body = table(lines) if rest else start.mathml + first.row
        return f'<math displaystyle="true">{body}</math>'


@dataclass(frozen=True)
class Block:
    heading: str
    lines: tuple[Equation, ...]


def _runs(by_class: Mapping[int, object]) -> Iterator[list[int]]:
    """Stretches of consecutive year classes whose entries are equal."""
    ordered = enumerate(sorted(by_class))
    for _, run in itertools.groupby(ordered, lambda at: (at[1] - at[0], by_class[at[1]])):
        classes = [year_class for _, year_class in run]
        yield from [classes] if len(classes) >= _SHORTEST_RUN else ([k] for k in classes)


class _Writer:
    def __init__(self, spelling: Spelling) -> None:
        self.spelling, self.compartments = spelling, spelling.layout.compartments
        self.typeset = Typesetter(spelling.names)

    def _classed(self, formula: sympy.Expr) -> list[sympy.Expr]:
        """What a formula reads of particular year classes."""
        calls = formula.atoms(AppliedUndef)
        return [c for c in calls if self.spelling.names[c.name].cycle and c.args[0].is_number]

    def _relative(self, formula: sympy.Expr, species: str, origin: int) -> sympy.Expr:
        """The formula with the year classes of a species counted from k = origin."""
        own = (c for c in self._classed(formula) if self.spelling.names[c.name].species == species)
        return formula.xreplace({c: c.func(CLASS + c.args[0] - origin, *c.args[1:]) for c in own})

    def _gathered(self, total: sympy.Expr) -> sympy.Expr:
        """A sum, with terms that differ only in their year class under one summation sign."""
        like: dict[sympy.Expr, dict[int, sympy.Expr]] = defaultdict(dict)
        gathered = []
        for term in total.args:
            calls = self._classed(term)
            if len({c.args[0] for c in calls}) == 1 and not term.has(SUMMED_CLASS):
                pattern = term.xreplace({c: c.func(SUMMED_CLASS, *c.args[1:]) for c in calls})
                like[pattern][int(calls[0].args[0])] = term
            else:
                gathered.append(term)
        for pattern, terms in like.items():
            outside, inside = pattern.as_independent(SUMMED_CLASS, as_Add=False)
            for run in _runs(dict.fromkeys(terms)):
                summed = outside * Sum(inside, SUMMED_CLASS, *sympy.sympify([run[0], run[-1]]))
                gathered.append(summed if run[1:] else terms[run[0]])
        return sympy.Add(*gathered)

    def equation(self, left: Math, right: sympy.Expr, run: list[int] | None = None) -> Equation:
        if self.spelling.layout.cycles:
            right = right.replace(lambda node: node.is_Add, self._gathered)
        terms = tuple(self.typeset.terms(right))
        if run is None:
            return Equation(left, terms)
        span = self.typeset(CLASS) + sign("=") + words(f"{run[0]}, …, {run[-1]}")
        return Equation(left, terms, span.text, span)

    def _left(self, subject: sympy.Expr, flow: bool) -> Math:
        written = self.typeset(subject)
        if not flow:
            return written + sign("′", "'")
        if AGE not in subject.args:
            return _derivative(token("d"), written, token("t"))
        slopes = (_derivative(token("∂"), written, by) for by in (token("t"), self.typeset(AGE)))
        return sign("+").join(slopes)

    def _changes(self, step: Step, terms: Terms, family: list[int]) -> Iterator[Equation]:
        """The equations of compartments that differ only in their year class."""
        first = self.compartments[family[0]]
        subjects = [self.spelling.profile(i) for i in family]
        moving = {
            k: terms.change[i]
            for k, i in enumerate(family)
            if terms.change[i] != (0 if step.flow else subjects[k]) or (step.flow and first.aged)
        }
        patterns = {k: self._relative(right, first.species, k) for k, right in moving.items()}
        for run in _runs(patterns):
            if run[1:]:
                subject = self._relative(subjects[run[0]], first.species, run[0])
                yield self.equation(self._left(subject, step.flow), patterns[run[0]], run)
            else:
                yield self.equation(self._left(subjects[run[0]], step.flow), moving[run[0]])
        traits = self.spelling.variables(family[0])[1:]
        if first.aged and step.flow:
            entering = self.typeset(self.spelling.at(family[0], sympy.S.Zero, *traits))
            yield self.equation(entering, terms.born[family[0]])
        elif terms.born[family[0]] != 0:
            entering = words("newborn ") + self.typeset(self.spelling.at(family[0], *traits))
            yield self.equation(entering, terms.born[family[0]])

    def block(self, step: Step, terms: Terms | None) -> Block:
        families = itertools.groupby(
            enumerate(self.compartments), lambda at: (at[1].species or at[1].name, at[1].state)
        )
        heading = f"During the flow '{step.name}'" if step.flow else f"At the pulse '{step.name}'"
        if any(at.pulse.name == step.name for at in self.spelling.model.events):
            heading = f"At the event '{step.name}'"
        if terms is None:
            reason = words(f"a sum over more than {MOST_FATES} fates, which is not written out")
            return Block(heading, (Equation(words("each density") + sign("′", "'"), (reason,)),))
        lines = (self._changes(step, terms, [i for i, _ in family]) for _, family in families)
        return Block(heading, tuple(itertools.chain(*lines)))


def _derivative(d: Math, of: Math, by: Math) -> Math:
    return fraction(d + of, d + by).reading(f"d {of.text}/d {by.text}".replace("/d t", "/dt"))


def equations(setup: Setup) -> list[Block]:
    """A block for each flow and pulse that changes something, then one that defines the names."""
    spelling = Spelling(setup)
    steps = [spelling.step(step) for step in setup.model.steps]
    derived: list[tuple[Step, Terms | None]] = []
    for step in steps:
        try:
            derived.append((step, terms_of(spelling, setup.system, step)))
        except TooManyFates:
            derived.append((step, None))
    writer = _Writer(spelling)
    blocks = [writer.block(step, terms) for step, terms in derived]
    defined = spelling.definitions | spelling.sums
    lines = (writer.equation(writer.typeset(name), meaning) for name, meaning in defined.items())
    return [
        block for block in (*blocks, Block("Where", tuple(dict.fromkeys(lines)))) if block.lines
    ]


def conventions(setup: Setup) -> str:
    """How to read the equations of this model."""
    system = setup.system
    notes = [
        "Each species or state stands for its density; one that is not listed does not change."
    ]
    if not all(step.flow for step in system.steps):
        notes.append("A prime marks the value after a pulse.")
    if system.cycles:
        adults = ", ".join(f"{cycle} for {name}" for name, cycle in system.cycles.items())
        notes.append(f"A year class counts the winters come through; adults are class {adults}.")
    if system.aged:
        notes.append("Written as a function of age, a density is for each unit of age.")
    if system.timed and not setup.model.continuous:
        notes.append("A flow's derivative is on its own clock, while formulas read the model time.")
    if system.environments:
        notes.append("An environment stays random at any size; the limit table holds its mean.")
    if system.counters:
        notes.append("A counter stands for its count over the size.")
    return " ".join([*notes, *_on_traits(system), *_on_places(system)])


def _on_traits(system: System) -> Iterator[str]:
    if system.traits:
        yield (
            "Written as a function of a trait, a density is for each of its steps, which a sum "
            "runs over, or else for each unit of it. lands(z, v) is the chance, or its density, "
            "that the formula or law v gives the value z, once it is clipped and rounded."
        )


def _on_places(system: System) -> Iterator[str]:
    if not system.spatial:
        return
    channels = [channel for step in system.steps for channel in (*step.channels, *step.oldest)]
    weights = [channel.towards for channel in channels if channel.towards is not None]
    yield "Each equation holds in every place, and reads the densities and layers of that place."
    if weights or any(young.nearby for channel in channels for young in channel.offspring):
        yield (
            "stepped(f) is the sum over places of f there, times the chance that a step from "
            "there ends here. A step that does not happen ends where it began."
        )
    if not all(weight.is_Number for weight in weights):
        yield "In stepped(f, w), the choice among neighbours is weighted by w at each."
    if any(channel.nearby for channel in channels):
        yield (
            "outward(f) is the sum over the neighbours of f there, times the chance of the step "
            "from here to there; inward(f) is the same with the step from there to here."
        )
    if any(not mean.everywhere for mean in system.means):
        yield "nearby(f) is the mean of f over the neighbours, each by the chance of a step to it."
    if any(mean.everywhere for mean in system.means):
        yield "everywhere(f) is the mean of f over all places."
