"""The oldest ages of a raw table, where most years have no deaths or nobody alive.

Parameters of their own would rest on a few cells and send forecasts anywhere. So they take no part in the fit. They
follow the last well-observed age along a logistic curve, scaled by their own deaths as far as those can be believed.
"""

import numpy as np
from scipy import special

from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints

YOUNGEST_THIN_AGE = 90
_FEWEST_DEATHS = 10.0  # a year, for an age above 100
_PRIOR_DEATHS = 10.0  # the curve counts as much as this many deaths
_SLOPE = 0.1


def find_leaders(panel: Panel, listed: Bools) -> Ints:
    """For each population and age, the position of the age that it follows: its own, unless it is thin.

    `listed` marks the ages that had rows in `X`, with or without exposure.
    """
    own = np.arange(len(panel.ages))
    n_years = (panel.rate > 0).sum(axis=-1)
    typical = np.array([np.median(row[row > 0]) if row.any() else np.inf for row in n_years])
    solid = n_years >= np.where(panel.ages > 100, 1.0, 0.8) * typical[:, None]
    if panel.noise.has_exposure:
        years_covered = (panel.rate > 0) @ panel.periods.width
        solid &= (panel.ages <= 100) | (panel.deaths.sum(axis=-1) >= _FEWEST_DEATHS * years_covered)
    solid = np.where(panel.ages < YOUNGEST_THIN_AGE, panel.observed.any(axis=-1), solid)
    last = np.where(solid, own, 0).max(axis=1, keepdims=True)
    follows = (own > last) & (panel.ages[last] >= YOUNGEST_THIN_AGE - 5) & (listed | (panel.ages[last] >= 100))
    return np.where(follows, last, own)


def is_follower(leaders: Ints) -> Bools:
    return leaders != np.arange(leaders.shape[1])


def without_followers(panel: Panel, leaders: Ints) -> Panel:
    return panel.only(~is_follower(leaders)[..., None])


def from_leaders(values: Floats, leaders: Ints) -> Floats:
    """Give each age its leader's row of (population, age, year) values."""
    return np.take_along_axis(values, leaders[..., None], axis=1)


def follow(log_rate: Floats, mid_ages: Floats, leaders: Ints) -> Floats:
    """Continue the log rates from each leader to its followers."""
    distance = (mid_ages - mid_ages[leaders])[..., None]
    start = from_leaders(log_rate, leaders)
    curve = special.log_expit(special.logit(np.minimum(np.exp(start), 0.99)) + _SLOPE * distance)
    return np.where(distance > 0, np.maximum(curve, start), log_rate)


def own_levels(panel: Panel, followed: Floats, leaders: Ints) -> Floats:
    """How far each follower's log rates lie above the curve; 0 at the other ages."""
    if panel.noise.has_exposure:
        deaths, expected = (np.nansum(panel.exposure * rate, axis=-1) for rate in (panel.rate, np.exp(followed)))
        level = np.log((deaths + _PRIOR_DEATHS) / (expected + _PRIOR_DEATHS))
    else:
        gaps = np.nansum((panel.log_rate - followed) * panel.observed, axis=-1)
        level = gaps / (panel.observed.sum(axis=-1) + _PRIOR_DEATHS)
    return np.where(is_follower(leaders), level, 0)
