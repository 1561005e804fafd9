"""From a model's own age groups to any others: split them into single ages, and add those up."""

from dataclasses import dataclass

import numpy as np

from skmort._core.cells import AS_GOOD_AS_OPEN, AgeGroups, Rate, m_from_q, members_of_open_group, q_from_m
from skmort._core.messages import listing, warn
from skmort._core.noise import quotient
from skmort._core.single_ages import log_years_lived, members_of, split
from skmort._core.survival import YOUNGEST_SAFE_END, YOUNGEST_SAFE_OPEN, central_rates, close
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.meaning import FittedAges

# The people inside a group may lean toward its young or old end. A lean is the change of their log number by year of
# age, against what is assumed. It moves the group's log rate by the lean times the years by which its deaths are
# older than its people.
_UNKNOWN_LEAN = 0.02
_LEAN_PER_YEAR_AWAY = 0.002
_MATTERS = 0.06  # of a rate; at an unknown lean, 85+ stays below this and 75+ does not
_GROWN_UP = 20


@dataclass(frozen=True)
class Wanted:
    """Cells that are to be made up from some tables of a model's rates."""

    groups: AgeGroups
    table: Ints
    year: Floats
    exposure: Floats | None  # the user's own in a year, which shows whether these are the model's people


@dataclass(frozen=True)
class Parts:
    """Each wanted cell as a weighted sum over the groups of its table, on the scale of `to_additive`."""

    cell: Ints
    group: Ints
    weight: Floats
    power: Floats  # by cell: how many times as far its log rate moves on a path as that sum's


def to_additive(values: Floats, rate: Rate, kind: Rate) -> Floats:
    """A model's rates on the scale on which cells of this `kind` add up: central rates, or hazards."""
    if kind is Rate.WHOLE_GROUP:
        return -np.log1p(-np.minimum(values, 1 - 1e-15))
    return values if rate is Rate.CENTRAL else m_from_q(values)


def from_additive(values: Floats, kind: Rate) -> Floats:
    if kind is Rate.WHOLE_GROUP:
        return -np.expm1(-values)
    return values if kind is Rate.CENTRAL else q_from_m(values)


def groups_to_ask(fitted: AgeGroups, wanted: AgeGroups, is_curve: bool) -> tuple[AgeGroups, Bools]:
    """A table from which the wanted groups can be made, and which of its groups are `fitted` ones.

    The others are single ages, which a model may well refuse. A curve is asked at single ages alone.
    """
    ages = np.unique(members_of(wanted)[1])
    if is_curve:
        ages = np.union1d(members_of(fitted)[1], ages)
        return AgeGroups.single(ages), np.ones(len(ages), dtype=bool)
    end = fitted.end.max()
    if end > YOUNGEST_SAFE_END or fitted.ends:  # an open group goes on by the closing
        ages = np.union1d(ages[ages < end], members_of(wanted.take(~wanted.is_open))[1])
    outside = ages[fitted.containing(ages) < 0]
    start, width = np.append(fitted.start, outside), np.append(fitted.width, np.ones(len(outside)))
    order = np.argsort(start, kind="stable")
    return AgeGroups(start[order], width[order]), order < len(fitted)


def regroup(
    fitted: FittedAges,
    table: AgeGroups,
    is_fitted: Bools,
    values: Floats,
    wanted: Wanted,
    rates: tuple[Rate, Rate],
    *,
    is_flat: bool,
    has_years: bool,
) -> Parts:
    """`values` are by (table, group). `rates` holds their kind, and the kind that is wanted."""
    rate, kind = rates
    is_whole = rate is Rate.WHOLE_GROUP
    m = central_rates(table, values, rate, None) if is_whole else to_additive(values, rate, Rate.CENTRAL)
    source, ages = members_of(table)
    single = m[:, source] if is_flat else split(table, m, is_fitted)
    n_own = len(ages)
    if wanted.groups.is_open.any() and not table.is_open[-1] and not fitted.groups.ends:
        ages, source, single = _closed(ages, source, single, np.flatnonzero(is_fitted[source]))

    cell, member_age = members_of(wanted.groups)
    member = (np.searchsorted(ages, member_age + 1e-9) - 1).clip(min=0)
    kept = _within_reach(fitted, wanted.groups.take(cell), member_age, is_flat)
    cell, member = cell[kept], member[kept]
    own, group = wanted.table[cell], source[member]
    starts = np.flatnonzero(np.diff(cell, prepend=-1))

    log_people, lean = _people(fitted, ages, single, wanted, cell, member, has_years)
    people = np.exp(log_people - np.logaddexp.reduceat(log_people, starts)[cell])
    deaths = quotient(people * single[own, member], np.bincount(cell, people * single[own, member])[cell])
    additive = to_additive(values, rate, kind)[own, group]
    if kind is not Rate.WHOLE_GROUP:
        weight = quotient(people * single[own, member], additive)
        lead = np.abs(np.bincount(cell, (deaths - people) * ages[member])) * (np.bincount(cell, deaths) > 0)
        spans_groups = np.maximum.reduceat(group, starts) > np.minimum.reduceat(group, starts)
        _warn(wanted.groups, spans_groups & (lead * lean > _MATTERS), _DEPENDS_ON_PEOPLE)
    else:  # a closed group's ages share its hazard
        total = np.add.reduceat(single[:, :n_own], np.flatnonzero(np.diff(source[:n_own], prepend=-1)), axis=1)
        weight = quotient(single[own, member], np.where(table.is_open[group], additive, total[own, group]))
    _warn(wanted.groups, np.bincount(cell, deaths * (member >= n_own)) > 1 / 3, _RESTS_ON_CLOSING)

    if fitted.groups.doubt and (group == len(table) - 1).any():
        warn(fitted.groups.doubt)

    whole, part = table.take(group), wanted.groups.take(cell)
    is_cut = (part.start > whole.start) | (part.end < whole.end)
    is_rough = _has_no_usual_shape(table)[group]
    _warn(wanted.groups, np.bincount(cell, deaths * (is_cut & is_rough)) > 0.1, _RESTS_ON_SHAPE)
    power = np.ones(len(starts))
    if table.spans_generations[-1] and not is_flat:  # higher rates also make an open group younger
        power[wanted.groups.start >= table.start[-1]] = 1 / members_of_open_group(table.start[-1])[2].sum()
    return Parts(cell, group, weight, power)


