"""Sources of error. Each is a linear map from standard normals to one population's log rates, by (age, year).

Its variance and its paths both follow from that map, so they cannot disagree. Populations whose sources have the same
`key` get the same normals, or correlated ones.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from skmort._core.typing import Floats, Ints

_MOST_NUMBERS = 4e6  # in one array


@dataclass(frozen=True)
class Source:
    key: Hashable = field(default=None, kw_only=True)  # None: the population's own
    correlated: bool = field(default=False, kw_only=True)  # rather than the same for all who have the key

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the normals behind one path."""
        raise NotImplementedError

    def at_ages(self, ages: Ints) -> "Source":
        """The same map to some of the ages only, which costs so much less."""
        raise NotImplementedError

    def apply(self, normals: Floats) -> Floats:
        """From (path, *shape) to (path, age, year)."""
        raise NotImplementedError

    def variance(self) -> Floats:
        raise NotImplementedError

    def at_cells(self, age: Ints, year: Ints) -> Floats:
        """The map as a matrix (cell, normal)."""
        size = int(np.prod(self.shape))
        step = max(int(_MOST_NUMBERS / (age.max() + 1) / (year.max() + 1)), 1)
        units = (np.eye(min(step, size - at), size, at).reshape(-1, *self.shape) for at in range(0, size, step))
        return np.vstack([self.apply(own)[:, age, year] for own in units]).T


@dataclass(frozen=True)
class Separable(Source):
    """outer x (ages @ (inner x normals) @ years.T), where None stands for the identity."""

    ages: Floats | None
    years: Floats | None
    inner: Floats | None = None
    outer: Floats | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        either = self.outer if self.inner is None else self.inner
        known = () if either is None else either.shape
        return tuple(known[i] if side is None else side.shape[1] for i, side in enumerate((self.ages, self.years)))

    def at_ages(self, ages: Ints) -> Source:
        outer = None if self.outer is None else self.outer[ages]
        if self.ages is not None:
            return replace(self, ages=self.ages[ages], outer=outer)
        return replace(self, inner=None if self.inner is None else self.inner[ages], outer=outer)

    def apply(self, normals: Floats) -> Floats:
        return self._map(normals, 1)

    def variance(self) -> Floats:
        return self._map(np.ones((1, *self.shape)), 2)[0]

    def at_cells(self, age: Ints, year: Ints) -> Floats:
        by_age, by_year = (
            np.eye(size)[at] if side is None else side[at]
            for side, size, at in zip((self.ages, self.years), self.shape, (age, year), strict=True)
        )
        by_age = by_age if self.outer is None else by_age * self.outer[age, year, None]
        return (by_age[:, :, None] * by_year[:, None] * (1 if self.inner is None else self.inner)).reshape(len(age), -1)

    def _map(self, values: Floats, power: int) -> Floats:
        if self.inner is not None:
            values = values * self.inner**power
        if self.years is not None:
            values = (values.reshape(-1, values.shape[-1]) @ self.years.T**power).reshape(*values.shape[:2], -1)
        if self.ages is not None:
            values = self.ages**power @ values
        return values if self.outer is None else values * self.outer**power


@dataclass(frozen=True)
class ByAge(Source):
    """Each age has a few normals of its own, with `loadings` (age, year, normal)."""

    loadings: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loadings.shape[::2]

    def at_ages(self, ages: Ints) -> Source:
        return replace(self, loadings=self.loadings[ages])

    def apply(self, normals: Floats) -> Floats:
        return (normals.swapaxes(0, 1) @ self.loadings.swapaxes(1, 2)).swapaxes(0, 1)

    def variance(self) -> Floats:
        return (self.loadings**2).sum(axis=-1)


@dataclass(frozen=True)
class Linear(Source):
    """Any other map, of `size` normals."""

    size: int
    ages: Ints
    n_years: int
    function: Callable[[Floats, Ints], Floats]  # of the normals and the ages
    rows: Callable[[Ints, Ints], Floats] | None = None  # `at_cells` for the panel's ages, if that has a shortcut

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def at_ages(self, ages: Ints) -> Source:
        return replace(self, ages=self.ages[ages])

    def apply(self, normals: Floats) -> Floats:
        return self.function(normals, self.ages)

    def at_cells(self, age: Ints, year: Ints) -> Floats:
        return super().at_cells(age, year) if self.rows is None else self.rows(self.ages[age], year)

    def variance(self) -> Floats:
        n_cells = len(self.ages) * self.n_years
        if self.rows is not None and n_cells < 2 * self.size:
            rows = self.at_cells(*np.divmod(np.arange(n_cells), self.n_years))
            return np.einsum("cn,cn->c", rows, rows).reshape(-1, self.n_years)
        units, step = np.eye(self.size), max(int(_MOST_NUMBERS / n_cells), 1)
        parts = (self.apply(units[start : start + step]) for start in range(0, self.size, step))
        return np.sum([np.einsum("nay,nay->ay", part, part) for part in parts], axis=0)


# For a population's position and some years: the errors that a model's estimates pass on to its log rates.
Estimation = Callable[[int, Floats], list[Source]]


def thin_root(correlation: Floats) -> Floats:
    """A root of a smooth correlation matrix with few columns, and so few normals to draw. The variances are exact."""
    values, vectors = np.linalg.eigh(correlation)
    kept = np.cumsum(values) > 0.03 * values.sum()
    root = vectors[:, kept] * np.sqrt(values[kept])
    return root / np.linalg.norm(root, axis=1, keepdims=True)
