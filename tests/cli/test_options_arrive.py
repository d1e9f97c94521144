"""An option that is accepted and then dropped gives a wrong number in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sae_ssm.cli.main import main
from tests.oracle import Oracle
from tests.panels import assert_matches, panel

PARAMS = {"sigma2.initial": 1.3, "sigma2.effect": 0.4}


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = panel()
    data.assign(
        v=data["se"] ** 2, cv=data["se"] / data["estimate"], moe=stats.norm.ppf(0.9) * data["se"]
    ).to_csv("panel.csv", index=False)
    return data


def fit(options):
    """The estimates of EBLUP2 at `PARAMS`."""
    line = "fit panel.csv --formula estimate~x --model eblup2 --out out.csv"
    line += "".join(f" --fix {name}={value}" for name, value in PARAMS.items())
    assert main(f"{line} {options}".split()) == 0
    return pd.read_csv("out.csv")


def dense(data, **options):
    return Oracle(data, ["x"], PARAMS, "common", "random_walk", **options)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--variance v", {}),
        ("--cv cv", {}),
        ("--moe moe --moe-level 0.8", {}),
        ("--se se --effect-scale size", {"effect_scale": "size"}),
        ("--se se --known-coef 10 2", {"known_coef": [10, 2]}),
        ("--se se --error-acf 0.4 0.1", {"error_acf": [0.4, 0.1]}),
    ],
)
def test_a_models_options(data, flags, options):
    oracle = dense(data, **options)
    assert_matches(fit(flags), oracle.mean, oracle.variance)


def test_an_offset(data):
    oracle = dense(data.assign(estimate=data["estimate"] - data["size"]))
    assert_matches(fit("--se se --offset size"), oracle.mean + data["size"], oracle.variance)


def test_the_level_the_information_set_and_the_benchmarks_options(data):
    totals = 1.02 * (data["estimate"] * data["size"]).groupby(data["time"]).sum()
    totals.rename("total").to_csv("totals.csv")
    fit(
        "--se se --alpha 0.2 --information-set filtered --aggregate --weights size "
        "--benchmark totals.csv --benchmark-method mse --totals-variance 4"
    )
    oracle, now = dense(data, upto=2003), (data["time"] == 2003).to_numpy()
    mean, cov, w = oracle.mean[now], oracle.cov[np.ix_(now, now)], data["size"].to_numpy()[now]
    share = w * np.diag(cov) / (w**2 @ np.diag(cov))
    kept = np.eye(len(w)) - np.outer(share, w)
    areas = mean + share * (totals[2003] - w @ mean), np.diag(kept @ cov @ kept.T) + 4 * share**2
    total = np.array([totals[2003]]), np.array([4.0])
    expected = {"out.csv": areas, "out-benchmarked.csv": areas, "out-totals.csv": total}
    for name, (estimate, mse) in expected.items():
        table = pd.read_csv(name).query("time == 2003")
        assert_matches(table, estimate, mse)
        assert_allclose(table["upper"], estimate + stats.norm.ppf(0.9) * np.sqrt(mse))


def test_the_design_of_direct_estimates(data):
    """Each stratum has four of eight PSUs, whose weighted totals are 2, 4, 6 and 12."""
    records = pd.DataFrame({"y": [1, 1, 1, 3, 2, 4, 5, 7] * 2, "psu": np.arange(16) // 2})
    records = records.assign(y=records["y"] / 2, area="a", h=records["psu"] // 4, w=2, psus=8)
    records.to_csv("records.csv", index=False)
    line = "direct records.csv --y y --weight w --estimator expansion --out out.csv"
    assert main(f"{line} --stratum h --psu psu --fpc psus".split()) == 0
    table = pd.read_csv("out.csv")
    assert_allclose(table["estimate"], 2 * 24)
    assert_allclose(table["se"] ** 2, 2 * (1 - 4 / 8) * 4 / 3 * (16 + 4 + 0 + 36))
