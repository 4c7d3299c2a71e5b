"""Exponential waits, by Marsaglia & Tsang's (2000) ziggurat: quicker than a logarithm."""

from decimal import Context, Decimal
from typing import Any

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.kernels.portable import exp
from abm.engines.kernels.streams import random_bits, uniform, unit

# 256 layers of this area cover exp(-x). The lowest holds the tail beyond `_EDGE`.
_LAYERS, _AREA, _EDGE = 256, 0.0039496598225815571993, 7.69711747013104972


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """The width and height at the foot of each layer. Decimals round alike on every machine."""
    widths, heights, digits = [_EDGE + 1, _EDGE], [0.0, _AREA / (_EDGE + 1)], Context(17)
    while len(widths) < _LAYERS:
        heights.append(heights[-1] + _AREA / widths[-1])
        widths.append(-float(digits.ln(Decimal(heights[-1]))))
    return np.array([*widths, 0.0]), np.array([*heights, 1.0])


_WIDTHS, _HEIGHTS = _ziggurat()


@subroutine
def _near_the_curve(streams: np.ndarray, column: int, layer: Any, x: float) -> float:
    gone = 0.0
    while x >= _WIDTHS[layer + 1]:
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if not layer:
            gone += _EDGE
        elif low + uniform(streams, column) * (high - low) < exp(-x):
            break
        bits = random_bits(streams, column)
        layer = np.int64(np.uint8(bits))
        x = unit(bits) * _WIDTHS[layer]
    return gone + x


@inline
def wait(streams: np.ndarray, column: int, bits: int) -> float:
    """With a mean of 1, from 64 random bits. About one in 45 needs more from the stream."""
    layer = np.uint8(bits)
    x = unit(bits) * _WIDTHS[layer]
    return x if x < _WIDTHS[layer + 1] else _near_the_curve(streams, column, np.int64(layer), x)
