"""Events as users write them, and as files, plots and the command line give them back."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.cli.main import main
from sae_ssm.exceptions import SAEError
from tests.events.panels import closure, fit, model, pandemic, rates, with_slip

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
SHIFT = {"kind": "shift", "area": "A03", "time": 2021}
FIT = "fit rates.csv --formula rate~x --n n --family binomial --model eblup3"


def everything(truth, rng):
    pandemic(truth, rng)
    truth[3, 8:] += 0.25


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (SHIFT | {"kind": "jump"}, "needs a kind.*'shock', 'shift'"),
        (SHIFT | {"area": "A3"}, "names no area.*A03"),
        (SHIFT | {"time": 2031}, "outside the data, which run from 2015 to 2024"),
        (SHIFT | {"time": 2015}, "first period at the new level"),
        (SHIFT | {"time": None}, "needs a time"),
        (SHIFT | {"region": 1}, "both an area and a region"),
        (SHIFT | {"area": ["A03", "A04"]}, "a row for each"),
        (SHIFT | {"kind": "shock"}, "is of all areas"),
        (SHIFT | {"series": "men"}, "names no series"),
        ({"kind": "shift", "aera": "A03", "time": 2021}, "no key 'aera'.*area"),
        ({"kind": "outlier", "time": 2021}, "Give its area"),
        ({"kind": "shift", "region": 1, "time": 2021}, "regions' column"),
        ("2021", "a list of dicts"),
    ],
)
def test_a_bad_event_is_named_with_the_way_out(event, words):
    with pytest.raises(SAEError, match=words):
        model(rates(areas=8).drop(columns="region"), events=[event])


def test_every_form_of_an_event_is_the_same_one():
    table = pd.DataFrame([SHIFT | {"time": "2021", "kind": " Shift", "why": "a plant closed"}])
    forms = [SHIFT], SHIFT, [SHIFT, SHIFT], table, table.set_index("kind")
    data = rates(edit=closure, areas=8)
    found = [model(data, events=form).smooth([0.04, 0.002, 0, 0]).llf for form in forms]
    assert_allclose(found, found[0])


@pytest.mark.parametrize("time", ["quarters", "dates"])
def test_the_table_of_events_can_be_passed_back_through_a_file(time, tmp_path):
    data = with_slip(rates(0, everything), time=2017)
    periods = pd.period_range("2019Q1", periods=10, freq="Q")
    data["time"] = (periods if time == "quarters" else periods.to_timestamp())[data["time"] - 2015]
    found = fit(data, robust=True)
    assert set(found.events["kind"]) == {"shock", "shift", "outlier"}
    found.events.to_csv(tmp_path / "events.csv", index=False)
    declared = fit(data, events=pd.read_csv(tmp_path / "events.csv"))
    keys = ["kind", "time", "area"]
    pd.testing.assert_frame_equal(declared.events[keys], found.events[keys])
    gap = (declared.estimates()["estimate"] - found.estimates()["estimate"]) / found.estimates()[
        "se"
    ]
    assert np.abs(gap).mean() < 0.15 and declared.verdict == "green"


def test_the_command_line_goes_from_red_to_green(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = with_slip(rates(edit=closure))
    data.query("time < 2024").to_csv("rates.csv", index=False)
    data.query("time == 2024").to_csv("new.csv", index=False)
    assert main(f"{FIT} --robust --strict --out first.xlsx".split()) != 0
    assert main(f"{FIT} --robust --out first.xlsx".split()) == 0
    line = f"{FIT} --events first.xlsx --strict --out second.xlsx --save fit.sae --report r.html"
    assert main(line.split()) == 0
    flags = pd.read_excel("second.xlsx", "estimates").set_index(["area", "time"])["flag"].dropna()
    assert flags["A03", 2021] == "shift" and "set aside" in flags["A07", 2019]
    assert re.search(r"<h2>Events</h2>.*shift.*A03.*2021", Path("r.html").read_text(), re.DOTALL)

    pd.DataFrame([{"kind": "pulse", "area": "A01", "time": 2024}]).to_csv("more.csv", index=False)
    assert main("update fit.sae new.csv --events more.csv --save next.sae --out o.csv".split()) == 0
    events = sae_ssm.load("next.sae").events
    assert events["kind"].tolist() == ["outlier", "shift", "pulse"]
    expected = model(data, events=events).fit().estimates()["estimate"]
    assert_allclose(pd.read_csv("o.csv")["estimate"], expected, rtol=1e-4)


def test_a_plot_marks_each_event_where_it_is():
    events = [
        SHIFT,
        {"kind": "shock", "time": 2020},
        {"kind": "outlier", "area": "A03", "time": 2017},
    ]
    figure = sae_ssm.plots.plot_areas(fit(rates(edit=closure), events=events), ["A03", "A04"])
    own, other = ({line.get_label(): line for line in ax.lines} for ax in figure.axes[:2])
    assert own["Shift"].get_xdata()[0] == 5.5 and list(own["Set aside"].get_xdata()) == [2]
    assert "Shift" not in other
    assert "Shock" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_stored_fit_with_events_opens_whole(tmp_path):
    stored = shutil.copy(Path(__file__).parents[1] / "data" / "format3_events.sae", tmp_path)
    results = sae_ssm.load(stored)
    assert results.events["kind"].tolist() == ["outlier", "shock", "shift"]
    again = fit(STORED, **STORED_OPTIONS)
    assert_allclose(
        results.estimates()[["estimate", "se"]],
        again.estimates(mse="second_order")[["estimate", "se"]],
        rtol=0.02,
    )


STORED = with_slip(rates(edit=everything, areas=12), time=2017)
STORED_OPTIONS = {
    "robust": True,
    "spread": True,
    "events": [{"kind": "outlier", "area": "A07", "time": 2017}],
}


@pytest.mark.parametrize("name", ["first.xlsx", "events.csv"])
def test_a_file_with_no_event_declares_none(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rates().to_csv("rates.csv", index=False)
    (results := model(rates()).fit()).to_excel("first.xlsx")
    results.events.to_csv("events.csv", index=False)
    assert main(f"{FIT} --events {name} --out o.csv".split()) == 0
    assert_allclose(pd.read_csv("o.csv")["estimate"], results.estimates()["estimate"])
