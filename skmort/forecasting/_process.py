"""The Gaussian process behind `AutoMortalityRegressor`, for one population.

    log m(x, t) = shape(x) + sum_j wave_j(x) index_j(t) + ramp(x) cohort(t - x)

Each term has a Gaussian prior, so one linear solve gives the posterior mean of them all. The priors' sizes below are
round numbers that did well on twelve countries, at origins other than those on which the docs report accuracy.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from skmort._core.cells import members_of_open_group
from skmort._core.noise import age_kernel
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort.forecasting._cohort import birth_years

# How an index moves, as standard deviations of log rates in a year.
_COMMON_TREND = 0.02  # for all ages together, and for ever
_TREND = 0.005  # by age, and for ever
_SWING, _SWING_YEARS = 0.01, 10.0  # a change of pace, and how long it lasts
_STEP = 0.014  # a lasting change of level
_BLIP = 0.007  # one year alone
_AGE_REACH = 40.0  # how far such movements spread over age; half as far for blips

_COHORT, _COHORT_YEARS = 0.06, 8.0  # the smooth cohort effect, and how many birth years it spans
_ODD_COHORT = 0.012  # a single year of birth
_COHORT_FADING = 0.02  # per year of forecast
_LONGEST_SHOCK = 3.0  # years
_CELL = 0.01  # what no number of deaths explains


@dataclass(frozen=True)
class Basis:
    """How ages take part in the movements over time and in the cohort effect."""

    waves: Floats  # (age, wave)
    lasting: Floats
    member_ages: Floats  # a closed group has one, an open group many
    loadings: Floats  # (age, member)


@dataclass(frozen=True)
class Weights:
    """One population's posterior mean."""

    shape: Floats
    index_weights: Floats
    blips: Floats
    cohorts: Floats
    cohort_weights: Floats
    shock: Floats
    information: float


@dataclass(frozen=True)
class Posterior:
    basis: Basis
    populations: list[Weights]


def _waves(ages: Floats) -> tuple[Floats, Floats, Floats]:
    """Cosines over age, and the share of variance that lasting movements and blips put on each."""
    stretched = ages + 4 * np.log1p(ages)  # childhood changes faster
    length = np.ptp(stretched) + 10
    frequency = np.pi * np.arange(min(len(ages), int(length / 9) + 1)) / length
    waves = np.cos(np.outer(stretched - stretched[0] + 5, frequency)) * np.where(frequency > 0, np.sqrt(2), 1)
    calm = np.interp(ages, [50, 90], [1, 0.5])  # the oldest ages move least
    lasting, blips = (2 * reach / length / (1 + (frequency * reach) ** 2) for reach in (_AGE_REACH, _AGE_REACH / 2))
    return waves * calm[:, None], lasting, blips


def _lasting_covariance(lasting: Floats, rows: Floats, columns: Floats) -> Floats:
    """Each index's prior covariance between years, which are counted from the last one."""

    def spread(gap: Floats) -> Floats:
        scaled = np.abs(gap) / _SWING_YEARS
        swing = 2 * _SWING_YEARS**2 * (scaled + np.expm1(-scaled))  # of a slope that keeps returning to 0
        return (_TREND * gap) ** 2 + _SWING**2 * swing + _STEP**2 * np.abs(gap)

    result = lasting[:, None, None] * (spread(rows[:, None]) + spread(columns) - spread(rows[:, None] - columns)) / 2
    result[0] += _COMMON_TREND**2 * np.outer(rows, columns)
    return result


def _cohort_covariance(rows: Floats, columns: Floats) -> Floats:
    distance = np.abs(rows[:, None] - columns) / _COHORT_YEARS
    return _COHORT**2 * (1 + distance) * np.exp(-distance)


def make_basis(mid_ages: Floats, open_from: Floats) -> Basis:
    """`open_from` holds the first age of each group that spans generations, and NaN for the others."""
    members = [
        (np.floor([middle]), np.ones(1)) if np.isnan(start) else members_of_open_group(start)[::2]
        for middle, start in zip(mid_ages, open_from, strict=True)
    ]
    ages = np.concatenate([own for own, _ in members])
    ramp = np.minimum(mid_ages / 40, 1)  # how a cohort fared as infants says little about its old age
    leverages, (waves, lasting, _) = linalg.block_diag(*(own for _, own in members)), _waves(mid_ages)
    return Basis(waves * leverages.sum(axis=1, keepdims=True), lasting, ages, ramp[:, None] * leverages)


