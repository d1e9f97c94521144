"""Where the climbs of a likelihood begin."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sae_ssm.components import AR1, Constant, Independent, RandomWalk
from sae_ssm.engines.structure import Structure
from sae_ssm.engines.system import System
from sae_ssm.estimation import moments
from sae_ssm.linalg import Array, diagonal


class Start(NamedTuple):
    """Values by role. `held` parameters are released once the rest have climbed."""

    values: Mapping[str, Array | float]
    held: tuple[str, ...] = ()
    remote: bool = False


def _papers_starts(
    structure: Structure, level: Array, step: Array
) -> tuple[list[str], list[Start]]:
    """For the sums that the papers name: each parameter's role, and the starts that suit them."""
    parts = [term.component for term in structure.terms]
    kinds, both = [type(part) for part in parts], {"level": level, "step": step}
    total = level + step
    if len(structure.own) < len(parts) or structure.power is not None:
        return [], []
    if kinds == [Independent]:
        starts = [
            Start(both),
            Start({"step": 0.0}, ("step",)),
            Start({"step": 30 * step}, (), True),
        ]
        return ["step"], starts
    if kinds in ([RandomWalk], [Constant, RandomWalk]) and len(structure.names) <= 2:
        return ["level", "step"][-len(structure.names) :], [
            Start(both),
            Start({**both, "step": 0.0}, ("step",)),
            Start({"level": 0.0, "step": 3 * total}, ("level",), True),
            Start({"level": 30 * total, "step": 3 * total}, (), True),
        ]
    roles = ["level", "step", "rho"][-len(structure.names) :]
    stationary = getattr(parts[-1], "stationary", None)
    if kinds == [AR1] and not stationary:
        return roles, [
            Start({**both, "rho": 1.0}, ("rho",)),
            Start({"level": total, "step": total, "rho": 0.0}, ("rho",)),
            Start({**both, "rho": -0.8}, ("rho",)),
            *(Start({**both, "rho": rho}, ("rho",), True) for rho in (0.5, -0.4, 1.6, -1.6)),
        ]
    if kinds == [Constant, AR1] and stationary:
        rhos = enumerate((0.8, 0.0, -0.9, 0.4, -0.45))
        return roles, [Start({**both, "rho": rho}, ("rho",), i > 2) for i, rho in rhos]
    return [], []


def _general_starts(system: System, level: Array, step: Array) -> list[Start]:
    """The rough level and movement, split evenly among the variances that can supply each."""
    structure, values, others = system.structure, dict[str, Array | float](), {}
    lasting, moving = {}, {}
    for term in structure.terms:
        law, names = term.over_time, [structure.names[i] for i in term.positions]
        units = 1 if term.is_own else structure.effects.typical_scale
        for name, covariance in zip(
            names, law.unit_covariances(law.typical[None])[0], strict=False
        ):
            variance = diagonal(covariance)
            change = (
                np.mean(variance[1:] + variance[:-1] - 2 * np.diag(covariance, 1))
                if len(covariance) > 1
                else 0
            )
            if change > 1e-9 * variance.max():
                moving[name] = units / change
            else:
                lasting[name] = units / max(variance.mean(), 1e-9)
        for name, limits in zip(names[law.n_variances :], law.ranges.values(), strict=True):
            values[name], others[name] = limits.starts[0], limits.starts[1:]
    rest = {structure.names[i]: limits.starts[0] for i, limits in structure.others.items()}
    values = {**rest, **values}
    values |= {name: level * share / len(lasting) for name, share in lasting.items()}
    step = step + level * (not lasting)
    values |= {name: step * share / len(moving) for name, share in moving.items()}
    starts = [Start(values, tuple(others))]
    for name, points in others.items():
        starts += [Start({**values, name: x}, tuple(others), i > 0) for i, x in enumerate(points)]
    variances = [*lasting, *moving]
    if structure.power is not None:  # totals, whose variances grow with their size
        starts.append(Start({**values, "power.size": 1.5}, remote=True))
    return starts + [Start({**values, name: 0.0}, (name,), True) for name in variances]


