"""Replicate weights, ratios and effective sizes."""

import json
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sae_ssm import survey
from sae_ssm.exceptions import EstimationWarning, SAEError
from tests.panels import shared

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.EstimationWarning")
ESTIMATORS = {"total": survey.expansion, "mean": survey.hajek, "ratio": survey.ratio}
NAMES = [f"w{r}" for r in range(8)]
BASE = {"y": "y", "x": "x", "area": "area", "weight": "weight"}


def reference():
    data = pd.read_csv(shared("reference/records.csv"))
    data = data.merge(pd.read_csv(shared("reference/records_replicates.csv")))
    return data, json.loads(shared("reference/replicates.json").read_text())


@pytest.mark.parametrize("centre", ["full", "mean"])
@pytest.mark.parametrize("kind", ["jk1", "jkn", "brr", "fay", "bootstrap", "sdr"])
def test_r_is_reproduced_except_for_its_zeros(kind, centre):
    data, figures = reference()
    names = [name for name in data if name.startswith(f"{kind}_")]
    sample = survey.Sample(
        data,
        **BASE,
        stratum="stratum",
        replicate_weights=names,
        replicate_type=kind,
        replicate_rho=figures[kind].get("rho"),
        replicate_centre=centre,
    )
    for name, expected in figures[kind]["mse_true" if centre == "full" else "mse_false"].items():
        variance = np.array(expected["variance"])
        real = variance > 1e-8
        due = pytest.warns(EstimationWarning, match="replicate|variance is 0 in area")
        with nullcontext() if name == "total" and kind in ("fay", "sdr") else due:
            table = ESTIMATORS[name](sample)
        assert_allclose(table["estimate"], expected["estimate"], rtol=1e-8)
        assert_allclose(table["variance"][real], variance[real], rtol=1e-8)
        empty = (data.groupby("area")[names].sum() == 0).sum(axis=1)
        assert table["empty_replicates"].tolist() == empty.tolist()
        assert_allclose(table["variance"][~real], np.where(empty > 0, np.nan, 0)[~real])


def test_the_linearised_ratio_is_that_of_r():
    data, figures = reference()
    table = survey.ratio(survey.Sample(data, **BASE, stratum="stratum", psu="psu"))
    expected = figures["linearised"]["stratified"]["ratio"]
    assert_allclose(table["variance"], expected["variance"], rtol=1e-8)


