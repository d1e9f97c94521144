"""Weighted points from the parameters' posterior: the restricted likelihood times a weak prior.

Each standard deviation has a half-t prior, and a correlation the arcsine one, which is as flat in
the standard deviation of a difference. Any other parameter is uniform on its range. The
work is done in coordinates where such a posterior is nearly normal:

1. A formula stands in for the likelihood, from its score, its information and a probe of its tail.
2. Importance sampling from Sobol points finds the posterior under that formula, at little cost.
3. On a small panel it goes on under the likelihood itself, and a few of its points with the same
   moments are kept. On a large one, the points are the fewest with the right mean and covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from sae_ssm.linalg import Array

#: From parameters, (J, n), to their restricted log-likelihoods.
Likelihood = Callable[[Array], Array]

#: The degrees of freedom of the priors, and of the law that points are drawn from.
_PRIOR, _TAILS = 3, 8
#: A variance's tail is probed so many standard errors above its estimate.
_PROBE = 10.0
#: The formula is trusted while its errors at the points have a smaller standard deviation.
_MISFIT = 2.0
#: With fewer effective points than this, the weights are poor.
POOR = 15


class Points(NamedTuple):
    params: Array  # (J, n)
    weights: Array  # (J,)
    #: The many that those stand for, which give the parameters' own intervals.
    cloud: Array
    cloud_weights: Array
    #: Whether they rest on a formula for the likelihood that fitted it badly.
    is_rough: bool = False

    @property
    def effective(self) -> float:
        """The number of equal weights that would be as good."""
        return _effective(self.cloud_weights)

    def quantiles(self, levels: Array) -> Array:
        """Of each parameter, (n, levels)."""
        order = np.argsort(self.cloud, axis=0)
        shares = self.cloud_weights[order]
        values, below = np.take_along_axis(self.cloud, order, 0), shares.cumsum(axis=0) - shares / 2
        return np.array([np.interp(levels, *pair) for pair in zip(below.T, values.T, strict=True)])


@dataclass(frozen=True)
class Prior:
    """Arrays are by parameter. The coordinates x are those of the free ones.

    A variance is its scale times x ** 6, and a parameter with a range has the probit of its
    prior's distribution function as x. One with neither is its value in `params` plus its scale
    times x, where x has a normal prior.
    """

    params: Array
    free: Array
    is_variance: Array
    box: Array  # (2, n)
    #: For a variance, the square of its prior's scale.
    scale: Array

    def _kinds(self) -> tuple[Array, Array, Array, Array]:
        (lower, upper), variance = self.box[:, self.free], self.is_variance[self.free]
        ranged = np.isfinite(upper - lower)
        width = np.where(ranged, upper - lower, self.scale[self.free])
        return variance, ranged, np.where(ranged, lower, self.params[self.free]), width

    @property
    def _is_correlation(self) -> Array:
        return np.asarray(np.all(np.abs(self.box[:, self.free]) <= 1, axis=0))

    def values(self, x: Array) -> Array:
        variance, ranged, origin, width = self._kinds()
        params = np.tile(self.params, (len(x), 1))
        share = np.where(
            self._is_correlation, np.sin(np.pi / 2 * special.ndtr(x)) ** 2, special.ndtr(x)
        )
        others = origin + width * np.where(ranged, share, x)
        params[:, self.free] = np.where(variance, width * x**6, others)
        return params

    def log_density(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            half_t = 2 * np.log(x.clip(0)) - (_PRIOR + 1) / 2 * np.log1p(x**6 / _PRIOR)
        return np.asarray(np.where(self.is_variance[self.free], half_t, -(x**2) / 2).sum(axis=1))

    def near_peak(self, information: Array) -> _Proposal:
        """A first guess at the posterior. A value on the edge is moved in by its error."""
        variance, ranged, origin, width = self._kinds()
        share = (self.params[self.free] - np.where(variance, 0, origin)) / width
        scaled = information * np.outer(width, width)
        sd = np.sqrt(np.diag(np.linalg.inv(scaled + np.diag(np.where(ranged, 12.0, 1.0)))))
        inside = np.clip(share, sd / 2, 1 - sd / 2).clip(1e-9, 1 - 1e-9)
        angle, bent = np.arcsin(np.sqrt(inside)), self._is_correlation
        x = np.where(ranged, special.ndtri(np.where(bent, angle * 2 / np.pi, inside)), 0.0)
        x = np.where(variance, np.hypot(share, sd / 2) ** (1 / 6), x)
        slope = np.where(variance, 6 * x**5, np.where(ranged, stats.norm.pdf(x), 1))
        slope = slope * np.where(bent, np.pi / 2 * np.sin(2 * angle), 1)
        precision = scaled * np.outer(slope, slope) + np.diag(
            np.where(variance, 6 / x.clip(1e-9) ** 2, 1)
        )
        return _Proposal(x, np.linalg.inv(precision))


@cache
def _standard_points(count: int, size: int) -> Array:
    cube = stats.qmc.Sobol(size, scramble=False).random(count) + 0.5 / count
    return np.asarray(special.stdtrit(_TAILS, cube))


def _effective(weights: Array) -> float:
    return float(1 / np.sum(weights**2))


def _normalised(logs: Array) -> Array:
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


class _Proposal(NamedTuple):
    """Independent t variables, mixed to about this mean and covariance."""

    mean: Array
    covariance: Array

    @classmethod
    def of(cls, x: Array, weights: Array) -> _Proposal:
        mean = weights @ x
        return cls(mean, (x - mean).T * weights @ (x - mean))

    @property
    def root(self) -> Array:
        sd = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(sd, sd))
        return np.asarray(sd[:, None] * (vectors * np.sqrt(values.clip(1e-10))) @ vectors.T)

    def draw(self, count: int) -> Array:
        return np.asarray(self.mean + _standard_points(count, len(self.mean)) @ self.root.T)

    def log_density(self, x: Array) -> Array:
        z = np.linalg.solve(root := self.root, (x - self.mean).T)
        kernel = -(_TAILS + 1) / 2 * np.log1p(z**2 / _TAILS).sum(axis=0)
        return np.asarray(kernel - np.linalg.slogdet(root)[1])

    def adapted(self, x: Array, logs: Array) -> _Proposal:
        """Towards weighted points, as far as their number allows."""
        size, power = x.shape[1], 1.0
        while (count := _effective(_normalised(power * logs))) < 3 * size and power > 1e-3:
            power /= 2
        found, share = _Proposal.of(x, _normalised(power * logs)), count / (count + size)
        return _Proposal(found.mean, share * found.covariance + (1 - share) * self.covariance)


def _sampled(
    loglike: Likelihood, prior: Prior, first: _Proposal, counts: list[int], enough: float
) -> tuple[Array, Array]:
    """Points and weights, in rounds until so many are effective. Each round adapts to all so far,
    and all are weighed as draws from the rounds' mixture."""
    proposals, x, target = [first], np.zeros((0, len(first.mean))), np.zeros(0)
    for count in counts:
        new = proposals[-1].draw(count)
        new = new[np.isfinite(prior.log_density(new))]
        values = np.nan_to_num(loglike(prior.values(new)), nan=-np.inf, neginf=-np.inf)
        x, target = np.vstack([x, new]), np.r_[target, values + prior.log_density(new)]
        each = [p.log_density(x) + np.log(n) for p, n in zip(proposals, counts, strict=False)]
        logs = target - np.logaddexp.reduce(each, axis=0)
        if _effective(weights := _normalised(logs)) >= enough:
            break
        proposals.append(proposals[-1].adapted(x, logs))
    return x[weights > 1e-9], weights[weights > 1e-9] / weights[weights > 1e-9].sum()


