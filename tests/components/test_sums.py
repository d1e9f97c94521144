"""Sums of components against dense GLS, whose covariances are written out here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import sae_ssm
from sae_ssm.components import AR1, Component, Constant, Independent, Law, Parameter, RandomWalk
from sae_ssm.engines import whiteners
from sae_ssm.exceptions import DataError, SpecificationError
from sae_ssm.linalg import SharedMatrix
from tests.oracle import Oracle
from tests.panels import ENGINES, assert_matches, model, panel, solved


class Cycle(Component):
    nonlinear = {"damping": Parameter(0, 1), "period": Parameter(2, 20, starts=(6,))}

    def law(self, sigma2, damping, period):
        cos, sin = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
        return Law(damping * np.array([[cos, sin], [-sin, cos]]), sigma2 * np.eye(2))


def over_time(part, name, params, t):
    lag, value = np.abs(t[:, None] - t), params[f"sigma2.{name}"]
    if isinstance(part, RandomWalk):
        return params.get(f"sigma2.{name}.initial", 0) + value * np.minimum.outer(t, t)
    if isinstance(part, AR1):
        return value * params[f"ar.{name}"] ** lag / (1 - params[f"ar.{name}"] ** 2)
    if isinstance(part, Cycle):
        damping, period = params[f"damping.{name}"], params[f"period.{name}"]
        return value * damping**lag * np.cos(2 * np.pi * lag / period) / (1 - damping**2)
    return value * (np.ones_like(lag) if isinstance(part, Constant) else lag == 0)


def covariances(data, effects, params):
    t, found = (data["time"] - data["time"].min()).to_numpy(), {}
    for part in effects:
        labels = data[part.by or "area"].to_numpy(object)
        together = part.shared | (labels[:, None] == labels)
        scale = data["size"].to_numpy() if part.sharing is None else 1
        found[part.name] = together * scale * over_time(part, part.name, params, t)
    return found


def random_case(seed):
    rng = np.random.default_rng(seed)
    sharing = [{}, {}, {"by": "region"}, {"by": "half"}, {"shared": True}]
    laws = [Constant, Independent, RandomWalk, AR1, Cycle]
    effects = sum(
        laws[rng.integers(5)](name=f"c{i}", **sharing[rng.integers(5)])
        for i in range(rng.integers(1, 5))
    )
    unit, data = 10.0 ** rng.choice([-6, 0, 9]), panel(9, 6, seed, holes=True)
    data = data.assign(estimate=unit * data.estimate, se=unit * data.se, half=data.area > "004")
    coefficients = ["common", "random_walk"][seed % 2]
    options = {"effect_scale": "size"} if any(part.sharing is None for part in effects) else {}
    options |= {"error_acf": [0.4]} if seed % 3 == 0 else {}
    names = model(data, coefficients, effects, **options).param_names
    ranges = {"sigma2": (0.05 * unit**2, unit**2), "ar": (-0.9, 0.9), "damping": (0.2, 0.9)}
    params = {name: rng.uniform(*ranges.get(name.split(".")[0], (3, 9))) for name in names}
    return data, coefficients, effects, params, options


def oracle_of(data, coefficients, effects, params, options, **more):
    prior, acf = sum(covariances(data, effects, params).values()), options.get("error_acf", ())
    return Oracle(data, ["x"], params, coefficients, prior, error_acf=acf, **more)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", range(30))
def test_random_sums_equal_dense_gls(seed, engine):
    data, coefficients, effects, params, options = case = random_case(seed)
    res = model(data, coefficients, effects, engine=engine, **options).smooth(params)
    oracle, early, now = (
        oracle_of(*case),
        oracle_of(*case, upto=2004),
        (data.time == 2004).to_numpy(),
    )
    assert_matches(res.estimates(), oracle.mean, oracle.variance)
    assert_matches(res.estimates("filtered")[now], early.mean[now], early.variance[now])
    assert res.llf == pytest.approx(oracle.reml, abs=1e-6)
    assert res.model.ssm.loglike() == pytest.approx(oracle.reml, abs=1e-6)
    assert len(res.model.state_names) == res.model.ssm.k_states == res.model.k_states


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.MissingDataWarning")
@pytest.mark.parametrize("seed", range(12))
def test_totals_and_each_components_contribution(seed):
    data, coefficients, effects, params, options = case = random_case(seed)
    res, oracle = model(data, coefficients, effects, **options).smooth(params), oracle_of(*case)
    sums = pd.get_dummies(data.groupby(["region", "time"]).ngroup()).to_numpy(float).T
    assert_matches(res.aggregate("region"), sums @ oracle.mean, np.diag(sums @ oracle.cov @ sums.T))
    table, seen = res.components(), data["estimate"].notna().to_numpy()
    assert_allclose(table["estimate"].groupby(["area", "time"]).sum(), oracle.mean, rtol=1e-7)
    for name, prior in covariances(data, effects, params).items():
        gain = prior[:, seen] @ oracle.projection
        variance = np.diag(prior - gain @ prior[seen])
        assert_matches(table.loc[name], gain @ data["estimate"][seen], variance)


@pytest.mark.parametrize("seed", range(12))
def test_the_derivatives_follow_from_the_laws(seed):
    data, coefficients, effects, params, options = random_case(seed)
    mod, point = model(data, coefficients, effects, **options), np.array(list(params.values()))

    def oracle(ratios):
        values = dict(zip(params, point * ratios, strict=True))
        return oracle_of(data, coefficients, effects, values, options)

    ones, both = np.ones(len(point)), np.outer(point, point)
    slope = approx_fprime(ones, lambda r: oracle(r).reml, 1e-5, centered=True).ravel()
    assert_allclose(mod.score(point) * point, slope, atol=1e-5, rtol=1e-5)
    bend = approx_hess(ones, lambda r: oracle(r).reml, 1e-3)
    assert_allclose(mod.hessian(point) * both, bend, atol=2e-3, rtol=2e-3)
    projection = oracle(ones).projection
    moved = [
        projection @ (oracle(1 + h).total - oracle(1 - h).total) / 2e-6
        for h in 1e-6 * np.diag(ones)
    ]
    expected = [[np.trace(a @ b) / 2 for b in moved] for a in moved]
    assert_allclose(mod.information(point) * both, expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("effects", "name", "method"),
    [
        (RandomWalk(), "random_walk", "moments"),
        (RandomWalk() + Constant(), "random_walk", "moments"),
        (Constant() + RandomWalk(), "random_walk", "moments"),
        (Independent(), "independent", "moments"),
        (Constant() + AR1(), "rao_yu", "reml"),
        (AR1() + Constant(), "rao_yu", "reml"),
        (AR1(stationary=False), "dynamic", "reml"),
    ],
    ids=str,
)
def test_the_papers_names_are_such_sums(effects, name, method):
    data = panel(20, holes=True)
    res, named = model(data, effects=effects).fit(), model(data, effects=name).fit()
    assert res.method == method
    assert_allclose(res.estimates(), named.estimates(), rtol=1e-4)


def test_a_walk_that_all_share_is_a_moving_intercept():
    data = panel(15, holes=True)
    moving = model(data, moving="Intercept").fit(method="reml")
    shared = model(data, "common", RandomWalk() + RandomWalk(shared=True)).fit()
    assert list(shared.params.index) == ["sigma2.initial", "sigma2.effect", "sigma2.shared.walk"]
    assert_allclose(shared.estimates(mse="second_order"), moving.estimates(), rtol=1e-5)
    held = model(data).fit_constrained({"sigma2.coef.x": 0})
    assert_allclose(model(data, moving=["Intercept"]).fit().predict(), held.predict())


def test_a_users_law_fits_forecasts_simulates_and_is_saved(tmp_path):
    data, truth = panel(60, 14), [1.0, 1.0, 0.8, 5.0, 0.5]
    effects = Constant() + Cycle() + Independent(by="region")
    draw = model(data, "common", effects).simulate(truth, rng=0)
    data["estimate"] = draw.to_numpy().T.ravel()
    past, future = data[data["time"] < 2014], data[data["time"] == 2014]
    res = model(past, "common", effects).fit()
    assert np.abs((res.params - truth) / res.bse).max() < 3.5
    res.save(tmp_path / "cycle.sae")
    with pytest.raises(SpecificationError, match="eval_env={'Cycle': Cycle}"):
        sae_ssm.load(tmp_path / "cycle.sae")
    again = sae_ssm.load(tmp_path / "cycle.sae", eval_env={"Cycle": Cycle})
    forecast = again.get_forecast(
        1, exog=future.drop(columns="region"), mse="naive"
    ).summary_frame()
    expected = res.append(future.assign(estimate=np.nan)).estimates(mse="naive").xs(2014, level=1)
    assert_matches(forecast, expected["estimate"], expected["mse"])


def test_mistakes_in_components_are_named():
    class Squared(Component):
        def law(self, sigma2):
            return Law(0.5, sigma2**2)

    data = panel()
    for effects, message in [
        (Squared(), "noise of Squared.law must be linear"),
        (AR1() + AR1(), "both called 'ar1'"),
        (Constant, "brackets"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            model(data, effects=effects)
    with pytest.raises(DataError, match="'year' changes over time for area 000"):
        model(data, effects=Constant(by="year"))
    with pytest.raises(SpecificationError, match="these components"):
        model(data, effects=Independent() + Constant(by="region")).fit(method="moments")


@pytest.mark.parametrize("effects", ["random_walk", "rao_yu", "independent"])
@pytest.mark.parametrize(
    "options", [{}, {"error_acf": [0.4, 0.2], "effect_scale": "size"}], ids=str
)
def test_the_recursive_whitener_equals_the_dense_one(effects, options, monkeypatch):
    data = panel(12, holes=True)
    data.loc[8, "se"] = 0.0
    dense = model(data, effects=effects, **options).fit(method="reml")
    expected = dense.estimates(), dense.estimates("filtered"), dense.diagnostics().residuals
    monkeypatch.setattr("sae_ssm.engines.blocks.whitener", whiteners.Recursive)
    res, oracle = solved(data, "random_walk", effects, **options)
    assert_matches(res.estimates(), oracle.mean, oracle.variance)
    res = model(data, effects=effects, **options).fit(method="reml")
    found = res.estimates(), res.estimates("filtered"), res.diagnostics().residuals
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def test_a_long_covariance_is_multiplied_through_its_low_rank_corners():
    t, rows = np.arange(401), np.random.default_rng(0).normal(size=(1, 3, 2, 401))
    matrix = np.minimum.outer(t, t) + 5 * 0.9 ** np.abs(t[:, None] - t)
    shared = SharedMatrix(matrix[None])
    assert shared._halves is not None
    assert_allclose(shared.after(rows), rows @ matrix, atol=1e-8)
