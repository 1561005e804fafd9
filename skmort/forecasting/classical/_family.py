"""The Lee-Carter family as presets of one specification, fitted to each population and projected."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skmort._core.cells import AgeGroups, members_of_open_group
from skmort._core.messages import MissingCellsError
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._cohort import birth_years, cohort_ages, position_among, smooth_cohorts
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._index import drift, horizon, walk
from skmort.forecasting.classical._constraints import identify
from skmort.forecasting.classical._open_group import OpenGroup, fit_departure
from skmort.forecasting.classical._solver import fit_surface
from skmort.forecasting.classical._surface import (
    Grid,
    Specification,
    Surface,
    fill_zeros,
    first_guess,
    grid_of,
    known_responses,
    lee_carter_start,
    pad_empty,
)

# Shrinks a true cohort effect by a tenth. Much less lets M7 and Plat run wild on long or abridged tables.
_RESTRAINT = 0.1
# A Newton step that moves no log rate by this much leaves errors about a hundred times smaller.
_ENOUGH_TO_FORECAST = 0.02


def _line(x: Floats) -> list[Floats]:
    return [np.ones_like(x), x - x.mean()]


def _parabola(x: Floats) -> list[Floats]:
    return [*_line(x), (x - x.mean()) ** 2 - x.var()]


def _plat(x: Floats) -> list[Floats]:
    return [np.ones_like(x), x.mean() - x, np.maximum(x.mean() - x, 0)]


LEE_CARTER = Specification(age_effect=True, responses=None, cohort=False)
RENSHAW_HABERMAN = LEE_CARTER._replace(cohort=True)
PRESETS = {
    "apc": Specification(age_effect=True, responses=lambda x: [np.ones_like(x)], cohort=True),
    "cbd": Specification(age_effect=False, responses=_line, cohort=False),
    "m6": Specification(age_effect=False, responses=_line, cohort=True),
    "m7": Specification(age_effect=False, responses=_parabola, cohort=True),
    "plat": Specification(age_effect=True, responses=_plat, cohort=True),
}


@dataclass(frozen=True)
class Estimate:
    """A surface under the identifying constraints."""

    surface: Surface
    n_params: int
    converged: bool
    cohort_cells: Floats | None = None
    cohort_noise: Floats | None = None


@dataclass(frozen=True)
class Cohorts:
    """A cell's cohort is born in its entry of `years` less its entry of `ages`."""

    born: Floats
    ages: Floats
    years: Floats

    @property
    def of_cells(self) -> Ints:
        """By (age, year), the position of each cell's cohort."""
        return position_among(self.born, birth_years(self.ages, self.years))


@dataclass(frozen=True)
class PopulationFit:
    """One population's fit, on those of the panel's `ages` and `years` that are marked.

    A cohort effect and the other terms can take on huge opposite shapes, which cancel in the fitted years and nowhere
    else. So forecasts come from a companion fit, in which a mild penalty leaves to the other terms whatever they can
    carry almost as well, and the age responses are held fixed.
    """

    ages: Bools
    years: Bools
    best: Estimate
    companion: Estimate | None = None
    cohorts: Cohorts | None = None
    open_group: OpenGroup | None = None

    @property
    def n_params(self) -> int:
        return self.best.n_params + 2 * (self.open_group is not None)

    def at_all_ages(self, values: Floats) -> Floats:
        """Spread values over the panel's ages, NaN where there were no data. An open group gets its neighbour's."""
        result = np.full((len(self.ages), *values.shape[1:]), np.nan)
        result[self.ages] = values
        if self.open_group is not None:
            result[self.open_group.position] = values[-1]
        return result


def fewest_ages(spec: Specification) -> int:
    n_indices = 1 if spec.responses is None else len(spec.responses(np.arange(3.0)))
    return n_indices + 2 * spec.cohort


def fit_population(
    panel: Panel,
    population: int,
    spec: Specification,
    poisson: bool,
    offset: Floats | None = None,
    forecast_only: bool = False,
) -> PopulationFit:
    """Fit the ages and years at which a population has data. An `offset` (age, year) is a known part of log m.

    `forecast_only` skips the last digits, and gives a cohort model's companion in place of its maximum-likelihood fit.
    """
    ages = panel.observed[population].any(axis=1)
    last = int(np.flatnonzero(ages)[-1])
    minds_open_group = spec.cohort or not spec.age_effect  # to Lee-Carter it is an age like any other
    if minds_open_group and panel.groups.spans_generations[last] and ages.sum() > fewest_ages(spec):
        with suppress(ValueError):  # the closed groups alone are too sparse, so the open one must serve as an age
            closed = ages & (np.arange(len(ages)) != last)
            fit = _fit_ages(panel, population, closed, spec, poisson, offset, forecast_only)
            return _with_open_group(fit, panel, grid_of(panel, population, poisson), last)
    return _fit_ages(panel, population, ages, spec, poisson, offset, forecast_only)


