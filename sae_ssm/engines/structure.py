"""How the parameters give the covariances of the areas' own effects and of xi."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sae_ssm.components import Component, Constant, Independent, RandomWalk
from sae_ssm.components.sums import parameter_names
from sae_ssm.engines.kronecker import Kronecker
from sae_ssm.engines.loadings import Covariates, Members
from sae_ssm.engines.measurement import Departure, DepartureCovariance, Measurement
from sae_ssm.engines.series_covariance import (
    CORRELATION,
    Series,
    SeriesCovariance,
)
from sae_ssm.engines.space import Space
from sae_ssm.engines.terms import POWER, SharedTerm, Term, sum_of
from sae_ssm.engines.time_covariance import TimeCovariance
from sae_ssm.engines.timeline import Timeline
from sae_ssm.linalg import Array


@dataclass(frozen=True)
class Effects:
    """Named components, with each area's region for those that are shared."""

    components: Sequence[Component]
    regions: dict[object, Array]  # by `Component.sharing`: codes from 0, (K,)
    scale: Array  # (K,) multiplies the variances of an area's own components
    census: bool = False
    spaces: dict[object, Space] = field(default_factory=dict)  # by a spatial component's name
    log_size: Array | None = None  # (K,): the scale is multiplied by an estimated power of the size
    series: Series | None = None
    timeline: Timeline | None = None
    measurement: Measurement | None = None

    @property
    def n_series(self) -> int:
        return 1 if self.series is None else len(self.series.labels)

    @cached_property
    def typical_scale(self) -> float:
        return 1.0 if (self.scale == 1).all() else float(np.median(self.scale))

    def over_time(self, component: Component, steps: Array) -> TimeCovariance:
        """A component over the cells of a block, whose steps these are."""
        own, line = steps[: len(steps) // self.n_series], self.timeline
        varied = () if line is None else (line.factors(component), line.scale(component))
        alone = TimeCovariance(component, own, self.census, *varied)
        return alone if self.series is None else SeriesCovariance(alone, self.series)

    def term(self, component: Component, steps: Array, names: list[str]) -> Term:
        """A component's term, in a model whose parameters have these names."""
        positions = [names.index(name) for name in effect_names([component], self.series)]
        over_time = self.over_time(component, steps)
        if component.neighbours:
            space = self.spaces[component.name]
            sar = positions.pop() if component.has_sar else None
            return Term(over_time, np.array(positions), np.arange(space.channels), space, sar)
        codes = None if component.sharing is None else self.regions[component.sharing]
        return Term(over_time, np.array(positions), codes)

    def on(self, areas: slice) -> Effects:
        regions = {key: codes[areas] for key, codes in self.regions.items()}
        log_size = None if self.log_size is None else self.log_size[areas]
        return replace(self, regions=regions, scale=self.scale[areas], log_size=log_size)


def effect_names(components: Sequence[Component], series: Series | None) -> list[str]:
    """The components' parameters. A correlation that several have in common comes last."""
    of = parameter_names if series is None else series.parameter_names
    names = [name for part in components for name in of(part)]
    common = ["corr" + pair for pair in series.pairs] if series else []
    return [name for name in names if name not in common] + [n for n in common if n in names]


class Change(NamedTuple):
    """A change of each area's own covariance: its weight times one matrix."""

    weight: Array  # (R, K)
    matrix: Array  # (R, T, T)


class Structure:
    """Parameters are (R, n) arrays: the components', the departures', and the moving coefficients'.

    xi holds `n_fixed` unknown constants, the moving coefficients' paths, and the shared
    components. `apart` names components that must not be summed with the others there.
    """

    def __init__(
        self, effects: Effects, steps: Array, n_fixed: int, n_walks: int, apart: Sequence[str] = ()
    ) -> None:
        self.effects, self.steps, self.n_fixed = effects, steps, n_fixed
        self.names = effect_names(effects.components, effects.series)
        self.terms = [effects.term(part, steps, self.names) for part in effects.components]
        measured = effects.measurement
        #: From the true cells to the block's, if those differ; and each of the block's steps.
        self.reach = None if measured is None else measured.reach
        self.cell_steps = steps if measured is None else np.tile(steps, measured.slots)
        self.terms = [replace(t, reach=self.reach) if t.is_own else t for t in self.terms]
        self.departures = [
            self._departure(one) for one in (measured.departures if measured else ())
        ]
        self.own = [term for term in self.terms + self.departures if term.is_own]
        #: The parameters that are not variances, by position.
        self.others = {i: limits for term in self.terms for i, limits in term.ranges.items()}
        #: The position of the sizes' power, if there is one.
        self.power = None if effects.log_size is None else len(self.names)
        if self.power is not None:
            self.names.append("power.size")
            self.others[self.power] = POWER
        self.n_params = len(self.names) + n_walks
        position = np.arange(self.n_params)
        self.walks, self.is_own = position >= len(self.names), position == self.power
        for term in self.own:
            self.is_own[term.positions] = True
        #: The search's box, and the open range in which a given value is valid.
        self.bounds, self.valid = np.zeros((2, 2, self.n_params)) + [[0.0], [np.inf]]
        for i, limits in self.others.items():
            self.bounds[:, i], self.valid[:, i] = limits.box, limits.valid
        self.is_variance = np.isinf(self.bounds[1])
        self.is_correlation = np.array(
            [self.others.get(i) is CORRELATION for i in range(self.n_params)], bool
        )

        #: The stretches of xi after the constants, and how cells load on those of the components.
        self.shared: list[SharedTerm] = []
        self.loadings: list[Covariates | Members] = []
        self.size = n_fixed
        law, line = RandomWalk(initial=False), effects.timeline
        walk = TimeCovariance(law, steps, False, line.factors(law) if line else None)
        for i in position[self.walks]:
            self._share([Term(walk, np.array([i]))], 1, len(steps))
        for loading, terms in self._summed(apart):
            self.loadings.append(loading)
            self._share(terms, terms[0].channels, loading.size)
        for term in (term for term in self.departures if not term.is_own):
            self.loadings.append(term.loading(len(self.cell_steps), True, None))
            self._share([term], 1, len(self.cell_steps))
        self._gradient: tuple[bytes, dict[int, Kronecker]] = b"", {}

    def _departure(self, departure: Departure) -> Term:
        self.names.append(f"sigma2.{departure.name}")
        codes = self.effects.regions["shared",] if departure.shared else None
        over_time = DepartureCovariance(departure, self.cell_steps)
        return Term(over_time, np.array([len(self.names) - 1]), codes)

    def _share(self, terms: list[Term], channels: int, size: int) -> None:
        self.shared.append(SharedTerm(terms, slice(self.size, self.size + size), channels))
        self.size += size

    def _summed(self, apart: Sequence[str]) -> list[tuple[Covariates | Members, list[Term]]]:
        """The terms that the same areas share, with their loading. Covariates come first."""
        together: dict[tuple[object, object], list[Term]] = {}
        for term in (term for term in self.terms if not term.is_own):
            key = term.name if term.space else term.name in apart
            together.setdefault((term.component.sharing, key), []).append(term)
        found = []
        for terms in together.values():
            moves = any(type(term.component) is not Constant for term in terms)
            moves |= terms[0].over_time.scale is not None
            moves |= self.effects.series is not None  # a constant still differs between their cells
            found.append((terms[0].loading(len(self.steps), moves, self.reach), terms))
        return sorted(found, key=lambda pair: isinstance(pair[0], Members))

    @property
    def has_exact_hessian(self) -> bool:
        """The second derivatives of the covariance in `sar` and in the power are left out, and
        those of correlated series are not the exact ones."""
        plain = self.power is None and self.effects.series is None
        return plain and not any(term.space for term in self.terms)

    def correlated(self) -> list[tuple[Array, Array]]:
        """For each variance of correlated series: where its values and their correlations are."""
        found = []
        for term in self.terms:
            if isinstance(joint := term.over_time, SeriesCovariance) and joint.n_matrices:
                variances = term.variances.reshape(-1, joint.size)
                matrices = term.positions[joint.first_correlation :].reshape(joint.n_matrices, -1)
                found += [(row, matrices[i % len(matrices)]) for i, row in enumerate(variances)]
        return found

    def own_covariance(self, params: Array, terms: list[Term] | None = None) -> Array:
        """That of an area's own components, or of some of them, before its scale: (R, T, T)."""
        terms = self.own if terms is None else terms
        if not terms:
            return np.zeros((len(params), len(self.cell_steps), len(self.cell_steps)))
        return sum_of(terms, params)

    def own_scale(self, params: Array) -> Array:
        """What multiplies each area's own covariance, (R or 1, K)."""
        if self.effects.log_size is None:
            return self.effects.scale[None]
        return np.asarray(
            self.effects.scale * np.exp(params[:, self.power, None] * self.effects.log_size)
        )

    def own_gradient(self, params: Array, terms: list[Term] | None = None) -> list[Change]:
        """The derivatives of `own_covariance` in the parameters `is_own`, in their order."""
        scale, matrices = self.own_scale(params), dict[int, Array]()
        for term in self.own:
            for i, matrix in term.gradient(params).items():
                matrix = matrix if terms is None or term in terms else 0 * matrix
                matrices[i] = matrices[i] + matrix if i in matrices else matrix
        changes = [Change(scale, matrices[i]) for i in sorted(matrices)]
        if self.effects.log_size is not None:
            changes.append(
                Change(scale * self.effects.log_size, self.own_covariance(params, terms))
            )
        return changes

    def roots(self, params: Array, periods: int | None = None) -> list[Kronecker]:
        """The blocks of L, where L L' is xi's prior covariance and the constants' block is I.

        With `periods`, only the columns that reach the first so many periods.
        """
        roots = [term.root(params) for term in self.shared]
        if periods is not None:
            roots = [
                r._replace(time=r.time[..., r.time[:, :periods].any(axis=(0, 1))]) for r in roots
            ]
        return [Kronecker(slice(self.n_fixed), self.n_fixed, np.ones((1, 1, 1))), *roots]

    def shared_gradient(self, params: Array) -> dict[int, Kronecker]:
        """The derivatives of xi's prior covariance, by the parameter's position."""
        key, found = self._gradient  # a spatial one is costly, and is asked for several times
        if key != params.tobytes():
            found = {
                i: change for term in self.shared for i, change in term.gradient(params).items()
            }
            self._gradient = params.tobytes(), found
        return found

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_gradient": (b"", {})}

    @cached_property
    def moment_order(self) -> list[int] | None:
        """The variance that the levels give, then any that the pairs do. None with no equations."""
        kinds = [type(term.component) for term in self.terms]
        count = int(self.is_own.sum())
        if self.power is not None or len(self.own) < len(self.terms) or self.effects.series:
            return None
        if self.reach is not None or not set(kinds) <= {Constant, Independent, RandomWalk}:
            return None
        if count == 1 or (count == 2 and kinds[0] in (Constant, RandomWalk) and len(kinds) == 1):
            return list(range(count))
        if count == 2 and kinds.count(Constant) == 1:
            return [0, 1] if kinds[0] is Constant else [1, 0]
        return None
