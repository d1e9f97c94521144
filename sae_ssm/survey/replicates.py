"""The scales of replicate weights, and the variance that they give.

    variance = sum over replicates r of scale_r (estimate_r - centre)^2

The centre is the full sample's estimate or the mean of the replicates whose scale is not 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.choices import REPLICATE_CENTRES, REPLICATE_TYPES
from sae_ssm.exceptions import DataError, EstimationWarning, SpecificationError, check_choice, warn
from sae_ssm.linalg import Array
from sae_ssm.survey.records import divide
from sae_ssm.survey.replicate_columns import Columns, some

#: The factor by which variances may seem wrong before the scale is doubted. Mistakes give 2 or 4.
_SLACK = 1.8
#: The American Community Survey's calibration spreads its factors well beyond their design.
_WIDE_SLACK = 3
#: Among fewer records, one large weight can set the spread of the rest.
_ENOUGH = 100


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
            counted = draws[np.array(self.scales) > 0]
            centre = divide(np.nansum(counted, axis=0), np.sum(~np.isnan(counted), axis=0))
        variance = np.tensordot(self.scales, np.nan_to_num(draws - centre) ** 2, 1)
        variance = np.where(variance <= 1e-26 * estimate**2, 0.0, variance)
        return np.where((count == 0) | np.isnan(estimate), np.nan, variance)


@dataclass(frozen=True)
class Replicates:
    weights: Array  # (R, records)
    scheme: Scheme

    @classmethod
    def of(
        cls,
        given: Columns,
        used: Array,
        strata: Array | None,
        *,
        kind: str | None,
        scale: Any,
        rho: float | None,
        centre: str,
    ) -> Replicates:
        """Give the columns their scales. A record that is not `used` gets 0 in every replicate."""
        check_choice("replicate_centre", centre, REPLICATE_CENTRES)
        if scale is None:
            given = given.without_copy(kind)
        totals = tuple(given.weights.sum(axis=1))
        scheme = Scheme(tuple(_scales(given, strata, kind, scale, rho)), centre, totals)
        _check_scale(given, scheme, kind if scale is None else None)
        given.weights[:, ~used] = 0
        return cls(given.weights, scheme)


def _check_scale(given: Columns, scheme: Scheme, kind: str | None) -> None:
    """Under every method, a record's factors have a variance of about 1 if the scale is right.

    A finite population correction lowers it, so a scale of the user's own may give less.
    """
    if len(records := some(given.full > 0)) < _ENOUGH:
        return
    factors = given.weights[:, records] / given.full[records]
    variance = scheme.variance(np.ones(len(records)), factors)
    # Records that were certain to be drawn hardly move.
    typical = np.median(variance[variance >= 0.1 * np.quantile(variance, 0.9)])
    highest = _WIDE_SLACK if kind in (None, "sdr") else _SLACK
    if typical > highest or (kind is not None and 0 < typical < 1 / _SLACK):
        stated = "replicate_scale=" if kind is None else f"replicate_type={kind!r}"
        advice = " If they hold a finite population correction, give replicate_scale="
        advice += f"{max(scheme.scales):.6g}."
        doubled, dropped = factors > 1.8, factors < 0.2
        if np.median(np.sum(doubled | dropped, axis=0)) == 1 and doubled.sum() > dropped.sum() / 2:
            advice = " Each record is doubled or dropped in one alone: give replicate_type='jk2'."
        warn(
            f"The replicate weights do not vary as {stated} implies: the variances may be "
            f"{typical:.2g} times what they should be. Check the method in the survey's "
            "documentation, and that the replicates belong to this weight."
            + advice
            * bool(typical < 1 and kind != "jkn"),
            EstimationWarning,
            "survey",
        )


def _scales(
    given: Columns, strata: Array | None, kind: str | None, scale: Any, rho: float | None
) -> Array:
    count = len(given.names)
    if kind is not None:
        check_choice("replicate_type", kind, REPLICATE_TYPES)
    if rho is not None and (kind != "fay" or scale is not None):
        raise SpecificationError(
            "replicate_rho= belongs to replicate_type='fay' with no replicate_scale=. Leave it out."
        )
    if scale is not None:
        scales = np.asarray(pd.to_numeric(np.ravel(scale), errors="coerce"), float)
        sound = np.all(np.isfinite(scales) & (scales >= 0)) and scales.any()
        if len(scales) not in (1, count) or not sound:
            raise SpecificationError(
                f"replicate_scale= must be a positive number, or one for each of the {count} "
                "replicates."
            )
        return np.broadcast_to(scales, count)
    if kind is None:
        raise SpecificationError(
            f"replicate_weights= needs replicate_type= ({', '.join(REPLICATE_TYPES)}) or "
            "replicate_scale=. The survey's documentation says which."
        )
    if kind == "jkn":
        return _stratified_scales(given, strata)
    if kind == "fay" and (rho is None or not 0 <= rho < 1):
        raise SpecificationError(
            "replicate_type='fay' needs replicate_rho=, at least 0 and below 1. It is 0.5 if the "
            "replicates multiply the weights by 0.5 and 1.5."
        )
    half = 1 / (count * (1 - (rho or 0)) ** 2)
    common = {"jk1": 1 - 1 / count, "jk2": 1.0, "bootstrap": 1 / (count - 1), "sdr": 4 / count}
    return np.full(count, common.get(kind, half))


def _stratified_scales(given: Columns, strata: Array | None) -> Array:
    """(m - 1) / m, where m replicates each drop a PSU of the same stratum; 1 for a lone pair."""
    advice = (
        "For one replicate per pair of PSUs, give replicate_type='jk2' (replicate_scale=1). For "
        "one per PSU, give replicate_scale= with (m - 1) / m for each replicate of a stratum of m"
    )
    if strata is None:
        raise SpecificationError(f"replicate_type='jkn' needs the strata, as stratum=. {advice}.")
    active = np.flatnonzero(~given.copies)  # the others are of strata that have no records here
    homes = np.zeros(len(active), int)
    for i, r in enumerate(active):
        dropped = (given.weights[r] == 0) & (given.full > 0)
        if not dropped.any():  # its PSU is not among these records, but its stratum is
            dropped = ~np.isclose(given.weights[r], given.full)
        if len(home := np.unique(strata[dropped])) != 1:
            raise DataError(f"{given.names[r]!r} changes {len(home)} strata, not of one. {advice}.")
        homes[i] = home[0]
    psus = np.bincount(homes)[homes]
    for r, home in zip(active[psus == 1], homes[psus == 1], strict=True):
        kept = (strata == home) & (given.weights[r] != 0)
        if not 1.75 * given.full[kept].sum() < given.weights[r, kept].sum():
            raise DataError(
                f"No other replicate shares a stratum with {given.names[r]!r}, and it does not "
                "double the rest as one of a pair would. List all the replicates."
            )
    scales = np.zeros(len(given.names))
    scales[active] = np.where(psus == 1, 1, 1 - 1 / psus)
    return scales
