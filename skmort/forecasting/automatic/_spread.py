"""How the errors of the automatic model's layers reach one population's log rates.

Paths push their normals forward through the layers' equations. A variance needs the row of that map for each cell, so
it goes through the same steps backward, with one solve for a cell rather than one for every unknown.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from skmort._core.once import Once
from skmort._core.typing import Floats, Ints
from skmort.forecasting._prior import Course, Projection
from skmort.forecasting.automatic._system import System


@dataclass(frozen=True)
class Reach:
    """The linear map from one layer's unknowns to the log rates in some years."""

    system: System
    projection: Projection
    carry: Floats  # (fitted year, year), for its shocks
    _once: Once = field(default_factory=Once)

    def course(self, unknowns: Floats) -> tuple[Course, Course]:
        """The lasting and the passing terms, from a matrix (unknown, path)."""
        prior = self.system.prior
        layer = prior.as_layer(unknowns)
        passing = self.projection.passing(layer)
        if prior.of_shocks.any():
            passing = replace(passing, indices=passing.indices + prior.shocks_of(layer) @ self.carry)
        return self.projection.lasting(layer), passing

    def rows(self, age: Ints, year: Ints) -> Floats:
        """The map as a matrix (cell, unknown). The latest is kept."""
        return self._once.latest("rows", (age.tobytes(), year.tobytes()), lambda: self._find_rows(age, year))

    def _find_rows(self, age: Ints, year: Ints) -> Floats:
        (n_waves, n_years), (shape, cohorts) = self.system.prior.blip_variance.shape, self.system.prior.places[-2:]
        # The terms do not mix, so one probe can try a year of every wave.
        probes = np.zeros((cohorts.stop, n_years + cohorts.stop - cohorts.start))
        probes[: shape.start, :n_years] = np.tile(np.eye(n_years), (n_waves, 1))
        np.fill_diagonal(probes[cohorts, n_years:], 1)
        lasting, passing = self.course(probes)
        by_wave = (lasting.indices + passing.indices)[:n_years].T  # (year, wave, fitted year)
        ages, position = np.unique(age, return_inverse=True)

        result = np.zeros((len(age), cohorts.stop))
        result[:, : shape.start] = (self.projection.basis.waves[age, :, None] * by_wave[year]).reshape(len(age), -1)
        result[np.arange(len(age)), shape.start + age] = 1
        result[:, cohorts] = self.projection.log_rates(lasting, passing, ages)[n_years:, position, year].T
        return result


@dataclass(frozen=True)
class Spread:
    """The posterior's spread: of a population's own layer, and of what that leaves of its family's."""

    own: Reach
    family: Reach | None
    _once: Once = field(default_factory=Once)

    def of_own(self, normals: Floats, ages: Ints) -> Floats:
        return self.own.projection.log_rates(*self.own.course(self.own.system.errors(normals.T)), ages)

    def through_family(self, normals: Floats, ages: Ints) -> Floats:
        assert self.family is not None
        unknowns = self.family.system.errors(normals.T)
        lasting, passing = self.family.course(unknowns)
        lasting_back, passing_back = self.own.course(-self.own.system.absorbed(unknowns))
        return self.own.projection.log_rates(lasting + lasting_back, passing + passing_back, ages)

    def rows_of_own(self, age: Ints, year: Ints) -> Floats:
        """The same map as a matrix (cell, normal), as is the next, which needs this one too."""
        cells, own = (age.tobytes(), year.tobytes()), self.own
        return self._once.latest("rows", cells, lambda: own.system.on_normals(own.rows(age, year).T).T)

    def rows_through_family(self, age: Ints, year: Ints) -> Floats:
        assert self.family is not None
        system = self.own.system
        absorbed = self.own.rows(age, year).T - system.prior.times(system.errors(self.rows_of_own(age, year).T))
        return self.family.system.on_normals(self.family.rows(age, year).T - absorbed).T
