"""The parameters of a surface as one vector, and the information that the cells hold on them.

No two ages share a parameter of their own, so those are eliminated first. That leaves a system only as large as the
indices and the cohort effect.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from skmort._core.typing import Floats, Ints
from skmort.forecasting.classical._surface import Specification, Surface


@dataclass(frozen=True)
class Information:
    """A symmetric matrix in three blocks: the ages' own parameters, which is tridiagonal; a border; and the rest."""

    of_ages: Floats  # the diagonal
    within_ages: Floats  # beside it
    border: Floats
    rest: Floats

    @property
    def diagonal(self) -> Floats:
        return np.concatenate([self.of_ages, self.rest.diagonal()])

    def plus(self, diagonal: Floats) -> "Information":
        rest, n_own = self.rest.copy(), len(self.of_ages)
        rest.ravel()[:: len(rest) + 1] += diagonal[n_own:]
        return replace(self, of_ages=self.of_ages + diagonal[:n_own], rest=rest)

    def dense(self) -> Floats:
        own = np.diag(self.of_ages) + np.diag(self.within_ages, 1) + np.diag(self.within_ages, -1)
        return np.block([[own, self.border], [self.border.T, self.rest]])

    def factored(self) -> "Factored | None":
        """None unless the matrix is positive definite."""
        # LAPACK's wrappers want an entry beside the diagonal even where there is one row.
        beside = self.within_ages if len(self.within_ages) else np.zeros(1)
        *of_ages, failed = lapack.dpttrf(self.of_ages, beside)
        if failed:
            return None
        through = lapack.dpttrs(*of_ages, self.border)[0]
        reduced = self.rest - self.border.T @ through
        root, failed = lapack.dpotrf(reduced.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else Factored(of_ages, through, root)


@dataclass(frozen=True)
class Factored:
    of_ages: list[Floats]
    through: Floats  # the ages' block, solved for the border
    root: Floats  # of what the elimination leaves

    def solve(self, values: Floats) -> Floats:
        own, rest = values[: len(self.through)], values[len(self.through) :]
        rest = lapack.dpotrs(self.root, rest - own @ self.through, lower=True)[0]
        return np.concatenate([lapack.dpttrs(*self.of_ages, own)[0] - self.through @ rest, rest])


class Design:
    """The vector holds each age's effect and any estimated response side by side, then the indices, then the cohorts.

    A model without an age effect keeps a place for it, on which the cells hold no information. `cohort` gives each
    cell's position in the cohort effect, or -1 for a missing cell that has none.
    """

    def __init__(self, spec: Specification, like: Surface, cohort: Ints) -> None:
        self.spec, self.like, self.cohort = spec, like, np.maximum(cohort, 0)
        self.fits_responses = spec.responses is None
        self.n_cohorts = len(like.cohort_effect) * spec.cohort
        n_own = len(like.age_effect) * (1 + self.fits_responses)
        self.of_ages = slice(n_own)
        self.indices = slice(n_own, n_own + like.indices.size)
        self.cohorts = slice(self.indices.stop, self.indices.stop + self.n_cohorts)
        self.size = self.cohorts.stop

    def pack(self, surface: Surface) -> Floats:
        of_ages = np.column_stack([surface.age_effect, *surface.responses[: self.fits_responses]])
        return np.concatenate([of_ages.ravel(), surface.indices.ravel(), surface.cohort_effect[: self.n_cohorts]])

    def unpack(self, vector: Floats) -> Surface:
        like = self.like
        of_ages = vector[self.of_ages].reshape(len(like.age_effect), -1).T
        return Surface(
            of_ages[0],
            of_ages[1:] if self.fits_responses else like.responses,
            vector[self.indices].reshape(like.indices.shape),
            vector[self.cohorts] if self.spec.cohort else like.cohort_effect,
        )

    def log_rate(self, surface: Surface) -> Floats:
        return surface.period + surface.cohort_effect[self.cohort] if self.spec.cohort else surface.period

    def gradient(self, surface: Surface, residual: Floats) -> Floats:
        """From the derivative in each cell's log rate to that in each parameter."""
        parts = [(residual @ self._series(surface).T).ravel(), (surface.responses @ residual).ravel()]
        return np.concatenate([*parts, self.by_cohort(residual)])

    def by_cohort(self, values: Floats) -> Floats:
        if not self.spec.cohort:
            return np.zeros(0)
        return np.bincount(self.cohort.ravel(), values.ravel(), self.n_cohorts).astype(float)

    def information(self, surface: Surface, weight: Floats) -> Information:
        """The sum over the cells of their weight times the outer product of their derivatives."""
        series, responses = self._series(surface), surface.responses
        (n_ages, n_years), n_indices = weight.shape, surface.indices.size
        on_series = weight[:, None] * series  # (age, own parameter, year)
        border = (on_series[:, :, None] * responses.T[:, None, :, None]).reshape(-1, n_indices)
        within_ages = np.zeros((n_ages, len(series)))
        within_ages[:, :-1] = on_series[:, 1:] @ series[0]

        rest = np.zeros((n_indices + self.n_cohorts,) * 2)
        position = np.arange(n_indices).reshape(-1, n_years)
        rest[position[:, None], position] = (responses[:, None] * responses) @ weight
        if self.spec.cohort:
            own = np.arange(len(border)).reshape(n_ages, -1, 1)
            border = np.hstack([border, self._with_cohorts(own, self.cohort[:, None], on_series)])
            with_indices = self._with_cohorts(position[:, None], self.cohort, responses[..., None] * weight)
            rest[:n_indices, n_indices:], rest[n_indices:, :n_indices] = with_indices, with_indices.T
            np.fill_diagonal(rest[n_indices:, n_indices:], self.by_cohort(weight))
        return Information((weight @ series.T**2).ravel(), within_ages.ravel()[:-1], border, rest)

    def _series(self, surface: Surface) -> Floats:
        """By year, the derivative of a log rate in each of its age's own parameters."""
        constant = np.full((1, surface.indices.shape[1]), float(self.spec.age_effect))
        return np.vstack([constant, surface.indices]) if self.fits_responses else constant

    def _with_cohorts(self, row: Ints, cohort: Ints, values: Floats) -> Floats:
        """Add up the values into a matrix (row, cohort)."""
        totals = np.bincount((row * self.n_cohorts + cohort).ravel(), values.ravel(), row.size * self.n_cohorts)
        return totals.astype(float, copy=False).reshape(row.size, -1)
