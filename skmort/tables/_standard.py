"""A user's standard, which is a table or a model, as log rates at single ages."""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import OLDEST_AGE, AgeGroups, Rate
from skmort._core.messages import listing, warn, warn_once
from skmort._core.single_ages import members_of, split
from skmort._core.survival import central_rates, close
from skmort._core.typing import Floats, Ints
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._door.wrapped import describe, fit_with_weights, log_scaling, unwrap
from skmort._door.years import years_of
from skmort._input.axes import ages_in
from skmort._input.groups import settle_groups
from skmort._input.last_group import Curve
from skmort._input.meaning import Years
from skmort._input.table import (
    Table,
    as_numbers,
    as_table,
    first_rows,
    in_container_of,
    joint_codes,
    label_text,
    rows_by_code,
)
from skmort._input.target import Target

_BEYOND_BELIEF = 30  # times a typical modern table
_RATE_COLUMNS = {"rate": Rate.CENTRAL, "mx": Rate.CENTRAL, "qx": Rate.WHOLE_GROUP}


class KeepsStandard:
    """For an estimator with a `standard` or an `improvement`. A fitted one is data, so it stays fitted in a clone."""

    def _log_scaling(self: Any, table: Table) -> Floats:
        """That of a standard which is a projection."""
        if self._standard is None:
            return np.zeros(table.n_rows)
        view = self._standard.view(table)
        return np.zeros(table.n_rows) + log_scaling(view.model, view.for_model(view.table))

    def __sklearn_clone__(self: Any) -> Any:
        params = self.get_params(deep=False)
        is_kept = {name: name in ("standard", "improvement") and is_fitted(own) for name, own in params.items()}
        copy = type(self)(**{name: own if is_kept[name] else clone(own, safe=False) for name, own in params.items()})
        if requests := vars(self).get("_metadata_request"):
            copy._metadata_request = clone(requests, safe=False)
        return copy


def is_fitted(standard: Any) -> bool:
    try:
        with suppress(TypeError):  # a table, or anything with `predict`, will do
            check_is_fitted(standard)
    except NotFittedError:
        return False
    return True


@dataclass(frozen=True)
class Curves:
    """A standard's log rates by (curve, age), up to the oldest age, and the curve of each of some rows."""

    ages: Floats
    log_rates: Floats
    curve: Ints

    def at(self, age: Floats) -> Floats:
        """Each row's log rate at its age, which need not be whole."""
        place = np.clip(age - self.ages[0], 0, len(self.ages) - 1)
        below, above = (self.log_rates[self.curve, own.astype(np.intp)] for own in (np.floor(place), np.ceil(place)))
        return below + (above - below) * (place % 1)


@dataclass(frozen=True)
class StandardModel:
    """A model that is asked about each row's own population and year."""

    model: Any
    age: Any  # the name or position of that column; None for a regression that knows no ages
    defaults: dict[str, Any]  # for the columns that later rows may leave out
    names: list[str] | None  # of the columns in the fit, which later rows may give as a plain array

    def view(self, table: Table) -> View:
        if table.names is None and self.names is not None:
            table = replace(table, names=self.names if len(table.columns) == len(self.names) else [self.age])
        for name, value in self.defaults.items():
            table = table.with_column(name, value) if table.names and table.find(name) is None else table
        view = read_view(self.model, in_container_of(None, table))
        return view if view.roles.age is not None or self.age is None else read_view(self.model, view.source, self.age)

    def curves(self, table: Table) -> Curves:
        try:
            return warn_once(_ask_model, self.view(table))
        except ValueError as error:
            raise ValueError(f"The standard model cannot be asked about these rows: {error}") from error

    def errors(self, table: Table, groups: AgeGroups) -> Question | None:
        """A question whose paths and limits hold the standard's error in some rows; None if it has no paths."""
        view = self.view(table)
        if not hasattr(unwrap(self.model)[0], "simulate") or view.needs_own_rows:
            return None
        (codes, options), age = view.fitted, np.floor(groups.middle)
        for code, rows in rows_by_code(codes):  # beyond its ages, the standard moves with the nearest
            ages = members_of(options[code].groups)[1]  # type: ignore[union-attr]
            age[rows] = ages[np.searchsorted(ages, age[rows]).clip(max=len(ages) - 1)]
        return Question(view, Use.PREDICT, groups=AgeGroups.single(age), years=known_years(view), kind=view.rate)


