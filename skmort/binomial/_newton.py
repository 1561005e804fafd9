"""Newton's method for a linear predictor, with or without a dispersion parameter beside it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skmort._core.typing import Floats
from skmort.binomial._links import Link, Mean

_CHUNK = 16_384  # rows at a time, so that the many temporaries stay in the cache however long the data
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class Counts:
    """Deaths among n lives, with the model for their mean."""

    design: Floats
    deaths: Floats
    n: Floats
    weight: Floats
    link: Link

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
        for start in range(0, len(self.n), _CHUNK):
            part = slice(start, start + _CHUNK)
            yield Counts(self.design[part], self.deaths[part], self.n[part], self.weight[part], self.link)

    def gram(self, row_values: Floats) -> Floats:
        return self.design.T @ (self.design * (self.weight * row_values)[:, None])

    def chain(self, mean: Mean, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The gradient and information in the coefficients, from each row's derivatives in its mean."""
        return (self.weight * first * mean.slope) @ self.design, -self.gram(second * mean.slope**2 + first * mean.bend)


class Estimate(NamedTuple):
    """What every fitting method returns."""

    coef: Floats
    covariance: Floats  # of the coefficients and, last, the dispersion; NaN where that was not estimated
    dispersion: float
    converged: bool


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
        step *= min(1.0, _LONGEST_STEP / (np.abs(step).max() + 1e-300))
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
