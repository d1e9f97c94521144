"""The block engine: given gamma the areas are independent, so the cost is linear in K.

With S_k an area's covariance given gamma, and L L' the prior covariance of gamma:

    gram = sum Z_k' S_k^-1 Z_k              moment = sum Z_k' S_k^-1 y_k
    C = L (J + L' gram L)^-1 L'             gamma's estimate = C moment

J is the identity, with 0 for the unknown constants and a spatial precision for channels that have
one. C is the covariance of gamma given the data.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sae_ssm.engines.structure import Kronecker
from sae_ssm.engines.system import System
from sae_ssm.engines.whiteners import Recursive, whitener
from sae_ssm.linalg import (
    Array,
    apply,
    cross_product,
    diagonal,
    inverse_factor,
    row_dot,
    take_replicates,
    transpose,
)

EVERY = slice(None)


@dataclass(frozen=True)
class Sums:
    """All that the areas say about gamma."""

    gram: Array  # (R, q, q)
    moment: Array  # (R, q)
    deviance: Array  # (R,) -2 log-likelihood at gamma = 0
    log_jacobian: Array  # (R,)

    def take(self, rows: Array) -> Sums:
        return Sums(*(take_replicates(array, rows) for array in vars(self).values()))


def _side_by_side(parts: list[Array]) -> Array:
    count = max(map(len, parts))
    parts = [p if len(p) == count else p.repeat(count, axis=0) for p in parts]
    return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0].copy()


class Posterior:
    """The distribution of gamma given the data.

    `undetermined` projects onto the unknown constants that the data do not reach; they are given
    a unit prior, which moves nothing that is determined.
    """

    def __init__(self, sums: Sums, roots: list[Kronecker], undetermined: Array | None) -> None:
        self.sums, self.undetermined, self._roots = sums, undetermined, roots
        self._products: tuple[Any, dict[int, Array]] = None, {}
        self.n_fixed = n_fixed = roots[0].channels
        # Working through the root keeps the system regular when a variance is exactly 0.
        self._precision = self._times_root(transpose(self._times_root(sums.gram)))
        start, self._prior_log_determinant = n_fixed, np.zeros(len(self._precision))
        for root in roots[1:]:
            width = root.time.shape[2]
            at = slice(start, start := start + root.channels * width)
            if root.correlated is None:
                diagonal(self._precision)[:, at] += 1
                continue
            space, rhos = root.correlated
            for r, rho in enumerate(rhos.tolist()):
                block = space.dense_precision(rho)
                self._precision[r, at, at] += block if width == 1 else np.kron(block, np.eye(width))
                self._prior_log_determinant[r] += width * space.log_determinant(rho)
        if undetermined is not None:
            self._precision[:, :n_fixed, :n_fixed] += undetermined
        self._factor = inverse_factor(self._precision)
        whitened = apply(self._factor, self._times_root(sums.moment[:, None])[:, 0])
        self.mean = self._from_root(whitened[:, None] @ self._factor)[:, 0]
        self._deviance = sums.deviance - row_dot(whitened, whitened)

    def _times_root(self, rows: Array) -> Array:
        """rows @ L"""
        return _side_by_side([root.after(rows[..., root.at]) for root in self._roots])

    def _from_root(self, rows: Array) -> Array:
        """rows @ L'"""
        parts, start = [], 0
        for root in self._roots:
            end = start + root.channels * root.time.shape[2]
            parts.append(root.transposed.after(rows[..., start:end]))
            start = end
        return _side_by_side(parts)

    @cached_property
    def _factor_given_constants(self) -> Array:
        factor = inverse_factor(self._precision[:, self.n_fixed :, self.n_fixed :])
        return np.concatenate([np.zeros((*factor.shape[:2], self.n_fixed)), factor], axis=2)

    @cached_property
    def _covariance_roots(self) -> dict[bool, Array]:
        return {}

    def root(self, restricted: bool = True) -> Array:
        """A root of C, (R, q, r). Unrestricted, the unknown constants count as known."""
        if restricted not in self._covariance_roots:
            factor = self._factor if restricted else self._factor_given_constants
            self._covariance_roots[restricted] = transpose(self._from_root(factor))
        return self._covariance_roots[restricted]

    @cached_property
    def covariance(self) -> Array:
        return self.root() @ transpose(self.root())

    def loglike(self, restricted: bool = True) -> Array:
        factor = self._factor if restricted else self._factor_given_constants[..., self.n_fixed :]
        value = (
            np.log(diagonal(factor)).sum(axis=-1)
            + (self._prior_log_determinant - self._deviance) / 2
        )
        return value + self.sums.log_jacobian if restricted else value

    @cached_property
    def pull(self) -> Array:
        """Z' P y, where P is the projection of the restricted likelihood."""
        return self.sums.moment - apply(self.sums.gram, self.mean)

    @cached_property
    def projected(self) -> Array:
        """Z' P Z = gram - gram C gram."""
        if (gram := self._sparse_gram) is not None:
            return np.asarray(self.sums.gram - gram @ (gram @ self.covariance[0]).T)
        return self.projected_by(self.root())

    @cached_property
    def _sparse_gram(self) -> Any:
        """Where each area has a channel of its own, nearly all of the gram is 0."""
        gram = self.sums.gram
        thin = len(gram) == 1 and gram.size > 1e5 and np.count_nonzero(gram) < 0.02 * gram.size
        return sparse.csr_array(gram[0]) if thin else None

    def projected_times(self, gradient: dict[int, Kronecker]) -> dict[int, Array]:
        """Z'PZ times each derivative of the prior, in that derivative's own columns."""
        if self._products[0] is not gradient:
            self._products = (
                gradient,
                {i: c.after(self.projected[..., c.at]) for i, c in gradient.items()},
            )
        return self._products[1]

    def projected_by(self, root: Array) -> Array:
        explained = self.sums.gram @ root
        return self.sums.gram - explained @ transpose(explained)

    def unexplained(self, restricted: bool = True) -> Array:
        """I - C gram: what is left of gamma's prior after the data."""
        if restricted and (gram := self._sparse_gram) is not None:
            return np.asarray(np.eye(gram.shape[0]) - (gram @ self.covariance[0]).T)[None]
        root = self.root(restricted)
        return np.eye(root.shape[1]) - root @ (transpose(root) @ self.sums.gram)


