"""``read_hmd``: files of the Human Mortality Database and its relatives, joined into one frame."""

import re
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ._cells import Cells, RawTable
from ._encoding import to_utf8
from ._files import PathLike, Source, check_total, list_sources
from ._headers import KEYS, LIFE_TABLE, VALUES, Header
from ._hints import Hints
from ._hmd_kinds import KINDS, Kind, country_code, from_name, from_title, is_other_product
from ._keys import read_keys
from ._layout import NoTableError
from ._numbers import find_decimal
from ._text import read_text
from ._tidy import stack_values, to_frame

_GRIDS = ("1x1", "1x5", "1x10", "5x1", "5x5", "5x10")
_TEXT_FILE = re.compile(r"\.(txt|csv|tsv)(\.gz)?$", re.I)
_TERRITORY = re.compile(r"\d{4}[-+]")
_ADVICE = re.compile(r"(?<=\.) (If empty cells|Correct |Say which group|If it stands|Pass replace|Pass decimal).*")


@dataclass(frozen=True)
class _File:
    source: Source
    frame: pd.DataFrame
    cohort: bool
    grid: str
    country: str | None  # as its title gives it


def read_hmd(
    *paths: PathLike,
    total: bool = False,
    grid: str | None = None,
    cohort: bool | None = None,
    country: str | None = None,
    kind: str | None = None,
) -> pd.DataFrame:
    """Read files of the Human Mortality Database (HMD) into one tidy frame.

    Deaths, exposures, death rates, population sizes and life tables are joined by country, sex, year and age. Files
    of the Japanese, Canadian and United States mortality databases are read too.

    Parameters
    ----------
    *paths : str or path-like
        Local files, folders or zip archives. In a folder or an archive, files of other kinds are passed over. The
        limits are 512 MiB a file and 2 GiB in all, unpacked.
    total : bool, default=False
        Also return the rows for both sexes together. A country with no other rows always keeps them.
    grid : {"1x1", "1x5", "1x10", "5x1", "5x5", "5x10"}, optional
        The age by year grouping to take from a folder or an archive. By default the only one there, or else "1x1".
    cohort : bool, optional
        Whether to take the cohort or the period files. By default the only kind there, or else the period files.
    country : str, optional
        The country of the files that have no title line.
    kind : str, optional
        What a file with neither its title line nor its original name holds, by the HMD's name for it: "Deaths",
        "Exposures", "Mx", "Population", "cExposures", "cMx", or a life table such as "fltper" or "mltcoh".

    Returns
    -------
    pandas.DataFrame
        ``country``, ``sex``, ``year``, ``age`` and ``age_width`` (``inf`` for the open group), then as far as present
        ``deaths``, ``exposure``, ``population``, ``rate`` and the life-table columns ``mx`` to ``ex``. Grouped years
        have their first year and a ``year_width``. Cohort files have the year of birth in ``cohort``, and
        ``year = cohort + age``. Where a territory changed, ``population`` is the size after the change and
        ``population_before`` the size before it. ``attrs["files"]`` lists the files read.

    Raises
    ------
    ValueError
        If a file is a saved login page, malformed or too large, or if the files do not fit together.

    See Also
    --------
    read_table : Any other table.
    to_xy : From the frame to ``X`` and ``y``.
    """
    if not paths:
        raise ValueError("read_hmd needs at least one file, folder or zip archive.")
    for name, value, allowed in (("grid", grid, _GRIDS), ("kind", kind, KINDS), ("cohort", cohort, (False, True))):
        if value is not None and value not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, got {value!r}.")
    notices: list[str] = []
    with ExitStack() as stack:
        sources = [source for path in paths for source in list_sources(path, stack)]
        files = _read_files([source for source in sources if _is_candidate(source)], grid, cohort, kind, notices)
    if not files:
        wanted = "".join(f" with {n}={v!r}" for n, v in (("grid", grid), ("cohort", cohort)) if v is not None)
        raise ValueError(f"Found no HMD files{wanted} in {', '.join(map(str, paths))}.")
    frame = _join(_with_countries(files, country))
    if not total:
        frame = _without_totals(frame, files, notices)
    frame.attrs["files"] = [str(file.source.path) for file in files]
    for notice in notices:
        warnings.warn(notice, UserWarning, stacklevel=2)
    return frame


