"""The error of a surface's estimates, term by term.

A model's terms are nearly orthogonal: an age's parameters rest on all its years, and a year's on all its ages. So each
has the variance of a weighted regression of its own, and reaches other years as the model carries that term there.
That needs no refits. It understates the error of a term that has nothing but noise to fit.
"""

from dataclasses import dataclass

import numpy as np

from skmort._core.noise import quotient
from skmort._core.typing import Floats
from skmort.forecasting.errors._sources import Separable, Source


@dataclass(frozen=True)
class Cells:
    """One population's training cells by (age, year)."""

    weight: Floats  # in the fit; 0 where missing
    noise: Floats  # the variance of the observed log rate

    def turned(self) -> "Cells":
        return Cells(self.weight.T, self.noise.T)

    def errors_along(self, columns: Floats) -> tuple[Floats, Floats]:
        """For a regression of each row on `columns`: a map that makes them orthogonal, and the standard errors."""
        scaled = columns * np.sqrt(self.weight.sum(axis=0))[:, None]
        sizes = np.linalg.norm(scaled, axis=0)
        _, values, vectors = np.linalg.svd(quotient(scaled, sizes), full_matrices=False)
        to_orthogonal = quotient(vectors[values > 1e-9 * values[0]], sizes).T
        squares = (columns @ to_orthogonal) ** 2
        return to_orthogonal, quotient(np.sqrt((self.weight**2 * self.noise) @ squares), self.weight @ squares)


def of_each_age(cells: Cells, fitted: Floats, asked: Floats) -> list[Source]:
    """Each age has coefficients on some series, which are `fitted` in the training years and `asked` in others."""
    to_orthogonal, errors = cells.errors_along(fitted)
    return [Separable(None, asked @ to_orthogonal, inner=errors)]


def of_each_year(cells: Cells, responses: Floats, carry: Floats) -> list[Source]:
    """Each year has coefficients on `responses` (age, term), which `carry` (asked, year) takes to the asked years."""
    to_orthogonal, errors = cells.turned().errors_along(responses)
    return [Separable(responses @ to_orthogonal, carry, inner=errors.T)]
