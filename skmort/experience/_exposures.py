"""From individual records to deaths and person-years by age and calendar year."""

import calendar
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.typing import Ints
from skmort._input.table import as_table, group_rows
from skmort.experience._records import read_records
from skmort.experience._span import TIE
from skmort.experience._spells import OLDEST, Spells, find_spells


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
    precision: Any = None,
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
        Columns of dates, or all of decimal years. Dates may be text or numbers such as 19500701, unless they can be
        read two ways. A record without an exit is open: it ends at its date of death, or else at `end`.
    died : str
        A column that flags the records ending in death, as 1 and 0 or yes and no do, or holds the date of death and
        nothing for the living.
    by : column or list of columns, optional
        Such as sex.
    start, end : date or decimal year, optional
        The window of the study. Time and deaths outside it do not count. A whole year means its 1 January.
    precision : {"exact", "day", "month", "year"} or dict by column, optional
        How well the dates are known. Each then stands at the middle of its day, month or year, and no death is lost.
        With "day", the study includes its last day. By default dates are exact, unless they are written as 2020-03,
        as pandas Periods, or as bare years among dates.

    Returns
    -------
    DataFrame with the columns of `by`, `age`, `year`, `deaths` and `exposure`
        One row for each cell with some exposure, ready for `skmort.io.to_xy`. A death that may have come before or
        after a birthday counts half at each age.

    Warns
    -----
    UserWarning
        If a death is not counted, because its record has no time at risk or had already ended; and if the dates seem
        to be known only to the month or the year.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmort.experience import exposures
    >>> records = pd.DataFrame({"birth": [1950], "entry": [2019], "exit": [2020], "died": ["yes"]})
    >>> exposures(records, precision="year")
       age  year  deaths  exposure
    0   68  2019     0.0     0.125
    1   69  2019     0.0     0.375
    2   69  2020     0.5     0.375
    3   70  2020     0.5     0.125
    """
    table = as_table(records, "records")
    is_blank = np.logical_and.reduce([np.asarray(pd.isna(column)) for column in table.columns])
    if not is_blank.all():  # spreadsheets leave such rows
        table = table.keeping(np.flatnonzero(~is_blank))
    group, labels = group_rows(table, [] if by is None else by)
    if taken := {"age", "year", "deaths", "exposure"} & set(labels.columns):
        raise ValueError(f"`by` names {sorted(taken)}, which the result needs for itself. Rename that column.")
    names = {"birth": birth, "entry": entry, "exit": exit, "died": died}
    spells = find_spells(read_records(table, names, precision, start, end), ~is_blank, group, names)
    counts = _count(group[spells.record], spells)
    counts = counts.sort_values(["group", "age", "year"], ignore_index=True)
    return pd.concat([labels.iloc[counts.pop("group")].reset_index(drop=True), counts], axis=1)


def _count(group: Ints, spells: Spells) -> pd.DataFrame:
    """One calendar year at a time, so that memory does not grow with the years of follow-up."""
    frames, n_ages, first, last = [], OLDEST + 3, spells.first, spells.last
    for year in range(int(first.min()), int(last.max()) + 1):
        own = np.flatnonzero((first < year + 1 - TIE) & (last > year + TIE))
        since, until, birthday = first[own] - year, last[own] - year, spells.birthdays[calendar.isleap(year)][own]
        before = np.minimum(until, birthday) - np.maximum(since, 0)
        after = np.minimum(until, 1) - np.maximum(since, birthday)
        before, after = before * (before > TIE), after * (after > TIE)
        age_reached = year - spells.birth_year[own]
        cell = group[own] * n_ages + age_reached + 1  # with room for the age before 0
        size = int(cell.max(initial=0)) + 1
        exposure = np.bincount(cell - 1, before, size) + np.bincount(cell, after, size)
        deaths = np.bincount(cell - (after == 0), spells.deaths[own] * (until <= 1 + TIE), size)
        cells = np.flatnonzero((exposure > 0) | (deaths > 0))
        keys = {"group": cells // n_ages, "age": cells % n_ages - 1, "year": year}
        frames.append(pd.DataFrame(keys | {"deaths": deaths[cells], "exposure": exposure[cells].astype(float)}))
    counts = pd.concat(frames, ignore_index=True)
    if spells.copies == 1 and not (spells.deaths % 1).any():
        return counts.astype({"deaths": np.int64})
    return counts.assign(deaths=counts["deaths"] / spells.copies, exposure=counts["exposure"] / spells.copies)
