"""The one place that reads which age groups some rows describe, where the user did not say.

A plain reading is taken in silence. Where two are possible, the result carries a doubt that names `age_width`.
"""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum

import numpy as np

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import listing, warn
from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.last_group import VERY_OLD, Curve, LastGroup, read_last_group, seems_cut_out
from skmort._input.table import ranks, rows_by_code
from skmort._input.target import Target

_PLAIN_AMONG_MANY = 5.0  # standard errors; among a hundred populations, chance would make one differ at three


class Spacing(Enum):
    SINGLE = "single ages, perhaps with some missing"
    ABRIDGED = "0, 1, 5, 10 and so on, perhaps with some missing"
    EVEN = "groups that never narrow, or ages picked at even steps"
    UNEVEN = "uneven groups, or groups with some missing"


def resolve_ages(
    start: Floats,
    stated: Floats,
    target: Target,
    kind: Rate,
    population: Ints | None = None,
    year: Floats | None = None,
    *,
    listed: Bools | None = None,
    even_steps_are_groups: bool = True,
) -> AgeGroups:
    """Each row's group, from the widths that are `stated` (not NaN) and the `listed` rows, by default the used ones.

    All rows are read together, since more data tell more. A population, or some of its years, gets a reading of its
    own where that is plainly another.
    """
    if not np.isnan(stated).any():
        return AgeGroups(start, stated)
    rows = np.flatnonzero(target.used if listed is None else listed)
    of_rows = target if len(rows) == len(start) else target.take(rows)
    position, ages = ranks(start[rows])
    by_age = np.full(len(ages), np.inf)
    with np.errstate(invalid="ignore"):  # NaN wins: a plain "85" takes no width from another table's "85+"
        np.minimum.at(by_age, position, stated[rows])
    together = settle_groups(pool_by_age(ages, position, of_rows, kind), by_age, even_steps_are_groups)
    width = np.nan_to_num(together.width_at(start), nan=1.0, posinf=np.inf)

    doubt = together.doubt
    for part in _tables_apart(position, rows, population, year):
        own, own_ages = ranks(start[part])
        curve = pool_by_age(own_ages, own, target.take(part), kind)
        if year is not None:
            curve = _over_all_years(curve, own, year[part])
        groups = _plainly_own(curve, together.width_at(own_ages))
        width[part], doubt = groups.width[own], doubt or groups.doubt
    return AgeGroups(start, np.where(np.isnan(stated), width, stated), together.stated, doubt)


def distinct_groups(rows: AgeGroups) -> tuple[AgeGroups, Bools]:
    """The narrowest group at each age of some rows, and the ages that also start a wider one."""
    if (rows.start[1:] > rows.start[:-1]).all():  # as in each table of a sweep
        return rows, np.zeros(len(rows), dtype=bool)
    position, ages = ranks(rows.start)
    narrowest = np.full(len(ages), np.inf)
    np.minimum.at(narrowest, position, rows.width)
    is_mixed = np.bincount(position, rows.width != narrowest[position]) > 0
    return replace(rows, start=ages, width=narrowest), is_mixed


def pool_by_age(ages: Floats, position: Ints, target: Target, kind: Rate) -> Curve:
    """Add up rows by their `position` in `ages`."""
    deaths, weight, exposure = (
        np.bincount(position, values, len(ages)).astype(float)
        for values in (target.rate * target.weighted_exposure, target.weighted_exposure, target.exposure)
    )
    known = exposure if target.noise.has_exposure else None
    return Curve(ages, quotient(deaths, weight), known, kind, target.noise.is_known)


def _tables_apart(position: Ints, rows: Ints, population: Ints | None, year: Floats | None) -> Iterator[Ints]:
    """If there are several: the rows of each population's years that have as many ages, and the same last one."""
    if population is None or year is None or (not population.any() and (year == year[0]).all()):
        return
    years, distinct = ranks(year[rows])
    series, keys = ranks(population[rows] * len(distinct) + years)
    has_age = np.zeros((len(keys), position.max() + 1), dtype=bool)
    has_age[series, position] = True
    shapes = keys // len(distinct), has_age.sum(axis=1), has_age[:, ::-1].argmax(axis=1)
    table = ranks(np.ravel_multi_index(shapes, [own.max() + 1 for own in shapes]))[0]
    if table.any():
        yield from (rows[own] for _, own in rows_by_code(table[series]))


