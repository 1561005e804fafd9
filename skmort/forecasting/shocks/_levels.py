"""Each year's overall level of mortality, and its precision. Surfaces are by (population, age, year)."""

from collections.abc import Callable

import numpy as np

from skmort._core.noise import HALF_A_DEATH, quotient
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._index import from_first_to_last

_OWN_TREND = 0.01  # how far an age's yearly trend is expected to differ from the mean one


def level_of_rates(years: Floats, log_rate: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The mean departure of the log rates from the ages' own levels."""
    usual = quotient((precision * log_rate).sum(axis=-1), precision.sum(axis=-1))
    departure = log_rate - usual[..., None]
    return _chained(precision * (departure - _own_trends(years, departure, precision)), precision, quotient)


def level_of_deaths(years: Floats, deaths: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """The log of the deaths over those expected from the ages' own rates."""
    expected = exposure * quotient(deaths.sum(axis=-1), exposure.sum(axis=-1))[..., None]
    if not exposure.all():
        expected *= np.exp(_own_trends(years, _log_ratio(deaths, expected), expected))
    level, counted = _chained(deaths, expected, _log_ratio)
    return level, np.minimum(deaths.sum(axis=1) + HALF_A_DEATH, counted)


def _log_ratio(deaths: Floats, expected: Floats) -> Floats:
    return np.log((deaths + HALF_A_DEATH) / (expected + HALF_A_DEATH))


def _own_trends(years: Floats, departure: Floats, weight: Floats) -> Floats | float:
    """Each age's line, less that of all ages. Left in, it would make the level depend on which cells are missing."""
    if weight.all():
        return 0.0
    from_middle = years - quotient(weight @ years, weight.sum(axis=-1))[..., None]
    joint, spread = ((weight * from_middle * own).sum(axis=-1, keepdims=True) for own in (departure, from_middle))
    common = quotient(joint.sum(axis=1, keepdims=True), spread.sum(axis=1, keepdims=True))
    slope = (joint + common / _OWN_TREND**2) / (spread + _OWN_TREND**-2)
    return slope * from_middle - common * (years - years.mean())


def previous_years(seen: Bools) -> Ints:
    """For each year but the first, the position of the latest before it with data, or -1."""
    return np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1]), -1), axis=1)[:, :-1]


def _chained(values: Floats, weights: Floats, level: Callable[[Floats, Floats], Floats]) -> tuple[Floats, Floats]:
    """A `level` of the sums over age, in which each year is set against the one before on the ages that both have.

    Ages have trends of their own, so the level would otherwise jump where some of them come or go. Also returns the
    weight on which each year's level rests.
    """
    if weights.all():
        return level(values.sum(axis=1), weights.sum(axis=1)), weights.sum(axis=1)
    seen = weights.sum(axis=1) > 0
    previous = previous_years(seen)
    now = values[..., 1:], weights[..., 1:]
    before = [np.take_along_axis(own, previous[:, None], axis=-1) for own in (values, weights)]
    present = from_first_to_last(weights > 0)  # links across mere holes would add up their noise
    in_both = present[..., 1:] & np.take_along_axis(present, previous[:, None], axis=-1)
    has_link = (in_both * now[1]).any(axis=1, keepdims=True) & (in_both * before[1]).any(axis=1, keepdims=True)
    counted = in_both | ~has_link
    later, earlier = (level(*((counted * own).sum(axis=1) for own in pair)) for pair in (now, before))
    change = np.where(seen[:, 1:] & (previous >= 0), later - earlier, 0)
    # A link that uses part of the ages passes its noise on to all later years, so it counts for less again.
    share = quotient((counted * now[1]).sum(axis=1), now[1].sum(axis=1), 1.0)
    share *= quotient((counted * before[1]).sum(axis=1), before[1].sum(axis=1), 1.0)
    share = np.minimum(np.insert(share, 0, 1, axis=1), np.insert(share, share.shape[1], 1, axis=1))
    return np.cumsum(np.insert(change, 0, 0, axis=1), axis=1), share * weights.sum(axis=1)
