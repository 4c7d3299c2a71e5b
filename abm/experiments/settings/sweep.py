"""The points of a sweep: every combination of the listed axes, with a sample of the others."""

from __future__ import annotations

import math
import random
import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import InputError, suggest
from abm.experiments.settings.readers import (
    MOST_POINTS,
    about,
    put_once,
    read_choice,
    read_count,
    read_quantity,
    respelled,
)
from abm.rules.language.parameters import is_list, read_number
from abm.rules.model.checks import blame
from abm.rules.model.definition import Model

if TYPE_CHECKING:
    import pandas as pd

_RANGE_KEYS = ("from", "to", "steps", "scale")
_FORMS = "Give a list, or a range such as { from = 0, to = 1, steps = 11 }."
_SOBOL_BITS = 30
_LONGEST_CELL = 120


@dataclass(frozen=True)
class Axis:
    """One swept name, with its `values`, or with none if a design samples it."""

    name: str
    values: tuple[Any, ...] | None
    low: float | None = None  # None for a list
    high: float | None = None
    log: bool = False
    whole: bool = False

    def along(self, shares: np.ndarray) -> list[float]:
        """The values at these shares of the range, cut to digits that every machine agrees on."""
        assert self.low is not None and self.high is not None
        low, high = sorted([self.low, self.high]) if self.values is None else (self.low, self.high)
        sampled_whole = self.whole and self.values is None
        if sampled_whole:  # so that the ends are drawn as often as the numbers between
            low, high = low - 0.499999, high + 0.499999
        if self.log:
            spread = low * (high / low) ** shares
        else:
            spread = low * (1 - shares) + high * shares
            spread[np.abs(spread) < 1e-14 * abs(high - low)] = 0
        return [round(value) if self.whole else float(f"{value:.12g}") for value in spread]

    def setting(self) -> Any:
        """As in an experiment file."""
        if self.low is None:
            return list(self.values or ())
        steps = {} if self.values is None else {"steps": len(self.values)}
        return {
            "from": self.low,
            "to": self.high,
            **steps,
            "scale": "log" if self.log else "linear",
        }


def read_axis(model: Model, name: str, given: Any, where: str) -> Axis:
    if isinstance(given, Mapping) and not {"table", "draw"} & set(given):
        with about(f"The sweep of {name}", dict(given), where):
            return _read_range(model, name, given)
    with about(f"The sweep of {name}", given, where):
        listed = isinstance(given, list | tuple | range) or np.ndim(given) >= 1
        if not listed or not len(given):
            raise InputError(f"{'it is empty' if listed else 'it is not a list'}. {_FORMS}")
        if len(given) > MOST_POINTS:
            raise InputError(f"a sweep has at most {MOST_POINTS:,} points. List fewer.")
        values = tuple(read_quantity(model, name, value) for value in given)
        if len(set(values)) < len(values):
            raise InputError("a value comes twice. List each once, with decimal points.")
    return Axis(name, values)


def _read_range(model: Model, name: str, given: Mapping[str, Any]) -> Axis:
    keys: dict[str, Any] = {}
    for typed, value in given.items():
        put_once(keys, respelled(typed, _RANGE_KEYS), value, "")
    for key in keys:
        if key not in _RANGE_KEYS:
            raise InputError(f"unknown key '{key}'. {suggest(key, _RANGE_KEYS)}")
    ends = []
    for key in ("from", "to"):
        if key not in keys:
            raise InputError(f"'{key}' is missing. {_FORMS}")
        with blame(f"'{key}'"):
            if math.isinf(read_number(keys[key])):
                raise InputError("the range is endless. Give finite ends, or list the values.")
        ends.append(read_quantity(model, name, keys[key]))
    if any(isinstance(end, bool | str) for end in ends):
        raise InputError(f"{name} is not a number, so it has no range. List its values.")
    with blame("'scale'"):
        log = read_choice(keys.get("scale", "linear"), ["linear", "log", "logarithmic"]) != "linear"
    if log and min(ends) <= 0:
        raise InputError("a logarithmic range needs both ends above 0.")
    if ends[0] == ends[1]:
        raise InputError("the range is empty. Give different ends, or list the one value.")
    whole = name in model.whole or (name == "size" and all(isinstance(end, int) for end in ends))
    if "steps" not in keys:
        return Axis(name, None, ends[0], ends[1], log, whole)
    with blame("'steps'"):
        steps = read_count(keys["steps"], 2, MOST_POINTS)
    values = Axis(name, (), ends[0], ends[1], log, whole).along(np.linspace(0, 1, steps))
    if len(set(values)) < steps:
        raise InputError(f"{steps} steps give only {len(set(values))} different values. Use fewer.")
    return Axis(name, tuple(values), ends[0], ends[1], log, whole)


