"""Variances of domain totals from the spread of PSU totals within strata."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from sae_ssm.linalg import Array
from sae_ssm.memory import require_memory
from sae_ssm.survey.records import Records, divide


def _distinct(*keys: Array) -> tuple[Array, Array]:
    """A code for each combination of non-negative integers, and one position of each."""
    codes = keys[0].astype(np.int64)
    for key in keys[1:]:
        codes = pd.factorize(codes * (int(key.max()) + 1) + key)[0]
    position = np.empty(codes.max() + 1, int)
    position[codes] = np.arange(len(codes))
    return codes, position


class Linearisation:
    """The structure of a stratified sample of PSUs, cut by area.

    A *piece* is the part of a PSU in one area, and a *slab* the part of a stratum in one area. Only
    those with records are held, so the cost does not grow with areas times PSUs.
    """

    def __init__(self, records: Records, single_psu: str) -> None:
        self._records = records
        samples, areas, _, strata = records.shape
        stratum = records.sample * strata + records.stratum
        psu = first = np.arange(len(stratum))
        if records.psu is not None:
            psu, first = _distinct(records.sample, records.psu)
        #: PSUs in each (sample, stratum).
        self.psus = np.bincount(stratum[first], minlength=samples * strata).reshape(samples, strata)
        fraction: Array = np.zeros(self.psus.shape)
        if records.fpc is not None:
            fraction += np.where(records.fpc < 1, records.fpc, divide(self.psus, records.fpc, 0))
        #: Strata of one PSU that was not certain to be drawn.
        self.lonely = (self.psus == 1) & (fraction < 1)
        factor = (1 - fraction) * divide(self.psus, self.psus - 1, float(single_psu == "centre"))
        if single_psu == "average":
            usable = (self.psus > 1).sum(axis=1, keepdims=True)
            factor *= divide(usable + self.lonely.sum(axis=1, keepdims=True), usable)
        elif single_psu == "raise":
            factor[self.lonely] = np.nan

        self._piece, self._record = _distinct(psu, records.area)
        self._slab, piece = _distinct(stratum[self._record], records.area[self._record])
        self._domain = (records.sample * areas + records.area)[self._record[piece]]
        of_slab = stratum[self._record[piece]]
        count, self._factor = self.psus.ravel()[of_slab], factor.ravel()[of_slab]
        self._centring = (count > 1) / count
        self._absent = count - np.bincount(self._slab)

    def totals(self, values: Array) -> Array:
        """The sum of a value per record over each piece."""
        return np.bincount(self._piece, values)

    def _by_domain(self, by_slab: Array) -> Array:
        shape = self._records.shape[:2]
        return np.bincount(self._domain, by_slab, shape[0] * shape[1]).reshape(shape)

    @cached_property
    def _piece_weights(self) -> Array:
        return self.totals(self._records.weight)

    def pieces_with_data(self, weight: Array | None = None) -> Array:
        """How many PSUs of each area have some weight, which is never negative, (B, K)."""
        pieces = self._piece_weights if weight is None else self.totals(weight)
        return self._by_domain(np.bincount(self._slab, pieces > 0))

    def area_concentration(self, weight: Array | None = None) -> Array:
        """The sum of the PSUs' squared shares of each area's weight, (B, K): 1 within one PSU."""
        pieces = self._piece_weights if weight is None else self.totals(weight)
        squares, sums = (self._by_domain(np.bincount(self._slab, a)) for a in (pieces**2, pieces))
        return divide(squares, sums**2)

    def cell_concentration(self) -> Array:
        """The same for each cell, (B, K, G)."""
        records, groups = self._records, self._records.shape[2]
        part = self._piece * groups + records.group
        if len(self._record) * groups > 4 * len(part):  # too sparse to count in place
            part = pd.factorize(part)[0]
        squares = records.cells.of(records.weight * np.bincount(part, records.weight)[part])
        return divide(squares, records.cells.w**2)

    def _centred(self, totals: Array) -> tuple[Array, Array]:
        mean = np.bincount(self._slab, totals) * self._centring
        return totals - mean[self._slab], mean

    def covariance(self, first: Array, second: Array) -> Array:
        """The estimated covariance of two domain totals, (B, K), from their pieces' totals."""
        (a, a_mean), (b, b_mean) = self._centred(first), self._centred(second)
        products = np.bincount(self._slab, a * b) + self._absent * a_mean * b_mean
        return self._by_domain(self._factor * products)

    def variance(self, values: Array) -> Array:
        totals = self.totals(values)
        return self.covariance(totals, totals)

    def expected_variance(self, piece_variances: Array) -> Array:
        """What `variance` gives on average for independent pieces of mean 0."""
        sums = np.bincount(self._slab, piece_variances)
        return self._by_domain(self._factor * (1 - self._centring) * sums)

    def covariance_over_time(self, values: Array) -> Array:
        """(K, T, T): products of a recurring PSU's deviations from its strata's means.

        It is a Gram matrix, and so positive semi-definite, with `variance` on its diagonal.
        """
        records = self._records
        assert records.psu is not None
        periods, areas, _, strata = records.shape
        require_memory(
            3 * len(self._record) * periods + (areas + strata) * periods**2,
            "The covariances over time",
            "Use fewer periods, or error_acf= in the model.",
        )
        present = np.zeros((records.psu.max() + 1, periods))
        present[records.psu, records.sample] = 1
        stratum_of_psu = np.zeros(len(present), int)
        stratum_of_psu[records.psu] = records.stratum
        psu, area, period = (a[self._record] for a in (records.psu, records.area, records.sample))
        # Pieces and slabs again, now followed through time: a row each, and a column per period.
        piece, one = _distinct(psu, area)
        slab, other = _distinct(stratum_of_psu[psu[one]], area[one])
        scale, totals = np.sqrt(self._factor[self._slab]), self.totals(values)
        mean, deviation = np.zeros((len(other), periods)), np.zeros((len(one), periods))
        mean[slab[piece], period] = scale * self._centred(totals)[1][self._slab]
        deviation[piece, period] = scale * totals
        sampled = present[psu[one]]
        deviation -= sampled * mean[slab]
        slab_stratum, slab_area = stratum_of_psu[psu[one[other]]], area[one[other]]

        result = np.empty((areas, periods, periods))
        for t, s in zip(*np.tril_indices(periods), strict=True):
            both = np.bincount(stratum_of_psu, present[:, t] * present[:, s], strata)
            absent = both[slab_stratum] - np.bincount(slab, sampled[:, t] * sampled[:, s])
            products: Array = np.bincount(slab, deviation[:, t] * deviation[:, s])
            products += absent * mean[:, t] * mean[:, s]
            result[:, t, s] = result[:, s, t] = np.bincount(slab_area, products, areas)
        return result
