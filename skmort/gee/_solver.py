"""Gaussian estimating equations with the identity link, and their covariances.

statsmodels' GEE drops the weights under AR(1), and takes seconds because it works on a dense design, one cluster at a
time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skmort._core.typing import Floats, Ints
from skmort.gee._correlation import STRUCTURES, Residuals, Structure
from skmort.gee._layout import Covariance, Layout

_CHUNK = 16_384  # cells at a time, to stay in the cache
_MOST_ROUNDS = 300


class Problem(NamedTuple):
    response: Floats  # (population, age, year), as is the next
    weight: Floats  # 0 in missing cells
    basis: Floats  # (year, q)
    waves: Ints
    layout: Layout


class Solution(NamedTuple):
    own: Floats  # (population, age, q)
    effects: Floats
    products: Floats  # for each cluster, [basis, response]' V⁻¹ [basis, response]
    residual: Floats
    scale: float
    alpha: Floats
    shrinkage: float = 0.0
    converged: bool = True

    @property
    def gram(self) -> Floats:
        return self.products[..., :-1, :-1]

    @property
    def scores(self) -> Floats:
        return self.products[..., :-1, -1] - (self.gram @ self.own[..., None])[..., 0]


def solve(problem: Problem, structure: Structure) -> tuple[Solution, Solution]:
    """The fit under `structure`, and the independence fit that it sets out from."""
    current = independent = _fit_at(problem, STRUCTURES["independence"], np.zeros(0))
    weight = problem.weight.reshape(-1, len(problem.waves))
    last_change = None
    for done in range(_MOST_ROUNDS):
        # Residuals at the level of rounding have no correlation worth estimating.
        standardised = current.residual.reshape(weight.shape) / np.sqrt(
            current.scale if current.scale > 1e-20 else np.inf
        )
        alpha, shrinkage = structure.estimate(Residuals(standardised, weight), problem.waves)
        if not len(alpha):
            return independent, independent
        if done:
            change = alpha - current.alpha
            if np.abs(change).max() < 1e-8:
                return current, independent
            if len(alpha) == 1 and last_change is not None and 0 < (ratio := change[0] / last_change[0]) < 0.98:
                # The changes shrink by a steady ratio, so add up their series (Aitken), staying clear of the edge.
                leap, room = change * ratio / (1 - ratio), np.where(change > 0, 1 - alpha, np.maximum(alpha, 0)) / 2
                alpha, last_change = alpha + np.clip(leap, -room, room), None
            else:
                last_change = change
        current = _fit_at(problem, structure, alpha)._replace(shrinkage=shrinkage)
        if not structure.iterated:
            return current, independent
    return current._replace(converged=False), independent


def _fit_at(problem: Problem, structure: Structure, alpha: Floats) -> Solution:
    products = _products(problem, structure, alpha)
    own, effects = problem.layout.solve(products[..., :-1, :-1], products[..., :-1, -1])
    residual = (problem.response - own @ problem.basis.T) * (problem.weight > 0)
    scale = float(np.vdot(problem.weight * residual, residual) / problem.weight.sum())
    return Solution(own, effects, products, residual, scale, alpha)


def _products(problem: Problem, structure: Structure, alpha: Floats) -> Floats:
    """For each cluster, [basis, response]' V⁻¹ [basis, response]."""
    n_years, q = problem.basis.shape
    response, weight = problem.response.reshape(-1, n_years), problem.weight.reshape(-1, n_years)
    products = np.empty((len(response), q + 1, q + 1))

    # Most clusters have the same weight in every year, so one matrix whitens them all.
    whitener = lapack.dtrtri(np.linalg.cholesky(structure.matrix(alpha, problem.waves)), lower=True)[0]
    white_basis, white_response = whitener @ problem.basis, response @ whitener.T
    products[:, :q, :q] = white_basis.T @ white_basis
    products[:, :q, q] = products[:, q, :q] = white_response @ white_basis
    products[:, q, q] = np.einsum("ct,ct->c", white_response, white_response)
    products *= weight[:, :1, None]

    uneven, step = np.flatnonzero((weight != weight[:, :1]).any(axis=1)), max(_CHUNK // n_years, 1)
    for start in range(0, len(uneven), step):
        part = uneven[start : start + step]
        root = np.sqrt(weight[part])
        values = np.concatenate([root[..., None] * problem.basis, (root * response[part])[..., None]], axis=-1)
        white = structure.whiten(alpha, problem.waves, values, root > 0)
        products[part] = white.swapaxes(1, 2) @ white
    return products.reshape(*problem.response.shape[:2], q + 1, q + 1)


def _bread(problem: Problem, fit: Solution) -> Floats:
    """Each cluster's part of the inverse of the normal matrix."""
    return problem.layout.sandwich(fit.gram, fit.gram).per_cluster


def _outer(scores: Floats) -> Floats:
    return scores[..., :, None] * scores[..., None, :]


def _robust(problem: Problem, fit: Solution, independent: Solution) -> Covariance:
    return problem.layout.sandwich(fit.gram, _outer(fit.scores))


def _bias_reduced(problem: Problem, fit: Solution, independent: Solution) -> Covariance:
    # Mancl and DeRouen scale each cluster's residuals by (I - H)⁻¹, which on its q scores is (I - gram x bread)⁻¹.
    kept = np.eye(fit.own.shape[-1]) - fit.gram @ _bread(problem, fit)
    return problem.layout.sandwich(fit.gram, _outer(np.linalg.solve(kept, fit.scores[..., None])[..., 0]))


def _model_based(problem: Problem, fit: Solution, independent: Solution) -> Covariance:
    return problem.layout.sandwich(fit.gram, fit.scale * fit.gram)


def _residual_based(problem: Problem, fit: Solution, independent: Solution) -> Covariance:
    """Model-based, but with each cluster's own residual variance, corrected for the coefficients that it pays for.

    Fitting a cluster's own coefficients empties its residuals in exactly their directions, and an estimated correlation
    mistakes that for precision. So nothing is claimed to be better known than under independence.
    """
    count, results = (problem.weight > 0).sum(axis=-1), []
    for solution in [fit] if fit is independent else [fit, independent]:
        explained = (solution.own * (solution.products[..., :-1, -1] + solution.scores)).sum(axis=-1)
        squares = np.maximum(solution.products[..., -1, -1] - explained, 0)
        df = np.maximum(count - (solution.gram * _bread(problem, solution)).sum(axis=(-1, -2)), 0)
        variance = np.where(df > 0.5, squares / df, squares.sum() / df.sum())
        results.append(problem.layout.sandwich(solution.gram, variance[..., None, None] * solution.gram))
    return max(results, key=lambda result: result.per_cluster[..., 0, 0].sum())


COVARIANCES: dict[str, Callable[[Problem, Solution, Solution], Covariance]] = {
    "robust": _robust,
    "model": _model_based,
    "bias_reduced": _bias_reduced,
    "residual": _residual_based,
}


class Criteria(NamedTuple):
    quasi_likelihood: float
    cic: float
    qic: float
    qicu: float
    qicc: float


def information_criteria(
    problem: Problem, fit: Solution, independent: Solution, robust: Floats, n_params: int
) -> Criteria:
    """The quasi-likelihood and the criteria built on it, as geepack defines them. `robust` is by cluster."""
    quasi_likelihood = -float(np.vdot(fit.residual, fit.residual)) / 2
    cic = float(np.vdot(independent.gram, robust) / independent.scale) if independent.scale > 1e-20 else 0.0
    qic, counted = 2 * (cic - quasi_likelihood), n_params + len(fit.alpha)
    spare = int(problem.weight.any(axis=-1).sum()) - counted - 1
    qicc = qic + 2 * counted * (counted + 1) / spare if spare > 0 else np.nan
    return Criteria(quasi_likelihood, cic, qic, 2 * (n_params - quasi_likelihood), qicc)
