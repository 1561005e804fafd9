"""The Lee-Carter family as presets of one specification, fitted to each population and projected."""

import numpy as np

from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints, State
from skmort.forecasting._cohort import birth_years, smooth_cohorts
from skmort.forecasting._index import drift, walk
from skmort.forecasting._surface import (
    Grid,
    Specification,
    Surface,
    fill_zeros,
    first_guess,
    fit_surface,
    grid_of,
    identify,
    known_responses,
    lee_carter_start,
    pad_empty,
)
from skmort.forecasting._uncertainty import Forecast

# Shrinks a true cohort effect by a tenth. Much less lets M7 and Plat run wild on long or abridged tables.
_RESTRAINT = 0.1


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


def fit_population(
    panel: Panel,
    population: int,
    spec: Specification,
    poisson: bool,
    offset: Floats | None = None,
    forecast_only: bool = False,
) -> State:
    """Fit the ages and years at which a population has data. An `offset` (age, year) is a known part of log m.

    A cohort effect and the other terms can take on huge opposite shapes, which cancel in the fitted years and nowhere
    else. So forecasts come from a companion fit, in which a mild penalty leaves to the other terms whatever they can
    carry almost as well, and the age responses are held fixed. `forecast_only` returns that companion alone.
    """
    observed = panel.observed[population]
    ages, years = observed.any(axis=1), observed.any(axis=0)
    if years.sum() < 2:
        raise ValueError(f"Too few years{panel.describe(population)}.")
    block = np.ix_(ages, years)
    whole, seen, shift = grid_of(panel, population, poisson), observed[block], 0.0 if offset is None else offset[block]
    grid = Grid(whole.response[block], whole.weight[block], poisson)
    if poisson and not grid.response.any():
        raise ValueError(
            f"The rows{panel.describe(population)} have no deaths at all. Drop them, or merge populations."
        )

    born = birth_years(panel.ages[ages], panel.years[years])
    cohorts = np.unique(born[seen]) if spec.cohort else np.zeros(0)
    cohort = np.zeros(born.shape, dtype=np.intp)
    if spec.cohort:
        cohort = np.where(np.isin(born, cohorts), np.searchsorted(cohorts, born), -1)
        grid = pad_empty(grid, cohort + 1, 1)
    responses = None if spec.responses is None else np.array(spec.responses(panel.mid_ages[ages]))
    if spec.age_effect:
        grid = pad_empty(grid, np.arange(seen.shape[0])[:, None], 3 if responses is None else 1)
    grid = pad_empty(grid, np.arange(seen.shape[1]), 3)

    def describe(surface: Surface, converged: bool) -> State:
        surface, n_params = identify(surface, spec, seen, cohort)
        fit = {"ages": ages, "years": years, **surface._asdict(), "n_params": n_params, "converged": converged}
        return fit | {"cohorts": cohorts, **_cohort_precision(grid, surface, cohort, n_params)} if spec.cohort else fit

    if responses is not None:
        start, bounded = _linear_start(grid, spec, responses, len(cohorts)), True
        if not spec.cohort:
            return describe(*fit_surface(grid, spec, start, cohort)[::2])
    else:
        start, _, bounded = fit_surface(grid, LEE_CARTER, lee_carter_start(grid, shift), cohort, shift)
        if not bounded and poisson:
            # Among many zeros, b and k can run off to fit a few of them exactly. Without zeros the maximum is finite.
            grid = fill_zeros(grid)
            start = fit_surface(grid, LEE_CARTER, lee_carter_start(grid, shift), cohort, shift)[0]
        if not spec.cohort:
            return describe(start, bounded)

    start, linear = start._replace(cohort_effect=np.zeros(len(cohorts))), spec._replace(responses=known_responses)
    restrained, _, converged = fit_surface(grid, linear, start, cohort, restraint=_RESTRAINT)
    companion = describe(restrained, converged)
    if forecast_only:
        return companion
    starts = [restrained]
    if responses is None:
        starts.append(_reverse_trend(grid, restrained, cohort, cohorts, panel.years[years]))
    surface, _, converged = min((fit_surface(grid, spec, start, cohort) for start in starts), key=lambda fit: fit[1])
    return describe(surface, converged and bounded) | {"companion": companion}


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


def _cohort_precision(grid: Grid, surface: Surface, cohort: Ints, n_params: int) -> State:
    seen = grid.weight > 0
    eta, weight, label = (surface.period + surface.cohort_effect[cohort])[seen], grid.weight[seen], cohort[seen]
    residual = grid.response[seen] / np.exp(eta) - 1 if grid.poisson else grid.response[seen] - eta
    information = weight * np.exp(eta) if grid.poisson else weight
    dispersion = information @ residual**2 / max(len(eta) - n_params, 1)
    return {"cohort_cells": np.bincount(label), "cohort_noise": dispersion / np.bincount(label, information) + 1e-18}


def project_population(fit: State, panel: Panel, years: Floats) -> tuple[Floats, Floats]:
    """Log rates (age, year), and the period surface over the panel's years; NaN at ages without data."""
    forecaster = fit.get("companion", fit)
    own_years, period = panel.years[fit["years"]], _period(forecaster)
    log_rate = walk(own_years, period, years)
    if "cohorts" in fit:
        born = birth_years(panel.ages[fit["ages"]], years)
        effect, n_cells, noise = (forecaster[key] for key in ("cohort_effect", "cohort_cells", "cohort_noise"))
        log_rate = log_rate + smooth_cohorts(fit["cohorts"], effect, n_cells, noise, born)
        fitted = walk(own_years, _period(fit), years) + np.interp(born, fit["cohorts"], fit["cohort_effect"])
        log_rate = np.where(np.isin(born, fit["cohorts"]) & np.isin(years, own_years), fitted, log_rate)
    return at_all_ages(fit, log_rate), at_all_ages(fit, walk(own_years, period, panel.years))


def _period(fit: State) -> Floats:
    return Surface(*(fit[name] for name in Surface._fields)).period


def at_all_ages(fit: State, values: Floats) -> Floats:
    result = np.full((len(fit["ages"]), *values.shape[1:]), np.nan)
    result[fit["ages"]] = values
    return result


def project_family(fits: list[State], panel: Panel, years: Floats) -> Forecast:
    log_rates, periods = zip(*(project_population(fit, panel, years) for fit in fits), strict=True)
    return Forecast(np.array(log_rates), np.array(periods))
