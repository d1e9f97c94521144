"""The method of moments of Singh, Mantel and Thomas.

Every equation sets a sum of squared contrasts, each over its variance, equal to its degrees of
freedom. The contrasts are levels of the cross-sectional residuals, differences of those between
pairs of periods, or differences of successive cross-sectional betas.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.system import System
from sae_ssm.estimation.crosssection import CrossSections
from sae_ssm.estimation.mse import Uncertainty
from sae_ssm.exceptions import IdentificationError
from sae_ssm.linalg import Array, apply, diagonal, total_dot, transpose
from sae_ssm.memory import require_memory
from sae_ssm.refusals import refusal

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Contrasts:
    """Entries `first` of a vector, less entries `second` where those are given."""

    first: Array
    second: Array | None = None

    def of(self, values: Array) -> Array:
        first = values.take(self.first, axis=-1)
        return first if self.second is None else first - values.take(self.second, axis=-1)

    def present(self, observed: Array) -> Array:
        second = self.first if self.second is None else self.second
        return observed.take(self.first, axis=-1) & observed.take(second, axis=-1)

    def variance(self, covariance: Array) -> Array:
        size = covariance.shape[-1]
        flat = covariance.reshape(*covariance.shape[:-2], size * size)
        result = flat.take(self.first * (size + 1), axis=-1)
        if self.second is not None:
            result += flat.take(self.second * (size + 1), axis=-1)
            result -= 2 * flat.take(self.first * size + self.second, axis=-1)
        return result

    def matrix(self, weights: Array, size: int) -> Array:
        """The matrix of the quadratic form sum(weights * contrast ** 2)."""
        form = np.zeros((*weights.shape[:-1], size, size))
        if self.second is None:
            form[..., self.first, self.first] = weights
        else:
            form[..., self.first, self.second] = form[..., self.second, self.first] = -weights
            diagonal(form)[...] = -form.sum(axis=-1)
        return form


def unidentified(names: list[str], system: System) -> IdentificationError:
    periods = len(np.unique(system.steps[system.observed.any(axis=(0, 1))]))
    effects = system.structure.effects
    sampled = system.observed.any(axis=(0, 1)) @ np.eye(system.n_series)[system.series]
    if effects.series is not None and sampled.min() == 1 < periods:
        return IdentificationError(
            f"The series {effects.series.labels[sampled.argmin()]!r} has estimates in one period "
            "only, so the data cannot tell how it moves. Add a period, or fit that period alone "
            "with FayHerriot."
        )
    if all(name.startswith("corr") for name in names):
        return IdentificationError(
            f"The data cannot identify {', '.join(names)}: too few areas have estimates of both "
            "series. Check that the series spell the areas alike, or pass series_corr='none'."
        )
    if "power.size" in names and np.ptp(np.asarray(effects.log_size)) < 1e-9:
        return IdentificationError(
            "size= is the same for every area, so it tells nothing. Drop it."
        )
    for part in (part for part in effects.components if part.by):
        if f"sigma2.{part.name}" in names:
            return IdentificationError(
                f"The data cannot identify {', '.join(names)}. The regions {part.by!r} must be "
                "several, have several areas in them, and not repeat a term of the formula. Drop "
                "them, or give a value with fix_params."
            )
    return IdentificationError(
        f"The data cannot identify {', '.join(names)}: {int(system.observed[0].sum())} direct "
        f"estimates in {periods} period(s) are too few, or too few areas recur. Add areas or "
        "periods, give a value with fix_params, or use a simpler model (FayHerriot for one period)."
    )


def _root(
    squares: Callable[[Array], tuple[Array, Array]],
    degrees: Array,
    count: int,
    tolerance: float = _TOLERANCE,
) -> Array:
    """Solve squares(x) = degrees, or return 0 where there is no positive root.

    `squares` returns the sum and minus its slope. Its reciprocal is concave and increasing, so
    Newton's method on the reciprocal rises from 0 to the root without overshooting.
    """
    x = np.zeros(count)
    for _ in range(100):
        total, slope = squares(x)
        step = np.divide(total * (total / degrees - 1), slope, out=np.zeros(count), where=slope > 0)
        previous, x = x, np.maximum(x + step, 0)
        if (np.abs(x - previous) <= tolerance * x).all():
            break
    return x


def _root_of_fixed_squares(
    squares: Array, base: Array, slope: Array, degrees: Array, floor: Array
) -> Array:
    """The root of sum(squares / (base + x * slope)) = degrees; arrays are (R, K, contrasts)."""
    rows = max(50_000 // squares[:, 0].size, 8)  # areas at a time, to stay in the cache

    def total(x: Array) -> tuple[Array, Array]:
        sums = np.zeros((2, len(x)))
        for areas in (slice(start, start + rows) for start in range(0, squares.shape[1], rows)):
            moving = slope[:, areas]
            weights = 1 / np.maximum(base[:, areas] + x[:, None, None] * moving, floor)
            terms = squares[:, areas] * weights
            sums += terms.sum(axis=(1, 2)), total_dot(terms, weights * moving)
        return sums[0], sums[1]

    return _root(total, degrees, len(squares))


class _Equations:
    """The equations of one system, each solved for its own parameter with the others held."""

    def __init__(self, system: System) -> None:
        structure, (count, areas, periods) = system.structure, system.response.shape
        if structure.moment_order is None:
            what = "autoregression" if "ar.effect" in structure.names else "no equations"
            raise refusal("moments", "series" if system.n_series > 1 else what)
        #: The first variance comes from the levels, and a second, if any, from the pairs.
        self.order = structure.moment_order
        require_memory(
            count * areas * periods**2 * 3 * (len(self.order) - 1),
            f"The moment equations over all pairs of {periods:,} periods",
            "Use method='reml'.",
        )
        self.system, self.sections = system, CrossSections(system)
        self.floor, self.scale = 1e-12 * system.unit[:, None, None], structure.effects.scale
        changes = structure.own_gradient(np.zeros((1, system.n_params)))
        self.units = np.stack([changes[i].matrix for i in self.order], axis=1)
        self.contrasts = [Contrasts(np.arange(periods))]
        self.contrasts += [Contrasts(*np.tril_indices(periods, -1)) for _ in self.order[1:]]

    def blocks(self, covariance: Array) -> Callable[[slice], Array]:
        """The covariances of a run of areas' direct estimates, given that of their effects."""
        return partial(self.system.area_covariance, covariance, self.scale[None])

    def _cell_variance(self, params: Array) -> Array:
        system = self.system
        effects = diagonal(system.structure.own_covariance(params))[:, None]
        return np.maximum(system.errors.variance + self.scale[:, None] * effects, self.floor)

    def slope(self, contrasts: Contrasts, j: int) -> Array:
        return self.scale[:, None] * contrasts.variance(self.units[:, j, None])

    def levels(self, params: Array, tolerance: float) -> Array:
        """Appendix A.2 of 1994 and (4.8) of 1991, with beta_t re-weighted at each trial value."""
        system, trial = self.system, params.copy()
        degrees = system.observed.sum(axis=(1, 2)) - self.sections.rank.sum(axis=1)
        if np.any(degrees <= 0):
            raise unidentified([system.structure.names[self.order[0]]], system)
        slope = self.slope(self.contrasts[0], 0)

        def squares(x: Array) -> tuple[Array, Array]:
            trial[:, self.order[0]] = x
            weights = 1 / self._cell_variance(trial)
            residual = self.sections.residual(weights)
            scaled = residual * weights
            return total_dot(scaled, residual), total_dot(scaled * slope, scaled)

        return _root(squares, degrees, len(system), tolerance)

    def pairs(self, params: Array, exact: bool = True) -> Array:
        """The step variance of a walk with no census, from all pairs of periods.

        With `exact`, a difference is divided by its variance as a residual. That allows for the
        degrees of freedom, and for the lasting effects that reach it through the fitted betas.
        """
        system, pairs = self.system, self.contrasts[1]
        # One weight per area, so that its lasting effect cancels from the differences.
        variance = (self._cell_variance(params) * system.observed).sum(axis=2, keepdims=True)
        weights = system.observed.sum(axis=2, keepdims=True) / np.maximum(variance, self.floor)
        slope = self.slope(pairs, 1)
        counted = pairs.present(system.observed)
        if exact:
            lasting = self.blocks(params[:, self.order[0], None, None] * self.units[:, 0])
            moving = partial(system.effect_blocks, self.units[:, 1], self.scale[None])
            base, fitted = (
                np.concatenate(
                    [*map(pairs.variance, self.sections.residual_covariance(weights, part))], 1
                )
                for part in (lasting, moving)
            )
            counted, slope = counted & (fitted > 1e-8 * slope), fitted
        else:
            nothing = np.zeros_like(self.units[:, 0])
            parts = map(self.blocks(nothing), system.area_chunks())
            base = np.concatenate([*map(pairs.variance, parts)], axis=1)
        degrees = counted.sum(axis=(1, 2))
        if np.any(degrees == 0):
            raise unidentified([system.structure.names[self.order[1]]], system)
        squares = counted * pairs.of(self.sections.residual(weights)) ** 2
        return _root_of_fixed_squares(squares, base, slope, degrees, self.floor)

    def beta_steps(self, params: Array) -> tuple[list[Contrasts], Array, Array, Array]:
        """Each coefficient's differences, their gaps, and the betas with their covariance."""
        system = self.system
        usable = self.sections.rank == system.exog.shape[-1]
        usable[:, 0] |= system.coefficients.census is not None
        periods, width = np.flatnonzero(usable[0]), system.exog.shape[-1]
        if len(periods) < 2 or np.any(usable != usable[0]):
            raise IdentificationError(
                "The moment equations for sigma2.coef need two periods that each determine all "
                "the coefficients, and there are not two. A covariate that is the same for every "
                "area, such as the year, causes this: use method='reml', or drop it. With one "
                "period, use FayHerriot."
            )
        covariance = self.blocks(system.structure.own_covariance(params))
        beta, spread = self.sections.coefficients(1 / self._cell_variance(params), covariance)
        moving = system.path.moving
        steps = [Contrasts(periods[1:] * width + i, periods[:-1] * width + i) for i in moving]
        return steps, np.diff(_walked(system)[periods]), beta[:, None], spread[:, None]

    def walks(self, params: Array) -> Array:
        """The second equation of A.2, and (4.7) of 1991 where there are gaps."""
        steps, gaps, beta, spread = self.beta_steps(params)
        scale = self.system.param_scale[:, self.system.structure.walks, None, None]
        roots = [
            _root_of_fixed_squares(
                step.of(beta) ** 2,
                step.variance(spread),
                gaps[None, None],
                np.array([len(gaps)]),
                1e-14 * scale[:, i],
            )
            for i, step in enumerate(steps)
        ]
        return np.stack(roots, axis=1)


