"""Survey records as arrays of codes, and the cell sums that every estimator shares.

The leading axis B counts independent samples: the periods of a survey, or a study's replicates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.exceptions import SpecificationError
from sae_ssm.linalg import Array


def divide(top: Any, bottom: Any, otherwise: Any = np.nan) -> Array:
    """top / bottom, and `otherwise` where the bottom is 0."""
    zero = np.asarray(bottom) == 0
    return np.where(zero, otherwise, top / np.where(zero, 1, bottom))


class Sums:
    """Sums over the records in each cell of an array, each computed once and when first needed."""

    def __init__(self, records: Records, cell: Array, shape: tuple[int, ...]) -> None:
        self._y, self._x, self._weight = records.y, records.x, records.weight
        self._cell, self._shape = cell, shape

    def of(self, values: Array | None) -> Array:
        return np.bincount(self._cell, values, int(np.prod(self._shape))).reshape(self._shape)

    def spread(self, by_cell: Array) -> Array:
        """Each record's cell's value."""
        return by_cell.ravel()[self._cell]

    @property
    def _auxiliary(self) -> Array:
        if self._x is None:
            raise SpecificationError("This estimator needs an auxiliary variable: give Sample x=.")
        return self._x

    n = cached_property(lambda self: self.of(self._weight != 0))  # a replicate's may be negative
    w = cached_property(lambda self: self.of(self._weight))
    w2 = cached_property(lambda self: self.of(self._weight**2))
    wy = cached_property(lambda self: self.of(self._weight * self._y))
    wx = cached_property(lambda self: self.of(self._weight * self._auxiliary))
    y = cached_property(lambda self: self.of(self._y * (self._weight != 0)))
    x = cached_property(lambda self: self.of(self._auxiliary * (self._weight != 0)))

    @cached_property
    def mean(self) -> Array:
        """The weighted mean; NaN in an empty cell."""
        return divide(self.wy, self.w)

    @cached_property
    def concentration(self) -> Array:
        """The sum of the squared normalised weights: 1 / n when they are equal."""
        return divide(self.w2, self.w**2)

    @cached_property
    def squares(self) -> Array:
        """The sum of squares about the unweighted mean."""
        centre = divide(self.y, self.n, 0)
        squares = self.of((self._weight > 0) * (self._y - self.spread(centre)) ** 2)
        return np.where(squares <= 1e-26 * self.n * centre**2, 0.0, squares)


@dataclass(frozen=True)
class Records:
    """A record that counts only towards the design has y, x and a weight of 0, in any area.

    One that counts only in some replicates has its y and x, and a weight of 0.
    """

    shape: tuple[int, int, int, int]  # samples, areas, groups, strata
    sample: Array
    area: Array
    group: Array
    stratum: Array
    psu: Array | None  # codes that differ between strata; None if each record is its own
    y: Array
    weight: Array
    x: Array | None = None
    fpc: Array | None = None  # (B or 1, strata): PSUs in the population, or sampling fractions

    @cached_property
    def is_clustered(self) -> bool:
        """Whether a PSU holds more than one record of a sample."""
        return (
            self.psu is not None and pd.Index(self.psu * self.shape[0] + self.sample).has_duplicates
        )

    def _sums(self, *axes: tuple[Array, int]) -> Sums:
        cell = self.sample
        for codes, size in axes:
            cell = cell * size + codes
        return Sums(self, cell, (self.shape[0], *(size for _, size in axes)))

    @cached_property
    def areas(self) -> Sums:
        """(B, K)"""
        return self._sums((self.area, self.shape[1]))

    @cached_property
    def cells(self) -> Sums:
        """(B, K, G)"""
        return self._sums((self.area, self.shape[1]), (self.group, self.shape[2]))

    @cached_property
    def groups(self) -> Sums:
        """(B, 1, G)"""
        return self._sums((np.zeros(1, int), 1), (self.group, self.shape[2]))

    @cached_property
    def strata(self) -> Sums:
        """(B, H, G)"""
        return self._sums((self.stratum, self.shape[3]), (self.group, self.shape[2]))


@dataclass(frozen=True)
class Frame:
    """What is known of the population, for B samples or (with B = 1) for all."""

    size: Array  # (B, K, G)
    total: Array | None = None  # (B, K, G), of the auxiliary variable
    touches: Array | None = None  # (B, K, H): True where an area has units in a stratum
