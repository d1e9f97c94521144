"""Regions, neighbours and sizes against dense GLS, whose covariances are written out here."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import sae_ssm
from sae_ssm.cli.main import main
from sae_ssm.components import AR1, Constant, Independent
from sae_ssm.exceptions import DataError, SAEWarning, SpecificationError
from sae_ssm.geography.boundaries import read_boundaries
from tests.oracle import Oracle
from tests.panels import ENGINES, assert_matches, grid, model, moving_together, panel

#: Two pieces, and the islands 007 and 008.
PAIRS = [(0, 1), (1, 2), (0, 2), (2, 3), (4, 5), (5, 6)]
EDGES = pd.DataFrame(
    [(f"{a:03}", f"{b:03}") for pair in PAIRS for a, b in (pair, pair[::-1])],
    columns=["area", "neighbour"],
)
MATRIX = np.zeros((9, 9))
MATRIX[EDGES["area"].astype(int), EDGES["neighbour"].astype(int)] = 1
CASES = {
    "constant": ("rao_yu", {}),
    "moving": ("random_walk", {}),
    "all three": ("rao_yu", {"region": "region", "size": "size"}),
    "two": (Independent() + Constant(neighbours=True) + AR1(neighbours=True), {"size": "size"}),
}


def covariance(data, effects, params):
    t, k = (data["time"] - data["time"].min()).to_numpy(), data["area"].astype(int).to_numpy()
    lag, first, same = np.abs(t[:, None] - t), np.minimum.outer(t, t), k[:, None] == k
    weights = MATRIX / np.maximum(MATRIX.sum(axis=1, keepdims=True), 1)
    logs = np.log(data["size"].to_numpy())
    own = same * np.exp(params.get("power.size", 0) * (logs - np.unique(logs).mean()))

    def across(name):
        operator = np.eye(9) - params[f"sar.{name}"] * weights
        return np.linalg.inv(operator.T @ operator)[np.ix_(k, k)]

    def ar(name):
        return (
            params[f"sigma2.{name}"] * params[f"ar.{name}"] ** lag / (1 - params[f"ar.{name}"] ** 2)
        )

    if effects == "random_walk":
        walk = params["sigma2.spatial.initial"] + params["sigma2.spatial"] * first
        return (
            own * (params["sigma2.initial"] + params["sigma2.effect"] * first)
            + across("spatial") * walk
        )
    total = params["sigma2.area"] * across("area")
    if effects != "rao_yu":
        return (
            total
            + own * params["sigma2.effect"] * (lag == 0)
            + across("spatial.ar1") * ar("spatial.ar1")
        )
    if "sigma2.region" in params:
        regions = data["region"].to_numpy(object)
        shared = params["sigma2.region"] + params["sigma2.region.walk"] * first
        total = total + (regions[:, None] == regions) * shared
    return total + own * ar("effect")


def case(name, seed=0, data=None, **more):
    data, (effects, options) = panel(9, 6, seed, holes=True) if data is None else data, CASES[name]
    coefficients, rng = ["common", "random_walk"][seed % 2], np.random.default_rng(seed)
    mod = model(data, coefficients, effects, neighbours=EDGES, **options, **more)
    params = {n: rng.uniform(0.1 if "sigma2" in n else -0.8, 0.9) for n in mod.param_names}

    def oracle(values=params, rows=data, **options):
        return Oracle(
            rows, ["x"], values, coefficients, covariance(rows, effects, values), **options
        )

    return data, mod, params, oracle


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CASES)
def test_estimates_equal_dense_gls(name, seed, engine):
    data, mod, params, oracle = case(name, seed, engine=engine)
    res, whole, early, now = mod.smooth(params), oracle(), oracle(upto=2004), data.time == 2004
    assert_matches(res.estimates(), whole.mean, whole.variance)
    assert_matches(res.estimates("filtered")[now.values], early.mean[now], early.variance[now])
    assert res.llf == pytest.approx(whole.reml, abs=1e-6)
    assert mod.ssm.loglike() == pytest.approx(whole.reml, abs=1e-6)


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.MissingDataWarning")
@pytest.mark.parametrize("name", CASES)
def test_totals_changes_and_forecasts_equal_dense_gls(name):
    data, mod, params, oracle = case(name, 1, panel(9, 6))
    res, whole = mod.smooth(params), oracle()
    sums = pd.get_dummies(data.groupby(["region", "time"]).ngroup()).to_numpy(float).T
    changes = np.diff(sums.reshape(-1, 6, len(data)), axis=1).reshape(-1, len(data))
    cells = np.diff(np.eye(len(data)).reshape(9, 6, -1), axis=1).reshape(-1, len(data))
    tables = res.aggregate("region"), res.change(by="region"), res.change()
    for table, rows in zip(tables, (sums, changes, cells), strict=True):
        assert_matches(table, rows @ whole.mean, np.diag(rows @ whole.cov @ rows.T))
    last = (data["time"] == 2006).to_numpy()
    past, early = case(name, 1, data[~last])[1].smooth(params), oracle(upto=2005)
    forecast = past.get_forecast(1, exog=data[last]).summary_frame()
    assert_matches(forecast, early.mean[last], early.variance[last])


@pytest.mark.parametrize("name", CASES)
def test_derivatives(name):
    _, mod, params, oracle = case(name)
    point = np.array(list(params.values()))

    def at(values):
        return oracle(dict(zip(params, values, strict=True)))

    slope = approx_fprime(point, lambda p: at(p).reml, 1e-5, centered=True).ravel()
    assert_allclose(mod.score(point), slope, atol=1e-5, rtol=1e-5)
    assert_allclose(mod.hessian(point), approx_hess(point, lambda p: at(p).reml), 2e-3, 2e-3)
    steps, projection = 1e-6 * np.eye(len(point)), at(point).projection
    moved = [projection @ (at(point + h).total - at(point - h).total) / 2e-6 for h in steps]
    expected = [[np.trace(a @ b) / 2 for b in moved] for a in moved]
    assert_allclose(mod.information(point), expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("cls", [sae_ssm.FayHerriot, sae_ssm.RaoYu])
def test_the_sparse_likelihood_finds_the_same_peak(cls, monkeypatch):
    data, edges = moving_together(21, 1 if cls is sae_ssm.FayHerriot else 4)
    make = partial(cls.from_formula, "estimate ~ x", data, area="area", se="se", neighbours=edges)
    mod = make()
    assert mod._system.plan.is_sparse
    sparse = mod.fit()
    estimates = sparse.estimates()
    monkeypatch.setattr("sae_ssm.plan.is_sparse", lambda *_: False)
    dense = make().fit()
    assert not dense.model._system.plan.is_sparse
    point = 0.9 * dense.params.to_numpy()
    assert_allclose(mod.score(point), approx_fprime(point, mod.loglike, centered=True), 1e-5, 1e-5)
    assert sparse.converged and sparse.llf == pytest.approx(dense.llf, abs=1e-5)
    assert_allclose(estimates, dense.estimates(), rtol=2e-3, atol=2e-3)


def test_smooth_patterns_stand_in_for_a_moving_spatial_component():
    data, edges = moving_together(8, 5)
    exact, few = (
        model(data, "common", neighbours=edges, spatial_rank=rank).fit() for rank in (None, 24)
    )
    errors = [
        np.mean((r.estimates()["estimate"].values - data["truth"]) ** 2) for r in (exact, few)
    ]
    assert errors[1] < 1.1 * errors[0]
    assert "24 smooth" in " ".join(str(few.summary()).split())


def boundaries(side):
    def square(i, j):
        corners = [[i, j], [i + 1, j], [i + 1, j + 1], [i, j + 1], [i, j]]
        shape = {"type": "Polygon", "coordinates": [corners]}
        return {"type": "Feature", "properties": {"code": i * side + j}, "geometry": shape}

    features = [square(i, j) for i in range(side) for j in range(side)]
    return {"type": "FeatureCollection", "features": features[::-1]}


@pytest.mark.parametrize("form", ["once", "dict", "matrix", "libpysal", "graph", "geojson"])
def test_each_form_of_graph_is_matched_by_label(form):
    data, edges = moving_together(4, 3)
    lists = edges.groupby("area")["neighbour"].agg(list)[::-1].to_dict()
    if form == "geojson":
        pytest.importorskip("shapely")
        graph, edges = boundaries(4), grid(4, corners=True)
    elif form in ("libpysal", "graph"):
        libpysal = pytest.importorskip("libpysal")
        graph = libpysal.weights.W(lists)
        graph = libpysal.graph.Graph.from_W(graph) if form == "graph" else graph
    else:
        matrix = pd.crosstab(edges["area"], edges["neighbour"]).iloc[::-1]
        graph = {"once": edges.query("area < neighbour"), "dict": lists, "matrix": matrix}[form]
    found, expected = (
        model(data, "common", "rao_yu", neighbours=g).loglike([1, 0.5, 1, 0.5])
        for g in (graph, edges)
    )
    assert found == pytest.approx(expected)


def test_boundaries_match_labels_however_their_accents_are_stored():
    shapes = boundaries(2)
    shapes["features"][0]["properties"]["code"] = "E\u0301vora"
    assert read_boundaries(shapes, pd.Index(["0", "1", "2", "Évora"])).index[0] == "Évora"


def test_unmatched_labels_and_one_way_edges_are_named():
    data = panel(9, 4)
    with pytest.warns(SAEWarning, match="islands: '000', '007', '008'.*left out: 'oops'"):
        model(data, neighbours=EDGES.replace("000", "oops"))
    with pytest.warns(SAEWarning, match="1 one-way edge"):
        model(data, neighbours=EDGES[1:])
    with pytest.raises(DataError, match="'000'.*left out: 0, 1"):
        model(data, neighbours=EDGES.astype(int))
    with pytest.raises(SpecificationError, match="size= scales an area's own"):
        model(data, effects=Constant(neighbours=EDGES), size="size")
    with pytest.raises(DataError, match="size= is the same for every area"):
        model(data.assign(size=3), size="size").fit()
    with pytest.raises(DataError, match="regions 'region' must be several"):
        model(data.assign(region="all"), region="region").fit()


def test_a_cross_section_takes_sizes_a_matrix_file_and_a_test_of_sar(tmp_path):
    data, edges = moving_together(9, 1)
    pd.crosstab(edges["area"], edges["neighbour"]).to_csv(tmp_path / "matrix.csv")
    plain, spatial, sized = (
        sae_ssm.FayHerriot.from_formula("estimate ~ x", data, area="area", se="se", **options).fit(
            method="reml"
        )
        for options in (
            {},
            {"neighbours": tmp_path / "matrix.csv"},
            {"neighbours": edges, "size": "size"},
        )
    )
    statistic, pvalue, df = spatial.compare_lr_test(plain)
    assert df == 1 and pvalue == pytest.approx(chi2.sf(statistic, 1))
    assert spatial.llf - 1e-6 < sized.llf < spatial.llf + 4 and "power.size" in sized.params


def test_mses_stay_sound_when_the_spatial_and_own_variances_cannot_be_told_apart():
    for seed in range(3):
        data = panel(25, 4, seed).assign(area=lambda d: d["area"].astype(int))
        res = model(data, moving="Intercept", neighbours=grid(5)).fit_constrained(
            {"sar.spatial": 0.05}
        )
        plain = model(data, moving="Intercept").fit(method="reml")
        for table, mse in [
            ("estimates", "second_order"),
            ("estimates", "averaged"),
            ("change", "averaged"),
        ]:
            ours, theirs = (getattr(r, table)(mse=mse)["mse"].mean() for r in (res, plain))
            assert ours == pytest.approx(theirs, rel=0.25)


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.MissingDataWarning")
def test_an_unsampled_area_borrows_from_its_region():
    data = panel(30, 4)
    data["estimate"] += 10 * (data["region"] == data["region"][0])
    hidden = data.assign(estimate=data["estimate"].where(data["area"] != "000"))
    plain, regional = (
        model(hidden, **options).fit().estimates().loc["000", "estimate"].mean()
        for options in ({}, {"region": "region"})
    )
    target = data["estimate"][:4].mean()
    assert abs(regional - target) < 3 < abs(plain - target)


def test_a_spatial_fit_is_saved_benchmarked_and_extended(tmp_path):
    data, edges = moving_together(6, 5)
    options = {"neighbours": edges, "region": ["half", "region"], "size": "size"}
    res = model(data[data.time < 2005], "common", **options).fit()
    res.save(tmp_path / "fit.sae", columns=[])
    again = sae_ssm.load(tmp_path / "fit.sae")
    assert_allclose(again.estimates(), res.estimates())
    longer = again.append(data[data.time == 2005], refit=True)
    assert longer.llf == pytest.approx(model(data, "common", **options).fit().llf, abs=1e-3)
    totals = data.groupby("time")["truth"].sum()
    assert_allclose(longer.benchmark(totals)["estimate"].groupby("time").sum(), totals)


def test_areas_that_move_together_are_noticed_until_the_model_allows_for_it():
    data, edges = moving_together(12, 6)
    plain = model(data).fit()
    with pytest.warns(SAEWarning, match="move together"):
        plain.aggregate("region")
    tests = plain.diagnostics(by="region", neighbours=edges).tests["pvalue"]
    assert tests.filter(regex="region|neighbours").lt(1e-3).tolist() == [True, True]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = model(data, neighbours=edges).fit()
        res.aggregate("region")
    assert res.diagnostics(by="region").tests["pvalue"].filter(regex="region|neigh").min() > 0.01


def test_the_tests_for_dependence_hold_their_level():
    pvalues = [
        model(panel(36, 5, seed).assign(area=lambda d: d.area.astype(int)))
        .fit()
        .diagnostics(by="region", neighbours=grid(6))
        .tests["pvalue"]
        .filter(regex="region|neighbours")
        for seed in range(40)
    ]
    assert np.shape(pvalues) == (40, 2) and np.mean(np.array(pvalues) < 0.05) < 0.1


def test_bym2_is_summarised_saved_and_given_on_the_command_line(tmp_path, capsys):
    data, edges = moving_together(7, 1)
    res = sae_ssm.FayHerriot.from_formula(
        "estimate ~ x", data, area="area", se="se", neighbours=edges, spatial="bym2"
    ).fit()
    assert list(res.params.index) == ["sigma2.effect", "sigma2.spatial"]
    share = f"phi = {res.params['sigma2.spatial'] / res.params.sum():.2f}"
    assert share in " ".join(str(res.summary()).split())
    res.save(tmp_path / "fit.sae")
    assert_allclose(sae_ssm.load(tmp_path / "fit.sae").estimates(), res.estimates())
    for name, table in (("d.csv", data), ("e.csv", edges)):
        table.to_csv(tmp_path / name, index=False)
    words = ["fit", str(tmp_path / "d.csv"), "--formula", "estimate ~ x", "--se", "se"]
    words += ["--model", "fay-herriot", "--neighbours", str(tmp_path / "e.csv")]
    assert main([*words, "--spatial", "bym2"]) == 0
    assert share in " ".join(capsys.readouterr().out.split())
    with pytest.raises(SpecificationError, match="needs neighbours="):
        model(data, spatial="bym2")


def test_a_conditional_component_brings_its_independent_part():
    data, edges = moving_together(4, 3)
    names = model(data, "common", AR1(neighbours=edges, conditional=True)).param_names
    assert names == ["sigma2.effect", "ar.effect", "sigma2.spatial.ar1", "ar.spatial.ar1"]


@pytest.mark.parametrize("spatial", [None, "sar", "bym2"])
def test_select_tries_both_autoregressions_unless_one_is_named(spatial, tmp_path):
    data, edges = moving_together(7, 4)
    options = {"neighbours": edges, "spatial": spatial, "robust": False, "spread": False}
    res = sae_ssm.select("estimate ~ x", data, se="se", **options)
    assert res.selection.loc["neighbours that move together", "kept"]
    assert any("simultaneous" in step for step in res.selection.index) == (spatial is None)
    assert spatial is None or any("sar" in name for name in res.params.index) == (spatial == "sar")
    res.save(tmp_path / "fit.sae")
    assert_allclose(sae_ssm.load(tmp_path / "fit.sae").estimates(), res.estimates())
