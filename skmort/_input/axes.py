"""Read the ages and the years of rows, whether they come as numbers, labels, intervals or dates."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import Periods
from skmort._core.labels import MAX_AGE, parse_age, parse_year, period_widths, range_widths, spell_out_periods
from skmort._core.messages import listing, rows
from skmort._core.typing import Floats
from skmort._input.table import Table, as_numbers, holds_times


def read_ages(table: Table, position: int, width_position: int | None = None) -> tuple[Floats, Floats]:
    """Each row's first age, and the width of its group: inf if it is open, and NaN where nothing states it."""
    what = f"Column {table.label(position)!r} of X"
    start, width = ages_in(table.columns[position], what)
    if (wrong := (start < 0) | (start > MAX_AGE)).any():
        raise ValueError(
            f"{what} is read as the age, but has {listing(np.unique(start[wrong]), 3)} in {rows(wrong)}. Give ages in "
            "years, unscaled, or say which column holds them with `age`."
        )
    return start, width if width_position is None else _read_widths(table, width_position, is_age=True)


def ages_in(values: Any, what: str) -> tuple[Floats, Floats]:
    """Like `read_ages`, for one bare column."""
    if not _holds_text(values):
        start = as_numbers(values, what).copy()
        return start, np.full(len(start), np.nan)
    codes, labels = _distinct(values, what)
    parsed = [_interval(label, what) if isinstance(label, pd.Interval) else parse_age(str(label)) for label in labels]
    if None in parsed:
        unread = codes == parsed.index(None)
        raise ValueError(
            f"{what} has {labels[parsed.index(None)]!r} in {rows(unread)}, which is no age. Write ages as 65, '1-4' "
            "or '85+', and drop totals and unknown ages."
        )
    known = list(filter(None, parsed))
    ranges = range_widths(known)
    widths = [ranges[low, high] if form == "range" else high - low for form, low, high in known]
    return np.array([low for _, low, _ in known])[codes], np.array(widths, dtype=float)[codes]


def read_periods(table: Table, position: int, width_position: int | None = None) -> Periods:
    """Each row's period: a single year, unless a label or a column of widths says otherwise."""
    periods = periods_in(table.columns[position], f"Column {table.label(position)!r} of X")
    return periods if width_position is None else Periods(periods.start, _read_widths(table, width_position))


def periods_in(values: Any, what: str) -> Periods:
    """Like `read_periods`, for one bare column."""
    if holds_times(values):
        codes, labels = _distinct(values, what)
        return _calendar_periods(labels, what).take(codes)
    if not _holds_text(values):
        start = as_numbers(values, what).copy()
        return Periods(start, np.ones(len(start)))
    codes, labels = _distinct(values, what)
    if all(isinstance(label, pd.Interval) for label in labels):
        _, first, beyond = zip(*(_interval(label, what) for label in labels), strict=True)
        return Periods(np.array(first), np.subtract(beyond, first)).take(codes)
    parsed = [parse_year(text) for text in spell_out_periods(list(map(str, labels)))]
    if None in parsed:
        raise ValueError(
            f"{what} has {labels[parsed.index(None)]!r} in {rows(codes == parsed.index(None))}, which is no year. "
            "Write years as 2000, and periods as '2000-2004'."
        )
    known = list(filter(None, parsed))
    return Periods(np.array([first for first, _ in known], float), np.array(period_widths(known), float)).take(codes)


def years_like(template: Any, years: Floats) -> Any:
    """Whole years in the form of a column of dates or Periods: on its day of the year, or with its frequency."""
    first, distinct, position = pd.Series(template).iloc[0], *np.unique(years.astype(int), return_inverse=True)
    if isinstance(first, pd.Period):
        return pd.array([pd.Period(year=year, freq="Y") for year in distinct])[position]
    day = min(first.day, 28) if first.month == 2 else first.day
    dates = [first.replace(year=year, day=day) for year in distinct]
    return np.array(dates, template.dtype)[position] if isinstance(template, np.ndarray) else pd.array(dates)[position]


def _holds_text(values: Any) -> bool:
    """Whether a column has labels that are not just numbers in another dtype."""
    if values.dtype.kind not in "OSU" or holds_times(values):
        return False
    distinct = pd.Series(np.asarray(pd.Series(values).unique(), dtype=object)).dropna()
    labels = distinct[[isinstance(value, str | pd.Interval) for value in distinct]]
    return bool(pd.to_numeric(labels.astype(str), errors="coerce").isna().any())


def _distinct(values: Any, what: str) -> tuple[Any, list[Any]]:
    codes, labels = pd.factorize(pd.Series(values))
    if (codes < 0).any():
        raise ValueError(f"{what} has NaN in {rows(codes < 0)}. Fill in or drop those rows.")
    return codes, list(labels)


def _interval(label: pd.Interval, what: str) -> tuple[str, float, float]:
    """The whole numbers in an interval, as `parse_age` would give them."""
    if not label.closed_left:  # (60, 65] is ages 61 to 65 in completed years, but 60 to 64 as exact ones
        raise ValueError(
            f"{what} has the interval {label}, which leaves open whether it starts at {label.left:g} or after it. "
            "Cut with right=False."
        )
    return "bounded", float(label.left), float(label.right + label.closed_right)


def _calendar_periods(labels: list[Any], what: str) -> Periods:
    """Annual Periods, or dates of which each year has just one, as calendar years."""
    if isinstance(labels[0], pd.Period):
        start = np.array([label.start_time.year for label in labels], dtype=float)
        ends = [label.end_time for label in labels]
        if all(label.start_time.is_year_start and label.end_time.is_year_end for label in labels):
            return Periods(start, np.array([end.year for end in ends]) - start + 1)
    elif hasattr(labels[0], "year"):
        start = np.array([label.year for label in labels], dtype=float)
        if len(np.unique(start)) == len(start):
            return Periods(start, np.ones(len(start)))
    raise ValueError(
        f"{what} holds dates that are not one for each calendar year, such as {labels[0]}. Give plain numbers: "
        "replace it by column.dt.year, and add up the deaths and person-years of each year."
    )


def _read_widths(table: Table, position: int, is_age: bool = False) -> Floats:
    width = table.numbers(position, allow_infinite=is_age).copy()
    if (wrong := (width < 1) | (width != np.floor(width))).any():
        rule = "An age group is a whole number of years wide, or inf if it is open."
        raise ValueError(
            f"Column {table.label(position)!r} of X has {listing(np.unique(width[wrong]), 3)} in {rows(wrong)}. "
            + (rule if is_age else "A period is a whole number of years wide.")
        )
    return width
