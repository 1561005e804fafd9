"""Members of a family whose data cover different years.

Outside a member's own years, the family's mean is the history of the others. That holds movements of theirs which say
nothing of this member. So the family's layer is fitted once for each calendar, with room for such foreign movements.
"""

from dataclasses import replace

import numpy as np

from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._index import interpolate
from skmort.forecasting._prior import ALONE, Basis
from skmort.forecasting.shocks._jumps import Jumps

# How the mean of one half of a family strays from that of the whole. It is generous, as other times are also other
# conditions, but leaves a short member the others' lasting trend.
_FOREIGN = replace(ALONE.scaled(3), common_trend=0.02)
_LATER = 6.0  # its further factor after the member's last year, where it would go straight into the forecast
_MOST_ABSENT = 0.99
_SHORT_GAP = 5  # years; a member counts as present in one


def find_calendars(panel: Panel) -> tuple[Bools, Ints]:
    """The distinct calendars (calendar, year), and the position of each population's among them."""
    seen, years = panel.observed.any(axis=1), panel.years
    previous = np.maximum.accumulate(np.where(seen, years, -np.inf), axis=1)
    following = np.minimum.accumulate(np.where(seen, years, np.inf)[:, ::-1], axis=1)[:, ::-1]
    calendars, position = np.unique(following - previous <= _SHORT_GAP, axis=0, return_inverse=True)
    return calendars, position.ravel()


def foreign_movements(calendar: Bools, basis: Basis, years: Floats, absent: Floats, jumps: Jumps) -> Floats:
    """Their covariance (wave, year, year), which is 0 in the calendar's own years.

    `absent` is the share of the family that is missing each year, and `jumps` are those of all its years.
    """
    identity = np.eye(len(years))
    beyond_own = identity - interpolate(years[calendar], identity[:, calendar], years).T
    adding_up = beyond_own @ np.tri(len(years), len(years) - 1, -1)

    absent = np.minimum(absent, _MOST_ABSENT) * ~calendar
    scale = np.sqrt(absent / (1 - absent))  # the fewer remain, the further their mean strays
    scale *= np.where(years > years[calendar][-1], 1 + _LATER * absent, 1)
    straying = adding_up * np.maximum(scale[1:], scale[:-1]) @ np.diff(identity, axis=0)
    since = years - years[-1]
    drifts = straying @ _FOREIGN.over_years(basis.lasting, since, since) @ straying.T
    sudden = np.outer(~calendar, ~calendar) * jumps.of_shocks(years) + beyond_own @ jumps.of_steps(years) @ beyond_own.T
    return drifts + np.multiply.outer(basis.jump_shares, sudden)
