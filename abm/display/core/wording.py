"""Numbers as readers see them, on axes and in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Real

import numpy as np

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """At most `digits` significant digits, as 12,300 or 0.045 or 1.5×10⁹. NaN is a dash."""
    if math.isnan(value):
        return "–"
    sign, value = "−" * bool(value < 0), abs(value)
    if math.isinf(value):
        return f"{sign}∞"
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    if -4 <= int(power) < 6:
        decimals = max(digits - 1 - int(power), 0)
        return sign + _trimmed(f"{value:,.{decimals}f}")
    factor = f"{_trimmed(mantissa)}×" * (float(mantissa) != 1)
    return f"{sign}{factor}10{str(int(power)).translate(_RAISED)}"


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float) -> str:
    """A share as a percentage that is 0 or 100 only when it is exactly that."""
    digits = 3 if not 0.999 < share < 1 else 2 - math.floor(math.log10(1 - share))
    return f"{number(100 * share, digits)} %"


def setting(value: object, digits: int = 7) -> str:
    """The value of a parameter or other setting."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(setting(entry, digits) for entry in value)
    return number(float(value), digits) if isinstance(value, Real) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Iterable[str]) -> str:
    """Items as in a sentence: "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
