"""Every program that was written for the release still finds what it uses."""

import json
from pathlib import Path

import pytest

from tests import surface
from tests.experiments import pond

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text(encoding="utf-8"))


def _parsed(lines):
    """From each argument's name to its kind and its default, which is "" if it has none."""
    heads = [line.partition(" = ") for line in lines]
    return {head.split()[0]: (head.split()[1], default) for head, _, default in heads}


def broken_calls(released, now):
    """How a call that was right could now fail, or mean something else."""
    old, new = _parsed(released), _parsed(now)
    kinds = {kind for kind, _ in new.values()}
    order = [name for name, (kind, _) in new.items() if kind.startswith("positional")]
    for place, (name, (kind, default)) in enumerate(old.items()):
        if kind.startswith("var_"):
            if kind not in kinds:
                yield f"*{name} is gone"
        elif name not in new or new[name][0] not in (kind, "positional_or_keyword"):
            yield f"{name} is gone, or is given in another way"
        elif kind.startswith("positional") and order.index(name) != place:
            yield f"{name} has moved"
        elif default and default != new[name][1]:
            yield f"{name} had the default {default}"
    for name, (kind, default) in new.items():
        if name not in old and not default and not kind.startswith("var_"):
            yield f"{name} is new and has no default"


def broken_promises(released, now):
    for name, old in released.items():
        if name not in now:
            yield f"{name} is gone"
        elif isinstance(old, list):
            faults = ["it is not called"] if now[name] is None else broken_calls(old, now[name])
            yield from (f"{name}: {fault}" for fault in faults)
        elif old and "columns" in old:
            kept = (now[name] or {}).get("columns", ())
            if [column for column in kept if column in old["columns"]] != old["columns"]:
                yield f"{name} had the columns {old['columns']}"
        elif old:  # an option may become optional, or repeatable
            option = now[name]
            stricter = option["required"] > old["required"] or option["repeats"] < old["repeats"]
            if stricter or option["takes a value"] != old["takes a value"]:
                yield f"{name} was {old}"


def test_the_released_surface_is_whole():
    now = surface.surface(pond.model)
    broken = [
        f"{owner}: {fault}"
        for owner, names in RELEASED.items()
        for fault in broken_promises(names, now.get(owner, {}))
    ]
    broken += [
        f"{owner}: {name} is new and required"
        for owner in RELEASED
        for name, option in now.get(owner, {}).items()
        if owner.endswith("(command)") and option["required"] and name not in RELEASED[owner]
    ]
    assert broken == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4, **more: None, None),
        (lambda a=0, b=1, c=2, **more: None, None),
        (lambda x, b=1, *, c=2, **more: None, "a is gone"),
        (lambda a, d=3, b=1, *, c=2, **more: None, "b has moved"),
        (lambda a, *, b=1, c=2, **more: None, "b is gone, or is given in another way"),
        (lambda a, b=1, *, c=3, **more: None, "c had the default 2"),
        (lambda a, b=1, *, c=2: None, "*more is gone"),
        (lambda a, b=1, *, c=2, d, **more: None, "d is new"),
    ],
)
def test_a_changed_call_is_caught_and_a_wider_one_is_not(changed, fault):
    released = surface.arguments(lambda a, b=1, *, c=2, **more: None)
    found = list(broken_calls(released, surface.arguments(changed)))
    assert found[0].startswith(fault) if fault else not found


def test_a_lost_name_column_or_option_is_caught():
    flag = {"required": False, "takes a value": False, "repeats": False}
    released = {"lost": None, "table": {"columns": ["a", "b"]}, "--quiet": flag}
    now = {"table": {"columns": ["b", "a"]}, "--quiet": flag | {"takes a value": True}}
    assert len(list(broken_promises(released, now))) == 3
    assert not list(broken_promises(released, released | {"table": {"columns": ["a", "c", "b"]}}))
