"""A fit with further data, or on other data, and in a file."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, Self

from sae_ssm.estimation import moments
from sae_ssm.exceptions import DataError, SpecificationError, UnsupportedError
from sae_ssm.results import impacts
from sae_ssm.results.core import Core
from sae_ssm.saving import saved
from sae_ssm.solving.binding import regridded


class Updating(Core):
    def _reuse(
        self, model: Any, refit: bool, fit_kwargs: dict[str, Any] | None, first: int = 0
    ) -> Any:
        if not refit:
            if fit_kwargs:
                raise SpecificationError("fit_kwargs has no effect without refit=True.")
            if len(model.param_names) != len(self.params):
                raise SpecificationError(
                    "With these data the model has other parameters, as after a first break or a "
                    "first biased source. Pass refit=True."
                )
            return model._results(self._solution.carried_fit(), first)
        method = {"method": self.method, "cov_type": self._solution.fit.cov_type}
        method = {} if self.method == "given" else method
        if self.method == "moments" and not moments.has_equations(model._system):
            method = {}  # as after a first break
        held = self.params[self.fixed_params].to_dict()
        with model.fix_params(regridded(held, self._solution.panel, model._panel)):
            results = model.fit(**{**method, **(fit_kwargs or {})})
        if isinstance(results, Core):  # what chose these components still stands
            results.selection = self.selection
            results._solution.fit = replace(results._solution.fit, selection=self.selection)
        return results

    def _continued(self, later: Any) -> Any:
        """Results on a longer panel, with the benchmarks of these."""
        if not isinstance(later, Core) or not self._benchmarks:
            return later
        return later._with_benchmarks(self._benchmarks)

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        *,
        revise: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Results for the old data and new rows together. Any benchmarks are kept.

        Parameters
        ----------
        endog : DataFrame
            The new rows, as a long table with the same columns. A model made from arrays also
            takes a wide `endog`, with `exog` and its ``se=``, ``n=`` and so on, as for the fit.
        refit : bool
            Estimate the parameters again, by the same method. Otherwise they are kept, with their
            uncertainty.
        fit_kwargs : dict, optional
            Arguments for that fit.
        revise : bool
            Take a row for an area and period that the fit has already in place of the old one.
        **kwargs
            ``error_cov=`` that covers the new periods too, if the model has one; ``events=``
            to declare beside the earlier ones; ``breaks=`` to add; and ``robust=`` or
            ``spread=`` to change those.
        """
        model = self._origin._with_data(
            endog, exog, kwargs, True, refit, revise, holds=bool(self.fixed_params)
        )
        return self._continued(self._reuse(model, refit, fit_kwargs))

    def extend(self, endog: Any, exog: Any = None, **kwargs: Any) -> Self:
        """As `append` with the same parameters, but the results cover the new periods only."""
        model, periods = self._origin._with_data(endog, exog, kwargs, True, False), self.model.nobs
        panel = model._panel
        if panel.layout.row_time[len(self._solution.panel.table) :].min() < periods:
            raise DataError(f"extend takes periods after {panel.times[periods - 1]}. Use append.")
        return self._continued(self._reuse(model, False, None, periods))

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> Self:
        """This model and its parameters on other data, with no benchmark; see `append`."""
        return self._reuse(
            self._origin._with_data(
                endog, exog, kwargs, False, refit, holds=bool(self.fixed_params)
            ),
            refit,
            fit_kwargs,
        )

    def news(
        self,
        comparison: Any,
        impact_date: Any = None,
        impacted_variable: Any = None,
        start: Any = None,
        end: Any = None,
        *,
        exog: Any = None,
        comparison_type: str | None = None,
    ) -> impacts.News:
        """How new and revised data moved the estimates, at the earlier fit's parameters.

        Parameters
        ----------
        comparison : EBLUPResults or DataFrame
            Results on earlier or later data, or such data as `apply` takes them.
        impact_date, start, end : label or int, optional
            The periods to report. By default, the last of the later data.
        impacted_variable : label or list, optional
            The areas to report. By default, all.
        exog : DataFrame, optional
            Covariates for periods beyond the later data.
        comparison_type : {"previous", "updated"}, optional
            Which `comparison` is. By default, the one with more estimates is the later.
        """
        periods = (start, end) if impact_date is None else (impact_date, impact_date)
        return impacts.news(self, comparison, periods, impacted_variable, exog, comparison_type)

    def save(self, fname: str | os.PathLike[str], columns: Any = None) -> None:
        """Write the model, its data, benchmarks and findings to a file for `sae_ssm.load`.

        Parameters
        ----------
        fname : path
        columns : list, optional
            The columns to keep besides those that the model uses; ``[]`` keeps no others. By
            default the file keeps all the columns of the data, even unused or confidential ones.
        """
        panel, fit = self._solution.panel, self._solution.fit
        name, subclass, arguments = self._origin._stored_as(fit.params)
        fit = replace(fit, mse=self._solution.kind_of(None))
        model = saved.SavedModel(name, panel, fit, self._periods.start, subclass, arguments)
        model = replace(
            model, benchmarks=self._benchmarks, noted=self._noted, release=self._release
        )
        saved.write(fname, model, columns)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Not available: use `sae_ssm.load`, which reads what `save` writes."""
        raise UnsupportedError("Use sae_ssm.load(path), which reads what save() writes.")
