"""Rates, totals and amounts whose sampling variance follows their value."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.stats.proportion import proportion_confint
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sae_ssm
from sae_ssm import simulation, survey
from sae_ssm.cli.main import main
from sae_ssm.exceptions import DataError, EstimationWarning, SAEWarning, SpecificationError
from tests.panels import ENGINES, PAIRINGS, panel, shared, shared_csv

FAMILIES = ["binomial", "poisson", "gamma"]
REFERENCE = Path(__file__).parent / "reference"
VALUES = {"sigma2.initial": 0.1, "sigma2.area": 0.1, "ar.effect": 0.5}


def drawn(family, areas=30, periods=5, seed=0, level=-2.3):
    rng, shape = np.random.default_rng(seed), (areas, periods)
    x, n = rng.normal(size=(areas, 1)) + np.zeros(shape), rng.integers(15, 90, shape)
    eta = level + 0.4 * x + rng.normal(0, 0.3, (areas, 1)) + rng.normal(0, 0.1, shape).cumsum(1)
    mu = expit(eta) if family == "binomial" else np.exp(eta)
    y, spread = {
        "binomial": lambda: (y := rng.binomial(n, mu) / n, y * (1 - y)),
        "poisson": lambda: (y := rng.poisson(n * mu) / n, y),
        "gamma": lambda: (y := rng.gamma(n, mu / n), y**2),
    }[family]()
    cells = {"area": np.arange(areas)[:, None], "time": 2001 + np.arange(periods), "x": x, "n": n}
    cells |= {"y": y, "se": np.sqrt(spread / n), "truth": mu}
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in cells.items()})


def build(data, family, cls=sae_ssm.EBLUP3, formula="y ~ x", **options):
    return cls.from_formula(formula, data, family=family, **(options or {"n": "n"}))


def smooth(model):
    return model.smooth({name: VALUES.get(name, 0.02) for name in model.param_names})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_posterior_is_close_to_the_exact_one_by_quadrature(family):
    """One area over two periods, one of them with no event."""
    y = np.array([0.0 if family != "gamma" else 0.08, 0.15])
    data = pd.DataFrame({"area": "a", "time": [1, 2], "y": y, "n": 20})
    model = build(data, family, sae_ssm.EBLUP2, "y ~ 1", n="n", known_coef=[-2.3])
    results = model.smooth([0.2, 0.1])
    axis = np.linspace(-6, 1, 701)
    eta = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    mu = expit(eta) if family == "binomial" else np.exp(eta)
    likelihood = {
        "binomial": lambda: stats.binom.pmf(20 * y, 20, mu),
        "poisson": lambda: stats.poisson.pmf(20 * y, 20 * mu),
        "gamma": lambda: stats.gamma.pdf(y, 20, scale=mu / 20),
    }[family]().prod(axis=-1)
    joint = likelihood * stats.multivariate_normal([-2.3, -2.3], [[0.2, 0.2], [0.2, 0.3]]).pdf(eta)
    weights = (joint / joint.sum())[..., None]
    mean = (weights * mu).sum(axis=(0, 1))
    sd = np.sqrt((weights * (mu - mean) ** 2).sum(axis=(0, 1)))
    table = results.estimates()
    assert np.abs((table["estimate"] - mean) / sd).max() < 0.02
    assert_allclose(table["se"], sd, rtol=0.08)
    assert 0 < np.log(joint.sum() * 0.01**2) - results.llf < 0.03  # a lower bound, and a close one


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_one_period_agrees_with_glmer(family):
    """glmer integrates exactly, so the gap is the approximation's: small beside the errors."""
    data = pd.read_csv(REFERENCE / "generated_counts.csv").eval("y = events / n")
    expected = json.loads((REFERENCE / "glmer.json").read_text())[family]
    results = build(data, family, sae_ssm.FayHerriot).fit(method="ml")
    table = results.coefficients()
    assert np.abs((table["estimate"] - expected["coef"]) / expected["se"]).max() < 0.1
    assert_allclose(table["se"], expected["se"], rtol=0.06)
    assert abs(results.params.iloc[0] - expected["variance"]) < 0.15 * results.bse.iloc[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_with_no_effects_it_is_a_glm_with_the_same_offset(family):
    data = drawn(family, 400, 1).assign(o=lambda d: 0.3 * np.sin(d["area"]))
    results = build(data, family, sae_ssm.FayHerriot, n="n", offset="o").smooth([0.0])
    kind = {"binomial": families.Binomial(), "poisson": families.Poisson()}.get(
        family, families.Gamma(families.links.Log())
    )
    glm = GLM.from_formula("y ~ x", data, family=kind, var_weights=data["n"], offset=data["o"])
    expected = glm.fit(scale=1.0)
    assert_allclose(results.coefficients()["estimate"], expected.params, atol=1e-3)
    assert_allclose(results.coefficients()["se"], expected.bse, rtol=1e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("method", ["moments", "reml", "ml"])
def test_the_estimates_balance_the_data(family, method):
    data = drawn(family)
    table = build(data, family).fit(method=method).estimates()
    assert (data["y"] == 0).any()
    for weight in (data["n"], data["n"] * data["x"]):
        assert_allclose(weight @ table["estimate"].to_numpy(), weight @ data["y"], rtol=1e-6)
    assert ((0 < table["lower"]) & (table["lower"] < table["estimate"])).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("pairing", PAIRINGS[::2] + PAIRINGS[3:4], ids=str)
def test_the_engines_agree_and_filtering_sees_no_later_data(family, pairing):
    data = drawn(family, 8, 4, level=-1.5)
    options = dict(zip(("coefficients", "effects"), pairing, strict=True), n="n", error_acf=[0.3])

    def results(rows, engine):
        return smooth(build(rows, family, sae_ssm.TimeSeriesEBLUP, engine=engine, **options))

    blocks, kalman = (results(data, engine) for engine in ENGINES)
    assert_allclose(kalman.llf, blocks.llf, atol=1e-6)
    assert_allclose(blocks.llf_obs.sum(), blocks.llf, atol=1e-6)
    for information_set in ("smoothed", "filtered"):
        assert_allclose(kalman.estimates(information_set), blocks.estimates(information_set), 1e-5)
    early = results(data[data["time"] <= 2002], "blocks").estimates().xs(2002, level=1)
    assert_allclose(blocks.estimates("filtered").xs(2002, level=1), early, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_score_is_the_slope_of_the_likelihood(family):
    model = build(drawn(family), family, sae_ssm.EBLUP2)
    params, step = np.array([0.1, 0.02]), 1e-5 * np.eye(2)
    slope = [(model.loglike(params + h) - model.loglike(params - h)) / 2e-5 for h in step]
    assert_allclose(model.score(params), slope, rtol=1e-4)
    bend = [(model.score(params + h) - model.score(params - h)) / 2e-5 for h in step]
    assert_allclose(model.hessian(params), bend, rtol=1e-3)
    results = model.fit(method="reml")
    assert np.abs(model.score(results.params) * results.bse).drop(results.at_boundary).max() < 0.1
    assert_allclose(model.fit(method="lbfgs").params, results.params, rtol=1e-4)


def test_percentages_and_complements_mirror_proportions():
    data = drawn("binomial")
    plain = build(data, "binomial", se="se").fit().estimates()
    percent = build(data.eval("y = 100 * y\nse = 100 * se"), "binomial", se="se").fit().estimates()
    assert_allclose(percent[["estimate", "se", "lower"]], 100 * plain[["estimate", "se", "lower"]])
    mirror = build(data.eval("y = 1 - y"), "binomial", se="se").fit().estimates()
    assert_allclose(1 - mirror[["estimate", "upper"]], plain[["estimate", "lower"]], rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_unit_of_a_total_does_not_matter(family, unit):
    data = drawn(family)
    plain, scaled = (
        build(data.assign(y=u * data["y"], se=u * data["se"]), family, se="se").fit().estimates()
        for u in (1, unit)
    )
    assert_allclose(scaled[["estimate", "se"]], unit * plain[["estimate", "se"]], rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_way_to_give_the_precision_gives_the_same_sizes(family):
    data = drawn(family).assign(n=lambda d: 20 + 2 * d["area"])
    spread = {"binomial": "y * (1 - y)", "poisson": "y", "gamma": "y ** 2"}[family]
    data = data.eval(f"se = sqrt({spread} / n)\nheads = 2.5 * n").eval(
        "low = y - 1.959963985 * se\nhigh = y + 1.959963985 * se"
    )
    data["low"] = data["low"].clip(lower=0)
    expected = smooth(build(data, family)).estimates()["estimate"]
    limits = {"lower": "low", "upper": "high", "moe_level": 0.95}
    for options in ({"se": "se"}, {"se": "se", "n": "heads"}, limits):
        assert_allclose(
            smooth(build(data, family, **options)).estimates()["estimate"], expected, 1e-6
        )
    if zeros := (data["y"] == 0).sum():
        blank = data.assign(se=data["se"].where(data["y"] > 0))
        text = smooth(build(blank, family, se="se")).summary().as_text()
        assert f"{zeros} effective size(s) were filled in" in text


def test_zeros_in_one_period_get_the_sizes_of_small_samples():
    data = drawn("binomial", 4000, 1, level=-3.5).eval("n = 3 * n - 35")
    data["y"] = np.random.default_rng(0).binomial(data["n"], data["truth"]) / data["n"]
    data = data.eval("se = sqrt(y * (1 - y) / n)")
    known, filled = (
        build(data, "binomial", sae_ssm.FayHerriot, **o).fit().estimates()["estimate"].mean()
        for o in ({"n": "n"}, {"se": "se"})
    )
    assert (data["y"] == 0).mean() > 0.1 and abs(filled / known - 1) < 0.01


@pytest.mark.parametrize("family", FAMILIES)
def test_everything_that_results_do(family, tmp_path):
    data = drawn(family, periods=6).assign(o=0.1, part=lambda d: d["area"] // 2)
    old, new = data[data["time"] < 2006], data[data["time"] == 2006]
    results = build(old, family, se="se", n="n", offset="o").fit(method="reml")
    forecast = results.get_forecast(1, exog=new)
    moved = results.get_forecast(1, exog=new.drop(columns="o"), offset=new["o"] - 30)
    assert (moved.predicted_mean < 1e-10 * forecast.predicted_mean).all(axis=None)
    carried = results.get_forecast(1, exog=new.drop(columns="o"))  # it never changes in an area
    assert_allclose(carried.predicted_mean, forecast.predicted_mean)
    totals = old.groupby("time")["y"].sum()
    benchmarked = results.benchmark(totals, weights=1)
    assert_allclose(benchmarked["estimate"].groupby("time").sum(), totals)
    for table in (forecast.summary_frame(), results.aggregate("part", 1), benchmarked):
        assert ((table["lower"] >= 0) & (table["lower"] < table["estimate"])).all()
    steps = results.estimates()["estimate"].groupby("area").diff().dropna()
    assert_allclose(results.change()["estimate"], steps)

    results.save(tmp_path / "model.sae")
    assert sae_ssm.load(tmp_path / "model.sae").estimates().equals(results.estimates())
    whole = build(data, family, se="se", n="n", offset="o").smooth(results.params)
    assert_allclose(results.append(new).estimates(mse="naive"), whole.estimates(), rtol=1e-7)
    assert_allclose(results.extend(new).llf, whole.llf_obs.iloc[-1], rtol=1e-7)

    future = results.simulate(1, anchor="end", exog=new, repetitions=2000, rng=0)
    assert_allclose(future.mean(axis=None), forecast.predicted_mean.mean(axis=None), rtol=0.02)
    resampled = results.estimates(mse="bootstrap", replicates=40, rng=0)
    assert 0.7 < resampled["mse"].mean() / results.estimates()["mse"].mean() < 1.3
    assert results.backtest(2)["coverage"].mean() > 0.85


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_estimates_have_the_familys_mean_and_variance(family):
    data = drawn(family, 2, 2).assign(n=7.5)
    model = build(data, family, sae_ssm.EBLUP2, "y ~ 1", n="n", known_coef=[-1.0])
    draws = model.simulate([0.0, 0.0], repetitions=20_000, rng=0).to_numpy()
    mu = expit(-1) if family == "binomial" else np.exp(-1)
    spread = {"binomial": mu * (1 - mu), "poisson": mu, "gamma": mu**2}[family]
    assert_allclose([draws.mean(), draws.var()], [mu, spread / 7.5], rtol=0.02)


def test_the_residual_checks_hold_their_level_with_rare_events():
    panels = (drawn("binomial", 100, 6, seed, level=-3.5) for seed in range(20))
    checks = [build(data, "binomial", sae_ssm.EBLUP2).fit().diagnostics() for data in panels]
    assert abs(pd.concat([check.residuals for check in checks]).std() - 1) < 0.05
    assert np.mean([check.tests["pvalue"].iloc[:4] < 0.05 for check in checks]) < 0.12
    assert checks[0].precision.loc["direct", "meeting"] == 0


@pytest.mark.filterwarnings("ignore:The estimates in .* vary only")  # as they are meant to
def test_compare_keeps_families_and_sizes_apart():
    data = drawn("binomial", level=-0.5).eval("half = n / 2")
    models = [
        build(data, "binomial"),
        build(data, "binomial", sae_ssm.EBLUP2),
        build(data, "binomial", n="half"),
        build(data, "poisson"),
        build(data, "gaussian", se="se"),
    ]
    table = sae_ssm.compare([smooth(model) for model in models])
    assert table["likelihood_group"].tolist() == [1, 1, 2, 3, 4]


@pytest.mark.parametrize(("family", "value"), [("binomial", 1.2), *((f, -0.1) for f in FAMILIES)])
def test_a_value_out_of_range_is_refused_by_name(family, value):
    data = drawn(family)
    data.loc[7, "y"] = value
    with pytest.raises(DataError, match=rf"family='{family}'.*\(1, 2003\)"):
        build(data, family)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial", "se": "se", "transform": "logit"}, "a link of its own"),
        ({"se": "se", "n": "n"}, "n= is for a family"),
        ({"family": "gamma", "n": "n", "percent": True}, "percent= applies to"),
        ({"family": "gamma"}, "Give one of variance=.*got none"),
        ({"lower": "y", "moe_level": 0.9}, "lower= and upper= go together"),
        ({"family": families.Gamma(), "n": "n"}, "family=.* is not known"),
    ],
)
def test_options_that_contradict_are_refused(options, message):
    with pytest.raises(SpecificationError, match=message):
        sae_ssm.EBLUP2.from_formula("y ~ x", drawn("gamma"), **options)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_category_of_zeros_does_not_converge_and_says_so(family):
    data = drawn(family, 12, 3).assign(kind=lambda d: d["area"] < 2)
    data.loc[data["kind"], "y"] = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SAEWarning)
        with pytest.warns(ConvergenceWarning, match="all its estimates are 0"):
            results = build(data, family, sae_ssm.EBLUP2, "y ~ kind").fit()
    assert results.estimates()["estimate"].iloc[:6].max() < 1e-6
    assert not results.converged and "did not converge" in results.summary().as_text()


@pytest.mark.parametrize("options", [{"se": "se"}, {"se": "se", "n": "n"}])
def test_a_census_year_is_kept_and_lends_no_precision_to_zeros(options):
    data = drawn("binomial", level=-3)
    census = (data["time"] == 2001).to_numpy()
    data.loc[census, "y"], data.loc[census, "se"] = data["truth"], 1e-6
    table = build(data, "binomial", sae_ssm.EBLUP2, **options).fit(method="reml").estimates()
    assert_allclose(table["estimate"][census], data["truth"][census], rtol=1e-4)
    assert np.abs(np.log(table["estimate"].to_numpy() / data["truth"])).max() < 0.8


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_lopsided_limits_of_totals_and_amounts_give_back_the_sample_size(family):
    """Score limits solve (y - mu)^2 = z^2 mu / n, and an amount's are even in logarithms."""
    data = drawn(family).query("y > 0")
    y, reach = data["y"], stats.norm.ppf(0.95) / np.sqrt(data["n"])
    low, high = (
        y * np.exp(sign * reach)
        if family == "gamma"
        else y + reach**2 / 2 + sign * reach * np.sqrt(y + reach**2 / 4)
        for sign in (-1, 1)
    )
    limits = build(
        data.assign(low=low, high=high), family, lower="low", upper="high", moe_level=0.9
    )
    found, expected = (smooth(model).estimates() for model in (limits, build(data, family)))
    assert_allclose(found[["estimate", "mse"]], expected[["estimate", "mse"]], rtol=1e-6)


def test_wilson_limits_give_back_the_sample_size():
    data = drawn("binomial", 60, level=-3.3)
    data["low"], data["high"] = proportion_confint(data.y * data.n, data.n, method="wilson")
    data = data[data["y"] > 0]
    limits = build(data, "binomial", lower="low", upper="high", moe_level=0.95)
    expected = smooth(build(data, "binomial")).estimates()["estimate"]
    assert_allclose(smooth(limits).estimates()["estimate"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "change", "options", "message"),
    [
        ("binomial", "y = 100 * y", {"se": "se", "n": "n"}, "design effect of 0.0001"),
        ("poisson", "y = 1e4 * y", {"n": "n"}, "1 over the weight"),
        ("binomial", "n = 100 * n", {"n": "n"}, "percent=True"),
    ],
)
def test_mixed_units_warn(family, change, options, message):
    with pytest.warns(SAEWarning, match=message):
        build(drawn(family).eval(change), family, **options)


def test_a_benchmark_stops_rates_at_the_edge():
    data = drawn("binomial", 12, 1, level=2.0)
    results = build(data, "binomial", sae_ssm.FayHerriot).fit()
    with pytest.warns(EstimationWarning, match="stop at the edge"):
        table = results.benchmark(0.97, mean=True)
    assert_allclose(table["estimate"].mean(), 0.97)
    assert table["estimate"].max() == table["upper"].max() == 1
    with pytest.raises(DataError, match="No estimates between 0 and 1"):
        results.benchmark(97, mean=True)


@pytest.mark.parametrize(("transform", "side"), [(None, "below"), ("logit", "above")])
def test_the_biased_routes_warn_with_the_size_and_the_remedy(transform, side):
    data = drawn("binomial", 100)
    data = data[data["y"] > 0] if transform else data
    with pytest.warns(EstimationWarning, match=rf"\d% {side} the direct.*family='binomial'"):
        results = build(data, None, se="se", transform=transform).fit()
    assert "Warning: The estimates are" in results.summary().as_text()


def test_amounts_with_estimated_errors_warn():
    data = drawn("gamma", 100).eval("y = 1e4 * y\nse = 1e4 * se")
    with pytest.warns(EstimationWarning, match="below the direct.*family='gamma'"):
        build(data, None, se="se").fit()


def test_sound_gaussian_fits_are_quiet():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(200):
            data = panel(12, 3, seed).eval("estimate = estimate - 16")
            sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se").fit()
    assert len(caught) < 2


def test_overlapping_spans_warn_unless_the_overlap_is_modelled():
    data = panel().assign(time=lambda d: [f"{t}-{t + 4}" for t in d["time"]])
    with pytest.warns(SAEWarning, match=r"error_acf=multiyear_acf\(5\)"):
        results = sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se").fit()
    assert "overlap" in results.summary().as_text()
    sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", error_acf=sae_ssm.multiyear_acf(5))
    apart = data[data["time"].isin(["2001-2005", "2006-2010"])]
    sae_ssm.EBLUP2.from_formula("estimate ~ x", apart, se="se")


def test_smoothing_is_unbiased_with_real_zeros_and_ignores_rounding_noise():
    rng = np.random.default_rng(0)
    n = rng.integers(5, 60, 20_000)
    y = rng.binomial(n, 0.03) / n
    data = pd.DataFrame({"v": y * (1 - y) / (n - 1), "n": n})
    smoothed = sae_ssm.smooth_variances("v ~ log(n)", data)
    assert_allclose(smoothed, 0.03 * 0.97 / n, rtol=0.08)
    noisy = data.replace({"v": {0: 1e-35}})
    assert_allclose(sae_ssm.smooth_variances("v ~ log(n)", noisy), smoothed)
    failed = pd.DataFrame({"n": n, "v": np.where(n % 10, 4 / n * rng.gamma(30, 1 / 30, len(n)), 0)})
    assert_allclose(sae_ssm.smooth_variances("v ~ log(n)", failed), 4 / n, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The variance is 0")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_study_judges_a_family(family):
    rng, area = np.random.default_rng(0), np.repeat(np.arange(25), 400)
    mu = np.exp(rng.normal(-2, 0.3, 25))[area]
    y = rng.gamma(1, mu) if family == "gamma" else 1.0 * (rng.random(len(area)) < mu)
    units = pd.DataFrame({"area": area, "y": y})
    estimators = {
        "direct": simulation.DesignBased(survey.poststratified),
        "model": simulation.ModelBased(sae_ssm.FayHerriot, "reml", family=family),
    }
    population = simulation.Population(units, y="y", area="area")
    study = simulation.Study(population, simulation.SimpleRandom(600), estimators)
    sample, estimates, _ = study.replicate(0)
    unit = 400
    direct = survey.poststratified(sample).eval(f"y = estimate / {unit}\nv = variance / {unit**2}")
    public = build(direct, family, sae_ssm.FayHerriot, "y ~ 1", variance="v", n="n")
    expected = unit * public.fit(method="reml").estimates()["estimate"]
    assert_allclose(estimates["model"], expected, rtol=1e-5)
    table = study.run(40, rng=0).table(["MSE"])
    assert table["model"].item() < 0.8 * table["direct"].item()


def test_the_command_line_fits_a_family(workspace):
    data = sae_ssm.datasets.load_rates()
    options = "--se se --n n --family binomial --out out.csv".split()
    assert main(["fit", "rates.csv", "--formula", "rate ~ deprivation", *options]) == 0
    expected = build(data, "binomial", formula="rate ~ deprivation", se="se", n="n").fit()
    assert_allclose(pd.read_csv("out.csv")["estimate"], expected.estimates()["estimate"])


def test_arcsin_with_sizes_reproduces_emdi():
    expected = json.loads(shared("reference/adjusted.json").read_text())["arcsin"]["bc"]
    data = shared_csv("reference/proportions.csv").astype({"area": int})
    model = sae_ssm.FayHerriot.from_formula(
        "estimate ~ x", data, n="n_effective", transform="arcsin"
    )
    results = model.fit(method="reml")
    assert_allclose(results.params, list(expected["params"].values()), rtol=1e-6)
    assert_allclose(results.coefficients()["estimate"], expected["coef"], rtol=1e-6)
    sampled = data["estimate"].notna().to_numpy()
    estimates = results.estimates()["estimate"].to_numpy()
    assert_allclose(estimates[sampled], np.array(expected["estimate"])[sampled], atol=1e-4)


def test_county_unemployment_is_unbiased():
    data = shared_csv("data/pop_us_county_unemployment.csv").sort_values(["area", "time"])
    truth = (data["unemployed"] / data["labour_force"]).to_numpy()
    size = data.groupby("area")["labour_force"].transform("mean")
    n = np.clip(0.6 * np.sqrt(size), 20, 1500).round().astype(int)
    y = np.random.default_rng(0).binomial(n, truth) / n
    data = data.assign(y=y, se=np.sqrt(y * (1 - y) / n))
    model = build(data, "binomial", formula="y ~ center(log(poverty_2010 + 1))", se="se")
    error = model.fit(method="reml").estimates()["estimate"].to_numpy() - truth
    assert abs(error.mean()) < 0.015 * truth.mean()
    assert np.mean(error**2) < 0.16 * np.mean((y - truth) ** 2)


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.MissingDataWarning")
def test_the_summary_says_when_reml_is_decisively_better():
    data = shared_csv("data/gb_aps_employment_rate.csv")
    model = sae_ssm.EBLUP3.from_formula("estimate ~ claimant_rate", data, se="se")
    assert "REML is decisively better" in model.fit().summary().as_text()
    sound = sae_ssm.EBLUP2.from_formula("y ~ x", drawn("gamma"), n="n", family="gamma")
    assert "decisively" not in sound.fit().summary().as_text()
