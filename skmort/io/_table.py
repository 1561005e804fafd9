"""``read_table``: a table as people and publishers save it."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from skmort._core.messages import listing

from ._checks import doubts
from ._files import PathLike
from ._hints import Hints
from ._join import join
from ._load import is_frame, load
from ._meaning import to_tidy

_WAY_FORWARD = (
    " If the layout was misread, give header=, sep= or usecols=; or cut the table out with pandas, and pass that "
    "DataFrame to read_table."
)


def read_table(
    path: PathLike | pd.DataFrame | Sequence[Any] | Mapping[str, Any],
    *more: PathLike | pd.DataFrame,
    columns: Mapping[Any, str | None] | None = None,
    usecols: Sequence[str | int] | None = None,
    header: int | Sequence[int] | None = None,
    sep: str | None = None,
    values: str | None = None,
    rate_per: float | None = None,
    decimal: str | None = None,
    replace: Mapping[str, Mapping[Any, Any]] | None = None,
    fill_down: bool = False,
    total: bool = False,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read mortality data from a text file, a workbook or a frame into a tidy frame.

    Downloads of known publishers are read exactly. For any other table, the encoding, separator, header, number
    format and the meaning of the columns are taken from the file. Where it can be read in two ways, the error names
    the argument that settles it.

    Parameters
    ----------
    path, *more : str, path-like or DataFrame
        A local text file, XTbML file, or xlsx or xls workbook. Text may be gzipped, or alone in a zip archive. The
        limit is 512 MiB, unpacked. Several tables, also as a list, are joined by cell. A dict such as
        ``{"deaths": "a.csv", "exposure": "b.csv"}`` gives each its ``values``.
    columns : dict, optional
        New names for headers or positions, such as ``{"Alder": "age", "N": "exposure (thousands)"}``. None drops the
        column, and an unknown new name keeps it as it is. ``{"year": "cohort"}`` says that the years are years of
        birth.
    usecols : list, optional
        The headers or positions of the only columns to read.
    header : int or list of int, optional
        The rows of the header, counted from 0, empty ones included.
    sep : str, optional
        The separator in a text file; " " stands for any spaces.
    values : str, optional
        What the cells hold when the headers are only years, sexes or ages: "deaths", "exposure", "rate", "qx" or
        "improvement".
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
    where : dict, optional
        The rows to keep, by tidy column: ``{"geo": ["DK", "SE"], "year": 2019}``. It applies before tables are joined.
    sheet : str or int, optional
        Name or position of the worksheet. Needed when several hold a table.
    encoding : str, optional
        The encoding of a text file that is not UTF-8, UTF-16 or UTF-32.

    Returns
    -------
    pandas.DataFrame
        As far as present: ``country``, ``sex``, ``year``, ``age``, ``age_width`` (``inf`` for an open group),
        ``deaths``, ``exposure``, ``rate`` (per person), life-table columns, and the file's other columns. Words such
        as "Suppressed" move to a column such as ``deaths_flag``. Titles and footers are in ``attrs["notes"]``,
        and the name of a known publisher is in ``attrs["publisher"]``.

    Raises
    ------
    ValueError
        If the file is too large, malformed or ambiguous.

    Warns
    -----
    UserWarning
        If rows of totals are left out, rows are hidden, columns contradict each other, or a code page is assumed.

    See Also
    --------
    read_hmd : Files of the Human Mortality Database.
    to_xy : From the frame to ``X`` and ``y``.
    """
    sources = path if isinstance(path, Mapping) else [*(path if isinstance(path, list | tuple) else [path]), *more]
    if not sources or (more and isinstance(path, Mapping)):
        raise ValueError("Give one table, several, or a dict of them.")
    hints = Hints.of(
        columns,
        usecols,
        header,
        sep=sep,
        values=values,
        rate_per=rate_per,
        decimal=decimal,
        replace=replace,
        fill_down=fill_down,
        total=total,
        sheet=sheet,
        encoding=encoding,
        is_shared=len(sources) > 1,
    )
    named = sources.items() if isinstance(sources, Mapping) else [(values, source) for source in sources]
    notices: list[str] = []
    frames = [_read(source, dataclasses.replace(hints, values=own), notices) for own, source in named]
    frames = frames if where is None else _choose(frames, where, notices)
    frame = frames[0] if len(frames) == 1 else join(frames, notices)
    for notice in notices:
        warnings.warn(notice, UserWarning, stacklevel=2)
    return frame


def _choose(frames: list[pd.DataFrame], where: Mapping[str, Any], notices: list[str]) -> list[pd.DataFrame]:
    if not isinstance(where, Mapping):
        raise ValueError(f"where must map columns to labels, as in {{'geo': ['DK', 'SE']}}, got {where!r}.")
    for name, labels in where.items():
        wanted = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        columns = [frame[name] for frame in frames if name in frame]
        if not columns:
            raise ValueError(f"where= names {name!r}, but the columns are {list(frames[0].columns)}.")
        present = pd.concat(columns).drop_duplicates().tolist()
        if absent := [label for label in wanted if label not in present]:
            hint = " Pass total=True to keep the rows for both sexes." * (name == "sex" and "total" in absent)
            raise ValueError(f"where= asks for {name} {absent[0]!r}, but there is only {listing(present, 20)}.{hint}")
        if len(columns) < len(frames) and wanted != ["total"]:
            notices.append(
                f"One of the tables has no {name}, so all of it is taken to be of {listing(wanted)}. If it is a total "
                "or of another, the rates will be wrong."
            )
        frames = [
            frame[frame[name].isin(wanted)].reset_index(drop=True) if name in frame else frame for frame in frames
        ]
    if all(frame.empty for frame in frames):
        raise ValueError("No row has all that where= asks for.")
    return frames


def _read(source: Any, hints: Hints, all_notices: list[str]) -> pd.DataFrame:
    notices: list[str] = []
    try:
        table, hints, publisher = load(source, hints, notices)
        frame = to_tidy(table, hints, notices)
    except ValueError as error:
        if is_frame(source) or re.search(
            "limit of|ownload (it|the)|is a folder|OpenDocument|is an address|(?<!cell) is empty", str(error)
        ):
            raise
        raise type(error)(f"{error}{_WAY_FORWARD}") from None
    frame.attrs = {"notes": table.titles + table.footers + table.notes, "publisher": publisher and publisher.name}
    if publisher and publisher.finish:
        frame = publisher.finish(frame, notices)
    all_notices += [*notices, *doubts(table.name, frame)]
    return frame
