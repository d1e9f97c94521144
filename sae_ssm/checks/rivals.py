"""Better accounts of the data than a fit's, and what its figures are worth if they are right."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr
from scipy.stats import chi2

from sae_ssm import plan
from sae_ssm.components import AR1, Constant, Independent, RandomWalk
from sae_ssm.data.overlap import correlation_from_acf
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.prediction import Prediction, Predictor
from sae_ssm.engines.sampling import SamplingErrors
from sae_ssm.engines.system import System
from sae_ssm.estimation import fitting, likelihood, scores, starts
from sae_ssm.findings import CAUTION, NOTE, SERIOUS, Finding
from sae_ssm.linalg import Array, inverse_root
from sae_ssm.solving.binding import parameters_of
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.solution import Solution
from sae_ssm.solving.stepwise import solve

#: Correlations of the sampling errors from lag 1, in rising order. Each is valid at any length.
_OVERLAPS = ([0.15], [0.3], [0.45], [0.6, 0.25], [0.7, 0.45, 0.25, 0.1], [0.8, 0.6, 0.4, 0.2])
#: A rise of the log-likelihood that chance gives once in 2,000 fits.
_DECISIVE = 5.4
#: The same once in 300, for a fault that the data show only faintly even where it does much harm.
_LIKELY = 3.7


class Harm(NamedTuple):
    coverage: float  # of intervals that claim 95%
    loss: float  # the real root mean squared error, over that which could be had

    @classmethod
    def of(cls, mean: Array, reported: Array, better: Prediction, cells: Array) -> Harm:
        """To figures with these `reported` MSEs, if the `better` prediction is right."""
        cells = cells & (better.variance[0] > 0)
        gap, sd = (better.mean[0] - mean)[cells], np.sqrt(better.variance[0][cells])
        margin = 1.96 * np.sqrt(reported[cells])
        if not cells.any():
            return cls(0.95, 1.0)
        coverage = np.mean(ndtr((margin - gap) / sd) - ndtr((-margin - gap) / sd))
        return cls(float(coverage), float(np.sqrt(np.mean(1 + (gap / sd) ** 2))))


def severity(coverage: float, loss: float = 1.0) -> str:
    """By the share of 95% intervals that would cover, and the precision that is lost."""
    return SERIOUS if coverage < 0.85 else CAUTION if coverage < 0.925 or loss > 1.4 else NOTE


def reml(solution: Solution) -> tuple[Finding, Solution] | None:
    """The finding and the REML fit, if that is decisively better than this moment fit."""
    fit = solution.fit
    if fit.method != "moments" or fit.carried is not None or not fit.free.any():
        return None
    return solution.remember("reml", None, lambda: _reml(solution))


def _reml(solution: Solution) -> tuple[Finding, Solution] | None:
    fit = solution.fit
    peak = fitting.estimate(solution.unsettled, "reml", fit.fixed)
    better = solve(
        solution.panel,
        solution.unsettled,
        Fit(peak.params[0], "reml", fit.free, history=peak.history),
    )
    gain = better.loglike(True) - solution.loglike(True)
    if better.degenerate or not peak.converged[0] or 2 * gain < chi2.isf(1e-4, fit.free.sum()):
        return None
    own = solution.rough_theta()
    reported = solution.variance("smoothed")
    harm = Harm.of(own.mean[0], reported, better.rough_theta(), solution.panel.has_covariates)
    spread = np.sqrt(np.diag(better.params_covariance))
    worst = np.argmax(np.abs(fit.params - peak.params[0]) / np.where(spread > 0, spread, np.inf))
    finding = Finding(
        severity(*harm),
        "method",
        f"REML is decisively better than the method of moments here. By its account the errors of "
        f"these estimates are {100 * (harm.loss - 1):.0f}% larger than they need be, and about "
        f"{100 * harm.coverage:.0f}% of their 95% intervals cover.",
        f"Fit by REML. Use fit(method='reml'): its log-likelihood is {gain:,.1f} higher, and it "
        f"puts {parameters_of(solution.panel)[worst]} at {peak.params[0, worst]:.3g}, not "
        f"{fit.params[worst]:.3g}.",
    )
    return finding, better


class _Climbed(NamedTuple):
    system: System
    params: Array
    loglike: float

    @classmethod
    def near(
        cls, system: System, known: dict[object, float], held: dict[object, float]
    ) -> _Climbed:
        """The REML peak nearest to the `known` parameters."""
        names, free = _names(system), np.full(system.n_params, np.nan)
        fixed = np.array([held.get(name, np.nan) for name in names])
        start = np.array([[known.get(name, np.nan) for name in names]])
        if np.isnan(start).any():
            start = np.where(np.isnan(start), starts.starting_points(system, free)[0][0], start)
        peak = likelihood.refine(system, "reml", fixed, start, 25, 0.02)
        return cls(system, peak.params, float(peak.value[0]))

    @property
    def known(self) -> dict[object, float]:
        return dict(zip(_names(self.system), self.params[0], strict=True))

    def predictions(self) -> list[Prediction]:
        """Of the values, and of their changes from one period to the next."""
        engine, size = BlockEngine(self.system, self.params), len(self.system.steps)
        changes = (np.eye(size) - np.eye(size, k=-1)) * (self.system.period > 0)[:, None]
        return [Predictor(engine, targets=targets).theta for targets in (None, changes)]

    def harms(self, better: _Climbed) -> list[Harm]:
        """To those two, if the `better` model is right."""
        pairs = zip(self.predictions(), better.predictions(), strict=True)
        return [Harm.of(a.mean[0], a.variance[0], b, self.system.observed[0]) for a, b in pairs]


def _names(system: System) -> list[object]:
    return [*system.structure.names, *system.path.moving.tolist()]


def _stand_in(system: System) -> System:
    """The model on enough of the data. If regions or a map would make it slow, each area has its
    own component with their law."""
    effects = system.structure.effects
    areas, periods = system.response.shape[1], min(system.n_periods, plan.OVERLAP_PERIODS)
    stride = 1 + areas * periods * system.n_series // plan.OVERLAP_CELLS
    whole = system.measurement is not None or (stride == 1 and periods == system.n_periods)
    if system.plan.is_slow_to_check or (effects.spaces and not whole):
        own = [part for part in effects.components if part.shared or part.sharing is None]
        for part in (part for part in effects.components if part.sharing and not part.shared):
            kinds = Constant | RandomWalk if isinstance(part, Constant) else type(part)
            if not any(isinstance(p, kinds) and p.sharing is None for p in own):
                own.append(part.changed(by=None, neighbours=False, conditional=False, rank=None))
        system = system.with_effects(replace(effects, components=own, spaces={}))
    return system if whole else system.part(slice(None, None, stride), periods)


def _overlapping(system: System, acf: list[float]) -> System:
    over_time = correlation_from_acf(
        np.array(acf), system.n_periods, np.ones(system.n_periods, bool)
    )
    correlation = np.kron(np.eye(len(system.steps) // system.n_periods), over_time)
    return replace(system, errors=SamplingErrors(system.errors.variance, correlation))


def passing(solution: Solution) -> Finding | None:
    """Whether true values depart from a named model for one period at a time, to its harm."""
    return cast(Finding | None, solution.remember("passing", None, partial(_passing, solution)))


def _passing(solution: Solution) -> Finding | None:
    fit, system = solution.fit, solution.system.gaussian
    effects = system.structure.effects
    own = [part for part in effects.components if part.sharing is None]
    if effects.census or any(isinstance(p, AR1 | Independent) for p in own) or not own:
        return None
    if system.n_periods < 3 or not fit.free.any() or fit.own_search or fit.selection is not None:
        return None
    known = dict(zip(_names(system), fit.params, strict=True))
    held = {name: known[name] for name, free in zip(known, fit.free, strict=True) if not free}
    system = replace(_stand_in(system), events=None)
    if any(isinstance(t.component, AR1 | Independent) for t in system.structure.own):
        return None
    parts = [*system.structure.effects.components, Independent(name="passing")]
    wider = system.with_effects(replace(system.structure.effects, components=parts))
    start = np.array([[known.get(name, 0.0) for name in _names(wider)]])
    slopes = scores.derivatives(BlockEngine(wider, start), True, False)
    new = wider.structure.terms[-1].variances
    if (
        np.sum((slopes.score[0] @ inverse_root(slopes.expected[0])) ** 2) < 1.5 * _LIKELY
        or slopes.score[0, new].max() <= 0
    ):
        return None
    published = _Climbed.near(system, known, held)
    best = _Climbed.near(wider, published.known, held)
    # Areas that the stand-in takes as independent overstate the evidence.
    is_whole = len(effects.spaces) == len(system.structure.effects.spaces)
    if best.loglike < published.loglike + _LIKELY * (1 if is_whole else 3):
        return None
    levels, changes = published.harms(best)
    found = Finding(
        severity(min(levels.coverage, changes.coverage + 0.05)),
        "passing",
        "The true values seem to depart from the model for one period at a time, which it has no "
        f"effect for. About {100 * levels.coverage:.0f}% of the 95% intervals would cover, and "
        f"{100 * changes.coverage:.0f}% of those for changes.",
        "Check that the standard errors are not too small. If they are right, give the model a "
        "passing effect. Use select, or add Independent() to the effects= of a TimeSeriesEBLUP, "
        f"which raises the log-likelihood by {best.loglike - published.loglike:,.0f}.",
    )
    return replace(found, warning=found.text) if severity(levels.coverage) != NOTE else found


def overlap(solution: Solution) -> Finding | None:
    """Whether the sampling errors of successive periods are correlated, and the model not told.

    An effect that passes looks much the same, so the evidence is weighed with one in the model.
    """
    fit, system = solution.fit, solution.system.gaussian
    pairs = np.sum(system.observed[..., 1:] & system.observed[..., :-1])
    if solution.panel.rows.correlation is not None or system.n_periods < 3 or pairs < 30:
        return None
    if not fit.free.any() or fit.own_search is not None:
        return None
    known = dict(zip(_names(system), fit.params, strict=True))
    held = {name: known[name] for name, free in zip(known, fit.free, strict=True) if not free}
    published = _Climbed.near(_stand_in(system), known, held)
    first = _Climbed.near(_overlapping(published.system, _OVERLAPS[0]), published.known, held)
    if first.loglike < published.loglike + 1:
        return None
    rival, effects = published, published.system.structure.effects
    if not effects.census and not any(isinstance(p, AR1 | Independent) for p in effects.components):
        wider = replace(effects, components=[*effects.components, AR1(name="passing")])
        rival = _Climbed.near(published.system.with_effects(wider), published.known, held)
    best, acf = rival, []
    for trial in _OVERLAPS:
        found = _Climbed.near(_overlapping(rival.system, trial), best.known, held)
        if found.loglike <= best.loglike:
            break
        best, acf = found, trial
    if best.loglike < max(rival.loglike, published.loglike) + _DECISIVE:
        return None
    levels, changes = published.harms(best)
    return Finding(
        SERIOUS
        if severity(*levels) == SERIOUS
        else CAUTION,  # it stands for the checks it explains
        "overlap",
        "It is likely that the samples of successive periods overlap: their errors have a "
        f"correlation of about {acf[0]:g}, and the model takes them as independent. It then "
        f"mistakes some sampling error for real movement. About {100 * levels.coverage:.0f}% of "
        f"the 95% intervals would cover, and {100 * changes.coverage:.0f}% of those for changes.",
        "Fit again with the overlap, taken from the survey's design if that is known. Give "
        f"error_acf='estimate', or error_acf={acf}, which raises the log-likelihood by "
        f"{best.loglike - rival.loglike:,.0f}.",
    )
