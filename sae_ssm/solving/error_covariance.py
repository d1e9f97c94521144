"""The covariance of all the cells' errors, as a sparse part plus one of low rank.

Cells are numbered by rows of the panel and then by period. Totals and changes do not need this; a
benchmark does, since it ties each figure to sums in other groupings and other periods.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sae_ssm import plan
from sae_ssm.engines.blocks import EVERY
from sae_ssm.engines.covariances import Covariance, root_of
from sae_ssm.engines.prediction import Predictor
from sae_ssm.estimation.mse import EstimationError
from sae_ssm.linalg import Array, row_dot, transpose
from sae_ssm.memory import require_memory


class Latent(NamedTuple):
    """The errors that come through a sparse xi, whose covariance has no root to hold."""

    #: Takes `rows` to the cells.
    cells: Any
    rows: Array  # local, (K, n, width)
    covariance: Covariance

    def _pulled(self, rows: Any) -> Iterator[tuple[slice, Array]]:
        """C times sparse rows over xi, some at a time: (q, n)."""
        size = max(4 * plan.panels_at_once(rows.shape[1]), 64)
        for at in (slice(start, start + size) for start in range(0, rows.shape[0], size)):
            yield at, self.covariance.times(rows[at].toarray()[None])[0].T

    def variances(self, figures: Any) -> Array:
        """A figure of one area needs no solve."""
        weights, (areas, count, width) = sparse.csr_array(figures @ self.cells), self.rows.shape
        figure, area = (weights.tocoo().row, weights.indices // count)
        first, found = np.zeros(weights.shape[0], int), np.zeros(weights.shape[0])
        first[figure] = area
        is_wide = np.bincount(figure, area != first[figure], len(first)) > 0
        narrow = np.flatnonzero(~is_wide & (np.diff(weights.indptr) > 0))
        for some in np.array_split(narrow, len(narrow) // plan.panels_at_once(width**2) + 1):
            local = weights[some] @ self.rows.reshape(areas * count, width)
            found[some] = self.covariance.selected.squares(local[None], first[some])[0]
        wide = np.flatnonzero(is_wide)
        rows = weights[wide] @ self.covariance.pattern.matrix(self.rows)
        for at, pulled in self._pulled(rows):
            found[wide[at]] = rows[at].multiply(pulled.T).sum(axis=1)
        return found

    def change(self, figures: Any, amounts: Any, sums: Any) -> Array:
        """What those variances gain when the figures lose `amounts` times the `sums`."""
        matrix = self.cells @ self.covariance.pattern.matrix(self.rows)
        own, summed, found = figures @ matrix, sums @ matrix, np.zeros(figures.shape[0])
        for at, pulled in self._pulled(summed):
            some = np.unique(amounts[:, at].nonzero()[0])
            products = amounts[some] @ (summed @ pulled) - 2 * (own[some] @ pulled)
            found[some] += amounts[some][:, at].multiply(products).sum(axis=1)
        return found


class ErrorCovariance(NamedTuple):
    """local + loadings @ loadings.T + any `latent`. For filtered values, only within a period."""

    local: Any  # sparse, (n, n)
    loadings: Array  # (n, q)
    latent: tuple[Latent, ...] = ()

    def of_cells(self, cells: Array) -> ErrorCovariance:
        latent = tuple(part._replace(cells=part.cells[cells]) for part in self.latent)
        return ErrorCovariance(self.local[cells][:, cells], self.loadings[cells], latent)

    def with_loadings(self, more: Array) -> ErrorCovariance:
        return self._replace(loadings=np.hstack([self.loadings, more]))

    @classmethod
    def by_period(cls, periods: Sequence[ErrorCovariance]) -> ErrorCovariance:
        """From that of each period's cells."""
        local = sparse.csr_array(sparse.block_diag([period.local for period in periods]))
        width = max(period.loadings.shape[1] for period in periods)
        padded = [np.pad(p.loadings, [(0, 0), (0, width - p.loadings.shape[1])]) for p in periods]
        size, count = local.shape[0], len(padded[0])
        latent = tuple(
            part._replace(cells=sparse.eye_array(size, count, k=-t * count).tocsr() @ part.cells)
            for t, period in enumerate(periods)
            for part in period.latent
        )
        whole = cls(local, np.concatenate(padded), latent)
        return whole.of_cells(np.arange(size).reshape(len(periods), -1).T.ravel())

    def before_and_after(self, figures: Any, amounts: Any, sums: Any) -> tuple[Array, Array]:
        """The variances of some figures of the cells, and of those less `amounts` times `sums`."""
        spread, shared = figures @ self.local, figures @ self.loadings
        before = _row_sums(spread, figures)
        change = _row_sums(amounts @ (sums @ self.local @ sums.T) - 2 * spread @ sums.T, amounts)
        for part in self.latent:
            before += part.variances(figures)
            change += part.change(figures, amounts, sums)
        left = shared - amounts @ (sums @ self.loadings)
        return before + row_dot(shared, shared), before + change + row_dot(left, left)


