"""The limits of a funnel: those of chance, or with a spread between the true ratios."""

import numpy as np
from scipy import optimize, special

from skmort._core.noise import quotient
from skmort._core.typing import Floats

_CLIPPED = 1.5  # standard deviations; a point beyond counts as if it were there
_NO_SPREAD = 1e-5
_WIDEST = 3.0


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


def _clipped_squares(chance: Floats) -> Floats:
    """The integral of a normal score's clipped square, up to the quantile `chance`."""
    inner = np.clip(chance, special.ndtr(-_CLIPPED), special.ndtr(_CLIPPED))
    score = special.ndtri(inner)
    tail = special.ndtr(-_CLIPPED)
    of_inner = (special.chdtr(3, _CLIPPED**2) + np.sign(score) * special.chdtr(3, score**2)) / 2
    return of_inner + _CLIPPED**2 * (chance - inner + tail)


def spread_of_ratios(deaths: Floats, expected: Floats) -> float:
    """The standard deviation of the true ratios about 1, by Huber's scale, which outliers cannot inflate."""

    def surplus(spread: float) -> float:
        size = spread**-2
        chance = 1 / (1 + expected * spread**2)
        below = np.where(deaths > 0, special.betainc(size, np.maximum(deaths, 1e-9), chance), 0)
        above = special.betainc(size, deaths + 1, chance)
        # A count spans a range of normal scores, which is wide where few deaths are expected.
        squares = quotient(_clipped_squares(above) - _clipped_squares(below), above - below)
        squares = np.where(above - below > 1e-9, squares, np.minimum(special.ndtri(above) ** 2, _CLIPPED**2))
        return float(squares.mean() - _clipped_squares(np.ones(1))[0])

    trials = np.geomspace(_NO_SPREAD, _WIDEST, 30)
    surpluses = np.array([surplus(trial) for trial in trials])
    if (surpluses > 0).all():  # no spread explains it all
        return float(trials[surpluses.argmin()])
    enough = (surpluses <= 0).argmax()
    return float(optimize.brentq(surplus, trials[enough - 1], trials[enough])) if enough else 0.0
