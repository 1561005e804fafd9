"""``read_table``: a CSV, TSV or xlsx file as people save it."""

import dataclasses
import math
import re
import warnings
from collections.abc import Mapping
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ._cells import Cell, Cells, RawTable, describe_lines
from ._encoding import to_utf8
from ._excel import read_workbook
from ._files import PathLike, file_source, is_workbook, local_path, open_zip, zip_sources
from ._headers import LIFE_TABLE, NOTE, RATES, VALUES, Header, parse_header
from ._keys import read_keys
from ._labels import fold, is_total, parse_sex
from ._numbers import find_decimal, is_value
from ._text import read_text
from ._tidy import other_columns, stack_values, to_frame
from ._units import check_count_unit, rate_unit

_COHORT_TITLE = re.compile(r"\bcohorts?\b|\byears? of birth\b|\bbirth years?\b", re.I)
_COHORT_NAME = re.compile(r"(?<![A-Za-z])c(Mx|Exposures)|ltcoh")


def read_table(
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    values: str | None = None,
    rate_per: float | None = None,
    decimal: str | None = None,
    replace: Mapping[str, Mapping[Any, Any]] | None = None,
    fill_down: bool = False,
    total: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read mortality data from a CSV, TSV or xlsx file into a tidy frame.

    The encoding, separator, header, number format and the meaning of the columns are taken from the file. Where it
    can be read in two ways, the error names the argument that settles it.

    Parameters
    ----------
    path : str or path-like
        A local text file or xlsx workbook. Text may be gzipped, or alone in a zip archive. The limit is 512 MiB,
        unpacked.
    columns : dict of str to str, optional
        New names for the file's headers, such as ``{"Alder": "age", "N": "exposure (thousands)"}``. An unknown new
        name keeps the column as it is. ``{"year": "cohort"}`` says that the years are years of birth.
    values : str, optional
        What the cells hold when the headers are only years or sexes: "deaths", "exposure", "rate" or "qx".
    rate_per : float, optional
        The number of persons that the rates and probabilities refer to, such as 1000.
    decimal : {".", ","}, optional
        The decimal mark. The other one is then taken to group thousands.
    replace : dict of str to dict, optional
        Cells to replace before reading, by column: ``{"age": {"4-Jan": "1-4"}, "deaths": {"-": 0}}``. None makes a
        cell missing. A column goes by its header or its tidy name; "values" stands for all counts and rates.
    fill_down : bool, default=False
        Let an empty label repeat the one above it, as in a table with merged cells.
    total : bool, default=False
        Keep the rows for both sexes together when the file also has each sex.
    sheet : str or int, optional
        Name or position of the worksheet. Needed when several hold a table.
    encoding : str, optional
        The encoding of a text file that is not UTF-8, UTF-16 or UTF-32.

    Returns
    -------
    pandas.DataFrame
        As far as present: ``country``, ``sex``, ``year``, ``age``, ``age_width`` (``inf`` for an open group),
        ``deaths``, ``exposure``, ``rate`` (per person), life-table columns, and the file's other columns. Words such
        as "Suppressed" move to a column such as ``deaths_flag``. Titles and footers are in ``attrs["notes"]``.

    Raises
    ------
    ValueError
        If the file is too large, malformed or ambiguous.

    Warns
    -----
    UserWarning
        If rows of totals are left out, or a code page is assumed.

    See Also
    --------
    read_hmd : Files of the Human Mortality Database.
    to_xy : From the frame to ``X`` and ``y``.
    """
    _check_arguments(columns, rate_per, decimal, replace)
    renames = {str(old): new for old, new in (columns or {}).items()}
    notices: list[str] = []
    table = _load(path, renames, decimal, bool(replace), sheet, encoding, notices)
    born = _check_renames(table, renames)
    table = _name_values(table, values)
    if replace:
        table = _replace_cells(table, replace)
    table = _drop_sums(table, notices)
    if fill_down:
        table = _fill_down(table)

    decimal = find_decimal(table)
    labels, others = read_keys(table), other_columns(table, decimal)
    if clash := labels.keys() & others.keys():
        raise ValueError(f"{table.name}: two columns would be called {clash.pop()!r}. Rename one with columns=.")
    found, stated = stack_values(table, labels | others, decimal, rate_per)
    _settle_rates(table, found, stated, rate_per)
    if born:
        found = {{"year": "cohort", "year_width": "cohort_width"}.get(name, name): found[name] for name in found}
    frame = to_frame(found)
    if not total and _mentions_total(table):
        frame = _drop_both_sexes(table.name, frame, notices)
    frame.attrs["notes"] = table.titles + table.footers
    for notice in notices:
        warnings.warn(notice, UserWarning, stacklevel=2)
    return frame


def _check_arguments(columns: Any, rate_per: Any, decimal: Any, replace: Any) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
    if rate_per is not None and not (isinstance(rate_per, Real) and 0 < float(rate_per) < math.inf):
        raise ValueError(f"rate_per must be a positive number such as 1000, got {rate_per!r}.")
    if columns is not None and not (
        isinstance(columns, Mapping) and all(isinstance(name, str) and name for name in columns.values())
    ):
        raise ValueError(f"columns must map headers to new names, as in {{'Alder': 'age'}}, got {columns!r}.")
    if replace is not None and not (
        isinstance(replace, Mapping) and all(isinstance(cells, Mapping) for cells in replace.values())
    ):
        raise ValueError(f"replace must map columns to cells, as in {{'sex': {{'1': 'male'}}}}, got {replace!r}.")


def _load(
    path: PathLike,
    renames: Mapping[str, str],
    decimal: str | None,
    keep_text: bool,
    sheet: str | int | None,
    encoding: str | None,
    notices: list[str],
) -> RawTable:
    path = local_path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name one file in it, or use read_hmd for a folder of HMD files.")
    if archive := open_zip(path):
        with archive:
            if is_workbook(archive):
                return read_workbook(path, archive, sheet, renames, decimal)
            sources = list(islice(zip_sources(path, archive), 2))
            if len(sources) != 1:
                raise ValueError(f"{path} must hold exactly one file. Unpack it, or use read_hmd for HMD files.")
            data = sources[0].read()
    else:
        data = file_source(path).read()
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {path} is not a workbook.")
    return read_text(str(path), to_utf8(str(path), data, encoding, notices), renames, decimal, keep_text)


def _check_renames(table: RawTable, renames: Mapping[str, str]) -> bool:
    """Check that ``columns`` was used up, and tell whether years across the columns are years of birth."""
    across = any(header.years for header in table.headers)
    said = next((new for old, new in renames.items() if fold(old) == "year"), None) if across else None
    present = {fold(header.text) for header in table.headers if header.rank == 0}
    for old, new in renames.items():
        if not present & {fold(old), fold(new)} and not (said in ("year", "cohort") and fold(old) == "year"):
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


def _name_values(table: RawTable, values: str | None) -> RawTable:
    """Say what the columns headed only by a year or a sex hold, and take a population as the exposure."""
    headers = table.headers
    bare = [header for header in headers if header.across and not header.role]
    if bare and values is None:
        raise ValueError(
            f"{table.name}: the headers {[header.text for header in bare[:3]]} do not say what their cells hold. "
            "Pass values='deaths', 'exposure', 'rate' or 'qx'."
        )
    if values is not None:
        meant = Header(values, values) if values in VALUES else parse_header(str(values))
        if meant.role not in VALUES or meant.across:
            raise ValueError(f"values must be a name such as 'deaths', 'exposure', 'rate' or 'qx', got {values!r}.")
        if not bare:
            raise ValueError(f"values={values!r} was given, but {table.name} has no headers that are years or sexes.")
        _check_one_measure(table)
        headers = [dataclasses.replace(h, role=meant.role, unit=meant.unit) if h in bare else h for h in headers]
        slots = [(header.role, header.sex, header.years) for header in headers if header.known]
        if len(set(slots)) < len(slots):
            raise ValueError(f"values={values!r} was given, but other columns of {table.name} hold that already.")
    if not any(header.role in VALUES for header in headers):
        raise ValueError(
            f"{table.name}: none of the headers {[header.text for header in headers][:30]} names deaths, exposure or "
            f"rates. Say which does, as in columns={{{headers[-1].text!r}: 'deaths'}}."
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


def _replace_cells(table: RawTable, replacements: Mapping[str, Mapping[Any, Any]]) -> RawTable:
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
        if not positions:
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
            f"({describe_lines(table.lines[sums])})."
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


def _settle_rates(table: RawTable, columns: dict[str, Any], stated: set[str], rate_per: float | None) -> None:
    """Bring the rates in ``columns`` to deaths per person, and let ``mx`` serve as ``rate``."""
    rates = {header.role: header for header in reversed(table.headers) if header.role in RATES}
    if rate_per is None:
        for role, header in rates.items():
            columns[str(role)] = columns[str(role)] / rate_unit(table, header, str(role), columns, role in stated)
    elif not rates:
        raise ValueError(f"rate_per={rate_per:g} was given, but {table.name} has no column of rates.")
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
