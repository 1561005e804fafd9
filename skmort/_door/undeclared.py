"""Warn where a model of features was fitted on age groups that it cannot declare, and is asked about ages in them.

To such a model a group is its first age, so single ages get the rates of people some years older.
"""

from dataclasses import replace

import numpy as np

from skmort._core.cells import OLDEST_AGE
from skmort._core.messages import warn
from skmort._door.view import View
from skmort._input.roles import Roles

_ADULT = 30  # a column that stays below this is more likely a duration, a month or a score


def warn_of_undeclared_groups(view: View) -> None:
    if view.meaning is None or not view.has_features:
        return
    if view.roles.age is not None and view.table.names is not None:
        candidates = [view]
    else:
        positions = [i for i in range(len(view.table.columns)) if _could_hold_ages(view, i)]
        candidates = [replace(view, roles=Roles(age=i)) for i in positions]
    for candidate in candidates:
        if _asks_inside_groups(candidate) and candidate.seems_fitted_on_groups():
            assert candidate.roles.age is not None
            warn(
                f"The model seems to have been fitted on age groups in column {view.table.label(candidate.roles.age)}, "
                "but cannot say which. So single ages may get the rates of older people. Give it a frame with `age` "
                "and `age_width`, and put any steps that bin the age inside a RateRegressor."
            )


def _could_hold_ages(view: View, position: int) -> bool:
    values = view.table.columns[position]
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu":
        return False
    return bool(values.min() >= 0 and _ADULT <= values.max() <= OLDEST_AGE)


def _asks_inside_groups(view: View) -> bool:
    """Published groups start at 0, 1 and multiples of five."""
    starts_no_group = (view.age > 1) & (view.age % 5 != 0)
    return bool((starts_no_group | ((view.age > 1) & (view.stated.width == 1))).any())
