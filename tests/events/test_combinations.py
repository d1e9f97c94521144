"""Events with a family, components and options at random.

Every method must answer, agree with what other methods say, and give the same after `load`.
"""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from tests import test_random_combinations as plain
from tests.refusals import answer, listed

pytestmark = plain.pytestmark
CASES = range(int(os.environ.get("SAE_SSM_CASES", 24)))


class Case(plain.Case):
    """One area has shifted or, in a single period, stands apart."""

    @classmethod
    def draw(cls, seed):
        case = super().draw(seed)
        data, rng, (link, inverse, slope) = case.data, case.rng, case.link
        start = max(data["t"].max() - int(rng.integers(1, 4)), 0)
        moved = inverse(link(data["estimate"]) + 2.5 * ((data["area"] == 4) & (data["t"] >= start)))
        data["se"] *= np.nan_to_num(slope(data["estimate"]) / slope(moved), nan=1)
        data["estimate"] = moved
        when = {"time": data["time"].iloc[2]} if "time" in data else {}
        events = [{"kind": "pulse", "area": 1}, {"kind": "pulse", "region": 2, "by": "region"}]
        events += [{"kind": "shock"}, {"kind": "shift", "area": 7}, {"kind": "shift"}] * bool(when)
        if events := [event | when for event in events if rng.random() < 0.25]:
            case.options["events"] = events
        if when and rng.random() < 0.4:
            case.options["spread"] = True
        if not events or rng.random() < 0.7:
            case.options["robust"] = [True, "region"][rng.integers(2)]
        return case

    def check_sums(self, results, found, weights):
        """Against draws, which take another road."""
        table = results.estimates(mse="naive")
        scaled = weights * np.sqrt(table["mse"].to_numpy() / self.on_link_scale(table)[1])
        values = scaled @ self.link[0](results.draws(4000, rng=0, mse="naive").to_numpy())
        assert_allclose(found["estimate"], weights @ table["estimate"], atol=1e-9)
        assert_spread(values, found["mse"].to_numpy())


def assert_spread(values, variance):
    """Within five standard errors, and a tenth for the events that are too rare to be drawn."""
    squares = (values - values.mean(axis=1, keepdims=True)) ** 2
    margin = 5 * squares.std(axis=1) / np.sqrt(values.shape[1]) + 0.1 * variance + 1e-9
    assert (np.abs(squares.mean(axis=1) - variance) < margin).all()


def draws(case, results):
    mean, variance = case.on_link_scale(results.estimates(mse="naive"))
    values = case.link[0](results.draws(4000, rng=0, mse="naive").to_numpy())
    assert (np.abs(values.mean(axis=1) - mean) < 5 * np.sqrt(variance / 4000) + 1e-6).all()
    assert_spread(values, variance)
    return results.coefficients()


def filtered(case, results):
    """It is the same whatever comes later."""
    data, table = case.past, results.estimates("filtered", "naive")
    later = (data["t"] == data["t"].max()) & (data["t"] > 0)
    changed = data.assign(estimate=data["estimate"] * np.where(later, 0.5, 1))
    other = case.model(changed).smooth(results.params).estimates("filtered", "naive")
    columns, early = ["estimate", "mse"], ~later.to_numpy()
    assert_allclose(table[columns][early], other[columns][early], rtol=1e-5, atol=1e-9)
    return results.estimates("filtered")[(data["t"] == data["t"].max()).to_numpy()]


def forecast(case, results):
    """It is the estimate of a period with no direct estimates."""
    ahead = (case.data["t"] > case.past["t"].max()).to_numpy()
    table = results.get_forecast(1, exog=case.data[ahead], mse="naive").summary_frame()
    if results.method == "given":
        empty = case.model(case.data).smooth(results.params).estimates(mse="naive")[ahead]
        assert (np.abs(table["estimate"] - empty["estimate"]) < 0.1 * table["se"]).all()
        assert_allclose(table["se"], empty["se"], rtol=0.1)
    return results.get_forecast(1, exog=case.data[ahead]).aggregate("region", "weight")


def checks(case, results):
    assert "Variance components" in str(results.summary())
    assert results.verdict in ("red", "amber", "green")
    assert (results.events["probability"] == 1).sum() >= len(case.options.get("events", ()))
    return results.diagnostics().residuals.to_frame()


def bootstrap(case, results):
    table = results.estimates(mse="bootstrap", replicates=2, rng=0)
    assert_allclose(table["estimate"], results.estimates()["estimate"])
    return table


METHODS = [filtered, forecast, checks, bootstrap, plain.totals, plain.changes, plain.contrasts]
METHODS += [plain.benchmarked, plain.parts, draws, plain.adjusted, plain.backtest]


@pytest.mark.parametrize("seed", CASES)
def test_at_random(seed, tmp_path):
    case = Case.draw(2 * 10**6 + 6 + seed)
    if (model := answer("model", case.request(), case.model)) is None:
        return
    results = (case.fitted(model) if seed % 2 else None) or case.given(model)
    results.save(tmp_path / "model.sae", columns=["weight", "region"])
    loaded = sae_ssm.load(tmp_path / "model.sae")
    pd.testing.assert_frame_equal(loaded.events, results.events, rtol=1e-4)
    due = [method for method in METHODS if not listed(method.__name__, case.request())]
    for method in case.rng.choice(due, 3, replace=False):
        tables = (plain.table_of(method, case, each) for each in (results, loaded))
        pd.testing.assert_frame_equal(*tables, rtol=1e-3, atol=1e-6)  # a search has its tolerance
