"""What a verdict cannot see: parameters that could be halved or doubled, and what would show it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from abm.errors import InputError, RunError
from abm.limits.choice import limit_of
from abm.limits.solve import solve
from abm.limits.telling import telling_marks
from abm.rules.formula.expressions import Expr
from abm.rules.language.parameters import Value
from abm.rules.language.schedule import Flow, rules_of
from abm.rules.system.inside import with_marks
from abm.rules.system.setup import Setup, prepare
from abm.rules.system.varying import scaled, with_value
from abm.validation.statistics.findings import Verdict
from abm.validation.statistics.prediction import predict
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.survey import Survey
from abm.validation.statistics.wording import listed, moment
from abm.validation.verdict.power import Power

FACTORS = {"halved": 0.5, "doubled": 2.0}
_DENSE = 50  # rows
_MOST_GROWTH = 1e6  # a fault that needs more than this many times the size is beyond reach


def blind_spots(
    survey: Survey, *, among: int = 1, only: Collection[str] | None = None
) -> dict[str, str]:
    """The parameters, of `only` or of all, that the records cannot show; each with its advice.

    That is empty where it would take too long to find out.
    """
    setup, found = survey.sample.setup, {}
    with np.errstate(all="ignore"):
        names = [name for name in setup.parameters if only is None or name in only]
        faults = {name: _faults(setup, name) for name in names}
        if not any(faults.values()):
            return {}
        power = Power(survey, among)
        adviser = _Adviser(power)
        for name in names:
            strengths = {how: _strength(power, name, value) for how, value in faults[name].items()}
            if hidden := [how for how, strength in strengths.items() if strength < 1]:
                worst = min(hidden, key=strengths.__getitem__)
                advice = adviser.advise(name, faults[name][worst], strengths[worst])
                found[name] = f"'{name}' could be {' or '.join(hidden)}. {advice}"
            elif any(map(math.isnan, strengths.values())):
                found[name] = ""
    return found


def with_blind_spots(verdict: Verdict, blind: Mapping[str, str]) -> Verdict:
    if untried := [name for name, advice in blind.items() if not advice]:
        note = (
            "The limit is too costly to tell whether these records would show a twofold error in "
            f"{listed(untried, len(untried))}."
        )
        verdict = replace(verdict, notes=(*verdict.notes, note))
    if not (blind := {name: advice for name, advice in blind.items() if advice}):
        return verdict
    sentence = f" These records cannot show a twofold error in {listed(list(blind), len(blind))}."
    return replace(
        verdict, reason=verdict.reason + sentence, unseen=tuple(blind), advice=(*blind.values(),)
    )


def _faults(setup: Setup, name: str) -> dict[str, Value]:
    values = {how: scaled(setup, name, factor) for how, factor in FACTORS.items()}
    faults = {how: value for how, value in values.items() if value is not None}
    return {how: value for how, value in faults.items() if not _is_drawn(setup, name, value)}


def _is_drawn(setup: Setup, name: str, value: Value) -> bool:
    """Whether it changes a law of weather or of starts. Runs are judged given what was drawn."""
    other = with_value(setup, name, value) if setup.random else None
    if other is None:
        return False
    return repr((other.inputs.climates, other.starts)) != repr(
        (setup.inputs.climates, setup.starts)
    )


def _strength(power: Power, name: str, value: Value) -> float:
    """Runs with other rows, or whose limit breaks down, would be told from these at a glance."""
    other = with_value(power.sample.setup, name, value)
    try:
        return math.inf if other is None else power.strength(other.rounded(power.sample.size))
    except RunError:
        return math.inf


class _Adviser:
    """Looks for a fault in all that could have been recorded: every count, in and after flows."""

    def __init__(self, power: Power) -> None:
        self.power, self.sample = power, power.sample

    @cached_property
    def _everything(self) -> tuple[Sample, np.ndarray, np.ndarray]:
        """A sample that has it all; its limit; and its noise where this sample has no record."""
        sample, own = self.sample, self.sample.setup
        if sample.in_classes or (_has_the_course(sample) and limit_of(own).costly):
            blank = np.zeros((len(sample.rows), len(sample.columns)))
            return sample, blank, blank + np.inf
        flows = [step.name for step in own.model.steps if isinstance(step, Flow)]
        plain = prepare(own.model, own.parameters, own.initial, until=own.timeline.times[-1])
        setup = replace(own, timeline=plain.timeline)
        setup = with_marks(setup, telling_marks(setup, flows))
        rows = np.arange(len(setup.timeline.times))
        whole = replace(
            sample, setup=setup, rows=rows, columns=own.system.columns, seen=None, pattern=None
        )
        places = set(_places(sample))
        had = np.outer(
            [p in places for p in _places(whole)], np.isin(whole.columns, sample.columns)
        )
        if had.all():
            return whole, np.zeros(had.shape), np.full(had.shape, np.inf)
        sd = np.sqrt(predict(whole)[0].variance + 1)
        return whole, self._limit(setup), np.where(had | np.isnan(sd), np.inf, sd)

    def _limit(self, setup: Setup) -> np.ndarray:
        return setup.tabulate(solve(setup, rough=self.power.rough).states) * self.sample.size

    def _telling_record(self, name: str, value: Value) -> tuple[float, str]:
        """The strength of the best single record that is missing, and the words for making it."""
        try:
            whole, limit, sd = self._everything
            other = with_value(whole.setup, name, value) if np.isfinite(sd).any() else None
            if other is None or other.system is not whole.setup.system:
                return 0.0, ""
            gaps = np.abs(self._limit(other.rounded(whole.size)) - limit) / sd
        except (InputError, RunError):
            return 0.0, ""
        row, column = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        error = math.sqrt(1 / whole.replicates + 1 / (self.power.compared or math.inf))
        words = f"'{whole.columns[column]}' at {moment(whole, row)}"
        if whole.inside[row]:
            words += f" (within: {whole.stages[row]} = {whole.setup.timeline.clocks[row]:g})"
        return gaps[row, column] / error / self.power.needed, words

    def advise(self, name: str, value: Value, strength: float) -> str:
        elsewhere, record = self._telling_record(name, value)
        if elsewhere >= 1:
            return f"To see it, record {record}."
        if max(strength, elsewhere) ** 2 > 1 / _MOST_GROWTH:
            # Noise falls with the root of the size, and so do the tests' allowances.
            size = float(f"{1.5 * self.sample.size / max(strength, elsewhere) ** 2:.2g}")
            also = f", and record {record}" if elsewhere > strength else ""
            return f"To see it, run at a size of about {size:,.10g}{also}."
        return (
            f"No count depends on it in this experiment. {_where_it_acts(self.sample.setup, name)}"
        )


def _has_the_course(sample: Sample) -> bool:
    """Whether it holds every count of a lone flow so often that more rows could add little."""
    system, times = sample.setup.system, np.append(0, sample.times)
    dense = np.diff(times).max() <= sample.setup.timeline.times[-1] / _DENSE
    return sample.setup.model.continuous and dense and set(system.columns) <= set(sample.columns)


def _places(sample: Sample) -> list[tuple[int, float]]:
    timeline = sample.setup.timeline
    legs, clocks = timeline.leg_of[sample.rows].tolist(), timeline.clocks[sample.rows].tolist()
    return list(zip(legs, clocks, strict=True))


def _where_it_acts(setup: Setup, name: str) -> str:
    def reads(formula: object) -> bool:
        parts = formula.parts() if isinstance(formula, Expr) else ()
        return any(part.op in ("parameter", "across") and part.args[0] == name for part in parts)

    for step in setup.model.steps:
        if isinstance(step, Flow) and reads(step.length):
            return f"Record '{step.name}' under settings at which it ends before it comes to rest."
        for rule in rules_of(step):
            if rule.actors and any(map(reads, rule.formulas)):
                return (
                    f"Record '{rule.actors[0]}' under settings at which there are some for "
                    f"'{step.name}' to act on, or for longer."
                )
    return "Record runs under settings at which a rule reads it."
