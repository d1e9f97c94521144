"""The file of a saved model: gzipped JSON, which holds no code but the formula."""

from __future__ import annotations

import gzip
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_ssm import components
from sae_ssm.benchmarking.benchmark import Benchmark
from sae_ssm.checks import inputs
from sae_ssm.choices import ADJUSTED
from sae_ssm.components import Component
from sae_ssm.data.panel import Panel
from sae_ssm.data.row_kinds import marks_column
from sae_ssm.data.specification import ESTIMATE, Learned, Specification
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
from sae_ssm.families.family import Family
from sae_ssm.files.bounded import gunzip, parse_json
from sae_ssm.files.write import replacing
from sae_ssm.findings import Finding, collecting
from sae_ssm.formulas import allowed
from sae_ssm.formulas.formula import Formula, PlainColumns
from sae_ssm.memory import rationed, require_in_ration, require_memory
from sae_ssm.options import OPTIONS
from sae_ssm.periods import time_text
from sae_ssm.saving import stored
from sae_ssm.saving.encoding import decode, encode
from sae_ssm.solving.binding import parameters_of
from sae_ssm.solving.fitted import Fit
from sae_ssm.tables.columns import column as find_column

FORMAT, VERSION = "sae_ssm model", 3
#: A file may have its formula import these, and nothing else.
_SAFE_MODULES = ("numpy", "math", "pandas", "scipy", "scipy.special", "scipy.stats")
#: The bytes that a model may ask for unless its file is trusted, and for each byte of the file.
_ALLOWANCE, _ALLOWANCE_PER_BYTE = 250e6, 50_000


@dataclass(frozen=True)
class SavedModel:
    model: str  # the name of the class
    panel: Panel
    fit: Fit
    first_period: int
    #: For a user's subclass: its name, and the arguments of its own.
    subclass: str | None = None
    arguments: tuple[Any, dict[str, Any]] = ((), {})
    benchmarks: tuple[Benchmark, ...] = ()
    #: The findings of the tables that were made. Those of the data are the panel's.
    noted: Sequence[Finding] = ()
    release: dict[str, Any] | None = None


def _kept(saved: SavedModel, columns: Iterable[Any] | None) -> pd.DataFrame:
    """The table with the columns that the model needs and those asked for; by default, all."""
    panel = saved.panel
    if columns is None:
        return panel.table
    spec, asked = panel.spec, [columns] if isinstance(columns, str) else columns
    used = (name for b in saved.benchmarks for name in (b.by, b.weights) if isinstance(name, str))
    names = [*panel.columns_needed, *used, *asked]
    found = {find_column(panel.table, name, "columns=").name for name in names}
    found.update(marks_column(panel.table, spec))
    return panel.table[[name for name in panel.table.columns if name in found]]


def write(
    path: str | os.PathLike[str], saved: SavedModel, columns: Iterable[Any] | None = None
) -> None:
    panel, fit, covariates = saved.panel, saved.fit, saved.panel.covariates
    spec, settled = panel.spec, panel.learned.settled
    options = {"estimate": spec.estimate, "area": spec.area, "time": spec.time}
    options = {name: value for name, value in options.items() if value is not None}
    options |= {**spec.given, **settled}
    newer = {
        "cov_type": fit.cov_type,
        "selection": None if fit.selection is None else encode(fit.selection.reset_index()),
        "subclass": saved.subclass and [saved.subclass, encode(saved.arguments)],
    }
    # Earlier releases pass over these, and lose no figure by it.
    remarks = {
        "findings": [
            encode([list(astuple(f)) for f in part]) for part in (panel.findings, saved.noted)
        ],
        "release": saved.release,
        "shortcuts": list(fit.shortcuts),
        "planned_rank": spec.spatial_rank is None,
    }
    version = max(OPTIONS[name].since for name in options.keys() & OPTIONS.keys())
    if not isinstance(spec.effects, str) or fit.method in ADJUSTED or any(newer.values()):
        version = max(version, 2)
    if (
        settled.keys() & {"constants", "estimated_acf"}
        or spec.error_acf == ESTIMATE
        or "idle" in fit.retvals
        or fit.mse == "averaged"
        or saved.benchmarks
    ):
        version = 3
    if isinstance(spec.family, Family):
        family, version = spec.family, 3
        options["family"] = [type(family).__name__, vars(family), family.fingerprint]
    record = {
        "format": FORMAT,
        # A model that an earlier release could hold stays open to it.
        "version": version,
        "model": saved.model,
        "options": {name: encode(value) for name, value in options.items()},
        "data": encode(_kept(saved, columns)),
        "step": panel.layout.grid.step,
        "covariates": covariates.names,
        "formula": _encode_formula(covariates) if isinstance(covariates, Formula) else None,
        "params": fit.params.tolist(),
        "method": fit.method,
        "free": fit.free.tolist(),
        "retvals": fit.retvals,
        "carried": fit.carried
        and [array.tolist() for array in (fit.carried[0], *vars(fit.carried[1]).values())],
        "first_period": saved.first_period,
        "history": fit.history
        and encode([*vars(fit.history.timeline).values(), [*map(list, fit.history.seeds)]]),
        "labels_checked": True,
        **({"mse": fit.mse} if fit.mse == "averaged" else {}),
        **newer,
        **remarks,
        "benchmarks": [encode(vars(benchmark)) for benchmark in saved.benchmarks],
    }
    with replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(json.dumps(record).encode(), 6, mtime=0))


