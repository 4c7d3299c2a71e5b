"""Evaluates formulas with NumPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from abm.rules.formula.printing import ARRAYS, operand


@lru_cache(maxsize=4096)
def evaluator(*formulas: sympy.Expr) -> Callable[[Mapping[str, Any]], tuple[Any, ...]]:
    """A function from NumPy values, by the name of their symbol, to the formulas' values."""
    code = compile(f"({''.join(f'{operand(each)}, ' for each in formulas)})", "<formula>", "eval")

    def evaluate(values: Mapping[str, Any]) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            return eval(code, ARRAYS, dict(values))

    return evaluate


def named(symbols: Any, values: Any) -> dict[str, Any]:
    return {symbol.name: value for symbol, value in zip(symbols, values, strict=True)}
