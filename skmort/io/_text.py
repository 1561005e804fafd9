"""Split a text file into rows and cells."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ._cells import RawTable
from ._hints import Hints
from ._layout import (
    HEAD_ROWS,
    Layout,
    build_table,
    find_layout,
    no_table,
    settle_headers,
    titles_of,
)
from ._numbers import is_value
from ._regular import SPACES, read_regular

_WIDE_SPACES = "  "  # aligned columns whose cells hold single spaces, as in "5 to 9"
_SEPARATORS = ("\t", ";", ",", "|", SPACES, _WIDE_SPACES)
_HEAD_BYTES = 2**20


def _rows(name: str, data: bytes, separator: str, errors: str = "strict") -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of the line on which it ends."""
    stream = io.TextIOWrapper(io.BytesIO(data), "utf-8", errors, newline="\n")
    if separator == _WIDE_SPACES:
        yield from enumerate((re.split(r"\s{2,}", line.strip()) for line in stream), 1)
        return
    lines = (line.replace("\t", " ").strip() for line in stream) if separator == SPACES else stream
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    previous = 0
    try:
        for row in reader:
            if reader.line_num > previous + 1 and errors == "strict":
                _check_quotes(name, previous + 1, row, separator)
            previous = reader.line_num
            yield previous, row
    except csv.Error as error:
        if errors == "strict":
            raise ValueError(f"{name}, line {previous + 1}: a quote is never closed, or a cell is huge.") from error


def split_rows(name: str, data: bytes, separator: str) -> list[list[str]]:
    """All rows, for a reader that knows the layout."""
    try:
        return list(csv.reader(io.StringIO(data.decode()), delimiter=separator))
    except csv.Error as error:
        raise ValueError(f"{name}: a quote is never closed, or a cell is huge.") from error


def _check_quotes(name: str, line: int, row: list[str], separator: str) -> None:
    # A cell may hold a line break, but one that holds separated numbers after it has swallowed data rows.
    for cell in row:
        fields = cell.partition("\n")[2].replace("\n", separator).split(separator)
        if separator == SPACES or sum(map(is_value, fields)) >= 2:
            raise ValueError(f"{name}, line {line}: a quote is not closed, so the next lines run into this one.")


def _sniff(name: str, data: bytes, hints: Hints) -> tuple[str, Layout, list[tuple[int, list[str]]]]:
    """Choose the separator under which the file has the best header."""
    start = data[:_HEAD_BYTES]
    found: list[tuple[tuple[int, ...], str, Layout, list[tuple[int, list[str]]]]] = []
    for separator in [hints.sep] if hints.sep else _SEPARATORS:
        spaced = separator in (SPACES, _WIDE_SPACES)
        if separator.encode() not in start or (spaced and any(all(rank) for rank, *_ in found)):
            continue
        head = list(islice(_rows(name, start, separator, "ignore"), max(hints.header or [0]) + HEAD_ROWS + 50))
        if layout := find_layout([row for _, row in head], hints):
            found.append(((*layout.rank[:-1], not spaced, layout.score), separator, layout, head))
    if not found:
        raise no_table(name, start.decode(errors="ignore").strip().partition("\n")[0])
    return max(found, key=lambda item: item[0])[1:]


def _after_line(data: bytes, line: int) -> int:
    start = 0
    for _ in range(line):
        start = data.find(b"\n", start) + 1 or len(data)
    return start


def read_text(name: str, data: bytes, hints: Hints) -> RawTable:
    """Find the table in UTF-8 text."""
    separator, layout, head = _sniff(name, data, hints)
    rows, decimal = [row for _, row in head], hints.decimal
    headers = settle_headers(name, layout.cells, rows[layout.last + 1 :], hints)
    header_line = head[layout.last][0]
    sample = [row for row in rows[layout.last + 1 :] if row]
    # Years as headers are numbers too, so the C parser would take a repeated header for data.
    quick = (
        not hints.replace and separator != _WIDE_SPACES and not any(header.years or header.is_age for header in headers)
    )
    if quick and (regular := read_regular(data, _after_line(data, header_line), separator, headers, sample, decimal)):
        columns, n_rows, decimal = regular
        lines = np.arange(header_line + 1, header_line + 1 + n_rows)
        return RawTable(name, headers, columns, lines, titles_of(layout, rows, separator), [], separator, decimal)
    body = islice(_rows(name, data, separator), layout.last + 1, None)
    return replace(build_table(name, layout, rows, headers, body, separator), decimal=decimal)
