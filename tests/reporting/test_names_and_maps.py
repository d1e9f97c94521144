"""Names reach tables, plots and messages; maps colour the right shapes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm import plots
from sae_ssm.cli.main import main
from sae_ssm.exceptions import DataError, MissingDataWarning
from sae_ssm.reporting.ticks import label_periods

DATA = sae_ssm.datasets.load_panel().assign(town=lambda d: r"$\x$ " + d["area"])


def fit(data=DATA, names="town"):
    return sae_ssm.EBLUP2.from_formula("estimate ~ 1", data, se="se", names=names).fit()


def right(table):
    expected = [rf"$\x$ {area}" for area in table.index.get_level_values("area")]
    return table.columns[0] == "name" and list(table["name"]) == expected


def test_names_lead_the_tables_and_change_no_number(tmp_path):
    res = fit(DATA.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(res.estimates().iloc[:, 1:], fit(names=None).estimates())
    res.save(tmp_path / "m.sae", columns=[])
    new = DATA.query("time == 2024").eval("time = 2025\nse = se + 1").drop(columns="town")
    wide = DATA.pivot(index="time", columns="area")
    by_area = DATA.groupby("area")["town"].first()[::-1]
    for table in (
        res.change(),
        res.components(),
        res.diagnostics(outlier_threshold=1).outliers,
        res.benchmark(DATA.groupby("time")["estimate"].sum()),
        res.get_forecast(2).summary_frame(),
        sae_ssm.load(tmp_path / "m.sae").append(new).estimates(),
        res.apply(DATA.drop(columns="town")).estimates(),
        fit(names=by_area.to_dict()).estimates(),
        sae_ssm.EBLUP2(wide["estimate"], se=wide["se"], names=by_area).fit().estimates(),
        sae_ssm.select(
            "estimate ~ 1", new.assign(town=DATA["town"]), se="se", names="town"
        ).estimates(),
    ):
        assert right(table)
    assert len(sae_ssm.compare({"named": res, "plain": fit(names=None)})) == 2
    assert len(res.backtest(1)) == 1


def test_names_in_messages_and_plots():
    with pytest.raises(DataError, match=r"x\$ 001"):
        fit(DATA.assign(se=-1.0))
    res = fit(DATA.replace({"town": {r"$\x$ 003": "Twin", r"$\x$ 004": "Twin", r"$\x$ 005": None}}))
    figure = plots.plot_areas(res, [r"$\x$ 002", "003", "005"])
    figure.draw_without_rendering()
    assert [ax.get_title() for ax in figure.axes] == [r"\$\x\$ 002", "Twin (003)", "005"]
    with pytest.raises(DataError, match="003, 004"):
        plots.plot_areas(res, "Twin")
    parts = plots.plot_components(res, r"$\x$ 002").axes
    total = sum(ax.lines[0].get_ydata() for ax in parts)
    assert_allclose(total, res.estimates().loc["002", "estimate"])


def test_the_command_line_chooses_areas_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.assign(town="T" + DATA["area"]).to_csv("p.csv", index=False)
    command = "fit p.csv --formula estimate~1 --se se --names town --out o.csv --plot a.svg"
    assert not main([*command.split(), "--plot-areas", "T007", "002"])
    assert "T007" in (tmp_path / "a.svg").read_text()
    assert pd.read_csv("o.csv")["name"][0] == "T001"


def test_a_map_matches_by_label_and_leaves_holes():
    def square(x, r):
        return [(x - r, -r), (x + r, -r), (x + r, r), (x - r, r), (x - r, -r)]

    features = [
        {
            "properties": {"code": area},
            "geometry": {"type": "MultiPolygon", "coordinates": [[square(x, 2), square(x, 1)]]},
        }
        for x, area in [(0, "002"), (5, "sea"), (10, "001")]
    ]
    res, ax = fit(), Figure().add_subplot()
    with pytest.warns(MissingDataWarning, match="no boundary.*003"):
        plots.plot_map(res, {"features": features}, "change", 2023, lag=2, ax=ax)
    filled, hatched = ax.collections
    expected = res.change(2).xs(2023, level="time").loc[["002", "001"], "estimate"]
    assert_allclose(filled.get_array(), expected)
    assert len(hatched.get_paths()) == 1
    outer, hole = filled.get_paths()[0].to_polygons()
    turns = [np.sum(r[:-1, 0] * r[1:, 1] - r[1:, 0] * r[:-1, 1]) for r in (outer, hole)]
    assert turns[0] > 0 > turns[1]
    with pytest.raises(DataError, match="to 2024"):
        plots.plot_map(res, {"features": features}, time=2030)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.period_range("2012Q3", periods=12, freq="Q"), {2: "2013", 6: "2014", 10: "2015"}),
        (pd.date_range("2020-02", periods=8, freq="MS"), {2: "Apr 2020", 5: "Jul 2020"}),
        (range(2004, 2019), {1: "2005", 6: "2010", 11: "2015"}),
    ],
)
def test_ticks_fall_on_calendar_boundaries(times, expected):
    label_periods(ax := Figure().add_subplot(), times)
    assert {t.get_position()[0]: t.get_text() for t in ax.get_xticklabels()} == expected
