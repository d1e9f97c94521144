"""All that the reports and plots may know of a fit: its public tables, and one record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from sae_ssm.benchmarking.benchmark import Benchmark
from sae_ssm.checks.residual_tests import Diagnostics
from sae_ssm.data.panel import Panel
from sae_ssm.findings import Finding
from sae_ssm.solving.cells import Cells
from sae_ssm.solving.event_list import Event
from sae_ssm.solving.fitted import Fit


@dataclass(frozen=True)
class Description:
    """What is slow to work out is a call."""

    #: The name of the model's class, and its formula if it has one.
    model: str
    formula: str | None
    panel: Panel
    fit: Fit
    #: The periods that the results cover.
    periods: slice
    #: How the coefficients move, as in ``coefficients=``, or "known".
    coefficients: str
    own_matrices: bool
    engine: str
    benchmarks: tuple[Benchmark, ...]
    #: A mark of the fit and of its benchmarks, which its tables carry.
    source: str
    findings: Callable[[], list[Finding]]
    notes: Callable[[], list[str]]
    #: The default kind of MSE.
    mse: str
    #: The published figures, from an information set and a kind of MSE.
    cells: Callable[[str, str], Cells]
    events: Callable[[], list[Event]]

    @property
    def times(self) -> pd.Index:
        return self.panel.times[self.periods]


class Fitted(Protocol):
    """`sae_ssm.EBLUPResults`, as it is seen from here."""

    converged: bool
    nobs: int
    param_names: list[str]
    fixed_params: list[str]
    selection: pd.DataFrame | None

    @property
    def description(self) -> Description: ...
    @property
    def params(self) -> pd.Series: ...
    @property
    def events(self) -> pd.DataFrame: ...
    def biases(self, alpha: float = 0.05) -> pd.DataFrame: ...
    @property
    def bse(self) -> pd.Series: ...
    @property
    def llf(self) -> float: ...
    def info_criteria(self, criteria: str) -> float: ...
    def conf_int(self, alpha: float) -> pd.DataFrame: ...
    def estimates(
        self, information_set: str = ..., mse: str | None = ..., alpha: float = ...
    ) -> pd.DataFrame: ...
    def coefficients(self, information_set: str = ..., alpha: float = ...) -> pd.DataFrame: ...
    def components(self, alpha: float) -> pd.DataFrame: ...
    def change(self, lag: int, *, alpha: float = ...) -> pd.DataFrame: ...
    def diagnostics(self, cv_threshold: float, *, by: Any) -> Diagnostics: ...
