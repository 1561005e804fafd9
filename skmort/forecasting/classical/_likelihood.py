"""The likelihood of a panel's rows, from which its information criteria follow."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skmort._core.panel import Panel
from skmort._core.typing import Floats


class Likelihood(NamedTuple):
    value: float  # its logarithm
    n_params: float
    n_rows: int


def poisson_likelihood(panel: Panel, deviance: float, n_params: float) -> Likelihood:
    """That of a perfect fit, less half the deviance. Deaths may be fractional, and the weights' unit drops out."""
    deaths, weight = panel.deaths[panel.observed], panel.count_weight[panel.observed]
    perfect = weight @ (special.xlogy(deaths, deaths) - deaths - special.gammaln(deaths + 1))
    return Likelihood(float((perfect - deviance / 2) / weight.mean()), n_params, len(weight))


def normal_likelihood(panel: Panel, fitted: Floats, n_params: float) -> Likelihood:
    """Of the log rates, whose precision is their weight times a factor for each population."""
    value = 0.0
    for seen, weight, residual in zip(panel.observed, panel.row_weight, panel.log_rate - fitted, strict=True):
        variance = np.mean(weight[seen] * residual[seen] ** 2)
        with np.errstate(divide="ignore"):
            value -= (np.log(2 * np.pi * variance / weight[seen]) + 1).sum() / 2
    return Likelihood(float(value), n_params + len(panel.populations), int(panel.observed.sum()))
