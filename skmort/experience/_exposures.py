"""From individual records to deaths and person-years by age and calendar year."""

import calendar
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import rows, warn
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.moments import Moments, read_moments
from skmort._input.table import Table, as_table, group_rows, holds_times

_OLDEST = 150
_TIE = 1e-10  # years within which two moments are the same; rounding is far less, and a second is more


def exposures(
    records: Any,
    *,
    birth: str = "birth",
    entry: str = "entry",
    exit: str = "exit",
    died: str = "died",
    by: Any = None,
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """Count deaths and person-years by age last birthday and calendar year.

    A person is at risk after `entry`, up to and including `exit`. A date means the start of its day, and a day counts
    as 1/365 or 1/366 of its year. So a death exactly on a birthday or on 1 January belongs to the age or year that ends
    there, where its exposure is. Those born on 29 February have their birthday on 1 March in other years.

    Parameters
    ----------
    records : frame
        One row for each spell of observation.
    birth, entry, exit : str
        Columns of dates, or all of decimal years. Dates may be text, unless it can be read two ways. A record without
        an exit is open: it ends at its date of death, or else at `end`.
    died : str
        A column that flags the records ending in death, or holds the date of death and nothing for the living.
    by : column or list of columns, optional
        Such as sex.
    start, end : date or decimal year, optional
        The window of the study. Time and deaths outside it do not count.

    Returns
    -------
    DataFrame with the columns of `by`, `age`, `year`, `deaths` and `exposure`
        One row for each cell with some exposure, ready for `skmort.io.to_xy`.

    Warns
    -----
    UserWarning
        If a death is not counted, because its record has no time at risk or had already ended.
    """
    table = as_table(records, "records")
    group, labels = group_rows(table, [] if by is None else by)
    if taken := {"age", "year", "deaths", "exposure"} & set(labels.columns):
        raise ValueError(f"`by` names {sorted(taken)}, which the result needs for itself. Rename that column.")
    names = {"birth": birth, "entry": entry, "exit": exit}
    moments = {
        role: read_moments(table.columns[table.require(role, name)], f"Column {name!r}") for role, name in names.items()
    }
    flag, death = _read_deaths(table, died)
    window = [None if own is None else read_moments([own], name) for name, own in (("start", start), ("end", end))]
    _require_one_form([*moments.values(), death, *window])

    born, first, last = (own.time for own in moments.values())
    for role in ("birth", "entry"):
        _refuse(np.isnan(moments[role].time), f"Column {names[role]!r} is empty", "Fill in or drop those records.")
    _refuse(first < born - _TIE, "The entry is before the birth", "Correct or drop those records.")
    _refuse(last < first - _TIE, "The exit is before the entry", "Correct or drop those records.")
    opening, closing = (
        limit if own is None else own.time[0] for own, limit in zip(window, (-np.inf, np.inf), strict=True)
    )
    last, is_death = _find_ends(first, last, flag, death, closing)
    _refuse(
        last - born > _OLDEST,
        f"The age at exit is over {_OLDEST}",
        "Is a far date standing for an open record? Give `end`.",
    )

    if (lost := is_death & (last - first <= _TIE) & (last > opening)).any():
        warn(f"{lost.sum()} death(s) are not counted, since they have no time at risk: {rows(lost)}.")
    first = np.maximum(first, opening)
    kept = np.flatnonzero(last - first > _TIE)
    if not len(kept):
        raise ValueError("No record has any time at risk.")
    birthdays = tuple(own[kept] for own in moments["birth"].anniversaries())
    counts = _count(
        group[kept], np.floor(born[kept]).astype(np.intp), birthdays, first[kept], last[kept], is_death[kept]
    )
    counts = counts.sort_values(["group", "age", "year"], ignore_index=True)
    return pd.concat([labels.iloc[counts.pop("group")].reset_index(drop=True), counts], axis=1)


def _refuse(wrong: Bools, fault: str, remedy: str) -> None:
    if wrong.any():
        raise ValueError(f"{fault} in {rows(wrong)}. {remedy}")


def _read_deaths(table: Table, name: str) -> tuple[Bools | None, Moments | None]:
    """The flags, or else the dates."""
    column = pd.Series(table.columns[table.require("died", name)])
    given = column.dropna()
    if holds_times(column.array) or given.empty or not pd.Series(given.unique()).isin([0, 1, True, False]).all():
        try:
            return None, read_moments(column, f"Column {name!r}")
        except ValueError as error:
            raise ValueError(f"{error} If it flags deaths, it must hold only True and False, or 1 and 0.") from error
    _refuse(column.isna().to_numpy(), f"Column {name!r} does not say whether the person died", "Fill it in.")
    return column.to_numpy(dtype=bool), None


def _require_one_form(moments: list[Moments | None]) -> None:
    if len({own.dates is None for own in moments if own is not None and not np.isnan(own.time).all()}) > 1:
        raise ValueError("Some times are dates and others are decimal years. Give them all in one form.")


def _find_ends(
    first: Floats, last: Floats, flag: Bools | None, death: Moments | None, closing: float
) -> tuple[Floats, Bools]:
    """When each record ends, and whether by a death that counts."""
    if death is not None:
        _refuse(death.time < first - _TIE, "The death is before the entry", "Correct or drop those records.")
        if (later := (death.time > last + _TIE) & (death.time <= closing)).any():
            warn(f"{later.sum()} death(s) are not counted, since they came after the exit: {rows(later)}.")
        flag, last = ~np.isnan(death.time) & ~(death.time > last + _TIE), np.fmin(last, death.time)
    assert flag is not None
    _refuse(flag & np.isnan(last), "A death has no date", "Give it as the exit.")
    _refuse(
        np.isnan(last) & np.isinf(closing),
        "There is no exit",
        "If those records are still open, give the study's `end`.",
    )
    return np.fmin(last, closing), flag & (last <= closing + _TIE)


def _count(
    group: Ints, birth_year: Ints, birthdays: tuple[Floats, ...], first: Floats, last: Floats, is_death: Bools
) -> pd.DataFrame:
    """One calendar year at a time, so that memory does not grow with the years of follow-up."""
    frames, n_ages = [], _OLDEST + 3
    for year in range(int(first.min()), int(last.max()) + 1):
        own = np.flatnonzero((first < year + 1 - _TIE) & (last > year + _TIE))
        since, until, birthday = first[own] - year, last[own] - year, birthdays[calendar.isleap(year)][own]
        before = np.minimum(until, birthday) - np.maximum(since, 0)
        after = np.minimum(until, 1) - np.maximum(since, birthday)
        before, after = before * (before > _TIE), after * (after > _TIE)
        cell = group[own] * n_ages + year - birth_year[own] + 1  # of the age reached in this year, with room for -1
        size = int(cell.max(initial=0)) + 1
        exposure = np.bincount(cell - 1, before, size) + np.bincount(cell, after, size)
        dies = is_death[own] & (until <= 1 + _TIE)
        deaths = np.bincount((cell - (after == 0))[dies], minlength=size)
        cells = np.flatnonzero((exposure > 0) | (deaths > 0))
        keys = {"group": cells // n_ages, "age": cells % n_ages - 1, "year": year}
        frames.append(pd.DataFrame(keys | {"deaths": deaths[cells], "exposure": exposure[cells].astype(float)}))
    return pd.concat(frames, ignore_index=True)
