"""Each row of the package's table of refusals is met by a real request."""

import numpy as np
import pandas as pd
import pytest

from sae_ssm import EBLUP2, EBLUP3, FayHerriot, RaoYu, TimeSeriesEBLUP
from sae_ssm.components import Constant, RandomWalk
from sae_ssm.refusals import FEATURES, REFUSALS
from tests.panels import panel

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")

DATA = panel(5, 7).assign(x_se=0.1)
PAST, NEW, LAST = (DATA.query(rows) for rows in ("time < 2007", "time == 2007", "time == 2006"))
WIDE = PAST.pivot(index="time", columns="area")
COVARIANCE = {k: pd.DataFrame(np.diag(se**2), se.index, se.index) for k, se in WIDE["se"].items()}
BOUNDED = PAST.assign(estimate=PAST["estimate"].mask(PAST.index == 3))
NOISY = {"exog_se": {"x": "x_se"}}
CENSUS = {"census_time": 2000, "census_coef": [10, 2]}


class Fading(EBLUP2):
    def update(self, params, **kwargs):
        super().update(params, **kwargs)
        self["transition", 2:7, 2:7] = 0.9 * np.eye(5)


def model(kind=EBLUP2, data=PAST, **options):
    return kind.from_formula("estimate ~ x", data, se="se", **options)


def given(*args, **options):
    return (mod := model(*args, **options)).smooth(np.full(len(mod.param_names), 0.3))


def section(**options):
    return given(FayHerriot, LAST.drop(columns="time"), **options)


def two(make=model, **options):
    other = PAST.assign(estimate=PAST["estimate"].to_numpy()[::-1])
    return make(data=pd.concat({"a": PAST, "b": other}, names=["kind"]), series="kind", **options)


def news(results):
    return results.append(NEW).news(results)


REQUESTS = {
    ("family", "transform"): lambda: model(family="gamma", transform="log"),
    ("error_acf", "error_cov"): lambda: model(error_acf=[0.3], error_cov=COVARIANCE),
    ("census", "rao_yu"): lambda: model(RaoYu, **CENSUS),
    ("census", "calendar"): lambda: model(trend=True, **CENSUS),
    ("census", "constant"): lambda: model(TimeSeriesEBLUP, effects=Constant(), **CENSUS),
    ("free", "adjustment"): lambda: given(case=2, seasonal=2).seasonally_adjusted(),
    ("own matrices", "moments"): lambda: model(Fading).fit(method="moments"),
    ("free", "shared"): lambda: model(
        TimeSeriesEBLUP, coefficients="free", effects=RandomWalk() + RandomWalk(shared=True)
    ),
    ("free", "fitted values"): lambda: given(case=2).resid,
    ("family", "news"): lambda: news(given(family="gamma")),
    ("one period", "census"): lambda: section(**CENSUS),
    ("one period", "error_acf"): lambda: section(error_acf=[0.3]),
    ("one period", "error_cov"): lambda: section(error_cov=COVARIANCE),
    ("one period", "calendar"): lambda: section(trend=True),
    ("one period", "spread"): lambda: section(spread=True),
    ("own matrices", "watch"): lambda: given(Fading, robust=True),
    ("one period", "forecast"): lambda: section().forecast(1),
    ("one period", "append"): lambda: section().append(NEW),
    ("series", "wide"): lambda: EBLUP2(WIDE["estimate"], se=WIDE["se"], series="kind"),
    ("series", "census"): lambda: two(**CENSUS),
    ("series", "free"): lambda: two(case=2),
    ("error_corr", "error_cov"): lambda: two(error_corr=0.3, error_cov=COVARIANCE),
    ("series", "kalman"): lambda: two(engine="kalman"),
    ("series", "matrices"): lambda: two()["design"],
    ("series", "projection"): lambda: two(given).forecast(1, exog="forecast"),
    ("both correlations", "backtest"): lambda: two(given, error_acf=0.3, error_corr=0.3).backtest(
        1
    ),
    ("moments", "series"): lambda: two().fit(method="moments"),
    ("moments", "no equations"): lambda: model(region="region").fit(method="moments"),
    ("moments", "autoregression"): lambda: model(RaoYu).fit(method="moments"),
    ("adjusted", "several variances"): lambda: model(EBLUP3).fit(method="amrl"),
    ("own matrices", "family"): lambda: given(Fading, family="gamma"),
    ("own matrices", "backtest"): lambda: given(Fading).backtest(1),
    ("own matrices", "bootstrap"): lambda: given(Fading).estimates(mse="bootstrap"),
    ("own matrices", "projection"): lambda: given(Fading).forecast(1, exog="forecast"),
    ("own matrices", "correlated news"): lambda: news(given(Fading, error_acf=[0.3])),
    ("own matrices", "estimated acf"): lambda: model(Fading, error_acf="estimate").fit(),
    ("own matrices", "bounds"): lambda: given(Fading, BOUNDED, at_least="x"),
    ("one period", "over time"): lambda: section(span=2),
    ("source", "wide"): lambda: EBLUP2(WIDE["estimate"], se=WIDE["se"], source="kind"),
    ("measured", "census"): lambda: model(breaks=[2004], **CENSUS),
    ("measured", "free"): lambda: model(breaks=[2004], case=2),
    ("several rows", "error_cov"): lambda: model(span=2, error_cov=COVARIANCE),
    ("own matrices", "measured"): lambda: model(Fading, breaks=[2004]).fit(method="reml"),
    ("measured", "news"): lambda: news(given(breaks=[2004])),
    ("exog_se", "wide"): lambda: EBLUP2(WIDE["estimate"], se=WIDE["se"], **NOISY),
    ("exog_se", "kalman"): lambda: model(engine="kalman", **NOISY),
    ("exog_se", "matrices"): lambda: model(**NOISY)["design"],
    ("exog_se", "news"): lambda: news(given(**NOISY)),
    ("bounds", "news"): lambda: news(given(data=BOUNDED, at_least="x")),
    ("projection", "simulate"): lambda: given().simulate(1, anchor="end", exog="forecast"),
    ("bootstrap", "sums"): lambda: given().aggregate(mse="bootstrap"),
    ("bootstrap", "dynamic prediction"): lambda: given().get_prediction(
        dynamic=2004, mse="bootstrap"
    ),
}


@pytest.mark.parametrize("row", REFUSALS, ids=lambda row: f"{row.one} + {row.other}")
def test_the_pair_is_refused_in_the_tables_words(row):
    with pytest.raises(row.error) as refusal:
        REQUESTS[row[:2]]()
    assert row.message in str(refusal.value)


def test_every_feature_is_in_a_row():
    assert {name for row in REFUSALS for name in row[:2]} == set(FEATURES)