@dataclass(frozen=True)
class Sweep:
    """A sequence of points, each a dict of the swept names. With no axes it has one, `{}`.

    The last listed axis varies fastest, and the sample faster still.
    """

    axes: tuple[Axis, ...] = ()
    design: str = "grid"
    samples: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.design == "grid" and self.sampled:
            raise InputError(
                f"The sweep of {self.sampled[0].name} has no steps. Give it some, or sample it "
                "with design = 'latin' or 'sobol'."
            )
        if self.design == "grid" and self.samples is not None:
            raise InputError("samples needs a design. Choose 'latin' or 'sobol', or leave it out.")
        if self.design != "grid" and not self.sampled:
            raise InputError(
                f"design = '{self.design}' needs something to sample. Sweep a range without steps, "
                "such as { from = 0, to = 1 }."
            )
        if self.design in ("sobol", "saltelli") and (self.samples or 0).bit_count() != 1:
            above = 2 ** (self.samples or 0).bit_length()
            raise InputError(
                f"samples = {self.samples}: a Sobol sequence is balanced only at a power of 2. "
                f"Use {above // 2} or {above}."
            )
        if math.prod(self._shape) > MOST_POINTS:
            raise InputError(
                f"The sweep has {math.prod(self._shape):,} points, and the limit is "
                f"{MOST_POINTS:,}. Use fewer steps or samples; design = 'sobol' covers many axes "
                "with few points."
            )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def sampled(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if axis.values is None)

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        each = len(self.sampled) + 2 if self.design == "saltelli" else 1
        listed = [len(axis.values) for axis in self.axes if axis.values is not None]
        return (*listed, (self.samples or 1) * each)

    def __len__(self) -> int:
        return math.prod(self._shape)

    def __getitem__(self, point: int) -> dict[str, Any]:
        places = self.places(np.array(range(len(self))[point]))
        return {name: self.levels[name][places[name]] for name in self.names}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """The values that each name takes: those listed, or those drawn."""
        shares = iter(self._unit_sample().T if self.sampled else ())
        return {axis.name: axis.values or tuple(axis.along(next(shares))) for axis in self.axes}

    def places(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Where in `levels` each name's value is, at each of these points."""
        *listed, sample = np.unravel_index(points, self._shape)
        return {axis.name: sample if axis.values is None else listed.pop(0) for axis in self.axes}

    @cached_property
    def cells(self) -> dict[str, np.ndarray]:
        """`levels` as they stand in a table, where a list or an input is text."""
        return {
            name: np.array(list(map(cell_text, values)) if any(map(_is_text, values)) else values)
            for name, values in self.levels.items()
        }

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        places = self.places(np.arange(len(self)))
        columns = {name: self.cells[name][places[name]] for name in self.names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self), name="point"))

    def _unit_sample(self) -> np.ndarray:
        """Points in the unit cube.

        Saved experiments must give the same points for good. NumPy and SciPy are free to change
        their random streams, so chance comes only from `random.random`, which Python holds fixed.
        """
        draw, count, axes = random.Random(self.seed).random, self.samples or 1, len(self.sampled)
        if self.design == "latin":
            order, jitter = np.reshape([draw() for _ in range(2 * count * axes)], (2, count, axes))
            return (np.argsort(order, axis=0, kind="stable") + jitter) / count
        from scipy.stats import qmc

        dimensions = 2 * axes if self.design == "saltelli" else axes
        with warnings.catch_warnings(action="ignore"):
            plain = qmc.Sobol(dimensions, scramble=False, bits=_SOBOL_BITS).random(count)
        shift = np.array([int(draw() * 2**_SOBOL_BITS) for _ in range(dimensions)])
        shifted = (((plain * 2**_SOBOL_BITS).astype(np.int64) ^ shift) + 0.5) / 2**_SOBOL_BITS
        if self.design == "sobol":
            return shifted
        a, b = shifted[:, :axes], shifted[:, axes:]
        crossed = [np.where(np.arange(axes) == axis, b, a) for axis in range(axes)]
        return np.stack([a, *crossed, b], axis=1).reshape(-1, axes)  # the order that SALib reads


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or is_list(value)


def cell_text(value: Any) -> str:
    """A long table is cut short, and told from others by a checksum."""
    if is_list(value):
        return str([entry if isinstance(entry, str) else float(entry) for entry in value])
    text = str(value)
    if "Table(" not in text or len(text) <= _LONGEST_CELL:
        return text
    return f"{text[:40]} … {text[-50:]} #{zlib.crc32(text.encode()):08x}"
