"""One solver for every age-period-cohort surface.

A damped Newton step moves all parameters at once. Cyclic updates, the usual method, crawl along Renshaw-Haberman's
ridge.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmort._core.typing import Floats, Ints
from skmort.forecasting.classical._design import Design, Information
from skmort.forecasting.classical._surface import Grid, Specification, Surface

_MOST_ROUNDS = 200
_UNDAMPED = 1e-10


class Result(NamedTuple):
    surface: Surface  # under no particular constraints
    loss: float
    is_minimum: bool


class _Point(NamedTuple):
    vector: Floats
    surface: Surface
    loss: float  # half the deviance, with the penalty
    log_rate: Floats  # by cell, as are the next two
    residual: Floats
    curvature: Floats


def fit_surface(
    grid: Grid,
    spec: Specification,
    start: Surface,
    cohort: Ints,
    offset: Floats | float = 0.0,
    restraint: float = 0.0,
    enough: float = 0.0,
) -> Result:
    """The best surface from `start`.

    `restraint` penalises the square of each cohort's effect, by that share of the information on it. The search ends
    early once a full step moves no log rate by `enough`.
    """
    design, seen = Design(spec, start, cohort), grid.weight > 0
    response, weight = grid.response, grid.weight
    log_response = np.log(np.where(response > 0, response, 1))
    penalty = np.zeros(design.size)
    penalty[design.cohorts] = restraint * design.by_cohort(weight * response if grid.poisson else weight)

    def evaluate(vector: Floats) -> _Point:
        surface = design.unpack(vector)
        eta = np.where(seen, design.log_rate(surface) + offset, 0)
        if grid.poisson:
            mean = np.exp(eta)
            loss, curvature = np.vdot(weight, response * (log_response - eta - 1) + mean), weight * mean
        else:
            mean = eta
            loss, curvature = np.vdot(weight, (response - eta) ** 2) / 2, weight
        return _Point(vector, surface, loss + penalty @ vector**2 / 2, eta, weight * (response - mean), curvature)

    point, damping = evaluate(design.pack(start)), _UNDAMPED
    for done in range(_MOST_ROUNDS):
        gradient = design.gradient(point.surface, point.residual) - penalty * point.vector
        information = design.information(point.surface, point.curvature)
        if design.fits_responses and not spec.cohort and done >= 3:
            information = _toward_exact(information, design, point)
        ridge = information.diagonal + penalty
        ridge += 1e-14 * ridge.max()
        rounding = 1e-15 * point.curvature.sum()
        while True:
            # The damping never quite reaches 0, which settles the directions that leave every rate unchanged.
            if (factored := information.plus(penalty + damping * ridge).factored()) is not None:
                step = factored.solve(gradient)
                if damping <= _UNDAMPED and gradient @ step <= 1e-10 * point.loss + rounding:
                    # On a ridge that leads to infinity the gain dies out too, but the steps do not.
                    settled = not spec.cohort or np.ptp(step[design.cohorts]) < 1e-3
                    if settled or gradient @ step <= 1e-13 * point.loss:
                        return Result(design.unpack(point.vector + step), point.loss, bool(settled))
                if design.fits_responses and spec.cohort:
                    # A step in both b and k adds their product to the surface. Taking that out follows the ridge.
                    moved = design.unpack(step)
                    product = point.curvature * (moved.responses.T @ moved.indices)
                    step = step - factored.solve(design.gradient(point.surface, product))
                trial = evaluate(point.vector + step)
                if trial.loss <= point.loss + rounding:
                    break
            damping *= 8
            if damping > 1e10:
                return Result(point.surface, point.loss, False)
        if damping <= _UNDAMPED and np.abs(trial.log_rate - point.log_rate).max() < enough:
            return Result(trial.surface, trial.loss, True)
        point, damping = trial, max(damping / 5, 1e-13)
    return Result(point.surface, point.loss, False)


def _toward_exact(information: Information, design: Design, point: _Point) -> Information:
    """Lee-Carter's exact second derivatives, or as near to them as is positive definite.

    The expected ones crawl when a second factor fits almost as well as the first, as it does for a weak trend.
    """
    # Holding one response and one year's index settles the scale of b and the level of k, which the data leave free.
    is_held = np.zeros(design.size)
    is_held[1 + 2 * np.abs(point.surface.responses).argmax()] = is_held[design.indices.start] = 1
    held = information.plus(is_held * information.diagonal)
    for share in (1.0, 0.9, 0.6):
        border = held.border.copy()
        border[1::2] -= share * point.residual
        if (exact := replace(held, border=border)).factored() is not None:
            return exact
    return information
