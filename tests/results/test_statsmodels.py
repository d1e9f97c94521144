"""statsmodels' wider interface: the filter's arrays, draws, news, impulses and tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import sae_ssm
from sae_ssm.components import Constant
from sae_ssm.engines.conditioned import MATRICES
from sae_ssm.exceptions import SpecificationError
from tests.oracle import Oracle
from tests.panels import PAIRINGS, model, panel, solved


def test_the_filters_arrays_are_statsmodels_own_on_well_scaled_data():
    res, _ = solved(panel(), "random_walk", "rao_yu")
    ssm = res.model.ssm
    plain = KalmanSmoother(
        ssm.k_endog, ssm.k_states, nobs=6, **{n: getattr(ssm, n) for n in MATRICES}
    )
    plain.bind(ssm.endog)
    plain.initialize(ssm.initialization)
    expected = plain.smooth()
    names = """predicted_state predicted_state_cov filtered_state smoothed_state smoothed_state_cov
        forecasts forecasts_error forecasts_error_cov standardized_forecasts_error kalman_gain
        smoothed_state_disturbance smoothed_measurement_disturbance llf_obs""".split()
    for name in names:
        ours, theirs = (getattr(output, name)[..., 1:] for output in (res.filter_results, expected))
        assert_allclose(ours, theirs, atol=1e-6, err_msg=name)
    assert_allclose(res.forecasts_error.T[1:], res.resid[1:])


@pytest.mark.parametrize(("coefficients", "effects"), PAIRINGS)
def test_filtering_the_models_matrices_gives_the_fits_numbers(coefficients, effects):
    data = panel(holes=True).eval("estimate = 1e6 * estimate\nse = 1e6 * se\nx = 1e3 * x + 5e4")
    res = model(data, coefficients, effects).fit(method="reml")
    output, sampled = res.model.ssm.smooth(), [0, 1, 3, 4, 5]
    assert output.llf == pytest.approx(res.llf, abs=1e-6) == res.model.ssm.loglike()
    assert_allclose(output.smoothed_state[:12, sampled], res.smoothed_state[:, sampled], 1e-5, 1e-2)


def test_draws_given_the_data_have_the_estimates_law():
    data = panel(5, 4)
    res, oracle = solved(data, "random_walk", "random_walk", error_acf=[0.3])
    draws = res.draws(20_000, rng=0)
    assert_allclose(draws.mean(axis=1), oracle.mean, atol=0.03)
    assert_allclose(np.cov(draws), oracle.cov, atol=0.04)
    sampler, states = res.model.simulation_smoother(rng=0), []
    for _ in range(300):
        sampler.simulate()
        states.append(sampler.simulated_state[:7])
    sd = np.sqrt(np.einsum("iit->it", res.smoothed_state_cov))
    assert_allclose((np.mean(states, axis=0) - res.smoothed_state) / sd, 0, atol=0.25)
    assert_allclose(np.std(states, axis=0), sd, rtol=0.2)


def test_impulse_responses():
    data = panel()
    res, _ = solved(data, "random_walk", "dynamic")
    own = res.impulse_responses(3, "effect.002")
    assert_allclose(own["002"], 0.6 ** np.arange(4))
    assert not own.drop(columns="002").any(axis=None)
    slope = res.model.impulse_responses(res.params, 2, 1, orthogonalized=True, anchor=2002)
    assert_allclose(slope, 0.05**0.5 * data.pivot(index="time", columns="area")["x"].iloc[1:4])


@pytest.mark.parametrize("acf", [[], [0.4]])
def test_news_splits_a_revision_among_its_causes(acf):
    data = panel()
    old = data[data["time"] < 2006].copy()
    old.loc[3, "estimate"] += 2
    before, _ = solved(old, "random_walk", "random_walk", error_acf=acf)
    after = before.apply(data)
    news = after.news(before, start=2005, end=2006)
    previous = before.get_prediction(2005, 2006, information_set="smoothed", exog=data)
    assert_allclose(news.prev_impacted_forecasts, previous.predicted_mean)
    assert_allclose(news.post_impacted_forecasts, after.predict(2005, information_set="smoothed"))
    assert_allclose(news.news @ news.weights, news.update_impacts.to_numpy().ravel())
    oracle = Oracle(
        data, ["x"], before.params, "random_walk", "random_walk", error_acf=acf, upto=2005
    )
    assert_allclose(news.revision_impacts.loc[2006], -2 * oracle.weights[data["time"] == 2006, 3])
    assert before.news(data).impacts.equals(after.news(before).impacts) and "impact" in repr(news)


def test_tests_of_coefficients():
    res = model(panel(30), "common").fit(method="reml")
    row = res.coefficients().loc["x"]
    assert_allclose(res.t_test("x = 0").tvalue, row["z"])
    assert_allclose(
        res.t_test("x = 2").pvalue, 2 * stats.norm.sf(abs(row["estimate"] - 2) / row["se"])
    )
    assert_allclose(res.wald_test("x = 0").statistic, row["z"] ** 2)
    assert_allclose(res.t_test("sigma2.effect = 0").tvalue, res.zvalues["sigma2.effect"])
    with pytest.raises(SpecificationError, match="coefficients Intercept, x"):
        res.t_test("z = 0")


def test_cov_types():
    mod = model(panel(30), "common")
    plain, observed, none = (mod.fit(method="reml", cov_type=k) for k in (None, "oim", "none"))
    assert_allclose(observed.cov_params(), -np.linalg.inv(mod.hessian(plain.params)))
    assert none.bse.isna().all() and none.estimates().equals(plain.estimates())


@pytest.mark.filterwarnings("ignore:.*one period at a time")  # as a nested model may
def test_the_likelihood_ratio_test_allows_for_the_boundary():
    data = panel(25, 8)
    nested = model(data, "common").fit(method="reml")
    statistic, pvalue, df = (
        model(data, moving="Intercept").fit(method="reml").compare_lr_test(nested)
    )
    assert statistic > 0 and df == 1 and pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    statistic, pvalue, df = model(data).fit(method="reml").compare_lr_test(nested)
    assert stats.chi2.sf(statistic, 1) / 2 < pvalue < stats.chi2.sf(statistic, 2) and df == 2
    statistic, pvalue, _ = model(data, "common", "dynamic").fit().compare_lr_test(nested)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    with pytest.raises(SpecificationError, match="must be nested"):
        nested.compare_lr_test(model(data, "common", Constant(by="region")).fit())
    with pytest.raises(SpecificationError, match="method='ml'"):
        nested.compare_lr_test(model(data, "common", covariates=()).fit(method="reml"))


def test_reprs_and_summary_col():
    res = model(panel(), covariates=()).fit()
    assert "10 areas, 6 periods" in repr(res.model) and "by moments" in repr(res)
    assert "2007 to 2008" in repr(res.get_forecast(2))
    assert "estimate I" in str(summary_col([res, res]))


def test_polars_tables_are_accepted():
    polars, data = pytest.importorskip("polars"), panel()
    past, future = data[data["time"] < 2006], data[data["time"] == 2006]
    table, later = (polars.DataFrame(part.to_dict("list")) for part in (past, future))
    res, expected = (
        sae_ssm.EBLUP2.from_formula("estimate ~ x + region", d, se="se").fit()
        for d in (table, past)
    )
    pd.testing.assert_frame_equal(res.forecast(exog=later), expected.forecast(exog=future))
    pd.testing.assert_frame_equal(
        res.append(later).estimates(), expected.append(future).estimates()
    )
