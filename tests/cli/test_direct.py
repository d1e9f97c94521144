"""``sae-ssm direct``"""

import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from sae_ssm.cli.main import main


def test_records_go_through_to_a_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, names = np.random.default_rng(0), [f"W{r}" for r in range(1, 21)]
    area = rng.integers(15, size=3000)
    data = pd.DataFrame(
        {"area": [f"{k:03d}" for k in area], "time": rng.integers(2020, 2024, 3000)}
    )
    data = data.assign(y=1 * (rng.random(3000) < 0.1 + area / 50), W=10)
    data[names] = rng.choice([-1, 10, 10, 21], (3000, 20))
    data.to_csv("records.csv", index=False)
    command = "direct records.csv --y y --weight W --replicate-weights W# --out direct.csv"
    assert main(command.split()) == 1
    assert "needs --replicate-type" in capsys.readouterr().err
    assert main(f"{command} --replicate-type sdr --family binomial".split()) == 0
    table = pd.read_csv("direct.csv", dtype={"area": str})
    cell = data.query("area == '000' and time == 2020")
    means = cell["y"] @ cell[names] / cell[names].sum()
    assert table["area"][0] == "000"
    assert_allclose(table["se"][0] ** 2, np.sum((means - cell["y"].mean()) ** 2) / 5)
    fit = ["fit", "direct.csv", "--formula", "estimate ~ 1"]
    assert main([*fit, "--family", "binomial", "--se", "se", "--n", "n"]) == 0
    assert main([*fit, "--family", "binomial", "--n", "n_effective"]) == 0


def test_a_pattern_that_picks_up_a_flag_gives_the_right_errors(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    row = np.arange(400)
    data = pd.DataFrame({"area": row % 2, "y": np.sin(row), "w": 10, "REP": 1})
    for pair in range(20):
        data[f"REP{pair}"] = np.where(row // 20 == pair, 20 * (row // 10 % 2), 10)
    data.to_csv("records.csv", index=False)
    command = "direct records.csv --y y --weight w --estimator expansion --out direct.csv"
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(f"{command} --replicate-weights REP* --replicate-type jk2".split()) == 0
    printed = capsys.readouterr()
    assert "'REP' is a flag" in printed.err and "from 20 replicate" in printed.out
    psus = (10 * data["y"]).groupby([row % 2, row // 10]).sum().to_numpy().reshape(2, 20, 2)
    assert_allclose(pd.read_csv("direct.csv")["se"] ** 2, np.sum(np.diff(psus) ** 2, axis=(1, 2)))
