"""Keep what a user writes into a model's matrices while the other entries are refilled."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sae_ssm.engines.conditioned import MATRICES, ConditionedSmoother, initial_state
from sae_ssm.linalg import Array


@dataclass(frozen=True)
class Overrides:
    """Entries of the matrices, as (where, values), and perhaps the initialisation."""

    entries: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    initialization: Any = None

    def __bool__(self) -> bool:
        return bool(self.entries) or self.initialization is not None

    def __or__(self, later: Overrides) -> Overrides:
        entries = dict(self.entries)
        for name, (where, values) in later.entries.items():
            before, old = entries.get(name, (where, values))
            entries[name] = before | where, np.where(where, values, old)
        return Overrides(entries, later.initialization or self.initialization)

    def write(self, ssm: ConditionedSmoother) -> None:
        for name, (where, values) in self.entries.items():
            setattr(ssm, name, np.asfortranarray(np.where(where, values, getattr(ssm, name))))
        if self.initialization is not None:
            ssm.initialize(self.initialization)


class Watched:
    """A representation, and a copy of it from which to tell what has been written since."""

    def __init__(self, ssm: ConditionedSmoother) -> None:
        self.ssm, ssm.on_write = ssm, self._mark
        self.reset()

    def reset(self) -> None:
        self._seen = {name: getattr(self.ssm, name).copy() for name in MATRICES}
        self._start = self.ssm.initialization, initial_state(self.ssm)

    def _mark(self, name: str, index: tuple[Any, ...]) -> None:
        """A value that is set counts even if it is the one that was there."""
        shape = np.broadcast_shapes(self._seen[name].shape, getattr(self.ssm, name).shape)
        self._seen[name] = np.broadcast_to(self._seen[name], shape).copy()
        self._seen[name][index] = np.nan

    def written(self) -> Overrides:
        entries = {}
        for name, seen in self._seen.items():
            now = getattr(self.ssm, name)
            if (where := now != seen).any():
                entries[name] = where, np.broadcast_to(now, where.shape).copy()
        start, values = self._start
        same = self.ssm.initialization is start and all(
            map(np.array_equal, values, initial_state(self.ssm))
        )
        return Overrides(entries, None if same else self.ssm.initialization)
