"""How sure a mean difference between two models' errors is.

The rows of a backtest are not independent, so its sample is far smaller than their number. Chance enters twice:

- through the years. All ages and populations share a good or a bad stretch, and so do origins whose horizons overlap.
  This part is measured between origins, from their slowest waves (Lazarus, Lewis, Stock and Watson 2018). Where the
  horizons are five years or more and do not overlap, that is Student's t test on the origins' means.
- through the fits. Origins share most of their training data, so a model's luck with a population or an age stays with
  it at every origin. This part is measured between neighbouring ages, and between populations if there are
  enough. What lasts and is shared more widely than that cannot be told from skill, and counts as skill.

The variances add up, with Satterthwaite's degrees of freedom.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from skmort._core.typing import Floats, Ints

FEWEST_PERIODS = 3  # for a test that can be relied on
_SPELL = 5  # years for which a model stays ahead by luck, however short the horizon
_ENOUGH_POPULATIONS = 6


@dataclass(frozen=True)
class Pairs:
    """The rows that both models have forecast."""

    difference: Floats
    weight: Floats
    origin: Floats
    horizon: Floats
    population: Ints  # codes from 0, as is the next
    age: Ints  # in order


class Difference(NamedTuple):
    difference: float
    lower: float
    upper: float
    p_value: float
    periods: int


class _Variance(NamedTuple):
    value: float
    df: int


def judge(pairs: Pairs, level: float) -> Difference:
    """Limits and the p-value are NaN without two separate stretches of years."""
    if not len(pairs.difference):
        return Difference(np.nan, np.nan, np.nan, np.nan, 0)
    mean, periods = float(np.average(pairs.difference, weights=pairs.weight)), _separate_periods(pairs)
    if periods < 2:
        return Difference(mean, np.nan, np.nan, np.nan, periods)

    influence = pairs.weight * (pairs.difference - mean) / pairs.weight.sum()
    parts = [_of_the_years(influence, pairs, periods), _of_ages(influence, pairs), _of_populations(influence, pairs)]
    variance = sum(part.value for part in parts)
    if variance == 0:
        return Difference(mean, mean, mean, float(mean == 0), periods)
    # Satterthwaite's formula is too bold where a very few periods happen to agree.
    df = min(1 / sum((part.value / variance) ** 2 / part.df for part in parts), parts[0].df ** 2)
    error = np.sqrt(variance)
    margin = special.stdtrit(df, (1 + level) / 2) * error
    return Difference(mean, mean - margin, mean + margin, 2 * special.stdtr(df, -abs(mean) / error), periods)


def _separate_periods(pairs: Pairs) -> int:
    """How many of the longest horizon fit side by side into the years that the backtest spans."""
    if pairs.horizon.min() <= 0:  # the test years are among the training years
        return 1
    origins = np.unique(pairs.origin)
    return 1 + int(np.minimum(np.diff(origins) / pairs.horizon.max(), 1).sum() + 1e-9)


def _of_the_years(influence: Floats, pairs: Pairs, periods: int) -> _Variance:
    origins, origin = np.unique(pairs.origin, return_inverse=True)
    horizon = pairs.horizon.max()
    n_spells = int((np.ptp(origins) + horizon) / _SPELL)
    df = min(periods, max(n_spells, FEWEST_PERIODS)) - 1
    waves = fft.dct(np.eye(len(origins)), norm="ortho", axis=0)[1 : df + 1]
    # Overlap smooths the origins' errors, so their waves show less than the variance of their sum.
    overlap = np.maximum(1 - np.abs(origins[:, None] - origins) / horizon, 0)
    scale = overlap.sum() / np.trace(waves @ overlap @ waves.T)
    return _Variance(scale * np.sum((waves @ np.bincount(origin, influence)) ** 2), df)


def _of_ages(influence: Floats, pairs: Pairs) -> _Variance:
    """Differences between neighbours leave out what one model truly does better at some ages."""
    if (n_ages := pairs.age.max() + 1) < 2:
        return _Variance(0.0, 1)
    steps = np.diff(np.bincount(pairs.age, influence))
    return _Variance(n_ages * np.mean(steps**2) / 2, max(2 * len(steps) // 3, 1))


def _of_populations(influence: Floats, pairs: Pairs) -> _Variance:
    if (n_populations := pairs.population.max() + 1) < _ENOUGH_POPULATIONS:
        return _Variance(0.0, 1)
    return _Variance(n_populations * np.bincount(pairs.population, influence).var(ddof=1), n_populations - 1)
