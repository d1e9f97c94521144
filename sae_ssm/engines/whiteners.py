"""W_k, the inverse Cholesky factor of an area's covariance S_k given xi, so S_k^-1 = W_k' W_k.

W y is the area's standardised innovations, and is 0 off the observed cells. The operations take
rows of weights over time, (R, K or 1, n, T), for a run of areas.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import block_diag

from sae_ssm import plan
from sae_ssm.engines.system import System
from sae_ssm.exceptions import NumericalError
from sae_ssm.linalg import SINGULAR, Array, diagonal, inverse_factor, times_shared, transpose
from sae_ssm.parallel import in_lanes


class Whitener(ABC):
    #: The diagonal of W, (R, K, T), with 1 off the observed cells.
    pivots: Array

    @abstractmethod
    def whiten(self, rows: Array, areas: slice) -> Array:
        """W times each row."""

    @abstractmethod
    def unwhiten(self, rows: Array, areas: slice) -> Array:
        """W' times each row."""

    def solve(self, rows: Array, areas: slice) -> Array:
        """S^-1 times each row."""
        return self.unwhiten(self.whiten(rows, areas), areas)

    def inverse(self, areas: slice) -> Array:
        return self.solve(np.eye(self.pivots.shape[2])[None, None], areas)

    def inverse_times(self, blocks: Array, inverse: Array, areas: slice) -> Array:
        """S^-1 @ blocks, for a caller who has that inverse."""
        return _product(inverse, blocks)


def whitener(system: System, params: Array) -> Whitener:
    """The cheaper of the two."""
    (count, areas, periods), states = system.response.shape, 1
    if len(params) == count == 1 and plan.recursion_is_cheaper(areas, periods, states):
        states = sum(term.over_time.n_states for term in system.structure.own)
        even = np.all(np.diff(system.steps) == 1) and system.structure.effects.timeline is None
        even &= system.stand_in.noise is None
        if even and plan.recursion_is_cheaper(areas, periods, states + system.errors.memory):
            return Recursive(system, params)
    return Dense(system, params)


class Dense(Whitener):
    """The factors themselves, at a cost of T ** 3 an area."""

    def __init__(self, system: System, params: Array) -> None:
        covariance, scale = (
            system.structure.own_covariance(params),
            system.structure.own_scale(params),
        )
        padding = ~system.observed + system.nugget(params)
        self._factor = np.empty((len(params), *system.response.shape[1:], len(system.steps)))

        def factor(runs: list[slice]) -> None:
            for areas in runs:
                blocks = system.area_covariance(covariance, scale, areas)
                diagonal(blocks)[...] += padding[:, areas]
                self._factor[:, areas] = inverse_factor(blocks)

        in_lanes(factor, system.area_chunks())
        self.pivots = diagonal(self._factor).copy()
        diagonal(self._factor)[...] *= system.observed

    def whiten(self, rows: Array, areas: slice) -> Array:
        factor = self._factor[:, areas]
        if rows.shape[1] == 1 and rows.shape[3] > 1:
            return transpose(times_shared(factor, transpose(rows[:, 0])))
        return _product(rows, transpose(factor))

    def unwhiten(self, rows: Array, areas: slice) -> Array:
        return _product(rows, self._factor[:, areas])

    def inverse(self, areas: slice) -> Array:
        factor = self._factor[:, areas]
        return _product(transpose(factor).copy(), factor)


def _product(left: Array, right: Array) -> Array:
    """left @ right, without a call of BLAS per area where the blocks are tiny."""
    if right.shape[2] == 1:
        return left * right
    if left.shape[2] == 1 and right.shape[2] < 30:
        return np.einsum("...nt,...ts->...ns", left, right)
    return left @ right


