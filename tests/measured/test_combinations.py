"""What the rows measure, with every family, events, bounds, noisy covariates and each output."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sae_ssm
from sae_ssm.exceptions import UnsupportedError
from tests.events.test_combinations import assert_spread
from tests.measured.tables import PERIODS, Table
from tests.test_random_combinations import LINKS, SCALES

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
CASES = range(int(os.environ.get("SAE_SSM_CASES", 21)))


def drawn(seed):
    table, rng = Table.draw(seed), np.random.default_rng(seed + 1000)
    options, rows = table.options, table.rows
    options |= [{}, {"transform": "log"}, *({"family": name} for name in SCALES)][rng.integers(5)]
    _, inverse, slope = LINKS[scale_of(options)]
    rows["estimate"] = inverse(rows["estimate"])
    rows["se"] /= slope(rows["estimate"])
    if rng.random() < 0.3:
        options |= {"robust": True, "events": [{"kind": "shift", "area": 4, "time": 2006}]}
    if rng.random() < 0.15:
        options["spread"] = True
    if rng.random() < 0.25:
        top = rows["estimate"] > (bound := rows["estimate"].quantile(0.93))
        rows["least"], rows["estimate"] = np.where(top, bound, np.nan), rows["estimate"].mask(top)
        options["at_least"] = "least"
    if rng.random() < 0.25:
        rows["x_se"], options["exog_se"] = 0.2, {"x": "x_se"}
    return table


def scale_of(options):
    return SCALES.get(options.get("family"), options.get("transform"))


def draws(table, results, folder):
    found, link = results.estimates(mse="naive"), LINKS[scale_of(table.options)][0]
    sd = (link(found["upper"]) - link(found["lower"])).to_numpy() / (2 * special.ndtri(0.975))
    assert_spread(link(results.draws(3000, rng=0, mse="naive").to_numpy()), sd**2)


def forecast(table, results, folder):
    future = table.cells.query(f"t == {PERIODS - 1}").assign(time=2001 + PERIODS)
    found = results.get_forecast(1, exog=future, mse="naive").summary_frame()
    last = results.estimates(mse="naive").xs(2000 + PERIODS, level="time")
    assert len(found) == len(last) and np.isfinite(found["mse"]).all()
    assert (
        np.median(np.abs(found["estimate"].to_numpy() - last["estimate"]) / found["se"].to_numpy())
        < 2.5
    )


def appended(table, results, folder):
    rows, last = table.rows, table.rows["t"] == PERIODS - 1
    table.model(rows[~last]).smooth(results.params).save(folder / "early.sae", ["weight"])
    whole = sae_ssm.load(folder / "early.sae").append(rows[last])
    one, other = (r.estimates(mse="naive") for r in (whole, results))
    assert (np.abs(one["estimate"] - other["estimate"]) < 0.05 * other["se"]).all()
    again = whole.append(rows[last], revise=True).estimates(mse="naive")
    assert_allclose(again["estimate"], one["estimate"])


def saved(table, results, folder):
    results.save(folder / "fit.sae", [])
    pd.testing.assert_frame_equal(
        sae_ssm.load(folder / "fit.sae").estimates(), results.estimates(), rtol=1e-3
    )


def benchmarked(table, results, folder):
    target = 1.02 * results.aggregate(weights="weight")["estimate"]
    found = results.benchmarked(target, "weight", "mse", totals_variance=0)
    sums = found.averages(3, weights="weight")
    assert_allclose(sums["estimate"], 1.02 * results.averages(3, weights="weight")["estimate"])
    assert (sums["se"] < 1e-3 * np.abs(sums["estimate"])).all()


def backtest(table, results, folder):
    if table.options.keys() >= {"error_acf", "error_corr"}:
        with pytest.raises(UnsupportedError, match="together"):
            results.backtest(1)
        return
    found = results.backtest(1, refit=False)
    assert found["coverage"].mean() > 0.3 and (found["reported_mse"] > 0).all()
    assert np.isfinite(results.backtest(1, refit=False, by="region")["mse"]).all()


def released(table, results, folder):
    assert "Variance components" in str(results.summary())
    assert "unchecked" not in results.findings["kind"].tolist()
    assert results.diagnostics().tests["pvalue"].dropna().between(0, 1).all()
    results.to_excel(folder / "out.xlsx")
    results.report(folder / "out.html")
    sae_ssm.plots.plot_areas(results)


def parts(table, results, folder):
    found, link = results.estimates(mse="naive"), LINKS[scale_of(table.options)][0]
    each = results.components()["estimate"]
    assert_allclose(
        each.groupby(found.index.names).sum(),
        (link(found["upper"]) + link(found["lower"])) / 2,
        atol=1e-6,
    )
    assert np.isfinite(results.coefficients()["se"]).all()


def resampled(table, results, folder):
    found = results.estimates(mse="bootstrap", replicates=2, rng=0)
    assert 0.1 < (found["mse"] / results.estimates()["mse"]).median() < 4
    assert results.simulate(rng=0).count().sum() > 0


def filtered(table, results, folder):
    one, other = (
        results.estimates(s, "naive").xs(2000 + PERIODS, level="time")
        for s in ("filtered", "smoothed")
    )
    assert (np.abs(one["estimate"] - other["estimate"]) < 0.3 * other["se"]).all()


METHODS = [
    draws,
    forecast,
    appended,
    saved,
    benchmarked,
    backtest,
    released,
    parts,
    resampled,
    filtered,
]


@pytest.mark.parametrize("seed", CASES)
def test_at_random(seed, tmp_path):
    table = drawn(seed)
    results = (
        table.model().fit() if seed % 4 == 0 and "series" not in table.options else table.given()
    )
    assert results.converged
    for step in range(3):
        METHODS[(seed + 3 * step + seed // 10) % len(METHODS)](table, results, tmp_path)
