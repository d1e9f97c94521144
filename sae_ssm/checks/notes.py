"""What a reader should know of a fit, which is no fault."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from sae_ssm import plan
from sae_ssm.components import Component, Constant, Independent
from sae_ssm.components.sums import parameter_names
from sae_ssm.data.panel import Panel
from sae_ssm.estimation import adjusted_likelihood
from sae_ssm.linalg import Array
from sae_ssm.solving.solution import Solution
from sae_ssm.tables.labels import as_text

_ALIKE = (
    " The series then move as one, and the intervals of their difference or sum may be too "
    "short: try a TimeSeriesEBLUP with Independent() added to its effects=."
)


def about(solution: Solution, names: list[str], box: Array) -> list[str]:
    """`names` are those of the parameters, and `box` holds the ends that a fit may reach."""
    fit, panel = solution.fit, solution.panel
    notes = list(_of_parameters(solution, names, box))
    if not isinstance(panel.spec.effects, str):
        notes.append(f"The effects are {panel.spec.effects}.")
    notes += panel.grouping.graph.notes if panel.grouping.graph else []
    notes += _of_mixing(panel, dict(zip(names, fit.params.tolist(), strict=False)))
    notes += solution.shortcuts + _of_kept_rank(panel)
    if panel.layout.series is not None:
        notes.append(
            f"The series are {', '.join(map(str, panel.layout.series))}."
            + " Their samples are taken as independent: if they have respondents in common, give "
            "error_corr=." * (panel.spec.error_corr is None)
        )
    if solution.account and (spread := solution.account.history.timeline.spread) is not None:
        low, high = (
            f"{np.exp(spread[t]):.2f} in {as_text(panel.times[t])}"
            for t in (spread.argmin(), spread.argmax())
        )
        notes.append(f"The factor on the areas' and regions' effects runs from {low} to {high}.")
    notes += of_rows(panel)
    if panel.spec.robust:
        notes.append("The figures and their errors allow for the chance of events.")
    if panel.spec.size is not None:
        notes.append(
            f"The areas' own variances are those at a size of {panel.learned.size_unit:,.6g}."
        )
    if fit.method == "given":
        notes.append("The parameters were given, so the MSE has no term for estimating them.")
    elif solution.kind_of(None) == "averaged":
        notes.append("The MSEs and intervals are averaged over the parameters' posterior.")
        if doubts := ", ".join(panel.spec.doubtful or ()):
            notes[-1] += f" They also allow for what the estimates leave out: {doubts}."
    else:
        notes.append("The MSEs are by the second-order formula.")
    if fit.carried is not None and fit.method != "given":
        notes.append("The parameters and their standard errors come from a fit to other data.")
    if solution.degenerate:
        notes.append(
            "Some values are exact and the effects have no variance there, so the likelihood is "
            "degenerate; do not compare it with another."
        )
    if exact := int(np.sum(panel.rows.of("variance") == 0)):
        notes.append(f"{exact:,} estimate(s) have a sampling variance of 0, and count as exact.")
    if panel.spec.census_time is not None:
        notes.append(f"The series starts from a census in {panel.times[0]}.")
    if sizes := panel.rows.slots[panel.main_slot].sizes:
        notes.append(f"The median effective sample size is {np.nanmedian(sizes.n):.4g}.")
        if sizes.design_effect is not None:
            notes[-1] += f" The median smoothed design effect is {sizes.design_effect:.3g}."
        if filled := sizes.from_periods + sizes.from_areas:
            notes.append(
                f"{filled:,} effective size(s) were filled in, where the estimate or its variance "
                f"is 0: {sizes.from_periods:,} from the area's other periods, and "
                f"{sizes.from_areas:,} from like areas."
            )
    if panel.obs.family is not None:
        notes.append(
            f"Coefficients and parameters are on the {panel.spec.scale} scale. The likelihood is a "
            "variational approximation."
        )
    elif panel.spec.scale is not None:
        notes.append(
            f"Coefficients, parameters and likelihood are on the {panel.spec.scale} scale."
        )
    return notes


def _of_parameters(solution: Solution, names: list[str], box: Array) -> Iterator[str]:
    fit, system = solution.fit, solution.system
    for i in np.flatnonzero(fit.free):
        bounded, on_edge = np.isfinite(box[1, i]), not box[0, i] < fit.params[i] < box[1, i]
        if bounded and not solution.params_covariance[i, i] > 0:
            yield f"{names[i]} is not identified, since the variances that it acts on are 0."
        elif on_edge and bounded:
            note = (
                f"{names[i]} is at the boundary of its range; its standard error is a rough guide."
            )
            has_passing = any(isinstance(part, Independent) for part in solution.panel.components)
            if system.n_series > 1 and system.structure.is_correlation[i] and not has_passing:
                note += _ALIKE * bool(system.structure.is_own[i])
            yield note
        elif on_edge:
            by_moments = fit.method == "moments"
            cause = "its equation has no positive root" if by_moments else "the peak is there"
            note = f"{names[i]} is at the boundary of 0: {cause}."
            if i == adjusted_likelihood.position(system):
                note += " The areas' own direct estimates then get no weight."
                note += adjusted_likelihood.advice(system)
            yield note


def _of_mixing(panel: Panel, params: dict[str, float]) -> Iterator[str]:
    """BYM2's own parameters: the sum of a spatial variance and an area's own, and its share."""
    own = [part for part in panel.components if part.sharing is None]

    def variances(part: Component) -> Iterator[tuple[object, str]]:
        for symbol, name in zip(part.variances, parameter_names(part), strict=False):
            is_level = symbol == "initial" or isinstance(part, Constant) or panel.spec.time is None
            yield "level" if is_level else (type(part), symbol), name

    twins = {role: name for part in own for role, name in variances(part)}
    series = [""] if panel.layout.series is None else [f".{x}" for x in panel.layout.series]
    for part, end in product((part for part in panel.components if part.conditional), series):
        for name, twin in ((n + end, twins[r] + end) for r, n in variances(part) if r in twins):
            if (total := params.get(name, 0) + params.get(twin, 0)) > 0:
                yield (
                    f"As BYM2, {name} and {twin} are a variance of {total:.4g} with a spatial "
                    f"share of phi = {params.get(name, 0) / total:.2f}."
                )


def _of_kept_rank(panel: Panel) -> list[str]:
    """Parameters that are kept for other data keep their spatial patterns too."""
    spec, kept = panel.spec, panel.learned.spatial_rank
    moves = any(part.neighbours and not isinstance(part, Constant) for part in panel.components)
    if not moves or spec.plan == "exact" or spec.spatial_rank is not None:
        return []
    fresh = plan.spatial_rank(len(panel.areas), len(panel.times), panel.layout.n_series)
    how = f"on {fresh} smooth patterns" if fresh else "exactly"
    return [f"A new fit of these data would take the moving spatial effect {how}."] * (
        fresh != kept
    )


def of_rows(panel: Panel) -> list[str]:
    """What the rows are taken to measure, where that is not just their cells."""
    spec, kinds, notes = panel.spec, panel.layout.kinds, []
    if kinds is not None and kinds.breaks:
        when = ", ".join(map(as_text, panel.times[kinds.breaks]))
        notes.append(
            f"The method changed in {when}. The estimates are at the newest one's level, and the "
            "earlier direct ones are not."
        )
    if kinds is not None and spec.source is not None:
        notes.append(
            f"The sources are {', '.join(map(as_text, kinds.sources))}. A cell's direct estimate "
            "is that of its plainest row."
        )
    if kinds is not None and spec.bias is not None:
        notes.append(
            f"The estimates are free of the biases {', '.join(map(str, kinds.biases)) or '(none)'}."
        )
    if kinds is not None and (longest := kinds.reach.max()) > 1:
        notes.append(
            f"Some direct estimates are means of up to {longest} periods. The estimates are of "
            "single ones."
        )
    if (acf := panel.learned.estimated_acf) is not None:
        apart = "interviews" if spec.wave_lag else "periods"
        later = "fades by that factor with each further one" if len(acf) > 1 else "is 0 beyond"
        notes.append(
            f"The sampling errors of successive {apart} have an estimated correlation of "
            f"{acf[0]:.2f}, which {later}."
        )
    if spec.exog_se:
        notes.append(f"The figures allow for the errors of {', '.join(spec.exog_se)}.")
    return notes
