"""Measure what a panel model misses, by trying it on its own past.

The model is refitted at earlier origins inside the training years, and its errors on the years that followed are
averaged over nearby ages. Those years alone still understate the future, since trends turn in ways that they never
showed. So the growing miss gets an allowance on top, which is larger for a population with a restless or
stalled past.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from skmort._core.noise import age_kernel, excess_variance, quotient, sampling_variance
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._index import interpolate
from skmort.forecasting._working import telling_cells
from skmort.forecasting.errors._model import TREND_MEMORY, Miss, growth_covariance, index_source, total_variance
from skmort.forecasting.errors._sharing import BandErrors, Swings, by_band, correlate, past_swings
from skmort.forecasting.errors._sources import Estimation

_MOST_ORIGINS, _FEWEST_ORIGINS = 10, 5
_ENOUGH_TRIALS = 80  # origins times populations. Many populations lend each other their errors, so each needs fewer
_POOLING_AGES = 6.0  # bandwidth over which errors are averaged
_BEYOND_INFANCY = 5
_OTHER_POPULATIONS = 0.5  # what all the others together count for, beside a population's own errors
_STALLED = -0.003  # mortality that falls more slowly than this, or rises, has seldom gone on so
_TURN_PER_STALL = 1.5
_DEEPEST_STALL = 0.03  # a steeper rise is a trend of another kind, such as a new cause of death

Refit = Callable[[Panel, Floats], Forecast]


@dataclass(frozen=True)
class Turns:
    """The allowance for turns in the yearly trend, as standard deviations."""

    at_30: float  # in any population, however calm its past
    at_90: float
    per_swing: float  # the least that a trend is wrong by, as a share of the past swings of its five-year pace


@dataclass(frozen=True)
class Trial:
    """Errors at one origin, by (population, age, later year). Variances are of log rates."""

    error: Floats
    noise: Floats  # of the observed rate
    expected: Floats  # what the model's estimates and index already account for
    present: Bools
    growth: Floats  # of a growing miss of 1
    is_first: Bools
    year: Ints  # the position of each in the panel, as (1, 1, year)


def compare(panel: Panel, log_rate: Floats, years: slice = slice(None)) -> tuple[Floats, Floats, Bools]:
    """Log errors, their Poisson variance, and which cells have both."""
    present = panel.observed[..., years] & np.isfinite(log_rate)
    log_rate = np.where(present, log_rate, panel.log_rate[..., years])
    noise = np.zeros_like(log_rate)
    if panel.noise.has_exposure:
        # Not from the forecast alone: one that is far too low would excuse its own error as noise.
        rate = np.maximum(np.exp(log_rate), panel.rate[..., years] / 3)
        noise = sampling_variance(rate * panel.exposure[..., years])
    return panel.log_rate[..., years] - log_rate, noise, present


def residual_variance(panel: Panel, fitted: Floats) -> Floats:
    """By (population, age, 1): the scatter about the fitted log rates that their noise does not explain."""
    error, noise, present = compare(telling_cells(panel), fitted)
    return excess_variance(error**2, noise, _pooling(panel, noise, present), present, proven=True)


def measure_miss(
    panel: Panel,
    fitted: Floats,
    estimation: Estimation,
    refit: Refit,
    fewest_years: int,
    turns: Turns,
    is_smooth: bool,
) -> Miss:
    """`refit` needs at least `fewest_years` of each population. `is_smooth` says that `estimation` is so over age."""
    within, swings = residual_variance(panel, fitted), past_swings(panel)
    caveats: list[list[str]] = [[] for _ in panel.populations]
    estimated = _estimation_by_horizon(panel, estimation, is_smooth)
    trials = list(_trials(panel, estimated, refit, fewest_years, caveats))

    standing, growing, tried = 2 * within, within / TREND_MEMORY, np.zeros(len(caveats), dtype=bool)
    past_errors = [swings.by_band]
    if trials:
        every = Trial(
            *(np.concatenate(parts, axis=-1) for parts in zip(*(vars(own).values() for own in trials), strict=True))
        )
        tried = every.present.sum(axis=(1, 2)) > 0
        every = replace(every, present=every.present & telling_cells(panel).observed[..., every.year[0, 0]])
        measured = _split_misses(panel, every, within)
        standing, growing = (
            np.where(tried[:, None, None], *pair) for pair in zip(measured, (standing, growing), strict=True)
        )
        past_errors.append(_by_band(panel, every))
    for population in np.flatnonzero(~tried).tolist():
        caveats[population].append(
            f"There are too few years{panel.describe(population)} to try the model on its own past, so its intervals "
            "are only a rough guide."
        )
    return Miss(
        within,
        standing,
        _with_turns(growing, swings, panel.mid_ages, turns),
        correlate(panel.populations, past_errors),
        caveats,
    )


def _with_turns(measured: Floats, swings: Swings, ages: Floats, turns: Turns) -> Floats:
    calm = np.interp(ages, [30, 90], [turns.at_30, turns.at_90])[:, None]
    stalled = _TURN_PER_STALL * np.clip(swings.mean - _STALLED, 0, _DEEPEST_STALL)
    least = TREND_MEMORY * turns.per_swing**2 * swings.variance
    return np.maximum(measured, least) + TREND_MEMORY * (calm**2 + stalled**2)


def _by_band(panel: Panel, trial: Trial) -> BandErrors:
    return by_band(
        panel.mid_ages,
        trial.error / np.sqrt(trial.growth),
        trial.noise / trial.growth,
        trial.present / (trial.noise + 0.01),
    )


def _pooling(panel: Panel, noise: Floats, present: Bools) -> Callable[[Floats], Floats]:
    """Sums over the years and nearby ages, and in part over the other populations."""
    kernel = age_kernel(panel.mid_ages, np.minimum(_POOLING_AGES, 1 + panel.mid_ages))  # infants are a case apart
    # A short or sparse population is only a fraction of one, so it leaves the weight of the others as it is.
    size = (present / (noise + 0.01)).sum(axis=(1, 2))
    size = np.minimum(quotient(size, size.max() / 2), 1)
    others = (_OTHER_POPULATIONS / np.maximum(size.sum() - size, 1))[:, None]

    def pool(values: Floats) -> Floats:
        own = values.sum(axis=-1) @ kernel.T
        lent = size[:, None] * own
        return (own + others * (lent.sum(axis=0) - lent))[..., None]

    return pool


def _split_misses(panel: Panel, trial: Trial, within: Floats) -> tuple[Floats, Floats]:
    """The standing miss from the first year after each origin, and the growing one from all, each given the other."""
    squared, known, pool = trial.error**2, trial.noise + trial.expected, _pooling(panel, trial.noise, trial.present)
    standing = within
    for _ in range(2):
        growing = excess_variance(squared / trial.growth, (known + standing) / trial.growth, pool, trial.present)
        standing = excess_variance(
            squared, known + growing * trial.growth, pool, trial.present & trial.is_first, proven=True
        )
    return standing, growing


def _estimation_by_horizon(panel: Panel, estimation: Estimation, is_smooth: bool) -> Callable[[int, Floats], Floats]:
    """The estimates' part of the errors, from the whole fit. A refit's is larger, and the rest counts as a miss."""
    known, span = {}, np.ptp(panel.years)
    ahead = np.unique([1, span / 4, span / 2 + 1])

    def variance(population: int, horizons: Floats) -> Floats:
        if population not in known:
            last = panel.years[panel.has_year[population]][-1]
            ages = _sampled_ages(panel, population) if is_smooth else np.arange(len(panel.ages))
            sampled = total_variance([source.at_ages(ages) for source in estimation(population, last + ahead)])
            known[population] = interpolate(panel.mid_ages[ages], np.nan_to_num(sampled).T, panel.mid_ages).T
        return interpolate(ahead, known[population], horizons)

    return variance


def _sampled_ages(panel: Panel, population: int) -> Ints:
    """Misses are averaged over nearby ages, so one age in three serves. The ends may stand apart."""
    ages = np.flatnonzero(panel.observed[population].any(axis=1))
    inner = ages[:-2][panel.ages[ages[:-2]] >= _BEYOND_INFANCY]
    sampled = inner[np.unique(panel.ages[inner] // 3, return_index=True)[1]]
    return np.union1d(np.setdiff1d(ages, inner), sampled)


def _origins(n_years: int, fewest_years: int, n_populations: int) -> Ints:
    """How many of its years a population's refits see."""
    first = max(n_years // 2, min(fewest_years + 3, n_years - 2), fewest_years)
    count = np.clip(_ENOUGH_TRIALS // n_populations, _FEWEST_ORIGINS, _MOST_ORIGINS)
    return np.unique(np.linspace(first, n_years - 1, count).round().astype(int))[: max(n_years - first, 0)]


def _trials(
    panel: Panel, estimated: Callable[[int, Floats], Floats], refit: Refit, fewest_years: int, caveats: list[list[str]]
) -> Iterator[Trial]:
    """Refit on the calendar of the longest population, then on that of any which those origins did not test."""
    calendars = panel.has_year
    n_years = calendars.sum(axis=1)
    waiting = np.ones(len(calendars), dtype=bool)
    while waiting.any():
        longest = int(np.argmax(n_years * waiting))
        own_years, tested = np.flatnonzero(calendars[longest]), np.zeros(len(calendars), dtype=int)
        for origin in own_years[_origins(len(own_years), fewest_years, int(waiting.sum()))]:
            seen = calendars[:, :origin].sum(axis=1)
            # A fit to a small part of a population's years would overstate what the whole fit misses.
            ready = waiting & (seen >= np.maximum(fewest_years, n_years // 2)) & (seen < n_years)
            tested += ready
            yield from _try_origin(panel, np.flatnonzero(ready), origin, estimated, refit, fewest_years, caveats)
        waiting &= tested < 3
        waiting[longest] = False


def _try_origin(
    panel: Panel,
    populations: Ints,
    origin: int,
    estimated: Callable[[int, Floats], Floats],
    refit: Refit,
    fewest_years: int,
    caveats: list[list[str]],
) -> Iterator[Trial]:
    """If the refit fails, halve the populations until the one at fault is found, so that it costs the rest nothing."""
    past, later = panel.in_years(slice(origin)).of(populations), panel.years[origin:]
    try:
        forecast = refit(past, later)
    except (ValueError, np.linalg.LinAlgError) as failure:
        if len(populations) == 1:
            caveats[populations[0]].append(
                f"The model could not be refitted to some early years{panel.describe(populations[0])}, so its "
                f"intervals rest on fewer trials. {failure}"
            )
        for half in np.array_split(populations, 2) if len(populations) > 1 else []:
            yield from _try_origin(panel, half, origin, estimated, refit, fewest_years, caveats)
        return

    log_rate = np.full((*panel.rate.shape[:2], len(later)), np.nan)
    expected, growth, is_first = np.zeros_like(log_rate), np.ones_like(log_rate), np.zeros(log_rate.shape, dtype=bool)
    for rank, population in enumerate(populations):
        years, enough = past.years[past.has_year[rank]], past.observed[rank].sum(axis=-1) >= fewest_years
        log_rate[population, enough] = forecast.log_rate[rank, enough]
        expected[population] = index_source(past, forecast.period, rank, later).variance()
        expected[population] += estimated(population, later - years[-1])
        growth[population] = np.diag(growth_covariance(years, later))
        is_first[population, :, np.argmax(panel.observed[population, :, origin:].any(axis=0))] = True
    error, noise, present = compare(panel, log_rate, slice(origin, None))
    yield Trial(error, noise, expected, present, growth, is_first, np.arange(origin, len(panel.years))[None, None])
