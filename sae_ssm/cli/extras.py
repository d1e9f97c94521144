"""What a release has on request: benchmarks, forecasts, changes and totals."""

from __future__ import annotations

import argparse
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.choices import FILLS
from sae_ssm.cli import benchmark_files, common
from sae_ssm.exceptions import NumericalError
from sae_ssm.findings import collecting
from sae_ssm.tables import columns


class Extras:
    """The tables among `names`, with the files that they need already read."""

    def __init__(
        self, names: list[str], args: argparse.Namespace, model: Any, earlier: Any = ()
    ) -> None:
        self.names, self._args = names, args
        self._future = (
            common.read_like(model._panel, args.future, args)
            if args.future and args.future not in FILLS
            else None
        )
        self._benchmarks = benchmark_files.read(args, model._panel, earlier)

    def rehearse(self, model: Any) -> None:
        """Make the tables at starting values, to meet the library's refusals ahead of the fit."""
        if self.names == ["estimates"]:
            return
        if (weights := self._args.weights) is not None:
            columns.numbers(model._panel.table, weights, "--weights")
            if self._future is not None and weights in self._future:
                columns.numbers(self._future, weights, "--weights in --future")
        with warnings.catch_warnings(), collecting(quiet=True), suppress(NumericalError):
            warnings.simplefilter("ignore")
            with model.fix_params(dict(self._args.fix)):
                start = model.start_params
            results = model.smooth(start)
            # Only the totals' labels are tried: whether they can be reached depends on the fit.
            for benchmark in self._benchmarks:
                results.benchmarked(**benchmark | {"totals": benchmark["totals"] * np.nan})
            self.make(results, {"mse": "naive"})

    def benchmarked(self, results: Any) -> Any:
        for benchmark in self._benchmarks:
            results = results.benchmarked(**benchmark)
        return results

    def make(self, results: Any, errors: dict[str, Any]) -> tuple[dict[str, pd.DataFrame], Any]:
        """The tables by name, and the forecast if there is one."""
        args, names, tables, forecast = self._args, self.names, {}, None
        sums = {"by": args.by, "weights": args.weights, "mean": args.mean}
        weighted = sums | {"weights": args.weights or 1}
        smoothed = {"mse": errors["mse"], "alpha": args.alpha}
        source = smoothed | {"information_set": args.information_set}
        adjusted = smoothed | {"seasonally_adjusted": True}
        if "forecast" in names:
            exog = args.future if self._future is None else self._future
            forecast = results.get_forecast(
                args.forecast, exog=exog, coef=args.future_coef, fill=args.fill, **errors
            )
            tables["forecast"] = forecast.summary_frame(args.alpha)
            if "forecast_totals" in names:
                tables["forecast_totals"] = forecast.aggregate(**sums, alpha=args.alpha)
        lag, contrast = [args.change], [dict(args.contrast or ())]
        for name, method, arguments, options in [
            ("change", results.change, lag, smoothed),
            ("change_of_totals", results.change, lag, smoothed | weighted),
            ("averages", results.averages, [args.averages], smoothed),
            ("averages_of_totals", results.averages, [args.averages], smoothed | weighted),
            ("totals", results.aggregate, [], source | sums),
            ("contrast", results.across_series, contrast, source),
            ("contrast_of_totals", results.across_series, contrast, source | weighted),
            ("seasonally_adjusted", results.seasonally_adjusted, [], smoothed),
            ("adjusted_change", results.change, lag, adjusted),
            ("adjusted_totals", results.aggregate, [], adjusted | sums),
            ("adjusted_change_of_totals", results.change, lag, adjusted | weighted),
        ]:
            if name in names:
                tables[name] = method(*arguments, **options)
        order = ["forecast", "change", "change_of_totals", "totals", "forecast_totals", *names]
        return {name: tables[name] for name in order if name in tables}, forecast
