"""A model's coefficients, effects and sampling errors, bound to arrays of data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from sae_ssm.engines.coefficients import Coefficients, Path
from sae_ssm.engines.events import Events, Watch
from sae_ssm.engines.inexact import Inexact, StandIn
from sae_ssm.engines.loadings import Covariates, Loadings
from sae_ssm.engines.measurement import DepartureCovariance, Measurement
from sae_ssm.engines.sampling import SamplingErrors
from sae_ssm.engines.structure import Effects, Structure
from sae_ssm.engines.timeline import Timeline
from sae_ssm.families import Family
from sae_ssm.families.family import FARTHEST
from sae_ssm.families.responses import Responses
from sae_ssm.linalg import (
    Array,
    apply,
    diagonal,
    row_dot,
    semidefinite_factor,
    take_replicates,
    transpose,
)
from sae_ssm.memory import require_memory, working_size
from sae_ssm.plan import Plan, areas_at_once

#: The limit of `System.bend`, which a window's links reach at a standard deviation of about 0.8.
#: Rows that leave no room for a positive rate in some period would drive it on without end.
MOST_BEND = 0.3


@dataclass(frozen=True)
class System:
    """The mixed model ``y_k = baseline_k + Z_k xi + a_k + e_k`` for each area k.

    xi is all that the areas share (see `Structure`), a is an area's own effect and e its
    sampling error. Under a family, y and its variances are working data, made from `responses`.

    With several series, the T cells of an area's block are each series' periods in turn. With a
    `Measurement` they are those once for each of its slots.
    """

    coefficients: Coefficients
    structure: Structure
    errors: SamplingErrors
    path: Path
    loadings: Loadings
    observed: Array  # (R, K, T)
    exog: Array  # (R, K, T, p), 0 where there is no row
    baseline: Array  # (R, K, T)
    response: Array  # (R, K, T): y less the baseline, 0 where nothing is observed
    unit: Array  # (R,) a typical variance, to which every threshold is relative
    units: Array  # (R, series) the same for each series, whose units may differ
    offset: Array  # (R, K, T) the user's known term, which is part of the baseline
    centre: Array  # (R, constants) the rest of the baseline, as values of the unknown constants
    responses: Responses | None = None
    #: True once later periods are hidden, so that some coefficients may be undetermined.
    cut: bool = False
    #: False under ``plan="exact"``.
    shortcuts: bool = True
    #: What is still to be looked for; and the events whose means are in `offset` and `response`.
    watch: Watch | None = None
    events: Events | None = None
    #: What still needs a stand-in, and the one that it has.
    inexact: Inexact | None = None
    stand_in: StandIn = field(default_factory=StandIn)
    #: The slot that `by_series` and `by_area` are of, if it is not the truth.
    slot: int | None = None

    @classmethod
    def build(
        cls,
        coefficients: Coefficients,
        effects: Effects,
        y: Array,
        variance: Array,
        exog: Array,
        steps: Array,
        correlation: Array | None = None,
        offset: Array | None = None,
        family: Family | None = None,
        shortcuts: bool = True,
    ) -> System:
        """Bind the parts to data. NaN in `y` marks a cell that is not observed.

        Under a family, `variance` is 1 / n: what multiplies V(mu). `exog`, `steps` and `offset`
        are of the true cells.
        """
        count, areas, periods = y.shape
        observed, responses, measured = ~np.isnan(y), None, effects.measurement
        offset = np.broadcast_to(0.0, exog[:1].shape[:3]) if offset is None else offset
        if family is not None:
            responses = Responses.of(family, y, 1 / np.where(observed, variance, 1))
            y, variance = responses.working(responses.start, np.zeros(y.shape))
        y, variance = np.where(observed, y, 0.0), np.where(observed, variance, 0.0)
        unit = _typical_variance(y, variance, observed)
        length, units = len(steps) // effects.n_series, []
        for series in range(effects.n_series):
            own = np.arange(periods) % len(steps) // length == series
            for component in effects.components:
                sampled = observed.any(axis=(0, 1)) & own
                component.check(
                    steps[sampled if measured is None else sampled @ measured.reach > 0]
                )
            alone = (cells[..., own] for cells in (y, variance, observed))
            units.append(unit if effects.n_series == 1 else _typical_variance(*alone))
        shared = (effects.over_time(c, steps) for c in effects.components if c.shared)
        extra = np.hstack([np.zeros((len(steps), 0)), *(c.diffuse_columns() for c in shared)])[None]
        true_exog, reach = exog, None
        if measured is not None:
            reach = measured.reach
            exog, offset = reach @ exog, offset @ reach.T
            extra = np.concatenate([(reach @ extra).repeat(areas, axis=0), measured.columns], 2)
        path, fixed = coefficients.path(exog, observed, unit, extra)
        structure = Structure(effects, steps, fixed.size, len(path.moving))
        moving = true_exog if len(path.moving) == exog.shape[3] else true_exog.take(path.moving, 3)
        walks = [Covariates(moving, True, reach)] * bool(len(path.moving))
        loadings = Loadings([fixed, *walks, *structure.loadings])
        pattern = loadings.pattern
        require_memory(
            count * working_size(areas, periods, pattern.size, pattern.row_length),
            f"A model of {areas:,} areas, {periods:,} periods and {pattern.size:,} shared values",
            "Fit groups of areas apart, or use fewer periods, covariates or regions.",
        )

        # Moving the least-squares fit into the baseline changes no result, and keeps the sums of
        # squares free of cancellation.
        baseline, everywhere = offset + row_dot(exog, path.offset[:, None]), slice(None)
        rest = (observed * (y - baseline))[..., None]
        lengths = replace(fixed, x=fixed.x**2).gather(1.0 * observed[..., None], everywhere)
        centre = fixed.gather(rest, everywhere) / np.where(lengths > 0, lengths, 1)
        baseline = baseline + fixed.load(centre, everywhere)[..., 0]
        return cls(
            coefficients,
            structure,
            SamplingErrors(variance, correlation),
            path,
            loadings,
            observed,
            exog,
            baseline,
            observed * (y - baseline),
            unit,
            np.stack(units, axis=1),
            offset,
            centre[..., 0],
            responses,
            shortcuts=shortcuts,
        )

    def __len__(self) -> int:
        return len(self.response)

    @property
    def steps(self) -> Array:
        """Each cell's number of steps since the first period."""
        return self.structure.cell_steps

    @property
    def measurement(self) -> Measurement | None:
        return self.structure.effects.measurement

    @property
    def is_in_order(self) -> bool:
        """Whether a block's cells are just its periods, in the order of time."""
        return len(self.steps) == self.n_periods

    @property
    def series(self) -> Array:
        """The series of each cell of a block."""
        return np.arange(len(self.steps)) // self.n_periods % self.n_series

    @property
    def n_series(self) -> int:
        return self.structure.effects.n_series

    @property
    def n_periods(self) -> int:
        return len(self.structure.steps) // self.n_series

    @property
    def period(self) -> Array:
        """The position in time of each cell of a block."""
        return np.arange(len(self.steps)) % self.n_periods

    def by_series(self, cells: Array) -> Array:
        """From a row per area to a row per area and series, as a `Panel` has them."""
        if self.measurement is None:
            return cells.reshape(*cells.shape[:-2], -1, self.n_periods)
        return np.asarray(self.by_slot(cells)[self.slot or 0])

    def by_slot(self, cells: Array) -> Array:
        """`by_series` for every slot, on a new first axis."""
        size, count = len(self.structure.steps), len(self.steps) // len(self.structure.steps)
        slots = np.moveaxis(cells.reshape(*cells.shape[:-1], count, size), -2, 0)
        return slots.reshape(*slots.shape[:-2], slots.shape[-2] * self.n_series, self.n_periods)

    def by_area(self, cells: Array) -> Array:
        """The reverse of `by_series`, with 0 in the other slots."""
        cells = cells.reshape(*cells.shape[:-2], -1, size := len(self.structure.steps))
        if self.measurement is None:
            return cells
        before = size * (self.slot or 0)
        return np.pad(
            cells, [(0, 0)] * (cells.ndim - 1) + [(before, len(self.steps) - size - before)]
        )

    def leading(self, cells: Array) -> Array:
        """`by_series` from the first slot in which each cell is not NaN."""
        if self.measurement is None or self.slot is not None:
            return self.by_series(cells)
        slots = self.by_slot(cells)
        return np.take_along_axis(slots, np.isnan(slots).argmin(axis=0)[None], 0)[0]

    @property
    def n_params(self) -> int:
        return self.structure.n_params

    @property
    def fixed(self) -> Covariates:
        """How the cells load on the unknown constants."""
        first = self.loadings.stretches[0]
        assert isinstance(first, Covariates)
        return first

    def take(self, rows: Array) -> System:
        """Some of the replicates; `rows` is ascending. One alone serves any number of rows."""
        if len(self) in (1, len(rows)):
            return self
        names = ("observed", "exog", "baseline", "response", "unit", "units", "offset", "centre")
        arrays: dict[str, Any] = {
            name: take_replicates(getattr(self, name), rows) for name in names
        }
        for name in ("errors", "path", "loadings", "responses"):
            arrays[name] = getattr(self, name) and getattr(self, name).take(rows)
        return replace(self, **arrays)

    def with_estimates(self, y: Array) -> System:
        """The same cells, with their variances or sizes, under other direct estimates."""
        if self.responses is None:
            return replace(self, response=self._response(y))
        y = np.where(self.observed, y, np.nan)
        responses = Responses.of(self.responses.family, y, self.responses.n)
        return replace(self, responses=responses).linearised(responses.start, np.zeros(y.shape))

    def _response(self, y: Array) -> Array:
        wrong = 0 if self.events is None else self.events.false
        return np.where(self.observed, y - self.baseline - wrong, 0.0)

    def with_events(self, events: Events | None) -> System:
        """In place of any that it has."""
        (true, false), (was_true, was_false) = (
            (0, 0) if x is None else (x.true, x.false) for x in (events, self.events)
        )
        moved = true - was_true
        return replace(
            self,
            events=events,
            offset=self.offset + moved,
            baseline=self.baseline + moved,
            response=self.response - self.observed * (moved + false - was_false),
        )

    @property
    def measured(self) -> System:
        """Whose theta is what the direct estimates measure, outliers' errors included."""
        if self.events is None:
            return self
        return self.with_events(replace(self.events.as_measured(), drifts=None))

    def with_timeline(self, timeline: Timeline) -> System:
        return self.with_effects(replace(self.structure.effects, timeline=timeline))

    def linearised(self, mean: Array, variance: Array) -> System:
        """With a family's working data made about eta ~ N(mean, variance)."""
        assert self.responses is not None
        bend = self.bend(mean, variance)
        z, v = self.responses.working(mean + bend, variance)
        return self._with_working(z - bend, v)

    def with_stand_in(self, stand_in: StandIn) -> System:
        found = replace(self, inexact=None, stand_in=stand_in)
        wrong = 0 if self.events is None else self.events.false
        return found._with_working(self.y + wrong, self.errors.variance)

    def _with_working(self, z: Array, v: Array) -> System:
        if (sites := self.stand_in.sites) is not None:
            z, v = (
                np.where(np.isnan(site), x, site) for site, x in zip(sites, (z, v), strict=True)
            )
        return replace(
            self,
            response=self._response(z),
            errors=replace(self.errors, variance=np.where(self.observed, v, 0.0)),
        )

    @property
    def reached(self) -> Array:
        """True for the observed cells, and for the true ones that an observed mean takes in."""
        if (measured := self.measurement) is None or not measured.averages.any():
            return self.observed
        found = self.observed.copy()
        found[..., : measured.reach.shape[1]] |= (found * measured.averages) @ measured.reach > 0
        return found

    def bend(self, mean: Array, variance: Array) -> Array | float:
        """What a row's link gains by averaging the true values, and not their links."""
        if self.responses is None or (measured := self.measurement) is None:
            return 0.0
        if not measured.averages.any():
            return 0.0
        scale, true = self.responses.family.scale, slice(measured.reach.shape[1])
        mean, variance = np.clip(mean[..., true], -30, FARTHEST), np.minimum(variance, 1)
        mixed = scale.moments(mean, variance[..., true])[0] @ measured.reach.T
        alone = scale.moments(mean @ measured.reach.T, variance)[0]
        with np.errstate(all="ignore"):  # a rate may round to 1
            gain = np.nan_to_num(scale.forward(mixed) - scale.forward(alone), posinf=0, neginf=0)
        return np.asarray(np.clip(gain, -MOST_BEND, MOST_BEND) * measured.averages)

    @property
    def gaussian(self) -> System:
        """With the working data, the events and the timeline taken as given."""
        return self if self.is_gaussian else replace(self, responses=None, watch=None, inexact=None)

    @property
    def for_likelihood(self) -> System:
        return replace(self, stand_in=self.stand_in.for_likelihood) if self.has_noise else self

    @property
    def is_gaussian(self) -> bool:
        """Whether one solution at given parameters is all that it takes."""
        return self.responses is None and self.watch is None and self.inexact is None

    @property
    def has_noise(self) -> bool:
        """Whether some covariates are estimates."""
        return self.stand_in.noise is not None or bool(self.inexact and self.inexact.covariates)

    @property
    def is_bounded(self) -> Array:
        """True for the cells whose estimate is a stand-in for bounds, (K, T)."""
        sites = self.stand_in.sites if self.inexact is None else self.inexact.bounds
        return np.zeros(self.observed.shape[1:], bool) if sites is None else ~np.isnan(sites[0])

    def beta_loading(self, t: int) -> Array:
        """beta_t less its offset, as a function of xi: (R, p, q)."""
        path, (periods, width) = self.path, (len(self.structure.steps), self.exog.shape[3])
        loading, n_fixed = np.zeros((len(path.basis), width, self.loadings.size)), self.fixed.size
        now = slice(t, n_fixed, periods) if self.fixed.per_period else slice(n_fixed)
        loading[..., now] = path.basis[:, t, :width]
        loading[:, path.moving, n_fixed + t + periods * np.arange(len(path.moving))] = 1
        return loading

    @cached_property
    def pull(self) -> Array | float:
        """`StandIn.pull` on xi."""
        if self.stand_in.pull is None:
            return 0.0
        return np.asarray(
            sum(row @ self.beta_loading(t) for t, row in enumerate(self.stand_in.pull))
        )

    @property
    def has_exact_hessian(self) -> bool:
        """Under a family the working data move with the parameters, which it leaves out."""
        return self.is_gaussian and self.structure.has_exact_hessian

    @property
    def y(self) -> Array:
        """The estimates or working data, with NaN where there are none."""
        return np.where(self.observed, self.response + self.baseline, np.nan)

    def before(self, period: int) -> System:
        """The same model with nothing observed from `period` on."""
        kept = self.period < period
        return replace(
            self,
            observed=self.observed & kept,
            response=self.response * kept,
            errors=replace(self.errors, variance=self.errors.variance * kept),
            cut=True,
            watch=self.watch and self.watch.before(period, self.n_periods),
        )

    def with_effects(self, effects: Effects, apart: tuple[str, ...] = ()) -> System:
        """The same data and unknown constants under other components, or other sums of them."""
        structure = Structure(
            effects, self.structure.steps, self.fixed.size, len(self.path.moving), apart
        )
        covariates = self.loadings.stretches[: 1 + bool(len(self.path.moving))]
        return replace(
            self, structure=structure, loadings=Loadings([*covariates, *structure.loadings])
        )

    def with_moving(self, moving: Array) -> System:
        """With random walks in these coefficients. `with_effects` must follow."""
        if len(moving) == len(self.path.moving):
            return self
        true = self.exog[:, :, : len(self.structure.steps)]
        walks = Covariates(true.take(moving, 3), True, self.structure.reach)
        return replace(
            self,
            coefficients=replace(self.coefficients, kind="random_walk", moving=moving),
            path=replace(self.path, moving=moving),
            loadings=Loadings([self.fixed, walks]),
        )

    def part(self, areas: slice, periods: int, **changes: Any) -> System:
        """The model on some areas and the first periods; `changes` replace arguments of `build`."""
        kept = slice(periods) if self.n_series == 1 else self.period < periods
        return self._cut(areas, kept, changes)

    def alone(self, series: int) -> System:
        """The model of one series by itself."""
        cells = slice(series * self.n_periods, (series + 1) * self.n_periods)
        own, known = self.coefficient_series == series, self.coefficients.known
        coefficients = replace(
            self.coefficients,
            known=None if known is None else known[own],
            moving=np.flatnonzero(np.isin(np.flatnonzero(own), self.path.moving)),
        )
        changes = {"coefficients": coefficients, "exog": self.exog[:, :, cells][..., own]}
        changes["effects"] = replace(self.structure.effects, series=None)
        return self._cut(slice(None), cells, changes)

    @cached_property
    def coefficient_series(self) -> Array:
        """The series that each coefficient belongs to."""
        return np.asarray(self.series[self.exog.any(axis=(0, 1)).argmax(axis=0)])

    def as_plain(self) -> System:
        """A rough stand-in, which takes each cell's first row for a plain measure of it."""
        assert self.measurement is not None
        size = self.measurement.reach.shape[1]
        arrays = self.y, np.where(self.observed, self.errors.variance, np.nan)
        y, variance = (self.leading(x).reshape(len(x), -1, size) for x in arrays)
        effects = replace(self.structure.effects, measurement=None)
        exog, steps, offset = self.exog[:, :, :size], self.structure.steps, self.offset[..., :size]
        variance = np.broadcast_to(variance, y.shape)
        return System.build(self.coefficients, effects, y, variance, exog, steps, None, offset)

    def _cut(self, areas: slice, kept: slice | Array, changes: dict[str, Any]) -> System:
        cells, correlation = np.s_[:, areas, kept], self.errors.correlation
        if correlation is not None:
            correlation = correlation[areas if len(correlation) > 1 else slice(1), kept][..., kept]
        y, variance, family = self.y, self.errors.variance, None
        if self.responses is not None:
            y, variance, family = self.responses.y, 1 / self.responses.n, self.responses.family
        arguments: dict[str, Any] = {
            "coefficients": self.coefficients,
            "effects": self.structure.effects.on(areas),
            "y": np.where(self.observed, y, np.nan)[cells],
            "variance": variance[cells],
            "offset": self.offset[cells],
            "family": family,
            "exog": self.exog[cells],
            "steps": self.steps[kept],
            "correlation": correlation,
            "shortcuts": self.shortcuts,
        }
        return System.build(**{**arguments, **changes})

    @cached_property
    def plan(self) -> Plan:
        structure = self.structure
        return Plan(
            exact=not self.shortcuts,
            replicates=len(self),
            areas=self.response.shape[1],
            periods=self.n_periods,
            series=self.n_series,
            estimates=int(np.count_nonzero(self.observed)),
            shared=structure.size,
            is_sparse=self.loadings.pattern.is_sparse,
            shared_parameters=int(np.count_nonzero(~structure.is_own)),
            grouped=bool(structure.loadings),
            spatial=bool(structure.effects.spaces),
            slots=len(self.steps) // len(structure.steps),
            moving_spatial=any(term.space and term.length > 1 for term in structure.shared),
            simultaneous=any(term.sar is not None for term in structure.terms),
        )

    def area_chunks(self) -> list[slice]:
        """Runs of areas, to be worked on one at a time."""
        count, areas, periods = self.response.shape
        pattern = self.loadings.pattern
        size = areas_at_once(count, periods, pattern.head, pattern.row_length)
        return [slice(start, start + size) for start in range(0, areas, size)]

    @cached_property
    def param_scale(self) -> Array:
        """For each variance, the value that matters as much as a typical sampling variance."""
        structure = self.structure
        scale = np.where(structure.is_variance, self.unit[:, None], 1.0)
        for term in structure.terms:
            component = term.component
            growth = [component.growth(name, int(self.steps[-1])) for name in component.variances]
            sizes = self.units[:, None] / np.array(growth)[:, None]
            scale[:, term.variances] = sizes.reshape(len(sizes), -1)
        for term in structure.departures:
            assert isinstance(term.over_time, DepartureCovariance)
            _, series, loads, _ = term.over_time.departure
            scale[:, term.variances] = self.units[:, [series]] / np.max(np.sum(loads**2, axis=1))
        scale[:, structure.is_variance & structure.is_own] /= structure.effects.typical_scale
        if structure.walks.any():
            squares = (self.exog[..., self.path.moving] ** 2 * self.observed[..., None]).sum((1, 2))
            counts = self.observed.sum(1) @ np.eye(self.n_series)[self.series]
            owner = self.coefficient_series[self.path.moving] if self.n_series > 1 else [0]
            scale[:, structure.walks] = (self.units * counts)[:, owner] / np.maximum(
                squares, 1e-300
            )
        return scale

    def effect_blocks(self, covariance: Array, scale: Array, areas: slice = slice(None)) -> Array:
        """The effects' part of `area_covariance`."""
        root = self.observed[:, areas] * np.sqrt(scale[:, areas, None])
        return np.einsum("...t,...s->...ts", root, root) * covariance[:, None]

    def area_covariance(self, covariance: Array, scale: Array, areas: slice = slice(None)) -> Array:
        """Each area's covariance given xi, (R, K, T, T), with 0 off the observed cells."""
        blocks = self.effect_blocks(covariance, scale, areas)
        if len(blocks) < len(self.errors.variance):
            blocks = blocks.repeat(len(self.errors.variance), axis=0)
        if (noise := self.stand_in.noise) is not None:
            seen = self.observed[:, areas]
            blocks += noise[areas] * seen[..., None] * seen[..., None, :]
        if self.errors.correlation is None:
            diagonal(blocks)[...] += self.errors.variance[:, areas]
        else:
            blocks += self.errors.covariance(areas)
        return blocks

    @cached_property
    def exact(self) -> Array:
        """Cells that only the effects keep from making the covariance singular."""
        unit = self.units[:, self.series]
        return self.observed & (self.errors.independent_variance <= 1e-12 * unit[:, None])

    def nugget(self, params: Array) -> Array:
        """The trace of variance that an exact cell is given when its own effects supply none."""
        if not self.exact.any():
            return np.zeros((1, 1, 1))
        has_exact = self.exact.any(axis=(0, 1)).reshape(-1, self.n_periods).any(axis=1)
        sampled = self.observed.any(axis=(0, 1)) & has_exact.repeat(self.n_periods)
        sd = np.sqrt(self.units)[:, None, self.series]
        relative = self.structure.own_covariance(params) / sd / transpose(sd)
        values = np.linalg.eigvalsh(relative[:, sampled][:, :, sampled])
        supplied = (values[:, :1] - 1e-13 * values[:, -1:]) * self.structure.own_scale(params)
        return self.exact * np.maximum(1e-7 - supplied, 0)[..., None] * sd**2

    def draw(
        self, params: Array, xi: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw theta and the direct estimates, with the unknown constants at `xi`."""
        shape, structure = (count, *self.response.shape[1:]), self.structure
        roots = structure.roots(params)
        ends = np.cumsum([root.channels * root.time.shape[2] for root in roots])
        shocks = np.split(rng.standard_normal((count, 1, ends[-1])), ends[:-1], axis=2)
        shocks[0] = np.broadcast_to(xi[:, None, : structure.n_fixed], shocks[0].shape)
        if moving := len(self.path.moving):  # their steps are drawn period by period
            steps = np.concatenate(shocks[1 : moving + 1], axis=2)
            shocks[1 : moving + 1] = [steps[..., j::moving] for j in range(moving)]
        for i, root in enumerate(roots):
            if root.correlated is not None:
                space, rho = root.correlated
                noise = shocks[i].reshape(count, root.channels, -1)
                shocks[i] = space.colour(rho[0], noise).reshape(shocks[i].shape)
        latent = [root.transposed.after(part) for root, part in zip(roots, shocks, strict=True)]
        theta = self.baseline + self.loadings.load(transpose(np.concatenate(latent, 2)))[..., 0]
        factor = semidefinite_factor(structure.own_covariance(params))
        effect = rng.standard_normal(shape) @ transpose(factor)
        theta += np.sqrt(structure.own_scale(params))[..., None] * effect
        if self.stand_in.noise is not None:
            theta += apply(semidefinite_factor(self.stand_in.noise), rng.standard_normal(shape))
        noise = rng.standard_normal(shape)
        if self.responses is None:
            return theta, np.where(self.observed, theta + self.errors.colour(noise), np.nan)
        if self.errors.correlation is not None:  # a Gaussian copula
            noise = apply(semidefinite_factor(self.errors.correlation), noise)
        eta, u = (
            (theta + self.bend(theta, 0 * theta)) * self.observed,
            np.clip(ndtr(noise), 1e-15, 1 - 1e-15),
        )
        y = self.responses.family.quantile(u, eta, self.responses.n, rng)
        return theta, np.where(self.observed, y, np.nan)


def _typical_variance(y: Array, variance: Array, observed: Array) -> Array:
    """The median positive sampling variance; without any, the variance of y; failing that, 1.

    Huge variances that only mark cells as worthless do not take it far beyond that of y.
    """
    ordered = np.sort(np.where(variance > 0, variance, np.inf).reshape(len(variance), -1), axis=1)
    median = ordered[np.arange(len(ordered)), np.isfinite(ordered).sum(axis=1) // 2]
    spread = np.zeros(len(median))
    if observed.any(axis=(1, 2)).all():
        spread = np.var(y, axis=(1, 2), where=observed)
    median = np.where(
        np.isfinite(median) & (spread > 1e-20 * np.max(y**2)),
        np.minimum(median, 1e6 * spread),
        median,
    )
    return np.where(np.isfinite(median), median, np.where(spread > 0, spread, 1.0))
