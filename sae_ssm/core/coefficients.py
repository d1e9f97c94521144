"""The coefficient part of a model: how beta moves through time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sae_ssm.core.linalg import Array, diagonal, orthonormaliser, stack_areas, take_replicates
from sae_ssm.exceptions import IdentificationError

COEFFICIENTS = ("common", "random_walk", "free")


@dataclass(frozen=True)
class Path:
    """beta_t = offset_t + basis_t @ gamma, for a latent vector gamma.

    The first `n_diffuse` entries of gamma are unknown constants, on a basis that makes their
    covariates orthonormal. The rest are the independent steps of a random walk.
    """

    offset: Array  # (R, T, p)
    basis: Array  # (R, T, p, q)
    n_diffuse: int
    first_period: Array  # (q,) where each entry first matters, ascending
    step_variance: Array  # (parameters, q): parameters @ this is the variance of each step
    log_jacobian: Array  # (R, T): restores the user's units to the restricted likelihood
    defined: Array  # (T,) False where a free beta has neither data nor a given value

    def take(self, rows: Array) -> Path:
        offset, basis, log_jacobian = (
            take_replicates(a, rows) for a in (self.offset, self.basis, self.log_jacobian)
        )
        return replace(self, offset=offset, basis=basis, log_jacobian=log_jacobian)


@dataclass(frozen=True)
class Coefficients:
    """A kind of path (one of `COEFFICIENTS`, or "known") and what is given of it."""

    kind: str
    census: Array | None = None  # beta at step 0
    known: Array | None = None  # beta throughout, for the kind "known"
    future: Array | None = None  # (h, p): a free beta's values in the last h periods

    def n_params(self, n_covariates: int) -> int:
        return n_covariates if self.kind == "random_walk" else 0

    def _diffuse_spans(self, sampled: Array) -> list[slice]:
        """The stretches of periods that each share one unknown beta."""
        if self.kind == "free":
            return [slice(t, t + 1) for t in np.flatnonzero(sampled)]
        if self.kind == "known" or (self.kind == "random_walk" and self.census is not None):
            return []
        return [slice(int(self.census is not None), None)]

    def path(self, exog: Array, observed: Array, steps: Array, unit: Array) -> Path:
        """Lay out gamma for these data. `unit` is a typical variance."""
        rows = exog * observed[..., None]
        periods, width = exog.shape[2:]
        count = max(len(rows), len(unit))
        sampled = np.any(observed, axis=1)
        if self.kind == "free" and np.any(sampled != sampled[0]):
            raise IdentificationError("A period has no direct estimate to determine its beta.")
        spans = self._diffuse_spans(sampled[0])
        n_diffuse = width * len(spans)
        n_params = self.n_params(width)
        size = n_diffuse + n_params * (periods - 1)

        offset = np.zeros((1, periods, width))
        defined = sampled[0].copy() if self.kind == "free" else np.ones(periods, bool)
        if self.known is not None:
            offset[:] = self.known
        if self.census is not None:
            offset[:, : periods if n_params else 1] = self.census
            defined[0] = True
        if self.future is not None:
            offset[:, -len(self.future) :] = self.future
            defined[-len(self.future) :] = True

        basis = np.zeros((count, periods, width, size))
        first_period = np.zeros(size, int)
        log_jacobian = np.zeros((count, periods))
        for i, span in enumerate(spans):
            block = orthonormaliser(
                stack_areas(rows[:, :, span]), observed[:, :, span].sum(axis=(1, 2)) * unit
            )
            basis[:, span, :, i * width : (i + 1) * width] = block[:, None]
            first_period[i * width : (i + 1) * width] = span.start
            entry = span.start + np.argmax(sampled[0, span])
            log_jacobian[:, entry] = np.log(np.abs(diagonal(block))).sum(axis=-1)
        step_variance = np.zeros((n_params, size))
        if n_params:
            taken = np.kron(np.tri(periods, periods - 1, -1), np.eye(width))
            basis[..., n_diffuse:] = taken.reshape(periods, width, size - n_diffuse)
            first_period[n_diffuse:] = np.repeat(np.arange(1, periods), width)
            step_variance[:, n_diffuse:] = np.kron(np.diff(steps), np.eye(width))
        return Path(offset, basis, n_diffuse, first_period, step_variance, log_jacobian, defined)
