"""Replicate weights, checked, and the variance that they give.

    variance = sum over replicates r of scale_r (estimate_r - centre)^2

The centre is the full sample's estimate or the replicates' mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.choices import REPLICATE_CENTRES, REPLICATE_TYPES
from sae_ssm.data import columns
from sae_ssm.exceptions import DataError, SpecificationError, check_choice, first_few
from sae_ssm.linalg import Array
from sae_ssm.memory import require_memory
from sae_ssm.survey.records import divide


@dataclass(frozen=True)
class Scheme:
    """How replicate estimates become a variance. Equal schemes have replicates that pair up."""

    scales: tuple[float, ...]
    centre: str
    totals: tuple[float, ...]  # of each replicate's weights

    def variance(self, estimate: Array, draws: Array) -> Array:
        """From `draws`, which lead with the replicates. An undefined one adds nothing."""
        count, centre = np.sum(~np.isnan(draws), axis=0), estimate
        if self.centre == "mean":
            centre = divide(np.nansum(draws, axis=0), count)
        variance = np.tensordot(self.scales, np.nan_to_num(draws - centre) ** 2, 1)
        variance = np.where(variance <= 1e-26 * estimate**2, 0.0, variance)
        return np.where((count == 0) | np.isnan(estimate), np.nan, variance)


@dataclass(frozen=True)
class Replicates:
    weights: Array  # (R, records)
    scheme: Scheme

    @classmethod
    def read(
        cls,
        table: pd.DataFrame,
        names: Sequence[str],
        weight: Array,
        used: Array,
        strata: Array | None,
        *,
        kind: str | None,
        scale: Any,
        rho: float | None,
        centre: str,
    ) -> Replicates:
        """Take the named columns. A record that is not `used` gets 0 in every replicate."""
        check_choice("replicate_centre", centre, REPLICATE_CENTRES)
        names = list(names) if np.iterable(names) and not isinstance(names, str) else []
        if len(names) < 2:
            raise SpecificationError("replicate_weights= must list two or more columns.")
        if len(twice := pd.Index(names)[pd.Index(names).duplicated()]):
            raise SpecificationError(
                f"replicate_weights= repeats {first_few(twice)}. List it once."
            )
        require_memory(len(names) * len(table), "The replicate weights", "Use fewer periods.")
        weights = np.empty((len(names), len(table)))
        for row, name in zip(weights, names, strict=True):
            row[:] = columns.numbers(table, name, "replicate_weights=")
            problem = f"The replicate weight {name!r} is missing"
            advice = "Fill it in, with 0 if the replicate leaves the record out."
            columns.refuse(table, np.isnan(row) & used, problem, advice)
            row[np.isnan(row)] = 0
        totals = weights.sum(axis=1)
        if not 0.7 < (level := np.mean(totals) / weight.sum()) < 1.4:
            raise DataError(
                f"The replicate weights ({first_few(names)}) add up to {level:.3g} times the full "
                "weights. If they are factors, multiply them by the weight; if they are in other "
                "units, convert them."
            )
        scales = _scales(weights, weight, names, strata, kind, scale, rho)
        weights[:, ~used] = 0
        return cls(weights, Scheme(tuple(scales), centre, tuple(totals)))


def _scales(
    weights: Array,
    weight: Array,
    names: list[str],
    strata: Array | None,
    kind: str | None,
    scale: Any,
    rho: float | None,
) -> Array:
    count = len(weights)
    if kind is not None:
        check_choice("replicate_type", kind, REPLICATE_TYPES)
    if rho is not None and (kind != "fay" or scale is not None):
        raise SpecificationError(
            "replicate_rho= belongs to replicate_type='fay' with no replicate_scale=. Leave it out."
        )
    if scale is not None:
        given = np.asarray(pd.to_numeric(np.ravel(scale), errors="coerce"), float)
        sound = np.all(np.isfinite(given) & (given >= 0)) and given.any()
        if len(given) not in (1, count) or not sound:
            raise SpecificationError(
                f"replicate_scale= must be a positive number, or one for each of the {count} "
                "replicates."
            )
        return np.broadcast_to(given, count)
    if kind is None:
        raise SpecificationError(
            f"replicate_weights= needs replicate_type= ({', '.join(REPLICATE_TYPES)}) or "
            "replicate_scale=. The survey's documentation says which."
        )
    if kind == "jkn":
        return _stratified_scales(weights, weight, names, strata)
    if kind == "fay" and (rho is None or not 0 <= rho < 1):
        raise SpecificationError(
            "replicate_type='fay' needs replicate_rho=, at least 0 and below 1. It is 0.5 if the "
            "replicates multiply the weights by 0.5 and 1.5."
        )
    half = 1 / (count * (1 - (rho or 0)) ** 2)
    common = {"jk1": 1 - 1 / count, "bootstrap": 1 / (count - 1), "sdr": 4 / count}
    return np.full(count, common.get(kind, half))


def _stratified_scales(
    weights: Array, weight: Array, names: list[str], strata: Array | None
) -> Array:
    """(m - 1) / m, where m replicates each drop a PSU of the same stratum."""
    advice = "Give replicate_scale=, with (m - 1) / m for each replicate of a stratum of m PSUs"
    if strata is None:
        raise SpecificationError(f"replicate_type='jkn' needs the strata. {advice}, or stratum=.")
    homes = []
    for row, name in zip(weights, names, strict=True):
        if len(home := np.unique(strata[(row == 0) & (weight > 0)])) != 1:
            raise DataError(f"{name!r} drops records of {len(home)} strata, not of one. {advice}.")
        homes.append(home[0])
    psus = np.bincount(homes)[homes]
    if (alone := np.array(names)[psus == 1]).size:
        raise DataError(f"No other replicate shares a stratum with {first_few(alone)}. {advice}.")
    return np.asarray(1 - 1 / psus)
