"""Get the rows of a table out of an xlsx workbook."""

import datetime
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from ._cells import Cell, RawTable
from ._files import check_size
from ._layout import HEAD_ROWS, build_table, find_layout, no_table, prose, settle_headers

MAX_CELLS = 20_000_000


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if "%" in cell.number_format and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{100 * value:.14e}%"  # as shown, or a header that says "%" would scale it twice
    return str(int(value)) if float(value).is_integer() else value


def _cells(name: str, sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the stored extent is often wrong, and would cut rows off
    count = 0
    for row in sheet.iter_rows():
        count += len(row) + 1
        if count > MAX_CELLS:
            raise ValueError(f"{name} has more than the limit of {MAX_CELLS:,} cells. Save the table as CSV.")
        yield row


@contextmanager
def _open(path: Path, values: bool) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("Reading a workbook needs openpyxl: pip install openpyxl") from error
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")  # about styles and extensions
        try:
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=values)) as book:
                yield book
        except (KeyError, OSError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged or is no xlsx workbook. Save the table as .xlsx or CSV.") from error


def _head(name: str, sheet: Any) -> list[list[Cell]]:
    return [[_cell(cell) for cell in row] for row in islice(_cells(name, sheet), HEAD_ROWS + 50)]


def _choose_sheet(name: str, book: Any, sheet: str | int | None, renames: Mapping[str, str]) -> Any:
    titles = [each.title for each in book.worksheets]
    if sheet is None:
        tables = [each for each in book.worksheets if find_layout(_head(name, each), renames)]
        if len(tables) > 1:
            found = [each.title for each in tables]
            raise ValueError(f"{name} has tables on the sheets {found}. Choose one, as in sheet={found[0]!r}.")
        return (tables or book.worksheets)[0]
    if sheet in titles:
        return book[sheet]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return book.worksheets[sheet]
    raise ValueError(f"{name} has no sheet {sheet!r}. Pass sheet= one of {titles}, or its position from 0.")


def _check_formulas(name: str, path: Path, title: str, empty: set[tuple[int, int]]) -> None:
    """Refuse a formula without a stored result, which would pass for an empty cell."""
    with _open(path, values=False) as book:
        for row in _cells(name, book[title]):
            for cell in row:
                if cell.data_type == "f" and (cell.row, cell.column) in empty:
                    raise ValueError(
                        f"{name}, cell {cell.coordinate}: the formula has no stored result. "
                        "Open the workbook in a spreadsheet program and save it again."
                    )


def read_workbook(
    path: Path, archive: zipfile.ZipFile, sheet: str | int | None, renames: Mapping[str, str], decimal: str | None
) -> RawTable:
    """Find the table in a workbook."""
    check_size(str(path), sum(info.file_size for info in archive.infolist()))
    rows: list[list[Cell]] = []
    empty: set[tuple[int, int]] = set()
    with _open(path, values=True) as book:
        chosen = _choose_sheet(str(path), book, sheet, renames)
        name = f"{path}, sheet {chosen.title!r}"
        for row in _cells(name, chosen):
            cells = [_cell(cell) for cell in row]
            empty.update(
                (cell.row, cell.column)
                for cell in row
                if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")  # stored, yet without a value
            )
            while cells and cells[-1] == "":
                cells.pop()
            rows.append(cells)
    if empty:
        _check_formulas(name, path, chosen.title, empty)

    margin = min((next(at for at, cell in enumerate(row) if cell != "") for row in rows if row), default=0)
    rows = [row[margin:] for row in rows] if margin else rows
    layout = find_layout(rows, renames)
    if layout is None:
        raise no_table(name, next((prose(row, None) for row in rows if row), ""))
    # Cells cannot shift in a workbook, so those beyond the header are a column without a name.
    width = max(len(row) for row in rows[layout.last :])
    layout = replace(layout, cells=layout.cells + [""] * (width - len(layout.cells)))
    if width * len(rows) > MAX_CELLS:
        raise ValueError(f"{name} spans more than the limit of {MAX_CELLS:,} cells. Save the table as CSV.")
    head = rows[: HEAD_ROWS + 50]
    headers = settle_headers(name, layout, head, renames)
    body = islice(enumerate(rows, 1), layout.last + 1, None)
    return replace(build_table(name, layout, head, headers, body, None), decimal=decimal)
