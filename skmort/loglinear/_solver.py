"""The three families of a log-linear model: their fits, deviances and quantiles."""

from dataclasses import replace

import numpy as np
from scipy import special

from skmort._core.typing import Floats
from skmort._linear.families import NEGATIVE_BINOMIAL, POISSON
from skmort._linear.maximum_likelihood import Likelihood
from skmort._linear.newton import Counts, Estimate, positive_inverse, squared_pearson, with_dispersion_variance

_HARMLESS = 1.3  # times the Poisson variance, under which 95% limits still cover 91%
_CHANCE = 1e-4
_SATURATED = 1e-6  # of the Poisson variance, if no more of it is left to the residuals
_SMOOTH_FROM = 1e5  # deaths, beyond which one is no step


def fit(family: str, data: Counts) -> tuple[Estimate, Floats, float | None]:
    """The estimate, the coefficients of the plain Poisson model, and any scale."""
    plain = Likelihood(POISSON, replace(data, group=None)).fit_fixed(_start(data), 0.0)
    if family == "poisson":
        estimate = plain if data.group is None else Likelihood(POISSON, data).fit_fixed(plain.coef, 0.0)
        return estimate, plain.coef, None
    mean = data.mean(plain.coef)
    if family == "quasi":
        scale = max(data.total(squared_pearson(data.deaths, data.n, mean)) / data.residual_df, 1e-300)
        estimate = plain._replace(covariance=plain.covariance * scale, log_likelihood=np.nan)
        return estimate, plain.coef, scale
    estimate = Likelihood(NEGATIVE_BINOMIAL, data).fit(plain.coef, data.n * mean.value)
    if data.group is None and data.dispersion_design is None:
        estimate = _with_expected_information(data, estimate)
    return estimate, plain.coef, None


def _start(data: Counts) -> Floats:
    """Least squares on the log rates, each moved a little toward the overall rate so that none is 0."""
    deaths = 0.9 * data.deaths + 0.1 * data.n * data.total(data.deaths) / data.total(data.n)
    deaths = np.where(data.deaths > 5, data.deaths, deaths)
    if np.mean(data.deaths > 0) < 0.5:  # the logs of such rows say nothing
        return data.flat_start()
    return positive_inverse(data.gram(deaths)) @ ((data.weight * deaths * np.log(deaths / data.n)) @ data.design)


def _with_expected_information(data: Counts, estimate: Estimate) -> Estimate:
    """The errors that a GLM usually has: in expectation, the coefficients tell nothing of the dispersion."""
    mean = data.mean(estimate.coef)
    dispersion = estimate.dispersion
    expected = data.n * mean.value
    covariance = positive_inverse(data.gram(expected / (1 + dispersion * expected)))
    up, down = (
        data.total(NEGATIVE_BINOMIAL.scores(data.deaths, data.n, mean, dispersion * factor).dispersion)
        for factor in (1 + 1e-4, 1 - 1e-4)
    )
    variance = 2e-4 * dispersion / (down - up) if down > up else np.nan
    return estimate._replace(covariance=with_dispersion_variance(covariance, variance))


def unit_deviance(deaths: Floats, expected: Floats, dispersion: Floats | float) -> Floats:
    size = 1 / np.maximum(dispersion, 1e-100)
    return 2 * (
        special.xlogy(deaths, deaths / expected) - (deaths + size) * np.log1p((deaths - expected) / (expected + size))
    )


def unexplained_variance(data: Counts, expected: Floats, shrinkage: Floats | None) -> float:
    """How many times the Poisson variance the deaths have, if that is beyond chance and matters; else 1.

    Unlike Pearson's chi-square, this is not swayed by a death where almost none was expected. `shrinkage` is that of
    each random group.
    """
    weight = data.weight / data.row_unit
    # What the fit takes out of the residuals: each row's variance times its leverage.
    absorbed = float(np.sum(positive_inverse(data.gram(expected)) * data.gram(expected**2)))
    if data.group is not None and shrinkage is not None:
        typical = np.bincount(data.group, weight * expected**2) / np.bincount(data.group, weight * expected)
        absorbed += float((1 - shrinkage) @ typical)
    left = weight @ expected - absorbed
    if not left > _SATURATED * (weight @ expected):
        return 1.0
    factor = 1 + (weight @ ((data.deaths - expected) ** 2 - data.deaths) + absorbed) / left
    df = left * (weight @ expected) / (weight @ expected**2)  # of the chi-square that varies as much as that factor
    is_proven = special.chdtrc(df, df * factor) < _CHANCE
    return float(factor) if is_proven and factor > _HARMLESS else 1.0


def are_records(deaths: Floats, exposure: Floats) -> bool:
    """Whether most deaths are in rows of one person."""
    return bool(((deaths == 1) & (exposure < 50)).sum() > 0.9 * deaths.sum())


def ratio_quantiles(tails: Floats, expected: Floats, scale: float, dispersion: Floats | float) -> Floats:
    """Quantiles (row, side) of deaths / expected, whose variance is scale / expected + dispersion.

    They are the negative binomial's. Under a scale below 1, a death counts as that much of one.
    """
    from scipy.stats import nbinom

    unit = min(scale, 1.0)
    mean = np.clip(expected / unit, 1e-100, 1e100)[:, None]
    excess = np.maximum(scale / unit - 1 + np.reshape(dispersion, (-1, 1)) * mean, 1e-7)
    shape = mean / (1 + excess)
    smooth = special.gammaincinv(shape, tails) / shape
    is_small = mean < _SMOOTH_FROM
    exact = nbinom.ppf(tails, np.where(is_small, mean / excess, 1), np.where(is_small, 1 / (1 + excess), 0.5)) / mean
    return np.where(expected[:, None] > 0, np.where(is_small, exact, smooth), [0, np.inf])
