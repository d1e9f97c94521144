"""What all the parts of `EBLUPResults` stand on: a solution, its cells and its findings."""

from __future__ import annotations

import copy
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEResults

from sae_ssm import findings
from sae_ssm.benchmarking import adjusting, benchmark_review, published
from sae_ssm.benchmarking.benchmark import Benchmark
from sae_ssm.checks import cautions, lookout, notes, review
from sae_ssm.data.panel import Panel
from sae_ssm.findings import Finding
from sae_ssm.linalg import Array
from sae_ssm.reporting.description import Description
from sae_ssm.results.noting import mark
from sae_ssm.solving import event_list
from sae_ssm.solving.bootstrap import Bootstrap
from sae_ssm.solving.cells import Cells
from sae_ssm.solving.event_list import Event
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.solution import Solution


class Model(Protocol):
    """What results ask of the model that made them, which they cannot import."""

    def _with_data(
        self,
        endog: Any,
        exog: Any,
        given: dict[str, Any],
        joins: bool,
        refit: bool,
        revise: bool = False,
        holds: bool = False,
    ) -> Any: ...
    def _solution_on(self, panel: Panel, fit: Fit) -> Solution: ...
    def _stored_as(self, params: Array) -> tuple[str, str | None, tuple[Any, dict[str, Any]]]: ...
    def _has_own_likelihood(self) -> bool: ...
    def _loglike_of_all(self, values: Array) -> float: ...


