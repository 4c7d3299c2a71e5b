"""The functions that generated formulas call, compiled for plain numbers and for intervals."""

import inspect
from typing import Any

from abm.compiled import inline, subroutine
from abm.engines.core.intervals import FUNCTIONS
from abm.engines.kernels.constants import knots
from abm.rules.formula.printing import SCALARS

_NAMES: dict[str, Any] = {
    **{name: inline(each) if inspect.isfunction(each) else each for name, each in SCALARS.items()},
    **{name: subroutine(plain) for name, plain in FUNCTIONS.items()},
    "knots": knots,
}
globals().update(_NAMES)
__all__ = list(_NAMES)
