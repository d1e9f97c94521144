"""The block engine: given the path of beta the areas are independent, so the cost is linear in K.

Each area's T x T covariance is factored, the whitened areas are summed into a small system for
the latent coefficients, and its solution is substituted back.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_ssm.core.linalg import (
    Array,
    apply,
    cross_product,
    diagonal,
    inverse_factor,
    row_dot,
    take_replicates,
    times_shared,
    transpose,
)
from sae_ssm.core.prediction import ErrorCovariance, Prediction
from sae_ssm.core.system import System


@dataclass(frozen=True)
class Sums:
    """All that the areas say about the latent coefficients."""

    gram: Array  # (R, q, q)
    moment: Array  # (R, q)
    deviance: Array  # (R,) -2 log-likelihood at gamma = 0
    log_jacobian: Array  # (R,)

    def take(self, rows: Array) -> Sums:
        return Sums(*(take_replicates(array, rows) for array in vars(self).values()))


class Posterior:
    """The distribution of gamma given the data.

    `undetermined` projects onto the unknown constants that the data do not reach; they are given
    a unit prior, which moves nothing that is determined.
    """

    def __init__(
        self, sums: Sums, step_variance: Array, n_diffuse: int, undetermined: Array | None = None
    ) -> None:
        self.sums, self.n_diffuse, self.undetermined = sums, n_diffuse, undetermined
        # Standardised steps keep the system regular when a variance is exactly 0.
        self._scale = np.sqrt(step_variance)
        self._scale[:, :n_diffuse] = 1
        self._precision = sums.gram * self._scale[:, None] * self._scale[..., None]
        diagonal(self._precision)[:, n_diffuse:] += 1
        if undetermined is not None:
            self._precision[:, :n_diffuse, :n_diffuse] += undetermined
        self._full = self._root_from(0)
        root = self._full[0]
        whitened = apply(transpose(root), sums.moment)
        self.mean = apply(root, whitened)
        self._deviance = sums.deviance - row_dot(whitened, whitened)

    def _root_from(self, first: int) -> tuple[Array, Array]:
        factor = inverse_factor(self._precision[:, first:, first:])
        root = np.zeros((*self._scale.shape, factor.shape[-1]))
        root[:, first:] = self._scale[:, first:, None] * transpose(factor)
        return root, -2 * np.log(diagonal(factor)).sum(axis=-1)

    @cached_property
    def _given_constants(self) -> tuple[Array, Array]:
        return self._root_from(self.n_diffuse)

    def root(self, restricted: bool = True) -> Array:
        """L with L L' the covariance; unrestricted, the unknown constants count as known."""
        return (self._full if restricted else self._given_constants)[0]

    @cached_property
    def covariance(self) -> Array:
        return self.root() @ transpose(self.root())

    def loglike(self, restricted: bool = True) -> Array:
        if restricted:
            return self.sums.log_jacobian - (self._deviance + self._full[1]) / 2
        return -(self._deviance + self._given_constants[1]) / 2

    def unexplained(self, restricted: bool = True) -> Array:
        """I - covariance @ gram: what is left of gamma's prior after the data."""
        root = self.root(restricted)
        return np.eye(root.shape[1]) - root @ (transpose(root) @ self.sums.gram)


