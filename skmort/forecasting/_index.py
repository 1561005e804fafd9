"""How every model carries its period index to other years. Years may have gaps."""

import numpy as np

from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats


def drift(years: Floats, index: Floats) -> Floats:
    """The change per year, along the last axis."""
    return quotient(index[..., -1] - index[..., 0], np.ptp(years))


def horizon(years: Floats, at: Floats) -> Floats:
    """How far each of `at` lies after the last year (positive) or before the first (negative); 0 in between."""
    return at - np.clip(at, years[0], years[-1])


def from_first_to_last(seen: Bools) -> Bools:
    """Fill the gaps between the years, on the last axis, that are marked."""
    return np.logical_or.accumulate(seen, axis=-1) & np.logical_or.accumulate(seen[..., ::-1], axis=-1)[..., ::-1]


def interpolate(years: Floats, index: Floats, at: Floats) -> Floats:
    """Straight lines between the known years, and the nearest value outside them."""
    position = np.interp(at, years, np.arange(len(years)))
    before = position.astype(np.intp)
    share = position - before
    return index[..., before] * (1 - share) + index[..., np.minimum(before + 1, len(years) - 1)] * share


def walk(years: Floats, index: Floats, at: Floats) -> Floats:
    """The expected index in any years."""
    return interpolate(years, index, at) + drift(years, index)[..., None] * horizon(years, at)


def innovations(years: Floats, index: Floats) -> Floats:
    """The steps less their drift, scaled so that their squares add up to the variance of one year's step."""
    gaps = np.diff(years)
    return (np.diff(index) - drift(years, index)[..., None] * gaps) / np.sqrt(gaps * max(len(gaps) - 1, 1))


def walk_covariance(years: Floats, at: Floats, drift_years: float) -> Floats:
    """The covariance over `at` of a walk with unit steps, pinned at `years`, whose drift was seen for `drift_years`."""
    ahead = horizon(years, at)
    stretch = np.searchsorted(years, at)
    since = at - years[np.maximum(stretch - 1, 0)]
    until = years[np.minimum(stretch, len(years) - 1)] - at
    bridge = quotient(np.minimum.outer(since, since) * np.minimum.outer(until, until), since + until)
    free = np.minimum.outer(np.abs(ahead), np.abs(ahead))
    same_stretch = stretch[:, None] == stretch
    return (
        same_stretch * np.where(np.outer(ahead == 0, ahead == 0), bridge, free) + np.outer(ahead, ahead) / drift_years
    )


def reverting(years: Floats, index: Floats, at: Floats) -> Floats:
    """The map (at, year) to the expected index if it is an AR(1) about 0, for one that must not wander off."""
    correlation = quotient(index[1:] @ index[:-1], index @ index)  # Yule-Walker, so always below 1
    persistence = max(float(correlation), 0.0) ** (1 / np.median(np.diff(years)))
    return (interpolate(years, np.eye(len(years)), at) * persistence ** np.abs(horizon(years, at))).T
