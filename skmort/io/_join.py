"""Join tidy frames that hold different values of the same cells, such as deaths and population."""

import pandas as pd

from skmort._core.messages import listing

from ._headers import KEYS, NOTE, VALUES


def join(frames: list[pd.DataFrame], notices: list[str]) -> pd.DataFrame:
    """Frames with the same values, such as one for each sex, follow one another. The rest are matched by cell."""
    if any("year_width" in frame for frame in frames):
        frames = [own.assign(year_width=1) if "year" in own and "year_width" not in own else own for own in frames]
    kinds: dict[tuple[str, ...], list[pd.DataFrame]] = {}
    for frame in frames:
        kinds.setdefault(tuple(name for name in VALUES if name in frame), []).append(frame)
    result, *others = (pd.concat(own, ignore_index=True) for own in kinds.values())
    for other in others:
        result = _match(result, other, notices)
    result = result[list(dict.fromkeys([*(name for name in KEYS + VALUES if name in result), *result.columns]))]
    publishers = dict.fromkeys(frame.attrs["publisher"] for frame in frames)
    result.attrs = {
        "notes": [note for frame in frames for note in frame.attrs["notes"]],
        "publisher": ", ".join(filter(None, publishers)) or None,
    }
    return result


def _name_places(cells: pd.DataFrame, differs: pd.Series) -> tuple[str, str]:
    """Where the groups differ, and how to read the rest if there is any."""
    for name in [*cells.columns.difference(["sex", "year", "age", "week"], sort=False), "year"]:
        if name in cells and 0 < cells[name][differs].nunique() < cells[name].nunique():
            wrong = cells[name][differs].unique()
            example = cells[name][~cells[name].isin(wrong)].tolist()[0]
            choice = f"Choose among the others, as in where={{{name!r}: [{example!r}]}}. Or else keep them all. "
            return f", where {name} is {listing(wrong, 10)}", choice
    return "", ""


def _match(left: pd.DataFrame, right: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    held = [next(name for name in VALUES if name in frame) for frame in (left, right)]
    if both := [name for name in VALUES if name in left and name in right]:
        raise ValueError(f"Two of the tables hold {both[0]!r}. Drop one with columns={{'<its header>': None}}.")
    for name, own, other in zip(held, (left, right), (right, left), strict=True):
        if "age" in own and "age_width" not in own and "age" in other:
            skipped = ~other["age"].isin(own["age"]) & other["age"].between(own["age"].min(), own["age"].max())
            if skipped.any():
                raise ValueError(
                    f"The table of {name} has no age {other['age'][skipped].iloc[0]:g}, so its ages may start groups. "
                    "Read each by itself, add up the finer groups or set `age_width`, and pass both frames."
                )
    shared = [name for name in left if name in right]
    widths, remarks = [name for name in shared if name.endswith("_width")], list(filter(NOTE.search, shared))
    keys = [name for name in shared if name not in widths + remarks]
    for name in ("country", "sex", "year", "age"):
        if (name in left) != (name in right) and (own := left if name in left else right)[name].nunique() > 1:
            raise ValueError(
                f"Only the table of {held[own is right]} has a {name}. Read each by itself, give the other its "
                f"{name} or add up over it, and pass both frames to read_table."
            )
    for frame, name in zip((left, right), held, strict=True):
        if not keys or frame.duplicated(keys).any():
            raise ValueError(
                f"The columns that the tables share, {keys}, do not tell apart the rows of {name}. Give columns of "
                "the same meaning one name, with columns=."
            )
    left, right = (
        frame.rename(columns={remark: f"{name}_{remark}" for remark in remarks})
        for frame, name in zip((left, right), held, strict=True)
    )
    result = left.merge(right, "outer", keys, suffixes=("", " too"), indicator="found in")
    in_both = result.pop("found in") == "both"
    for name in widths:
        other = result.pop(f"{name} too")
        if (differs := result[name].notna() & other.notna() & (result[name] != other)).any():
            axis, row = name.removesuffix("_width"), differs.idxmax()
            places, choice = _name_places(result.loc[in_both, keys], differs[in_both])
            raise ValueError(
                f"The group at {axis} {result[axis][row]:g} is {result[name][row]:g} wide for {held[0]}, and "
                f"{other[row]:g} for {held[1]}{places}. {choice}Read each by itself, add up the finer groups, and pass "
                "both frames."
            )
        result[name] = result[name].fillna(other)
    alone = ~in_both
    if alone.all():
        raise ValueError(f"The tables have no cell in common. Compare their {keys}.")
    if alone.any():
        notices.append(f"{alone.sum():,} of {len(result):,} rows have {held[0]} or {held[1]}, but not both.")
    return result