def _has_no_usual_shape(table: AgeGroups) -> Bools:
    """The groups whose split, in real tables, typically misses some single age by more than a tenth."""
    start, width = table.start, table.width
    has_infants = (start == 0) & (width > 1)
    is_too_wide = width > np.where(start < _GROWN_UP, 5, 10)
    # Rates leap in the late teens, and only the group before them shows from where.
    opens_in_the_teens = (start == start[0]) & (start > 10) & (start < _GROWN_UP) & (width > 1)
    return np.where(table.is_open, start < YOUNGEST_SAFE_OPEN, has_infants | is_too_wide | opens_in_the_teens)


def _closed(ages: Floats, source: Ints, single: Floats, fitted: Ints) -> tuple[Floats, Ints, Floats]:
    """Go on to the oldest age, from the `fitted` single ages. The new ages move with the last of those."""
    whole, rates = close(AgeGroups.single(ages[fitted]), np.maximum(single[:, fitted], 1e-12), "kannisto")
    added = whole.start > ages[-1]
    sources = np.append(source, np.full(added.sum(), source[fitted[-1]]))
    return np.append(ages, whole.start[added]), sources, np.hstack([single, rates[:, added]])


def holds_the_rest(fitted: FittedAges) -> bool:
    """Whether a very old last age, which was taken for a single one, has the people of all older ages too."""
    groups = fitted.groups
    if fitted.exposure is None or groups.stated or not AS_GOOD_AS_OPEN <= groups.end[-1] < np.inf:
        return False
    return bool(fitted.exposure[-1].sum() > 0.85 * fitted.exposure[-2:][0].sum())  # a single age has about 0.65


def _within_reach(fitted: FittedAges, group: AgeGroups, age: Floats, is_flat: bool) -> Bools:
    """An open group stops where the table does, if nobody is left beyond that."""
    own = fitted.groups
    stops = own.ends or holds_the_rest(fitted) or (is_flat and own.end.max() >= AS_GOOD_AS_OPEN)
    return ~(stops & group.is_open & (age >= own.end.max()) & (age > group.start))


def _people(
    fitted: FittedAges, ages: Floats, single: Floats, wanted: Wanted, cell: Ints, member: Ints, has_years: bool
) -> tuple[Floats, Floats]:
    """The log of each member's person-years, up to a factor; and for each cell, the lean that they may be off by.

    They are the survivors, times the size of their cohort where the model's exposure shows that.
    """
    lived, lean = log_years_lived(np.log(np.maximum(single, 1e-300))), np.full(len(wanted.year), _UNKNOWN_LEAN)
    own, groups = wanted.table[cell], fitted.groups
    if fitted.exposure is None:
        return lived[own, member], lean

    year = np.zeros(len(single))
    year[wanted.table] = wanted.year
    column, away = np.zeros(len(single), dtype=np.intp), np.zeros(len(single))
    if fitted.years is not None:
        column = np.abs(year[:, None] - fitted.years).argmin(axis=1)
        away = np.round(year - year.clip(fitted.years[0], fitted.years[-1])) * has_years
    holder = groups.containing(ages)
    survivors = np.exp(lived) @ (holder[:, None] == np.arange(len(groups)))
    size = quotient(fitted.exposure[:, column].T, survivors)
    log_size = np.array([_filled_in(row) for row in size])
    # In later years the cohorts have moved up the ages.
    cohort = (np.searchsorted(groups.start, ages[member] - away[own] + 1e-9) - 1).clip(min=0)
    if holds_the_rest(fitted):
        cohort = np.where(holder[member] == len(groups) - 1, len(groups) - 1, cohort)
    log_people = lived[own, member] + log_size[own, cohort]

    lean = _LEAN_PER_YEAR_AWAY * np.abs(away[wanted.table])
    if wanted.exposure is not None:
        lean = lean + np.abs(np.log(wanted.exposure / np.bincount(cell, np.exp(log_people)))) / 10
    return log_people, np.minimum(lean, _UNKNOWN_LEAN)


def _filled_in(size: Floats) -> Floats:
    """The logs of cohorts' sizes, with those of their neighbours where they are not known."""
    known = np.flatnonzero(size > 0)
    return np.interp(np.arange(len(size)), known, np.log(size[known])) if len(known) else np.zeros(len(size))


_DEPENDS_ON_PEOPLE = (
    "The rate for the ages {} depends much on how old the people in such a wide group are, and that had to be "
    "assumed. Give narrower groups, or fit the model on these."
)
_RESTS_ON_CLOSING = "The model's ages end too soon for {}, so that rate rests on how the table is closed."
_RESTS_ON_SHAPE = (
    "The ages {} are part of a group of the model's within which mortality changes greatly, so their rates rest on an "
    "assumed shape. Fit the model on narrower groups."
)


def _warn(groups: AgeGroups, concerned: Bools, message: str) -> None:
    if concerned.any():
        warn(message.format(listing(groups.take(concerned).labels(), 3)))
