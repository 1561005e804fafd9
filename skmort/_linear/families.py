"""Beta-binomial, negative binomial and Poisson log-probabilities and their derivatives.

SciPy's `betabinom` rejects fractional counts, and it subtracts log-gamma values of order (a+b) log(a+b), which leaves
no digits near the binomial limit. Here Stirling's formula is taken out of every log-gamma by hand. What remains is a
sum of divergences, which are small exactly when the answer is, and of Stirling's remainders. No cost depends on n.

A dispersion is 0 at its limit: 1/(a+b) for the beta-binomial, and 1/a for the negative binomial.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from skmort._core.typing import Floats
from skmort._linear.links import Mean

_HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)
_SERIES_FROM = 12.0  # five terms of Stirling's series are exact to rounding from here
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
_POWERS = np.arange(1.0, 10.0, 2.0)
_SERIES = (_STIRLING, -_POWERS * _STIRLING, _POWERS * (_POWERS + 1) * _STIRLING)
_EXACT: tuple[Callable[[Floats], Floats], ...] = (
    lambda x: special.gammaln(x) - (x - 0.5) * np.log(x) + x - _HALF_LOG_TWO_PI,
    lambda x: special.digamma(x) - np.log(x) + 0.5 / x,
    lambda x: special.zeta(2, x) - 1 / x - 0.5 / x**2,
)


class Scores(NamedTuple):
    """Derivatives of each row's log-probability."""

    mean: Floats
    mean_twice: Floats
    dispersion: Floats


class Family(NamedTuple):
    log_pmf: Callable[[Floats, Floats, Mean, float | Floats], Floats]
    scores: Callable[[Floats, Floats, Mean, float | Floats], Scores]


def _remainder(x: Floats, order: int = 0) -> Floats:
    """log Γ(x) less Stirling's formula, or its first or second derivative."""
    inverse, smallest = 1 / x, x.min(initial=np.inf)
    square = inverse * inverse
    # Counts are mostly large, and then the later terms are below rounding.
    *earlier, result = _SERIES[order][: 2 if smallest > 3e3 else 3 if smallest > 200 else 5]
    for coefficient in reversed(earlier):
        result = coefficient + square * result
    result = result * (inverse if order == 0 else square if order == 1 else square * inverse)
    if smallest < _SERIES_FROM:
        small = x < _SERIES_FROM
        result[small] = _EXACT[order](x[small])
    return result


def _rise(a: Floats, count: Floats, order: int = 0) -> Floats:
    """G(a + count) - G(a) or its derivatives in a, where G(x) = log Γ(x) - x log x + x."""
    top = a + count
    if order == 0:
        leading = -0.5 * np.log1p(count / a)
    else:
        leading = 0.5 * count / a / top
        leading = leading if order == 1 else -leading * (1 / a + 1 / top)
    return leading + (_remainder(top, order) - _remainder(a, order))


def _factorial_excess(x: Floats) -> Floats:
    """log x! - x log x + x."""
    safe = np.where(x > 0, x, _SERIES_FROM)
    return np.where(x > 0, 0.5 * np.log(safe) + _HALF_LOG_TWO_PI + _remainder(safe), 0)


def _choose_excess(deaths: Floats, n: Floats) -> Floats:
    return _factorial_excess(n) - _factorial_excess(n - deaths) - _factorial_excess(deaths)


def log_choose(deaths: Floats, n: Floats) -> Floats:
    share = deaths / np.where(n > 0, n, 1)
    return _choose_excess(deaths, n) - special.xlogy(deaths, share) - special.xlog1py(n - deaths, -share)


def _divergence(x: Floats, centre: Floats, difference: Floats) -> Floats:
    """x log(x / centre) - x + centre, given x - centre to full precision."""
    t = difference / centre
    series = difference * t * (1 / 2 - t * (1 / 6 - t * (1 / 12 - t * (1 / 20 - t * (1 / 30 - t / 42)))))
    return np.where(np.abs(t) < 0.01, series, x * np.log(np.maximum(x / centre, 1e-300)) - difference)


def _size(dispersion: float | Floats) -> Floats:
    return 1 / np.maximum(np.atleast_1d(dispersion), 1e-100)  # the formulas hold at this stand-in for infinity


