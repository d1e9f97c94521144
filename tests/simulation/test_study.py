"""Monte Carlo studies: their measures, and that they run the product's own estimators."""

import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_ssm
from sae_ssm import simulation as sim
from sae_ssm import survey
from sae_ssm.exceptions import EstimationWarning, SAEWarning, SpecificationError
from sae_ssm.simulation import farms
from tests.panels import shared_csv

EXPANSION = {"expansion": sim.DesignBased(survey.expansion)}
quiet_zero_variances = pytest.mark.filterwarnings("ignore:The variance is 0")


@pytest.fixture(scope="module")
def farm_study():
    return sim.paper_study(1994)


def small(estimators, size=30, y=None, **options):
    y = np.random.default_rng(0).gamma(2, 5, 200) if y is None else y
    people = sim.Population(pd.DataFrame({"y": y, "area": np.arange(200) % 4}), y="y", area="area")
    return sim.Study(people, sim.SimpleRandom(size), estimators, **options)


@quiet_zero_variances
@pytest.mark.parametrize("method", ["moments", "reml", "ml"])
@pytest.mark.filterwarnings("ignore:The estimates are")  # the papers take noisy variances as known
def test_a_replicate_equals_the_public_fit(farm_study, method):
    scale = farm_study.population.totals().iloc[0] / 3e4
    models = {
        "g6": (sae_ssm.EBLUP1, {}),
        "g7": (sae_ssm.EBLUP2, {"error_acf": [0.3]}),
        "g7*": (sae_ssm.EBLUP2, {"case": 2}),
        "M7a": (sae_ssm.EBLUP2, {"known_coef": [0, 1]}),
        "g8": (sae_ssm.EBLUP3, {}),
        "g4": (sae_ssm.FayHerriot, {}),
    }
    if method != "moments":
        models |= {"Rao-Yu": (sae_ssm.RaoYu, {}), "dynamic": (sae_ssm.RaoYu, {"dynamic": True})}
    estimators = {
        n: sim.ModelBased(cls, method, effect_scale=scale, **o) for n, (cls, o) in models.items()
    }
    sample, estimates, mse = sim.Study(
        farm_study.population, farm_study.design, estimators
    ).replicate(3)
    data = (
        survey.poststratified(sample)
        .join(survey.ratio_adjusted(sample))
        .join(scale.rename("scale"))
    )
    for name, (cls, options) in models.items():
        rows = data.query("time == 10") if name == "g4" else data
        if name not in ("g4", "Rao-Yu"):
            options = {**options, "census_time": 1, "census_coef": [0, 1]}
        mod = cls.from_formula(
            "estimate ~ ratio_adjusted", rows, variance="variance", effect_scale="scale", **options
        )
        table = mod.fit(method=method).estimates()
        table = table if name == "g4" else table.xs(10, level=1)
        assert_allclose(estimates[name], table["estimate"], rtol=1e-6, err_msg=name)
        assert_allclose(mse[name], table["mse"], rtol=1e-4, err_msg=name)


@quiet_zero_variances
@pytest.mark.parametrize(
    ("paper", "count"), [("1994", 9), ("1991", 13), ("falorsi", 4), ("srinath", 15), ("kott", 2)]
)
def test_the_papers_studies_run_the_public_estimators(paper, count):
    study = sim.paper_study(paper)
    sample, estimates, _ = study.replicate(0)
    assert estimates.shape[1] == count and estimates.notna().all(axis=None)
    for name, estimator in study.estimators.items():
        if isinstance(estimator, sim.DesignBased):
            public = estimator.on(sample)["estimate"].groupby("area").last()
            assert_allclose(estimates[name], public, rtol=1e-9)
    results = study.run(20, rng=0)
    assert (
        results.table().loc["ARRMSE"].between(0.01, 1).all()
        and not results.failures["replicates"].any()
    )


def test_the_farms_have_the_published_facts(farm_study):
    units, totals = farm_study.population.units, farm_study.population.totals()
    assert units["stratum"].value_counts().sort_index().tolist() == [5001, 3188, 1850, 312, 11]
    assert totals.loc[10].tolist() == farms.TRUE_TOTALS.tolist() and totals.loc[10, 9] == 8502
    decline = 1 - totals.loc[10] / totals.loc[1]
    assert_allclose(
        [decline.max(), decline[6], decline.min(), decline[8]], [0.33, 0.33, 0.01, 0.01], atol=1e-3
    )
    assert 1 - totals.loc[10].sum() / totals.loc[1].sum() == pytest.approx(0.16, abs=1e-3)
    assert (sim.sigma_gap(units["cattle"]) == (units["stratum"] == 5)).all()
    direct = {name: farm_study.estimators[name] for name in ("g1", "g2")}
    results = sim.Study(farm_study.population, farm_study.design, direct).run(2000, rng=0)
    assert_allclose(results.table().loc["ARRMSE"], [0.339, 0.192], rtol=0.03)


