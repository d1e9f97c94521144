"""The adjusted likelihoods, against emdi and a plain calculation."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import sae_ssm
from sae_ssm.choices import ADJUSTED
from sae_ssm.exceptions import EstimationWarning, IdentificationError, SpecificationError
from tests.panels import grid, model, panel, shared, shared_csv


def no_effects(areas=20, unit=1.0, **options):
    """Estimates that vary less than their errors say, so that REML's variance is 0."""
    rng = np.random.default_rng(areas)
    x, se = rng.normal(size=areas), rng.uniform(0.7, 1.5, areas)
    y = 20 + x + 0.9 * se * rng.permutation(np.linspace(-1.5, 1.5, areas))
    data = pd.DataFrame({"x": x, "y": unit * y, "se": unit * se, "scale": se**2})
    return data, sae_ssm.FayHerriot.from_formula("y ~ x", data, se="se", **options)


def plain(data, method):
    """The variance and the MSEs, from the formulas of Li and Lahiri and of Yoshimori and Lahiri."""
    x, y, v = (
        np.column_stack([np.ones(len(data)), data["x"]]),
        data["y"].values,
        data["se"].values ** 2,
    )

    def loss(log):
        a = np.exp(log)
        w = 1 / (a + v)
        gram = x.T * w @ x
        residual = y - x @ np.linalg.solve(gram, x.T * w @ y)
        deviance = w @ residual**2 - np.log(w).sum() + np.linalg.slogdet(gram)[1] * ("r" in method)
        return deviance / 2 - (np.log(np.arctan(a * w.sum())) / len(y) if "yl" in method else log)

    a = np.exp(minimize_scalar(loss, bounds=(-25, 5), options={"xatol": 1e-9}).x)
    w = 1 / (a + v)
    b, leverage = v * w, np.sum(x @ np.linalg.inv(x.T * w @ x) * x, axis=1)
    bias = (2 / a * ("yl" not in method) - w**2 @ leverage * ("p" in method)) / (w @ w)
    return a, a * b + b**2 * (leverage + 4 * w / (w @ w) - min(bias, a))


@pytest.mark.parametrize("method", ADJUSTED)
def test_emdi(method):
    data = shared_csv("data/saipe_state_child_poverty_1989.csv")
    expected = json.loads(shared("reference/adjusted.json").read_text())["saipe"][method]
    formula = "estimate ~ irs_poverty_rate + irs_nonfiler_rate + food_stamp_rate"
    res = sae_ssm.FayHerriot.from_formula(formula, data, se="se").fit(method=method)
    assert res.params.to_dict() == pytest.approx(expected["params"], rel=1e-4)
    for ours, theirs in (("estimate", "coef"), ("se", "coef_se")):
        assert_allclose(res.coefficients()[ours], expected[theirs], rtol=1e-4)
    for name in ("estimate", "mse"):
        assert_allclose(res.estimates().loc[data["area"], name], expected[name], rtol=1e-4)


@pytest.mark.parametrize("areas", [20, 400, 7000])  # emdi's likelihood underflows from 300 on
@pytest.mark.parametrize("method", ADJUSTED)
def test_a_plain_calculation(method, areas):
    data, mod = no_effects(areas)
    res, (variance, mse) = mod.fit(method=method), plain(data, method)
    assert mod.fit(method="reml").params.item() == 0 and res.converged and not res.at_boundary
    assert res.params.item() == pytest.approx(variance, rel=2e-3)
    assert_allclose(res.estimates()["mse"], mse, rtol=2e-3)


