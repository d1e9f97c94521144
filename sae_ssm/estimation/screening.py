"""A quick look for anything far out of the ordinary, which every fit can afford."""

from __future__ import annotations

import numpy as np

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.events import running
from sae_ssm.linalg import row_dot


def largest(engine: BlockEngine) -> float:
    """The most standard errors by which an area shifts or pulses, or a period's residuals spread.

    It takes all that the areas share as known, which errs on the quiet side.
    """
    system, weighted = engine.system, engine.weighted_residual[0]
    steps = np.eye(len(system.steps))
    shifts = running(steps, system.n_periods)[system.period > 0]
    if (reach := system.structure.reach) is not None:
        shifts = shifts[:, : reach.shape[1]] @ reach.T
    directions = np.concatenate([steps, shifts])
    most = 0.0
    for areas in system.area_chunks():
        whitened = engine.whitener.whiten(directions[None, None], areas)[0]
        squares = (weighted[areas] @ directions.T) ** 2 / np.maximum(
            row_dot(whitened, whitened), 1e-300
        )
        most = max(most, float(squares.max()))
    counts = np.maximum(system.observed[0].sum(axis=0), 1)
    ratio = np.minimum(engine.residual[0] ** 2, 16).sum(axis=0) / counts
    # Wilson and Hilferty's normal score of a chi-square, for a period that is over twice as rough.
    rough = (ratio ** (1 / 3) - 1) * np.sqrt(4.5 * counts) * (ratio > 2)
    return float(max(np.sqrt(most), rough.max()))
