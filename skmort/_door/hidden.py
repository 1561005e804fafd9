"""The ages and years on which a Pipeline was fitted, where its steps hide them from the final estimator.

Every whole age is put through the steps. The features that come out are then looked up among the final estimator's
training rows, which tells the age of each of those. The same is done for the year.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from skmort._core.cells import Periods
from skmort._core.typing import Floats, Ints
from skmort._input.features import as_modelled, tied_columns
from skmort._input.groups import Spacing, resolve_ages, spacing_of
from skmort._input.meaning import FittedAges, Meaning, ages_by_population
from skmort._input.table import Table, joint_codes, stack_tables
from skmort._input.target import Target

_AGES, _YEARS = np.arange(131.0), np.arange(1750.0, 2151)
_WIDTHS = np.array([1.0, 2, 3, 5, 10, 15, 20])
_TOLERANCE = 1e-6  # of a feature's range
_LEAST_SLOPE = 0.015  # of log rates by age; below it, two years of age hardly matter
_TOO_FEW_ROWS = 0.6  # for each age of a bin; single ages have 1, and groups at most a half

Transform = Callable[[Periods], Table]  # from spans of ages or of years to the final estimator's features


@dataclass(frozen=True)
class Match:
    """Codes that values of one axis share with the training rows whose features they give."""

    values: Floats
    of_values: Ints
    of_rows: Ints
    varying: list[int]  # the features that change with the axis

    def value_by_row(self) -> Floats:
        """NaN where several values give a row's features."""
        return _value_of_each_code(self.values, self.of_values)[self.of_rows]


def recover_ages(
    by_age: Transform,
    by_year: Callable[[float, Periods], Table] | None,
    training: tuple[Table, Target, Floats],
    meaning: Meaning,
) -> FittedAges | None:
    """None if the features do not tell the age, or if rows for other ages could not be made up.

    `by_year` also takes the age of its rows.
    """
    features, target, fitted = training
    width, rate = _training_width(by_age, _AGES, features) or meaning.common_width, meaning.rate
    start, varying = _recover(by_age, _AGES, features, width)
    if start is None or tied_columns(features, [i for i in range(len(features.columns)) if i not in varying], start):
        return None
    year = None
    if by_year is not None:
        at_one_age = partial(by_year, start[0])
        year = _recover(at_one_age, _YEARS, features, _training_width(at_one_age, _YEARS, features))[0]
    periods = None if year is None else Periods(year, np.ones(len(year)))
    ages = np.unique(start)
    if width is None and spacing_of(ages) is Spacing.UNEVEN and (step := np.gcd.reduce(np.diff(ages).astype(int))) >= 5:
        width = float(step)  # groups of which some are missing, as in a fold of a search
    rows = resolve_ages(start, np.full(len(start), width or np.nan), target, rate)
    found = ages_by_population(rows, target, rate, np.zeros(len(start), dtype=np.intp), periods)[0]
    return as_modelled(found, start, target, fitted, rate)


def _training_width(transform: Transform, candidates: Floats, features: Table) -> float | None:
    """The one width of all training rows, if some feature depends on the width alone."""
    widths = np.repeat(_WIDTHS, 2)
    with suppress(ValueError, TypeError), np.errstate(all="ignore"):
        made = transform(Periods(np.tile(candidates[[60, 70]], len(_WIDTHS)), widths))
        for position, (own, seen) in enumerate(zip(made.columns, features.columns, strict=True)):
            if made.holds_labels(position):
                continue
            values = np.asarray(own, dtype=float)
            if np.ptp(values) > 0 and (values[::2] == values[1::2]).all() and np.ptp(seen) == 0:
                matches = widths[np.isclose(values, seen[0])]
                return float(matches[0]) if len(matches) == 2 else None
    return None


def seem_to_be_groups(by_age: Transform, features: Table, fitted: Floats) -> bool:
    """Whether the training rows lack most single ages: they stand at multiples of five, or are few for their bins."""
    if (matched := _match(by_age, _AGES, features, None)) is None:
        return False
    ages = np.unique(matched.value_by_row())
    if np.isnan(ages).any():
        return _are_few_for_their_bins(matched, features)
    is_steep = np.ptp(np.log(fitted)) > _LEAST_SLOPE * np.ptp(ages)
    return len(ages) >= 3 and bool(is_steep and (ages[ages > 1] % 5 == 0).all())


