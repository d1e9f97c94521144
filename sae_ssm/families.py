"""Sampling models whose variance follows the true value.

A direct estimate y of a true value mu has the variance V(mu) / n, where n is its effective size,
and the model is for eta = link(mu). A family gives the engines Gaussian working data (z, v). With
eta ~ N(m, s2) from the last solution, and E the expectation under that law:

    binomial   w = E[mu (1 - mu)]   z = m + (y - E[mu]) / w     v = 1 / (n w)
    Poisson    w = E[mu]            z = m + (y - E[mu]) / w     v = 1 / (n w)
    gamma                           z = m + y E[1 / mu] - 1     v = 1 / n

At the fixed point the first two are the Gaussian variational approximation to the posterior, and
the estimates E[mu] balance the data: sum n (y - E[mu]) x = 0 for each fixed covariate x.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special, stats

from sae_ssm.linalg import Array, take_replicates

#: Where the working data stop following a prediction that runs away, as one of all zeros does.
_FARTHEST = 30.0
#: A variance of eta that only such a prediction has.
RUNAWAY = 50.0


def normal_points(mean: Array, variance: Array) -> Iterator[tuple[Array, float]]:
    """Gauss-Hermite points and weights of N(mean, variance), enough for the widest cell."""
    widest = variance.max(initial=0)
    count = 8 if widest < 0.1 else 16 if widest < 0.7 else 60
    nodes, weights = special.roots_hermitenorm(count)
    sd = np.sqrt(variance)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        yield mean + node * sd, weight


class Family(ABC):
    """Rates are proportions here; percentages are a matter of labels."""

    name: ClassVar[str]
    #: The name of the link, as a transform.
    link: ClassVar[str]
    #: V(mu) = linear mu + square mu ** 2
    linear: ClassVar[int]
    square: ClassVar[int]

    def variance(self, mu: Array) -> Array:
        return mu * (self.linear + self.square * mu)

    def mean_variance(self, mean: Array, variance: Array) -> Array:
        """E[V(mu)] for a mu with this mean and variance."""
        return self.variance(mean) + self.square * variance

    @abstractmethod
    def half_width(self, lower: Array, upper: Array) -> Array:
        """z / sqrt(n) from lopsided limits.

        It is exact for score intervals (logarithmic ones for gamma), and close for the other kinds.
        """

    @abstractmethod
    def working(self, y: Array, n: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """z and v, given eta ~ N(mean, variance)."""

    @abstractmethod
    def expected_loglike(self, y: Array, n: Array, mean: Array, variance: Array) -> Array:
        """E[log p(y | eta)]. The number of events, n y, need not be whole."""

    @abstractmethod
    def first_guess(self, y: Array, n: Array, pooled: Array) -> Array:
        """A finite eta near link(y), given the mean of all cells."""

    @abstractmethod
    def quantile(self, u: Array, eta: Array, n: Array, rng: np.random.Generator) -> Array:
        """The direct estimate that is the quantile u of its distribution."""

    @abstractmethod
    def tails(self, y: Array, n: Array, eta: Array) -> tuple[Array, Array]:
        """The probabilities of an estimate below y, and of one above it."""


class Binomial(Family):
    name, link = "binomial", "logit"
    linear, square = 1, -1

    def half_width(self, lower: Array, upper: Array) -> Array:
        return np.tan(np.arcsin(np.sqrt(upper)) - np.arcsin(np.sqrt(lower)))

    def working(self, y: Array, n: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        # Mirrored to the rarer outcome, whose probability keeps its digits.
        sign = np.where(mean > 0, -1.0, 1.0)
        rare, weight = np.zeros((2, *mean.shape))
        for eta, share in normal_points(-np.minimum(np.abs(mean), _FARTHEST), variance):
            mu = special.expit(eta)
            rare += share * mu
            weight += share * mu * (1 - mu)
        return mean + sign * (np.where(mean > 0, 1 - y, y) - rare) / weight, 1 / (n * weight)

    def expected_loglike(self, y: Array, n: Array, mean: Array, variance: Array) -> Array:
        cumulant = sum(share * np.logaddexp(0, eta) for eta, share in normal_points(mean, variance))
        ways = -np.log1p(n) - special.betaln(n * y + 1, n * (1 - y) + 1)
        return np.asarray(ways + n * (y * mean - cumulant))

    def first_guess(self, y: Array, n: Array, pooled: Array) -> Array:
        weight = 1 / self.variance(pooled)
        return np.asarray(special.logit((n * y + weight * pooled) / (n + weight)))

    def quantile(self, u: Array, eta: Array, n: Array, rng: np.random.Generator) -> Array:
        # One of the two nearest whole sizes, with the odds that keep the variance.
        below = np.maximum(np.floor(n), 1)
        trials = below + (rng.random(u.shape) < (1 / below - 1 / n) * below * (below + 1))
        return np.asarray(stats.binom.ppf(u, trials, special.expit(eta)) / trials)

    def tails(self, y: Array, n: Array, eta: Array) -> tuple[Array, Array]:
        def at_most(events: Array, mu: Array) -> Array:
            inside = special.betainc(n - events, np.maximum(events + 1, 1e-300), 1 - mu)
            return np.where(events > -1 + 1e-9, inside, 0.0)

        return at_most(n * y - 1, special.expit(eta)), at_most(n - n * y - 1, special.expit(-eta))


class Poisson(Family):
    name, link = "poisson", "log"
    linear, square = 1, 0

    def half_width(self, lower: Array, upper: Array) -> Array:
        return np.sqrt(upper) - np.sqrt(lower)

    def working(self, y: Array, n: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        events = np.exp(np.clip(mean + variance / 2 + np.log(n), -_FARTHEST, 2 * _FARTHEST))
        return mean + n * y / events - 1, 1 / events

    def expected_loglike(self, y: Array, n: Array, mean: Array, variance: Array) -> Array:
        events = n * y
        kernel = events * (mean + np.log(n)) - n * np.exp(mean + variance / 2)
        return np.asarray(kernel - special.gammaln(events + 1))

    def first_guess(self, y: Array, n: Array, pooled: Array) -> Array:
        return np.log(y + np.minimum(0.5 / n, pooled))

    def quantile(self, u: Array, eta: Array, n: Array, rng: np.random.Generator) -> Array:
        return np.asarray(stats.poisson.ppf(u, n * np.exp(eta)) / n)

    def tails(self, y: Array, n: Array, eta: Array) -> tuple[Array, Array]:
        events, expected = n * y, n * np.exp(eta)
        below = np.where(events > 0, special.gammaincc(events, expected), 0.0)
        return below, special.gammainc(events + 1, expected)


class Gamma(Family):
    name, link = "gamma", "log"
    linear, square = 0, 1

    def half_width(self, lower: Array, upper: Array) -> Array:
        return np.log(upper / lower) / 2

    def working(self, y: Array, n: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean + y * np.exp(np.minimum(variance / 2 - mean, 300)) - 1, 1 / n

    def expected_loglike(self, y: Array, n: Array, mean: Array, variance: Array) -> Array:
        # A zero has no density. It keeps the terms in eta, which are its quasi-likelihood.
        constant = n * np.log(n) - special.gammaln(n) + (n - 1) * np.log(np.where(y > 0, y, 1))
        return np.asarray(constant - n * (mean + y * np.exp(variance / 2 - mean)))

    def first_guess(self, y: Array, n: Array, pooled: Array) -> Array:
        own = y.max(axis=-1, keepdims=True)
        return np.log(np.where(y > 0, y, np.where(own > 0, own, pooled) / 2))

    def quantile(self, u: Array, eta: Array, n: Array, rng: np.random.Generator) -> Array:
        return np.asarray(special.gammaincinv(n, u) * np.exp(eta) / n)

    def tails(self, y: Array, n: Array, eta: Array) -> tuple[Array, Array]:
        scaled = n * y * np.exp(-eta)
        # A zero stands for any amount under a hundredth of the true one.
        return special.gammainc(n, scaled), special.gammaincc(n, np.where(y > 0, scaled, n / 100))


FAMILIES: dict[str, Family | None] = {
    "gaussian": None,
    **{family.name: family() for family in (Binomial, Poisson, Gamma)},
}


@dataclass(frozen=True)
class Responses:
    """Direct estimates under a family. Where nothing is observed, y is 0 and n is 1."""

    family: Family
    y: Array  # (R, K, T)
    n: Array  # (R, K, T)
    #: The eta about which the first working data are made.
    start: Array

    @classmethod
    def of(cls, family: Family, y: Array, n: Array) -> Responses:
        """From estimates that are NaN where there is none."""
        observed = ~np.isnan(y)
        y, n = np.where(observed, y, 0.0), np.where(observed, n, 1.0)
        size = (n * observed).sum(axis=(1, 2), keepdims=True)
        pooled = ((n * y).sum(axis=(1, 2), keepdims=True) + 0.5 * (family.name != "gamma")) / (
            size + (family.name == "binomial")
        )
        return cls(family, y, n, family.first_guess(y, n, pooled))

    def take(self, rows: Array) -> Responses:
        arrays = (take_replicates(array, rows) for array in (self.y, self.n, self.start))
        return Responses(self.family, *arrays)

    def working(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.family.working(self.y, self.n, mean, variance)

    def normal_scores(self, eta: Array, rng: np.random.Generator) -> Array:
        """Dunn and Smyth's quantile residuals: N(0, 1) at the true eta, however few the events."""
        below, above = self.family.tails(self.y, self.n, eta)
        tie, u = np.maximum(1 - below - above, 0), rng.random(eta.shape)
        lower, upper = below + u * tie, above + (1 - u) * tie
        score = special.ndtri(np.clip(np.minimum(lower, upper), 1e-300, 0.5))
        return np.where(lower < upper, score, -score)
