"""Import the package's names and modules on first use, as if they had been there all along."""

from __future__ import annotations

import sys
import warnings
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_EARLIER_FILTERS = list(warnings.filters)


def install(homes: dict[str, str], light_packages: list[str]) -> None:
    """`homes` has each public name's module. The modules of `light_packages`, whose own
    ``__init__`` imports nothing, become lazy attributes too, as in ``sae_ssm.models.base``."""

    class Package(ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name not in homes:
                return _submodule("sae_ssm", name)
            setattr(self, name, value := getattr(_import(f"sae_ssm.{homes[name]}"), name))
            return value

        def __dir__(self) -> list[str]:
            return sorted({*super().__dict__, *self.__all__})

        def __reduce__(self) -> tuple[Any, ...]:
            """cloudpickle sends joblib's workers a function's modules, but knows no subclass."""
            return import_module, ("sae_ssm",)

        @property
        def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
            """So that ``vars(sae_ssm)`` has every public name."""
            for name in self.__all__:
                getattr(self, name)
            return super().__dict__

    sys.modules["sae_ssm"].__class__ = Package
    for name in light_packages:
        package = import_module(f"sae_ssm.{name}")
        vars(package)["__getattr__"] = partial(_submodule, package.__name__)


def _submodule(package: str, name: str) -> ModuleType:
    if name.startswith("_") or not name.isidentifier() or not find_spec(f"{package}.{name}"):
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return _import(f"{package}.{name}")


def _import(module: str) -> ModuleType:
    """Import as though at ``import sae_ssm``, before the warning filters that were set since.

    statsmodels adds filters as it loads, which would override them. And an "error" among them must
    not stop a library that warns as it loads.
    """
    filters: Any = warnings.filters
    later = [rule for rule in filters if rule not in _EARLIER_FILTERS]
    filters[:] = [rule for rule in filters if rule not in later or rule[0] != "error"]
    try:
        return import_module(module)
    finally:
        filters[:] = later + [rule for rule in filters if rule not in later]
