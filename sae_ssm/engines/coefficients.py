"""The coefficient part of a model: how beta moves through time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sae_ssm.engines.loadings import Covariates
from sae_ssm.exceptions import IdentificationError
from sae_ssm.linalg import (
    Array,
    diagonal,
    orthonormaliser,
    stack_areas,
    take_replicates,
    times_shared,
)


@dataclass(frozen=True)
class Path:
    """beta_t = offset_t + basis_t @ (the unknown constants in force at t) + its random walks.

    The constants' covariates are made orthonormal, so that no unit or origin of a covariate costs
    any digits. They are beta's, the shared components' diffuse initial states, and any biases.
    """

    offset: Array  # (R, T, p)
    basis: Array  # (R, T, p + d, constants in a period)
    moving: Array  # the covariates whose coefficients are random walks
    first_period: Array  # for each constant, where it first meets data; T if it never does
    log_jacobian: Array  # (R, T): restores the user's units to the restricted likelihood
    defined: Array  # (T,) False where a free beta has neither data nor a given value
    given: Array  # (T,) True where beta is `offset` and nothing else
    kept: Array  # which of those states and biases the covariates do not already span

    def take(self, rows: Array) -> Path:
        offset, basis, log_jacobian = (
            take_replicates(a, rows) for a in (self.offset, self.basis, self.log_jacobian)
        )
        return replace(self, offset=offset, basis=basis, log_jacobian=log_jacobian)

    @property
    def n_diffuse(self) -> int:
        """How many unknown constants the data determine."""
        return int(np.sum(self.first_period < len(self.defined)))


@dataclass(frozen=True)
class Coefficients:
    """A kind of path (a ``coefficients=``, or "known") and what is given of it."""

    kind: str
    census: Array | None = None  # beta at step 0
    known: Array | None = None  # beta throughout, for the kind "known"
    future: Array | None = None  # (h, p): a free beta's values in the last h periods
    moving: Array | None = None  # for a random walk, the covariates that move; by default all

    def path(
        self, exog: Array, observed: Array, unit: Array, extra: Array
    ) -> tuple[Path, Covariates]:
        """The path and its unknown constants' term. `unit` is a typical variance, and `extra`
        holds the columns of the components' diffuse states and of any biases, (K or 1, T, d)."""
        periods, width = exog.shape[2:]
        sampled, walks = np.any(observed, axis=1), self.kind == "random_walk"
        if self.kind == "free" and np.any(sampled != sampled[0]):
            raise IdentificationError("A period has no direct estimate to determine its beta.")
        offset, sampled = np.zeros((1, periods, width)), sampled[0]
        defined = sampled.copy() if self.kind == "free" else np.ones(periods, bool)
        given = ~defined | (self.kind == "known")
        if self.known is not None:
            offset[:] = self.known
        if self.census is not None:
            offset[:, : periods if walks else 1] = self.census
            defined[0], given[0] = True, not walks
        if self.future is not None:
            offset[:, -len(self.future) :] = self.future
            defined[-len(self.future) :] = True

        unknown = self.kind != "known" and not (walks and self.census is not None)
        x = exog if unknown else exog[..., :0]
        kept = _independent(x[0], extra, observed[0]) if self.kind != "free" else np.zeros(0, int)
        if len(kept):
            x = np.concatenate([x, np.broadcast_to(extra[..., kept], (*x.shape[:3], len(kept)))], 3)
        count, size = max(len(x), len(unit)), x.shape[3]
        basis, log_jacobian = np.zeros((count, periods, size, size)), np.zeros((count, periods))
        spans = [slice(int(self.census is not None), None)]
        first_period = np.full(size, np.argmax(sampled))
        if self.kind == "free":
            spans = [slice(t, t + 1) for t in np.flatnonzero(sampled).tolist()]
            first_period = np.tile(np.where(sampled, np.arange(periods), periods), size)
        rows = x * observed[..., None]
        for span in spans * (size > 0):
            cells = observed[:, :, span].sum(axis=(1, 2))
            block = orthonormaliser(stack_areas(rows[:, :, span]), cells * unit)
            basis[:, span] = block[:, None]
            entry = span.start + np.argmax(sampled[span])
            log_jacobian[:, entry] = np.log(np.abs(diagonal(block))).sum(axis=-1)
        if self.kind == "free" or self.census is not None:
            term = np.ascontiguousarray((x.swapaxes(1, 2) @ basis).swapaxes(1, 2))
        else:
            term = times_shared(x, basis[:, 0])
        if not unknown:
            basis = np.concatenate([np.zeros((count, periods, width, size)), basis], axis=2)
        moving = np.arange(width * walks) if self.moving is None or not walks else self.moving
        path = Path(offset, basis, moving, first_period, log_jacobian, defined, given, kept)
        return path, Covariates(term, self.kind == "free")


def _independent(x: Array, extra: Array, observed: Array) -> Array:
    """The columns of `extra` that add to the span of x and of those before them."""
    if not extra.shape[2]:
        return np.zeros(0, int)
    span, kept = np.linalg.qr(x[observed])[0], []
    for j, column in enumerate(
        np.broadcast_to(extra, (*observed.shape, extra.shape[2]))[observed].T
    ):
        rest = column - span @ (span.T @ column)
        if (length := np.linalg.norm(rest)) > 1e-7 * np.linalg.norm(column):
            span = np.column_stack([span, rest / length])
            kept.append(j)
    return np.array(kept, int)
