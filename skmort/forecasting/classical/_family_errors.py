"""The error of the estimates in the Lee-Carter family."""

from dataclasses import replace

import numpy as np

from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort.forecasting._cohort import cohort_smoother, position_among
from skmort.forecasting._index import interpolate, walk
from skmort.forecasting.classical._family import PopulationFit, born_in, is_fitted
from skmort.forecasting.classical._surface import Specification
from skmort.forecasting.errors._estimates import Cells, of_each_age, of_each_year
from skmort.forecasting.errors._sources import Linear, Source


def family_errors(fit: PopulationFit, spec: Specification, panel: Panel, cells: Cells, years: Floats) -> list[Source]:
    surface, own_years = (fit.companion or fit.best).surface, panel.years[fit.years]
    cells = Cells(cells.weight[:, fit.years], cells.noise[:, fit.years])
    closed = replace(cells, weight=cells.weight * fit.ages[:, None])
    carry = walk(own_years, np.eye(len(own_years)), years).T

    sources = of_each_year(closed, np.nan_to_num(fit.at_all_ages(surface.responses.T)), carry)
    if spec.age_effect:
        series = np.vstack([np.ones(len(own_years)), *(surface.indices if spec.responses is None else [])]).T
        sources += of_each_age(closed, series, carry @ series)
    if fit.open_group is not None:
        line = np.column_stack([np.ones(len(own_years)), own_years - fit.open_group.centre])
        sources += of_each_age(replace(cells, weight=cells.weight * ~fit.ages[:, None]), line, carry @ line)
    return sources if fit.cohorts is None else [*sources, _of_each_cohort(fit, panel, years)]


def _of_each_cohort(fit: PopulationFit, panel: Panel, years: Floats) -> Source:
    """A fitted cell has its cohort's own effect, and any other the smoothed one."""
    estimate, cohorts = fit.companion or fit.best, fit.cohorts
    assert cohorts is not None and estimate.cohort_cells is not None and estimate.cohort_noise is not None
    errors, born = np.sqrt(estimate.cohort_noise), born_in(fit, panel, cohorts.ages, years)
    trusted, smooth = cohort_smoother(cohorts.born, estimate.surface.cohort_effect, estimate.cohort_cells, errors**2)
    has_own = is_fitted(fit, panel, born, years)
    position = position_among(cohorts.born, born)

    def effects(normals: Floats, ages: Ints) -> Floats:
        own, rows = normals * errors, np.maximum(np.cumsum(fit.ages) - 1, 0)[ages]
        smoothed = interpolate(cohorts.born[trusted], smooth(own[:, trusted]), born[rows])
        return np.where(has_own[rows], own[:, position[rows]], smoothed) * fit.ages[ages, None]

    return Linear(len(errors), np.arange(len(fit.ages)), len(years), effects)
