"""Every option of a model, once: its type, its help, and whether it is by row or by area.

Signatures, docstrings, the command line's flags, the saved file and `append` all follow from this
table. It imports no numerical library, so that ``sae-ssm --help`` is quick.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypeAlias, TypedDict, TypeVar

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from sae_ssm.components import Component, Sum
    from sae_ssm.families import Family
else:
    ArrayLike = Component = Family = Sum = Any

    class pd:
        DataFrame = Series = Any


#: A column's name or, in its place, values by label or in the shape of the estimates.
Column: TypeAlias = "Hashable | pd.Series | pd.DataFrame | Mapping[Any, Any] | ArrayLike"
#: Numbers in order, or by name.
Numbers: TypeAlias = "ArrayLike | Mapping[Any, float] | pd.Series"


class Option(NamedTuple):
    #: Its first sentence is the flag's help too.
    help: str
    #: What its flag takes, as one of the kinds in `sae_ssm.cli.parser`; None if it has no flag.
    flag: str | None = None
    #: Whether new rows must each have a value, or each area needs one only once.
    by: Literal["row", "area", None] = None
    default: Any = None
    choices: tuple[str, ...] = ()
    #: The first version of the saved format that has it.
    since: int = 2
    type: str = ""


class Options(TypedDict, total=False):
    """The keywords of every model and of `sae_ssm.select`. None is the same as leaving one out."""

    # The sampling errors
    se: Annotated[
        "Column",
        Option(
            "Standard errors; or give variance=, cv=, moe= or limits. With no family, an error of "
            "0 makes a value exact.",
            "column",
            "row",
            since=1,
        ),
    ]
    variance: Annotated["Column", Option("Sampling variances.", "column", "row", since=1)]
    cv: Annotated[
        "Column", Option("Coefficients of variation, as fractions.", "column", "row", since=1)
    ]
    moe: Annotated["Column", Option("Margins of error.", "column", "row", since=1)]
    lower: Annotated["Column", Option("Lower confidence limits, with upper=.", "column", "row")]
    upper: Annotated["Column", Option("Upper confidence limits.", "column", "row")]
    moe_level: Annotated[
        "float | None",
        Option("The confidence level of margins or limits, such as 0.90.", "number", since=1),
    ]
    n: Annotated[
        "Column | float",
        Option(
            "Sample sizes, or one for all rows, for a family or the arcsine transform. Alone they "
            "are the effective sizes; beside the sampling errors they give a smoothed design "
            "effect. Without them each row's effective size comes from its own standard error.",
            "column",
            "row",
        ),
    ]
    trials: Annotated[
        "Column | float",
        Option(
            "The estimates count the events among so many, which may be one number. The family is "
            "then binomial, and the results are rates: proportions, or percentages with percent=.",
            "column",
            "row",
            since=3,
        ),
    ]
    exposure: Annotated[
        "Column",
        Option(
            "The population or time at risk in which the estimates count events. Its logarithm is "
            "an offset. The family is Poisson unless given, and with no sampling errors the "
            "estimates are plain counts.",
            "column",
            "row",
            since=3,
        ),
    ]
    error_acf: Annotated[
        "Numbers | str | None",
        Option(
            'Correlations of the sampling errors at lags 1, 2 and so on, or "estimate". See '
            "`rotation_acf`.",
            "numbers or estimate",
            since=1,
        ),
    ]
    error_cov: Annotated[
        "Mapping[Any, pd.DataFrame] | pd.DataFrame | None",
        Option(
            "Each area's sampling covariance over time, with rows by area and period and a column "
            "per period. Or a dict of labelled matrices by area.",
            "file",
            since=1,
        ),
    ]

    # The scale
    family: Annotated[
        "Literal['gaussian', 'binomial', 'poisson', 'gamma'] | Family | None",
        Option(
            "Binomial for rates, poisson for totals of people or events, gamma for amounts. Their "
            "sampling variance follows the true value: mu (1 - mu) / n, mu / n or mu ** 2 / n. "
            "The model is then for the logit or the logarithm of mu, and an estimate of 0 is data. "
            "For another, subclass `~sae_ssm.families.Family`.",
            "choice",
            default="gaussian",
        ),
    ]
    transform: Annotated[
        "Literal['log', 'logit', 'arcsin'] | None",
        Option("Model on this scale, and report on the original one.", "choice", since=1),
    ]
    percent: Annotated[
        "bool | None",
        Option(
            "Whether rates are percentages. By default they are if the median positive one is "
            "above 1.",
            "yes or no",
            since=1,
        ),
    ]

    # The regression
    offset: Annotated[
        "Column",
        Option(
            "A known term on the model's scale, such as the log of a population.", "column", "row"
        ),
    ]
    coefficients: Annotated[
        "Literal['common', 'random_walk', 'free'] | None",
        Option(
            "One beta throughout, a random walk, or an unrelated beta in each period. A named "
            "model has its own.",
            "choice",
            default="common",
            since=1,
        ),
    ]
    moving: Annotated[
        "str | Sequence[str] | None",
        Option("The coefficients that are random walks, if not all of them.", "names"),
    ]
    known_coef: Annotated[
        "Numbers | None",
        Option(
            "Coefficients that are given for all periods, and not estimated.", "numbers", since=1
        ),
    ]
    census_time: Annotated[
        "Hashable",
        Option(
            "The period of a known start. In it beta is census_coef= and every effect is 0.",
            "period",
            since=1,
        ),
    ]
    census_coef: Annotated[
        "Numbers | None", Option("The coefficients at the census.", "numbers", since=1)
    ]

    # The effects
    effects: Annotated[
        "Literal['independent', 'random_walk', 'rao_yu', 'dynamic'] | Component | Sum | None",
        Option(
            "How an area's effect moves through time. It may be any sum of `sae_ssm.components`. "
            "A named model has its own.",
            "choice",
            default="random_walk",
            since=1,
        ),
    ]
    region: Annotated[
        "str | Sequence[str] | pd.Series | Mapping[Any, Any] | None",
        Option(
            "A column of regions, or several that nest. Each adds a constant and a random walk "
            "that its areas share. In the constructor, a Series by area.",
            "names",
        ),
    ]
    neighbours: Annotated[
        "object",
        Option(
            "An edge list, a GAL or INLA file, or boundaries. In Python also a dict of lists, a "
            "labelled matrix or a libpysal object. It makes the effect of `FayHerriot`, or the "
            "constant effect of `RaoYu`, spatial; any other model gains a spatial random walk.",
            "file",
        ),
    ]
    spatial: Annotated[
        "Literal['sar', 'bym2'] | None",
        Option(
            "How neighbours are correlated. By default by a simultaneous autoregression, 'sar'. "
            "'bym2' keeps each area's own effects, and adds a scaled conditional autoregression.",
            "choice",
            since=3,
        ),
    ]
    size: Annotated[
        "Column",
        Option(
            "Each area's size, such as its population. The variances of its own effects go as an "
            "estimated power of it, ``power.size``, and are given for the geometric mean size.",
            "column",
            "area",
        ),
    ]
    effect_scale: Annotated[
        "Column",
        Option(
            "A positive number for each area, which multiplies the variances of its effects.",
            "column",
            "area",
            since=1,
        ),
    ]
    trend: Annotated[
        "bool | None",
        Option(
            "Add a trend that all areas share, and one for each area's departure from it.",
            "switch",
            default=False,
        ),
    ]
    seasonal: Annotated[
        "int | None",
        Option(
            "The same for a season of so many periods. True takes the number from the time labels.",
            "count",
        ),
    ]

    # Events
    robust: Annotated[
        "bool | str | Sequence[str] | None",
        Option(
            "Look for shocks, shifts, pulses and outliers, and allow for the chance of each. "
            "Areas, the model's regions and all areas together may shift or pulse; so may the "
            "regions of any columns that are named in place of True.",
            "yes or no",
            default=False,
            since=3,
        ),
    ]
    events: Annotated[
        "pd.DataFrame | Sequence[Mapping[str, Any]] | None",
        Option(
            "What is known to have happened, as a table with kind, time, and area or region. A "
            "kind is shock, shift, pulse or outlier. A list of dicts will do, and so will "
            "`EBLUPResults.events`.",
            "file",
            since=3,
        ),
    ]
    spread: Annotated[
        "bool | None",
        Option(
            "Let the differences between areas widen and narrow together over time.",
            "yes or no",
            default=False,
            since=3,
        ),
    ]

    doubtful: Annotated[
        "Sequence[str] | None",
        Option(
            "Parts that the estimates leave out, but averaged errors allow for. They are walk for "
            "the areas' steps, region.COLUMN for regions' effects, and coef.NAME for a "
            "coefficient's steps. `select` lists those that it could not rule out.",
            "names",
            since=3,
        ),
    ]
    # What the rows measure
    breaks: Annotated[
        "Sequence[Any] | Hashable | None",
        Option(
            "The first periods of new survey methods. All areas jump then, each by a little more "
            "or less, and the estimates are at the newest method's level.",
            "labels",
            since=3,
        ),
    ]
    source: Annotated[
        "str | None",
        Option(
            "A column that tells apart several estimates of one area and period: surveys, methods "
            "or the waves of a panel.",
            "column",
            since=3,
        ),
    ]
    bias: Annotated[
        "Sequence[Any] | Hashable | None",
        Option(
            "The sources that are biased, or a formula of the rows' columns, such as C(wave). True "
            "is every source but the first.",
            "labels",
            since=3,
        ),
    ]
    bias_drift: Annotated[
        "bool | None",
        Option(
            "Let each biased source's bias walk over time.", "yes or no", default=False, since=3
        ),
    ]
    wave_lag: Annotated[
        "int | None",
        Option(
            "The periods between a rotating panel's interviews. The sources in their order are "
            "then its waves, and the lags of error_acf= count interviews.",
            "count",
            since=3,
        ),
    ]
    span: Annotated[
        "Column | float",
        Option(
            "How many periods a row is the mean of, ending at its own. A label such as 2016-2020 "
            "gives its own number. The estimates are of single periods.",
            "column",
            "row",
            since=3,
        ),
    ]

    exog_se: Annotated[
        "Mapping[str, str] | None",
        Option(
            "For each covariate that is itself an estimate, the column of its standard errors. One "
            "that is repeated from period to period, with its error, is one estimate.",
            "pairs",
            since=3,
        ),
    ]
    at_least: Annotated[
        "Column",
        Option(
            "For a row whose estimate is suppressed or top-coded, the least that it can be. Marks "
            "such as 250,000+ that `read_table` kept need no option.",
            "column",
            "row",
            since=3,
        ),
    ]
    at_most: Annotated[
        "Column", Option("The most that such an estimate can be.", "column", "row", since=3)
    ]

    # Several series
    series: Annotated[
        "str | None",
        Option(
            "A column that says which of several measures or indicators a row is of. Each has its "
            "own coefficients and variances, and their components are correlated.",
            "column",
        ),
    ]
    series_corr: Annotated[
        "Literal['each', 'common', 'none'] | None",
        Option(
            "A correlation between the series for each variance, one for all of an area's own "
            "components, or none.",
            "choice",
            default="each",
        ),
    ]
    error_corr: Annotated[
        "float | Column",
        Option(
            "The correlation of two series' sampling errors in one area and period: a number or a "
            "column. Or a dict of either by pair of series. By default the samples are "
            "independent.",
            "number or column",
        ),
    ]

    # The rows
    names: Annotated[
        "Column",
        Option(
            "The areas' names, for tables, plots and messages. They lead the tables by area as a "
            "column ``name``. In the constructor, a Series by area.",
            "column",
        ),
    ]
    freq: Annotated[
        "int | str | None",
        Option(
            "The step between periods: a number, or Y, H, Q, M, W or D. By default it is the "
            "largest that fits the labels.",
            "step",
            since=1,
        ),
    ]
    missing: Annotated[
        "Literal['drop', 'raise'] | None",
        Option(
            "What to do with an estimate that has no variance or no covariate.",
            "choice",
            default="drop",
            since=1,
        ),
    ]

    # The computation
    engine: Annotated[
        "Literal['auto', 'blocks', 'kalman'] | None",
        Option(
            "Both engines give the same results. The cost of blocks is linear in the areas.",
            "choice",
            default="auto",
            since=1,
        ),
    ]
    plan: Annotated[
        "Literal['auto', 'exact'] | None",
        Option(
            "Whether a large model may take shortcuts, which its summary lists. An exact one can "
            "take far longer.",
            "choice",
            default="auto",
            since=3,
        ),
    ]
    spatial_rank: Annotated[
        "int | None",
        Option(
            "The smooth patterns that stand in for a moving spatial effect; 0 keeps it exact. By "
            "default it is exact, unless the map is both large and long.",
            "count",
        ),
    ]


class ModelOptions(Options, total=False):
    """With those that only some classes take, and turn into the others."""

    case: Annotated[
        "Literal[1, 2] | None",
        Option("For `EBLUP2`: one beta for all periods, or with 2 an unrelated one in each."),
    ]
    dynamic: Annotated[
        "bool | None", Option("For `RaoYu`: an autoregression whose rho may reach or pass 1.")
    ]
    regions: Annotated[
        "Mapping[str, pd.Series] | None",
        Option("In the constructor only: for each by= of the components, the regions by area."),
    ]


def _table(keywords: Any) -> dict[str, Option]:
    found = {}
    for name, annotated in keywords.__annotations__.items():
        text, (option,) = annotated.__origin__.__forward_arg__, annotated.__metadata__
        found[name] = option._replace(type=text, choices=tuple(re.findall(r"'(\w+)'", text)))
    return found


OPTIONS, MODEL_OPTIONS = _table(Options), _table(ModelOptions)
#: The options that give a value for each row, and those of them that an area needs only once.
PER_ROW = tuple(name for name, option in OPTIONS.items() if option.by)
PER_AREA = tuple(name for name, option in OPTIONS.items() if option.by == "area")
#: A subclass that is older than these options may have an argument of its own by the same name.
SUBCLASSES_OWN = {"names", "plan", "robust", "events", "spread"}
SUBCLASSES_OWN |= {"breaks", "source", "bias", "bias_drift", "wave_lag", "span", "exog_se"}
SUBCLASSES_OWN |= {"at_least", "at_most", "doubtful"}
#: Those that may be one number for all the rows.
CONSTANT = tuple(name for name in PER_ROW if "float" in OPTIONS[name].type)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def spelt_out(table: Mapping[str, Option]) -> Callable[[_Function], _Function]:
    """Show a function's ``**options`` one by one to `inspect`, and so to help and notebooks."""

    def decorate(function: _Function) -> _Function:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        named += [inspect.Parameter(n, kind, default=None, annotation=table[n].type) for n in table]
        vars(function)["__signature__"] = signature.replace(parameters=named)
        return function

    return decorate


def with_entries(docstring: str | None) -> str:
    """A class's docstring with an entry for each option at the end of its parameters."""
    entries = []
    for name, option in MODEL_OPTIONS.items():
        kind = re.sub(r"Literal\[(.*?)\]", r"{\1}", option.type.removesuffix(" | None"))
        kind = kind.replace("Column", "column").replace("Numbers", "sequence or dict")
        default = "optional" if option.default is None else f"default {option.default!r}"
        entries += [f"{name} : {kind.replace(' |', ' or').replace('pd.', '')}, {default}"]
        entries += ["    " + line for line in textwrap.wrap(option.help, 88)]
    return inspect.cleandoc(docstring or "").replace(
        "\nNotes\n", "\n".join([*entries, "\nNotes\n"])
    )
