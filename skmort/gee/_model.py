"""Fit the GEE to a panel and project it: the design, the solver and the period forecast put together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skmort._core.cells import Noise
from skmort._core.noise import sampling_variance, square_root
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort.forecasting._cohort import position_among
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._index import horizon, interpolate, walk
from skmort.forecasting.errors._sources import ByAge, Source
from skmort.gee._conditional import Residuals, solve_residuals
from skmort.gee._correlation import STRUCTURES, Structure, fading, fixed
from skmort.gee._design import covariates, orthonormaliser, period_index, population_effects, to_paper_units
from skmort.gee._layout import Layout, Separate, Shared
from skmort.gee._solver import COVARIANCES, Criteria, Problem, Solution, information_criteria, solve


class Specification(NamedTuple):
    corstr: str | Floats
    degree: int
    cohort: bool
    shared: bool
    age_weights: bool
    cov_type: str
    corstr_years: Floats | None = None  # of a given matrix, which may reach beyond the training years
    carries_residuals: bool = False

    def structure(self, panel: Panel) -> Structure:
        if isinstance(self.corstr, str):
            return STRUCTURES[self.corstr]
        own = (
            np.arange(len(panel.years))
            if self.corstr_years is None
            else np.searchsorted(self.corstr_years, panel.years)
        )
        return fixed(self.corstr[np.ix_(own, own)])


@dataclass(frozen=True)
class GeeFit:
    index: Floats
    origin: tuple[float, float]  # from which the index and the year are measured
    to_basis: Floats
    own: Floats  # each cluster's coefficients on the basis, with their covariances in the next two
    band_covariance: Floats
    forecast_covariance: Floats
    coef: Floats  # ordered by (population if slopes are not shared, age, term), then the population effects
    coef_covariance: Floats
    effect_names: list[tuple[str, str]]
    alpha: Floats
    correlation: Floats
    shrinkage: float
    scale: float
    n_params: int
    criteria: Criteria
    converged: bool
    # (population, age, year, 1 + q): weights that carry the residuals, and then the basis, to other years
    carried: Floats | None = None


def fit_gee(panel: Panel, spec: Specification) -> GeeFit:
    n_populations, n_ages, n_years = panel.rate.shape
    spec = spec._replace(shared=spec.shared and n_populations > 1)  # a refit may have one population left
    index = period_index(panel.log_rate.reshape(-1, n_years), panel.observed.reshape(-1, n_years), panel.years)
    origin = (float(index.mean()), float(panel.years.mean()))
    columns = covariates(index, panel.years, origin, spec.degree, spec.cohort)
    to_basis = orthonormaliser(columns)
    q = to_basis.shape[1]

    # An age with too few years can only occur in a panel cut short for calibration; it is then left out.
    seen = panel.observed.any(axis=0, keepdims=True) if spec.shared else panel.observed
    known = np.broadcast_to(seen.sum(axis=-1) >= q, (n_populations, n_ages))
    weight = panel.row_weight * known[..., None] * (np.arange(1, n_ages + 1)[:, None] if spec.age_weights else 1)
    weight = weight / weight[weight > 0].mean()

    effects, effect_names = population_effects(panel.populations, panel.label_names) if spec.shared else (None, [])
    layout: Layout = Separate() if effects is None else Shared(effects)
    waves = np.round((panel.periods.on_grid - panel.periods.on_grid[0]) / panel.periods.step).astype(np.intp)
    problem = Problem(panel.log_rate, weight, columns @ to_basis, waves, layout)
    fit, independent = solve(problem, spec.structure(panel))

    n_params = q * int((known[0] if spec.shared else known).sum()) + len(effect_names)
    covariances = {name: COVARIANCES[name](problem, fit, independent) for name in {spec.cov_type, "residual", "robust"}}
    own = np.where(known[..., None], fit.own, np.nan)
    to_paper = to_paper_units(origin, spec.degree, spec.cohort, panel.ages) @ to_basis
    if effects is None:
        coef = (to_paper @ own[..., None]).ravel()
    else:
        by_age = own[0].copy()
        by_age[:, 0] -= effects[0] @ fit.effects
        coef = np.append(to_paper @ by_age[..., None], fit.effects)
    correlation = spec.structure(panel).matrix(fit.alpha, waves)
    return GeeFit(
        index=index,
        origin=origin,
        to_basis=to_basis,
        own=own,
        band_covariance=covariances[spec.cov_type].per_cluster,
        forecast_covariance=covariances["residual"].per_cluster,
        coef=coef,
        coef_covariance=covariances[spec.cov_type].blocks(to_paper),
        effect_names=effect_names,
        alpha=fit.alpha,
        correlation=correlation,
        shrinkage=fit.shrinkage,
        scale=fit.scale,
        n_params=n_params,
        criteria=information_criteria(problem, fit, independent, covariances["robust"].per_cluster, n_params),
        converged=fit.converged,
        carried=_carry_residuals(panel, spec, problem, fit, correlation) if spec.carries_residuals else None,
    )


def _carry_residuals(panel: Panel, spec: Specification, problem: Problem, fit: Solution, correlation: Floats) -> Floats:
    n_years, noise, lasting = len(panel.years), None, 1.0
    if isinstance(spec.corstr, str) and spec.corstr == "arma" and panel.noise is Noise.COUNTS and fit.scale > 1e-20:
        # What does not last is each cell's Poisson noise, and whatever of the passing share that leaves unexplained.
        lasting = fit.alpha[1]
        noise = sampling_variance(np.exp(problem.response - fit.residual) * panel.exposure) / fit.scale
        noise = (noise + max(1 - lasting - np.average(noise, weights=problem.weight), 0)).reshape(-1, n_years)
    weight = problem.weight.reshape(-1, n_years)
    series = np.concatenate([fit.residual.reshape(-1, n_years, 1), (weight > 0)[..., None] * problem.basis], axis=-1)
    return solve_residuals(Residuals(series, weight, noise), correlation, lasting).reshape(*panel.rate.shape, -1)


def _carry(fit: GeeFit, spec: Specification, panel: Panel, years: Floats, population: int | slice) -> Floats:
    """The conditional means (..., age, year, 1 + q) in the cells that were not seen."""
    assert fit.carried is not None
    position = position_among(panel.years, years)
    was_seen = panel.observed[population][..., position] & (position >= 0)
    return ~was_seen[..., None] * (_correlation_with(fit, spec, panel, years).T @ fit.carried[population])


def _correlation_with(fit: GeeFit, spec: Specification, panel: Panel, years: Floats) -> Floats:
    """Between the training years (rows) and some others."""
    own, step = panel.years, panel.periods.step
    if (at_lag := spec.structure(panel).at_lag) is not None:
        on_grid = np.interp(years, own, panel.periods.on_grid) + horizon(own, years)
        return at_lag(fit.alpha, np.abs(on_grid - panel.periods.on_grid[:, None]) / step)
    known, matrix, rows = own, fit.correlation, np.arange(len(own))
    if spec.corstr_years is not None and not isinstance(spec.corstr, str):
        known, matrix, rows = spec.corstr_years, spec.corstr, np.searchsorted(spec.corstr_years, own)
    # A matrix says nothing beyond its years, so there the nearest residual dies away as neighbouring ones do.
    are_neighbours = np.diff(known) < 1.5 * step
    persistence = np.diag(matrix, 1)[are_neighbours].mean() if are_neighbours.any() else 0.0
    return interpolate(known, matrix[rows], years) * fading(persistence, np.abs(horizon(known, years)) / step)


def basis_at(fit: GeeFit, spec: Specification, training_years: Floats, years: Floats) -> Floats:
    index = walk(training_years, fit.index, years)
    return covariates(index, years, fit.origin, spec.degree, spec.cohort) @ fit.to_basis


def coefficient_errors(covariance: Floats, basis: Floats) -> list[Source]:
    """From the covariance (age, q, q) of one population's own coefficients, in the years of `basis`."""
    return [ByAge(basis @ square_root(np.nan_to_num(covariance)))]


def forecast_errors(fit: GeeFit, spec: Specification, panel: Panel, population: int, years: Floats) -> list[Source]:
    """An error of the coefficients shows in the residuals too, so as far as those are carried on it cancels."""
    basis = basis_at(fit, spec, panel.years, years)
    if fit.carried is not None:
        basis = basis - _carry(fit, spec, panel, years, population)[..., 1:]
    return coefficient_errors(fit.forecast_covariance[population], basis)


def project_gee(fit: GeeFit, spec: Specification, panel: Panel, years: Floats) -> Forecast:
    log_rate, fitted = (fit.own @ basis_at(fit, spec, panel.years, own).T for own in (years, panel.years))
    if fit.carried is not None:
        log_rate += _carry(fit, spec, panel, years, slice(None))[..., 0]
    return Forecast(log_rate, fitted)
