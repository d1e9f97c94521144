"""Data that a Gaussian system can only stand in for: estimated covariates, bounded estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sae_ssm.linalg import Array


class NoisyCovariate(NamedTuple):
    column: int  # of the covariates
    se: Array  # (K, true cells)
    #: The same number in an area's cells that have one and the same estimate of it.
    estimate: Array


@dataclass(frozen=True, eq=False)
class Inexact:
    covariates: tuple[NoisyCovariate, ...] = ()
    #: (2, K, cells): the least and the most that each estimate can be, or NaN if it is known.
    bounds: Array | None = None


@dataclass(frozen=True, eq=False)
class StandIn:
    """What takes their place at one solution."""

    #: (K, cells, cells): what the covariates' errors add to the covariance of an area's truth.
    noise: Array | None = None
    #: (periods, covariates): what is added to the normal equations of each period's beta.
    pull: Array | None = None
    #: (2, K, cells): a normal estimate and its variance for each bounded cell, and otherwise NaN.
    sites: Array | None = None
    #: What the bounds add to the likelihood, beyond what those do.
    evidence: float = 0.0
    #: The part of `noise` that the residuals of plain least squares show.
    shown: Array | None = None

    @property
    def for_likelihood(self) -> StandIn:
        """A likelihood with the pull in it would rise without end with the variances."""
        return self if self.pull is None else replace(self, noise=self.shown, pull=None)


def apart(correlation: Array, bounded: Array) -> Array:
    """The errors' correlation, in which a stand-in's error is its own."""
    return np.where(bounded[:, None] | bounded[..., None], np.eye(bounded.shape[1]), correlation)
