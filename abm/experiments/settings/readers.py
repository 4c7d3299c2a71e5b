"""Checks one setting, or one value, as a user wrote it."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from decimal import Decimal
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from abm.engines.simulate import ENGINES, TOLERANCES
from abm.errors import InputError, suggest
from abm.rules.language.parameters import Parameter, is_list, read_in_range, read_number
from abm.rules.language.schedule import Flow
from abm.rules.model.checks import blame
from abm.rules.model.definition import Model
from abm.rules.model.values import initial_names, read_initial, read_parameter
from abm.rules.system.timeline import MOST_LEGS

DESIGNS = ("grid", "latin", "sobol", "saltelli")
MOST_SIZE = 1e15
MOST_REPLICATES = 100_000_000
MOST_POINTS = 1_000_000
MOST_AGE_BINS = 1000
MOST_SEED = 2**63 - 1  # the greatest integer in TOML
TABLES = ("parameters", "initial", "ages", "sweep", "within")
INITIAL = "initial."  # in front of a swept density's name
_SYNONYMS = {"initial_ages": "ages", "lhs": "latin", "latin_hypercube": "latin"}


def about(name: str, value: Any, where: str = "") -> AbstractContextManager[None]:
    """Names the setting in any input error raised inside."""
    shown = repr(value)
    shown = shown if len(shown) < 80 else f"{shown[:76]}..."
    return blame(f"{name} = {shown}{place(where)}")


def place(where: str) -> str:
    return f" in {where}" if where else ""


@lru_cache(maxsize=1024)
def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().lower().replace("-", "_").replace(" ", "_")


def respelled(name: Any, known: Iterable[str]) -> str:
    """The known name that differs from `name` only in letter case or hyphens, else `name`."""
    text, names = str(name).strip(), list(known)
    if text in names:
        return text
    folded = _folded(text)
    alike = [other for other in names if _folded(other) == folded]
    if len(alike) > 1:
        return text
    synonym = _SYNONYMS.get(folded)
    return alike[0] if alike else synonym if synonym in names else text


def read_choice(value: Any, choices: Iterable[str]) -> str:
    known = list(choices)
    name = respelled(value, known)
    if name not in known:
        raise InputError(f"no such choice. {suggest(name, known)}")
    return name


def read_count(value: Any, low: int, high: int) -> int:
    """A whole number, also when typed as `1e6` or in quotes. Long ones keep every digit."""
    number = read_number(value)
    exact: Any = int(value) if isinstance(value, Integral) else number
    if isinstance(value, str) and math.isfinite(number):
        exact = Decimal(value.strip().replace("−", "-"))
    if not (low <= exact <= high and exact == int(exact)):
        raise InputError(f"must be a whole number from {low:,} to {high:,}")
    return int(exact)


def read_positive(value: Any, high: float = math.inf) -> float:
    number = read_number(value)
    if not 0 < number <= high or math.isinf(number):
        limit = "finite" if math.isinf(high) else f"at most {high:g}"
        raise InputError(f"must be above 0 and {limit}")
    return number


def read_flag(name: str, value: Any) -> bool:
    """Text such as "no" would count as true, so it is refused."""
    if not isinstance(value, Integral | np.bool_ | None):
        raise InputError(f"{name} = {value!r}: must be True or False.")
    return bool(value)


def read_size(value: Any) -> float:
    size = read_positive(value, MOST_SIZE)
    return int(size) if size.is_integer() else size


def _read_record(model: Model, value: Any) -> str | tuple[str, ...]:
    stages = [step.name for step in model.steps if step.record]
    given = list(value) if is_list(value) else str(value).split(",")
    if not is_list(value) and respelled(value, ["all", "end"]) in ("all", "end"):
        return respelled(value, ["all", "end"])
    chosen = [respelled(name, stages) for name in given]
    for name in chosen or [""]:
        if name not in stages:
            raise InputError(f"no such stage. {suggest(name, ['all', 'end', *stages])}")
    return tuple(stage for stage in stages if stage in chosen)


def _read_maps(value: Any) -> int | str:
    if (word := respelled(value, ["auto", "all"])) in ("auto", "all"):
        return word
    try:
        return read_count(value, 0, MOST_LEGS)
    except InputError:
        raise InputError(f'must be "auto", "all" or a whole number up to {MOST_LEGS:,}') from None


def read_within(model: Model, table: Any, where: str) -> dict[str, tuple[float, ...]]:
    """Times by flow. An empty table asks for no rows inside any flow."""
    flows = [step.name for step in model.steps if isinstance(step, Flow)]
    if not hasattr(table, "items"):
        example = f'{{"{flows[0]}": [0.1, 0.5]}}' if flows else "a flow"
        with about("within", table, where):
            raise InputError(f"must be a table of flows and their times, such as {example}.")
    read: dict[str, tuple[float, ...]] = {}
    for typed, given in table.items():
        flow = respelled(typed, flows)
        with about(f"within.{typed}", given, where):
            if flow not in flows:
                pulse = flow in [step.name for step in model.steps]
                what = "a pulse takes no time" if pulse else "no such flow"
                raise InputError(f"{what}. {suggest(flow, flows)}")
            times = {read_number(time) + 0.0 for time in (given if is_list(given) else [given])}
            if min(times, default=0) < 0:
                raise InputError("times count from the flow's start, so must be at least 0")
        put_once(read, flow, tuple(sorted(times)), where)
    return read or dict.fromkeys(flows, ())


def readers(model: Model) -> dict[str, Callable[[Any], Any]]:
    return {
        "engine": lambda value: read_choice(value, ENGINES),
        "size": read_size,
        "replicates": lambda value: read_count(value, 1, MOST_REPLICATES),
        "seed": lambda value: read_count(value, 0, MOST_SEED),
        "until": read_positive,
        "record_every": read_positive,
        "tolerance": lambda value: read_in_range(value, Parameter(0.0, range=TOLERANCES)),
        "max_population": lambda value: read_count(value, 1, 2**62),
        "record": lambda value: _read_record(model, value),
        "age_bins": lambda value: read_count(value, 0, MOST_AGE_BINS),
        "maps": _read_maps,
        "design": lambda value: read_choice(value, DESIGNS),
        "samples": lambda value: read_count(value, 1, MOST_POINTS),
        "streams": lambda value: read_choice(value, ("shared", "independent")),
    }


def quantity(model: Model, name: Any, where: str = "", also: Iterable[str] = ()) -> str:
    """The full name of a parameter, of an initial density (`initial.x`), or of one in `also`."""
    starts = initial_names(model)
    known = [*also, *model.parameters, *starts]
    found = respelled(name, [*known, *(INITIAL + start for start in starts)])
    if found in starts and found not in model.parameters:
        return INITIAL + found
    if found in known or found.removeprefix(INITIAL) in starts:
        return found
    setting = respelled(name, readers(model))
    if setting in readers(model):
        how = "Move it above the first [table]" if where else "Give it as an option of its own"
        raise InputError(f"'{name}'{place(where)} is a setting, and no parameter. {how}.")
    raise InputError(f"Unknown parameter '{name}'{place(where)}. {suggest(str(name), known)}")


def read_quantity(model: Model, name: str, value: Any, where: str = "") -> Any:
    """A checked value for a name that `quantity` gave."""
    if name == "size":
        with about(name, value, where):
            return read_size(value)
    if name.startswith(INITIAL):
        return read_initial(model, name.removeprefix(INITIAL), value, where)
    return read_parameter(model, name, value, where)


def entries(model: Model, name: str, table: Any, where: str) -> list[tuple[str, Any]]:
    """The entries of a table. TOML reads `predator.keen = 1` as a table in a table: undo that."""
    if not hasattr(table, "items"):
        with about(name, table, where):
            raise InputError("must be a table of names and values.")
    flat, owners = [], ["initial", *model.by_name]
    for key, value in table.items():
        owner = isinstance(value, Mapping) and value and respelled(key, owners) in owners
        if owner and not {"from", "to", "steps"} & {_folded(str(inner)) for inner in value}:
            flat += [(f"{key}.{inner}", held) for inner, held in entries(model, name, value, where)]
        else:
            flat.append((str(key), value))
    return flat


def put_once(table: dict[str, Any], name: str, value: Any, where: str) -> None:
    if name in table:
        raise InputError(f"'{name}' is given twice{place(where)}. Keep one.")
    table[name] = value
