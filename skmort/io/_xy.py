"""``to_xy``: from a tidy frame to the arguments of ``fit``."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from ._checks import near_twins
from ._headers import KEYS, NOTE, VALUES, parse_header

_ALWAYS_LABELS = {
    "country",
    "sex",
    "population",
    "region",
    "state",
    "county",
    "province",
    "area",
    "cause",
    "race",
    "geo",
}
_NEVER_LABELS = re.compile(r"(?<![a-z])(ages?|years?)(?![a-z])", re.I)


def to_xy(
    frame: pd.DataFrame,
    *,
    labels: str | Sequence[str] | None = None,
    target: str | None = None,
    derive_exposure: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame | pd.Series]:
    """Split a tidy frame into ``X`` and ``y``, leaving out the rows that no model can use.

    Parameters
    ----------
    frame : pandas.DataFrame
        A frame from :func:`read_hmd` or :func:`read_table`, or one with the same column names.
    labels : str or list of str, optional
        The columns that tell populations apart. By default the text columns, except notes, flags, age and year
        labels and the codes of other columns. Numeric columns named here become text.
    target : str, optional
        A column to return as ``y``, such as "rate" or "qx". By default ``y`` holds deaths and exposure, or the
        rates if the frame lacks those.
    derive_exposure : bool, default=False
        Take a missing exposure as deaths over rate. Where there are no deaths, it is interpolated over years or ages.

    Returns
    -------
    X : pandas.DataFrame
        The labels, ``age``, ``year`` and ``age_width`` where present, and ``year_width`` where some period is longer
        than a year. Also ``week``, ``month`` or ``duration``, where cells differ only in that.
        It keeps the index of ``frame``.
    y : pandas.DataFrame or pandas.Series
        The columns ``deaths`` and ``exposure``, or the rates.

    Raises
    ------
    ValueError
        If a needed column is absent, a value is negative, a cell occurs twice or no row is usable.

    Warns
    -----
    UserWarning
        If rows are left out, with their number for each reason: a missing value, or deaths without exposure.
    """
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"to_xy takes a pandas DataFrame, got {type(frame)}. From polars, use to_pandas().")
    if not frame.columns.is_unique:
        raise ValueError(f"The frame has two columns called {frame.columns[frame.columns.duplicated()][0]!r}.")
    if "age" not in frame:
        raise ValueError(
            f"The frame has no column 'age'; it has {list(frame.columns)}. The binomial regressors need none: "
            "for them y is frame[['deaths', 'exposure']], and X the features that you choose."
        )
    if derive_exposure:
        frame = frame.assign(exposure=_implied_exposure(frame, labels))
    targets = _targets(frame, target)
    for name in ("age", "year", "age_width", "year_width", *(["cohort"] if "year" not in frame else []), *targets):
        if name in frame and not is_numeric_dtype(frame[name]):
            raise ValueError(
                f"Column {name!r} is not numeric. Convert it with pandas.to_numeric. Labels such as '85+' and dates "
                "need no to_xy: select the columns of X and y yourself, and the estimators read them."
            )
    if "cohort" in frame and "year" not in frame:
        frame = frame.assign(year=frame["cohort"] + frame["age"])
    axes = [name for name in ("age", "year", "age_width") if name in frame]
    if "year" in frame and "year_width" in frame and (frame["year_width"] > 1).any():
        axes.append("year_width")

    n_rows = len(frame)
    numbers = {name: frame[name].to_numpy(dtype=float, na_value=np.nan) for name in axes + targets}
    for name, values in numbers.items():
        if (bad := (values < 0) | (np.isinf(values) & (name != "age_width"))).any():
            raise ValueError(f"Column {name!r} is negative or infinite in rows {frame.index[bad][:5].tolist()}.")
    faults = {f"without {name}": np.isnan(values) for name, values in numbers.items()}
    if len(targets) == 2:
        faults["with deaths but zero exposure"] = (numbers["deaths"] > 0) & (numbers["exposure"] == 0)
    counts: dict[str, int] = {}
    frame = _leave_out(frame, faults, counts)

    place = [name for name in axes if name in ("age", "year")]
    finer = _finer_axes(frame, labels, place)
    place, axes = place + finer, axes + finer
    timed = [name for name in finer if name != "duration"]  # an ultimate rate has none
    frame = _leave_out(frame, {f"without {name}": frame[name].isna().to_numpy() for name in timed}, counts)
    names = _find_labels(frame, place) if labels is None else _check_labels(frame, labels, axes + targets)
    frame = _leave_out(frame, {f"without {name}": frame[name].isna().to_numpy() for name in names}, counts)
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
    if frame.empty:
        raise ValueError(f"None of the {n_rows:,} rows can be used{': ' * bool(reasons)}{reasons}.")
    _check_cells(frame, names + place)
    for doubt in (doubt for name in names for doubt in near_twins(frame[name])):
        warnings.warn(doubt, UserWarning, stacklevel=2)

    X = frame[names + axes].copy()
    for name in names:
        if is_numeric_dtype(X[name]):
            X[name] = X[name].astype(str)
    for name in place:
        if (X[name] % 1 == 0).all():  # a missing age had made the column float
            X[name] = X[name].astype(np.int64)
    y = frame[targets if len(targets) == 2 else targets[0]].astype(float)
    X.attrs, y.attrs = {}, {}
    if counts:
        warnings.warn(f"Left out {n_rows - len(frame):,} of {n_rows:,} rows: {reasons}.", UserWarning, stacklevel=2)
    return X, y


def _finer_axes(frame: pd.DataFrame, labels: str | Sequence[str] | None, place: list[str]) -> list[str]:
    """The numbers that tell apart the cells of one population, age and year."""
    finer = [name for name in ("week", "month", "duration") if name in frame and is_numeric_dtype(frame[name])]
    if not finer:
        return []
    names = (
        [name for name in frame if _may_be_label(frame, name)] if labels is None else _check_labels(frame, labels, [])
    )
    return [name for name in finer if name not in names] if frame.duplicated(names + place).any() else []


def _implied_exposure(frame: pd.DataFrame, labels: str | Sequence[str] | None) -> np.ndarray:
    """Cells without deaths need one too: leaving them out would overstate mortality."""
    if "deaths" not in frame or "rate" not in frame:
        raise ValueError(f"derive_exposure needs the columns 'deaths' and 'rate'; the frame has {list(frame.columns)}.")
    rows = frame.reset_index(drop=True)
    names = [name for name in rows if _may_be_label(rows, name)] if labels is None else _check_labels(rows, labels, [])
    logs = np.log(rows["deaths"].where(rows["deaths"] > 0) / rows["rate"].where(rows["rate"] > 0))
    times = [name for name in ("year", "month", "week") if name in rows]
    known = rows["exposure"].astype(float) if "exposure" in rows else pd.Series(np.nan, rows.index)
    for along, within in ((times, ["age"]), (["age"], times)):
        if along and (logs.isna() & (rows["deaths"] == 0)).any():
            ordered = rows.assign(logs=logs, all=0).sort_values(along).groupby([*names, *within, "all"], dropna=False)
            filled = ordered["logs"].transform(lambda own: own.interpolate(limit_direction="both"))
            logs = logs.fillna(filled.where(rows["deaths"] == 0))
    return known.fillna(np.exp(logs.astype(float))).to_numpy()


def _targets(frame: pd.DataFrame, target: str | None) -> list[str]:
    if target is not None:
        if target not in frame or target in KEYS:
            raise ValueError(f"target={target!r} is not a column of values; the frame has {list(frame.columns)}.")
        return [target]
    for names in (["deaths", "exposure"], ["rate"], ["mx"]):
        if all(name in frame for name in names):
            return names
    hint = ""
    if "qx" in frame:
        hint = " Its qx are probabilities, not rates: pass target='qx' for a model of probabilities."
    elif "deaths" in frame and "population" in frame:
        hint = " The HMD's population is that of 1 January, not the exposure: read the Exposures file too."
    raise ValueError(f"The frame needs 'deaths' and 'exposure', or 'rate'; it has {list(frame.columns)}.{hint}")


def _leave_out(frame: pd.DataFrame, faults: dict[str, np.ndarray], counts: dict[str, int]) -> pd.DataFrame:
    """Drop the faulty rows, counting each under its first fault."""
    keep = np.ones(len(frame), bool)
    for reason, rows in faults.items():
        if count := int((rows & keep).sum()):
            counts[reason] = count
            keep &= ~rows
    return frame if keep.all() else frame[keep]


def _check_labels(frame: pd.DataFrame, labels: str | Sequence[str], taken: list[str]) -> list[str]:
    names = [labels] if isinstance(labels, str) else list(dict.fromkeys(labels))
    for name in names:
        if name not in frame or name in taken:
            free = [column for column in frame.columns if column not in taken]
            raise ValueError(f"labels= names {name!r}, but the columns that can be labels are {free}.")
    return names


def _may_be_label(frame: pd.DataFrame, name: str) -> bool:
    text, column = str(name), frame[name]
    if (
        is_numeric_dtype(column) and not is_bool_dtype(column) and name not in ("country", "sex")
    ) or column.isna().all():
        return False
    if NOTE.search(text) or _NEVER_LABELS.search(text) or (name in VALUES and name != "population"):
        return False
    stem = re.sub(r"[ _]code$", "", text, flags=re.I)
    return stem == text or not (stem in frame or parse_header(stem).role in frame)


def _find_labels(frame: pd.DataFrame, place: list[str]) -> list[str]:
    """Return the text columns that name populations. Every estimator would split its data by any other."""
    names = [name for name in frame.columns if _may_be_label(frame, name)]
    if codes := [name for name in frame if re.search(r"[ _]code$", str(name), re.I) and name not in names]:
        stems = {code: stem for code in codes if (stem := str(code)[:-5]) in names}
        # Two places may have one name, as the same region does in two groupings.
        names += [
            code
            for code, stem in stems.items()
            if frame.groupby(stem)[code].nunique().max() > 1 and frame.duplicated(names + place).any()
        ]
    if "LocID" in frame and "LocID" not in names and frame.duplicated(names + place).any():
        names.append("LocID")  # the United Nations list some regions twice, under two numbers
    doubtful = [name for name in names if str(name).lower() not in _ALWAYS_LABELS]
    # The most varied go first, so that a remark cannot make a true label look needless.
    for name in sorted(doubtful, key=lambda name: (not frame[name].hasnans, -frame[name].nunique())):
        rest = [other for other in names if other != name]
        if frame.duplicated(rest + place).any():
            continue
        if frame[name].hasnans:  # an occasional remark
            names = rest
        elif len(frame[names].drop_duplicates()) > (len(frame[rest].drop_duplicates()) if rest else 1):
            raise ValueError(
                f"Column {name!r} may name populations or only describe rows. "
                f"Pass labels={names} to split the data by it, or labels={rest} to ignore it."
            )
    return names


def _check_cells(frame: pd.DataFrame, keys: list[str]) -> None:
    repeated = frame.duplicated(keys, keep=False)
    if not repeated.any():
        return
    twins = frame[repeated]
    twins = twins[(twins[keys] == twins[keys].iloc[0]).all(axis=1)]
    cell = ", ".join(f"{key} {twins[key].iloc[0]}" for key in keys)
    differing = [name for name in frame.columns if name not in VALUES and twins[name].nunique(dropna=False) > 1]
    if {"age_width", "year_width"}.intersection(differing):
        remedy = "Their groups overlap: keep one grouping."
    elif differing:
        remedy = f"They differ in {differing}: name the columns that tell populations apart with labels=."
    else:
        remedy = "Drop the repeats, or add them up."
    raise ValueError(f"Rows {twins.index[:5].tolist()} are the same cell ({cell}). {remedy}")
