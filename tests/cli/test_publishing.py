"""A benchmarked release on the command line, and the next period's."""

import gzip
import hashlib
import html
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from tests import panels
from tests.panels import boundaries

pytestmark = pytest.mark.filterwarnings("always::sae_ssm.exceptions.SAEWarning")

MODEL = "--formula rate~deprivation --se se --family binomial --method reml"
SUMS = "--weights population --mean"
RELEASE = f"{SUMS} --aggregate --by region --change 1 --forecast 1 --future last"
FILES = "--out out.xlsx --report report.html --save model.sae"


def mean(table, keys, column="estimate"):
    keys = [table[key] for key in keys]
    weighted = (table[column] * table["population"]).groupby(keys).sum()
    return (weighted / table["population"].groupby(keys).sum()).rename("total")


@pytest.fixture
def data(workspace):
    data = sae_ssm.datasets.load_rates()
    data["population"] += 100 * (data["time"] - 2015)
    data.to_csv("all.csv", index=False)
    data.query("time < 2024").to_csv("old.csv", index=False)
    data.query("time == 2024").to_csv("new.csv", index=False)
    mean(data, ["time"], "rate").to_csv("nation.csv")
    mean(data, ["time"], "rate")[:-1].to_csv("nation-old.csv")
    mean(data, ["region", "time"], "rate").to_csv("regions.csv")
    return data


def sheets(path):
    return pd.read_excel(path, sheet_name=None, dtype={"area": str})


def totals(name):
    return pd.read_csv(name)["total"]


def test_every_sheet_follows_from_the_benchmarked_figures(run, data):
    run(f"fit all.csv {MODEL} {RELEASE} {FILES} --benchmark nation.csv")
    book = sheets("out.xlsx")
    table = book["estimates"].assign(population=data["population"], region=data["region"])
    assert_allclose(mean(table, ["time"]), totals("nation.csv"))
    assert_allclose(book["totals"]["estimate"], mean(table, ["region", "time"]))
    assert_allclose(
        book["totals"]["unbenchmarked"], mean(table, ["region", "time"], "unbenchmarked")
    )
    assert_allclose(book["change"]["estimate"], table.groupby("area")["estimate"].diff().dropna())
    assert_allclose(book["benchmarks"]["estimate"], totals("nation.csv"))
    assert_allclose(sae_ssm.load("model.sae").estimates()["estimate"], table["estimate"])
    assert len(book["forecast_totals"]) == data["region"].nunique()
    assert book["findings"]["message"].str.contains("keep each area's latest").any()


def test_each_file_has_a_grouping_of_its_own(run, data):
    nation = pd.read_csv("nation.csv").assign(
        total=lambda t: t["total"] * 1.01, region="UK", note="x"
    )
    nation.rename(columns=str.upper).to_csv("nation.csv", index=False)
    run(f"fit all.csv {MODEL} {SUMS} --benchmark nation.csv --benchmark regions.csv --out o.csv")
    table = pd.read_csv("o.csv").assign(population=data["population"], region=data["region"])
    assert_allclose(mean(table, ["region", "time"]), 1.01 * totals("regions.csv"))


def test_the_totals_and_their_variances_may_be_named(run, data):
    variance = np.linspace(0.01, 0.02, 10)
    pd.read_csv("nation.csv").assign(v=variance, year=1).to_csv("nation.csv", index=False)
    line = f"fit all.csv {MODEL} {SUMS} --benchmark nation.csv --aggregate --out o.csv"
    assert "--totals-column" in run(f"{line} --totals-variance v", 1)
    assert "neither a number nor a column" in run(
        f"{line} --totals-column total --totals-variance w", 1
    )
    run(f"{line} --totals-variance v --totals-column total")
    assert_allclose(pd.read_csv("o-totals.csv")["mse"], variance)
    run(f"{line} --totals-variance 1e-2 --totals-column total")
    assert_allclose(pd.read_csv("o-totals.csv")["mse"], 0.01)


