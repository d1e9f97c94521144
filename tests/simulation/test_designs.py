"""Populations, stratification, and the designs' inclusion probabilities."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sae_ssm import simulation as sim
from sae_ssm.exceptions import DataError, SAEWarning
from sae_ssm.simulation import drawing


def population(periods=1, units=120):
    rows = pd.DataFrame({"unit": range(units)}).merge(
        pd.DataFrame({"time": range(periods)}), how="cross"
    )
    rows = rows.assign(y=1.0, area=rows.unit % 3, h=(rows.unit >= 100) * 1 + (rows.unit >= 116))
    rows = rows.assign(
        psu=np.searchsorted([10, 30, 60, 100, 116], rows.unit, "right"), home=rows.unit // 2
    )
    return sim.Population(rows, y="y", area="area", unit="unit", time="time")


def draw(design, periods=1, sets=3000):
    people = population(periods)
    drawn = design.plan(people).draw(people.steps, sets, 2, np.random.default_rng(0))
    return pd.DataFrame(vars(drawn)).assign(area=lambda d: d["unit"] % 3)


STRATIFIED = sim.Stratified("h", {0: 12, 1: 6, 2: 4})
DESIGNS = [
    sim.SimpleRandom(15),
    STRATIFIED,
    sim.Rotating(STRATIFIED, 3),
    sim.Rotating(STRATIFIED, "1-1-1"),
    sim.TwoStage("h", "psu", {0: 8, 1: 4, 2: 2}, "home"),
]


@pytest.mark.parametrize("design", DESIGNS)
def test_weights_undo_the_inclusion_probabilities(design):
    drawn = draw(design, periods=2)
    assert not drawn.duplicated(["replicate", "period", "unit"]).any()
    for _, part in drawn.groupby([drawn["replicate"] % 2, "period"]):
        assert_allclose(part.groupby("unit")["weight"].sum() / 3000, np.ones(120), atol=0.22)
        assert part["weight"].sum() / 3000 == pytest.approx(120, rel=0.005)


@pytest.mark.parametrize("design", DESIGNS[:4])
def test_the_samples_of_a_set_share_their_cell_sizes_only(design):
    drawn = draw(design, periods=3, sets=1000).query("unit < 100")
    counts = pd.crosstab(drawn["replicate"], [drawn["period"], drawn["area"]]).to_numpy()
    if not isinstance(design, sim.SimpleRandom):
        assert_array_equal(counts[::2], counts[1::2])
    values = drawn.query("period == 2 and area == 0").groupby("replicate")["unit"].mean()
    pairs = values.reindex(range(2000)).to_numpy().reshape(-1, 2)
    assert counts.std() > 1 and abs(pd.DataFrame(pairs).corr().iloc[0, 1]) < 0.1


@pytest.mark.parametrize("size", [2, 4])
def test_every_subset_is_equally_likely(size):
    drawn = drawing.with_same_cells(
        np.array([0, 0, 0, 1, 1, 1, 1, 2]), size, 20000, 2, np.random.default_rng(0)
    )
    for repeat in range(2):
        _, counts = np.unique(drawn[:, repeat], axis=0, return_counts=True)
        assert len(counts) == len(list(combinations(range(8), size)))
        assert stats.chisquare(counts).pvalue > 0.001


def test_a_rotating_panel_overlaps_as_its_pattern_says():
    drawn = draw(sim.Rotating(STRATIFIED, 3), periods=4, sets=1).query(
        "replicate == 0 and unit < 100"
    )
    units = drawn.groupby("period")["unit"].agg(set)
    assert [len(units[0] & later) for later in units] == [12, 8, 4, 0]


def test_brewers_pairs():
    share = np.array([0.1, 0.2, 0.3, 0.4])
    pairs = drawing.two_by_size(share, 50000, np.random.default_rng(0))
    assert (pairs[:, 0] != pairs[:, 1]).all()
    assert_allclose(np.bincount(pairs.ravel()) / 50000, 2 * share, atol=0.007)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (sim.Stratified("h", {0: 12, 1: 17, 2: 4}), "17 of 16 in stratum 1"),
        (sim.Stratified("h", {0: 12, 1: 6}), "Missing from the allocation: 2"),
        (sim.SimpleRandom(121), "121 of 120"),
        (sim.Rotating(sim.Stratified("h", {0: 12, 1: 12, 2: 4}), 2), "Stratum 1 cannot rotate"),
        (sim.TwoStage([0] * 120, [0] * 70 + [1] * 25 + [2] * 25, 10), "half or more"),
    ],
)
def test_impossible_designs(design, message):
    with pytest.raises(DataError, match=message):
        design.plan(population(4))


def test_the_sigma_gap_rule():
    x = np.array([1, 2, 3, 4, 5, 6, 7, 60, 61, 8, 9, 10])
    assert x[sim.sigma_gap(x)].tolist() == [60, 61]
    assert not sim.sigma_gap(np.arange(50)).any()


def test_the_boundaries_are_the_best_of_all():
    x = np.sort(np.random.default_rng(0).lognormal(size=30))
    best = min(
        (cuts for cuts in combinations(range(2, 29), 2) if cuts[1] - cuts[0] > 1),
        key=lambda cuts: sum(len(part) * part.std() for part in np.split(x, cuts)),
    )
    assert np.searchsorted(x, sim.sethi_boundaries(x[::-1], 3)).tolist() == list(best)
    # Sethi's table for the normal distribution has its three strata meet at +-0.55.
    normal = stats.norm.ppf((np.arange(20000) + 0.5) / 20000)
    assert_allclose(sim.sethi_boundaries(normal, 3), [-0.55, 0.55], atol=0.01)


def test_neyman_allocation():
    x = np.r_[np.tile([0, 1], 50), np.tile([0, 3], 50), np.zeros(20)]
    strata = np.repeat(list("abc"), [100, 100, 20])
    assert sim.neyman_allocation(x, strata, 42).to_dict() == {"a": 10, "b": 30, "c": 2}
    with pytest.warns(SAEWarning, match="more units than stratum b"):
        assert sim.neyman_allocation(x, strata, 162).tolist() == [60, 100, 2]
    with pytest.raises(DataError, match="6.*220"):
        sim.neyman_allocation(x, strata, 221)


def test_a_pseudo_population():
    rows = pd.DataFrame(
        {"id": list("aabb"), "time": [1, 2, 1, 2], "w": [2, 2, 6, 6], "y": [1, 2, 3, 4], "area": 0}
    )
    copies = sim.pseudo_population(rows, "w", unit="id")
    people = sim.Population(copies, y="y", area="area", unit="pseudo_unit", time="time")
    assert people.totals()[0].tolist() == [20, 28]
    assert sim.pseudo_population(rows[::2], "w", size=4)["id"].tolist() == list("abbb")


def test_an_incomplete_population():
    rows = pd.DataFrame({"unit": [1, 1, 2], "time": [1, 2, 1], "y": [1.0, 2, 3], "area": "a"})
    roles = {name: name for name in rows}
    with pytest.raises(DataError, match="unit 2.*missing='zero'"):
        sim.Population(rows, **roles)
    assert sim.Population(rows, missing="zero", **roles).totals()["a"].tolist() == [4, 2]
    with pytest.raises(DataError, match="changes area"):
        sim.Population(rows.assign(area=list("aba")), **roles)