def generated(weight="weight", replicated=True, **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": np.arange(360) % 5, "g": np.arange(360) % 2})
    data = data.assign(t=np.arange(360) % 3, x=rng.uniform(1, 3, 360), weight=9.0)
    data["y"] = data["x"] + rng.normal(size=360)
    data[NAMES] = 9 * rng.uniform(0.3, 1.7, (360, 8))
    cells = data[["area", "g"]].drop_duplicates()
    cells = cells.assign(N=rng.integers(90, 140, 10), X=rng.uniform(150, 300, 10))
    if replicated:
        options = {"replicate_weights": NAMES, "replicate_type": "sdr", **options}
    options = {**BASE, "weight": weight, **options}
    return survey.Sample(data, group="g", time="t", population=cells, **options)


@pytest.mark.parametrize(
    "estimator",
    [
        *ESTIMATORS.values(),
        survey.poststratified,
        partial(survey.poststratified, ratio=True),
        survey.synthetic,
        survey.sample_size_dependent,
        partial(survey.mixture, form="ratio_of_means", weights="x", predictive=True),
        lambda s: survey.synthetic(
            s, "regression", covariate=survey.ratio_adjusted(s), coef=(0, 1)
        ),
        lambda s: survey.sample_size_dependent(s, synthetic=survey.synthetic(s, "ratio")),
        lambda s: survey.composite(survey.poststratified(s), survey.synthetic(s)[::-1], 0.3),
    ],
)
def test_a_variance_is_the_spread_of_separate_runs(estimator):
    table = estimator(generated())
    runs = [estimator(generated(name, False))["estimate"] for name in NAMES]
    assert_allclose(table["variance"], sum((run - table["estimate"]) ** 2 for run in runs) / 2)


def test_the_regression_keeps_its_weights():
    direct = survey.poststratified(generated()).xs(0, level="t")
    x, w = direct["X"], direct["variance"] ** -0.5
    runs = [survey.poststratified(generated(n, False)).xs(0, level="t") for n in NAMES]
    full, *lines = (np.polyval(np.polyfit(x, r["estimate"], 1, w=w), x) for r in [direct, *runs])
    found = survey.synthetic(generated(), "regression").xs(0, level="t")
    assert_allclose(found["variance"], np.sum((lines - full) ** 2, axis=0) / 2, rtol=1e-6)


def test_a_changed_table_gives_no_variance():
    changed = survey.synthetic(generated())
    changed["estimate"] *= 2
    with pytest.warns(EstimationWarning, match="no variance, since synthetic"):
        assert "variance" not in survey.composite(survey.expansion(generated()), changed, 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_type": None}, "needs replicate_type"),
        ({"replicate_type": "fay"}, "needs replicate_rho"),
        ({"replicate_type": "jkn"}, "needs the strata"),
        ({"replicate_scale": [1, 2]}, "each of the 8"),
        ({"replicate_weights": ["x", "y"]}, "If they are factors"),
        ({"replicate_weights": ["weight", "w1"]}, "two or more.*the full weight"),
        ({"psu": "g"}, "Leave out psu"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(SAEError, match=message):
        generated(**options)


@pytest.mark.parametrize("estimator", [survey.kott, survey.error_covariance])
def test_estimators_that_need_psus_refuse(estimator):
    with pytest.raises(SAEError, match="replicate_weights="):
        estimator(generated())


@pytest.mark.parametrize(
    ("estimator", "family"),
    [("hajek", "binomial"), ("ratio", "binomial"), ("hajek", "gamma"), ("expansion", "poisson")],
)
def test_effective_sizes_give_the_true_variance(estimator, family):
    rng, psu = np.random.default_rng(1), np.arange(240_000) // 3
    x = rng.random(len(psu)) < (0.6 if estimator == "ratio" else 1)
    level = rng.beta(1, 19, 80_000)[psu]
    y = rng.gamma(4, 1 + level) if family == "gamma" else x * (rng.random(len(psu)) < level)
    data = pd.DataFrame({"area": psu // 40, "psu": psu, "x": x, "y": y})
    sample = survey.Sample(data.assign(weight=rng.uniform(1, 9, len(psu))), **BASE, psu="psu")
    found = getattr(survey, estimator)(sample)["estimate"]
    mu, n = found.mean(), survey.effective_size(sample, estimator, family)
    spread = {"binomial": mu * (1 - mu), "gamma": mu**2, "poisson": mu}[family]
    assert n.notna().all() and np.mean(spread / n) == pytest.approx(found.var(), rel=0.12)


def paired_factors():
    row = np.arange(600)
    data = pd.DataFrame({"area": row % 3, "w": 10.0, "flag": 1 * (row % 7 > 0)})
    data["y"] = np.random.default_rng(0).normal(size=600)
    factors = {f"r{h}": np.where(row // 30 == h, 2.0 * (row // 15 % 2), 1) for h in range(20)}
    return data.assign(**factors), list(factors)


@pytest.mark.parametrize("kind", ["jk2", "sdr"])
def test_a_flag_among_factors_is_left_out(kind):
    data, names = paired_factors()
    if kind == "sdr":
        data[names] = np.random.default_rng(0).choice([1, 1, 0.293, 1.707], (600, 20))
    options = {"y": "y", "area": "area", "weight": "w", "replicate_factors": True}
    right = survey.Sample(data, replicate_weights=names, replicate_type=kind, **options)
    with pytest.warns(EstimationWarning, match="'flag' is a flag"):
        found = survey.Sample(
            data, replicate_weights=["flag", *names], replicate_type=kind, **options
        )
    assert survey.expansion(found).equals(survey.expansion(right))


def test_a_paired_jackknife_under_another_name_is_recognised():
    data, names = paired_factors()
    options = {"y": "y", "area": "area", "weight": "w", "replicate_factors": True}
    with pytest.warns(EstimationWarning, match="give replicate_type='jk2'"):
        survey.Sample(data, replicate_weights=names, replicate_type="brr", **options)
