"""Fit one law to checked arrays, and measure how well each parameter is determined."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skmort._core.typing import Bools, Floats
from skmort.laws._ages import AgeRows
from skmort.laws._catalogue import LAWS, Entry
from skmort.laws._losses import LOSSES, Observed
from skmort.laws._parameters import Parameter, Space
from skmort.laws._search import Found, Problem, polish_absolute, search
from skmort.laws._starts import Sketch

_DIFFERENCE = 1e-5
_NEGLIGIBLE = 1e-6  # change of log rates that a whole step of a parameter must exceed for the data to see it


def rate_function(law: Entry, space: Space, rows: AgeRows) -> Callable[[Floats], Floats]:
    """The rows' rates as a function of search coordinates, with any number of trials on the leading axes."""
    law_rate = law.rate

    def rates(point: Floats) -> Floats:
        values = space.values(point.reshape(-1, point.shape[-1])).T[..., None]
        return rows.rates(law.function(rows.ages, *values), law_rate).reshape(*point.shape[:-1], -1)

    return rates


def log_jacobian(rates: Callable[[Floats], Floats], point: Floats) -> Floats:
    """Derivatives (n_parameters, n_rows) of the log rates."""
    steps = _DIFFERENCE * np.eye(len(point))
    above, below = rates(point + np.stack([steps, -steps]))
    return np.nan_to_num(np.log(above / below) / (2 * _DIFFERENCE))


class Fitter:
    """Fits laws to one set of rows under one loss, remembering the simpler laws that others build on."""

    def __init__(self, rows: AgeRows, observed: Observed, loss: str, hazard: Floats) -> None:
        self.rows, self.observed, self.loss = rows, observed, loss
        self.oldest = float(rows.ages.max())
        self.sketch = _sketch(rows, hazard, observed.weight)
        self._simpler: dict[str, Floats] = {}

    def fit(
        self, law: Entry, parameters: Sequence[Parameter], init: Mapping[int, float] | None = None
    ) -> tuple[Problem, Found]:
        space = Space(parameters, self.oldest)
        problem = Problem(rate_function(law, space, self.rows), space, LOSSES[self.loss], self.observed)
        guesses = [embed(*self._best_values(name)) for name, embed in law.builds_on.items()]
        starts = np.array([*guesses, *law.starts(self.sketch)], dtype=float)
        if init:
            given = starts[:1].copy()
            given[0, list(init)] = list(init.values())
            starts = np.vstack([given, starts])
        starts = space.coordinates(starts)
        if problem.loss.needs_pilot and len(parameters) > 3:
            pilot = Observed(np.maximum(self.observed.rate, self.sketch.floor / 2), *self.observed[1:])
            starts = np.vstack([starts, search(problem._replace(loss=LOSSES["log"], observed=pilot), starts).point])
        found = search(problem, starts)
        if problem.loss.has_corners and 0 < found.loss < np.inf:
            found = polish_absolute(problem, found)
        return problem, found

    def _best_values(self, name: str) -> Floats:
        if name not in self._simpler:
            problem, found = self.fit(LAWS[name], list(LAWS[name].parameters.values()))
            self._simpler[name] = problem.space.values(found.point)
        return self._simpler[name]


def _sketch(rows: AgeRows, hazard: Floats, weight: Floats) -> Sketch:
    mean = np.bincount(rows.cell_of_row, hazard * weight) / np.bincount(rows.cell_of_row, weight)
    order = np.argsort(rows.middles, kind="stable")
    return Sketch(rows.middles[order], np.maximum(mean, mean[mean > 0].min() / 2)[order])


class Precision(NamedTuple):
    covariance: Floats  # in search coordinates, for a dispersion of 1 unless it is a sandwich
    on_bound: Bools
    unidentified: Bools


def precision(problem: Problem, point: Floats, relative_variance: Floats | None = None) -> Precision:
    """Invert the information in the directions that the data determine.

    Given each row's `relative_variance`, the result is the sandwich for that noise, not for the one the loss implies.
    """
    loss = LOSSES["squared"] if problem.loss.has_corners else problem.loss
    weight = loss.curvature(problem.observed, problem.rates(point)) * problem.observed.weight / 2
    jacobian = log_jacobian(problem.rates, point)
    on_bound = (point <= problem.space.lower + 1e-9) | (point >= problem.space.upper - 1e-9)
    unidentified = ~on_bound & (np.abs(jacobian).max(axis=1) < _NEGLIGIBLE)
    free = np.flatnonzero(~on_bound & ~unidentified)

    covariance = np.zeros((len(point), len(point)))
    if len(free):
        design = jacobian[free] * np.sqrt(weight)
        length = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        directions, sizes, _ = np.linalg.svd(design / length, full_matrices=False)
        seen = sizes > 1e-7 * sizes[0]
        unidentified[free] = np.linalg.norm(directions[:, ~seen], axis=1) > 1e-4
        root = directions[:, seen] / sizes[seen] / length
        if relative_variance is not None:
            root = root @ (root.T @ (design * np.sqrt(weight * relative_variance)))
        covariance[np.ix_(free, free)] = root @ root.T
    return Precision(covariance, on_bound, unidentified)
