"""The search of `select`: try a change of the best model so far, and keep it if it is better."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm import plan
from sae_ssm.components import RandomWalk, Sum
from sae_ssm.components.sums import as_sum
from sae_ssm.data.panel import Panel
from sae_ssm.data.specification import Specification
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.engines.inexact import StandIn
from sae_ssm.engines.prediction import Predictor
from sae_ssm.engines.system import System
from sae_ssm.estimation import (
    fitting,
    likelihood,
    robust,
    screening,
    settling,
    starts,
    working,
)
from sae_ssm.exceptions import SAEError
from sae_ssm.linalg import Array
from sae_ssm.solving import overlapping
from sae_ssm.solving.binding import parameters_of, system_of
from sae_ssm.solving.fitted import Fit

EVENTS = "shocks, shifts, pulses and outliers"
#: By how much a step must lower the AIC.
_MARGIN = 1.0
#: Events so many standard errors out would mislead the choice of components.
_GROSS = 8.0
#: An event with this chance is kept in the errors, whatever the likelihood says.
_DOUBT = 0.3
#: From this score, an overlap of the samples is worth a closer look.
_OVERLAP = 0.5

#: From the options of the best model so far, to those that change.
Step = Callable[[Specification], dict[str, Any]]


@dataclass(frozen=True)
class _Candidate:
    panel: Panel
    #: On the working data, the timeline and the events that all candidates share.
    engine: BlockEngine

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.engine.params[0], parameters_of(self.panel))


class Search:
    """Components are compared on one set of working data and events, which follows the best."""

    def __init__(self, panel: Panel) -> None:
        self.offered, self.rows = panel, list[dict[str, Any]]()
        self.point: Array | None = None
        self.outcome: robust.Outcome | None = None
        self.stand_in = StandIn()

    @property
    def _history(self) -> robust.History | None:
        return self.outcome.history if self.outcome else None

    def _changed(self, panel: Panel, options: dict[str, Any]) -> Panel:
        """A model has the graph only once a component uses it; otherwise the graph adds one."""
        uses = any(part.neighbours for part in as_sum(options.get("effects", panel.spec.effects)))
        graph = {
            name: getattr(self.offered.spec, name) if uses else None
            for name in ("neighbours", "spatial")
        }
        return panel.with_options(**options, **graph)

    def _bound(self, panel: Panel) -> System:
        system = system_of(panel)
        return system if system.inexact is None else system.with_stand_in(self.stand_in)

    def _system(self, panel: Panel) -> System:
        system = self._bound(panel)
        if self.outcome is not None:
            system = system.with_timeline(self.outcome.history.timeline)
            system = system.with_events(self.outcome.system.events)
        return system if self.point is None else working.about(system, self.point)

    def _accept(self, panel: Panel, engine: BlockEngine) -> None:
        if (system := engine.system).responses is not None:
            most = 10 if self.point is None else system.plan.sweeps_between_steps
            measured, known = system, [engine] * (self.point is not None)
            if self.outcome is not None:
                places = self.outcome.detector.places
                measured = system.with_events(places.means(self.outcome.state).as_measured())

            def solve(_: Array, current: System) -> BlockEngine:
                return known.pop().on(current) if known else BlockEngine(current, engine.params)

            swept = working.sweep(measured, solve, 0.01, self.point, most)
            self.point, system = swept.point, working.about(system, swept.point)
            engine = swept.engine.on(system) if swept.engine else BlockEngine(system, engine.params)
        self.best = _Candidate(panel, engine)

    def _follow(self, panel: Panel, outcome: robust.Outcome) -> None:
        self.outcome, self.point = outcome, outcome.point
        self.best = _Candidate(panel, outcome.detector.engine)

    def _swept(self, panel: Panel) -> robust.Outcome:
        """From the best parameters and events so far."""
        params, history = self.best.engine.params, self._history
        free, system = np.ones(params.shape[1], bool), self._bound(panel)
        return robust.sweep(
            system, params, robust.ROUGH, self.point, history, free, most=system.plan.trial_sweeps
        )

    def begin(self) -> None:
        spec = self.offered.spec
        plain = (
            Sum([part.changed(name=part.name or "effect") for part in as_sum(spec.effects)])
            if isinstance(spec.effects, str) and len(as_sum(spec.effects)) == 1
            else spec.effects
        )
        panel = self._changed(self.offered, {"effects": plain, "region": None, "size": None})
        system = system_of(panel)
        idle = likelihood.idle_walks(system.gaussian, np.full(system.n_params, np.nan))
        if idle.any():
            moving = list(compress(panel.moving, ~idle[system.structure.walks]))
            panel = panel.with_options(moving=moving)
            system = system_of(panel)
        fixed, self.first = np.full(system.n_params, np.nan), panel
        likelihood.check_identified(system.gaussian, fixed, parameters_of(panel))
        peak = fitting.estimate(system, "reml", fixed, rough=system.plan.trusts_selection)
        if system.inexact is not None:
            self.stand_in = peak.stand_in.for_likelihood
            system = system.with_stand_in(self.stand_in)
        if system.watch is None:
            self.point = peak.point if system.plan.trusts_selection else None
            self._accept(panel, BlockEngine(system, peak.params))
        else:
            found = robust.sweep(
                system, peak.params, robust.ROUGH, peak.point, peak.history, holds=True
            )
            self._follow(panel, found)
        name = "Fay-Herriot" if spec.time is None else "the starting model"
        self.rows.append(
            {"step": name, "parameters": system.n_params, "kept": True, "why": "the start"}
        )

    def points_to_overlap(self) -> bool:
        return overlapping.score(self.best.panel, self.best.engine) > _OVERLAP

    def estimate_overlap(self) -> None:
        """Under ``error_acf="estimate"``, for the best model so far."""
        free = np.full(self.best.engine.system.n_params, np.nan)
        panel, params = overlapping.estimated(self.best.panel, self.best.engine, free)
        self._accept(panel, BlockEngine(self._system(panel), params))

    def tries_events(self, comes_again: bool) -> bool:
        """Once: early if they are gross, and otherwise when the components are chosen."""
        if any(row["step"] == EVENTS for row in self.rows):
            return False
        return not comes_again or screening.largest(self.best.engine) > _GROSS

    def attempt(self, name: str, step: Step) -> None:
        row: dict[str, Any] = {"step": name, "kept": False}
        self.rows.append(row)
        try:
            options = step(self.best.panel.spec)
            weigh = self._weigh_events if options.keys() & {"robust", "spread"} else self._weigh
            weigh(self._changed(self.best.panel, options), row)
        except SAEError as error:
            row |= {"kept": False, "why": f"it cannot be fitted: {error}"}

    def _weigh(self, panel: Panel, row: dict[str, Any]) -> None:
        best, new = self.best.engine, self._climbed(panel, self._system(panel))
        # Restricted likelihoods are comparable only with the same unknown constants.
        added = new.system.path.n_diffuse - best.system.path.n_diffuse
        rise = float(new.loglike(not added)[0] - best.loglike(not added)[0])
        extra = new.system.n_params - best.system.n_params + added
        gain = 2 * (rise - extra)
        row |= {"parameters": new.system.n_params, "aic_gain": gain, "kept": gain > _MARGIN}
        row["why"] = f"the {'full' if added else 'restricted'} likelihood " + (
            f"{'rises' if rise >= 0 else 'falls'} by {abs(rise):,.1f} for {abs(extra)} "
            f"{'more' if extra >= 0 else 'fewer'} parameter(s)"
        )
        if row["kept"]:
            self._accept(panel, new)

    def _weigh_events(self, panel: Panel, row: dict[str, Any]) -> None:
        """They move a family's working data far, so each model is judged on its own."""
        if self.outcome is not None and self.outcome.detector.engine is not self.best.engine:
            self._follow(self.best.panel, self._swept(self.best.panel))
        found = self._swept(panel)
        rise = _marginal(found.detector.engine, found) - _marginal(self.best.engine, self.outcome)
        extra = int(panel.spec.spread and not self.best.panel.spec.spread)  # the size of its steps
        gain = 2 * (rise - extra)
        doubtful = (
            panel.spec.robust != self.best.panel.spec.robust and found.state.likeliest > _DOUBT
        )
        row |= {"parameters": found.system.n_params, "aic_gain": gain}
        row["kept"] = gain > _MARGIN or doubtful
        row["why"] = (
            f"averaged over what may have happened, the likelihood "
            f"{'rises' if rise >= 0 else 'falls'} by {abs(rise):,.1f}"
        ) + f"; an event has a chance of {found.state.likeliest:.0%}" * doubtful
        if row["kept"]:
            self._follow(panel, found)

    def _climbed(self, panel: Panel, system: System) -> BlockEngine:
        """From the best parameters so far, and the usual starts for the new ones."""
        gaussian, fixed = system.gaussian, np.full(system.n_params, np.nan)
        if not system.plan.trusts_selection:
            likelihood.check_identified(gaussian, fixed, parameters_of(panel))
        known = self.best.params
        if "sigma2.spatial.walk" in known:  # an autoregression in its place starts near it
            near = {"sigma2.spatial.ar1": 1.2 * known["sigma2.spatial.walk"], "ar.spatial.ar1": 0.9}
            known = known.combine_first(pd.Series(near))
        start = known.reindex(parameters_of(panel)).to_numpy()[None]
        if np.isnan(start).any():
            start = np.where(np.isnan(start), starts.starting_points(gaussian, fixed)[0][0], start)
        peak = likelihood.refine(gaussian, "reml", fixed, start, 25, system.plan.trial_gain)
        return peak.solved(system)

    def _doubtful(self, panel: Panel) -> list[str]:
        """What was dropped or lost, but may be there: a variance near 0 is no proof of none."""
        names, spec = [part.name for part in panel.components], panel.spec
        if spec.census_time is not None:
            return list(spec.doubtful or ())
        lost = [name for name in self.first.moving if name not in panel.moving]
        is_level = [name.split(".")[0] == "Intercept" for name in lost]
        if any(part.shared and isinstance(part, RandomWalk) for part in panel.components):
            lost = list(compress(lost, ~np.array(is_level, bool)))
        if len(panel.coef_names) > plan.FEW_COEFFICIENTS:
            lost = [name for name in lost if name.split(".")[0] == "Intercept"]
        found = [f"coef.{name}" for name in lost]
        had = [part.name for part in self.first.components]
        found += ["walk"] * ("effect" in had and "effect" not in names)
        for by in self.offered.spec.region or ():
            few = 1 < len(panel.grouping.regions[by][1]) < plan.MANY_REGIONS
            found += [f"region.{by}"] * (few and all(part.by != by for part in panel.components))
        return list(dict.fromkeys([*(spec.doubtful or ()), *found]))

    def finish(self) -> tuple[Panel, Fit]:
        panel, system, start = self.best.panel, self.best.engine.system, self.best.engine.params
        if panel.spec.neighbours is None:
            learned = replace(panel.learned, spatial_rank=None)
            panel = replace(panel.with_options(spatial_rank=None), learned=learned)
        history, panel = self._history, panel.with_options(doubtful=self._doubtful(panel) or None)
        if panel.spec.robust is True and (regions := self.offered.spec.region) and history:
            panel = panel.with_options(robust=regions)
            system = system_of(panel)
        if self.stand_in.noise is not None or self.stand_in.sites is not None:
            system = system_of(panel)  # the stand-ins were those of the first model
        free = np.ones(system.n_params, bool)
        peak = fitting.estimate(
            system, "reml", np.nan * free, start, point=self.point, explore=False, history=history
        )
        table = pd.DataFrame(self.rows, columns=["step", "parameters", "aic_gain", "kept", "why"])
        return panel, Fit(
            peak.params[0],
            "reml",
            free,
            {"converged": bool(peak.converged[0]), "iterations": int(peak.iterations[0])},
            selection=table.astype({"parameters": float, "kept": bool}).set_index("step"),
            point=peak.point,
            history=peak.history,
            shortcuts=fitting.shortcuts(system, "reml", False),
        )


def _marginal(engine: BlockEngine, outcome: robust.Outcome | None) -> float:
    """The restricted likelihood of the direct estimates themselves."""
    account = outcome.account if outcome else None
    engine = engine if account is None else engine.on(account.system)
    return float(engine.loglike()[0]) + settling.beyond_gaussian(Predictor(engine), account)
