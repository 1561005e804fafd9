"""Maximum likelihood for the coefficients, dispersion and groups of a family, and the dispersion's profile interval.

General optimisers stall here: the dispersion may be 1e-10 or 10, and its estimate may lie exactly on the boundary.
"""

import numpy as np
from scipy import optimize, special

from skmort._core.typing import Floats
from skmort._linear.families import Family
from skmort._linear.newton import (
    Counts,
    Estimate,
    Intercepts,
    maximise,
    positive_inverse,
    squared_pearson,
    total_value,
    with_dispersion_variance,
)
from skmort._linear.objective import Modes, Objective, dispersion_from

_HIGHEST_DISPERSION = 1e7
_UNEQUAL_SIZES = 4.0  # ratio of the largest n to the smallest from which a second maximum is looked for
_FAINT = 0.3  # the variance between groups, over the noise of a typical one
_NEGLIGIBLE = 1e-7  # share of any row's or group's variance; the search for the log of 0 ends below it


class Likelihood:
    """A family's log-likelihood on some rows."""

    def __init__(self, family: Family, data: Counts) -> None:
        self.family, self.data = family, data

    def at(self, coef: Floats, dispersion: float) -> float:
        """For rows without groups."""
        return total_value(Objective(self.family, self.data, dispersion).value, self.data, coef)

    def fit_fixed(self, start: Floats, dispersion: float) -> Estimate:
        """The best coefficients, and spread of any groups, for a given dispersion."""
        best = self._climb(np.append(start, self._guess_spread(start, dispersion)), dispersion)
        if not _may_be_pinned(best.intercepts):
            return best
        return _higher(best, self._climb(np.append(best.coef, _wide_spread(best)), dispersion))

    def fit(self, at_limit: Floats, sizes: Floats) -> Estimate:
        """The maximum, given the best coefficients without dispersion or groups.

        `sizes` say how the dispersion inflates each row's variance: by about 1 + dispersion x size.
        """
        data = self.data
        if data.group is not None or data.dispersion_design is not None:
            return self._fit_from_inside(at_limit, sizes)
        score = self.family.scores(data.deaths, data.n, data.mean(at_limit), 0.0).dispersion
        guess = 2 * data.total(score) / data.total(sizes**2)
        best = self._climb(np.append(at_limit, np.log(min(guess, 1.0)))) if guess > 0 else self.fit_fixed(at_limit, 0.0)
        if self._may_have_another_maximum(best, sizes):
            evened = self.fit_fixed(at_limit, 1 / max(float(np.median(sizes)), 1)).coef
            grid = np.geomspace(0.3 / max(sizes.max(), 1), 3, 2 + int(np.log(max(sizes.max(), 1)) / 1.5))
            other = self._climb(np.append(evened, np.log(max(grid, key=lambda trial: self.at(evened, trial)))))
            best = _higher(best, other)
        return best

    def _fit_from_inside(self, at_limit: Floats, sizes: Floats) -> Estimate:
        """Start with some of the dispersion that the rows show, so that the climb can go either way."""
        data = self.data
        design = self.data.dispersion_design
        excess = data.total(squared_pearson(data.deaths, data.n, data.mean(at_limit)) - 1) / data.weight.sum()
        guess = min(max(excess / 2, 0.2) / float(np.average(sizes, weights=data.weight)), 1.0)
        start = at_limit, self._guess_spread(at_limit, guess), np.log(guess) * data.mean_of(design)
        best = self._climb(np.concatenate(start))
        if _may_be_pinned(best.intercepts) or self._may_have_another_maximum(best, sizes):
            wide = np.log(min(max(3 / float(np.median(sizes)), 3 * best.dispersion), 1.0)) * data.mean_of(design)
            best = _higher(best, self._climb(np.concatenate([best.coef, _wide_spread(best), wide])))
        if design is None and best.dispersion * sizes.max() < _NEGLIGIBLE:
            return self.fit_fixed(best.coef, 0.0)
        return best

    def _guess_spread(self, coef: Floats, dispersion: float) -> Floats:
        """The log of the groups' standard deviation, by moments and never far below their noise. Empty if none."""
        data = self.data
        if data.group is None:
            return np.zeros(0)
        slope, information = np.zeros((2, data.group[-1] + 1))
        for part in data.chunks():
            mean = part.mean(coef)
            scores = self.family.scores(part.deaths, part.n, mean, dispersion)
            slope += np.bincount(part.group, part.weight * scores.mean * mean.slope, len(slope))  # type: ignore[arg-type]
            curvature = np.abs(scores.mean_twice * mean.slope**2 + scores.mean * mean.bend)
            information += np.bincount(part.group, part.weight * curvature, len(slope))  # type: ignore[arg-type]
        variance = max(np.mean(slope**2 / information) - 1, 0.3) / information.mean()
        return np.log([min(variance, 1.0)]) / 2

    def _climb(self, start: Floats, fixed: float | None = None) -> Estimate:
        data = self.data
        n_coef = self.data.design.shape[1]
        objective = Objective(self.family, data, fixed)
        point, converged = maximise(objective.value, objective.derivatives, data, start)
        information, modes = objective.at_the_top(point)
        full = positive_inverse(information)
        estimate = Estimate(
            point[:n_coef],
            with_dispersion_variance(full[:n_coef, :n_coef]),
            np.nan if fixed is None else fixed,
            converged,
            total_value(objective.value, data, point),
            modes and _intercepts(modes, point, full, n_coef),
        )
        if fixed is not None:
            return estimate

        first = n_coef + (data.group is not None)
        design = np.ones((1, 1)) if data.dispersion_design is None else data.dispersion_design
        by_row = dispersion_from(design @ point[first:])
        shares = np.ones(1) if data.dispersion_design is None else data.weight / data.weight.sum()
        slope = (shares * by_row) @ design
        estimate.covariance[-1, -1] = slope @ full[first:, first:] @ slope
        return estimate._replace(
            dispersion=min(float(shares @ by_row), _HIGHEST_DISPERSION),
            converged=converged and bool(by_row.max() < _HIGHEST_DISPERSION),
            of_dispersion=(point[first:], full[first:, first:]),
        )

    def _may_have_another_maximum(self, best: Estimate, sizes: Floats) -> bool:
        """A few large rows can pin a maximum at or near 0 while the many small ones want another.

        Among many rows that shows in Pearson's chi-square, which counts them all alike. Among few, it is cheap to look.
        """
        data = self.data
        if sizes.max() <= _UNEQUAL_SIZES * sizes.min():
            return False
        eta = data.design @ best.coef
        dispersion = np.asarray(best.dispersion)
        if best.intercepts is not None:
            eta = eta + best.intercepts.modes[data.group]
        if data.dispersion_design is not None and best.of_dispersion is not None:
            dispersion = dispersion_from(data.dispersion_design @ best.of_dispersion[0])
        squares = squared_pearson(data.deaths, data.n, data.link(eta)) / (1 + dispersion * sizes)
        return len(sizes) < 500 or data.total(squares - 1) > 2 * np.sqrt(2 * data.weight.sum())

    def profile_interval(self, coef: Floats, dispersion: float, level: float) -> tuple[float, float]:
        """The dispersions that a likelihood-ratio test at 1 - level would not reject."""
        floor = self.fit_fixed(coef, dispersion).log_likelihood - special.ndtri((1 + level) / 2) ** 2 / 2

        def margin(trial: float) -> float:
            return self.fit_fixed(coef, trial).log_likelihood - floor

        def crossing(low: float, high: float) -> float:
            return float(optimize.brentq(margin, low, high, xtol=1e-300, rtol=1e-10))

        lower = 0.0 if margin(0.0) >= 0 else crossing(0.0, dispersion)
        inside, outside = dispersion, max(2 * dispersion, 0.1 / self.data.n.max())
        while margin(outside) > 0:
            if outside > _HIGHEST_DISPERSION:
                return lower, np.inf
            inside, outside = outside, 4 * outside
        return lower, crossing(inside, outside)


