"""The traces and second-order terms of a `Posterior`. Most take its whole q x q matrices.

`gradient` holds D_i, the derivatives of xi's prior covariance, by the parameter's position.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.covariances import Covariance, Whole
from sae_ssm.engines.kronecker import Kronecker
from sae_ssm.engines.pattern import Patterned
from sae_ssm.engines.posterior import Posterior
from sae_ssm.engines.sparse_solver import SparseSolver
from sae_ssm.linalg import Array, total_dot, transpose

Gradient = dict[int, Kronecker]


def of_prior(posterior: Posterior, gradient: Gradient, restricted: bool) -> tuple[Array, Array]:
    """tr(Z'PZ D_i), (R, n), and tr(Z'PZ D_i Z'PZ D_j), (R, n, n), in the gradient's order."""
    changes = list(gradient.values())
    if restricted:
        products = list(posterior.whole_products(gradient).values())
    else:
        products = [c.after(posterior.whole_projected(False)[..., c.at]) for c in changes]
    return _traces(products, changes)


def _traces(products: list[Array], changes: list[Kronecker]) -> tuple[Array, Array]:
    firsts = [np.einsum("raa->r", p[:, c.at]) for p, c in zip(products, changes, strict=True)]
    second = np.zeros((len(firsts[0]), len(changes), len(changes)))
    for i, j in combinations_with_replacement(range(len(changes)), 2):
        one, other = products[i][:, changes[j].at], transpose(products[j][:, changes[i].at])
        second[:, i, j] = second[:, j, i] = np.einsum("rab,rab->r", one, other)
    return np.stack(firsts, 1), second


def of_sparse_prior(
    posterior: Posterior, gradient: Gradient, restricted: bool, average: Array
) -> tuple[Array, Array]:
    """The same from a sparse factor. The second are left as `average` but among the small terms,
    whose few values would make that unsteady."""
    solver, numbers = posterior.solver(restricted), list(gradient)
    assert isinstance(solver, SparseSolver)
    firsts, second = np.zeros(average.shape[:2]), average.copy()
    small, changes, size = [], [], 0
    for term in posterior.structure.shared:
        own = [i for i in numbers if gradient[i].at == term.at]
        tail, length = solver.tail_at(term.at), term.channels * term.length
        if tail is None or length <= plan.SMALL_TERM:
            small += own
            changes += [gradient[i]._replace(at=slice(size, size + length)) for i in own]
            size += length
            continue
        for i in own:
            firsts[:, numbers.index(i)] = first(posterior, i, gradient[i], restricted)
    if small:
        values = np.unique(np.r_[tuple(gradient[i].at for i in small)])
        block, at = (
            posterior.projected_block(values, restricted),
            np.array([*map(numbers.index, small)]),
        )
        products = [change.after(block[..., change.at]) for change in changes]
        firsts[:, at], second[:, at[:, None], at] = _traces(products, changes)
    return firsts, second


def first(posterior: Posterior, i: int, change: Kronecker, restricted: bool) -> Array:
    """tr(Z'PZ D_i), (R,), where `change` is D_i."""
    solver = posterior.solver(restricted)
    if isinstance(solver, SparseSolver) and (tail := solver.tail_at(change.at)) is not None:
        if i == solver.terms[tail].terms[0].sar:
            return solver.slope_in_sar(tail)
    return np.asarray(np.sum(over_channels(posterior, change, restricted) * change.time, (1, 2)))


def over_channels(posterior: Posterior, change: Kronecker, restricted: bool) -> Array:
    """The sum of the blocks of Z'PZ that a term's channels have, (R, m, m), weighted by their
    covariance. `change` is a derivative in anything but ``sar``."""
    if not isinstance(solver := posterior.solver(restricted), SparseSolver):
        block = posterior.whole_projected(restricted)[:, change.at, change.at]
    elif (tail := solver.tail_at(change.at)) is not None:
        return solver.over_channels(tail)
    else:
        block = posterior.projected_block(np.r_[change.at], restricted)
    if change.across is not None:  # weighted by their covariance
        block = change._replace(time=np.eye(change.time.shape[1])[None]).after(block)
    return change.trace(block)


def through_xi(
    posterior: Posterior, grams: list[Patterned], gradient: Gradient, restricted: bool
) -> Array:
    """What xi adds to tr(P D_i P D_j), for own parameters i against them and the shared ones.

    `grams` are Z' M D_i M Z.
    """
    inner, n = [gram.times(posterior.solver(restricted).whole) for gram in grams], len(grams)
    rows = np.zeros((len(inner[0]), n, n + len(gradient)))
    for i, j in combinations_with_replacement(range(n), 2):
        rows[:, i, j] = rows[:, j, i] = np.einsum("rab,rba->r", inner[i], inner[j])
    if gradient:
        unexplained = posterior.whole_unexplained(restricted)
        for i, gram in enumerate(grams):
            moved = transpose(gram.times(transpose(unexplained)))
            for j, prior in enumerate(gradient.values(), n):
                at = prior.at
                rows[:, i, j] = total_dot(prior.after(unexplained[..., at]), moved[..., at])
    return rows


def added_covariance(
    posterior: Posterior, gradient: Gradient, covariance: Array, bias: Array
) -> Covariance:
    """What shared parameters with this covariance and bias add to C; see `estimation.mse`."""
    products, projected = posterior.whole_products(gradient), posterior.whole_projected()
    prior = np.zeros(projected.shape)
    for i, left in gradient.items():
        mixed = np.zeros_like(prior[:, left.at])
        for j, right in gradient.items():
            weight = 2 * covariance[:, i, j]
            mixed[..., right.at] += weight[:, None, None] * products[j][:, left.at]
        prior[..., left.at] += left.after(transpose(mixed))
    # A weight between 0 and 1 has a variance of at most 1/4.
    limit = _directions(products, gradient) / 4
    prior *= saturation(total_dot(prior, projected) / 2, limit)[:, None, None]
    for i, change in gradient.items():
        if bias[:, i].any():
            prior[:, change.at, change.at] -= bias[:, i, None, None] * change.dense()
    unexplained = posterior.whole_unexplained()
    added = unexplained @ prior @ transpose(unexplained)
    # Its readers use one triangle, and a steep derivative leaves the two far apart in rounding.
    return Whole(posterior.pattern, (added + transpose(added)) / 2)


def share_within_reach(posterior: Posterior, gradient: Gradient, step: Array) -> Array:
    """How much of a step in the shared parameters a first-order expansion can follow, (R,)."""
    products = posterior.whole_products(gradient)
    change = np.zeros(posterior.whole_projected().shape)
    for i, part in products.items():
        change[..., gradient[i].at] += step[:, i, None, None] * part
    size = np.einsum("rab,rba->r", change, change)
    return np.sqrt(saturation(size, _directions(products, gradient)))


def saturation(size: Array, limit: Array | float) -> Array:
    """The factor that brings `size` down to `limit`."""
    over = size > limit
    return np.where(over, limit / np.where(over, size, 1), 1.0)


def _directions(products: dict[int, Array], gradient: Gradient) -> Array:
    """How many independent directions of xi the shared parameters really act on.

    For each it is tr(Z'PZ D) ** 2 / tr((Z'PZ D) ** 2); `products` are Z'PZ D.
    """
    total = np.zeros(1)
    for i, change in gradient.items():
        block = products[i][:, change.at]
        square = np.einsum("rab,rba->r", block, block)
        total = total + np.einsum("raa->r", block) ** 2 / np.where(square > 0, square, np.inf)
    return total
