"""The covariance of all the cells' errors, as a sparse part plus one of low rank.

Cells are numbered by rows of the panel and then by period. Totals and changes do not need this; a
benchmark does, since it ties each figure to sums in other groupings and other periods.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sae_ssm.engines.blocks import EVERY
from sae_ssm.engines.prediction import Predictor
from sae_ssm.estimation.mse import EstimationError
from sae_ssm.linalg import Array, transpose
from sae_ssm.memory import require_memory


class ErrorCovariance(NamedTuple):
    """local + loadings @ loadings.T. For filtered values it holds only within a period."""

    local: Any  # sparse, (n, n)
    loadings: Array  # (n, q)

    def of_cells(self, cells: Array) -> ErrorCovariance:
        return ErrorCovariance(self.local[cells][:, cells], self.loadings[cells])

    @classmethod
    def by_period(cls, periods: Sequence[ErrorCovariance]) -> ErrorCovariance:
        """From that of each period's cells."""
        local = sparse.csr_array(sparse.block_diag([period.local for period in periods]))
        width = max(period.loadings.shape[1] for period in periods)
        padded = [np.pad(p.loadings, [(0, 0), (0, width - p.loadings.shape[1])]) for p in periods]
        whole = cls(local, np.concatenate(padded))
        return whole.of_cells(np.arange(local.shape[0]).reshape(len(periods), -1).T.ravel())


def scattered(blocks: Array, rows: Array, columns: Array, size: int) -> Any:
    """A sparse matrix of blocks (b, i, j), whose places are `rows` (b, i) and `columns` (b, j)."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def of_blocks(predictors: Sequence[Predictor], error: EstimationError | None) -> ErrorCovariance:
    """For the targets of one predictor; or of a part of theta, and then of the whole."""
    system = predictors[0].engine.system
    (_, areas, periods), width = system.response.shape, system.loadings.size
    size = len(predictors) * areas * periods
    require_memory(
        size * (3 * width + 6 * periods),
        f"The covariance of {size:,} estimates, for totals with a variance of their own,",
        "Leave out totals_variance=, which errs on the safe side.",
    )
    loadings, own = np.zeros((len(predictors), areas, periods, width)), np.zeros((areas, periods))
    last, root = None, np.zeros(0)
    for predictor, rows in zip(predictors, loadings, strict=True):
        for t, posterior, shrinkage, loading in predictor.steps():
            if posterior is not last:
                added = None if error is None else error.shared(posterior)
                last, root = posterior, posterior.covariance.factor(added)
            rows[:, t] = loading[0] @ root
            if predictor.seen is not None:
                extra = 0 if error is None else error.own(shrinkage, predictor.seen[t], EVERY)
                own[:, t] = (shrinkage.g1 + extra)[0, :, 0]
    if predictors[0].seen is not None:
        return ErrorCovariance(sparse.diags_array(own.ravel()).tocsr(), loadings.reshape(size, -1))
    cells, local = np.arange(size).reshape(-1, areas, periods), sparse.csr_array((size, size))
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
    loadings = loadings.reshape(size, -1)
    if predictors[0].moves is not None:
        moves = np.stack([np.asarray(predictor.moves) for predictor in predictors], axis=1)
        loadings = np.hstack([loadings, moves.reshape(-1, size).T])
    return ErrorCovariance(local, loadings)


def _pairwise(left: Array, right: Array) -> Array:
    return left @ transpose(right)
