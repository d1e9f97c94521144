"""Parameters, and how they were arrived at."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sae_ssm.choices import BAYES
from sae_ssm.data.panel import Panel
from sae_ssm.engines.system import System
from sae_ssm.estimation import fitting, likelihood
from sae_ssm.estimation.mse import Uncertainty
from sae_ssm.estimation.newton import Peak
from sae_ssm.estimation.points import Points
from sae_ssm.estimation.robust import History
from sae_ssm.linalg import Array


@dataclass(frozen=True)
class Fit:
    params: Array  # (n,)
    method: str  # one of METHODS or ADJUSTED, BAYES or "given"
    free: Array  # (n,) False where a value was fixed or given
    retvals: dict[str, Any] = field(default_factory=dict)
    #: For parameters fitted to other data: their covariance, and the uncertainty for the MSE.
    carried: tuple[Array, Uncertainty] | None = None
    cov_type: str | None = None  # if the user chose one
    selection: Any = None  # what `select` tried
    point: Array | None = None  # where a family's working data ended, on the fit's own panel
    history: History | None = None  # the events and the timeline, on the fit's own data
    shortcuts: tuple[str, ...] = ()  # those of the search, in words
    #: How a subclass that changes the likelihood or the parameters is fitted to other estimates.
    own_search: Callable[[Fit, Panel, System], Peak] | None = None
    #: Gives the points of the parameters' posterior, if they are those of another solution.
    points: Callable[[], Points] | None = None
    #: The default kind of MSE, if not the model's: a file keeps the one that it was saved with.
    mse: str | None = None

    @property
    def restricted(self) -> bool:
        """Whether the fit's likelihood is the restricted one."""
        return likelihood.is_restricted(self.method)

    @property
    def fixed(self) -> Array:
        return np.where(self.free, np.nan, self.params)

    def search(self, panel: Panel, system: System) -> Peak:
        """This fit's method on other estimates of the panel's cells, one replicate or many."""
        if self.own_search is not None:
            return self.own_search(self, panel, system)
        return fitting.estimate(system, "reml" if self.method == BAYES else self.method, self.fixed)
