"""The estimates of what is in the rows and not in the truth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sae_ssm.engines.measurement import DepartureCovariance
from sae_ssm.linalg import Array, row_dot
from sae_ssm.solving.measuring import Bias, biases_of
from sae_ssm.solving.solution import Solution


class Estimated(NamedTuple):
    bias: Bias
    #: The periods of a bias that drifts; and for each, or for all, its size and variance.
    periods: Array | None
    size: Array
    variance: Array


def estimated(solution: Solution) -> list[Estimated]:
    system, panel, posterior = solution.system, solution.panel, solution.blocks.posterior
    biases, found = list(biases_of(panel)), []
    for bias, basis in zip(biases, system.path.basis[0, 0, ::-1][: len(biases)][::-1], strict=True):
        periods, rows = _drift(solution, bias)
        rows[:, : len(basis)] = basis
        variance = row_dot(posterior.covariance.times(rows[None])[0], rows)
        if (added := solution.added_to_shared()) is not None:
            variance = np.maximum(variance + row_dot(added.times(rows[None])[0], rows), variance)
        size = rows @ posterior.mean[0] + basis @ system.centre[0]
        found.append(Estimated(bias, periods, size, variance))
    return found


def _drift(solution: Solution, bias: Bias) -> tuple[Array | None, Array]:
    """If it is the bias of one source and drifts: the periods, and how each loads on xi."""
    system = solution.system
    cells = np.flatnonzero((bias.column * system.observed[0]).any(axis=0))
    for shared in system.structure.shared if bias.kind == "bias" else ():
        if not isinstance(over_time := shared.terms[0].over_time, DepartureCovariance):
            continue
        periods, first = np.unique(system.period[cells], return_index=True)
        if over_time.departure.series == bias.series and len(periods) == len(cells):
            return periods, 1.0 * (
                np.arange(system.loadings.size) == shared.at.start + cells[first, None]
            )
    return None, np.zeros((1, system.loadings.size))