@contextmanager
def reading(
    path: str | os.PathLike[str], scope: Mapping[str, Any], trusted: bool = False
) -> Iterator[SavedModel]:
    """A file's model. Within the block too, memory is rationed and a failure is the file's."""
    name, data = Path(path).name, Path(path).read_bytes()
    allowance = math.inf if trusted else _ALLOWANCE + _ALLOWANCE_PER_BYTE * len(data)
    reason = (
        f"is out of proportion to {name}, a file of {len(data):,} bytes. If you trust the file and "
        "its sender, use load(path, trusted=True)."
    )
    try:
        record = parse_json(gunzip(data, name), name)
        if record["format"] != FORMAT:
            raise ValueError("it is of another format")
        if record["version"] > VERSION:
            raise FileFormatError(
                f"{name} has format version {record['version']}, newer than this sae_ssm reads "
                f"({VERSION}). Upgrade sae_ssm."
            )
        with rationed(allowance, reason):
            yield _restore(record, scope, trusted)
    except (SAEError, Warning):
        raise
    except Exception as error:  # the libraries have errors of their own for nonsense
        raise FileFormatError(
            f"{name} is damaged, or was not written by save() ({str(error)[:200]}). Restore it "
            "from a copy."
        ) from error


def _restore(record: dict[str, Any], scope: Mapping[str, Any], trusted: bool) -> SavedModel:
    stored.check_fields(record)
    table = decode(record["data"])
    options = {name: decode(value) for name, value in record["options"].items()}
    stored.check_options(options)
    if isinstance(options.get("effects"), list):
        options["effects"] = [_component(scope, trusted, *part) for part in options["effects"]]
    if isinstance(options.get("family"), list):
        options["family"] = _family(scope, trusted, *options["family"])
    learnt = ["constants", "series_terms", "size_unit", "estimated_acf"]
    learnt += ["spatial_rank"] * (record.get("planned_rank") is True)
    settled = {name: options.pop(name) for name in learnt if name in options}
    labels = options.pop("estimate"), options.pop("area"), options.pop("time", None)
    spec = Specification.of(*labels, options)
    with collecting() as doubts:
        if not record.get("labels_checked"):
            spec = _with_labels_as_saved(spec, table)
    subclass, arguments = record.get("subclass") or (None, {"tuple": [[], {"dict": []}]})
    stored.check_arguments(arguments := decode(arguments))
    if not trusted:
        stored.refuse_paths(arguments, str(subclass))
    count = len(record["covariates"])
    require_memory(4 * count * (len(table) + count), f"{count:,} covariates", "Use fewer.")
    covariates: Formula | PlainColumns = PlainColumns(record["covariates"])
    if record["formula"] is not None:
        covariates = _decode_formula(record["formula"], scope)
        if not trusted:
            passed = covariates.variables.keys() - record["formula"]["constants"].keys()
            covariates = allowed.guarded(covariates, passed, count, len(table))
    if covariates.names != record["covariates"]:
        raise FileFormatError(
            f"The formula now gives {first_few(covariates.names, 20)}, and gave "
            f"{first_few(record['covariates'], 20)} when it was saved. Pass the same functions in "
            "eval_env=."
        )
    carried = None
    if record["carried"]:
        covariance, *uncertainty = (np.array(part, float) for part in record["carried"])
        carried = covariance, Uncertainty(*uncertainty)
    selection = None
    if record.get("selection") is not None:
        selection = decode(record["selection"]).set_index("step")
    panel = Panel.read(table, spec, Learned(covariates, step=record["step"], **settled))
    panel = inputs.checked(panel, len(table))
    parts: list[Any] = record.get("findings") or [[], []]
    of_data, noted = ([stored.finding(row) for row in decode(part)] for part in parts)
    # Those that the data still show are worded as they are now.
    seen = {finding.kind for finding in panel.findings} - {"areas", "neighbours"}
    panel = panel.noting([finding for finding in of_data if finding.kind not in seen] + doubts)
    benchmarks = [decode(benchmark) for benchmark in record.get("benchmarks") or ()]
    stored.check_benchmarks(benchmarks)
    count, block = (
        len(parameters_of(panel)),
        panel.offset.size * len(panel.rows.slots) // len(panel.areas),
    )
    require_in_ration(count * (count + block**2), f"A model of {count:,} parameters")
    if record["first_period"] >= len(panel.times):
        raise ValueError("its results begin after its data")
    params, free = np.array(record["params"], float), np.array(record["free"], bool)
    return SavedModel(
        record["model"],
        panel,
        Fit(
            params,
            record["method"],
            free,
            record["retvals"],
            carried,
            record.get("cov_type"),
            selection,
            history=stored.history(decode(record.get("history")), panel),
            shortcuts=tuple(record.get("shortcuts") or ()),
            mse=record.get("mse") or "second_order",
        ),
        record["first_period"],
        subclass,
        arguments,
        tuple(Benchmark(**benchmark) for benchmark in benchmarks),
        noted,
        record.get("release"),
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
        "guess",
    )
    return spec.changed(freq="M")


