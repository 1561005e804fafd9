"""From raw features to a well-conditioned design, and the diagnosis of features that cannot be estimated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skmort._core.messages import listing
from skmort._core.typing import Bools, Floats

_COLLINEAR = 1e-12  # of a feature's variance left unexplained by the others
_EXACTLY = 1e-9  # of its standard deviation; a raw cube of the year is only nearly collinear


class Basis(NamedTuple):
    design: Floats  # ones first, then uncorrelated columns of variance 1
    to_raw: Floats  # from its coefficients to the intercept and those of the features
    unknown: Floats  # (raw coefficient, direction): the directions of which the rows tell nothing


def orthonormal_design(
    features: Floats, weight: Floats, names: list[str], has_intercept: bool = True, optional: Sequence[int] = ()
) -> Basis:
    """A design on which Newton's method behaves the same whatever the features' units.

    Columns that sum to one beside the intercept are allowed, and their raw coefficients sum to zero. An `optional`
    column, as of an interaction, that follows from the others gets none.
    """
    n_features = features.shape[1]
    share = weight / weight.sum()
    centre = share @ features * has_intercept
    centred = features - centre
    centred[:, (np.ptp(features, axis=0) == 0) & has_intercept] = 0
    covariance = centred.T @ (centred * share[:, None])
    spread = np.sqrt(np.diag(covariance))
    spread[spread == 0] = 1
    correlation = covariance / np.outer(spread, spread)

    kept: list[int] = []
    factor = np.zeros((n_features, n_features))  # Cholesky factor of the kept columns, grown one at a time
    redundant = []
    unknown = np.zeros((n_features + 1, 0))
    for j in range(n_features):
        lower = factor[: len(kept), : len(kept)]
        row = linalg.solve_triangular(lower, correlation[kept, j], lower=True) if kept else np.zeros(0)
        unexplained = correlation[j, j] - row @ row
        if unexplained > _COLLINEAR:
            factor[len(kept), : len(kept) + 1] = [*row, np.sqrt(unexplained)]
            kept.append(j)
            continue
        loadings = linalg.solve_triangular(lower.T, row) if kept else row
        block = [j, *(i for i, loading in zip(kept, loadings, strict=True) if abs(loading) > 1e-5)]
        direction = np.zeros(n_features)
        direction[[j, *kept]] = np.append(1, -loadings * spread[j] / spread[kept])
        if j in optional and (centred @ direction).std() < _EXACTLY * spread[j]:
            unknown = np.column_stack([unknown, np.append(-centre @ direction, direction)])
            continue
        _require_a_sum_of_one(features[:, block], [names[i] for i in sorted(block)], has_intercept)
        if features[:, block].any():
            redundant.append(block)

    whiten = np.zeros((n_features, len(kept)))
    whiten[kept] = np.linalg.inv(factor[: len(kept), : len(kept)]).T / spread[kept, None]
    design = np.ones((len(features), len(kept) + 1), order="F")
    np.matmul(whiten.T, centred.T, out=design.T[1:])  # in place: on long data these are the largest arrays
    to_raw = np.zeros((n_features + 1, len(kept) + 1))
    to_raw[0], to_raw[1:, 1:] = [1, *(-centre @ whiten)], whiten
    for block in redundant:
        level = to_raw[np.add(block, 1)].mean(axis=0)
        to_raw[np.add(block, 1)] -= level
        to_raw[0] += level
    first = 0 if has_intercept else 1
    return Basis(design[:, first:], to_raw[:, first:], unknown)


def _require_a_sum_of_one(block: Floats, names: list[str], has_intercept: bool) -> None:
    if (has_intercept and np.allclose(block.sum(axis=1), 1)) or not block.any():
        return
    if len(names) == 1:
        raise ValueError(f"Feature {names[0]!r} is constant, so it is collinear with the intercept. Drop it.")
    raise ValueError(
        f"Features {listing(names, 8)} are collinear: one follows from the others, so their effects cannot be told "
        "apart. Drop one of them, or centre any powers."
    )


def separating_features(design: Floats, to_raw: Floats, features: Floats, certain: Bools) -> Bools | None:
    """Which features drive the `certain` rows' rates to 0 or 1 while leaving the other rows alone, if any do."""
    if not certain.any():
        return None
    others = design[~certain]
    values, vectors = np.linalg.eigh(others.T @ others / len(design))
    free = values < _COLLINEAR
    if not free.any():
        return None
    movement = np.linalg.norm(to_raw[1:] @ vectors[:, free], axis=1) * features.std(axis=0)
    return movement >= 0.6 * movement.max(initial=0)
