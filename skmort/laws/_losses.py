"""The table of losses. Each is a function of the predicted rate p, with derivatives in log p."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from skmort._core.typing import Floats


class Observed(NamedTuple):
    """The rows that a loss is summed over. The weights include any exposure."""

    rate: Floats
    weight: Floats
    is_hazard: bool


Rows = Callable[[Observed, Floats], Floats]


class Loss(NamedTuple):
    value: Rows  # per unit of weight, as are the next two
    slope: Rows
    curvature: Rows  # never negative, and exact where p meets the observation
    needs_positive: bool = False
    needs_pilot: bool = False  # it barely sees the young ages, or rates far too low, so starts can stall
    needs_sandwich: bool = False  # it implies the same noise at all ages, which is off by orders of magnitude
    has_corners: bool = False
    # For a deviance: the log-likelihood of each row at its own rate, given deaths and exposure.
    saturated: Callable[[Floats, Floats], Floats] | None = None


def _log_or_zero(x: Floats) -> Floats:
    return np.log(np.where(x > 0, x, 1))


def _binomial_value(o: Observed, p: Floats) -> Floats:
    log_dying, log_surviving = (np.log(-np.expm1(-p)), -p) if o.is_hazard else (np.log(p), np.log1p(-p))
    q = o.rate
    return 2 * (q * (_log_or_zero(q) - log_dying) + (1 - q) * (_log_or_zero(1 - q) - log_surviving))


def _binomial_slope(o: Observed, p: Floats) -> Floats:
    return 2 * p * (1 + o.rate / np.expm1(-p)) if o.is_hazard else 2 * (p - o.rate) / (1 - p)


def _binomial_saturated(d: Floats, n: Floats) -> Floats:
    return gammaln(n + 1) - gammaln(d + 1) - gammaln(n - d + 1) + xlogy(d, d / n) + xlogy(n - d, 1 - d / n)


LOSSES: dict[str, Loss] = {
    "poisson": Loss(
        lambda o, p: 2 * (o.rate * (_log_or_zero(o.rate) - np.log(p)) + (p - o.rate)),
        lambda o, p: 2 * (p - o.rate),
        lambda o, p: 2 * p,
        saturated=lambda d, n: xlogy(d, d) - d - gammaln(d + 1),
    ),
    "binomial": Loss(
        _binomial_value,
        _binomial_slope,
        lambda o, p: 2 * p**2 / np.expm1(p) if o.is_hazard else 2 * p / (1 - p),
        saturated=_binomial_saturated,
    ),
    "log": Loss(
        lambda o, p: np.log(p / o.rate) ** 2,
        lambda o, p: 2 * np.log(p / o.rate),
        lambda o, p: np.full_like(p, 2),
        needs_positive=True,
    ),
    "chi2": Loss(
        lambda o, p: (p - o.rate) ** 2 / o.rate,
        lambda o, p: 2 * p * (p / o.rate - 1),
        lambda o, p: 2 * p**2 / o.rate,
        needs_positive=True,
    ),
    "squared": Loss(
        lambda o, p: (p - o.rate) ** 2,
        lambda o, p: 2 * p * (p - o.rate),
        lambda o, p: 2 * p**2,
        needs_pilot=True,
        needs_sandwich=True,
    ),
    "jeffreys": Loss(
        lambda o, p: (p - o.rate) * np.log(p / o.rate),
        lambda o, p: p * np.log(p / o.rate) + p - o.rate,
        lambda o, p: p + o.rate,
        needs_positive=True,
    ),
    "absolute": Loss(
        lambda o, p: np.abs(p - o.rate),
        lambda o, p: p * (p - o.rate) / (np.abs(p - o.rate) + 1e-7 * p),
        lambda o, p: p**2 / (np.abs(p - o.rate) + 1e-7 * p),  # of the parabola that touches |r| from above
        needs_pilot=True,
        needs_sandwich=True,
        has_corners=True,
    ),
    "relative": Loss(
        lambda o, p: (p / o.rate - 1) ** 2,
        lambda o, p: 2 * p / o.rate * (p / o.rate - 1),
        lambda o, p: 2 * (p / o.rate) ** 2,
        needs_positive=True,
        needs_pilot=True,
    ),
}

ALIASES = {"LF1": "binomial", "LF2": "log", "LF3": "chi2", "LF4": "squared", "LF5": "jeffreys", "LF6": "absolute"}
