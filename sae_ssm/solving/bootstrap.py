"""The parametric bootstrap of the MSE: simulate from the fit, refit, and compare with the truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.estimation import settling
from sae_ssm.estimation.newton import Peak
from sae_ssm.exceptions import EstimationWarning, NumericalError, check_choice, check_count, warn
from sae_ssm.linalg import Array
from sae_ssm.parallel import Seed, isolate_failures, run_batches

#: Estimates the parameters of each replicate.
Search = Callable[[System], Peak]


@dataclass(frozen=True)
class Bootstrap:
    """How to run the bootstrap; see `EBLUPResults.estimates`."""

    replicates: int = 200
    rng: Seed = None
    n_jobs: int | None = None
    progress: bool | None = None

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Bootstrap:
        for name in options:
            check_choice("argument", name, [field.name for field in fields(cls)])
        return cls(**options)

    def mean_squares(
        self, engine: BlockEngine, search: Search | None, information_set: str
    ) -> tuple[Array, int]:
        """The MSE on the model's scale, and the number of failed refits.

        With no `search`, the parameters are known.
        """
        check_count("replicates", self.replicates, 2)
        system = engine.system
        work = partial(
            _batch, system, engine.params, engine.posterior.mean, search, information_set
        )
        batch = plan.replicates_at_once(system.response.size)
        squares, reasons = np.zeros(system.response.shape[1:]), []
        for part, failures in run_batches(
            work, self.replicates, batch, self.rng, self.n_jobs, self.progress
        ):
            squares += part
            reasons += failures
        if reasons:
            message = f"{len(reasons)} of {self.replicates} bootstrap refits failed: {reasons[0]}"
            if len(reasons) == self.replicates:
                raise NumericalError(f"{message} Use mse='second_order'.")
            warn(f"{message} The MSE rests on the others.", EstimationWarning, "fit")
        return squares / (self.replicates - len(reasons)), len(reasons)


def _require(converged: Array) -> None:
    if not converged.all():
        raise NumericalError("The fit did not converge.")


def _predictions(system: System, params: Array, information_set: str) -> Array:
    if system.is_gaussian and system.is_in_order:
        return Predictor(BlockEngine(system, params), information_set).mean
    if system.watch is not None and len(system) > 1:  # each has events of its own
        rows = np.arange(len(system))[:, None]
        return np.concatenate(
            [_predictions(system.take(i), params[i], information_set) for i in rows]
        )
    settled = (
        [settling.settle(system, params, 1e-5)]
        if information_set == "smoothed"
        else settling.cuts(system, params, information_set == "predicted")
    )
    means = np.empty(system.response.shape)
    for t, (cut, converged, *_) in enumerate(settled):
        _require(converged)
        np.copyto(means, Predictor(BlockEngine(cut, params)).mean, where=system.period >= t)
    return means


def _as_drawn(system: System) -> System:
    """The draws take the covariates as they are, and their errors as noise: beta needs no pull."""
    return replace(system, stand_in=replace(system.stand_in, pull=None, sites=None))


def _batch(
    system: System,
    params: Array,
    xi: Array,
    search: Search | None,
    information_set: str,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, list[str]]:
    """Sums of squared errors, and why any refit failed."""
    theta, y = system.draw(params, xi, count, rng)

    def squared_errors(rows: Array) -> Array:
        sample = _as_drawn(system.with_events(None)).with_estimates(y[rows])
        refitted = np.repeat(params, len(rows), axis=0)
        if search is not None:
            peak = search(sample)
            _require(peak.converged)
            refitted = peak.params
        return (_predictions(sample, refitted, information_set) - theta[rows]) ** 2

    reasons: list[str] = []
    shape = theta.shape[1:]
    pieces = np.array_split(np.arange(count), min(count, 1 + theta.size // 20_000))
    sums = (np.nansum(isolate_failures(squared_errors, p, shape, reasons), axis=0) for p in pieces)
    return sum(sums, np.zeros(shape)), reasons
