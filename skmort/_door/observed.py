"""The age groups of rows that come with deaths of their own."""

import numpy as np

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import collect_warnings, listing, warn
from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View
from skmort._input.groups import distinct_groups, resolve_ages, unclear_end
from skmort._input.last_group import VERY_OLD
from skmort._input.table import rows_by_code
from skmort._input.target import Target

_FEWEST_DEATHS = 3
_OLD = 75
_STANDS_OUT = 1.1  # 90+ has about 1.2 times the rate of 90-94, and younger open groups more
_MATERIAL = 0.05  # the share of all deaths from which a doubt about the last age is worth a warning


def observed_groups(view: View, target: Target, rate: Rate = Rate.CENTRAL) -> AgeGroups | None:
    """Read the rows as `fit` would, but as the model's groups if they all start one. None if they have no age."""
    if view.roles.age is None or (view.has_features and view.table.names is None):  # such a column may be anything
        return None
    age, stated = view.age, view.stated.width
    _warn_of_mid_year_ages(view)
    if not np.isnan(stated).any():
        return view.stated
    read = resolve_ages(age, stated, target, rate, view.population, view.periods.middle, even_steps_are_groups=False)
    ages, own, width, doubt = np.unique(age[target.used]), view.fitted_width, read.width, read.doubt
    is_last = age == ages[-1]
    if not np.isnan(own[target.used]).any():
        codes, options = view.fitted
        ends_here = np.array([fitted is not None and fitted.groups.start[-1] == ages[-1] for fitted in options])[codes]
        is_cut_short = len(ages) >= 6 and ages[-1] - ages[-2] == 1 and ages[-1] < VERY_OLD and not doubt
        width = np.where(is_last & ends_here & (width > 1), own, np.fmax(own, width))
        width = np.where(is_last & is_cut_short, read.width, width)
        if 1 < len(ages) < 4 and ages[-1] >= _OLD and (own[is_last] > 1).all() and _stands_out(view, target, is_last):
            doubt = unclear_end(ages[-1], "closed")
        doubt = "" if ends_here[is_last].all() else doubt

    groups = AgeGroups(age, np.where(np.isnan(stated), width, stated))
    oldest = np.zeros(view.population.max() + 1)
    np.maximum.at(oldest, view.population, age * target.used)
    if doubt and target.deaths[age == oldest[view.population]].sum() > _MATERIAL * target.deaths.sum():
        warn(doubt)
    elif np.isnan(stated).all() and any(view.fitted[1]):
        _warn_of_long_steps(groups.take(target.used), view.population[target.used], target.deaths[target.used])
    return groups


def _warn_of_mid_year_ages(view: View) -> None:
    if not (view.age % 1 == 0.5).all() or not (view.is_curve or view.has_features):
        return
    if any(own and (own.groups.start % 1 == 0).all() for own in view.fitted[1]):
        warn(
            f"The model was fitted on whole ages, and takes the ages {listing(np.unique(view.age), 3)} for the starts "
            "of their rows. If they are the middles, expected deaths are too many: give the first ages."
        )


def _stands_out(view: View, target: Target, is_last: Bools) -> bool:
    """Too few groups show no curve of their own, so the last one's deaths are held against the model's."""
    used = np.flatnonzero(target.used)
    expected = collect_warnings(Question, view, Use.PREDICT, used)[0].rates * target.exposure[used]
    others, last = quotient(np.bincount(is_last[used], target.deaths[used]), np.bincount(is_last[used], expected))
    return bool(last > _STANDS_OUT * others)


def _warn_of_long_steps(rows: AgeGroups, population: Ints, deaths: Floats) -> None:
    """Ages that lie further apart than their groups are wide may start wider groups, unless they are a few people's."""
    for _, own in rows_by_code(population):
        groups = distinct_groups(rows.take(own))[0]
        steps, is_round = np.diff(groups.start), (groups.start[groups.start > 1] % 5 == 0).all()
        could_be_groups = deaths[own].sum() >= _FEWEST_DEATHS * len(groups) or (is_round and len(groups) > 2)
        if could_be_groups and len(steps) and np.mean(steps >= np.maximum(groups.width[:-1] + 1, 5)) >= 0.5:
            reading = "single years" if np.median(groups.width) == 1 else f"the groups {listing(groups.labels(), 3)}"
            warn(f"The ages {listing(groups.start, 4)} are taken as {reading}. If they start others, add `age_width`.")
            return
