"""The limits of a funnel: those of chance, or with a spread between the true ratios."""

import numpy as np
from scipy import optimize, special

from skmort._core.typing import Floats

_CLIPPED = 1.5  # standard deviations; a point beyond counts as if it were there
_CLIPPED_MEAN_SQUARE = special.chdtr(3, _CLIPPED**2) + _CLIPPED**2 * special.chdtrc(1, _CLIPPED**2)
_NO_SPREAD, _WIDEST = 1e-5, 3.0


def ratio_limits(expected: Floats, level: float, spread: float = 0.0) -> Floats:
    """Spiegelhalter's: the quantiles of the count, interpolated between whole numbers so that the funnel is smooth.

    The count is Poisson, or negative binomial if the true ratios have a standard deviation `spread`.
    """
    from scipy.stats import nbinom, poisson

    tails, mean = np.array([1 - level, 1 + level]) / 2, expected[:, None]
    count = nbinom(spread**-2, 1 / (1 + mean * spread**2)) if spread else poisson(mean)
    deaths = count.ppf(tails)
    deaths = deaths - (count.cdf(deaths) - tails) / count.pmf(deaths)
    return np.maximum(deaths, mean * [0, 1]) / mean


def spread_of_ratios(deaths: Floats, expected: Floats) -> float:
    """The standard deviation of the true ratios about 1, by Huber's scale, which outliers cannot inflate."""

    def surplus(spread: float) -> float:
        size, chance = spread**-2, 1 / (1 + expected * spread**2)
        below = np.where(deaths > 0, special.betainc(size, np.maximum(deaths, 1e-9), chance), 0)
        scores = special.ndtri((below + special.betainc(size, deaths + 1, chance)) / 2)
        return float(np.mean(np.minimum(scores**2, _CLIPPED**2)) - _CLIPPED_MEAN_SQUARE)

    if surplus(_NO_SPREAD) <= 0:
        return 0.0
    trials = np.geomspace(_NO_SPREAD, _WIDEST, 30)
    enough = next((i for i, trial in enumerate(trials) if surplus(trial) <= 0), None)
    if enough is None:
        raise ValueError("The ratios lie too far from 1 for any overdispersion. Use a model that fits these rows.")
    return float(optimize.brentq(surplus, trials[enough - 1], trials[enough]))
