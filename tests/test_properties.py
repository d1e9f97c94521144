"""Random models on hostile panels: the oracle's answer, unless `refusals.REFUSED` lists them."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sae_ssm.exceptions import SAEWarning
from tests.oracle import Oracle
from tests.panels import ENGINES, PAIRINGS, assert_matches, model, panel, values_for
from tests.refusals import Request, answer

# The estimates are drawn without regard to these errors, and the models say so.
pytestmark = pytest.mark.filterwarnings("ignore:The (estimates|errors).*(vary|scatter|times)")
seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)


@dataclass
class Case:
    data: pd.DataFrame
    coefficients: str
    effects: str
    covariates: tuple
    options: dict
    rng: np.random.Generator

    def model(self, data=None, **options):
        data = self.data if data is None else data
        return model(
            data, self.coefficients, self.effects, self.covariates, **self.options, **options
        )

    def oracle(self, params, data=None):
        data = self.data if data is None else data
        return Oracle(
            data, self.covariates, params, self.coefficients, self.effects, **self.options
        )

    def request(self, engine="auto", **more):
        options = {"coefficients": self.coefficients, "effects": self.effects, "engine": engine}
        # What the data can identify does not depend on their sampling errors.
        oracle = partial(self.oracle, data=self.data.assign(se=1.0))
        data = self.data.assign(t=self.data["time"])
        return Request(data, self.covariates, options | self.options, oracle=oracle, **more)


@st.composite
def cases(draw, hostile=True):
    seed = draw(st.integers(0, 10**6))
    rng = np.random.default_rng(seed)
    data = panel(
        draw(st.integers(2 if hostile else 8, 12)), draw(st.integers(2 if hostile else 4, 6)), seed
    )
    covariates, options = draw(st.sampled_from([(), ("x",)])), {}

    def some(share):
        return rng.random(len(data)) < share

    if draw(st.booleans()):
        data.loc[some(0.3 if hostile else 0.1), "estimate"] = np.nan
    if draw(st.booleans()) and data["time"].nunique() > 2:
        data = data[data["time"] != 2002].reset_index(drop=True)
    if hostile and draw(st.booleans()):
        data["se"] *= 10 ** rng.uniform(-2, 2, len(data))
    if hostile and draw(st.booleans()):
        data.loc[some(draw(st.sampled_from([0.05, 0.3, 1]))), "se"] = 0.0
    if hostile and covariates and draw(st.booleans()):
        data["z"], covariates = data["x"] + 1e-4 * rng.normal(size=len(data)), ("x", "z")
    if draw(st.booleans()):
        options["error_acf"] = [0.45]
    if draw(st.booleans()):
        options["effect_scale"] = "size"
    assume(np.gcd.reduce(data["time"].unique() - 2001) == 1)
    return Case(data, *draw(st.sampled_from(PAIRINGS)), covariates, options, rng)


@seeded
@given(cases(), st.sampled_from(ENGINES))
def test_given_parameters_match_the_oracle(case, engine):
    if (mod := answer("model", case.request(), partial(case.model, engine=engine))) is None:
        return
    params = {name: case.rng.choice([0, 0.05, 0.9]) for name in mod.param_names}
    res = mod.smooth(params)
    if (table := answer("estimates", case.request(engine), res.estimates)) is None:
        res = case.model(engine="blocks").smooth(params)  # as the refusal advises
        table = res.estimates()
    assert len(table) == len(case.data)
    assert np.isfinite(table.iloc[:, 2:]).all(axis=None) and (table["mse"] >= 0).all()
    exact = ((case.data["se"] == 0) & case.data["estimate"].notna()).to_numpy()
    assert_allclose(table["estimate"][exact], case.data["estimate"][exact])
    assert (table["mse"][exact] == 0).all()
    if res._solution.degenerate:  # the covariance may be singular, and the oracle have no answer
        assert exact.any() and 0 in params.values()
        return
    oracle = case.oracle(params)
    uncertain = (table["mse"] > 0).to_numpy()
    assert_allclose(table["estimate"][~uncertain], oracle.mean[~uncertain], atol=1e-6)
    if uncertain.any():
        assert_matches(table[uncertain], oracle.mean[uncertain], oracle.variance[uncertain], 1e-4)
    assert res.llf == pytest.approx(oracle.reml, rel=1e-6, abs=1e-5)


@seeded
@given(cases(), st.sampled_from(["moments", "reml", "ml"]))
def test_a_fit_gives_finite_figures_unless_it_is_listed_as_refused(case, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SAEWarning)
        if method == "ml" and (case.data["se"] == 0).any():  # that likelihood may have no peak
            warnings.simplefilter("ignore", ConvergenceWarning)
        if (mod := answer("model", case.request(), case.model)) is None:
            return
        request = case.request(method=method, names=mod.param_names)
        if (res := answer("fit", request, partial(mod.fit, method=method))) is None:
            return
        tables = [res.estimates().iloc[:, 2:], res.aggregate(), res.change().iloc[:, :3]]
        assert not any(table.empty for table in tables)
        assert np.isfinite(res.llf) and np.isfinite(res.params).all()
        assert all(
            np.isfinite(table).all(axis=None) and (table["mse"] >= 0).all() for table in tables
        )
        assert "Variance components" in str(res.summary()) and "Checks" in str(res.diagnostics())


@settings(seeded, max_examples=40)
@given(cases(hostile=False), st.sampled_from([1e-6, 7.0, 1e9]), st.sampled_from([1e-6, -3.0, 1e9]))
def test_row_order_labels_and_units_do_not_matter(case, of_y, of_x):
    data, res = case.data, case.model().fit()
    names = {area: f"k{999 - int(area)}" for area in data["area"]}
    other = data.assign(area=data.area.map(names), time=3 * data.time + 5, x=of_x * data.x)
    other = other.assign(estimate=of_y * data.estimate, se=of_y * data.se).sample(
        frac=1, random_state=0
    )
    table = case.model(other).fit().estimates().loc[list(names.values())]
    expected = res.estimates()
    assert_matches(
        table.assign(estimate=table.estimate / of_y, mse=table.mse / of_y**2),
        expected["estimate"],
        expected["mse"],
        1e-3,
    )


@settings(seeded, max_examples=40)
@given(cases(hostile=False))
def test_append_equals_the_whole_on_either_engine(case):
    last, whole = case.data["time"] == case.data["time"].max(), case.model(engine="kalman")
    params = values_for(whole)
    appended = case.model(case.data[~last], freq=1).smooth(params).append(case.data[last])
    assert_allclose(appended.estimates(), whole.smooth(params).estimates(), rtol=1e-7)
