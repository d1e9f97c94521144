"""The design-based estimators on a small case worked on paper, and the limits the papers state.

area  group  y        x      weight  N    X
A     1      2, 4     1, 3   5       10   30
A     2      10       4      5       10   50
B     1      6, 8, 13 2,3,7  5       10   30
B     2      20, 30   8, 13  5       10   150
C     1      (none)                  20   120

The groups' means are 6.6 and 20, and their ratios of y to x are 33/16 and 60/25.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm import survey
from sae_ssm.exceptions import DataError, EstimationWarning, MissingDataWarning, SpecificationError

RECORDS = pd.DataFrame(
    {
        "area": list("AAABBBBB"),
        "group": [1, 1, 2, 1, 1, 1, 2, 2],
        "y": [2.0, 4, 10, 6, 8, 13, 20, 30],
        "x": [1.0, 3, 4, 2, 3, 7, 8, 13],
        "w": 5.0,
    }
)
CELLS = pd.DataFrame(
    {
        "area": list("AABBC"),
        "group": [1, 2, 1, 2, 1],
        "N": [10, 10, 10, 10, 20],
        "X": [30, 50, 30, 150, 120],
    }
)


def sample(records=RECORDS, cells=CELLS, **options):
    roles = {"y": "y", "area": "area", "weight": "w", "group": "group", "x": "x", **options}
    return survey.Sample(records, population=cells, **roles)


def check(table, expected):
    assert table.index.tolist() == ["A", "B", "C"] and table["n"].tolist() == [3, 5, 0]
    assert_allclose(table["estimate"], expected)


def test_expansion_and_hajek():
    table = survey.expansion(sample())
    check(table, [80, 385, 0])
    assert table["variance"]["A"] == pytest.approx(8 / 7 * (100 + 400 + 2500 - 80**2 / 8))
    means = survey.hajek(sample())
    check(means, [16 / 3, 77 / 5, np.nan])
    assert means["variance"]["A"] == pytest.approx(8 / 7 * (120 - 16**2 / 3) / 9)
    assert np.isnan(table["variance"]["C"]) and np.isnan(means["variance"]["C"])


def test_poststratified_with_the_variance_of_appendix_a1():
    table = survey.poststratified(sample())
    # Mean X is 3, 3 and 6 in group 1's cells, against 4.5 for the group.
    check(table, [30 + 100, 90 + 250, 20 * 6.6 * 6 / 4.5])
    bias = ((4.4 - 3) ** 2 + (4.4 - 9) ** 2) / 2
    empty = 400 * ((6 / 4.5) ** 2 * (1 / 5 - 1 / 40) * 17.8 + bias)
    expected = [100 * 0.4 * 2 + 100 * 0.9 * 50, 100 * (1 / 3 - 0.1) * 13 + 100 * 0.4 * 50, empty]
    assert_allclose(table["variance"], expected)
    zero = survey.poststratified(sample(), fill="zero")
    check(zero, [130, 340, 0])
    assert zero["variance"]["C"] == pytest.approx(empty + 176**2)
    check(survey.poststratified(sample(cells=CELLS.drop(columns="X"))), [130, 340, 132])
    check(
        survey.poststratified(sample(), fill="zero", ratio=True),
        [45 + 125, 67.5 + 150 * 50 / 21, 0],
    )


def test_synthetic():
    check(survey.synthetic(sample()), [266, 266, 132])
    check(survey.synthetic(sample(), "ratio"), [61.875 + 120, 61.875 + 360, 247.5])
    direct = survey.poststratified(sample())
    line = np.polyfit([80, 180, 120], direct["estimate"], 1, w=direct["variance"] ** -0.5)
    check(survey.synthetic(sample(), "regression"), np.polyval(line, [80, 180, 120]))
    covariate = survey.ratio_adjusted(sample())
    assert_allclose(covariate, np.array([80, 180, 120]) * 646 / 380)
    check(
        survey.synthetic(sample(), "regression", covariate=covariate[::-1], coef=(0, 1)), covariate
    )


def test_pooling_over_only_the_strata_that_an_area_touches():
    cells = CELLS.assign(stratum=list("uuvvv"))
    records = RECORDS.assign(stratum=RECORDS["area"].map({"A": "u", "B": "v"}))
    check(
        survey.synthetic(sample(records, cells, stratum="stratum"), pool="strata"), [130, 340, 180]
    )
    with pytest.raises(SpecificationError, match="which strata"):
        survey.synthetic(sample(), pool="strata")


def test_sample_size_dependent():
    # The cells' sums of weights over their N are 1, 0.5, 1.5, 1 and 0.
    check(survey.sample_size_dependent(sample()), [30 + 150, 340, 132])
    doubled = survey.sample_size_dependent(sample(), 2)
    check(doubled, [48 + 175, (67.5 + 16.5) + 225, 132])
    assert doubled["direct_weight"].tolist() == [0.375, 0.625, 0]
    by_area = survey.sample_size_dependent(sample(), synthetic=survey.synthetic(sample()))
    check(by_area, [0.75 * 130 + 0.25 * 266, 340, 132])


def papers_weights(part, whole, sampled, total):
    """W1 and W2 of Srinath and Hidiroglou, as they write them."""
    expected, estimated = sampled / total * whole, total / sampled * part
    return estimated * part / expected, (whole - estimated) * (expected / part - 1)


@pytest.mark.parametrize("weights", ["count", "x"])
def test_the_mixture_estimators(weights):
    n, y, x = np.array([[2, 1, 3, 2], [6, 10, 27, 50], [4, 4, 12, 21]], float)
    size, total = CELLS[["N", "X"]].to_numpy(float)[:4].T
    y_g, x_g = np.array([6.6, 20, 6.6, 20]), np.array([3.2, 25 / 3, 3.2, 25 / 3])
    w1, w2 = (
        papers_weights(n, size, 8, 60) if weights == "count" else papers_weights(x, total, 41, 380)
    )
    ratio = (w1 * y / n + w2 * y_g) / (w1 * x / n + w2 * x_g)
    cases = [
        ("mean", False, size * (w1 * y / n + w2 * y_g) / (w1 + w2), 132),
        ("ratio_of_means", False, total * ratio, 247.5),
        ("ratio_of_means", True, y + (total - x) * ratio, 247.5),
        ("mean_of_ratios", False, total * (w1 * y / x + w2 * y_g / x_g) / (w1 + w2), 247.5),
    ]
    for form, predictive, cells, synthetic in cases:
        table = survey.mixture(sample(), form, weights=weights, predictive=predictive)
        check(table, [cells[:2].sum(), cells[2:].sum(), synthetic])


def test_at_the_expected_sample_size_the_mixtures_are_poststratified():
    exact = sample(cells=CELLS[:4].assign(N=[10, 5, 15, 10], X=[20, 20, 60, 105]))
    assert_allclose(survey.mixture(exact)["estimate"], survey.poststratified(exact)["estimate"])
    for form in ("ratio_of_means", "mean_of_ratios"):
        table = survey.mixture(exact, form, weights="x")
        assert_allclose(table["estimate"], survey.poststratified(exact, ratio=True)["estimate"])


def test_composites():
    direct, synthetic = survey.poststratified(sample(), fill="zero"), survey.synthetic(sample())
    check(survey.composite(direct, synthetic[::-1], 0.25), [232, 284.5, 99])
    check(
        survey.composite(direct, synthetic, pd.Series({"C": 0, "B": 1, "A": 0.5})), [198, 340, 132]
    )
    weight = 1 - direct["variance"][:2].sum() / (136**2 + 74**2)
    assert_allclose(survey.composite(direct, synthetic)["direct_weight"], [weight, weight, 0])
    assert (
        survey.optimal_weight(3.0, 1.0) == 0.25 and survey.optimal_weight(3.0, 1.0, 0.5) == 0.5 / 3
    )
    with pytest.raises(DataError, match="between 0 and 1"):
        survey.composite(direct, synthetic, 1.5)


@pytest.mark.parametrize("leave_out", [False, True])
def test_kott_follows_equations_5_to_7(leave_out):
    rng = np.random.default_rng(0)
    area = np.repeat(range(5), [3, 4, 6, 8, 5])
    records = pd.DataFrame({"area": area, "y": rng.normal(area, 2), "w": rng.uniform(1, 9, 26)})
    cells = pd.DataFrame({"area": range(6), "N": 40})
    drawn = survey.Sample(records, y="y", area="area", weight="w", population=cells)
    table = survey.kott(drawn, leave_out=leave_out)
    for j in range(6):
        used = records[records["area"] != j] if leave_out else records
        n, mean = (used.groupby("area")["y"].agg(how) for how in ("size", "mean"))
        between = (n * (mean - used["y"].mean()) ** 2).sum() / (len(n) - 1)
        within = ((used["y"] - used["area"].map(mean)) ** 2).sum() / (n.sum() - len(n))
        ratio = max(0, (between / within - 1) * (len(n) - 1) / (n.sum() - (n**2).sum() / n.sum()))
        n, mean, own = n.drop(j, errors="ignore"), mean.drop(j, errors="ignore"), records[area == j]
        c, w = 1 / (ratio + 1 / n) / (1 / (ratio + 1 / n)).sum(), own["w"] / own["w"].sum()
        alpha = ((w**2).sum() - 1 / 40) / (
            (w**2).sum() + (c**2 / n).sum() + (1 + (c**2).sum()) * ratio
        )
        alpha = alpha if len(own) else 1
        expected = [ratio, alpha, (1 - alpha) * (w @ own["y"]) + alpha * (c @ mean)]
        assert_allclose(table.loc[j, ["L", "alpha", "estimate"]].astype(float), expected)
    gap = table["alpha"] * (table["direct"] - table["outside_mean"])
    assert_allclose(table["variance"], (1 - 2 * table["alpha"]) * table["direct_variance"] + gap**2)


def test_kott_with_no_spread_between_domains():
    records = pd.DataFrame({"area": list("AAABBBCCC"), "y": [1, 5, 9, 2, 5, 9, 0, 5, 9], "w": 1.0})
    table = survey.kott(survey.Sample(records, y="y", area="area", weight="w"))
    assert_allclose(table[["L", "estimate"]], [[0, 5]] * 3)
    assert (table["variance"] < 0).all() and table["negative_variance"].all()
    uneven = survey.Sample(records.assign(w=[1, 2, 1] * 3), y="y", area="area", weight="w")
    assert (survey.kott(uneven)["alpha"] > 2 / 3).all()
    assert_allclose(survey.kott(uneven, bound=True)["alpha"], 2 / 3)


def test_kotts_adjusted_variance_is_model_unbiased():
    rng, periods = np.random.default_rng(0), 8000
    design = pd.DataFrame(
        {
            "area": rng.integers(2, size=24),
            "h": np.arange(24) // 12,
            "psu": np.arange(24) // 4,
            "w": rng.uniform(1, 9, 24),
        }
    )
    records = design.loc[np.tile(design.index, periods)].assign(t=np.repeat(range(periods), 24))
    records["y"] = rng.normal(3 * records["area"], 2)
    table = survey.kott(
        survey.Sample(records, y="y", area="area", weight="w", stratum="h", psu="psu", time="t")
    )
    truth = 4 * design.groupby("area")["w"].agg(lambda w: (w**2).sum() / w.sum() ** 2)
    assert_allclose(table["direct_variance"].groupby("area").mean(), truth, rtol=0.03)
    assert (table["linearised_variance"].groupby("area").mean() < 0.96 * truth).all()


def rotating(rng):
    """Two strata whose PSUs each stay three periods and span several areas."""
    rows = [
        (t, h, psu)
        for t in range(4)
        for h in range(2)
        for psu in range(t, t + 5 + h)
        for _ in range(6)
    ]
    records = pd.DataFrame(rows, columns=["year", "h", "psu"])
    return records.assign(
        area=rng.integers(6, size=len(rows)),
        w=rng.uniform(1, 3, len(rows)),
        total=30,
        y=rng.normal(10 + np.sin(records["psu"])),
    )


@pytest.mark.parametrize("estimator", ["expansion", "hajek"])
def test_covariances_over_time_and_the_road_to_a_model(estimator):
    records = rotating(np.random.default_rng(0))
    cells = pd.DataFrame({"area": range(7), "N": 500})
    roles = {"y": "y", "area": "area", "weight": "w", "stratum": "h", "psu": "psu", "fpc": "total"}
    drawn = survey.Sample(records, time="year", population=cells, **roles)
    table, covariance = getattr(survey, estimator)(drawn), survey.error_covariance(drawn, estimator)
    alone = getattr(survey, estimator)(
        survey.Sample(records[records.year == 2], population=cells, **roles)
    )
    assert_allclose(table.xs(2, level=1), alone)

    z = records["w"] * (records["area"] == 3)
    if estimator == "hajek":
        z *= (records["y"] - records["year"].map(table.loc[3, "estimate"])) / z.groupby(
            records["year"]
        ).transform("sum")
    else:
        z *= records["y"]
    totals = z.groupby([records["h"], records["psu"], records["year"]]).sum().unstack()
    n = totals.groupby("h").transform("count")
    u = (
        (totals - totals.groupby("h").transform("mean")) * np.sqrt((1 - n / 30) * n / (n - 1))
    ).fillna(0)
    assert_allclose(covariance.loc[3], u.T @ u)
    assert_allclose(np.diag(covariance.loc[3]), table.loc[3, "variance"])

    table.loc[6, "estimate"] = np.nan
    mod = sae_ssm.EBLUP2.from_formula(
        "estimate ~ 1", table, time="year", variance="variance", error_cov=covariance
    )
    assert mod.fit().estimates()["estimate"].notna().sum() == 28


def test_a_stratum_with_one_psu():
    records = RECORDS.assign(h=list("uuvwwwww"))
    with pytest.raises(DataError, match="one PSU in h v.*single_psu"):
        survey.expansion(sample(records, stratum="h"))
    variances = {
        how: survey.expansion(sample(records, stratum="h", single_psu=how))["variance"]["A"]
        for how in ("certainty", "centre", "average")
    }
    assert variances == pytest.approx({"certainty": 100, "centre": 100 + 2500, "average": 150})
    for fpc in ([4, 4, 1] + [10] * 5, [0.5, 0.5, 1] + [0.5] * 5):
        assert (
            survey.expansion(sample(records.assign(f=fpc), stratum="h", fpc="f"))["variance"]["A"]
            == 50
        )


def test_a_variance_of_zero_is_not_passed_on_in_silence():
    with pytest.warns(EstimationWarning, match="0 in area A.*exact"):
        table = survey.hajek(sample(RECORDS.assign(psu=[1, 1, 1, 2, 2, 3, 3, 4]), psu="psu"))
    assert table["variance"]["A"] == 0


def test_with_clusters_the_poststratified_variance_is_linearised():
    records = rotating(np.random.default_rng(1)).query("year == 0")
    cells = pd.DataFrame({"area": range(6), "N": 200})
    drawn = survey.Sample(
        records, y="y", area="area", weight="w", stratum="h", psu="psu", population=cells
    )
    assert_allclose(
        survey.poststratified(drawn)["variance"], 200**2 * survey.hajek(drawn)["variance"]
    )


def test_a_missing_y_is_left_out_with_a_warning():
    with pytest.warns(MissingDataWarning, match="1 record.*too low"):
        drawn = sample(RECORDS.assign(y=RECORDS["y"].where(RECORDS.index != 0)))
    assert survey.expansion(drawn).loc["A", ["estimate", "n"]].tolist() == [70, 2]
    assert survey.hajek(drawn)["estimate"]["A"] == 7
    assert survey.poststratified(drawn)["estimate"]["A"] == 140


@pytest.mark.parametrize(
    ("records", "cells", "options", "message"),
    [
        (RECORDS.assign(w=[5, -1] + [5] * 6), CELLS, {}, "'w'.*position 1"),
        (RECORDS.assign(w=[np.nan] + [5] * 7), CELLS, {}, "'w'.*position 0"),
        (RECORDS, CELLS.drop(index=1), {}, r"\(A, 2\) is absent"),
        (RECORDS, CELLS[2:], {}, "area 'A', absent"),
        (RECORDS, CELLS.assign(N=[10, 10, 2, 10, 20]), {}, r"\(B, 1\) is larger"),
        (RECORDS, CELLS, {"group": None}, "repeats a cell"),
        (RECORDS, CELLS.drop(columns="N"), {}, "no column 'N'"),
        (RECORDS.assign(f=3), CELLS, {"fpc": "f"}, "fpc is wrong"),
        (RECORDS[RECORDS["group"] == 1], CELLS, {}, r"no sample.*\(A, 2\)"),
    ],
)
def test_bad_input_names_the_offender(records, cells, options, message):
    with pytest.raises(DataError, match=message):
        survey.synthetic(sample(records, cells, **options))
