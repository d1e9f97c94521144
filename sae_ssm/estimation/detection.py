"""The chance of each shift, pulse and outlier, given the parameters.

For a candidate that adds delta d to the estimates, let s = d'Py and i = d'Pd, with P the projection
of the restricted likelihood. Under a prior N(0, tau ** 2), with q = tau ** 2 / (1 + tau ** 2 i),

    Bayes factor = sqrt(q) / tau exp(q s ** 2 / 2)        delta ~ N(q s, q)

A layer holds at most one event for each area, or region. Each layer is updated in turn, on the
estimates less the expected events of all the others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.events import KINDS, SHIFT, Events, Layer, Sites, Watch, roots, running
from sae_ssm.engines.pattern import Sums, sum_by
from sae_ssm.engines.prediction import Predictor
from sae_ssm.families.family import FARTHEST
from sae_ssm.linalg import Array, apply, diagonal, row_dot, transpose
from sae_ssm.memory import require_memory

#: Events of each kind that a panel's areas are expected to have before any is seen, and the share
#: of that for its regions and for the nation. A panel with none then reports one in about 30 fits.
_EXPECTED, _OF_GROUPS = np.array([1.5, 0.12, 0.06]), 0.03
#: An outlier's prior, and a declared event's, is so many times as wide as a shift's or a pulse's.
_WIDE = 4.0
#: The degrees of freedom of the priors' tails. A pulse's are normal, so that a value which is far
#: beyond what the truth does is taken for an outlier.
_TAILS = 4.0
#: The most events of one area, and the chance of the last below which no further one is sought.
_MOST_LAYERS, _GATE = 8, 0.05
#: Under a family, a candidate whose log Bayes factor is above this gets the family's own
#: likelihood, at these shares of the size that the working data give it.
_SHORTLIST, _SHARES = 2.0, 2.0 ** (np.arange(-6, 3) / 2)
#: A regional event's doubt is carried from this chance on.
_LEAST_CHANCE = 0.01


class Seed(NamedTuple):
    """Where a layer's likeliest event is, from which the layer can be found again."""

    level: int  # 0 for areas, 1 for all of them, and then the watch's kinds of region
    layer: int
    unit: int
    kind: int
    series: int
    period: int
    size: float


class Weighed(NamedTuple):
    """A layer, with what its update found besides."""

    layer: Layer
    #: Its part of the likelihood, by unit, beyond that of the estimates less its expected events.
    evidence: Array
    #: Minus the log of the chance that a unit has no event.
    strength: Array
    #: The share of those that, taken off the estimates, leaves residuals of their expected size.
    share: Array


@dataclass(frozen=True)
class State:
    """The state of the search."""

    #: By level, as in `Seed`.
    levels: tuple[tuple[Weighed, ...], ...] = ()
    #: The declared events' sizes, a root of their covariance, and their part of the likelihood.
    sizes: Array | None = None
    root: Array | None = None
    declared_evidence: float = 0.0

    @property
    def evidence(self) -> float:
        found = (w.evidence.sum() for level in self.levels for w in level)
        return float(self.declared_evidence + sum(found))

    @property
    def likeliest(self) -> float:
        """The highest chance of an event that any unit has."""
        chances = (w.layer.probability.sum(axis=(1, 2)).max() for lv in self.levels for w in lv)
        return float(max(chances, default=0))

    def seeds(self, periods: int) -> tuple[Seed, ...]:
        found = []
        for level, layers in enumerate(self.levels):
            for number, (layer, *_) in enumerate(layers):
                chances = layer.probability.reshape(len(layer.mean), -1)
                for unit in np.flatnonzero(chances.sum(axis=1) > 0.2).tolist():
                    kind, cell = divmod(int(chances[unit].argmax()), layer.mean.shape[2])
                    size = float(layer.mean[unit, kind, cell] * chances[unit].sum())
                    series, period = divmod(cell, periods)
                    found.append(Seed(level, number, unit, kind, series, period, size))
        return tuple(found)


