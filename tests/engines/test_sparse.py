"""The sparse factor against dense inverses, and the sparse posterior against dense GLS."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from threadpoolctl import threadpool_limits

import sae_ssm
from sae_ssm import plan
from sae_ssm.components import AR1, Constant, Independent, RandomWalk, Trend
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.elimination import Elimination
from sae_ssm.engines.factor import Factor
from sae_ssm.estimation.scores import derivatives
from tests import dense
from tests.panels import assert_matches, factor_by_pattern, model, moving_together, panel

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")


@pytest.fixture
def sparse(monkeypatch):
    factor_by_pattern(monkeypatch)


@pytest.mark.parametrize("seed", range(6))
def test_a_factor_gives_what_the_whole_inverse_does(seed, sparse):
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(np.repeat(np.arange(70), rng.integers(1, 4 + 20 * (seed == 0), 70)))
    edges = rng.integers(70, size=(2, 20 * seed + 60))
    edges = np.hstack([edges, [np.arange(70), [3] * 70]]) if seed % 2 else edges  # a hub
    linked = np.eye(70, dtype=bool)
    linked[tuple(edges)] = linked[tuple(edges[::-1])] = True
    linked = linked[np.ix_(nodes, nodes)]
    matrix = linked * rng.normal(size=linked.shape)
    matrix = matrix + matrix.T + np.diag(4.0 * linked.sum(axis=1))
    tree, cells = Elimination(nodes, edges), linked.nonzero()
    entries = np.zeros(tree.entries)
    entries[tree.places(*cells)] = matrix[cells]
    factor, inverse = Factor(tree, entries), np.linalg.inv(matrix)
    assert len(tree.fronts) > 10
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.solve(np.eye(len(nodes))), inverse, atol=1e-13)
    assert_allclose(factor.selected_inverse()[tree.places(*cells)], inverse[cells], atol=1e-13)
    root = factor.colour(np.eye(len(nodes)))
    assert_allclose(root @ root.T, inverse, atol=1e-13)
    unknowns, groups = (rng.random((len(nodes), 5)) < 0.05).nonzero()
    values = rng.normal(size=(len(groups), 2))
    expected = (inverse[np.ix_(unknowns, unknowns)] * (groups[:, None] == groups)) @ values
    assert_allclose(factor.solve_within(unknowns, groups, values), expected, atol=1e-13)


CAR, SAR = {"neighbours": True, "conditional": True}, {"neighbours": True}
MODELS = {
    "nested": (RandomWalk(), {"region": ["state", "county"]}),
    "crossed": (AR1() + Constant(by="state") + AR1(by="other") + Trend(shared=True), {}),
    "simultaneous": (Independent() + Constant(**SAR) + AR1(**SAR), {"size": "size"}),
    "conditional": (RandomWalk() + Constant(**CAR) + RandomWalk(initial=False, **CAR), {}),
    "both, in regions": (Constant(**SAR) + AR1(**CAR), {"region": "county", "error_acf": [0.3]}),
    "series": (AR1(**CAR) + Constant(by="state"), {"series": "series", "error_corr": 0.2}),
}


def random_case(name, seed, **more):
    """A generated map with islands and separate pieces, and regions of random sizes."""
    rng, (effects, options) = np.random.default_rng(seed), MODELS[name]
    data, count = panel(14, 4, seed), 14
    if "series" in options:
        data = pd.concat([data.assign(series="a"), panel(14, 4, seed + 9).assign(series="b")])
        data = data.sort_values(["area", "series", "time"], ignore_index=True)
    county, number = rng.integers(6, size=count), data["area"].astype(int)
    data = data.assign(
        t=data["time"] - 2001,
        county=county[number],
        state=np.array([0, 1, 2, 2, 1, 1])[county][number],
        other=rng.integers(4, size=count)[number],
        estimate=data["estimate"].mask((rng.random(len(data)) < 0.15) | (number == 5)),
    )
    points = rng.random((count, 2))
    near = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(count) < 0.27
    if any(part.neighbours for part in sae_ssm.components.Sum([]) + effects):
        pairs = data["area"].unique()[np.argwhere(near).ravel()]
        edges = pd.DataFrame(np.reshape(list(pairs), (-1, 2)), columns=["area", "neighbour"])
        options = {**options, "neighbours": edges}
    options = {
        **options,
        "coefficients": ["common", "random_walk", "free"][seed % 3 * (name != "crossed")],
    }
    mod = model(data, effects=effects, **options, **more)
    params = {n: rng.uniform(0.1 if "sigma2" in n else -0.8, 0.9) for n in mod.param_names}
    if seed > 2:
        params[[n for n in params if "sigma2" in n and "coef" not in n][-1]] = 0.0

    def oracle(values=params, **given):
        return dense.solve(data, mod._panel.components, values, options, **given)

    return data, mod, params, oracle


@pytest.mark.parametrize("seed", [0, 1, 4])
@pytest.mark.parametrize("name", MODELS)
def test_random_maps_and_nestings_equal_dense_gls(name, seed, sparse):
    data, mod, params, oracle = random_case(name, seed)
    assert mod._system.plan.is_sparse
    res, whole = mod.smooth(params), oracle()
    assert_matches(res.estimates(), whole.mean, whole.variance)
    assert res.llf == pytest.approx(whole.reml, abs=1e-6)
    early, now = oracle(upto=2), (data["t"] == 2).to_numpy()
    assert_matches(res.estimates("filtered")[now], early.mean[now], early.variance[now])
    keys = ["other", *["series"] * ("series" in data), "time"]
    sums = pd.get_dummies(data.groupby(keys).ngroup()).to_numpy(float).T
    changes = np.diff(sums.reshape(-1, 4, len(data)), axis=1).reshape(-1, len(data))
    for table, rows in ((res.aggregate("other"), sums), (res.change(by="other"), changes)):
        assert_matches(table, rows @ whole.mean, np.diag(rows @ whole.cov @ rows.T))


@pytest.mark.parametrize("engine", ["blocks", "kalman"])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_conditional_autoregression_equals_dense_gls(seed, engine):
    _, mod, params, oracle = random_case("conditional", seed, engine=engine)
    res, whole = mod.smooth(params), oracle()
    assert_matches(res.estimates(), whole.mean, whole.variance)
    assert res.llf == pytest.approx(whole.reml, abs=1e-6)


@pytest.mark.parametrize(("seed", "method"), [(1, "reml"), (2, "ml"), (3, "reml")])
@pytest.mark.parametrize("name", list(MODELS)[:-1])
def test_the_scores_are_exact_even_at_a_variance_of_0(name, seed, method, sparse):
    _, mod, params, oracle = random_case(name, seed)
    point, engine = (
        np.array([*params.values()]),
        BlockEngine(mod._system, np.array([[*params.values()]])),
    )

    def at(values):
        return getattr(oracle(dict(zip(params, values, strict=True))), method)

    slope = approx_fprime(point, at, 1e-5, centered=True).ravel()
    assert engine.loglike(method == "reml")[0] == pytest.approx(at(point), abs=1e-6)
    for exact in (False, True):
        assert_allclose(derivatives(engine, method == "reml", exact).score[0], slope, 1e-5, 1e-5)


@pytest.mark.parametrize("name", ["simultaneous", "conditional"])
def test_draws_have_the_errors_of_dense_gls(name, sparse):
    _, mod, params, oracle = random_case(name, 0)
    draws = mod.smooth(params)._solution.draw_given_data(6000, np.random.default_rng(0))
    draws, whole = draws.reshape(6000, -1), oracle()
    sd = np.sqrt(whole.variance)
    assert np.abs((draws.mean(axis=0) - whole.mean) / sd).max() < 0.06
    assert np.abs((np.cov(draws.T) - whole.cov) / np.outer(sd, sd)).max() < 0.07


def tables_of(res, data):
    totals = data.groupby(["half", "time"])["truth"].sum()
    for mse in ("naive", "second_order"):
        yield res.estimates(mse=mse)
        yield res.estimates("filtered", mse=mse)
        yield res.aggregate("region", mse=mse)
    benchmarked = res.benchmarked(totals, by="half")
    yield benchmarked.estimates(mse="naive")
    yield benchmarked.change(by="region", mse="naive")
    yield benchmarked.estimates("filtered", mse="naive")
    yield res.components()


@pytest.mark.parametrize(
    "options", [{"spatial": "bym2", "family": "gamma"}, {"region": "region", "robust": "region"}]
)
def test_a_fit_and_its_tables_are_those_of_the_dense_system(options, monkeypatch):
    data, edges = moving_together(5, 4)

    graph = {"neighbours": edges} if "spatial" in options else {}

    def fit():
        return model(data, moving="Intercept", **graph, **options).fit()

    whole = fit()
    expected = list(tables_of(whole, data))
    factor_by_pattern(monkeypatch)
    found = fit()
    assert found.converged and found.llf == pytest.approx(whole.llf, abs=0.02)
    for ours, theirs in zip(tables_of(found, data), expected, strict=True):
        ours, theirs = (table.select_dtypes(float) for table in (ours, theirs))
        assert_allclose(ours / theirs.abs().max(), theirs / theirs.abs().max(), atol=0.01)


def test_the_second_order_term_needs_no_whole_matrix(monkeypatch):
    data, edges = moving_together(12, 4)
    res = model(data, moving="Intercept", neighbours=edges, spatial="bym2").fit()

    def mses(res, mse):
        tables = res.estimates(mse=mse), res.change(mse=mse), res.aggregate("region", mse=mse)
        return np.array([table["mse"].sum() for table in tables])

    expected = mses(res, "second_order")
    monkeypatch.setattr(plan, "WHOLE_SHARED", 0)
    found = mses(res.model.fit(res.params), "second_order")
    assert (expected / mses(res, "naive")).max() > 1.15
    assert_allclose(found, expected, rtol=0.03)


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr("sae_ssm.engines.system.areas_at_once", lambda *_: 3)
    data, found = panel(60, 4), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(model(data, region="region").smooth([1, 0.5, 1, 0.2, 0.1, 0.1]))
            found[-1] = found[-1].estimates(), found[-1].model.score(found[-1].params)
    for one, two in zip(*found, strict=True):
        assert np.array_equal(one, two)


@pytest.mark.parametrize("option", ["robust", "spread"])
def test_a_search_for_events_leaves_a_calm_map_at_its_peak(option):
    data, edges = moving_together(9, 5)
    plain, watched = (
        model(data, "common", neighbours=edges, **more).fit() for more in ({}, {option: True})
    )
    assert plain.model._system.plan.is_sparse and watched.converged
    assert watched.params["sar.spatial"] == pytest.approx(plain.params["sar.spatial"], abs=0.03)


def test_the_checks_are_quiet_on_a_true_model_with_a_map():
    pvalues, findings = [], set()
    for seed in range(8):
        data, edges = moving_together(9, 6, seed)
        res = model(
            data, "common", Constant() + RandomWalk(neighbours=True), neighbours=edges
        ).fit()
        pvalues.append(res.diagnostics().tests["pvalue"].filter(like="serial").min())
        findings |= set(res.findings["kind"])
    assert np.median(pvalues) > 0.1 and "passing" not in findings


@pytest.mark.parametrize("side", [5, 9])
def test_an_exact_cell_that_only_the_map_explains_leaves_the_errors_sound(side):
    (data, edges), found = moving_together(side, 5), []
    rng, links = np.random.default_rng(1), pd.crosstab(edges["area"], edges["neighbour"])
    steps = rng.multivariate_normal(np.zeros(side**2), dense.conditional(links.to_numpy(float)), 5)
    data["truth"] = data["x"] + steps.cumsum(axis=0).T.ravel()
    data["estimate"] = rng.normal(data["truth"], 0.6 * data["se"])
    for se in (0.02, 0):
        data.loc[8, ["estimate", "se"]] = data["truth"][8], se
        res = model(data, "common", "independent", neighbours=edges, spatial="bym2").fit()
        assert res.params["sigma2.effect"] == 0
        found.append((res.bse, res.estimates()["se"].mean()))
    assert (
        np.abs(np.log2(found[1][0] / found[0][0])).max() < 1
    )  # the average information's, by then
    assert found[1][1] == pytest.approx(found[0][1], rel=0.05)


def test_cells_with_huge_errors_count_as_missing():
    data = panel(20, 5)
    worthless = np.random.default_rng(0).random(len(data)) < 0.6
    huge, missing = (
        model(rows, "common").smooth([1.3, 0.4]).estimates()["estimate"]
        for rows in (
            data.assign(se=data["se"].mask(worthless, 1e7)),
            data.assign(estimate=data["estimate"].mask(worthless)),
        )
    )
    assert_allclose(huge, missing, atol=1e-6)