def _over_all_years(curve: Curve, position: Ints, year: Floats) -> Curve:
    """In a random fold, ages lack some years. A table's last age lacks none, so it would seem to hold more people."""
    if curve.exposure is None:
        return curve
    column, years = ranks(year)
    has_year = np.zeros((len(curve.start), len(years)), dtype=bool)
    has_year[position, column] = True
    return replace(curve, exposure=curve.exposure / has_year.mean(axis=1))


def _plainly_own(curve: Curve, common: Floats) -> AgeGroups:
    """The `common` widths, but for those that this table plainly lacks."""
    start, width = curve.start, common.copy()
    if len(start) < 4:
        return AgeGroups(start, width)
    gaps = np.diff(start)
    is_wider = gaps > common[:-1]
    if _never_narrows(start) and gaps[-1] % 5 == 0 and (is_wider.sum() > 2 or (start[0] == 0 and is_wider[0])):
        return settle_groups(curve, np.full(len(start), np.nan))
    if gaps[-1] == common[-2] and start[-1] < VERY_OLD:
        closed = last_width(start) if np.isinf(common[-1]) else common[-1]
        last = read_last_group(curve, np.append(common[:-1], closed), _PLAIN_AMONG_MANY)
        width[-1] = {LastGroup.OPEN: np.inf, LastGroup.CLOSED: closed}.get(last, common[-1])
    return AgeGroups(start, width)


def settle_groups(curve: Curve, stated: Floats, even_steps_are_groups: bool = True) -> AgeGroups:
    """The groups of one table that a model is fitted to or compared with."""
    start, spacing = curve.start, spacing_of(curve.start)
    if not np.isnan(stated).any():
        return AgeGroups(start, stated)
    if spacing in (Spacing.ABRIDGED, Spacing.EVEN):
        groups, last = joined_groups(curve, stated)
        if spacing is Spacing.ABRIDGED:
            return replace(groups, width=_leaving_holes(groups, stated))
        if even_steps_are_groups or last is LastGroup.OPEN:  # ages that were picked do not end in an open group
            return groups
    single = np.where(np.isnan(stated), 1.0, stated)
    follows_on = spacing is Spacing.SINGLE and len(start) > 1 and start[-1] - start[-2] == 1
    if not follows_on or (start[-1] >= VERY_OLD and curve.kind is not Rate.WHOLE_GROUP):
        return AgeGroups(start, single, not np.isnan(stated).all())
    return replace(joined_groups(curve, np.append(single[:-1], stated[-1]))[0], stated=not np.isnan(stated).all())


def joined_groups(curve: Curve, stated: Floats, when_in_doubt: str = "closed") -> tuple[AgeGroups, LastGroup]:
    """Let each group whose width is not `stated` reach to the next. The last is open if the data or custom say so."""
    start, gaps = curve.start, np.diff(curve.start)
    width = np.where(np.isnan(stated), np.append(gaps, last_width(start)), stated)
    if np.isnan(stated[-1]):
        last = read_last_group(curve, width)
    else:
        last = LastGroup.OPEN if np.isinf(stated[-1]) else LastGroup.CLOSED
    doubt = _missing_rows(curve, width) if np.isnan(stated[:-1][gaps > 1]).any() else ""
    if last is LastGroup.UNCLEAR and start[-1] < VERY_OLD - 1:
        doubt = doubt or unclear_end(start[-1], when_in_doubt)
    by_custom = last is LastGroup.UNTOLD and width[-1] > 1
    if by_custom and seems_cut_out(curve, width):
        doubt = doubt or unclear_end(start[-1], "open")
    if last is LastGroup.OPEN or by_custom or (last is not LastGroup.CLOSED and when_in_doubt == "open"):
        width[-1] = np.inf
    return AgeGroups(start, width, not np.isnan(stated).all(), doubt), last


