"""Maximum likelihood for the coefficients and dispersion of a family, and the dispersion's profile interval.

General optimisers stall here: the dispersion may be 1e-10 or 10, and its estimate may lie exactly on the boundary.
"""

import numpy as np
from scipy import optimize, special

from skmort._core.typing import Floats
from skmort.binomial._likelihood import Family
from skmort.binomial._moments import squared_pearson
from skmort.binomial._newton import (
    Counts,
    Estimate,
    maximise,
    positive_inverse,
    total_derivatives,
    total_value,
    with_dispersion_variance,
)

_HIGHEST_DISPERSION = 1e7
_UNEQUAL_SIZES = 4.0  # ratio of the largest n to the smallest from which a second maximum is looked for


class Likelihood:
    """A family's log-likelihood. A point is the coefficients followed by the log of the dispersion."""

    def __init__(self, family: Family, data: Counts) -> None:
        self.family, self.data = family, data

    def at(self, coef: Floats, dispersion: float) -> float:
        return total_value(self._value, self.data, np.append(coef, np.log(dispersion)))

    def fit_fixed(self, start: Floats, dispersion: float) -> Estimate:
        """The best coefficients for a given dispersion."""

        def derivatives(part: Counts, coef: Floats) -> tuple[Floats, Floats]:
            mean = part.mean(coef)
            return part.chain(mean, *self.family.scores(part.deaths, part.n, mean, dispersion)[:2])

        def value(part: Counts, coef: Floats) -> float:
            return self._value(part, np.append(coef, np.log(dispersion)))

        coef, converged = maximise(value, derivatives, self.data, start)
        covariance = positive_inverse(total_derivatives(derivatives, self.data, coef)[1])
        return Estimate(coef, with_dispersion_variance(covariance), dispersion, converged)

    def fit(self, at_limit: Floats, sizes: Floats) -> Estimate:
        """The maximum, given the best coefficients without dispersion.

        `sizes` say how the dispersion inflates each row's variance: by about 1 + dispersion x size.
        """
        data = self.data
        score = self.family.scores(data.deaths, data.n, data.mean(at_limit), 0.0).dispersion
        guess = 2 * data.total(score) / data.total(sizes**2)
        if guess > 0:
            best, height, converged = self._climb(at_limit, min(guess, 1.0))
        else:
            best, height, converged = np.append(at_limit, -np.inf), self.at(at_limit, 0.0), True
        if self._may_have_another_maximum(best, sizes):
            evened = self.fit_fixed(at_limit, 1 / max(float(np.median(sizes)), 1)).coef
            grid = np.geomspace(0.3 / max(sizes.max(), 1), 3, 2 + int(np.log(max(sizes.max(), 1)) / 1.5))
            other = self._climb(evened, max(grid, key=lambda dispersion: self.at(evened, dispersion)))
            best, height, converged = other if other[1] > height + 1e-9 else (best, height, converged)
        if best[-1] == -np.inf:
            return self.fit_fixed(at_limit, 0.0)

        dispersion = min(float(np.exp(best[-1])), _HIGHEST_DISPERSION)
        information = total_derivatives(lambda part, at: self._derivatives(part, at, central=True), data, best)[1]
        units = np.append(np.ones(len(at_limit)), dispersion)
        covariance = positive_inverse(information) * np.outer(units, units)
        return Estimate(best[:-1], covariance, dispersion, converged and dispersion < _HIGHEST_DISPERSION)

    def _climb(self, coef: Floats, dispersion: float) -> tuple[Floats, float, bool]:
        point, converged = maximise(self._value, self._derivatives, self.data, np.append(coef, np.log(dispersion)))
        return point, total_value(self._value, self.data, point), converged

    def _may_have_another_maximum(self, point: Floats, sizes: Floats) -> bool:
        """A few large rows can pin a maximum at or near 0 while the many small ones want another.

        Among many rows that shows in Pearson's chi-square, which counts them all alike. Among few, it is cheap to look.
        """
        data = self.data
        if sizes.max() <= _UNEQUAL_SIZES * sizes.min():
            return False
        squares = squared_pearson(data.deaths, data.n, data.mean(point[:-1])) / (1 + np.exp(point[-1]) * sizes)
        return len(sizes) < 500 or data.total(squares - 1) > 2 * np.sqrt(2 * data.weight.sum())

    def profile_interval(self, coef: Floats, dispersion: float, level: float) -> tuple[float, float]:
        """The dispersions that a likelihood-ratio test at 1 - level would not reject."""
        floor = self.at(coef, dispersion) - special.ndtri((1 + level) / 2) ** 2 / 2

        def margin(trial: float) -> float:
            return self.at(self.fit_fixed(coef, trial).coef, trial) - floor

        def crossing(low: float, high: float) -> float:
            return float(optimize.brentq(margin, low, high, xtol=1e-300, rtol=1e-10))

        lower = 0.0 if margin(0.0) >= 0 else crossing(0.0, dispersion)
        inside, outside = dispersion, max(2 * dispersion, 0.1 / self.data.n.max())
        while margin(outside) > 0:
            if outside > _HIGHEST_DISPERSION:
                return lower, np.inf
            inside, outside = outside, 4 * outside
        return lower, crossing(inside, outside)

    def _value(self, part: Counts, point: Floats) -> float:
        return part.total(self.family.log_pmf(part.deaths, part.n, part.mean(point[:-1]), np.exp(point[-1])))

    def _derivatives(self, part: Counts, point: Floats, central: bool = False) -> tuple[Floats, Floats]:
        # Second derivatives in the log dispersion are differences of the exact first ones.
        mean, step = part.mean(point[:-1]), 1e-4

        def slopes(shift: float) -> tuple[Floats, Floats]:
            dispersion = np.exp(point[-1] + shift)
            scores = self.family.scores(part.deaths, part.n, mean, dispersion)
            gradient, information = part.chain(mean, scores.mean, scores.mean_twice)
            return np.append(gradient, dispersion * (part.weight @ scores.dispersion)), information

        gradient, information = slopes(0.0)
        change = (slopes(step)[0] - slopes(-step)[0]) / 2 if central else slopes(step)[0] - gradient
        full = with_dispersion_variance(information)
        full[-1], full[:, -1] = -change / step, -change / step
        return gradient, full
