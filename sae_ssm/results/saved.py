"""The file of a saved model: gzipped JSON, which holds no code but the formula."""

from __future__ import annotations

import gzip
import json
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError

from sae_ssm import components
from sae_ssm.choices import ADJUSTED
from sae_ssm.components import Component, Parameter, Sum
from sae_ssm.data import allowed, time_text
from sae_ssm.data.columns import column as find_column
from sae_ssm.data.formula import Formula, PlainColumns
from sae_ssm.data.panel import Panel
from sae_ssm.data.specification import Specification
from sae_ssm.estimation.mse import Uncertainty
from sae_ssm.exceptions import (
    DataError,
    FileFormatError,
    SAEError,
    SAEWarning,
    SpecificationError,
    first_few,
    warn,
)
from sae_ssm.files.bounded import gunzip, parse_json
from sae_ssm.files.write import replacing
from sae_ssm.results.solution import Fit

FORMAT, VERSION = "sae_ssm model", 2
_FIRST_OPTIONS = set(
    "estimate area time variance se cv moe moe_level coefficients effects census_time census_coef "
    "known_coef effect_scale error_acf error_cov transform percent freq missing engine".split()
)
#: A file may have its formula import these, and nothing else.
_SAFE_MODULES = ("numpy", "math", "pandas", "scipy", "scipy.special", "scipy.stats")


@dataclass(frozen=True)
class SavedModel:
    model: str  # the name of the class
    panel: Panel
    fit: Fit
    first_period: int
    #: For a user's subclass: its name, and the arguments of its own.
    subclass: str | None = None
    arguments: tuple[Any, dict[str, Any]] = ((), {})

    @classmethod
    def of(cls, model: Any, fit: Fit, first_period: int) -> SavedModel:
        kind, panel = type(model), model._panel
        name = next(c.__name__ for c in kind.__mro__ if c.__module__.startswith("sae_ssm."))
        if model._has_own_matrices():
            remade = kind._from_panel(panel, model._arguments)
            ours, theirs = (m._loglike_of_all(fit.params) for m in (model, remade))
            if not np.isclose(ours, theirs, rtol=1e-12):
                raise SpecificationError(
                    "A file stores no matrices, and these depend on something that was set after "
                    "the model was made. Set them in a subclass's update, from arguments of its "
                    "constructor, so that load can make them again."
                )
        elif not kind._overrides("loglike", "transform_params"):
            return cls(name, panel, fit, first_period)
        return cls(name, panel, fit, first_period, kind.__name__, model._arguments)


def _kept(panel: Panel, columns: Iterable[Any] | None) -> pd.DataFrame:
    """The table with the columns that the model needs and those asked for; by default, all."""
    if columns is None:
        return panel.table
    spec, asked = panel.spec, [columns] if isinstance(columns, str) else columns
    names = [*panel.columns_needed, *asked]
    found = {find_column(panel.table, name, "columns=").name for name in names}
    marks = f"{spec.estimate}_censored".lower()
    return panel.table[[c for c in panel.table.columns if c in found or str(c).lower() == marks]]


def write(
    path: str | os.PathLike[str], saved: SavedModel, columns: Iterable[Any] | None = None
) -> None:
    panel, fit, covariates = saved.panel, saved.fit, saved.panel.covariates
    options = {
        field.name: _encode(value)
        for field in fields(panel.spec)
        if (value := getattr(panel.spec, field.name)) is not field.default
    }
    newer = {
        "cov_type": fit.cov_type,
        "selection": None if fit.selection is None else _encode(fit.selection.reset_index()),
        "subclass": saved.subclass and [saved.subclass, _encode(saved.arguments)],
    }
    is_first = options.keys() <= _FIRST_OPTIONS and isinstance(panel.spec.effects, str)
    is_first &= fit.method not in ADJUSTED
    record = {
        "format": FORMAT,
        # A model that an earlier release could hold stays open to it.
        "version": 1 if is_first and not any(newer.values()) else VERSION,
        "model": saved.model,
        "options": options,
        "data": _encode(_kept(panel, columns)),
        "step": panel.grid.step,
        "covariates": covariates.names,
        "formula": _encode_formula(covariates) if isinstance(covariates, Formula) else None,
        "params": fit.params.tolist(),
        "method": fit.method,
        "free": fit.free.tolist(),
        "retvals": fit.retvals,
        "carried": fit.carried
        and [array.tolist() for array in (fit.carried[0], *vars(fit.carried[1]).values())],
        "first_period": saved.first_period,
        "labels_checked": True,
        **newer,
    }
    with replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(json.dumps(record).encode(), 6, mtime=0))


