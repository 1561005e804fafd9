"""The posterior of the automatic model's layers.

Every term has a Gaussian prior, so a layer is one linear solve. A family's layer is fitted to the mean of its members,
and each member's own to what that leaves, so the work is linear in the number of populations.
scikit-learn's Gaussian processes work on cells, and would need the cube of their number.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort.forecasting._cohort import birth_years
from skmort.forecasting._prior import (
    ALONE,
    DEPARTURE,
    Basis,
    Layer,
    Prior,
    Projection,
    make_basis,
    shape_departure,
    shape_precision,
    smoothness,
    usual_shape,
)
from skmort.forecasting._working import Observations, observe, shock_variance
from skmort.forecasting.automatic._kinship import find_kinship, pool
from skmort.forecasting.errors._sources import Linear, Source

_OWN_SHARE = 0.6  # of a large population's forecast change; the rest is the mean change of all populations
_SMALL_POPULATION = 200.0  # deaths a year at which a population's own trend is trusted half as much


@dataclass(frozen=True)
class Posterior:
    """The posterior mean. Arrays are by population."""

    basis: Basis
    families: list[Layer]
    family: Ints  # -1 for a population that has none
    populations: list[Layer]  # the shape is NaN at ages without data
    shocks: Floats
    trust: Floats  # the weight of its forecast change in the mean of all
    own_share: Floats  # of its forecast change; the rest is that mean


def project(posterior: Posterior, fitted_years: Floats, years: Floats) -> tuple[Floats, Floats]:
    """The log rates (population, age, year) in two parts: the smooth and lasting, and the blips and odd cohorts."""
    at = np.append(years, fitted_years[-1])
    projection = Projection(posterior.basis, fitted_years, at, posterior.populations[0].prior.cohort_fading)
    shared = [(projection.lasting(layer), projection.passing(layer)) for layer in posterior.families]
    parts = []
    for layer, family in zip(posterior.populations, posterior.family, strict=True):
        lasting, passing = projection.lasting(layer), projection.passing(layer)
        if family >= 0:
            lasting, passing = lasting + shared[family][0], passing + shared[family][1]
        parts.append((projection.log_rates(lasting), projection.log_rates(lasting, passing)))
    smooth, whole = np.array(parts).swapaxes(0, 1)
    rough = whole - smooth

    change = (smooth - smooth[..., -1:]) * (at > fitted_years[-1])
    trust = posterior.trust[:, None, None] * np.isfinite(change)
    mean_change = (trust * np.nan_to_num(change)).sum(axis=0) / trust.sum(axis=0)
    smooth = smooth + (1 - posterior.own_share[:, None, None]) * (mean_change - change)
    return smooth[..., :-1], rough[..., :-1]


class LayerPrior:
    """The prior of one layer's unknowns, which are laid out as indices (wave, year), shape, cohorts."""

    def __init__(self, prior: Prior, basis: Basis, years: Floats, shape: Floats, shock: Floats) -> None:
        since = years - years[-1]
        self.prior, self.shape = prior, shape
        self.blip_variance = np.outer(basis.passing, prior.blip**2 + 10 * shock / basis.passing[0])
        lasting = prior.over_years(basis.lasting, since, since)
        self.indices = np.linalg.inv(lasting + self.blip_variance[:, None] * np.eye(len(years)))
        odd = prior.odd_cohort**2 * np.eye(len(basis.cohorts))
        self.cohorts = _inverse(prior.over_cohorts(basis.cohorts, basis.cohorts) + odd)
        self.blocks = [*self.indices, self.shape, self.cohorts]
        ends = np.cumsum([len(block) for block in self.blocks])
        self.places = [slice(end - len(block), end) for end, block in zip(ends, self.blocks, strict=True)]

    def add_to(self, matrix: Floats) -> Floats:
        for place, block in zip(self.places, self.blocks, strict=True):
            matrix[place, place] += block
        return matrix

    def times(self, values: Floats) -> Floats:
        """The precision times a vector or matrix."""
        return np.concatenate([block @ values[place] for place, block in zip(self.places, self.blocks, strict=True)])

    def as_layer(self, unknowns: Floats) -> Layer:
        """From a vector, or from a matrix with a column for each path."""
        weights, (shape, cohorts) = self.times(unknowns).T, self.places[-2:]
        index_weights = weights[..., : shape.start].reshape(*weights.shape[:-1], *self.blip_variance.shape)
        blips = self.blip_variance * index_weights
        return Layer(self.prior, unknowns[shape].T, index_weights, blips, weights[..., cohorts])


