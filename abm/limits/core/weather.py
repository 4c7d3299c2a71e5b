"""The environments of many states that are carried side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Weather(NamedTuple):
    values: Mapping[str, np.ndarray]  # by period and case; one that is left out is as in the setup
    cases: np.ndarray  # which case each state is

    def of(self, states: np.ndarray | slice) -> Weather:
        return self._replace(cases=self.cases[states])