def _shape_penalty(ages: Floats) -> Floats:
    """Curvature over age is dear for adults, nearly free in infancy, and cheap at the last age, which may be open."""
    gaps, identity = np.diff(ages)[:, None], np.eye(len(ages))
    curvature = 2 * np.diff(np.diff(identity, axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])
    usual = 0.006 + 1.5 / (1 + ages[1:-1, None]) ** 1.4
    usual[-1:] += 0.2 / gaps[-1:]
    scaled = curvature / usual
    return scaled.T @ scaled + 1e-8 * identity


def working_data(panel: Panel, population: int) -> tuple[Floats, Floats]:
    """Log rates and their precisions by (age, year): a Gaussian stand-in for the likelihood, sound at zero deaths."""
    seen, log_rate = panel.observed[population], panel.log_rate[population]
    if panel.noise.has_exposure:
        weight = panel.count_weight[population]  # only its proportions count; the exposure tells the noise
        exposure = panel.exposure[population] * weight / weight[seen].mean()
        deaths, smoothing = panel.rate[population] * exposure, age_kernel(panel.mid_ages, 0.5 + panel.mid_ages / 30)
        nearby = (smoothing @ deaths.sum(axis=1) + 0.5) / (smoothing @ exposure.sum(axis=1))
        rough = exposure * np.nan_to_num((deaths.sum(axis=1) + 1) / (exposure.sum(axis=1) + 1 / nearby))[:, None]
        rough *= np.nan_to_num((deaths.sum(axis=0) + 5) / (rough.sum(axis=0) + 5))
        # Linearise about the deaths where they are many, and about the rough fit where they are few.
        expected = np.where(seen, rough * (deaths + 25) / (rough + 25), 1.0)
        log_rate = np.where(seen, np.log(expected / exposure) + deaths / expected - 1, 0)
        noise = 1 / expected
    else:
        noise = np.where(seen, panel.row_weight[population][seen].mean() / panel.row_weight[population], 1.0)

    # Year-to-year changes, less what all ages share, show the actual noise.
    pairs, pair_noise = seen[:, 1:] & seen[:, :-1], noise[:, 1:] + noise[:, :-1]
    change, share = np.diff(log_rate), pairs / (pair_noise + _CELL**2)
    if len(seen) > 2:
        change = change - np.nan_to_num((share * change).sum(axis=0) / share.sum(axis=0))
    if panel.noise.has_exposure:
        dispersion = 1.0
        for _ in range(20):  # until the changes are as large as they should be
            ratio = (pairs * change**2 / (dispersion * pair_noise + 8 * _CELL**2)).sum() / max(pairs.sum(), 1)
            dispersion = max(dispersion * ratio, 1.0)
        noise = noise * dispersion
    elif pairs.any():
        kernel = age_kernel(panel.mid_ages, np.minimum(5, 0.5 + panel.mid_ages / 2)) + 1e-9
        noise = noise * (kernel @ (pairs * change**2 / pair_noise).sum(axis=1) / (kernel @ pairs.sum(axis=1)))[:, None]
    return log_rate, seen / (noise + _CELL**2)


def shock_variance(years: Floats, step: float, log_rate: Floats, precision: Floats) -> Floats:
    """For each year, how far its overall level lies out of line with the last ordinary year, squared."""
    result, present = np.zeros(len(years)), np.flatnonzero(precision.any(axis=0))
    centred = log_rate - np.nan_to_num((precision * log_rate).sum(axis=1) / precision.sum(axis=1))[:, None]
    level, years = ((precision * centred).sum(axis=0) / precision.sum(axis=0))[present], years[present]
    if len(years) < 8 or step > _LONGEST_SHOCK:
        return result
    paces = np.diff(level) / np.diff(years)
    usual = max(1.48 * np.median(np.abs((paces - np.median(paces)) * np.diff(years))), _CELL)
    ordinary = 0
    for i in range(1, len(years)):
        decade_end = max(years[ordinary], years[0] + 10)
        recent = (years[1:] <= decade_end) & (years[1:] > decade_end - 10)
        pace = np.median(paces[recent] if recent.any() else paces)
        jump = level[i] - level[ordinary] - pace * (years[i] - years[ordinary])
        limit = usual * (2.5 if i - ordinary == 1 else 1.5)  # a shock that has begun may well go on
        result[present[i]] = max(jump**2 - limit**2, 0)
        if years[i] - years[ordinary + 1] + step > _LONGEST_SHOCK:  # it has lasted, so it was no shock
            result[present[ordinary : i + 1]] = 0
        ordinary = ordinary if result[present[i]] else i
    return result


def fit_process(panel: Panel) -> Posterior:
    basis = make_basis(panel.mid_ages, np.where(panel.groups.spans_generations, panel.ages, np.nan))
    return Posterior(basis, [_fit_population(panel, basis, population) for population in range(len(panel.populations))])