def test_regions_that_the_data_do_not_know_are_not_taken_for_the_nation(run, data):
    pd.read_csv("regions.csv").rename(columns={"region": "land"}).to_csv("r.csv", index=False)
    assert "several totals for one period" in run(
        f"fit all.csv {MODEL} {SUMS} --benchmark r.csv", 1
    )


def test_strict_fails_on_red_and_still_writes_the_evidence(run, data):
    line = f"fit all.csv {MODEL} {SUMS} {FILES} --benchmark nation.csv"
    assert "Verdict: green" in run(f"{line} --strict")
    pd.read_csv("nation.csv").assign(total=lambda t: t["total"] / 100).to_csv(
        "nation.csv", index=False
    )
    assert "The verdict is red" in run(f"{line} --strict", 1)
    about = sheets("out.xlsx")["about"].set_index("item")["value"]
    assert about["Verdict"].startswith("red") and "far beyond" in about.to_string(
        max_rows=None
    ) + str(list(about))
    assert "Verdict: red" in run(line) and sae_ssm.load("model.sae").verdict == "red"


def test_every_warning_on_the_terminal_is_in_the_files(capsys, data):
    data.loc[3, "se"] = np.nan
    data = data.astype({"rate": object})
    data.loc[7, "rate"] = "<3"
    data.to_csv("all.csv", index=False)
    future = data.query("time == 2024").assign(
        time=2025, deprivation=lambda d: d["deprivation"] * 1000
    )
    future.filter(["area", "time", "deprivation"]).to_csv("f.csv", index=False)
    Path("map.json").write_text(json.dumps(boundaries(data["area"].unique()[1:])))
    line = f"fit all.csv {MODEL} {FILES} --forecast 1 --future f.csv --boundaries map.json"
    assert sae_ssm.cli.main.main(shlex.split(line)) == 0
    shown = [row.removeprefix("sae-ssm: warning: ") for row in capsys.readouterr().err.splitlines()]
    messages = " ".join(sheets("out.xlsx")["findings"]["message"])
    page, kept = html.unescape(Path("report.html").read_text()), sae_ssm.load("model.sae").warnings
    assert len(shown) >= 4 and len(kept) >= len(shown)
    assert [text for text in shown if text[:25] not in messages or text[:25] not in page] == []


def test_the_about_sheet_repeats_the_run(run, data):
    run(f"fit all.csv {MODEL} {SUMS} --benchmark nation.csv --out out.xlsx")
    first = sheets("out.xlsx")
    about = first["about"].set_index("item")["value"]
    assert about["SHA-256 of all.csv"] == hashlib.sha256(Path("all.csv").read_bytes()).hexdigest()
    Path("out.xlsx").unlink()
    run(about["Command"].removeprefix("sae-ssm "))
    assert sheets("out.xlsx")["estimates"].equals(first["estimates"])
    scope = {"data": data, "totals": first["benchmarks"].set_index("time")["total"]}
    exec(about["In Python"], scope)
    assert_allclose(scope["results"].estimates()["estimate"], first["estimates"]["estimate"])


def test_seasonal_adjustment(run):
    data = panels.quarterly(9, 12)
    data.to_csv("q.csv", index=False)
    line = "fit q.csv --formula estimate~x --se se --model eblup2 --method reml --out o.csv"
    assert "--seasonal" in run(f"{line} --seasonally-adjusted", 1)
    run(f"{line} --seasonal 4 --seasonally-adjusted --change 1 --aggregate")
    results = sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", seasonal=4).fit(
        method="reml"
    )
    for name, table in {
        "seasonally_adjusted": results.seasonally_adjusted(),
        "adjusted_change": results.change(seasonally_adjusted=True),
        "adjusted_totals": results.aggregate(seasonally_adjusted=True),
        "adjusted_change_of_totals": results.change(weights=1, seasonally_adjusted=True),
    }.items():
        assert_allclose(
            pd.read_csv(f"o-{name}.csv")[["estimate", "se"]], table[["estimate", "se"]], 1e-6
        )


