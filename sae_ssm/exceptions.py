"""The package's own errors and warnings, and the wording that they share."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Collection, Iterable

from sae_ssm import findings


class SAEError(Exception):
    """Base class of every error that the package raises on purpose."""


class DataError(SAEError, ValueError):
    """The data cannot be used as they are."""


class SpecificationError(SAEError, ValueError):
    """An argument is invalid, or contradicts another one."""


class IdentificationError(DataError):
    """The data do not determine a coefficient or a parameter."""


class NumericalError(SAEError, ValueError):
    """The calculation is beyond double precision."""


class SizeError(SAEError, MemoryError):
    """A request was refused because it would not fit in memory."""


class FileFormatError(DataError):
    """A file is damaged, ambiguous or of an unknown kind."""


class MissingDependencyError(SAEError, ImportError):
    """An optional library is not installed."""


class UnsupportedError(SAEError, NotImplementedError):
    """A statsmodels method has no valid meaning for these models."""


class SAEWarning(UserWarning):
    """Base class of the package's warnings."""


class MissingDataWarning(SAEWarning):
    """Some rows, cells or areas were left out."""


class EstimationWarning(SAEWarning):
    """A result needs care: refits failed, or an estimate is degenerate."""


def warn(
    message: str,
    category: type[Warning],
    kind: str = "data",
    severity: str = findings.CAUTION,
    area: object = None,
    time: object = None,
) -> None:
    """Record a finding, and warn of it."""
    tell(findings.Finding.of(message, kind, severity, area, time), category)


def tell(finding: findings.Finding, category: type[Warning] = EstimationWarning) -> None:
    """Record a finding. If it is a warning, give that at the first line outside this package."""
    if not findings.record(finding) or finding.warning is None:
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(finding.warning, category, stacklevel=level)


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """List the first items and count the rest."""
    listed = list(items)
    shown = ", ".join(_plain(item) for item in listed[:limit])
    return shown if len(listed) <= limit else f"{shown} and {len(listed) - limit:,} more"


def _plain(item: object) -> str:
    return f"({', '.join(map(str, item))})" if isinstance(item, tuple) else str(item)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Point to the nearest known name, or list the known ones."""
    names = {str(item).lower(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    if near:
        return f"Did you mean {names[near[0]]!r}?"
    return f"Choose from: {first_few(names.values(), 15)}."


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of an argument's choices."""
    if value not in list(choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise SpecificationError(f"{argument}={value!r} is not known. Choose from: {listed}.")


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise SpecificationError(
            f"{argument} must be a whole number of at least {least}, not {value!r}."
        )
