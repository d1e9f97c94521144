"""The further states of a system whose rows are not plain measures of their cells.

Each period then has an observation for every slot and area, in that order. After the truth's states
come its earlier values, the biases, the departures from those, and the sampling errors' shocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_ssm.engines.system import System
from sae_ssm.linalg import Array, semidefinite_factor


@dataclass(frozen=True)
class StateBlock:
    design: Array  # (rows, T, m)
    #: Both are (m, m), or one for the step out of each period.
    transition: Array
    noise: Array
    initial: Array
    diffuse: Array  # (m,) True for a state that starts as an unknown constant


def as_rows(system: System, cells: Array) -> Array:
    """From blocks, (K, cells, ...), to the filter's observations, (slots x K, T, ...)."""
    return np.concatenate(np.split(cells, cells.shape[1] // system.n_periods, axis=1))


def _reach_back(system: System, matrix: Array) -> int:
    """The most periods by which a nonzero entry's column comes before its row."""
    rows, columns = np.nonzero(matrix)
    return int(np.max(system.period[rows] - system.period[columns], initial=0))


def _shape_of_shocks(system: System) -> tuple[int, int]:
    """The periods and the slots of which an area's shocks are kept."""
    if (correlation := system.errors.correlation) is None:
        return 0, 0
    return _reach_back(system, np.abs(correlation).sum(axis=0)) + 1, len(
        system.steps
    ) // system.n_periods


def count_shocks(system: System) -> int:
    return int(np.prod(_shape_of_shocks(system)) * system.exog.shape[1])


def kinds(system: System) -> list[tuple[str, bool]]:
    """The name of each kind of state, and whether every area has one."""
    assert (measured := system.measurement) is not None
    found = [(f"theta.L{lag + 1}", True) for lag in range(_reach_back(system, measured.reach))]
    found += [(f"bias.{i}", False) for i in range(measured.columns.shape[2])]
    for one in measured.departures:
        found += [(f"departure.{one.name}.{i}", not one.shared) for i in range(one.loads.shape[1])]
    return found + [(f"shock.L{lag}.{i}", True) for lag, i in np.ndindex(_shape_of_shocks(system))]


def names(system: System, areas: Sequence[Any]) -> list[str]:
    ends = {True: [f".{area}" for area in areas], False: [""]}
    return [kind + end for kind, by_area in kinds(system) for end in ends[by_area]]


def _for_each_area(system: System, weights: Array) -> Array:
    """The design of states that each area has, from their weights in it, (K or 1, cells, n)."""
    own = weights[..., None] * np.eye(system.exog.shape[1])[:, None, None]
    return as_rows(system, own.reshape(*own.shape[:2], weights.shape[2] * len(own)))


def _constants(design: Array, variance: Array, diffuse: Array | bool = False) -> StateBlock:
    size = len(variance)
    still, unknown = np.zeros((size, size)), np.zeros(size, bool) | diffuse
    return StateBlock(design, np.eye(size), still, np.diag(variance), unknown)


def _with_lags(system: System, truth: StateBlock) -> StateBlock:
    assert (measured := system.measurement) is not None
    (areas, periods, size), lags = truth.design.shape, _reach_back(system, measured.reach)
    earlier = system.period[:, None] - np.arange(lags + 1)
    weights = np.take_along_axis(measured.reach, earlier.clip(0), axis=1) * (earlier >= 0)
    now = as_rows(system, truth.design[:, system.period] * weights[:, :1])
    more = areas * lags

    def padded(matrix: Array) -> Array:
        return np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, more)] * 2)

    transition = padded(truth.transition)
    if lags:
        transition = np.tile(transition, (periods, 1, 1))
        transition[:, size : size + areas, :size] = truth.design.swapaxes(0, 1)
        transition[:, size:, size:] = np.eye(more, k=-areas)
    return StateBlock(
        np.concatenate([now, _for_each_area(system, weights[None, :, 1:])], axis=2),
        transition,
        padded(truth.noise),
        padded(truth.initial),
        np.pad(truth.diffuse, (0, more)),
    )


def _shocks(system: System) -> StateBlock:
    """The errors as moving averages, by a Cholesky factor in the order of time."""
    assert (correlation := system.errors.correlation) is not None
    (memory, slots), order = _shape_of_shocks(system), np.argsort(system.period, kind="stable")
    factor = semidefinite_factor(correlation[:, order][:, :, order])[:, np.argsort(order)]
    earlier = (system.period[:, None] - np.arange(memory)).repeat(slots, axis=1)
    columns = earlier.clip(0) * slots + np.tile(np.arange(slots), memory)
    weights = np.take_along_axis(factor, columns[None], axis=2) * (earlier >= 0)
    design = _for_each_area(system, weights * np.sqrt(system.errors.variance[0, ..., None]))
    size, new = design.shape[2], len(design)
    newest = np.diag(1.0 * (np.arange(size) < new))
    return StateBlock(design, np.eye(size, k=-new), newest, newest, np.zeros(size, bool))


def blocks(system: System, params: Array, truth: StateBlock, first_bias: int) -> list[StateBlock]:
    """`first_bias` is the biases' place among the columns of which `Path.kept` keeps some."""
    assert (measured := system.measurement) is not None
    count, structure = measured.columns.shape[2], system.structure
    kept = np.isin(first_bias + np.arange(count), system.path.kept)
    biases = _constants(as_rows(system, measured.columns), np.zeros(count), kept)
    found, scale = [_with_lags(system, truth), biases], structure.own_scale(params[None])[0]
    for one, term in zip(measured.departures, structure.departures, strict=True):
        variance = np.full(one.loads.shape[1], params[term.positions[0]])
        if one.shared:
            design = as_rows(system, np.tile(one.loads, (len(scale), 1, 1)))
            found.append(_constants(design, variance))
        else:
            design = _for_each_area(system, one.loads[None])
            found.append(_constants(design, np.kron(variance, scale)))
    return found + ([] if system.errors.correlation is None else [_shocks(system)])
