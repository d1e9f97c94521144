"""A model solved at each point of its parameters' posterior, for ``mse="averaged"``.

A family's working data and the events stay as they are at the fit. The model that is averaged over
also has the parts that are only ``doubtful=``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sae_ssm import plan
from sae_ssm.components import Component, Constant, RandomWalk
from sae_ssm.data.panel import Panel
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.prediction import Predictor, Subset
from sae_ssm.engines.system import System
from sae_ssm.estimation import likelihood, points, scores
from sae_ssm.estimation.points import Points, Prior
from sae_ssm.estimation.totals import Totals, covariances_with_total
from sae_ssm.exceptions import NumericalError
from sae_ssm.findings import CAUTION, NOTE, Finding
from sae_ssm.linalg import Array, inverse_root
from sae_ssm.solving.fitted import Fit
from sae_ssm.solving.mixture import Mixture

#: A fit whose likelihood could rise by more is first taken to the peak.
_FAR = 2.0


def prior_variances(system: System) -> Array:
    """For each series, the square of half the standard deviation of its direct estimates."""
    y, seen = (system.y - system.offset)[0], system.observed[0]
    own = (y[seen & (system.series == series)] for series in range(system.n_series))
    return np.maximum([values.var() if len(values) else 0 for values in own], system.units[0]) / 4


def prior_scales(system: System) -> Array:
    """The square of each variance's. A walk's is shared among its steps, which add up."""
    structure, sampled = system.structure, system.steps[system.observed.any(axis=(0, 1))]
    scale, steps = (
        replace(system, units=prior_variances(system)[None]).param_scale[0],
        structure.walks.copy(),
    )
    for term in (term for term in structure.terms if isinstance(term.component, RandomWalk)):
        steps[term.variances] = np.repeat(
            [x == "sigma2" for x in term.component.variances], system.n_series
        )
    return np.asarray(scale / np.where(steps, max(np.ptp(sampled), 1), 1))


def widened(panel: Panel | None, system: System) -> System:
    """With the doubtful parts. Its own parameters keep their names."""
    if panel is None or not (names := panel.spec.doubtful):
        return system
    effects, parts, moving = system.structure.effects, list[Component](), set(system.path.moving)
    for name in names:
        kind, _, which = name.partition(".")
        if name == "walk":
            parts.append(RandomWalk(initial=False, name="doubtful.walk"))
        elif kind == "region":
            parts.append(Constant(by=which, name=f"doubtful.{which}"))
            parts += [RandomWalk(by=which, initial=False, name=f"doubtful.walk.{which}")] * (
                panel.spec.time is not None
            )
        else:
            moving.add(panel.coef_names.index(which))
    system = system.with_moving(np.array(sorted(moving), int))
    return system.with_effects(replace(effects, components=[*effects.components, *parts]))


def _rests_on_few(system: System) -> Array:
    """True for the variances of few areas, regions or periods."""
    structure, count = system.structure, np.zeros(system.n_params)
    for term in structure.terms + structure.departures:
        count[term.variances] = system.plan.areas if term.is_own else term.channels
    return np.asarray(structure.is_variance & (count < plan.MANY_AREAS))


def _keys(system: System) -> list[object]:
    return [*system.structure.names, *system.path.moving.tolist()]


class Averager:
    """Its arrays are (points, K, cells), by block. `fitted` gives the fit's own engine, and
    `found` its points."""

    def __init__(
        self,
        panel: Panel | None,
        fit: Fit,
        fitted: Callable[[], BlockEngine],
        found: Callable[[], Points],
        apart: tuple[str, ...],
    ) -> None:
        self._panel, self._fit, self._fitted, self._apart = panel, fit, fitted, apart
        self._points = found
        self._kept: dict[bytes, BlockEngine] = {}

    @cached_property
    def system(self) -> System:
        system = widened(self._panel, self._fitted().system.gaussian)
        return system.with_effects(system.structure.effects, self._apart)

    @cached_property
    def own(self) -> Array:
        """Where the fit's parameters are among those of the points."""
        keys = _keys(self.system)
        return np.array([keys.index(key) for key in _keys(self._fitted().system)], int)

    @cached_property
    def _calm(self) -> System:
        """With the events' means, but not their doubt, which is taken at the fit alone."""
        return replace(self.system, events=None)

    def _engines(self, system: System, params: Array, keeps: bool = True) -> Iterator[BlockEngine]:
        """For runs of the points. Those of the last call are kept, if they are small."""
        size, known = system.plan.points_at_once, self._kept if system is self._calm else {}
        keeps = keeps and system is self._calm and system.plan.keeps_points(len(params))
        kept = {}
        for run in np.split(params, range(size, len(params), size)):
            yield (engine := known.get(run.tobytes()) or BlockEngine(system, run))
            if keeps:
                kept[run.tobytes()] = engine
                engine.posterior.covariance.release()
        self._kept = kept

    def _loglike(self, params: Array, keeps: bool = True) -> Array:
        try:
            engines = self._engines(self._calm.for_likelihood, params, keeps)
            return np.concatenate([engine.loglike() for engine in engines])
        except (NumericalError, np.linalg.LinAlgError):
            if len(params) == 1:
                return np.array([-np.inf])
            return np.concatenate([self._loglike(half) for half in np.array_split(params, 2)])

    def find_points(self) -> Points:
        system, fitted = self._calm.for_likelihood, self._fitted()
        structure, sizes = system.structure, system.plan
        params, free = np.clip(0.0, *structure.bounds), np.ones(system.n_params, bool)
        params[self.own], free[self.own] = self._fit.params, self._fit.free
        same = system.n_params == len(self.own) and not system.has_noise
        engine = fitted if same else BlockEngine(system, params[None])
        exact = sizes.steps_exactly and not sizes.hurries
        slopes = scores.derivatives(engine, True, exact)
        if _promise(slopes, params, free, structure.bounds) > _FAR:
            fixed = np.where(free, np.nan, params)
            peak = likelihood.refine(system, "reml", fixed, params[None], 25, 0.1)
            params, engine = peak.params[0], peak.solved(system)
            slopes = scores.derivatives(engine, True, exact)
        scale = prior_scales(system)
        return points.find(
            self._loglike,
            float(engine.loglike()[0]),
            Prior(params, free, structure.is_variance, structure.bounds, scale),
            slopes.score[0],
            slopes.expected[0],
            _rests_on_few(system),
            sizes.rounds_of_points,
            sizes.has_costly_points,
            partial(self._loglike, keeps=False),
        )

    def _each(self, own: Predictor, take: Callable[[Predictor], Array]) -> Array:
        """What `take` makes of the fit's `own` predictor, at every point. It ends with variances,
        which gain what the doubt about events adds to the fit's."""

        def like(engine: BlockEngine, part: Subset | None) -> Predictor:
            return Predictor(engine, own.information_set, own.targets, part)

        engines, part = self._engines(self._calm, self._points().params), self.whole(own.part)
        found = np.concatenate([take(like(engine, part)) for engine in engines], axis=1)
        if (system := own.engine.system).events is not None:
            calm = like(own.engine.on(replace(system, events=None)), own.part)
            found[-1] += take(own)[-1] - take(calm)[-1]
        return found

    def theta(self, own: Predictor) -> tuple[Array, Array]:
        """Each point's predictions less the fit's, and their variances."""
        mean, variance = self._each(own, lambda p: np.array([p.theta.mean, p.theta.variance]))
        return mean - own.mean, variance

    def with_total(self, own: Predictor, totals: Totals) -> Array:
        """At each point, each cell's error covariance with its own sum."""
        return np.asarray(
            self._each(own, lambda p: covariances_with_total(p, None, totals)[None])[0]
        )

    def whole(self, part: Subset | None) -> Subset | None:
        """A part that leaves out only seasons has the doubtful components too."""
        names = (str(part.name) for part in self.system.structure.effects.components)
        more = tuple(name for name in names if name.startswith("doubtful."))
        return part and replace(part, names=part.names + more)