def assert_same_release(one, other):
    ours, theirs = sheets(one), sheets(other)
    assert ours.keys() == theirs.keys() | {"revisions"}
    for name in ours.keys() - {"about", "findings", "revisions", "diagnostics", "parameters"}:
        figures = [book[name].select_dtypes("number") for book in (ours, theirs)]
        assert_allclose(*figures, 1e-4, 1e-5, err_msg=name)


def test_update_repeats_the_release_as_a_new_fit_would_make_it(run, data):
    Path("map.json").write_text(json.dumps(boundaries(data["area"].unique())))
    extra = "--boundaries map.json --plot chart.png --plot-areas 001 002 --alpha 0.1"
    run(f"fit old.csv {MODEL} {RELEASE} {FILES} {extra} --benchmark nation-old.csv")
    Path("map.json").unlink()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out = run("update model.sae new.csv --benchmark nation.csv --strict")
    assert "Wrote out-2024.xlsx, model-2024.sae, chart-2024.png, report-2024.html" in out
    assert all(path.read_bytes() == content for path, content in before.items())
    pictures = [
        Path(name).read_text().count("<img") for name in ("report.html", "report-2024.html")
    ]
    assert pictures == [2, 2]
    run(f"fit all.csv {MODEL} {RELEASE} --alpha 0.1 --benchmark nation.csv --out fresh.xlsx")
    assert_same_release("out-2024.xlsx", "fresh.xlsx")
    revisions = sheets("out-2024.xlsx")["revisions"]
    assert_allclose(revisions["previous"], sheets("out.xlsx")["estimates"]["estimate"])

    assert "out-2024-v2.xlsx" in run("update model.sae new.csv --benchmark nation.csv")
    later = data.query("time == 2022").assign(time=2025, rate=lambda d: d["rate"] + 0.1)
    later.to_csv("later.csv", index=False)
    assert "The last release was benchmarked" in run("update model-2024.sae later.csv", 1)
    assert Path("out-2025.xlsx").exists() and Path("model-2025.sae").exists()


@pytest.mark.parametrize(
    "options",
    [
        "--se se --smooth-variances log(n)",
        "--se se --model auto --region region",
        "--se se --model rao-yu --error-acf 0.3 --fix ar.effect=0.5",
        "--se se --transform log --information-set filtered --mse naive",
    ],
)
def test_update_keeps_the_model_and_takes_revised_rows(run, options):
    data = sae_ssm.datasets.load_panel()
    data.query("time < 2024").to_csv("old.csv", index=False)
    data.loc[data["time"] == 2023, "estimate"] += 5
    data.query("time >= 2023").to_csv("new.csv", index=False)
    data.to_csv("all.csv", index=False)
    line = f"--formula estimate~register {options} --aggregate --by region"
    run(f"fit old.csv {line} --out out.xlsx --save model.sae")
    assert "were revised" in " ".join(run("update model.sae new.csv --out mine.xlsx").split())
    if "auto" in options:
        assert sae_ssm.load("model-2024.sae").params.index.equals(
            sae_ssm.load("model.sae").params.index
        )
    else:
        run(f"fit all.csv {line} --out fresh.xlsx")
        assert_same_release("mine.xlsx", "fresh.xlsx")


def test_update_with_series(run):
    data = pd.concat([panels.panel(12, 6, i).assign(sex=sex) for i, sex in enumerate("fm")])
    for name, rows in {"all": "time > 0", "old": "time < 2006", "new": "time == 2006"}.items():
        data.query(rows).to_csv(f"{name}.csv", index=False)
    line = "--formula estimate~x --se se --model eblup2 --series sex --contrast f=1 m=-1"
    run(f"fit old.csv {line} {FILES}")
    run("update model.sae new.csv")
    run(f"fit all.csv {line} --out fresh.xlsx")
    assert_same_release("out-2006.xlsx", "fresh.xlsx")
    assert Path("report-2006.html").read_text().count("<img") == 2


