"""Fitting methods that rest on the mean and variance alone. Their dispersion is theta, or the constant scale."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from skmort._core.typing import Floats
from skmort._linear.families import beta_binomial_log_pmf
from skmort._linear.links import Mean
from skmort._linear.newton import (
    Counts,
    Estimate,
    maximise,
    positive_inverse,
    squared_pearson,
    with_dispersion_variance,
)

HIGHEST_THETA = 1 - 1e-9

MeanFit = Callable[[Counts, Floats], tuple[Floats, bool]]
Equation = Callable[[Floats, float], Floats]  # (coef, theta) -> each row's share of a sum that should be 0


def inflation(n: Floats, theta: float | Floats) -> Floats:
    """How many times the binomial variance a row has."""
    return 1 + theta * (n - 1)


def leverage(data: Counts, mean: Mean) -> Floats:
    """Each row's influence on its own binomial fit, per row that its weight stands for."""
    precision = _precision(data, mean)
    return (
        data.row_unit
        * precision
        * np.einsum("ij,ij->i", data.design @ positive_inverse(data.gram(precision)), data.design)
    )


def binomial_kernel(deaths: Floats, n: Floats, mean: Mean) -> Floats:
    """Each row's binomial log-probability, less the part that no mean changes."""
    log_rest = np.where(mean.value < 0.5, np.log1p(-mean.value), np.log(mean.rest))
    return deaths * np.log(mean.value) + (n - deaths) * log_rest


def fit_binomial(data: Counts, start: Floats | None = None) -> tuple[Floats, bool]:
    """Maximum likelihood for the binomial, which is also the quasi-likelihood fit under the given weights."""

    def value(part: Counts, coef: Floats) -> float:
        return part.total(binomial_kernel(part.deaths, part.n, part.mean(coef)))

    def derivatives(part: Counts, coef: Floats) -> tuple[Floats, Floats]:
        mean = part.mean(coef)
        dying, surviving = part.deaths / mean.value, (part.n - part.deaths) / mean.rest
        return part.chain(mean, dying - surviving, -dying / mean.value - surviving / mean.rest)

    return maximise(value, derivatives, data, data.flat_start() if start is None else start)


def _fit_minimum_chi2(data: Counts, start: Floats) -> tuple[Floats, bool]:
    # Pearson's chi-square is d²/(n mu) + (n-d)²/(n (1-mu)) - n.
    def value(part: Counts, coef: Floats) -> float:
        return -0.5 * part.total(squared_pearson(part.deaths, part.n, part.mean(coef)))

    def derivatives(part: Counts, coef: Floats) -> tuple[Floats, Floats]:
        mean = part.mean(coef)
        dying = (part.deaths / mean.value) ** 2 / part.n
        surviving = ((part.n - part.deaths) / mean.rest) ** 2 / part.n
        return part.chain(mean, (dying - surviving) / 2, -dying / mean.value - surviving / mean.rest)

    return maximise(value, derivatives, data, start)


def constant_dispersion(data: Counts, binomial: Floats) -> Estimate:
    """The binomial fit, with every variance scaled by chi-square over its degrees of freedom."""
    mean = data.mean(binomial)
    scale = data.weight @ squared_pearson(data.deaths, data.n, mean) / data.residual_df
    covariance = scale * positive_inverse(data.gram(_precision(data, mean)))
    return Estimate(binomial, with_dispersion_variance(covariance), float(scale), True)


def williams(data: Counts, binomial: Floats, theta: float | None = None) -> Estimate:
    """Quasi-likelihood for the mean, with theta where chi-square equals its degrees of freedom."""
    return _match_chi2(data, binomial, theta, fit_binomial)


def minimum_chi2(data: Counts, binomial: Floats, theta: float | None = None) -> Estimate:
    """The mean that minimises chi-square, with theta as in `williams`: chi-square itself falls until theta is 1."""
    return _match_chi2(data, binomial, theta, _fit_minimum_chi2)


