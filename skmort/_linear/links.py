"""Link functions, each as the mean and its derivatives in the linear predictor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skmort._core.typing import Floats


class Mean(NamedTuple):
    value: Floats
    rest: Floats  # 1 - value, without the rounding near 1
    slope: Floats
    bend: Floats


Link = Callable[[Floats], Mean]


def _logit(eta: Floats) -> Mean:
    odds = np.exp(np.clip(eta, -150, 150))
    rest = 1 / (1 + odds)
    mean = odds * rest
    slope = mean * rest
    return Mean(mean, rest, slope, slope * (rest - mean))


def _cloglog(eta: Floats) -> Mean:
    hazard = np.exp(np.clip(eta, -150, 5))
    rest = np.exp(-hazard)
    slope = hazard * rest
    return Mean(-np.expm1(-hazard), rest, slope, slope * (1 - hazard))


LINKS: dict[str, Link] = {"logit": _logit, "cloglog": _cloglog}


def log_link(eta: Floats) -> Mean:
    """For counts without an upper bound, whose variance has no factor 1 - mean."""
    mean = np.exp(np.clip(eta, -150, 150))
    return Mean(mean, np.ones_like(mean), mean, mean)


def odds_of(link: Link) -> Link:
    """The mean of the negative binomial approximation, which is a/b where the beta's is a/(a+b)."""

    def odds(eta: Floats) -> Mean:
        mean, rest, slope, bend = link(eta)
        return Mean(mean / rest, np.ones_like(rest), slope / rest**2, (bend + 2 * slope**2 / rest) / rest**2)

    return odds
