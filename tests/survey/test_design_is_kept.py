"""Records outside the estimates stay in the design, and a dominant PSU is flagged."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sae_ssm import survey
from sae_ssm.exceptions import DataError, EstimationWarning, MissingDataWarning

DESIGN = {"y": "y", "area": "area", "weight": "w", "stratum": "h", "psu": "psu"}
CELLS = pd.DataFrame({"area": [1, 1, 2, 2], "g": list("uvuv"), "N": [100, 200, 300, 400]})


def records():
    i = np.arange(48)
    return pd.DataFrame(
        {
            "h": i // 16,
            "psu": i // 4,
            "area": i % 2 + 1,
            "g": np.where(i % 4 < 2, "u", "v"),
            "w": 5.0 + i % 7,
            "y": i * i % 11 + 1.0,
        }
    )


@pytest.mark.parametrize("how", ["weight", "area"])
def test_records_outside_count_as_a_domain_of_their_own(how):
    data = records()
    out = (data.psu == 0) | (data.h == 2)
    apart = data.assign(area=data.area.mask(out, 9))
    changed = data.assign(g=data.g.mask(out), y=data.y.mask(out, 1e6))
    changed = (
        changed.assign(w=data.w.mask(out, 0))
        if how == "weight"
        else changed.assign(area=data.area.mask(out))
    )

    def sample(table, **options):
        if how == "weight":
            return survey.Sample(table, **DESIGN, **options)
        with pytest.warns(MissingDataWarning, match="no 'area'"):
            return survey.Sample(table, **DESIGN, **options)

    for estimator in (survey.expansion, survey.hajek):
        expected = estimator(survey.Sample(apart, **DESIGN)).drop(9)
        pd.testing.assert_frame_equal(estimator(sample(changed)), expected)
        twice = pd.concat([changed.assign(t=1), changed.assign(t=2)])
        covariance = survey.error_covariance(sample(twice, time="t"), estimator.__name__)
        assert_allclose(covariance, np.tile(expected["variance"].repeat(2).to_numpy()[:, None], 2))

    kept = data[~out]
    rates = (kept.w * kept.y).groupby(kept.g).sum() / kept.w.groupby(kept.g).sum()
    expected = (CELLS.N * CELLS.g.map(rates)).groupby(CELLS.area).sum()
    cells = pd.concat([CELLS.assign(h=h, N=CELLS.N / 2) for h in (0, 1)])
    grouped = sample(changed, group="g", population=cells)
    for pool in ("all", "strata"):
        assert_allclose(survey.synthetic(grouped, pool=pool)["estimate"], expected)


@pytest.mark.parametrize(
    "estimator",
    [
        survey.hajek,
        survey.kott,
        survey.poststratified,
        survey.error_covariance,
        lambda s: survey.synthetic(s, "regression"),
    ],
)
def test_a_dominant_psu_is_flagged(estimator):
    data = records().assign(t=1)
    data.loc[(data.psu == 0) & (data.area == 1), "w"] = 1e4
    cells = CELLS.assign(X=[1, 2, 3, 5])
    with pytest.warns(EstimationWarning, match=r"One PSU.* = \(1, 1\)\."):
        estimator(survey.Sample(data, **DESIGN, time="t", group="g", population=cells))


def test_cells_that_each_lie_in_one_psu_are_flagged():
    data = records()
    data["psu"] = data.psu.mask(data.area == 1, data.g.map({"u": 0, "v": 1}))
    sample = survey.Sample(data.assign(h=0), **DESIGN, group="g", population=CELLS)
    with pytest.warns(EstimationWarning, match=r"in area 1\."):
        survey.poststratified(sample)


def test_n_is_not_the_population_count():
    with pytest.raises(DataError, match="cannot stand in"):
        survey.Sample(records(), **DESIGN, group="g", population=CELLS.rename(columns={"N": "n"}))
