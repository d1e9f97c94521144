"""Every rule that depends on size, with its reason.

A *shortcut* can change a result. A fit's summary lists those that it took, and ``plan="exact"``
takes none. The other rules choose between ways to the same answer, or bound the work of a check.
"""

from __future__ import annotations

from dataclasses import dataclass

# Shortcuts


def spatial_rank(areas: int, periods: int, series: int) -> int:
    """How many smooth patterns stand in for a spatial component that moves; 0 keeps it exact.

    Exact, a factor costs about areas ** 1.5 times the cube of a block's cells. Where that is
    several seconds, the component gets about 1,500 values, which a climb can afford.
    """
    rank = max(1500 // (periods * series), 12)
    is_costly = areas**1.5 * (periods * series) ** 3 > 1e9
    return rank if is_costly and rank < areas and periods > 1 else 0


def tries_both_autoregressions(areas: int, cells: int) -> bool:
    """Whether `select` can afford the simultaneous one too, with so many `cells` to an area."""
    return cells == 1 or areas * cells <= 2000


#: With so many areas, the likelihood of a variance of their own is about normal.
MANY_AREAS = 200
#: With so many regions, a variance that `select` puts near 0 is ruled out. With more coefficients
#: than this, only the intercept's steps stay in doubt, since each adds to every point's cost.
MANY_REGIONS, FEW_COEFFICIENTS = 30, 3
#: The most shared values of a sparse xi for which whole matrices are formed.
WHOLE_SHARED = 4000
#: With no more cells, the likelihood is flat enough for remote starts to reach other peaks.
FEW_CELLS = 1000
#: The most areas and periods on which to try the starts of a large panel.
PILOT_AREAS, PILOT_PERIODS = 3000, 80
#: How far a family's working data may still move on the link's scale, in a fit and after it.
_FITTED, _SETTLED = 1e-6, 1e-9


@dataclass(frozen=True)
class Plan:
    """How a system of these sizes is fitted."""

    exact: bool
    replicates: int
    areas: int
    periods: int
    series: int
    estimates: int
    #: The values that areas share, q, and how many parameters act on them.
    shared: int
    shared_parameters: int
    #: Whether their system is factored by its pattern.
    is_sparse: bool
    #: Whether some of those are components; spatial ones; and spatial ones that move.
    grouped: bool
    spatial: bool
    #: How many kinds of row a block holds.
    slots: int
    moving_spatial: bool
    #: Whether one is a simultaneous autoregression, which ties neighbours' neighbours too.
    simultaneous: bool

    @property
    def cells(self) -> int:
        return self.areas * self.periods * self.series * self.slots

    def _shares_over(self, count: int) -> bool:
        return self.shared > count and not self.exact

    @property
    def one_start(self) -> bool:
        """A climb costs q ** 3 a step, and a moving spatial term's derivatives are dense too."""
        return self.grouped and self._shares_over(100 if self.moving_spatial else 300)

    @property
    def remote_starts(self) -> bool:
        """Shared components multiply the starts, so they get the remote ones on less data only."""
        few = self.cells <= (FEW_CELLS // 5 if self.grouped else FEW_CELLS)
        return self.exact or (few and not self.one_start)

    @property
    def slow_series(self) -> bool:
        """So many parameters act on so many shared values that each climb takes seconds. Several
        series then get two starts, and their correlations are tried again all at once."""
        return self.shared * self.shared_parameters > 5000 and not self.exact

    @property
    def restarts(self) -> bool:
        """Whether to climb again from variances that ended at 0."""
        return not self._shares_over(1000)

    @property
    def affords_whole(self) -> bool:
        """Whether the expected information and g3 may take whole q x q matrices: for some seconds
        and a gigabyte. Beyond that they are estimated from the data, of which there are many."""
        return not self.is_sparse or self.shared <= WHOLE_SHARED

    @property
    def pilot(self) -> tuple[int, int] | None:
        """Starts are tried on every so many areas, over so many periods, if that is under half of
        the panel. 30,000 cells show a likelihood's peaks. A map, and rows of several kinds, are not
        thinned."""
        areas = min(PILOT_AREAS, 30_000 // min(self.periods * self.series, PILOT_PERIODS))
        large = self.areas >= 2 * areas or self.periods >= 2 * PILOT_PERIODS
        if self.exact or self.spatial or self.slots > 1 or self.replicates > 1 or not large:
            return None
        return max(self.areas // areas, 1), PILOT_PERIODS

    @property
    def trusts_selection(self) -> bool:
        """Whether `select` takes each step to be identified, and ends by climbing from where its
        search stopped. On fewer cells, checking and starting afresh cost little."""
        return self.cells >= 3000 and not self.exact

    @property
    def trusts_graph(self) -> bool:
        """A graph this large determines its own parameters, and would be costly to check."""
        return self.spatial and self._shares_over(400)

    @property
    def costly_sweeps(self) -> bool:
        """Each sweep of a family's working data inverts the shared system. They then go on from
        where the last ones stopped, and the search has no starts but its own."""
        return self._shares_over(300)

    @property
    def tolerances(self) -> tuple[float, float]:
        """For the working data, in a fit and after it. Each digit costs a sweep or two."""
        if not self.costly_sweeps:
            return _FITTED, _SETTLED
        return (1e-4, 1e-5) if self.shared < 1000 else (2e-3, 1e-4)

    @property
    def sweeps_between_steps(self) -> int:
        """In `select`, whose working data move little from one step to the next."""
        return 2 if self._shares_over(1000) else 10

    @property
    def trial_gain(self) -> float:
        """A model that `select` tries is climbed until a step promises less, and by that step."""
        return 0.5 if self._shares_over(3000) else 0.03

    @property
    def trial_sweeps(self) -> int:
        """The most rounds in which events or a spread may show their worth there."""
        return 4 if self._shares_over(3000) else 15

    @property
    def most_leaks(self) -> int:
        """So many errors of single areas' events go through the whole predictor, for a second's
        work at most. The rest reach only their own areas, which with many areas is nearly all."""
        return min(600, 20_000_000 // (self.cells * self.periods * self.series * self.slots))

    def shortcuts(self, climbs: bool, family: bool, selected: bool) -> list[str]:
        """What a fit left out, in words. It `climbs` unless it is by moments."""
        taken = []
        if selected and self.trusts_selection:
            taken.append("the last search went on from that of select, with no other start")
        elif climbs and (self.one_start or (family and self.costly_sweeps)):
            taken.append("the search for the parameters had one start")
        elif climbs:
            if self.series > 1 and self.slow_series:
                taken.append("the search had two starts")
            elif not self.remote_starts:
                taken.append("the search left out its remotest starts")
            taken += ["its starts were tried on a part of the panel"] * (self.pilot is not None)
            taken += ["variances of 0 got no second try"] * (not self.restarts)
        return taken + self.loosened(fitted=True) * family

    def loosened(self, fitted: bool) -> list[str]:
        used, usual = self.tolerances[not fitted], _FITTED if fitted else _SETTLED
        return [f"the working data settled to {used:g}, not {usual:g}"] * self.costly_sweeps

    @property
    def cost(self) -> int:
        """That of one likelihood, in units of about 50 nanoseconds."""
        shared = 100 * self.shared if self.is_sparse else self.shared**3 // 150
        if self.is_sparse and self.moving_spatial:
            factor = self.areas**1.5 * (self.periods * self.series) ** 3
            shared += int(factor / (5 if self.simultaneous else 20))
        return self.cells * (self.cells // self.areas) + shared + 500

    @property
    def has_costly_points(self) -> bool:
        """Whether averaging over the parameters may take the fewest points that have their mean and
        covariance. Importance sampling would take over a quarter of a second."""
        return self.cost > 30_000 and not self.exact

    @property
    def rounds_of_points(self) -> list[int]:
        """The likelihoods in each round of importance sampling, until the weights are good."""
        if self.has_costly_points:
            return [64, 64] * (self.cost < 300_000)
        cost = 0 if self.exact else self.cost
        first = 512 if cost < 1500 else 256 if cost < 8000 else 128
        return [first, first, 2 * first, 2 * first]

    def work_of_fit(self, family: bool, events: bool) -> int:
        """About so many likelihoods' `cost`, for a progress bar."""
        climbs = 9 if self.one_start or self.pilot else 30
        return self.cost * (climbs + (8 if self.costly_sweeps else 25) * family + 25 * events)

    @property
    def is_slow_to_check(self) -> bool:
        """Whether the fits that check for a rival model must do without regions and the map."""
        return self.shared > (1000 if self.is_sparse else 400)

    # Ways to the same peak

    @property
    def points_at_once(self) -> int:
        """So many that their blocks stay in the cache."""
        return max(500_000 // (self.cells * (self.cells // self.areas) + 3 * self.shared**2), 1)

    def keeps_points(self, count: int) -> bool:
        """Whether their solutions are kept for the next table: up to about 500 MB. A sparse factor
        is not, but what was taken from it is."""
        shared = self.shared * (
            10 * self.cells // self.areas if self.is_sparse else 6 * self.shared
        )
        return count * (self.cells * (self.cells // self.areas + 4) + shared) < 7e7

    @property
    def hurries(self) -> bool:
        """Whether to climb on the average information first. It is far cheaper than the expected
        one, and with so many data as good."""
        long = self.periods * self.series > 40
        return self.replicates == 1 and (self.estimates > 5000 or long or self.shared > 300)

    @property
    def climbs_together(self) -> bool:
        """Whether the later starts share each step, which pays while calls cost more than sums."""
        small = self.cells * self.periods * self.series <= 20_000 and self.shared <= WHOLE_ROOT
        return self.replicates == 1 and small and not self.hurries

    @property
    def steps_exactly(self) -> bool:
        """Whether any step can. With a sparse factor it would cost far more than the rest."""
        return not self.is_sparse

    @property
    def least_gain(self) -> float:
        """Such steps only close a share of the gap. They stop at about 0.001 standard errors."""
        return 1e-6 * self.is_sparse

    @property
    def reuses_solutions(self) -> bool:
        """Whether the solution that a climb ends on also serves the working data and the tables."""
        return self.is_sparse and self.replicates == 1

    @property
    def refines_exactly(self) -> bool:
        """Whether the few steps from a near start can afford the expected information."""
        return self.shared <= 300


# Ways to the same answer, by what was measured to be faster

#: From so many areas, a map's determinant and its solutions come from a sparse factor.
SPARSE_AREAS = 200
#: From so many entries in its average front, a factor gains from BLAS's threads.
THREADED_FRONT = 20_000
#: A term of a sparse xi with no more values has its information from a solve for each.
SMALL_TERM = 100
#: Up to so many shared values, one product with their prior's whole root beats one for each term.
WHOLE_ROOT = 64
#: A predictor keeps its areas' weights for the next table, up to so many numbers.
KEPT_WEIGHTS = 4_000_000


def filter_is_cheaper(states: int, periods: int) -> bool:
    """The Kalman smoother costs about states ** 3 a cell, and the block engine periods ** 2."""
    return periods >= 10 and 10 * states**3 < periods**2


def recursion_is_cheaper(areas: int, periods: int, states: int) -> bool:
    """A recursion's loop over the periods beats factoring the blocks only in a long series."""
    return periods >= 60 and 0 < 50 * states <= periods and areas * periods > 2000


def is_sparse(head: int, tails: int, channels: int) -> bool:
    """Whether to factor xi's system by its pattern: most of it must be in many channels."""
    return tails > max(300, head) and channels >= 16


def areas_at_once(replicates: int, periods: int, width: int, shared: int) -> int:
    """So many that their working arrays stay in the cache, yet are worth a call each."""
    per_area = replicates * periods * (periods + width)
    least = min(max(6000 // periods, shared // 8), 12_000_000 // per_area)
    return max(400_000 // per_area, least if replicates == 1 else 0, 8)


def lanes(runs: int) -> int:
    """Into how many shares to deal so many runs of areas, for as many threads at most."""
    return 4 if runs >= 16 else 1


def panels_at_once(cells: int) -> int:
    """How many draws, or periods' weights, to hold for all the cells: 16 MB of them."""
    return max(2_000_000 // cells, 1)


def replicates_at_once(cells: int) -> int:
    """A batch of the bootstrap, which has one seed whatever the number of workers."""
    return min(max(20_000 // cells, 10), 100)


# The work of the checks, which change no figure

#: So many cells settle any question about the estimates' scatter.
SCATTER_CELLS = 20_000
#: Overlap is looked for in about so many cells and periods, which takes seconds.
OVERLAP_CELLS, OVERLAP_PERIODS = 10_000, 40


def affords_residuals(cells: int, periods: int) -> bool:
    """Whether a check that runs with every fit may factor every block."""
    return cells * periods**2 < 2e9
