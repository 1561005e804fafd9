"""How far a panel model's log rates will be from the true ones. Every panel model shares this.

Three parts add up:

- the index: the model's period surface walks on at random, with the steps it has shown and an uncertain drift;
- a standing miss: what the model gets wrong at each age even one step ahead, beyond Poisson noise;
- a growing miss: its trend at each age is wrong too.

Formulas give only the first, and it is far too small. The other two are measured: the model is refitted at earlier
origins inside the training years, and its errors on the years that followed are averaged over nearby ages.
The training years alone still understate the future, since trends turn in ways that they never showed. So the growing
miss gets a fixed allowance on top, sized on twelve countries since 1950.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmort._core.noise import age_kernel, excess_variance, sampling_variance
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._index import horizon, shocks, walk_covariance

_MOST_ORIGINS = 10
_POOLING_AGES = 6.0  # bandwidth over which errors are averaged
_OTHER_POPULATIONS = 0.5  # what all the others together count for, beside a population's own errors
_TREND_MEMORY = 5.0  # years after which a wrong slope adds as much to the miss as its random steps do
_UNSEEN_SHARE, _MOST_UNSEEN = 0.15, 6.0  # the cap, in turns, is for cells that are nearly all noise
_TURN = (0.007, 0.0042)  # standard deviation of a turn in the yearly trend, at ages 30 and 90
_COHERENT_AGES = 25.0  # distance at which the growing misses of two ages have a correlation of 1/e
_BOOTSTRAP_FITS = 40


class Forecast(NamedTuple):
    """A fitted model's view of some years. Arrays are (population, age, year); NaN where it has no view."""

    log_rate: Floats
    period: Floats  # over the training years: the part of the fitted log rates that follows a random walk
    estimation: Floats | float = 0.0  # the variance due to its coefficients, if it has a formula for that
    onward: Floats | None = None  # the log rates on which forecasts go on, if they are not the fitted ones


Refit = Callable[[Panel, Floats], Forecast]


class Miss(NamedTuple):
    """Variances by (population, age, 1)."""

    within: Floats  # in the training years
    standing: Floats
    growing: Floats  # per unit of `walk_covariance`
    calibrated: bool


def common_movement(panel: Panel, log_rate: Floats) -> Floats:
    """A period surface for a model without an index: each population's mean log rate, weighted by deaths."""
    deaths = (panel.rate * panel.exposure if panel.noise.has_exposure else panel.observed).sum(axis=-1, keepdims=True)
    mean = (deaths * np.nan_to_num(log_rate)).sum(axis=1, keepdims=True) / deaths.sum(axis=1, keepdims=True)
    return np.broadcast_to(mean, log_rate.shape)


