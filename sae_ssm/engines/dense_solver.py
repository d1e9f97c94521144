"""C = L (J + L' gram L)^-1 L' by one dense factor, for any number of replicates at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.covariances import Rooted
from sae_ssm.engines.kronecker import Kronecker
from sae_ssm.engines.pattern import Pattern, Patterned
from sae_ssm.engines.space import Conditional
from sae_ssm.linalg import Array, apply, diagonal, inverse_factor, row_dot, transpose


class Roots:
    """L, from its blocks, and J."""

    def __init__(self, roots: list[Kronecker]) -> None:
        self._roots = [_unconstrained(root) for root in roots]
        self._whole = self._block_diagonal() if roots[-1].at.stop <= plan.WHOLE_ROOT else None

    def _block_diagonal(self) -> Array:
        widths = [root.channels * root.time.shape[2] for root in self._roots]
        count, start = max(len(root.time) for root in self._roots), 0
        whole = np.zeros((count, self._roots[-1].at.stop, sum(widths)))
        for root, width in zip(self._roots, widths, strict=True):
            whole[:, root.at, start : (start := start + width)] = root.dense()
        return whole

    def after(self, rows: Array) -> Array:
        """rows @ L"""
        if self._whole is not None:
            return rows @ self._whole
        return _side_by_side([root.after(rows[..., root.at]) for root in self._roots])

    def back(self, rows: Array) -> Array:
        """rows @ L'"""
        if self._whole is not None:
            return rows @ transpose(self._whole)
        parts, start = [], 0
        for root in self._roots:
            end = start + root.channels * root.time.shape[2]
            parts.append(root.transposed.after(rows[..., start:end]))
            start = end
        return _side_by_side(parts)

    def precision(self, gram: Array, undetermined: Array | None) -> tuple[Array, Array]:
        """J + L' gram L, and the log of J's determinant without the unknown constants."""
        # Working through the root keeps the system regular when a variance is exactly 0.
        precision = self.after(transpose(self.after(gram)))
        start, log_determinant = self._roots[0].channels, np.zeros(len(precision))
        if undetermined is not None:
            precision[:, :start, :start] += undetermined
        for root in self._roots[1:]:
            width = root.time.shape[2]
            at = slice(start, start := start + root.channels * width)
            if root.correlated is None:
                diagonal(precision)[:, at] += 1
                continue
            space, rhos = root.correlated
            for r, rho in enumerate(rhos.tolist()):
                block = space.dense_precision(rho)
                precision[r, at, at] += block if width == 1 else np.kron(block, np.eye(width))
                log_determinant[r] += width * space.log_determinant(rho)
        return precision, log_determinant


def _unconstrained(root: Kronecker) -> Kronecker:
    """A singular covariance across the channels goes into the root."""
    if root.correlated is None or not isinstance(space := root.correlated[0], Conditional):
        return root
    return root._replace(across=lambda rows: rows @ space.half, correlated=None)


def _side_by_side(parts: list[Array]) -> Array:
    count = max(map(len, parts))
    parts = [p if len(p) == count else p.repeat(count, axis=0) for p in parts]
    return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0].copy()


class DenseSolver(Rooted):
    """The first `known` values count as known."""

    def __init__(
        self, pattern: Pattern, roots: Roots, precision: Array, of_prior: Array, known: int = 0
    ) -> None:
        self.pattern, self._roots, self._system = pattern, roots, (precision, of_prior)
        factor = inverse_factor(precision[:, known:, known:])
        #: That of J + L' gram L, less that of J.
        self.log_determinant = -2 * np.log(diagonal(factor)).sum(axis=-1) - of_prior
        self._factor = np.pad(factor, [(0, 0), (0, 0), (known, 0)]) if known else factor

    @classmethod
    def of(
        cls, gram: Patterned, blocks: list[Kronecker], undetermined: Array | None
    ) -> DenseSolver:
        roots = Roots(blocks)
        return cls(gram.pattern, roots, *roots.precision(gram.whole, undetermined))

    def given_constants(self, count: int) -> DenseSolver:
        return DenseSolver(self.pattern, self._roots, *self._system, count)

    def solve(self, moment: Array) -> tuple[Array, Array]:
        """C moment, and moment' C moment."""
        whitened = apply(self._factor, self._roots.after(moment[:, None])[:, 0])
        return self._roots.back(whitened[:, None] @ self._factor)[:, 0], row_dot(whitened, whitened)

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        return transpose(self._roots.back(self._factor))
