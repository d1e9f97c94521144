"""Samples small enough to work by hand."""

import pandas as pd
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm import survey


def test_the_effective_size_of_an_amount_is_one_over_its_squared_cv():
    """1, 2, 3, 6 have the mean 3 and s^2 = 14 / 3, so the mean's squared CV is 7 / 54."""
    data = pd.DataFrame({"area": list("aaaabbbb"), "y": [1, 2, 3, 6, 10, 20, 30, 60], "w": 5.0})
    sample = survey.Sample(data, y="y", area="area", weight="w", stratum="area")
    assert_allclose(survey.effective_size(sample, family="gamma"), [54 / 7] * 2)


def test_smoothing_by_category_with_degrees_of_freedom_is_the_pooled_variance():
    data = pd.DataFrame({"kind": list("aabb"), "v": [1.0, 6, 2, 10], "df": [4, 1, 1, 3]})
    found = sae_ssm.smooth_variances("v ~ kind", data, df="df")
    assert_allclose(found, [(4 + 6) / 5] * 2 + [(2 + 30) / 4] * 2)
