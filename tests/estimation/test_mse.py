"""The second-order and bootstrap MSEs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_ssm
from sae_ssm.estimation import fitting
from sae_ssm.exceptions import EstimationWarning, NumericalError, SpecificationError
from tests.oracle import Oracle
from tests.panels import PAIRINGS, model, panel, values_for


def dense_g3(res, data, coefficients, effects, **options):
    """The variance of the predictor's first-order change with the estimated parameters."""

    def oracle(params):
        return Oracle(data, ["x"], params, coefficients, effects, **options)

    steps = 1e-6 * np.eye(len(res.params))
    slopes = [
        (oracle(res.params + h).weights - oracle(res.params - h).weights) / 2e-6 for h in steps
    ]
    spread = res._solution.uncertainty.covariance[0]
    return np.einsum("ij,inm,jnm->n", spread, slopes @ oracle(res.params).total, slopes)


@pytest.mark.parametrize("effects", ["independent", "random_walk", "rao_yu", "dynamic"])
@pytest.mark.parametrize(("information_set", "upto"), [("smoothed", 2006), ("filtered", 2004)])
def test_g3_of_the_effects(effects, information_set, upto):
    data, options = (
        panel(25, holes=True),
        {"known_coef": [10, 2], "error_acf": [0.3], "effect_scale": "size"},
    )
    res = model(data, "common", effects, **options).fit(method="reml")
    extra = res.estimates(information_set)["mse"] - res.estimates(information_set, "naive")["mse"]
    g3, now = dense_g3(res, data, "common", effects, upto=upto, **options), data["time"] == upto
    assert_allclose(extra[now.to_numpy()], 2 * g3[now], rtol=1e-5, atol=1e-9)


def test_g3_of_the_coefficients():
    data = panel(8, 40)
    data["estimate"] += np.tile(np.random.default_rng(0).normal(0, 2, 40).cumsum(), 8)
    mod = model(data, "random_walk", "independent")
    res = mod.fit_constrained({"sigma2.effect": 1.0, "sigma2.coef.x": 0.01}, method="reml")
    extra = res.estimates()["mse"] - res.estimates(mse="naive")["mse"]
    assert_allclose(extra, 2 * dense_g3(res, data, "random_walk", "independent"), rtol=5e-3)


def test_the_ml_formula_of_datta_and_lahiri():
    data = panel(30, 1)
    res = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se").fit(method="ml")
    v, x = data["se"].to_numpy() ** 2, np.column_stack([np.ones(30), data["x"]])
    w = 1 / (v + res.params.iloc[0])
    spread, shrink = np.linalg.inv(x.T @ (w[:, None] * x)), v * w
    bias = -np.trace(spread @ x.T @ (w[:, None] ** 2 * x)) / np.sum(w**2)
    g2, g3 = np.einsum("ki,ij,kj->k", x, spread, x), 2 * w / np.sum(w**2)
    assert_allclose(res.estimates()["mse"], v * (1 - shrink) + shrink**2 * (g2 + 2 * g3 - bias))


@pytest.mark.parametrize(("coefficients", "effects"), PAIRINGS)
def test_given_parameters_add_nothing(coefficients, effects):
    mod = model(panel(), coefficients, effects)
    res = mod.smooth(values_for(mod))
    assert_frame_equal(res.estimates(), res.estimates(mse="naive"))


def test_a_moment_estimate_of_zero_does_not_blow_up_the_mse():
    """With a covariate far from 0 the walks' variances are barely determined by their equations."""
    data = panel(50, 5).assign(x=lambda d: d["x"] + 40, estimate=lambda d: d["x"] + np.sin(d.index))
    res = model(data, "random_walk", "independent").fit()
    assert "sigma2.coef.Intercept" in res.at_boundary
    assert (res.estimates()["mse"] < data["se"].to_numpy() ** 2).all()


@pytest.mark.parametrize("seed", range(6))
def test_mls_bias_term_stays_bounded_with_nearly_collinear_covariates(seed):
    data = panel(8, 4, seed).assign(z=lambda d: d["x"] + 1e-4 * np.sin(d.index))
    res = model(data, covariates=("x", "z")).fit(method="ml")
    assert (res.estimates()["mse"] < 5 * data["se"].to_numpy() ** 2).all()


def test_a_moment_fit_owns_up_to_movement_that_its_equations_miss():
    """Far from 0, a covariate leaves the coefficients' equations with almost no information."""
    data = panel(40, 8).assign(x=lambda d: d["x"] + 8)
    system, truth = model(data)._system, np.array([[1.0, 0.1, 0.1, 0.02]])
    theta, y = system.draw(truth, np.zeros((1, 16)), 100, np.random.default_rng(0))
    real = reported = naive = 0
    for values, direct in zip(theta, y, strict=True):
        res = model(data.assign(estimate=direct.ravel())).fit()
        table = res.estimates()
        real += np.mean((table["estimate"] - values.ravel()) ** 2)
        reported += table["mse"].mean()
        naive += res.estimates(mse="naive")["mse"].mean()
    assert reported == pytest.approx(real, rel=0.15) and naive < 0.6 * real


def test_the_bootstrap_at_given_parameters_is_the_exact_mse():
    mod = model(panel(holes=True), error_acf=[0.4], effect_scale="size")
    res = mod.smooth(values_for(mod))
    for information_set in ("smoothed", "filtered"):
        table = res.estimates(information_set, "bootstrap", replicates=4000, rng=0)
        assert_allclose(table["mse"], res.estimates(information_set)["mse"], rtol=0.1)


@pytest.mark.parametrize("method", ["moments", "reml"])
def test_the_bootstrap_refits_and_does_not_depend_on_the_workers(method):
    res = model(panel(30), "common").fit(method=method)
    one = res.estimates(mse="bootstrap", replicates=400, rng=np.random.default_rng(1))
    assert_frame_equal(
        one, res.estimates(mse="bootstrap", replicates=400, rng=1, n_jobs=2), check_exact=True
    )
    assert one.attrs["failed_refits"] == 0
    assert one["mse"].mean() == pytest.approx(res.estimates()["mse"].mean(), rel=0.05)


def test_the_bootstrap_of_forecasts_and_of_a_transformed_model(capsys):
    res = model(panel(30), "common", covariates=(), transform="log").fit()
    table = res.get_forecast(
        2, mse="bootstrap", replicates=400, rng=0, progress=True
    ).summary_frame()
    expected = res.get_forecast(2).summary_frame()
    assert_allclose(table["estimate"], expected["estimate"])
    assert table["mse"].mean() == pytest.approx(expected["mse"].mean(), rel=0.1)
    assert "replicates" in capsys.readouterr().err
    with pytest.raises(SpecificationError, match="second_order"):
        res.get_forecast(mse="bootstrap", replicates=2).aggregate()


def test_failed_refits_are_counted_and_reported(monkeypatch):
    res, estimate = model(panel(), "common").fit(), fitting.estimate

    def flaky(system, *args):
        return replace(estimate(system, *args), converged=system.response[:, 0, 0] < limit)

    monkeypatch.setattr(fitting, "estimate", flaky)
    limit = 1.0
    with pytest.warns(EstimationWarning, match="of 40 bootstrap refits failed"):
        table = res.estimates(mse="bootstrap", replicates=40, rng=0)
    assert 0 < table.attrs["failed_refits"] < 40 and np.isfinite(table["mse"]).all()
    limit = -np.inf
    with pytest.raises(NumericalError, match="4 of 4"):
        res.estimates(mse="bootstrap", replicates=4)
