"""Each year's overall level of mortality, and its precision. Surfaces are by (population, age, year)."""

from collections.abc import Callable

import numpy as np

from skmort._core.noise import HALF_A_DEATH, quotient
from skmort._core.typing import Bools, Floats, Ints


def level_of_rates(log_rate: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The mean departure of the log rates from the ages' own levels."""
    usual = quotient((precision * log_rate).sum(axis=-1), precision.sum(axis=-1))
    return _chained(precision * (log_rate - usual[..., None]), precision, quotient), precision.sum(axis=1)


def level_of_deaths(deaths: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """The log of the deaths over those expected from the ages' own rates."""
    expected = exposure * quotient(deaths.sum(axis=-1), exposure.sum(axis=-1))[..., None]
    level = _chained(deaths, expected, lambda seen, usual: np.log((seen + HALF_A_DEATH) / (usual + HALF_A_DEATH)))
    return level, np.minimum(deaths.sum(axis=1) + HALF_A_DEATH, expected.sum(axis=1))


def previous_years(seen: Bools) -> Ints:
    """For each year but the first, the position of the latest before it with data, or -1."""
    return np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1]), -1), axis=1)[:, :-1]


def _chained(values: Floats, weights: Floats, level: Callable[[Floats, Floats], Floats]) -> Floats:
    """A `level` of the sums over age, in which each year is set against the one before on the ages that both have.

    Ages have trends of their own, so the level would otherwise jump where some of them come or go.
    """
    if weights.all():
        return level(values.sum(axis=1), weights.sum(axis=1))
    seen = weights.sum(axis=1) > 0
    previous = previous_years(seen)
    now = values[..., 1:], weights[..., 1:]
    before = [np.take_along_axis(own, previous[:, None], axis=-1) for own in (values, weights)]
    in_both = (now[1] > 0) & (before[1] > 0)
    counted = in_both | ~in_both.any(axis=1, keepdims=True)
    later, earlier = (level(*((counted * own).sum(axis=1) for own in pair)) for pair in (now, before))
    change = np.where(seen[:, 1:] & (previous >= 0), later - earlier, 0)
    return np.cumsum(np.insert(change, 0, 0, axis=1), axis=1)
