"""A model's three parts, bound to arrays of data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from sae_ssm.core.coefficients import Coefficients, Path
from sae_ssm.core.effects import Effects
from sae_ssm.core.families import Family, Responses
from sae_ssm.core.linalg import (
    Array,
    apply,
    cross_product,
    diagonal,
    row_dot,
    semidefinite_factor,
    take_replicates,
    times_shared,
    transpose,
)
from sae_ssm.core.memory import require_memory
from sae_ssm.core.sampling import SamplingErrors


@dataclass(frozen=True)
class System:
    """The mixed model ``y = baseline + design @ gamma + effect + error``.

    Parameters are (R, n) arrays: those of the effects, then those of the coefficients. Under a
    family, y and its variances are working data, made from `responses`.
    """

    coefficients: Coefficients
    effects: Effects
    errors: SamplingErrors
    path: Path
    steps: Array  # (T,) periods since the first
    effect_scale: Array  # (K,)
    observed: Array  # (R, K, T)
    exog: Array  # (R, K, T, p), 0 where there is no row
    design: Array  # (R, K, T, q)
    baseline: Array  # (R, K, T)
    response: Array  # (R, K, T): y less the baseline, 0 where nothing is observed
    unit: Array  # (R,) a typical variance, to which every threshold is relative
    offset: Array  # (R, K, T) the user's known term, which is part of the baseline
    responses: Responses | None = None
    #: True once later periods are hidden, so that some coefficients may be undetermined.
    cut: bool = False

    @classmethod
    def build(
        cls,
        coefficients: Coefficients,
        effects: Effects,
        y: Array,
        variance: Array,
        exog: Array,
        steps: Array,
        effect_scale: Array | None = None,
        correlation: Array | None = None,
        offset: Array | None = None,
        family: Family | None = None,
    ) -> System:
        """Bind the parts to data. NaN in `y` marks a cell that is not observed.

        Under a family, `variance` is 1 / n: what multiplies V(mu).
        """
        count, areas, periods = y.shape
        size = exog.shape[-1] * (1 if coefficients.kind in ("common", "known") else periods)
        require_memory(
            count * working_size(areas, periods, size),
            f"A model of {areas:,} areas, {periods:,} periods and {exog.shape[-1]} covariates",
            "Fit groups of areas apart, or use fewer periods or covariates.",
        )
        observed, responses = ~np.isnan(y), None
        offset = np.zeros((1, areas, periods)) if offset is None else offset
        if family is not None:
            responses = Responses.of(family, y, 1 / np.where(observed, variance, 1))
            y, variance = responses.working(responses.start, np.zeros(y.shape))
        y, variance = np.where(observed, y, 0.0), np.where(observed, variance, 0.0)
        unit = _typical_variance(y, variance, observed)
        path = coefficients.path(exog, observed, steps, unit)
        design = np.ascontiguousarray((exog.swapaxes(1, 2) @ path.basis).swapaxes(1, 2))

        # Moving the least-squares fit into the baseline changes no result, and keeps the sums of
        # squares free of cancellation.
        diffuse = design[..., : path.n_diffuse] * observed[..., None]
        rest = y - offset - row_dot(exog, path.offset[:, None])
        lengths = np.einsum("rktq,rktq->rq", diffuse, diffuse)
        centre = cross_product(diffuse, rest[..., None])[..., 0] / lengths
        beta = path.offset + apply(path.basis[..., : path.n_diffuse], centre[:, None])
        baseline = offset + row_dot(exog, beta[:, None])
        return cls(
            coefficients,
            effects,
            SamplingErrors(variance, correlation),
            replace(path, offset=beta),
            steps,
            np.ones(areas) if effect_scale is None else effect_scale,
            observed,
            exog,
            design,
            baseline,
            observed * (y - baseline),
            unit,
            offset,
            responses,
        )

    def __len__(self) -> int:
        return len(self.response)

    def take(self, rows: Array) -> System:
        """Some of the replicates; `rows` is ascending."""
        if len(rows) == len(self):
            return self
        names = ("observed", "exog", "design", "baseline", "response", "unit", "offset")
        arrays: dict[str, Any] = {
            name: take_replicates(getattr(self, name), rows) for name in names
        }
        arrays["responses"] = self.responses and self.responses.take(rows)
        return replace(self, errors=self.errors.take(rows), path=self.path.take(rows), **arrays)

    def with_estimates(self, y: Array) -> System:
        """The same cells, with their variances or sizes, under other direct estimates."""
        if self.responses is None:
            return replace(self, response=np.where(self.observed, y - self.baseline, 0.0))
        y = np.where(self.observed, y, np.nan)
        responses = Responses.of(self.responses.family, y, self.responses.n)
        return replace(self, responses=responses).linearised(responses.start, np.zeros(y.shape))

    def linearised(self, mean: Array, variance: Array) -> System:
        """With a family's working data made about eta ~ N(mean, variance)."""
        assert self.responses is not None
        z, v = self.responses.working(mean, variance)
        return replace(
            self,
            response=np.where(self.observed, z - self.baseline, 0.0),
            errors=replace(self.errors, variance=np.where(self.observed, v, 0.0)),
        )

    @property
    def gaussian(self) -> System:
        """With the working data taken as given."""
        return self if self.responses is None else replace(self, responses=None)

    def before(self, period: int) -> System:
        """The same model with nothing observed from `period` on."""
        kept = np.arange(len(self.steps)) < period
        return replace(
            self,
            observed=self.observed & kept,
            response=self.response * kept,
            errors=replace(self.errors, variance=self.errors.variance * kept),
            cut=True,
        )

    def part(self, areas: slice, periods: int, **changes: Any) -> System:
        """The model on some areas and the first periods; `changes` replace arguments of `build`."""
        cells, correlation = np.s_[:, areas, :periods], self.errors.correlation
        if correlation is not None:
            correlation = correlation[
                areas if len(correlation) > 1 else slice(1), :periods, :periods
            ]
        y, variance, family = self.response + self.baseline, self.errors.variance, None
        if self.responses is not None:
            y, variance, family = self.responses.y, 1 / self.responses.n, self.responses.family
        arguments: dict[str, Any] = {
            "coefficients": self.coefficients,
            "effects": self.effects,
            "y": np.where(self.observed, y, np.nan)[cells],
            "variance": variance[cells],
            "offset": self.offset[cells],
            "family": family,
            "exog": self.exog[cells],
            "steps": self.steps[:periods],
            "effect_scale": self.effect_scale[areas],
            "correlation": correlation,
        }
        return System.build(**{**arguments, **changes})

    def area_chunks(self) -> list[slice]:
        """Runs of areas whose working arrays stay in the cache."""
        count, areas, periods = self.response.shape
        size = max(400_000 // (count * periods * (periods + self.design.shape[-1])), 8)
        return [slice(start, start + size) for start in range(0, areas, size)]

    @property
    def n_effect_params(self) -> int:
        return len(self.effects.names)

    @property
    def n_params(self) -> int:
        return self.n_effect_params + len(self.path.step_variance)

    @property
    def is_variance(self) -> Array:
        position = np.arange(self.n_params)
        return (position < len(self.effects.variances)) | (position >= self.n_effect_params)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The box within which a fit searches."""
        rho = self.effects.rho_bound(self.steps)
        return np.where(self.is_variance, 0.0, -rho), np.where(self.is_variance, np.inf, rho)

    @cached_property
    def param_scale(self) -> Array:
        """For each variance, the value that matters as much as a typical sampling variance."""
        scale = np.ones((len(self.unit), self.n_params))
        scale[:, : len(self.effects.variances)] = self.unit[:, None] / np.median(self.effect_scale)
        if len(self.path.step_variance):
            squares = (self.exog**2 * self.observed[..., None]).sum(axis=(1, 2))
            cells = self.observed.sum(axis=(1, 2))
            scale[:, self.n_effect_params :] = (self.unit * cells)[:, None] / squares
        return scale

    def effect_covariance(self, params: Array) -> Array:
        return self.effects.covariance(params[:, : self.n_effect_params], self.steps)

    def effect_gradient(self, params: Array) -> Array:
        return self.effects.gradient(params[:, : self.n_effect_params], self.steps)

    def step_variance(self, params: Array) -> Array:
        return params[:, self.n_effect_params :] @ self.path.step_variance

    @cached_property
    def _observed_pairs(self) -> Array:
        return self.observed[..., None] & self.observed[..., None, :]

    def effect_blocks(self, effect_covariance: Array, areas: slice = slice(None)) -> Array:
        """The effects' part of `area_covariance`."""
        flat = effect_covariance.reshape(len(effect_covariance), 1, -1)
        scaled = self.effect_scale[areas, None] * flat
        return (
            scaled.reshape(len(flat), -1, *effect_covariance.shape[1:])
            * self._observed_pairs[:, areas]
        )

    def area_covariance(self, effect_covariance: Array, areas: slice = slice(None)) -> Array:
        """Each area's covariance given beta, (R, K, T, T), with 0 off the observed cells."""
        covariance = self.effect_blocks(effect_covariance, areas)
        if len(covariance) < len(self.errors.variance):
            covariance = covariance.repeat(len(self.errors.variance), axis=0)
        if self.errors.correlation is None:
            diagonal(covariance)[...] += self.errors.variance[:, areas]
        else:
            covariance += self.errors.covariance[:, areas]
        return covariance

    @cached_property
    def exact(self) -> Array:
        """Cells that only the effects keep from making the covariance singular."""
        return self.observed & (
            self.errors.independent_variance <= 1e-12 * self.unit[:, None, None]
        )

    def nugget(self, effect_covariance: Array) -> Array:
        """The trace of variance that an exact cell is given when the effects supply none."""
        if not self.exact.any():
            return np.zeros((1, 1, 1))
        sampled = self.observed.any(axis=(0, 1))
        values = np.linalg.eigvalsh(effect_covariance[:, sampled][:, :, sampled])
        supplied = np.outer(values[:, 0] - 1e-13 * values[:, -1], self.effect_scale)
        return self.exact * np.maximum(1e-7 * self.unit[:, None] - supplied, 0)[..., None]

    def draw(
        self, params: Array, gamma: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw theta and the direct estimates, with the unknown constants at `gamma`."""
        shape = (count, *self.response.shape[1:])
        latent = np.sqrt(self.step_variance(params)) * rng.standard_normal((count, gamma.shape[1]))
        latent[:, : self.path.n_diffuse] = gamma[:, : self.path.n_diffuse]
        factor = semidefinite_factor(self.effect_covariance(params))
        effect = rng.standard_normal(shape) @ transpose(factor)
        theta = self.baseline + times_shared(self.design, latent[..., None])[..., 0]
        theta += np.sqrt(self.effect_scale)[:, None] * effect
        noise = rng.standard_normal(shape)
        if self.responses is None:
            return theta, np.where(self.observed, theta + apply(self.errors.factor, noise), np.nan)
        if self.errors.correlation is not None:  # a Gaussian copula
            noise = apply(semidefinite_factor(self.errors.correlation), noise)
        eta, u = theta * self.observed, np.clip(ndtr(noise), 1e-15, 1 - 1e-15)
        y = self.responses.family.quantile(u, eta, self.responses.n, rng)
        return theta, np.where(self.observed, y, np.nan)


def working_size(areas: int, periods: int, latent: int) -> int:
    """About how many numbers a fit of one replicate holds at its peak."""
    return areas * periods * (12 * periods + 8 * latent) + 12 * latent**2


def _typical_variance(y: Array, variance: Array, observed: Array) -> Array:
    """The median positive sampling variance; without any, the variance of y; failing that, 1."""
    ordered = np.sort(np.where(variance > 0, variance, np.inf).reshape(len(variance), -1), axis=1)
    median = ordered[np.arange(len(ordered)), np.isfinite(ordered).sum(axis=1) // 2]
    if np.isfinite(median).all():
        return median
    spread = np.var(y, axis=(1, 2), where=observed)
    return np.where(np.isfinite(median), median, np.where(spread > 0, spread, 1.0))