class Places:
    """Where a watch's events can be, in a system of this shape."""

    def __init__(self, watch: Watch, shape: tuple[int, int], periods: int) -> None:
        self.watch, self.shape, self.periods = watch, shape, periods
        self.sites = Sites(periods, shape[1], watch.loads)
        #: Each area's unit at every level.
        self.codes = [np.arange(shape[0]), np.zeros(shape[0], int), *watch.regions] * watch.robust

    @cached_property
    def directions(self) -> Array:
        """What a unit of each declared event adds, (n, K, T)."""
        count = len(self.watch.declared)
        require_memory(6 * count * math.prod(self.shape), f"{count:,} events", "Declare fewer.")
        found = np.zeros((count, *self.shape))
        for cells, (kind, areas, cell) in zip(found, self.watch.declared, strict=True):
            end = cell + (self.periods - cell % self.periods if kind == SHIFT else 1)
            cells[areas, cell:end] = 1
        return found if self.watch.loads is None else found @ self.watch.loads[: self.shape[1]]

    def sown(self, seeds: tuple[Seed, ...]) -> State:
        levels: list[list[Weighed]] = [[] for _ in self.codes]
        for seed in seeds:
            layers, count = levels[seed.level], self.codes[seed.level].max() + 1
            while len(layers) <= seed.layer:
                empty = Layer(*np.zeros((3, count, len(KINDS), self.sites.count)))
                layers.append(Weighed(empty, np.zeros(count), np.zeros(count), np.ones(count)))
            at = seed.unit, seed.kind, seed.series * self.periods + seed.period
            layer = layers[seed.layer].layer
            layer.probability[at], layer.mean[at] = 1, seed.size
        return State(tuple(map(tuple, levels)))

    def means(self, found: State, for_fit: bool = False) -> Events:
        """The expected events; or `for_fit` as much as leaves the variances their due."""
        true, false = np.zeros((2, *self.shape))
        for codes, layers in zip(self.codes, found.levels, strict=False):
            for layer, _, _, share in layers:
                sizes = layer.expected * share[:, None, None] if for_fit else layer.expected
                parts = self.sites.path(sizes)
                true, false = true + parts[0][codes], false + parts[1][codes]
        if found.sizes is not None and found.root is not None:
            kept = np.abs(found.sizes) - for_fit * np.linalg.norm(found.root, axis=1)
            true += np.tensordot(np.sign(found.sizes) * np.maximum(kept, 0), self.directions, 1)
        return Events(self.sites, true, false)

    def events(self, found: State, regional: bool = True) -> Events:
        """With their doubt, and with `regional` that of the regions' undeclared events too."""
        impulses = [] if found.root is None else [np.tensordot(found.root.T, self.directions, 1)]
        for codes, layers in list(zip(self.codes, found.levels, strict=False))[1:] * regional:
            impulses += [self._impulses(weighed.layer, codes) for weighed in layers]
        own = tuple(weighed.layer for level in found.levels[:1] for weighed in level)
        joined = np.concatenate(impulses) if sum(map(len, impulses)) else None
        return replace(self.means(found), layers=own, impulses=joined)

    def _impulses(self, layer: Layer, codes: Array) -> Array:
        """The main independent errors of each likely enough unit's events."""
        units = np.flatnonzero(layer.probability.sum(axis=(1, 2)) > _LEAST_CHANCE)
        cells, found = self.shape[1], [np.zeros((0, *self.shape))]
        for unit in units.tolist():
            errors = roots(layer.covariance(unit, self.sites)[:cells, :cells])
            found.append((codes == unit)[:, None] * errors[:, None])
        return np.concatenate(found)


class Level(NamedTuple):
    """The candidates of all the units of one level, (units, 3, T)."""

    codes: Array
    blocks: Array  # (units, T, T): P within each unit
    information: Array
    valid: Array
    width: Array  # tau
    heavy: Array  # True where the prior has heavy tails


