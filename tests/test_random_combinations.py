"""A family, components, options and a result method at random.

Each gives dense GLS's answer, and the same again after `save`, `load` and `append`, unless
`refusals.REFUSED` lists it. SAE_SSM_CASES sets how many cases are drawn.
"""

import os
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sae_ssm
from sae_ssm.components import AR1, Constant, Independent, RandomWalk, Trend
from tests import dense
from tests.panels import factor_by_pattern, grid
from tests.refusals import ADJUSTED, Request, answer, listed

pytestmark = [
    pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning"),
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"),
]
CASES = range(int(os.environ.get("SAE_SSM_CASES", 80)))
Z = special.ndtri(0.975)
#: Each scale's link, its inverse and its slope.
LINKS = {
    None: (lambda y: y, lambda eta: eta, np.ones_like),
    "log": (np.log, np.exp, lambda y: 1 / y),
    "logit": (special.logit, special.expit, lambda y: 1 / (y * (1 - y))),
}
SCALES = {"binomial": "logit", "poisson": "log", "gamma": "log"}


@pytest.fixture(autouse=True)
def sparse_in_every_fourth(request, monkeypatch):
    if (
        getattr(request.node, "callspec", None)
        and request.node.callspec.params.get("seed", 0) % 4 == 1
    ):
        factor_by_pattern(monkeypatch)


