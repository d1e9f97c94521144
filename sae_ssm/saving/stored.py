"""What the fields of a saved record may hold. A file's are data, and never paths.

A check raises ValueError, which `saved` reports as damage. To add a field, list it in `FIELDS`.
"""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm.choices import ADJUSTED, BAYES, METHODS
from sae_ssm.components import Component
from sae_ssm.data.panel import Panel
from sae_ssm.engines.timeline import Timeline
from sae_ssm.estimation.detection import Seed
from sae_ssm.estimation.robust import History
from sae_ssm.exceptions import FileFormatError
from sae_ssm.findings import SEVERITIES, Finding
from sae_ssm.options import OPTIONS, SUBCLASSES_OWN

Check = Callable[[Any], bool]
_MOST_COMPONENTS, _MOST_BENCHMARKS = 100, 1000
_ELSEWHERE = re.compile(r"[/\\~]\S|[A-Za-z]:[/\\]|\w+://")


def _of(*kinds: type) -> Check:
    return lambda value: isinstance(value, kinds)


def _list_of(check: Check, most: float = np.inf) -> Check:
    return lambda value: isinstance(value, list) and len(value) <= most and all(map(check, value))


def _optional(check: Check) -> Check:
    return lambda value: value is None or check(value)


def _count(least: int) -> Check:
    return lambda value: type(value) is int and least <= value < 2**31


def _is_edge_list(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) and {"area", "neighbour"} <= set(value.columns)


def _is_terms(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_list_of(_of(str)), value.values()))


#: The record, as JSON. A field that earlier releases did not write is optional.
FIELDS: dict[str, Check] = {
    "version": _count(1),
    "model": _of(str),
    "options": _of(dict),
    "step": lambda value: type(value) is int and value > 0,
    "first_period": _count(0),
    "covariates": _list_of(lambda name: not isinstance(name, list | dict)),
    "formula": _optional(lambda value: isinstance(value["text"], str)),
    "params": _list_of(_of(int, float)),
    "free": _list_of(_of(bool)),
    "method": lambda value: value in (*METHODS, *ADJUSTED, BAYES, "given"),
    "mse": lambda value: value in (None, "averaged"),
    "retvals": _of(dict),
    "cov_type": _optional(_of(str)),
    "subclass": _optional(lambda value: len(value) == 2 and isinstance(value[0], str)),
    "benchmarks": _optional(_list_of(_of(dict), _MOST_BENCHMARKS)),
    "release": _optional(_of(dict)),
    "shortcuts": _optional(_list_of(_of(str))),
}
#: The decoded options that `Specification` would take in more forms than a model ever stores.
_STORED_AS: dict[str, Check] = {
    "neighbours": _is_edge_list,
    "effects": lambda value: isinstance(value, str) or _list_of(_of(list), _MOST_COMPONENTS)(value),
    "region": _list_of(_of(str), _MOST_COMPONENTS),
    "spatial_rank": _count(0),
    "events": _list_of(_of(dict)),
    "robust": lambda value: value is True or _list_of(_of(str), _MOST_COMPONENTS)(value),
    "size_unit": lambda value: isinstance(value, int | float) and 0 < value < np.inf,
    "estimated_acf": _list_of(_of(float)),
    "breaks": _of(list),
    "doubtful": _list_of(_of(str), _MOST_COMPONENTS),
    "series_terms": _is_terms,
    "constants": lambda value: isinstance(value, dict) and all(map(_of(float), value.values())),
}


def check_fields(record: Mapping[str, Any]) -> None:
    for name, check in FIELDS.items():
        if not check(record.get(name)):
            raise ValueError(f"its {name} cannot be as stored")


def check_options(options: Mapping[str, Any]) -> None:
    for name in _STORED_AS.keys() & options.keys():
        if not _optional(_STORED_AS[name])(options[name]):
            raise ValueError(f"its option {name} cannot be as stored")


def check_benchmarks(benchmarks: list[dict[str, Any]]) -> None:
    labelled = _optional(_of(str, int, float, pd.Series))
    for found in benchmarks:
        if not (
            found["totals"].dtype.kind == "f"
            and labelled(found["by"])
            and labelled(found["weights"])
        ):
            raise ValueError("a benchmark cannot be as stored")
        if not (found["variance"] is None or found["variance"].index.equals(found["totals"].index)):
            raise ValueError("a benchmark's variances are not those of its totals")


