"""The averaged MSE against the exact posterior of dense GLS, by quadrature and by a sampler."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import sae_ssm
from sae_ssm.components import Constant, Independent, RandomWalk

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")


class Exact:
    """y = a constant + effects whose covariance is the variances times `units` + errors."""

    def __init__(self, data, units, growth):
        self.seen, self.units = data["y"].notna().to_numpy(), np.array(units, float)
        self.y, self.v = (data[name].to_numpy()[self.seen] for name in "yv")
        self.scale = np.sqrt(max(self.y.var(), np.median(self.v)) / 4 / np.array(growth))

    def solve(self, sd, figures=None):
        """The log posterior density of some standard deviations, and the figures given them."""
        prior = np.tensordot(sd**2, self.units, 1)
        total = prior[self.seen][:, self.seen] + np.diag(self.v)
        inverse = np.linalg.inv(total)
        weights = inverse.sum(axis=0)
        rest = self.y - (level := weights @ self.y / weights.sum())
        deviance = np.linalg.slogdet(total)[1] + np.log(weights.sum()) + rest @ inverse @ rest
        log = -deviance / 2 - 2 * np.log1p((sd / self.scale) ** 2 / 3).sum()
        if figures is None:
            return log
        gain = (reach := figures @ prior[:, self.seen]) @ inverse
        variance = np.sum(figures @ prior * figures, 1) - np.sum(gain * reach, 1)
        variance += (figures.sum(axis=1) - gain.sum(axis=1)) ** 2 / weights.sum()
        return log, level * figures.sum(axis=1) + gain @ rest, variance

    def on_grid(self, count):
        """A product rule, by midpoints of a rule that reaches far into the tails."""
        u = (np.arange(count) + 0.5) / count
        at = np.indices([count] * len(self.scale)).reshape(len(self.scale), -1).T
        sds = self.scale * (u / (1 - u))[at]
        logs = [*map(self.solve, sds)] - 2 * np.log(1 - u)[at].sum(axis=1)
        return sds, special.softmax(logs)

    def by_metropolis(self, steps, rng):
        x, chain = np.log(self.scale), []
        here = self.solve(np.exp(x)) + x.sum()
        for _ in range(steps):
            new = x + rng.normal(0, 1, len(x)) * rng.choice([0.3, 1.2]) * (rng.random(len(x)) < 0.6)
            if np.log(rng.random()) < (there := self.solve(np.exp(new)) + new.sum()) - here:
                x, here = new, there
            chain.append(np.exp(x))
        return np.array(chain[500::15]), np.full(len(chain[500::15]), 1 / len(chain[500::15]))

    def check(self, table, figures, sds, weights, rtol):
        kept = weights > 1e-7
        weights, estimate = weights[kept], table["estimate"].to_numpy()
        mean, variance = np.array([self.solve(sd, figures)[1:] for sd in sds[kept]]).swapaxes(0, 1)
        assert_allclose(table["se"], np.sqrt(weights @ (variance + (mean - estimate) ** 2)), rtol)
        for row in range(0, len(table), 1 + len(table) // 4):

            def below(x, level, row=row):
                return weights @ special.ndtr((x - mean[:, row]) / variance[:, row] ** 0.5) - level

            exact = [optimize.brentq(below, -1e3, 1e3, (level,)) for level in (0.025, 0.975)]
            found = table.iloc[row]
            assert_allclose(
                found[["lower", "upper"]].astype(float), exact, atol=3 * rtol * found["se"]
            )
        return weights @ mean


def generated(areas, periods, seed, steps=0.3):
    rng, (area, time) = np.random.default_rng(seed), np.indices((areas, periods)).reshape(2, -1)
    walks = rng.normal(0, [0.7] + [steps] * (periods - 1), (areas + 4, periods)).cumsum(axis=1)
    v = rng.uniform(0.5, 2, areas)[area]
    y = rng.normal(walks[area, time] + walks[areas + area % 4, time], np.sqrt(v))
    return pd.DataFrame({"area": area, "time": time, "g": area % 4, "y": y, "v": v})


def same(values):
    return np.equal.outer(*[values.to_numpy()] * 2)


def earlier(data):
    return np.minimum.outer(*[data["time"].to_numpy()] * 2)


@pytest.mark.parametrize("seed", range(4))
def test_one_variance_by_quadrature(seed):
    data = generated(10, 1, seed).drop(columns="time")
    model = sae_ssm.FayHerriot.from_formula("y ~ 1", data, variance="v")
    exact = Exact(data, [np.eye(10)], [1])
    sds, weights = exact.on_grid(400)
    for results in (model.fit(), bayes := model.fit(method="bayes")):
        mean = exact.check(results.estimates(mse="averaged"), np.eye(10), sds, weights, 0.01)
    assert_allclose(bayes.estimates()["estimate"], mean, atol=0.005)
    quantiles = np.interp([0.025, 0.5, 0.975], weights.cumsum() - weights / 2, sds[:, 0])
    found = np.sqrt([bayes.conf_int().iloc[0, 0], bayes.params.item(), bayes.conf_int().iloc[0, 1]])
    assert_allclose(found, quantiles, atol=0.02)


@pytest.mark.parametrize(("seed", "steps"), [(0, 0.0), (1, 0.2), (2, 0.6)])
def test_two_variances_by_quadrature(seed, steps):
    data = generated(8, 5, seed, steps)
    data.loc[data["time"] == 4, "y"] = np.nan
    results = sae_ssm.EBLUP2.from_formula("y ~ 1", data, variance="v").fit(method="reml")
    exact = Exact(data, [same(data["area"]), same(data["area"]) * earlier(data)], [1, 3])
    points, changes = exact.on_grid(45), np.diff(np.eye(5), axis=0)
    for table, figures in [
        (results.estimates(mse="averaged"), np.eye(40)),
        (results.change(mse="averaged"), np.kron(np.eye(8), changes)),
        (results.aggregate(mse="averaged"), np.kron(np.ones(8), np.eye(5))),
        (results.change(weights=1, mse="averaged"), np.kron(np.ones(8), changes)),
        (results.averages(5, mse="averaged"), np.kron(np.eye(8), np.ones(5) / 5)),
    ]:
        exact.check(table, figures, *points, 0.02)


def test_four_variances_by_a_plain_sampler():
    data = generated(12, 4, 0)
    data.loc[data["g"] == 0, "y"] = np.nan
    effects = Independent() + Constant() + Constant(by="g") + RandomWalk(shared=True, initial=False)
    model = sae_ssm.TimeSeriesEBLUP.from_formula(
        "y ~ 1", data, variance="v", effects=effects, coefficients="common"
    )
    results = model.fit()
    units = [np.eye(48), same(data["area"]), same(data["g"]), earlier(data)]
    exact = Exact(data, units, [1, 1, 1, 3])
    points = exact.by_metropolis(25_000, np.random.default_rng(0))
    regions = np.kron(np.eye(4)[np.arange(12) % 4].T, np.eye(4))
    exact.check(results.estimates(), np.eye(48), *points, 0.05)
    exact.check(results.aggregate("g"), regions, *points, 0.05)
    changes = np.kron(np.ones(12), np.diff(np.eye(4), axis=0))
    exact.check(results.change(weights=1), changes, *points, 0.05)
