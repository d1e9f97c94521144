"""How the parameters give the covariances of the areas' own effects and of gamma."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sae_ssm.components import Component, Constant, Independent, RandomWalk
from sae_ssm.components.sums import parameter_names
from sae_ssm.engines.courses import Course
from sae_ssm.engines.loadings import Members
from sae_ssm.linalg import Array, semidefinite_factor, transpose


@dataclass(frozen=True)
class Effects:
    """Named components, with each area's region for those that are shared."""

    components: Sequence[Component]
    regions: dict[object, Array]  # by `Component.sharing`: codes from 0, (K,)
    scale: Array  # (K,) multiplies the variances of an area's own components
    census: bool = False

    def on(self, areas: slice) -> Effects:
        regions = {key: codes[areas] for key, codes in self.regions.items()}
        return replace(self, regions=regions, scale=self.scale[areas])


class Kronecker(NamedTuple):
    """The identity over the channels of gamma[at], times a matrix over time."""

    at: slice
    channels: int
    time: Array  # (R, m, r)

    def after(self, rows: Array) -> Array:
        """rows @ this, for rows (R, n, channels * m)."""
        if self.time.shape[1:] == (1, 1):
            return rows * self.time
        count, n, _ = rows.shape
        product = rows.reshape(count, n * self.channels, self.time.shape[1]) @ self.time
        return product.reshape(len(product), n, self.channels * self.time.shape[2])

    @property
    def transposed(self) -> Kronecker:
        return self._replace(time=transpose(self.time))

    def trace(self, block: Array) -> Array:
        """The sum of the m x m blocks on the diagonal of a matrix over gamma[at]."""
        size = self.channels, self.time.shape[1]
        return np.einsum("rgtgs->rts", block.reshape(len(block), *size, *size))


class Change(NamedTuple):
    """A change of each area's own covariance: its weight times one matrix."""

    weight: Array  # (R, K)
    matrix: Array  # (R, T, T)


class Part(NamedTuple):
    """A component over the panel's periods, and where its parameters are."""

    course: Course
    at: slice


@dataclass(frozen=True)
class Pool:
    """Independent channels of gamma with one covariance over time, the sum of some parts'."""

    at: slice
    channels: int
    length: int  # 1 if the parts are constant, and otherwise T
    parts: list[Part]

    def over(self, matrix: Array) -> Kronecker:
        return Kronecker(self.at, self.channels, matrix[:, : self.length, : self.length])

    def covariance(self, params: Array) -> Array:
        return sum_of(self.parts, params)[:, : self.length, : self.length]

    def root(self, params: Array) -> Kronecker:
        course, index = self.parts[0]
        root = course.root(params[:, index]) if len(self.parts) == 1 else None
        if root is None:
            root = semidefinite_factor(self.covariance(params))
        return Kronecker(self.at, self.channels, root[:, : self.length])


def sum_of(parts: list[Part], params: Array) -> Array:
    covariances = [course.covariance(params[:, index]) for course, index in parts]
    return sum(covariances[1:], covariances[0])


class Structure:
    """Parameters are (R, n) arrays: the components' in their order, then the moving coefficients'.

    gamma holds `n_fixed` unknown constants, the moving coefficients' paths, and the shared
    components. `apart` names components that must not be pooled with the others.
    """

    def __init__(
        self, effects: Effects, steps: Array, n_fixed: int, n_walks: int, apart: Sequence[str] = ()
    ) -> None:
        self.effects, self.steps, self.n_fixed = effects, steps, n_fixed
        self.names = [name for part in effects.components for name in parameter_names(part)]
        self.parts, end, periods = [], 0, len(steps)
        for component in effects.components:
            start, end = end, end + len(component.variances) + len(component.nonlinear)
            self.parts.append(Part(Course(component, steps, effects.census), slice(start, end)))
        self.own = [part for part in self.parts if part.course.component.sharing is None]
        self.n_params = end + n_walks
        position = np.arange(self.n_params)
        self.walks, self.is_own = position >= end, np.zeros(self.n_params, bool)
        #: The search's box, and the open range in which a given value is valid.
        self.bounds, self.valid = np.tile([[0.0], [np.inf]], (2, 1, self.n_params))
        for course, index in self.parts:
            self.is_own[index] = course.component.sharing is None
            for i, limits in enumerate(course.ranges.values(), index.start + course.n_variances):
                self.bounds[:, i], self.valid[:, i] = limits.box, limits.valid
        self.is_variance = np.isinf(self.bounds[1])

        self.pools, self.members, q = [], [], n_fixed
        walk = Course(RandomWalk(initial=False), steps, False)
        for i in range(end, self.n_params):
            self.pools.append(
                Pool(slice(q, q + periods), 1, periods, [Part(walk, slice(i, i + 1))])
            )
            q += periods
        together: dict[tuple[object, bool], list[Part]] = {}
        for part in self.parts:
            if (component := part.course.component).sharing is not None:
                together.setdefault((component.sharing, component.name in apart), []).append(part)
        for (sharing, _), parts in together.items():
            codes = effects.regions[sharing]
            moves = any(type(part.course.component) is not Constant for part in parts)
            term = Members(codes, int(codes.max()) + 1, periods, moves)
            self.members.append(term)
            self.pools.append(Pool(slice(q, q + term.size), term.channels, term.length, parts))
            q += term.size
        self.size = q

    def own_covariance(self, params: Array, parts: list[Part] | None = None) -> Array:
        """That of an area's own components, or of some of them, before its scale: (R, T, T)."""
        parts = self.own if parts is None else parts
        if not parts:
            return np.zeros((len(params), len(self.steps), len(self.steps)))
        return sum_of(parts, params)

    def own_scale(self, params: Array) -> Array:
        """What multiplies each area's own covariance, (R or 1, K)."""
        return self.effects.scale[None]

    def own_gradient(self, params: Array) -> list[Change]:
        """The derivatives in the parameters `is_own`, in their order."""
        scale = self.own_scale(params)
        return [
            Change(scale, matrix)
            for course, index in self.own
            for matrix in course.gradient(params[:, index])
        ]

    def roots(self, params: Array, periods: int | None = None) -> list[Kronecker]:
        """The blocks of L, where L L' is gamma's prior covariance and the constants' block is I.

        With `periods`, only the columns that reach the first so many periods.
        """
        roots = [pool.root(params) for pool in self.pools]
        if periods is not None:
            roots = [
                r._replace(time=r.time[..., r.time[:, :periods].any(axis=(0, 1))]) for r in roots
            ]
        return [Kronecker(slice(self.n_fixed), self.n_fixed, np.ones((1, 1, 1))), *roots]

    def shared_gradient(self, params: Array) -> dict[int, Kronecker]:
        """The derivatives of gamma's prior covariance, by the parameter's position."""
        return {
            i: pool.over(matrix)
            for pool in self.pools
            for course, index in pool.parts
            for i, matrix in enumerate(course.gradient(params[:, index]), index.start)
        }

    @cached_property
    def moment_order(self) -> list[int] | None:
        """The variance that the levels give, then any that the pairs do. None with no equations."""
        kinds = [type(part.course.component) for part in self.parts]
        count = int(self.is_own.sum())
        if len(self.own) < len(self.parts) or not set(kinds) <= {Constant, Independent, RandomWalk}:
            return None
        if count == 1 or (count == 2 and kinds[0] in (Constant, RandomWalk) and len(kinds) == 1):
            return list(range(count))
        if count == 2 and kinds.count(Constant) == 1:
            return [0, 1] if kinds[0] is Constant else [1, 0]
        return None
