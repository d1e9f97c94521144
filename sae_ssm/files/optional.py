"""Import the library of an optional extra."""

from __future__ import annotations

import importlib
from typing import Any

from sae_ssm.exceptions import MissingDependencyError


def require(library: str, purpose: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError:
        raise MissingDependencyError(
            f"{purpose} needs {library}. Install it with: pip install {library}"
        ) from None
