"""The sums over classes that tables hold, each as a matrix by sum and class."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from abm.limits.classes.state.cohorts import Cohorts
from abm.limits.classes.state.dual import Matrix, gather
from abm.limits.classes.state.layout import Classes


class Sums:
    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self.compartments = gather(classes.compartment, len(classes.sizes)).T.tocsr()

    @cached_property
    def _axes(self) -> list[Matrix]:
        """For each trait, by the classes of its own axis."""
        classes, found = self._classes, []
        for k, trait in enumerate(classes.system.traits):
            own = classes.members[trait.species]
            shape = len(classes.axes[k].values), classes.shape[0]
            found.append(sparse.csr_array((np.ones(len(own)), (classes.index(k, own), own)), shape))
        return found

    @cached_property
    def traits(self) -> Matrix:
        """By bin, trait after trait."""
        pairs = zip(self._classes.axes, self._axes, strict=True)
        return sparse.vstack([axis.bins @ own for axis, own in pairs], "csr")

    def moments(self, held: np.ndarray) -> np.ndarray:
        """Each trait's mean and variance, given the density in each class. NaN of nobody."""
        found = []
        for axis, own in zip(self._classes.axes, self._axes, strict=True):
            shares = (amounts := own @ held) / amounts.sum()
            mean = shares @ axis.values
            found.append((mean, shares @ (axis.values - mean) ** 2))
        return np.array(found)

    def moment_gradients(self, held: np.ndarray) -> Matrix:
        """Of each trait's mean and then its sd; 0 where they have none."""
        lines = []
        for axis, own, (mean, variance) in zip(
            self._classes.axes, self._axes, self.moments(held), strict=True
        ):
            gaps, alike = axis.values - mean, variance < 1e-24 * np.ptp(axis.values) ** 2
            both = [gaps, (gaps**2 - variance) / (2 * np.sqrt(variance)) * (not alike)]
            gradients = np.nan_to_num(both / (own @ held).sum(), posinf=0, neginf=0)
            lines.append(sparse.csr_array(gradients) @ own)
        return sparse.vstack(lines, "csr")

    def ages(self, cohorts: Mapping[str, Cohorts], number: int) -> Matrix:
        """By aged compartment, and then by so many equal bins of age."""
        classes, lines, columns, shares = self._classes, [], [], []
        for name, each in cohorts.items():
            slots, *traits = classes.extents[name]
            grid = classes.members[name].reshape(-1, slots, math.prod(traits))
            bins, which, share = each.bins(number)
            homes = np.searchsorted(classes.system.aged, classes.compartment[grid[:, which]])
            lines.append((homes * number + bins[:, None]).ravel())
            columns.append(grid[:, which].ravel())
            shares.append(np.broadcast_to(share[:, None], homes.shape).ravel())
        line, column, share = map(np.concatenate, (lines, columns, shares))
        shape = len(classes.system.aged) * number, classes.shape[0]
        return sparse.coo_array((share, (line, column)), shape)
