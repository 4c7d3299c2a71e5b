"""The numbers that sum up a pattern over places, the values of a trait, or ages.

None depends on how many individuals there are, so they add to what the counts say. Each is NaN
where there is nobody to read it from.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from abm.experiments.storage.tables import trait_names, trait_slices
from abm.rules.system.setup import Setup
from abm.validation.statistics.blocks import Blocks
from abm.validation.statistics.details import Detail, Details, aged_columns

if TYPE_CHECKING:
    from abm.limits.core.noise import Noise

PLACES, TRAITS, AGES, STATES = "places", "traits", "ages", "states"
SHARE, MEAN, SD, CROWDING = "share", "mean", "sd", "crowding"
QUANTILES = (0.1, 0.35, 0.65, 0.9)  # of the limit over the whole run, at which bands are cut
_DENSER = 1.001  # so that rounding makes no core in an even spread


class Reading(NamedTuple):
    name: str
    words: str
    form: str


class Reader(Protocol):
    """Some readings of the individuals in one column."""

    kind: str
    column: str
    readings: list[Reading]

    def read(self, detail: Detail, whole: bool) -> np.ndarray:
        """By row and reading, from `whole` individuals or from densities."""

    def units(self, limit: Detail) -> np.ndarray:
        """What counts as a large change in each, by row and reading."""

    def variances(self, limit: Detail, noise: Noise, asked: np.ndarray) -> np.ndarray:
        """Times the size, by row and reading. `asked` says where each row is in the noise."""


def _shares(counts: np.ndarray) -> np.ndarray:
    return np.asarray(counts / counts.sum(axis=-1, keepdims=True))


def _of_averages(weights: np.ndarray, held: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variance of the averages of some weights over a histogram, by the delta method."""
    gradient = (weights - (_shares(held) @ weights)[:, None]) / held.sum(axis=-1)[:, None, None]
    return np.asarray(((covariance @ gradient) * gradient).sum(axis=1))


def _widths(sd: np.ndarray, least: float) -> np.ndarray:
    """A distribution's sd by row, kept from vanishing where all individuals are alike."""
    return np.asarray(np.fmax(sd, max(np.nanmax(sd, initial=0.0) / 10, least)))


class Map:
    """The shares in blocks and in the limit's core, and Morisita's index of crowding.

    The core is the places where the limit is denser than its average individual finds it. It
    follows what is too fine for blocks, such as a narrow front or a patchy soil. Crowding is the
    chance that two individuals share a place, times the places. It also sees clumps that arise by
    chance, which lie elsewhere in each run.
    """

    kind = PLACES

    def __init__(self, setup: Setup, column: str, index: int, blocks: Blocks, limit: Detail):
        self.column, self._index, self._blocks = column, index, blocks.of
        self._members = list(setup.system.fixed_columns[column])
        shares, share = _shares(self._held(limit)), f"the share of '{column}' in"
        self._core = shares > _DENSER * (shares**2).sum(axis=-1, keepdims=True)
        self.readings = [
            *(
                Reading(f"{column}.block{k}", f"{share} {where}", SHARE)
                for k, where in enumerate(blocks.words)
            ),
            Reading(f"{column}.core", f"{share} the places where its limit is densest", SHARE),
            Reading(f"{column}.crowding", f"the crowding of '{column}' within places", CROWDING),
        ]

    def _held(self, detail: Detail) -> np.ndarray:
        assert detail.places is not None
        return detail.places[..., self._index].astype(float)

    def _in_blocks(self, held: np.ndarray) -> np.ndarray:
        return np.asarray(held @ (self._blocks[:, None] == np.arange(len(self.readings) - 2)))

    def read(self, detail: Detail, whole: bool) -> np.ndarray:
        held = self._held(detail)
        shares = _shares(held)
        others = (held - 1) / (held.sum(axis=-1, keepdims=True) - 1) if whole else shares
        more = (shares * self._core).sum(axis=-1), (shares * others).sum(axis=-1) * held.shape[-1]
        return np.concatenate([self._in_blocks(shares), np.stack(more, axis=-1)], axis=-1)

    def units(self, limit: Detail) -> np.ndarray:
        units = self.read(limit, False)
        units[:, :-1] = 1
        return np.asarray(np.fmax(units, 1))

    def variances(self, limit: Detail, noise: Noise, asked: np.ndarray) -> np.ndarray:
        assert noise.blocks is not None
        own = noise.blocks[asked][..., self._members].sum(axis=-1)[:, :, self._members].sum(axis=2)
        found = _of_averages(np.eye(own.shape[1]), self._in_blocks(self._held(limit)), own)
        return np.column_stack([found, np.full((len(found), 2), np.nan)])


