"""Quantiles of an overdispersed binomial rate, at a cost that does not grow with n."""

import numpy as np
from scipy import special

from skmort._core.typing import Floats
from skmort._linear.families import beta_binomial_log_pmf
from skmort._linear.links import Mean

_EXACT_UP_TO = 300  # deaths; beyond, one death is a small step and the matched beta is within about one


def rate_quantiles(probabilities: Floats, n: Floats, mean: Floats, inflated: Floats) -> Floats:
    """Quantiles (n_rows, 2) of deaths / n, whose variance is `inflated` times the binomial's.

    Small counts come from the beta-binomial with that variance; large ones from the beta with the same two moments.
    """
    flipped = mean > 0.5  # count survivors instead, so that the small counts are always at the low end
    mean = np.where(flipped, 1 - mean, mean)
    size = np.maximum(n / inflated - 1, 1e-9)
    result = special.betaincinv((size * mean)[:, None], (size * (1 - mean))[:, None], probabilities)
    result[inflated >= n] = [0, 1]  # all or nothing, or no lives at all

    rows = np.flatnonzero((n > 1) & (inflated >= 1) & (result[:, 0] * n < _EXACT_UP_TO / 2))
    theta = np.clip((inflated[rows] - 1) / (n[rows] - 1), 1e-30, 1 - 1e-9)
    exact = _beta_binomial_quantiles(probabilities, n[rows], mean[rows], 1 / theta - 1) / n[rows, None]
    result[rows] = np.where(np.isnan(exact), result[rows], np.minimum(exact, 1))
    return np.where(flipped[:, None], 1 - result[:, ::-1], result)


def mixture_quantiles(probabilities: Floats, n: Floats, means: Floats, weights: Floats) -> Floats:
    """Quantiles (n_rows, 2) of deaths / n under a mixture of binomials with `means` (component, row), by bisection."""
    n = n[:, None]
    below = np.full((len(n), len(probabilities)), -1.0)
    enough = np.ceil(n) + np.zeros(len(probabilities))
    while (is_open := enough - below > 1).any():
        deaths = np.maximum(np.floor((below + enough) / 2), 0)
        at_most = special.betaincc(deaths + 1, np.maximum(n - deaths, 1e-300), means[:, :, None])
        reached = np.tensordot(weights, at_most, 1) >= probabilities
        below = np.where(is_open & ~reached, deaths, below)
        enough = np.where(is_open & reached, deaths, enough)
    return np.where(n > 0, np.minimum(enough / n, 1), [0, 1])


def _beta_binomial_quantiles(probabilities: Floats, n: Floats, mean: Floats, size: Floats) -> Floats:
    """Add up probabilities from no deaths; NaN where a quantile lies beyond `_EXACT_UP_TO`."""
    a, b = size * mean, size * (1 - mean)
    mass = np.exp(beta_binomial_log_pmf(np.zeros_like(n), n, Mean(mean, 1 - mean, mean, mean), 1 / size))
    total, found = mass.copy(), np.full((len(n), len(probabilities)), np.nan)
    for deaths in range(_EXACT_UP_TO):
        reached = (total[:, None] >= probabilities) | (deaths >= n)[:, None]
        found[reached & np.isnan(found)] = deaths
        if not np.isnan(found).any():
            break
        left = np.maximum(n - deaths, 0)
        mass = mass * left / (deaths + 1) * (a + deaths) / (b + np.maximum(left - 1, 0))
        total += mass
    return found
