"""One solver for every age-period-cohort surface: log m = a_x + sum_i b_ix k_it + g_(t-x).

Each cell touches a handful of parameters, so the information matrix is added up from those directly, and a damped
Newton step moves all parameters at once. Cyclic updates, the usual method, crawl along Renshaw-Haberman's ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skmort._core.noise import HALF_A_DEATH
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._cohort import well_seen

_MOST_ROUNDS = 200


class Specification(NamedTuple):
    age_effect: bool
    # Ages -> b (n_indices, n_ages). None means one index whose b is estimated.
    responses: Callable[[Floats], list[Floats]] | None
    cohort: bool


def known_responses(ages: Floats) -> list[Floats]:
    """Marks the responses as fixed at whatever the surface in hand has."""
    return []


class Grid(NamedTuple):
    """One population's data by (age, year). The weight is 0 in missing cells."""

    response: Floats  # the rate, or for least squares its log
    weight: Floats  # with any exposure
    poisson: bool


class Surface(NamedTuple):
    age_effect: Floats
    responses: Floats
    indices: Floats
    cohort_effect: Floats

    @property
    def period(self) -> Floats:
        return self.age_effect[:, None] + self.responses.T @ self.indices


def grid_of(panel: Panel, population: int, poisson: bool) -> Grid:
    if poisson:
        return Grid(panel.rate[population], panel.exposure[population] * panel.count_weight[population], True)
    return Grid(panel.log_rate[population], panel.row_weight[population], False)


def pad_empty(grid: Grid, group: Ints, fewest: int) -> Grid:
    """Spread half a death over each age, year or cohort that has deaths in fewer than `fewest` cells.

    Its likelihood would otherwise have no maximum: the rate would run to 0 in the past, and anywhere in the future.
    """
    if not grid.poisson:
        return grid
    labels, seen = np.broadcast_to(group, grid.weight.shape), grid.weight > 0
    with_deaths, cells, exposure = (
        np.bincount(labels.ravel(), values.ravel()) for values in (grid.response > 0, seen, grid.weight)
    )
    sparse = with_deaths < np.minimum(fewest, cells)
    # In a cell of a few person-days, half a death would be an absurd rate.
    extra = np.minimum(HALF_A_DEATH / exposure, np.average(grid.response, weights=seen))
    return grid._replace(response=grid.response + (sparse[labels] & seen) * extra[labels])


def fill_zeros(grid: Grid) -> Grid:
    """At ages with empty cells, move a third of the deaths to where the age's mean rate would put them."""
    seen = grid.weight > 0
    mean = np.average(grid.response, axis=1, weights=grid.weight)[:, None]
    share = (seen & (grid.response == 0)).any(axis=1, keepdims=True) * seen / 3
    return grid._replace(response=grid.response + share * (mean - grid.response))


