"""``sae-ssm demo``"""

from __future__ import annotations

import argparse

import numpy as np

import sae_ssm
from sae_ssm.cli.common import show, show_comparison


def run(args: argparse.Namespace) -> None:
    data, future = sae_ssm.datasets.load_panel(), sae_ssm.datasets.load_future()
    print("Generated data: survey totals for 40 districts over 10 years.\n")
    model = sae_ssm.EBLUP3.from_formula(
        "estimate ~ register", data, area="area", time="time", se="se"
    )
    fits = {method: model.fit(method=method) for method in ("moments", "reml", "ml")}
    estimates = fits["moments"].estimates()
    print(fits["moments"].summary())
    show("Estimates", estimates, rows=5)
    forecast = fits["moments"].get_forecast(2, exog=future)
    show("Forecasts", forecast.summary_frame(), rows=4)
    show("Forecast of the total over all districts", forecast.aggregate())
    show_comparison(sae_ssm.compare(fits))
    direct, modelled = (
        np.sqrt(np.mean((estimates[name].to_numpy() - data["truth"]) ** 2))
        for name in ("direct", "estimate")
    )
    print(f"\nRoot mean squared error against the truth: direct {direct:.1f}, model {modelled:.1f}")