def finding(row: list[Any]) -> Finding:
    found = Finding(*row)
    texts = found.kind, found.message, found.remedy, found.warning or ""
    labels = _optional(_of(str, int, float, tuple, pd.Period, pd.Timestamp))
    if found.severity not in SEVERITIES or not all(map(_of(str), texts)):
        raise ValueError("a finding cannot be as stored")
    if not (labels(found.area) and labels(found.time)):
        raise ValueError("a finding's place cannot be as stored")
    return found


def history(parts: list[Any] | None, panel: Panel) -> History | None:
    if parts is None or not panel.spec.watches:
        return None
    *timeline, seeds = parts
    shock, spread, drift = (None if x is None else np.asarray(x, float) for x in timeline)
    paths = [shock, *[spread] * panel.spec.spread]
    if not all(
        x is not None and x.shape == (len(panel.times),) and np.all(np.abs(x) < 20) for x in paths
    ):
        raise ValueError("its timeline is not of its periods")
    places = [seed[:-1] for seed in seeds]
    if not _list_of(_list_of(_count(0)))(places) or any(place[1] > 20 for place in places):
        raise ValueError("its events cannot be as stored")
    if not (np.isfinite([seed[-1] for seed in seeds]).all() and 1e-6 < float(drift or 0) < 1e3):
        raise ValueError("its events' sizes cannot be as stored")
    line = Timeline(np.asarray(shock), spread if panel.spec.spread else None, float(drift or 0))
    return History(line, tuple(Seed(*seed) for seed in seeds))


def check_attributes(attributes: Any) -> None:
    """Those of a user's family."""
    if not isinstance(attributes, dict) or any(name.startswith("__") for name in attributes):
        raise ValueError("its family cannot be as stored")


def check_component(kind: type[Component], attributes: dict[str, Any], is_ours: bool) -> None:
    """One of the package's must be what its constructor could have made."""
    for name in attributes:
        if name.startswith("__") or (is_ours and callable(getattr(kind, name, None))):
            raise ValueError(f"{name} is not a component's data")
    if not isinstance(attributes.get("neighbours", False), bool):
        raise ValueError("a component has a graph of its own")
    if is_ours:
        known = {*inspect.signature(kind).parameters, *inspect.signature(Component).parameters}
        made = vars(kind(**{name: value for name, value in attributes.items() if name in known}))
        flags = (attributes.get(name) for name in made.keys() - {"by", "name", "rank", "period"})
        if not all(flag in (None, False, True) for flag in flags):
            raise ValueError("a component's switch is neither on nor off")


def check_arguments(arguments: Any) -> None:
    """A subclass's own arguments. The model's options are never among them."""
    extra, named = arguments
    options = OPTIONS.keys() - SUBCLASSES_OWN
    if not isinstance(extra, tuple | list) or named.keys() & options:
        raise ValueError("its subclass's arguments cannot be as stored")


def check_fit(fit: Any, names: list[str]) -> None:
    count = len(names)
    shapes: dict[tuple[int, ...], list[Any]] = {(count,): [fit.params, fit.free]}
    if fit.carried:
        covariance, uncertainty = fit.carried
        shapes[count, count], shapes[1, count] = [covariance], [uncertainty.bias]
        shapes[1, count, count] = [uncertainty.covariance]
    if any(array.shape != shape for shape, arrays in shapes.items() for array in arrays):
        raise ValueError(f"its parameters are not the model's {count}")
    used = [fit.params, *(vars(fit.carried[1]).values() if fit.carried else ())]
    if any(np.any(np.abs(array) > 1e150) for array in used):
        raise ValueError("its parameters are too large to be squared")


def refuse_paths(values: Any, owner: str) -> None:
    """The user's own class gets these values, and might open one that names a file."""
    for text in _texts(values):
        if _ELSEWHERE.match(text) or os.path.isfile(text):
            raise FileFormatError(
                f"The file would pass the path {text[:200]!r} to your class {owner}. If you trust "
                "the file and its sender, use load(path, trusted=True)."
            )


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple | np.ndarray):
        items = value.values() if isinstance(value, dict) else value
        for item in items.ravel() if isinstance(items, np.ndarray) else items:
            yield from _texts(item)