def test_the_measures_are_the_papers_formulas():
    seen = []

    def spy(sample):
        seen.append(survey.expansion(sample))
        return seen[-1]

    study = small({"direct": sim.DesignBased(survey.synthetic), "spy": spy}, repeats=3)
    results, truth = study.run(150, rng=0), study.truth.to_numpy()
    estimate, variance, n = (np.array([t[c] for t in seen]) for c in ("estimate", "variance", "n"))
    error, sets = estimate - truth, estimate.reshape(50, 3, 4)
    conditional = ((sets.mean(axis=1) - truth) ** 2 - sets.var(axis=1, ddof=1) / 3).mean(axis=0)
    arb, mse = np.abs(error.mean(axis=0)) / truth, (error**2).mean(axis=0)
    expected = {
        "ARB": arb,
        "SDCRB": np.sqrt(conditional / truth**2 - arb**2),
        "RMSCRB": np.sqrt(conditional) / truth,
        "MARE": np.abs(error).mean(axis=0) / truth,
        "MSE": mse,
        "RMSE": np.sqrt(mse),
        "RRMSE": np.sqrt(mse) / truth,
        "RE": np.sqrt(results.by_area("MSE")["direct"] / mse),
        "coverage": (np.abs(error) <= 1.959964 * np.sqrt(variance)).mean(axis=0),
        "reported_MSE": variance.mean(axis=0),
    }
    for measure, values in expected.items():
        assert_allclose(results.by_area(measure)["spy"], values, err_msg=measure)
    assert results.table().loc["AMSE", "spy"] == pytest.approx(mse.mean())
    assert results.by_size_group("MSE").loc["large", "spy"] == pytest.approx(mse[truth.argmax()])
    assert results.by_group({0: "a", 1: "a", 2: "b", 3: "b"}, "MSE").loc[
        "a", "spy"
    ] == pytest.approx(mse[:2].mean())
    per_set = (error**2).reshape(50, -1).mean(axis=1)
    assert results.table(se=True).loc["AMSE", "spy"] == pytest.approx(
        per_set.std(ddof=1) / np.sqrt(50)
    )
    by_size = pd.Series(error[:, 2]).groupby(n[:, 2]).agg(["size", "mean", lambda e: (e**2).mean()])
    assert_allclose(results.conditional(2).loc["spy", ["replicates", "bias", "mse"]], by_size)
    errors = (
        pd.DataFrame({"bias_se": error[:, 2], "mse_se": error[:, 2] ** 2}).groupby(n[:, 2]).sem()
    )
    assert_allclose(results.conditional(2).loc["spy", list(errors)], errors, atol=1e-4)


def test_the_mse_of_the_expansion_estimator_is_its_design_variance():
    study = small(EXPANSION)
    results, y = study.run(20000, rng=0), study.population.y[0]
    exact = [
        200**2 * (1 / 30 - 1 / 200) * np.var(y * (np.arange(200) % 4 == k), ddof=1)
        for k in range(4)
    ]
    gap = (results.by_area("MSE")["expansion"] - exact) / results.by_area("MSE", se=True)[
        "expansion"
    ]
    assert (gap.abs() < 3.5).all()


def test_a_composite_equals_the_public_one():
    parts = sim.DesignBased(survey.poststratified), sim.DesignBased(survey.synthetic)
    study = small(
        {"composite": sim.Composite(*parts)}, y=np.arange(200) % 4 * 3.0 + np.sin(range(200))
    )
    sample, estimates, _ = study.replicate(0)
    public = survey.composite(survey.poststratified(sample), survey.synthetic(sample))
    assert_allclose(estimates["composite"], public["estimate"])


def test_one_seed_gives_one_result_on_any_workers(farm_study, capsys):
    serial = farm_study.run(600, rng=5, progress=True)
    assert "replicates" in capsys.readouterr().err
    assert_frame_equal(
        farm_study.run(600, rng=5, n_jobs=2).table(), serial.table(), check_exact=True
    )
    assert not farm_study.run(20, rng=6).table().equals(farm_study.run(20, rng=7).table())


@pytest.mark.filterwarnings("ignore")  # Dask warns of its own shutdown
def test_the_same_call_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    study = small({**EXPANSION, "model": sim.ModelBased(sae_ssm.FayHerriot)})
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    local |= {
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        with distributed.get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
            spread = study.run(2000, rng=0, n_jobs=-1).table()
    assert stream.data
    assert_frame_equal(spread, study.run(2000, rng=0).table(), check_exact=True)


def test_what_a_study_keeps_does_not_grow_with_the_replicates():
    def peak(replicates):
        tracemalloc.start()
        small(EXPANSION).run(replicates, rng=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(40000) < 1.5 * peak(2000)


def test_failures_are_counted_and_reported():
    calls = []

    def flaky(sample):
        calls.append(len(calls) % 4 == 0)
        return 1 / (not calls[-1]) * survey.expansion(sample)["estimate"]

    estimators = {**EXPANSION, "flaky": flaky, "mean": sim.DesignBased(survey.hajek)}
    estimators["model"] = sim.ModelBased(sae_ssm.FayHerriot, direct=sim.DesignBased(survey.hajek))
    with pytest.warns(EstimationWarning, match=r"flaky in 10 \(ZeroDivisionError"):
        results = small(estimators, size=2).run(40, rng=0)
    failed = results.failures["replicates"]
    assert failed[:3].tolist() == [0, 10, 40] and 0 < failed["model"] < 40
    assert "cannot identify" in results.failures["reason"]["model"]
    assert results.by_area("MSE").notna().all(axis=None)


def test_a_true_total_of_zero_and_other_mistakes():
    study = small(EXPANSION, y=np.arange(200) % 4 * 1.0)
    with pytest.warns(SAEWarning, match="0 in area 0"):
        results = study.run(20, rng=0)
    assert np.isnan(results.by_area("ARB").iloc[0, 0]) and results.table().notna().all(axis=None)
    with pytest.raises(SpecificationError, match="multiple"):
        study.run(21)
    with pytest.raises(SpecificationError, match="column X"):
        small({"ratio": sim.DesignBased(survey.synthetic, method="ratio")}).run(4)


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
def test_the_1994_design_on_brazils_cattle():
    data = shared_csv("data/pop_brazil_cattle.csv")
    cattle = sim.Population(
        data, y="cattle", area="area", unit="unit", time="time", census=True, missing="zero"
    )
    results = sim.census_study(cattle, 500).run(100, rng=0)
    assert not results.failures["replicates"].any()
    assert results.table().loc["AMSE", "g7"] < results.table().loc["AMSE", "g2"]
