"""Subclasses that set their own matrices or likelihood, as statsmodels' users write them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.exceptions import SpecificationError, UnsupportedError
from tests.oracle import Oracle
from tests.panels import assert_matches, panel


class Damped(sae_ssm.EBLUP2):
    def __init__(self, endog, exog=None, damping=0.5, **options):
        super().__init__(endog, exog, **options)
        self.damping = damping

    def update(self, params, **kwargs):
        super().update(params, **kwargs)
        areas = slice(self.k_exog, self.k_exog + self.k_endog)
        self["transition", areas, areas] = self.damping * np.eye(self.k_endog)


class SetOnce(sae_ssm.EBLUP2):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ssm.transition[2:, 2:, 0] *= 0.5


class SetFirst(sae_ssm.EBLUP2):
    def update(self, params):
        self.ssm["transition", 2:, 2:] *= 0.5
        return super().update(params)


class Estimated(sae_ssm.EBLUP2):
    param_names = ["sigma2.initial", "sigma2.effect", "phi"]

    @property
    def start_params(self):
        return np.r_[super().start_params, 0.7]

    def update(self, params, **kwargs):
        params = self.handle_params(params, **kwargs)
        super().update(params[:2])
        self["transition", 2:, 2:] = params[2] * np.eye(self.k_endog)


def build(cls, data, **options):
    return cls.from_formula("estimate ~ x", data, se="se", **options)


@pytest.mark.parametrize("cls", [Damped, SetOnce, SetFirst])
@pytest.mark.parametrize("unit", [1, 1e-6, 1e9])
def test_a_transition_of_a_half_is_the_dynamic_model(cls, unit):
    data = panel(12, 7).assign(estimate=lambda d: unit * d.estimate, se=lambda d: unit * d.se)
    data["x"] *= 1e4
    past, future = data[data["time"] < 2007], data[data["time"] == 2007]
    res = build(cls, past).fit()
    expected = build(sae_ssm.RaoYu, past, dynamic=True).fit_constrained({"ar.effect": 0.5})
    assert res.method == "reml" and res.converged and res.model.engine == "kalman"
    assert_allclose(res.params, expected.params[:2], rtol=1e-4)
    assert res.llf == pytest.approx(expected.llf, abs=1e-7) == res.model.ssm.loglike()
    assert_allclose(res.bse, expected.bse[:2], rtol=0.2)
    assert_allclose(res.estimates()["mse"].mean(), expected.estimates()["mse"].mean(), rtol=0.05)
    totals = past.groupby("time")["estimate"].sum()
    for table in (
        lambda r: r.estimates(mse="naive"),
        lambda r: r.estimates("filtered", "naive"),
        lambda r: r.aggregate("region", "size", mse="naive"),
        lambda r: r.change(2, mse="naive"),
        lambda r: r.benchmark(totals, totals_variance=0, mse="naive"),
        lambda r: r.get_forecast(exog=future, mse="naive").aggregate(),
        lambda r: r.get_prediction(2004, dynamic=True, mse="naive").summary_frame(),
        lambda r: r.append(future).estimates(mse="naive"),
    ):
        assert_matches(table(res), table(expected)["estimate"], table(expected)["mse"], 1e-4)
    assert sae_ssm.compare([res, expected])["likelihood_group"].tolist() == [1, 1]
    assert "own matrices" in res.summary().as_text() and len(res.diagnostics().residuals) == 70


@pytest.mark.parametrize("method", ["reml", "ml", "nm"])
def test_a_parameter_of_the_users_own(method):
    data = panel(15, holes=True)
    res, expected = (
        build(*a, **k).fit(method=method)
        for a, k in [((Estimated, data), {}), ((sae_ssm.RaoYu, data), {"dynamic": True})]
    )
    assert_allclose(res.params, expected.params, rtol=1e-3)
    assert res.aic == pytest.approx(expected.aic, abs=1e-6)
    assert_allclose(res.cov_params_oim, expected.cov_params_oim, rtol=0.01)
    held = build(Estimated, data).fit_constrained({"phi": 1.0}, method=method)
    assert_allclose(held.params[:2], build(sae_ssm.EBLUP2, data).fit(method=method).params, 1e-3)


def test_time_varying_and_non_diagonal_matrices_equal_dense_gls():
    data, gains = panel(6, 5), np.array([0.5, 1.2, -0.3, 0.9, 1])
    together = 0.4 * np.eye(6) + 0.6

    class General(sae_ssm.EBLUP2):
        def update(self, params, **kwargs):
            params = super().update(params, **kwargs)
            transition = np.repeat(np.eye(8)[..., None], 5, axis=2)
            transition[2:, 2:] *= gains
            self["transition"] = transition
            self["state_cov", 2:, 2:] = params[1] * together
            self["design", :, 2:] *= 2

    carry = np.array([[gains[s:t].prod() * (s <= t) for s in range(5)] for t in range(5)])
    prior = 1.3 * np.kron(np.eye(6), np.outer(carry[:, 0], carry[:, 0]))
    prior += 0.4 * np.kron(together, carry[:, 1:] @ carry[:, 1:].T)
    res, oracle = (
        build(General, data).smooth([1.3, 0.4]),
        Oracle(data, ["x"], {}, "common", 4 * prior),
    )
    assert_matches(res.estimates(), oracle.mean, oracle.variance)
    assert res.llf == pytest.approx(oracle.reml, abs=1e-8)
    sums = np.tile(np.eye(5), 6)
    assert_matches(res.aggregate(), sums @ oracle.mean, np.diag(sums @ oracle.cov @ sums.T))
    draws = res.draws(1500, rng=0).to_numpy()
    assert_allclose(np.cov(sums @ draws), sums @ oracle.cov @ sums.T, atol=0.8)


def test_matrices_set_on_a_model_are_used_and_leave_earlier_results_alone(tmp_path):
    data = panel()
    mod = sae_ssm.EBLUP2.from_formula("estimate ~ 1", data, se="se")
    plain = mod.fit(method="reml")
    before = plain.forecast()
    mod["transition", 1:, 1:] = 0.5 * np.eye(10)
    res, expected = mod.fit(), Damped.from_formula("estimate ~ 1", data, se="se").fit()
    assert_allclose(res.forecast(2), expected.forecast(2), rtol=1e-6)
    assert plain.forecast().equals(before)
    with pytest.raises(SpecificationError, match="subclass's update"):
        res.save(tmp_path / "model.sae")


def test_a_subclass_is_saved_and_pickled_with_its_arguments(tmp_path):
    res = build(Damped, panel(), damping=0.2, error_acf=[0.3]).fit()
    res.save(tmp_path / "model.sae")
    with pytest.raises(SpecificationError, match="your class Damped"):
        sae_ssm.load(tmp_path / "model.sae")
    for again in (
        sae_ssm.load(tmp_path / "model.sae", {"Damped": Damped}),
        pickle.loads(pickle.dumps(res)),
    ):
        assert again.model.damping == 0.2 and again.estimates().equals(res.estimates())


@pytest.mark.parametrize("method", [None, "nm"])
def test_an_overridden_loglike_is_what_gets_maximised(method):
    class Penalised(sae_ssm.EBLUP2):
        def loglike(self, params):
            return super().loglike(params) - 500 * (params[1] - 5) ** 2

    mod = build(Penalised, panel())
    res = mod.fit(method=method)
    assert res.params.iloc[1] == pytest.approx(5, abs=0.01) and res.llf == mod.loglike(
        res.params.to_numpy()
    )
    assert res.bse.iloc[1] == pytest.approx(1000**-0.5, rel=0.01)


def test_a_subclass_that_ties_parameters_or_changes_options_is_obeyed():
    class Tied(sae_ssm.EBLUP2):
        def update(self, params, **kwargs):
            return super().update([params[0], params[0]], **kwargs)

    class Logged(sae_ssm.EBLUP2):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, transform="log", **kwargs)

    plain = build(sae_ssm.EBLUP2, panel())
    assert build(Tied, panel()).loglike([0.7, 9]) == pytest.approx(plain.loglike([0.7, 0.7]))
    expected = build(sae_ssm.EBLUP2, panel(), transform="log").fit()
    assert build(Logged, panel()).fit().estimates().equals(expected.estimates())


def test_what_would_ignore_the_matrices_is_refused():
    with pytest.raises(SpecificationError, match="would ignore"):
        build(Damped, panel()).fit(method="moments")
    with pytest.raises(UnsupportedError, match="Component"):
        build(Damped, panel(), family="gamma").fit()
    with pytest.raises(UnsupportedError, match="Component"):
        build(Damped, panel()).smooth([1, 1]).estimates(mse="bootstrap")


def test_an_attribute_set_later_reaches_forecasts():
    data = panel()
    mod = Damped.from_formula("estimate ~ 1", data, se="se")
    mod.damping = 0.1
    expected = Damped.from_formula("estimate ~ 1", data, se="se", damping=0.1).smooth([1, 1])
    assert mod.smooth([1, 1]).forecast(2).equals(expected.forecast(2))


@pytest.mark.parametrize("unit", [1e-5, 1e7])
def test_own_parameters_are_found_in_any_units(unit):
    class Shifted(sae_ssm.EBLUP2):
        param_names = ["sigma2.initial", "step", "shift"]
        start_params = property(lambda self: [super().start_params[0], 1.0, 0.0])

        def transform_params(self, values):
            return np.r_[super().transform_params(values)[0], values[1] ** 2, values[2]]

        def untransform_params(self, values):
            return np.r_[super().untransform_params(values)[0], values[1] ** 0.5, values[2]]

        def update(self, params, **kwargs):
            params = super().update(params, **kwargs)
            self["state_cov", 2:, 2:] = params[1] * np.eye(self.k_endog)
            self["obs_intercept"] = np.outer(
                np.ones(self.k_endog), params[2] * (np.arange(self.nobs) > 2)
            )

    data = panel().assign(estimate=lambda d: unit * d.estimate, se=lambda d: unit * d.se)
    res = build(Shifted, data).fit(method="ml")
    plain = sae_ssm.EBLUP2.from_formula("estimate ~ x + I(time > 2003)", data, se="se").fit(
        method="ml"
    )
    shift = plain.coefficients().iloc[1]
    assert_allclose(res.params, [*plain.params, shift["estimate"]], rtol=1e-4)
    assert res.converged and res.bse["shift"] == pytest.approx(shift["se"], rel=0.1)