def _are_few_for_their_bins(matched: Match, features: Table) -> bool:
    n_ages = np.bincount(matched.of_values)
    inner = np.setdiff1d(matched.of_rows, matched.of_values[[0, -1]])  # the outer bins take all further ages
    # Like rows share their year or sex. A number such as the pension would make every row unlike all others.
    others = [own for i, own in enumerate(features.columns) if i not in matched.varying]
    shared = [own for own in others if len(pd.unique(own)) * len(inner) <= features.n_rows]
    like_rows = joint_codes([matched.of_rows, *shared])
    n_rows = np.zeros(len(n_ages))
    np.maximum.at(n_rows, matched.of_rows, np.bincount(like_rows)[like_rows])
    return len(inner) > 0 and bool(n_rows[inner].sum() < _TOO_FEW_ROWS * n_ages[inner].sum())


def _recover(
    transform: Transform, candidates: Floats, features: Table, width: float | None
) -> tuple[Floats | None, list[int]]:
    """The value of one axis in each training row, and the features that change with it."""
    if (matched := _match(transform, candidates, features, width)) is None:
        return None, []
    found = matched.value_by_row()
    return None if np.isnan(found).any() or np.ptp(found) == 0 else found, matched.varying


def _match(transform: Transform, candidates: Floats, features: Table, width: float | None) -> Match | None:
    values, made = _transform_what_works(transform, candidates, width or 1.0)
    if made is None or len(made.columns) != len(features.columns):
        return None
    with suppress(ValueError), np.errstate(all="ignore"):
        wider = transform(Periods(values, np.full(len(values), width or 2.0)))
        if not all(pd.Series(a).equals(pd.Series(b)) for a, b in zip(made.columns, wider.columns, strict=True)):
            return None  # such steps place each group themselves

    varying = [i for i, own in enumerate(made.columns) if not made.holds_labels(i) and len(pd.unique(own)) > 1]
    candidate, row = np.zeros(len(values), dtype=np.intp), np.zeros(features.n_rows, dtype=np.intp)
    for i in varying:
        candidate, row = _refine(candidate, row, *(np.asarray(own.columns[i], float) for own in (made, features)))
    return Match(values, candidate, row, varying)


def _transform_what_works(transform: Transform, candidates: Floats, width: float) -> tuple[Floats, Table | None]:
    """A step may refuse values that it has not seen."""
    with np.errstate(all="ignore"):
        with suppress(ValueError, TypeError):
            return candidates, transform(Periods(candidates, np.full(len(candidates), width)))
        made = {}
        for value in candidates:
            with suppress(ValueError, TypeError):
                made[value] = transform(Periods(np.array([value]), np.array([width])))
    return np.array(list(made)), stack_tables(list(made.values())) if made else None


def _refine(candidate: Ints, row: Ints, made: Floats, seen: Floats) -> tuple[Ints, Ints]:
    """Split the codes of like candidates and training rows by one feature, unless it depends on more than the axis."""
    values = np.unique(made[np.isfinite(made)])
    if len(values) < 2:
        return candidate, row
    tolerance = _TOLERANCE * np.ptp(values)
    values = values[np.diff(values, prepend=-np.inf) > tolerance]
    edges = (values[1:] + values[:-1]) / 2
    of_rows = np.searchsorted(edges, seen)
    of_candidates = np.where(np.isfinite(made), np.searchsorted(edges, made), len(values))
    codes, finer = np.unique(candidate * (len(values) + 1) + of_candidates, return_inverse=True)
    wanted = row * (len(values) + 1) + of_rows
    if not (np.abs(values[of_rows] - seen) <= 2 * tolerance).all() or not np.isin(wanted, codes).all():
        return candidate, row
    return finer, np.searchsorted(codes, wanted)


def _value_of_each_code(values: Floats, code: Ints) -> Floats:
    """NaN where several values look alike, unless they are those beyond one end, which a spline holds constant."""
    result = np.full(code.max() + 1, np.nan)
    for own in range(len(result)):
        where = np.flatnonzero(code == own)
        is_run = np.ptp(where) == len(where) - 1
        if len(where) == 1 or (is_run and where[0] == 0):
            result[own] = values[where[-1]]
        elif is_run and where[-1] == len(values) - 1:
            result[own] = values[where[0]]
    return result
