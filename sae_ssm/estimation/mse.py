"""The second-order MSE: what estimating the parameters adds to a prediction's error.

    MSE = g1 + g2 + 2 g3 - bias' gradient(g1)

With V the parameters' covariance and D_i the derivatives of the covariance of the effects, g3 is
the variance of the predictor's first-order change with them. For an area's own parameters it is

    g3 = sum_ij V_ij remainder' D_i S^-1 D_j remainder

which takes xi as known. The shared ones add U (sum_ij V_ij D_i Z'PZ D_j) U' to the covariance C
of xi, where U = I - C gram. One g3 is the error that the estimates cause, and the other is what
g1 + g2 loses on average by being evaluated at them. The bias is corrected only as far as leaves a
valid covariance, which keeps every MSE non-negative.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import ndtr

from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.covariances import Combined, Covariance, Thin
from sae_ssm.engines.posterior import Posterior
from sae_ssm.engines.prediction import Predictor, Shrinkage, Subset
from sae_ssm.engines.structure import Change
from sae_ssm.estimation import traces
from sae_ssm.estimation.scores import pushed_on_xi
from sae_ssm.linalg import (
    Array,
    SharedMatrix,
    diagonal,
    inverse_root,
    nearest_semidefinite,
    row_dot,
    semidefinite_factor,
    transpose,
)


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Uncertainty:
    """The sampling distribution of the estimated parameters; 0 for those that were given."""

    covariance: Array  # (R, n, n)
    bias: Array  # (R, n)

    @classmethod
    def none(cls, n_params: int) -> Uncertainty:
        return cls(np.zeros((1, n_params, n_params)), np.zeros((1, n_params)))

    def given_the_rest(self, group: Array) -> Uncertainty:
        """The errors of a group of parameters given the others, and of the others given those."""
        covariance = np.zeros_like(self.covariance)
        for kept in (group, ~group):
            root = inverse_root(self.covariance * ~kept * ~kept[:, None])
            explained = self.covariance @ root
            covariance += (
                (self.covariance - explained @ transpose(explained)) * kept * kept[:, None]
            )
        diagonal(covariance)[...] = np.maximum(diagonal(covariance), 0)
        return Uncertainty(covariance, self.bias)

    def _distance_from_zero(self, params: Array) -> tuple[Array, Array]:
        sd = np.sqrt(diagonal(self.covariance))
        return sd, np.minimum(np.abs(params) / np.where(sd > 0, sd, 1), 40)

    def censored(self, params: Array, which: Array) -> Uncertainty:
        """Allow for the estimates `which` being cut off at 0, which narrows and lifts them.

        Each is taken as a normal variable censored at 0: the mean square error halves at 0, and is
        unchanged from about three standard errors on.
        """
        sd, z = self._distance_from_zero(params)
        factor = np.where(which, np.sqrt(ndtr(z) - z * _density(z) + z**2 * ndtr(-z)), 1)
        lift = which * np.minimum(sd * (_density(z) - z * ndtr(-z)), np.abs(params))
        return Uncertainty(self.covariance * factor[:, None] * factor[..., None], self.bias + lift)

    def lifted(self, params: Array, which: Array) -> Uncertainty:
        """Take the variances `which` at their mean over the likelihood, not at their peak.

        With a flat prior on values of 0 or more, that is sd phi(z) / Phi(z) above an estimate z
        standard errors from 0. An estimate of 0 then no longer says that nothing can move.

        Variances that can trade places have large errors that cancel, and cannot all be lifted by
        those. So sd is kept near what it would be if the other parameters were known.
        """
        root = inverse_root(self.covariance)
        alone = np.maximum(row_dot(root, root), 1e-300) ** -0.5
        sd = np.minimum(np.sqrt(np.maximum(diagonal(self.covariance), 0)), 1.5 * alone)
        z = np.minimum(np.abs(params) / np.where(sd > 0, sd, 1), 40)
        return Uncertainty(self.covariance, self.bias - which * sd * _density(z) / ndtr(z))


def _made_valid(corrected: Array, engine: BlockEngine, bias: Array) -> Array:
    """The valid covariance nearest to a `corrected` one, over the periods up to the last estimate.

    Later periods follow from those by the law at the parameters less their bias, kept in range.
    So no MSE depends on how many periods are forecast with it.
    """
    system, structure, params = engine.system, engine.system.structure, engine.params
    past = system.period <= system.period[system.observed.any(axis=(0, 1))].max(initial=0)
    valid = nearest_semidefinite(corrected[:, past][..., past])
    if past.all():
        return valid
    lower, upper = structure.valid
    least = np.where(structure.is_variance, 0, (params + lower) / 2)
    law = structure.own_covariance(np.clip(params - bias, least, (params + upper) / 2))
    root = inverse_root(early := law[:, past][..., past])
    following = law[..., past] @ root @ transpose(root)
    following[:, past] = np.eye(past.sum())
    return np.asarray(law + following @ (valid - early) @ transpose(following))


class Direction:
    """A combination of the derivatives of the areas' own covariance."""

    def __init__(self, terms: list[tuple[Array, Array]]) -> None:
        """Terms are (weights by area, matrix); those with the same weights are added."""
        merged: dict[int, tuple[Array, Array]] = {}
        for weight, matrix in terms:
            if id(weight) in merged:
                matrix = matrix + merged[id(weight)][1]
            merged[id(weight)] = weight, matrix
        self._terms = [(weight, SharedMatrix(matrix)) for weight, matrix in merged.values()]

    @classmethod
    def along(cls, direction: Array, changes: list[Change]) -> Direction:
        """For a step in each parameter, (n, R)."""
        pairs = zip(direction, changes, strict=True)
        return cls([(weight, step[:, None, None] * matrix) for step, (weight, matrix) in pairs])

    def after(self, rows: Array, areas: slice) -> Array:
        parts = [
            weight[:, areas, None, None] * matrix.after(rows) for weight, matrix in self._terms
        ]
        return sum(parts[1:], parts[0])


