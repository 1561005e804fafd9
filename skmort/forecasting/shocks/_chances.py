"""The chance that a year lies in a shock, or begins a lasting step, from each year's overall level of mortality.

An ordinary history is a trend with swings, small steps and blips. On top of it may come shocks, which are runs of years
out of line, and steps that stay. Every possible run and step has a Bayes factor against the ordinary history, and a
forward and a backward pass add up all the ways to combine them. So a chance varies smoothly with the data. A run that
has not ended is a shock at first, and a step as it lasts.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skmort._core.cells import Periods
from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats
from skmort.forecasting._prior import ALONE
from skmort.forecasting.shocks._levels import previous_years

_SHOCK_RATE = 0.05  # how often one begins, a year
_STEP_RATE = 0.0015
_OUTLASTING = np.array([1, 0.8, 0.6, 0.3, 0.06, 0.01, 0])  # the share of shocks that last longer than 0, 1, ... years
_RISING = 0.9  # the share of shocks that raise mortality
_SIZES = np.array([0.05, 0.15, 0.5])  # standard deviations of a shock or a step, and how common each is
_SIZE_SHARES = np.array([0.6, 0.3, 0.1])
_LEVEL = 0.5  # the share of shocks that are the same in all their years
_LIKENESS = 0.85  # in the others, the correlation between neighbouring years
_TREND = replace(ALONE, swing=0.005, step=0.006)  # of the mean over all ages, which moves less than one age does
_LEAST_CHANGE = 0.015  # the standard deviation of a year's change in a large and calm country
_MOST_DEVIATIONS = 6.0
_FEWEST_YEARS = 5
_LONGEST_PERIOD = 3  # years


@dataclass(frozen=True)
class Changes:
    """Of the level from one year with data to the next."""

    departure: Floats  # (population, year - 1), from the usual change; 0 where a year is missing
    variance: Floats  # (population, 1), in ordinary years and without the noise
    noise: Floats


@dataclass(frozen=True)
class Chances:
    """By (population, year)."""

    shock: Floats
    step: Floats  # that this year is the first on a new level
    changes: Changes
    information: Floats  # (population, year, year): the inverse covariance of an ordinary history
    score: Floats  # that times the levels

    def expected(self, covariance: Floats) -> Floats:
        """The posterior mean of a term with this covariance (population, year, year), on top of an ordinary history."""
        gain = np.eye(self.score.shape[1]) + covariance @ self.information
        return np.linalg.solve(gain, covariance @ self.score[..., None])[..., 0]


def can_show_shocks(periods: Periods) -> bool:
    return len(periods) >= _FEWEST_YEARS and periods.step <= _LONGEST_PERIOD


def find_chances(periods: Periods, level: Floats, precision: Floats) -> Chances:
    """`level` and its `precision` are by (population, year)."""
    years, period = periods.middle, periods.step
    changes = find_changes(years, level, precision)
    information = _information(years, changes, precision)
    score = (information @ level[..., None])[..., 0]
    runs = _prior_of_runs(len(years), period)
    runs = runs + _evidence_for_runs(information, score, runs.shape[1])
    steps = _evidence_for_steps(information, score) + np.log(_STEP_RATE * period)
    steps[:, 0] = -np.inf
    of_runs, of_steps = _combine(runs, steps)

    # A year is in a shock if a run began `lag` years before it and lasted longer than that.
    lasting = np.cumsum(of_runs[..., ::-1], axis=-1)[..., ::-1]
    in_shock = np.zeros_like(level)
    for lag in range(lasting.shape[-1]):
        in_shock[:, lag:] += lasting[:, : len(years) - lag, lag]
    seen = precision > 0
    return Chances(np.minimum(in_shock, 1) * seen, of_steps * seen, changes, information, score)


def find_changes(years: Floats, level: Floats, precision: Floats) -> Changes:
    """Medians, so that the shocks do not count."""
    seen = precision > 0
    previous = previous_years(seen)
    pairs = seen[:, 1:] & (previous >= 0)
    gaps = np.where(pairs, years[1:] - years[previous], 1)
    pace = (level[:, 1:] - np.take_along_axis(level, previous, axis=1)) / gaps
    departure = (pace - _row_medians(pace, pairs)) * np.sqrt(gaps)
    spread = 1.48 * _row_medians(np.abs(departure), pairs)  # a standard deviation, if they are normal
    variance = quotient(1.0, precision)
    noise = _row_medians((variance[:, 1:] + np.take_along_axis(variance, previous, axis=1)) / gaps, pairs)
    return Changes(departure * pairs, np.maximum(spread**2 - noise, _LEAST_CHANGE**2), noise)


def _row_medians(values: Floats, chosen: Bools) -> Floats:
    """Of each row's `chosen` values, or 0 without any. NumPy's nanmedian would take most of a small fit."""
    ordered = np.sort(np.where(chosen, values, np.inf))
    count = chosen.sum(axis=1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, at, axis=1) for at in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.where(count > 0, (lower + upper) / 2, 0)


def _information(years: Floats, changes: Changes, precision: Floats) -> Floats:
    """The inverse covariance (population, year, year) of an ordinary history. It is 0 in missing years."""
    since, identity = years - years[-1], np.eye(len(years))
    any_level = 1.0
    trend = _TREND.over_years(np.ones(1), since, since)[0] + any_level
    walk = np.minimum(-since[:, None], -since)
    # Half of the variance of a change lasts. The rest is that of two years' blips.
    covariance = trend + changes.variance[..., None] * (walk / 2 + identity / 4)
    # Each event is weighed as if there were no other. The error of that grows with the square of their sizes, until a
    # rise and a later fall seem two events rather than one. So no change counts for more than a few deviations.
    slack = np.maximum((changes.departure / _MOST_DEVIATIONS) ** 2 - changes.variance - changes.noise, 0)
    is_after = np.tri(len(years), len(years) - 1, -1)
    covariance += is_after * slack[:, None, :] @ is_after.T
    root = np.sqrt(precision)
    scale = root[:, :, None] * root[:, None, :]
    return scale * np.linalg.inv(scale * covariance + identity)


def _evidence_for_runs(information: Floats, score: Floats, longest: int) -> Floats:
    """The log Bayes factor by (population, first year, length - 1); minus infinity for a run beyond the last year."""
    n_populations, n_years = score.shape
    varying = np.full((len(_SIZES), n_populations, n_years, longest), -np.inf)
    precision, total = np.zeros((2, n_populations, n_years, longest))
    for length in range(1, longest + 1):
        lags = np.arange(length)
        runs = np.arange(n_years - length + 1)[:, None] + lags
        place = np.s_[:, : len(runs), length - 1]
        within, scores = information[:, runs[:, :, None], runs[:, None, :]], score[:, runs]
        precision[place], total[place] = within.sum(axis=(-2, -1)), scores.sum(axis=-1)
        # On these axes the years of a run are independent, both before the data and after.
        root = np.linalg.cholesky(_LIKENESS ** np.abs(lags[:, None] - lags))
        precisions, axes = np.linalg.eigh(root.T @ within @ root)
        along_axes = ((scores @ root)[..., None, :] @ axes)[..., 0, :]
        varying[:, *place] = _log_factors(precisions, along_axes).sum(axis=-1)

    level = np.where(np.isfinite(varying), _log_factors(precision, total), -np.inf)
    either = np.logaddexp(level + np.log(_LEVEL), varying + np.log(1 - _LEVEL))
    rises = special.ndtr(quotient(total, np.sqrt(np.abs(precision))))
    return _over_sizes(either) + np.log(2 * (rises * _RISING + (1 - rises) * (1 - _RISING)))


def _evidence_for_steps(information: Floats, score: Floats) -> Floats:
    """The log Bayes factor by (population, first year on the new level)."""
    from_then_on = np.tri(score.shape[1])
    precisions = (information @ from_then_on * from_then_on).sum(axis=1)
    return _over_sizes(_log_factors(precisions, score @ from_then_on))


def _log_factors(precision: Floats, score: Floats) -> Floats:
    """For a normal term of each of the sizes, on a new first axis, against none."""
    variance = _SIZES.reshape(-1, *[1] * score.ndim) ** 2
    gain = 1 + variance * np.maximum(precision, 0)
    return (variance * score**2 / gain - np.log(gain)) / 2


def _over_sizes(log_factors: Floats) -> Floats:
    return np.logaddexp.reduce(np.moveaxis(log_factors, 0, -1) + np.log(_SIZE_SHARES), axis=-1)


def _prior_of_runs(n_years: int, period: float) -> Floats:
    """The log odds by (first year, length - 1). A run that reaches the last year may go on beyond it."""
    lags = np.arange(min(int(np.ceil((len(_OUTLASTING) - 1) / period)), n_years))
    reaches, outlasts = (np.interp(own * period, range(len(_OUTLASTING)), _OUTLASTING) for own in (lags, lags + 1))
    has_ended = np.arange(n_years)[:, None] + lags < n_years - 1
    return np.log(_SHOCK_RATE * period * (reaches - has_ended * outlasts))


def _combine(runs: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """From log odds to chances, given that an ordinary year follows each run, and each year that makes a step."""
    n_populations, n_years, longest = runs.shape
    events = runs.copy()
    events[..., 0] = np.logaddexp(runs[..., 0], steps)  # both take up one year
    # By the year in which the next event may begin: the log odds of all that comes before it, and of all from it on.
    forward = np.full((n_populations, n_years + longest + 1), -np.inf)
    backward = np.zeros_like(forward)
    forward[:, 0] = 0
    for year in range(n_years):
        after = slice(year + 2, year + 2 + longest)
        forward[:, year + 1] = np.logaddexp(forward[:, year + 1], forward[:, year])
        forward[:, after] = np.logaddexp(forward[:, after], forward[:, year, None] + events[:, year])
    for year in reversed(range(n_years)):
        after = slice(year + 2, year + 2 + longest)
        with_event = np.logaddexp.reduce(events[:, year] + backward[:, after], axis=1)
        backward[:, year] = np.logaddexp(backward[:, year + 1], with_event)
    later = backward[:, np.arange(n_years)[:, None] + np.arange(longest) + 2]
    around = forward[:, :n_years, None] + later - backward[:, :1, None]
    return np.exp(around + runs), np.exp(around[..., 0] + steps)
