"""From rows to a smoothed surface: the grid, the exposure inside age groups, and the smoothing."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from skmort._core.cells import AgeGroups, Noise
from skmort._core.single_ages import leverages, log_shares, log_years_lived, members_of
from skmort._core.survival import usual_curvature
from skmort._core.typing import Floats, Ints
from skmort.smoothing._solver import Axis, Data, Smoother
from skmort.smoothing._surface import Reading, Scale, Surface, at_ages

_MOST_ROUNDS = 60
_REML_ROUNDS = 4  # the shares of the exposure hardly move the smoothing after these
_FASTEST_GROWTH = 0.06  # of cohorts' sizes, in a year


@dataclass(frozen=True)
class Rows:
    groups: AgeGroups
    years: Floats  # on the grid
    rate: Floats
    weight: Floats  # with any exposure
    noise: Noise
    curve: Ints  # of the standard


@dataclass(frozen=True)
class Fit:
    surface: Surface
    edf: float
    converged: bool


def fit_surface(
    rows: Rows, ages: Scale, years: Scale, smoothing: Floats | None, standard: tuple[Floats, Floats] | None
) -> Fit:
    """`smoothing` is None for REML. `standard` holds ages, and log rates by (curve, age).

    The surface keeps the mean of those curves. Each cell's offset is the mean of its rows' curves.
    """
    groups, cell_years, curves, data = _pool(rows, ages, years, standard)
    least = 0.0 if smoothing is not None else _least_smoothing_by_age(rows, ages, years, standard)
    member_ages, departures = ages.points[data.point // years.size], None
    offset: Floats = np.zeros(len(member_ages))
    if standard is not None and curves is not None:
        mean = np.average(curves, axis=0, weights=data.weight)
        offset = at_ages(standard[0], curves, data.cell, member_ages)
        standard, departures = (standard[0], mean), (curves - mean, np.arange(len(curves)))
    axes = [Axis(ages.size, ages.order, None if standard else _stiffness(groups, ages))]
    axes += [Axis(years.size, years.order)] if years.order else []

    # Those who are left at each age of a group depend on its rates, and the rates on them; so the two take turns.
    log_size: Floats = np.zeros((ages.size, years.size))
    own_rate = data.response if data.poisson else np.exp(data.response)
    shares = log_shares(data.cell, np.log(np.maximum(own_rate, 1e-9))[data.cell], np.zeros(len(offset)))
    smoother = Smoother(axes, data, shares + offset)
    theta, chosen = smoother.first_guess(), smoothing
    for done in range(_MOST_ROUNDS):
        if chosen is None or (smoothing is None and done < _REML_ROUNDS):
            # The first shares are rough, and may send REML to a plateau that no local search leaves.
            scans_again = done == _REML_ROUNDS - 2 and not years.order
            chosen, fit = smoother.choose_smoothing(theta, None if scans_again else chosen, least)
        else:
            fit = smoother.fit(chosen, theta)
        theta, surface = fit.theta, fit.theta[smoother.place]
        if settled := smoother.is_plain:
            break
        log_rates = surface + (0 if standard is None else np.interp(ages.points, *standard)[:, None])
        if data.poisson:
            log_size = _cohort_sizes(data, log_rates, shares)
        previous = shares
        shares = log_shares(data.cell, surface.ravel()[data.point] + offset, log_size.ravel()[data.point])
        if settled := np.abs(np.exp(shares) - np.exp(previous)).max() < 1e-8:
            break
        smoother.log_shares = shares + offset

    assert chosen is not None
    # The steps above held the shares fixed. The errors must not, or an open group would leave its survival loose.
    slopes = leverages(data.cell, surface.ravel()[data.point] + offset, shares)
    factor = None if smoother.is_plain else smoother.factor(fit.information, slopes, chosen)
    ages, years = replace(ages, smoothing=chosen[0]), replace(years, smoothing=chosen[-1])
    result = Surface(
        ages, years, surface, log_size, smoother.place, fit.factor if factor is None else factor, 1.0, *standard or ()
    )
    edf = float(fit.information @ Reading(result, groups, cell_years, departures).variance())
    return Fit(replace(result, dispersion=smoother.dispersion(fit)), edf, fit.converged and settled)


def _least_smoothing_by_age(rows: Rows, ages: Scale, years: Scale, standard: tuple[Floats, Floats] | None) -> float:
    """For groups against a standard that changes with the year: as much as all the years together would get.

    REML would otherwise explain small misses between the years by wild shapes inside the groups.
    """
    if standard is None or not years.order or len(standard[1]) == 1 or (rows.groups.width == 1).all():
        return 0.0
    together = replace(rows, years=np.zeros(len(rows.years)))
    pooled = fit_surface(together, ages, Scale(0.0, 1.0, 1, 0), None, standard)
    return pooled.surface.ages.smoothing / years.size  # each year pays the penalty again


def _pool(
    rows: Rows, ages: Scale, years: Scale, standard: tuple[Floats, Floats] | None
) -> tuple[AgeGroups, Floats, Floats | None, Data]:
    """The distinct cells, their years, their mean curves of any standard, and their data.

    Rows that differ only in their curve must be one cell. Apart, they would seem to tell the shape inside a group.
    """
    keys, cell = np.unique(
        np.column_stack([rows.years, rows.groups.start, rows.groups.width]), axis=0, return_inverse=True
    )
    cell, poisson = cell.ravel(), rows.noise.has_exposure
    own = rows.rate if poisson else np.log(rows.rate)
    weight = np.bincount(cell, rows.weight).astype(float)
    response = np.bincount(cell, rows.weight * own) / weight

    curves, expected = None, response[cell]
    if standard is not None:
        shares = sparse.csr_array((rows.weight / weight[cell], (cell, rows.curve)), (len(keys), len(standard[1])))
        curves = np.log(shares @ np.exp(standard[1])) if poisson else shares @ standard[1]
        middle = rows.groups.middle
        above_cell = at_ages(*standard, rows.curve, middle) - at_ages(standard[0], curves, cell, middle)
        expected = expected * np.exp(above_cell) if poisson else expected + above_cell
    within = rows.weight @ (2 * special.kl_div(own, expected) if poisson else (own - expected) ** 2)

    groups = AgeGroups(keys[:, 1], keys[:, 2])
    member_cell, member_age = members_of(groups)
    point = ages.nearest(member_age) * years.size + years.nearest(keys[member_cell, 0])
    n_rows = None if rows.noise.is_known else len(cell)
    return groups, keys[:, 0], curves, Data(response, weight, poisson, member_cell, point, n_rows, float(within))


def _stiffness(groups: AgeGroups, ages: Scale) -> Floats | None:
    """Mortality bends far more sharply in infancy than later. Grouped data need that prior.

    Single ages alone keep the classical, even penalty.
    """
    if groups.start.min() >= 5 or (groups.width == 1).all():
        return None
    centres = ages.points[: ages.size - ages.order] + ages.order / 2
    return (usual_curvature(centres) / usual_curvature(np.array(np.inf))) ** -2


def _cohort_sizes(data: Data, log_rates: Floats, shares: Floats) -> Floats:
    """By (age, year): the log of the exposure over the survivors, through the value that each cell shows."""
    lived = log_years_lived(log_rates.T).T
    starts, (age, year) = np.flatnonzero(np.diff(data.cell, prepend=-1)), np.divmod(data.point, log_rates.shape[1])
    middle, result = np.add.reduceat(np.exp(shares) * age, starts), np.zeros_like(log_rates)
    size = np.log(data.weight) - np.logaddexp.reduceat(lived[age, year], starts)
    for column in np.unique(year):
        own: Ints = np.flatnonzero(year[starts] == column)
        own = own[np.argsort(middle[own])]
        result[:, column] = _through(middle[own], size[own], len(result))
    return result


def _through(ages: Floats, values: Floats, n_ages: int) -> Floats:
    """A broken line with the slopes between the values, up to a level. Slopes that no births explain are cut."""
    if len(ages) < 2:
        return np.zeros(n_ages)
    slopes = np.clip(np.diff(values) / np.maximum(np.diff(ages), 1), -_FASTEST_GROWTH, _FASTEST_GROWTH)
    return np.cumsum(np.interp(np.arange(n_ages) - 0.5, (ages[1:] + ages[:-1]) / 2, slopes))