class Moment:
    """A trait's mean or standard deviation."""

    kind = TRAITS

    def __init__(self, setup: Setup, trait: int, form: str) -> None:
        self.column, scale = setup.system.traits[trait].species, setup.scales[trait]
        self._at, name = (trait, int(form == SD)), trait_names(setup.system)[trait]
        self._least = scale.step / 4 or 1e-4 * (scale.high - scale.low)
        what = "standard deviation" if form == SD else "mean"
        self.readings = [Reading(f"{name}.{form}", f"the {what} of '{name}'", form)]

    def read(self, detail: Detail, whole: bool) -> np.ndarray:
        assert detail.moments is not None
        return detail.moments[..., *self._at, None]

    def units(self, limit: Detail) -> np.ndarray:
        assert limit.moments is not None
        return _widths(limit.moments[:, self._at[0], 1:], self._least)

    def variances(self, limit: Detail, noise: Noise, asked: np.ndarray) -> np.ndarray:
        assert noise.moments is not None
        return noise.moments[asked, *self._at, *self._at, None]


class Bands:
    """The shares in a few bands of a trait, of age or of states. Ages have their mean too."""

    def __init__(
        self, kind: str, column: str, name: str, bins: np.ndarray, edges: np.ndarray, limit: Detail
    ) -> None:
        """`bins` are those of a table that hold this column's, a line for each compartment."""
        self.kind, self.column, self._bins = kind, column, bins
        self._middles = (edges[1:] + edges[:-1]) / 2
        below = np.cumsum(np.nan_to_num(_shares(self._held(limit))).sum(axis=0))
        cuts = np.searchsorted(below, below[-1] * np.array(QUANTILES)) + 1
        spans = list(pairwise(np.unique([0, *cuts, len(below)]))) if below[-1] > 0 else []
        self._weights = np.zeros((len(below), len(spans) + (kind == AGES)))
        self.readings = []
        for k, (first, stop) in enumerate(spans):
            self._weights[first:stop, k] = 1
            span = f"from {round(edges[first], 12) + 0:g} to {round(edges[stop], 12) + 0:g}"
            words = f"the share of '{column}' with {name} {span}"
            if kind == STATES:
                words = f"the share of '{column}' in its states {first + 1:,} to {stop:,}"
            self.readings.append(Reading(f"{column}.{name}.band{k}", words, SHARE))
        if kind == AGES:
            self._weights[:, -1] = self._middles
            self.readings.append(Reading(f"{column}.age.mean", f"the mean age of '{column}'", MEAN))

    def _held(self, detail: Detail) -> np.ndarray:
        table = getattr(detail, self.kind)
        flat = table.reshape(*table.shape[:-2], -1) if self.kind == AGES else table
        return np.asarray(flat[..., self._bins].sum(axis=-2))

    def read(self, detail: Detail, whole: bool) -> np.ndarray:
        return np.asarray(_shares(self._held(detail)) @ self._weights)

    def units(self, limit: Detail) -> np.ndarray:
        shares, middles = _shares(self._held(limit)), self._middles
        units = np.ones((len(shares), len(self.readings)))
        if self.kind == AGES:
            sd = np.sqrt(np.abs(shares @ middles**2 - (shares @ middles) ** 2))
            units[:, -1] = _widths(sd, middles[0])
        return units

    def variances(self, limit: Detail, noise: Noise, asked: np.ndarray) -> np.ndarray:
        table = (noise.totals if self.kind == STATES else getattr(noise, self.kind))[asked]
        side = round((table.size / max(len(asked), 1)) ** 0.5)
        flat = table.reshape(len(asked), side, side)
        own = flat[..., self._bins].sum(axis=-2)[:, self._bins].sum(axis=1)
        return _of_averages(self._weights, self._held(limit), own)


def readers(
    setup: Setup, details: Details, blocks: Blocks | None, limit: Detail
) -> Iterator[Reader]:
    """Of all that these details hold."""
    if blocks is not None and len(blocks.words) > 1:
        yield from (Map(setup, name, k, blocks, limit) for k, name in enumerate(details.placed))
    for k, (trait, bins) in enumerate(zip(setup.system.traits, trait_slices(setup), strict=True)):
        given = (f for f in (MEAN, SD) if f"{trait.species}.{trait.name}.{f}" in details.moments)
        yield from (Moment(setup, k, form) for form in given)
        if details.histograms:
            own, edges = np.arange(bins.start, bins.stop)[None], setup.scales[k].edges
            yield Bands(TRAITS, trait.species, trait.name, own, edges, limit)
    for name in details.banded:
        own = np.array([setup.system.groups[name]])
        yield Bands(STATES, name, "state", own, np.arange(own.size + 1.0), limit)
    for name in aged_columns(setup) if details.age_bins > 1 else ():
        members, number = setup.system.groups[name], details.age_bins
        own = np.searchsorted(setup.system.aged, members)[:, None] * number + np.arange(number)
        if len(greatest := {setup.max_ages[i] for i in members}) == 1:
            yield Bands(AGES, name, "age", own, np.linspace(0, greatest.pop(), number + 1), limit)
