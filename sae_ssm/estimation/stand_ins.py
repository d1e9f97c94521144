"""The stand-ins for estimated covariates and for bounded estimates, given a solution.

**Covariates** (Ybarra and Lohr). Their errors d are in the true values as -d' beta, which adds to
an area's own covariance. Least squares would shrink beta towards 0, and E[d' S^-1 d] beta is added
to its normal equations to undo that. The variances are fitted to the plain residuals, in which the
errors have the product of the two coefficients in place of beta squared.

**Bounds** (expectation propagation). Each bounded cell gets the normal estimate that would move the
prediction from all the other data to the same mean and variance as the bounds do.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.inexact import StandIn
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.exceptions import IdentificationError
from sae_ssm.families.family import FARTHEST
from sae_ssm.linalg import Array, diagonal

MOST_ROUNDS = 200
#: The points of the grid on which a bounded cell's posterior is summed, and its reach in sds.
_POINTS, _REACH = 301, 6.5
#: The share of its step that a site takes, since an area's all move at once.
_DAMPING = 0.7
#: A coefficient has run away once its errors add so many times the variance of the estimates.
_HOPELESS = 50.0


def renewed(system: System, engine: BlockEngine) -> tuple[StandIn, float]:
    """The next stand-in for `system`, from an `engine` on the last; and how far it has moved."""
    assert (inexact := system.inexact) is not None
    last, predictor = engine.system.stand_in, Predictor(engine)
    found, moved = StandIn(), 0.0
    if inexact.covariates:
        found = _of_covariates(system, predictor)
        assert (noise := found.noise) is not None
        gap = diagonal(noise - (0 if last.noise is None else last.noise))
        moved = float(np.max(np.abs(gap) / (diagonal(noise) + system.units[0, system.series])))
    if inexact.bounds is not None:
        sites, evidence, step = _of_bounds(system, engine)
        found, moved = replace(found, sites=sites, evidence=evidence), max(moved, step)
    return found, moved


def _of_covariates(system: System, predictor: Predictor) -> StandIn:
    assert system.inexact is not None
    reach, true = system.structure.reach, slice(len(system.structure.steps))
    engine = predictor.engine
    inverse, beta = engine.whitener.inverse(EVERY)[0], predictor.beta.mean[0]
    inverse = inverse if reach is None else reach.T @ inverse @ reach
    unpulled = replace(engine.system, stand_in=replace(engine.system.stand_in, pull=None))
    shrunk = Predictor(engine.on(unpulled)).beta.mean[0]
    (noise, shown), pull = np.zeros((2, *inverse.shape)), np.zeros(beta.T.shape)
    for column, se, estimate in system.inexact.covariates:
        covariance = se[:, None] * se[..., None] * (estimate[:, None] == estimate[..., None])
        own = beta[column, system.period[true]]
        noise += covariance * np.outer(*[np.clip(own, -1e100, 1e100)] * 2)
        between = np.sqrt(np.clip(own * shrunk[column, system.period[true]], 0, 1e100))
        shown += covariance * np.outer(*[np.sign(own) * between] * 2)
        pull[:, column] += np.bincount(
            system.period[true], (inverse * covariance).sum(axis=0) @ own
        )
    if diagonal(noise).mean() > _HOPELESS * (np.nanvar(system.y) + system.unit[0]):
        raise IdentificationError(
            "The errors of exog_se= account for all the variation of their covariate that the "
            "model can use, so its coefficient has no estimate. Check that they are standard "
            "errors in the covariate's unit, or leave the covariate out."
        )
    noise, shown = (x if reach is None else reach @ x @ reach.T for x in (noise, shown))
    return StandIn(noise, pull, shown=shown)


def _of_bounds(system: System, engine: BlockEngine) -> tuple[Array, float, float]:
    assert system.inexact is not None and system.inexact.bounds is not None
    sites = np.full(system.inexact.bounds.shape, np.nan)
    if not (cells := system.is_bounded & system.observed[0]).any():
        return sites, 0.0, 0.0
    measured = engine.system.measured
    theta = Predictor(engine.on(measured)).theta
    z, v = measured.y[0][cells], engine.system.errors.variance[0][cells]
    mean, variance = theta.mean[0][cells], np.maximum(theta.variance[0][cells], 1e-12 * v)
    # What all the other data say of each cell.
    alone = 1 / np.maximum(1 / variance - 1 / v, 1e-6 / variance)
    centre = mean - alone * (z - mean) / v
    total, new_mean, new_variance = _tilted(system, cells, centre, alone)
    precision = np.maximum(1 / new_variance - 1 / alone, 1e-8 / alone)
    shift = (new_mean - centre) * (precision + 1 / alone)
    precision, shift = (
        _DAMPING * new + (1 - _DAMPING) * old
        for new, old in ((precision, 1 / v), (shift, (z - centre) / v))
    )
    sites[:, cells] = centre + shift / precision, 1 / precision
    normal = -(np.log(2 * np.pi * (alone + v)) + (z - centre) ** 2 / (alone + v)) / 2
    step = np.abs(new_mean - mean) / np.sqrt(variance) + np.abs(
        np.minimum(new_variance, alone) / variance - 1
    )
    return sites, float(np.sum(total - normal)), float(step.max())


def _tilted(
    system: System, cells: Array, centre: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """For N(centre, variance) times the chance of the bounds: its log total, mean and variance."""
    assert system.inexact is not None and system.inexact.bounds is not None
    (low, high), responses = system.inexact.bounds[:, cells], system.responses
    own = system.errors.variance[0][cells]
    if responses is None:
        return _truncated(low, high, centre, variance, own)
    family, n, sd = responses.family, responses.n[0][cells], np.sqrt(variance)
    start = responses.start[0][cells]  # the grid must reach the bounds, however far off they are
    ends = np.minimum(centre - _REACH * sd, start), np.maximum(centre + _REACH * sd, start)
    eta = np.linspace(*ends, _POINTS).clip(-FARTHEST, FARTHEST)
    top = np.isinf(high) | (high >= family.scale.limits[1])
    high, one = np.where(top, low, high), family.counts / n  # one event
    # Of the two ways to it, that which takes one small tail from another keeps its digits.
    under, over = family.tails(low, n, eta)[0], np.where(top, 0, family.tails(high, n, eta)[1])
    from_above = np.where(low > 0, family.tails(np.maximum(low - one, 0), n, eta)[1], 1) - over
    from_below = family.tails(np.minimum(high + one, family.scale.limits[1]), n, eta)[0] - under
    chance = np.where(top | (under > over), from_above, from_below)
    log = np.log(np.maximum(chance, 1e-300)) - (eta - centre) ** 2 / (2 * variance)
    total, step = special.logsumexp(log, axis=0), (ends[1] - ends[0]) / (_POINTS - 1)
    weights = np.exp(log - total)
    mean = np.sum(weights * eta, axis=0)
    spread = np.maximum(np.sum(weights * (eta - mean) ** 2, axis=0), step**2 / 12)
    return total + np.log(step / sd / np.sqrt(2 * np.pi)), mean, spread


def _truncated(
    low: Array, high: Array, centre: Array, variance: Array, own: Array
) -> tuple[Array, Array, Array]:
    """The same for a normal estimate with the sampling variance `own`, in closed form."""
    sd = np.sqrt(variance + own)
    high = np.maximum(high, low + 1e-3 * sd)
    sign = np.where(low > centre, -1.0, 1.0)  # mirrored to the lower tail, which keeps its digits
    a, b = np.sort([sign * (low - centre) / sd, sign * (high - centre) / sd], axis=0).clip(
        -1e3, 1e3
    )
    total = special.log_ndtr(b) + np.log1p(-np.exp(special.log_ndtr(a) - special.log_ndtr(b)))
    left, right = (np.exp(-(x**2) / 2 - total) / np.sqrt(2 * np.pi) for x in (a, b))
    kept = np.clip(1 + a * left - b * right - (left - right) ** 2, 0, 1)
    share = variance / sd**2
    return total, centre + sign * share * sd * (left - right), variance * (1 - share * (1 - kept))