@dataclass(frozen=True)
class _Formula:
    """The likelihood about `prior.params`, less its value there.

    In each variance it is that of a mean square whose expectation is `reach` there. So it is normal
    where that is infinite, and skewed for a variance that rests on few regions or periods.
    """

    prior: Prior
    score: Array
    information: Array
    reach: Array

    def __call__(self, params: Array) -> Array:
        step = (params - self.prior.params)[:, self.prior.free]
        straight, bent = _bent(step, self.reach)
        return np.asarray(straight @ self.score - np.sum(bent @ self.information * bent, 1) / 2)

    def probed(self, loglike: Likelihood, here: float, which: Array) -> _Formula:
        """With the reach of those variances that makes the formula right far above them."""
        prior, reach = self.prior, self.reach.copy()
        at, alone = np.flatnonzero(which[prior.free]), np.diag(self.information)
        if not len(at := at[alone[at] > 0]):
            return self
        steps, columns = _PROBE / np.sqrt(alone[at]), np.flatnonzero(prior.free)[at]
        rises = loglike(prior.params + steps[:, None] * np.eye(len(prior.params))[columns]) - here
        trials = prior.params[columns] * 1.001 + steps * np.geomspace(0.03, 100, 80)[:, None]
        straight, bent = _bent(steps, trials)
        misses = np.abs(straight * self.score[at] - alone[at] * bent**2 / 2 - rises)
        reach[at] = trials[np.nan_to_num(misses).argmin(axis=0), np.arange(len(at))]
        return _Formula(prior, self.score, self.information, reach)