def _null_projector(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    null = vectors * (values <= 1e-13 * np.maximum(values[:, -1:], 1))[:, None]
    return null @ transpose(null)


class BlockEngine:
    """A system solved at given parameters."""

    def __init__(self, system: System, params: Array) -> None:
        self.system, self.params = system, params
        self.effect_covariance = system.effect_covariance(params)
        padding = ~system.observed + system.nugget(self.effect_covariance)
        #: Turns an area's series into its standardised innovations; 0 off the observed cells.
        self.whitener = np.empty((*system.response.shape, len(system.steps)))
        for areas in system.area_chunks():
            covariance = system.area_covariance(self.effect_covariance, areas)
            diagonal(covariance)[...] += padding[:, areas]
            self.whitener[:, areas] = inverse_factor(covariance)
        pivots = diagonal(self.whitener)
        log_variance = np.log(2 * np.pi) * system.observed - 2 * np.log(pivots)
        pivots *= system.observed
        self.design = self.whitener @ system.design
        self.response = apply(self.whitener, system.response)
        self._deviance = (log_variance + self.response**2).sum(axis=1)

    @cached_property
    def posterior(self) -> Posterior:
        """gamma given all the data."""
        system = self.system
        return Posterior(
            self._sums(slice(None)),
            system.step_variance(self.params),
            system.path.n_diffuse,
            _null_projector(self._reach(slice(None))) if system.cut else None,
        )

    def _reach(self, periods: slice) -> Array:
        """X'X for the unknown constants, over the observed cells of some periods."""
        system = self.system
        rows = system.design[:, :, periods, : system.path.n_diffuse]
        rows = rows * system.observed[:, :, periods, None]
        return cross_product(rows, rows) / system.unit[:, None, None]

    def _sums(self, periods: slice) -> Sums:
        design = self.design[:, :, periods]
        return Sums(
            cross_product(design, design),
            cross_product(design, self.response[:, :, periods, None])[..., 0],
            self._deviance[:, periods].sum(axis=1),
            self.system.path.log_jacobian[:, periods].sum(axis=1),
        )

    def loglike(self, restricted: bool = True) -> Array:
        return self.posterior.loglike(restricted)

    def loglike_by_period(self) -> Array:
        """Each period's share of the restricted likelihood, given the periods before it."""
        running = [posterior.loglike() for posterior in self.running_posteriors(delay=0)]
        return np.diff(np.stack(running, axis=1), axis=1, prepend=0)

    @cached_property
    def residual(self) -> Array:
        """The areas' standardised innovations about the estimated path of beta."""
        return self.response - times_shared(self.design, self.posterior.mean[..., None])[..., 0]

    def running_posteriors(self, delay: int) -> Iterator[Posterior]:
        """For each t, gamma's entries up to t given the data up to t - delay.

        The Cholesky factors are nested, so the sums over the first periods need no new factoring.
        """
        system, path = self.system, self.system.path
        step_variance = system.step_variance(self.params)
        totals = list(vars(self._sums(slice(0))).values())
        reach = np.zeros((1, path.n_diffuse, path.n_diffuse))
        for t in range(len(system.steps)):
            if t >= delay:
                new = slice(t - delay, t - delay + 1)
                totals = [
                    a + b for a, b in zip(totals, vars(self._sums(new)).values(), strict=True)
                ]
                reach = reach + self._reach(new)
            size = int(np.sum(path.first_period <= t))
            n_diffuse = min(size, path.n_diffuse)
            null = _null_projector(reach[:, :n_diffuse, :n_diffuse])
            gram, moment, deviance, log_jacobian = totals
            sums = Sums(gram[:, :size, :size], moment[:, :size], deviance, log_jacobian)
            yield Posterior(sums, step_variance[:, :size], n_diffuse, null)

    def predict(self, information_set: str) -> Prediction:
        """theta, with the errors that it would have if the parameters were known."""
        return Predictor(self, information_set).theta

    def predict_coefficients(self, information_set: str) -> Prediction:
        path = self.system.path
        basis = path.basis.swapaxes(1, 2)
        shift, right, known = Predictor(self, information_set).through_gamma(basis)
        error = ErrorCovariance(np.zeros_like(shift), basis, right)
        return Prediction(transpose(path.offset) + shift, error, known & path.defined)


class Predictor:
    """The best linear predictor of ``targets @ theta`` within each area, from one information set.

    Row t of `targets` (the identity by default) counts as period t in choosing the data.
    """

    def __init__(
        self, engine: BlockEngine, information_set: str, targets: Array | None = None
    ) -> None:
        self.engine, self.information_set = engine, information_set
        periods = len(engine.system.steps)
        self.targets = np.eye(periods) if targets is None else targets
        self._delay = int(information_set == "predicted")
        #: seen[t, s] is 1 if the prediction for period t may use period s.
        self.seen = np.tri(periods, k=periods if information_set == "smoothed" else -self._delay)

    def posteriors(self) -> Iterator[tuple[slice, Posterior]]:
        """Stretches of periods, each with what is then known of gamma."""
        if self.information_set == "smoothed":
            yield slice(None), self.engine.posterior
        else:
            for t, posterior in enumerate(self.engine.running_posteriors(self._delay)):
                yield slice(t, t + 1), posterior

    @cached_property
    def _shrinkage(self) -> tuple[Array, Array, Array]:
        engine, scale = self.engine, self.engine.system.effect_scale
        covariance = self.targets @ engine.effect_covariance
        local = scale[:, None] * row_dot(covariance, self.targets)[:, None]
        own, remainder = np.empty(local.shape), np.empty(engine.whitener.shape)
        for areas in engine.system.area_chunks():
            whitener = engine.whitener[:, areas]
            weights = transpose(times_shared(whitener, transpose(covariance))) * self.seen
            weights *= scale[areas, None, None]  # of the area's own innovations
            own[:, areas] = apply(weights, engine.response[:, areas])
            local[:, areas] -= row_dot(weights, weights)
            remainder[:, areas] = self.targets - weights @ whitener
        return own, np.maximum(local, 0), remainder

    @property
    def remainder(self) -> Array:
        """The targets less the weights on the area's own direct estimates, (R, K, T, T)."""
        return self._shrinkage[2]

    @cached_property
    def theta(self) -> Prediction:
        system = self.engine.system
        own, local, remainder = self._shrinkage
        left = remainder @ system.design
        shift, right, known = self.through_gamma(left)
        mean = system.baseline @ self.targets.T + own + shift
        return Prediction(mean, ErrorCovariance(local, left, right), known)

    def through_gamma(self, loading: Array) -> tuple[Array, Array, Array]:
        """Loadings times gamma's mean and covariance, and where the data determine them."""
        count = max(len(loading), len(self.engine.response))
        right = np.zeros((count, *loading.shape[1:]))
        shift, known = np.zeros(right.shape[:3]), np.ones(right.shape[:3], bool)
        for periods, posterior in self.posteriors():
            size = posterior.mean.shape[1]
            rows = loading[:, :, periods, :size]
            shift[:, :, periods] = times_shared(rows, posterior.mean[..., None])[..., 0]
            right[:, :, periods, :size] = times_shared(rows, posterior.covariance)
            if posterior.undetermined is not None and posterior.undetermined.any():
                rows = rows[..., : posterior.n_diffuse]
                outside = row_dot(times_shared(rows, posterior.undetermined), rows)
                known[:, :, periods] = outside <= 1e-12 * row_dot(rows, rows)
        return shift, right, known
