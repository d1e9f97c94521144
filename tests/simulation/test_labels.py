"""A Series is matched by its labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sae_ssm import simulation, survey
from sae_ssm.exceptions import DataError

DATA = pd.DataFrame(
    {"unit": list("dcba"), "area": list("AABB"), "y": [1.0, 2, 3, 9], "h": [0, 0, 1, 1]}
)


def test_strata_follow_their_units():
    population = simulation.Population(DATA, y="y", area="area", unit="unit")
    by_unit = DATA.set_index("unit")["h"]
    for given in (by_unit, by_unit.to_dict(), DATA["h"], population.units["h"]):
        assert list(population.codes(given, "strata")[0]) == [1, 1, 0, 0]
    with pytest.raises(DataError, match="could mean"):
        population.codes(DATA["y"] > 2, "strata")


def test_allocation_matches_two_series():
    x, strata = pd.Series(np.arange(40.0) ** 3), pd.Series(np.arange(40) // 20)
    expected = simulation.neyman_allocation(x.to_numpy(), strata.to_numpy(), 12)
    assert simulation.neyman_allocation(x, strata[::-1], 12).equals(expected)


def test_an_estimators_option_is_matched_by_area():
    covariate = pd.Series({"B": 20.0, "A": 10.0})
    line = simulation.DesignBased(
        survey.synthetic, method="regression", covariate=covariate, coef=(0, 1)
    )
    population = simulation.Population(DATA, y="y", area="area")
    study = simulation.Study(population, simulation.SimpleRandom(3), {"line": line})
    assert_allclose(study.replicate(0)[1]["line"], [10, 20])
