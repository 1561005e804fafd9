"""How an observed rate scatters about a model's: the noise of its deaths, and the model's own miss."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from skmort._core.cells import Rate
from skmort._core.typing import Bools, Floats

HALF_A_DEATH = 0.5  # stands for none wherever a logarithm is needed
ONE_DEVIATION = float(special.erf(2**-0.5))  # the level of limits that lie one standard deviation out
WITHOUT_NOISE = 1e15  # person-years
_MANY_ZEROS = 0.1  # the share of cells without deaths from which that stand-in distorts a result
_NORMAL_FROM = 1e7  # expected deaths beyond which SciPy's Poisson quantile is slow and the normal one exact enough


def quotient(numerator: Any, denominator: Any, empty: float = 0.0) -> Floats:
    """Divide, with `empty` wherever there is nothing to divide by."""
    return np.where(denominator > 0, numerator / np.where(denominator > 0, denominator, 1), empty)


def many_zeros(rate: Floats) -> str:
    """Why logs of these observed rates mislead, or nothing if they do not."""
    share = np.mean(rate == 0)
    if share <= _MANY_ZEROS or np.sum(rate == 0) < 3:
        return ""
    return f"{share:.0%} of the cells have no deaths. On the log scale each counts as half a death, which is too many"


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
    mean = np.append(np.geomspace(1e-12, 1e-3, 180, endpoint=False), np.geomspace(1e-3, 1e3, 120))[:, None]
    deaths = np.arange(1300.0)
    probability = np.exp(special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1))
    mean_square = (probability * np.log(np.maximum(deaths, HALF_A_DEATH) / mean) ** 2).sum(axis=1)
    return np.log(mean[:, 0]), mean_square * mean[:, 0]


def age_kernel(ages: Floats, bandwidth: float | Floats) -> Floats:
    """Gaussian weights: row i says how much each age counts toward age i."""
    return np.exp(-0.5 * ((ages[:, None] - ages) / np.reshape(bandwidth, (-1, 1))) ** 2)


def excess_variance(
    squared_error: Floats,
    noise: Floats,
    pool: Callable[[Floats], Floats],
    present: Floats | Bools | float = 1.0,
    *,
    proven: bool = False,
) -> Floats:
    """The part of squared log errors that their noise does not explain, averaged over like rows.

    `pool` adds up values over the rows that are like each row, and its result broadcasts against the rows. A squared
    error has variance 2 (noise + excess)², so noisy rows count for less; a few rounds settle those weights.
    `proven` takes off the standard error that noise alone would give the result.
    """
    weight = present * np.ones_like(squared_error)
    excess = quotient(pool(weight * squared_error), pool(weight))
    for _ in range(4):
        weight = present / (noise + excess + 1e-12) ** 2
        excess = np.maximum(quotient(pool(weight * (squared_error - noise)), pool(weight)), 0)
    if proven:
        excess = np.maximum(excess - np.sqrt(quotient(2.0, pool(present / (noise + 1e-12) ** 2))), 0)
    return excess


def exposure_by_rate(rate: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """Log rates, and the median exposure of the rows near each. Where rates differ greatly, they stand for the age."""
    band = np.round(np.log(np.maximum(rate, 1e-300)) * 10) * (rate.max() > 10 * rate.min())
    order = np.argsort(band, kind="stable")
    bands, starts = np.unique(band[order], return_index=True)
    return bands / 10, np.array([np.median(own) for own in np.split(exposure[order], starts[1:])])


def count_limits(deaths: Floats, level: float) -> Floats:
    """Garwood's exact limits (row, side) for the mean of a Poisson count."""
    lower = np.where(deaths > 0, special.gammaincinv(np.where(deaths > 0, deaths, 1), (1 - level) / 2), 0)
    return np.column_stack([lower, special.gammaincinv(deaths + 1, (1 + level) / 2)])


def square_root(covariance: Floats) -> Floats:
    """The symmetric one, under which like covariances turn the same normals into like paths."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def perturbed(rate: Floats, log_errors: Floats, kind: Rate = Rate.CENTRAL) -> Floats:
    """Rates on paths. They stay finite and positive however vague the model, and a probability stays below 1."""
    return np.minimum(rate * np.exp(np.clip(log_errors, -100, 100)), np.inf if kind is Rate.CENTRAL else 1.0)


def rate_interval(
    rate: Floats, log_variance: Floats, level: float, exposure: Floats | None = None, kind: Rate = Rate.CENTRAL
) -> Floats:
    """Limits for a rate with a log-normal error and, given an exposure, the noise of its deaths on top.

    On each side the two log distances add in quadrature. That is exact when either source vanishes, and lets the
    lower limit be 0 where no deaths is a likely outcome.
    """
    z = special.ndtri((1 + level) / 2)
    spread = np.repeat((z**2 * log_variance)[:, None], 2, axis=1)
    if exposure is not None:
        expected = (rate * exposure)[:, None]
        deaths = _death_quantiles(rate[:, None], exposure[:, None], level, kind)
        deaths[:, 1] = np.maximum(deaths[:, 1], expected[:, 0])
        # The margin keeps a limit that is a whole number of deaths inside the interval despite rounding.
        spread += np.where(expected > 0, (np.abs(np.log(deaths / expected)) + 1e-12) ** 2, np.inf)
        spread[rate == 0] = 0
    return np.minimum(rate[:, None] * np.exp([-1, 1] * np.sqrt(spread)), np.inf if kind is Rate.CENTRAL else 1.0)


def in_quadrature(rate: Floats, first: Floats, second: Floats) -> Floats:
    """Limits (row, side) that hold two independent errors, from those for each alone."""
    centre = rate[:, None]
    side = np.array([-1, 1])
    first, second = (np.maximum(side * np.log(own / centre), 0) for own in (first, second))
    # The margin keeps a limit that is a whole number of deaths inside the interval despite rounding.
    return centre * np.exp(side * (np.hypot(first, second) + 1e-12))


def _poisson_quantiles(tails: Floats, mean: Floats) -> Floats:
    """SciPy's search is slow. Cornish and Fisher's expansion is nearly always right, which is quick to check."""
    from scipy.stats import poisson

    z = special.ndtri(tails)
    deaths = np.maximum(np.ceil(mean + z * np.sqrt(mean) + (z**2 - 1) / 6 - 0.5), 0)
    at_most = special.pdtr(deaths, mean)
    fewer = at_most - np.exp(special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1))
    is_wrong = ~((fewer < tails - 1e-7) & (tails <= at_most))  # the margin covers the rounding of `fewer`
    deaths[is_wrong] = poisson.ppf(*(own[is_wrong] for own in np.broadcast_arrays(tails, mean)))
    return deaths


def _death_quantiles(rate: Floats, exposure: Floats, level: float, kind: Rate) -> Floats:
    """Poisson limits for the deaths under a central rate, and binomial ones under a probability."""
    from scipy.stats import binom

    tails, expected = np.array([1 - level, 1 + level]) / 2, rate * exposure
    is_large = expected > _NORMAL_FROM
    if kind is Rate.CENTRAL:
        exact, variance = _poisson_quantiles(tails, np.where(is_large, 1, expected)), expected
    else:
        lives = np.where(is_large, 1, np.maximum(np.round(exposure), 1))
        exact, variance = binom.ppf(tails, lives, np.minimum(rate, 1)) / lives * exposure, expected * (1 - rate)
    return np.where(is_large, expected + special.ndtri(tails) * np.sqrt(np.maximum(variance, 0)), exact)
