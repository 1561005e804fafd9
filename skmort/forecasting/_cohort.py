"""Cohort effects for the years that were not fitted.

An estimated effect is taken as a true one plus noise, and the true ones as a random walk without drift. One linear
solve then draws thinly seen cohorts toward their neighbours, and new ones keep the last effect. statsmodels' ARIMA has
no place for a different noise in each cohort, nor for cohorts at uneven distances.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from skmort._core.cells import AgeGroups
from skmort._core.typing import Bools, Floats, Ints

_FEWEST_CELLS = 4  # a cohort seen less often soaks up whatever the model gets wrong in the panel's corner


def birth_years(ages: Floats, years: Floats) -> Floats:
    """By (age, year), rounded so that one cohort has one value."""
    return np.round(years - ages[:, None], 6)


def position_among(known: Floats, values: Floats) -> Ints:
    """The position of each value among the sorted `known` ones, or -1."""
    nearest = np.minimum(np.searchsorted(known, values), len(known) - 1)
    return np.where(known[nearest] == values, nearest, -1)


def cohort_ages(groups: AgeGroups, step: float) -> Floats:
    """For closed groups, the age that dates their birth: the middle one.

    Groups as wide as the years' `step` pass their members on along diagonals, so odd ones are put on the same grid.
    """
    middle = groups.start + np.floor((groups.width - 1) / 2)
    if step > 1 and np.median(groups.width) >= step:
        return middle[-1] + np.round((middle - middle[-1]) / step) * step
    return middle


def well_seen(n_cells: Floats) -> Bools:
    return n_cells >= min(_FEWEST_CELLS, np.ceil(n_cells.max() / 4))  # fewer on a coarse or short panel


def smooth_cohorts(cohorts: Floats, effect: Floats, n_cells: Floats, noise: Floats, at: Floats) -> Floats:
    """The expected effect of the cohorts `at`, from estimates that have the variances `noise`."""
    trusted, smooth = cohort_smoother(cohorts, effect, n_cells, noise)
    return np.interp(at, cohorts[trusted], smooth(effect[trusted]))


def cohort_smoother(
    cohorts: Floats, effect: Floats, n_cells: Floats, noise: Floats
) -> tuple[Bools, Callable[[Floats], Floats]]:
    """Which cohorts are trusted, and the linear map from their estimates, on the last axis, to expected effects."""
    trusted = well_seen(n_cells)
    cohorts, effect, noise = cohorts[trusted], effect[trusted], noise[trusted]
    if len(cohorts) < 2:
        return trusted, lambda estimates: estimates
    # Neighbours differ by a step of the walk and by noise. Slow waves hide in that, so some step is always allowed.
    gaps, pair_noise = np.diff(cohorts), noise[1:] + noise[:-1]
    step = np.average((np.diff(effect) ** 2 - pair_noise) / gaps, weights=1 / pair_noise)
    step = max(step, 0.1 * np.median(pair_noise) / np.median(gaps))
    to_previous = np.append(0, 1 / (step * gaps))
    precision = np.array([-to_previous, 1 / noise + to_previous + np.roll(to_previous, -1)])  # tridiagonal
    return trusted, lambda estimates: linalg.solveh_banded(precision, (estimates / noise).T, check_finite=False).T