def _is_candidate(source: Source) -> bool:
    name = source.path.name
    is_input = source.path.parent.name == "InputDB"  # the raw data behind the HMD's estimates
    return source.named or (bool(_TEXT_FILE.search(name)) and not is_input and not is_other_product(name))


def _choose(
    named: set[tuple[bool, str]], found: set[tuple[bool, str]], grid: str | None, cohort: bool | None
) -> tuple[bool | None, str | None]:
    """Choose between period and cohort files and among the grids. Files given by name set the choice."""
    options = named or found
    if cohort is None and options:
        cohort = all(is_cohort for is_cohort, _ in options)
    grids = sorted({each for is_cohort, each in options if is_cohort == cohort})
    if grid is None and grids:
        if len(grids) > 1 and "1x1" not in grids and not named:
            raise ValueError(f"The files come in the groupings {grids}. Choose one, as in grid={grids[0]!r}.")
        grid = grids[0]
    return cohort, grid


def _read_files(
    sources: list[Source], grid: str | None, cohort: bool | None, kind: str | None, notices: list[str]
) -> list[_File]:
    size = 0

    def read(chosen: Iterable[Source]) -> list[_File]:
        nonlocal size
        chosen, files = list(chosen), []
        check_total(size + sum(source.size for source in chosen))
        for source in chosen:
            data = source.read()
            check_total(size := size + len(data))
            if file := _read_file(source, data, kind, notices):
                files.append(file)
        return files

    # A whole download has each table in a dozen forms. Their names spare us from parsing the unwanted ones.
    names = {source: from_name(source.path.name) for source in sources}
    forms = {s: (bool(name.cohort), name.grid) for s, name in names.items() if name.grid and not s.named}
    files = read(source for source in sources if source not in forms)
    named = {(file.cohort, file.grid) for file in files if file.source.named}
    cohort, grid = _choose(named, {(file.cohort, file.grid) for file in files} | set(forms.values()), grid, cohort)
    files += read(source for source, form in forms.items() if form == (cohort, grid))
    for file in files:
        if (file.cohort, file.grid) != (cohort, grid) and (file.source.named or file.source in forms):
            raise ValueError(
                f"{file.source.path} holds {'cohort' if file.cohort else 'period'} {file.grid} data, which cannot join "
                f"{'cohort' if cohort else 'period'} {grid} data. Read them in separate calls."
            )
    return [file for file in files if (file.cohort, file.grid) == (cohort, grid)]