def _fit_ages(
    panel: Panel,
    population: int,
    ages: Bools,
    spec: Specification,
    poisson: bool,
    offset: Floats | None,
    forecast_only: bool,
) -> PopulationFit:
    years = panel.observed[population][ages].any(axis=0)
    if years.sum() < 2:
        raise MissingCellsError(f"Too few years{panel.describe(population)}.")
    block, whole = np.ix_(ages, years), grid_of(panel, population, poisson)
    grid = Grid(whole.response[block], whole.weight[block], poisson)
    if poisson and not grid.response.any():
        raise ValueError(
            f"The rows{panel.describe(population)} have no deaths at all in the years that are fitted. Drop them, or "
            "merge populations."
        )
    cohorts = _find_cohorts(panel, ages, years, grid.weight > 0) if spec.cohort else None
    shift = 0.0 if offset is None else offset[block]
    estimates = _fit_grid(grid, spec, panel.mid_ages[ages], _widths(panel)[ages], cohorts, shift, forecast_only)
    return PopulationFit(ages, years, *estimates, cohorts)


def _with_open_group(fit: PopulationFit, panel: Panel, whole: Grid, position: int) -> PopulationFit:
    group = OpenGroup(position, *members_of_open_group(panel.ages[position])[::2])
    row = Grid(whole.response[position], whole.weight[position], whole.poisson)
    level, trend, centre = fit_departure(row, panel.years, _project_open_group(fit, group, panel, panel.years))
    return replace(fit, open_group=replace(group, level=level, trend=trend, centre=centre))


def _widths(panel: Panel) -> Floats:
    """The groups' widths; for an open one, that of a closed group with the same middle."""
    return 2 * (panel.mid_ages - panel.ages) + 1


def _find_cohorts(panel: Panel, ages: Bools, years: Bools, seen: Bools) -> Cohorts:
    closed = AgeGroups(panel.ages[ages], _widths(panel)[ages])
    dating_ages, dating_years = cohort_ages(closed, panel.periods.step), panel.periods.on_grid[years]
    return Cohorts(np.unique(birth_years(dating_ages, dating_years)[seen]), dating_ages, dating_years)


def _fit_grid(
    grid: Grid,
    spec: Specification,
    ages: Floats,
    widths: Floats,
    cohorts: Cohorts | None,
    shift: Floats | float,
    forecast_only: bool,
) -> tuple[Estimate, Estimate | None]:
    """The maximum-likelihood estimate, and for a cohort model its companion."""
    seen, cohort, n_cohorts = grid.weight > 0, np.zeros(grid.weight.shape, dtype=np.intp), 0
    if cohorts is not None:
        cohort, n_cohorts = cohorts.of_cells, len(cohorts.born)
        grid = pad_empty(grid, cohort + 1, 1)
    responses = None if spec.responses is None else np.array(spec.responses(ages))
    if spec.age_effect:
        grid = pad_empty(grid, np.arange(seen.shape[0])[:, None], 3 if responses is None else 1)
    grid = pad_empty(grid, np.arange(seen.shape[1]), 3)

    solve = partial(fit_surface, cohort=cohort, enough=_ENOUGH_TO_FORECAST * forecast_only)

    def identified(surface: Surface, converged: bool) -> Estimate:
        surface, n_params = identify(surface, spec, seen, cohort)
        precision = _cohort_precision(grid, surface, cohort, widths, n_params) if spec.cohort else ()
        return Estimate(surface, n_params, converged, *precision)

    if responses is not None:
        start, bounded = _linear_start(grid, spec, responses, n_cohorts), True
        if cohorts is None:
            return identified(*solve(grid, spec, start)[::2]), None
    else:
        start, _, bounded = solve(grid, LEE_CARTER, lee_carter_start(grid, shift), offset=shift)
        if not bounded and grid.poisson:
            # Among many zeros, b and k can run off to fit a few of them exactly. Without zeros the maximum is finite.
            grid = fill_zeros(grid)
            start = solve(grid, LEE_CARTER, lee_carter_start(grid, shift), offset=shift).surface
        if cohorts is None:
            return identified(start, bounded), None

    start, linear = start._replace(cohort_effect=np.zeros(n_cohorts)), spec._replace(responses=known_responses)
    restrained, _, converged = solve(grid, linear, start, restraint=_RESTRAINT)
    companion = identified(restrained, converged)
    if forecast_only:
        return companion, None
    starts = [restrained]
    if responses is None:
        starts.append(_reverse_trend(grid, restrained, cohort, cohorts.born, cohorts.years))
    surface, _, converged = min((solve(grid, spec, start) for start in starts), key=lambda fit: fit.loss)
    return identified(surface, converged and bounded), companion