class EstimationError:
    """2 g3 less the bias term, for the predictors of one engine.

    If they predict only a `part` of theta, the other components' derivatives act on -gain alone,
    and not on the remainder h - gain. The bias is corrected only in the `corrected` areas.
    """

    def __init__(
        self,
        engine: BlockEngine,
        uncertainty: Uncertainty,
        part: Subset | None = None,
        corrected: Array | bool = True,
    ) -> None:
        self.engine, self.uncertainty = engine, uncertainty
        structure, params = engine.system.structure, engine.params
        own, changes = np.flatnonzero(structure.is_own), structure.own_gradient(params)
        self._root = semidefinite_factor(uncertainty.covariance[:, own[:, None], own])
        #: Independent directions in which the own parameters err.
        self.directions = [
            Direction.along(column, changes) for column in self._root.T if column.any()
        ]
        self._outside: list[Direction] = []
        self._outside_bias = None
        if part is not None and changes:
            others = [p for p in structure.own if p.name not in part.names]
            outside = structure.own_gradient(params, others)
            self._outside = [Direction.along(c, outside) for c in self._root.T if c.any()]
            self._outside_bias = Direction.along(uncertainty.bias[:, own].T, outside)
        #: The own covariance at the parameters less their bias, less that at the parameters.
        self.correction = None
        if (bias := uncertainty.bias[:, own]).any():
            covariance = structure.own_covariance(params)
            terms = [b[:, None, None] * c.matrix for b, c in zip(bias.T, changes, strict=True)]
            shift = sum(terms[: len(terms) - (structure.power is not None)])  # not the power's
            change = _made_valid(covariance - shift, engine, uncertainty.bias) - covariance
            self.correction = Direction([(structure.own_scale(params) * corrected, change)])
        self._last: tuple[Posterior, Covariance | None] | None = None

    @cached_property
    def cap(self) -> Array:
        """The factor that keeps each area's g3 finite where the expansion has broken down, (R, K).

        The expected squared error of an area's fitted covariance relative to itself, sum V_ij
        tr(S^-1 D_i S^-1 D_j), comes to 2 for each parameter over all areas if the estimator is
        efficient. An estimate near 0 can make it thousands, while weights stay between 0 and 1.

        A spatial component gives each area values of its own in xi, which is then far from
        known. The share of a change that they leave enters g3 three times, as S^-1 does.
        """
        engine, system = self.engine, self.engine.system
        own, identity = system.structure.is_own, np.eye(len(system.steps))[None, None]
        size, values = np.zeros(engine.innovations.shape[:2]), engine.params[:, own, None]
        spatial, absorbed = bool(system.structure.effects.spaces), np.zeros(size.shape)
        if system.structure.is_variance[own].all() and np.all(values > 0) and not spatial:
            bound = len(system.steps) * (np.abs(self._root / values).max(1, initial=0) ** 2).sum(1)
            if np.all(bound < 4 * own.sum()):
                return size + 1
        for areas, direction in product(system.area_chunks(), self.directions):
            half = engine.whitener.whiten(direction.after(identity, areas), areas)
            relative = engine.whitener.whiten(transpose(half), areas)
            size[:, areas] += np.einsum("rkts,rkts->rk", relative, relative)
            if spatial:
                rows = engine.whitener.unwhiten(relative, areas)
                spread = engine.posterior.covariance.of_areas(system.loadings, areas)
                absorbed[:, areas] += np.einsum("rkts,rkts->rk", rows @ spread, rows)
        share = np.clip(1 - absorbed / np.where(size > 0, size, 1), 0, 1)
        return traces.saturation(size * share**2, 4.0 * own.sum()) * share**3

    def moved(self, shrinkage: Shrinkage, seen: Array | None, areas: slice) -> list[Array]:
        """W D remainder for each direction: the predictor's change, on the area's innovations."""
        weight = np.sqrt(self.cap[:, areas, None, None])
        weight = weight if seen is None else weight * seen
        pushed = [shift.after(shrinkage.remainder, areas) for shift in self.directions]
        for rows, shift in zip(pushed, self._outside, strict=False):
            rows -= shift.after(shrinkage.remainder + shrinkage.gain, areas)
        return [self.engine.whitener.whiten(rows, areas) * weight for rows in pushed]

    def own(
        self,
        shrinkage: Shrinkage,
        seen: Array | None,
        areas: slice,
        dot: Callable[[Array, Array], Array] = row_dot,
    ) -> Array:
        """The terms of the areas' own parameters, by row of weights or as `dot` pairs them."""
        _, gain, remainder = shrinkage
        total = dot(remainder[..., :0], remainder[..., :0])
        for moved in self.moved(shrinkage, seen, areas):
            total += 2 * dot(moved, moved)
        if self.correction is not None:
            total += dot(self.correction.after(remainder, areas), remainder)
            if self._outside_bias is not None:
                total += dot(self._outside_bias.after(remainder + gain, areas), remainder - gain)
        return total

    def shared(self, posterior: Posterior) -> Covariance | None:
        """What the shared parameters add to xi's covariance."""
        if self._last is None or self._last[0] is not posterior:
            self._last = posterior, self._shared(posterior)
        return self._last[1]

    def _shared(self, posterior: Posterior) -> Covariance | None:
        structure, params = self.engine.system.structure, self.engine.params
        if not (gradient := structure.shared_gradient(params)):
            return None
        bias = self.uncertainty.bias
        bias = np.where(structure.is_variance, np.minimum(bias, params), bias)
        if self.engine.system.plan.affords_whole:
            return traces.added_covariance(posterior, gradient, self.uncertainty.covariance, bias)
        # The estimate's own change with the parameters stands in for its expected square.
        pushed, index = pushed_on_xi(posterior, gradient), np.array(list(gradient))
        slopes = pushed - posterior.covariance.times(posterior.sums.gram.times(pushed))
        root = semidefinite_factor(2 * self.uncertainty.covariance[:, index[:, None], index])
        added = Thin(posterior.pattern, transpose(slopes) @ root)
        if not bias[:, index].any():
            return added
        unbiased = np.clip(params - bias * ~structure.is_own, *structure.bounds)
        other = Posterior(posterior.sums, structure, unbiased, posterior.undetermined)
        return Combined([added, other.covariance], posterior.covariance)

    def of(self, predictor: Predictor) -> Array:
        """What to add to the naive MSE of each of a predictor's targets, (R, K, T)."""
        total = np.zeros(self.engine.innovations.shape)
        if predictor.at_once:
            shared = self.shared(self.engine.posterior)
            for areas, shrinkage in predictor.chunks():
                total[:, areas] = self.own(shrinkage, None, areas)
                if shared is not None:
                    total[:, areas] += predictor.through(shared, shrinkage.remainder, areas)
            return total
        for t, posterior, shrinkage, loading in predictor.steps():
            seen = None if predictor.seen is None else predictor.seen[t]
            total[..., t] = self.own(shrinkage, seen, EVERY)[..., 0]
            if (shared := self.shared(posterior)) is not None:
                total[..., t] += shared.variances(loading)
        return total


def bounded_bias(engine: BlockEngine, bias: Array) -> Array:
    """A first-order bias, with that of the shared parameters cut to where the expansion holds."""
    structure = engine.system.structure
    if not (gradient := structure.shared_gradient(engine.params)):
        return bias
    shared = ~structure.is_own
    bias = np.where(shared & structure.is_variance, np.minimum(bias, engine.params), bias)
    if not engine.system.plan.affords_whole:  # it is then applied with no expansion
        return bias
    factor = traces.share_within_reach(engine.posterior, gradient, bias)
    return np.where(shared, bias * factor[:, None], bias)
