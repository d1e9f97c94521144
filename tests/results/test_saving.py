"""Saved models."""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_ssm
from sae_ssm.cli.main import main
from sae_ssm.exceptions import FileFormatError, SAEWarning, SpecificationError
from tests.oracle import Oracle
from tests.panels import model, panel

DATA = panel(12, holes=True).assign(band=lambda d: pd.cut(d["size"], 2), flag=lambda d: d["x"] > 3)
PAST, NEW = DATA[DATA["time"] < 2006], panel(12).query("time == 2006").assign(flag=True)
KNOTS = [3.0]
MODELS = {
    "stateful": lambda: model(
        PAST,
        covariates=("center(x)", "region", "flag", "np.maximum(x, KNOTS[0])"),
        eval_env=globals(),
        coefficients="common",
    ).fit(),
    "no covariate": lambda: model(PAST, covariates=(), transform="logit").fit(method="ml"),
    "census": lambda: model(
        PAST, census_time=1999, census_coef={"Intercept": 9, "x": 2}, effect_scale="size"
    ).fit(),
    "fixed": lambda: sae_ssm.RaoYu.from_formula(
        "estimate ~ x", PAST, se="se", error_acf=[0.2]
    ).fit_constrained({"ar.effect": 0.5}),
    "extended": lambda: model(PAST[PAST["time"] < 2005]).fit().extend(PAST[PAST["time"] == 2005]),
    "given": lambda: model(PAST, "common", engine="kalman").smooth([1, 0.5]),
}


@pytest.mark.filterwarnings("ignore:1 area.s. of 2004 have no row")
@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_is_the_same_and_forecasts_and_appends(name, tmp_path):
    res = MODELS[name]()
    res.save(tmp_path / "model.sae")
    again = sae_ssm.load(tmp_path / "model.sae")
    assert type(again.model) is type(res.model) and str(again.summary()) == str(res.summary())
    assert_frame_equal(again.estimates(), res.estimates(), check_exact=True)
    assert_frame_equal(again.forecast(exog=NEW), res.forecast(exog=NEW))
    assert_frame_equal(
        again.append(NEW, refit=True).estimates(), res.append(NEW, refit=True).estimates()
    )


def test_a_model_from_arrays(tmp_path):
    res = sae_ssm.FayHerriot(NEW["estimate"].to_numpy(), NEW[["x"]].to_numpy(), se=1.0).fit()
    res.save(tmp_path / "model")
    assert_frame_equal(sae_ssm.load(tmp_path / "model").estimates(), res.estimates())


