"""What a cluster's residuals say of those in other years, under the working correlation.

The conditional mean is c' V⁻¹ r, where V is the covariance of the residuals r that were seen, and c their covariance
with the one wanted. V⁻¹ r does not depend on that year, so the fit keeps it.
"""

from dataclasses import dataclass

import numpy as np

from skmort._core.noise import quotient
from skmort._core.typing import Floats

_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Residuals:
    """By (cluster, year)."""

    value: Floats  # with a last axis, for other series that go through the same map
    weight: Floats  # 0 in missing cells
    noise: Floats | None  # variances that take the place of the correlation's own passing part, as shares of the scale


def solve_residuals(residuals: Residuals, correlation: Floats, lasting: float = 1.0) -> Floats:
    """Weights, shaped like the values, whose product with the wanted year's correlations is the conditional mean.

    A row's weight is its precision, and the year wanted is taken to have that of the cluster's last row. `lasting` is
    the share of the variance that remains where each cell has a noise of its own.
    """
    value, weight, n_years = residuals.value, residuals.weight, len(correlation)
    last = n_years - 1 - np.argmax(weight[:, ::-1] > 0, axis=1)
    root = np.sqrt(quotient(weight, weight[np.arange(len(weight)), last][:, None]))
    result, step, diagonal = np.empty_like(value), max(_NUMBERS_AT_ONCE // n_years**2, 1), np.arange(n_years)
    for start in range(0, len(value), step):
        part = slice(start, start + step)
        seen = weight[part] > 0
        covariance = correlation * (seen[:, :, None] & seen[:, None, :])
        own = 1.0 if residuals.noise is None else lasting + residuals.noise[part] * root[part] ** 2
        covariance[:, diagonal, diagonal] = np.where(seen, own, 1.0)
        result[part] = np.linalg.solve(covariance, value[part] * root[part, :, None])
    return result