@pytest.mark.parametrize("method", ["amrl", "ampl_yl"])
def test_units_and_scales(method):
    expected = no_effects()[1].fit(method=method).estimates()["se"]
    for unit in (1e-6, 1e9):
        assert_allclose(
            no_effects(unit=unit)[1].fit(method=method).estimates()["se"] / unit, expected, 1e-4
        )
    # Dividing each row by the root of its scale gives a model with no scale.
    data, scaled = no_effects(effect_scale="scale")
    rows = data.assign(one=1).div(data["se"], axis=0)
    other = sae_ssm.FayHerriot.from_formula("y ~ 0 + one + x", rows, se="se").fit(method=method)
    assert_allclose(scaled.fit(method=method).params, other.params, rtol=1e-3)


def test_the_summary_points_to_an_adjusted_fit_which_mends_it():
    _, mod = no_effects()
    for method in ("moments", "reml", "ml"):
        assert "results.model.fit(method='amrl')" in " ".join(
            mod.fit(method=method).summary().notes
        )
    text = str(mod.fit(method="amrl_yl").summary())
    assert "adjusted REML (amrl_yl)" in text and "boundary" not in text


def eight_areas(**columns):
    data = pd.DataFrame({"y": [9, 10, 11, 10, 9.5, 10.5, 9, 11], "v": 1.0} | columns)
    return sae_ssm.FayHerriot.from_formula("y ~ 1", data, variance="v")


def test_an_area_with_no_sample_keeps_the_whole_variance():
    res = eight_areas(y=[9, 10, 11, 10, 9.5, 10.5, 9, np.nan]).fit(method="amrl")
    mse, variance = res.estimates()["mse"], res.params.item()
    assert mse.iloc[-1] == pytest.approx(variance + (variance + 1) / 7) == mse.max()
    assert res.aggregate(weights=dict(enumerate(np.eye(8)[7])))["mse"].item() == pytest.approx(
        mse.max()
    )


@pytest.mark.parametrize("tiny", [0, 1e-8])
def test_an_exact_value_that_fixes_all_the_areas_is_warned_of(tiny):
    mod = eight_areas(v=[1, tiny, 1, 1, 1, 1, 1, 1])
    for method in ("moments", "reml"):
        with pytest.warns(EstimationWarning, match="1 has next to no sampling error.*'amrl'"):
            assert mod.fit(method=method).estimates()["se"].max() < 0.01
    assert mod.fit(method="amrl").estimates()["se"].drop(1).min() > 0.3
    assert tiny or mod.fit(method="amrl_yl").params.item() > 1e-3


def test_likelihoods_are_compared_with_their_own_kind():
    _, mod = no_effects()
    fits = {method: mod.fit(method=method) for method in ("reml", "amrl", "ml", "ampl")}
    assert sae_ssm.compare(fits)["likelihood_group"].tolist() == [1, 1, 2, 2]
    assert fits["amrl"].llf == pytest.approx(mod.loglike(fits["amrl"].params))


def test_the_bootstrap_a_family_and_a_file(tmp_path):
    data, mod = no_effects(family="gamma")
    res = mod.fit(method="amrl")
    table = res.estimates(mse="bootstrap", replicates=40, rng=0)
    assert res.params.item() > 0 and table.attrs["failed_refits"] == 0
    no_effects()[1].fit(method="ampl").save(tmp_path / "model.sae")
    assert json.loads(gzip.decompress((tmp_path / "model.sae").read_bytes()))["version"] == 2
    assert sae_ssm.load(tmp_path / "model.sae").apply(data, refit=True).method == "ampl"
    with mod.fix_params({"sigma2.effect": 0}):
        assert np.isfinite(mod.fit(method="amrl").estimates()["mse"]).all()


def test_refusals():
    for mod in (model(panel()), no_effects(9, neighbours=grid(3))[1]):
        with pytest.raises(SpecificationError, match="is for FayHerriot"):
            mod.fit(method="amrl")
    with pytest.raises(IdentificationError, match="no peak with 4 direct estimates"):
        no_effects(4)[1].fit(method="amrl")
    assert "amrl" not in str(no_effects(4)[1].fit(method="reml").summary())
    assert no_effects(4)[1].fit(method="amrl_yl").converged
