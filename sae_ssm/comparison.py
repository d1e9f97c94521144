"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.data.panel import Panel
from sae_ssm.exceptions import DataError, SpecificationError
from sae_ssm.forecasting.backtest import scored_panel
from sae_ssm.forecasting.backtest import trials as backtest_trials
from sae_ssm.results.inference import comparable
from sae_ssm.results.results import EBLUPResults


def compare(
    fits: Mapping[Any, EBLUPResults] | Sequence[EBLUPResults], backtest: int | None = None
) -> pd.DataFrame:
    """Compare fits of the same direct estimates.

    Parameters
    ----------
    fits : dict or sequence of EBLUPResults
        The first is the baseline for the distances.
    backtest : int, optional
        Also forecast this many of the last periods with each fit. That score can rank any models.
        All are scored under one account of the sampling errors: that of the fit whose forecasts
        give the direct estimates the highest density. Several series are pooled, each in units of
        the variance of its direct estimates.

    Returns
    -------
    DataFrame
        A row per fit: ``model``, ``method``, ``converged``, each parameter, ``llf``, ``aic``,
        ``bic``, ``mean_cv``, and the root mean square ``distance`` and ``max_distance`` of its
        estimates from the baseline's. Likelihoods can be compared only within a
        ``likelihood_group``, so ``aic_rank`` counts within the group, and is empty for a fit that
        is alone in it. With `backtest` there are also ``backtest_mse``, ``backtest_coverage`` and
        ``backtest_rank``.

    Notes
    -----
    A group shares its data, their scale and their family, and is either all ML or all restricted.
    Restricted likelihoods must also have the same unknown coefficients on the same covariates, and
    a family's the same effective sizes and error correlations.
    """
    if isinstance(fits, Sequence):
        fits = {f"{i + 1}": fit for i, fit in enumerate(fits)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, EBLUPResults) for fit in fits.values())
    ):
        raise SpecificationError("compare takes results by name, as in {'reml': model.fit(...)}.")
    results = list(fits.values())
    index = pd.Index(list(fits), name="fit", tupleize_cols=False)
    table = pd.DataFrame([_identity(fit) for fit in results], index)
    table = table.join(pd.DataFrame([fit.params for fit in results], index))
    for name in ("llf", "aic", "bic"):
        table[name] = [getattr(fit, name) for fit in results]
    groups = [next(j for j, b in enumerate(results) if a is b or comparable(a, b)) for a in results]
    table["likelihood_group"] = pd.factorize(np.array(groups))[0] + 1
    within = table["aic"].round(6).groupby(table["likelihood_group"])
    table["aic_rank"] = (
        within.rank(method="min").where(within.transform("size") > 1).astype("Int64")
    )

    estimates = [fit.estimates() for fit in results]
    table["mean_cv"] = [frame["cv"].mean() for frame in estimates]
    gaps = [_gap(frame["estimate"], estimates[0]["estimate"]) for frame in estimates]
    table["distance"] = [np.sqrt((gap**2).mean()) for gap in gaps]
    table["max_distance"] = [gap.abs().max() for gap in gaps]
    if backtest is not None:
        table = table.join(_backtests(results, backtest).set_axis(index))
    return table


def _identity(fit: EBLUPResults) -> dict[str, Any]:
    name, spec = type(fit.model).__name__, fit._solution.panel.spec
    if name == "TimeSeriesEBLUP":
        name += f"({spec.coefficients}, {spec.effects})"
    elif not fit._solution.has_blocks:
        name += " (own matrices)"
    elif spec.coefficients == "free":
        name += "(case=2)"
    elif spec.effects == "dynamic":
        name += "(dynamic=True)"
    if spec.family != "gaussian":
        name += f", {spec.family}"
    return {"model": name, "method": fit.method, "converged": fit.converged}


def _gap(estimate: pd.Series, baseline: pd.Series) -> pd.Series:
    """Differences over the cells that both have."""
    if estimate.index.names != baseline.index.names:
        return pd.Series([np.nan])
    return estimate - baseline.reindex(estimate.index)


def _backtests(results: list[EBLUPResults], periods: int) -> pd.DataFrame:
    def scored(fit: EBLUPResults) -> Any:
        panel = scored_panel(fit._solution.panel)
        last = np.flatnonzero(panel.obs.observed.any(axis=0))[-periods:]
        return panel.obs.direct[:, last][panel.obs.observed[:, last]]

    trials = [backtest_trials(fit._solution, periods, True) for fit in results]
    for fit in (fit for fit in results if not np.array_equal(scored(fit), scored(results[0]))):
        ours, theirs = (f._solution.panel.layout.domains.tolist() for f in (results[0], fit))
        if set(ours).isdisjoint(theirs):
            raise DataError(
                f"The fits have no area label in common: one has {ours[0]!r}, and another "
                f"{theirs[0]!r}. Give them the same labels, of the same type."
            )
        raise DataError(
            "The fits have different direct estimates in the backtest's periods, so their scores "
            "cannot be ranked. Fit them to the same rows."
        )
    # One account of the sampling errors scores all: that of the fit which foresaw the data best.
    panels = [scored_panel(fit._solution.panel) for fit in results]
    yardstick = panels[int(np.argmax([sum(t.log_density.sum() for t in own) for own in trials]))]
    rows = []
    for own in trials:
        parts = [(t.of(rows), unit) for rows, unit in _units(yardstick) for t in own]
        parts = [(trial, unit) for trial, unit in parts if trial.seen.any()]
        scores = pd.DataFrame([trial.scores(0.05, yardstick) for trial, _ in parts])
        scores["mse"] /= [unit for _, unit in parts]
        rows.append(np.average(scores[["mse", "coverage"]], weights=scores["cells"], axis=0))
    table = pd.DataFrame(rows, columns=["backtest_mse", "backtest_coverage"])
    return table.assign(backtest_rank=table["backtest_mse"].rank(method="min").astype(int))


def _units(panel: Panel) -> list[tuple[slice, float]]:
    """Each series' domains, and the variance that makes its scores like the others'."""
    each, direct = panel.layout.each_series, np.where(panel.obs.observed, panel.obs.direct, np.nan)
    return [(rows, float(np.nanvar(direct[rows]) or 1) if len(each) > 1 else 1.0) for rows in each]
