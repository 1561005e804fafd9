"""Checks on rows of counts that are to be added up."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups
from skmort._core.labels import is_total, parse_sex
from skmort._core.messages import listing, warn
from skmort._core.typing import Floats, Ints
from skmort._door.view import View
from skmort._input.repeats import warn_of_shared_exposure
from skmort._input.table import first_rows, joint_codes
from skmort._input.target import Target, read_target
from skmort._input.weights import could_be_counts

_MOST_REPEATS = 20


def read_counts(y: Any, sample_weight: Any, n_rows: int, remedy: str = "") -> Target:
    target = read_target(y, sample_weight, n_rows)
    if not could_be_counts(target):
        raise ValueError("This needs counts. Give y two columns, deaths and exposure.")
    weight = target.count_weight
    if weight.max() > _MOST_REPEATS or (weight % 1 != 0).any():
        warn(
            "sample_weight is taken to repeat each row that many times, so if it holds amounts or shares, limits and "
            f"p-values are wrong. {remedy}If it does repeat rows, multiply y by it instead."
        )
    return target


def warn_of_overlaps(view: View, groups: AgeGroups | None, total: Ints, target: Target) -> None:
    """The rows with the same code in `total` are added up, so none may hold the deaths of another."""
    table = view.table
    periods = replace(view.roles, year_width=table.find("year_width")).periods(table)  # a model may ignore the widths
    labels = table.label_columns("X", "auto", view.roles.axes)
    for position in labels:
        code, values = pd.factorize(table.columns[position], use_na_sentinel=False)
        is_sex = table.label(position).lower() in ("sex", "gender")
        sums = np.array([_is_a_sum(str(own), is_sex) for own in values])
        if np.isin(total[sums[code]], total[~sums[code]]).any():
            return _warn(f"{table.label(position)} {values[sums][0]!r}")
    warn_of_shared_exposure(table, total, target, apart=view.inputs)
    if groups is None:
        return None
    populations = [total, *(table.columns[i] for i in {*view.roles.labels, *view.inputs})]
    wider = _overlapping(joint_codes([*populations, periods.start, periods.width]), groups.start, groups.width)
    if wider.any():
        return _warn(f"the ages {listing(groups.take(wider).labels(), 3)}")
    longer = _overlapping(joint_codes([*populations, groups.start, groups.width]), periods.start, periods.width)
    if longer.any():
        return _warn(f"the years {listing(AgeGroups(periods.start, periods.width).take(longer).labels(), 3)}")
    return None


def _is_a_sum(label: str, is_sex: bool) -> bool:
    return (
        is_total(label)
        or label.lower().startswith(("all ", "all_", "all-"))
        or (is_sex and parse_sex(label) == "total")
    )


def _overlapping(series: Ints, start: Floats, width: Floats) -> Any:
    """The rows whose span of several years reaches into the next of their series. A repeated span is no overlap."""
    rows = first_rows(joint_codes([series, start, width]))
    rows = rows[np.lexsort((-width[rows], start[rows], series[rows]))]
    this, following = rows[:-1], rows[1:]
    reaches = (series[this] == series[following]) & (width[this] > 1) & (start[this] + width[this] > start[following])
    return np.isin(np.arange(len(series)), this[reaches])


def _warn(which: str) -> None:
    warn(
        f"The rows for {which} overlap others that are added to them, so some deaths count twice. Drop those totals, "
        "or if they are of other people, name the column that tells them apart."
    )