class Detector:
    """The search at one engine's covariance."""

    def __init__(self, engine: BlockEngine, places: Places) -> None:
        self.engine, self.places = engine, places
        self.system, self.periods = engine.system, engine.system.n_periods
        self.sites = places.sites
        self._response = self.system.with_events(None).response[0]

    @cached_property
    def blocks(self) -> list[Array]:
        """P within each area, and then within each unit of the other levels."""
        engine, system = self.engine, self.system
        cells, whitener, loadings = len(system.steps), engine.whitener, system.loadings
        covariance, levels = engine.posterior.covariance, self.places.codes[1:]
        groups = [Sums(loadings.pattern, codes, int(codes.max()) + 1) for codes in levels]
        own = np.empty((*system.response.shape[1:], cells))
        sums = [np.zeros((g.count, cells, cells)) for g in groups]
        crosses = [np.zeros((1, len(g.groups), cells)) for g in groups]
        for areas in system.area_chunks():
            inverse = whitener.inverse(areas)
            rows = covariance.of_areas(loadings, areas)
            rows = whitener.inverse_times(np.broadcast_to(rows, inverse.shape), inverse, areas)
            rows = whitener.inverse_times(transpose(rows), inverse, areas)
            own[areas] = (inverse - (rows + transpose(rows)) / 2)[0]
            for codes, group, total, cross in zip(levels, groups, sums, crosses, strict=True):
                total += sum_by(codes[areas], group.count, inverse)[0]
                cross += group.add(loadings.rows(inverse, areas), areas)
        for group, total, cross in zip(groups, sums, crosses, strict=True):
            total -= group.products(cross, covariance.within(group, cross))[0]
        return [own, *sums]

    @cached_property
    def widths(self) -> Array:
        """tau for each area and series, over its cells.

        On a scale with no natural unit, it is three times the surprise of a single estimate,
        and twice the spread of the areas' own effects.
        """
        system, structure, params = self.system, self.system.structure, self.engine.params
        if self.places.watch.size is not None:
            return np.full(self.places.shape, self.places.watch.size)
        own = structure.own_scale(params)[0, :, None] * np.diag(structure.own_covariance(params)[0])
        of_series, seen = np.eye(system.n_series)[system.series], system.observed[0]
        count = np.maximum(seen @ of_series, 1)
        precision, own = ((x * seen) @ of_series / count for x in (diagonal(self.blocks[0]), own))
        # An area that the data barely reach, or not at all, has its sampling variance or the unit.
        least = (system.errors.variance[0, ..., None] * of_series).max(axis=1)
        least = np.where(least > 0, least, system.units[0])
        reached = precision * (least + own) > 1e-6
        surprise = np.where(reached, 1 / np.maximum(precision, 1e-300), least)
        return np.asarray(np.sqrt(9 * surprise + 4 * own)[:, system.series])

    @cached_property
    def levels(self) -> list[Level]:
        return [self._level(i, codes) for i, codes in enumerate(self.places.codes)]

    def _level(self, number: int, codes: Array) -> Level:
        blocks, system, sites = self.blocks[number], self.system, self.sites
        site, of_true = np.arange(sites.count), sites.true(transpose(sites.true(blocks)))
        later = (site >= site[:, None]) & (site // self.periods == site[:, None] // self.periods)
        alone = diagonal(of_true)
        shift = running(2 * row_dot(of_true, 1.0 * later) - alone, self.periods, backward=True)
        information = np.maximum(np.stack([shift, alone, sites.false(diagonal(blocks))], axis=1), 0)
        sampled = self._summed(codes, 1.0 * system.observed[0]) > (number > 0)  # not one area alone
        width = self._summed(codes, self.widths) / np.maximum(np.bincount(codes), 1)[:, None]
        width = width[:, site % sites.cells]
        seen = sampled if sites.loads is None else sampled @ (sites.loads != 0).T
        after = running(seen, self.periods, backward=True)
        shifts = (after > 0) & (running(seen, self.periods) - seen > 0)
        true = np.stack([shifts, seen], axis=1) & (information[:, :2] * width[:, None] ** 2 > 1e-3)
        # A slip of the unit makes the sampling error huge too, so that is an outlier's measure.
        told = diagonal(blocks) * system.errors.variance[0] > 1e-9 if number == 0 else 0 * sampled
        wrong = sites.false(np.logical_and(told, sampled))
        valid = np.concatenate([true, wrong[:, None]], axis=1)
        heavy = np.stack([after > 1, seen & (number > 0), wrong], axis=1)
        widths = np.stack([width, width, _WIDE * width], axis=1)
        return Level(codes, blocks, information, valid, widths, heavy)

    def _summed(self, codes: Array, cells: Array) -> Array:
        if codes is self.places.codes[0]:
            return cells
        return np.asarray(sum_by(codes, int(codes.max()) + 1, cells[None])[0])

    def weighted(self, events: Events) -> Array:
        """P times the estimates less these events."""
        return np.asarray(
            self.engine.project((self._response - events.true - events.false)[None])[0]
        )

    def measured(self, events: Events) -> Array:
        """The mean and the variance of what the estimates measure: y - R P y, and R - R P R."""
        system, errors, blocks = self.system, self.system.errors, self.blocks[0]
        y = self._response + system.with_events(None).baseline[0]
        mean = y - errors.times(self.weighted(events)[None])[0]
        noise = errors.variance[0]
        if errors.correlation is None:
            remainder = noise[..., None] * blocks
            variance = noise - noise * diagonal(remainder)
        else:
            remainder = self._errors @ blocks
            variance = noise - row_dot(remainder, self._errors)
        for layer in events.layers:  # its doubt counts by degrees, from a chance of 2% on
            weight = np.clip(50 * layer.probability.sum(axis=(1, 2)) - 1, 0, 1)
            some = remainder[None, (which := np.flatnonzero(weight))]
            part = replace(events, layers=(layer,)).covariance((some, some), (some, some), which)
            variance[which] += weight[which, None] * part[0]
        if events.impulses is not None:
            moves = self.system.errors.times(self.engine.project(events.impulses))
            variance += np.sum(moves**2, axis=0)
        return np.stack([mean, variance])

    def update(self, found: State, least_scale: float | None = None, afresh: bool = False) -> State:
        """One round of all the layers.

        With `least_scale` the variances are not yet to be trusted, and the evidence is judged
        against that of the other units in the same period, or this share of the model's.
        That can misplace an event, which a second then patches. `afresh` deals them out anew.
        """
        places = self.places
        found = self._declared(found) if places.watch.declared else found
        weighted, levels = self.weighted(places.means(found)), list(found.levels)
        levels += [()] * (len(self.levels) - len(levels))
        # A region must explain more than its areas would by themselves, or it would take theirs.
        rivals = np.zeros(len(weighted))
        if least_scale is not None and self.levels:
            alone = self._weighed(0, weighted, None, None, least_scale, rivals)
            rivals = alone.strength
        for number in [*range(1, len(levels)), 0][: len(levels)]:
            level, old, new = self.levels[number], levels[number], list[Weighed]()
            against = np.bincount(level.codes, rivals) * (number > 0)
            sizes = [weighed.layer.expected for weighed in old]
            sizes = [np.sum(sizes, axis=0)] if afresh and sizes else sizes
            while len(new) < _MOST_LAYERS:
                before = sizes[len(new)] if len(new) < len(sizes) else None
                last = new[-1].layer if new else None
                if before is None and last is not None and not _gate(last).any():
                    break
                new.append(self._weighed(number, weighted, before, last, least_scale, against))
                change = new[-1].layer.expected - (0 if before is None else before)
                moved = self.sites.added(change)[level.codes]
                if np.max(np.abs(moved) / self.widths) > 0.01:
                    weighted = weighted - self.engine.project(moved[None])[0]
                elif number == 0:  # what a small change does to other areas can wait a round
                    weighted = weighted - apply(self.blocks[0], moved)
            levels[number] = tuple(
                w for i, w in enumerate(new) if not i or w.layer.probability.any()
            )
        return replace(found, levels=tuple(levels))

    def _declared(self, found: State) -> State:
        """Their joint posterior is exact. With no natural unit, the prior widens to their sizes."""
        places, directions = self.places, self.places.directions
        projected = self._projected_directions
        information = np.einsum("ikt,jkt->ij", directions, projected)
        others = places.means(replace(found, sizes=None))
        score = np.einsum("ikt,kt->i", projected, self._response - others.true - others.false)
        width = np.array(
            [self.widths[areas, cell].mean() for _, areas, cell in places.watch.declared]
        )
        reached = np.diag(information) * width**2 > 1e-3
        size = np.divide(score, np.diag(information), out=0 * score, where=reached)
        size *= places.watch.size is None  # on the log or logit scale, a fall to 0 has no size
        width = np.where(reached, np.hypot(_WIDE * width, _WIDE * size), width)
        values, vectors = np.linalg.eigh(information * width * width[:, None])
        root = width[:, None] * vectors / np.sqrt(1 + np.maximum(values, 0))
        sizes = root @ (root.T @ score)
        evidence = (
            sizes @ information @ sizes - score @ sizes - np.log1p(np.maximum(values, 0)).sum()
        )
        return replace(found, sizes=sizes, root=root, declared_evidence=float(evidence) / 2)

    @cached_property
    def _projected_directions(self) -> Array:
        return self.engine.project(self.places.directions)

    def _weighed(
        self,
        number: int,
        weighted: Array,
        before: Array | None,
        last: Layer | None,
        least_scale: float | None,
        against: Array,
    ) -> Weighed:
        """A layer anew. `before` has its expected sizes so far, and `last` the layer before it."""
        level, summed = self.levels[number], self._summed(self.levels[number].codes, weighted)
        information = level.information
        if before is not None:
            summed = summed + apply(level.blocks, self.sites.added(before))
        score = self.sites.reach(summed, summed) * level.valid
        # Heavy tails are a prior whose variance rises to meet a large size, at a price.
        size = score / np.where(level.valid, information, 1)
        ratio = np.where(
            level.heavy, np.maximum((_TAILS + (size / level.width) ** 2) / (_TAILS + 1), 1), 1
        )
        prior = ratio * level.width**2
        variance = prior / (1 + prior * information)
        mean, price = (
            variance * score,
            np.log1p(prior * information) + _TAILS * (1 / ratio - 1 + np.log(ratio)),
        )
        fit = plain = mean * score / 2
        if number == 0 and self.system.responses is not None:
            fit, mean = self._under_family(fit, fit - price / 2, mean, summed)
        if least_scale is not None:
            fit = fit / _scales(score * size, level.valid, least_scale)
        # The variances are estimates, so the evidence grows as under Student's t.
        best = fit.max(axis=(1, 2))
        degrees = 2 * max(level.valid[:, SHIFT].sum(), level.valid.any(axis=(1, 2)).sum(), 1)
        doubt = best - (degrees + 1) / 2 * np.log1p(2 * best / degrees)

        gate = np.ones(len(fit)) if last is None else _gate(last)
        bayes = np.where(level.valid & (gate > 0)[:, None, None], fit - price / 2, -np.inf)
        bayes -= (doubt + against)[:, None, None]
        top = np.maximum(bayes.max(axis=(1, 2)), 0)  # taken out, so that nothing overflows
        factors = np.exp(bayes - top[:, None, None])
        expected = _EXPECTED * (_OF_GROUPS if number else 1)
        rate = _rates(factors.sum(axis=2), np.exp(-top), gate, expected, level.valid)[..., None]
        weights = rate * factors
        some = weights.sum(axis=(1, 2))
        total = top + np.log(some + np.exp(-top))
        layer = Layer(weights * np.exp(top - total)[:, None, None], mean, variance)
        moved = self.sites.added(layer.expected)
        gain, cost = (
            (layer.expected * score).sum(axis=(1, 2)),
            row_dot(moved, apply(level.blocks, moved)),
        )
        wanted = np.maximum(2 * gain - (layer.square * information).sum(axis=(1, 2)), 0)
        share = wanted / np.maximum(gain + np.sqrt(np.maximum(gain**2 - cost * wanted, 0)), 1e-300)
        # The likelihood's terms are those of the working data, whatever set the chances.
        claimed = np.where(layer.probability > 0, bayes, 0)
        misjudged = (layer.probability * (plain - price / 2 - claimed)).sum(axis=(1, 2))
        evidence = total + misjudged - np.log1p((rate * level.valid).sum(axis=(1, 2)))
        return Weighed(layer, evidence - gain + cost / 2, total, np.minimum(share, 1))

    @cached_property
    def _errors(self) -> Array:
        return np.asarray(self.system.errors.covariance()[0])

    @cached_property
    def _bend(self) -> Array:
        system = self.system
        if system.measurement is None:
            return np.zeros(self.places.shape)
        theta = Predictor(self.engine).mean
        return np.asarray(system.observed * system.bend(theta, 0 * theta))[0]

    def _under_family(
        self, fit: Array, bayes: Array, mean: Array, weighted: Array
    ) -> tuple[Array, Array]:
        """With few events the working data misjudge a value that is far from where they were made.

        So a candidate whose log `bayes` factor counts gets its gain and its size from the family's
        likelihood, along the path on which it moves its area.
        `weighted` is P y with no event in that area.
        """
        if not (listed := bayes > _SHORTLIST).any():
            return fit, mean
        system, responses = self.system, self.system.responses
        assert responses is not None
        area, kind, cell = np.nonzero(listed)
        sizes = np.zeros((len(area), *fit.shape[1:]))
        sizes[np.arange(len(area)), kind, cell] = mean[listed]
        seen, noise = system.observed[0, area], system.errors.variance[0, area]
        moves = apply(self.blocks[0][area], self.sites.added(sizes))
        left = weighted[area] - np.r_[0, _SHARES][:, None, None] * moves
        if system.errors.correlation is None:
            gaps, explained = noise * left, noise**2 * diagonal(self.blocks[0][area])
        else:
            errors = self._errors[area]
            gaps, explained = apply(errors, left), row_dot(errors @ self.blocks[0][area], errors)
        z = (self._response + system.with_events(None).baseline[0])[area]
        eta = np.clip(seen * (z - gaps), -FARTHEST, FARTHEST)
        family, y, n = responses.family, responses.y[0, area], responses.n[0, area]
        variance = np.maximum(noise - explained, 0) + 0 * eta
        missed = family.expected_loglike(y, n, eta + self._bend[area], variance)
        seen = seen & ~system.is_bounded[area]
        missed = np.sum(seen * (missed + (z - eta) ** 2 / np.where(seen, 2 * noise, 1)), axis=2)
        gains = fit[listed] * (_SHARES * (2 - _SHARES))[:, None] + missed[1:] - missed[0]
        # The correction comes in by degrees, so that nothing jumps at the edge of the list.
        weight, fit = np.minimum((bayes[listed] - _SHORTLIST) / 2, 1), fit.copy()
        fit[listed] += weight * (np.maximum(gains.max(axis=0), 0) - fit[listed])
        odds = np.exp(gains - gains.max(axis=0)) * _SHARES[:, None]  # the shares' spacing
        mean = mean.copy()
        mean[listed] *= 1 + weight * (_SHARES @ odds / odds.sum(axis=0) - 1)
        return fit, mean


def _gate(layer: Layer) -> Array:
    return np.asarray(np.maximum(layer.probability.sum(axis=(1, 2)) - _GATE, 0) / (1 - _GATE))


def _rates(factors: Array, none: Array, gate: Array, expected: Array, valid: Array) -> Array:
    """The prior odds of a candidate of each unit and kind, from the events of the other units.

    `factors` are each kind's summed Bayes factors, on the scale of `none`. The events count by
    half, since data that say little would otherwise let the rate run away. Pulses and outliers
    share a rate, in fixed parts, since the data cannot tell them apart.
    """
    share, counts = gate[:, None] / (2 * np.maximum(valid.sum(axis=(0, 2)), 1)), 0 * factors
    parts = block_diag(1, np.tile(expected[1:] / expected[1:].sum(), (2, 1)))
    for _ in range(25):  # each round halves the error, at least
        rate = share * (expected + np.maximum(counts.sum(axis=0) - counts, 0) @ parts)
        weights, before = rate * factors, counts
        counts = weights / (weights.sum(axis=1) + none)[:, None]
        if np.abs(counts - before).sum() < 1e-8:
            break
    return np.asarray(rate)


def _scales(squares: Array, valid: Array, least: float) -> Array:
    """By how many times the candidates' chi-squares exceed their due, by their median."""
    scales, typical = np.ones(squares.shape[1:]), 0.455
    for kind in range(len(KINDS)):
        values, kept = squares[:, kind], valid[:, kind]
        if (count := kept.sum()) > 3:  # only a median that chance would not give counts
            ratio = np.median(values[kept]) / typical * (1 + 2 / np.sqrt(count))
            scales[kind] = max(ratio, least) if ratio < 0.7 else 1
        for t in np.flatnonzero(kept.sum(axis=0) >= 8):
            if (ratio := np.median(values[kept[:, t], t]) / typical) > 2:
                scales[kind, t] = ratio
    return scales
