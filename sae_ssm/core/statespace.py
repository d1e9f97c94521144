"""A system as state-space matrices for statsmodels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.representation import Representation

from sae_ssm.core.linalg import Array, diagonal_matrix
from sae_ssm.core.system import System


@dataclass(frozen=True)
class StateBlock:
    """Some of the states. The first block may begin with diffuse ones."""

    design: Array  # (K, T, m)
    transition: Array
    step_covariance: Array
    initial_covariance: Array


def error_memory(system: System) -> int:
    """States per area that hold its sampling errors: none if they are independent."""
    if system.errors.correlation is None:
        return 0
    rows, columns = np.nonzero(np.any(system.errors.correlation != 0, axis=0))
    return int(np.max(rows - columns)) + 1


def count_area_states(system: System) -> int:
    return len(system.effect_scale) * (len(system.effects.states) + error_memory(system))


def area_blocks(system: System, params: Array, unit: float = 1.0) -> list[StateBlock]:
    """The states of the effects and of correlated errors, with variances divided by `unit`."""
    _, areas, periods = system.response.shape
    values = dict(zip(system.effects.names, params, strict=False))
    transition, step, initial = system.effects.recursion(values)
    scale, identity = np.diag(system.effect_scale / unit), np.eye(areas)
    design = np.repeat(np.eye(areas, areas * len(transition))[:, None], periods, axis=1)
    blocks = [
        StateBlock(
            design, np.kron(transition, identity), np.kron(step, scale), np.kron(initial, scale)
        )
    ]
    if memory := error_memory(system):
        # An error is its Cholesky row times the last few independent shocks.
        design = np.zeros((areas, periods, memory, areas))
        for lag in range(memory):
            weights = np.diagonal(system.errors.factor[0], -lag, axis1=1, axis2=2)
            design[np.arange(areas), lag:, lag, np.arange(areas)] = weights / np.sqrt(unit)
        newest = np.diag((np.arange(memory * areas) < areas).astype(float))
        shift = np.eye(memory * areas, k=-areas)
        blocks.append(StateBlock(design.reshape(areas, periods, -1), shift, newest, newest))
    return blocks


def observation_variance(system: System) -> Array:
    """The part of the sampling variance that stays out of the state, (K, T)."""
    return system.errors.variance[0] * (system.errors.correlation is None)


def fill(
    ssm: Representation,
    blocks: list[StateBlock],
    design: Array,
    variance: Array,
    n_diffuse: int,
    initial_mean: Array | None = None,
) -> None:
    """Write the matrices into a statsmodels representation."""
    ssm["design"] = np.asfortranarray(design.transpose(0, 2, 1))
    ssm["obs_cov"] = np.asfortranarray(diagonal_matrix(variance.T).transpose(1, 2, 0))
    ssm["transition"] = block_diag(*(block.transition for block in blocks))
    ssm["selection"] = np.eye(ssm.k_states)
    ssm["state_cov"] = block_diag(*(block.step_covariance for block in blocks))
    mean = np.zeros(ssm.k_states)
    if initial_mean is not None:
        mean[: len(initial_mean)] = initial_mean
    covariance = block_diag(*(block.initial_covariance for block in blocks))
    start = Initialization(ssm.k_states)
    if n_diffuse:
        start.set((0, n_diffuse), "diffuse")
    start.set(
        (n_diffuse, ssm.k_states),
        "known",
        constant=mean[n_diffuse:],
        stationary_cov=covariance[n_diffuse:, n_diffuse:],
    )
    ssm.initialize(start)


def fill_as_in_papers(ssm: Representation, system: System, params: Array) -> None:
    """H_t = (F_t, I) and G_t in the user's units. A free beta has G = 0 and infinite steps."""
    part, width = system.coefficients, system.exog.shape[-1]
    steps = np.zeros(width)
    if part.kind == "random_walk":
        steps = params[system.n_effect_params :]
    elif part.kind == "free":
        steps = np.full(width, np.inf)
    transition = np.eye(width) * (part.kind != "free")
    blocks = [
        StateBlock(system.exog[0], transition, np.diag(steps), np.zeros((width, width))),
        *area_blocks(system, params),
    ]
    design = np.concatenate([block.design for block in blocks], axis=-1)
    n_diffuse = min(width, system.path.n_diffuse)
    if system.offset.any():
        ssm["obs_intercept"] = np.asfortranarray(system.offset[0])
    fill(ssm, blocks, design, observation_variance(system), n_diffuse, system.path.offset[0, 0])
