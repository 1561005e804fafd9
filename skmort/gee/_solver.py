"""Gaussian estimating equations with the identity link, and their covariances.

statsmodels' GEE drops the weights under AR(1), and takes seconds because it works on a dense design, one cluster at a
time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skmort._core.typing import Floats, Ints
from skmort.gee._correlation import STRUCTURES, Residuals, Structure
from skmort.gee._layout import Layout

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
    n_years, q = problem.basis.shape
    response, weight = problem.response.reshape(-1, n_years), problem.weight.reshape(-1, n_years)
    products, step = np.empty((len(response), q + 1, q + 1)), max(_CHUNK // n_years, 1)
    for start in range(0, len(response), step):
        part = slice(start, start + step)
        root = np.sqrt(weight[part])
        values = np.concatenate([root[..., None] * problem.basis, (root * response[part])[..., None]], axis=-1)
        white = structure.whiten(alpha, problem.waves, values, root > 0)
        products[part] = white.swapaxes(1, 2) @ white
    products = products.reshape(*problem.response.shape[:2], q + 1, q + 1)
    own, effects = problem.layout.solve(products[..., :-1, :-1], products[..., :-1, -1])
    residual = (problem.response - own @ problem.basis.T) * (problem.weight > 0)
    scale = float(np.vdot(problem.weight * residual, residual) / weight.sum())
    return Solution(own, effects, products, residual, scale, alpha)


def _sandwich(problem: Problem, bread: Floats, meat: Floats) -> Floats:
    return bread @ problem.layout.assemble(meat) @ bread


def _outer(scores: Floats) -> Floats:
    return scores[..., :, None] * scores[..., None, :]


def _robust(problem: Problem, fit: Solution, independent: Solution) -> Floats:
    return _sandwich(problem, problem.layout.inverse(fit.gram), _outer(fit.scores))


def _bias_reduced(problem: Problem, fit: Solution, independent: Solution) -> Floats:
    # Mancl and DeRouen scale each cluster's residuals by (I - H)⁻¹, which on its q scores is (I - gram x bread)⁻¹.
    bread = problem.layout.inverse(fit.gram)
    kept = np.eye(fit.own.shape[-1]) - fit.gram @ problem.layout.per_cluster(bread)
    return _sandwich(problem, bread, _outer(np.linalg.solve(kept, fit.scores[..., None])[..., 0]))


def _model_based(problem: Problem, fit: Solution, independent: Solution) -> Floats:
    return fit.scale * problem.layout.inverse(fit.gram)


def _residual_based(problem: Problem, fit: Solution, independent: Solution) -> Floats:
    """Model-based, but with each cluster's own residual variance, corrected for the coefficients that it pays for.

    Fitting a cluster's own coefficients empties its residuals in exactly their directions, and an estimated correlation
    mistakes that for precision. So nothing is claimed to be better known than under independence.
    """
    count, results = (problem.weight > 0).sum(axis=-1), []
    for solution in (fit, independent):
        bread = problem.layout.inverse(solution.gram)
        explained = (solution.own * (solution.products[..., :-1, -1] + solution.scores)).sum(axis=-1)
        squares = np.maximum(solution.products[..., -1, -1] - explained, 0)
        df = np.maximum(count - (solution.gram * problem.layout.per_cluster(bread)).sum(axis=(-1, -2)), 0)
        variance = np.where(df > 0.5, squares / df, squares.sum() / df.sum())
        results.append(_sandwich(problem, bread, variance[..., None, None] * solution.gram))
    level_variance = [problem.layout.per_cluster(result)[..., 0, 0].sum() for result in results]
    return results[int(np.argmax(level_variance))]


COVARIANCES: dict[str, Callable[[Problem, Solution, Solution], Floats]] = {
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


def information_criteria(problem: Problem, fit: Solution, independent: Solution, n_params: int) -> Criteria:
    """The quasi-likelihood and the criteria built on it, as geepack defines them."""
    quasi_likelihood = -float(np.vdot(fit.residual, fit.residual)) / 2
    robust = problem.layout.per_cluster(_robust(problem, fit, independent))
    cic = float(np.vdot(independent.gram, robust) / independent.scale) if independent.scale > 1e-20 else 0.0
    qic, counted = 2 * (cic - quasi_likelihood), n_params + len(fit.alpha)
    spare = int(problem.weight.any(axis=-1).sum()) - counted - 1
    qicc = qic + 2 * counted * (counted + 1) / spare if spare > 0 else np.nan
    return Criteria(quasi_likelihood, cic, qic, 2 * (n_params - quasi_likelihood), qicc)