def _read_file(source: Source, data: bytes, kind: str | None, notices: list[str]) -> _File | None:
    """Read one file. Return None for a stranger in a folder or an archive."""
    name, by_name = str(source.path), from_name(source.path.name)
    expected = source.named or by_name.grid is not None
    try:
        data = to_utf8(name, data, None, [])
        table = read_text(name, data, Hints({}))
        _check_columns(table)
    except ValueError as error:
        # A broken file that says it is from the HMD is no stranger.
        by_title = from_title(data[:300].decode(errors="ignore").splitlines()[:1])
        if not (expected or by_title.grid or (by_name.quantity and not isinstance(error, NoTableError))):
            return None
        if isinstance(error, NoTableError) and data.strip():
            raise ValueError(
                f"{name} is not an HMD table of deaths, exposures, rates or population by year and age, nor a life "
                "table. Births, life expectancies and Lexis triangles are not read; for other tables use read_table."
            ) from None
        raise

    about = _identify(table, from_title(table.titles), by_name, kind)
    try:
        frame = _tidy(table, about)
    except ValueError as error:
        # The arguments that the shared parser suggests are those of read_table.
        raise ValueError(_ADVICE.sub(" Correct it, or download the file again.", str(error))) from None
    widths = frame["age_width"].to_numpy()
    if not data.endswith(b"\n") and np.isinf(widths).any() and np.isfinite(widths[-1]):
        notices.append(f"{name} stops in line {table.lines[-1]}, within a year. Its last number may be cut short.")
    span = frame["year_width"].max() if "year_width" in frame else 1
    grid = f"{5 if (widths[np.isfinite(widths)] > 1).any() else 1}x{1 if span == 1 else 5 if span <= 5 else 10}"
    if span > 1 and about.grid:  # the first and last spans can be short
        grid = grid[:2] + about.grid[2:]
    if about.cohort:
        frame = frame.rename(columns={"year": "cohort", "year_width": "cohort_width"})
    return _File(source, frame, bool(about.cohort), grid, about.country)


def _check_columns(table: RawTable) -> None:
    roles = {header.role for header in table.headers}
    by_sex = any(header.sex and not header.role for header in table.headers)
    lexis = {"year", "cohort"} <= roles or any("lexis" in title.lower() for title in table.titles)
    if "age" not in roles or roles.isdisjoint({"year", "cohort"}) or lexis or not (by_sex or {"mx", "qx"} <= roles):
        raise NoTableError


def _identify(table: RawTable, title: Kind, name: Kind, kind: str | None) -> Kind:
    """Combine what the title, the caller and the file name say, in that order of trust."""
    life_table = table.find("qx") is not None
    given = from_name(kind) if kind else Kind()
    told = [each for each in (title, given, name) if each.quantity and (each.quantity == "life table") == life_table]
    if not told and life_table and table.find("country") is not None:
        told = [Kind("life table", cohort=False)]  # the layout of the US database, which has period tables only
    if kind and title.quantity is None and name.quantity and replace(name, grid=None) != given:
        raise ValueError(f"kind={kind!r} contradicts the name of {table.name}. Read that file without kind=.")
    sex = next((each.sex for each in told if each.sex), None)
    if not told or (life_table and sex is None and table.find("sex") is None):
        raise ValueError(
            f"Neither a title line nor the name of {table.name} says what it holds. Restore its name, or pass "
            + ("kind='fltper', 'mltper', 'bltper' or, for cohorts, 'fltcoh' and so on." if life_table else "")
            + ("" if life_table else "kind='Deaths', 'Exposures', 'Mx', 'Population', 'cExposures' or 'cMx'.")
        )
    said = [each.cohort for each in (title, *told) if each.cohort is not None]
    cohort = table.find("cohort") is not None or any(said[:1])
    return Kind(told[0].quantity, cohort, sex, title.grid or name.grid, title.country)


def _tidy(table: RawTable, about: Kind) -> pd.DataFrame:
    headers = [
        replace(header, role=about.quantity)
        if header.sex and not header.role
        else Header(header.text, "year")
        if header.role == "cohort"
        else header
        for header in table.headers
    ]
    table = replace(table, headers=headers)
    position = [header.role for header in headers].index("year")
    years = table.cells(position)
    # 1921- and 1921+ are the population on 1 January, within the borders of the year before and of the year itself.
    before = years.where(lambda text: _TERRITORY.fullmatch(text) and text.endswith("-"))
    if about.quantity == "population":
        table.columns[position] = Cells([t[:4] if _TERRITORY.fullmatch(t) else t for t in years.texts], years.codes)
    labels = read_keys(table) | {"before": before, "line": table.lines}
    columns, _ = stack_values(table, labels, find_decimal(table))
    frame = pd.DataFrame(columns)
    if "sex" not in frame:
        frame["sex"] = about.sex
    if "age_width" not in frame:
        frame["age_width"] = 1.0
    keys = [name for name in KEYS if name in frame]
    if (repeated := frame.duplicated([*keys, "before"])).any():
        row = frame[repeated].iloc[0]
        raise ValueError(f"{table.name}, line {row['line']}: year {row['year']}, age {row['age']} occurs twice.")
    earlier = frame["before"]
    frame = frame[keys + [name for name in VALUES if name in frame]]
    if earlier.any():
        old = frame[earlier].rename(columns={"population": "population_before"})
        frame = frame[~earlier].merge(old, how="outer", on=keys)
    return frame