def moments(data: Counts, binomial: Floats, theta: float | None = None) -> Estimate:
    """Theta from the expected chi-square of the binomial fit, in closed form; then the mean under that theta."""
    estimated = theta is None
    if theta is None:
        mean = data.mean(binomial)
        surplus = data.weight @ squared_pearson(data.deaths, data.n, mean) - data.residual_df
        theta = float(np.clip(surplus / (data.weight @ ((data.n - 1) * (1 - leverage(data, mean)))), 0, HIGHEST_THETA))

    def equation(coef: Floats, theta: float) -> Floats:
        return squared_pearson(data.deaths, data.n, data.mean(coef)) - inflation(data.n, theta)

    coef, converged = fit_binomial(data.reweighted(1 / inflation(data.n, theta)), binomial)
    return _finish(data, coef, theta, equation if estimated else None, converged)


def mean_and_zeros(data: Counts, binomial: Floats, theta: float | None = None) -> Estimate:
    """The binomial fit of the mean, with theta where the expected number of rows without deaths is the observed."""
    if theta is not None:
        return _finish(data, binomial, theta, None, True, efficient=False)
    empty = data.deaths == 0
    if not empty.any():
        raise ValueError("method='mean_zeros' needs some rows without deaths, and y has none. Use method='ml'.")

    def equation(coef: Floats, theta: float) -> Floats:
        no_deaths = np.zeros_like(data.n)
        return empty - np.exp(beta_binomial_log_pmf(no_deaths, data.n, data.mean(coef), theta / (1 - theta)))

    theta = _falling_root(lambda theta: data.total(equation(binomial, theta)), data.n)
    return _finish(data, binomial, theta, equation, True, efficient=False)


def _match_chi2(data: Counts, binomial: Floats, theta: float | None, fit_mean: MeanFit) -> Estimate:
    coef, converged = binomial, True

    def equation(coef: Floats, theta: float) -> Floats:
        return squared_pearson(data.deaths, data.n, data.mean(coef)) / inflation(data.n, theta) - 1

    def surplus(theta: float) -> float:
        nonlocal coef, converged
        coef, converged = fit_mean(data.reweighted(1 / inflation(data.n, theta)), coef)
        return np.log((data.total(equation(coef, theta) + 1) + 1e-300) / data.residual_df)

    found = _falling_root(surplus, data.n) if theta is None else theta
    surplus(found)
    return _finish(data, coef, found, equation if theta is None else None, converged)


def _falling_root(function: Callable[[float], float], n: Floats) -> float:
    """The theta at which a decreasing function is 0, or the end of its range that comes nearest."""
    if function(0.0) <= 0:
        return 0.0
    if function(HIGHEST_THETA) >= 0:
        return HIGHEST_THETA
    typical = n.mean()  # in log(1 + theta n) the function is nearly a straight line, whatever the size of n
    root = optimize.brentq(lambda u: function(np.expm1(u) / typical), 0, np.log1p(HIGHEST_THETA * typical), xtol=1e-12)
    return float(np.expm1(root) / typical)


def _precision(data: Counts, mean: Mean) -> Floats:
    return data.n * mean.slope**2 / (mean.value * mean.rest)


def _finish(
    data: Counts, coef: Floats, theta: float, equation: Equation | None, converged: bool, efficient: bool = True
) -> Estimate:
    """Attach the covariance. An `efficient` mean was fitted with each row weighted by its inverse inflation."""
    mean, inflated = data.mean(coef), inflation(data.n, theta)
    precision, row_factor = _precision(data, mean), 1 / inflated if efficient else np.ones_like(inflated)
    bread = positive_inverse(data.gram(precision * row_factor))
    covariance = bread if efficient else bread @ data.gram(precision * inflated) @ bread

    variance = np.nan
    if equation is not None and 0 < theta < HIGHEST_THETA:
        # Sandwich variance of the root: a row moves the equation directly, and through the coefficients.
        shares = equation(coef, theta)
        by_theta = data.total(equation(coef, theta * (1 - 1e-5)) - shares) / (-1e-5 * theta)
        by_coef = [data.weight @ (equation(coef + step, theta) - shares) / 1e-7 for step in 1e-7 * np.eye(len(coef))]
        score = row_factor * (data.deaths - data.n * mean.value) * mean.slope / (mean.value * mean.rest)
        influence = shares - np.average(shares, weights=data.weight) + score * (data.design @ (bread @ by_coef))
        variance = data.total(influence**2) / by_theta**2
    return Estimate(coef, with_dispersion_variance(covariance, variance), theta, converged and theta < HIGHEST_THETA)
