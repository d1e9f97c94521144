"""Drawn samples in the forms that the estimators take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.linalg import Array
from sae_ssm.simulation.designs import Design, Draw
from sae_ssm.simulation.population import Population
from sae_ssm.survey.records import Frame, Records
from sae_ssm.survey.sample import Sample
from sae_ssm.survey.source import Source


class Setting:
    """A population under a design, as arrays only, which are cheap to send to a worker."""

    def __init__(self, population: Population, design: Design) -> None:
        self.plan = plan = design.plan(population)
        self.area, self.areas, self.x = population.area, population.areas, population.x
        self.census, self.has_time = population.census, population.has_time
        surveyed = slice(int(self.census), None)
        self.y, self.times = population.y[surveyed], population.times[surveyed]
        self.steps = population.steps[surveyed]
        one_group = np.zeros(len(self.area), int), pd.Index(["all"])
        by_design = (plan.stratum, plan.strata) if plan.one_stage else one_group
        self.group, self.groups = population.group or by_design
        self.shape = len(self.areas), len(self.groups), len(plan.strata)

        def by_area(codes: Array, width: int, values: Array | None = None) -> Array:
            sums = np.bincount(self.area * width + codes, values, len(self.areas) * width)
            return sums.reshape(1, -1, width).astype(float)

        self.frame = Frame(
            by_area(self.group, len(self.groups)),
            None if self.x is None else by_area(self.group, len(self.groups), self.x),
            by_area(plan.stratum, len(plan.strata)) > 0,
        )

    def draw(self, sets: int, repeats: int, rng: np.random.Generator) -> Samples:
        return Samples(self, self.plan.draw(self.steps, sets, repeats, rng), sets * repeats)

    def describe(self, units: Array) -> pd.DataFrame:
        """The labels of some units."""
        labels = {"area": self.areas[self.area[units]], "group": self.groups[self.group[units]]}
        return pd.DataFrame({**labels, "stratum": self.plan.strata[self.plan.stratum[units]]})

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The population table of a `Sample`."""
        units = self.describe(np.arange(len(self.area))).assign(N=1)
        units = units if self.x is None else units.assign(X=self.x)
        return units.groupby(["area", "group", "stratum"], as_index=False).sum()


@dataclass(frozen=True)
class Samples:
    """A batch of replicates."""

    setting: Setting
    drawn: Draw
    count: int

    def take(self, rows: Array) -> Samples:
        """A run of consecutive replicates."""
        if len(rows) == self.count:
            return self
        drawn = self.drawn
        kept = (drawn.replicate >= rows[0]) & (drawn.replicate <= rows[-1])
        rest = (array[kept] for array in (drawn.period, drawn.unit, drawn.weight))
        return Samples(self.setting, Draw(drawn.replicate[kept] - rows[0], *rest), len(rows))

    def _source(self, kept: Any, sample: Array, count: int) -> Source:
        setting, plan, unit = self.setting, self.setting.plan, self.drawn.unit[kept]
        records = Records(
            (count, *setting.shape),
            sample,
            setting.area[unit],
            setting.group[unit],
            plan.stratum[unit],
            None if plan.psu is None else plan.psu[unit],
            setting.y.ravel()[self.drawn.period[kept] * len(setting.area) + unit],
            self.drawn.weight[kept],
            None if setting.x is None else setting.x[unit],
            None if plan.fpc is None else plan.fpc[None],
        )
        return Source(records, setting.frame, areas=setting.areas)

    @cached_property
    def last(self) -> Source:
        """The last period of each replicate."""
        kept = np.flatnonzero(self.drawn.period == len(self.setting.steps) - 1)
        return self._source(kept, self.drawn.replicate[kept], self.count)

    @cached_property
    def every(self) -> Source:
        """Every period of each replicate, with the periods of one replicate adjacent."""
        periods = len(self.setting.steps)
        sample = self.drawn.replicate * periods + self.drawn.period
        return self._source(slice(None), sample, self.count * periods)

    @cached_property
    def shared(self) -> dict[Any, Any]:
        """Work that several estimators have in common."""
        return {}

    def labelled(self, replicate: int) -> Sample:
        """One replicate as a user would have it."""
        setting, plan = self.setting, self.setting.plan
        drawn = self.take(np.array([replicate])).drawn
        unit = drawn.unit
        data = setting.describe(unit).assign(y=setting.y[drawn.period, unit], weight=drawn.weight)
        optional = {
            "time": setting.times[drawn.period] if setting.has_time else None,
            "x": None if setting.x is None else setting.x[unit],
            "psu": None if plan.psu is None else plan.psu[unit],
            "fpc": None if plan.fpc is None else plan.fpc[plan.stratum[unit]],
        }
        data = data.assign(
            **{name: values for name, values in optional.items() if values is not None}
        )
        roles: dict[str, Any] = {name: name for name in data.columns}
        return Sample(data, population=setting.cells, **roles)
