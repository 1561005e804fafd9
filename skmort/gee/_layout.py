"""How each cluster's few coefficients sit among all the model's.

A cluster's mean is `basis @ own`, with q own coefficients. Every sum over rows therefore collapses to one q x q matrix
for each cluster, and no rows x coefficients matrix is ever built. Arrays here start with (population, age).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg

from skmort._core.typing import Bools, Floats


class Covariance(Protocol):
    @property
    def per_cluster(self) -> Floats:
        """Of each cluster's own coefficients."""

    def blocks(self, maps: Floats) -> Floats:
        """The diagonal blocks (n_blocks, m, m) of the whole matrix, after each age's coefficients have been mapped."""


class Layout(Protocol):
    def solve(self, gram: Floats, moment: Floats) -> tuple[Floats, Floats]:
        """Solve the normal equations: each cluster's own coefficients, and the population effects in them."""

    def sandwich(self, gram: Floats, meat: Floats) -> Covariance:
        """From the clusters' q x q matrices. With the gram for meat, it is the inverse of the normal matrix."""


def _padded(gram: Floats) -> Floats:
    """Put the identity where there are no rows, so that batches can be solved."""
    empty: Bools = gram[..., 0, 0] == 0
    return gram + empty[..., None, None] * np.eye(gram.shape[-1])


class Separate:
    """Every cluster has coefficients of its own."""

    def solve(self, gram: Floats, moment: Floats) -> tuple[Floats, Floats]:
        return np.linalg.solve(_padded(gram), moment[..., None])[..., 0], np.zeros(0)

    def sandwich(self, gram: Floats, meat: Floats) -> Covariance:
        inverse = np.linalg.inv(_padded(gram))
        return SeparateCovariance(inverse @ meat @ inverse)


@dataclass(frozen=True)
class SeparateCovariance:
    per_cluster: Floats

    def blocks(self, maps: Floats) -> Floats:
        return np.concatenate(maps @ self.per_cluster @ maps.swapaxes(1, 2))


class Shared:
    """Populations share each age's coefficients, and add their effects to its first. Those effects come last."""

    def __init__(self, effects: Floats) -> None:
        self.effects = effects

    def _parts(self, blocks: Floats) -> tuple[Floats, Floats, Floats]:
        border = blocks[..., 0].transpose(1, 2, 0) @ self.effects
        return blocks.sum(axis=0), border, (self.effects.T * blocks[..., 0, 0].sum(axis=1)) @ self.effects

    def solve(self, gram: Floats, moment: Floats) -> tuple[Floats, Floats]:
        # Eliminate the ages, which leaves a system as small as the number of population effects.
        by_age, border, corner = self._parts(gram)
        solved = np.linalg.solve(_padded(by_age), np.concatenate([moment.sum(axis=0)[..., None], border], axis=-1))
        reduced = _over_ages(border, solved)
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

    def sandwich(self, gram: Floats, meat: Floats) -> Covariance:
        # Adding `through` times the effects to each age's coefficients makes the normal matrix block-diagonal.
        by_age, border, corner = self._parts(gram)
        age_inverse = np.linalg.inv(_padded(by_age))
        through = age_inverse @ border
        effect_inverse = np.linalg.inv(corner - _over_ages(border, through))

        meat_by_age, meat_border, meat_corner = self._parts(meat)
        moved_border = meat_border - meat_by_age @ through
        moved_corner = meat_corner - _over_ages(through, moved_border) - _over_ages(meat_border, through)
        return SharedCovariance(
            effects=self.effects,
            through=through,
            of_ages=age_inverse @ meat_by_age @ age_inverse,
            with_effects=age_inverse @ moved_border @ effect_inverse,
            of_effects=effect_inverse @ moved_corner @ effect_inverse,
        )


def _over_ages(left: Floats, right: Floats) -> Floats:
    """The sum over the ages of left' right."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


@dataclass(frozen=True)
class SharedCovariance:
    """Of the population effects, and of each age's coefficients plus `through` times those, which no two ages share."""

    effects: Floats  # (population, effect)
    through: Floats  # (age, q, effect)
    of_ages: Floats
    with_effects: Floats
    of_effects: Floats

    @cached_property
    def _cross(self) -> Floats:
        """Between the ages' own coefficients and the effects."""
        return self.with_effects - self.through @ self.of_effects

    @cached_property
    def per_cluster(self) -> Floats:
        by_age = self.of_ages - self.through @ self.with_effects.swapaxes(1, 2)
        by_age -= self._cross @ self.through.swapaxes(1, 2)
        result = np.tile(by_age, (len(self.effects), 1, 1, 1))
        cross = (self._cross @ self.effects.T).transpose(2, 0, 1)
        result[..., 0, :] += cross
        result[..., :, 0] += cross
        result[..., 0, 0] += ((self.effects @ self.of_effects) * self.effects).sum(axis=1)[:, None]
        return result

    def blocks(self, maps: Floats) -> Floats:
        n_effects = len(self.of_effects)
        through, with_effects, cross = (
            (maps @ own).reshape(-1, n_effects) for own in (self.through, self.with_effects, self._cross)
        )
        of_ages = -np.hstack([through, cross]) @ np.hstack([with_effects, through]).T
        position = np.arange(len(through)).reshape(len(maps), -1)
        of_ages[position[..., None], position[:, None]] += maps @ self.of_ages @ maps.swapaxes(1, 2)
        return np.block([[of_ages, cross], [cross.T, self.of_effects]])[None]
