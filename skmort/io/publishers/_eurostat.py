"""Eurostat's bulk TSV and SDMX-CSV."""

import re

import numpy as np
import pandas as pd

from skmort._core.typing import Bools

from ._document import Document, age_spans, finest_groups, spread, with_single_years

_DATA_SETS = {"deaths": "magec|mweek|_mwk", "population": "pjan|d2jan", "ex": "mlexpec|mlifexp"}
_INDICATORS = {
    "DEATHRATE": "mx",
    "PROBDEATH": "qx",
    "SURVIVORS": "lx",
    "NUMBERDYING": "dx",
    "PYLIVED": "Lx",
    "TOTPYLIVED": "Tx",
    "LIFEXP": "ex",
}
_AGES = {"(?i)^open-ended.*": "Y_OPEN", "^Y_LT": "<", r"^Y_GE(\d+)": r"\1+", r"^Y(?=\d)": ""}
_CODE_AND_LABEL = r"^([\w-]*):.*"
_YOUNGEST_OPEN_AGE = 80
_LEAST_OPEN_RATIO, _TELLING_COUNT = 1.3, 50
_PLAIN_UNITS = {"NR", "PER", "YR", "Number", "Person", "Persons", "Year"}
_UNKNOWN_WEEK = "99"


def read_bulk(document: Document) -> pd.DataFrame:
    """The first column holds the codes of all dimensions, and a flag follows its value in the same cell."""
    wide = document.frame(r".*\\(time|TIME_PERIOD)", "\t")
    names, codes = wide.columns[0].partition("\\")[0].split(","), wide.iloc[:, 0].str.split(",")
    for number, own in codes.items():
        document.require_width(number, own, len(names))
    cells = wide.iloc[:, 1:].melt(var_name="time", ignore_index=False)
    cells = cells[~cells["value"].str.startswith(":").to_numpy(dtype=bool)]
    rows = pd.DataFrame(codes.tolist(), wide.index, names, dtype=object).loc[cells.index]
    parts = cells["value"].str.extract(r"(.*?) ?([a-z]*)$")
    rows = rows.assign(time=cells["time"].to_numpy(), value=parts[0].to_numpy(), flag=parts[1].to_numpy())
    return _tidy(document, rows, document.file_name)


def read_sdmx(document: Document) -> pd.DataFrame:
    """Codes are in the columns with lower-case names. Labels stand beside them, after a colon, or in their place."""
    rows = document.frame("OBS_VALUE")
    codes = rows[[name for name in rows if re.fullmatch(r"[a-z_\d]+", name)]].replace(
        _CODE_AND_LABEL, r"\1", regex=True
    )
    flag = rows["OBS_FLAG"].replace(_CODE_AND_LABEL, r"\1", regex=True) if "OBS_FLAG" in rows else ""
    codes = codes.assign(
        time=rows["TIME_PERIOD"].replace(_CODE_AND_LABEL, r"\1", regex=True), value=rows["OBS_VALUE"], flag=flag
    )
    return _tidy(document, codes[~codes["value"].isin(["", ":"])], re.findall(r"ESTAT:\w*", document.head)[0])


def _tidy(document: Document, rows: pd.DataFrame, data_set: str) -> pd.DataFrame:
    if rows.empty:
        raise ValueError(f"{document.name} has no values.")
    known = next((role for role, ids in _DATA_SETS.items() if re.search(ids, data_set, re.I)), "value")
    measure, time = rows.pop("indic_de") if "indic_de" in rows else known, rows.pop("time")
    rows = rows.assign(measure=measure, year=time.replace(r"-?W\d\d$", "", regex=True))
    if time.str.contains("W").any():
        rows["week"] = _weeks(document, time)
    if "unit" in rows and (units := set(rows.pop("unit")) - _PLAIN_UNITS) and not document.values:
        raise ValueError(
            f"{document.name} is in the units {units}. Pass values= with them, as in 'deaths (thousands)'."
        )
    rows = rows[~rows["measure"].str.contains(r"PROBSURV|\(px\)").to_numpy(dtype=bool)].drop(
        columns="freq", errors="ignore"
    )
    series = [name for name in rows if name not in ("age", "measure", "value", "flag")]
    if known == "population":
        document.notices.append(f"{document.name}: the population on 1 January is taken as the year's exposure.")
    if "age" not in rows:
        return spread(document, rows, _INDICATORS)
    rows["age"] = rows["age"].map({own: _age(own) for own in rows["age"].unique()})
    rows = _name_open_groups(document, spread(document, rows, _INDICATORS), series)
    return with_single_years(finest_groups(document, rows, series))


def _weeks(document: Document, time: pd.Series) -> pd.Series:
    week = time.replace(r".*W0?", "", regex=True)
    if (is_unknown := week == _UNKNOWN_WEEK).any():
        document.notices.append(
            f"{document.name}: {is_unknown.sum():,} rows are of an unknown week (W99), so their week is NaN. They "
            "belong to the year's total."
        )
    return week.mask(is_unknown, "")


def _age(code: str) -> str:
    for pattern, label in _AGES.items():
        code = re.sub(pattern, label, code)
    return code


def _is_too_small(rows: pd.DataFrame, start: pd.Series, series: list[str], ends: dict[str, float]) -> Bools:
    """An open group below 100 holds far more people, and deaths, than the single age before it."""
    counts = next((name for name in rows if re.match("deaths|population|exposure", name)), None)
    if counts is None:
        return np.zeros(len(rows), dtype=bool)
    count = pd.to_numeric(rows[counts], errors="coerce")
    is_last = (rows["age"].map(ends) == start) & ~rows["age"].str.contains(r"\d-")
    last = rows.assign(last=count.where(is_last)).groupby(series)["last"].transform("max")
    return ((start < 100) & (last >= _TELLING_COUNT) & (count < _LEAST_OPEN_RATIO * last)).to_numpy(dtype=bool)


def _name_open_groups(document: Document, rows: pd.DataFrame, series: list[str]) -> pd.DataFrame:
    """Y_OPEN starts after the last age that its series has."""
    if not (is_open := (rows["age"] == "Y_OPEN").to_numpy()).any():
        return rows
    ends = {label: end for label, (_, end) in age_spans(rows).items() if end < float("inf")}
    start = rows.assign(end=rows["age"].map(ends).astype(float)).groupby(series)["end"].transform("max").fillna(0)
    is_doubtful = is_open & ((start < _YOUNGEST_OPEN_AGE).to_numpy() | _is_too_small(rows, start, series, ends))
    if is_doubtful.any():
        lowest = start[is_doubtful].min()
        document.notices.append(
            f"{document.name}: the open group Y_OPEN is taken to follow the last age in the file, as {lowest:g}+. If "
            "the download left out ages, that is wrong: get them all."
        )
    return rows.assign(age=rows["age"].mask(is_open, (start.astype(int).astype(str) + "+").to_numpy()))
