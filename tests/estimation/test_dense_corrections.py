"""Small terms of the errors, each against a calculation that shares no code with the package."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sae_ssm.estimation import fitting
from sae_ssm.exceptions import EstimationWarning
from tests.oracle import Oracle
from tests.panels import model, panel, solved


def test_g3_and_the_bias_of_a_moving_intercept_fitted_by_ml():
    """The variance's estimate is taken as normal with ML's moments, and cut off at 0."""
    data, name = panel(8, 12, seed=1), "sigma2.coef.Intercept"
    mod = model(data, "random_walk", "independent")
    res = mod.fit_constrained({"sigma2.effect": 1.0, "sigma2.coef.x": 0.0}, method="ml")
    value = res.params[name]
    down, here, up = (
        Oracle(data, ["x"], {**res.params, name: value + step}, "random_walk", "independent")
        for step in (-1e-5, 0, 1e-5)
    )
    total, weights, naive = (
        (getattr(up, part) - getattr(down, part)) / 2e-5
        for part in ("total", "weights", "variance")
    )
    inverse = np.linalg.inv(here.total)
    information = np.trace(inverse @ total @ inverse @ total) / 2
    law = stats.norm(value, information**-0.5)
    assert 0.5 < value / law.std() < 2.5  # near enough to 0 for the cut to matter
    square = law.expect(lambda v: (v - value) ** 2, lb=0) + value**2 * law.cdf(0)
    bias = np.trace((here.projection - inverse) @ total) / (2 * information)
    bias += law.expect(lambda v: v, lb=0) - value
    g3 = square * np.diag(weights @ here.total @ weights.T)
    extra = res.estimates()["mse"] - here.variance
    assert_allclose(extra, 2 * g3 - bias * naive, rtol=1e-5)


def test_failed_refits_do_not_count_as_errors_of_zero(monkeypatch):
    res, estimate = model(panel(20, 3), "common", "independent").fit(), fitting.estimate
    expected = res.estimates()["mse"].mean()

    def flaky(system, *args):
        """Fails on a far digit of the data, which has nothing to do with the errors."""
        return replace(estimate(system, *args), converged=1e6 * system.response[:, 0, 0] % 1 < 0.5)

    monkeypatch.setattr(fitting, "estimate", flaky)
    with pytest.warns(EstimationWarning, match="of 200 bootstrap refits failed"):
        table = res.estimates(mse="bootstrap", replicates=200, rng=0)
    assert 70 < table.attrs["failed_refits"] < 130
    assert table["mse"].mean() == pytest.approx(expected, rel=0.1)


def test_sums_of_residuals_allow_for_overlapping_samples_of_unequal_size():
    """The residuals are R P y, so the bias test's sums have the covariance w' R P R w."""
    data = panel()
    res, oracle = solved(data, "common", "random_walk", error_acf=[0.4])
    lag, se = np.abs(np.subtract.outer(*[data["time"].to_numpy()] * 2)), data["se"].to_numpy()
    same = np.equal.outer(*[data["area"].to_numpy(object)] * 2)
    errors = same * np.outer(se, se) * ((lag == 0) + 0.4 * (lag == 1))
    weights = np.random.default_rng(0).normal(size=(3, 10, 6))
    rows = weights.reshape(3, -1) @ errors
    found = res._solution.residual_sum_covariance(weights)
    assert_allclose(found, rows @ oracle.projection @ rows.T)
