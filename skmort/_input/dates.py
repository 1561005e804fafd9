"""Dates from text. pandas would guess the order of the day and the month, so each form is tried by itself."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import rows

_CLOCK = r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([AP]M)?"
_TIME = r"(?i)(?<!:\d\d)[ T:,]+" + _CLOCK + r" ?(?:Z|UTC|GMT|[+-]\d\d:?\d\d)?$"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|ust|tember|ober|ember|e|y|t)?"
_TIDYING = {
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+": "",
    r"(?<=\d)(st|nd|rd|th)\b( of)?": "",
    _MONTH: r" \1 ",
    r"^(\d{4})m(\d\d)$": r"\1-\2",
    r"[\W_]+": "-",
    r"^-|-$": "",
}
# By how much of a date they give: each form with the shape that a text must have for it.
_PLAIN_FORMS = {
    "day": {"%Y-%m-%d": r"\d{4}-\d+-\d+", "%d-%b-%Y": r".*-\d{4}", "%b-%d-%Y": r".*-\d{4}", "%Y-%b-%d": r"\d{4}-.*"},
    "month": {"%Y-%m": r"\d{4}-\d\d?", "%m-%Y": r"\d\d?-\d{4}", "%b-%Y": r"[a-z]+-\d{4}", "%Y-%b": r"\d{4}-[a-z]+"},
    "year": {"%Y": r"\d{4}"},
}
# One of these must fit all the rest of a column.
_RIVAL_FORMS = {
    "%d-%m-%Y": r"\d+-\d+-\d{4}",
    "%m-%d-%Y": r"\d+-\d+-\d{4}",
    "%Y%m%d": r"(1[6-9]|2[0-2])\d{6}",
    "%d%m%Y": r"\d{4}(1[6-9]|2[0-2])\d\d",
    "%m%d%Y": r"\d{4}(1[6-9]|2[0-2])\d\d",
}
_REMEDY = "Convert the column with pandas.to_datetime and its `format`."


def parse_dates(text: pd.Series, what: str) -> tuple[pd.Series, Any]:
    """The dates, and whether each is known to the "day", the "month" or the "year"."""
    codes, labels = pd.factorize(text)
    distinct = pd.Series(np.asarray(labels, dtype=object), dtype=object)
    tidy = distinct.str.replace(_TIME, "", regex=True).str.lower()
    for pattern, replacement in _TIDYING.items():
        tidy = tidy.str.replace(pattern, replacement, regex=True)

    dates, unit = _read(tidy, "%Y-%m-%d", r"(?!)"), np.full(len(tidy), "day", dtype=object)
    for own, forms in _PLAIN_FORMS.items():
        for form, shape in forms.items():
            reading = _read(tidy[dates.isna()], form, shape).dropna()
            dates[reading.index], unit[reading.index] = reading, own

    def named(positions: pd.Index) -> str:
        return f"{distinct[positions[0]]!r} in {rows(np.isin(codes, positions))}"

    rest = tidy[dates.isna()]
    readings = [_read(rest, form, shape) for form, shape in _RIVAL_FORMS.items()]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        wrong = min((reading.index[reading.isna()] for reading in readings), key=len)
        is_short = re.fullmatch(r"\w{1,3}-\w{1,3}-\d\d", tidy[wrong[0]])
        fault = "whose year does not show its century" if is_short else "which is no date like the others"
        raise ValueError(f"{what} has {named(wrong)}, {fault}. {_REMEDY}")
    if len(differs := rest.index[np.any([reading != whole[0] for reading in whole], axis=0)]):
        raise ValueError(
            f"{what} has dates that can be read two ways, with the day or the month first, such as {named(differs)}. "
            f"{_REMEDY}"
        )
    dates[rest.index] = whole[0]
    dates += _time_of_day(distinct)
    return dates.reindex(codes).reset_index(drop=True), unit[codes]


def _read(text: pd.Series, form: str, shape: str) -> pd.Series:
    fitting = text.where(text.str.fullmatch(shape).astype(bool))
    return pd.to_datetime(fitting, format=form, errors="coerce").astype("datetime64[us]")


def _time_of_day(text: pd.Series) -> pd.Series:
    parts = text.str.extract(_TIME)
    hour, minute, second = (parts[column].astype(float).fillna(0) for column in range(3))
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * parts[3].isin(["PM", "Pm", "pm"]))
    return pd.to_timedelta(3600 * hour + 60 * minute + second, unit="s").astype("timedelta64[us]")
