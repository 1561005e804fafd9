"""A family's log-likelihood and its derivatives, with any random intercept integrated out by Laplace's method.

A point is the coefficients; then, with groups, the log of their standard deviation; then, unless the dispersion is
fixed, the coefficients of its log. Groups are independent, so the cost is in proportion to the rows, and the second
derivatives are exact but for differences within each row. General tools difference whole gradients instead.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skmort._core.typing import Floats, Ints
from skmort._linear.families import Family
from skmort._linear.newton import Counts, total_derivatives

_STEP = 1e-3  # of the differences in a row's predictor and log dispersion
_SHORT_STEP = 1e-4  # where only first differences are taken
_SETTLED = 1e-10  # the last step of a group's mode, as a share of their spread
_LOWEST_LOG, _HIGHEST_LOG = -80.0, 20.0  # of a dispersion

# By (a, b): each row's weighted log-probability, differentiated a times in its predictor and b in its log dispersion.
Slopes = dict[tuple[int, int], Floats]


class Modes(NamedTuple):
    """Each group's likeliest intercept."""

    value: Floats
    information: Floats  # of the group's own rows
    slopes: Floats  # (group, parameter): how it moves with the point


class Objective:
    def __init__(self, family: Family, data: Counts, fixed: float | None = None) -> None:
        """`fixed` is the dispersion, if it is not to be estimated."""
        self.family, self.data, self.fixed = family, data, fixed
        self._n_coef = data.design.shape[1]
        # Each search for the modes starts where the last one ended.
        self._modes = np.zeros(0 if data.group is None else data.group[-1] + 1)

    def value(self, part: Counts, point: Floats) -> float:
        eta = part.design @ point[: self._n_coef]
        dispersion = self._dispersion(part, point)
        of_groups = 0.0
        if part.group is not None:
            groups = _Groups(part.group)
            prior = np.exp(-2 * point[self._n_coef])
            mode, centre = self._settle(part, groups, eta, dispersion, prior)
            eta = eta + mode[groups.of_row]
            of_groups = -(prior * mode**2 + np.log1p(-groups.sum(centre[1]) / prior)).sum() / 2
        return part.total(self.family.log_pmf(part.deaths, part.n, part.link(eta), dispersion)) + of_groups

    def derivatives(self, part: Counts, point: Floats, is_final: bool = False) -> tuple[Floats, Floats]:
        """The gradient and the information. On the way up, a one-sided difference does for the latter."""
        if part.group is not None:
            return self._with_groups(part, point)[:2]
        eta = part.design @ point[: self._n_coef]
        dispersion = self._dispersion(part, point)
        centre = self._scores(part, eta, dispersion)
        slopes = {(1, 0): centre[0], (2, 0): centre[1], (0, 1): centre[2]}
        if self.fixed is None:
            up = self._scores(part, eta, dispersion * np.exp(_SHORT_STEP))
            down = self._scores(part, eta, dispersion * np.exp(-_SHORT_STEP)) if is_final else 2 * centre - up
            slopes[1, 1], _, slopes[0, 2] = (up - down) / (2 * _SHORT_STEP)
        gradient, hessian = self._add_up(part, slopes)
        return gradient, -hessian

    def at_the_top(self, point: Floats) -> tuple[Floats, Modes | None]:
        """The information, and the modes of any groups."""
        if self.data.group is None:
            return total_derivatives(partial(self.derivatives, is_final=True), self.data, point)[1], None
        _, informations, modes = zip(*(self._with_groups(part, point) for part in self.data.chunks()), strict=True)
        return np.sum(informations, axis=0), Modes(*map(np.concatenate, zip(*modes, strict=True)))

    def _dispersion(self, part: Counts, point: Floats) -> Floats | float:
        if self.fixed is not None:
            return self.fixed
        design = part.dispersion_design
        return dispersion_from(point[-1] if design is None else design @ point[len(point) - design.shape[1] :])

    def _scores(self, part: Counts, eta: Floats, dispersion: Floats | float) -> Floats:
        """The slopes (1, 0), (2, 0) and (0, 1), which the family knows exactly."""
        mean = part.link(eta)
        scores = self.family.scores(part.deaths, part.n, mean, dispersion)
        twice = scores.mean_twice * mean.slope**2 + scores.mean * mean.bend
        return part.weight * np.array([scores.mean * mean.slope, twice, dispersion * scores.dispersion])

    def _slopes(self, part: Counts, eta: Floats, dispersion: Floats | float, centre: Floats) -> Slopes:
        """All that Laplace's method needs."""

        def differences(in_eta: float, in_dispersion: float) -> tuple[Floats, Floats]:
            up, down = (
                self._scores(part, eta + step * in_eta, dispersion * np.exp(step * in_dispersion))
                for step in (_STEP, -_STEP)
            )
            return (up - down) / (2 * _STEP), (up - 2 * centre + down) / _STEP**2

        first, second = differences(1, 0)
        slopes = {(1, 0): centre[0], (2, 0): centre[1], (0, 1): centre[2], (3, 0): first[1], (4, 0): second[1]}
        if self.fixed is None:
            first, second = differences(0, 1)
            slopes |= {(1, 1): first[0], (2, 1): first[1], (0, 2): first[2], (1, 2): second[0], (2, 2): second[1]}
            slopes[3, 1] = (differences(1, 1)[1][1] - slopes[4, 0] - slopes[2, 2]) / 2
        return slopes

    def _dispersion_design(self, part: Counts) -> Floats:
        return np.ones((len(part.n), 1)) if part.dispersion_design is None else part.dispersion_design

    def _add_up(self, part: Counts, slopes: Slopes) -> tuple[Floats, Floats]:
        """The gradient and Hessian in the coefficients of the mean and of the dispersion."""
        x = part.design
        gradient = slopes[1, 0] @ x
        hessian = x.T @ (x * slopes[2, 0][:, None])
        if self.fixed is not None:
            return gradient, hessian
        z = self._dispersion_design(part)
        mixed = x.T @ (z * slopes[1, 1][:, None])
        own = z.T @ (z * slopes[0, 2][:, None])
        return np.append(gradient, slopes[0, 1] @ z), np.block([[hessian, mixed], [mixed.T, own]])

    def _settle(
        self, part: Counts, groups: "_Groups", eta: Floats, dispersion: Floats | float, prior: Floats
    ) -> tuple[Floats, Floats]:
        """Each group's mode and the scores there: by Newton's method, or by bisection where that overshoots."""
        mode = self._modes[groups.span].copy()
        low, high = np.full((2, len(mode)), [[-np.inf], [np.inf]])
        for _ in range(100):
            scores = self._scores(part, eta + mode[groups.of_row], dispersion)
            slope = groups.sum(scores[0]) - prior * mode
            step = np.clip(slope / (prior + np.abs(groups.sum(scores[1]))), -1, 1)
            if not np.abs(step).max() * max(np.sqrt(prior), 1) > _SETTLED:
                break
            low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
            mode = mode + step
            mode = np.where((mode < low) | (mode > high), (low + high) / 2, mode)
        self._modes[groups.span] = np.nan_to_num(mode)
        return mode, scores

    def _with_groups(self, part: Counts, point: Floats) -> tuple[Floats, Floats, Modes]:
        # A group adds F(u) - log(D) / 2, where F is its joint log-density, u the mode, and D = -F''(u). Both u and D
        # move with the point: u by (the slope of F') / D, and D by its own slope plus D' times that of u.
        assert part.group is not None
        groups = _Groups(part.group)
        n_coef = self._n_coef
        eta = part.design @ point[:n_coef]
        dispersion = self._dispersion(part, point)
        prior = np.exp(-2 * point[n_coef])
        mode, centre = self._settle(part, groups, eta, dispersion, prior)
        slopes = self._slopes(part, eta + mode[groups.of_row], dispersion, centre)

        def by_parameter(order: int, by_spread: Floats) -> Floats:
            """(group, parameter): the slope of a derivative of F in u."""
            columns = [groups.sum(part.design * slopes[order + 1, 0][:, None]), by_spread]
            if self.fixed is None:
                columns.append(groups.sum(self._dispersion_design(part) * slopes[order, 1][:, None]))
            return np.column_stack(columns)

        def outer(left: Floats, weight: Floats, right: Floats) -> Floats:
            product = left.T @ (right * weight[:, None])
            return (product + product.T) / 2

        precision = prior - groups.sum(slopes[2, 0])
        rise = -groups.sum(slopes[3, 0])
        bend = -groups.sum(slopes[4, 0])
        half = 1 / (2 * precision)
        skew = rise / (2 * precision**2)
        of_mode = by_parameter(1, 2 * prior * mode) / precision[:, None]
        of_precision = -by_parameter(2, np.full_like(mode, 2 * prior))
        of_rise = -by_parameter(3, np.zeros_like(mode))
        total = of_precision + rise[:, None] * of_mode

        orders = [(1, 0), (2, 0)] + [(0, 1), (1, 1), (0, 2)] * (self.fixed is None)
        row_half = half[groups.of_row]
        row_skew = skew[groups.of_row]
        laplace = {(a, b): slopes[a, b] + row_half * slopes[a + 2, b] - row_skew * slopes[a + 1, b] for a, b in orders}
        gradient, hessian = self._add_up(part, laplace)
        by_spread = (prior * (mode**2 + 2 * half - 2 * skew * mode) - 1).sum()
        gradient = np.insert(gradient, n_coef, by_spread)
        hessian = np.insert(np.insert(hessian, n_coef, 0, axis=0), n_coef, 0, axis=1)
        hessian[n_coef, n_coef] = -2 * (by_spread + len(mode))
        hessian += outer(of_mode, precision - half * bend + skew * rise, of_mode)
        hessian += outer(total, 2 * half**2, total)
        hessian += outer(of_precision, 2 * skew, of_mode) - outer(of_rise, 2 * half, of_mode)
        return gradient, -hessian, Modes(mode, -groups.sum(slopes[2, 0]), of_mode)


def dispersion_from(log_dispersion: Floats | float) -> Floats:
    return np.exp(np.clip(log_dispersion, _LOWEST_LOG, _HIGHEST_LOG))


class _Groups:
    """The groups of some rows that are sorted by them."""

    def __init__(self, group: Ints) -> None:
        self.span = slice(group[0], group[-1] + 1)
        self.of_row = group - group[0]
        self._starts = np.searchsorted(group, np.arange(group[0], group[-1] + 1))

    def sum(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts)
