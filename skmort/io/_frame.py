"""A pandas frame as a raw table, so that pandas can do the parsing and we the meaning."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from ._cells import Cell, Cells, Column, RawTable
from ._headers import read_headers
from ._hints import Hints
from ._layout import settle_headers, stack_rows


def as_cell(value: Any) -> Cell:
    """Text, or a fractional number, which has no decimal mark to doubt."""
    if isinstance(value, str):
        return value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else float(value)
    return "" if value is None else str(value)


def _cells(column: pd.Series) -> Cells:
    codes, distinct = pd.factorize(column)
    cells = [cell.strip() if isinstance(cell := as_cell(value), str) else cell for value in distinct.tolist()]
    return Cells([*cells, ""], np.where(codes < 0, len(cells), codes)) if (codes < 0).any() else Cells(cells, codes)


def _header(label: Any) -> str:
    text = "" if not isinstance(label, str) and pd.isna(label) else " ".join(str(as_cell(label)).split())
    return "" if text.startswith("Unnamed: ") else text


def table_in_frame(name: str, frame: pd.DataFrame, hints: Hints) -> RawTable:
    """An index with a name counts as columns. So does one without, where the columns are only years, sexes or ages."""
    texts = list(map(_header, frame.columns.get_level_values(-1)))
    is_matrix = all(header.across for header in read_headers(texts, hints.renames))
    if any(frame.index.names) or (is_matrix and not frame.index.equals(pd.RangeIndex(len(frame)))):
        frame = frame.reset_index(names=[own or "" for own in frame.index.names], allow_duplicates=True)
    lines = np.flatnonzero(frame.notna().any(axis=1))
    if not len(lines):
        raise ValueError(f"{name} has no data rows.")
    frame = frame.iloc[lines]
    levels = [list(map(_header, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
    sample = [["" if pd.isna(cell) else as_cell(cell) for cell in row] for row in frame.head(50).to_numpy(dtype=object)]
    headers = settle_headers(name, stack_rows(levels), sample, hints)

    columns: list[Column] = []
    for position, header in enumerate(headers):
        column = frame.iloc[:, position]
        is_plain = header.holds_values and column.dtype.kind in "iuf" and not hints.replace
        columns.append(column.to_numpy(dtype=float, na_value=np.nan) if is_plain else _cells(column))
    return RawTable(name, headers, columns, lines, decimal=hints.decimal, unit="row")
