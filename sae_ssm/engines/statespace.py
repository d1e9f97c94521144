"""A system as the papers' state-space matrices, in the user's units.

    y_t = H_t alpha_t + e_t,    alpha_(t+1) = G_t alpha_t + noise of covariance Q_t    (3.1, 3.2)

The states are beta, each area's own effects (the first is their sum), the shared components, and
the shocks of correlated sampling errors. Within each, all areas' first states come before their
second ones. A free beta has G = 0 and an infinite Q. `row_states` adds what a `Measurement` needs.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization

from sae_ssm.components import Constant, Law
from sae_ssm.engines import row_states
from sae_ssm.engines.conditioned import ConditionedSmoother
from sae_ssm.engines.row_states import StateBlock
from sae_ssm.engines.system import System
from sae_ssm.engines.terms import Term
from sae_ssm.linalg import Array, diagonal_matrix, row_dot
from sae_ssm.memory import require_memory
from sae_ssm.refusals import refusal


def _own_terms(system: System) -> list[Term]:
    own = (term for term in system.structure.own if term.is_true)
    return sorted(own, key=lambda term: isinstance(term.component, Constant))


def _to_areas(term: Term) -> Array:
    """The matrix from a shared term's channels to the areas."""
    if term.space is not None and term.space.basis is not None:
        return term.space.basis
    return np.eye(term.channels)[term.codes]


def _shared_terms(system: System) -> list[Term]:
    return [term for term in system.structure.terms if not term.is_own]


def check_available(system: System) -> None:
    if system.n_series > 1:
        raise refusal("series", "matrices")
    if system.has_noise:
        raise refusal("exog_se", "matrices")


def count_states(system: System) -> int:
    areas, _, width = system.exog.shape[1:]
    own = sum(term.over_time.n_states for term in _own_terms(system))
    if system.is_in_order:  # the lags of a wider block are not periods
        own += system.errors.memory
    shared = sum(term.over_time.n_states * term.channels for term in _shared_terms(system))
    if system.measurement is not None and system.n_series == 1:
        shared += sum(areas if by_area else 1 for _, by_area in row_states.kinds(system))
    return int(width + system.n_series * (areas * own + shared))


def count_shocks(system: System) -> int:
    """The last so many states are sampling errors, and no part of theta."""
    return row_states.count_shocks(system)


def state_names(
    system: System,
    covariates: list[str],
    areas: Sequence[Any],
    regions: Mapping[Any, Sequence[Any]],
) -> list[str]:
    check_available(system)

    def kinds(term: Term) -> list[str]:
        name = term.name
        if term.is_own and isinstance(term.component, Constant):
            name = "constant"
        return [f"{name}.{i}" if i else f"{name}" for i in range(term.over_time.n_states)]

    own = [kind for term in _own_terms(system) for kind in kinds(term)]
    names = [f"{kind}.{area}" for kind in ["effect", *own[1:]][: len(own)] for area in areas]
    for term in _shared_terms(system):
        labels = regions.get(term.component.sharing)
        if term.component.neighbours:
            labels = range(term.channels) if term.component.rank else areas
        ends = [""] if labels is None else [f".{label}" for label in labels]
        names += [kind + end for kind in kinds(term) for end in ends]
    if system.measurement is not None:
        return covariates + names + row_states.names(system, areas)
    lags = range(system.errors.memory)
    return covariates + names + [f"shock.L{lag}.{area}" for lag in lags for area in areas]


def _shocked(noise: Array, factors: Array | None) -> Array:
    return noise if factors is None else np.r_[factors[1:], 1][:, None, None] * noise


def _joined(matrices: list[Array]) -> Array:
    """Their block diagonal, for each period if any of them changes."""
    periods = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    if not periods:
        return np.asarray(block_diag(*matrices))
    each = (np.broadcast_to(matrix, (*periods, *matrix.shape[-2:])) for matrix in matrices)
    return np.array([block_diag(*parts) for parts in zip(*each, strict=True)])


def _repeated(law: Law, noise: Array, term: Term, loading: Array, across: Array) -> StateBlock:
    """A law for each channel. `loading` takes them to areas, and `across` is their covariance."""
    periods, scale = len(term.over_time.steps), term.over_time.scale
    design = np.repeat(np.kron(law.design, loading)[:, None], periods, axis=1)
    design = design if scale is None else design * scale[:, None]
    transition, initial = np.kron(law.transition, np.eye(len(across))), np.kron(law.initial, across)
    return StateBlock(
        design, transition, np.kron(noise, across), initial, np.zeros(len(initial), bool)
    )


def _summing(design: Array) -> Array:
    """The change of an area's own states that makes the first of them the whole effect."""
    change = np.eye(len(design))
    if design[0] != 0:
        change[0] = design
    return change


def part_of_state(system: System, params: Array, names: Collection[str], beta: bool) -> Array:
    """The matrix that keeps only the named components of a state, and with `beta` that too."""
    areas, width = system.exog.shape[1], system.exog.shape[3]

    def kept(term: Term) -> Array:
        return np.full(term.over_time.n_states, float(term.name in names))

    blocks = [np.eye(width) * beta]
    if own := _own_terms(system):
        change = _summing(np.concatenate([p.law(params).design for p in own]))
        keeping = change * np.concatenate([*map(kept, own)]) @ np.linalg.inv(change)
        blocks.append(np.kron(keeping, np.eye(areas)))
    blocks += [np.diag(kept(p).repeat(p.channels)) for p in _shared_terms(system)]
    return np.asarray(block_diag(*blocks, np.zeros((count_shocks(system),) * 2)))


