"""The linear equations of one layer of the automatic model.

Every term has a Gaussian prior, so a layer is one linear solve. scikit-learn's Gaussian processes work on cells, and
would need the cube of their number.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from skmort._core.once import remembered
from skmort._core.typing import Floats, Ints
from skmort.forecasting._cohort import birth_years
from skmort.forecasting._prior import Basis, Layer, Prior, cohort_correlation
from skmort.forecasting._working import Observations
from skmort.forecasting.shocks._jumps import Jumps


class LayerPrior:
    """The prior of one layer's unknowns, which are laid out as indices (wave, year), shape, cohorts.

    `foreign` is the covariance (wave, year, year) of movements that are in the data, but belong to no layer.
    """

    def __init__(
        self, prior: Prior, basis: Basis, years: Floats, shape: Floats, jumps: Jumps, foreign: Floats | float = 0.0
    ) -> None:
        since = years - years[-1]
        self.prior, self.shape = prior, shape
        self.blip_variance = np.outer(basis.passing, np.full(len(years), prior.blip**2))
        self.jump_shares = basis.jump_shares[:, None]
        self.of_shocks, self.of_steps = jumps.of_shocks(years), jumps.of_steps(years)
        covariance = prior.over_years(basis.lasting, since, since) + foreign
        covariance += self.jump_shares[..., None] * (self.of_shocks + self.of_steps)
        covariance += self.blip_variance[:, None] * np.eye(len(years))
        odd_share = round(prior.odd_cohort / prior.cohort, 12)  # the same however the prior is scaled
        cohorts = _cohort_precision(basis.cohorts, prior.cohort_years, odd_share) / prior.cohort**2
        self.blocks = [*np.linalg.inv(covariance), self.shape, cohorts]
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
        steps = self.jump_shares * index_weights @ self.of_steps if self.of_steps.any() else None
        return Layer(self.prior, unknowns[shape].T, index_weights, blips, weights[..., cohorts], steps)

    def shocks_of(self, layer: Layer) -> Floats:
        """The part (..., wave, year) of the indices that is put down to shocks."""
        return self.jump_shares * layer.index_weights @ self.of_shocks


@remembered
def _cohort_precision(cohorts: Floats, span: float, odd_share: float) -> Floats:
    """For a smooth effect of size 1."""
    return inverse(cohort_correlation(cohorts, cohorts, span) + odd_share**2 * np.eye(len(cohorts)))


@dataclass(frozen=True)
class System:
    """One layer's prior, and the lower Cholesky factor of its posterior precision."""

    prior: LayerPrior
    factor: Floats

    @classmethod
    def of(cls, prior: LayerPrior, information: Floats) -> "System":
        """The data's `information` is overwritten."""
        return cls(prior, _cholesky(prior.add_to(information)))

    def solve(self, values: Floats) -> Floats:
        return linalg.cho_solve((self.factor, True), values, check_finite=False)

    def errors(self, normals: Floats) -> Floats:
        """Turn standard normals (unknown, path) into errors of the unknowns."""
        return linalg.solve_triangular(self.factor, normals, lower=True, trans="T", check_finite=False)

    def on_normals(self, on_unknowns: Floats) -> Floats:
        """The transpose of `errors`: from weights (unknown, sum) on the errors to those on the normals behind them."""
        return linalg.solve_triangular(self.factor, on_unknowns, lower=True, check_finite=False)

    def absorbed(self, of_family: Floats) -> Floats:
        """How much of its family's unknowns a population's own layer takes back, to stay on its data."""
        return of_family - self.solve(self.prior.times(of_family))


def _cholesky(upper_triangle: Floats) -> Floats:
    """The lower factor of a matrix of which only the upper triangle is filled in. The matrix is overwritten."""
    factor, failed = linalg.lapack.dpotrf(upper_triangle.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("The automatic model's equations have no stable solution.")
    return factor


def inverse(matrix: Floats) -> Floats:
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

        first, second = np.nonzero(group[:, None] == group)  # an open group ties all its members' cohorts together
        first, second = ((own[:, None] * n_years + np.arange(n_years)).ravel() for own in (first, second))
        places = born[first] * n_cohorts + born[second], (age * n_years + year)[first]
        products = loading[first] * loading[second]
        self.by_two_cohorts = sparse.csr_array((products, places), (n_cohorts**2, n_ages * n_years))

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
        result[cohorts, cohorts] = (self.by_two_cohorts @ precision.ravel()).reshape(-1, cohorts.stop - cohorts.start)
        return result

    def moments(self, data: Observations) -> Floats:
        weighted = data.precision * data.log_rate
        by_wave = (self.waves.T @ weighted).ravel()
        return np.concatenate([by_wave, weighted.sum(axis=1), self.by_cohort @ weighted.ravel()])
