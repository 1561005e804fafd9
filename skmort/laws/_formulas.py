"""The laws that are too long for one line of the catalogue.

Ages have shape (n_ages,) and each parameter (n_trials, 1), so one call evaluates many trials. Powers are written as
exp(log), which is several times as fast. NaN marks an age outside the law's domain.
"""

from collections.abc import Callable

import numpy as np
from numpy import exp, expm1, log

from skmort._core.typing import Floats as F


def beard(x: F, a: F, b: F, k: F | float) -> F:
    return 1 / (exp(-b * x) / a + k)


def inverse_gompertz(x: F, mode: F, sigma: F) -> F:
    z = exp((mode - x) / sigma)
    return z / (sigma * expm1(z))


def weibull(x: F, mode: F, sigma: F) -> F:
    shape = mode / sigma
    return np.where(x > 0, exp((shape - 1) * log(x / mode)) / sigma, exp(-shape * log(mode)))


def inverse_weibull(x: F, mode: F, sigma: F) -> F:
    z = exp(-mode / sigma * log(np.where(x > 0, x, 1) / mode))
    return np.where(x > 0, mode / x * z / (sigma * expm1(z)), -np.log1p(-exp(-z)))


def pole(x: F, height: F, age: F) -> F:
    return np.where(x < age, height / (age - x), np.nan)


def wittstein(x: F, a: F, b: F, m: F, n: F) -> F:
    return exp(-log(a) * exp(n * log(b * x))) / b + exp(-log(a) * exp(n * log(m - x)))


def perks(x: F, a: F, b: F, c: F, d: F) -> F:
    growth = exp(log(c) * x)
    return (a + b * growth) / (b / growth + 1 + d * growth)


def martinelle(x: F, a: F, b: F, c: F, d: F, k: F) -> F:
    growth = exp(b * x)
    return (a * growth + c) / (1 + d * growth) + k * growth


def _child_and_hump(x: F, a: F, b: F, c: F, d: F, e: F, f: F) -> F:
    return exp(log(a) * exp(c * log(x + b))) + d * (x > 0) * exp(-e * (log(np.where(x > 0, x, 1)) - log(f)) ** 2)


def heligman_pollard(x: F, a: F, b: F, c: F, d: F, e: F, f: F, g: F, h: F) -> F:
    odds = _child_and_hump(x, a, b, c, d, e, f) + g * exp(log(h) * x)
    return odds / (1 + odds)


def heligman_pollard_3(x: F, a: F, b: F, c: F, d: F, e: F, f: F, g: F, h: F, k: F | float = 1.0) -> F:
    return _child_and_hump(x, a, b, c, d, e, f) + beard(x, g, log(h), k)


def heligman_pollard_4(x: F, a: F, b: F, c: F, d: F, e: F, f: F, g: F, h: F, k: F) -> F:
    return _child_and_hump(x, a, b, c, d, e, f) + beard(exp(k * log(x)), g, log(h), 1.0)


def kostaki(x: F, a: F, b: F, c: F, d: F, e1: F, e2: F, f: F, g: F, h: F) -> F:
    return heligman_pollard(x, a, b, c, d, np.where(x <= f, e1**2, e2**2), f, g, h)


def rogers_planck(x: F, a0: F, a1: F, a2: F, a3: F, a: F, b: F, c: F, d: F, u: F) -> F:
    return a0 + a1 * exp(-a * x) + a2 * exp(b * (x - u) - exp(c * (u - x))) + a3 * exp(d * x)


def inverse_weibull_survival(x: F, mode: F, sigma: F) -> F:
    return -expm1(-exp(mode / sigma * (log(mode) - log(x))))


def inverse_gompertz_survival(x: F, mode: F, sigma: F) -> F:
    return expm1(-exp((mode - x) / sigma)) / expm1(-exp(mode / sigma))


def carriere(middle: Callable[[F, F, F], F]) -> Callable[..., F]:
    """The mixture of three survival functions, with the given one in the middle."""

    def q(x: F, p1: F, m1: F, sigma1: F, p2: F, m2: F, sigma2: F, m3: F, sigma3: F) -> F:
        consecutive = (x[1:] - x[:-1] == 1).all()
        ages = np.append(x, x[-1] + 1 if consecutive else x + 1)
        start, end = slice(len(x)), slice(-len(x), None)
        young = p1 * exp(-exp(m1 / sigma1 * (log(ages) - log(m1)))) + p2 * middle(ages, m2, sigma2)
        hazard = exp((ages - m3) / sigma3)
        old = np.where(p1 + p2 <= 1, 1 - p1 - p2, np.nan) * exp(exp(-m3 / sigma3) - hazard[..., start])
        # Each part's deaths are taken apart, since 1 - S(x+1)/S(x) would round away a small q.
        deaths = young[..., start] - young[..., end] - old * expm1(hazard[..., start] - hazard[..., end])
        return deaths / (young[..., start] + old)

    return q
