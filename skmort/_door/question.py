"""The door: rates, paths and intervals for any cells, from any fitted model, in the kind of rate asked."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from skmort._core.cells import OLDEST_AGE, AgeGroups, Rate
from skmort._core.messages import check_whole_number, collect_warnings, listing, warn, warn_once
from skmort._core.noise import ONE_DEVIATION, WITHOUT_NOISE, quotient, rate_interval
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.probes import takes_notice_of_widths
from skmort._door.regroup import Wanted, from_additive, groups_to_ask, holds_the_rest, regroup, to_additive
from skmort._door.scope import Use, check_scope
from skmort._door.undeclared import warn_of_undeclared_groups
from skmort._door.view import View
from skmort._door.wrapped import own_interval, shock_excess, simulate
from skmort._door.years import warn_of_a_certain_trend
from skmort._input.groups import Spacing, spacing_of
from skmort._input.last_group import VERY_OLD
from skmort._input.meaning import FittedAges, Regrouping, Years
from skmort._input.table import Table, first_rows, joint_codes, rows_by_code, stack_tables

_RATES_AT_ONCE = 5_000_000
_PATHS_FOR_A_SPREAD = 1000


class Question:
    """Some cells, put to a model. It is asked only about its own age groups, from which any others are made up.

    Parameters
    ----------
    view : View
    use : Use
        What the rates are for, which decides what the model must know of their populations and years.
    rows : array, optional
        For each cell, a row of the view that gives its population and period. By default all rows.
    groups : AgeGroups, optional
        Each cell's ages. By default the rows go to the model as they are.
    years : array, optional
        Single years, in place of the rows' periods.
    kind : Rate, optional
        By default the model's own.
    exposure : array, optional
        The person-years on which the rates will be used.
    """

    def __init__(
        self,
        view: View,
        use: Use,
        rows: Ints | None = None,
        groups: AgeGroups | None = None,
        years: Floats | None = None,
        kind: Rate | None = None,
        exposure: Floats | None = None,
    ) -> None:
        rows = np.arange(view.table.n_rows) if rows is None else rows
        self.view, self.kind, self._use = view, kind or view.rate, use
        self._year = view.periods.middle[rows] if years is None else years
        self._has_own_years = years is not None

        # To a model of features each row is a unit of its own, such as a month or an area, even where two look alike.
        self.cell: Ints = np.arange(len(rows))  # by row
        if groups is not None and not view.has_features:
            self.cell = joint_codes([self._tables(rows, self._year), groups.start, groups.width])
        first = first_rows(self.cell)
        self._rows, self._year = rows[first], self._year[first]
        self._groups = None if groups is None else groups.take(first)
        self._is_own = self._find_own_groups()

        self._asked = self._make_rows(np.flatnonzero(self._is_own))
        self._weights: Any = None
        if self._is_own.all():
            self._predicted = self._predict(self._asked)
        else:
            yearly = None if exposure is None else exposure / view.periods.width[rows]
            by_cell = None if yearly is None else np.bincount(self.cell, yearly) / np.bincount(self.cell)
            warn_once(self._make_up, by_cell)
        check_scope(view, use, self._year, follows_cohorts=self._has_own_years)
        if use is not Use.PREDICT and (groups is None or not all(view.fitted[1])):
            warn_of_undeclared_groups(view)

    @property
    def is_direct(self) -> bool:
        """Whether every cell is one of the model's own."""
        return self._weights is None

    @cached_property
    def cell_rates(self) -> Floats:
        return self._from_own(self._predicted[None])[0]

    @property
    def rates(self) -> Floats:
        return self.cell_rates[self.cell]

    @property
    def rates_without_shocks(self) -> Floats:
        excess = shock_excess(self.view.model, self.view.for_model(self._asked))
        return self._from_own((self._predicted * np.exp(-excess))[None])[0][self.cell]

    def paths(self, n_paths: int, random_state: Any, size: int = 0) -> Iterator[Floats]:
        """True rates by (path, distinct `cell`), a few paths at a time. The caller makes `size` numbers of each."""
        if self._use is not Use.PREDICT:
            warn_of_a_certain_trend(self.view, self._year)
        return map(self._from_own, self._own_paths(n_paths, random_state, size))

    def interval(self, level: float, exposure: Floats | None, kind: str) -> Floats:
        """Limits (row, side), as `predict_interval` gives them."""
        is_own, limits = self._is_own[self.cell], np.empty((len(self.cell), 2))
        if is_own.any():
            rows = self.view.for_model(self._make_rows(self.cell[is_own]))
            own_exposure = None if exposure is None else exposure[is_own]
            limits[is_own] = own_interval(self.view.model, rows, level, own_exposure, kind)
        if not is_own.all():
            variance, lives = self.log_variance(kind), None
            # A model of rates alone has learnt their scatter, unless it is a fixed table.
            if kind == "prediction" and (self.view.knows_exposure or variance.max() < 1e-10):
                is_assumed = exposure is None and getattr(self.view.meaning, "assumes_exposure", True)
                lives = self._usual_exposure() if is_assumed else exposure
            limits[~is_own] = rate_interval(self.rates, variance, level, lives, self.kind)[~is_own]
        return limits

    def log_variance(self, kind: str) -> Floats:
        """Of each row's log rate: the true one for a "prediction", and the model's mean for "confidence"."""
        rows = self.view.for_model(self._asked)
        upper = own_interval(self.view.model, rows, ONE_DEVIATION, WITHOUT_NOISE, kind)[:, 1]
        spread = np.log(quotient(self._from_own(upper[None])[0], self.cell_rates, 1.0))
        if self._weights is not None and np.diff(self._weights.indptr).max() > 1 and not self.view.has_features:
            # That was for errors that move in step, as the misfit of features does. The paths show how far they cancel.
            own: Floats = np.vstack(collect_warnings(list, self._own_paths(_PATHS_FOR_A_SPREAD, 0))[0])
            in_step = self._from_own((self._predicted + own.std(axis=0))[None])[0] - self.cell_rates
            spread = spread * np.minimum(quotient(self._from_own(own).std(axis=0), in_step, 1.0), 1)
        return spread[self.cell] ** 2

    def _usual_exposure(self) -> Floats | None:
        """The model's own, in the nearest fitted year."""
        (codes, options), result = self.view.fitted, np.zeros(len(self._rows))
        assert self._groups is not None
        for code, cells in rows_by_code(codes[self._rows]):
            if (fitted := options[code]) is None or fitted.exposure is None:
                return None
            years = np.zeros(1) if fitted.years is None else fitted.years
            column = np.abs(self._year[cells, None] - years).argmin(axis=1)
            own, wanted = fitted.groups, self._groups.take(cells)
            end = np.where(own.is_open, 2 * own.middle - own.start + 1, own.end)
            overlap = np.minimum(end, wanted.end[:, None]) - np.maximum(own.start, wanted.start[:, None])
            result[cells] = (overlap.clip(min=0) / (end - own.start) * fitted.exposure[:, column].T).sum(axis=1)
        return np.maximum(result * self._year_width, 1)[self.cell]

    @property
    def _year_width(self) -> Floats | float:
        return 1.0 if self._has_own_years else self.view.periods.width[self._rows]

    def _tables(self, rows: Ints, year: Floats) -> Ints:
        """A code that is the same for cells that differ only in age."""
        width = np.zeros(len(rows)) if self._has_own_years else self.view.periods.width[rows]
        return joint_codes([self.view.context[rows], self.view.fitted[0][rows], year, width])

    def _find_own_groups(self) -> Bools:
        """The cells about which the model itself can be asked."""
        view, groups, is_own = self.view, self._groups, np.ones(len(self._rows), dtype=bool)
        if groups is None:
            return is_own
        codes, options = view.fitted
        for code, cells in rows_by_code(codes[self._rows]):
            is_own[cells] = is_own_group(view, options[code], groups.take(cells), self._use)
        if view.is_curve and not is_own.all() and not view.passes_widths:
            is_own &= groups.width == 1  # among single ages, a group would pass for one
        if view.rate is Rate.WHOLE_GROUP and self.kind is not Rate.WHOLE_GROUP:
            is_own &= groups.width == 1
        if not is_own.all() and view.needs_own_rows:
            warn_of_own_rows(groups.take(~is_own))
            is_own[:] = True
        return is_own

    def _make_rows(self, cells: Ints, groups: AgeGroups | None = None) -> Table:
        if groups is None and self._groups is not None:
            groups = self._groups.take(cells)
        return self.view.make_rows(self._rows[cells], groups, self._year[cells] if self._has_own_years else None)

    def _predict(self, rows: Table) -> Floats:
        rates = np.asarray(self.view.model.predict(self.view.for_model(rows)), dtype=float)
        if rates.shape != (rows.n_rows,) or not (np.isfinite(rates) & (rates >= 0)).all():
            raise ValueError("The model must predict positive rates. Wrap a plain regressor in RateRegressor.")
        return rates

    def _make_up(self, exposure: Floats | None) -> None:
        """Predict whole tables, and work out from them which of their cells make up each of the others."""
        view, others = self.view, np.flatnonzero(~self._is_own)
        assert view.meaning is not None and self._groups is not None
        codes, options = view.fitted
        blocks, parts = [], [self._asked]
        for code, own in rows_by_code(codes[self._rows[others]]):
            fitted, cells = options[code], others[own]
            assert fitted is not None
            table = self._tables(self._rows[cells], self._year[cells])
            wanted = Wanted(self._groups.take(cells), table, self._year[cells], None)
            wanted = wanted if exposure is None else replace(wanted, exposure=exposure[cells])
            groups, is_fitted = groups_to_ask(fitted.groups, wanted.groups, view.is_curve)
            templates = cells[first_rows(table)]
            tiled = groups.take(np.tile(np.arange(len(groups)), len(templates)))
            parts.append(self._make_rows(np.repeat(templates, len(groups)), tiled))
            blocks.append((cells, fitted, groups, is_fitted, wanted))
        asked = stack_tables(parts)
        predicted, done = self._predict(asked), self._asked.n_rows

        entries: list[Any] = [(np.ones(done), np.flatnonzero(self._is_own), np.arange(done))]
        self._power = np.ones(len(self._rows))
        settings = {
            "is_flat": view.meaning.regrouping is Regrouping.FLAT and self._use is Use.PREDICT,
            "has_years": view.meaning.years is not Years.NONE,
        }
        for (cells, fitted, groups, is_fitted, wanted), rows in zip(blocks, parts[1:], strict=True):
            values = predicted[done : done + rows.n_rows].reshape(-1, len(groups))
            made = regroup(fitted, groups, is_fitted, values, wanted, (view.rate, self.kind), **settings)
            entries.append((made.weight, cells[made.cell], done + wanted.table[made.cell] * len(groups) + made.group))
            self._power[cells] = made.power
            done += rows.n_rows
        weight, cell, column = map(np.concatenate, zip(*entries, strict=True))
        needed, column = np.unique(column, return_inverse=True)
        self._asked, self._predicted = asked.take(needed), predicted[needed]
        self._weights = sparse.csr_array((weight, (cell, column)), (len(self._rows), len(needed)))

    def _from_own(self, values: Floats) -> Floats:
        """From the model's rates (path, asked row) to the cells'."""
        rate = self.view.rate
        if self._weights is None:
            return values if self.kind is rate else from_additive(to_additive(values, rate, self.kind), self.kind)
        sums = (self._weights @ to_additive(values, rate, self.kind).T).T
        if (steep := self._power != 1).any():
            point = (self._weights @ to_additive(self._predicted, rate, self.kind))[steep]
            sums[:, steep] = point * quotient(sums[:, steep], point) ** self._power[steep]
        result = from_additive(sums, self.kind)
        if self.kind is Rate.WHOLE_GROUP and self._groups is not None:
            result[:, self._groups.is_open & ~self._is_own] = 1
        if self.kind is rate:  # to the last digit
            result[:, self._is_own] = values[:, : self._is_own.sum()]
        return result

    def _own_paths(self, n_paths: int, random_state: Any, size: int = 0) -> Iterator[Floats]:
        check_whole_number("n_paths", n_paths, 1)
        model, rows, random = self.view.model, self.view.for_model(self._asked), check_random_state(random_state)
        step = max(_RATES_AT_ONCE // max(size, self._asked.n_rows, len(self._rows)), 10)
        yield simulate(model, rows, min(step, n_paths), random)
        for done in range(step, n_paths, step):  # any warnings were raised above
            yield collect_warnings(simulate, model, rows, min(step, n_paths - done), random)[0]


def is_own_group(view: View, fitted: FittedAges | None, wanted: AgeGroups, use: Use) -> Bools:
    """Whether the model itself has a rate for each of some groups of one population, or can say that it has none."""
    meaning = view.meaning
    if fitted is None:
        # At a Pipeline's scale of age, a model that places its groups does so wrongly.
        if meaning is not None and meaning.places_groups and meaning.ages:
            return np.isin(wanted.width, meaning.ages[0].groups.width)
        knows_groups = view.table.holds_labels(view.roles.axes[0]) or takes_notice_of_widths(view)
        return (wanted.width == 1) | (wanted.is_open & (wanted.start >= VERY_OLD)) | knows_groups
    own, holder = fitted.groups, fitted.groups.containing(wanted.start)
    is_inside = (holder >= 0) & (own.width[holder] > 1) & (not view.is_curve and not view.splits_groups)
    is_own = (own.width_at(wanted.start) == wanted.width) | ((wanted.width == 1) & ~is_inside)
    is_own |= view.splits_groups & (wanted.start >= OLDEST_AGE) & own.spans_generations[-1]
    if not own.stated and meaning is not None and not view.is_curve:
        # A width that was only guessed gives way to the row's: between ages at uneven steps, and at a very old end.
        starts_one = own.start[holder] == wanted.start
        is_uneven = own.holes.any() and spacing_of(own.start) is Spacing.UNEVEN
        if use is Use.PREDICT and (is_uneven or meaning.regrouping is Regrouping.LENIENT):
            is_own |= starts_one & (wanted.width <= np.diff(own.start, append=np.inf)[holder])
        if own.start[-1] >= VERY_OLD and (fitted.exposure is None or holds_the_rest(fitted)):
            is_own |= (wanted.start == own.start[-1]) & wanted.is_open
    if not view.has_features or meaning is None or meaning.places_groups:
        return is_own
    # Beyond its groups, a line through their first ages gives further groups of that width, and no single ages.
    usual = np.median(own.width)
    is_beyond = (holder < 0) & ~wanted.is_open & (1 < usual < np.inf)
    if (is_beyond & (wanted.width != usual)).any():
        warn_of_own_rows(wanted.take(is_beyond & (wanted.width != usual)))
    return is_own | is_beyond


def warn_of_own_rows(groups: AgeGroups) -> None:
    warn(
        f"The model may not have been fitted on the age groups {listing(groups.labels(), 3)}, and cannot be asked "
        "about the ages in them. So the rows go to it as they are. Give it the raw age, and compute any features of "
        "the age inside a Pipeline that ends in a skmort estimator."
    )