def warn_of_yearly_q(width: Floats, target: Target) -> None:
    """For rows that are taken for the probability of dying within each whole group."""
    is_open, has_deaths = np.isinf(width), target.used & (target.rate > 0)
    is_grouped = ((width > 1) & ~is_open).any()
    if is_grouped and (is_open & has_deaths).any() and (target.rate[is_open & has_deaths] < 0.9).all():
        warn(
            "With rate='q', y is the probability of dying within each whole age group. In the open group that is 1, "
            "so this y seems to be for one year, and people will live far too long. Give person-years, and rate='m'."
        )


def is_open_by_custom(groups: AgeGroups) -> bool:
    """Data seldom tell 90-94 from 90+. A table from birth surely goes on, but one of adults may have been cut out."""
    is_guessed = groups.is_guessed_open and (groups.width > 1).all()
    return bool(is_guessed and groups.start[0] >= 5 and 90 <= groups.start[-1] < VERY_OLD - 1)


def unclear_end(age: float, reading: str) -> str:
    return (
        f"The rates do not show whether the last age, {age:g}, means {age:g} and over. It is taken as {reading}. "
        "Settle it with `age_width`, which is inf for an open group."
    )


def as_joined(fitted: AgeGroups) -> AgeGroups:
    """Ages at uneven steps were fitted as single ones, but a table needs them to be groups."""
    if fitted.stated or len(fitted) < 3 or not fitted.holes.any() or spacing_of(fitted.start) is not Spacing.UNEVEN:
        return fitted
    return joined_groups(Curve(fitted.start, np.ones(len(fitted))), np.full(len(fitted), np.nan))[0]


def spacing_of(start: Floats) -> Spacing:
    gaps = np.diff(start)
    if not len(gaps) or gaps[-1] <= 1 or np.mean(gaps <= 1) > 0.7 or (gaps != np.round(gaps)).any():
        return Spacing.SINGLE
    if 1 in start and (start[start >= 5] % 5 == 0).all() and (start >= 5).sum() >= 2:
        return Spacing.ABRIDGED
    return Spacing.EVEN if _never_narrows(start) else Spacing.UNEVEN


def _never_narrows(start: Floats) -> bool:
    """Published groups widen with age, if at all, and end in a run of one width. A missing row breaks that."""
    gaps = np.diff(start)
    return bool((np.diff(gaps) >= 0).all() and (start[-1] <= 15 or (len(gaps) > 1 and gaps[-1] == gaps[-2])))


def last_width(start: Floats) -> float:
    """The width of the last group if it is closed: like that of the one before."""
    if spacing_of(start) is Spacing.SINGLE:
        return 1.0
    return 5.0 if start[-1] == 5 else float(start[-1] - start[-2])


def _leaving_holes(abridged: AgeGroups, stated: Floats) -> Floats:
    """The widths of an abridged table, in which a missing row must not be swallowed by its neighbour."""
    start, width = abridged.start, abridged.width
    usual = np.where(start >= 5, np.diff(start[start >= 5]).min(), np.where(start == 1, 4, 1))
    if _never_narrows(start) or np.mean(np.diff(start) == usual[:-1]) < 0.5:
        return width
    return np.where(np.isnan(stated) & np.isfinite(width), np.minimum(width, usual), width)


def _missing_rows(curve: Curve, width: Floats) -> str:
    """Why some group may have swallowed a missing neighbour, or nothing."""
    start = curve.start
    suspects = np.zeros(len(start), dtype=bool)
    if not _never_narrows(start):
        gaps = np.diff(start)
        suspects[:-1] = gaps > np.append(np.minimum.accumulate(gaps[::-1])[::-1][1:], gaps[-2:][0] * (len(gaps) > 1))
    if start[0] == 0 and width[0] >= 5 and len(start) > 2:
        # Infants alone are far fewer than a group of young children, and die at a far higher rate.
        if curve.exposure is not None and np.ptp(curve.exposure) > 0:
            suspects[0] |= curve.exposure[0] / width[0] < 0.35 * curve.exposure[1] / width[1]
        else:
            suspects[0] |= curve.rate[0] > 25 * curve.rate[1] > 0
    if not suspects.any():
        return ""
    spans = listing(f"{a:g}-{a + n - 1:g}" for a, n in zip(start[suspects], width[suspects], strict=True))
    return (
        f"Each age is taken to reach to the next, so one rate stands for all of {spans}. If rows are missing there, "
        "the table is wrong: fill them in. If not, say so with `age_width`."
    )
