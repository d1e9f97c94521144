"""What a component is: a law over time, its parameters, and who shares it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from sae_ssm.exceptions import SpecificationError, check_choice, check_count
from sae_ssm.linalg import Array


class Law:
    r"""How a component's series moves over time, through a vector of m unobserved states.

    .. math:: c_t = h' s_t, \qquad s_{t+1} = G s_t + \eta_t, \qquad \mathrm{Var}(\eta_t) = Q

    Parameters
    ----------
    transition : array_like
        G, which is m x m, or a number if there is one state.
    noise : array_like
        Q, the covariance of a step's noise.
    initial : array_like, optional
        The covariance of the first state. By default, the one that then stays the same over time.
    design : array_like, optional
        h. By default the series is the first state.
    diffuse : sequence of int, optional
        The positions of states whose first values are estimated like coefficients, with nothing
        assumed of them. Only for a component that all areas share.
    """

    def __init__(
        self,
        transition: Any,
        noise: Any,
        initial: Any = None,
        design: Any = None,
        diffuse: Sequence[int] = (),
    ) -> None:
        self.transition = np.array(transition, float, ndmin=2)
        self.noise = np.array(noise, float, ndmin=2)
        size = len(self.transition)
        if not self.transition.shape == self.noise.shape == (size, size):
            raise SpecificationError(
                f"A Law's transition and noise must be square and of one size, not "
                f"{self.transition.shape} and {self.noise.shape}."
            )
        if initial is None:
            if np.abs(np.linalg.eigvals(self.transition)).max() >= 1:
                raise SpecificationError(
                    f"The transition {self.transition.tolist()} is not stationary. Give the Law an "
                    "initial= covariance, or narrow the range of its parameters."
                )
            initial = solve_discrete_lyapunov(self.transition, self.noise)
        self.initial = np.array(initial, float, ndmin=2)
        self.design = np.eye(1, size)[0] if design is None else np.array(design, float, ndmin=1)
        self.diffuse = list(diffuse)
        if self.initial.shape != (size, size) or self.design.shape != (size,):
            raise SpecificationError(f"A Law's initial and design must be for {size} state(s).")


@dataclass(frozen=True)
class Parameter:
    """A parameter that is not a variance.

    Parameters
    ----------
    lower, upper : float
        The finite ends of the open range within which it is estimated.
    starts : tuple of float, optional
        Where the search begins. By default, at three points across the range.
    closed : bool
        False if the law holds beyond the range too, so that any value can be given.
    """

    lower: float
    upper: float
    starts: tuple[float, ...] = ()
    closed: bool = True

    def __post_init__(self) -> None:
        if not -np.inf < self.lower < self.upper < np.inf:
            raise SpecificationError(f"{self} needs finite ends, the lower one first.")
        if not self.starts:
            points = self.lower + (self.upper - self.lower) * np.array([0.8, 0.5, 0.1])
            object.__setattr__(self, "starts", tuple(points.tolist()))

    @property
    def box(self) -> tuple[float, float]:
        """The ends that a fit may reach."""
        margin = self.closed * (self.upper - self.lower) / 2000
        return self.lower + margin, self.upper - margin

    @property
    def valid(self) -> tuple[float, float]:
        return (self.lower, self.upper) if self.closed else (-np.inf, np.inf)


class Component(ABC):
    """The base class of the components. A subclass names its parameters and writes its `law`.

    Parameters
    ----------
    by : str, optional
        A column of regions. The areas of a region share one series.
    shared : bool
        All areas share one series. With no option, each area has its own.
    neighbours : bool or graph
        Each area has a series, correlated with its neighbours' by a simultaneous autoregression
        with the parameter ``sar``. True takes the graph from the model's ``neighbours=``.
    conditional : bool
        With `neighbours`, a scaled conditional autoregression instead, which has no parameter. If
        the areas have no component of their own, they get one with the same law. That makes BYM2.
    rank : int, optional
        With `neighbours`, approximate the series by a weighted sum of this many fixed maps: those
        that vary most smoothly between neighbours. It saves time where there are many areas.
    name : str, optional
        What the component is called in parameters and tables.

    Attributes
    ----------
    variances : tuple of str
        The arguments of `law` in which its noise and initial covariance are linear, and on which
        nothing else depends. By default there is one, ``sigma2``.
    nonlinear : dict of Parameter
        Its other arguments.

    Notes
    -----
    A component called n has the parameters ``sigma2.n``, ``sigma2.n.<other variance>`` and
    ``<nonlinear>.n``. Its attributes are saved with a model, so keep them to plain values.
    """

    variances: tuple[str, ...] = ("sigma2",)
    nonlinear: Mapping[str, Parameter] = {}
    by: Any = None
    shared: bool = False
    neighbours: Any = False
    conditional: bool = False
    rank: int | None = None
    name: str | None = None

    def __init__(
        self,
        *,
        by: Any = None,
        shared: bool = False,
        neighbours: Any = False,
        conditional: bool = False,
        rank: int | None = None,
        name: str | None = None,
    ) -> None:
        spatial = neighbours is not False and neighbours is not None
        if (by is not None) + bool(shared) + spatial > 1:
            raise SpecificationError("Give a component one of by=, shared=True and neighbours=.")
        if rank is not None:
            check_count("rank", rank, 2)
        check_choice("conditional", conditional, (False, True))
        if not spatial and (conditional or rank is not None):
            which = "conditional" if conditional else "rank"
            raise SpecificationError(f"{which}= is for a component with neighbours=.")
        if by is not None and not isinstance(by, str):
            raise SpecificationError(
                "by= names one column of the data. For nested regions, add a component for each."
            )
        self.by, self.shared, self.name = by, shared, name
        self.neighbours, self.rank = neighbours if spatial else False, rank
        if conditional:
            self.conditional = True

    @abstractmethod
    def law(self, *args: Any, **params: Any) -> Law:
        """The law at these values of `variances` and `nonlinear`, which are passed by name."""

    @property
    def label(self) -> str:
        """The law's part of a default name."""
        return type(self).__name__.lower()

    @property
    def sharing(self) -> Any:
        """None for an area's own component; otherwise equal for those that the same areas share."""
        if self.neighbours is not False:
            return ("neighbours",)
        return ("by", self.by) if self.by is not None else ("shared",) if self.shared else None

    @property
    def has_sar(self) -> bool:
        """Whether it is a simultaneous autoregression between neighbours."""
        return bool(self.neighbours) and not self.conditional

    def ranges(self, horizon: int) -> Mapping[str, Parameter]:
        """`nonlinear`, for a panel whose last period is `horizon` steps after its first."""
        return self.nonlinear

    def per_step(self, symbol: str) -> int | None:
        """The power of the time step to which a parameter is proportional, if there is one."""
        return None

    def growth(self, symbol: str, horizon: int) -> float:
        """How many times more a unit of this variance matters than one of a random walk's."""
        return 1.0

    def check(self, sampled: Array) -> None:  # noqa: B027
        """Raise an error if the steps that have estimates cannot determine this component."""

    def among(self, peers: Sequence[Component], census: bool) -> Self:
        """This component in a sum, where `peers` are those that the same areas share."""
        return self

    def changed(self, **attributes: Any) -> Self:
        """A copy with other attributes."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def __add__(self, other: Any) -> Sum:
        return Sum([self]).__add__(other)

    def __radd__(self, other: Any) -> Sum:
        return Sum([self]).__radd__(other)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and repr(vars(self)) == repr(vars(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        kind = type(self)
        given = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not getattr(kind, name, None) and not name.startswith("_")
        )
        return f"{kind.__name__}({', '.join(given)})"


class Sum:
    """Components added together: what ``+`` returns. Iterating over it gives the components."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = tuple(components)

    def __iter__(self) -> Iterator[Component]:
        return iter(self.components)

    def __len__(self) -> int:
        return len(self.components)

    def __add__(self, other: Any) -> Sum:
        if isinstance(other, Component | Sum):
            return Sum([*self, *(other if isinstance(other, Sum) else [other])])
        return NotImplemented

    def __radd__(self, other: Any) -> Sum:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self.components == other.components

    def __hash__(self) -> int:
        return hash(self.components)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self))
