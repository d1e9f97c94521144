"""Maps keep areas in proportion, bring far lands near, and colour what the tables say."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import norm

import sae_ssm
from sae_ssm import plots
from sae_ssm.exceptions import DataError, SpecificationError
from sae_ssm.reporting import globe

DATA = sae_ssm.datasets.load_panel()
AREAS = list(DATA["area"].unique()[:12])
#: West, south, east and north.
MAINLAND = [(x, y, x + 5, y + 5) for x in (0, 5, 10) for y in (40, 45, 50)]
STRIP = [(x, 0, x + 1, 1) for x in range(12)]


def fit():
    data = DATA[DATA["area"].isin(AREAS)]
    return sae_ssm.EBLUP2.from_formula("estimate ~ 1", data, se="se").fit()


def draw(results, boxes, *args, **options):
    features = [
        {
            "properties": {"code": area},
            "geometry": {"type": "Polygon", "coordinates": [[(w, s), (e, s), (e, n), (w, n)]]},
        }
        for area, (w, s, e, n) in zip([*AREAS, "other"], boxes, strict=False)
    ]
    return plots.plot_map(
        results, {"features": features}, *args, ax=Figure().add_subplot(), **options
    )


def surfaces(ax):
    rings = [path.vertices for path in ax.collections[0].get_paths()]
    return np.abs([r[:-1, 0] @ r[1:, 1] - r[1:, 0] @ r[:-1, 1] for r in rings]) / 2


def true_surfaces(boxes):
    w, s, e, n = np.radians(boxes).T
    return (e - w) % (2 * np.pi) * (np.sin(n) - np.sin(s))


@pytest.fixture(scope="module")
def results():
    return fit()


def test_projections_agree_with_proj():
    pyproj, points = pytest.importorskip("pyproj"), np.array([(60.0, -20), (-60, 55), (-99, 41)])
    for found, name in (
        (globe.azimuthal(points, np.array([-100, 40])), "laea +lat_0=40"),
        (globe.equal_earth(points, -100), "eqearth"),
    ):
        expected = pyproj.Proj(f"+proj={name} +lon_0=-100 +R=1")(*points.T)
        assert_allclose(found.T, expected, atol=1e-9)


@pytest.mark.parametrize(
    "boxes",
    [
        [(x, y, x + 10, y + 20) for x in (0, 10, 20, 30) for y in (10, 30, 50)],
        [(x, y, x + 90, y + 50) for x in (-180, -90, 0, 90) for y in (-75, -25, 25)],
        [(w, y, e, y + 2) for w, e in [(177, 179), (179, -179), (-179, -177)] for y in range(4)],
    ],
    ids=["continent", "world", "date line"],
)
def test_surfaces_are_those_on_the_sphere(results, boxes):
    ax = draw(results, boxes)
    assert_allclose(surfaces(ax), true_surfaces(boxes), rtol=1e-3)
    assert not ax.patches and ax.get_aspect() == 1
    assert ax.dataLim.width * ax.dataLim.height < 2.5 * true_surfaces(boxes).sum()


def test_other_coordinates_and_unprojected_degrees_stay(results):
    metres = 1000 * np.array([*MAINLAND, (90, 0, 91, 1), (92, 0, 93, 1), (94, 0, 95, 1)])
    for boxes, options in ((metres, {}), (metres / 1000, {"project": False})):
        paths = draw(results, boxes.tolist(), **options).collections[0].get_paths()
        assert_allclose([path.get_extents().extents for path in paths], boxes)


def test_far_lands_get_frames_that_cover_nothing_and_state_their_scale(results):
    near, large, small = (17.5, 45, 18, 45.5), (175, -20, -175, -10), (-61, 14, -60.8, 14.2)
    boxes = [*MAINLAND, near, large, small, (80, 0, 81, 1)]
    ax = draw(results, boxes)
    (filled,) = ax.collections  # the last land is none of the model's
    scales = [float(text.get_text().partition("×")[2]) for text in ax.texts]
    assert scales[0] < 1 < scales[1]
    assert_allclose(surfaces(ax), true_surfaces(boxes[:12]) * np.r_[[1] * 10, scales] ** 2, 1e-3)
    for frame, own in zip(ax.patches, (10, 11), strict=True):
        inside = [frame.get_bbox().count_contains(path.vertices) for path in filled.get_paths()]
        assert list(np.flatnonzero(inside)) == [own]
        assert inside[own] == len(filled.get_paths()[own])
    assert max(ax.dataLim.size) < np.radians(20)
    assert_allclose(filled.get_array(), results.estimates()["estimate"].xs(2024, level="time"))
    whole = draw(results, boxes, insets=False)
    assert not whole.patches and len(whole.collections[1].get_paths()) == 1


def test_scattered_islands_have_no_mainland(results):
    assert not draw(results, [(10 * x, 0, 10 * x + 1, 1) for x in range(12)]).patches


@pytest.mark.parametrize("alpha", [1e-300, 0.3, 0.999999])
def test_only_significant_changes_are_coloured(results, alpha):
    change = results.change(3).xs(2024, level="time")
    clear = (change["estimate"].abs() > norm.isf(alpha / 2) * change["se"]).to_numpy()
    assert alpha != 0.3 or 0 < clear.sum() < 12
    ax = draw(results, STRIP, "change", lag=3, alpha=alpha, project=False)
    ax.figure.draw_without_rendering()
    for collection, which in zip(ax.collections, (clear, ~clear), strict=True):
        assert [p.vertices[:, 0].min() for p in collection.get_paths()] == [*np.flatnonzero(which)]
    assert_allclose(ax.collections[0].get_array(), change["estimate"][clear])
    rises = (clear & (change["estimate"] > 0)).sum()
    assert [text.get_text() for text in ax.get_legend().texts] == [
        f"Significant rise ({rises})",
        f"Significant fall ({clear.sum() - rises})",
        f"Not significant at {100 * alpha:g}% ({12 - clear.sum()})",
    ]


def test_forecasts_in_any_of_their_periods(results):
    forecast = results.get_forecast(3)
    ax = draw(results, STRIP, forecast=forecast)
    assert ax.get_title() == "Forecasts, 2027"
    assert_allclose(ax.collections[0].get_array(), forecast.predicted_mean.iloc[-1])
    cv = 100 * (forecast.se_mean / forecast.predicted_mean).iloc[0]
    assert_allclose(
        draw(results, STRIP, "cv", 2025, forecast=forecast).collections[0].get_array(), cv
    )
    for time in (2024, 2030):
        with pytest.raises(DataError, match="2025 to 2027"):
            draw(results, STRIP, time=time, forecast=forecast)
    for options in ({"what": "change", "forecast": forecast}, {"forecast": 3}, {"alpha": 0.1}):
        with pytest.raises(SpecificationError):
            draw(results, STRIP, **options)


def test_a_forecast_of_one_series():
    other = DATA.assign(estimate=DATA["estimate"].sample(frac=1, random_state=0).to_numpy())
    both = pd.concat([DATA.assign(sex="f"), other.assign(sex="m")]).query("area in @AREAS")
    results = sae_ssm.EBLUP2.from_formula("estimate ~ 1", both, se="se", series="sex").fit()
    forecast = results.get_forecast(1)
    ax = draw(results, STRIP, forecast=forecast, series="m")
    expected = forecast.summary_frame().xs("m", level="series")["estimate"]
    assert_allclose(ax.collections[0].get_array(), expected)


def test_one_extreme_value_leaves_the_rest_their_colours():
    data = pd.DataFrame({"area": AREAS, "y": [*range(11), 1000.0], "se": 0.1})
    results = sae_ssm.FayHerriot.from_formula("y ~ 1", data, se="se").fit()
    filled = draw(results, STRIP).collections[0]
    assert np.ptp(filled.norm(filled.get_array()[:11])) > 0.5
    assert filled.colorbar.extend == "max"
