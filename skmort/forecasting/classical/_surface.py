"""An age-period-cohort surface, log m = a_x + sum_i b_ix k_it + g_(t-x), with its data and first guesses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skmort._core.noise import HALF_A_DEATH
from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints


class Specification(NamedTuple):
    age_effect: bool
    # Ages -> b (n_indices, n_ages). None means one index whose b is estimated.
    responses: Callable[[Floats], list[Floats]] | None
    cohort: bool


def known_responses(ages: Floats) -> list[Floats]:
    """Marks the responses as fixed at whatever the surface in hand has."""
    return []


class Grid(NamedTuple):
    """One population's data by (age, year). The weight is 0 in missing cells."""

    response: Floats  # the rate, or for least squares its log
    weight: Floats  # with any exposure
    poisson: bool


class Surface(NamedTuple):
    age_effect: Floats
    responses: Floats
    indices: Floats
    cohort_effect: Floats

    @property
    def period(self) -> Floats:
        return self.age_effect[:, None] + self.responses.T @ self.indices


def grid_of(panel: Panel, population: int, poisson: bool) -> Grid:
    if poisson:
        return Grid(panel.rate[population], panel.exposure[population] * panel.count_weight[population], True)
    return Grid(panel.log_rate[population], panel.row_weight[population], False)


def pad_empty(grid: Grid, group: Ints, fewest: int) -> Grid:
    """Spread half a death over each age, year or cohort that has deaths in fewer than `fewest` cells.

    Its likelihood would otherwise have no maximum: the rate would run to 0 in the past, and anywhere in the future.
    """
    if not grid.poisson or grid.response.all():
        return grid
    labels, seen = np.broadcast_to(group, grid.weight.shape), grid.weight > 0
    with_deaths, cells, exposure = (
        np.bincount(labels.ravel(), values.ravel()) for values in (grid.response > 0, seen, grid.weight)
    )
    sparse = with_deaths < np.minimum(fewest, cells)
    if not sparse.any():
        return grid
    # In a cell of a few person-days, half a death would be an absurd rate.
    extra = np.minimum(HALF_A_DEATH / exposure, np.average(grid.response, weights=seen))
    return grid._replace(response=grid.response + (sparse[labels] & seen) * extra[labels])


def fill_zeros(grid: Grid) -> Grid:
    """At ages with empty cells, move a third of the deaths to where the age's mean rate would put them."""
    seen = grid.weight > 0
    mean = np.average(grid.response, axis=1, weights=grid.weight)[:, None]
    share = (seen & (grid.response == 0)).any(axis=1, keepdims=True) * seen / 3
    return grid._replace(response=grid.response + share * (mean - grid.response))


def first_guess(grid: Grid, offset: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """The age effect alone, and rough log deviations from it."""
    total = grid.weight.sum(axis=1)
    if not grid.poisson:
        level = (grid.weight * (grid.response - offset)).sum(axis=1) / total
        return level, (grid.response - offset - level[:, None]) * (grid.weight > 0)
    deaths, expected = grid.weight * grid.response, grid.weight * np.exp(offset)
    level = np.log(deaths.sum(axis=1) / expected.sum(axis=1))
    cushion = 0.5 * np.minimum(1.0, deaths[deaths > 0].min())
    return level, np.log((deaths + cushion) / (expected * np.exp(level)[:, None] + cushion))


def lee_carter_start(grid: Grid, offset: Floats | float = 0.0) -> Surface:
    """The leading singular pair, which under equal weights is already the least-squares answer."""
    level, deviation = first_guess(grid, offset)
    scale = np.sqrt((grid.weight * (grid.response if grid.poisson else 1)).mean(axis=1, keepdims=True))
    weighted = deviation * scale
    index = np.linalg.eigh(weighted.T @ weighted)[1][:, -1:].T
    return Surface(level, index @ deviation.T, index, np.zeros(0))
