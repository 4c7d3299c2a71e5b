"""A space of square cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, as_expr
from abm.rules.language.arrays import Array
from abm.rules.language.space import Space, check_places

EDGES = ("closed", "open", "wrapped")


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Space):
    """Cells in rows and columns, for `Model(space=...)`. Cell (x, y) is place x + width × y.

    Args:
        width, height: Whole numbers, or formulas in parameters. The height is 1 unless given.
            Leave out both, and they are those of the layers.
        edges: A step over a "closed" edge does not happen, one over an "open" edge is a death,
            and "wrapped" joins opposite edges.
        neighbours: 4, or 8 with the diagonals. With height 1 a cell has two.
        layers: By name: an array, a CSV file or an ESRI ASCII grid. Row y and column x belong to
            cell (x, y), so y = 0 is the top of a map. Cells without data lie beyond the edge.

    Example:
        >>> land = abm.Grid(3, 2, layers={"soil": [[1, 2, 3], [4, 5, 6]]})
        >>> land["soil"] * (land.x < 2)
        land['soil'] * (land.x < 2)
    """

    width: Any = None
    height: Any = None
    edges: str = "closed"
    neighbours: int = 4
    layers: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.edges, str) or self.edges not in EDGES:
            raise InputError(f"Grid: edges = {self.edges!r}. {suggest(self.edges, EDGES)}")
        if not isinstance(self.neighbours, int | np.integer) or self.neighbours not in (4, 8):
            raise InputError(f"Grid: neighbours = {self.neighbours!r}: must be 4 or 8.")
        layers = _read_layers({} if self.layers is None else self.layers)
        width, height = self.width, 1 if self.height is None else self.height
        if width is None:
            if not layers or self.height is not None:
                raise InputError("Grid: give its width, as in Grid(100, 100), or only its layers.")
            height, width = next(iter(layers.values())).values.shape
        vars(self).update(width=as_expr(width), height=as_expr(height), layers=layers)
        if all(side.op == "number" for side in self.formulas):
            self.check_extent(self.width.args[0], self.height.args[0])

    def __repr__(self) -> str:
        layers = f", with {', '.join(self.layers)}" if self.layers else ""
        return f"<Grid {self.width} × {self.height}, {self.edges}{layers}>"

    @property
    def readable(self) -> list[str]:
        return ["x", "y", *self.layers]

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return self.width, self.height

    def check_extent(self, width: float, height: float) -> None:
        """Refuse these values of its width and height, if it cannot have them."""
        for what, value in (("width", width), ("height", height)):
            if not (value >= 1 and float(value).is_integer()):
                formula = getattr(self, what)
                stated = f"{value:g}" if formula.op == "number" else f"{formula} = {value:g}"
                raise InputError(
                    f"The grid's {what} is {stated}: must be a whole number, at least 1."
                )
        check_places(width * height, f"A grid of {width:,.0f} × {height:,.0f}")
        for name, layer in self.layers.items():
            rows, columns = layer.values.shape
            if (rows, columns) != (height, width):
                remedy = "Transpose it" if (columns, rows) == (height, width) else "Make them agree"
                raise InputError(
                    f"The layer '{name}' has {columns:,} columns and {rows:,} rows, but the grid "
                    f"has width {width:,.0f} and height {height:,.0f}. {remedy}: row y and "
                    "column x belong to cell (x, y)."
                )


def _read_layers(given: Any) -> dict[str, Array]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError('Grid: layers must be a dictionary such as {"soil": "soil.asc"}.')
    layers, frames = {}, {}
    for name, source in given.items():
        if name in ("x", "y"):
            raise InputError(f"'{name}' cannot name a layer: land.{name} counts the cells.")
        if isinstance(source, str | PathLike):
            from abm.data.rasters import check_aligned, read_raster

            source, frames[name] = read_raster(source)
            check_aligned(frames)
        layers[name] = source if isinstance(source, Array) else Array(_cells(name, source))
    shapes = {layer.values.shape: name for name, layer in layers.items()}
    if len(shapes) > 1:
        listed = (f"'{name}' has {w:,} columns and {h:,} rows" for (h, w), name in shapes.items())
        raise InputError(f"The layers differ: {', but '.join(listed)}. Cut them to one extent.")
    if layers and np.isnan(sum(layer.values * 0 for layer in layers.values())).all():
        raise InputError("No cell has data in every layer, so the grid would have no places.")
    return layers


def _cells(name: str, given: Any) -> np.ndarray:
    if isinstance(given, list | tuple):
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in given]
        for row in np.flatnonzero(np.diff(lengths))[:1] + 1:
            raise InputError(
                f"The layer '{name}' is ragged: row {row} has {lengths[row]} values, and row 0 "
                f"has {lengths[0]}. Fill it up, with NaN for cells without data."
            )
    try:
        if np.iscomplexobj(given):
            raise TypeError
        masked = np.ma.isMaskedArray(given)
        cells = given.astype(float).filled(np.nan) if masked else np.asarray(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        cells = np.zeros(0)
    if cells.ndim not in (1, 2) or not cells.size:
        raise InputError(
            f"The layer '{name}' must be rows of numbers, or the path of a CSV or ESRI ASCII file."
        )
    check_places(cells.size, f"The layer '{name}'")
    for y, x in np.argwhere(np.isinf(np.atleast_2d(cells)))[:1]:
        raise InputError(
            f"The layer '{name}' is infinite at x = {x}, y = {y}. Give a number, or NaN for a hole."
        )
    return np.atleast_2d(cells)
