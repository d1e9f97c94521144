import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import sae_ssm
from sae_ssm.simulation import farms

matplotlib.use("Agg")
threadpool_limits(1)  # the tests' workers already fill the cores


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """A working folder with the generated files that the manual's examples name."""
    monkeypatch.chdir(tmp_path)
    data = sae_ssm.datasets.load_panel()
    data.to_csv("panel.csv", index=False)
    sae_ssm.datasets.load_rates().to_csv("rates.csv", index=False)
    sae_ssm.datasets.load_future().to_csv("future.csv", index=False)
    last = data.query("time == 2024")
    noise = last["se"] * np.random.default_rng(0).normal(size=len(last))
    last.assign(time=2025, estimate=last["truth"] + noise, se=last["se"] + 1).to_csv(
        "new.csv", index=False
    )
    pd.Series({2025: last["truth"].sum()}, name="total").rename_axis("time").to_csv(
        "new-totals.csv"
    )
    data.groupby("time")["truth"].sum().rename("total").to_csv("totals.csv")
    farms.generate(np.random.default_rng(0)).query("farm % 5 == 0").to_csv("farms.csv", index=False)
    return tmp_path