class Core(MLEResults):
    def __init__(self, model: Any, solution: Solution, first: int = 0) -> None:
        # statsmodels' constructor counts periods where a panel has cells, and builds K x K arrays.
        fit = solution.fit
        self.model, self.data, self._solution = model, model.data, solution
        #: The model as it is now, whatever is set on it later.
        self._origin: Model = copy.copy(model)
        model.data.param_names = list(model.param_names)
        self._periods = slice(first, None)
        self._benchmarks: tuple[Benchmark, ...] = ()
        self._benchmark_findings: list[Finding] = []
        #: What this object's methods have warned of.
        self._noted: list[Finding] = []
        self._warnings: list[str] | None = None  # if a program sets its own
        #: How the command line made this release, for ``sae-ssm update``.
        self._release: dict[str, Any] | None = None
        self.scale, self._use_t, self._cache = 1.0, False, {}  # type: ignore[var-annotated]
        self.method = fit.method
        self.selection: pd.DataFrame | None = fit.selection
        self.mle_retvals = dict(fit.retvals)
        self.mle_settings = {"optimizer": fit.retvals.get("optimizer", fit.method)}
        self.converged = bool(fit.retvals.get("converged", True)) and solution.settled
        held = ~fit.free & (fit.method != "given")
        self.param_names = [
            f"{name} (fixed)" if h else name
            for name, h in zip(model.param_names, held, strict=True)
        ]
        # A walk that these data leave idle was not fixed by the user, and a refit tries it again.
        idle = fit.retvals.get("idle", ())
        self.fixed_params = [model.param_names[i] for i in np.flatnonzero(held) if i not in idle]
        self.cov_type = fit.cov_type or {
            "moments": "sandwich",
            "given": "none",
            "bayes": "posterior",
        }.get(fit.method, "information")
        self.nobs = self.nobs_effective = int(
            solution.system.observed[..., solution.system.period >= first].sum()
        )
        self.k_diffuse_states = solution.n_diffuse
        self.df_model = int((~held).sum()) + self.k_diffuse_states
        self.df_model += solution.panel.learned.estimated_acf is not None
        self.df_resid = self.nobs - self.df_model

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        how = "at given parameters" if self.method == "given" else f"by {self.method}"
        how += ", not converged" * (not self.converged) + ", benchmarked" * bool(self._benchmarks)
        size = f"{self.nobs:,} estimates in {len(self._solution.panel.areas):,} areas"
        return f"<{type(self.model).__name__} results {how}: {size}; {values}>"

    def _named(self, values: Any) -> pd.Series:
        return pd.Series(values, self.model.param_names, dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The variance parameters, in the user's units."""
        return self._named(self._solution.fit.params)

    @property
    def default_mse(self) -> str:
        """The kind of MSE that tables have unless ``mse=`` says otherwise.

        It is "averaged" after `select` or ``method="bayes"``, and for a model with regions,
        neighbours, a trend, a season, events, series, breaks, sources or spans. The papers' models,
        Fay-Herriot and Rao-Yu have the textbook "second_order".
        """
        return self._solution.default_mse

    @property
    def at_boundary(self) -> list[str]:
        """Names of the estimated parameters that lie on the edge of their range."""
        fit, (lower, upper) = self._solution.fit, self.model._ranges()[0]
        return list(self.params.index[fit.free & ((fit.params <= lower) | (fit.params >= upper))])

    @property
    def findings(self) -> pd.DataFrame:
        """All that has been noticed, from reading the file to the last table made, the worst first.

        The columns are ``severity`` ("serious", "caution" or "note", by the harm to the published
        figures), ``kind``, ``area``, ``time``, ``message`` and ``remedy``.
        """
        return findings.table(self._findings())

    @property
    def events(self) -> pd.DataFrame:
        """The shocks, shifts, pulses and outliers: a table to edit and pass back as ``events=``.

        It has those that were declared, and under ``robust=True`` those that are likelier than not.
        Any other fit lists the evident ones, for which its figures do not allow.

        The columns are ``kind``, ``time``, ``area``, ``region``, ``size``, ``se`` and
        ``probability``. An event with neither area nor region is of all areas. The size is on the
        model's scale, and for a shock it is the factor on the variance of the steps.
        """
        return event_list.table(self._solution.panel, self._events())

    def _events(self) -> list[Event]:
        return [e for e in lookout.events(self._solution) if e.period >= self._periods.start]

    @property
    def verdict(self) -> str:
        """One of "red", "amber" and "green": whether `findings` has a serious one, or a caution."""
        return findings.verdict(self._findings())

    @property
    def warnings(self) -> list[str]:
        """The texts of the `findings` that were warned of. The summary repeats them."""
        if self._warnings is not None:
            return self._warnings
        return [finding.warning for finding in self._findings(False) if finding.warning]

    @warnings.setter
    def warnings(self, texts: list[str]) -> None:
        self._warnings = texts

    @property
    def shortcuts(self) -> list[str]:
        """Where the fit departs from the exact answer to save time. The summary repeats them.

        Only a large model takes any, and with ``plan="exact"`` it takes none.
        """
        return self._solution.shortcuts

    @property
    def description(self) -> Description:
        """What the reports and plots read. It is internal."""
        solution, model = self._solution, self.model
        return Description(
            model=type(model).__name__,
            formula=model.formula,
            panel=solution.panel,
            fit=solution.fit,
            periods=self._periods,
            coefficients=solution.system.coefficients.kind,
            own_matrices=not solution.has_blocks,
            engine=model.engine,
            benchmarks=self._benchmarks,
            source=self._source,
            findings=self._findings,
            notes=lambda: notes.about(solution, model.param_names, model._ranges()[0]),
            mse=self.default_mse,
            cells=self._cells,
            events=self._events,
        )

    def _findings(self, reviewed: bool = True) -> list[Finding]:
        found = [*self._solution.panel.findings, *self._cautions, *self._benchmark_findings]
        return findings.distinct([*found, *self._noted, *(self._review if reviewed else ())])

    @cached_property
    def _cautions(self) -> list[Finding]:
        return cautions.about(self._solution)

    @property
    def _review(self) -> list[Finding]:
        make = partial(review.review, self._solution, self._periods)
        return list(self._solution.remember("review", self._periods.start, make))

    def _cells(
        self,
        information_set: str,
        mse: str | None,
        bootstrap: Bootstrap | None = None,
        solution: Solution | None = None,
        periods: slice | None = None,
    ) -> Cells:
        """The cells to publish. What is new in their benchmarking is warned of."""
        cells = published.cells(
            solution or self._solution,
            self._benchmarks,
            information_set,
            self.default_mse if mse is None else mse,
            periods or self._periods,
            bootstrap,
        )
        for finding in cells.adjustment.findings if cells.adjustment else ():
            if not any(finding.text == known.text for known in self._benchmark_findings):
                adjusting.announce(finding)
        return cells

    @property
    def _source(self) -> str:
        """A mark of this fit and of its benchmarks, which its tables carry."""
        fit = [*self._solution.fit.params, np.nansum(self._solution.panel.rows.of("direct"))]
        totals = [total for benchmark in self._benchmarks for total in benchmark.totals]
        return mark(fit) + " " + mark(totals) * bool(totals)

    def _with_default_mse(self, mse: str) -> Self:
        if mse == self.default_mse:
            return self
        other = copy.copy(self)
        other._solution = self._solution.with_default_mse(mse)
        return other

    def _with_benchmarks(self, benchmarks: tuple[Benchmark, ...], quiet: bool = False) -> Self:
        other = copy.copy(self)
        other._benchmarks, other._noted = benchmarks, list(self._noted)
        other._benchmark_findings = []
        if benchmarks:
            with findings.collecting(quiet) as found:
                cells = other._cells("smoothed", None)
            other._benchmark_findings = found + benchmark_review.review(cells, benchmarks)
        return other