def _posterior(deaths: Floats, n: Floats, mean: Mean, size: Floats) -> tuple[Floats, Floats, Floats]:
    """The posterior means p of dying and 1 - p of surviving, and deaths - n p."""
    survivors, total = n - deaths, size + n
    residual = np.where(mean.value < 0.5, deaths - n * mean.value, n * mean.rest - survivors)
    return (size * mean.value + deaths) / total, (size * mean.rest + survivors) / total, residual * (size / total)


def beta_binomial_log_pmf(deaths: Floats, n: Floats, mean: Mean, dispersion: float | Floats) -> Floats:
    # By Bayes's rule P(d) = binomial(d | p) x prior(p) / posterior(p) for any p. At the posterior mean the last
    # factor has no exponential part, and the other two are divergences of (d, n - d) and (a, b) from p.
    size = _size(dispersion)
    a, b, survivors = size * mean.value, size * mean.rest, n - deaths
    p, q, gap = _posterior(deaths, n, mean, size)
    data = _divergence(deaths, n * p, gap) + _divergence(survivors, n * q, -gap)
    prior = _divergence(a, size * p, -gap) + _divergence(b, size * q, gap)
    return _choose_excess(deaths, n) + _rise(a, deaths) + (_rise(b, survivors) - _rise(size, n)) - data - prior


def _beta_binomial_scores(deaths: Floats, n: Floats, mean: Mean, dispersion: float | Floats) -> Scores:
    # p minimises the sum of divergences, so it may be held fixed when differentiating them.
    size = _size(dispersion)
    a, b, survivors = size * mean.value, size * mean.rest, n - deaths
    p, q, gap = _posterior(deaths, n, mean, size)
    rise_a, rise_b = _rise(a, deaths, 1), _rise(b, survivors, 1)
    prior = _divergence(a, size * p, -gap) + _divergence(b, size * q, gap)
    by_size = mean.value * rise_a + mean.rest * rise_b - _rise(size, n, 1) - prior / size
    curvature = (
        _rise(a, deaths, 2) - deaths / a / (a + deaths) + _rise(b, survivors, 2) - survivors / b / (b + survivors)
    )
    by_mean = np.log1p(deaths / a) - np.log1p(survivors / b) + rise_a - rise_b
    return Scores(size * by_mean, size**2 * curvature, -(size**2) * by_size)


def _negative_binomial_log_pmf(deaths: Floats, n: Floats, mean: Mean, dispersion: float | Floats) -> Floats:
    a, expected = _size(dispersion), n * mean.value
    ratio, gap = (a + deaths) / (a + expected), (deaths - expected) * (a / (a + expected))
    divergences = _divergence(deaths, expected * ratio, gap) + _divergence(a, a * ratio, -gap)
    return _rise(a, deaths) - _factorial_excess(deaths) - divergences


def _negative_binomial_scores(deaths: Floats, n: Floats, mean: Mean, dispersion: float | Floats) -> Scores:
    a, expected = _size(dispersion), n * mean.value
    ratio, gap = (a + deaths) / (a + expected), (deaths - expected) * (a / (a + expected))
    by_size = _rise(a, deaths, 1) - _divergence(a, a * ratio, -gap) / a
    return Scores(gap / mean.value, ratio * n**2 / (a + expected) - deaths / mean.value**2, -(a**2) * by_size)


def _poisson_log_pmf(deaths: Floats, n: Floats, mean: Mean, dispersion: float | Floats) -> Floats:
    expected = n * mean.value
    return -_factorial_excess(deaths) - _divergence(deaths, expected, deaths - expected)


def _poisson_scores(deaths: Floats, n: Floats, mean: Mean, dispersion: float | Floats) -> Scores:
    ratio = deaths / mean.value
    return Scores(ratio - n, -ratio / mean.value, np.zeros_like(ratio))


POISSON = Family(_poisson_log_pmf, _poisson_scores)  # the negative binomial's limit, at a fraction of its cost
BETA_BINOMIAL = Family(beta_binomial_log_pmf, _beta_binomial_scores)
NEGATIVE_BINOMIAL = Family(_negative_binomial_log_pmf, _negative_binomial_scores)
