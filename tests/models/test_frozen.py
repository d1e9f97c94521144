"""Figures from R's metafor on generated tables, frozen by tests/reference/make.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.components import AR1, Constant
from tests.panels import ENGINES

REFERENCE = Path(__file__).parents[1] / "reference"
REGIONS = Constant() + Constant(by="region") + AR1(by="region")
MODELS = {
    "EBLUP2": (sae_ssm.EBLUP2, {}),
    "EBLUP3": (sae_ssm.EBLUP3, {}),
    "RaoYu": (sae_ssm.RaoYu, {}),
    "regions": (sae_ssm.TimeSeriesEBLUP, {"effects": REGIONS}),
}
# At R's parameters only rounding is left: they are frozen to 13 digits, and the figures are < 1000.
ROUNDING = 1e-9
# A search stops when it expects to gain less than this in the log-likelihood. That leaves it within
# sqrt(2 GAIN) standard errors of the maximum, and R's search is allowed as much again.
GAIN = 1e-8
SEARCH = 2 * np.sqrt(2 * GAIN)
pytestmark = pytest.mark.parametrize("engine", ENGINES)


def frozen(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def llf(expected, method):
    """A restricted likelihood here is metafor's less log(2 pi) / 2 per coefficient."""
    return expected["llf"] - (method == "reml") * len(expected["coef"]) * np.log(2 * np.pi) / 2


def assert_equal(found, expected):
    assert_allclose(found, expected, rtol=0, atol=ROUNDING)


def assert_near(found, expected, se):
    assert_allclose(np.asarray((found - expected) / se), 0, rtol=0, atol=SEARCH)


@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
def test_fay_herriot_is_rma_uni(engine, method):
    expected, data = frozen("rma_uni")[method], pd.read_csv(REFERENCE / "generated_areas.csv")
    mod = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se", engine=engine)
    given = mod.smooth([expected["variance"]])
    table = given.estimates(mse="naive").loc[data["area"]]
    assert_equal(given.coefficients()["estimate"], expected["coef"])
    assert_equal(given.coefficients()["se"], expected["se"])
    assert_equal(table["estimate"], expected["estimate"])
    assert_equal(table["mse"], expected["naive_mse"])

    res = mod.fit(method=method)
    assert res.converged
    if method == "moments":  # the root is sought to a relative 1e-8
        assert_allclose(res.params, expected["variance"], rtol=1e-8)
    else:
        assert_near(res.params, expected["variance"], res.bse)
        assert res.llf == pytest.approx(llf(expected, method), abs=GAIN)
    found = res.estimates().loc[data["area"], "estimate"]
    assert_near(found, expected["estimate"], table["se"])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.filterwarnings("ignore:.*one period at a time")  # one panel serves all the models
def test_a_panel_with_holes_is_rma_mv(engine, name, method):
    expected, (cls, options) = frozen("rma_mv")[name][method], MODELS[name]
    data = pd.read_csv(REFERENCE / "generated_panel.csv")
    rows = pd.MultiIndex.from_frame(data[["area", "time"]])  # metafor predicts no holes
    mod = cls.from_formula("estimate ~ x", data, se="se", engine=engine, **options)
    assert set(mod.param_names) == set(expected["params"])
    assert len(data) < mod.nobs * mod.k_endog

    def coefficients(results):
        """Where the coefficients move, metafor's fixed effects are those of the first period."""
        table = results.coefficients()
        return table.xs(1, level="time") if table.index.nlevels > 1 else table

    with mod.fix_params(expected["params"]):
        given = mod.fit(method=method)
    table = given.estimates(mse="naive").loc[rows]
    assert_equal(given.llf, llf(expected, method))
    assert_equal(coefficients(given)["estimate"], expected["coef"])
    assert_equal(coefficients(given)["se"], expected["se"])
    assert_equal(table["estimate"], expected["estimate"])

    res = mod.fit(method=method)
    assert res.converged and res.llf == pytest.approx(given.llf, abs=GAIN)
    assert_near(res.params, pd.Series(expected["params"]), res.bse)
    assert_near(coefficients(res)["estimate"], expected["coef"], expected["se"])
    assert_near(res.estimates().loc[rows, "estimate"], expected["estimate"], table["se"])
