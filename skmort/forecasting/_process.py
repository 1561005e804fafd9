"""The Gaussian process behind `AutoMortalityRegressor`, for one population.

    log m(x, t) = shape(x) + sum_j wave_j(x) index_j(t) + ramp(x) cohort(t - x)

Each term has a Gaussian prior, so one linear solve gives the posterior mean of them all. The priors' sizes below are
round numbers that did well on twelve countries, at origins other than those on which the docs report accuracy.
"""

import numpy as np
from scipy import linalg

from skmort._core.noise import age_kernel
from skmort._core.panel import Panel
from skmort._core.typing import Floats, State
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
_CELL = 0.01  # what no number of deaths explains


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


def _birth_years(panel: Panel, years: Floats) -> Floats:
    return birth_years(np.floor(panel.mid_ages), years)


def _ramp(ages: Floats) -> Floats:
    return np.minimum(ages / 40, 1)  # how a cohort fared as infants says little about its old age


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
    if panel.has_exposure:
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
    if panel.has_exposure:
        dispersion = 1.0
        for _ in range(20):  # until the changes are as large as they should be
            ratio = (pairs * change**2 / (dispersion * pair_noise + 8 * _CELL**2)).sum() / max(pairs.sum(), 1)
            dispersion = max(dispersion * ratio, 1.0)
        noise = noise * dispersion
    elif pairs.any():
        kernel = age_kernel(panel.mid_ages, np.minimum(5, 0.5 + panel.mid_ages / 2)) + 1e-9
        noise = noise * (kernel @ (pairs * change**2 / pair_noise).sum(axis=1) / (kernel @ pairs.sum(axis=1)))[:, None]
    return log_rate, seen / (noise + _CELL**2)


def shock_variance(years: Floats, log_rate: Floats, precision: Floats) -> Floats:
    """For each year, how far its overall level lies out of line with the last ordinary year, squared."""
    result, present = np.zeros(len(years)), np.flatnonzero(precision.any(axis=0))
    centred = log_rate - np.nan_to_num((precision * log_rate).sum(axis=1) / precision.sum(axis=1))[:, None]
    level, years = ((precision * centred).sum(axis=0) / precision.sum(axis=0))[present], years[present]
    if len(years) < 8:
        return result
    paces = np.diff(level) / np.diff(years)
    usual = max(1.48 * np.median(np.abs((paces - np.median(paces)) * np.diff(years))), _CELL)
    ordinary = 0
    for i in range(1, len(years)):
        pace = np.median(paces[max(ordinary - 10, 0) : max(ordinary, 10)])
        jump = level[i] - level[ordinary] - pace * (years[i] - years[ordinary])
        limit = usual * (2.5 if i - ordinary == 1 else 1.5)  # a shock that has begun may well go on
        result[present[i]] = max(jump**2 - limit**2, 0)
        if i - ordinary > 3:  # it has lasted, so it was no shock
            result[present[ordinary : i + 1]] = 0
        ordinary = ordinary if result[present[i]] else i
    return result


def fit_process(panel: Panel, population: int) -> State:
    """The posterior mean, as the weights that `project_process` needs."""
    log_rate, precision = working_data(panel, population)
    ages, since = panel.mid_ages, panel.years - panel.years[-1]
    waves, lasting, blips = _waves(ages)
    n_ages, n_years, n_waves = len(ages), len(since), len(lasting)
    shock = shock_variance(since, log_rate, precision)
    blip_variance = np.outer(blips, _BLIP**2 + 10 * shock / blips[0])
    index_prior = np.linalg.inv(_lasting_covariance(lasting, since, since) + blip_variance[:, None] * np.eye(n_years))
    cohorts, cohort = np.unique(_birth_years(panel, panel.years), return_inverse=True)
    cohort, ramp = cohort.reshape(log_rate.shape), _ramp(ages)[:, None]
    cohort_prior = np.linalg.inv(_cohort_covariance(cohorts, cohorts) + _ODD_COHORT**2 * np.eye(len(cohorts)))

    # The upper triangle of the normal equations, in the order: indices (wave, year), shape, cohorts.
    n_index, year, age = n_waves * n_years, np.arange(n_years), np.arange(n_ages)[:, None]
    among_indices = np.zeros((n_waves, n_years, n_waves, n_years))
    among_indices[np.arange(n_waves), :, np.arange(n_waves)] = index_prior
    with_shape = waves.T[:, None] * precision.T
    among_indices[:, year, :, year] += with_shape.swapaxes(0, 1) @ waves
    with_cohorts = np.zeros((n_waves, n_years, len(cohorts)))
    np.add.at(with_cohorts, (np.arange(n_waves)[:, None, None], year[:, None], cohort.T), with_shape * ramp.T)
    shape_with_cohorts = np.zeros((n_ages, len(cohorts)))
    shape_with_cohorts[age, cohort] = precision * ramp
    normal = linalg.block_diag(
        among_indices.reshape(n_index, n_index),
        _shape_penalty(ages) + np.diag(precision.sum(axis=1)),
        cohort_prior + np.diag((shape_with_cohorts * ramp).sum(axis=0)),
    )
    normal[:n_index, n_index:] = np.concatenate([with_shape, with_cohorts], axis=-1).reshape(n_index, -1)
    normal[n_index : n_index + n_ages, n_index + n_ages :] = shape_with_cohorts
    weighted = precision * log_rate
    moments = [
        (waves.T @ weighted).ravel(),
        weighted.sum(axis=1),
        np.bincount(cohort.ravel(), (weighted * ramp).ravel()),
    ]
    solution = linalg.cho_solve(
        linalg.cho_factor(normal, overwrite_a=True, check_finite=False), np.concatenate(moments)
    )

    indices, shape, effect = np.split(solution, [n_index, n_index + n_ages])
    index_weights = (index_prior @ indices.reshape(n_waves, n_years, 1))[..., 0]
    return {
        "shape": np.where(precision.any(axis=1), shape, np.nan),
        "index_weights": index_weights,
        "blips": blip_variance * index_weights,
        "cohorts": cohorts,
        "cohort_weights": cohort_prior @ effect,
        "shock": shock,
        "information": float(precision.sum() / n_years),
    }


def project_process(fit: State, panel: Panel, years: Floats) -> tuple[Floats, Floats]:
    """The log rates (age, year) in two parts: the smooth and lasting, and the blips and odd cohorts."""
    ages, last = panel.mid_ages, panel.years[-1]
    waves, lasting, _ = _waves(ages)
    covariance = _lasting_covariance(lasting, years - last, panel.years - last)
    period = fit["shape"][:, None] + waves @ (covariance @ fit["index_weights"][..., None])[..., 0]

    born = _birth_years(panel, np.append(years, last))
    wanted, position = np.unique(born, return_inverse=True)
    position, ramp = position.reshape(born.shape), _ramp(ages)[:, None]
    cohort = ramp * (_cohort_covariance(wanted, fit["cohorts"]) @ fit["cohort_weights"])[position]
    odd = ramp * _ODD_COHORT**2 * ((wanted[:, None] == fit["cohorts"]) @ fit["cohort_weights"])[position[:, :-1]]
    # Far ahead, an age keeps the cohort effect that it has today rather than that of people seen only when young.
    kept = np.exp(-_COHORT_FADING * np.maximum(years - last, 0))
    smooth = period + kept * cohort[:, :-1] + (1 - kept) * cohort[:, -1:]
    return smooth, kept * odd + waves @ fit["blips"] @ (panel.years[:, None] == years)
