import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.exceptions import EstimationWarning
from sae_ssm.models.stepping import EVENTS
from tests.panels import grid, model, moving_together, panel


def error(res, truth):
    return np.mean((res.estimates()["estimate"].to_numpy() - truth) ** 2)


def test_it_finds_that_neighbours_move_together_and_the_choice_is_kept(tmp_path):
    data, edges = moving_together(9, 7)
    past = data[data["time"] < 2007]
    res = sae_ssm.select("estimate ~ x", past, se="se", neighbours=edges, size="size")
    assert res.selection.loc["neighbours that move together", "kept"] and res.converged
    assert not res.selection.loc["sizes", "kept"]
    assert error(res, past["truth"]) < 0.9 * error(model(past).fit(), past["truth"])
    assert res.llf == pytest.approx(res.model.fit().llf, abs=1e-3)
    res.save(tmp_path / "chosen.sae")
    again = sae_ssm.load(tmp_path / "chosen.sae")
    pd.testing.assert_frame_equal(again.selection, res.selection)
    assert_allclose(again.estimates(), res.estimates())
    later = again.append(data[data["time"] == 2007], refit=True)
    assert list(later.params.index) == list(res.params.index) and later.nobs == len(data)


def test_it_adds_little_to_the_error_when_the_simple_model_is_true():
    errors = []
    for seed in range(8):
        data, rng = panel(36, 6, seed), np.random.default_rng(100 + seed)
        steps = rng.normal(0, [1.2] + [0.6] * 5, (36, 6)) + rng.normal(0, 0.5, 6)
        data = data.assign(
            area=data["area"].astype(int), truth=2 * data["x"] + steps.cumsum(1).ravel()
        )
        data["estimate"] = rng.normal(data["truth"], data["se"])
        options = {"region": "region", "size": "size", "neighbours": grid(6)}
        fits = (
            sae_ssm.select("estimate ~ x", data, se="se", **options),
            model(data).fit(method="reml"),
        )
        errors.append([error(res, data["truth"]) for res in fits])
    assert np.divide(*np.sum(errors, axis=0)) < 1.05


def test_one_period_starts_from_fay_herriot():
    data, edges = moving_together(12, 1)
    data["estimate"] += 2 * (data["truth"] - data["x"])
    res = sae_ssm.select(
        "estimate ~ x", data.drop(columns="time"), area="area", se="se", neighbours=edges
    )
    assert res.selection["kept"].to_dict() == {
        "Fay-Herriot": True,
        "neighbours": True,
        "neighbours by a simultaneous autoregression": True,  # which made the data
        EVENTS: False,
    }
    assert len(res.estimates()) == 144


def test_it_warns_that_a_family_is_needed_and_shows_progress(capsys):
    data = sae_ssm.datasets.load_rates()
    with pytest.warns(EstimationWarning, match="family='binomial'"):
        sae_ssm.select("rate ~ deprivation", data, se="se", progress=True)
    assert "the chosen model" in capsys.readouterr().err
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sae_ssm.select("rate ~ deprivation", data, se="se", family="binomial")
    assert capsys.readouterr().err == ""
