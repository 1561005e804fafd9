"""The table of working correlations.

Estimates follow R's geepack: they minimise the squared distance between r_i r_j / scale and the working correlation
over all pairs of years in a cluster, with pair weight w_i w_j. Lags come from the years, not from the row order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats, Ints

_EDGE = 1e-6  # how near a correlation may come to a singular matrix
_SMALLEST_EIGENVALUE = 0.02  # of an unstructured matrix


class Residuals(NamedTuple):
    """By (cluster, year); both are 0 in missing cells."""

    standardised: Floats
    weight: Floats

    def pair_sums(self) -> tuple[Floats, Floats]:
        """For each pair of years, the weighted sum of products and the sum of weights."""
        weighted = self.standardised * self.weight
        return weighted.T @ weighted, self.weight.T @ self.weight


class Structure(NamedTuple):
    estimate: Callable[[Residuals, Ints], tuple[Floats, float]]  # the parameters, and any shrinkage applied to them
    matrix: Callable[[Floats, Ints], Floats]
    # Turns values (cluster, year, column) that have the correlation into uncorrelated ones, with 0 where missing.
    whiten: Callable[[Floats, Ints, Floats, Bools], Floats]
    # The correlation of two different times, from the lag between them in steps. None if it depends on more.
    at_lag: Callable[[Floats, Floats], Floats] | None
    # Whether to alternate with the coefficients. Hundreds of correlations would chase their own residuals for ever,
    # so they are estimated once, from the independence fit, which is just as consistent.
    iterated: bool = True


def _lags(waves: Ints) -> Ints:
    return np.abs(waves[:, None] - waves)


def _estimate_exchangeable(residuals: Residuals, waves: Ints) -> tuple[Floats, float]:
    products, weights = (np.triu(sums, 1).sum() for sums in residuals.pair_sums())
    return np.clip([quotient(products, weights)], (_EDGE - 1) / (len(waves) - 1), 1 - _EDGE), 0.0


def _whiten_exchangeable(alpha: Floats, waves: Ints, values: Floats, observed: Bools) -> Floats:
    count = np.maximum(observed.sum(axis=1), 1)
    share = (1 - np.sqrt((1 - alpha) / (1 + (count - 1) * alpha))) / count
    return (values - (observed * share[:, None])[..., None] * values.sum(axis=1, keepdims=True)) / np.sqrt(1 - alpha)


def _by_lag(residuals: Residuals, waves: Ints) -> tuple[Ints, Floats, Floats]:
    """The lags above 0, and for each the weighted sum of products and the sum of weights."""
    lags, position = np.unique(_lags(waves), return_inverse=True)
    products, weights = (
        np.bincount(position.ravel(), sums.ravel())[1:].astype(float) for sums in residuals.pair_sums()
    )
    return lags[1:], products, weights


def fading(alpha: float, lag: Floats) -> Floats:
    """alpha^lag, also for a negative alpha between two steps."""
    return abs(alpha) ** lag * (1 if alpha >= 0 else np.cos(np.pi * lag))


def _estimate_ar1(residuals: Residuals, waves: Ints) -> tuple[Floats, float]:
    lags, products, weights = _by_lag(residuals, waves)

    def slope(alpha: float) -> float:
        return float((weights * alpha**lags - products) @ (lags * alpha ** (lags - 1)))

    grid = np.linspace(_EDGE - 1, 1 - _EDGE, 41)
    powers = grid[:, None] ** lags
    best = int(np.argmin(powers**2 @ weights - 2 * powers @ products))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    alpha = optimize.brentq(slope, low, high, xtol=1e-14) if slope(low) < 0 < slope(high) else grid[best]
    return np.array([alpha]), 0.0


def _whiten_ar1(alpha: Floats, waves: Ints, values: Floats, observed: Bools) -> Floats:
    # The process is Markov: given the last year seen before it, a year is independent of all earlier ones.
    if observed.all():
        carried, before = np.append(0, alpha ** np.diff(waves))[:, None], np.roll(values, 1, axis=1)
    else:
        latest = np.maximum.accumulate(np.where(observed, np.arange(len(waves)), -1), axis=1)
        previous = np.column_stack([np.full(len(latest), -1), latest[:, :-1]])
        carried = np.where(observed & (previous >= 0), alpha ** np.abs(waves - waves[previous]), 0)[..., None]
        before = values[np.arange(len(values))[:, None], previous]
    return (values - carried * before) / np.sqrt(1 - carried**2)


def _estimate_arma(residuals: Residuals, waves: Ints) -> tuple[Floats, float]:
    """The persistence and the share of the lasting part. Given the first, the best second has a closed form."""
    lags, products, weights = _by_lag(residuals, waves)

    def share(persistence: Floats | float) -> Floats:
        powers = np.power.outer(persistence, lags)
        return quotient(powers @ products, powers**2 @ weights).clip(0, 1 - _EDGE)

    def slope(persistence: float) -> float:
        return float((weights * share(persistence) * persistence**lags - products) @ (lags * persistence ** (lags - 1)))

    grid = np.linspace(0.02, 1 - _EDGE, 50)
    fitted = share(grid)[:, None] * grid[:, None] ** lags
    best = int(np.argmin(fitted**2 @ weights - 2 * fitted @ products))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    is_bracketed = share(grid[best]) > 0 and slope(low) < 0 < slope(high)
    persistence = optimize.brentq(slope, low, high, xtol=1e-14) if is_bracketed else grid[best]
    return np.array([persistence, share(persistence)]), 0.0


def _whiten_arma(alpha: Floats, waves: Ints, values: Floats, observed: Bools) -> Floats:
    # Kalman's filter for the lasting part. What each year adds to its prediction is independent of the earlier years.
    (persistence, share), result = alpha, np.zeros_like(values)
    state, variance = np.zeros_like(values[:, 0]), np.full((len(values), 1), share)
    for year, carried in enumerate(persistence ** np.diff(waves, prepend=waves[0])):
        state, variance = carried * state, carried**2 * variance + (1 - carried**2) * share
        surprise, total = (values[:, year] - state) * observed[:, year, None], variance + 1 - share
        result[:, year] = surprise / np.sqrt(total)
        state, variance = (
            state + variance / total * surprise,
            variance * (1 - variance / total * observed[:, year, None]),
        )
    return result


def _estimate_unstructured(residuals: Residuals, waves: Ints) -> tuple[Floats, float]:
    upper = np.triu_indices(len(waves), 1)
    products, weights = (sums[upper] for sums in residuals.pair_sums())
    weights = np.maximum(weights, 1e-150)
    raw = products / weights
    # Shrink toward independence by the share of the estimates' mean square that is sampling variance (Schäfer and
    # Strimmer 2005), and further if the matrix is still not safely positive definite.
    r, squared_weight = residuals.standardised, residuals.weight**2
    moments = [(part.T @ part)[upper] for part in (squared_weight * r**2, squared_weight * r, squared_weight)]
    variance = (moments[0] - 2 * raw * moments[1] + raw**2 * moments[2]) / weights**2
    lowest = np.linalg.eigvalsh(_unstructured_matrix(raw, waves))[0]
    needed = (_SMALLEST_EIGENVALUE - lowest) / (1 - lowest) if lowest < _SMALLEST_EIGENVALUE else 0.0
    shrinkage = float(np.clip(max(float(quotient(variance.sum(), raw @ raw)), needed), 0, 1))
    return (1 - shrinkage) * raw, shrinkage


def _unstructured_matrix(alpha: Floats, waves: Ints) -> Floats:
    upper = np.zeros((len(waves), len(waves)))
    upper[np.triu_indices(len(waves), 1)] = alpha
    return upper + upper.T + np.eye(len(waves))


def _whiten_unstructured(alpha: Floats, waves: Ints, values: Floats, observed: Bools) -> Floats:
    matrix, result = _unstructured_matrix(alpha, waves), np.zeros_like(values)
    patterns: dict[bytes, list[int]] = {}
    for cluster, seen in enumerate(observed):
        patterns.setdefault(seen.tobytes(), []).append(cluster)
    for clusters in patterns.values():
        if (seen := observed[clusters[0]]).any():
            root = linalg.lapack.dtrtri(np.linalg.cholesky(matrix[seen][:, seen]), lower=True)[0]
            result[np.ix_(np.array(clusters), np.flatnonzero(seen))] = root @ values[clusters][:, seen]
    return result


def fixed(matrix: Floats) -> Structure:
    """A user's own matrix for the panel's years."""
    return STRUCTURES["unstructured"]._replace(
        estimate=lambda residuals, waves: (matrix[np.triu_indices(len(waves), 1)], 0.0)
    )


def _stationary(
    estimate: Callable[[Residuals, Ints], tuple[Floats, float]],
    at_lag: Callable[[Floats, Floats], Floats],
    whiten: Callable[[Floats, Ints, Floats, Bools], Floats],
) -> Structure:
    def matrix(alpha: Floats, waves: Ints) -> Floats:
        return np.where(np.eye(len(waves)), 1.0, at_lag(alpha, 1.0 * _lags(waves)))

    return Structure(estimate, matrix, whiten, at_lag)


STRUCTURES: dict[str, Structure] = {
    "independence": _stationary(
        lambda residuals, waves: (np.zeros(0), 0.0),
        lambda alpha, lag: 0 * lag,
        lambda alpha, waves, values, seen: values,
    ),
    "exchangeable": _stationary(_estimate_exchangeable, lambda alpha, lag: alpha[0] + 0 * lag, _whiten_exchangeable),
    "ar1": _stationary(_estimate_ar1, lambda alpha, lag: fading(alpha[0], lag), _whiten_ar1),
    "arma": _stationary(_estimate_arma, lambda alpha, lag: alpha[1] * alpha[0] ** lag, _whiten_arma),
    "unstructured": Structure(_estimate_unstructured, _unstructured_matrix, _whiten_unstructured, None, iterated=False),
}