class Recursive(Whitener):
    """A Kalman filter per area on the law of its effects and errors, at a cost of T a row.

    With the design z, the transition G and the predicted state a of covariance P:

        f = z' P z + v      (W x)_t = (x_t - z' a) / sqrt(f)      a <- G (a + P z (x_t - z' a) / f)
    """

    def __init__(self, system: System, params: Array) -> None:
        structure, errors, observed = system.structure, system.errors, system.observed[0].T
        laws = [term.law(params[0]) for term in structure.own]
        memory, scale = errors.memory, structure.own_scale(params)[0, :, None, None]
        newest = np.diag(np.eye(1, memory)[0])
        transition = block_diag(*(law.transition for law in laws), np.eye(memory, k=-1))
        noise, state = (
            scale * block_diag(*(getattr(law, name) for law in laws), 0 * newest)
            + block_diag(*(0 * law.noise for law in laws), newest)
            for name in ("noise", "initial")
        )
        own = np.concatenate([np.zeros(0), *(law.design for law in laws)])
        design = np.concatenate(
            [
                np.broadcast_to(own, (*observed.shape, len(own))),
                errors.shock_weights().swapaxes(0, 1),
            ],
            2,
        )
        variance = (errors.variance * (not memory) + system.nugget(params))[0].T
        gain, total = np.empty(design.shape), np.empty(observed.shape)
        for t, z in enumerate(design):
            reach = np.einsum("kij,kj->ki", state, z)
            total[t] = np.where(observed[t], np.einsum("ki,ki->k", reach, z) + variance[t], 1)
            gain[t] = reach * (observed[t] / total[t])[:, None]
            state = state - gain[t, :, :, None] * reach[:, None]
            state = np.einsum("ij,kjl->kil", transition, state @ transition.T) + noise
        if not np.all(total > 0):
            raise NumericalError(SINGULAR)
        self.pivots = total.T[None] ** -0.5
        # Periods lead, then states, areas and rows.
        self._weight = (observed * total**-0.5)[..., None]
        self._design, self._gain = (
            np.ascontiguousarray(transpose(part))[..., None]
            for part in (design, gain @ transition.T)
        )
        self._transition = transition
        self._scalar = len(transition) == 1 and np.all(design == 1)

    def _advance(self, matrix: Array, state: Array) -> Array:
        if self._scalar:
            return state if matrix[0, 0] == 1 else matrix[0, 0] * state
        return (matrix @ state.reshape(len(state), -1)).reshape(state.shape)

    def _run(self, rows: Array, areas: slice, forward: bool, backward: bool) -> Array:
        """W, W' or both. Periods lead in memory, so a transposed view loads fastest."""
        weight, design, gain = (
            self._weight[:, areas],
            self._design[..., areas, :],
            self._gain[..., areas, :],
        )
        out = np.empty((*weight.shape[:2], rows.shape[2]))
        out[...] = rows[0].transpose(2, 0, 1)
        state = np.zeros((len(self._transition), *out.shape[1:]))
        if forward:
            for x, z, g in zip(out, design, gain, strict=True):
                x -= state[0] if self._scalar else (z * state).sum(axis=0)
                state = self._advance(self._transition, state)
                state += g * x
        out *= weight ** (forward + backward)
        if backward:
            state[...] = 0
            for x, z, g in zip(out[::-1], design[::-1], gain[::-1], strict=True):
                x += g[0] * state[0] if self._scalar else (g * state).sum(axis=0)
                state = self._advance(self._transition.T, state)
                state -= x if self._scalar else z * x
        return out.transpose(1, 2, 0)[None]

    def whiten(self, rows: Array, areas: slice) -> Array:
        return self._run(rows, areas, True, False)

    def unwhiten(self, rows: Array, areas: slice) -> Array:
        return self._run(rows, areas, False, True)

    def solve(self, rows: Array, areas: slice) -> Array:
        return self._run(rows, areas, True, True)

    def inverse(self, areas: slice) -> Array:
        return transpose(super().inverse(areas))

    def inverse_times(self, blocks: Array, inverse: Array, areas: slice) -> Array:
        return transpose(self.solve(transpose(blocks), areas))

    def gram(self, x: Array) -> Array:
        """The sum over areas of x[k, t, g] S_k^-1[t, s] x[k, s, h], (g, t, h, s), with no block.

        With g the gain, L_t = G - g_t z_t' and N_t = z_t z_t' / f_t + L_t' N_(t+1) L_t:

            S^-1[t, t] = 1 / f_t + g_t' N_(t+1) g_t
            S^-1[t, s] = (L_t' N_(t+1) g_t - z_t / f_t)' L_(t-1) ... L_(s+1) g_s     for t > s
        """
        precision, z, g = self._weight[..., 0] ** 2, self._design[..., 0], self._gain[..., 0]
        (periods, states, areas), width = z.shape, x.shape[2]
        carry = self._transition[..., None] - g[:, :, None] * z[:, None]
        later, lead, middle = np.zeros((states, states, areas)), np.empty(z.shape), precision.copy()
        for t in reversed(range(periods)):
            pulled = np.einsum("ijk,jk->ik", later, g[t])
            middle[t] += (g[t] * pulled).sum(axis=0)
            lead[t] = np.einsum("jik,jk->ik", carry[t], pulled) - z[t] * precision[t]
            later = np.einsum("jik,jlk->ilk", carry[t], np.einsum("jik,ilk->jlk", later, carry[t]))
            later += z[t, :, None] * z[t] * precision[t]
        lower = np.zeros((periods, width, periods, width))
        for run in (slice(start, start + 512) for start in range(0, areas, 512)):
            columns = np.ascontiguousarray(x[run].transpose(1, 2, 0))
            earlier = g[:, None, :, run] * columns[:, :, None]  # (s, h, state, area)
            rows = (lead[:, None, :, run] * columns[:, :, None]).reshape(periods, width, -1)
            lower[range(periods), :, range(periods)] += (
                (columns * middle[:, None, run]) @ transpose(columns) / 2
            )
            for t in range(1, periods):
                lower[t, :, :t] += (rows[t] @ earlier[:t].reshape(t * width, -1).T).reshape(
                    width, t, width
                )
                if states == 1:
                    earlier[:t] *= carry[t, 0, :, run]
                else:
                    earlier[:t] = np.einsum("ijk,shjk->shik", carry[t, ..., run], earlier[:t])
        return np.asarray(lower.transpose(1, 0, 3, 2) + lower.transpose(3, 2, 1, 0))
