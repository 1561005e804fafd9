"""Get the rows of a sheet out of an xlsx or xls workbook.

python-calamine would read both, but it tells no number formats, and a damaged file can make it abort the interpreter.
"""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from importlib import import_module
from itertools import islice
from typing import Any

from ._cells import Cell, RawTable, Scaled
from ._files import check_size
from ._frame import as_cell
from ._hints import Hints
from ._layout import HEAD_ROWS, build_table, find_layout, no_table, prose, settle_headers
from ._numbers import is_value
from ._xml import refuse_declarations

MAX_CELLS = 20_000_000
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
# The strict kind of xlsx differs in these names.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_SCALING_COMMAS = re.compile(r"[0#?](,+)(?![0#?,])")  # each divides what is shown by 1,000

Rows = list[list[Cell]]
Sheets = dict[str, Callable[[], Iterable[list[Cell]]]]


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(f"Reading this workbook needs {name}: pip install {name}") from error


@contextmanager
def _as_damaged(name: str) -> Iterator[None]:
    """The libraries raise whatever they stumble on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")  # about styles and extensions
        try:
            yield
        except Exception as error:
            if isinstance(error, ImportError) or str(error).startswith(name):
                raise
            raise ValueError(
                f"{name} is damaged, protected by a password, or no xlsx or xls workbook. Save it as .xlsx or CSV."
            ) from error


def _bare(number_format: str) -> str:
    """Without its literal text, colours and padding."""
    return re.sub(r'"[^"]*"|\[[^]]*]|[\\_*].', "", number_format)


def _shown(value: Any, number_format: str) -> Cell:
    if "%" in number_format and isinstance(value, int | float) and "%" in _bare(number_format):
        return f"{100 * value:.14e}%"  # as shown, or a header that says "%" would scale it twice
    if "," in number_format and isinstance(value, int | float) and (divisor := _divisor(number_format)) != 1:
        scaled = Scaled(value)
        scaled.divisor = divisor
        return scaled
    return as_cell(value)


@lru_cache(maxsize=256)
def _divisor(number_format: str) -> float:
    """NaN if conditions choose among sections that scale differently."""
    sections = [own for own in _bare(number_format).split(";") if re.search("[0#?]|General", own)]
    commas = [len(found[1]) if (found := _SCALING_COMMAS.search(own)) else 0 for own in sections] or [0]
    is_conditional = re.search(r"\[[<>=]", number_format)
    return math.nan if is_conditional and len(set(commas)) > 1 else 1000.0 ** commas[0]


def _within_limit(name: str, rows: Iterable[Any]) -> Iterator[Any]:
    count = 0
    for row in rows:
        count += len(row) + 1
        if count > MAX_CELLS:
            raise ValueError(f"{name} has more than the limit of {MAX_CELLS:,} cells. Save the table as CSV.")
        yield row


def _checked_xlsx(name: str) -> io.BytesIO:
    """A copy in memory, of the usual kind."""
    copy = io.BytesIO()
    with zipfile.ZipFile(name) as archive, zipfile.ZipFile(copy, "w") as plain:
        check_size(name, sum(info.file_size for info in archive.infolist()))
        for member in dict.fromkeys(archive.namelist()):
            if member.endswith((".xml", ".rels")):
                refuse_declarations(name, content := archive.read(member))
                content = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", content)
                plain.writestr(member, content.replace(b' conformance="strict"', b""))
            else:
                plain.writestr(member, b"")
    return copy


def _xlsx_rows(name: str, content: io.BytesIO, sheet: Any) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # the stored extent is often wrong, and would cut rows off
    empty: set[tuple[int, int]] = set()
    for row in _within_limit(name, sheet.iter_rows()):
        empty.update(
            (cell.row, cell.column)
            for cell in row
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")  # stored, yet without a value
        )
        yield ["" if cell.value is None else _shown(cell.value, cell.number_format) for cell in row]
    if not empty:
        return
    with closing(_library("openpyxl").load_workbook(content, read_only=True)) as book:
        (formulas := book[sheet.title]).reset_dimensions()
        for cell in (cell for row in formulas.iter_rows() for cell in row):
            if cell.data_type == "f" and (cell.row, cell.column) in empty:
                raise ValueError(
                    f"{name}, cell {cell.coordinate}: the formula has no stored result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )


def _xls_rows(name: str, book: Any, title: str) -> Iterator[list[Cell]]:
    xlrd, sheet = _library("xlrd"), book.sheet_by_name(title)

    def shown(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return as_cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _shown(cell.value, getattr(number_format, "format_str", None) or "")

    return (list(map(shown, row)) for row in _within_limit(name, sheet.get_rows()))


@contextmanager
def _open(name: str, old: bytes | None) -> Iterator[Sheets]:
    if old is not None:
        options = {"logfile": io.StringIO(), "formatting_info": True, "on_demand": True, "ragged_rows": True}
        with _library("xlrd").open_workbook(file_contents=old, **options) as book:
            yield {title: partial(_xls_rows, name, book, title) for title in book.sheet_names()}
    else:
        openpyxl, content = _library("openpyxl"), _checked_xlsx(name)
        with closing(openpyxl.load_workbook(content, read_only=True, data_only=True)) as book:
            yield {sheet.title: partial(_xlsx_rows, name, content, sheet) for sheet in book.worksheets}


def _choose_sheet(name: str, sheets: Sheets, hints: Hints) -> str:
    titles, sheet = list(sheets), hints.sheet
    if sheet is None:
        heads = {title: list(islice(rows(), HEAD_ROWS + 50)) for title, rows in sheets.items()}
        numeric = [title for title, rows in heads.items() if sum(sum(map(is_value, row)) > 1 for row in rows) > 4]
        tables = [title for title, rows in heads.items() if (found := find_layout(rows, hints)) and found.numeric]
        if len(tables := tables or numeric) > 1:
            raise ValueError(f"{name} has tables on the sheets {tables}. Choose one, as in sheet={tables[0]!r}.")
        return (tables or titles)[0]
    if str(sheet) in titles and not (isinstance(sheet, int) and 0 <= sheet < len(titles)):
        return str(sheet)
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    raise ValueError(f"{name} has no sheet {sheet!r}. Pass sheet= one of {titles}, or its position from 0.")


def read_workbook(name: str, old: bytes | None, hints: Hints) -> tuple[str, Rows]:
    """The sheet's name and rows, without an empty margin. `old` is the content of an xls file."""
    with _as_damaged(name), _open(name, old) as sheets:
        title = _choose_sheet(name, sheets, hints)
        rows = list(sheets[title]())
    for row in rows:
        while row and row[-1] == "":
            row.pop()
    margin = min((next(at for at, cell in enumerate(row) if cell != "") for row in rows if row), default=0)
    return f"{name}, sheet {title!r}", [row[margin:] for row in rows] if margin else rows


def table_in_sheet(name: str, rows: Rows, hints: Hints) -> RawTable:
    """Find the table among a sheet's rows."""
    layout = find_layout(rows, hints)
    if layout is None:
        raise no_table(name, next((prose(row, None) for row in rows if row), ""))
    # Cells cannot shift in a workbook, so those beyond the header are a column without a name.
    width = max(len(row) for row in rows[layout.last :])
    layout = replace(layout, cells=layout.cells + [""] * (width - len(layout.cells)))
    if width * len(rows) > MAX_CELLS:
        raise ValueError(f"{name} spans more than the limit of {MAX_CELLS:,} cells. Save the table as CSV.")
    head = rows[: layout.last + HEAD_ROWS]
    headers = settle_headers(name, layout.cells, head[layout.last + 1 :], hints)
    body = islice(enumerate(rows, 1), layout.last + 1, None)
    return replace(build_table(name, layout, head, headers, body, None), decimal=hints.decimal)
