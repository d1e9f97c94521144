"""What an area's rows measure, where that is not simply its cells:

    y_k = H theta_k + B_k b + departures + e_k

The block is then a run of *slots*, each with a cell for every series and period. The first slot is
the truth itself, and holds any rows that measure it plainly. Each other kind of row has its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sae_ssm.components import Constant
from sae_ssm.engines.time_covariance import TimeCovariance
from sae_ssm.linalg import Array


class Departure(NamedTuple):
    """A random bias, which is in the rows and not in the truth."""

    name: str
    series: int
    #: (cells, n): what each of its independent standard values adds to the block.
    loads: Array
    #: Whether all areas have the same one.
    shared: bool = False


@dataclass(frozen=True, eq=False)
class Measurement:
    reach: Array  # H, (cells of the block, true cells)
    columns: Array  # B, (K, cells, biases)
    departures: tuple[Departure, ...]

    @property
    def slots(self) -> int:
        return len(self.reach) // int(self.reach.shape[1])

    @property
    def averages(self) -> Array:
        """True for the cells that are means of several periods."""
        return np.asarray(np.count_nonzero(self.reach, axis=1) > 1)


class DepartureCovariance(TimeCovariance):
    """One variance times a fixed matrix over the block's cells."""

    def __init__(self, departure: Departure, steps: Array) -> None:
        super().__init__(Constant(name=departure.name, shared=departure.shared), steps, False)
        self.departure = departure

    def _compute(self, others: Array) -> Array:
        return np.asarray(self.departure.loads @ self.departure.loads.T)[None, None]
