"""A saved file from someone else opens no other file and asks for little, and a sound one loads."""

import contextlib
import gzip
import json
import sys
import tracemalloc
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import scipy.special
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_ssm
from sae_ssm.components import AR1, Constant, Seasonal
from sae_ssm.data.specification import Specification
from sae_ssm.exceptions import FileFormatError, SAEError, SizeError
from tests.panels import panel

DATA = panel(12).assign(
    z=lambda d: d["se"] + 1,
    k=lambda d: np.arange(len(d)) % 7 * 10**6 + 1,
    day=lambda d: pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(len(d)) * 5, "D"),
    code=lambda d: d["region"] + "-" + (d.index % 5).astype(str),
    long=lambda d: d["region"] * 300,
)
RING = {f"{k:03d}": [f"{(k + 1) % 12:03d}"] for k in range(12)}
OPENED = []
sys.addaudithook(
    lambda event, args: event == "open" and "harmless" in str(args[0]) and OPENED.append(args[0])
)


class Scaled(sae_ssm.TimeSeriesEBLUP):
    def __init__(self, endog, exog=None, label="", **options):
        super().__init__(endog, exog, **options)
        self.label = label

    def loglike(self, *args, **kwargs):
        return super().loglike(*args, **kwargs)


def smoothed(terms="x", data=DATA, kind=sae_ssm.TimeSeriesEBLUP, **options):
    scope = {"pd": pd, "scipy": scipy, "NAMES": {"a": 1.0, "b": 4.0, "c": 2.0}}
    model = kind.from_formula(f"estimate ~ {terms}", data, se="se", eval_env=scope, **options)
    return model.smooth(np.full(len(model.param_names), 0.5))


@pytest.fixture
def marker(tmp_path):
    (path := tmp_path / "harmless.csv").write_text("area,neighbour\n000,001\n")
    OPENED.clear()
    yield str(path)
    assert not OPENED


@pytest.fixture
def edited(tmp_path):
    @contextlib.contextmanager
    def editing(results):
        results.save(editing.path)
        record = json.loads(gzip.decompress(editing.path.read_bytes()))
        yield record
        editing.path.write_bytes(gzip.compress(json.dumps(record).encode()))

    editing.path = tmp_path / "model.sae"
    return editing


