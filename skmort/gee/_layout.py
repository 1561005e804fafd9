"""How each cluster's few coefficients sit among all the model's.

A cluster's mean is `basis @ own`, with q own coefficients. Every sum over rows therefore collapses to one q x q matrix
for each cluster, and no rows x coefficients matrix is ever built. Arrays here start with (population, age).
"""

from typing import Protocol

import numpy as np
from scipy import linalg

from skmort._core.typing import Bools, Floats


class Layout(Protocol):
    def solve(self, gram: Floats, moment: Floats) -> tuple[Floats, Floats]:
        """Solve the normal equations: each cluster's own coefficients, and the population effects in them."""

    def assemble(self, blocks: Floats) -> Floats:
        """Add up clusters' q x q matrices into the diagonal blocks (n_blocks, m, m) of the model's matrix."""

    def inverse(self, gram: Floats) -> Floats:
        """The inverse of the assembled normal matrix."""

    def per_cluster(self, covariance: Floats) -> Floats:
        """The covariance of each cluster's own coefficients, from that of the model's."""


def _padded(gram: Floats) -> Floats:
    """Put the identity where there are no rows, so that batches can be solved."""
    empty: Bools = gram[..., 0, 0] == 0
    return gram + empty[..., None, None] * np.eye(gram.shape[-1])


class Separate:
    """Every cluster has coefficients of its own."""

    def __init__(self, n_populations: int, n_ages: int) -> None:
        self.shape = (n_populations, n_ages)

    def solve(self, gram: Floats, moment: Floats) -> tuple[Floats, Floats]:
        return np.linalg.solve(_padded(gram), moment[..., None])[..., 0], np.zeros(0)

    def assemble(self, blocks: Floats) -> Floats:
        return blocks.reshape(-1, *blocks.shape[2:])

    def inverse(self, gram: Floats) -> Floats:
        return self.assemble(np.linalg.inv(_padded(gram)))

    def per_cluster(self, covariance: Floats) -> Floats:
        return covariance.reshape(*self.shape, *covariance.shape[1:])


class Shared:
    """Populations share each age's coefficients, and add their effects to its first. Those effects come last."""

    def __init__(self, effects: Floats, n_ages: int) -> None:
        self.effects, self.n_ages = effects, n_ages

    def _parts(self, blocks: Floats) -> tuple[Floats, Floats, Floats]:
        border = blocks[..., 0].transpose(1, 2, 0) @ self.effects
        return blocks.sum(axis=0), border, (self.effects.T * blocks[..., 0, 0].sum(axis=1)) @ self.effects

    def solve(self, gram: Floats, moment: Floats) -> tuple[Floats, Floats]:
        # Eliminate the ages, which leaves a system as small as the number of population effects.
        by_age, border, corner = self._parts(gram)
        solved = np.linalg.solve(_padded(by_age), np.concatenate([moment.sum(axis=0)[..., None], border], axis=-1))
        reduced = np.tensordot(border, solved, axes=([0, 1], [0, 1]))
        try:
            factor = linalg.cho_factor(corner - reduced[:, 1:], check_finite=False)
            identified = (np.diag(factor[0]) ** 2 > 1e-10 * np.diag(corner)).all()
        except linalg.LinAlgError:
            identified = False
        if not identified:
            raise ValueError(
                "Some populations share too few ages and years with the others for their effects to be estimated. "
                "Use slopes='population', or the same ages for all."
            )
        effects = linalg.cho_solve(factor, moment[..., 0].sum(axis=1) @ self.effects - reduced[:, 0])
        own = np.tile(solved[..., 0] - solved[..., 1:] @ effects, (len(gram), 1, 1))
        own[..., 0] += (self.effects @ effects)[:, None]
        return own, effects

    def assemble(self, blocks: Floats) -> Floats:
        return self._join(*self._parts(blocks))

    def inverse(self, gram: Floats) -> Floats:
        by_age, border, corner = self._parts(gram)
        age_inverse = np.linalg.inv(_padded(by_age))
        through = (age_inverse @ border).reshape(-1, len(corner))
        outer = np.vstack([-through, np.eye(len(corner))])
        low_rank = outer @ np.linalg.solve(corner - border.reshape(through.shape).T @ through, outer.T)
        return self._join(age_inverse, np.zeros_like(border), np.zeros_like(corner)) + low_rank

    def _join(self, by_age: Floats, border: Floats, corner: Floats) -> Floats:
        size, q = by_age.shape[0] * by_age.shape[1], by_age.shape[1]
        result = np.zeros((size + len(corner),) * 2)
        position = np.arange(size).reshape(-1, q)
        result[position[..., None], position[:, None]] = by_age
        result[:size, size:], result[size:, size:] = border.reshape(size, -1), corner
        result[size:, :size] = result[:size, size:].T
        return result[None]

    def per_cluster(self, covariance: Floats) -> Floats:
        matrix, size = covariance[0], covariance.shape[1] - self.effects.shape[1]
        position = np.arange(size).reshape(self.n_ages, -1)
        result = np.tile(matrix[position[..., None], position[:, None]], (len(self.effects), 1, 1, 1))
        cross = (self.effects @ matrix[size:, :size]).reshape(result.shape[:3])
        result[..., 0, :] += cross
        result[..., :, 0] += cross
        result[..., 0, 0] += ((self.effects @ matrix[size:, size:]) * self.effects).sum(axis=1)[:, None]
        return result
