"""Find the header among a file's first rows, and tell data rows from titles and footers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice

import numpy as np

from skmort._core.labels import is_total, is_unknown, parse_age, parse_year

from ._cells import Cell, Cells, Column, RawTable
from ._headers import NOTE, VALUES, Header, by_position, parse_header, read_headers, settle
from ._hints import Hints, Renames
from ._numbers import is_value

HEAD_ROWS = 200
MAX_COLUMNS = 5000

Row = Sequence[Cell]
_PROSE = re.compile(r"#\s|\W*(source|notes?\b|footnote|copyright|\xa9|generated|exported|printed|last )", re.I)
_RULE = re.compile(r"[\s\-=_+|*]*[-=_]{3}[\s\-=_+|*]*")


class NoTableError(ValueError):
    """The file has no header that the readers know."""


@dataclass(frozen=True)
class Layout:
    """Where the header is and what it says."""

    cells: list[str]
    first: int  # the header takes up rows first to last
    last: int
    score: int  # the number of recognised headers
    regular: bool  # the row below has as many fields
    numeric: bool  # and a number among them

    @property
    def rank(self) -> tuple[int, ...]:
        """How convincing the header is. A title can hold as many known words, but no data fit below it."""
        return self.numeric, self.score > 1, self.regular, self.score


def _texts(row: Row) -> list[str]:
    return [" ".join(str(cell).split()) for cell in row]


def _trim(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def prose(row: Row, separator: str | None) -> str:
    """Put a title or a footer that was split into cells together again."""
    glue = separator if separator in (",", ";") else " "
    return glue.join(str(cell) for cell in row if str(cell).strip()).strip()


def _score(cells: list[str], renames: Renames) -> int:
    headers = read_headers(cells, renames)
    known = {
        (header.role, header.sex, header.years, header.is_age and header.text) for header in headers if header.known
    }
    anchored = any(header.is_age or header.role == "age" or header.role in VALUES for header in headers)
    empty_corner = not cells[0] and len(cells) > 2 and all(header.across for header in headers[1:])
    return len(known) if anchored or empty_corner else 0


def _stack(upper: list[str], lower: list[str]) -> list[str]:
    """Join two header rows. A cell of the upper row spans the empty cells to its right."""
    width = max(len(upper), len(lower))
    cells, span = [], ""
    for above, below in zip(upper + [""] * (width - len(upper)), lower + [""] * (width - len(lower)), strict=True):
        span = above or span
        both = f"{span} {below}"
        is_whole = parse_header(above).role in VALUES and parse_header(above).sex  # what follows is its unit
        cells.append(above if not below else both.strip() if parse_header(both).known else above if is_whole else below)
    return cells


def stack_rows(rows: Sequence[Row]) -> list[str]:
    """One header for each column, from several rows of them."""
    return reduce(_stack, map(_texts, rows))


def _with_second_row(rows: Sequence[Row], at: int, renames: Renames) -> tuple[list[str], int, int]:
    cells = _trim(_texts(rows[at]))
    score = _score(cells, renames)
    above = _trim(_texts(rows[at - 1])) if at else []
    if above and len(above) <= len(cells) and _score(stacked := _stack(above, cells), renames) > score:
        return stacked, at - 1, at
    below = _trim(_texts(rows[at + 1])) if at + 1 < len(rows) else []
    if below and not any(is_value(cell) and not parse_year(cell) for cell in below):
        stacked = _stack(cells, below)
        joined = all(
            cell != part and parse_header(cell).known for cell, part in zip(stacked, below, strict=False) if part
        )
        if joined and _score(stacked, renames) >= score:
            return stacked, at, at + 1
    return cells, at, at


def _layout(rows: Sequence[Row], cells: list[str], first: int, last: int, score: int) -> Layout:
    below = next((row for row in islice(rows, last + 1, None) if any(_texts(row))), [])
    regular = len(_trim(_texts(below))) <= len(cells) <= len(below)
    return Layout(cells, first, last, score, regular, any(map(is_value, below)))


def find_layout(rows: Sequence[Row], hints: Hints) -> Layout | None:
    """Return the rows that the caller names, or else the one among the first that is most like a header."""
    if hints.header is not None:
        if hints.header[-1] >= len(rows) or len(cells := stack_rows([rows[at] for at in hints.header])) < 2:
            return None
        return _layout(rows, cells, hints.header[0], hints.header[-1], _score(cells, hints.renames))
    renames = {str(old): new for old, new in hints.renames.items()}  # a position would fit any row
    best = None
    for at, row in enumerate(rows[:HEAD_ROWS]):
        cells = _trim(_texts(row[: MAX_COLUMNS + 1]))
        if len(cells) < 2 or not _score(cells, renames):
            continue
        if best and any(is_value(cell) and not parse_year(cell) for cell in cells):
            continue  # a data row with a label such as "Population"
        cells, first, last = _with_second_row(rows, at, renames)
        score = _score(cells, renames)
        if score < 2 and all(header.role != "age" for header in read_headers(cells, renames)):
            continue
        layout = _layout(rows, cells, first, last, score)
        if not _has_labels(rows, layout, renames):
            continue  # prose, or a line of metadata such as "Axis:,Age"
        if best is None or layout.rank > best.rank:
            best = layout
    return best


def _has_labels(rows: Sequence[Row], layout: Layout, renames: Renames) -> bool:
    """Whether a header that names no values has ages under it."""
    headers = read_headers(layout.cells, renames)
    if any(header.holds_values for header in headers) or (key := key_position(headers)) is None:
        return True
    return not any(cell.endswith(":") for cell in layout.cells) and any(
        key < len(row) and is_row_label(headers[key].role, str(row[key])) for row in rows[layout.last + 1 :][:10]
    )


def no_table(name: str, first_line: str) -> NoTableError:
    """Build the error for a file without a recognisable header."""
    if not first_line:
        return NoTableError(f"{name} is empty.")
    return NoTableError(
        f"{name}: none of the first {HEAD_ROWS} lines is a header with names such as age, year, deaths, exposure or "
        f"rate. The file starts with {first_line[:100]!r}. Say what its headers mean, as in "
        "columns={'<header>': 'age'}."
    )


def settle_headers(name: str, cells: list[str], sample: Sequence[Row], hints: Hints) -> list[Header]:
    """Return the meaning of each column, given the rows below."""
    if len(cells) > MAX_COLUMNS:
        raise ValueError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns.")
    unused: set[int] = set()
    if hints.usecols is not None:
        wanted = by_position(cells, hints.usecols)
        if (absent := [own for own, places in wanted.items() if not places]) and not hints.is_shared:
            raise ValueError(f"{name}: usecols= names {absent[0]!r}, but the headers are {cells[:30]}.")
        unused = set(range(len(cells))).difference(*wanted.values())
    headers = settle(name, read_headers(cells, hints.renames, unused), sample)
    if hints.header and (key := key_position(headers)) is not None and is_value(cells[key]):
        raise ValueError(f"{name}: header={hints.header} is a row of data, {cells[:10]}. It counts from 0.")
    return headers


def titles_of(layout: Layout, rows: Sequence[Row], separator: str | None) -> list[str]:
    """Return the lines above the header."""
    return [text for row in rows[: layout.first] if (text := prose(row, separator))]


def is_row_label(role: str | None, text: str) -> bool:
    """Tell whether ``text`` can stand in the age or year column of a data row."""
    return bool((parse_age(text) if role == "age" else parse_year(text)) or is_unknown(text) or is_total(text))


def key_position(headers: list[Header]) -> int | None:
    """Return the column whose label marks a data row even when its values are missing."""
    roles = [header.role for header in headers]
    return next((roles.index(role) for role in ("age", "year") if role in roles), None)


def _is_prose(cells: list[str], separator: str | None) -> bool:
    # In "Source: Census, 2020" and "Rates per 1,000" a comma puts a number where a value belongs.
    split_unit = (
        separator == "," and len(cells) > 1 and re.search(r"\bper 10{0,2}$", cells[0]) and cells[1][:3] == "000"
    )
    return bool(split_unit or _PROSE.match(cells[0]))


def _starts_a_row(cells: list[str], columns: list[Cells]) -> bool:
    """A numbered footnote starts with a number too, but goes on with a sentence that no column holds."""
    if not cells[0] or not (cells[0] in columns[0].distinct or is_value(cells[0])):
        return False
    pairs = zip(cells[1:], columns[1:], strict=False)
    return not any(
        cell.count(" ") > 2 and not any(own.startswith(cell) for own in column.texts) for cell, column in pairs
    )


def _fit_width(name: str, line: int, row: Row, headers: list[Header], separator: str | None) -> list[Cell]:
    width = len(headers)
    if len(row) < width:
        # Workbooks store no trailing empty cells. In text, a missing field may have shifted the others.
        fits = separator is None or all(NOTE.search(header.text) for header in headers[len(row) :])
    else:
        fits = not any(_texts(row[width:]))
    if not fits:
        hint = " A number or label with a comma in it needs quotes." if separator == "," and len(row) > width else ""
        text = prose(row, separator)[:100]
        raise ValueError(f"{name}, line {line}: {len(row)} fields, but the header has {width}: {text!r}.{hint}")
    return [*row[:width], *[""] * (width - len(row))]


def build_table(
    name: str,
    layout: Layout,
    head: Sequence[Row],
    headers: list[Header],
    body: Iterable[tuple[int, Row]],
    separator: str | None,
) -> RawTable:
    """Collect the data rows below the header. Any other row must be empty, a comment or part of the footer."""
    width, key = len(headers), key_position(headers)
    valued = [position for position, header in enumerate(headers) if header.holds_values]
    labelled: set[Cell] = set()
    repeated = [_trim(_texts(row)) for row in head[layout.first : layout.last + 1]]
    flat: list[Cell] = []  # one list, because a million small ones keep the garbage collector busy
    lines: list[int] = []
    comments: list[str] = []
    pending: list[tuple[int, str, list[str]]] = []  # line, text and cells of prose: a footer, unless data follow

    for line, row in body:
        # Most rows are plainly data: full width, with an age that has been seen before.
        if key is None or len(row) != width or row[key] not in labelled:
            cells = _trim(_texts(row))
            if not cells or cells in repeated or _RULE.fullmatch("".join(cells)):
                continue
            has_value = any(is_value(row[position]) for position in valued if position < len(row))
            has_label = key is not None and key < len(cells) and is_row_label(headers[key].role, cells[key])
            if has_label and len(cells) == 1 and is_total(cells[0]):
                has_label = False  # a heading, or a footnote that starts with "Total"
            complete = has_label and len(row) >= width
            if not (has_value or has_label) or (not complete and _is_prose(cells, separator)):
                if cells[0].startswith("#"):
                    comments.append(prose(row, separator))
                else:
                    pending.append((line, prose(row, separator), cells))
                continue
            row = _fit_width(name, line, row, headers, separator)
            if key is not None and has_label:
                labelled.add(row[key])
        if pending:
            raise ValueError(
                f"{name}, line {pending[0][0]}: {pending[0][1][:100]!r} is no data row, yet data follow it. If it "
                "heads a block of rows, make it a column or read each block by itself."
            )
        flat.extend(row)
        lines.append(line)

    if not lines:
        raise ValueError(f"{name} has a header but no data rows.")
    grid = np.array(flat, dtype=object).reshape(-1, width)
    labels = [Cells.of(grid[:, position]) for position in range(width)]
    if pending and _starts_a_row(pending[0][2], labels):
        remedy = "The file may be cut short; download it again." if len(pending) == 1 else "Complete or remove it."
        raise ValueError(
            f"{name}, line {pending[0][0]}: {pending[0][1][:100]!r} starts like a data row but has no values. {remedy}"
        )
    columns: list[Column] = list(labels)
    footers = comments + [text for _, text, _ in pending]
    return RawTable(name, headers, columns, np.array(lines), titles_of(layout, head, separator), footers, separator)
