"""Figures from R's sae, sae2 and metafor."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from tests.panels import ENGINES, shared, shared_csv

SAIPE = "estimate ~ irs_poverty_rate + irs_nonfiler_rate + food_stamp_rate"
CROSS_SECTIONS = {
    "milk": ("reference/milk.csv", "estimate ~ C(region)"),
    "saipe": ("data/saipe_state_child_poverty_1989.csv", SAIPE),
}
MODELS = {
    "EBLUP1": (sae_ssm.EBLUP1, {}),
    "EBLUP2_case1": (sae_ssm.EBLUP2, {}),
    "EBLUP2_case2": (sae_ssm.EBLUP2, {"case": 2}),
    "EBLUP3": (sae_ssm.EBLUP3, {}),
}
pytestmark = pytest.mark.parametrize("engine", ENGINES)


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


@pytest.mark.parametrize("name", CROSS_SECTIONS)
def test_fay_herriot(engine, name):
    file, formula = CROSS_SECTIONS[name]
    data = shared_csv(file)
    mod = sae_ssm.FayHerriot.from_formula(formula, data, area="area", se="se", engine=engine)
    for method, expected in reference("fay_herriot")[name].items():
        res = mod.fit(method=method)
        table = res.estimates().loc[data["area"]]
        assert_allclose(res.params, expected["params"]["sigma2.effect"], rtol=1e-6)
        assert_allclose(res.coefficients()["estimate"], expected["coef"], rtol=1e-6)
        assert_allclose(res.coefficients()["se"], expected["coef_se"], rtol=1e-6)
        assert_allclose(table["estimate"], expected["estimate"], rtol=1e-6)
        assert_allclose(table["mse"], expected["mse"], rtol=1e-6)


def test_ml_on_saipe_is_exactly_zero(engine):
    data = shared_csv(CROSS_SECTIONS["saipe"][0])
    res = sae_ssm.FayHerriot.from_formula(SAIPE, data, se="se", engine=engine).fit(method="ml")
    assert res.params["sigma2.effect"] == 0 and res.converged
    assert "boundary of 0" in str(res.summary())


@pytest.mark.parametrize("file", ["panel", "panel_holes"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_time_series_eblups(engine, file, name, method):
    expected, (cls, options) = reference("time_series_eblup")[file][name][method], MODELS[name]
    data = shared_csv(f"reference/{file}.csv")
    mod = cls.from_formula("estimate ~ claimant_rate", data, se="se", engine=engine, **options)
    with mod.fix_params(expected["params"]):
        given = mod.fit(method=method)
    assert given.llf == pytest.approx(expected["llf"], abs=1e-8)
    assert_allclose(given.estimates()["estimate"], expected["estimate"], rtol=0, atol=1e-8)
    res = mod.fit(method=method)
    assert res.converged and res.llf == pytest.approx(expected["llf"], abs=1e-5)
    assert_allclose(res.estimates()["estimate"], expected["estimate"], rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", ["rao_yu", "dynamic"])
@pytest.mark.parametrize("errors", ["independent", "overlapping"])
def test_rao_yu(engine, name, errors):
    expected = reference("rao_yu")[name][errors]
    mod = sae_ssm.RaoYu.from_formula(
        "estimate ~ claimant_rate",
        shared_csv("reference/panel.csv"),
        se="se",
        dynamic=name == "dynamic",
        error_acf=expected["error_acf"],
        engine=engine,
    )
    given = mod.smooth(expected["params"]).estimates()
    assert_allclose(given["estimate"], expected["estimate"], rtol=1e-8)
    assert_allclose(given["mse"] - expected["g2"], expected["g1"], rtol=1e-8)
    res = mod.fit()
    assert dict(res.params) == pytest.approx(expected["params"], rel=1e-3)
    assert dict(res.bse) == pytest.approx(expected["params_se"], rel=1e-3)
    assert_allclose(res.coefficients()["estimate"], expected["coef"], rtol=1e-4)
    assert_allclose(res.estimates()["estimate"], expected["estimate"], rtol=0, atol=1e-3)
    assert_allclose(res.estimates()["mse"], expected["mse"], rtol=0.02)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_spatial_fay_herriot(engine, method):
    expected, data = reference("spatial")["grapes"], shared_csv("reference/grapes.csv")
    edges, formula = shared_csv("reference/grapes_neighbours.csv"), expected["formula"]
    res = sae_ssm.FayHerriot.from_formula(
        formula, data, area="area", variance="variance", neighbours=edges, engine=engine
    ).fit(method=method)
    expected, table = expected[method], res.estimates(mse="second_order").loc[data["area"]]
    assert res.params.to_dict() == pytest.approx(expected["params"], rel=1e-5)
    assert_allclose(res.coefficients()["estimate"], expected["coef"], rtol=1e-5)
    assert_allclose(table["estimate"], expected["estimate"], rtol=1e-5)
    # sae subtracts a term g4 for the covariance's curvature, which is worked out here.
    linked = pd.crosstab(edges["area"], edges["neighbour"], normalize="index")
    w, d = linked.loc[data["area"], data["area"]].to_numpy(), data["variance"].to_numpy()
    (s, rho), x = res.params, data[["surface", "workdays"]].to_numpy()
    c, low, high = (
        np.linalg.inv((a := np.eye(len(w)) - r * w).T @ a) for r in rho + np.array([0, -1e-4, 1e-4])
    )
    inverse, slope = np.linalg.inv(s * c + np.diag(d)), (high - low) / 2e-4
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    j = np.linalg.inv(
        [[np.trace(p @ a @ p @ b) / 2 for a in (c, s * slope)] for b in (c, s * slope)]
    )
    bend = j[0, 1] * slope + j[1, 1] * s * (high + low - 2 * c) / 2e-8
    g4 = d**2 * np.diag(inverse @ bend @ inverse)
    assert_allclose(table["mse"] - g4, expected["mse"], rtol=0.03)


@pytest.mark.filterwarnings("ignore:The estimates are 2.9% below")  # these variances follow them
@pytest.mark.parametrize("name", ["spacetime", "lattice"])
@pytest.mark.parametrize(("kind", "held"), [("ST", {}), ("S", {"ar.effect": 0})])
def test_the_space_time_model(engine, name, kind, held):
    expected, data = reference("spatial")[name], shared_csv(f"reference/{name}.csv")
    edges = shared_csv(f"reference/{name}_neighbours.csv")
    mod = sae_ssm.RaoYu.from_formula(
        expected["formula"], data, variance="variance", neighbours=edges, engine=engine
    )
    res, expected = mod.fit_constrained(held) if held else mod.fit(), expected[kind]
    table = res.estimates().loc[list(zip(data["area"], data["time"], strict=True))]
    assert res.params.to_dict() == pytest.approx(expected["params"] | held, rel=1e-3)
    assert_allclose(table["estimate"], expected["estimate"], rtol=1e-4)
