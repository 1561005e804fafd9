"""Which populations form a family, and how far each departs from it: empirical Bayes on small summaries.

Each population is set against the mean of the others. The differences are boiled down to a level for each year and for
each band of ages, whose likelihood is cheap enough to try on a grid of prior sizes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skmort._core.noise import quotient
from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort.forecasting._prior import ALONE, DEPARTURE, Basis, Prior, shape_departure, stretch
from skmort.forecasting._working import Observations
from skmort.forecasting.automatic._calendars import needs_history
from skmort.forecasting.automatic._pooling import levelled_rates

_MOVEMENTS = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0])  # as multiples of `DEPARTURE`
_LEVELS = np.array([0.02, 0.06, 0.15, 0.5, 3.0])
_CURVES = np.array([0.015, 0.04, 0.08, 0.15, 0.3, 0.6, 1.5])
_BAND_YEARS = 10
_STRANGE = 3.0  # the log odds by which a population's history must speak against its family


@dataclass(frozen=True)
class Kinship:
    """By population. The sizes are those of its departure from its family."""

    family: Ints  # one that moves unlike the rest has a label to itself
    movement: Floats
    level: Floats
    curve: Floats


def find_kinship(panel: Panel, basis: Basis, data: Observations) -> Kinship:
    """Take as families all populations together, or the labels of one column such as sex: whichever fits best."""
    n_populations = len(panel.populations)
    candidates = [np.zeros(n_populations, dtype=np.intp)]
    for labels in zip(*panel.populations, strict=True):
        family = np.unique(labels, return_inverse=True)[1]
        if 0 < family.max() < n_populations / 2:
            candidates.append(_with_hosts(panel, data, family))
    differences = [_differences(data, family) for family in candidates]
    shapes = [_shape_sizes(panel.mid_ages, own) for own in differences]
    best = int(np.argmax([evidence for evidence, _ in shapes]))
    family, apart, sizes = candidates[best], differences[best], shapes[best][1]
    while True:
        movement, strangeness = _movement_sizes(panel.years, basis, apart)
        # One stranger makes the others look strange beside their mean, so the clearest go first.
        strangers = (strangeness > max(_STRANGE, strangeness.max() / 2)) | ~apart.precision.any(axis=(1, 2))
        if not (strangers := strangers & (np.bincount(family)[family] > 1)).any():
            return Kinship(family, movement, *sizes.T)
        family = np.where(strangers, family.max() + np.cumsum(strangers), family)
        apart = _differences(data, family)
        sizes = _shape_sizes(panel.mid_ages, apart)[1]


def _with_hosts(panel: Panel, data: Observations, family: Ints) -> Ints:
    """Join each family that needs a longer history to the one with more years whose rates are nearest to its own.

    Two sexes of a scheme may be more alike than either is to the nation, but have no past to lend each other.
    """
    members = [np.flatnonzero(family == label) for label in range(family.max() + 1)]
    n_years = np.array([data.precision[own].any(axis=(0, 1)).sum() for own in members])
    if not np.ptp(n_years):
        return family
    distance = _distances(data, members)
    for guest in np.argsort(n_years):  # the shortest first, so that a host takes its guests along
        to_hosts = np.where(n_years > n_years[guest], distance[guest], np.inf)
        if np.isfinite(to_hosts).any() and needs_history(panel, data.precision[members[guest]]):
            family = np.where(family == guest, to_hosts.argmin(), family)
    return family


def _distances(data: Observations, members: list[Ints]) -> Floats:
    """The mean squared gap in log rates from each family to each other. It is infinite if they share no cell."""
    weight = np.array([data.precision[own].sum(axis=0).ravel() for own in members])
    weighted = np.array([(data.precision[own] * data.log_rate[own]).sum(axis=0).ravel() for own in members])
    log_rate, present = quotient(weighted, weight), 1.0 * (weight > 0)
    squares = (weighted * log_rate) @ present.T - 2 * weighted @ log_rate.T + weight @ (log_rate**2).T
    return quotient(squares, weight @ present.T, np.inf)


def _differences(data: Observations, family: Ints) -> Observations:
    """Each population's log rates less those of the others in its family."""
    difference, precision = np.zeros_like(data.log_rate), np.zeros_like(data.precision)
    for members in (np.flatnonzero(family == label) for label in np.unique(family)):
        weight, levelled = levelled_rates(data, members, by_age=False)
        noise = quotient(1.0, data.precision[members])
        total, of_rates, of_noise = (own.sum(axis=0) - own for own in (weight, weight * levelled, weight**2 * noise))
        shared = (weight > 0) & (total > 1e-9 * weight)
        difference[members] = shared * (data.log_rate[members] - quotient(of_rates, total))
        precision[members] = shared * quotient(1.0, noise + quotient(np.maximum(of_noise, 0), total**2))
    return Observations(difference, precision)