def read(
    path: str | os.PathLike[str], scope: Mapping[str, Any], trusted: bool = False
) -> SavedModel:
    name, data = Path(path).name, Path(path).read_bytes()
    damaged = f"{name} is damaged, or was not written by save(). Restore it from a copy."
    try:
        record = parse_json(gunzip(data, name), name)
        if record["format"] != FORMAT:
            raise FileFormatError(damaged)
        if record["version"] > VERSION:
            raise FileFormatError(
                f"{name} has format version {record['version']}, newer than this sae_ssm reads "
                f"({VERSION}). Upgrade sae_ssm."
            )
        return _restore(record, scope, trusted)
    except SAEError:
        raise
    except (
        OSError,
        EOFError,
        zlib.error,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        SyntaxError,
        PatsyError,
    ) as error:
        raise FileFormatError(damaged) from error


def _restore(record: dict[str, Any], scope: Mapping[str, Any], trusted: bool = False) -> SavedModel:
    step, first = record["step"], record["first_period"]
    if not (isinstance(step, int) and isinstance(first, int) and step > 0 and first >= 0):
        raise ValueError("The periods are not counts.")
    table = _decode(record["data"])
    options = {name: _decode(value) for name, value in record["options"].items()}
    if isinstance(options.get("effects"), list):
        options["effects"] = [_component(scope, *stored) for stored in options["effects"]]
    spec = Specification.from_options(**options)
    if not record.get("labels_checked"):
        spec = _with_labels_as_saved(spec, table)
    subclass, arguments = record.get("subclass") or (None, {"tuple": [[], {"dict": []}]})
    covariates: Formula | PlainColumns = PlainColumns(record["covariates"])
    if record["formula"] is not None:
        covariates = _decode_formula(record["formula"], scope)
        if not trusted:
            _check_formula(covariates, record)
    if covariates.names != record["covariates"]:
        raise FileFormatError(
            f"The formula now gives {covariates.names}, and gave {record['covariates']} when it "
            "was saved. Pass the same functions in eval_env=."
        )
    carried = None
    if record["carried"]:
        covariance, *uncertainty = (np.array(part, float) for part in record["carried"])
        carried = covariance, Uncertainty(*uncertainty)
    selection = record.get("selection") and _decode(record["selection"]).set_index("step")
    params, free = np.array(record["params"], float), np.array(record["free"], bool)
    return SavedModel(
        record["model"],
        Panel(table, spec, covariates, record["step"], len(table)),
        Fit(
            params,
            record["method"],
            free,
            record["retvals"],
            carried,
            record.get("cov_type"),
            selection,
        ),
        record["first_period"],
        subclass,
        _decode(arguments),
    )


def _with_labels_as_saved(spec: Specification, table: pd.DataFrame) -> Specification:
    """The first release read any 2019-2 as a month, unless all were years like 2009-10."""
    labels = (
        [] if spec.time is None or isinstance(spec.freq, str) else list(table[spec.time].unique())
    )
    if not labels or not all(isinstance(label, str) for label in labels):
        return spec
    texts = [label.strip() for label in labels]
    if not all(
        re.fullmatch(r"\d{4}\W+(0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])\W+\d{4}", t) for t in texts
    ):
        return spec
    if len(texts) > 1 and all(span and span[1][1] == 1 for span in map(time_text.read_span, texts)):
        return spec
    with suppress(DataError):
        if time_text.numbering(texts, None, spec.time) == "M":
            return spec
    warn(
        f"The labels {first_few(texts, 3)} are read as months, as when the model was saved. If "
        "they are not, fit it again with freq=.",
        SAEWarning,
    )
    return replace(spec, freq="M")


def _check_formula(formula: Formula, record: dict[str, Any]) -> None:
    passed = formula.variables.keys() - record["formula"]["constants"].keys()
    try:
        allowed.check(formula, passed, len(record["covariates"]))
    except allowed.NotAllowed as part:
        raise FileFormatError(
            f"The file's formula {formula.text!r} uses {part}, which load does not run because "
            "it could do harm. If you trust the file and its sender, use load(path, trusted=True)."
        ) from None


