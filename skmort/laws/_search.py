"""A deterministic multi-start search: Levenberg-Marquardt on all starts of many tables at once.

One `scipy.optimize.least_squares` call for each start is too slow, as the time goes into Python, not arithmetic.
So each round here makes a few array calls in all: the Jacobians of every start, then several dampings of every step.
Starts that fall behind, or join their table's leader, are dropped as the rounds go on. No table sways another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from skmort._core.typing import Bools, Floats, Ints
from skmort.laws._losses import Loss, Observed
from skmort.laws._parameters import Space

_DAMPINGS = np.array([0.003, 0.1, 3.0])  # tried in each round, as multiples of the last one that worked
_DIFFERENCE = 1e-7
_LONGEST_STEP = 2.5  # in log units: longer ones throw a term so far out that it has no gradient to return by
_MOST_ROUNDS = 1000
_RATES_AT_ONCE = 40_000  # so that a round's arrays stay in the processor's cache
_PATIENCE = 25  # rounds at its present pace in which a start must be able to catch the leader


class Problem(NamedTuple):
    rates: Callable[[Floats], Floats]  # coordinates (..., n_parameters) -> predicted rates (..., n_rows)
    space: Space
    loss: Loss
    observed: Observed  # of one table; or of several, on a first axis

    def of(self, tables: int | Ints) -> "Problem":
        rate, weight, is_hazard = self.observed
        return Problem(self.rates, self.space, self.loss, Observed(rate[tables], weight[tables], is_hazard))

    def total(self, rates: Floats) -> Floats:
        """The summed loss; inf where a rate is invalid."""
        return np.fmin((self.loss.value(self.observed, rates) * self.observed.weight).sum(axis=-1), np.inf)


class Found(NamedTuple):
    point: Floats
    loss: float
    converged: bool


def search(problem: Problem, starts: list[Floats]) -> list[Found]:
    """For each table, the lowest point reached from its starts (start, parameter); the loss is inf if none is valid."""
    table, point = np.repeat(np.arange(len(starts)), [len(own) for own in starts]), np.concatenate(starts)
    rates = problem.rates(point)
    loss = problem.of(table).total(rates)
    best_point, best_rates = np.array([own[0] for own in starts]), np.ones((len(starts), rates.shape[1]))
    best_loss, converged = np.full(len(starts), np.inf), np.zeros(len(starts), dtype=bool)
    alive = np.isfinite(loss)
    table, point, rates, loss = table[alive], point[alive], rates[alive], loss[alive]
    damping = np.full(len(point), 1e-3 if point.shape[1] > 5 else 1e-6)
    pace, checkpoint = np.full(len(point), np.inf), loss

    for done in range(1, _MOST_ROUNDS + 1):
        if not len(point):
            break
        point, rates, lower, damping, flat = _round_in_parts(problem, table, point, rates, loss, damping)
        gain, loss = loss - lower, lower
        pace = gain if done == 1 else np.maximum(gain, pace / 3)

        finished = flat | (damping > 1e4) | (loss <= 0)
        if done % 10 == 0:  # a crawl along a valley that has no lowest point
            finished |= checkpoint - loss <= 1e-5 * loss
            checkpoint = loss
        first = table.searchsorted(table)  # of each start's table
        leader, so_far = np.lexsort((loss, table))[first], best_loss[table]
        leader = leader[(loss[leader] < so_far) | (finished[leader] & (loss[leader] == so_far))]
        own = table[leader]
        best_point[own], best_rates[own] = point[leader], rates[leader]
        best_loss[own], converged[own] = loss[leader], finished[leader]

        keep, so_far = ~finished, best_loss[table]
        if done >= 4:
            keep &= loss - _PATIENCE * pace <= so_far
        if done >= 2 and (behind := (keep & (loss > so_far)).nonzero()[0]).size:
            keep[behind] = ~_repeats(behind, table, first, rates, loss, best_rates)
        if not keep.all():
            table = table[keep]
            point, rates, loss, damping, pace, checkpoint = (
                values[keep] for values in (point, rates, loss, damping, pace, checkpoint)
            )
    return list(map(Found, best_point, best_loss.tolist(), converged.tolist()))


def _repeats(behind: Ints, table: Ints, first: Ints, rates: Floats, loss: Floats, best_rates: Floats) -> Bools:
    """Which of some starts trace the same curve as their table's best, or as one of its starts that is ahead."""
    rivals = np.minimum(first[behind, None] + np.arange((np.arange(len(first)) - first).max() + 1), len(first) - 1)
    own, rank = ((table[rivals] == table[behind, None]) & (loss[rivals] < loss[behind, None])).nonzero()
    result = np.abs(rates[behind] / best_rates[table[behind]] - 1).max(axis=-1) < 0.003
    result[own[np.abs(rates[behind[own]] / rates[rivals[own, rank]] - 1).max(axis=-1) < 0.003]] = True
    return result


