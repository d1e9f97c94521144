"""Bind a panel to the engines: its system, and the names of its parameters."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from sae_ssm.components.sums import parameter_names
from sae_ssm.data.panel import Panel
from sae_ssm.data.specification import named_vector
from sae_ssm.engines.coefficients import Coefficients
from sae_ssm.engines.events import KINDS, Watch
from sae_ssm.engines.inexact import apart
from sae_ssm.engines.series_covariance import Series
from sae_ssm.engines.space import Conditional, Simultaneous, Space
from sae_ssm.engines.structure import Effects, effect_names
from sae_ssm.engines.system import System
from sae_ssm.estimation import shocks
from sae_ssm.exceptions import IdentificationError, SpecificationError, first_few
from sae_ssm.geography.neighbours import Graph
from sae_ssm.linalg import Array, triangle_of
from sae_ssm.options import PER_AREA
from sae_ssm.solving.measuring import biases_of, departures_of, inexact_of, measurement_of

#: On the log or logit scale a typical event nearly doubles or halves a value.
_EVENT_SIZE = 0.6
#: A graph's smooth patterns are costly, and every model that `select` tries has the same ones.
_SPACES: WeakKeyDictionary[Graph, dict[object, Space]] = WeakKeyDictionary()


def system_of(panel: Panel) -> System:
    """The model's parts, bound to these data."""
    spec, layout, obs, names = panel.spec, panel.layout, panel.obs, panel.coef_names
    census, known = (
        None if getattr(spec, name) is None else named_vector(getattr(spec, name), names, name)
        for name in ("census_coef", "known_coef")
    )
    _check_doubts(panel)
    effects = _effects(panel)
    kind, future = spec.coefficients if known is None else "known", panel.future_coef
    if census is not None:
        _check_census(panel, census)
    if kind == "free":
        _check_each_period(panel, len(panel.times) - (0 if future is None else len(future)))
    elif kind != "known":
        _check_rank(panel, panel.exog[panel.rows.sampled], "")
    moving = np.flatnonzero([name in panel.moving for name in names])
    y, variance = (
        np.hstack([layout.by_area(obs.for_system(name)) for obs in panel.rows.slots])[None]
        for name in ("y", "variance")
    )
    inexact, correlation = inexact_of(panel), panel.rows.correlation
    if inexact is not None and inexact.bounds is not None and correlation is not None:
        correlation = apart(correlation, ~np.isnan(inexact.bounds[0]))
    exog, offset = (layout.by_area(cells)[None] for cells in (panel.exog, panel.offset))
    watch = watch_of(panel) if spec.watches else None
    system = System.build(
        Coefficients(kind, census, known, future, moving),
        replace(effects, timeline=shocks.calm(watch, len(panel.times)) if watch else None),
        y,
        variance,
        exog,
        np.tile(np.arange(len(panel.times)), layout.n_series),
        correlation,
        offset,
        obs.family,
        shortcuts=spec.plan == "auto",
    )
    _check_biases(panel, system)
    return system if watch is inexact is None else replace(system, watch=watch, inexact=inexact)


def watch_of(panel: Panel) -> Watch:
    spec, periods = panel.spec, len(panel.times)
    return Watch(
        robust=bool(spec.robust),
        spread=spec.spread,
        size=_EVENT_SIZE if spec.scale in ("log", "logit") else None,
        regions=tuple(panel.grouping.regions[by][0] for by in spec.event_regions),
        loads=_loads(panel),
        shocks=tuple(event.period for event in panel.declared if event.kind == "shock"),
        declared=tuple(
            (KINDS.index(event.kind), event.areas, event.series * periods + event.period)
            for event in panel.declared
            if event.kind in ("shift", "pulse")
        ),
    )


def _loads(panel: Panel) -> Array | None:
    """A true event is in every row that measures its cell. One in all of an area's series moves
    them as they go together in the first period."""
    layout, measured = panel.layout, measurement_of(panel)
    if layout.series is None and measured is None:
        return None
    reach = np.eye(layout.n_series * len(panel.times)) if measured is None else measured.reach
    loads = np.pad(reach.T, [(0, len(reach) - reach.shape[1]), (0, 0)])
    if layout.series is None:
        return loads
    obs = panel.rows.slots[panel.main_slot]
    first = pd.DataFrame(layout.by_series(obs.y)[..., obs.observed.any(axis=0).argmax()])
    sizes = np.ones(first.shape[1]) if panel.spec.scale else first.std() / first[0].std()
    together = np.nan_to_num(np.where(first.corr()[0] < 0, -sizes, sizes), nan=1, posinf=1)
    return np.vstack([loads, np.kron(together, np.eye(len(panel.times))) @ reach.T])


def _effects(panel: Panel) -> Effects:
    """The components, which may use less than all of the panel's grouping."""
    spec, grouping, components = panel.spec, panel.grouping, panel.components
    regions: dict[object, Array] = {
        ("by", by): codes for by, (codes, _) in grouping.regions.items()
    }
    regions["shared",] = np.zeros(len(panel.areas), int)
    spaces: dict[object, Space] = {}
    for part in (part for part in components if part.neighbours):
        assert grouping.graph is not None
        kind = Simultaneous if part.has_sar else Conditional
        if (kind, part.rank) not in (known := _SPACES.setdefault(grouping.graph, {})):
            known[kind, part.rank] = kind.of(grouping.graph.adjacency, part.rank)
        spaces[part.name] = known[kind, part.rank]
    scaled = [name for name in PER_AREA if name in spec.given]
    if scaled and all(part.sharing is not None for part in components):
        raise SpecificationError(
            f"{scaled[0]}= scales an area's own components, and this model has only shared or "
            "spatial ones. Add one, as in TimeSeriesEBLUP(effects=Independent() + "
            "Constant(neighbours=True))."
        )
    log_size = None
    if spec.size is not None and grouping.log_size is not None:
        log_size = grouping.log_size - np.log(panel.learned.size_unit or 1)
    census = spec.census_time is not None
    return Effects(
        components,
        regions,
        grouping.scale,
        census,
        spaces,
        log_size,
        _series(panel),
        None,
        measurement_of(panel),
    )