def users_class(name: str, base: type, scope: Mapping[str, Any]) -> Any:
    found = scope.get(name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise SpecificationError(
            f"The model needs your class {name}, and a file stores no code. Pass it in: "
            f"load(path, eval_env={{{name!r}: {name}}})."
        )
    return found


def _component(
    scope: Mapping[str, Any], name: str, is_ours: bool, attributes: dict[str, Any]
) -> Component:
    kind = users_class(name, Component, vars(components) if is_ours else scope)
    for attribute in attributes:
        if attribute.startswith("__") or (is_ours and callable(getattr(kind, attribute, None))):
            raise ValueError(f"{attribute} is not a component's data.")
    component = kind.__new__(kind)
    vars(component).update(attributes)
    return component


def _encode_formula(formula: Formula) -> dict[str, Any]:
    constants, external = (
        {},
        [n for n, path in formula.modules.items() if path not in _SAFE_MODULES],
    )
    for name, value in formula.variables.items():
        try:
            constants[name] = _encode(value)
        except SpecificationError:
            external.append(name)
    modules = {name: path for name, path in formula.modules.items() if name not in external}
    stored = {"text": formula.text, "training": _encode(formula.training)}
    return {**stored, "constants": constants, "modules": modules, "external": external}


def _decode_formula(record: dict[str, Any], scope: Mapping[str, Any]) -> Formula:
    modules = {name: path for name, path in record["modules"].items() if path in _SAFE_MODULES}
    external = [*record["external"], *(record["modules"].keys() - modules.keys())]
    if lacking := [name for name in external if name not in scope]:
        raise SpecificationError(
            f"The formula {record['text']!r} uses {', '.join(lacking)}, and a file stores no code. "
            f"Pass it in: load(path, eval_env={{{lacking[0]!r}: {lacking[0]}}})."
        )
    variables = {name: _decode(value) for name, value in record["constants"].items()}
    variables.update({name: scope[name] for name in external})
    return Formula(record["text"], _decode(record["training"]), variables, modules)


def _encode(value: Any) -> Any:
    """A value as JSON. Anything but a scalar or a list is an object with one key, its type."""
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | range):
        return [_encode(item) for item in value]
    if isinstance(value, Sum):
        kinds = [(type(c).__name__, type(c).__module__.startswith("sae_ssm.")) for c in value]
        return [[*kind, _encode(vars(c))] for kind, c in zip(kinds, value, strict=True)]
    if isinstance(value, Parameter):
        return {"parameter": _encode(list(vars(value).values()))}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, np.ndarray):
        return {"array": _encode(value.tolist())}
    if isinstance(value, dict):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, pd.Period):
        return {"period": [value.start_time.isoformat(), value.freqstr]}
    if hasattr(value, "isoformat") and hasattr(value, "year"):
        return {"date": pd.Timestamp(value).tz_localize(None).isoformat()}
    if isinstance(value, pd.DataFrame):
        columns = [[_encode(name), _encode_column(column, name)] for name, column in value.items()]
        plain = value.index.equals(pd.RangeIndex(len(value)))
        return {"table": [columns, None if plain else _encode(list(value.index))]}
    raise SpecificationError(f"A {type(value).__name__} cannot be saved.")


def _encode_column(column: pd.Series, name: Any) -> dict[str, Any]:
    if pd.api.types.is_numeric_dtype(column) and not column.hasnans:
        return {"values": column.tolist()}
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return {"values": column.to_numpy(float, na_value=np.nan).tolist()}
    try:
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, labels, ordered = column.cat.codes, column.cat.categories, column.cat.ordered
        else:
            (codes, labels), ordered = pd.factorize(column), None
        if isinstance(labels, pd.IntervalIndex):
            labels = labels.astype(str)
        return {"codes": codes.tolist(), "labels": _encode(list(labels)), "ordered": ordered}
    except (SpecificationError, TypeError):
        raise SpecificationError(
            f"Column {name!r} holds objects that a file cannot store. Drop it from the data, or "
            "convert it to text, and fit again."
        ) from None


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "table":
        columns, index = content
        table = pd.DataFrame({_decode(name): _decode_column(column) for name, column in columns})
        if index is not None:
            table = table.set_axis(pd.Index(_decode(index))) if columns else table.reindex(index)
        return table
    if kind == "parameter":
        return Parameter(*_decode(content))
    if kind == "period":
        return pd.Period(pd.Timestamp(content[0]), content[1])
    makers: dict[str, Any] = {"tuple": tuple, "array": _array, "dict": dict, "date": pd.Timestamp}
    return makers[kind](_decode(content))


def _array(values: Any) -> Any:
    """Text stays as objects, since NumPy would pad every item to the longest."""
    items = np.array(values, object)
    return items if any(isinstance(item, str) for item in items.flat) else np.array(values)


def _decode_column(record: dict[str, Any]) -> Any:
    if "values" in record:
        return _array(record["values"])
    labels = pd.Index(_decode(record["labels"]), tupleize_cols=False)
    column = pd.Categorical.from_codes(record["codes"], labels, ordered=bool(record["ordered"]))
    if record["ordered"] is not None:
        return column
    return pd.Series(column.astype(object)).infer_objects()
