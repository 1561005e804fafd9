"""CDC WONDER. The general reader reads its rows; this puts back those that it hid."""

import math

import pandas as pd

from .._headers import NOTE, VALUES

_SUPPRESSED_BELOW = 10
_MOST_CELLS = 5_000_000
_REMEDY = "Export again with 'Show Zero Values' and 'Show Suppressed Values', or ask for wider groups."


def restore_zeros(frame: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """An absent row had no deaths, if only such rows are hidden. It is restored where another tells its population."""
    notes = " ".join(frame.attrs["notes"])
    if "and partial" in notes and not any(name.endswith(("Month", "Week")) for name in frame):
        notices.append("CDC WONDER marks the last year as partial, so its deaths are too few for its population.")
    hides_zeros = "Show Zero Values: False" in notes
    hides_few = "Show Suppressed: False" in notes and not frame["deaths"].between(1, _SUPPRESSED_BELOW - 1).any()
    if not (hides_zeros or hides_few):
        return frame
    known = frame.dropna(subset="age") if "age" in frame else frame
    axes = _axes(known)
    levels = [known[names].drop_duplicates() for names in axes]
    n_cells = math.prod(map(len, levels))
    if (n_absent := n_cells - len(known)) <= 0:
        return frame

    restored = frame[:0]
    if not hides_few and n_cells <= _MOST_CELLS and "exposure" in frame:
        restored = _zeros(known, axes, levels)
    if len(restored):
        notices.append(f"Restored {len(restored):,} rows without deaths, which CDC WONDER had hidden.")
    if n_absent > len(restored):
        hidden = f"fewer than {_SUPPRESSED_BELOW} deaths" if hides_few else "no deaths"
        notices.append(
            f"CDC WONDER hid {n_absent - len(restored):,} rows with {hidden}. They are not missing at random, so a "
            f"model of the other rows overstates mortality. {_REMEDY}"
        )
    result = pd.concat([frame, restored], ignore_index=True) if len(restored) else frame
    result.attrs = frame.attrs
    return result


def _axes(frame: pd.DataFrame) -> list[list[str]]:
    """The label columns, in sets that vary together: a label with its code, or a county with its state."""
    names = [
        name
        for name in frame
        if name not in VALUES and not NOTE.search(name) and "rate" not in name.lower() and not name.startswith("%")
    ]
    axes: list[list[str]] = []
    for name in sorted(names, key=lambda name: -frame[name].nunique()):
        finer = (own for own in axes if frame.groupby(own[0], dropna=False)[name].nunique().max() <= 1)
        if (axis := next(finer, None)) is None:
            axes.append([name])
        else:
            axis.append(name)
    return axes


def _zeros(frame: pd.DataFrame, axes: list[list[str]], levels: list[pd.DataFrame]) -> pd.DataFrame:
    grid, keys = levels[0], [names[0] for names in axes]
    for level in levels[1:]:
        grid = grid.merge(level, "cross")
    absent = grid[~pd.MultiIndex.from_frame(grid[keys]).isin(pd.MultiIndex.from_frame(frame[keys]))]
    # An axis such as the cause of death leaves the population as it is.
    for names in axes:
        others = frame.groupby(rest)["exposure"] if (rest := [key for key in keys if key != names[0]]) else None
        if others is not None and others.count().max() > 1 and others.nunique().max() <= 1:
            keys = rest
    people = frame.dropna(subset="exposure").drop_duplicates(keys)[[*keys, "exposure"]]
    return absent.merge(people, on=keys).assign(**{name: 0.0 for name in ("deaths", "rate") if name in frame})
