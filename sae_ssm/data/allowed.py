"""What the formula of someone else's file may do: an allow-list on the parsed expression."""

from __future__ import annotations

import ast
import math
import re
import sys
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins
from patsy.parse_formula import parse_formula

from sae_ssm.data.expressions import SCOPE
from sae_ssm.data.formula import Formula, describe, factor_codes

_MODULES = {
    "numpy": """abs absolute fabs sign sqrt cbrt square power float_power exp exp2 expm1 log log2
        log10 log1p logaddexp reciprocal negative add subtract multiply divide true_divide
        floor_divide mod remainder fmod sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh
        arcsinh arccosh arctanh hypot deg2rad rad2deg radians degrees floor ceil trunc rint round
        around clip maximum minimum fmax fmin where select isnan isfinite isinf isin isclose
        nan_to_num heaviside logical_and logical_or logical_not logical_xor greater greater_equal
        less less_equal equal not_equal mean median std var sum min max amin amax ptp average
        quantile percentile nanmean nanmedian nanstd nanvar nansum nanmin nanmax nanquantile
        nanpercentile digitize searchsorted interp unique sort cumsum array asarray
        ones_like zeros_like linspace arange pi e inf nan float64 float32 int64 int32""",
    "math": "pi e tau inf nan log log2 log10 log1p exp sqrt sin cos tan floor ceil fabs",
    "pandas": "cut qcut to_datetime to_numeric Timestamp Timedelta Period Categorical isna notna",
    "scipy.special": "logit expit ndtr ndtri erf erfc gammaln xlogy boxcox boxcox1p log1p",
    "scipy.stats": "zscore rankdata norm.cdf norm.ppf norm.pdf norm.sf",
}
_PURE = {f"{module}.{name}" for module, names in _MODULES.items() for name in names.split()}
_NAMES = {*patsy.builtins.__all__, *"log exp sqrt abs min max round len range list".split()}
_TYPES = {*"int float str bool object category int64 int32 float64 float32".split()}
_ATTRIBUTES = set(
    """dt str cat codes values to_numpy astype abs clip round between isin isna notna isnull
    notnull fillna where mask map replace mean median std var sum min max quantile rank
    eq ne lt le gt ge div truediv sub year quarter month day week weekday dayofweek day_of_week
    dayofyear day_of_year days days_in_month daysinmonth qyear date start_time end_time is_leap_year
    is_month_start is_month_end is_quarter_start is_quarter_end is_year_start is_year_end
    isocalendar month_name day_name to_period to_timestamp total_seconds strftime lower upper title
    capitalize strip lstrip rstrip slice get len split rsplit startswith endswith removeprefix
    removesuffix contains match fullmatch extract find count zfill isdigit isalpha
    isnumeric""".split()
)
_PATTERNS = {*"contains match fullmatch extract count split rsplit replace strftime".split()}
#: The arguments that set a result's size, by position and name, and the most that they may be.
_SIZES: dict[str, tuple[dict[int, str], int]] = {
    "bs": ({1: "df", 3: "degree"}, 100),
    "cr": ({1: "df"}, 100),
    "cc": ({1: "df"}, 100),
    "cut": ({1: "bins"}, 1000),
    "qcut": ({1: "q"}, 1000),
    "zfill": ({0: "width"}, 100),
    "round": ({1: "ndigits"}, 100),
    "linspace": ({2: "num"}, 1000),
    "arange": ({0: "start", 1: "stop", 2: "step"}, 10_000),
    "range": ({0: "", 1: "", 2: ""}, 10_000),
}
#: Further arguments would be types, which can be of any size, or further dimensions.
_MOST_ARGUMENTS = dict.fromkeys(("array", "asarray", "ones_like", "zeros_like"), 1)
_MOST_ARGUMENTS |= {"to_numpy": 0, "te": 3, "linspace": 4, "arange": 3}
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Constant, ast.Slice),
    *(ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Load, ast.cmpop, ast.unaryop),
    *(ast.boolop, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.BitXor),
)
_LIBRARIES = {*sys.stdlib_module_names, *"numpy pandas scipy patsy statsmodels sae_ssm".split()}
_MOST_TERMS = 20_000


class NotAllowed(Exception):
    """Its message is the part of the formula that is not on the list."""


def check(formula: Formula, passed: Collection[str], covariates: int) -> None:
    """Raise `NotAllowed` unless the formula is pure and small. `passed` are the caller's names."""
    _count_terms(parse_formula(formula.text))
    terms = describe(formula.text).rhs_termlist
    for code in factor_codes(terms):
        if code.count("replace") > 3:
            raise NotAllowed(code)
        _Checker(formula, passed).visit(ast.parse(code, mode="eval").body)
    products = [term for term in terms if len(term.factors) > 1]
    widths = {
        code: len(
            Formula(f"0 + {code}", formula.training, formula.variables, formula.modules).names
        )
        for code in factor_codes(products)
    }
    for term in products:
        if math.prod(widths[f.code] for f in term.factors) > max(_MOST_TERMS, 8 * covariates):
            raise NotAllowed(term.name())


def _count_terms(node: Any) -> float:
    """A bound on the terms that patsy would make, found without making them."""
    counts = [_count_terms(part) for part in node.args]
    count = sum(counts) or 1
    if node.type in (":", "*"):
        count = math.prod(counts) + count * (node.type == "*")
    elif node.type == "**":
        power = str(getattr(node.args[1].token, "extra", ""))
        degree = min(int(power), int(counts[0])) if power.isdecimal() else 1
        count = sum(math.comb(int(counts[0]), k + 1) for k in range(min(degree, 20)))
    if count > _MOST_TERMS:
        raise NotAllowed(f"more than {_MOST_TERMS:,} terms")
    return count