def _shape_sizes(ages: Floats, differences: Observations) -> tuple[float, Floats]:
    """The evidence for a set of families, and each population's (level, curve)."""
    band = np.unique((stretch(ages) - stretch(ages)[0]) // _BAND_YEARS, return_inverse=True)[1]
    in_band = np.eye(band.max() + 1)[band]
    precision = differences.precision.sum(axis=-1) @ in_band
    mean = quotient((differences.precision * differences.log_rate).sum(axis=-1) @ in_band, precision)
    curve = shape_departure(ages @ in_band / in_band.sum(axis=0))
    sizes = np.array([(level, size) for level in _LEVELS for size in _CURVES])
    covariances = sizes[:, 0, None, None] ** 2 + sizes[:, 1, None, None] ** 2 * curve
    return _choose(sizes, _log_likelihoods(mean, precision, covariances), np.array([0.3, 0.2]))


def _movement_sizes(years: Floats, basis: Basis, differences: Observations) -> tuple[Floats, Floats]:
    """Each population's size of movement, and the log odds that it has a trend of its own instead."""
    level, precision = _yearly_level(differences.log_rate, differences.precision)
    by_age = differences.precision.sum(axis=(0, 2)) + 1e-9
    response, since = (by_age @ basis.waves / by_age.sum()) ** 2, years - years[-1]

    def covariance(prior: Prior) -> Floats:
        lasting, any_level = np.tensordot(response, prior.over_years(basis.lasting, since, since), 1), 1.0
        return lasting + prior.blip**2 * (response @ basis.passing) * np.eye(len(years)) + any_level

    related = [DEPARTURE.scaled(size) for size in _MOVEMENTS]
    unrelated = [replace(prior, common_trend=2 * ALONE.common_trend) for prior in related[::2]]
    likelihoods = _log_likelihoods(level, precision, np.array([covariance(prior) for prior in related + unrelated]))
    as_kin, as_stranger = np.split(likelihoods, [len(related)], axis=1)
    sizes = _choose(_MOVEMENTS[:, None], as_kin, np.array([0.7]))[1][:, 0]
    return sizes, as_stranger.max(axis=1) - as_kin.max(axis=1)


def _yearly_level(log_rate: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Each year's mean departure from the ages' own levels, and its precision. The last axes are (age, year)."""
    by_year = precision.sum(axis=-2)
    level = np.zeros_like(by_year)
    for _ in range(3):  # more than one round only matters where cells are missing
        by_age = quotient((precision * (log_rate - level[..., None, :])).sum(axis=-1), precision.sum(axis=-1))
        level = quotient((precision * (log_rate - by_age[..., None])).sum(axis=-2), by_year)
    return level, by_year


def _log_likelihoods(values: Floats, precision: Floats, covariances: Floats) -> Floats:
    """Of each population's noisy values under each covariance, up to a term for the population."""
    root, result = np.sqrt(precision), np.empty((len(values), len(covariances)))
    # With the values as a last row, one Cholesky factor gives both the determinant and the whitened values.
    size, standardised = values.shape[1], root * values
    bordered = np.zeros((len(values), size + 1, size + 1))
    bordered[:, size, :size], bordered[:, size, size] = standardised, 1 + 2 * (standardised**2).sum(axis=1)
    scale, identity = root[:, :, None] * root[:, None, :], np.eye(size)
    for i, covariance in enumerate(covariances):
        bordered[:, :size, :size] = scale * covariance + identity
        factor = np.linalg.cholesky(bordered)
        half_log_determinant = np.log(factor.diagonal(axis1=1, axis2=2)[:, :size]).sum(axis=1)
        result[:, i] = -half_log_determinant - (factor[:, size, :size] ** 2).sum(axis=1) / 2
    return result + np.log(np.where(precision > 0, root, 1)).sum(axis=1, keepdims=True)


def _choose(sizes: Floats, log_likelihoods: Floats, usual: Floats) -> tuple[float, Floats]:
    """The evidence, and each population's sizes under a prior over the grid that is learnt from them all.

    That prior is bell-shaped in the logs of the sizes, with heavy tails for the odd one out.
    """

    def bell(centre: Floats, spread: float) -> Floats:
        log_density = -3 * np.log1p((np.log(sizes / centre[..., None, :]) / spread) ** 2 / 5).sum(axis=-1)
        return log_density - special.logsumexp(log_density, axis=-1, keepdims=True)

    joint = bell(sizes, 0.4)[:, None, :] + log_likelihoods  # (centre, population, size)
    by_centre = bell(usual, 1.0) + special.logsumexp(joint, axis=-1).sum(axis=-1)
    posterior = np.tensordot(special.softmax(by_centre), special.softmax(joint, axis=-1), 1)
    return float(special.logsumexp(by_centre)), np.exp(posterior @ np.log(sizes))
