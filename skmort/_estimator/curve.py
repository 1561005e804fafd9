"""What models of a curve over age share. Unlike a forecaster, a curve has a rate for any age group."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Periods, Rate, whole_if_possible
from skmort._core.messages import listing, warn
from skmort._core.single_ages import members_of
from skmort._core.survival import YOUNGEST_SAFE_OPEN
from skmort._core.typing import Floats
from skmort._door.wrapped import AgesByRow, as_given
from skmort._estimator.base import MortalityRegressor
from skmort._input.features import distinct_periods, pooled_columns, usual_roles, warn_of_mixed_ages
from skmort._input.groups import Spacing, resolve_ages, spacing_of, warn_of_yearly_q
from skmort._input.meaning import FittedAges, Meaning, Years, ages_by_population
from skmort._input.repeats import warn_of_shared_exposure
from skmort._input.roles import Columns, Roles
from skmort._input.table import Table, row_codes
from skmort._input.target import Target, check_units
from skmort._input.weights import settle_weights


class CurveRegressor(MortalityRegressor):
    age_width: Any
    weights: str
    _unit_of_weights_matters = True

    def _describe(self, table: Table, roles: Roles, target: Target, rate: Rate) -> tuple[Floats, Floats, Target]:
        """Decide what the rows mean. Give their ages and widths, and `y` with its noise settled."""
        table = table.with_lists_as_text()
        age, stated = roles.ages(table)
        check_units(target, age if rate is Rate.CENTRAL else None)
        target = settle_weights(target, table, roles, self.weights, moves_rates=self._unit_of_weights_matters)
        used = target.used
        stated = np.where(np.isnan(stated), 1.0, stated) if self.age_width is None else stated
        dated = roles if roles.year is not None or table.find("year") is None else usual_roles(table)
        every_period = dated.periods(table)
        pooled = pooled_columns(table, [*roles.axes, *roles.labels, *dated.axes], age)
        population = row_codes(table, [*roles.labels, *(table.require("X", name) for name in pooled)])
        rows = resolve_ages(age, stated, target, rate, population, every_period.middle, even_steps_are_groups=False)

        own_years = None if dated.year is None else every_period.take(used)
        everyone = np.zeros(used.sum(), dtype=np.intp)
        fitted = ages_by_population(rows.take(used), target.take(used), rate, everyone, own_years)[0]
        if (fitted.groups.end[:-1] > fitted.groups.start[1:] + 1e-9).any() or fitted.groups.doubt != rows.doubt:
            # Tables in different groupings span these single ages between them.
            last = members_of(rows.take(used))[1].max()
            fitted = FittedAges(AgeGroups.single(np.arange(age[used].min(), last + 0.5)))
        _warn_of_doubts(fitted.groups)
        if rate is Rate.WHOLE_GROUP:
            warn_of_yearly_q(stated, target)
        if target.has_counts and table.n_rows > len(fitted.groups):
            warn_of_shared_exposure(table, np.zeros(table.n_rows, dtype=np.intp), target)

        periods = None if dated.year is None else distinct_periods(every_period.take(used))[0]
        year_width = None if roles.year is None else getattr(self, "year_width", None)
        columns = Columns.of(table, roles, self.age_width, year_width)
        years = Years.NONE if roles.year is None else Years.OBSERVED
        self._meaning = Meaning(rate, target.noise, columns, [fitted], [()], periods, years, pooled, is_curve=True)
        return age, rows.width, target

    def _record_span(self, first: float, last: float) -> None:
        """Set `ages_`: the single ages over which a life table may trust the curve."""
        self.ages_ = _single_ages(first, last).copy()

    def _fitted_ages(self, table: Table, ages: Floats) -> AgesByRow:
        """The fitted groups, and any single ages beside them over which the curve is trusted."""
        fitted, spanned = self._meaning.ages[0], self.ages_.index.to_numpy(dtype=float)
        groups = fitted.groups
        below, above = spanned[spanned < groups.start[0]], spanned[spanned >= groups.end.max()]
        margins = (len(below), len(above))
        width = np.pad(groups.width, margins, constant_values=1)
        exposure = None if fitted.exposure is None else np.pad(fitted.exposure, (margins, (0, 0)))
        span = FittedAges(
            replace(groups, start=np.concatenate([below, groups.start, above]), width=width), exposure, fitted.years
        )
        return np.zeros(table.n_rows, dtype=np.intp), as_given([span], self._roles_in(table).ages(table)[0], ages)

    def _roles_in(self, table: Table) -> Roles:
        columns = self._meaning.columns
        had_more = columns.names is not None or columns.roles.age_width is not None
        only_ages = table.names is None and len(table.columns) == 1 and had_more and columns.roles.year is None
        return Roles(0) if only_ages else columns.roles_in(table, type(self).__name__)

    def _read_rows(self, table: Table) -> tuple[Floats, Floats]:
        """Ages and widths. Rows without a width are single ages, unless `fit` took just such rows for groups."""
        (age, width), groups = self._roles_in(table).ages(table), self._meaning.ages[0].groups
        own = groups.width_at(age)
        if self._meaning.rate is Rate.CENTRAL and groups.width[len(groups) // 2] == 1:  # else its fit did the same
            _warn_of_wide_groups(AgeGroups(age, width).take((width > 1) & (width != own)))
        if not groups.stated and (wide := np.isnan(width) & (own > 1)).any():
            if np.isnan(own).any():
                if not np.isin(age[wide] + 1, age).all():
                    warn_of_mixed_ages(age[wide], "single ages")
                return age, np.where(np.isnan(width), 1.0, width)
            if not np.isin(groups.end[np.isin(groups.start, age[wide])], [*age, groups.end[-1]]).all():
                warn_of_mixed_ages(age[wide], "those groups")
            return age, np.where(np.isnan(width), own, width)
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
    if groups.doubt and (groups.width > 1).any():  # one single age hardly moves a curve; life tables will ask
        warn(groups.doubt)
    elif groups.stated or len(groups) < 3 or (groups.width > 1).any() or gaps.min() < 5:
        return
    elif spacing_of(groups.start) is Spacing.EVEN or (gaps % 5 == 0).all():
        warn(
            f"The ages {listing(groups.start, 3)} are taken as single ones. If they start age groups, the rates come "
            "out too high: add the column `age_width`. If not, set age_width=None."
        )


def _warn_of_wide_groups(asked: AgeGroups) -> None:
    """A curve adds up a group by its survivors, and real people are mostly younger than those."""
    is_wide = np.where(asked.is_open, asked.start < YOUNGEST_SAFE_OPEN, (asked.width > 15) & (asked.end > 60))
    if is_wide.any():
        warn(
            f"The rate for the ages {listing(asked.take(is_wide).labels(), 3)} depends much on how old the people in "
            "such a wide group are, and that had to be assumed. Give narrower groups, or use actual_vs_expected."
        )
