"""Ask a model about the two sides of a decomposition.

Causes are added up in the model's own age groups, and only their sum is split or closed. A group is split by its
survivors, and one cause's rates leave far too many of those.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import listing, warn
from skmort._core.noise import quotient
from skmort._core.survival import UNCLOSED
from skmort._core.typing import Floats, Ints
from skmort._door.causes import warn_of_one_cause
from skmort._door.oldest import check_starting_ages
from skmort._door.view import View
from skmort._input.groups import as_joined, settle_groups
from skmort._input.last_group import VERY_OLD, Curve
from skmort.life._answers import Tables
from skmort.life._requests import Request, make_requests
from skmort.lifespan._asking import check_measure, check_until, last_ages, rates_met, single_ages_met
from skmort.lifespan._catalogue import Measure
from skmort.lifespan._rows import Rows, total_among_causes
from skmort.lifespan._stepwise import Side

_AS_GOOD_AS_EQUAL = 0.02


class Sides:
    """The two sides, put to the model in one question so that they share its paths."""

    def __init__(self, rows: Rows, measure: Measure, until: float | None, kind: str, closing: str) -> None:
        self._rows, self._measure = rows, measure
        age, self._n_causes = np.array([rows.age], dtype=float), rows.by_cause.shape[1]
        if until is not None:
            check_until(age, np.array([until], dtype=float))
        end = float(last_ages(measure, age, None if until is None else np.array([until]))[0])
        self.until = None if np.isinf(end) else end

        self._view = view = rows.view if self._n_causes == 1 else _in_its_own_groups(rows.view)
        self._requests, by_cause, self._is_cut = [], [], False
        for side in rows.by_cause:
            groups = _groups_of_causes(view, side, rows.causes)
            first, last = (rows.age, end) if groups is None else _whole_groups(groups[0], rows.age, end)
            if (first, last) != (rows.age, end):
                self._is_cut = True
                if kind == "cohort" and first != rows.age:
                    raise ValueError(f"A cohort by cause must start with one of the model's groups, as at {first:g}.")
                check_starting_ages(view, side[:1], np.array([rows.age if np.isinf(end) else end - 1]))
            stop = None if np.isinf(last) else last
            request = make_requests(view, side[:1], np.array([first]), kind, closing, until=stop)[0]
            self._requests.append(request)
            by_cause += [_for_a_cause(request, side, number, groups) for number in range(len(side))]
        self._tables = Tables(view, by_cause)
        self._values = self._tables.asked()
        if self._n_causes > 1:
            self._requests = [self._with_the_end_of_the_sum(side) for side in (0, 1)]
        ages = np.intersect1d(self._requests[0].groups.start, self._requests[1].groups.start)
        self.ages: Floats = np.union1d(age, ages[(ages >= age) & (ages < end)])

    def predicted(self) -> list[Side]:
        if self._n_causes == 1:
            warn_of_one_cause(self._view)
        sides = self._sides(self._values, checks=True)
        for request, side in zip(self._requests, sides, strict=True):
            check_measure(self._measure, request, side.tables, self._view.is_curve)
            if side.shares is not None:
                _refuse_a_total(side.shares[:, 0], self._rows.causes)
            reaches_beyond = (
                request.closing != UNCLOSED and not request.groups.ends and request.groups.start[-1] < VERY_OLD
            )
            if self._rows.view.splits_groups and self._n_causes > 1 and reaches_beyond:
                warn(
                    f"The causes are projected only up to the group at {request.groups.start[-1]:g}, and their sum is "
                    "continued from there, so the change at the oldest ages is rough. Fit on older ages too."
                )
        return sides

    def paths(self, n_paths: int, random_state: Any) -> Iterator[list[Side]]:
        size = 8 * self._n_causes * sum(request.n_rates for request in self._requests)
        return map(self._sides, self._tables.asked_on_paths(n_paths, random_state, size))

    def _of_side(self, side: int, values: list[Floats]) -> Floats:
        """By (cause, path, time, group)."""
        return np.array(values[side * self._n_causes : (side + 1) * self._n_causes])

    def _with_the_end_of_the_sum(self, side: int) -> Request:
        """Without widths, only the sum of the causes shows whether the last group is open."""
        request = self._requests[side]
        groups = request.groups
        if groups.stated or request.closing == UNCLOSED or groups.start[-1] >= VERY_OLD or groups.ends:
            return request
        if request.kind == "cohort":
            raise ValueError("A cohort by cause needs to know whether the last age is open. Fit with `age_width`.")
        total = self._of_side(side, self._values).sum(axis=0)[0, 0]
        settled = as_joined(
            settle_groups(Curve(groups.start, total, kind=self._view.rate), np.full(len(total), np.nan))
        )
        if settled.doubt:
            warn(settled.doubt)
        return replace(request, groups=replace(groups, width=np.append(groups.width[:-1], settled.width[-1])))

    def _sides(self, values: list[Floats], checks: bool = False) -> list[Side]:
        return [self._side(own, self._of_side(side, values), checks) for side, own in enumerate(self._requests)]

    def _side(self, request: Request, values: Floats, checks: bool) -> Side:
        total = values.sum(axis=0)
        if self._view.rate is not Rate.CENTRAL and len(values) > 1 and checks and (total > 1 + 1e-6).any():
            raise ValueError("The probabilities of the causes add up to more than 1. Fit the model on central rates.")
        groups, m = self._tables.closed(request, total, checks)
        meet = single_ages_met if self._measure.in_single_ages or self._is_cut else rates_met
        rates = meet(request, groups, m, self._rows.age, request.period).of_one_period()
        if self._rows.causes is None:
            return Side(rates, None, self.until)
        # The ages that close the table have the causes of its last group.
        holder = np.minimum(np.arange(len(groups)), len(request.groups) - 1)
        shares = quotient(values, total)[..., holder].reshape(-1, *m.shape[1:])
        own = groups.containing(rates.groups.start)
        met = request.met(shares, own[0], request.period).reshape(len(values), len(m), -1)
        return Side(rates, met[..., own - own[0]], self.until)


def _in_its_own_groups(view: View) -> View:
    """A curve or a projection would otherwise be asked about the single ages in them."""
    is_grouped = any(own is not None and (own.groups.width > 1).any() for own in view.fitted[1])
    if view.meaning is None or not (view.splits_groups or (view.is_curve and is_grouped and view.passes_widths)):
        return view
    return replace(view, meaning=replace(view.meaning, splits_groups=False, is_curve=view.is_curve and not is_grouped))


def _groups_of_causes(view: View, rows: Ints, causes: Any) -> list[AgeGroups] | None:
    """For each of several causes on one side; None if the model does not fix them."""
    codes, options = view.fitted
    fitted = [own.groups for code in codes[rows] if (own := options[code]) is not None]
    if len(fitted) < max(len(rows), 2) or view.is_curve:
        return None
    fullest = max(fitted, key=len)
    for groups, cause in zip(fitted, causes, strict=True):
        if not np.array_equal(groups.start, fullest.start):
            raise ValueError(
                f"The model has no rates for the cause {cause} at age "
                f"{listing(np.setdiff1d(fullest.start, groups.start))}. Fit it on the same ages for all causes, with "
                "0 deaths where there are none."
            )
    return fitted


def _whole_groups(groups: AgeGroups, first: float, end: float) -> tuple[float, float]:
    """A span of ages, widened to the groups that it cuts."""
    lowest, highest = groups.containing(np.array([first, end - 1]))
    first = first if lowest < 0 else groups.start[lowest]
    if highest < 0 or np.isinf(end):
        return first, end
    may_be_open = highest == len(groups) - 1 and not groups.stated and groups.width[-1] > 1
    return first, np.inf if may_be_open else groups.end[highest]


def _for_a_cause(request: Request, rows: Ints, cause: int, groups: list[AgeGroups] | None) -> Request:
    """Each cause is asked about its last group as `fit` read it."""
    request, own = replace(request, rows=rows[cause : cause + 1]), request.groups
    if groups is None or own.start[-1] != groups[cause].start[-1] or own.width[-1] == groups[cause].width[-1]:
        return request
    return replace(request, groups=replace(own, width=np.append(own.width[:-1], groups[cause].width[-1])))


def _refuse_a_total(shares: Floats, causes: Any) -> None:
    """A total has half of all the deaths at every age, while the shares of real causes vary with age."""
    has_deaths = shares.sum(axis=0) > 0
    is_total = (np.abs(shares[:, has_deaths] - 0.5) < _AS_GOOD_AS_EQUAL / 4).all(axis=1)
    varies = np.ptp(shares[:, has_deaths], axis=1).max() > _AS_GOOD_AS_EQUAL
    if is_total.any() and varies:
        raise total_among_causes(causes[is_total.argmax()])
