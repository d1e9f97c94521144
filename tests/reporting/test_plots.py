"""The plots draw the numbers of the tables."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm import plots
from sae_ssm.exceptions import DataError, SpecificationError
from tests.panels import model, panel


def line(ax, label):
    (found,) = [artist for artist in ax.lines if artist.get_label().startswith(label)]
    return found.get_ydata()


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png")
    return figure


def test_areas_with_a_forecast():
    res = model(panel(holes=True).replace("002", r"$\odd$"), covariates=()).fit()
    forecast, own = res.get_forecast(2), Figure(layout="constrained")
    assert rendered(plots.plot_areas(res, ["003", r"$\odd$"], forecast, fig=own)) is own
    assert_allclose(line(own.axes[0], "Model"), res.estimates().loc["003", "estimate"])
    assert_allclose(line(own.axes[0], "Forecast")[1:], forecast.predicted_mean["003"])
    assert len(plots.plot_areas(res).axes) == 6
    with pytest.raises(DataError, match="no area '03'"):
        plots.plot_areas(res, "03")
    with pytest.raises(SpecificationError, match="1 to 24"):
        plots.plot_areas(res, ["003"] * 25)


def test_shrinkage_cvs_and_coefficients():
    res = model(panel()).fit()
    table = res.estimates()
    assert_allclose(
        plots.plot_shrinkage(res).collections[0].get_offsets(), table[["estimate", "direct"]]
    )
    assert_allclose(plots.plot_cv(res, 0.05).lines[1].get_xdata(), 100 * np.sort(table["cv"]))
    figure = rendered(plots.plot_coefficients(res))
    assert_allclose(figure.axes[1].lines[0].get_ydata(), res.states.smoothed["x"])


@pytest.mark.parametrize("periods", [1, 2, 6])
def test_diagnostics_of_short_series(periods):
    res = model(panel(periods=periods), "common", "independent").fit()
    figure = rendered(res.plot_diagnostics())
    assert_allclose(figure.axes[0].collections[0].get_offsets()[:, 1], res.diagnostics().residuals)


def test_the_figures_of_a_study():
    results = sae_ssm.simulation.paper_study().run(200, rng=0)
    amse = results.table().loc["AMSE"]
    assert_allclose(line(plots.plot_relative_measures(results), "AMSE"), amse / amse["g4"])
    assert_allclose(
        line(plots.plot_size_groups(results, "ARB"), "small"), results.by_size_group("ARB").iloc[0]
    )
    ax = plots.plot_conditional_bias(results, 6, ["g1", "g2"])
    expected = results.conditional(6).loc["g1"].query("replicates >= 10")
    assert_allclose(line(ax, "g1"), expected["relative_bias"])
    rendered(ax.figure)


def test_each_fan_starts_from_the_interval_of_its_own_level():
    results = sae_ssm.EBLUP2.from_formula(
        "estimate ~ 1", sae_ssm.datasets.load_panel(), se="se"
    ).fit()
    figure = plots.plot_areas(
        results, "001", results.get_forecast(2), fig=Figure(layout="constrained")
    )
    for band, alpha in zip(figure.axes[0].collections[-2:], (0.05, 0.5), strict=True):
        x, y = band.get_paths()[0].vertices.T
        last = results.estimates(alpha=alpha).loc["001"].iloc[-1]
        assert_allclose(np.unique(y[x == x.min()]), [last["lower"], last["upper"]])