@dataclass
class Case:
    """Generated data on a grid of nine areas, whose last period has covariates only."""

    data: pd.DataFrame
    kind: type
    options: dict
    rng: np.random.Generator

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)

        def pick(*values):
            return values[rng.integers(len(values))]

        periods, options = pick(1, 4, 5, 9), {"se": "se"}
        sampling = pick({}, {}, {"transform": "log"}, {"transform": "logit"}, *[None] * 3)
        options |= {"family": pick(*SCALES)} if sampling is None else sampling
        chances = [
            (0.35, "series", "series"),
            (0.3, "region", "region"),
            (0.15, "neighbours", grid(3)),
            (0.15, "size", "size"),
            (0.15, "effect_scale", "scale"),
            (0.2, "offset", "known"),
            (0.2, "names", "name"),
            (0.2, "engine", pick("kalman", "blocks")),
            (0.3 * (periods > 1), "error_acf", [0.4]),
            (0.15 * (periods > 1), "trend", True),
            (0.4 * (periods > 8), "seasonal", 4),
        ]
        options |= {name: value for chance, name, value in chances if rng.random() < chance}
        if "neighbours" in options and seed % 3:
            options["spatial"] = "bym2"
        if "series" in options:
            options |= {"series_corr": pick("each", "each", "common", "none")}
            options |= pick({}, {"error_corr": 0.4}, {"error_corr": -0.3})
        if periods > 1:
            laws = [Constant, Independent, RandomWalk, AR1, Trend]
            sharing = [{}, {}, {}, {"by": "region"}, {"shared": True}]
            own = sum(pick(*laws)(name=f"c{i}", **pick(*sharing)) for i in range(pick(1, 2, 3)))
            options["effects"] = pick("independent", "random_walk", "rao_yu", "dynamic", own, own)
            options["coefficients"] = pick("common", "common", "random_walk", "random_walk", "free")
            if options["coefficients"] == "random_walk":
                options |= pick({}, {"moving": "Intercept"})
        data = cls._data(rng, periods, pick(2, 2, 3) if "series" in options else 1, options)
        kind = sae_ssm.TimeSeriesEBLUP if periods > 1 else sae_ssm.FayHerriot
        return cls(data, kind, options, rng)

    @staticmethod
    def _data(rng, periods, series, options):
        area, s, t = np.indices((9, series, periods + (periods > 1))).reshape(3, -1)
        x, known = rng.normal(size=len(t)), rng.normal(0, 0.1, len(t))
        eta = -0.5 + 0.3 * x + rng.normal(0, 0.4, 9)[area] + rng.normal(0, 0.2, len(t)) + 0.3 * s
        data = pd.DataFrame({"area": area, "series": np.array(list("abc"))[s], "t": t, "x": x})
        data = data.assign(known=known, region=area // 3, name=[f"place {k}" for k in area])
        data = data.assign(size=rng.lognormal(size=9)[area], scale=rng.uniform(0.5, 2, 9)[area])
        if periods > 1:
            data["time"] = pd.period_range("2001Q1", periods=periods + 1, freq="Q")[t]
        _, inverse, slope = LINKS[SCALES.get(options.get("family"), options.get("transform"))]
        sd = rng.uniform(0.15, 0.4, len(t))
        y = inverse(eta + sd * rng.normal(size=len(t)))
        seen = (t < periods) & (rng.random(len(t)) > 0.1)
        return data.assign(
            estimate=np.where(seen, y, np.nan), se=sd / slope(y), weight=rng.uniform(1, 3, len(t))
        )

    @property
    def past(self):
        return self.data[(self.data["t"] < self.data["t"].max()) | (self.data["t"] == 0)]

    def model(self, data=None):
        data = self.past if data is None else data
        return self.kind.from_formula("estimate ~ x", data, **self.options)

    def request(self, data=None, **more):
        return Request(self.past if data is None else data, ("x",), self.options, **more)

    def fitted(self, model):
        """Results by a random method, and by REML if that method is not for this model."""
        plain = self.past.assign(se=1.0)
        oracle = partial(dense.solve, plain, model._panel.components, options=self.options)
        others = ["moments", "ml", *ADJUSTED * (self.kind is sae_ssm.FayHerriot)]
        for method in dict.fromkeys([str(self.rng.choice(["reml", *others])), "reml"]):
            request = self.request(method=method, names=model.param_names, oracle=oracle)
            if (results := answer("fit", request, partial(model.fit, method=method))) is not None:
                return results
        return None

    def given(self, model):
        """Results at random parameters, some of them 0."""
        ranges = {"sigma2": (-0.02, 0.12), "damping": (0.2, 0.9)}
        values = [
            self.rng.uniform(*ranges.get(n.split(".")[0], (-0.8, 0.8))) for n in model.param_names
        ]
        variances = [name.startswith("sigma2") for name in model.param_names]
        return model.smooth(np.where(variances, np.maximum(values, 0), values))

    @property
    def link(self):
        return LINKS[SCALES.get(self.options.get("family"), self.options.get("transform"))]

    def on_link_scale(self, table):
        """The mean and the variance that a table's intervals stand for."""
        lower, upper = (self.link[0](table[end].to_numpy()) for end in ("lower", "upper"))
        return (lower + upper) / 2, ((upper - lower) / (2 * Z)) ** 2

    def oracle(self, results, data, table=None):
        """Under a family, for the working data about `table`, which must then be a fixed point."""
        y, se, family = (
            data["estimate"].to_numpy(),
            data["se"].to_numpy(),
            self.options.get("family"),
        )
        link, inverse, slope = self.link
        z, sd = link(y), se * slope(y)
        if family is not None:
            mean, variance = self.on_link_scale(table)
            nodes, weights = special.roots_hermitenorm(40)
            mu = inverse(mean[:, None] + np.sqrt(variance)[:, None] * nodes)
            weights = weights / weights.sum()
            if family == "gamma":
                z, sd = mean + y * ((1 / mu) @ weights) - 1, se / y
            else:
                w = (1 / slope(mu)) @ weights
                z, sd = mean + (y - mu @ weights) / w, se * np.sqrt(slope(y) / w)
        offset = data["known"].to_numpy() * ("offset" in self.options)
        components = results.model._panel.components
        working = data.assign(estimate=z - offset, se=sd)
        oracle = dense.solve(working, components, results.params, self.options)
        oracle.mean += offset
        return oracle

    def check(self, table, oracle, rows=slice(None)):
        mean, variance = self.on_link_scale(table)
        assert_allclose(mean[rows], oracle.mean[rows], atol=1e-5)
        assert_allclose(variance[rows], oracle.variance[rows], rtol=1e-4, atol=1e-9)

    def check_sums(self, results, found, weights):
        """`weights` has a row for each sum, and a column for each cell."""
        table = results.estimates(mse="naive")
        scaled = weights * np.sqrt(table["mse"].to_numpy() / self.on_link_scale(table)[1])
        covariance = self.oracle(results, self.past, table).cov
        assert_allclose(found["estimate"], weights @ table["estimate"], atol=1e-9)
        assert_allclose(found["mse"], np.diag(scaled @ covariance @ scaled.T), rtol=1e-4, atol=1e-9)

    def members(self, index, lag=0):
        """For each label of a table, which cells are in it, less those `lag` periods before."""
        labels, data = index.to_frame(), self.past
        names = [name for name in labels if name in data and labels[name].iloc[0] != "all"]

        def among(shift):
            inside = np.ones((len(labels), len(data)))
            for name in names:
                values = data[name] + shift if name == "time" else data[name]
                inside *= labels[name].to_numpy(object)[:, None] == values.to_numpy(object)
            return inside

        return among(0) - among(lag) * bool(lag)


def smoothed(case, results):
    table = results.estimates(mse="naive")
    case.check(table, oracle := case.oracle(results, case.past, table))
    if "family" not in case.options and results.method in ("given", "reml", "moments"):
        # The oracle's columns of a trend or a season are the package's up to a change of unit 1.
        assert results.llf == pytest.approx(oracle.reml, abs=1e-5)
    return results.estimates()


def filtered(case, results):
    data, table = case.past, results.estimates("filtered", "naive")
    t = max(data["t"].max() - 1, 0)
    early, now = (data["t"] <= t).to_numpy(), (data["t"] == t).to_numpy()
    if t >= 3:  # enough to determine a trend or a season
        about = case.model(data[early]).smooth(results.params).estimates(mse="naive")
        case.check(table[now], Rows(case.oracle(results, data[early], about), now[early]))
    return results.estimates("filtered")[now]


@dataclass
class Rows:
    oracle: object
    rows: np.ndarray
    mean = property(lambda self: self.oracle.mean[self.rows])
    variance = property(lambda self: self.oracle.variance[self.rows])


def forecast(case, results):
    ahead = (case.data["t"] > case.past["t"].max()).to_numpy()
    table = results.get_forecast(1, exog=case.data[ahead], mse="naive").summary_frame()
    whole = pd.concat([results.estimates(mse="naive"), table]).sort_index()
    case.check(whole, case.oracle(results, case.data, whole))
    return results.get_forecast(1, exog=case.data[ahead]).aggregate("region", "weight")


def totals(case, results):
    found = results.aggregate("region", "weight", mse="naive")
    case.check_sums(results, found, case.members(found.index) * case.past["weight"].to_numpy())
    return results.aggregate(weights="weight", mean=True)


def changes(case, results):
    found = results.change(2, mse="naive")
    case.check_sums(results, found, case.members(found.index, 2))
    found = results.change(by="region", weights="weight", mse="naive")
    case.check_sums(results, found, case.members(found.index, 1) * case.past["weight"].to_numpy())
    return results.change()


def contrasts(case, results):
    contrast, lag = {"a": 1, "b": -2}, int("time" in case.data)
    signs = case.past["series"].map(contrast).fillna(0).to_numpy()
    found = results.across_series(contrast, mse="naive")
    case.check_sums(results, found, case.members(found.index) * signs)
    found = results.across_series(by="region", weights="weight", lag=lag, mse="naive")
    case.check_sums(results, found, case.members(found.index, lag) * case.past["weight"].to_numpy())
    return results.across_series(contrast, weights="weight", mean=True)


def benchmarked(case, results):
    target = 1.02 * results.aggregate("region", "weight")["estimate"]
    found = results.benchmark(target, "weight", "mse", by="region", totals_variance=0)
    weights = case.members(target.index) * case.past["weight"].to_numpy()
    assert_allclose(weights @ found["estimate"], target)
    return found


def parts(case, results):
    table = results.components()
    keys = table.index.names[1:]
    mean = case.on_link_scale(results.estimates(mse="naive"))[0]
    assert_allclose(table["estimate"].groupby(keys).sum(), mean, atol=1e-7)
    return table


def adjusted(case, results):
    found = case.on_link_scale(results.seasonally_adjusted(mse="naive"))[0]
    table, mean = results.components(), case.on_link_scale(results.estimates(mse="naive"))[0]
    seasons = table["estimate"][table.index.get_level_values(0).str.endswith("seasonal")]
    assert_allclose(found, mean - seasons.groupby(table.index.names[1:]).sum(), atol=1e-7)
    return results.seasonally_adjusted()


def draws(case, results):
    mean, variance = case.on_link_scale(results.estimates(mse="naive"))
    values = case.link[0](results.draws(1000, rng=0, mse="naive").to_numpy())
    assert np.all(np.abs(values.mean(axis=1) - mean) < 5 * np.sqrt(variance / 1000) + 1e-6)
    assert_allclose(values.var(axis=1), variance, rtol=0.25)
    assert results.simulate(repetitions=2, rng=0).count().sum() == 2 * len(mean)
    return results.coefficients()


def backtest(case, results):
    found, data = results.backtest(1, refit=False), case.past
    last = data["t"] == data["t"].max()
    if case.options.get("coefficients") != "free":
        hidden = case.model(data.assign(estimate=data["estimate"].mask(last)))
        error = hidden.smooth(results.params).estimates()["estimate"].to_numpy() - data["estimate"]
        assert_allclose(found["bias"], error[last].groupby(data["series"]).mean(), atol=1e-6)
    return results.backtest(1, refit=False, by="region")


def checks(case, results):
    assert "Variance components" in str(results.summary())
    found = results.diagnostics(by="region")
    pvalues = found.tests["pvalue"].dropna()
    assert len(pvalues) and pvalues.between(0, 1).all()
    assert found.precision.loc["direct", "cells"] == case.past["estimate"].count() == results.nobs
    return found.residuals.to_frame()


METHODS = [smoothed, filtered, forecast, totals, changes, contrasts, benchmarked, parts, draws]
METHODS += [adjusted, backtest, checks]


def table_of(method, case, results):
    table = method(case, results).select_dtypes("number")
    assert table.size
    assert np.isfinite(table.filter(["estimate", "mse", "lower", "upper"])).all(axis=None)
    assert method is backtest or (table.filter(["mse"]) >= 0).all(axis=None)
    return table


def assert_same(one, other):
    pd.testing.assert_frame_equal(one, other, rtol=1e-5, atol=1e-8)


def plan(case):
    """Three of the methods that must answer, and all those that must refuse."""
    refused = [method for method in METHODS if listed(method.__name__, case.request())]
    due = [method for method in METHODS if method not in refused]
    return list(case.rng.choice(due, 3, replace=False)), refused


def appended(case, results, folder):
    """The same results by way of a saved model of all but the last period, if there is one."""
    last = case.past["t"] == case.past["t"].max()
    early = case.past[~last]
    if (start := answer("model", case.request(early), partial(case.model, early))) is None:
        return []
    start.smooth(results.params).save(folder / "start.sae")
    whole = sae_ssm.load(folder / "start.sae").append(case.past[last])
    tables = (r.estimates(mse="naive") for r in (whole, results))
    assert_same(*(table.drop(columns="name", errors="ignore") for table in tables))
    return [whole]


def run(seed, fitted, folder):
    case = Case.draw(seed)
    due, refused = plan(case)
    if (model := answer("model", case.request(), case.model)) is None:
        return
    results = case.fitted(model) if fitted else None
    fitted = results is not None
    results = results if fitted else case.given(model)
    results.save(folder / "model.sae", columns=["weight", "region"])
    others = [sae_ssm.load(folder / "model.sae")]
    if "time" in case.data:
        others += appended(case, results, folder) * (not fitted)
    for method in due:
        table = table_of(method, case, results)
        for other in others:
            assert_same(table, table_of(method, case, other))
    for method in refused:
        for each in (results, *others):
            assert answer(method.__name__, case.request(), partial(method, case, each)) is None


@pytest.mark.parametrize("seed", CASES)
def test_at_given_parameters(seed, tmp_path):
    run(seed, False, tmp_path)


@pytest.mark.parametrize("seed", CASES[::2])
def test_after_a_fit(seed, tmp_path):
    run(10**6 + seed, True, tmp_path)


@pytest.mark.parametrize("seeds", [range(120), range(10**6, 10**6 + 120, 2)])
def test_the_table_of_refusals_leaves_most_models_and_every_method_to_be_answered(seeds):
    cases = [case for case in map(Case.draw, seeds) if not listed("model", case.request())]
    assert len(cases) > 0.7 * len(seeds)
    assert {method for case in cases for method in plan(case)[0]} == set(METHODS)
