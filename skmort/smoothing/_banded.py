"""Symmetric banded matrices, in LAPACK's lower form: entry (i, j) is at [i - j, j].

SciPy factors and solves them, but has no way to the diagonal of the inverse short of the whole of it.
"""

import numpy as np
from scipy import linalg, sparse

from skmort._core.typing import Floats


def to_band(matrix: sparse.sparray, bandwidth: int) -> Floats:
    lower = sparse.tril(matrix, format="coo")
    band = np.zeros((bandwidth + 1, matrix.shape[0]), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return band


def factorise(band: Floats) -> Floats | None:
    """The Cholesky factor, or None if the matrix is not positive definite. The band is overwritten."""
    factor, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    return None if failed else factor


def solve(factor: Floats, values: Floats) -> Floats:
    return linalg.lapack.dpbtrs(factor, values, lower=True)[0]


def solve_half(factor: Floats, values: Floats, transposed: bool = False) -> Floats:
    """Solve with the factor alone, or with its transpose. `values` has a column for each case."""
    return linalg.lapack.dtbtrs(factor, values, uplo="L", trans="T" if transposed else "N")[0]


def inverse_diagonal(factor: Floats) -> Floats:
    """By Takahashi's recursion, which from the last block upward needs only the inverse's block before."""
    size, n = max(len(factor) - 1, 1), factor.shape[1]
    row, column = np.arange(2 * size)[:, None], np.arange(size)
    result, later = np.empty(n), np.zeros((0, 0))
    for start in reversed(range(0, n, size)):
        width = min(size, n - start)
        offset = (row - column)[: width + len(later), :width]
        in_band = (offset >= 0) & (offset < len(factor))
        block = np.where(in_band, factor[np.where(in_band, offset, 0), start + column[:width]], 0)
        inverse = linalg.solve_triangular(block[:width], np.eye(width), lower=True, check_finite=False)
        through = block[width:] @ inverse
        later = inverse.T @ inverse + through.T @ later @ through
        result[start : start + width] = np.diag(later)
    return result
