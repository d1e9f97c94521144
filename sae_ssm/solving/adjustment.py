"""What benchmarking does to the errors of any figure.

A benchmark adds C (Y - W estimates), where W makes the sums and C shares out their discrepancies.
If the totals Y come from the survey itself, that is a known shift, which adds to the error. If they
are independent, with errors h, the estimates' error e becomes (I - C W) e + C h.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chndtrix, ndtr

from sae_ssm.findings import Finding
from sae_ssm.linalg import Array
from sae_ssm.solving.error_covariance import ErrorCovariance


class Stage(NamedTuple):
    """A benchmark to independent totals."""

    sums: Any  # W, sparse
    shares: Any  # C, sparse
    noise: Array  # the totals' variances


def figures(group: Array, weight: Array, rows: Array, lag: int = 0) -> Any:
    """The matrix of some sums by group and period, less those `lag` periods before.

    `group` and `weight` are (K, T), and a sum's number in `rows` is its group times T plus t.
    """
    periods = weight.shape[1]
    sums, cells = (group * periods + np.arange(periods)).ravel(), np.arange(weight.size)
    every = sparse.csr_array((weight.ravel(), (sums, cells)), (sums.max() + 1, weight.size))
    every.eliminate_zeros()
    return every[rows] - every[rows - lag] if lag else every[rows]


def _scaled(matrix: Any, factors: Array) -> Any:
    return sparse.csr_array(matrix.multiply(np.nan_to_num(factors).reshape(1, -1)))


def _margin(variance: Array, shift: Array, alpha: float) -> Array:
    """Half an interval. An error is normal about the known shift: this is its size's quantile."""
    sd, shift = np.sqrt(variance), np.abs(shift)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(shift > 0, np.minimum(shift / sd, 10), 0)
    return np.asarray(shift + sd * (np.sqrt(chndtrix(1 - alpha, 1, ratio**2)) - ratio))


@dataclass(frozen=True)
class Adjustment:
    """The benchmarks behind some cells. Arrays are (K, T), on the user's scale."""

    #: The estimates and their MSEs before any benchmark.
    estimate: Array
    mse: Array
    #: The known shift in the errors.
    shift: Array
    stages: tuple[Stage, ...]
    #: Given a lag that figures may span: the covariance on the model's scale, of these cells and
    #: then, if they are others, of those that were benchmarked.
    covariance: Callable[[int], ErrorCovariance]
    #: What takes the errors of each of those to the user's scale.
    slopes: tuple[Array, ...]
    #: How far these cells follow the ones that were benchmarked.
    follow: Array | float = 1.0
    findings: tuple[Finding, ...] = ()

    def errors(self, matrix: Any, mse: Array, lag: int = 0) -> tuple[Array, Array]:
        """The variance and the known shift of figures, whose `mse` was that before benchmarking."""
        following = _scaled(matrix, self.follow * np.ones(self.shift.shape))
        shift = following @ self.shift.ravel()
        if not self.stages:
            return mse, shift
        # A figure's error loses `taken` times each sum's, and gains as much of that total's.
        taken: list[Any] = []
        for i, stage in reversed(list(enumerate(self.stages))):
            part = following @ stage.shares
            for later, amount in zip(self.stages[i + 1 :], taken, strict=True):
                part = part - amount @ (later.sums @ stage.shares)
            taken.insert(0, part)
        amounts = sparse.csr_array(sparse.hstack(taken))
        noise = amounts.power(2) @ np.concatenate([stage.noise for stage in self.stages])
        own = _scaled(matrix, self.slopes[0])
        sums = _scaled(sparse.vstack([stage.sums for stage in self.stages]), self.slopes[-1])
        if len(self.slopes) > 1:
            own, sums = (
                sparse.csr_array(sparse.hstack(pair)) for pair in ((own, 0 * own), (0 * sums, sums))
            )
        before, after = self.covariance(lag).before_and_after(own, amounts, sums)
        after = np.where(after > 1e-10 * before, after, 0)
        # A figure's own MSE may allow for more than this covariance does. That part shrinks alike.
        kept = np.minimum(after / np.where(before > 0, before, np.inf), 1)
        known = np.isfinite(mse)
        rest = (np.where(known, mse, 0) - before) * np.where(before > 0, kept, 1)
        return np.where(known, np.maximum(after + rest, 0) + noise, np.inf), shift

    def restated(
        self, table: pd.DataFrame, matrix: Any, lag: int, alpha: float, low: Any, high: Any
    ) -> pd.DataFrame:
        """A table of benchmarked figures, from one whose errors are still those from before."""
        variance, shift = self.errors(matrix, table["mse"].to_numpy(), lag)
        estimate, shift, mse = table["estimate"].to_numpy(), np.abs(shift), variance + shift**2
        sd, margin = np.sqrt(variance), _margin(variance, shift, alpha)
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.abs(estimate)
            pvalue = np.where(
                size == 0, 1.0, ndtr((shift - size) / sd) + ndtr(-(shift + size) / sd)
            )
            cv = np.where(mse == 0, 0.0, np.sqrt(mse) / size)
        lower, upper = (np.clip(estimate + sign * margin, low, high) for sign in (-1, 1))
        columns = {"mse": mse, "se": np.sqrt(mse), "cv": cv, "lower": lower, "upper": upper}
        columns |= {"pvalue": pvalue, "significant": pvalue < alpha}
        table = table.assign(**{name: columns[name] for name in columns if name in table})
        return table.assign(unbenchmarked=matrix @ self.estimate.ravel())

    def moved(self, errors: Array, rng: np.random.Generator) -> Array:
        """Draws of the errors after benchmarking, (n, K, T), from draws of those before."""
        flat = np.nan_to_num(errors).reshape(len(errors), -1).T
        for sums, shares, noise in self.stages:
            totals = np.sqrt(noise)[:, None] * rng.standard_normal((len(noise), len(errors)))
            flat = flat + shares @ (totals - sums @ flat)
        # The shift takes either sign, so that the draws are centred on what is published.
        sign = rng.choice([-1.0, 1.0], len(errors))[:, None, None]
        return np.asarray(flat.T.reshape(errors.shape) + sign * self.shift)
