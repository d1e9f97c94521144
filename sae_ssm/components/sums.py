"""From ``effects=`` to the named components of a model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from sae_ssm.components.calendar import Seasonal, Trend
from sae_ssm.components.component import Component, Law, Sum
from sae_ssm.components.laws import AR1, Constant, Independent, RandomWalk
from sae_ssm.exceptions import SpecificationError, check_choice

#: The sums that the papers name.
EFFECTS = {
    "independent": Sum([Independent()]),
    "random_walk": Sum([RandomWalk()]),
    "rao_yu": Constant() + AR1(),
    "dynamic": Sum([AR1(stationary=False)]),
}


def as_sum(effects: Any) -> Sum:
    if isinstance(effects, str):
        check_choice("effects", effects, EFFECTS)
        return EFFECTS[effects]
    parts = list(effects) if isinstance(effects, Sum | list | tuple) else [effects]
    if not parts or not all(isinstance(part, Component) for part in parts):
        raise SpecificationError(
            f"effects={effects!r} must be one of {', '.join(map(repr, EFFECTS))}, or a sum of "
            "sae_ssm.components such as Constant() + AR1(), with their brackets."
        )
    return Sum(parts)


def expand(
    effects: Sum,
    regions: Sequence[Any],
    neighbours: bool,
    over_time: bool,
    census: bool,
    sized: bool,
    conditional: bool,
) -> Sum:
    """The components that a model's keywords stand for, added to its own."""
    parts = list(effects)
    if neighbours and not any(part.neighbours for part in parts):
        own = [
            i
            for i, p in enumerate(parts)
            if p.sharing is None and (isinstance(p, Constant) or not over_time)
        ]
        # Sizes need an area's own component, as does the conditional autoregression.
        if own and (conditional or (sized and sum(p.sharing is None for p in parts) == 1)):
            parts.append(Constant(neighbours=True, name="spatial"))
        elif own:  # the spatial Fay-Herriot model, and the constant effect of the space-time one
            parts[own[0]] = parts[own[0]].changed(neighbours=True)
        else:
            parts.append(RandomWalk(neighbours=True, name="spatial"))
    if conditional:
        parts = [part.changed(conditional=True) if part.neighbours else part for part in parts]
    for name in regions:
        if not any(part.by == name for part in parts):
            parts += [Constant(by=name)] * (not census) + [RandomWalk(by=name)] * over_time
    return _mixed(parts, over_time)


def _alone(part: Component) -> Component:
    """An area's own component with the law of a spatial one."""
    own = part.changed(neighbours=False, name=None, rank=None)
    vars(own).pop("conditional", None)
    return own


def _mixed(parts: list[Component], over_time: bool) -> Sum:
    """With an independent part for each conditional autoregression that has none."""
    for part in [part for part in parts if part.conditional]:
        own = [p for p in parts if p.sharing is None]
        if over_time and isinstance(part, Constant):
            own = [p for p in own if isinstance(p, Constant | RandomWalk)]
        elif over_time:
            own = [p for p in own if not isinstance(p, Constant)]
        if not own:
            parts.insert(parts.index(part), _alone(part))
    return Sum(parts)


def with_calendar(effects: Sum, trend: bool, period: int, shared: bool) -> Sum:
    """With a trend and a season, each in a part that is `shared` and the areas' departures.

    The shared slope is damped, which has a fixed slope and a freely drifting one as its two ends.
    """
    options = [{"shared": True}] * shared + [{}]
    wanted: list[Component] = [Trend(damped=bool(option), **option) for option in options if trend]
    wanted += [Seasonal(period, **option) for option in options if period > 1]
    present = {(type(part), part.sharing) for part in effects}
    return effects + Sum([part for part in wanted if (type(part), part.sharing) not in present])


def reduced(effects: Sum, rank: int) -> Sum:
    """With the spatial components that move held to `rank` smooth patterns.

    Those leave out the differences between neighbours, so the areas get a component of their own
    with the same law, if they have none that moves.
    """
    parts: list[Component] = []
    has_own = any(p.sharing is None and not isinstance(p, Constant) for p in effects)
    for part in effects:
        if part.neighbours and part.rank is None and not isinstance(part, Constant):
            parts += [_alone(part)] * (not has_own)
            part, has_own = part.changed(rank=rank), True
        parts.append(part)
    return Sum(parts)


def resolve(effects: Sum, census: bool) -> list[Component]:
    """Each component adapted to its peers, checked, and with a name."""
    parts = [
        part.among([p for p in effects if p is not part and p.sharing == part.sharing], census)
        for part in effects
    ]
    own = [p for p in parts if p.sharing is None]
    # A spatial component is named as an area's own, unless the area has one of its kind.
    kinds = {isinstance(p, Constant) for p in own}
    own += [p for p in parts if p.neighbours and isinstance(p, Constant) not in kinds]
    plain = [p for p in own if isinstance(p, Independent | RandomWalk | AR1)]
    named = []
    for part in parts:
        name = part.label
        if not any(part is p for p in own):
            owner = part.by or ("shared" if part.shared else "spatial")
            name = owner if isinstance(part, Constant) else f"{owner}.{name}"
        elif isinstance(part, Constant):
            name = "area"
        elif len(plain) == 1 and part is plain[0]:
            name = "effect"
        named.append(part.changed(name=part.name or name))
    names = Counter([str(part.name) for part in named]) | Counter(
        sum(map(parameter_names, named), [])
    )
    for name in (name for name, count in names.items() if count > 1):
        raise SpecificationError(
            f"Two components of {effects} are both called {name!r}. Drop one, or give it a name=."
        )
    for part in named:
        if not type(part).__module__.startswith("sae_ssm."):
            _check_law(part)
    return named


def parameter_names(part: Component) -> list[str]:
    """The variances, then the rest."""
    own = "sigma2" if part.name == "effect" else f"sigma2.{part.name}"
    variances = [f"sigma2.{part.name}" if v == "sigma2" else f"{own}.{v}" for v in part.variances]
    others = [*part.nonlinear, *["sar"] * part.has_sar]
    return variances + [f"{symbol}.{part.name}" for symbol in others]


def _check_law(part: Component) -> None:
    """A user's law must be what the engines take it for."""
    kind, count = type(part).__name__, len(part.variances)
    others = {symbol: value.starts[0] for symbol, value in part.nonlinear.items()}

    def at(values: Any) -> Law:
        law = part.law(**dict(zip(part.variances, values, strict=True)), **others)
        if not isinstance(law, Law):
            raise SpecificationError(f"{kind}.law must return a Law, not {type(law).__name__}.")
        return law

    if not count:
        raise SpecificationError(f"{kind} needs at least one name in its variances.")
    weights = 2.0 + np.arange(count)
    units, mixed = [at(row) for row in np.eye(count)], at(weights)
    for name in ("transition", "design", "noise", "initial"):
        parts, found = np.array([getattr(law, name) for law in units]), getattr(mixed, name)
        linear = name in ("noise", "initial")
        if not np.allclose(found, np.tensordot(weights, parts, 1) if linear else parts):
            rule = "be linear in" if linear else "not depend on"
            raise SpecificationError(
                f"The {name} of {kind}.law must {rule} {', '.join(part.variances)}. List any other "
                "parameter in nonlinear."
            )
        if linear and (not np.allclose(found, found.T) or np.linalg.eigvalsh(parts).min() < -1e-9):
            raise SpecificationError(f"The {name} of {kind}.law is not a covariance matrix.")
    if mixed.diffuse and not part.shared:
        raise SpecificationError(f"{kind} has diffuse states, so it needs shared=True.")
