"""From a raw table to the tidy frame: what its columns hold, and which of its rows count."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.labels import fold, is_total, parse_sex

from ._across import stack_ages
from ._cells import Cell, Cells, RawTable
from ._headers import LIFE_TABLE, NOTE, RATES, VALUES, Header, parse_header
from ._hints import Hints
from ._keys import read_keys
from ._numbers import find_decimal, is_value
from ._tidy import other_columns, stack_values, to_frame
from ._units import check_count_unit, rate_unit

_COHORT_TITLE = re.compile(r"\bcohorts?\b|\byears? of birth\b|\bbirth years?\b", re.I)
_COHORT_NAME = re.compile(r"(?<![A-Za-z])c(Mx|Exposures)|ltcoh|CohLife")


def to_tidy(table: RawTable, hints: Hints, notices: list[str]) -> pd.DataFrame:
    """Apply the caller's hints, and read the labels and numbers."""
    born = _check_renames(table, hints)
    table = _name_values(stack_ages(_without_dropped(table)), hints)
    if hints.replace:
        table = _replace_cells(table, hints.replace, hints.is_shared)
    table = _drop_sums(table, notices)
    if hints.fill_down:
        table = _fill_down(table)

    decimal = find_decimal(table)
    labels, others = read_keys(table), other_columns(table, decimal)
    if clash := labels.keys() & others.keys():
        raise ValueError(f"{table.name}: two columns would be called {clash.pop()!r}. Rename one with columns=.")
    found, stated = stack_values(table, labels | others, decimal, hints.rate_per)
    _settle_rates(table, found, stated, hints)
    if born:
        found = {{"year": "cohort", "year_width": "cohort_width"}.get(name, name): found[name] for name in found}
    frame = to_frame(found)
    return _drop_both_sexes(table.name, frame, notices) if not hints.total and _mentions_total(table) else frame


def _without_dropped(table: RawTable) -> RawTable:
    for position, header in enumerate(table.headers):
        if header.twin is not None:
            own, twin = (table.cells(at).spread(table.cells(at).texts, object) for at in (position, header.twin))
            if (differs := own != twin).any():
                table.refuse(position, differs, "the tables side by side have other rows. Read each with usecols=.")
    kept = [
        position
        for position, header in enumerate(table.headers)
        if not (header.is_dropped or (header.role in ("sex", "country") and not any(table.cells(position).distinct)))
    ]
    if not kept:
        raise ValueError(f"{table.name}: no column is left.")
    return dataclasses.replace(
        table, headers=[table.headers[at] for at in kept], columns=[table.columns[at] for at in kept]
    )


def _check_renames(table: RawTable, hints: Hints) -> bool:
    """Check that ``columns`` was used up, and tell whether years across the columns are years of birth."""
    renames = {str(old): new for old, new in hints.renames.items()}
    across = any(header.years for header in table.headers)
    said = next((new for old, new in renames.items() if fold(old) == "year"), None) if across else None
    present = {fold(header.text) for header in table.headers if header.rank == 0}
    present |= {str(at) for at, header in enumerate(table.headers) if header.rank == 0 and at in hints.renames}
    for old, new in () if hints.is_shared else renames.items():
        if not present & {fold(old), fold(new or old)} and not (said in ("year", "cohort") and fold(old) == "year"):
            raise ValueError(
                f"{table.name}: columns= names {old!r}, but the headers are {[h.text for h in table.headers][:30]}."
            )
    year = table.find("year")
    in_doubt = across and said is None if year is None else table.headers[year].rank > 0
    file_name = re.split(r"[/\\]", table.name)[-1]
    hinted = _COHORT_NAME.search(file_name) or any(map(_COHORT_TITLE.search, table.titles))
    if in_doubt and hinted and table.find("cohort") is None:
        header = "year" if year is None else table.headers[year].text
        raise ValueError(
            f"{table.name}: the title or file name speaks of cohorts, so the years may be years of birth. "
            f"Pass columns={{{header!r}: 'cohort'}} if they are, or columns={{{header!r}: 'year'}} if not."
        )
    return said == "cohort"


def _name_values(table: RawTable, hints: Hints) -> RawTable:
    """Say what the columns headed only by a year or a sex hold, and take a population as the exposure."""
    headers, values = table.headers, hints.values
    bare = [header for header in headers if header.across and not header.role]
    if bare and values is None:
        raise ValueError(
            f"{table.name}: the headers {[header.text for header in bare[:3]]} do not say what their cells hold. "
            "Pass values= with that: 'deaths', 'exposure', 'rate' or 'qx'."
        )
    if values is not None:
        meant = Header(values, values) if values in VALUES else parse_header(str(values))
        if meant.role not in VALUES or meant.across:
            raise ValueError(f"values must be a name such as 'deaths', 'exposure', 'rate' or 'qx', got {values!r}.")
        if not bare and not hints.is_shared:
            raise ValueError(f"values={values!r} was given, but {table.name} has no headers that are years or sexes.")
        _check_one_measure(table)
        headers = [dataclasses.replace(h, role=meant.role, unit=meant.unit) if h in bare else h for h in headers]
        slots = [(header.role, header.sex, header.years) for header in headers if header.known]
        if len(set(slots)) < len(slots):
            raise ValueError(f"values={values!r} was given, but other columns of {table.name} hold that already.")
    if not any(header.role in VALUES for header in headers):
        raise ValueError(
            f"{table.name}: none of the headers {[header.text for header in headers][:30]} names deaths, exposure or "
            f"rates. Say which does, as in columns={{'<header>': 'deaths'}}."
        )
    exposed = {(header.sex, header.years) for header in headers if header.role == "exposure"}
    headers = [
        dataclasses.replace(h, role="exposure") if h.role == "population" and (h.sex, h.years) not in exposed else h
        for h in headers
    ]
    for header in headers:
        if header.role in ("deaths", "exposure"):
            check_count_unit(table, header)
    return dataclasses.replace(table, headers=headers)