def _row_sums(left: Any, right: Any) -> Array:
    return np.asarray(left.multiply(right).sum(axis=1)).ravel()


def scattered(blocks: Array, rows: Array, columns: Array, size: int) -> Any:
    """A sparse matrix of blocks (b, i, j), whose places are `rows` (b, i) and `columns` (b, j)."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def of_blocks(predictors: Sequence[Predictor], error: EstimationError | None) -> ErrorCovariance:
    """For the targets of one predictor; or of a part of theta, and then of the whole."""
    system = predictors[0].engine.system
    (_, areas, periods), pattern = system.response.shape, system.loadings.pattern
    size = len(predictors) * areas * periods
    require_memory(
        size * (3 * pattern.row_length + 6 * periods),
        f"The covariance of {size:,} estimates, for totals with a variance of their own,",
        "Leave out totals_variance=, which errs on the safe side.",
    )
    cells, own = np.arange(size).reshape(-1, areas, periods), np.zeros((areas, periods))
    loadings, latent = np.zeros((size, pattern.size * (not pattern.is_sparse))), list[Latent]()
    steps = ((cells[i, :, step.t], step) for i, p in enumerate(predictors) for step in p.steps())
    for posterior, served in groupby(steps, lambda pair: pair[1].posterior):
        added, places, rows = None if error is None else error.shared(posterior), [], []
        for at, (t, _, shrinkage, loading) in served:
            places.append(at)
            rows.append(loading[0])
            if (seen := predictors[0].seen) is not None:
                extra = 0 if error is None else error.own(shrinkage, seen[t], EVERY)
                own[:, t] = (shrinkage.g1 + extra)[0, :, 0]
        if pattern.is_sparse:
            to_cells = sparse.eye_array(size, format="csr")[np.stack(places, 1).ravel()].T.tocsr()
            parts = filter(None, (posterior.covariance, added))
            latent += map(partial(Latent, to_cells, np.stack(rows, 1)), parts)
            continue
        root = root_of(posterior.covariance, added)
        for at, loading in zip(places, rows, strict=True):
            loadings[at] = pattern.expand(loading[None])[0] @ root
    if predictors[0].seen is not None:
        return ErrorCovariance(sparse.diags_array(own.ravel()).tocsr(), loadings, tuple(latent))
    local = sparse.csr_array((size, size))
    for j, wider in enumerate(predictors):
        for run, shrinkage in wider.chunks():
            for i, narrower in enumerate(predictors[: j + 1]):
                reach = narrower.scale[:, run, None, None] * narrower.covariance[:, None]
                reach = reach if narrower.noise is None else reach + narrower.noise[run]
                block = reach @ transpose(shrinkage.remainder)
                if error is not None:
                    block = block + error.own(shrinkage, None, run, _pairwise)
                if system.events is not None:
                    first = narrower.shrinkage(narrower.targets[None, None], run)
                    weights = narrower.on_events(first), wider.on_events(shrinkage)
                    block = block + system.events.covariance(*weights, run, _pairwise)
                part = scattered(block[0], cells[i, run], cells[j, run], size)
                local = local + (part if i == j else part + part.T)
    if predictors[0].moves is not None:
        moves = np.stack([np.asarray(predictor.moves) for predictor in predictors], axis=1)
        loadings = np.hstack([loadings, moves.reshape(-1, size).T])
    return ErrorCovariance(local, loadings, tuple(latent))


def _pairwise(left: Array, right: Array) -> Array:
    return left @ transpose(right)