class _Checker:
    def __init__(self, formula: Formula, passed: Collection[str]) -> None:
        self.columns, self.passed = set(formula.columns), passed
        self.variables = {n: v for n, v in formula.variables.items() if n not in self.columns}
        modules = {"np": "numpy", **formula.modules}
        modules = {name: path for name, path in modules.items() if name not in self.variables}
        modules |= {n: v.__name__ for n, v in self.variables.items() if isinstance(v, ModuleType)}
        self.modules = {name: path for name, path in modules.items() if name not in self.columns}

    def visit(self, node: ast.AST, matrix: bool = False) -> None:
        """Only a contrast may be a `matrix`, since matrices broadcast to any size."""
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Name | ast.Attribute):
            name = self._reference(node)
            fine = name not in {*_SIZES, *_MOST_ARGUMENTS, *_PATTERNS, "Q", "astype", "map"}
            return _require(node, fine and (matrix or not _is_nested(self._value(node))))
        _require(node, isinstance(node, _SYNTAX))
        if isinstance(node, ast.List | ast.Tuple) and not matrix:
            _require(node, not any(_is_sequence(self._value(item)) for item in node.elts))
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Tuple):
            parts = [part for part in node.slice.elts if not isinstance(part, ast.Slice)]
            _require(node, all(isinstance(self._value(part), int) for part in parts))
        for child in ast.iter_child_nodes(node):
            self.visit(child, matrix and isinstance(node, ast.List | ast.Tuple))

    def _reference(self, node: ast.AST) -> str:
        """Check a name or attribute. The result is its last word, or "" if it is the user's."""
        root, *rest = ast.unparse(node).split(".")
        if isinstance(node, ast.Name):
            _require(node, root not in self.modules and root not in SCOPE)
            if root in self.columns or root in self.variables:
                return ""
            _require(node, root in _NAMES | _TYPES)
            return root
        if not isinstance(node, ast.Attribute):
            raise NotAllowed(ast.unparse(node))
        is_chain = all(word.isidentifier() for word in (root, *rest))
        if is_chain and root in self.passed and root in self.variables and len(rest) == 1:
            owner = self.variables[root]
            home = self.modules.get(root, type(owner).__module__)
            if home.partition(".")[0] not in _LIBRARIES and not node.attr.startswith("_"):
                found = getattr(owner, node.attr, None)
                _require(node, not callable(found) or getattr(found, "__module__", None) == home)
                return ""
        if is_chain and root in self.modules:
            _require(node, ".".join([self.modules[root], *rest]) in _PURE)
        else:
            _require(node, node.attr in _ATTRIBUTES)
            self.visit(node.value)
        return node.attr

    def _call(self, node: ast.Call) -> None:
        name = self._reference(node.func)
        if isinstance(node.func, ast.Name) and node.func.id not in self.passed:
            name = node.func.id  # a column or constant of the same name is no licence
            _require(node, name in _NAMES | _TYPES)
        _require(node, name != "cat")
        named = {keyword.arg: keyword.value for keyword in node.keywords}
        arguments = [*node.args, *named.values()]
        values = [self._value(argument) for argument in arguments]
        _require(node, not named.keys() & {None, "out", "shape"})
        _require(node, len(node.args) <= _MOST_ARGUMENTS.get(name, len(node.args)))
        for kind in arguments if name == "astype" else filter(None, [named.get("dtype")]):
            word = ast.unparse(kind).strip("'").rpartition(".")[2]
            _require(node, word in _TYPES and word not in self.variables)
        if name == "Q":
            _require(node, len(values) == 1 and isinstance(values[0], str))
            _require(node, values[0] in self.columns)
        sizes, most = _SIZES.get(name, ({}, 0))
        for position, keyword in sizes.items():
            given = node.args[position] if position < len(node.args) else named.get(keyword)
            size = None if given is None else self._value(given)
            small = isinstance(size, int) and abs(size) <= most
            _require(node, size is None or small or (name.endswith("cut") and _is_sequence(size)))
        if name in ("range", "arange"):
            _require(node, len(range(*values)) <= 1000)
        if name in _PATTERNS:
            slow = r"\)[*+{]|%\W?\d{3}|([*+].*){5}"
            texts = [value for value in values if isinstance(value, str)]
            _require(node, not any(value is ... for value in values))
            _require(node, not any(len(text) > 100 or re.search(slow, text) for text in texts))
        for argument in arguments:
            self.visit(argument, name in ("C", "ContrastMatrix", ""))

    def _value(self, node: ast.AST) -> Any:
        """The value of a literal or a constant; ... for anything that must be computed."""
        if isinstance(node, ast.Name):
            return self.variables.get(node.id, ...)
        if isinstance(node, ast.List | ast.Tuple):
            return [self._value(item) for item in node.elts]
        try:
            return ast.literal_eval(ast.unparse(node))
        except (ValueError, TypeError, SyntaxError):
            return ...


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _is_nested(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_sequence, value))
    return getattr(value, "ndim", 0) > 1


def _require(node: ast.AST, condition: bool) -> None:
    if not condition:
        raise NotAllowed(ast.unparse(node) or type(node).__name__)
