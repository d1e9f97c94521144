"""A panel with the correlation of its sampling errors estimated."""

from __future__ import annotations

from functools import partial

from sae_ssm.data.panel import Panel
from sae_ssm.engines.blocks import BlockEngine
from sae_ssm.estimation import error_correlation
from sae_ssm.linalg import Array


def _matrix(panel: Panel, acf: list[float]) -> Array | None:
    return panel.rows.with_acf(panel.layout, panel.spec, acf).correlation


def estimated(panel: Panel, engine: BlockEngine, fixed: Array) -> tuple[Panel, Array]:
    """From a fit under any correlations. The parameters that go with them come too."""
    given = engine.system.gaussian, engine.params, fixed, partial(_matrix, panel)
    acf, params = error_correlation.estimate(*given)
    return panel.with_acf(acf), params


def score(panel: Panel, engine: BlockEngine) -> float:
    return error_correlation.score(engine, partial(_matrix, panel))
