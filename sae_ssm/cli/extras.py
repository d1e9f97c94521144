"""The tables that ``sae-ssm fit`` makes on request: forecasts, changes, totals and benchmarks."""

from __future__ import annotations

import argparse
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.choices import FILLS
from sae_ssm.cli import common, models
from sae_ssm.data import columns
from sae_ssm.exceptions import DataError, NumericalError, first_few


def _read_totals(args: argparse.Namespace, has_time: bool) -> Any:
    keys = [*filter(None, [args.by, args.series])] + [args.time or "time"] * has_time
    table = models.read_by_label(args.benchmark, args, keys)
    if not keys:
        table = table.select_dtypes("number")
    if table.shape[1] != 1 or (not keys and len(table) != 1):
        raise DataError(
            f"{args.benchmark} must have one column of totals beside {keys or 'a label'}; it has "
            f"{first_few(table.columns) or 'none'}."
        )
    totals = pd.Series(columns.numbers(table, table.columns[0], "--benchmark"), table.index)
    if totals.isna().all():
        raise DataError(f"{args.benchmark} has no totals. Fill in {table.columns[0]!r}.")
    return totals if keys else totals.iloc[0]


class Extras:
    """The tables among `names`, with the files that they need already read."""

    def __init__(self, names: list[str], args: argparse.Namespace, model: Any) -> None:
        self._names, self._args = names, args
        labels = [args.area, args.series, args.by, *(args.region or ())]
        self._future = (
            common.read(args.future, args, labels, False)
            if args.future and args.future not in FILLS
            else None
        )
        self._totals = _read_totals(args, common.has_time(model)) if args.benchmark else None

    def rehearse(self, model: Any) -> None:
        """Make the tables at starting values, to meet the library's refusals ahead of the fit."""
        if self._names == ["estimates"]:
            return
        if (weights := self._args.weights) is not None:
            columns.numbers(model._panel.table, weights, "--weights")
            if self._future is not None and weights in self._future:
                columns.numbers(self._future, weights, "--weights in --future")
        # Only the totals' labels are tried: whether they can be reached depends on the fit.
        totals = None if self._totals is None else self._totals * np.nan
        with warnings.catch_warnings(), suppress(NumericalError):
            warnings.simplefilter("ignore")
            with model.fix_params(dict(self._args.fix)):
                start = model.start_params
            self._make(model.smooth(start), {"mse": "naive"}, totals)

    def make(self, results: Any, errors: dict[str, Any]) -> tuple[dict[str, pd.DataFrame], Any]:
        """The tables by name, and the forecast if there is one."""
        return self._make(results, errors, self._totals)

    def _make(
        self, results: Any, errors: dict[str, Any], totals: Any
    ) -> tuple[dict[str, pd.DataFrame], Any]:
        args, names, alpha = self._args, self._names, self._args.alpha
        tables, forecast = {}, None
        sums = {"by": args.by, "weights": args.weights, "mean": args.mean, "alpha": alpha}
        source = {"information_set": args.information_set, "mse": errors["mse"]}
        if "forecast" in names:
            exog = args.future if self._future is None else self._future
            forecast = results.get_forecast(
                args.forecast, exog=exog, coef=args.future_coef, fill=args.fill, **errors
            )
            tables["forecast"] = forecast.summary_frame(alpha)
        if "change" in names:
            tables["change"] = results.change(args.change, mse=errors["mse"], alpha=alpha)
        if "change_of_totals" in names:
            tables["change_of_totals"] = results.change(
                args.change, mse=errors["mse"], **sums | {"weights": args.weights or 1}
            )
        if "totals" in names:
            tables["totals"] = results.aggregate(**sums, **source)
            if forecast is not None:
                tables["forecast_totals"] = forecast.aggregate(**sums)
        if "contrast" in names:
            tables["contrast"] = results.across_series(dict(args.contrast), alpha=alpha, **source)
        if "contrast_of_totals" in names:
            tables["contrast_of_totals"] = results.across_series(
                dict(args.contrast), **sums | {"weights": args.weights or 1}, **source
            )
        if "benchmarked" in names:
            how = {"method": args.benchmark_method, "totals_variance": args.totals_variance}
            tables["benchmarked"] = results.benchmark(totals, **how, **sums, **source)
        return tables, forecast
