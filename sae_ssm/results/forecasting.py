"""Predictions, forecasts and simulations from a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.core.blocks import BlockEngine
from sae_ssm.core.linalg import Array
from sae_ssm.data import later
from sae_ssm.data.specification import named_vector
from sae_ssm.exceptions import (
    SpecificationError,
    UnsupportedError,
    check_choice,
    check_count,
)
from sae_ssm.parallel import Seed
from sae_ssm.results.bootstrap import Bootstrap
from sae_ssm.results.inherited import InheritedResults
from sae_ssm.results.prediction import PredictionResults
from sae_ssm.results.solution import Solution


class ForecastingResults(InheritedResults):
    """The part of `EBLUPResults` that looks ahead."""

    def _ahead(self, steps: int, exog: Any, coef: Any, offset: Any) -> Solution:
        """This fit on the panel with `steps` future periods."""
        solution, names = self._solution, self.model.exog_names
        if solution.panel.spec.time is None:
            raise UnsupportedError("A cross-section has no next period. Fit a time series model.")
        if (solution.system.coefficients.kind == "free") != (coef is not None):
            raise SpecificationError(
                "In case 2 each period has its own beta, unrelated to the others, so the data say "
                f"nothing of a future one. Pass coef=, the values of {names} to assume (one row, "
                "or a row per step), or use EBLUP3, which forecasts beta."
                if coef is None
                else "coef= is only for a model with free coefficients; this one forecasts beta."
            )
        panel = later.with_future(solution.panel, steps, exog, offset)
        if coef is not None:
            if isinstance(coef, pd.DataFrame):
                if not isinstance(coef.index, pd.RangeIndex):
                    coef = coef.iloc[np.argsort(panel.grid.positions(coef.index, "coef"))]
                coef = [row for _, row in coef.iterrows()]
            rows = list(coef) if np.ndim(coef) == 2 else [coef] * steps
            if len(rows) != steps:
                raise SpecificationError(f"coef has {len(rows)} rows for {steps} step(s).")
            coef = np.array([named_vector(row, names, "coef") for row in rows])
        return Solution(panel, panel.system(coef), solution.carried_fit())

    def _position(self, label: Any, argument: str) -> int:
        """A period's position, from its label; an integer below the labels is a position."""
        panel = self._solution.panel
        if isinstance(label, int | np.integer) and not (
            panel.grid.kind == "integer" and label >= panel.grid.origin
        ):
            position = int(label) + (len(panel.times) if label < 0 else 0)
        else:
            position = int(panel.grid.positions([label], argument)[0])
        if position < 0:
            raise SpecificationError(
                f"{argument}={label!r} is before the data, in {panel.times[0]}."
            )
        return position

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
        mse: str = "second_order",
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
        exog, coef, offset, mse, **bootstrap
            As in `get_forecast`.
        """
        periods = len(self._solution.panel.times)
        first = self._periods.start if start is None else self._position(start, "start")
        last = max(periods - 1, first) if end is None else self._position(end, "end")
        if last < first:
            raise SpecificationError(f"end={end!r} is before start={start!r}.")
        _check_signal_only(signal_only)
        solution = (
            self._solution
            if last < periods
            else self._ahead(last + 1 - periods, exog, coef, offset)
        )
        if dynamic is not False:
            check_choice("With dynamic, information_set", information_set, ("predicted",))
            cut = first if dynamic is True else self._position(dynamic, "dynamic")
            if mse == "bootstrap":
                raise UnsupportedError("Dynamic predictions have no bootstrap; use another mse.")
            solution = Solution(solution.panel, solution.system.before(cut), solution.carried_fit())
        elif first >= periods:
            information_set = "smoothed"  # the same beyond the sample, and cheaper
        window, settings = slice(first, last + 1), Bootstrap.from_options(bootstrap)
        quiet = information_set == "predicted"
        return PredictionResults(solution.cells(information_set, mse, window, settings, quiet))

    def get_forecast(
        self,
        steps: Any = 1,
        signal_only: bool = True,
        *,
        exog: Any = None,
        coef: Any = None,
        offset: Any = None,
        mse: str = "second_order",
        **bootstrap: Any,
    ) -> PredictionResults:
        """Forecast the true values of every area.

        Parameters
        ----------
        steps : int or label
            How many periods ahead, or a last period that is not an integer.
        signal_only : True
            Sampling error is never added.
        exog : DataFrame, optional
            A long table of future covariates, matched by area and time. A model made from arrays
            also takes them in the form that it was given.
        coef : sequence, Series or DataFrame, optional
            With free coefficients only: the future beta, taken as exact.
        offset : optional
            The future offset for each row of `exog`, unless that has the model's offset column.
            With no long `exog`: periods by areas, or a Series by area.
        mse, **bootstrap
            As in `estimates`.
        """
        periods = len(self._solution.panel.times)
        if not isinstance(steps, int | float | np.number):
            steps = self._position(steps, "steps") + 1 - periods
        check_count("steps", steps)
        last = self._solution.panel.times[-1]
        if isinstance(last, int | np.integer) and steps > last > 1000:
            raise SpecificationError(
                f"steps counts periods: {steps} looks like a year. Give 1, 2, ..."
            )
        _check_signal_only(signal_only)
        solution = self._ahead(steps, exog, coef, offset)
        window = slice(periods, None)
        return PredictionResults(
            solution.cells("smoothed", mse, window, Bootstrap.from_options(bootstrap))
        )

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The means of `get_prediction`, periods by areas."""
        return self.get_prediction(*args, **{"mse": "naive", **kwargs}).predicted_mean

    def forecast(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The means of `get_forecast`, periods by areas."""
        return self.get_forecast(*args, **{"mse": "naive", **kwargs}).predicted_mean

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
        engine, panel = solution.blocks, solution.panel
        generator = np.random.default_rng(random_state if rng is None else rng)
        system = solution.system.gaussian if anchor == "end" else solution.system
        theta, y = system.draw(engine.params, engine.posterior.mean, count, generator)
        if anchor == "end":
            # A draw's prediction error has the distribution of the real one.
            again = BlockEngine(system.with_estimates(y), engine.params.repeat(count, 0))
            theta += engine.predict("smoothed").mean - again.predict("smoothed").mean
        scale = panel.transform
        direct = scale.inverse(y) if system.responses is None else y * scale.whole
        values: Array = np.where(np.isnan(y), scale.inverse(theta), direct)
        values = np.where(panel.has_covariates, values, np.nan)[..., first : first + length]
        columns = panel.areas
        if repetitions is not None:
            columns = pd.MultiIndex.from_product([columns, range(count)], names=["area", "draw"])
        return pd.DataFrame(
            values.T.reshape(length, -1), panel.times[first : first + length], columns
        )


def _check_signal_only(signal_only: Any) -> None:
    if signal_only is not True:
        raise UnsupportedError(
            "Predictions are of the true values: no sampling error is added, so signal_only can "
            "only be True. Pass future covariates by name, as exog=."
        )