class BlockEngine:
    """A system solved at given parameters, (R, n)."""

    def __init__(self, system: System, params: Array) -> None:
        self.system, self.params = system, params
        self.whitener = whitener(system, params)
        self.innovations = self.whitener.whiten(system.response[:, :, None], EVERY)[:, :, 0]
        log_variance = np.log(2 * np.pi) * system.observed - 2 * np.log(self.whitener.pivots)
        self._deviance = (log_variance + self.innovations**2).sum(axis=1)

    @cached_property
    def whitened_covariates(self) -> Array | None:
        """(W Z)', (R, K, p, T), if gamma is just one beta. It then spares products of blocks."""
        system = self.system
        if system.fixed.per_period or system.loadings.size > system.fixed.size:
            return None
        return self.whitener.whiten(transpose(system.fixed.x), EVERY)

    @property
    def needs_no_blocks(self) -> bool:
        """Whether the likelihood comes from recursions alone."""
        system = self.system
        simple = not system.fixed.per_period and not system.structure.terms
        return simple and isinstance(self.whitener, Recursive)

    def zero_gram(self) -> Array:
        return np.zeros((len(self.params), self.system.loadings.size, self.system.loadings.size))

    @cached_property
    def posterior(self) -> Posterior:
        """gamma given all the data."""
        system, loadings = self.system, self.system.loadings
        if (narrow := self.whitened_covariates) is not None:
            design = transpose(narrow)
            gram = cross_product(design, design)
            moment = cross_product(design, self.innovations[..., None])
        else:
            gram = self.zero_gram()
            if self.needs_no_blocks:
                assert isinstance(self.whitener, Recursive)
                first, moving = system.fixed.size, system.exog[0][..., system.path.moving]
                solved = self.whitener.solve(transpose(system.fixed.x), EVERY)
                gram[:, :, :first] = loadings.gather(transpose(solved))
                gram[0, first:, first:] = self.whitener.gram(moving).reshape(
                    loadings.size - first, -1
                )
            else:
                for areas in system.area_chunks():
                    loadings.add_gram(gram, self.whitener.inverse(areas), areas)
            gram = loadings.mirrored(gram)
            solved = self.whitener.unwhiten(self.innovations[:, :, None], EVERY)
            moment = loadings.gather(transpose(solved))
        sums = Sums(gram, moment[..., 0], self._deviance.sum(1), system.path.log_jacobian.sum(1))
        last = len(system.steps) - 1
        undetermined = self._undetermined(last) if system.cut or system.fixed.per_period else None
        return Posterior(sums, system.structure.roots(self.params), undetermined)

    @cached_property
    def _reach(self) -> Array:
        """Each period's X'X for the unknown constants, (R, T, p, p)."""
        system = self.system
        rows = (system.fixed.x * system.observed[..., None]).swapaxes(1, 2)
        return transpose(rows) @ rows / system.unit[:, None, None, None]

    def _undetermined(self, last: int) -> Array:
        """The projector onto the constants that the data up to period `last` do not reach."""
        system, reach = self.system, self._reach[:, : last + 1]
        if system.fixed.per_period:  # a period's own data determine its beta, or there are none
            reached = np.zeros(len(system.steps), bool)
            reached[: last + 1] = reach[0].any(axis=(1, 2))
            return np.diag(1.0 - np.tile(reached, system.fixed.x.shape[3]))[None]
        values, vectors = np.linalg.eigh(reach.sum(axis=1))
        null = vectors * (values <= 1e-13 * np.maximum(values[:, -1:], 1))[:, None]
        return null @ transpose(null)

    def loglike(self, restricted: bool = True) -> Array:
        return self.posterior.loglike(restricted)

    def loglike_by_period(self) -> Array:
        """Each period's share of the restricted likelihood, given the periods before it."""
        running = [posterior.loglike() for posterior in self.running_posteriors(delay=0)]
        return np.diff(np.stack(running, axis=1), axis=1, prepend=0)

    @cached_property
    def shared(self) -> Array:
        """Z gamma at gamma's estimate, (R, K, T)."""
        return self.system.loadings.load(self.posterior.mean[..., None])[..., 0]

    @cached_property
    def residual(self) -> Array:
        """W (y - Z gamma): the areas' standardised innovations about gamma's estimate."""
        return self.innovations - self.whitener.whiten(self.shared[:, :, None], EVERY)[:, :, 0]

    @cached_property
    def pull(self) -> Array:
        """P y = S^-1 (y - Z gamma), (R, K, T)."""
        return self.whitener.unwhiten(self.residual[:, :, None], EVERY)[:, :, 0]

    def batches(self) -> Iterator[Array]:
        """Runs of periods, each small enough to hold a row of weights per area and period."""
        periods = len(self.system.steps)
        size = max(2_000_000 // self.innovations.size, 1)
        yield from np.split(np.arange(periods), range(size, periods, size))

    def whitened_rows(self) -> Iterator[Array]:
        """Row t of each area's W Z, (R, K, q), for t = 0, 1, ..."""
        identity = np.eye(len(self.system.steps))
        for periods in self.batches():
            rows = self.whitener.unwhiten(identity[None, None, periods], EVERY)
            for i in range(len(periods)):
                yield self.system.loadings.rows(rows[:, :, i : i + 1])[:, :, 0]

    def running_posteriors(self, delay: int) -> Iterator[Posterior]:
        """For each t, gamma up to t given the data up to t - delay.

        The Cholesky factors are nested, so the sums over the first periods need no new factoring.
        """
        system, rows = self.system, self.whitened_rows()
        gram = self.zero_gram()
        moment = np.zeros(gram.shape[:2])
        for t in range(len(system.steps)):
            seen = t + 1 - delay
            if seen > 0:
                row = next(rows)
                gram = gram + transpose(row) @ row
                moment = moment + apply(transpose(row), self.innovations[:, :, seen - 1])
            totals = (part[:, :seen].sum(1) for part in (self._deviance, system.path.log_jacobian))
            roots = system.structure.roots(self.params, t + 1)
            yield Posterior(Sums(gram, moment, *totals), roots, self._undetermined(seen - 1))
