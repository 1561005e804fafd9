"""A smoothed surface, and its rates and errors for any age groups and years, inside its grid or beyond."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmort._core.cells import AgeGroups
from skmort._core.noise import quotient
from skmort._core.single_ages import leverages, log_shares, members_of
from skmort._core.typing import Floats, Ints
from skmort.smoothing import _banded
from skmort.smoothing._solver import Axis

_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Scale:
    """One axis of the grid, in ages or in years."""

    first: float
    step: float
    size: int
    order: int  # 0 for the single year of a curve that has none
    smoothing: float = 1.0

    @property
    def points(self) -> Floats:
        return self.first + self.step * np.arange(self.size)

    def carry(self, at: Floats) -> tuple[Floats, Floats]:
        """Maps to some places: from the grid's values, and from the differences beyond its ends.

        Those differences are taken as 0, which continues a polynomial. The penalty says how far they may be from 0.
        """
        if not self.order:
            return np.ones((len(at), 1)), np.zeros((len(at), 0))
        position = np.round((at - self.first) / self.step, 9)
        below, above = max(int(np.ceil(-position.min())), 0), max(int(np.ceil(position.max())) - self.size + 1, 0)
        whole = np.eye(below + self.size + above)
        signs = np.diff(np.eye(self.order + 1), self.order, axis=0)[0][:-1]
        for i in range(below + self.size, len(whole)):
            whole[i] -= signs @ whole[i - self.order : i]
        for i in reversed(range(below)):
            whole[i] -= signs @ whole[i + self.order : i : -1]
        before = np.floor(position).astype(np.intp) + below
        share = (position + below - before)[:, None]
        rows = whole[before] * (1 - share) + whole[np.minimum(before + 1, len(whole) - 1)] * share
        return rows[:, below : below + self.size], np.delete(rows, slice(below, below + self.size), axis=1)

    def modes(self) -> tuple[Floats, Floats]:
        """The penalty's eigenvalues and eigenvectors."""
        if not self.order:
            return np.zeros(1), np.ones((1, 1))
        differences = Axis(self.size, self.order).differences
        values, vectors = np.linalg.eigh((differences.T @ differences).toarray())
        return self.smoothing * np.where(np.arange(self.size) < self.order, 0, np.maximum(values, 0)), vectors

    def nearest(self, at: Floats) -> Ints:
        return np.clip(np.round((at - self.first) / self.step), 0, self.size - 1).astype(np.intp)


@dataclass(frozen=True)
class Surface:
    ages: Scale
    years: Scale
    theta: Floats  # (age, year), as are the next two: the log rates less the standard's
    log_size: Floats  # of the cohorts: how far the exposure departs from the survivors
    place: Ints  # in the band
    factor: Floats
    dispersion: float
    standard_ages: Floats | None = None
    standard: Floats | None = None  # log rates

    def standard_at(self, ages: Floats) -> Floats:
        if self.standard is None or self.standard_ages is None:
            return np.zeros(len(ages))
        return np.interp(ages, self.standard_ages, self.standard)

    @cached_property
    def variance(self) -> Floats:
        """Of `theta`, for a dispersion of 1."""
        return _banded.inverse_diagonal(self.factor)[self.place]


def at_ages(grid: Floats, curves: Floats, curve: Ints, ages: Floats) -> Floats:
    """Read some of the `curves`, which are at the single ages of `grid`, each at one age."""
    position = np.clip(ages - grid[0], 0, len(grid) - 1)
    below = np.floor(position).astype(np.intp)
    above = np.minimum(below + 1, len(grid) - 1)
    return curves[curve, below] + (position - below) * (curves[curve, above] - curves[curve, below])


