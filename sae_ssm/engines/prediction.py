"""Best linear predictors from the block engine, and their errors with the parameters known.

For weights h over an area's periods, with A the covariance of its own effects:

    gain = S^-1 A h                         the weights on its own direct estimates
    remainder = h - gain                    the weights on the shared part, Z xi
    estimate = gain' y + remainder' Z xi
    g1 = h' A remainder                     g2 = remainder' Z C Z' remainder
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sae_ssm import plan
from sae_ssm.engines.blocks import EVERY, BlockEngine
from sae_ssm.engines.covariances import Covariance
from sae_ssm.engines.posterior import Posterior
from sae_ssm.linalg import Array, apply, diagonal, row_dot, times_shared, transpose
from sae_ssm.parallel import in_lanes

INFORMATION_SETS = ("smoothed", "filtered", "predicted")


@dataclass(frozen=True)
class Prediction:
    """Predictions of rows (areas, or coefficients) by period, (R, K, T)."""

    mean: Array
    variance: Array
    known: Array  # False where the data seen so far do not determine the value

    def each(self, change: Callable[[Array], Array]) -> Prediction:
        return Prediction(*map(change, vars(self).values()))

    def period(self, t: int) -> Prediction:
        """A copy of one period, which lets the rest be freed."""
        return self.each(lambda array: array[:, :, [t]])

    @classmethod
    def join(cls, periods: list[Prediction]) -> Prediction:
        arrays = zip(*(vars(period).values() for period in periods), strict=True)
        return cls(*(np.concatenate(parts, axis=2) for parts in arrays))


class Shrinkage(NamedTuple):
    """For n rows of weights in each area."""

    g1: Array  # (R, K, n)
    gain: Array  # (R, K, n, T)
    remainder: Array  # (R, K, n, T)


class Step(NamedTuple):
    """One period's predictions, as gain' y + loading' xi."""

    t: int
    posterior: Posterior
    shrinkage: Shrinkage  # with n = 1
    loading: Array  # local rows, (R, K, width)