def _own_block(system: System, params: Array) -> StateBlock:
    terms = _own_terms(system)
    laws = [term.law(params) for term in terms]
    transition, initial = (
        block_diag(*(getattr(law, name) for law in laws)) for name in ("transition", "initial")
    )
    noise = _joined([_shocked(t.law(params).noise, t.over_time.factors) for t in terms])
    design = np.concatenate([law.design for law in laws])
    back = np.linalg.inv(change := _summing(design))
    law = Law(change @ transition @ back, 0 * initial, change @ initial @ change.T, design @ back)
    scale = system.structure.own_scale(params[None])[0]
    return _repeated(law, change @ noise @ change.T, terms[0], np.eye(len(scale)), np.diag(scale))


def _together(blocks: list[StateBlock]) -> StateBlock:
    return StateBlock(
        np.concatenate([block.design for block in blocks], axis=-1),
        _joined([block.transition for block in blocks]),
        _joined([block.noise for block in blocks]),
        _joined([block.initial for block in blocks]),
        np.concatenate([block.diffuse for block in blocks]),
    )


def _states(system: System, params: Array) -> StateBlock:
    timeline, exog = system.structure.effects.timeline, system.exog[0, :, : system.n_periods]
    (areas, periods, width), path, kind = exog.shape, system.path, system.coefficients.kind
    steps, free = np.zeros(width), kind == "free"
    steps[path.moving] = params[system.structure.walks]
    unknown = kind != "known" and not (kind == "random_walk" and system.structure.effects.census)
    blocks = [
        StateBlock(
            exog * ~(path.given[:periods] & unknown)[:, None],
            np.eye(width) * (not free),
            _shocked(
                np.diag(np.full(width, np.inf) if free else steps),
                np.exp(timeline.shock) if timeline else None,
            ),
            np.zeros((width, width)),
            np.full(width, unknown),
        )
    ]
    if _own_terms(system):
        blocks.append(_own_block(system, params))
    column = 0
    for term in _shared_terms(system):
        law, across = term.law(params), np.eye(term.channels)
        if term.space is not None:
            rho = np.zeros(1) if term.sar is None else params[[term.sar]]
            across = term.space.covariance(rho)[0](across[None])[0]
        noise = _shocked(law.noise, term.over_time.factors)
        blocks.append(_repeated(law, noise, term, _to_areas(term), across))
        blocks[-1].diffuse[law.diffuse] = np.isin(column + np.arange(len(law.diffuse)), path.kept)
        column += len(law.diffuse)
    if system.measurement is not None:
        blocks = row_states.blocks(system, params, _together(blocks), column)
    elif memory := system.errors.memory:
        design = system.errors.shock_weights()[..., None] * np.eye(areas)[:, None, None]
        newest = np.diag((np.arange(memory * areas) < areas).astype(float))
        shift, none = np.eye(memory * areas, k=-areas), np.zeros(memory * areas, bool)
        blocks.append(StateBlock(design.reshape(areas, periods, -1), shift, newest, newest, none))
    return _together(blocks)


def representation(system: System, params: Array) -> ConditionedSmoother:
    """The matrices of a system of one replicate, at a vector of parameters."""
    check_available(system)
    y, states = row_states.as_rows(system, system.y[0]), count_states(system)
    areas, periods = y.shape
    require_memory(
        (areas * periods * 5 + states * 6) * states,
        f"The state-space matrices of {system.exog.shape[1]:,} areas",
        "Fitting and estimates() do not need them; to see their form, use fewer areas.",
    )
    whole, path, width = _states(system, params), system.path, system.exog.shape[3]
    ssm = ConditionedSmoother(areas, states, nobs=periods)
    ssm.unit = float(system.unit[0])
    ssm.bind(np.asfortranarray(y))
    variance = system.errors.variance * (not system.errors.memory) + system.nugget(params[None])
    ssm["design"] = np.asfortranarray(whole.design.transpose(0, 2, 1))
    ssm["obs_cov"] = np.asfortranarray(
        diagonal_matrix(row_states.as_rows(system, variance[0]).T).transpose(1, 2, 0)
    )
    ssm["transition"] = np.asfortranarray(np.moveaxis(whole.transition, (-2, -1), (0, 1)))
    ssm["selection"] = np.eye(states)
    ssm["state_cov"] = np.asfortranarray(whole.noise.T)
    diffuse, mean = whole.diffuse, np.zeros(states)
    known = system.offset[0]
    if diffuse[0]:  # the periods in which such a beta is given do not load on its state
        known = known + row_dot(system.exog[0], path.offset[0]) * path.given
    else:
        mean[:width] = path.offset[0, 0]
    if known.any():
        ssm["obs_intercept"] = np.asfortranarray(row_states.as_rows(system, known))

    covariance, start = whole.initial, Initialization(states)
    for is_diffuse, run in groupby(range(states), diffuse.__getitem__):
        first, *rest = run
        at = slice(first, first + len(rest) + 1)
        if is_diffuse:
            start.set((at.start, at.stop), "diffuse")
        else:
            start.set(
                (at.start, at.stop), "known", constant=mean[at], stationary_cov=covariance[at, at]
            )
    ssm.initialize(start)
    return ssm