def _higher(best: Estimate, other: Estimate) -> Estimate:
    return other if other.log_likelihood > best.log_likelihood + 1e-9 else best


def _may_be_pinned(intercepts: Intercepts | None) -> bool:
    """Whether a few large groups may hold the spread at a lower maximum than the many small ones would have."""
    if intercepts is None or intercepts.information.max() <= _UNEQUAL_SIZES * intercepts.information.min():
        return False
    signal = intercepts.spread**2 * intercepts.information
    if np.median(signal) < _FAINT:
        return True
    squares = (intercepts.modes / intercepts.spread) ** 2 * (1 + signal) / signal
    return bool(np.sum(squares - 1) > np.sqrt(2 * len(signal)))


def _wide_spread(best: Estimate) -> Floats:
    """A log from which the climb comes down to the widest maximum. Empty without groups."""
    if best.intercepts is None:
        return np.zeros(0)
    noise = float(np.median(best.intercepts.information)) ** -0.5
    return np.log([min(max(2 * noise, 3 * best.intercepts.spread), 2.0)])


def _intercepts(modes: Modes, point: Floats, covariance: Floats, n_coef: int) -> Intercepts:
    spread = float(np.exp(point[n_coef]))
    information = np.maximum(np.abs(modes.information), 1e-100)
    slopes = modes.slopes[:, :n_coef]
    variance = 1 / (information + spread**-2) + modes.slopes[:, n_coef] ** 2 * covariance[n_coef, n_coef]
    differ = bool(information.max() * spread**2 > _NEGLIGIBLE)
    return Intercepts(
        spread * differ, modes.value * differ, variance * differ, slopes * differ, information, slopes / spread**2
    )
