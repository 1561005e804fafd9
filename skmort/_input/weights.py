"""What the weights of some rates are: the exposure, in proportion to it, or unrelated to it."""

from dataclasses import replace

import numpy as np

from skmort._core.cells import Noise
from skmort._core.messages import check_option, warn
from skmort._core.typing import Floats, Ints
from skmort._input.features import usual_roles
from skmort._input.roles import Roles, names_an_axis
from skmort._input.table import Table, joint_codes, row_codes
from skmort._input.target import Target

_STATED = {"exposure": Noise.EXPOSURE, "relative": Noise.RELATIVE, "plain": Noise.UNKNOWN}
_MEDIAN_OF_A_NORMAL = 0.6745  # in absolute value
_FACTOR = 1.7  # by which the scatter of log rates may differ from that of their deaths, and hardly move a fit
_SMALL_SCATTER = 0.03  # below this, real rates scatter for other reasons than the number of their deaths


def could_be_counts(target: Target) -> bool:
    """Whether `y` has counts, or weights that are large enough to be its exposure."""
    if target.noise is not Noise.EXPOSURE:
        return target.has_counts
    weight, deaths = target.exposure[target.used], target.deaths[target.used]
    if (weight == 1).all():
        return False
    return _are_whole(deaths) or bool(weight.max() > 1 and np.median(deaths[deaths > 0]) >= 0.3)


def settle_weights(target: Target, table: Table, roles: Roles, weights: str, *, moves_rates: bool = True) -> Target:
    """`weights` is the estimator's parameter.

    Left to itself, this takes weights for the exposure only where the rates scatter about as their deaths then would.
    Otherwise the noise is estimated from the data, so the unit of the weights hardly matters either way. Where
    that unit never `moves_rates`, as for a table or a law, weights that could be the exposure are taken for it.
    """
    check_option("weights", weights, ["auto", *_STATED])
    if target.noise is not Noise.EXPOSURE:
        return target
    if weights != "auto":
        return replace(target, noise=_STATED[weights])
    used = target.take(target.used)
    if (used.exposure == 1).all():
        return replace(target, noise=Noise.UNKNOWN)
    if _are_whole(used.deaths) and np.gcd.reduce(np.round(used.deaths).astype(np.int64)) == 1:
        return target

    age = np.zeros(len(used.rate)) if roles.age is None else roles.ages(table)[0][target.used]
    seen, implied = _scatter(target, table, roles)
    ratio = max(seen, _SMALL_SCATTER) / max(implied, _SMALL_SCATTER)
    fits = could_be_counts(target) and (1 / _FACTOR < ratio < _FACTOR or not moves_rates)
    if fits and seen > 0.01 and not 1 / _FACTOR**2 < ratio < _FACTOR**2:
        warn(
            "sample_weight is taken as the exposure, but the rates do not scatter as their deaths then would, so "
            "limits may be far off. Say what it is, with weights='exposure', 'relative' or 'plain'."
        )
        return target
    if not _are_alike_at_all_ages(used.exposure, age):
        return replace(target, noise=Noise.EXPOSURE if fits else Noise.RELATIVE)
    if not fits or (used.exposure.max() < 100 and not _are_whole(used.deaths)):
        return replace(target, noise=Noise.UNKNOWN)
    if seen > 0.01 and not _are_whole(used.deaths):
        warn(
            "sample_weight is taken as the exposure, although it is the same at every age. Say which it is, with "
            "weights='exposure' or weights='plain'."
        )
    return target


def factor_to_exposure(target: Target, table: Table, roles: Roles) -> float | None:
    """What relative weights must be multiplied by to explain the scatter of the rates; None if that is too small."""
    seen, implied = _scatter(target, table, roles)
    return (implied / seen) ** 2 if seen > _SMALL_SCATTER else None


def _are_whole(deaths: Floats) -> bool:
    return bool(np.allclose(deaths, np.round(deaths), rtol=0, atol=1e-3) and deaths.max() > 0.5)


def _are_alike_at_all_ages(weight: Floats, age: Floats) -> bool:
    """Exposures differ by age. Weights for recency, or for whole populations, take the same few values at each."""
    _, position, counts = np.unique(age, return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return bool(np.ptp(weight) == 0)
    means = np.bincount(position, weight) / counts
    return len(np.unique(weight)) <= max(3, counts.max()) and (counts.max() == 1 or means.max() < 2 * means.min())


def _scatter(target: Target, table: Table, roles: Roles) -> tuple[float, float]:
    """The typical noise of a log rate: as second differences show it, and as the deaths imply it.

    Real curves bend, so the smaller of the differences over age and over years counts.
    """
    if roles.age is None:
        return 0.0, 0.0
    labels = [i for i in table.label_columns("X", "auto", roles.axes) if not names_an_axis(table.label(i))]
    dated = roles if roles.year is not None else usual_roles(table)  # also where the model pools the years
    population, age, year = row_codes(table, [*labels, *roles.labels]), roles.ages(table)[0], dated.periods(table).start
    by_age = _bends(target, joint_codes([population, year]), age)
    by_year = _bends(target, joint_codes([population, age]), year)
    if by_age is None or np.median(np.diff(np.unique(age))) > 1:  # between groups, bends may hide any noise
        by_age = (min(by_age), by_age[1]) if by_age else (0.0, 0.0)
        return by_year or by_age
    return min(by_age, by_year or by_age)


def _bends(target: Target, series: Ints, axis: Floats) -> tuple[float, float] | None:
    order = np.lexsort((axis, series))
    order = order[target.deaths[order] > 0]
    joins = (np.diff(series[order]) == 0) & (np.diff(axis[order]) > 0)
    usable = joins[1:] & joins[:-1]
    if usable.sum() < 8:
        return None
    bends = np.abs(np.diff(np.log(target.rate[order]), 2))[usable] / np.sqrt(6)
    variance = np.convolve(1 / target.deaths[order], np.array([1, 4, 1]) / 6, "valid")[usable]
    implied = float(np.sqrt(np.median(variance)))
    return implied * float(np.median(bends / np.sqrt(variance))) / _MEDIAN_OF_A_NORMAL, implied
