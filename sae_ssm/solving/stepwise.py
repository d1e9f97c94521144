"""Solutions whose filtered values need a system of their own for each period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sae_ssm.data.panel import Panel
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.prediction import Prediction, Predictor
from sae_ssm.engines.system import System
from sae_ssm.estimation import settling
from sae_ssm.estimation.totals import Totals
from sae_ssm.exceptions import first_few, warn
from sae_ssm.families.responses import RUNAWAY
from sae_ssm.findings import SERIOUS
from sae_ssm.linalg import Array
from sae_ssm.solving.error_covariance import ErrorCovariance
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.solution import Solution


class StepwiseSolution(Solution):
    """Each filtered or predicted period is solved anew, from the estimates that it may see.

    A family's working data and a model's events depend on all the estimates, and with several
    series or slots the cells of a block are not in the order of time. `system` holds the working
    data and the events at the fit's parameters.
    """

    def __init__(self, panel: Panel, system: System, fit: Fit) -> None:
        settled = settling.settle(system, fit.params[None], start=fit.point, history=fit.history)
        self.account, self.settled = settled.account, bool(settled.converged[0])
        super().__init__(panel, settled.system, fit)
        self.unsettled = system
        if settled.engine is not None:
            self.blocks = settled.engine.on(self.system)

    def loglike(self, restricted: bool) -> float:
        beyond = settling.beyond_gaussian(self.predictor("smoothed"), self.account)
        if self.system.stand_in.pull is None:
            return super().loglike(restricted) + beyond
        plain = BlockEngine(self.system.for_likelihood, self.blocks.params)
        return float(plain.loglike(restricted)[0]) + beyond

    def loglike_by_period(self) -> Array:
        params, running = self.fit.params[None], [0.0]
        for t, (system, _, account, _) in enumerate(settling.cuts(self.unsettled, params, 0)):
            engine = BlockEngine(system, params)
            so_far = engine.loglike_by_period()[0, system.period <= t].sum()
            running.append(so_far + settling.beyond_gaussian(Predictor(engine), account))
        if self.account is not None:  # the last is the whole, whose events are known
            running[-1] = self.loglike(True)
        return np.diff(running)

    def _cuts(self, information_set: str) -> list[System]:
        cuts = settling.cuts(self.unsettled, self.fit.params[None], information_set == "predicted")
        systems, converged = zip(
            *((cut.system.gaussian, cut.converged[0]) for cut in cuts), strict=True
        )
        if (unsettled := ~np.array(converged)).any():
            warn(
                f"The {information_set} estimates of {first_few(self.panel.times[unsettled])} did "
                "not converge: up to then, all the estimates behind a coefficient are 0 (or all "
                "1). Use the smoothed estimates there.",
                ConvergenceWarning,
                "fit",
                SERIOUS,
            )
        return list(systems)

    def _each_period(
        self, information_set: str, take: Callable[[Solution, str, int], Any]
    ) -> list[Any]:
        cuts = self.remember("cuts", information_set, partial(self._cuts, information_set))
        # With the later data hidden the two are the same, and the blocks smooth faster.
        by_blocks = self.engine is self.blocks or self.account or not self.system.is_in_order
        same, fit = "smoothed" if by_blocks else information_set, self.carried_fit(same_points=True)
        return [take(Solution(self.panel, cut, fit), same, t) for t, cut in enumerate(cuts)]

    def theta(self, information_set: str = "smoothed") -> Prediction:
        if information_set == "smoothed":
            return super().theta()
        return Prediction.join(
            self._each_period(information_set, lambda s, i, t: s.theta(i).period(t))
        )

    def beta(self, information_set: str) -> Prediction:
        if information_set == "smoothed":
            return super().beta(information_set)
        return Prediction.join(
            self._each_period(information_set, lambda s, i, t: s.beta(i).period(t))
        )

    def extra(self, information_set: str) -> Array:
        if information_set == "smoothed":
            return super().extra(information_set)
        return np.transpose(self._each_period(information_set, lambda s, i, t: s.extra(i)[:, t]))

    def with_total(self, information_set: str, mse: str, totals: Totals) -> Array:
        if information_set == "smoothed":
            return super().with_total(information_set, mse, totals)

        def take(solution: Solution, same: str, t: int) -> Array:
            now = replace(totals, weight=totals.weight * (np.arange(len(self.panel.times)) == t))
            return solution.with_total(same, mse, now)[:, t]

        return np.transpose(self._each_period(information_set, take))

    def cells_at_points(self, information_set: str) -> tuple[Array, Array]:
        if information_set == "smoothed":
            return super().cells_at_points(information_set)
        found = self._each_period(
            information_set, lambda s, i, t: np.array(s.cells_at_points(i))[..., t]
        )
        return tuple(np.stack(found, axis=-1))

    def totals_at_points(self, information_set: str, totals: Totals) -> tuple[Array, Array]:
        if information_set == "smoothed":
            return super().totals_at_points(information_set, totals)

        def take(solution: Solution, same: str, t: int) -> Array:
            now = replace(totals, weight=totals.weight * (np.arange(len(self.panel.times)) == t))
            return np.array(solution.totals_at_points(same, now))[..., t]

        return tuple(np.stack(self._each_period(information_set, take), axis=-1))

    def errors(self, information_set: str, mse: str, lag: int) -> ErrorCovariance:
        if information_set == "smoothed":
            return super().errors(information_set, mse, lag)
        cells = np.arange(self.panel.offset.size).reshape(self.panel.layout.shape)
        return ErrorCovariance.by_period(
            self._each_period(
                information_set, lambda s, i, t: s.errors(i, mse, 0).of_cells(cells[:, t])
            )
        )

    def state_covariance(self, information_set: str) -> Array:
        if information_set == "smoothed":
            return super().state_covariance(information_set)
        return np.array(
            self._each_period(information_set, lambda s, i, t: s.state_covariance(i)[t].copy())
        )


class FamilySolution(StepwiseSolution):
    def residuals(self, rng: np.random.Generator) -> Array:
        """Few events make the working errors skewed and discrete, so each is first replaced by its
        normal score, in which `rng` breaks the ties."""
        system = self.system
        assert system.responses is not None
        theta = settling.measured(self.predictor("smoothed")).theta
        eta, bend = (
            theta.mean * system.observed,
            system.observed * system.bend(theta.mean, theta.variance),
        )
        errors = np.sqrt(system.errors.variance) * system.responses.normal_scores(eta + bend, rng)
        return Solution(
            self.panel, system.gaussian.with_estimates(eta + errors), self.fit
        ).residuals(rng)

    def spread_of_mean(self, naive: Array) -> Array:
        return np.where(naive > RUNAWAY, 0, naive)  # so vague a law's mean is far from its data


def solve(panel: Panel, system: System, fit: Fit) -> Solution:
    if system.responses is not None:
        return FamilySolution(panel, system, fit)
    at_once = system.is_in_order and system.is_gaussian
    return (Solution if at_once else StepwiseSolution)(panel, system, fit)