def _series(panel: Panel) -> Series | None:
    labels = panel.layout.series
    return None if labels is None else Series(tuple(map(str, labels)), panel.spec.series_corr)


def parameters_of(panel: Panel) -> list[str]:
    names = effect_names(panel.components, _series(panel))
    names += [f"sigma2.{departure.name}" for departure in departures_of(panel)]
    names += ["power.size"] * (panel.spec.size is not None)
    return names + [f"sigma2.coef.{name}" for name in panel.moving]


def regridded(held: dict[str, float], earlier: Panel, panel: Panel) -> dict[str, float]:
    """Parameters that were held on one panel, with the same meaning on another's steps."""
    ours, theirs = panel.layout.grid, earlier.layout.grid
    if not held or (ours.kind, ours.step) == (theirs.kind, theirs.step):
        return held
    powers: dict[str, int | None] = dict.fromkeys(parameters_of(panel), 1)  # coefficients' walks
    for part in panel.components:
        own = [*map(part.per_step, [*part.variances, *part.nonlinear])]
        names = parameter_names(part)
        if (joint := _series(panel)) is not None:
            names, count = joint.parameter_names(part), len(part.variances)
            own[:count] = [power for power in own[:count] for _ in joint.labels]
        powers |= dict.fromkeys([*names, "power.size"], 0) | dict(zip(names, own, strict=False))
    if lost := [name for name in held if powers.get(name) is None or ours.kind != theirs.kind]:
        raise SpecificationError(
            f"The new rows change the time step, and with it the meaning of the fixed "
            f"{first_few(lost)}. Fit a new model on all the rows, with values for its step."
        )
    return {
        name: value * (ours.step / theirs.step) ** (powers[name] or 0)
        for name, value in held.items()
    }


def _check_doubts(panel: Panel) -> None:
    spec, over_time = panel.spec, []
    if spec.time is not None and spec.census_time is None:
        steps = spec.coefficients != "free" and spec.known_coef is None
        over_time = ["walk", *(f"coef.{name}" for name in panel.coef_names if steps)]
    for name in spec.doubtful or ():
        if name not in over_time and not name.startswith("region."):
            raise SpecificationError(
                f"doubtful= cannot take {name!r} in this model. Choose from: "
                f"{first_few(['region.COLUMN', *over_time])}."
            )


def _check_biases(panel: Panel, system: System) -> None:
    """Each must be told apart from the covariates, and from the others."""
    if system.measurement is None:
        return
    first = sum(term.over_time.diffuse_columns().shape[1] for term in system.structure.terms)
    for number, bias in enumerate(biases_of(panel), first):
        if number in system.path.kept:
            continue
        which = panel.layout.named_series[bias.series][1]
        raise IdentificationError(
            f"The jump at the break in {bias.label}{which} cannot be told from the covariates or "
            "the other biases. It needs estimates on both sides, and no dummy for it in the "
            "formula."
            if bias.kind == "break"
            else f"The bias {bias.label!r}{which} cannot be told from the true values, the "
            "covariates or the other biases. Leave one source out of bias=, as the unbiased one."
        )


def _check_census(panel: Panel, coef: Array) -> None:
    """The rows of a census must agree with its coefficients."""
    implied = panel.obs.transform.inverse(panel.offset[:, :1] + panel.exog[:, :1] @ coef)
    tolerance = 1e-6 * np.abs(implied) + 1e-12 * np.abs(implied).max()
    panel.layout.refuse(
        panel.obs.is_census
        & panel.has_covariates
        & (np.abs(panel.obs.direct - implied) > tolerance),
        "The census value is not the covariates times census_coef",
        "At the census the area effects are exactly 0: correct census_coef, or drop those rows.",
    )


def _check_each_period(panel: Panel, periods: int) -> None:
    """Free coefficients must be determined by each period alone."""
    for t in np.flatnonzero(
        np.any(panel.has_covariates, axis=0)[:periods] & ~panel.obs.is_census[:periods]
    ):
        where = f" in period {panel.times[t]}, which has its own coefficients in this model"
        _check_rank(panel, panel.exog[panel.obs.observed[:, t], t], where)


def _check_rank(panel: Panel, rows: Array, where: str) -> None:
    """These rows of covariates must determine the coefficients."""
    names = panel.coef_names
    if len(rows) < len(names):
        raise IdentificationError(
            f"Too few areas: {len(rows)} usable direct estimate(s) for {len(names)} "
            f"coefficients ({first_few(names)}){where}. Use fewer covariates"
            + (", drop that period's rows, or use common coefficients." if where else ".")
        )
    triangle = triangle_of(rows[None])[0]
    lengths = np.linalg.norm(triangle, axis=0)
    triangle = triangle / np.where(lengths > 0, lengths, 1)
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-9):
        weights = np.linalg.lstsq(triangle[:j, :j], triangle[:j, j], rcond=None)[0]
        others = first_few(names[i] for i in np.flatnonzero(np.abs(weights) > 1e-7))
        cause = f"is a combination of {others}" if others else "is 0 wherever there is an estimate"
        raise IdentificationError(
            f"The covariates are collinear{where}: {names[j]} {cause}. Drop it, or merge "
            "categories that have no direct estimate."
        )