def _walked(system: System) -> Array:
    """The variance of a walk with unit steps, in each period."""
    timeline = system.structure.effects.timeline
    return system.steps if timeline is None else np.exp(timeline.shock).cumsum()[system.steps] - 1


def has_equations(system: System) -> bool:
    """Moving coefficients need two periods that each determine them all, which a covariate that
    is the same in every area prevents."""
    if system.structure.moment_order is None or (system.has_noise and system.n_periods > 1):
        return False
    width, census = system.exog.shape[-1], system.coefficients.census is not None
    if width == 1 or not system.structure.walks.any():
        return True
    rank = CrossSections(system).rank[0]
    return bool(np.sum(rank == width) + census >= 2 or np.sum(rank > 0) + census < 2)


def solve(system: System, fixed: Array, rough: bool = False) -> Array:
    """The moment estimates, (R, n). NaN in `fixed` marks a parameter to estimate.

    With `rough` one pass will do, and a parameter that is not identified gets a typical value.
    """
    equations, free = _Equations(system), np.isnan(fixed)
    n_effect, first, second = len(equations.order), equations.order[:1], equations.order[1:]
    params = np.repeat(np.where(free, 0.0, fixed)[None], len(system), axis=0)
    levels = first, partial(equations.levels, tolerance=0.05 if rough else _TOLERANCE)
    pairs = second, equations.pairs
    first_pairs = second, partial(equations.pairs, exact=False)
    order: list[tuple[list[int] | slice, Callable[[Array], Array]]] = [levels]
    if n_effect == 2:
        # A period with no estimate to spare has residuals of 0, so a pair with it is only a level.
        spare = system.observed.sum(axis=1) > equations.sections.rank
        recurs = np.any((system.observed & spare[:, None]).sum(axis=2) > 1, axis=1)
        if not rough and free[equations.order].all() and spare.any() and not recurs.all():
            raise unidentified([system.structure.names[i] for i in equations.order], system)
        order += [first_pairs, levels] + [pairs, levels] * (not rough)
    for which, equation in [*order, (slice(n_effect, None), equations.walks)]:
        if free[which].any():
            try:
                values = equation(params).reshape(len(params), -1)
            except IdentificationError:
                if not rough:
                    raise
                values = system.param_scale[:, which] / 2
            params[:, which] = np.where(free[which], values, fixed[which])
    return params