@dataclass(frozen=True)
class System:
    """One layer's prior, and the lower Cholesky factor of its posterior precision."""

    prior: LayerPrior
    factor: Floats

    def solve(self, values: Floats) -> Floats:
        return linalg.cho_solve((self.factor, True), values, check_finite=False)

    def errors(self, normals: Floats) -> Floats:
        """Turn standard normals (unknown, path) into errors of the unknowns."""
        return linalg.solve_triangular(self.factor, normals, lower=True, trans="T", check_finite=False)

    def absorbed(self, of_family: Floats) -> Floats:
        """How much of its family's unknowns a population's own layer takes back, to stay on its data."""
        return of_family - self.solve(self.prior.times(of_family))


def _cholesky(upper_triangle: Floats) -> Floats:
    """The lower factor of a matrix of which only the upper triangle is filled in. The matrix is overwritten."""
    factor, failed = linalg.lapack.dpotrf(upper_triangle.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("The automatic model's equations have no stable solution.")
    return factor


def _inverse(matrix: Floats) -> Floats:
    lower = np.tril(linalg.lapack.dpotri(_cholesky(matrix), lower=True)[0])
    return lower + np.tril(lower, -1).T


class Design:
    """Which unknowns each cell touches."""

    def __init__(self, basis: Basis, years: Floats) -> None:
        self.waves = basis.waves
        (n_ages, n_waves), n_years, n_cohorts = basis.waves.shape, len(years), len(basis.cohorts)
        self.shape = slice(n_waves * n_years, n_waves * n_years + n_ages)
        self.cohorts = slice(self.shape.stop, self.shape.stop + n_cohorts)
        self.size = self.cohorts.stop

        group, member = np.nonzero(basis.loadings)
        age, year = np.repeat(group, n_years), np.tile(np.arange(n_years), len(group))
        born = np.searchsorted(basis.cohorts, birth_years(basis.member_ages[member], years)).ravel()
        loading = np.repeat(basis.loadings[group, member], n_years)

        def adding_up(rows: Ints, n_rows: int) -> sparse.csr_array:
            return sparse.csr_array((loading, (rows, age * n_years + year)), (n_rows, n_ages * n_years))

        self.by_cohort = adding_up(born, n_cohorts)
        self.by_year_and_cohort = adding_up(year * n_cohorts + born, n_years * n_cohorts)
        self.by_age_and_cohort = adding_up(age * n_cohorts + born, n_ages * n_cohorts)

    def information(self, precision: Floats) -> Floats:
        """The upper triangle of the data's part of the normal matrix."""
        shape, cohorts, (n_ages, n_years) = self.shape, self.cohorts, precision.shape
        on_waves = precision[..., None] * self.waves[:, None]  # (age, year, wave)
        result, index = np.zeros((self.size, self.size)), np.arange(shape.start).reshape(-1, n_years).T
        result[index[:, :, None], index[:, None, :]] = on_waves.transpose(1, 2, 0) @ self.waves
        result[: shape.start, shape] = on_waves.T.reshape(-1, n_ages)
        with_cohorts = self.by_year_and_cohort @ on_waves.reshape(precision.size, -1)
        result[: shape.start, cohorts] = with_cohorts.T.reshape(shape.start, -1)
        result[shape, shape] = np.diag(precision.sum(axis=1))
        result[shape, cohorts] = (self.by_age_and_cohort @ precision.ravel()).reshape(n_ages, -1)
        result[cohorts, cohorts] = ((self.by_cohort * precision.ravel()) @ self.by_cohort.T).toarray()
        return result

    def moments(self, data: Observations) -> Floats:
        weighted = data.precision * data.log_rate
        by_wave = (self.waves.T @ weighted).ravel()
        return np.concatenate([by_wave, weighted.sum(axis=1), self.by_cohort @ weighted.ravel()])


class Process:
    """The layers of one panel. A population's system is built when asked for, as all would not fit in memory."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.basis, self.data = panel, make_basis(panel), observe(panel)
        self.usual = usual_shape(panel)
        self.data = replace(self.data, log_rate=self.data.log_rate - self.usual[:, None])
        self.design = Design(self.basis, panel.years)
        n_populations = len(panel.populations)
        self.shocks = np.array([self._shocks(self.data.of(population)) for population in range(n_populations)])
        calm = self.data.discounting(self.shocks)  # one member's shock is no news about the others
        self.kinship = find_kinship(panel, self.basis, calm) if n_populations > 1 else None
        labels = np.zeros(1, dtype=np.intp) if self.kinship is None else self.kinship.family
        members = [own for label in np.unique(labels) if len(own := np.flatnonzero(labels == label)) > 1]
        self.family = np.full(n_populations, -1)
        for family, own in enumerate(members):
            self.family[own] = family
        self.pools = [pool(calm, own) for own in members]
        self.family_shocks = [self._shocks(pool(self.data, own)) for own in members]
        self.families = [
            self._system(ALONE, shape_precision(panel.mid_ages), own, shocks)
            for own, shocks in zip(self.pools, self.family_shocks, strict=True)
        ]

    def system(self, population: int) -> System:
        """Of a population's own layer, given that of its family."""
        ages, kin, data = self.panel.mid_ages, self.kinship, self.data.of(population)
        if kin is None or self.family[population] < 0:
            return self._system(ALONE, shape_precision(ages), data, self.shocks[population])
        shape = _inverse(kin.level[population] ** 2 + kin.curve[population] ** 2 * shape_departure(ages))
        shape += smoothness(ages)
        # A member that was spared its family's shock must be able to take it back as a blip.
        shocks = self.shocks[population] + self.family_shocks[self.family[population]]
        return self._system(DEPARTURE.scaled(kin.movement[population]), shape, data, shocks)

    def mean(self) -> Posterior:
        shared = [own.solve(self.design.moments(data)) for own, data in zip(self.families, self.pools, strict=True)]
        layers = []
        for population, family in enumerate(self.family):
            system, data = self.system(population), self.data.of(population)
            unknowns = system.solve(self.design.moments(data))
            layer = system.prior.as_layer(unknowns if family < 0 else unknowns - system.absorbed(shared[family]))
            layers.append(replace(layer, shape=np.where(data.precision.any(axis=1), layer.shape + self.usual, np.nan)))
        families = [own.prior.as_layer(unknowns) for own, unknowns in zip(self.families, shared, strict=True)]
        deaths = self.data.precision.sum(axis=(1, 2)) / (self.panel.observed.any(axis=1) @ self.panel.periods.width)
        trust = deaths / (deaths + _SMALL_POPULATION)
        has_kin = self.family >= 0
        weight, own_share = trust * np.where(has_kin, 1, 1e-6), trust * np.where(has_kin, _OWN_SHARE, 1)
        return Posterior(self.basis, families, self.family, layers, self.shocks, weight, own_share)

    def errors(self, population: int, years: Floats) -> list[Source]:
        """The posterior's spread: of the population's own layer, and of what that leaves of its family's."""
        own, family = self.system(population), self.family[population]

        projection = Projection(self.basis, self.panel.years, years, ALONE.cohort_fading)

        def of_own(normals: Floats, ages: Ints | slice) -> Floats:
            layer = own.prior.as_layer(own.errors(normals.T))
            return projection.log_rates(projection.lasting(layer), projection.passing(layer), ages)

        def through_family(normals: Floats, ages: Ints | slice) -> Floats:
            unknowns = self.families[family].errors(normals.T)
            shared, back = self.families[family].prior.as_layer(unknowns), own.prior.as_layer(-own.absorbed(unknowns))
            lasting = projection.lasting(shared) + projection.lasting(back)
            return projection.log_rates(lasting, projection.passing(shared) + projection.passing(back), ages)

        sources: list[Source] = [Linear(self.design.size, of_own)]
        return sources if family < 0 else [*sources, Linear(self.design.size, through_family, key=("family", family))]

    def _shocks(self, data: Observations) -> Floats:
        return shock_variance(self.panel.years, self.panel.periods.step, data.log_rate, data.precision)

    def _system(self, sizes: Prior, shape: Floats, data: Observations, shocks: Floats) -> System:
        prior = LayerPrior(sizes, self.basis, self.panel.years, shape, shocks)
        return System(prior, _cholesky(prior.add_to(self.design.information(data.precision))))
