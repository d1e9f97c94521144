"""The workbook and the report."""

import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.exceptions import DataError, EstimationWarning, SpecificationError
from tests.panels import model, panel, quarterly

HOSTILE = "=1+1</script><b id=bold>Évora"


def named(areas=30):
    data = panel(areas, 5).assign(label=lambda d: "District " + d["area"])
    data.loc[data["area"] == "001", "label"] = HOSTILE
    data.loc[4, ["estimate", "se"]] = np.nan
    return data


def test_the_workbook_says_what_it_holds(tmp_path):
    res, path = model(named(), names="label").fit(method="reml"), tmp_path / "out.xlsx"
    res.to_excel(path, alpha=0.1, cv_threshold=0.045, tables={"totals": res.aggregate()})
    sheets, table = (
        pd.read_excel(path, sheet_name=None, dtype={"area": str}),
        res.estimates(alpha=0.1),
    )
    assert list(sheets)[:4] == ["about", "estimates", "totals", "parameters"]
    about = sheets["about"].set_index("item")["value"]
    assert about[["Interval level", "Direct estimates", "Warning"]].tolist() == [
        "90%",
        "149",
        "none",
    ]
    assert sae_ssm.__version__ in about["Software"]
    assert_allclose(sheets["estimates"]["lower"], table["lower"])
    flags = sheets["estimates"]["flag"].fillna("")
    assert flags.index[flags.str.contains("predicted only")].tolist() == [4]
    assert flags.str.contains("high CV").tolist() == (table["cv"] > 0.045).tolist()
    sheet = openpyxl.load_workbook(path)["estimates"]
    assert (sheet["C7"].value, sheet["C7"].data_type, sheet.freeze_panes) == (HOSTILE, "s", "A2")
    assert [sheet[f"{c}2"].number_format for c in "BFI"] == ["General", "#,##0.00", "0.0%"]
    with pytest.raises(SpecificationError, match="xlsx"):
        res.to_excel(tmp_path / "out.csv")


def text_of(res, path, **options):
    res.report(path, **options)
    return " ".join(path.read_text(encoding="utf-8").split())


def test_the_report_gives_a_verdict_totals_and_revisions(tmp_path):
    data, path = named(), tmp_path / "report.html"
    res, before = (
        model(rows, names="label").fit(method="reml") for rows in (data, data[data.time < 2005])
    )
    page = text_of(res, path, previous=before, weights="size", title="<i>")
    assert "found nothing wrong" in page and "120 figures are also in" in page
    assert (
        "<i>" not in page and "<b id" not in page and not re.search(r'(src|href)="(?!data:)', page)
    )
    last = data[data["time"] == 2005].dropna()
    assert f"<td>2005</td><td>{np.average(last['estimate'], weights=last['size']):.3f}<" in page
    with pytest.raises(DataError, match="in common"):
        res.report(path, previous=model(data.assign(time=data["time"] + 50)).fit())
    with pytest.warns(EstimationWarning):
        flat = model(quarterly(8, 24)).fit()
    assert re.search("Do not release.*seasonal=4", text_of(flat, path))
    one = sae_ssm.FayHerriot.from_formula("estimate ~ x", last, area="area", se="se").fit()
    assert f"<td>{last['estimate'].mean():.3f}<" in text_of(one, path)


def test_the_report_can_be_searched_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    path, res = tmp_path / "report.html", model(named(60), names="label").fit()
    typing = """<script>more.click(); document.title = count.textContent;
        search.value = 'evora'; search.dispatchEvent(new Event('input'))</script>"""
    res.report(path)
    path.write_text(path.read_text(encoding="utf-8") + typing, encoding="utf-8")
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path}",
    ]
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", path.as_uri()], capture_output=True, timeout=120
    )
    page = shown.stdout.decode()
    assert "<title>50 of 60 shown" in page and ">1 of 1 shown" in page and page.count("<svg") == 1
    assert "&lt;b id=bold&gt;Évora (001)" in page and "<b id" not in page


def test_the_verdict_covers_what_no_test_does(tmp_path):
    data, path = panel(30, 5), tmp_path / "report.html"
    res = model(data).fit(method="reml")
    other = model(data.assign(estimate=100 * data["estimate"], se=100 * data["se"])).fit()
    assert "in the same units" in text_of(res, path, previous=other)
    with pytest.warns(sae_ssm.exceptions.SAEWarning, match="vary only"):
        assert "vary only" in text_of(model(data.assign(se=6.0)).fit(method="reml"), path)
    data.astype({"estimate": object}).assign(
        estimate=lambda d: d["estimate"].mask(d.index == 7, "20+")
    ).to_csv(tmp_path / "data.csv", index=False)
    with pytest.warns(sae_ssm.exceptions.SAEWarning):
        bounded = model(sae_ssm.read_table(tmp_path / "data.csv")).fit(method="reml")
    assert re.search("only as bounds, which the model uses", text_of(bounded, path))