def _check_one_measure(table: RawTable) -> None:
    for position, (header, column) in enumerate(zip(table.headers, table.columns, strict=True)):
        if not header.known and isinstance(column, Cells) and len(column.distinct) < 20:
            measures = {parse_header(text).role: text for text in column.texts if parse_header(text).role in VALUES}
            if len(measures) > 1:
                table.refuse(
                    position,
                    column.where(lambda text: parse_header(text).role in VALUES),
                    f"the rows hold different things, {list(measures.values())}. Put each in its own file or sheet.",
                )


def _replace_cells(table: RawTable, replacements: Mapping[str, Mapping[Any, Any]], is_shared: bool) -> RawTable:
    def cell(value: Any) -> Cell:
        if pd.isna(value):
            return ""
        return (str(int(value)) if value.is_integer() else value) if isinstance(value, float) else str(value).strip()

    columns = list(table.columns)
    for name, changes in replacements.items():
        positions = [
            position
            for position, header in enumerate(table.headers)
            if fold(str(name)) == fold(header.text) or name == header.role or (name == "values" and header.holds_values)
        ]
        if not positions and not is_shared:
            raise ValueError(
                f"{table.name}: replace= names {name!r}, but the headers are {[h.text for h in table.headers][:30]}."
            )
        lookup = {str(cell(old)): cell(new) for old, new in changes.items()}
        for position in positions:
            column = columns[position]
            assert isinstance(column, Cells)
            columns[position] = Cells([lookup.get(str(old), old) for old in column.distinct], column.codes)
    return dataclasses.replace(table, columns=columns)


def _drop_sums(table: RawTable, notices: list[str]) -> RawTable:
    """Leave out the rows that add up ages, years or causes: they would count deaths twice."""
    sums = np.zeros(len(table.lines), bool)
    labels = [(h, c) for h, c in zip(table.headers, table.columns, strict=True) if isinstance(c, Cells)]
    for header, column in labels:
        if header.role in ("age", "year", "cohort") and any(map(is_total, column.texts)):
            sums |= column.where(is_total)
        elif fold(header.text) == "notes":  # how CDC WONDER marks its subtotals
            sums |= column.where(lambda text: text == "Total")
    key = next((position for role in ("age", "year") if (position := table.find(role)) is not None), None)
    if key is not None and "" in table.cells(key).distinct:  # "Total" in one label column, and no age
        blank = table.cells(key).where(lambda text: not text)
        for header, column in labels:
            if not header.holds_values:
                sums |= blank & column.where(is_total)
    if sums.all():
        raise ValueError(f"{table.name} holds only totals. To read them, rename the age column with columns=.")
    if sums.any():
        notices.append(
            f"{table.name}: left out {sums.sum():,} of {len(sums):,} rows, which are totals of other rows "
            f"({table.describe(sums)})."
        )
        return table.take(~sums)
    return table


def _fill_down(table: RawTable) -> RawTable:
    columns = list(table.columns)
    for position, (header, column) in enumerate(zip(table.headers, table.columns, strict=True)):
        if not isinstance(column, Cells) or header.holds_values or NOTE.search(header.text):
            continue
        if header.role == "age_width" or (not header.role and any(map(is_value, column.distinct))):
            continue  # an empty cell among numbers is a missing value
        above = np.maximum.accumulate(np.where(column.where(bool), np.arange(len(column.codes)), 0))
        columns[position] = column.take(above)
    return dataclasses.replace(table, columns=columns)


def _settle_rates(table: RawTable, columns: dict[str, Any], stated: set[str], hints: Hints) -> None:
    """Bring the rates in ``columns`` to deaths per person, and let ``mx`` serve as ``rate``."""
    rates = {header.role: header for header in reversed(table.headers) if header.role in RATES}
    if hints.rate_per is None:
        for role, header in rates.items():
            columns[str(role)] = columns[str(role)] / rate_unit(table, header, str(role), columns, role in stated)
    elif not rates and not hints.is_shared:
        raise ValueError(f"rate_per={hints.rate_per:g} was given, but {table.name} has no column of rates.")
    if "mx" in rates and "rate" not in columns:
        life_table = any(role in columns for role in LIFE_TABLE if role != "mx")
        columns["rate"] = columns["mx"].copy() if life_table else columns.pop("mx")
        if not life_table and "mx_flag" in columns:
            columns["rate_flag"] = columns.pop("mx_flag")


def _mentions_total(table: RawTable) -> bool:
    position = table.find("sex")
    return position is None or any(parse_sex(text) == "total" for text in table.cells(position).texts)


def _drop_both_sexes(name: str, frame: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    if "sex" not in frame or not {"female", "male", "total"} <= set(frame["sex"].unique()):
        return frame
    both = frame["sex"] == "total"
    notices.append(
        f"{name}: left out {both.sum():,} rows for both sexes together, as the file has each sex too. "
        "Pass total=True to keep them."
    )
    return frame[~both].reset_index(drop=True)