def mse_of_one(engine: BlockEngine, replicate: int) -> Array:
    """The averaged MSEs of one replicate of a study, (K, T)."""
    params = engine.params[replicate]
    own = BlockEngine(engine.system.take(np.array([replicate])), params[None])
    fit = Fit(params, "reml", np.ones(len(params), bool))
    averager = Averager(None, fit, lambda: own, lambda: found, ())
    found = averager.find_points()
    return Mixture(found.weights, *averager.theta(Predictor(own))).mse


def own_points(model: Any, system: System, fit: Fit, information: Array) -> Points:
    """For a subclass's matrices or likelihood. A parameter of its own is a variance if its name
    begins with sigma2. Any other has a wide prior, on what its transformation reaches."""
    box, _, scale = model._ranges()
    is_variance = (scale > 0) | np.char.startswith(model.param_names, "sigma2")
    ours, theirs = model._positions(list(model.param_names))
    scale[theirs] = np.where(system.structure.is_variance, prior_scales(system), np.nan)[ours]
    sd = np.sqrt(np.sum(inverse_root(information * np.outer(fit.free, fit.free)) ** 2, axis=1))
    wide = 10 * np.where(sd > 0, sd, 0.1 * np.abs(fit.params) + 1e-3)
    scale = np.where(scale > 0, scale, np.where(is_variance, prior_variances(system)[0], wide))

    def one(values: Array) -> float:
        with np.errstate(all="ignore"), suppress(NumericalError, np.linalg.LinAlgError):
            if np.allclose(
                model.transform_params(model.untransform_params(values)), values, atol=0
            ):
                return float(model._loglike_of_all(values))
        return -np.inf

    return points.find(
        lambda params: np.array([*map(one, params)]),
        float(model._loglike_of_all(fit.params)),
        Prior(fit.params, fit.free, is_variance, box, scale),
        np.zeros(len(scale)),
        information,
        is_variance,
        [128, 128, 256],
        False,
    )


def poor_weights(found: Points) -> list[Finding]:
    if found.is_rough:
        message = (
            "Some parameters can trade places, so their own intervals are rough. On a panel this "
            "large that matters little to the figures' errors."
        )
        return [
            Finding(NOTE, "weights", message, "Use plan='exact' for more points, at more cost.")
        ]
    if found.effective >= points.POOR:
        return []
    message = (
        f"The errors are averaged over what amounts to only {found.effective:.0f} values of the "
        "parameters, whose likelihood has an awkward shape. They are rough, and may be too small."
    )
    remedy = "Use a simpler model, or plan='exact' for more points. Compare mse='second_order'."
    finding = Finding(CAUTION, "weights", message, remedy)
    return [replace(finding, warning=finding.text)]


def _promise(slopes: scores.Derivatives, params: Array, free: Array, bounds: Array) -> float:
    """What a step of scoring would add to the likelihood."""
    score = slopes.score[0]
    moves = free & np.where(score > 0, params < bounds[1], params > bounds[0])
    root = inverse_root(slopes.expected[0] * np.outer(moves, moves))
    return float(np.sum((score @ root) ** 2) / 2)
