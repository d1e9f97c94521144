"""``sae-ssm direct``"""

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
