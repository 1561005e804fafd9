"""From a path or a frame to a raw table: by its publisher's entry if it has one, or else by the general reader."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from skmort._core.labels import fold

from ._cells import RawTable
from ._encoding import to_utf8
from ._excel import OLD_WORKBOOK, read_workbook, table_in_sheet
from ._files import file_source, is_workbook, local_path, open_zip, zip_sources
from ._frame import table_in_frame
from ._hints import Hints
from ._text import read_text, split_rows
from .publishers import Document, Publisher, recognise

_HEAD_BYTES = 2**16


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns")


def load(source: Any, hints: Hints, notices: list[str]) -> tuple[RawTable, Hints, Publisher | None]:
    """The table, the hints that are still to be applied to it, and its publisher."""
    if is_frame(source):
        _refuse_unused(hints, "a frame", "header", "sep", "sheet", "encoding")
        frame = source if isinstance(source, pd.DataFrame) else pd.DataFrame(source.to_dict(as_series=False))
        return table_in_frame("The frame", frame, hints), hints, None

    name, data = _read_bytes(source)
    if data is None or data.startswith(OLD_WORKBOOK):
        _refuse_unused(hints, "a workbook", "sep")
        name, rows = read_workbook(name, data, hints)
        head = "\n".join("\t".join(map(str, row)) for row in rows[:50])
        document = Document(name, head, lambda _: [list(map(str, row)) for row in rows], hints.values)
        general = partial(table_in_sheet, name, rows)
    else:
        _refuse_unused(hints, "no workbook", "sheet")
        data = to_utf8(name, data, hints.encoding, notices)
        head = data[:_HEAD_BYTES].decode(errors="ignore")
        document = Document(name, head, partial(split_rows, name, data), hints.values, data)
        general = partial(read_text, name, data)

    publisher = recognise(document)
    if publisher is None:
        return general(hints), hints, None
    if publisher.encoding:
        notices.clear()  # of the guess at a code page
    if publisher.read is None or hints.header is not None or hints.sep is not None:
        renames = {old: new for old, new in publisher.renames.items() if str(old) in head}
        hints = replace(hints, renames=renames | dict(hints.renames))
        return _with_count_unit(general(hints), publisher.count_unit), hints, publisher
    try:
        frame = publisher.read(document)
    except LookupError:
        return _read_another_layout(publisher, document, partial(general, hints), hints), hints, None
    return _as_issued(publisher, document, frame, hints, notices) or (general(hints), hints, None)


def _read_another_layout(
    publisher: Publisher, document: Document, general: Callable[[], RawTable], hints: Hints
) -> RawTable:
    """If the general reader cannot find the table either, what it stumbled on is not the cause."""
    try:
        return general()
    except ValueError as error:
        if hints.renames or hints.usecols:
            raise
        raise ValueError(
            f"{document.name} seems to come from {publisher.name}, but its layout is not one of those that skmort "
            "knows. They have a row or a column for each age."
        ) from error


def _with_count_unit(table: RawTable, unit: float | None) -> RawTable:
    counts = ("deaths", "exposure", "population")
    headers = [replace(own, unit=own.unit or unit) if own.role in counts else own for own in table.headers]
    return replace(table, headers=headers)


def _as_issued(
    publisher: Publisher, document: Document, frame: pd.DataFrame, hints: Hints, notices: list[str]
) -> tuple[RawTable, Hints, Publisher] | None:
    """None if the caller names the file's own headers."""
    named = [*hints.renames, *(hints.usecols or []), *(hints.replace or {})]
    if not hints.is_shared and {fold(str(name)) for name in named} - {*map(fold, frame.columns), "values"}:
        return None
    notices += document.notices
    # The general reader does not look for improvements, so it is told of them.
    renames = {name: name for name in frame.columns if name == "improvement"} | dict(hints.renames)
    hints = replace(hints, values=None, decimal=hints.decimal or publisher.decimal, renames=renames)
    table = table_in_frame(document.name, frame.reset_index(drop=True), hints)
    return (
        replace(table, lines=frame.index.to_numpy()[table.lines] + 1, unit="line", notes=document.notes),
        hints,
        publisher,
    )


def _refuse_unused(hints: Hints, what: str, *names: str) -> None:
    for name in names:
        if getattr(hints, name) is not None and not hints.is_shared:
            raise ValueError(f"{name}={getattr(hints, name)!r} was given, but the table is in {what}.")


def _read_bytes(source: Any) -> tuple[str, bytes | None]:
    """The file's name and content; None for an xlsx workbook."""
    path = local_path(source)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name one file in it, or use read_hmd for a folder of HMD files.")
    if not (archive := open_zip(path)):
        return str(path), file_source(path).read()
    with archive:
        if is_workbook(archive) and "[Content_Types].xml" not in archive.namelist():
            raise ValueError(
                f"{path} is an OpenDocument (ODS) file, which is not read. Save it as .xlsx or CSV; or pass the frame "
                "from pandas.read_excel(path, engine='odf'), which needs the package odfpy."
            )
        if is_workbook(archive):
            return str(path), None
        sources = list(islice(zip_sources(path, archive), 3))
        sources = [own for own in sources if not own.path.name.endswith("_MetaData.csv")]  # Statistics Canada's
        if len(sources) != 1:
            raise ValueError(f"{path} must hold exactly one file. Unpack it, or use read_hmd for HMD files.")
        return str(path), sources[0].read()