def keep_or_fit(model: Any, table: Table, target: Target) -> Any:
    """A copy of a fitted model, or else a clone that is fitted on these rows."""
    if is_fitted(model):
        return deepcopy(model)
    return fit_with_weights(clone(model), in_container_of(None, table), *target.as_given())


def keep_standard(standard: Any, table: Table, target: Target, age: int | None) -> StandardModel:
    model = keep_or_fit(standard, table, target)
    if (meaning := describe(model)[0]) is not None and meaning.selection is not None:
        raise ValueError(
            "A select table cannot be a standard. Get ratios to it from actual_vs_expected; or use its ultimate rows, "
            "and give attained ages."
        )
    kept = StandardModel(model, table.label(age) if table.names and age is not None else age, {}, table.names)
    view = kept.view(table.take(np.flatnonzero(target.used)))
    constant = [i for i in view.inputs if len(pd.unique(view.table.columns[i])) == 1]
    defaults = {table.label(i): view.table.columns[i][0] for i in constant}
    if view.roles.year is not None:
        defaults[table.label(view.roles.year)] = float(np.sort(view.periods.middle)[view.table.n_rows // 2])
    return replace(kept, defaults=defaults)


def labels_seen(rows: View, positions: list[int]) -> dict[str, list[str]]:
    """In the columns that tell populations apart. A number that varies is a rating factor, and has no labels."""
    seen = {i: pd.unique(rows.table.columns[i]) for i in positions}
    return {
        rows.table.label(i): sorted(map(label_text, values))
        for i, values in seen.items()
        if i in rows.roles.labels or len(values) == 1
    }


def known_years(view: View) -> Floats | None:
    """A table by year has no rates beyond its years, so the nearest serves."""
    seen = None if view.meaning is None else view.meaning.periods
    if view.roles.year is None or seen is None or view.meaning.years is not Years.OBSERVED:  # type: ignore[union-attr]
        return None
    return view.periods.middle.clip(seen.middle[0], seen.middle[-1])


def _ask_model(view: View) -> Curves:
    if (years := known_years(view)) is not None:
        view = replace(view, table=view.make_rows(np.arange(view.table.n_rows), years=years))
    codes, options = view.fitted
    curve = joint_codes([codes, view.context, view.periods.middle * (years_of(view) is not Years.NONE)])
    rows = first_rows(curve)
    tables = []
    for code, own in rows_by_code(codes[rows]):
        fitted = options[code]
        if view.needs_own_rows or fitted is None:
            groups = AgeGroups.single(np.unique(view.age))
        elif view.is_curve:
            groups = AgeGroups.single(
                np.arange(min(fitted.groups.start[0], view.age.min()), members_of(fitted.groups)[1][-1] + 0.5)
            )
        else:
            groups = AgeGroups.single(members_of(fitted.groups)[1]) if view.splits_groups else fitted.groups
        tiled = groups.take(np.tile(np.arange(len(groups)), len(own)))
        values = Question(view, Use.PREDICT, np.repeat(rows[own], len(groups)), tiled).rates
        values = _without_zeros(groups, values.reshape(len(own), -1), view.age)
        ages, log_rates = _at_single_ages(groups, values, view.rate)
        if view.splits_groups and ages[-1] > groups.start[-1] and (groups.width == 1).all():
            log_rates[:, ages > groups.start[-1]] = _scaled_closing(view, rows[own], groups, values, ages)
        tables.append((own, ages, log_rates))
    ages = np.arange(max(own_ages[0] for _, own_ages, _ in tables), OLDEST_AGE + 0.5)
    log_rates = np.empty((len(rows), len(ages)))
    for own, own_ages, values in tables:
        log_rates[own] = [np.interp(ages, own_ages, row) for row in values]
    return Curves(ages, log_rates, curve)


def _scaled_closing(view: View, rows: Ints, groups: AgeGroups, values: Floats, ages: Floats) -> Floats:
    """The log rates beyond a projection's single ages. As in a life table, its base is closed first."""
    table = view.make_rows(np.repeat(rows, len(ages)), AgeGroups.single(np.tile(ages, len(rows))))
    scaling = (np.zeros(table.n_rows) + log_scaling(view.model, view.for_model(table))).reshape(len(rows), -1)
    base = np.where(values == 1, 1, values * np.exp(-scaling[:, np.searchsorted(ages, groups.start)]))
    base = base if view.rate is Rate.CENTRAL else np.minimum(base, 1)
    return (_at_single_ages(groups, base, view.rate)[1] + scaling)[:, ages > groups.start[-1]]


def _without_zeros(groups: AgeGroups, values: Floats, asked: Floats) -> Floats:
    """Crude rates by year have a few empty cells in childhood, which get the rates of the ages beside them."""
    if (values > 0).all() or not (values > 0).any(axis=1).all():
        return values
    if len(empty := np.intersect1d(groups.start[(values == 0).any(axis=0)], asked)):
        warn(f"The standard has no deaths at age {listing(empty)}, so its rates there are interpolated.")
    return np.exp([np.interp(groups.start, groups.start[row > 0], np.log(row[row > 0])) for row in values])


def read_standard_table(standard: Any) -> tuple[Floats, Floats]:
    """Ages, and the log rates of the one curve."""
    groups, values, rate = read_table_of_rates(standard)
    return _at_single_ages(groups, values[None], rate)


def _at_single_ages(groups: AgeGroups, values: Floats, rate: Rate) -> tuple[Floats, Floats]:
    """From rates (curve, group) to all ages up to the oldest, and their log rates."""
    if rate is not Rate.CENTRAL and (values > 1).any():
        raise ValueError("The standard's qx are above 1. If they are per 1,000, divide by that.")
    if (wrong := ~(values > 0).all(axis=0)).any():
        raise ValueError(
            "The standard must have a positive rate per person-year at every age, but has none at age "
            f"{listing(groups.start[wrong])}. Smooth it first."
        )
    usable = (rate is Rate.CENTRAL) | (values < 1).all(axis=0)  # a q of 1 tells no rate
    usable &= (rate is not Rate.WHOLE_GROUP) | ~groups.is_open
    if (usable & ~groups.is_open).sum() < 2:
        raise ValueError("The standard must have rates for at least two ages.")
    groups = groups.take(usable)
    m = central_rates(groups, values[:, usable], rate, None)
    if np.median(m / (5e-4 + special.expit(0.1 * (groups.middle - 108)))) > _BEYOND_BELIEF or np.median(m) > 1:
        raise ValueError(
            "The standard must have a positive rate per person-year at every age, but its rates are far too high. If "
            "they are per cent or per 1,000, divide by that."
        )
    if groups.doubt:
        warn(groups.doubt)
    whole, single = close(AgeGroups.single(members_of(groups)[1]), split(groups, m), "kannisto")
    ages = np.arange(whole.start[0], max(groups.start[-1], OLDEST_AGE) + 0.5)
    return ages, np.array([np.interp(ages, whole.start, row) for row in np.log(single)])


def read_table_of_rates(standard: Any) -> tuple[AgeGroups, Floats, Rate]:
    if isinstance(standard, Mapping | pd.Series):
        series = pd.Series(standard)
        is_q = str(series.name).strip().lower() in ("q", "qx", "q_x", "q(x)")
        standard = pd.DataFrame({"age": series.index, "qx" if is_q else "rate": series.to_numpy()})
    table = as_table(standard, "standard") if hasattr(standard, "columns") else Table([], None, 0)
    if table.names and table.find("age") is None and getattr(getattr(standard, "index", None), "name", None) == "age":
        table = as_table(standard.reset_index())
    age, width = table.find("age"), table.find("age_width")
    found = [(position, rate) for name, rate in _RATE_COLUMNS.items() if (position := table.find(name)) is not None]
    if age is None or not found:
        raise ValueError(
            "standard must be a fitted model, a Series or dict of rates by age, or a frame with the columns 'age' and "
            "'rate', 'mx' or 'qx'."
        )
    (start, stated), (column, rate) = ages_in(table.columns[age], "The standard's age"), found[0]
    stated = stated if width is None else as_numbers(table.columns[width], "The standard's age_width", True)
    values, order = as_numbers(table.columns[column], "The standard"), np.argsort(start)
    if (repeated := np.diff(start[order]) == 0).any():
        raise ValueError(
            f"The standard repeats age {listing(start[order][1:][repeated])}. Give one population and year, or a "
            "TableRegressor that is fitted on them all."
        )
    return settle_groups(Curve(start[order], values[order], kind=rate), stated[order]), values[order], rate
