"""Maximum likelihood for a mixture of binomials whose components share their slopes.

EM crawls where components overlap, as they do in mortality, and ends where it starts. So components are added one at
a time, wherever one would raise the likelihood most, and each trial is climbed by Newton's method.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from skmort._core.typing import Floats
from skmort._linear.newton import Counts, maximise, positive_inverse, squared_pearson, total_derivatives, total_value
from skmort.binomial._moments import binomial_kernel, fit_binomial

_GRID = 41
_TRIALS = 3  # starts or summits that are followed up
_HARMLESS = 1.5  # times the binomial variance
_CHANCE = 1e-4
_MOVES = 8  # of a level between components, tried in each round
_ROUNDS = 20
_WIDEST_GAP = 5.0  # a component without deaths is infinitely far
_NO_GAIN = 1e-6  # in log-likelihood


@dataclass(frozen=True)
class Components:
    """A point is the coefficients of the first component, then the others' shifts, then the logs of their odds."""

    coef: Floats
    shifts: Floats  # of the linear predictor; the first is 0
    weights: Floats

    @classmethod
    def at(cls, point: Floats, n_coef: int) -> "Components":
        shifts, log_odds = np.insert(point[n_coef:].reshape(2, -1), 0, 0, axis=1)
        return cls(point[:n_coef], shifts, special.softmax(log_odds))

    @property
    def point(self) -> Floats:
        log_weights = np.log(np.maximum(self.weights, 1e-300))
        return np.concatenate([self.coef, self.shifts[1:], log_weights[1:] - log_weights[0]])


class Summit(NamedTuple):
    components: Components
    height: float
    converged: bool


def fit_components(data: Counts, binomial: Floats, n_components: int, levels: Floats) -> Summit:
    """The heaviest component comes first. There are fewer than asked if no further one raises the likelihood.

    `levels` (level, coefficient) each raise the predictor by 1 in the rows of one level of a category.
    """
    single = Components(binomial, np.zeros(1), np.ones(1))
    best = Summit(single, log_likelihood(data, single), True)
    for count in range(2, n_components + 1):
        starts = _with_one_more(data, best.components)
        if len(binomial) > 1:  # the largest rows set the binomial's slopes, whichever component they are in
            starts += _from_equal_rows(data, binomial, count)
        summits = sorted((climb(data, start) for start in starts), key=lambda own: -own.height)
        distinct = {round(own.height, 3): own for own in summits}.values()
        found = max((_move_levels(data, own, levels) for own in list(distinct)[:_TRIALS]), key=lambda own: own.height)
        if not found.height > best.height + _NO_GAIN * data.row_unit:
            break
        best = found._replace(components=_heaviest_first(data, found.components))
    return best


def climb(data: Counts, start: Components) -> Summit:
    point, converged = maximise(_value, _derivatives, data, start.point)
    return Summit(Components.at(point, data.design.shape[1]), total_value(_value, data, point), converged)


def _from_equal_rows(data: Counts, binomial: Floats, count: int) -> list[Components]:
    """Starts whose slopes give every row the same say, with components that part its residuals in several ways."""
    expected = data.n * data.mean(binomial).value
    coef = fit_binomial(data.reweighted(1 / (1 + expected / 10)), binomial)[0]
    residual = np.log((data.deaths + 0.5) / (data.n * data.mean(coef).value + 0.5))
    starts = []
    for tilt in (1 / 3, 1, 3):
        weights = np.geomspace(1, tilt, count) / np.geomspace(1, tilt, count).sum()
        shifts = np.quantile(residual, np.cumsum(weights) - weights / 2)
        starts.append(_from_the_first(data, Components(coef, shifts, weights)))
    return starts


def _move_levels(data: Counts, best: Summit, levels: Floats) -> Summit:
    """The rows of a level may all sit one component too high or too low, which is a maximum of its own."""
    for _ in range(_ROUNDS):
        own = best.components
        gaps = np.diff(np.sort(own.shifts)).clip(max=_WIDEST_GAP)
        moves = [replace(own, coef=own.coef + step * level) for level in levels for step in (*gaps, *-gaps)]
        likeliest = sorted(moves, key=lambda move: -log_likelihood(data, move))[:_MOVES]
        summits = (climb(data, move) for move in likeliest)
        floor = best.height + 1e3 * _NO_GAIN
        if (higher := next((summit for summit in summits if summit.height > floor), None)) is None:
            break
        best = higher
    return best


def log_likelihood(data: Counts, components: Components) -> float:
    """Less the binomial coefficients."""
    return total_value(_value, data, components.point)


def covariance_of(data: Counts, components: Components) -> Floats:
    return positive_inverse(total_derivatives(_derivatives, data, components.point)[1])