def test_update_catches_what_is_wrong_with_the_new_file(run, data):
    data.query("time == 2024").to_csv("future.csv", index=False)
    run(f"fit old.csv {MODEL} --forecast 1 --future future.csv --out out.xlsx --save model.sae")
    assert "sent again" in run("update model.sae old.csv", 1) and not list(Path().glob("*-202*"))

    def found(rows):
        rows.to_csv("sent.csv", index=False)
        run("update model.sae sent.csv --out x.xlsx")
        table = sheets("x.xlsx")["findings"]
        return " ".join(table.query("severity != 'note'")["message"])

    assert "2023" in (text := found(data.query("time == 2023").assign(time=2024)))
    assert "future.csv" in text and sheets("x.xlsx")["findings"]["severity"][0] == "serious"
    text = found(data.query("time == 2024").replace({"area": {"007": "999"}}))
    assert "007" in text and "999" in text
    assert "no period after 2023" in found(data.query("time == 2023").eval("rate = rate + 0.01"))


def test_update_of_a_model_that_was_saved_in_python(run, data):
    old = data.query("time < 2024").astype({"area": int})
    results = sae_ssm.EBLUP3.from_formula(
        "rate ~ deprivation", old, se="se", family="binomial"
    ).fit()
    results.benchmarked(mean(old, ["time"], "rate"), "population", mean=True).save("model.sae")
    run("update model.sae new.csv --benchmark nation.csv --aggregate")
    assert_allclose(sheets("estimates-2024.xlsx")["totals"]["estimate"], totals("nation.csv"))
    assert Path("report-2024.html").exists()


@pytest.mark.parametrize(
    "flags",
    [
        {"out": "../../old.csv"},
        {"out": "C:\\x\\old.csv", "benchmark": ["no.csv"], "error_cov": "no.csv"},
    ],
)
def test_a_saved_file_has_nothing_read_and_nothing_replaced(run, data, flags):
    run(f"fit old.csv {MODEL} --save model.sae")
    record = json.loads(gzip.decompress(Path("model.sae").read_bytes()))
    for given, status in [(flags, 0), ({"alpha": "x"}, 1), ([], 1)]:
        record["release"]["flags"] = given
        Path("model.sae").write_bytes(gzip.compress(json.dumps(record).encode()))
        assert ("damaged" if status else "Wrote old-2024.csv") in run(
            "update model.sae new.csv", status
        )


def test_update_keeps_each_levels_own_kind_of_total(run, data):
    run(f"fit old.csv {MODEL} {SUMS} {FILES} --benchmark nation-old.csv --totals-variance 0")
    run("update model.sae new.csv --benchmark nation.csv --benchmark regions.csv")
    errors = sheets("out-2024.xlsx")["benchmarks"].set_index("region")["total_se"]
    assert (errors["all"] == 0).all() and errors.drop("all").isna().all()
    data.query("time == 2022").eval("time = 2025\nse = se * 1.01").to_csv("later.csv", index=False)
    Path("t.csv").write_text("time,total\n2025,7.5\n")
    assert "no total for region A" in run(
        "update model-2024.sae later.csv --benchmark t.csv --strict", 1
    )


def test_update_notices_a_skipped_period_and_names_a_nowcast_after_its_own(run, data):
    data.query("time < 2023").to_csv("old.csv", index=False)
    run(f"fit old.csv {MODEL} --out out.xlsx --save model.sae")
    assert "Verdict: amber" in run("update model.sae new.csv")
    assert sheets("out-2024.xlsx")["findings"].query("kind == 'gap'")["time"].tolist() == [2023]
    data.query("time == 2023").assign(rate=np.nan, se=np.nan).to_csv("soon.csv", index=False)
    assert "Wrote out-2023.xlsx" in run("update model.sae soon.csv --strict")
