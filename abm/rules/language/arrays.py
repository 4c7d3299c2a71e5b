"""Large arrays that are part of a model. Each is packed and hashed at most once."""

from __future__ import annotations

import base64
import hashlib
import math
import zlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

_MOST_NUMBERS = 100_000_000


class Array:
    """Doubles that never change."""

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.array(values, dtype="<f8", order="C")
        self.values[np.isnan(self.values)] = np.nan  # of its many bit patterns
        self.values.flags.writeable = False

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.values.tobytes()).hexdigest()

    @cached_property
    def packed(self) -> str:
        """The first bytes of all numbers, then the second and so on: deflated, in base 64."""
        planes = self.values.reshape(-1, 1).view(np.uint8).T
        return base64.b64encode(zlib.compress(planes.tobytes(), 3)).decode()

    @classmethod
    def unpacked(cls, shape: Sequence[int], packed: str) -> Array:
        if not 0 <= (count := math.prod(shape)) <= _MOST_NUMBERS:
            raise ValueError(f"an array of {count} numbers")
        try:
            data = zlib.decompressobj().decompress(base64.b64decode(packed), 8 * count + 1)
        except zlib.error as error:
            raise ValueError(error) from None
        planes = np.frombuffer(data, np.uint8).reshape(8, count)
        array = cls(planes.T.copy().view("<f8").reshape(shape))
        vars(array)["packed"] = packed  # as another zlib may pack it otherwise
        return array
