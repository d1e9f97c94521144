"""Load a saved model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from sae_ssm.exceptions import FileFormatError
from sae_ssm.models.named import MODELS
from sae_ssm.results import saved
from sae_ssm.results.results import EBLUPResults


def load(path: str | os.PathLike[str], eval_env: Mapping[str, Any] | None = None) -> EBLUPResults:
    """Load the results that `EBLUPResults.save` wrote.

    Parameters
    ----------
    path : path
    eval_env : dict, optional
        By name: any function of your own that the formula calls, and any component or model class
        of your own.

    Returns
    -------
    EBLUPResults

    Notes
    -----
    The model's formula is evaluated, and a formula can hold any Python expression: load only files
    that you trust. Nothing else in the file is run.
    """
    stored = saved.read(path, eval_env or {})
    if stored.model not in MODELS:
        raise FileFormatError(f"{path} holds a model of the unknown class {stored.model!r}.")
    kind = MODELS[stored.model]
    if stored.subclass is not None:
        kind = saved.users_class(stored.subclass, kind, eval_env or {})
    model = kind._from_panel(stored.panel, stored.arguments)
    return model._results(stored.fit, stored.first_period)
