"""The warning for a model that takes every year as it is, when its first or last year is a shock."""

from collections.abc import Callable

import numpy as np

from skmort._core.messages import listing, warn
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort.forecasting.shocks._chances import can_show_shocks, find_chances, find_changes
from skmort.forecasting.shocks._levels import level_of_deaths, level_of_rates

_PLAIN_ODDS = 3.0  # for one of two populations; among many, one is sure to stand out by chance
_SUDDEN = 3.0  # standard deviations
_NEAR_AN_END = 6  # years
_WITHOUT_NOISE = 1e6


def warn_of_shocks_at_the_ends(panel: Panel) -> None:
    """A trend rests most on its first and last year, and a forecast starts from the last."""
    if not can_show_shocks(panel.periods):
        return
    level, precision = _levels(panel)
    seen = precision > 0
    # The chances take as long as a small fit, so they are found only after a sudden change.
    changes, rank = find_changes(panel.years, level, precision), np.cumsum(seen, axis=1)
    is_near = (rank <= _NEAR_AN_END + 1) | (rank > rank[:, -1:] - _NEAR_AN_END)
    is_sudden = changes.departure**2 > _SUDDEN**2 * (changes.variance + changes.noise)
    if not len(suspects := np.flatnonzero((is_sudden & is_near[:, 1:]).any(axis=1))):
        return

    chances = find_chances(panel.periods, level[suspects], precision[suspects]).shock
    for suspect, every_chance in zip(suspects.tolist(), chances, strict=True):
        chance, years = every_chance[seen[suspect]], panel.periods.start[seen[suspect]]
        odds = _PLAIN_ODDS * (max(len(panel.populations) / 2, 1) if suspect else 1)
        for end, order in (("end", slice(None, None, -1)), ("start", slice(None))):
            if chance[order][0] > odds / (1 + odds):
                run = np.sort(years[order][np.logical_and.accumulate(chance[order] > 0.5)])
                whose = panel.describe(suspect - 1) if suspect else ""
                warn(
                    f"Mortality{whose} is far out of line in {listing(run)}. The model takes that for the ordinary "
                    f"{end} of its trend, which distorts the forecast. Set shock_years='auto', or name the years. If "
                    "they are no shock, set shock_years=[]."
                )
                return


def _levels(panel: Panel) -> tuple[Floats, Floats]:
    """Each year's level and its precision: first of all populations together, and then of each."""
    surfaces: tuple[Floats, Floats]
    find: Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
    if panel.noise.has_exposure:
        find, surfaces = level_of_deaths, (panel.deaths, panel.exposure)
    else:
        find, surfaces = level_of_rates, (panel.log_rate, _WITHOUT_NOISE * panel.observed)
    together = find(panel.years, *(own.reshape(1, -1, len(panel.years)) for own in surfaces))
    level, precision = map(np.vstack, zip(together, find(panel.years, *surfaces), strict=True))
    return level, precision
