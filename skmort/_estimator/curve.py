"""What models of a curve over age share. Unlike a forecaster, a curve has a rate for any age group."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import OLDEST_AGE, AgeGroups, Periods, Rate
from skmort._core.messages import listing, warn
from skmort._core.typing import Floats
from skmort._door.wrapped import age_shift
from skmort._estimator.base import MortalityRegressor
from skmort._input.features import distinct_periods
from skmort._input.groups import Spacing, groups_of_rows, spacing_of
from skmort._input.meaning import Meaning
from skmort._input.panel import whole_if_possible
from skmort._input.roles import Columns, Roles
from skmort._input.table import Table
from skmort._input.target import Target, check_units, settle_noise


class CurveRegressor(MortalityRegressor):
    age_width: Any

    def _describe(self, table: Table, roles: Roles, target: Target, rate: Rate) -> tuple[Floats, Floats, Target]:
        """Decide what the rows mean. Give their ages and widths, and `y` with its noise settled."""
        age, width = roles.ages(table)
        check_units(target, age if rate is Rate.CENTRAL else None)
        target, used = settle_noise(target, age), target.used
        width = np.where(np.isnan(width), 1.0, width) if self.age_width is None else width
        groups = groups_of_rows(age[used], width[used], target.take(used), rate, even_steps_are_groups=False)
        if groups is None:  # tables in different groupings, which span these single ages between them
            width = np.where(np.isnan(width), 1.0, width)
            last = np.where(np.isinf(width), np.maximum(age, OLDEST_AGE), age + width - 1)[used].max()
            groups = AgeGroups.single(np.arange(age[used].min(), last + 0.5))
        own = np.searchsorted(groups.start, age).clip(max=len(groups) - 1)
        _warn_of_doubts(groups)

        periods = None if roles.year is None else distinct_periods(roles.periods(table).take(used))[0]
        columns = Columns.of(table, roles, self.age_width, getattr(self, "year_width", None) if periods else None)
        self._meaning = Meaning(
            rate, target.noise, columns, [groups], periods=periods, is_curve=True, is_one_curve=True
        )
        return age, np.where(np.isnan(width), groups.width[own], width), target

    def _record_span(self, first: float, last: float) -> None:
        """Set `ages_`: the single ages over which a life table may trust the curve."""
        self.ages_ = _single_ages(first, last).copy()

    def _age_groups(self, table: Table, ages: Floats) -> list[AgeGroups | None]:
        shift = age_shift(self._roles_in(table).ages(table)[0], ages)
        fitted, spanned = self._meaning.ages[0], self.ages_.index.to_numpy(dtype=float)
        below, above = spanned[spanned < fitted.start[0]], spanned[spanned >= fitted.end.max()]
        widths = np.concatenate([np.ones(len(below)), fitted.width, np.ones(len(above))])
        span = replace(fitted, start=np.concatenate([below, fitted.start, above]), width=widths)
        return [None if shift is None else span.shifted(-shift)] * table.n_rows

    def _roles_in(self, table: Table) -> Roles:
        columns = self._meaning.columns
        had_more = columns.names is not None or columns.roles.age_width is not None
        only_ages = table.names is None and len(table.columns) == 1 and had_more and columns.roles.year is None
        return Roles(0) if only_ages else columns.roles_in(table, type(self).__name__)

    def _read_rows(self, table: Table) -> tuple[Floats, Floats]:
        """Ages and widths. Rows without a width are single ages, unless `fit` took just such rows for groups."""
        (age, width), groups = self._roles_in(table).ages(table), self._meaning.ages[0]
        if not groups.stated:
            return age, np.where(np.isnan(width), groups.widths_at(age), width)
        if np.isnan(width).all() and np.median(groups.width) > 1 and np.array_equal(np.unique(age), groups.start):
            warn(
                "X has the first ages of the fitted groups but no widths, so the rates are those of single ages. "
                "Add the column `age_width`: the groups' widths for their rates, or 1 for these."
            )
        return age, np.where(np.isnan(width), 1.0, width)

    def _read_periods(self, table: Table) -> Periods:
        return self._meaning.place(self._roles_in(table).periods(table))


@lru_cache(maxsize=16)
def _single_ages(first: float, last: float) -> pd.Series:
    return pd.Series(1.0, pd.Index(whole_if_possible(np.arange(first, last + 0.5)), name="age"), name="age_width")


def _warn_of_doubts(groups: AgeGroups) -> None:
    gaps = np.diff(groups.start)
    if groups.doubt:
        warn(groups.doubt)
    elif groups.stated or len(groups) < 3 or (groups.width > 1).any() or gaps.min() < 5:
        return
    elif spacing_of(groups.start) is Spacing.EVEN or (gaps % 5 == 0).all():
        warn(
            f"The ages {listing(groups.start, 3)} are taken as single ones. If they start age groups, the rates come "
            "out too high: add the column `age_width`. If not, set age_width=None."
        )