def uncertainty(system: System, params: Array, free: Array) -> Uncertainty:
    """The sandwich covariance and first-order bias of the estimates, under normality."""
    equations = _Equations(system)
    n_effect, order = len(equations.order), np.array(equations.order)
    result = Uncertainty(np.zeros((*params.shape, params.shape[1])), np.zeros(params.shape))

    if len(which := np.flatnonzero(free[order])):
        contrasts, units = (
            [equations.contrasts[i] for i in which],
            equations.units[0, which],
        )
        blocks, which = equations.blocks(system.structure.own_covariance(params)), order[which]
        chunks = (
            (blocks(areas), system.observed[:, areas], equations.scale[areas])
            for areas in system.area_chunks()
        )
        block, result.bias[:, which] = _sandwich(
            contrasts, units, chunks, equations.floor, len(params)
        )
        result.covariance[:, which[:, None], which] = block
    if len(which := np.flatnonzero(free[n_effect:])):
        steps, _, _, spread = equations.beta_steps(params)
        walk, movers = np.minimum.outer(*[_walked(system)] * 2), np.eye(system.exog.shape[3])
        units = np.array([np.kron(walk, np.diag(movers[i])) for i in system.path.moving])
        spread = spread + np.tensordot(params[:, n_effect:], units, 1)[:, None]
        whole = spread, np.ones((1, 1, spread.shape[-1]), bool), np.ones(1)
        floor = 1e-14 * system.param_scale[:, n_effect:].min(axis=1)[:, None, None]
        own = which + n_effect
        block, result.bias[:, own] = _sandwich(
            [steps[i] for i in which], units[which], [whole], floor, len(params)
        )
        result.covariance[:, own[:, None], own] = block
    return result


