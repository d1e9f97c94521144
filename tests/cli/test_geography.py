"""The flags that say how to read boundaries and graphs."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sae_ssm.cli.main import main
from sae_ssm.exceptions import SAEWarning
from tests.data.test_geography import CODES, PADDED, fit, graph_file, shapes
from tests.panels import grid

FIT = "fit d.csv --formula y~1 --se se --model fay-herriot --out o.csv "


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = pd.DataFrame({"area": CODES, "y": 3 * np.sin(np.arange(36) / 6), "se": 1.0})
    data.sort_values("area").to_csv("d.csv", index=False)
    data.to_csv("table.csv", index=False)
    data[["area"]].to_csv("ids.csv", index=False)
    (tmp_path / "m.json").write_text(json.dumps(shapes([0.02] * 36, old=CODES[::-1], new=PADDED)))
    graph_file(tmp_path / "m.adj", range(1, 37))


@pytest.mark.parametrize(
    "flags",
    [
        "--neighbours m.json --boundary-key new --boundary-gap 0.06 --boundary-layer m",
        "--neighbours m.adj --graph-ids ids.csv",
        "--neighbours m.adj --graph-ids table.csv",
        "--neighbours m.adj --graph-ids m.json --boundary-key new "
        "--boundaries m.json --report r.html",
    ],
)
def test_each_way_gives_the_fit_of_the_edge_list(flags):
    assert main((FIT + flags).split()) == 0
    edges = pd.DataFrame(CODES[grid(6, corners=True).to_numpy()])
    found = pd.read_csv("o.csv", index_col="area")["estimate"].sort_index()
    assert_allclose(found, fit(neighbours=edges).estimates()["estimate"], atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--neighbours m.json", "--boundary-key"),
        ("--boundaries m.json --report r.html", "--boundary-key"),
        ("--neighbours m.adj --boundary-key new", "need boundaries"),
        ("--graph-ids ids.csv", "needs --neighbours"),
    ],
)
def test_errors_name_the_flag(flags, message, capsys):
    assert main((FIT + flags).split()) == 1
    assert message in capsys.readouterr().err


def test_positions_are_doubted_when_the_rows_are_in_another_order(tmp_path):
    with pytest.warns(SAEWarning, match="taken as the areas' codes"):
        fit(neighbours=tmp_path / "m.adj")


def test_replicate_factors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice([0, 2], (200, 8))).add_prefix("f")
    data.assign(area="a", y=1, w=10).to_csv("r.csv", index=False)
    command = "direct r.csv --y y --weight w --estimator expansion --replicate-weights f# "
    assert main(f"{command} --replicate-type brr --replicate-factors --out o.csv".split()) == 0
    assert_allclose(pd.read_csv("o.csv")["se"] ** 2, np.mean((10 * data.sum() - 2000) ** 2))
