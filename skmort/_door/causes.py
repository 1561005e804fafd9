"""Notice a model's rates for one cause of death where those for all are needed."""

import re

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups
from skmort._core.labels import is_all_causes
from skmort._core.messages import listing, warn
from skmort._core.typing import Floats
from skmort._door.view import View
from skmort._door.wrapped import fitted_labels
from skmort._input.table import label_text

_CAUSE = re.compile(r"(?<!be)cause|(?<![a-z])icd|^u?cod$", re.I)
_OLD, _BEYOND_ANY_POPULATION = 75, 115  # an open group from the first age whose people reach the second on average
_REMEDY = "Add up the deaths of all causes, or give them all to decompose(cause=)."


def warn_of_one_cause(view: View) -> None:
    """By the names of the columns."""
    for name, labels in fitted_labels(view.model).items():
        if _CAUSE.search(name) and len(labels) == 1 and view.table.find(name) not in view.inputs:
            _warn(name, list(labels))
    for position in view.inputs:
        if _CAUSE.search(name := view.table.label(position)):
            _warn(name, list(map(label_text, pd.unique(view.table.columns[position]))))


def warn_of_too_few_deaths(groups: AgeGroups, m: Floats) -> None:
    """By the central rates (table, group), for a cause that no column names. Made-up tables may well be level."""
    if not groups.is_open[-1] or groups.start[-1] < _OLD or len(groups) < 3:
        return
    highest = m[:, -2:].max(axis=1)  # the last rate alone may be low by chance
    is_too_low = highest * (_BEYOND_ANY_POPULATION - groups.start[-1]) < 1
    if groups.start[-1] <= 90 and (is_too_low & (np.ptp(m, axis=1) > m[:, -1] / 2)).any():
        warn(
            f"At these rates those who reach {groups.start[-1]:g} would live beyond {_BEYOND_ANY_POPULATION} on "
            f"average. Are they the rates of one cause of death? {_REMEDY}"
        )


def _warn(column: str, labels: list[str]) -> None:
    if causes := [label for label in labels if not is_all_causes(label)]:
        warn(
            f"The rates are those of one cause of death at a time ({column}: {listing(causes, 3)}), so the result is "
            f"that of people who can die of nothing else. {_REMEDY}"
        )
