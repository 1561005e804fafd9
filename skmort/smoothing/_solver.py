"""Whittaker-Henderson smoothing of log rates on a grid: deviance + sum over axes of lambda |differences|².

A cell of the data may cover several ages of the grid, and its rate is then their weighted mean. The normal matrix is
banded, so time and memory are linear in the longer side. statsmodels' penalised GLMs work on a dense design, and know
neither such cells nor REML.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse, special

from skmort._core.typing import Floats, Ints
from skmort.smoothing import _banded

_MOST_ROUNDS = 100
_RANGE = (-12.0, 22.0)  # of log lambda, about the log of the mean information in a cell


@dataclass(frozen=True)
class Axis:
    size: int
    order: int
    stiffness: Floats | None = None  # multiplies each squared difference

    @property
    def differences(self) -> sparse.csr_array:
        signs = np.diff(np.eye(self.order + 1), self.order, axis=0)[0]
        shape = (self.size - self.order, self.size)
        plain = sparse.csr_array(sparse.diags(signs, range(self.order + 1), shape))
        return plain if self.stiffness is None else sparse.csr_array(plain * np.sqrt(self.stiffness)[:, None])

    def eigenvalues(self) -> Floats:
        """Of the penalty. Singular values keep the small ones exact, which the square would lose."""
        return np.append(linalg.svdvals(self.differences.toarray()) ** 2, np.zeros(self.order))


@dataclass(frozen=True)
class Data:
    """Distinct cells. Those that are one point of the grid have one member."""

    response: Floats  # the rate, or for least squares its log
    weight: Floats  # with any exposure
    poisson: bool
    cell: Ints  # by member, in order, as is the next
    point: Ints  # in the grid, by (age, year)
    # Where the size of the noise is unknown: the number of rows, and their deviance about their cells.
    n_rows: int | None = None
    within: float = 0.0


@dataclass(frozen=True)
class Solution:
    theta: Floats  # in the order of the band, as is the next
    factor: Floats
    deviance: float
    penalty: float
    information: Floats  # by cell
    converged: bool


class Smoother:
    """`log_shares` holds, by member, the log of its share of the cell's exposure plus any standard log rate."""

    def __init__(self, axes: list[Axis], data: Data, log_shares: Floats) -> None:
        self.axes, self.data, self.log_shares = axes, data, log_shares
        self.starts = np.flatnonzero(np.diff(data.cell, prepend=-1))
        self.is_plain = len(self.starts) == len(data.cell)
        sizes = [axis.size for axis in axes]
        self.size, self.n_free = int(np.prod(sizes)), int(np.prod([axis.order for axis in axes]))
        self.place, self.bandwidth = self._narrowest_order()
        self.points = self.place.ravel()[data.point]

        in_order = np.argsort(self.place.ravel())
        factors = [
            [axis.differences if i == j else sparse.eye(axis.size) for j, axis in enumerate(axes)]
            for i in range(len(axes))
        ]
        self.differences = [
            sparse.csr_array(own[0] if len(own) == 1 else sparse.kron(*own))[:, in_order] for own in factors
        ]
        self.penalties = [_banded.to_band(own.T @ own, self.bandwidth) for own in self.differences]
        self.diagonals = [np.flatnonzero(own.any(axis=1)) for own in self.penalties]
        self.eigenvalues = [axis.eigenvalues() for axis in axes]
        # Each pair of members of one cell, the later first.
        pairs = [
            np.add(np.tril_indices(n), start)
            for start, n in zip(self.starts, np.bincount(data.cell), strict=True)
            if n > 1
        ]
        single = self.starts[np.bincount(data.cell) == 1]
        self.pairs = np.hstack([np.vstack([single, single]), *pairs])

    def _narrowest_order(self) -> tuple[Ints, int]:
        """Each grid point's place, with the ages or else the years running fastest; and the bandwidth of that."""
        widest = int(np.bincount(self.data.cell).max()) - 1
        ages = self.axes[0]
        if len(self.axes) == 1:
            return np.arange(ages.size)[:, None], max(ages.order, widest)
        years = self.axes[1]
        by_age, by_year = years.order * ages.size, max(ages.order, widest) * years.size
        if by_age <= by_year:
            return np.arange(self.size).reshape(years.size, ages.size).T, by_age
        return np.arange(self.size).reshape(ages.size, years.size), by_year

    def log_rates(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each cell's, and its slope in each member's."""
        terms = theta[self.points] + self.log_shares
        if self.is_plain:
            return terms, np.ones(len(terms))
        eta = np.logaddexp.reduceat(terms, self.starts)
        return eta, np.exp(terms - eta[self.data.cell])

    def first_guess(self) -> Floats:
        """A plain smoothing of rough log rates. Newton's method would crawl from a constant."""
        data, (flat, slopes) = self.data, self.log_rates(np.zeros(self.size))
        rough, weight = data.response - flat, data.weight
        if data.poisson:
            deaths, expected = data.response * data.weight, np.exp(flat) * data.weight
            cushion = 0.3 * min(1.0, deaths[deaths > 0].min())
            rough, weight = np.log((deaths + cushion) / expected), deaths + cushion / 10
        factor = self.factor(weight, slopes, np.full(len(self.axes), weight.mean()))
        moments = self._to_grid(weight * rough, slopes)
        return (
            np.full(self.size, np.average(rough, weights=weight)) if factor is None else _banded.solve(factor, moments)
        )

    def _to_grid(self, by_cell: Floats, slopes: Floats) -> Floats:
        return np.bincount(self.points, by_cell[self.data.cell] * slopes, self.size).astype(float)

    def factor(self, information: Floats, slopes: Floats, smoothing: Floats) -> Floats | None:
        """Of the normal matrix; None if that is singular."""
        band = np.zeros((self.bandwidth + 1, self.size), order="F")
        for own, rows, strength in zip(self.penalties, self.diagonals, smoothing, strict=True):
            band[rows] += strength * own[rows]
        later, earlier = self.pairs
        products = information[self.data.cell[later]] * slopes[later] * slopes[earlier]
        np.add.at(band, (self.points[later] - self.points[earlier], self.points[earlier]), products)
        return _banded.factorise(band)

    def _evaluate(self, theta: Floats, smoothing: Floats) -> tuple[float, float, Floats, Floats, Floats]:
        """The deviance, the penalty, minus half the gradient of their sum, and the information and slopes."""
        data, (eta, slopes) = self.data, self.log_rates(theta)
        if data.poisson:
            mean = np.exp(eta)
            deviance = 2 * data.weight @ special.kl_div(data.response, mean)
            residual, information = data.weight * (data.response - mean), data.weight * mean
        else:
            residual, information = data.weight * (data.response - eta), data.weight
            deviance = residual @ (data.response - eta)
        gradient, penalty = self._to_grid(residual, slopes), 0.0
        for differences, strength in zip(self.differences, smoothing, strict=True):
            rough = differences @ theta
            gradient, penalty = gradient - strength * (rough @ differences), penalty + strength * rough @ rough
        return float(deviance), float(penalty), gradient, information, slopes

    def fit(self, smoothing: Floats, theta: Floats) -> Solution:
        """Newton's method from `theta`. Near the end one factor serves for several steps, as it is most of the work."""
        deviance, penalty, gradient, information, slopes = self._evaluate(theta, smoothing)
        factor, last_size, converged = None, np.inf, False
        for _ in range(_MOST_ROUNDS):
            if factor is None and (factor := self.factor(information, slopes, smoothing)) is None:
                break
            step = _banded.solve(factor, gradient)
            size, share = np.abs(step).max(), 1.0
            if converged := bool(gradient @ step <= 1e-15 * information.sum() and size < 1e-6) or size < 1e-9:
                theta = theta + step
                break
            while share > 1e-10:
                trial = self._evaluate(theta + share * step, smoothing)
                if trial[0] + trial[1] <= (deviance + penalty) * (1 + 1e-11) + 1e-13 * information.sum():
                    theta, (deviance, penalty, gradient, information, slopes) = theta + share * step, trial
                    break
                share /= 4
            if size > 0.3 or size > 0.3 * last_size:
                factor = None
            last_size = size
        deviance, penalty, _, information, slopes = self._evaluate(theta, smoothing)
        if (factor := self.factor(information, slopes, smoothing)) is None:
            raise np.linalg.LinAlgError("The data leave part of the surface undetermined.")
        return Solution(theta, factor, deviance, penalty, information, converged)

    def dispersion(self, fit: Solution) -> float:
        """The REML estimate, or 1 for counts."""
        data = self.data
        if data.n_rows is None:
            return 1.0
        return (fit.deviance + data.within + fit.penalty) / max(data.n_rows - self.n_free, 1)

    def criterion(self, fit: Solution, smoothing: Floats) -> float:
        """Minus twice the Laplace approximation to the marginal likelihood, up to a constant."""
        scaled = [strength * values for strength, values in zip(smoothing, self.eigenvalues, strict=True)]
        of_penalty = scaled[0] if len(scaled) == 1 else np.add.outer(*scaled)
        complexity = 2 * np.log(fit.factor[0]).sum() - np.log(of_penalty[of_penalty > 0]).sum()
        if self.data.n_rows is None:
            return float(fit.deviance + fit.penalty + complexity)
        exact = 1e-14 * fit.information.mean()  # rates that lie on a line would otherwise have no optimum
        return float((self.data.n_rows - self.n_free) * np.log(self.dispersion(fit) + exact) + complexity)

    def choose_smoothing(self, theta: Floats, near: Floats | None, least: float) -> tuple[Floats, Solution]:
        """By REML: a scan along the diagonal unless a guess is `near`, and then a local search.

        The smoothing by age is kept from falling below `least`.
        """
        data = self.data
        centre = np.log(np.mean(data.weight * (data.response if data.poisson else 1)))
        best: tuple[float, Floats, Floats] = (np.inf, np.full(len(self.axes), centre), theta)

        def criterion(log_smoothing: Floats) -> float:
            nonlocal best
            try:
                fit = self.fit(np.exp(log_smoothing), best[2])
            except np.linalg.LinAlgError:
                return 1e100
            value = self.criterion(fit, np.exp(log_smoothing))
            if value < best[0]:
                best = value, log_smoothing.copy(), fit.theta
            return value

        scan = centre + np.array([4, 0, -4, 8] if len(self.axes) > 1 else [4, 2, 0, -2, -5, 6, 8, 11, 14, 18])
        lowest = np.full(len(self.axes), centre + _RANGE[0])
        if least > 0:
            lowest[0] = np.clip(np.log(least), lowest[0], centre + _RANGE[1] - 1)
        for start in [np.log(near)] if near is not None else np.repeat(scan[:, None], len(self.axes), axis=1):
            criterion(np.maximum(start, lowest))
        bounds = [(own, centre + _RANGE[1]) for own in lowest]
        options = {"eps": 1e-4, "ftol": 1e-9, "gtol": 3e-3, "maxls": 8}
        optimize.minimize(criterion, best[1], method="L-BFGS-B", bounds=bounds, options=options)
        return np.exp(best[1]), self.fit(np.exp(best[1]), best[2])
