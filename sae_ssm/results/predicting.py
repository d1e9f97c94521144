"""Forecasts, predictions and draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sae_ssm import plan, refusals
from sae_ssm.benchmarking import published
from sae_ssm.checks import event_findings
from sae_ssm.exceptions import SpecificationError, UnsupportedError, check_choice, check_count
from sae_ssm.findings import record
from sae_ssm.forecasting.ahead import panel_ahead
from sae_ssm.memory import require_memory
from sae_ssm.parallel import Seed
from sae_ssm.results.core import Core
from sae_ssm.results.noting import noting
from sae_ssm.results.prediction_results import PredictionResults
from sae_ssm.solving.bootstrap import Bootstrap
from sae_ssm.solving.solution import Solution


def _check_signal_only(signal_only: Any) -> None:
    if signal_only is not True:
        raise UnsupportedError(
            "Predictions are of the true values: no sampling error is added, so signal_only can "
            "only be True. Pass future covariates by name, as exog=."
        )


class Predicting(Core):
    def _ahead(
        self, steps: int, exog: Any, coef: Any, offset: Any, fill: str | None = None
    ) -> Solution:
        """This fit on the panel with `steps` future periods."""
        panel = panel_ahead(self._solution.panel, steps, exog, coef, offset, fill)
        for finding in event_findings.of_forecast(self._solution):
            record(finding)
        return self._origin._solution_on(
            panel, self._solution.carried_fit(same_points=True, same_events=True)
        )

    @noting
    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = True,
        *,
        exog: Any = None,
        coef: Any = None,
        offset: Any = None,
        fill: str | None = None,
        mse: str | None = None,
        **bootstrap: Any,
    ) -> PredictionResults:
        """Predictions of the true values, in and beyond the sample.

        Parameters
        ----------
        start, end : label or int, optional
            The first and last period. By default, those of the data.
        dynamic : bool or label
            Use no direct estimate from this period on; True means from `start`.
        information_set : {"predicted", "filtered", "smoothed"}
            The data before each period, up to it, or all. A period whose coefficients the earlier
            data do not determine, such as the first, is predicted as NaN.
        signal_only : True
            Sampling error is never added.
        exog, coef, offset, fill, mse, **bootstrap
            As in `get_forecast`.
        """
        periods = len(self._solution.panel.times)
        first = (
            self._periods.start
            if start is None
            else self._solution.panel.layout.position(start, "start")
        )
        last = (
            max(periods - 1, first)
            if end is None
            else self._solution.panel.layout.position(end, "end")
        )
        if last < first:
            raise SpecificationError(f"end={end!r} is before start={start!r}.")
        _check_signal_only(signal_only)
        solution = (
            self._solution
            if last < periods
            else self._ahead(last + 1 - periods, exog, coef, offset, fill)
        )
        if dynamic is not False:
            check_choice("With dynamic, information_set", information_set, ("predicted",))
            cut = (
                first
                if dynamic is True
                else self._solution.panel.layout.position(dynamic, "dynamic")
            )
            refusals.check(mse or self.default_mse, "dynamic prediction")
            solution = solution.before(cut)
        elif first >= periods:
            information_set = "smoothed"  # the same beyond the sample, and cheaper
        window, settings = slice(first, last + 1), Bootstrap.from_options(bootstrap)
        if dynamic is False or cut >= periods:
            cells = self._cells(information_set, mse, settings, solution, window)
        else:  # it uses no data of the last period, and so none of its totals
            cells = published.cells(
                solution, (), information_set, mse or self.default_mse, window, settings
            )
        return PredictionResults(cells, self._noted)

    @noting
    def get_forecast(
        self,
        steps: Any = 1,
        signal_only: bool = True,
        *,
        exog: Any = None,
        coef: Any = None,
        offset: Any = None,
        fill: str | None = None,
        mse: str | None = None,
        **bootstrap: Any,
    ) -> PredictionResults:
        """Forecast the true values of every area.

        Parameters
        ----------
        steps : int or label
            How many periods ahead, or a last period that is not an integer.
        signal_only : True
            Sampling error is never added.
        exog : DataFrame, "last" or "forecast", optional
            A long table of future covariates, matched by area and time. A model made from arrays
            also takes them in the form that it was given. "last" carries each area's last values
            forward, as if they were known; "forecast" projects them, and adds that error to the
            MSE. A covariate that is constant in each area, or an exact line or cycle in time,
            needs none of these.
        coef : sequence, Series or DataFrame, optional
            With free coefficients only: the future beta, taken as exact.
        offset : optional
            The future offset for each row of `exog`, unless that has the model's offset column.
            With no long `exog`: periods by areas, or a Series by area.
        fill : {"last", "forecast"}, optional
            How to complete a table that lacks rows, columns or values.
        mse, **bootstrap
            As in `estimates`.
        """
        periods = len(self._solution.panel.times)
        if not isinstance(steps, int | float | np.number):
            steps = self._solution.panel.layout.position(steps, "steps") + 1 - periods
        check_count("steps", steps)
        last = self._solution.panel.times[-1]
        if isinstance(last, int | np.integer) and steps > last > 1000:
            raise SpecificationError(
                f"steps counts periods: {steps} looks like a year. Give 1, 2, ..."
            )
        _check_signal_only(signal_only)
        solution = self._ahead(steps, exog, coef, offset, fill)
        settings, window = Bootstrap.from_options(bootstrap), slice(periods, None)
        cells = self._cells("smoothed", mse, settings, solution, window)
        return PredictionResults(cells, self._noted)

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The means of `get_prediction`, periods by areas."""
        return self.get_prediction(*args, **{"mse": "naive", **kwargs}).predicted_mean

    def forecast(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The means of `get_forecast`, periods by areas."""
        return self.get_forecast(*args, **{"mse": "naive", **kwargs}).predicted_mean

    @noting
    def simulate(
        self,
        nsimulations: int | None = None,
        *,
        anchor: str | None = None,
        repetitions: int | None = None,
        exog: Any = None,
        coef: Any = None,
        offset: Any = None,
        rng: Seed = None,
        random_state: Seed = None,
    ) -> pd.DataFrame:
        """Draw from the fitted model.

        Parameters
        ----------
        nsimulations : int, optional
            The number of periods; by default, those of the data.
        anchor : {"start", "end"}
            From the start: a new panel, with the unknown coefficients at their estimates. From the
            end: the future, given the data.
        repetitions : int, optional
            Draw several, with the columns (area, repetition).
        exog, coef, offset
            As in `get_forecast`, for periods beyond the data.
        rng, random_state : int or Generator, optional
            The seed, under either of statsmodels' names.

        Returns
        -------
        DataFrame
            Periods by areas. A cell that was observed has a direct estimate, with its sampling
            error; any other has its true value.
        """
        check_choice("anchor", anchor, (None, "start", "end"))
        periods = len(self._solution.panel.times)
        first = periods if anchor == "end" else 0
        count, length = 1 if repetitions is None else repetitions, nsimulations or periods
        check_count("repetitions", count)
        check_count("nsimulations", length)
        beyond = first + length - periods
        solution = self._ahead(beyond, exog, coef, offset) if beyond > 0 else self._solution
        refusals.check(*solution.features, "simulate")
        panel, generator = (
            solution.panel,
            np.random.default_rng(random_state if rng is None else rng),
        )
        if anchor == "end":
            cells = self._cells("smoothed", "naive", solution=solution, periods=slice(None))
            values = cells.drawn(solution.draw_posterior(None, count, generator), generator)
        else:
            theta, y = solution.draw(count, generator)
            values = np.where(
                np.isnan(y), panel.obs.transform.inverse(theta), panel.obs.as_direct(y)
            )
        values = np.where(panel.has_covariates, values, np.nan)[..., first : first + length]
        columns = panel.layout.domains
        if repetitions is not None:
            levels = [columns.get_level_values(name).repeat(count) for name in columns.names]
            draw = pd.Index(np.tile(range(count), len(columns)), name="draw")
            columns = pd.MultiIndex.from_arrays([*levels, draw])
        return pd.DataFrame(
            values.T.reshape(length, -1), panel.times[first : first + length], columns
        )

    @noting
    def draws(self, count: int = 1000, *, rng: Seed = None, mse: str | None = None) -> pd.DataFrame:
        """Draws of the true values given the data, for ranks and for chances of exceeding a level.

        The cost is linear in the areas. Where `mse` or the model's default is "averaged", the
        parameters are drawn too. Otherwise they are treated as known.

        Returns
        -------
        DataFrame
            The rows of `estimates`, with a column per draw.
        """
        check_count("count", count)
        solution, generator = self._solution, np.random.default_rng(rng)
        cells, panel = self._cells("smoothed", "naive"), solution.panel
        require_memory(
            2 * count * panel.offset.size, f"{count:,} draws of every cell", "Ask for fewer."
        )
        batch, shown = plan.panels_at_once(panel.offset.size), cells.shown
        sizes = np.diff([*range(0, count, batch), count])
        values = np.concatenate(
            [
                cells.drawn(solution.draw_posterior(mse, n, generator), generator)[:, shown]
                for n in sizes
            ]
        )
        return pd.DataFrame(values.T, panel.layout.index(shown)).rename_axis(columns="draw")
