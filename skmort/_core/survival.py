"""From central rates to survival and life expectancy. Ages are on the last axis; the last group is open."""

import numpy as np
from scipy import special

from skmort._core.typing import Floats

OPEN_AGE = 110  # where an extended table ends

# Andreev and Kingkade's a0 as a broken line in m0: (upper limits of m0, intercepts, slopes).
_FIRST_YEAR = {
    "female": ([0.01724, 0.06891], [0.14903, 0.04667, 0.31411], [-2.05527, 3.88089, 0.0]),
    "male": ([0.02300, 0.08307], [0.14929, 0.02832, 0.29915], [-1.99545, 3.26021, 0.0]),
}


def _infant_share(m: Floats, sex: str | None) -> Floats:
    if sex is None:
        return (_infant_share(m, "female") + _infant_share(m, "male")) / 2
    limits, intercepts, slopes = _FIRST_YEAR[sex]
    piece = np.searchsorted(limits, m, side="right")
    return np.take(intercepts, piece) + np.take(slopes, piece) * m


def _pace(age: Floats, width: Floats, m: Floats) -> Floats:
    """How fast the log hazard changes with age in each group: as its neighbours show, but for children as usual."""
    usual = np.interp(age, [0, 1, 5, 10], [-0.85, -0.33, -0.05, 0.09])
    if len(age) < 2 or (width == 1).all():
        return usual
    shown = np.gradient(np.log(np.maximum(m, 1e-12)), age + width / 2, axis=-1)
    return np.where(age < 10, usual, np.clip(shown, 0, 0.15))


def cumulative_hazard(age: Floats, width: Floats, m: Floats, sex: str | None, pace: Floats) -> Floats:
    """-log(1 - q) for closed groups with the central rate m."""
    # A single year: those who die live half of it, or a0. That would give q > 1 at m > 2, so what m has beyond 1 is
    # added as a constant hazard.
    low, share = np.minimum(m, 1), np.full(m.shape, 0.5)
    if age[0] == 0:
        share[..., 0] = _infant_share(m[..., 0], sex)
    single = -np.log1p(-low / (1 + (1 - share) * low)) + (m - low)
    # A wider group: Greville's correction for the change of the hazard within it.
    grouped = width * m * np.exp(np.minimum(width, 20) ** 2 * pace * np.minimum(m, np.where(pace < 0, 0.2, 1)) / 12)
    return np.where(width == 1, single, grouped)


def rates_from_probabilities(age: Floats, width: Floats, q: Floats, sex: str | None) -> Floats:
    """The central rates of closed groups that `cumulative_hazard` turns into q, by bisection."""
    wanted = -np.log1p(-np.where(q < 1, q, 0))
    m = wanted / width
    for _ in range(1 if (width == 1).all() else 12):  # the pace depends, weakly, on the answer
        low, high, pace = np.zeros_like(wanted), 8 * wanted / width, _pace(age, width, m)
        for _ in range(56):
            middle = (low + high) / 2
            above = cumulative_hazard(age, width, middle, sex, pace) > wanted
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        m = np.where(q < 1, high, 2 / width)  # if all die, they do so halfway on average
    return m


def survival(age: Floats, m: Floats, sex: str | None) -> tuple[Floats, Floats]:
    """For each group, the probability of dying in it and the years lived in it by each who enters."""
    q = np.ones(m.shape)
    if len(age) > 1:
        closed = age[:-1], np.diff(age), m[..., :-1]
        q[..., :-1] = -np.expm1(-cumulative_hazard(*closed, sex, _pace(*closed)))
    return q, np.where(m > 0, q / np.where(m > 0, m, 1), np.diff(age, append=np.inf))


def expectancy(q: Floats, lived: Floats) -> Floats:
    """Life expectancy, from the top down so that it is defined even where nobody survives to an age."""
    result = lived.copy()
    for i in range(q.shape[-1] - 2, -1, -1):
        result[..., i] += (1 - q[..., i]) * result[..., i + 1]
    return result


def extend(age: Floats, width: Floats, m: Floats) -> tuple[Floats, Floats]:
    """Continue closed groups in single years up to `OPEN_AGE`, along Kannisto's logistic curve.

    The curve passes through the last rate, with the slope of the log-odds over the last 15 years of age.
    """
    start, middle = age[-1] + width[-1], age + (width - 1) / 2
    log_odds = special.logit(np.clip(m, 1e-12, 0.99))
    recent = (middle >= middle[-1] - 15) | (np.arange(len(age)) >= len(age) - 2)
    centred = middle[recent] - middle[recent].mean()
    slope = log_odds[..., recent] @ centred / (centred @ centred) if len(centred) > 1 else np.full(m.shape[:-1], 0.1)
    added = np.arange(start, max(start, OPEN_AGE) + 0.5)
    curve = special.expit(log_odds[..., -1:] + np.clip(slope, 0.05, 0.2)[..., None] * (added - middle[-1]))
    return np.append(age, added), np.concatenate([m, np.maximum(curve, m[..., -1:])], axis=-1)