class Reading:
    """A surface at some cells. `departures` has the standard's curves less the surface's, and each cell's curve."""

    def __init__(
        self, surface: Surface, groups: AgeGroups, years: Floats, departures: tuple[Floats, Ints] | None = None
    ) -> None:
        self.surface, self.years = surface, years
        self.group, age = members_of(groups)
        self.starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        ages, self.age = np.unique(age, return_inverse=True)
        distinct_years, self.year = np.unique(years, return_inverse=True)
        (self.from_ages, self.beyond_ages), self.first_ages = surface.ages.carry(ages), groups.start
        self.from_years, self.beyond_years = surface.years.carry(distinct_years)

        smooth = self.from_ages @ surface.theta @ self.from_years.T + surface.standard_at(ages)[:, None]
        members = smooth[self.age, self.year[self.group]]
        if departures is not None and surface.standard_ages is not None:
            members = members + at_ages(surface.standard_ages, departures[0], departures[1][self.group], age)
        size = surface.log_size[surface.ages.nearest(age), surface.years.nearest(years)[self.group]]
        shares = log_shares(self.group, members, size)
        self.log_rate = np.logaddexp.reduceat(members + shares, self.starts)
        self.slopes = leverages(self.group, members, shares)

    def variance(self) -> Floats:
        """Of the log rates."""
        surface, by_age, by_year = self.surface, self._by_cell(self.from_ages), self.from_years
        is_point = (np.count_nonzero(by_age, axis=1) == 1) & (np.count_nonzero(by_year, axis=1) == 1)[self.year]
        result = surface.variance[by_age.argmax(axis=1), by_year.argmax(axis=1)[self.year]]
        others, step = np.flatnonzero(~is_point), max(_NUMBERS_AT_ONCE // surface.theta.size, 1)
        for start in range(0, len(others), step):
            some = others[start : start + step]
            columns = np.empty((surface.theta.size, len(some)), order="F")
            columns[surface.place] = by_age[some].T[:, None] * by_year[self.year[some]].T
            result[some] = (_banded.solve_half(surface.factor, columns) ** 2).sum(axis=0)
        for cells, along, across in self._beyond():
            result[cells] += (along**2).sum(axis=1) * (across**2).sum(axis=1)
        return result * surface.dispersion

    def errors(self, n_paths: int, random: np.random.Generator) -> Floats:
        """Of the log rates, by (path, cell)."""
        surface, result = self.surface, np.empty((n_paths, len(self.starts)))
        beyond = self._beyond()
        step = max(_NUMBERS_AT_ONCE // max(surface.theta.size, len(self.group), *(own[2].size for own in beyond)), 1)
        for start in range(0, n_paths, step):
            part = result[start : start + step]
            normals = random.standard_normal((len(part), surface.theta.size)).T
            on_grid = _banded.solve_half(surface.factor, normals, transposed=True).T[:, surface.place]
            members = (self.from_ages @ on_grid @ self.from_years.T)[:, self.age, self.year[self.group]]
            part[:] = np.add.reduceat(members * self.slopes, self.starts, axis=1)
            for cells, along, across in beyond:
                normals = random.standard_normal((len(part), along.shape[1], across.shape[1]))
                part[:, cells] += ((along @ normals) * across).sum(axis=-1)
        return result * np.sqrt(surface.dispersion)

    def _by_cell(self, by_age: Floats) -> Floats:
        return np.add.reduceat(by_age[self.age] * self.slopes[:, None], self.starts)

    def _beyond(self) -> list[tuple[Ints, Floats, Floats]]:
        """For each axis: the cells beyond its ends, and their loadings on new differences and on the other's modes.

        A new difference is smooth across the other axis, as far as that one's penalty holds it.
        """
        ages, years, result = self.surface.ages, self.surface.years, []
        for own, other, along, at in (
            (ages, years, self._by_cell(self.beyond_ages), self.years),
            (years, ages, self.beyond_years[self.year], self.first_ages),
        ):
            if len(cells := np.flatnonzero(along.any(axis=1))):
                (stiffness, modes), unit = other.modes(), (along[cells] ** 2).sum(axis=1, keepdims=True)
                shares = quotient(1.0, own.smoothing + unit * stiffness)
                kept = (shares > 1e-3 * shares[:, :1]).any(axis=0)
                result.append((cells, along[cells], (modes[other.nearest(at[cells])] * np.sqrt(shares))[:, kept]))
        return result
