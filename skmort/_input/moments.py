"""Columns of dates or decimal years, as moments on one scale: the year, plus the share of it that has passed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import rows
from skmort._core.typing import Floats
from skmort._input.table import holds_times

_PLAUSIBLE_YEARS = (1500, 2300)


@dataclass(frozen=True)
class Moments:
    """NaN where missing."""

    time: Floats
    dates: pd.Series | None  # None for decimal years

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
        return np.round(years, 10)


def read_moments(values: Any, what: str) -> Moments:
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_times(column.array):
        if column.dtype.kind == "m" or isinstance(column.dtype, pd.PeriodDtype):
            raise ValueError(f"{what} holds durations or Periods. Give dates, or decimal years.")
        return _from_dates(pd.to_datetime(column))
    if column.dtype.kind not in "iuf":
        column = column.astype("string").str.strip().replace("", pd.NA)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (np.isnan(numbers) & column.notna().to_numpy()).any():
        return _from_dates(_parse(column, what))
    if (wrong := (numbers < _PLAUSIBLE_YEARS[0]) | (numbers > _PLAUSIBLE_YEARS[1])).any():
        raise ValueError(
            f"{what} has {numbers[wrong][0]:.10g} in {rows(wrong)}, which is no decimal year. Convert other numbers "
            "with pandas.to_datetime and a `format` or `origin`."
        )
    return Moments(numbers, None)


def _from_dates(dates: pd.Series) -> Moments:
    dates = dates.dt.tz_localize(None)  # the day as it was where the record was made
    days = dates.dt.day_of_year - 1 + (dates - dates.dt.normalize()) / pd.Timedelta(days=1)
    time = dates.dt.year + days / (365 + dates.dt.is_leap_year)
    return Moments(time.to_numpy(dtype=float, na_value=np.nan), dates)


def _parse(text: pd.Series, what: str) -> pd.Series:
    """Dates from text, if one way of writing them fits the whole column."""
    given, tidy = text.notna().to_numpy(), text.str.replace(r"[./ ]", "-", regex=True)
    readings = [pd.to_datetime(text.where(text.str.match(r"\d{4}\D\d\d?\D\d")), format="ISO8601", errors="coerce")]
    if not (readings[0].notna().to_numpy() == given).all():
        forms = ("%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d%b%Y")
        readings += [pd.to_datetime(tidy, format=form, errors="coerce") for form in forms]
    unread = [given & reading.isna().to_numpy() for reading in readings]
    whole = [reading for reading, wrong in zip(readings, unread, strict=True) if not wrong.any()]
    remedy = "Convert the column with pandas.to_datetime and its `format`."
    if not whole:
        wrong = min(unread, key=np.count_nonzero)
        raise ValueError(
            f"{what} has {text[wrong].iloc[0]!r} in {rows(wrong)}, which is no date like the others. {remedy}"
        )
    if (differs := given & (whole[0] != whole[-1]).to_numpy()).any():
        raise ValueError(
            f"{what} has dates that can be read two ways, with the day or the month first, such as "
            f"{text[differs].iloc[0]!r}, in {rows(differs)}. {remedy}"
        )
    return whole[0]
