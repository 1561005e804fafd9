"""Fit one law to checked arrays, and measure how well each parameter is determined."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skmort._core.noise import quotient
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
    """Derivatives (..., parameter, row) of the log rates."""
    steps = _DIFFERENCE * np.eye(point.shape[-1])
    above, below = rates(np.stack([point[..., None, :] + steps, point[..., None, :] - steps]))
    return np.nan_to_num(np.log(above / below) / (2 * _DIFFERENCE))


class Fitter:
    """Fits laws under one loss to tables that have the same rows, remembering the simpler laws that others build on."""

    def __init__(self, rows: AgeRows, tables: Sequence[Observed], loss: str, hazards: Sequence[Floats]) -> None:
        self.rows, self.loss, self.oldest = rows, loss, float(rows.ages.max())
        rates, weights, kinds = zip(*tables, strict=True)
        self.observed = Observed(np.array(rates), np.array(weights), kinds[0])
        self.sketches = [_sketch(rows, *own) for own in zip(hazards, weights, strict=True)]
        self._simpler: dict[str, Floats] = {}

    def fit(
        self, law: Entry, parameters: Sequence[Parameter], init: Mapping[int, float] | None = None
    ) -> tuple[Problem, list[Found]]:
        space = Space(parameters, self.oldest)
        problem = Problem(rate_function(law, space, self.rows), space, LOSSES[self.loss], self.observed)
        values = [self._starts(law, table, init) for table in range(len(self.sketches))]
        starts = np.split(space.coordinates(np.concatenate(values)), np.cumsum([len(own) for own in values])[:-1])
        if problem.loss.needs_pilot and len(parameters) > 3:
            floors = np.array([[sketch.floor] for sketch in self.sketches])
            pilot = Observed(np.maximum(self.observed.rate, floors / 2), *self.observed[1:])
            pilots = search(problem._replace(loss=LOSSES["log"], observed=pilot), starts)
            starts = [np.vstack([own, found.point]) for own, found in zip(starts, pilots, strict=True)]
        return problem, [
            polish_absolute(problem.of(table), found) if problem.loss.has_corners and 0 < found.loss < np.inf else found
            for table, found in enumerate(search(problem, starts))
        ]

    def _starts(self, law: Entry, table: int, init: Mapping[int, float] | None) -> Floats:
        guesses = [embed(*self._best_values(name)[table]) for name, embed in law.builds_on.items()]
        starts = np.array([*guesses, *law.starts(self.sketches[table])], dtype=float)
        if not init:
            return starts
        given = starts[:1].copy()
        given[0, list(init)] = list(init.values())
        return np.vstack([given, starts])

    def _best_values(self, name: str) -> Floats:
        """By (table, parameter)."""
        if name not in self._simpler:
            problem, found = self.fit(LAWS[name], list(LAWS[name].parameters.values()))
            self._simpler[name] = problem.space.values(np.array([own.point for own in found]))
        return self._simpler[name]


def _sketch(rows: AgeRows, hazard: Floats, weight: Floats) -> Sketch:
    mean = np.bincount(rows.cell_of_row, hazard * weight) / np.bincount(rows.cell_of_row, weight)
    order = np.argsort(rows.middles, kind="stable")
    return Sketch(rows.middles[order], np.maximum(mean, mean[mean > 0].min() / 2)[order])


class Estimate(NamedTuple):
    """One table's fit, and how well it determines each parameter."""

    found: Found
    fitted: Floats
    values: Floats
    slopes: Floats  # of the values in their coordinates
    root: Floats  # of the inverse information, in search coordinates
    scores: Floats  # (parameter, row): how each row's relative error moves the estimate
    on_bound: Bools
    unidentified: Bools

    def covariance(self, relative_variance: Floats | None) -> Floats:
        """For a dispersion of 1; or given each row's variance, the sandwich for that noise."""
        root = self.root if relative_variance is None else self.scores * np.sqrt(relative_variance)
        return root @ root.T


def estimates(problem: Problem, found: list[Found]) -> list[Estimate]:
    """Invert each table's information in the directions that its data determine."""
    loss, space = LOSSES["squared"] if problem.loss.has_corners else problem.loss, problem.space
    points = np.array([own.point for own in found])
    fitted, jacobian = problem.rates(points), log_jacobian(problem.rates, points)
    weight = np.nan_to_num(loss.curvature(problem.observed, fitted) * problem.observed.weight / 2)[:, None]
    on_bound = (points <= space.lower + 1e-9) | (points >= space.upper - 1e-9)
    free = ~on_bound & (np.abs(jacobian).max(axis=-1) >= _NEGLIGIBLE)

    design = np.where(free[..., None], jacobian * np.sqrt(weight), 0)
    length = np.linalg.norm(design, axis=-1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(np.nan_to_num(quotient(design, length)), full_matrices=False)
    seen = (sizes > 1e-7 * sizes[:, :1])[:, None]
    unidentified = ~on_bound & (~free | (np.linalg.norm(directions * ~seen, axis=-1) > 1e-4))
    root = quotient(directions * seen, sizes[:, None] * length)
    scores = root @ (root.swapaxes(1, 2) @ (design * np.sqrt(weight)))
    values = np.clip(space.values(points), space.smallest, space.largest)
    return list(map(Estimate, found, fitted, values, space.slopes(points), root, scores, on_bound, unidentified))