class Predictor:
    """The predictor of ``targets @ theta`` within each area, from one information set.

    Row t of `targets` (the identity by default) counts as period t in choosing the data. With
    `part`, theta is only the named components; the system must hold them apart from the others.
    """

    def __init__(
        self,
        engine: BlockEngine,
        information_set: str = "smoothed",
        targets: Array | None = None,
        part: Subset | None = None,
    ) -> None:
        self.engine, self.information_set, self.part = engine, information_set, part
        system, periods = engine.system, len(engine.system.steps)
        self.targets = np.eye(periods) if targets is None else targets
        self._delay = int(information_set == "predicted")
        #: seen[t, s] is 1 if the prediction for period t may use period s.
        self.seen = None if information_set == "smoothed" else np.tri(periods, k=-self._delay)
        own = system.structure.own
        if part is not None:
            own = [p for p in own if p.name in part.names]
        self.covariance = system.structure.own_covariance(engine.params, own)
        self.scale = system.structure.own_scale(engine.params)
        #: That of the covariates' errors, which count as part of the regression.
        self.noise = system.stand_in.noise if part is None or part.regression else None
        self._kept: dict[int, Shrinkage] = {}

    def shrinkage(self, rows: Array, areas: slice, periods: Array | slice = EVERY) -> Shrinkage:
        """For weights (R, K or 1, n, T), whose rows count as `periods`."""
        whitener, scale = self.engine.whitener, self.scale[:, areas, None]
        reach = times_shared(rows, self.covariance)
        if self.noise is not None:
            reach, scale = scale[..., None] * reach + rows @ self.noise[areas], np.ones(scale.shape)
        whitened = whitener.whiten(reach, areas)
        whitened *= scale[..., None]
        if self.seen is not None:
            whitened *= self.seen[periods]
        g1 = scale * row_dot(reach, rows) - row_dot(whitened, whitened)
        gain = whitener.unwhiten(whitened, areas)
        found = Shrinkage(np.maximum(g1, 0), gain, np.subtract(rows, gain, order="C"))
        if (events := self.engine.system.events) is not None and events.layers:
            weights = self.on_events(found)
            found.g1[...] += np.maximum(events.covariance(weights, weights, areas), 0)
        return found

    def on_events(self, shrinkage: Shrinkage) -> tuple[Array, Array]:
        """The weights of an area's true events and of its outliers in the predictions' errors."""
        whole = self.part is None or self.part.events
        return shrinkage.remainder if whole else -shrinkage.gain, -shrinkage.gain

    @cached_property
    def moves(self) -> Array | None:
        """The independent errors from events that are carried whole, and from the timeline.

        They are (n, K, T). The timeline's are of the whole theta, and say nothing of its parts.
        """
        events, part = self.engine.system.events, self.part
        if events is None:
            return None
        whole = part is None or (part.events and part.regression)
        true, errors = events.errors(drifts=whole)
        if not len(errors):
            return None
        if self.at_once:
            return np.asarray((true - smooth_vectors(self.engine, errors)) @ self.targets.T)
        xi, moves = self.engine.fitted_xi(errors)[0], true @ self.targets.T
        moves *= part is None or part.events
        for t, _, shrinkage, loading in self.steps():
            shared = self.engine.system.loadings.pattern.matrix(loading[0, :, None]) @ xi.T
            moves[..., t] -= row_dot(shrinkage.gain[:, :, 0], errors) + shared.T
        return np.asarray(moves)

    def chunks(self, runs: list[slice] | None = None) -> Iterator[tuple[slice, Shrinkage]]:
        """The shrinkage of all the targets, a run of areas at a time. Small ones are kept."""
        system = self.engine.system
        for areas in runs or system.area_chunks():
            found = self._kept.get(areas.start) or self.shrinkage(self.targets[None, None], areas)
            if system.response.size * len(system.steps) < plan.KEPT_WEIGHTS:
                self._kept[areas.start] = found
            yield areas, found

    def posteriors(self) -> Iterator[Posterior]:
        """What is known of xi for each period."""
        if self.seen is None:
            return iter([self.engine.posterior] * len(self.targets))
        return self.engine.running_posteriors(self._delay)

    def steps(self, rows: Callable[[Array], Array] | None = None) -> Iterator[Step]:
        """Period by period. `rows` gives other weights than the targets for some periods."""
        loadings, posteriors = self.engine.system.loadings, self.posteriors()
        for periods in self.engine.batches():
            weights = self.targets[None, None, periods] if rows is None else rows(periods)
            batch = self.shrinkage(weights, EVERY, periods)
            for i, t in enumerate(periods.tolist()):
                one = Shrinkage(*(array[:, :, i : i + 1] for array in batch))
                if self.part is None:
                    loading = loadings.rows(one.remainder)[:, :, 0]
                else:
                    whole = self.part.loading(self.engine, one.remainder + one.gain)
                    loading = whole - loadings.rows(one.gain)[:, :, 0]
                yield Step(t, next(posteriors), one, loading)

    @property
    def at_once(self) -> bool:
        """Whether one posterior determines every period's whole theta."""
        if self.seen is not None or self.part is not None:
            return False
        return not (self.engine.system.cut and np.any(self.engine.posterior.undetermined))

    def through(self, matrix: Covariance, remainder: Array, areas: slice) -> Array:
        """remainder' Z matrix Z' remainder for each row, (R, K, n)."""
        system = self.engine.system
        if self.engine.whitened_covariates is not None:
            rows = system.fixed.rows(remainder, areas)
            return row_dot(times_shared(rows, matrix.selected.columns), rows)
        return row_dot(remainder @ matrix.of_areas(system.loadings, areas), remainder)

    @cached_property
    def mean(self) -> Array:
        if not self.at_once:
            return self.theta.mean
        engine = self.engine
        own = self.scale[..., None] * (engine.weighted_residual @ self.covariance)
        if self.noise is not None:
            own += apply(self.noise, engine.weighted_residual)
        return (engine.system.baseline + engine.shared + own) @ self.targets.T

    @cached_property
    def _errors(self) -> tuple[Prediction, Array]:
        engine, system = self.engine, self.engine.system
        mean, g1, g2 = (np.zeros(engine.innovations.shape) for _ in range(3))
        known = np.ones(mean.shape, bool)
        if self.at_once:
            mean, covariance = self.mean, engine.posterior.covariance
            covariance.selected  # noqa: B018 - before the threads need it

            def fill(runs: list[slice]) -> None:
                for areas, shrinkage in self.chunks(runs):
                    g1[:, areas] = shrinkage.g1
                    g2[:, areas] = self.through(covariance, shrinkage.remainder, areas)

            in_lanes(fill, system.area_chunks())
        else:
            baseline = system.baseline if self.part is None else self.part.baseline(engine)
            mean += baseline @ self.targets.T
            for t, posterior, shrinkage, loading in self.steps():
                shift = row_dot(loading, posterior.pattern.local(posterior.mean))
                g2[..., t] = posterior.covariance.variances(loading)
                known[..., t] = _is_known(loading, posterior)
                mean[..., t] += shift + row_dot(shrinkage.gain[:, :, 0], system.response)
                g1[..., t] = shrinkage.g1[..., 0]
        if self.moves is not None:
            g2 += np.sum(self.moves**2, axis=0)
        return Prediction(mean, np.maximum(g1 + g2, 0), known), g1

    @property
    def theta(self) -> Prediction:
        return self._errors[0]

    @property
    def g1(self) -> Array:
        """The error's variance if xi were known."""
        return self._errors[1]

    @cached_property
    def beta(self) -> Prediction:
        system, path, periods = self.engine.system, self.engine.system.path, []
        errors = system.events.errors(drifts=False)[1] if system.events else np.zeros(0)
        moved = transpose(self.engine.fitted_xi(errors)) if len(errors) else None
        for t, posterior in zip(range(system.n_periods), self.posteriors(), strict=False):
            loading = system.beta_loading(t)
            shift, known = apply(loading, posterior.mean), _is_known(loading, posterior)
            variance = diagonal(posterior.covariance.between(loading)).copy()
            if moved is not None:
                variance += np.sum((loading @ moved) ** 2, axis=2)
            centre = row_dot(loading[..., : system.fixed.size], system.centre[:, None])
            periods.append((path.offset[:, t] + centre + shift, variance, known & path.defined[t]))
        return Prediction(*(np.stack(parts, axis=2) for parts in zip(*periods, strict=True)))