def users_class(name: str, base: type, scope: Mapping[str, Any]) -> Any:
    found = scope.get(name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise SpecificationError(
            f"The model needs your class {name}, and a file stores no code. Pass it in: "
            f"load(path, eval_env={{{name!r}: {name}}}). The command line cannot."
        )
    return found


def _component(
    scope: Mapping[str, Any], trusted: bool, name: str, is_ours: bool, attributes: dict[str, Any]
) -> Component:
    kind = users_class(name, Component, vars(components) if is_ours else scope)
    stored.check_component(kind, attributes, is_ours)
    if not (is_ours or trusted):
        stored.refuse_paths([attributes[own] for own in attributes.keys() - {"by", "name"}], name)
    component = kind.__new__(kind)
    vars(component).update(attributes)
    return component


def _family(
    scope: Mapping[str, Any], trusted: bool, name: str, attributes: Any, fingerprint: Any
) -> Family:
    kind = users_class(name, Family, scope)
    stored.check_attributes(attributes)
    if not trusted:
        stored.refuse_paths(attributes, name)
    family = kind.__new__(kind)
    vars(family).update(attributes)
    now = family.fingerprint
    if now[:2] != fingerprint[:2] or not np.allclose(now[2:], fingerprint[2:], 1e-9, 0):
        raise SpecificationError(
            f"The class {name} has another link or variance than when the model was saved. Pass "
            "it as it was, or fit the model again."
        )
    return family


def _encode_formula(formula: Formula) -> dict[str, Any]:
    constants, external = (
        {},
        [n for n, path in formula.modules.items() if path not in _SAFE_MODULES],
    )
    for name, value in formula.variables.items():
        try:
            constants[name] = encode(value)
        except SpecificationError:
            external.append(name)
    modules = {name: path for name, path in formula.modules.items() if name not in external}
    learnt = {"text": formula.text, "training": encode(formula.training)}
    return {**learnt, "constants": constants, "modules": modules, "external": external}


def _decode_formula(record: dict[str, Any], scope: Mapping[str, Any]) -> Formula:
    modules = {name: path for name, path in record["modules"].items() if path in _SAFE_MODULES}
    external = [*record["external"], *(record["modules"].keys() - modules.keys())]
    if lacking := [name for name in external if name not in scope]:
        raise SpecificationError(
            f"The formula {record['text']!r} uses {', '.join(lacking)}, and a file stores no code. "
            f"Pass it in: load(path, eval_env={{{lacking[0]!r}: {lacking[0]}}})."
        )
    variables = {name: decode(value) for name, value in record["constants"].items()}
    variables.update({name: scope[name] for name in external})
    training = decode(record["training"])
    return Formula(record["text"], training, list(training.columns), variables, modules)
