"""Warn where a result rests on ages that a model knows only as an open group, or not at all."""

import numpy as np

from skmort._core.cells import AgeGroups
from skmort._core.messages import listing, warn
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.probes import rates_or_none
from skmort._door.view import View
from skmort._input.groups import is_open_by_custom, unclear_end
from skmort._input.last_group import VERY_OLD
from skmort._input.table import rows_by_code

_NEAR = 2  # years of age


def warn_of_distortion(view: View) -> None:
    for doubt in {own.groups.doubt for own in view.fitted[1] if own and own.is_distorted}:
        warn(doubt)


def check_starting_ages(view: View, rows: Ints | slice, ages: Floats) -> None:
    """For results that follow the people of some rows from these ages on."""
    warn_of_an_open_group(ages[is_deep_in_an_open_group(view, rows, ages)])
    codes, options = view.fitted
    for code, own in rows_by_code(codes[rows]):
        fitted = options[code]
        if fitted is None or view.is_curve or not is_open_by_custom(fitted.groups):
            continue
        if (ages[own] >= fitted.groups.start[-1]).any():
            warn(unclear_end(fitted.groups.start[-1], "open"))


def is_deep_in_an_open_group(view: View, rows: Ints | slice = slice(None), ages: Floats | None = None) -> Bools:
    """Whether a result from these ages on rests only on the assumed shape of one of the model's open groups."""
    codes, options = view.fitted
    is_law = view.meaning is not None and view.is_curve and not view.meaning.has_no_formula
    last = [own.groups.start[-1] if own and own.groups.is_open[-1] and not is_law else np.inf for own in options]
    start = np.array(last)[codes[rows]]
    return ((view.age[rows] if ages is None else ages) > start + 2) & (start < VERY_OLD - 1)


def warn_of_an_open_group(ages: Floats) -> None:
    if len(ages):
        warn(
            f"The ages {listing(np.unique(np.floor(ages)), 3)} lie inside the model's open group, whose split into "
            "single ages is assumed and may be 10% off. Fit the model on data that reach those ages."
        )


def warn_of_a_hidden_end(view: View) -> None:
    """A Pipeline kept the widths from its estimator, so its last group passes for open. But these rows close it."""
    if view.sees_input or view.roles.age is None or "age_width" not in getattr(view.model, "feature_names_in_", []):
        return
    for groups in (own.groups for own in view.fitted[1] if own and len(own.groups) > 1):
        is_guessed = groups.is_guessed_open and groups.width[-2] > 1
        if is_guessed and ((view.age == groups.start[-1]) & (view.stated.width == groups.width[-2])).any():
            warn(
                f"The Pipeline hides `age_width` from its estimator, whose last group is taken as {groups.start[-1]:g} "
                "and over. If it was closed, as it is in X, its rate comes out too low. Let that column pass through."
            )


def warn_of_flat_ends(view: View) -> None:
    """Trees and splines give all ages beyond their data the rate of the nearest. A life table is closed instead."""
    if view.roles.age is None or view.needs_own_rows:
        return
    codes, options = view.fitted
    for code, rows in rows_by_code(codes):
        fitted = options[code]
        assert fitted is not None
        first, end, age = fitted.groups.start[0], fitted.groups.end.max(), view.age[rows]
        older = rows[age >= end + _NEAR] if end < VERY_OLD else rows[:0]
        for beyond, step in ((older, 1), (rows[age < first - _NEAR], -1)):
            if len(beyond) and _is_flat_beyond(view, beyond[0], step):
                return warn(
                    f"The model was fitted on ages from {first:g} to below {end:g}, and its rates stand still beyond "
                    f"them, as at {listing(np.unique(view.age[beyond]), 3)}. Leave out those ages, or fit on them too."
                )
    return None


def _is_flat_beyond(view: View, row: int, step: int) -> bool:
    ages = AgeGroups.single(np.maximum(view.age[row] + np.array([0.0, 10 * step]), 0))
    rates = rates_or_none(view, view.make_rows(np.array([row, row]), ages))
    return (
        rates is not None and ages.start[0] != ages.start[1] and bool(np.isclose(rates[0], rates[1], rtol=1e-9, atol=0))
    )
