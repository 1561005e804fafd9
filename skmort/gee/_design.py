"""The GEE's covariates: the period index, the basis over years that all clusters share, and population effects."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skmort._core.messages import listing
from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats, Ints


def period_index(log_rate: Floats, observed: Bools, years: Floats) -> Floats:
    """The mean log rate of each year, over the clusters (rows).

    A plain mean would jump whenever an old or a young age is missing. So missing cells are filled in first, from each
    cluster's own level and response to the index.
    """
    present = observed.any(axis=1)
    log_rate, observed = log_rate[present], observed[present]
    if observed.all():
        return log_rate.mean(axis=0)
    seen = observed.astype(float)
    count, shared = seen.sum(axis=1), seen.T @ seen
    n_parts, part = connected_components(sparse.csr_matrix(shared))
    if n_parts > 1:
        raise ValueError(
            f"The years {listing(years[part != part[0]])} share no age and population with {years[0]:g}, so their "
            "level cannot be compared with it. Use the same ages in every year."
        )

    # Start from cluster + year effects, with the cluster effects eliminated.
    centred = seen * (log_rate - ((seen * log_rate).sum(axis=1) / count)[:, None])
    normal = np.diag(seen.sum(axis=0)) - seen.T @ (seen / count[:, None])
    index = np.linalg.solve(normal + 1, centred.sum(axis=0))
    for _ in range(200):
        mean_index = seen @ index / count
        deviation = index - mean_index[:, None]
        surplus = centred - seen * deviation
        spread, joint = (seen * deviation**2).sum(axis=1), (surplus * deviation).sum(axis=1)
        # The response is shrunk toward 1 as far as the cluster's noise calls for, under a prior variance of 1.
        noise = ((surplus**2).sum(axis=1) - quotient(joint**2, spread)).clip(0) / np.maximum(count - 2, 1)
        response = 1 + np.where(count > 3, quotient(joint, spread + noise), 0)
        level = (seen * log_rate).sum(axis=1) / count
        previous, index = (
            index,
            np.where(observed, log_rate, level[:, None] + response[:, None] * deviation).mean(axis=0),
        )
        if np.abs(index - previous).max() < 1e-10:
            break
    return index


def covariates(index: Floats, years: Floats, origin: tuple[float, float], degree: int, cohort: bool) -> Floats:
    """1, powers of the index, and the year, all measured from `origin`: raw ones would be nearly collinear."""
    columns = [(index - origin[0]) ** power for power in range(degree + 1)]
    return np.column_stack([*columns, years - origin[1]] if cohort else columns)


def independent_columns(matrix: Floats) -> Ints:
    """The columns that do not follow from those before them."""
    basis, kept = np.zeros((min(matrix.shape), len(matrix))), list[int]()
    for j, column in enumerate(matrix.T):
        rest, known = column, basis[: len(kept)]
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - (known @ rest) @ known
        if np.linalg.norm(rest) > max(1e-8 * np.linalg.norm(column), 1e-13):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def orthonormaliser(columns: Floats) -> Floats:
    """The matrix that turns `columns` into an orthogonal basis whose first vector is still 1, dropping aliased ones."""
    kept = independent_columns(columns)
    upper = np.linalg.qr(columns[:, kept])[1]
    result = np.zeros((columns.shape[1], len(kept)))
    result[kept] = np.linalg.inv(upper) * upper[0, 0]
    return result


def to_paper_units(origin: tuple[float, float], degree: int, cohort: bool, ages: Floats) -> Floats:
    """For each age, the map from coefficients of `covariates` to a, b, c and g of a + b k + c k² + g (t - x)."""
    size = degree + 1 + cohort
    result = np.tile(np.eye(size), (len(ages), 1, 1))
    for power in range(degree + 1):
        result[:, : power + 1, power] = np.polynomial.polynomial.polypow([-origin[0], 1], power)
    if cohort:
        result[:, 0, -1] = ages - origin[1]
    return result


def population_effects(populations: list[tuple[str, ...]], names: list[str]) -> tuple[Floats, list[tuple[str, str]]]:
    """Indicators of each label against its column's first, and their (column, label) names."""
    labels = np.array(populations).reshape(len(populations), len(names))
    terms = [(j, level) for j in range(len(names)) for level in np.unique(labels[:, j])[1:].tolist()]
    design = np.column_stack([np.ones(len(labels)), *(labels[:, j] == level for j, level in terms)])
    # One column can follow from another, as a country does from its regions.
    kept = independent_columns(design)[1:] if len(names) > 1 else np.arange(1, design.shape[1])
    return design[:, kept], [(names[terms[i - 1][0]], terms[i - 1][1]) for i in kept]