@contextlib.contextmanager
def within(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("option", [field.name for field in fields(Specification)])
def test_no_option_is_a_path(edited, marker, option):
    with edited(smoothed()) as record:
        record["options"][option] = marker
    with contextlib.suppress(SAEError):
        sae_ssm.load(edited.path)


@pytest.mark.parametrize("trusted", [False, True])
def test_a_components_neighbours_are_no_path(edited, marker, trusted):
    with edited(smoothed(effects=Constant(neighbours=True) + AR1(), neighbours=RING)) as record:
        del record["options"]["neighbours"]
        record["options"]["effects"][0][2]["dict"].append(["neighbours", marker])
    with pytest.raises(FileFormatError, match="graph of its own"):
        sae_ssm.load(edited.path, trusted=trusted)


def test_a_subclass_gets_no_path(edited, marker):
    scope = {"Scaled": Scaled}
    smoothed(kind=Scaled, label="per/1000").save(edited.path)
    assert sae_ssm.load(edited.path, scope).model.label == "per/1000"
    smoothed(kind=Scaled, label=[{"file": marker}]).save(edited.path)
    with pytest.raises(FileFormatError, match="path.*Scaled.*trusted=True"):
        sae_ssm.load(edited.path, scope)
    assert sae_ssm.load(edited.path, scope, trusted=True).model.label == [{"file": marker}]


@pytest.mark.parametrize(
    "code",
    [
        "pd.Timestamp('2020', tz='dateutil/MARKER').day",
        "pd.Timestamp(2020, 1, 1, 0, 0, 0, 0, 'dateutil/MARKER').day",
        "region.map(pd.Timestamp, tz='dateutil/MARKER')",
        "pd.Categorical(x, None, None, 'datetime64[ns, dateutil/MARKER]')",
        "x.astype('datetime64[ns, dateutil/MARKER].int')",
        "pd.to_datetime(x).dt.month_name('MARKER')",
        "np.linspace(np.linspace(0, 1, 1000), 1, 1000).mean()",
        "np.add(list(region.str.split()), x)",
        "np.array([x]) + x",
        "bs(bs(x, df=9), df=9)",
        "te(cr(x, df=50), cr(x, df=50))",
        "bs(x, knots=np.linspace(2, 3, 1000))",
        "x[[0, 0]] + x[[0, 0]]",
        "x.map(x.add)",
        "x.where(x > 0, np.cumsum)",
        "region.mul(999999999)",
        "np.multiply(region, 999999999)",
        "np.mod(region + '%999999999d', 1)",
        "np.cumsum(region)",
        "np.sum(x.values, None, 'U99999999')",
        "region.str.replace('', 'a' * 99)",
        "region.str.replace('', '0123456789012345678').str.replace('', '0123456789012345678')",
        "region.replace(['', ''], ['aa', 'aa'], regex=True)",
        "(region.str if 1 else 0).replace({'': 'aa'})",
        "x.astype(object).round(-999999999)",
        "pd.cut(x, 2, precision=999999999)",
        "region.str.contains('(?x)(a*) *b')",
    ],
)
def test_a_formula_that_could_open_a_file_or_grow(edited, marker, code):
    with edited(smoothed("x + region")) as record:
        record["formula"]["text"] = f"estimate ~ I(I({code.replace('MARKER', marker)}))"
        record["formula"]["modules"] = {"pd": "pandas"}
    with within(30), pytest.raises(FileFormatError, match="formula.*trusted=True"):
        sae_ssm.load(edited.path)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x.add(z)", lambda d: d.x + d.z),
        ("x.mul(z).divide(2).rsub(1)", lambda d: 1 - d.x * d.z / 2),
        ("x.pow(2, fill_value=0)", lambda d: d.x * d.x),
        ("k.mod(11).floordiv(2)", lambda d: d.k % 11 // 2),
        ("np.log(k.pow(4))", lambda d: 4 * np.log(d.k)),
        ("np.log(k.mul(k).mul(k))", lambda d: 3 * np.log(d.k)),
        ("np.log(pow(k, 4))", lambda d: 4 * np.log(d.k)),
        ("sum([x, z])", lambda d: d.x + d.z),
        ("np.mean([x, z], axis=0)", lambda d: (d.x + d.z) / 2),
        (
            "np.select([x > 3, x > 2], [x, z], default=0)",
            lambda d: np.where(d.x > 3, d.x, d.z * (d.x > 2)),
        ),
        ("x.round(1).clip(upper=3)", lambda d: np.minimum(np.round(d.x, 1), 3)),
        ("x.map(np.exp).to_numpy(float)", lambda d: np.exp(d.x)),
        ("scipy.special.expit(Q('x'))", lambda d: 1 / (1 + np.exp(-d.x))),
        ("region.map(NAMES)", lambda d: np.tile(np.repeat([1, 4, 2], 6), 4)),
        ("code.str.split('-').str[1].astype(int)", lambda d: d.index % 5),
        ("code.str.extract(r'(\\d+)').astype(float)", lambda d: d.index % 5),
        ("day.dt.isocalendar().week.astype(int)", lambda d: d.index * 5 // 7 + 1),
        ("I((day - pd.Timestamp('2001-01-01')).dt.days)", lambda d: d.index * 5),
        ("bs(x, degree=1, df=1).values[:, 0]", lambda d: (d.x - d.x.min()) / np.ptp(d.x)),
        ("C(long, [[0], [1], [5]])", lambda d: np.tile(np.repeat([0, 1, 5], 6), 4)),
    ],
)
def test_ordinary_arithmetic_loads(tmp_path, term, expected):
    smoothed(term).save(tmp_path / "model")
    covariate = sae_ssm.load(tmp_path / "model").model.exog[..., 1].T.ravel()
    assert_allclose(covariate, expected(DATA), atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "standardize(bs(x, knots=np.quantile(x, [0.3, 0.6])))",
        "C(region, Treatment(reference='b')) * center(x) + C(time, Poly)",
        "pd.cut(x, [-9, 3, 9], labels=['low', 'high']) + region.replace({'a': 'b'}):z",
    ],
)
def test_splines_and_contrasts_load(tmp_path, terms):
    (results := smoothed(terms)).save(tmp_path / "model")
    assert_frame_equal(sae_ssm.load(tmp_path / "model").estimates(), results.estimates())