def unexplained_variance(data: Counts, own: Components) -> float:
    """How many times the binomial variance the deaths have within components, if that is plain and matters; else 1."""
    means = data.link(data.design @ own.coef + own.shifts[:, None])
    counted = special.softmax(_joint(data, own), axis=0) * (data.n * means.value > 1) * data.weight / data.row_unit
    chi2 = np.sum(counted * squared_pearson(data.deaths, data.n, means))
    df = max(counted.sum() - len(own.point), 1)
    return float(chi2 / df) if chi2 > _HARMLESS * df and special.chdtrc(df, chi2) < _CHANCE else 1.0


def joint_log_probability(data: Counts, eta: Floats, shifts: Floats, weights: Floats) -> Floats:
    """By (component, row), less the binomial coefficient."""
    return np.log(weights)[:, None] + binomial_kernel(data.deaths, data.n, data.link(eta + shifts[:, None]))


def _joint(part: Counts, own: Components) -> Floats:
    return joint_log_probability(part, part.design @ own.coef, own.shifts, own.weights)


def _value(part: Counts, point: Floats) -> float:
    return part.total(np.logaddexp.reduce(_joint(part, Components.at(point, part.design.shape[1]))))


def _derivatives(part: Counts, point: Floats) -> tuple[Floats, Floats]:
    # Louis's identity: the information is that with known components, less the variance of their scores.
    n_coef = part.design.shape[1]
    own = Components.at(point, n_coef)
    posterior = special.softmax(_joint(part, own), axis=0)
    is_own = np.eye(len(own.shifts))[:, 1:]
    n_eta = n_coef + is_own.shape[1]
    others = own.weights[1:]
    mean_score = np.zeros((len(part.n), len(point)))
    information = np.zeros((len(point), len(point)))
    for shift, chance, indicator in zip(own.shifts, posterior, is_own, strict=True):
        mean = part.link(part.design @ own.coef + shift)
        dying, surviving = part.deaths / mean.value, (part.n - part.deaths) / mean.rest
        bend = (dying - surviving) * mean.bend - (dying / mean.value + surviving / mean.rest) * mean.slope**2
        design = np.column_stack([part.design, np.tile(indicator, (len(part.n), 1))])
        of_eta = design * ((dying - surviving) * mean.slope)[:, None]
        score = np.column_stack([of_eta, np.tile(indicator - others, (len(part.n), 1))])
        mean_score += chance[:, None] * score
        information -= score.T @ (score * (part.weight * chance)[:, None])
        information[:n_eta, :n_eta] -= design.T @ (design * (part.weight * chance * bend)[:, None])
    information[n_eta:, n_eta:] += part.weight.sum() * (np.diag(others) - np.outer(others, others))
    return part.weight @ mean_score, information + mean_score.T @ (mean_score * part.weight[:, None])


def _with_one_more(data: Counts, own: Components) -> list[Components]:
    """Starts: a new component where the likelihood would rise fastest, and each old one split in two."""
    eta = data.design @ own.coef
    expected = data.n * data.link(eta).value
    residual = np.log((data.deaths + 0.5) / (expected + 0.5))
    reach = max(float(np.sqrt(np.average(residual**2, weights=data.weight))), 1e-4)
    grid = np.linspace(residual.min() - reach, residual.max() + reach, _GRID)
    present = np.logaddexp.reduce(_joint(data, own))
    gains = map(partial(_gain, data, eta, present), grid)
    gain, share = np.array(list(gains)).T
    is_peak = (gain >= np.append(-np.inf, gain[:-1])) & (gain > np.append(gain[1:], -np.inf)) & (gain > 0)
    peaks = np.flatnonzero(is_peak)[np.argsort(-gain[is_peak])][:_TRIALS]
    starts = [
        Components(own.coef, np.append(own.shifts, grid[i]), np.append(own.weights * (1 - share[i]), share[i]))
        for i in peaks
    ]
    for i, is_split in enumerate(np.eye(len(own.shifts))):
        shifts = np.append(own.shifts - reach / 2 * is_split, own.shifts[i] + reach / 2)
        weights = np.append(own.weights * (1 - is_split / 2), own.weights[i] / 2)
        starts.append(_from_the_first(data, Components(own.coef, shifts, weights)))
    return starts


def _gain(data: Counts, eta: Floats, present: Floats, shift: float) -> tuple[float, float]:
    """What a new component adds to the log-likelihood at its best weight, and that weight."""
    ratio = binomial_kernel(data.deaths, data.n, data.link(eta + shift)) - present
    shares = np.geomspace(min(0.3 / len(eta), 0.01), 0.5, 8)
    gains = [data.total(np.logaddexp(np.log1p(-share), np.log(share) + ratio)) for share in shares]
    return max(zip(gains, shares, strict=True))


def _heaviest_first(data: Counts, own: Components) -> Components:
    order = np.argsort(-own.weights)
    return _from_the_first(data, Components(own.coef, own.shifts[order], own.weights[order]))


def _from_the_first(data: Counts, own: Components) -> Components:
    constant = data.mean_of(data.design)
    return Components(own.coef + own.shifts[0] * constant, own.shifts - own.shifts[0], own.weights)