def first_guess(grid: Grid, offset: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """The age effect alone, and rough log deviations from it."""
    total = grid.weight.sum(axis=1)
    if not grid.poisson:
        level = (grid.weight * (grid.response - offset)).sum(axis=1) / total
        return level, (grid.response - offset - level[:, None]) * (grid.weight > 0)
    deaths, expected = grid.weight * grid.response, grid.weight * np.exp(offset)
    level = np.log(deaths.sum(axis=1) / expected.sum(axis=1))
    cushion = 0.5 * np.minimum(1.0, deaths[deaths > 0].min())
    return level, np.log((deaths + cushion) / (expected * np.exp(level)[:, None] + cushion))


def lee_carter_start(grid: Grid, offset: Floats | float = 0.0) -> Surface:
    """The leading singular pair, which under equal weights is already the least-squares answer."""
    level, deviation = first_guess(grid, offset)
    scale = np.sqrt((grid.weight * (grid.response if grid.poisson else 1)).mean(axis=1, keepdims=True))
    index = np.linalg.svd(deviation * scale, full_matrices=False)[2][:1]
    return Surface(level, index @ deviation.T, index, np.zeros(0))


class Design:
    """Which parameters each cell touches. They are laid out as age effect, responses, indices, cohort effect."""

    def __init__(self, spec: Specification, like: Surface, cells: Bools, cohort: Ints) -> None:
        self.like, self.free = like, (spec.age_effect, spec.responses is None, True, spec.cohort)
        self.age, self.year = np.nonzero(cells)
        self.cohort = cohort[cells]
        self.ends = np.cumsum([part.size * free for part, free in zip(like, self.free, strict=True)])
        self.size = int(self.ends[-1])
        n_indices, n_years = like.indices.shape
        columns = [self.age] * spec.age_effect + [self.ends[0] + self.age] * self.free[1]
        columns += [self.ends[1] + i * n_years + self.year for i in range(n_indices)]
        self.columns = np.array(columns + [self.ends[2] + self.cohort] * spec.cohort)
        self.first, self.second = np.triu_indices(len(self.columns))
        self.pairs = (self.columns[self.first] * self.size + self.columns[self.second]).ravel()

    def pack(self, surface: Surface) -> Floats:
        return np.concatenate([part.ravel() for part, free in zip(surface, self.free, strict=True) if free])

    def unpack(self, vector: Floats) -> Surface:
        parts = zip(np.split(vector, self.ends[:-1]), self.like, self.free, strict=True)
        return Surface(*(part.reshape(like.shape) if free else like for part, like, free in parts))

    def log_rate(self, surface: Surface) -> Floats:
        period = surface.period[self.age, self.year]
        return period + surface.cohort_effect[self.cohort] if self.free[3] else period

    def slopes(self, surface: Surface) -> Floats:
        """The derivative of each cell's log rate in each parameter that it touches."""
        ones = [np.ones(len(self.age))]
        by_response = [surface.indices[0, self.year]] * self.free[1]
        return np.array([*ones * self.free[0], *by_response, *surface.responses[:, self.age], *ones * self.free[3]])

    def gram(self, slopes: Floats, weight: Floats | float) -> Floats:
        products = (slopes * weight)[self.first] * slopes[self.second]
        upper = np.bincount(self.pairs, products.ravel(), self.size**2).reshape(self.size, self.size)
        return upper + upper.T - np.diag(upper.diagonal())


def fit_surface(
    grid: Grid,
    spec: Specification,
    start: Surface,
    cohort: Ints,
    offset: Floats | float = 0.0,
    restraint: float = 0.0,
) -> tuple[Surface, float, bool]:
    """The best surface from `start`, under no particular constraints; its loss; and whether it is a minimum.

    `restraint` penalises the square of each cohort's effect, by that share of the information on it.
    """
    cells = grid.weight > 0
    design = Design(spec, start, cells, cohort)
    response, weight, shift = grid.response[cells], grid.weight[cells], np.broadcast_to(offset, cells.shape)[cells]
    log_response = np.log(np.where(response > 0, response, 1))

    penalty = np.zeros(design.size)
    if restraint:
        penalty[design.ends[2] :] = restraint * np.bincount(
            design.cohort, weight * response if grid.poisson else weight
        )

    def evaluate(vector: Floats) -> tuple[float, Floats, Floats]:
        """Half the deviance, and each cell's residual and curvature."""
        eta = design.log_rate(design.unpack(vector)) + shift
        cost = penalty @ vector**2 / 2
        if not grid.poisson:
            return cost + weight @ (response - eta) ** 2 / 2, weight * (response - eta), weight
        mean = np.exp(eta)
        return cost + weight @ (response * (log_response - eta - 1) + mean), weight * (response - mean), weight * mean

    vector, damping = design.pack(start), 1e-10
    loss, residual, curvature = evaluate(vector)
    for done in range(_MOST_ROUNDS):
        slopes = design.slopes(design.unpack(vector))
        gradient = np.bincount(design.columns.ravel(), (slopes * residual).ravel(), design.size) - penalty * vector
        information = design.gram(slopes, curvature)
        information[np.diag_indices(design.size)] += penalty
        if spec.responses is None and not spec.cohort and done >= 3:
            information = _toward_exact(information, design, vector, residual)
        ridge = information.diagonal() + 1e-14 * information.diagonal().max()
        while True:
            # The damping never quite reaches 0, which settles the directions that leave every rate unchanged.
            factor, failed = linalg.lapack.dpotrf(information + np.diag(damping * ridge), clean=False, overwrite_a=True)
            if not failed:
                step = linalg.lapack.dpotrs(factor, gradient)[0]
                if damping <= 1e-10 and gradient @ step <= 1e-10 * loss + 1e-15 * curvature.sum():
                    # On a ridge that leads to infinity the gain dies out too, but the steps do not.
                    settled = not spec.cohort or np.ptp(step[design.ends[2] :]) < 1e-3
                    if settled or gradient @ step <= 1e-13 * loss:
                        return design.unpack(vector + step), loss, bool(settled)
                if spec.responses is None and spec.cohort:
                    # A step in both b and k adds their product to the surface. Taking that out follows the ridge.
                    moved = design.unpack(step)
                    product = curvature * moved.responses[0, design.age] * moved.indices[0, design.year]
                    pull = np.bincount(design.columns.ravel(), (slopes * product).ravel(), design.size)
                    step = step - linalg.lapack.dpotrs(factor, pull)[0]
                trial = evaluate(vector + step)
                if trial[0] <= loss + 1e-15 * curvature.sum():
                    break
            damping *= 8
            if damping > 1e10:
                return design.unpack(vector), loss, False
        vector, (loss, residual, curvature), damping = vector + step, trial, max(damping / 5, 1e-13)
    return design.unpack(vector), loss, False


def _toward_exact(information: Floats, design: Design, vector: Floats, residual: Floats) -> Floats:
    """Lee-Carter's exact second derivatives, or as near to them as is positive definite.

    The expected ones crawl when a second factor fits almost as well as the first, as it does for a weak trend.
    """
    cross = np.zeros_like(information)
    cross[design.columns[1], design.columns[2]] = cross[design.columns[2], design.columns[1]] = residual
    held = information.copy()
    for i in (design.ends[0] + np.abs(vector[design.ends[0] : design.ends[1]]).argmax(), design.ends[1]):
        held[i, i] *= 2  # settles the scale of b and the level of k, which the data leave free
    for share in (1.0, 0.9, 0.6):
        if not linalg.lapack.dpotrf(held - share * cross, clean=False)[1]:
            return held - share * cross
    return information


def identify(surface: Surface, spec: Specification, seen: Bools, cohort: Ints) -> tuple[Surface, int]:
    """Among all parameters with the same rates, pick one by a rule; also count the free parameters.

    The rule: estimated responses sum to 1; the cohort effect is as small as can be, so any trend that the other terms
    can carry is theirs; then the indices are as small as can be. The result depends on the fitted rates alone.
    """
    n_responses = 0
    if spec.responses is None:
        total = surface.responses.sum()
        total = total if abs(total) > 1e-8 * np.abs(surface.responses).sum() else np.abs(surface.responses).sum()
        if total:
            surface = surface._replace(responses=surface.responses / total, indices=surface.indices * total)
        n_responses, spec = surface.responses.size - 1, spec._replace(responses=known_responses)

    design = Design(spec, surface, seen, cohort)
    gram = design.gram(design.slopes(surface), 1.0)
    scale = np.sqrt(gram.diagonal()) + 1e-150
    null = (
        linalg.eigh(gram / np.outer(scale, scale), subset_by_value=(-1, 1e-10), check_finite=False)[1] / scale[:, None]
    )

    everywhere = Design(spec, surface, cohort >= 0, cohort)
    if (np.abs(np.einsum("gc,gcn->cn", everywhere.slopes(surface), null[everywhere.columns])) > 1e-5).any():
        raise ValueError(
            "The panel is too sparse for this model: the observed cells leave some missing ones undetermined. "
            "Drop years or ages that have few cells, or choose a simpler model."
        )

    vector, n_free = design.pack(surface), design.size - null.shape[1] + n_responses
    if spec.cohort:  # the corners' wild effects must not set the trend
        scale[design.ends[2] :] *= np.where(well_seen(gram.diagonal()[design.ends[2] :]), 1, 1e-3)
    for part in (slice(design.ends[2], None), slice(design.ends[1], design.ends[2])):
        if null.shape[1] and len(vector[part]):
            left, sizes, right = np.linalg.svd(null[part] * scale[part, None])
            rank = int((sizes > 1e-6).sum())
            vector = vector - null @ right[:rank].T @ (left[:, :rank].T @ (vector[part] * scale[part]) / sizes[:rank])
            null = null @ right[rank:].T
    return design.unpack(vector), n_free