def measure_miss(panel: Panel, fitted: Floats, refit: Refit, fewest_years: int) -> Miss:
    """Measure the miss from the fitted log rates, and from refits that need at least `fewest_years`."""
    kernel = age_kernel(panel.mid_ages, np.minimum(_POOLING_AGES, 1 + panel.mid_ages))  # infants are a case apart
    others = _OTHER_POPULATIONS / max(len(panel.populations) - 1, 1)

    def pool(values: Floats) -> Floats:
        own = values.sum(axis=-1) @ kernel.T
        return (own + others * (own.sum(axis=0) - own))[..., None]

    within = excess_variance(*_errors(panel, fitted, slice(None))[:2], pool, panel.observed)
    turning = _TREND_MEMORY * np.interp(panel.mid_ages, [30, 90], _TURN)[:, None] ** 2
    n_years = len(panel.years)
    first = max(n_years // 2, min(fewest_years + 3, n_years - 2), fewest_years)
    trials = []
    for origin in np.unique(np.linspace(first, n_years - 1, _MOST_ORIGINS).round().astype(int))[
        : max(n_years - first, 0)
    ]:
        past, later = panel.up_to(origin), panel.years[origin:]
        try:
            forecast = refit(past, later)
        except (ValueError, np.linalg.LinAlgError):  # these years alone are too sparse for the model
            continue
        squared, noise, present = _errors(panel, forecast.log_rate, slice(origin, None))
        known = noise + np.nan_to_num(index_variance(past, forecast.period, later) + forecast.estimation)
        present &= (past.observed.sum(axis=-1) >= fewest_years)[..., None]
        growth = np.diag(walk_covariance(past.years, later, _TREND_MEMORY))
        trials.append((squared, known, present, growth, np.arange(len(later)) == 0))
    if not trials:
        return Miss(within, 2 * within, within / _TREND_MEMORY + turning, calibrated=False)

    squared, known, present, growth, is_first = (np.concatenate(part, axis=-1) for part in zip(*trials, strict=True))
    standing = within
    for _ in range(2):
        growing = excess_variance(squared / growth, (known + standing) / growth, pool, present)
        standing = excess_variance(squared, known + growing * growth, pool, present & is_first)
    # A few overlapping origins cannot show a miss that is small beside the rest of their errors.
    unseen = _UNSEEN_SHARE * pool(1.0 * present) / np.maximum(pool(present * growth / (known + within + 1e-12)), 1e-300)
    growing = growing + np.minimum(unseen, _MOST_UNSEEN * turning) + turning
    return Miss(within, standing, growing, calibrated=True)


def _errors(panel: Panel, log_rate: Floats, years: slice) -> tuple[Floats, Floats, Bools]:
    """Squared log errors, their Poisson variance, and which cells have both."""
    present = panel.observed[..., years] & np.isfinite(log_rate)
    log_rate = np.where(present, log_rate, panel.log_rate[..., years])
    noise = np.zeros_like(log_rate)
    if panel.noise.has_exposure:
        # Not from the forecast alone: one that is far too low would excuse its own error as noise.
        rate = np.maximum(np.exp(log_rate), panel.rate[..., years] / 3)
        noise = sampling_variance(rate * panel.exposure[..., years])
    return (panel.log_rate[..., years] - log_rate) ** 2, noise, present


def _calendars(panel: Panel) -> Iterator[tuple[Ints, Bools]]:
    """The populations that have data in the same years, and those years."""
    patterns, group = np.unique(panel.observed.any(axis=1), axis=0, return_inverse=True)
    for i, seen in enumerate(patterns):
        if seen.any():
            yield np.flatnonzero(group.ravel() == i), seen


def index_variance(panel: Panel, period: Floats, at: Floats, drift_only: bool = False) -> Floats:
    """The variance that the walk of the period surface adds in the years `at`."""
    variance = np.zeros((*period.shape[:2], len(at)))
    for populations, seen in _calendars(panel):
        years = panel.years[seen]
        span = max(float(np.ptp(years)), 1e-300)
        growth = horizon(years, at) ** 2 / span if drift_only else np.diag(walk_covariance(years, at, span))
        variance[populations] = (shocks(years, period[populations][..., seen]) ** 2).sum(axis=-1)[..., None] * growth
    return variance


def _stale_variance(panel: Panel, forecast: Forecast, miss: Miss, at: Floats) -> Floats:
    """What an age adds by having been last seen before the rest of its population."""
    own = panel.years[panel.last_seen]
    latest = np.where(panel.observed.any(axis=-1), own, -np.inf).max(axis=1, keepdims=True)
    since_own, since_latest = (np.maximum(at - end[..., None], 0) for end in (np.minimum(own, latest), latest))
    # Whatever change the model claims for the years in between may be wholly wrong.
    claimed = np.nan_to_num(forecast.log_rate - panel.at_last_seen(panel.log_rate)[..., None])
    untested = (claimed * (since_own - since_latest) / np.maximum(since_own, 1e-300)) ** 2
    return untested + miss.growing * (since_own - since_latest + (since_own**2 - since_latest**2) / _TREND_MEMORY)


def total_variance(panel: Panel, forecast: Forecast, miss: Miss, at: Floats) -> Floats:
    """The variance of the true log rates about the forecast."""
    variance = (
        index_variance(panel, forecast.period, at) + forecast.estimation + _stale_variance(panel, forecast, miss, at)
    )
    for populations, seen in _calendars(panel):
        years = panel.years[seen]
        variance[populations] += np.where(np.isin(at, years), miss.within[populations], miss.standing[populations])
        variance[populations] += miss.growing[populations] * np.diag(walk_covariance(years, at, _TREND_MEMORY))
    return variance


def simulate_errors(
    panel: Panel, forecast: Forecast, miss: Miss, at: Floats, wanted: Ints, n_paths: int, random: np.random.RandomState
) -> Iterator[tuple[int, Floats]]:
    """For each wanted population, errors (path, age, year) that have `total_variance`."""
    # Weighing each past year's shocks by one draw keeps their correlation across ages, and across populations.
    draws = random.standard_normal((n_paths, len(panel.years), len(at)))
    across_ages = _root(np.exp(-np.abs(panel.mid_ages[:, None] - panel.mid_ages) / _COHERENT_AGES))
    shape = (n_paths, len(panel.ages), len(at))
    estimation = forecast.estimation + _stale_variance(panel, forecast, miss, at)
    for populations, seen in _calendars(panel):
        years = panel.years[seen]
        walks = draws[:, np.flatnonzero(seen)[1:]] @ _root(walk_covariance(years, at, float(np.ptp(years))))
        across_years = _root(walk_covariance(years, at, _TREND_MEMORY))
        for p in np.intersect1d(populations, wanted):
            errors = shocks(years, forecast.period[p][:, seen]) @ walks
            errors += np.sqrt(miss.growing[p]) * (across_ages @ random.standard_normal(shape) @ across_years)
            # Half of a year's standing miss is a good or bad year for all nearby ages; half is each age's own.
            standing = (random.standard_normal(shape) + across_ages @ random.standard_normal(shape)) / np.sqrt(2)
            errors += np.sqrt(np.where(np.isin(at, years), miss.within[p], miss.standing[p])) * standing
            errors += np.sqrt(estimation[p]) * random.standard_normal((*shape[:2], 1))
            yield int(p), errors


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def estimation_variance(panel: Panel, fitted: Floats, refit: Refit, at: Floats) -> Floats:
    """The variance of a model's log rates in the years `at`, from refits to data with fresh noise (fixed seed)."""
    squared, noise, present = _errors(panel, fitted, slice(None))
    kernel = age_kernel(panel.mid_ages, _POOLING_AGES)
    excess = excess_variance(squared, noise, lambda values: (values.sum(axis=-1) @ kernel.T)[..., None], present)
    random, mean = np.random.RandomState(0), np.where(present, fitted, 0)
    forecasts = []
    for _ in range(_BOOTSTRAP_FITS):
        rate = np.exp(mean + np.sqrt(excess) * random.standard_normal(mean.shape))
        if panel.noise.has_exposure:
            rate = random.poisson(rate * panel.exposure) / np.where(present, panel.exposure, 1)
        forecasts.append(refit(replace(panel, rate=rate * present), at).log_rate)
    return np.var(forecasts, axis=0, ddof=1)
