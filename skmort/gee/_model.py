"""Fit the GEE to a panel and project it: the design, the solver and the period forecast put together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skmort._core.noise import square_root
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._index import walk
from skmort.forecasting._sources import ByAge, Source
from skmort.gee._correlation import STRUCTURES, Structure, fixed
from skmort.gee._design import covariates, orthonormaliser, period_index, population_effects, to_paper_units
from skmort.gee._layout import Layout, Separate, Shared
from skmort.gee._solver import COVARIANCES, Criteria, Problem, information_criteria, solve


class Specification(NamedTuple):
    corstr: str | Floats
    degree: int
    cohort: bool
    shared: bool
    age_weights: bool
    cov_type: str

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.corstr] if isinstance(self.corstr, str) else fixed(self.corstr)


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
    layout: Layout = Separate(n_populations, n_ages) if effects is None else Shared(effects, n_ages)
    waves = np.round((panel.periods.on_grid - panel.periods.on_grid[0]) / panel.periods.step).astype(np.intp)
    problem = Problem(panel.log_rate, weight, columns @ to_basis, waves, layout)
    fit, independent = solve(problem, spec.structure)

    n_params = q * int((known[0] if spec.shared else known).sum()) + len(effect_names)
    covariance = COVARIANCES[spec.cov_type](problem, fit, independent)
    by_residuals = covariance if spec.cov_type == "residual" else COVARIANCES["residual"](problem, fit, independent)
    own = np.where(known[..., None], fit.own, np.nan)
    to_paper = to_paper_units(origin, spec.degree, spec.cohort, panel.ages) @ to_basis
    if effects is None:
        coef, maps = (to_paper @ own[..., None]).ravel(), np.tile(to_paper, (n_populations, 1, 1))
    else:
        by_age = own[0].copy()
        by_age[:, 0] -= effects[0] @ fit.effects
        coef = np.append(to_paper @ by_age[..., None], fit.effects)
        maps = linalg.block_diag(*to_paper, np.eye(len(fit.effects)))[None]
    return GeeFit(
        index=index,
        origin=origin,
        to_basis=to_basis,
        own=own,
        band_covariance=layout.per_cluster(covariance),
        forecast_covariance=layout.per_cluster(by_residuals),
        coef=coef,
        coef_covariance=maps @ covariance @ maps.swapaxes(1, 2),
        effect_names=effect_names,
        alpha=fit.alpha,
        correlation=spec.structure.matrix(fit.alpha, waves),
        shrinkage=fit.shrinkage,
        scale=fit.scale,
        n_params=n_params,
        criteria=information_criteria(problem, fit, independent, n_params),
        converged=fit.converged,
    )


def basis_at(fit: GeeFit, spec: Specification, training_years: Floats, years: Floats) -> Floats:
    index = walk(training_years, fit.index, years)
    return covariates(index, years, fit.origin, spec.degree, spec.cohort) @ fit.to_basis


def coefficient_errors(covariance: Floats, basis: Floats) -> list[Source]:
    """From the covariance (age, q, q) of one population's own coefficients, in the years of `basis`."""
    return [ByAge(basis @ square_root(np.nan_to_num(covariance)))]


def project_gee(fit: GeeFit, spec: Specification, training_years: Floats, years: Floats) -> Forecast:
    basis = basis_at(fit, spec, training_years, years)
    fitted = fit.own @ basis_at(fit, spec, training_years, training_years).T
    return Forecast(fit.own @ basis.T, fitted)