def _with_countries(files: list[_File], country: str | None) -> list[_File]:
    """Add the country column. A file without a title borrows the name from a titled one with the same code."""
    names = {country_code(file.source.path): file.country for file in files if file.country}
    labelled, nameless = [], []
    for file in files:
        code = country_code(file.source.path)
        if "country" not in file.frame:
            label = file.country or country or (code and names.get(code, code))
            if not label:
                nameless.append(file.source.path)
            file = replace(file, frame=file.frame.assign(country=label or "unknown"))
        labelled.append(file)
    if nameless and (len(nameless) < len(files) or len({path.parent for path in nameless}) > 1):
        known = next((file.country for file in files if file.country), "Greece")
        raise ValueError(
            f"{nameless[0]} does not name its country, so it cannot be matched with the other files. "
            f"Pass country={known!r}, say, or start the file names with a code, as in AUT.Deaths_1x1.txt."
        )
    return labelled


def _join(files: list[_File]) -> pd.DataFrame:
    stacked = pd.concat([file.frame for file in files], ignore_index=True)
    for name in ("year_width", "cohort_width"):
        if name in stacked:
            stacked[name] = stacked[name].fillna(1).astype(np.int64)
    keys = [name for name in KEYS if name in stacked]
    cell = stacked.groupby(keys, sort=True, dropna=False).ngroup().to_numpy()
    first = np.unique(cell, return_index=True)[1]
    columns = {name: stacked[name].array.take(first) for name in keys}
    origin = np.repeat(np.arange(len(files)), [len(file.frame) for file in files])
    has_rate = np.zeros(len(first), bool)
    for name in VALUES:
        if name not in stacked:
            continue
        values = stacked[name].to_numpy()
        given = ~np.isnan(values)
        joined = np.full(len(first), np.nan)
        joined[cell[given]] = values[given]
        if (differs := given & (joined[cell] != values)).any():
            row = differs.argmax()
            other = np.flatnonzero(given & (cell == cell[row]) & (values != values[row]))[0]
            raise ValueError(
                f"{files[origin[row]].source.path} and {files[origin[other]].source.path} give different {name} for "
                f"{', '.join(f'{key} {stacked[key].iloc[row]}' for key in keys if 'width' not in key)}: "
                f"{values[row]} and {values[other]}. Read only one of them."
            )
        columns[name] = joined
        if name == "rate":
            has_rate[cell[np.array(["rate" in file.frame for file in files])[origin]]] = True
    if "mx" in columns:
        # A life table's mx is smoothed at the highest ages, so it never fills the gaps in a file of observed rates.
        columns["rate"] = np.where(has_rate, columns.get("rate", np.nan), columns["mx"])
    return to_frame(columns)


def _without_totals(frame: pd.DataFrame, files: list[_File], notices: list[str]) -> pd.DataFrame:
    both = frame["sex"] == "total"
    drop = both & frame["country"].isin(frame.loc[~both, "country"].unique())
    if drop.any() and any(name in frame for name in LIFE_TABLE) and frame.loc[drop, "mx"].notna().any():
        for file in files:
            if file.source.named and (file.frame["sex"] == "total").all():
                notices.append(f"{file.source.path} is for both sexes together. Pass total=True to keep all its rows.")
    return frame[~drop].reset_index(drop=True)
