"""The terms of the model. Each knows its parameters, its prior and how it reaches the cells.

Parameters are (R, n) arrays of all the model's, from which a term takes its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_ssm.components import Component, Law, Parameter
from sae_ssm.engines.kronecker import Kronecker
from sae_ssm.engines.loadings import Covariates, Members
from sae_ssm.engines.measurement import DepartureCovariance
from sae_ssm.engines.space import Space
from sae_ssm.engines.time_covariance import TimeCovariance
from sae_ssm.linalg import Array, semidefinite_factor

SAR, POWER = Parameter(-1, 1, (0.5,)), Parameter(-3, 4, (0.0,))


@dataclass(frozen=True, eq=False)
class Term:
    """A component, or a coefficient's random walk, over the cells of a block."""

    over_time: TimeCovariance
    #: Where the values of `over_time` are among the parameters: its variances, and then the rest.
    positions: Array
    #: For a term that areas share: each area's channel.
    codes: Array | None = None
    #: For a spatial one: the correlation of its channels, and the position of its ``sar``.
    space: Space | None = None
    sar: int | None = None
    #: `Measurement.reach`, for an area's own true term where the block has more than true cells.
    reach: Array | None = None

    @property
    def component(self) -> Component:
        return self.over_time.component

    @property
    def name(self) -> str | None:
        """None for a coefficient's walk."""
        return self.component.name

    @property
    def is_own(self) -> bool:
        """Whether each area has an independent one, which is then in its block and not in xi."""
        return self.component.sharing is None

    @property
    def is_true(self) -> bool:
        """Whether it is part of the true value, and not a bias of the rows."""
        return not isinstance(self.over_time, DepartureCovariance)

    @property
    def variances(self) -> Array:
        return self.positions[: self.over_time.n_variances]

    @property
    def ranges(self) -> dict[int, Parameter]:
        """Its parameters that are not variances, by position."""
        others = self.positions[self.over_time.n_variances :].tolist()
        ranges = dict(zip(others, self.over_time.ranges.values(), strict=True))
        return ranges if self.sar is None else {**ranges, self.sar: SAR}

    @property
    def channels(self) -> int:
        assert self.codes is not None
        return int(self.codes.max()) + 1

    def law(self, params: Array) -> Law:
        """At one vector of parameters."""
        return self.over_time.law(params[self.positions])

    def covariance(self, params: Array) -> Array:
        return self._in_block(self.over_time.covariance(params[:, self.positions]))

    def _in_block(self, matrix: Array) -> Array:
        return matrix if self.reach is None else self.reach @ matrix @ self.reach.T

    def bend(self, params: Array, slope: Array) -> Array:
        """The sum of `slope` times each second derivative of `covariance`."""
        slope = slope if self.reach is None else self.reach.T @ slope @ self.reach
        return self.over_time.bend(params[:, self.positions], slope)

    def gradient(self, params: Array) -> dict[int, Array]:
        """The derivatives of `covariance`, by the parameter's position."""
        slopes = self.over_time.gradient(params[:, self.positions])
        return dict(zip(self.positions.tolist(), map(self._in_block, slopes), strict=True))

    def loading(self, periods: int, moves: bool, reach: Array | None) -> Covariates | Members:
        """How the cells load on its channels, which have a value for each period if it `moves`."""
        if self.space is not None and self.space.basis is not None:
            return Covariates(
                np.repeat(self.space.basis[None, :, None], periods, axis=2), moves, reach
            )
        assert self.codes is not None
        return Members(self.codes, self.channels, periods, moves, reach)


def sum_of(terms: Sequence[Term], params: Array) -> Array:
    covariances = [term.covariance(params) for term in terms]
    return sum(covariances[1:], covariances[0])


@dataclass(frozen=True)
class SharedTerm:
    """The sum of some terms that the same areas share, as one stretch of xi.

    Its channels have one covariance over time. They are independent, unless the term is spatial.
    """

    terms: list[Term]
    at: slice
    channels: int

    @property
    def length(self) -> int:
        """A channel's number of values: 1 if it is constant, and otherwise T."""
        return (self.at.stop - self.at.start) // self.channels

    @property
    def space(self) -> Space | None:
        return self.terms[0].space

    def rho(self, params: Array) -> Array:
        """Its ``sar``, or 0 if it has none, (R,)."""
        sar = self.terms[0].sar
        return np.zeros(len(params)) if sar is None else params[:, sar]

    @cached_property
    def varies(self) -> Array:
        """False for a channel's values that are 0 whatever the parameters."""
        typical = sum(t.over_time.covariance(t.over_time.typical[None])[0] for t in self.terms)
        varies = np.diag(typical)[: self.length] > 0
        return varies if varies.any() else ~varies

    def covariance(self, params: Array) -> Array:
        return sum_of(self.terms, params)[:, : self.length, : self.length]

    def gradient(self, params: Array) -> dict[int, Kronecker]:
        """The derivatives of the prior covariance, by the parameter's position."""
        across, sar, found = None, self.terms[0].sar, {}
        if self.space is not None:
            across, slope = self.space.covariance(self.rho(params))
        for term in self.terms:
            for i, matrix in term.gradient(params).items():
                over_time = matrix[:, : self.length, : self.length]
                found[i] = Kronecker(self.at, self.channels, over_time, across)
        if sar is not None:
            found[sar] = Kronecker(self.at, self.channels, self.covariance(params), slope)
        return found

    def root(self, params: Array) -> Kronecker:
        first = self.terms[0]
        root = first.over_time.root(params[:, first.positions]) if len(self.terms) == 1 else None
        if root is None:
            root = semidefinite_factor(self.covariance(params))
        correlated = None if self.space is None else (self.space, self.rho(params))
        return Kronecker(self.at, self.channels, root[:, : self.length], None, correlated)
