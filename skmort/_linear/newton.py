"""Newton's method for a linear predictor, with or without a dispersion parameter beside it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skmort._core.typing import Floats, Ints
from skmort._linear.links import Link, Mean

_CHUNK = 16_384  # rows at a time, so that the many temporaries stay in the cache however long the data
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class Counts:
    """Deaths among n lives, or on n person-years or expected deaths, with the model for their mean."""

    design: Floats
    deaths: Floats
    n: Floats
    weight: Floats
    link: Link
    dispersion_design: Floats | None = None  # for its log; None if it is the same in all rows
    group: Ints | None = None  # of a random intercept. The rows are sorted by it, and no code is missing

    @property
    def row_unit(self) -> float:
        """The weight of one row. A weight of 2 counts as two rows, but weights that average below 1 are only shares."""
        return min(1.0, float(self.weight.mean()))

    @property
    def residual_df(self) -> float:
        return float(self.weight.sum()) - self.design.shape[1] * self.row_unit

    def total(self, row_values: Floats) -> float:
        return float(self.weight @ row_values)

    def mean(self, coef: Floats) -> Mean:
        return self.link(self.design @ coef)

    def reweighted(self, factor: Floats) -> "Counts":
        return replace(self, weight=self.weight * factor)

    def chunks(self) -> Iterator["Counts"]:
        """No group is split between them."""
        if len(self.n) <= _CHUNK:
            yield self
            return
        starts = np.arange(0, len(self.n), _CHUNK)
        if self.group is not None:
            starts = np.unique(np.searchsorted(self.group, self.group[starts]))
        for part in map(slice, starts, [*starts[1:], len(self.n)]):
            optional: list[Any] = [None if own is None else own[part] for own in (self.dispersion_design, self.group)]
            yield Counts(self.design[part], self.deaths[part], self.n[part], self.weight[part], self.link, *optional)

    def flat_start(self) -> Floats:
        """The coefficients that come nearest to one rate for all rows, if it is small."""
        return np.log(self.total(self.deaths) / self.total(self.n)) * self.mean_of(self.design)

    def mean_of(self, design: Floats | None) -> Floats:
        """The mean row of an orthonormal design, which as coefficients gives a predictor of 1. None is an intercept."""
        return np.ones(1) if design is None else self.weight @ design / self.weight.sum()

    def gram(self, row_values: Floats) -> Floats:
        return self.design.T @ (self.design * (self.weight * row_values)[:, None])

    def chain(self, mean: Mean, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The gradient and information in the coefficients, from each row's derivatives in its mean."""
        return (self.weight * first * mean.slope) @ self.design, -self.gram(second * mean.slope**2 + first * mean.bend)


@dataclass(frozen=True)
class Intercepts:
    """The random intercepts of some groups."""

    spread: float  # their standard deviation
    modes: Floats
    variance: Floats  # of each, given the coefficients
    slopes: Floats  # (group, coefficient): how each mode moves with those
    information: Floats  # that each group's own rows have on its intercept
    pulls: Floats  # (group, coefficient): how the gradient moves with each true intercept


class Estimate(NamedTuple):
    """What every fitting method returns."""

    coef: Floats
    covariance: Floats  # of the coefficients and, last, the dispersion; NaN where that was not estimated
    dispersion: float  # if it varies, its mean over the rows
    converged: bool
    log_likelihood: float = np.nan
    intercepts: Intercepts | None = None
    of_dispersion: tuple[Floats, Floats] | None = None  # the coefficients of its log, and their covariance


Value = Callable[[Counts, Floats], float]
Derivatives = Callable[[Counts, Floats], tuple[Floats, Floats]]


def total_value(value: Value, data: Counts, point: Floats) -> float:
    return sum(value(part, point) for part in data.chunks())


def total_derivatives(derivatives: Derivatives, data: Counts, point: Floats) -> tuple[Floats, Floats]:
    gradients, informations = zip(*(derivatives(part, point) for part in data.chunks()), strict=True)
    return sum(gradients[1:], gradients[0]), sum(informations[1:], informations[0])


def maximise(value: Value, derivatives: Derivatives, data: Counts, start: Floats) -> tuple[Floats, bool]:
    """Climb from `start`; also say whether the top was reached."""
    point, height = start, total_value(value, data, start)
    tolerance = 1e-10 * min(1.0, data.total(data.deaths))
    for _ in range(200):
        gradient, information = total_derivatives(derivatives, data, point)
        if not np.isfinite(information).all():
            break
        step = positive_inverse(information) @ gradient
        step *= min(1.0, _LONGEST_STEP / (np.abs(step).max(initial=0) + 1e-300))
        if gradient @ step < tolerance:
            return point + step, True
        for _ in range(30):
            trial = total_value(value, data, point + step)
            if trial >= height - 1e-13 * abs(height):  # near the top, rounding hides the gain
                point, height = point + step, trial
                break
            step /= 2
        else:
            break
    return point, False


def squared_pearson(deaths: Floats, n: Floats, mean: Mean) -> Floats:
    """Squared residuals over their binomial or Poisson variance."""
    return (deaths - n * mean.value) ** 2 / (n * mean.value * mean.rest)


def positive_inverse(information: Floats) -> Floats:
    """The inverse, with negative curvature flipped so that a Newton step always climbs."""
    scale = np.sqrt(np.abs(np.diag(information))) + 1e-150
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors = vectors / scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-15)) @ vectors.T


def with_dispersion_variance(covariance: Floats, variance: float = np.nan) -> Floats:
    """Border the coefficients' covariance with a dispersion that is uncorrelated with them."""
    full = np.zeros((len(covariance) + 1,) * 2)
    full[:-1, :-1], full[-1, -1] = covariance, variance
    return full