def _fit_population(panel: Panel, basis: Basis, population: int) -> Weights:
    """The posterior mean, as the weights that `project_process` needs."""
    log_rate, precision = working_data(panel, population)
    ages, since = panel.mid_ages, panel.years - panel.years[-1]
    waves, lasting, blips = basis.waves, basis.lasting, _waves(ages)[2]
    n_ages, n_years, n_waves = len(ages), len(since), len(lasting)
    shock = shock_variance(since, panel.periods.step, log_rate, precision)
    blip_variance = np.outer(blips, _BLIP**2 + 10 * shock / blips[0])
    index_prior = np.linalg.inv(_lasting_covariance(lasting, since, since) + blip_variance[:, None] * np.eye(n_years))
    cohorts, cohort = np.unique(birth_years(basis.member_ages, panel.years), return_inverse=True)
    group, member = np.nonzero(basis.loadings)
    cell, born = group[:, None] * n_years + np.arange(n_years), cohort.reshape(-1, n_years)[member]
    shares = np.repeat(basis.loadings[group, member], n_years)
    on_cohorts = sparse.csr_array((shares, (cell.ravel(), born.ravel())), (log_rate.size, len(cohorts)))
    cohort_prior = np.linalg.inv(_cohort_covariance(cohorts, cohorts) + _ODD_COHORT**2 * np.eye(len(cohorts)))

    # The upper triangle of the normal equations, in the order: indices (wave, year), shape, cohorts.
    n_index, year = n_waves * n_years, np.arange(n_years)
    among_indices = np.zeros((n_waves, n_years, n_waves, n_years))
    among_indices[np.arange(n_waves), :, np.arange(n_waves)] = index_prior
    with_shape = waves.T[:, None] * precision.T
    among_indices[:, year, :, year] += with_shape.swapaxes(0, 1) @ waves
    weighted_cohorts = on_cohorts.toarray() * precision.reshape(-1, 1)
    with_cohorts = np.tensordot(waves.T, weighted_cohorts.reshape(n_ages, n_years, -1), 1)
    shape_with_cohorts = weighted_cohorts.reshape(n_ages, n_years, -1).sum(axis=1)
    normal = linalg.block_diag(
        among_indices.reshape(n_index, n_index),
        _shape_penalty(ages) + np.diag(precision.sum(axis=1)),
        cohort_prior + on_cohorts.T @ weighted_cohorts,
    )
    normal[:n_index, n_index:] = np.concatenate([with_shape, with_cohorts], axis=-1).reshape(n_index, -1)
    normal[n_index : n_index + n_ages, n_index + n_ages :] = shape_with_cohorts
    weighted = precision * log_rate
    moments = [
        (waves.T @ weighted).ravel(),
        weighted.sum(axis=1),
        on_cohorts.T @ weighted.ravel(),
    ]
    solution = linalg.cho_solve(
        linalg.cho_factor(normal, overwrite_a=True, check_finite=False), np.concatenate(moments)
    )

    indices, shape, effect = np.split(solution, [n_index, n_index + n_ages])
    index_weights = (index_prior @ indices.reshape(n_waves, n_years, 1))[..., 0]
    shape, information = np.where(precision.any(axis=1), shape, np.nan), precision.sum() / panel.periods.width.sum()
    blip = blip_variance * index_weights
    return Weights(shape, index_weights, blip, cohorts, cohort_prior @ effect, shock, float(information))


def project_process(basis: Basis, fit: Weights, panel: Panel, years: Floats) -> tuple[Floats, Floats]:
    """The log rates (age, year) in two parts: the smooth and lasting, and the blips and odd cohorts."""
    waves, last = basis.waves, panel.years[-1]
    covariance = _lasting_covariance(basis.lasting, years - last, panel.years - last)
    period = fit.shape[:, None] + waves @ (covariance @ fit.index_weights[..., None])[..., 0]

    born = birth_years(basis.member_ages, np.append(years, last))
    wanted, position = np.unique(born, return_inverse=True)
    position = position.reshape(born.shape)
    cohort = basis.loadings @ (_cohort_covariance(wanted, fit.cohorts) @ fit.cohort_weights)[position]
    odd = _ODD_COHORT**2 * basis.loadings @ ((wanted[:, None] == fit.cohorts) @ fit.cohort_weights)[position[:, :-1]]
    # Far ahead, an age keeps the cohort effect that it has today rather than that of people seen only when young.
    kept = np.exp(-_COHORT_FADING * np.maximum(years - last, 0))
    smooth = period + kept * cohort[:, :-1] + (1 - kept) * cohort[:, -1:]
    return smooth, kept * odd + waves @ fit.blips @ (panel.years[:, None] == years)