def _joint_starts(system: System, fixed: Array) -> list[tuple[Array, Array]]:
    """Each series' own starts side by side, with no correlation between them."""
    structure, points = system.structure, []
    singles = [system.alone(series) for series in range(system.n_series)]
    walks, places = np.flatnonzero(structure.walks), []
    for series, single in enumerate(singles):
        place = []  # where its parameters are among those of all the series
        for joint, own in zip(structure.terms, single.structure.terms, strict=True):
            at, count = joint.positions, len(joint.variances)
            place += [*at[series : count : len(singles)], *at[count:][: len(own.over_time.ranges)]]
            place += [joint.sar] * (joint.sar is not None)
        place += [structure.power] * (structure.power is not None)
        places.append([*place, *walks[system.coefficient_series[system.path.moving] == series]])
    each = (starting_points(one, np.full(one.n_params, np.nan)) for one in singles)
    for starts in zip(*each, strict=False):
        params, held = np.zeros((len(system), system.n_params)), np.zeros(system.n_params, bool)
        for place, start in zip(places, starts, strict=True):
            params[:, place], held[place] = start
        points.append((np.where(np.isnan(fixed), params, fixed), held & np.isnan(fixed)))
    return points[:2] if system.plan.slow_series else points


def _measured_starts(system: System, fixed: Array) -> list[tuple[Array, Array]]:
    """Those of a plain stand-in, with small departures."""
    plain, points = np.ones(system.n_params, bool), []
    plain[[term.positions[0] for term in system.structure.departures]] = False
    starts = starting_points(system.as_plain(), fixed[plain])
    for start in starts[:1] if system.plan.one_start else starts:
        params, held = np.tile(0.1 * system.param_scale[:1], (len(system), 1)), ~plain & False
        params[:, plain], held[plain] = start
        points.append((np.where(np.isnan(fixed), params, fixed), held))
    return points


def starting_points(system: System, fixed: Array) -> list[tuple[Array, Array]]:
    """Parameters to climb from, each with a mask of those that are held at first.

    They rest on the moment estimates of the nearest model that has them. Holding gives the peak of
    a nested model, so that the fit cannot end below it.
    """
    if system.measurement is not None:
        return _measured_starts(system, fixed)
    if system.n_series > 1:
        return _joint_starts(system, fixed)
    structure = system.structure
    effects, kinds = structure.effects, [type(part) for part in structure.effects.components]
    independent = kinds == [Independent] or len(system.steps) == 1
    nearest = Independent() if independent else RandomWalk(initial=not effects.census)
    stand_in = system.with_effects(
        replace(effects, components=[nearest.changed(name="effect")], log_size=None)
    )
    rough = moments.solve(stand_in, np.full(stand_in.n_params, np.nan), rough=True)
    rough, n_rough = np.maximum(rough, 0.01 * stand_in.param_scale), len(nearest.variances)
    level, step = rough[:, 0] * (n_rough - 1), rough[:, n_rough - 1]
    roles, starts = _papers_starts(structure, level, step)
    if not starts:
        roles, starts = (
            structure.names,
            _general_starts(system, level + step * (n_rough == 1), step),
        )
    remote, walks, points = system.plan.remote_starts, structure.walks, []
    starts = starts[:1] if system.plan.one_start else starts
    for nested in [False, True] if walks.any() and (remote or not structure.loadings) else [False]:
        for start in (start for start in starts if remote or not start.remote):
            params, held = np.zeros((len(system), system.n_params)), walks & nested
            params[:, walks] = 0 if nested else rough[:, n_rough:]
            for i, role in enumerate(roles):
                params[:, i], held[i] = start.values[role], role in start.held
            params = np.where(np.isnan(fixed), np.clip(params, *structure.bounds), fixed)
            points.append((params, held & np.isnan(fixed)))
    return points
