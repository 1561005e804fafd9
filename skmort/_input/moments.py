"""Columns of dates or decimal years, as moments on one scale: the year, plus the share of it that has passed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.labels import EARLIEST_YEAR, LATEST_YEAR
from skmort._core.messages import rows
from skmort._core.typing import Bools, Floats
from skmort._input.dates import parse_dates
from skmort._input.table import holds_times

_EIGHT_DIGITS = 1e6  # from here on a number is a date such as 19500701, or 1071950 without its leading 0
_EMPTY = ["", ".", "NA", "N/A", "NaN", "nan", "NaT", "NULL", "null", "None"]
UNITS = ("exact", "day", "month", "year")
_PERIODS = {"day": "D", "month": "M", "year": "Y"}


@dataclass(frozen=True)
class Moments:
    """NaN where missing."""

    time: Floats
    dates: pd.Series | None  # None for decimal years
    width: Floats | float = 0.0  # the years after `time` within which it is only known to lie

    @property
    def are_bare_years(self) -> bool:
        return self.dates is None and not (self.time % 1 > 0).any()

    def anniversaries(self) -> tuple[Floats, Floats]:
        """The share of a common and of a leap year that has passed at each. 29 February gives 1 March in the first."""
        if self.dates is None:
            return self.time % 1, self.time % 1
        dates = self.dates.dt
        in_leap_year = (dates.day_of_year - 1 + ((dates.month > 2) & ~dates.is_leap_year)).to_numpy(dtype=float)
        return (in_leap_year - (in_leap_year > 59)) / 365, in_leap_year / 366

    def years_until(self, later: Floats) -> Floats:
        """From each of these to a later moment. The years are whole on an anniversary."""
        year = np.floor(later)
        is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
        in_common_year, in_leap_year = self.anniversaries()
        years = year - np.floor(self.time) + later % 1 - np.where(is_leap, in_leap_year, in_common_year)
        return np.round(years - self.width / 2, 10)

    def starts(self, unit: str) -> Bools:
        """Whether each is the very start of a "month" or a "year"."""
        if self.dates is None:
            return self.time % 1 == 0 if unit == "year" else np.abs(12 * self.time - np.round(12 * self.time)) < 1e-6
        dates = self.dates.dt
        is_first = dates.is_year_start if unit == "year" else dates.is_month_start
        return (is_first & (dates.normalize() == self.dates)).to_numpy(dtype=bool)

    def known_to(self, unit: str, where: Bools | bool = True) -> "Moments":
        """With each moment standing for its whole day, month or year, unless it is vaguer already."""
        if unit == "exact":
            return self
        if self.dates is None:
            per_year = {"day": 365.25, "month": 12, "year": 1}[unit]
            start = self.time if unit == "day" else np.floor(self.time * per_year + 1e-6) / per_year
            end = start + 1 / per_year
        else:
            periods = self.dates.dt.to_period(_PERIODS[unit])
            start, end = _as_years(periods.dt.start_time), _as_years((periods + 1).dt.start_time)
        is_widened = where & (end - start > self.width)
        return replace(
            self, time=np.where(is_widened, start, self.time), width=np.where(is_widened, end - start, self.width)
        )


def read_moments(values: Any, what: str) -> Moments:
    column = pd.Series(values).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_times(column.array):
        return _from_times(column, what)
    if column.dtype.kind not in "iuf":
        column = column.astype("string").str.strip()
        column = column.mask(column.isin(_EMPTY)).str.replace(r"^(\d{4}),(\d+)$", r"\1.\2", regex=True)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    is_given = column.notna().to_numpy()
    if (np.isnan(numbers) & is_given).any():
        return _from_text(column, what)
    if is_given.any() and (numbers[is_given] >= _EIGHT_DIGITS).all() and (numbers[is_given] % 1 == 0).all():
        return _from_text(pd.Series(numbers).astype("Int64").astype("string").str.zfill(8), what)
    if (wrong := (numbers < EARLIEST_YEAR) | (numbers > LATEST_YEAR)).any():
        raise ValueError(
            f"{what} has {numbers[wrong][0]:.10g} in {rows(wrong)}, which is no decimal year. Convert other numbers "
            "with pandas.to_datetime and a `format` or `origin`."
        )
    return Moments(numbers, None)


def _from_times(column: pd.Series, what: str) -> Moments:
    if isinstance(column.dtype, pd.PeriodDtype):
        start, end = column.dt.start_time, (column + 1).dt.start_time
        return Moments(_as_years(start), start, np.nan_to_num(_as_years(end) - _as_years(start)))
    if column.dtype.kind == "m":
        raise ValueError(f"{what} holds durations. Give dates, or decimal years.")
    if isinstance(column.dtype, pd.ArrowDtype):  # whose arithmetic is not that of pandas
        zone = getattr(column.dtype.pyarrow_dtype, "tz", None)
        column = column.astype(pd.DatetimeTZDtype("us", zone) if zone else "datetime64[us]")
    dates = pd.to_datetime(column).dt.tz_localize(None)  # the day as it was where the record was made
    return Moments(_as_years(dates), dates)


def _from_text(text: pd.Series, what: str) -> Moments:
    dates, unit = parse_dates(text, what)
    moments = Moments(_as_years(dates), dates)
    for own in ("month", "year"):
        moments = moments.known_to(own, unit == own) if (unit == own).any() else moments
    return moments


def _as_years(dates: pd.Series) -> Floats:
    days = dates.dt.day_of_year - 1 + (dates - dates.dt.normalize()) / pd.Timedelta(days=1)
    return (dates.dt.year + days / (365 + dates.dt.is_leap_year)).to_numpy(dtype=float, na_value=np.nan)
