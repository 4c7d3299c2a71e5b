"""Normal numbers, by Marsaglia & Tsang's (2000) ziggurat, and the normal law's tail."""

import math
from decimal import Context, Decimal

import numpy as np

from abm.compiled import inline, subroutine
from abm.engines.kernels.portable import exp, log
from abm.engines.kernels.streams import random_bits, uniform

# 256 layers of this area cover exp(-x² / 2). The lowest holds the tail beyond `_EDGE`.
_LAYERS, _AREA = 256, 0.004928673233974655
_EDGE, _EDGE_HEIGHT = 3.654152885361009, 0.0012602859304985975


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """The width and height at the foot of each layer. Decimals round alike on every machine."""
    widths, heights, digits = [_AREA / _EDGE_HEIGHT, _EDGE], [0.0, _EDGE_HEIGHT], Context(17)
    while len(widths) < _LAYERS:
        heights.append(heights[-1] + _AREA / widths[-1])
        widths.append(math.sqrt(-2 * float(digits.ln(Decimal(heights[-1])))))
    return np.array([*widths, 0.0]), np.array([*heights, 1.0])


_WIDTHS, _HEIGHTS = _ziggurat()


@inline
def _point(streams: np.ndarray, column: int) -> tuple[int, float]:
    """A layer, and a place along it."""
    bits = random_bits(streams, column)
    layer = np.uint8(bits)
    return int(layer), ((np.int64(bits) >> 11) + 0.5) * 2.0**-52 * _WIDTHS[layer]


@subroutine
def _near_the_curve(streams: np.ndarray, column: int, layer: int, x: float) -> float:
    while layer:
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if low + uniform(streams, column) * (high - low) < exp(-x * x / 2):
            return x
        layer, x = _point(streams, column)
        if abs(x) < _WIDTHS[layer + 1]:
            return x
    while True:
        beyond = -log(uniform(streams, column)) / _EDGE
        if -2 * log(uniform(streams, column)) > beyond * beyond:
            return math.copysign(_EDGE + beyond, x)


@inline
def normal(streams: np.ndarray, column: int) -> float:
    layer, x = _point(streams, column)
    return x if abs(x) < _WIDTHS[layer + 1] else _near_the_curve(streams, column, layer, x)


@subroutine
def upper_tail(z: float) -> float:
    """The chance that a normal number lies above `z`."""
    t, density = abs(z), exp(-z * z / 2) / math.sqrt(2 * math.pi)
    if t < 3:
        term, series, odd = t, t, 3.0
        while term > 1e-17 * series:
            term *= t * t / odd
            series, odd = series + term, odd + 2
        tail = 0.5 - density * series
    else:
        fraction = t
        for k in range(60, 0, -1):  # Laplace's continued fraction
            fraction = t + k / fraction
        tail = density / fraction
    return tail if z >= 0 else 1 - tail