def test_a_function_of_the_users_is_not_stored(tmp_path):
    scope = {"half": lambda x: x / 2}
    res = model(PAST, covariates=("half(x)",), eval_env=scope).fit()
    res.save(tmp_path / "model")
    with pytest.raises(SpecificationError, match="eval_env={'half': half}"):
        sae_ssm.load(tmp_path / "model")
    assert_frame_equal(sae_ssm.load(tmp_path / "model", scope).estimates(), res.estimates())


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "model"
    model(PAST).fit().save(path)
    whole = path.read_bytes()
    record = json.loads(gzip.decompress(whole))
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    for content, message in [
        (whole[:-9], "damaged"),
        (flipped, "damaged"),
        (b"area,time\n", "damaged"),
        (gzip.compress(b"[1]"), "damaged"),
        (gzip.compress(json.dumps({**record, "version": 99}).encode()), "version 99.*Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(FileFormatError, match=message):
            sae_ssm.load(path)


def test_format_1_still_opens():
    """The file holds generated data, and must never be rewritten."""
    res = sae_ssm.load(Path(__file__).parents[1] / "data" / "format1.sae")
    rows = res.model._panel.table.assign(time=lambda d: d["time"].astype("int64"))
    rows = rows.assign(x=rows["x"] - rows["x"].mean())
    params = {name.replace("center(x)", "x"): value for name, value in res.params.items()}
    oracle = Oracle(
        rows, ["x"], params, "random_walk", "random_walk", error_acf=[0.3], effect_scale="size"
    )
    assert (res.method, res.fixed_params, res.nobs) == ("reml", ["sigma2.coef.Intercept"], 40)
    assert_allclose(
        res.estimates(mse="naive")[["estimate", "mse"]], np.c_[oracle.mean, oracle.variance]
    )
    future = pd.DataFrame({"area": rows["area"].unique(), "time": "2021Q2", "x": 3.0})
    assert res.forecast(exog=future).shape == (1, 8)


@pytest.mark.parametrize(
    "term",
    [
        "I(x + open(MARKER, 'w').write(''))",
        "x.to_csv(MARKER)",
        "x.apply('to_csv', args=(MARKER,))",
        "np.save(MARKER, x)",
        "x.values.tofile(MARKER)",
        "x.__class__",
        "Q('__builtins__')",
        "np.ones(5)",
        "_exact('neg', x)",
        "bs(x, df=101)",
        "I(x.values[:, None] * x.values)",
        "x.astype('U9')",
    ],
)
def test_a_formula_off_the_list_is_not_run(term, tmp_path):
    path, marker = tmp_path / "model", tmp_path / "marker"
    model(PAST).fit().save(path)
    record = json.loads(gzip.decompress(path.read_bytes()))
    record["formula"]["constants"] = {"_exact": 1}
    record["formula"]["text"] = "estimate ~ " + term.replace("MARKER", repr(str(marker)))
    path.write_bytes(gzip.compress(json.dumps(record).encode()))
    with pytest.raises(FileFormatError, match="formula.*trusted=True"):
        sae_ssm.load(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=4)",
        "x:C(region, Sum)",
        "I((x - x.mean()) ** 2)",
        "I((x > 3).astype(int))",
        "pd.qcut(x, 2, labels=False)",
    ],
)
def test_ordinary_formulas_need_no_trust(term, tmp_path):
    res = model(PAST, "common", covariates=(term,), eval_env={"pd": pd}).smooth([1, 0.5])
    res.save(tmp_path / "model")
    assert_frame_equal(sae_ssm.load(tmp_path / "model").estimates(), res.estimates())


def test_trust_and_chosen_columns(tmp_path):
    res = model(PAST, covariates=("x.apply('sqrt')",)).fit()
    res.save(tmp_path / "model", columns=["flag"])
    again = sae_ssm.load(tmp_path / "model", trusted=True)
    assert_frame_equal(again.estimates(), res.estimates())
    assert set(again.model._panel.table) == {"area", "time", "estimate", "se", "x", "flag"}


def test_a_first_release_file_with_ambiguous_labels_opens_as_it_was_fitted():
    with pytest.warns(SAEWarning, match="read as months"):
        res = sae_ssm.load(Path(__file__).parents[1] / "data" / "format1_numbered.sae")
    assert res.model.nobs == 14 and res.llf == pytest.approx(-131.2711785)


def test_format_3_still_opens(tmp_path):
    """Generated counts, benchmarked by the command line. The file must never be rewritten."""
    res = sae_ssm.load(shutil.copy(Path(__file__).parents[1] / "data" / "format3.sae", tmp_path))
    assert res.llf == pytest.approx(-124.124504) and res.findings["kind"].tolist() == ["benchmark"]
    assert_allclose(
        res.estimates().loc[("001", 2021), ["estimate", "se"]], [0.0393419, 0.0122142], 1e-4
    )
    rows = sae_ssm.datasets.load_rates().query("area <= '012' and time == 2024")
    rows.assign(events=(rows["rate"] * rows["n"] / 100).round()).to_csv(tmp_path / "new.csv")
    (tmp_path / "t.csv").write_text("time,total\n2024,0.075\n")
    files = [str(tmp_path / name) for name in ("format3.sae", "new.csv", "t.csv")]
    assert main(["update", *files[:2], "--benchmark", files[2]]) == 0
    assert set(pd.read_csv(tmp_path / "out-2024-totals.csv")["region"]) == {"A", "B"}


def test_format_2_still_opens():
    """The file holds generated data, and must never be rewritten. The figures are its fit's."""
    res = sae_ssm.load(Path(__file__).parents[1] / "data" / "format2.sae")
    table = res.estimates()
    assert res.llf == pytest.approx(-181.10129) and res.selection["kept"].iloc[0]
    assert_allclose(table["estimate"].iloc[[0, -1]], [36.69836, 43.11093], 1e-5)
    assert table["name"].iloc[0] == "Generated 0" and "sar.near" in res.params
    assert len(res.seasonally_adjusted()) == 81