def _round_in_parts(problem: Problem, table: Ints, point: Floats, *state: Floats) -> tuple[Any, ...]:
    size = max(_RATES_AT_ONCE // state[0].shape[1] // max(point.shape[1], 7), 20)
    parts = [
        _round(problem.of(table[at : at + size, None]), *(values[at : at + size] for values in (point, *state)))
        for at in range(0, len(table), size)
    ]
    return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))


def _round(
    problem: Problem, point: Floats, rates: Floats, loss: Floats, damping: Floats
) -> tuple[Floats, Floats, Floats, Floats, Bools]:
    """Move each start by the best of several damped steps, if any of them gains; and say which have arrived.

    The problem's observations are by (start, 1, row).
    """
    space, observed = problem.space, problem.observed
    identity = np.eye(point.shape[1])
    jacobian = (problem.rates(point[:, None] + _DIFFERENCE * identity) / rates[:, None] - 1) / _DIFFERENCE
    jacobian[~np.isfinite(jacobian)] = 0  # against the edge of the law's domain
    gradient = jacobian @ (problem.loss.slope(observed, rates[:, None]) * observed.weight).swapaxes(1, 2)
    curvature = problem.loss.curvature(observed, rates[:, None]) * observed.weight

    at_lower, at_upper = point <= space.lower, point >= space.upper
    on_bound = (at_lower | at_upper).any()
    held = (at_lower & (gradient[..., 0] >= 0)) | (at_upper & (gradient[..., 0] <= 0)) if on_bound else None
    dampings = damping[:, None] * _DAMPINGS
    for _ in range(2):
        if held is not None:
            jacobian[held], gradient[held] = 0, 0
        weighted = jacobian * curvature
        hessian = weighted @ jacobian.swapaxes(1, 2)
        ridge = (dampings * curvature.sum(axis=-1))[..., None] + 1e-14 * hessian.diagonal(0, 1, 2)[:, None]
        inverse = np.linalg.inv(hessian[:, None] + (ridge + 1e-300)[..., None] * identity)
        step = -(inverse @ gradient[:, None])[..., 0]
        # A parameter on its bound may be pulled outward by the others; hold it too, and solve again.
        if not on_bound or not (held := (at_lower & (step[:, 1] < 0)) | (at_upper & (step[:, 1] > 0))).any():
            break

    step /= np.maximum((np.abs(step) * space.curved).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)
    plain = np.minimum(np.maximum(point[:, None] + step, space.lower), space.upper)
    plain_rates = problem.rates(plain)
    # The valleys are curved. What the step did beyond its linear prediction is undone by a second, small one.
    surprise = np.log(plain_rates / rates[:, None]) - (plain - point[:, None]) @ jacobian
    bent = plain - (inverse @ (surprise @ weighted.swapaxes(1, 2))[..., None])[..., 0]
    bent = np.minimum(np.maximum(bent, space.lower), space.upper)

    points = np.concatenate([point[:, None], plain, bent], axis=1)
    trials = np.concatenate([rates[:, None], plain_rates, problem.rates(bent)], axis=1)
    losses = problem.total(trials)
    losses[:, 0] = loss
    each, choice = np.arange(len(point)), losses.argmin(axis=1)
    damping = np.where(choice > 0, np.maximum(dampings[each, (choice - 1) % len(_DAMPINGS)], 1e-16), damping * 3e3)
    lowest = losses[each, choice]
    flat = (np.maximum(losses[:, 1], loss) - lowest <= 1e-8 * loss) & (dampings[:, 0] < 1e-5)  # even the boldest step
    return points[each, choice], trials[each, choice], lowest, damping, flat


def polish_absolute(problem: Problem, found: Found) -> Found:
    """Finish a fit under absolute loss by linear programs, since parabolas only creep toward a corner."""
    point, loss, radius = found.point, found.loss, 0.3
    observed, space, n_parameters = problem.observed, problem.space, len(found.point)
    for _ in range(200):
        rates = problem.rates(point + _DIFFERENCE * np.eye(n_parameters + 1, n_parameters, -1))
        jacobian = np.nan_to_num((rates[1:] - rates[0]) / _DIFFERENCE) * observed.weight / loss
        residual = (rates[0] - observed.rate) * observed.weight / loss
        low, high = np.maximum(space.lower - point, -radius), np.minimum(space.upper - point, radius)
        # The dual of min sum |residual + step J| over the box: one equation for each parameter, whatever the rows.
        result = optimize.linprog(
            -np.concatenate([residual, low, -high]),
            A_eq=np.hstack([jacobian, -np.eye(n_parameters), np.eye(n_parameters)]),
            b_eq=np.zeros(n_parameters),
            bounds=[(-1, 1)] * len(residual) + [(0, None)] * (2 * n_parameters),
        )
        if not result.success or 1 + result.fun < 1e-7:
            break
        trial = np.clip(point + result.eqlin.marginals, space.lower, space.upper)
        reached = float(problem.total(problem.rates(trial)))
        radius *= 2 if 1 - reached / loss > 0.5 * (1 + result.fun) else 0.3
        if reached < loss:
            point, loss = trial, reached
    return Found(point, loss, True)
