"""A setup with one parameter changed, recorded in the same rows."""

from __future__ import annotations

from dataclasses import replace

from abm.errors import InputError
from abm.rules.language.parameters import Value
from abm.rules.system.setup import Setup, prepare
from abm.rules.system.timeline import Timeline


def scaled(setup: Setup, name: str, factor: float) -> Value | None:
    """A parameter times `factor`, as far as its range allows. None if that changes nothing."""
    value, (low, high) = setup.parameters[name], setup.model.parameters[name].range
    if isinstance(value, bool | str) or setup.model.parameters[name].options:
        return None
    if isinstance(value, tuple):
        changed: Value = tuple(min(max(each * factor, low), high) for each in value)
    else:
        changed = min(max(value * factor, low), high)
        changed = int(changed + 0.5) if name in setup.model.whole else changed
    return None if changed == value else changed


def with_value(setup: Setup, name: str, value: Value) -> Setup | None:
    """None where runs with this value would have other rows, or cannot be made at all."""
    old = setup.timeline
    if setup.inputs or setup.model.events:
        return _with_inputs(setup, name, value)
    one_pass = sum(setup.model.steps[step].record for step, _ in old.one_pass) or len(old.plain)
    until = old.times[old.plain[: one_pass + 1][-1]]
    try:
        other = prepare(setup.model, {**setup.parameters, name: value}, setup.initial, until=until)
    except InputError:
        return None
    timeline = old if setup.model.continuous else _stretched(old, other.timeline)
    ages = setup.ages if setup.ages.keys() == other.ages.keys() else other.ages
    return replace(other, timeline=timeline, ages=ages) if timeline else None


def _with_inputs(setup: Setup, name: str, value: Value) -> Setup | None:
    """Where flows may be cut, they must be cut alike."""
    old, model = setup.timeline, setup.model
    until, every = old.legs[-1].end, old.record_every
    try:
        values = {**setup.parameters, name: value}
        other = prepare(model, values, setup.initial, until=until, record_every=every)
    except InputError:
        return None
    ours, theirs = ([(leg.step, leg.end) for leg in t.legs] for t in (old, other.timeline))
    if ours != theirs[: len(ours)]:
        return None
    legs = []
    for leg, new in zip(old.legs, other.timeline.legs, strict=False):
        if new.length != leg.length:
            inner = [mark + leg.offset - new.offset for mark in leg.marks if mark < leg.length]
            if not all(0 <= mark < new.length for mark in inner):
                return None
            marks = (*inner, *[new.length] * (len(leg.marks) - len(inner)))
            leg = replace(leg, length=new.length, offset=new.offset, marks=marks)
        legs.append(leg)
    if tuple(legs) != old.legs:
        old = replace(old, legs=tuple(legs), one_pass=other.timeline.one_pass)
    ages = setup.ages if setup.ages.keys() == other.ages.keys() else other.ages
    return replace(other, timeline=old, ages=ages)


def _stretched(old: Timeline, new: Timeline) -> Timeline | None:
    """`old`, with the lengths that its flows have in `new`, if that moves none of its rows."""
    if new.one_pass == old.one_pass:
        return old
    steps = [[step for step, _ in each.one_pass] for each in (old, new)]
    ends = [[leg.end for leg in each.legs[: len(new.legs)]] for each in (old, new)]
    if steps[0] != steps[1] or ends[0] != ends[1] or old.period != new.period:
        return None
    lengths, legs = dict(new.one_pass), []
    for leg in old.legs:
        length = lengths[leg.step]
        if any(mark >= length for mark in leg.marks[:-1]):
            return None
        legs.append(replace(leg, length=length, marks=leg.marks and (*leg.marks[:-1], length)))
    return replace(old, legs=tuple(legs), one_pass=new.one_pass)
