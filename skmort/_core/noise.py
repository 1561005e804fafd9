"""How an observed rate scatters about a model's: the Poisson noise of its deaths, and the model's own miss."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from skmort._core.typing import Bools, Floats

HALF_A_DEATH = 0.5  # stands for none wherever a logarithm is needed
_NORMAL_FROM = 1e7  # expected deaths beyond which SciPy's Poisson quantile is slow and the normal one exact enough


def unit_deviance(observed: Floats, expected: Floats) -> Floats:
    """Each row's Poisson deviance."""
    return 2 * special.kl_div(observed, expected)


def sampling_variance(expected_deaths: Floats) -> Floats:
    """The mean square of log(deaths / expected) under Poisson noise, with half a death for none."""
    log_mean, scaled = _sampling_variance_table()
    expected_deaths = np.maximum(expected_deaths, np.exp(log_mean[0]))
    return np.interp(np.log(expected_deaths), log_mean, scaled) / expected_deaths


@cache
def _sampling_variance_table() -> tuple[Floats, Floats]:
    # The textbook 1 / expected is off by a third at 5 deaths, which would be mistaken for a miss of the model.
    mean, deaths = np.geomspace(1e-3, 1e3, 120)[:, None], np.arange(1300.0)
    probability = np.exp(special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1))
    mean_square = (probability * np.log(np.maximum(deaths, HALF_A_DEATH) / mean) ** 2).sum(axis=1)
    return np.log(mean[:, 0]), mean_square * mean[:, 0]


def age_kernel(ages: Floats, bandwidth: float | Floats) -> Floats:
    """Gaussian weights: row i says how much each age counts toward age i."""
    return np.exp(-0.5 * ((ages[:, None] - ages) / np.reshape(bandwidth, (-1, 1))) ** 2)


def excess_variance(
    squared_error: Floats, noise: Floats, pool: Callable[[Floats], Floats], present: Floats | Bools | float = 1.0
) -> Floats:
    """The part of squared log errors that their noise does not explain, averaged over like rows.

    `pool` adds up values over the rows that are like each row, and its result broadcasts against the rows. A squared
    error has variance 2 (noise + excess)², so noisy rows count for less; a few rounds settle those weights.
    """
    weight = present * np.ones_like(squared_error)
    excess = pool(weight * squared_error) / np.maximum(pool(weight), 1e-300)
    for _ in range(4):
        weight = present / (noise + excess + 1e-12) ** 2
        excess = np.maximum(pool(weight * (squared_error - noise)) / np.maximum(pool(weight), 1e-300), 0)
    return excess


def rate_interval(rate: Floats, log_variance: Floats, level: float, exposure: Floats | None = None) -> Floats:
    """Limits for a rate with a log-normal error and, given an exposure, Poisson noise on top.

    On each side the two log distances add in quadrature. That is exact when either source vanishes, and lets the
    lower limit be 0 where no deaths is a likely outcome.
    """
    z = special.ndtri((1 + level) / 2)
    spread = np.repeat((z**2 * log_variance)[:, None], 2, axis=1)
    if exposure is not None:
        from scipy.stats import poisson

        expected = (rate * exposure)[:, None]
        deaths = poisson.ppf([(1 - level) / 2, (1 + level) / 2], np.minimum(expected, _NORMAL_FROM))
        deaths = np.where(expected > _NORMAL_FROM, expected + np.array([-z, z]) * np.sqrt(expected), deaths)
        deaths[:, 1] = np.maximum(deaths[:, 1], expected[:, 0])
        # The margin keeps a limit that is a whole number of deaths inside the interval despite rounding.
        spread += np.where(expected > 0, (np.abs(np.log(deaths / expected)) + 1e-12) ** 2, np.inf)
    return rate[:, None] * np.exp([-1, 1] * np.sqrt(spread))
