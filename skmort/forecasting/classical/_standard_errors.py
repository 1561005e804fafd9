"""Standard errors of a surface's terms, under the constraints that identify them.

They come from the expected information, and allow for the scatter that the model leaves. For counts that is the
quasi-Poisson factor, if it is above 1. For least squares each age has a variance of its own.
"""

import numpy as np
from scipy import linalg

from skmort._core.noise import age_kernel, quotient
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting.classical._constraints import find_constraints
from skmort.forecasting.classical._design import Design
from skmort.forecasting.classical._family import PopulationFit
from skmort.forecasting.classical._surface import Specification, Surface, grid_of, known_responses

_FEWEST_DF = 5


def standard_errors(
    fit: PopulationFit, spec: Specification, panel: Panel, population: int, fitted: Floats, poisson: bool
) -> tuple[Surface, float]:
    """Of the terms, and of the age effect of any open group. `fitted` has the log rates (age, year)."""
    weight, noise = _weights_and_noise(spec, panel, population, fitted, poisson, fit.n_params)
    block, surface = np.ix_(fit.ages, fit.years), fit.best.surface
    cohort = np.zeros(weight[block].shape, dtype=np.intp) if fit.cohorts is None else fit.cohorts.of_cells
    design = Design(spec, surface, cohort)
    information, scatter = (design.information(surface, own[block]).dense() for own in (weight, weight**2 * noise))

    constraints = _constraints(design, surface, panel.observed[population][block], cohort)
    scale = quotient(1.0, np.sqrt(information.diagonal()), 1.0)  # the parameters' units differ widely
    normals = constraints * scale
    free = scale[:, None] * linalg.null_space(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    values, vectors = np.linalg.eigh(free.T @ information @ free)
    # A direction about which the data say nothing must come out as unknown, and not as certain.
    values = np.maximum(values, 1e-14 * values[-1])
    free = free @ vectors
    middle = free.T @ scatter @ free / np.outer(values, values)
    errors = design.unpack(np.sqrt(np.maximum(((free @ middle) * free).sum(axis=1), 0)))

    of_open_group = np.nan
    if fit.open_group is not None:
        # It has its own noise, and shares whatever the other terms add to that of the oldest closed group.
        of_mean = quotient((weight**2 * noise).sum(axis=1), weight.sum(axis=1) ** 2)
        of_other_terms = max(errors.age_effect[-1] ** 2 - of_mean[fit.ages][-1], 0)
        of_open_group = np.sqrt(of_mean[fit.open_group.position] + fit.open_group.leverages.sum() ** 2 * of_other_terms)
    return errors, float(of_open_group)


def _weights_and_noise(
    spec: Specification, panel: Panel, population: int, fitted: Floats, poisson: bool, n_params: int
) -> tuple[Floats, Floats]:
    """By (age, year): each cell's weight in the fit, and the variance of its log rate."""
    grid = grid_of(panel, population, poisson)
    seen = grid.weight > 0
    fitted = np.where(seen, fitted, 0)
    if seen.sum() <= n_params and not (poisson and panel.noise.is_known):
        raise ValueError(f"The fit{panel.describe(population)} has a parameter for every row, so no standard errors.")
    if not poisson:
        squares = (grid.weight * (grid.response - fitted) ** 2).sum(axis=1)
        spare = np.maximum(seen.sum(axis=1) - spec.age_effect - (spec.responses is None), 0)
        df = spare * quotient(seen.sum() - n_params, spare.sum())
        return grid.weight, quotient(_variance_by_age(panel.mid_ages, squares, df)[:, None], grid.weight)
    expected = np.exp(fitted) * panel.exposure[population]
    pearson = quotient((panel.deaths[population] - expected) ** 2, expected).sum()
    dispersion = float(quotient(pearson, seen.sum() - n_params, 1.0))
    return grid.weight * np.exp(fitted), quotient(max(dispersion, float(panel.noise.is_known)), expected)


def _variance_by_age(ages: Floats, squares: Floats, df: Floats) -> Floats:
    """An age with few residuals makes up for them with those of its neighbours."""
    kernel = age_kernel(ages, 5.0) + 1e-9
    borrowed = np.maximum(_FEWEST_DF - df, 0)
    return (squares + borrowed * (kernel @ squares) / (kernel @ df)) / (df + borrowed)


def _constraints(design: Design, surface: Surface, seen: Bools, cohort: Ints) -> Floats:
    """The sums (constraint, parameter) that are held fixed."""
    linear = Design(design.spec._replace(responses=known_responses), surface, cohort)
    readings = find_constraints(linear.spec, surface.responses, seen, cohort).readings
    zero = Surface(*map(np.zeros_like, surface))
    held = [linear.unpack(own)._replace(responses=zero.responses) for own in readings]
    if design.fits_responses:
        held.append(zero._replace(responses=np.ones_like(surface.responses)))
    if not design.spec.age_effect:
        held += [zero._replace(age_effect=unit) for unit in np.eye(len(surface.age_effect))]
    return np.array([design.pack(own) for own in held])
