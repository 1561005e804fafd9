"""From raw features to a well-conditioned design, and the diagnosis of features that cannot be estimated."""

import numpy as np
from scipy import linalg

from skmort._core.messages import listing
from skmort._core.typing import Bools, Floats

_COLLINEAR = 1e-12  # of a feature's variance left unexplained by the others


def orthonormal_design(features: Floats, weight: Floats, names: list[str]) -> tuple[Floats, Floats]:
    """The design (ones first, then uncorrelated columns of variance 1), and the map from its coefficients to raw ones.

    Newton's method then behaves the same whatever the features' units. A full set of one-hot columns beside the
    intercept is allowed, and its raw coefficients sum to zero.
    """
    n_features = features.shape[1]
    share = weight / weight.sum()
    centre = share @ features
    centred = features - centre
    centred[:, np.ptp(features, axis=0) == 0] = 0
    covariance = centred.T @ (centred * share[:, None])
    spread = np.sqrt(np.diag(covariance))
    spread[spread == 0] = 1
    correlation = covariance / np.outer(spread, spread)

    kept: list[int] = []
    factor = np.zeros((n_features, n_features))  # Cholesky factor of the kept columns, grown one at a time
    redundant = []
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
        _require_one_hot(features[:, block], [names[i] for i in sorted(block)])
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
    return design, to_raw


def _require_one_hot(block: Floats, names: list[str]) -> None:
    is_binary = np.isin(block, (0, 1)).all(axis=1).mean() >= 0.5  # an open age group's rows are drawn toward the mean
    if is_binary and (np.allclose(block.sum(axis=1), 1) or not block.any()):
        return
    if len(names) == 1:
        raise ValueError(f"Feature {names[0]!r} is constant, so it is collinear with the intercept. Drop it.")
    raise ValueError(
        f"Features {listing(names, 8)} are collinear: one follows from the others, so their effects cannot be told "
        "apart. Drop one of them."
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