def column(record, name, table="data"):
    stored = record["formula"]["training"] if table == "training" else record["data"]
    return dict(stored["table"][0])[name]


def stray_period(record):
    column(record, "time")["values"][-1] = 4000
    record["options"]["freq"] = 1


def many_categories(record):
    record["formula"]["text"] = "estimate ~ C(x * 2, Poly)"
    column(record, "x", "training")["values"] = list(range(30_000))


def many_covariates(record):
    record["formula"], record["covariates"] = None, ["x"] * 20_000


def long_label(record):
    record["data"]["table"][0] = [
        ["note", {"codes": [0] * 10**5, "labels": ["a" * 10**5], "ordered": None}]
    ]


def many_rows(record):
    record["formula"]["text"] = "estimate ~ bs(x, df=100)"
    column(record, "x", "training")["values"] = [0, 1] * 200_000


@pytest.mark.parametrize(
    "edit", [stray_period, many_categories, many_covariates, long_label, many_rows]
)
def test_a_small_file_cannot_ask_for_much(edited, edit):
    with edited(smoothed()) as record:
        edit(record)
    with within(60), pytest.raises(SizeError, match="out of proportion.*trusted=True"):
        sae_ssm.load(edited.path)


def test_trust_lifts_the_ration_and_it_ends_with_the_load(tmp_path):
    rows = DATA.query("area < '003'").assign(time=lambda d: (d["time"] - 2001) * 250)
    results = smoothed(data=rows, freq=1)
    results.save(tmp_path / "model", columns=[])
    with pytest.raises(SizeError, match="1,251 periods.*trusted=True"):
        sae_ssm.load(tmp_path / "model")
    assert smoothed(data=rows, freq=1).nobs == 18
    assert sae_ssm.load(tmp_path / "model", trusted=True).nobs == 18


def test_interactions_are_counted_before_they_are_made(edited):
    with edited(smoothed()) as record:
        record["formula"]["text"] = "estimate ~ C(x):C(x + 1):C(x + 2):C(x + 3)"
    with within(30), pytest.raises(FileFormatError, match="formula.*trusted=True"):
        sae_ssm.load(edited.path)


@pytest.mark.parametrize(
    "change",
    [
        {"params": [0.5]},
        {"params": [1e308, 1e308]},
        {"free": [True]},
        {"method": "other"},
        {"first_period": 6},
        {"carried": [[[1.0]], [[[1.0]]], [[0.0]]]},
    ],
)
def test_a_fit_that_is_not_the_models(edited, change):
    with edited(smoothed()) as record:
        record.update(change)
    with pytest.raises(FileFormatError, match="damaged"):
        sae_ssm.load(edited.path)


@pytest.mark.parametrize(("name", "value"), [("period", 10**9), ("period", -2), ("drift", 10**9)])
def test_a_season_that_no_model_has(edited, name, value):
    with edited(smoothed(effects=Constant() + Seasonal(2))) as record:
        record["options"]["effects"][1][2]["dict"].append([name, value])
    with within(30), pytest.raises(SAEError, match="season|switch"):
        sae_ssm.load(edited.path)
