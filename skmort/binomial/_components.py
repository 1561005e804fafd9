"""Maximum likelihood for a mixture of binomials whose components share their slopes.

EM crawls where components overlap, as they do in mortality, and ends where it starts. So components are added one at
a time, wherever one would raise the likelihood most, and each trial is climbed by Newton's method.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from skmort._core.typing import Floats
from skmort._linear.newton import Counts, maximise, positive_inverse, total_derivatives, total_value
from skmort.binomial._moments import binomial_kernel

_GRID = 41
_TRIALS = 3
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


def fit_components(data: Counts, binomial: Floats, n_components: int) -> tuple[Components, bool]:
    """The heaviest component comes first. There are fewer than asked if no further one raises the likelihood."""
    best, converged = Components(binomial, np.zeros(1), np.ones(1)), True
    height = log_likelihood(data, best)
    for _ in range(1, n_components):
        climbed = [climb(data, start) for start in _with_one_more(data, best)]
        found, has_converged = max(climbed, key=lambda own: log_likelihood(data, own[0]))
        if not (new_height := log_likelihood(data, found)) > height + _NO_GAIN * data.row_unit:
            break
        best, height, converged = _heaviest_first(data, found), new_height, has_converged
    return best, converged


def climb(data: Counts, start: Components) -> tuple[Components, bool]:
    point, converged = maximise(_value, _derivatives, data, start.point)
    return Components.at(point, data.design.shape[1]), converged


def log_likelihood(data: Counts, components: Components) -> float:
    """Less the binomial coefficients."""
    return total_value(_value, data, components.point)


def covariance_of(data: Counts, components: Components) -> Floats:
    return positive_inverse(total_derivatives(_derivatives, data, components.point)[1])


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
    posterior, is_own = special.softmax(_joint(part, own), axis=0), np.eye(len(own.shifts))[:, 1:]
    n_eta, others = n_coef + is_own.shape[1], own.weights[1:]
    mean_score, information = np.zeros((len(part.n), len(point))), np.zeros((len(point), len(point)))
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