def _linear_start(grid: Grid, spec: Specification, responses: Floats, n_cohorts: int) -> Surface:
    indices = np.zeros((len(responses), grid.weight.shape[1]))
    if spec.age_effect:
        return Surface(first_guess(grid)[0], responses, indices, np.zeros(n_cohorts))
    level = first_guess(pad_empty(grid, np.arange(len(grid.weight))[:, None], 1))[0]
    indices += np.linalg.lstsq(responses.T, level, rcond=None)[0][:, None]
    return Surface(np.zeros_like(level), responses, indices, np.zeros(n_cohorts))


def _reverse_trend(grid: Grid, fit: Surface, cohort: Ints, cohorts: Floats, years: Floats) -> Surface:
    """A start whose index trends the other way, with the cohort effect making up for it.

    Renshaw-Haberman's likelihood may have its maximum on either side of the point where the index has no trend.
    """
    flat, shift = np.full_like(fit.responses, fit.responses.mean()), 2 * drift(years, fit.indices)[0]
    indices = fit.indices - shift * (years - years.mean())
    effect = fit.cohort_effect + flat[0, 0] * shift * (cohorts - cohorts.mean())
    return Surface(first_guess(grid, flat.T @ indices + effect[cohort])[0], flat, indices, effect)


def _cohort_precision(
    grid: Grid, surface: Surface, cohort: Ints, widths: Floats, n_params: int
) -> tuple[Floats, Floats]:
    """The years of age for which each cohort was seen, and the variance of its effect's estimate."""
    seen = grid.weight > 0
    eta, weight, label = (surface.period + surface.cohort_effect[cohort])[seen], grid.weight[seen], cohort[seen]
    residual = grid.response[seen] / np.exp(eta) - 1 if grid.poisson else grid.response[seen] - eta
    information = weight * np.exp(eta) if grid.poisson else weight
    dispersion = information @ residual**2 / max(len(eta) - n_params, 1)
    return np.bincount(label, widths[np.nonzero(seen)[0]]).astype(float), dispersion / np.bincount(
        label, information
    ) + 1e-18


def born_in(fit: PopulationFit, panel: Panel, ages: Floats, years: Floats) -> Floats:
    """The cohorts of some ages in any years."""
    assert fit.cohorts is not None
    own = panel.years[fit.years]
    return birth_years(ages, np.interp(years, own, fit.cohorts.years) + horizon(own, years))


def is_fitted(fit: PopulationFit, panel: Panel, born: Floats, years: Floats) -> Bools:
    """Which cells (age, year) have a cohort and a year that the fit has seen."""
    assert fit.cohorts is not None
    return (position_among(fit.cohorts.born, born) >= 0) & (position_among(panel.years[fit.years], years) >= 0)


def _expected_effects(fit: PopulationFit, born: Floats) -> Floats:
    estimate = fit.companion or fit.best
    assert fit.cohorts is not None and estimate.cohort_cells is not None and estimate.cohort_noise is not None
    effect = estimate.surface.cohort_effect
    return smooth_cohorts(fit.cohorts.born, effect, estimate.cohort_cells, estimate.cohort_noise, born)


def _project_open_group(fit: PopulationFit, group: OpenGroup, panel: Panel, years: Floats) -> Floats:
    period = walk(panel.years[fit.years], (fit.companion or fit.best).surface.period[-1], years)
    log_rate = group.leverages.sum() * period
    if fit.cohorts is not None:
        log_rate = log_rate + group.leverages @ _expected_effects(fit, born_in(fit, panel, group.ages, years))
    return log_rate + group.departure(years)


def project_population(fit: PopulationFit, panel: Panel, years: Floats) -> tuple[Floats, Floats, Floats]:
    """One population's `log_rate`, `period` and `onward` of a `Forecast`."""
    own_years, period = panel.years[fit.years], (fit.companion or fit.best).surface.period
    log_rate = onward = walk(own_years, period, years)
    if fit.cohorts is not None:
        born, best = born_in(fit, panel, fit.cohorts.ages, years), fit.best.surface
        onward = onward + _expected_effects(fit, born)
        fitted = walk(own_years, best.period, years) + np.interp(born, fit.cohorts.born, best.cohort_effect)
        log_rate = np.where(is_fitted(fit, panel, born, years), fitted, onward)
    log_rate, onward = fit.at_all_ages(log_rate), fit.at_all_ages(onward)
    if (group := fit.open_group) is not None:
        log_rate[group.position] = onward[group.position] = _project_open_group(fit, group, panel, years)
    return log_rate, fit.at_all_ages(walk(own_years, period, panel.years)), onward


def project_family(fits: list[PopulationFit], panel: Panel, years: Floats) -> Forecast:
    log_rate, period, onward = map(np.array, zip(*(project_population(fit, panel, years) for fit in fits), strict=True))
    return Forecast(log_rate, period, onward=onward)