def smooth_vectors(engine: BlockEngine, vectors: Array) -> Array:
    """The smoothed theta, less the baseline, that each of n responses would give: (n, K, T)."""
    system, whitener, rows = engine.system, engine.whitener, vectors.swapaxes(0, 1)[None]
    shared = transpose(system.loadings.load(transpose(engine.fitted_xi(vectors))))
    solved = whitener.solve(rows - shared, EVERY)
    own = times_shared(solved, system.structure.own_covariance(engine.params))
    own *= system.structure.own_scale(engine.params)[..., None, None]
    if system.stand_in.noise is not None:
        own += solved @ system.stand_in.noise
    return np.asarray((shared + own)[0].swapaxes(0, 1))


def _is_known(loading: Array, posterior: Posterior) -> Array:
    """Whether the data determine loading @ xi."""
    if posterior.undetermined is None or not posterior.undetermined.any():
        return np.ones((len(posterior.mean), loading.shape[1]), bool)
    rows = loading[..., : posterior.n_fixed]
    return row_dot(rows @ posterior.undetermined, rows) <= 1e-12 * row_dot(rows, rows)


@dataclass(frozen=True)
class Subset:
    """Some of theta's terms: components by name, the regression with its offset, and events."""

    names: tuple[str, ...]
    regression: bool = False
    events: bool = False

    def _constants(self, engine: BlockEngine) -> Array:
        """This part's share of the unknown constants' covariates, shaped like them."""
        system, path = engine.system, engine.system.path
        if system.fixed.per_period:
            return system.fixed.x * self.regression
        columns = [
            term.over_time.diffuse_columns() * (term.name in self.names)
            for term in system.structure.terms
        ]
        extra, width = np.hstack(columns), system.exog.shape[3]
        if (measured := system.measurement) is not None:  # no part has the biases
            extra = np.hstack([measured.reach @ extra, 0 * measured.columns[0]])
        extra = extra[:, path.kept]
        own = np.einsum("td,rtdc->rtc", extra, path.basis[:, :, width:])[:, None]
        return own + self.regression * np.einsum(
            "rktp,rtpc->rktc", system.exog, path.basis[:, :, :width]
        )

    def loading(self, engine: BlockEngine, weights: Array) -> Array:
        """weights' Z for this part alone: (R, K, 1, T) to (R, K, width)."""
        system = engine.system
        rows = system.loadings.rows(weights)[:, :, 0]
        local = {tail.at.start: tail.local for tail in system.loadings.pattern.tails}
        for shared in system.structure.shared:
            name, at = shared.terms[0].name, local.get(shared.at.start, shared.at)
            rows[..., at] *= self.regression if name is None else name in self.names
        fixed = type(system.fixed)(self._constants(engine), system.fixed.per_period)
        rows[..., : fixed.size] = fixed.rows(weights, EVERY)[:, :, 0]
        return rows

    def baseline(self, engine: BlockEngine) -> Array:
        system = engine.system
        fixed = type(system.fixed)(self._constants(engine), system.fixed.per_period)
        known = system.offset + row_dot(system.exog, system.path.offset[:, None])
        known = self.regression * known
        if system.events is not None:  # they are part of the offset
            known = known + (self.events - self.regression) * system.events.true
        return np.asarray(known + fixed.load(transpose(system.centre[:, None]), EVERY)[..., 0])