def _sandwich(
    contrasts: list[Contrasts],
    units: Array,
    chunks: Iterable[tuple[Array, Array, Array]],
    floor: Array,
    count: int,
) -> tuple[Array, Array]:
    """Expand the equations to second order about the truth.

    A chunk holds some independent vectors: their covariances, which entries are observed, and what
    multiplies `units`, the covariance's derivatives. For one period the result is the variance
    and bias of Datta, Rao and Smith for the Fay-Herriot estimator.
    """
    size = len(contrasts)
    slopes = [c.variance(units).T for c in contrasts]  # of each contrast's variance
    jacobian, middle = np.zeros((2, count, size, size))
    bend, feedback = np.zeros((2, count, size, size, size))
    for covariance, observed, scale in chunks:
        weights = [
            c.present(observed) / np.maximum(c.variance(covariance), floor) for c in contrasts
        ]
        forms = (c.matrix(w, covariance.shape[-1]) for c, w in zip(contrasts, weights, strict=True))
        products = [2 * covariance @ form @ covariance for form in forms]
        for i, (c, weight, slope) in enumerate(zip(contrasts, weights, slopes, strict=True)):
            jacobian[:, i] += scale @ weight @ slope
            bend[:, i] += (slope.T * (scale**2 @ weight**2)[:, None]) @ slope
            for j, product in enumerate(products):
                # The covariance of each weighted square of equation i with the sum of equation j
                echo = weight * c.variance(product)
                middle[:, i, j] += echo.sum(axis=(1, 2))
                feedback[:, i, :, j] += scale @ (weight * echo) @ slope
    lengths = diagonal(jacobian)[:, None]
    inverse = np.linalg.pinv(jacobian / lengths) / transpose(lengths)
    spread = inverse @ middle @ transpose(inverse)
    drift = (bend * spread[:, None] - feedback * inverse[:, None]).sum(axis=(2, 3))
    return spread, apply(inverse, drift)


def of_ybarra_and_lohr(engine: BlockEngine, fixed: Array) -> Array:
    """One period's variance: the mean squared residual, less what all the errors account for."""
    system, seen = engine.system, engine.system.observed[0, :, 0]
    known = system.errors.variance[0, :, 0]
    if system.stand_in.noise is not None:
        known = known + system.stand_in.noise[:, 0, 0]
    excess = (
        (system.response - engine.shared)[0, :, 0] ** 2 - known
    ) / system.structure.effects.scale
    value = max(excess[seen].sum() / max(seen.sum() - system.path.n_diffuse, 1), 0)
    return np.where(np.isnan(fixed), value, fixed)[None]