def _bent(step: Array, reach: Array) -> tuple[Array, Array]:
    """A step as the score acts on it, and as the information does."""
    with np.errstate(all="ignore"):
        u = np.log1p(step / reach)
        root = np.sign(u) * np.sqrt(2 * (u + np.expm1(-u)).clip(0))
        skewed = np.isfinite(reach)
        return np.where(skewed, -reach * np.expm1(-u), step), np.where(skewed, reach * root, step)


def _thinned(x: Array, weights: Array, variances: Array) -> Array:
    """Weights on a few of the points, with the same moments of x and of the variances."""
    law, size = _Proposal.of(x, weights), x.shape[1]
    u = np.tanh((x - law.mean) / np.sqrt(np.diag(law.covariance)) / 3) * 3
    degree = {1: 9, 2: 6, 3: 4, 4: 3}.get(size, 2)  # for about 30 points
    terms = [t for d in range(degree + 1) for t in combinations_with_replacement(range(size), d)]
    terms += [(i, i, i) for i in range(size) if degree == 2]
    products = [u[:, term].prod(axis=1) / 1.5 ** len(term) for term in terms]
    moments = np.column_stack([*products, variances / (weights @ variances)])
    if moments.shape[1] >= len(x):
        return weights
    # The likeliest points are preferred, since a remote one could rule some figure.
    scaled = moments.T * (favour := np.sqrt(weights) / np.linalg.norm(moments, axis=1))
    try:
        found = favour * optimize.nnls(scaled, weights @ moments, maxiter=20 * len(x))[0]
    except RuntimeError:
        return weights
    return np.asarray(found / found.sum())


def _fewest(law: _Proposal) -> Array:
    """Equally weighted points with this mean and covariance, none of them far out on any axis."""
    size, count = len(law.mean), len(law.mean) + 1
    angles = 2 * np.pi * np.outer(np.arange(count), np.arange(size) // 2 + 1) / count
    waves = np.sqrt(2) * np.cos(angles + np.pi / 2 * (np.arange(size) % 2 + 0.5))
    return np.asarray(law.mean + waves @ law.root.T)


def find(
    loglike: Likelihood,
    here: float,
    prior: Prior,
    score: Array,
    information: Array,
    skewed: Array,
    counts: list[int],
    is_costly: bool,
    probe: Likelihood | None = None,
) -> Points:
    """From the log-likelihood `here` at `prior.params`, near its peak, and its derivatives.

    Only the `skewed` variances are probed, by `probe` if that is cheaper. `counts` are the rounds
    of importance sampling, which a likelihood that `is_costly` gets only if the formula fails, and
    may have none of.
    """
    free = prior.free
    information = information[np.ix_(free, free)]
    formula = _Formula(prior, score[free], information, np.full(free.sum(), np.inf))
    formula = formula.probed(probe or loglike, here, skewed)
    x, weights = _sampled(
        formula, prior, prior.near_peak(information), [512, 512] + [1024] * 4, 500
    )
    law = _Proposal.of(x, weights)
    if is_costly:
        few, cloud = prior.values(_fewest(law)), prior.values(x)
        at = free & prior.is_variance  # a long tail lifts a mean beyond what so few points reach
        few[:, at] *= weights @ cloud[:, at] / few[:, at].mean(axis=0)
        falls, expected = here - loglike(few), -formula(few)
        quick = Points(few, np.full(len(few), 1 / len(few)), cloud, weights)
        if np.all(np.isfinite(falls)) and np.std(falls - expected) < _MISFIT:
            return quick
        # A point that is far less likely than it should be is drawn towards the peak.
        share = np.sqrt((expected.clip(0) + _MISFIT) / falls.clip(1e-9)).clip(0, 1)[:, None]
        # The others keep every digit, so that their solutions are found again.
        nearer = np.where(share < 1, prior.params + share * (few - prior.params), few)
        quick = quick._replace(params=nearer, is_rough=True)
        if not counts:
            return quick
    x, weights = _sampled(loglike, prior, law, counts, np.clip(counts[0] / 4, 1.5 * POOR, 64))
    if is_costly and _effective(weights) < POOR:
        return quick
    cloud = prior.values(x)
    few = _thinned(x, weights, cloud[:, free & prior.is_variance])
    return Points(cloud[few > 0], few[few > 0], cloud, weights)
