"""The block engine: given xi the areas are independent, so the cost is linear in K."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.pattern import Patterned
from sae_ssm.engines.posterior import Evidence, Posterior
from sae_ssm.engines.system import System
from sae_ssm.engines.whiteners import Recursive, Whitener, whitener
from sae_ssm.linalg import (
    Array,
    cross_product,
    transpose,
)
from sae_ssm.progress import spend

EVERY = slice(None)


class BlockEngine:
    """A system solved at given parameters, (R, n)."""

    def __init__(self, system: System, params: Array, factors: Whitener | None = None) -> None:
        self.system, self.params = system, params
        self.whitener = factors or whitener(system, params)
        self.innovations = self.whitener.whiten(system.response[:, :, None], EVERY)[:, :, 0]
        log_variance = np.log(2 * np.pi) * system.observed - 2 * np.log(self.whitener.pivots)
        self._deviance = (log_variance + self.innovations**2).sum(axis=1)

    def on(self, system: System) -> BlockEngine:
        """For a system with the same covariance, which needs no new factoring."""
        other = BlockEngine(system, self.params, self.whitener)
        if system.response is self.system.response and system.stand_in is self.system.stand_in:
            vars(other)["posterior"] = self.posterior
            return other
        solved = self.whitener.unwhiten(other.innovations[:, :, None], EVERY)
        moment = system.loadings.gather(transpose(solved))[..., 0] + system.pull
        vars(other)["posterior"] = self.posterior.given(moment, other._deviance.sum(1))
        return other

    def fitted_xi(self, vectors: Array) -> Array:
        """The estimate of xi that each of n responses (n, K, T) would give: (1, n, q)."""
        solved = self.whitener.solve(vectors.swapaxes(0, 1)[None], EVERY)
        moment = self.system.loadings.gather(transpose(solved))
        return self.posterior.covariance.times(transpose(moment))

    def project(self, vectors: Array) -> Array:
        """P times each of n responses, (n, K, T), where P y is `weighted_residual`."""
        shared = transpose(self.system.loadings.load(transpose(self.fitted_xi(vectors))))
        rest = vectors.swapaxes(0, 1)[None] - shared
        return np.asarray(self.whitener.solve(rest, EVERY)[0].swapaxes(0, 1))

    @cached_property
    def whitened_covariates(self) -> Array | None:
        """(W Z)', (R, K, p, T), if xi is just one beta. It then spares products of blocks."""
        system = self.system
        if system.fixed.per_period or system.loadings.size > system.fixed.size:
            return None
        return self.whitener.whiten(transpose(system.fixed.x), EVERY)

    @property
    def needs_no_blocks(self) -> bool:
        """Whether the likelihood comes from recursions alone."""
        system = self.system
        simple = not system.fixed.per_period and not system.structure.loadings
        return simple and isinstance(self.whitener, Recursive)

    @cached_property
    def posterior(self) -> Posterior:
        """xi given all the data."""
        system, loadings = self.system, self.system.loadings
        spend(system.plan.cost * len(self.params))
        if (narrow := self.whitened_covariates) is not None:
            design = transpose(narrow)
            gram = Patterned(loadings.pattern, cross_product(design, design), {})
            moment = cross_product(design, self.innovations[..., None])
        else:
            gram = loadings.pattern.zeros(len(self.params))
            if self.needs_no_blocks:
                assert isinstance(self.whitener, Recursive)
                first, moving = system.fixed.size, system.exog[0][..., system.path.moving]
                solved = self.whitener.solve(transpose(system.fixed.x), EVERY)
                gram.columns[:, :, :first] = loadings.gather(transpose(solved))
                gram.columns[0, first:, first:] = self.whitener.gram(moving).reshape(
                    loadings.size - first, -1
                )
            else:
                for areas in system.area_chunks():
                    loadings.add_gram(gram, self.whitener.inverse(areas), areas)
            gram = loadings.mirrored(gram)
            solved = self.whitener.unwhiten(self.innovations[:, :, None], EVERY)
            moment = loadings.gather(transpose(solved))
        sums = Evidence(
            gram,
            moment[..., 0] + system.pull,
            self._deviance.sum(1),
            system.path.log_jacobian.sum(1),
        )
        last = len(system.steps) - 1
        undetermined = self._undetermined(last) if system.cut or system.fixed.per_period else None
        return Posterior(sums, system.structure, self.params, undetermined)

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
        """Z xi at xi's estimate, (R, K, T)."""
        return self.system.loadings.load(self.posterior.mean[..., None])[..., 0]

    @cached_property
    def residual(self) -> Array:
        """W (y - Z xi): the areas' standardised innovations about xi's estimate."""
        return self.innovations - self.whitener.whiten(self.shared[:, :, None], EVERY)[:, :, 0]

    @cached_property
    def weighted_residual(self) -> Array:
        """P y = S^-1 (y - Z xi), (R, K, T)."""
        return self.whitener.unwhiten(self.residual[:, :, None], EVERY)[:, :, 0]

    def batches(self) -> Iterator[Array]:
        """Runs of periods, each small enough to hold a row of weights per area and period."""
        periods = len(self.system.steps)
        size = plan.panels_at_once(self.innovations.size)
        yield from np.split(np.arange(periods), range(size, periods, size))

    def whitened_rows(self) -> Iterator[Array]:
        """Row t of each area's W, (R, K, 1, T), for t = 0, 1, ..."""
        identity = np.eye(len(self.system.steps))
        for periods in self.batches():
            rows = self.whitener.unwhiten(identity[None, None, periods], EVERY)
            for i in range(len(periods)):
                yield rows[:, :, i : i + 1]

    def running_posteriors(self, delay: int) -> Iterator[Posterior]:
        """For each t, xi up to t given the data up to t - delay.

        The Cholesky factors are nested, so the sums over the first periods need no new factoring.
        """
        system, rows = self.system, self.whitened_rows()
        gram = system.loadings.pattern.zeros(len(self.params))
        moment = np.zeros(gram.columns.shape[:2])
        for t in range(len(system.steps)):
            seen = t + 1 - delay
            if seen > 0:
                row = next(rows)
                gram = gram + system.loadings.outer(row)
                pulled = transpose(row) * self.innovations[:, :, seen - 1, None, None]
                moment = moment + system.loadings.gather(pulled)[..., 0]
            totals = (part[:, :seen].sum(1) for part in (self._deviance, system.path.log_jacobian))
            sums, undetermined = Evidence(gram, moment, *totals), self._undetermined(seen - 1)
            yield Posterior(sums, system.structure, self.params, undetermined, t + 1)
