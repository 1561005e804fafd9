"""Set what was read against the rest of the file."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ._headers import NOTE, VALUES

_MOST_LABELS = 20_000


def doubts(name: str, frame: pd.DataFrame) -> Iterator[str]:
    """Warnings, for columns that contradict each other and for labels that look mistyped."""
    if {"qx", "age", "age_width"} <= set(frame.columns):
        q = frame["qx"].where(frame["qx"].between(0, 0.5, "neither"))
        implied = {}
        if "lx" in frame:
            follows = frame["age"].shift(-1) == frame["age"] + frame["age_width"]
            follows &= follows.shift(fill_value=False)  # or the sexes may be taking turns
            lost = frame["lx"] - frame["lx"].shift(-1)
            implied["lx"] = (lost / frame["lx"]).where(follows & ((lost % 1 != 0) | (lost.abs() >= 20)))
        if "rate" in frame:
            implied["rate"] = -np.expm1(-(frame["rate"] * frame["age_width"]).where(frame["age_width"] <= 5))
        for column, values in implied.items():
            if len(ratios := (values / q).dropna()) > 2 and not 0.8 < (ratio := ratios.median()) < 1.25:
                yield (
                    f"{name}: the column read as {column} implies {ratio:.3g} times the probabilities read as qx. One "
                    "of them may hold something else, or have a unit. Say so with columns= or rate_per=."
                )
    if "improvement" in frame and frame["improvement"].dtype.kind == "f" and frame["improvement"].max() <= 0:
        yield (
            f"{name}: no improvement is positive. If the file gives the change of the rates rather than their fall, "
            "turn the sign of that column."
        )
    for column in frame.columns:
        if column not in (*VALUES, "sex") and frame[column].dtype.kind == "O" and not NOTE.search(str(column)):
            yield from (f"{name}: {doubt}" for doubt in near_twins(frame[column]))


def near_twins(column: pd.Series) -> Iterator[str]:
    """A warning, if two labels differ only in case, spacing or a trailing dot."""
    seen: dict[str, str] = {}
    for label in map(str, column.dropna().unique()[:_MOST_LABELS]):
        if (twin := seen.setdefault(re.sub(r"\s", "", label).casefold().rstrip("."), label)) != label:
            yield (
                f"The labels {twin!r} and {label!r} in column {column.name!r} differ only in case, spacing or a dot, "
                "yet count as two populations. If they are one, replace one by the other."
            )
            return
