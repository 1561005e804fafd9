"""Members of a family whose data cover different years.

Outside a member's own years, the family's mean is the history of the others. That holds movements of theirs which say
nothing of this member. So the family's layer is fitted once for each calendar, with room for such foreign movements.
"""

from dataclasses import dataclass, replace

import numpy as np

from skmort._core.cells import Periods
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._index import interpolate
from skmort.forecasting._prior import ALONE, Basis
from skmort.forecasting.shocks._jumps import Jumps

# How the mean of one half of a family strays from that of the whole. It is generous, as other times are also other
# conditions, but leaves a short member the others' lasting trend.
_FOREIGN = replace(ALONE.scaled(3), common_trend=0.02)
_LATER = 6.0  # its further factor after the member's last year, where it would go straight into the forecast
_MOST_ABSENT = 0.9
_NATION = 20_000  # deaths a year; a far smaller population is taken to be a part of its larger kin
_ENOUGH_YEARS = 12  # with fewer of its own, a member has nothing better than the others' past
_FOREIGN_ROOM = 0.25  # of a shock's usual room, whose margin would stay in a member's interval where it has no data
_SHORT_GAP = 5  # years; a member counts as present in one


def find_calendars(panel: Panel) -> tuple[Bools, Ints]:
    """The distinct calendars (calendar, year), and the position of each population's among them."""
    seen, years = panel.has_year, panel.years
    previous = np.maximum.accumulate(np.where(seen, years, -np.inf), axis=1)
    following = np.minimum.accumulate(np.where(seen, years, np.inf)[:, ::-1], axis=1)[:, ::-1]
    calendars, position = np.unique(following - previous <= _SHORT_GAP, axis=0, return_inverse=True)
    return calendars, position.ravel()


def needs_history(panel: Panel, precision: Floats) -> bool:
    """Whether populations with this `precision` (population, age, year) are too short or small to do without kin."""
    seen = precision.any(axis=(0, 1))
    n_years = panel.periods.width[seen].sum()
    return bool(n_years < _ENOUGH_YEARS or precision.sum() / n_years < _NATION * len(precision))


def absent_shares(panel: Panel, precision: Floats, members: Ints) -> Floats:
    """By year, the share of some populations that is missing. Nations count about alike, and parts for little."""
    by_year = precision[members].sum(axis=1) / panel.periods.width
    deaths = by_year.sum(axis=1) / (by_year > 0).sum(axis=1)
    weight = deaths / (deaths + _NATION)
    # Two may be the sexes of one place. More small areas than that make up no rival to their nation.
    missing = np.sort(weight[:, None] * (by_year == 0), axis=0)[-2:].sum(axis=0)
    return missing / (missing + weight @ (by_year > 0))


@dataclass(frozen=True)
class Outlook:
    """A family's years as the members with one calendar see them."""

    years: Floats
    is_own: Bools
    strangeness: Floats  # how far the family's mean may stray: 0 in own years, and 1 if half of it is missing

    @classmethod
    def of(cls, periods: Periods, is_own: Bools, absent: Floats) -> "Outlook":
        years, absent = periods.middle, np.minimum(absent, _MOST_ABSENT) * ~is_own
        experience = min(periods.width[is_own].sum() / _ENOUGH_YEARS, 1) ** 2
        factor = np.where(years > years[is_own][-1], 1 + _LATER * absent, experience)
        return cls(years, is_own, factor * absent / (1 - absent))

    @property
    def inherited(self) -> Floats:
        """By year, the share of the others' jump that is taken to have hit these members too."""
        return 1 / (1 + self.strangeness**2)

    def split(self, jumps: Jumps) -> tuple[Jumps, Jumps]:
        """The room for the family's jumps in two parts: that of its layer, and the foreign one."""
        # A step on the way into an own year, or before one, may be no more than a member coming or going.
        is_own_step = self.is_own & np.roll(self.is_own, 1)
        is_later = self.years > self.years[self.is_own][-1]
        of_steps = np.where(is_later, self.inherited**2, is_own_step)
        shocks = jumps.shock_variance * np.where(self.is_own, 1, _FOREIGN_ROOM)
        return (
            Jumps(jumps.chance, shocks * self.inherited, jumps.step_variance * of_steps),
            Jumps(jumps.chance, shocks * (1 - self.inherited), jumps.step_variance * (1 - of_steps)),
        )

    def foreign(self, basis: Basis, jumps: Jumps) -> Floats:
        """The covariance (wave, year, year) of the movements that belong to no layer. It is 0 in own years."""
        years, identity = self.years, np.eye(len(self.years))
        beyond_own = identity - interpolate(years[self.is_own], identity[:, self.is_own], years).T
        adding_up = beyond_own @ np.tri(len(years), len(years) - 1, -1)
        scale = np.maximum(self.strangeness[1:], self.strangeness[:-1])
        straying = adding_up * scale @ np.diff(identity, axis=0)
        since = years - years[-1]
        drifts = straying @ _FOREIGN.over_years(basis.lasting, since, since) @ straying.T

        rest = self.split(jumps)[1]
        sudden = rest.of_shocks(years) + beyond_own @ rest.of_steps(years) @ beyond_own.T
        return drifts + np.multiply.outer(basis.jump_shares, sudden)
