"""An open age group in a model of age, period and cohort terms.

Its members are of many ages and many years of birth. As one age its high rate would pass for a steep age slope, and as
one cohort for a cohort effect. So it takes no part in the fit. It moves with the oldest closed group and with the mean
effect of the cohorts in it, and has a level and a trend of its own.
"""

from dataclasses import dataclass

import numpy as np

from skmort._core.noise import HALF_A_DEATH
from skmort._core.typing import Floats
from skmort.forecasting.classical._surface import Grid


@dataclass(frozen=True)
class OpenGroup:
    position: int  # among the panel's ages
    ages: Floats  # of its members
    leverages: Floats
    level: float = 0.0
    trend: float = 0.0
    centre: float = 0.0  # the year at which the level holds

    def departure(self, years: Floats) -> Floats:
        """How far its log rates lie above what the closed groups give it."""
        return self.level + self.trend * (years - self.centre)


def fit_departure(row: Grid, years: Floats, offset: Floats) -> tuple[float, float, float]:
    """The level, trend and centre of a straight line through one age's log rates, less `offset`."""
    seen = row.weight > 0
    response, weight, years, offset = row.response[seen], row.weight[seen], years[seen], offset[seen]
    centre = float(np.average(years, weights=weight))
    has_trend = np.count_nonzero(response if row.poisson else weight) >= 3
    design = np.column_stack([np.ones(len(years)), (years - centre) * has_trend])

    def least_squares(values: Floats, weights: Floats) -> Floats:
        return np.linalg.lstsq(design * np.sqrt(weights)[:, None], values * np.sqrt(weights), rcond=None)[0]

    if not row.poisson:
        level, trend = least_squares(response - offset, weight)
        return level, trend, centre
    deaths, expected = weight * response, weight * np.exp(offset)
    if not deaths.any():
        return float(np.log(HALF_A_DEATH / expected.sum())), 0.0, centre
    line = np.array([np.log(deaths.sum() / expected.sum()), 0.0])
    for _ in range(25):  # Newton's method on the Poisson likelihood
        mean = expected * np.exp(design @ line)
        line = line + least_squares(deaths / mean - 1, mean)
    return line[0], line[1], centre
