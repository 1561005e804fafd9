"""Draw the errors of several populations together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmort._core.noise import square_root
from skmort._core.typing import Floats, Ints
from skmort.forecasting.errors._sources import Source

_NUMBERS_AT_ONCE = 2e6


@dataclass(frozen=True)
class ErrorModel:
    """The errors of one forecast, at some of the panel's `ages` and in the years `at`."""

    at_all_ages: Callable[[int], list[Source]]  # by population
    ages: Ints
    at: Floats
    correlation: Floats  # between the populations, of the sources that are `correlated`

    def sources(self, population: int) -> list[Source]:
        return [source.at_ages(self.ages) for source in self.at_all_ages(population)]

    def paths(
        self, populations: Ints, n_paths: int, random: np.random.Generator
    ) -> Iterator[tuple[int, slice, Floats]]:
        """Errors (path, age, year), a piece at a time: for one of the populations, and some of the paths."""
        mixing = square_root(self.correlation[np.ix_(populations, populations)])
        step = max(int(_NUMBERS_AT_ONCE / len(self.ages) / len(self.at)), 1)
        # All populations' correlated normals are held at once. They are few beside a population's paths, but add up.
        batch = max(step * 10 // len(populations), 1)
        for first in range(0, n_paths, batch):
            count, shared = min(batch, n_paths - first), dict[Any, Floats]()
            for rank, population in enumerate(populations):
                sources = self.sources(population)
                for source in sources:
                    if source.key is not None and source.key not in shared:
                        normals = random.standard_normal(
                            (len(mixing) if source.correlated else 1, count, *source.shape)
                        )
                        shared[source.key] = np.tensordot(mixing, normals, 1) if source.correlated else normals
                for start in range(0, count, step):
                    part = slice(start, min(start + step, count))
                    errors = np.zeros((part.stop - start, len(self.ages), len(self.at)))
                    for source in sources:
                        if source.key is None:
                            errors += source.apply(random.standard_normal((len(errors), *source.shape)))
                        else:
                            errors += source.apply(shared[source.key][rank if source.correlated else 0, part])
                    yield int(population), slice(first + start, first + part.stop), errors

    def root(self, cells: dict[int, tuple[Ints, Ints]]) -> Floats:
        """Of the covariance of a few (age, year) cells of each population. Paths from it need no whole surfaces."""
        ends = np.cumsum([len(age) for age, _ in cells.values()])
        covariance = np.zeros((ends[-1], ends[-1]))
        earlier: dict[Any, list[tuple[int, slice, Floats]]] = {}
        for (population, (age, year)), end in zip(cells.items(), ends, strict=True):
            place = slice(end - len(age), end)
            for source in self.sources(population):
                own = source.at_cells(age, year)
                covariance[place, place] += own @ own.T
                for other, there, theirs in earlier.get(source.key, []):
                    shared = own @ theirs.T * (self.correlation[population, other] if source.correlated else 1)
                    covariance[place, there] += shared
                    covariance[there, place] += shared.T
                if source.key is not None:
                    earlier.setdefault(source.key, []).append((population, place, own))
        return square_root(covariance)
