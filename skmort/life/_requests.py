"""Turn rows of `X` into requests for whole life tables."""

from dataclasses import dataclass, replace

import numpy as np

from skmort._core.cells import OLDEST_AGE, AgeGroups, Periods
from skmort._core.messages import listing, warn
from skmort._core.single_ages import members_of
from skmort._core.survival import CLOSING_YEARS, UNCLOSED, closed_groups
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.oldest import check_starting_ages
from skmort._door.probes import changes_rates
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View
from skmort._input.groups import Spacing, as_joined, settle_groups, spacing_of
from skmort._input.last_group import Curve
from skmort._input.table import first_rows, joint_codes, rows_by_code
from skmort.life._table import SEXES, require_joined, warn_of_early_end


@dataclass(frozen=True)
class Request:
    """Lives of one population that start at some ages and periods, and the one table of groups that serves them."""

    kind: str
    closing: str
    sex: str | None
    groups: AgeGroups
    rows: Ints  # a row of `X` for each period
    periods: Periods
    period: Ints  # by life, as is the next
    ages: Floats
    years: Floats  # for cohorts, the single years at which the model is asked
    cells: Bools | None = None  # by (time, group): the only rates that are needed

    @property
    def n_times(self) -> int:
        return len(self.periods) if self.kind == "period" else len(self.years)

    @property
    def n_rates(self) -> int:
        return self.n_times * len(self.groups)

    @property
    def asked(self) -> Ints:
        """Positions in the flattened (time, group)."""
        return np.arange(self.n_rates) if self.cells is None else np.flatnonzero(self.cells)

    def met(self, m: Floats, first: int, periods: Ints) -> Floats:
        """From closed tables (path, time, group) to what those meet who enter group `first` in some periods."""
        later = np.arange(first, m.shape[-1])
        if self.kind == "period":
            return m[:, periods[:, None], later]
        years = self.periods.middle[periods, None] + self.years_until(first)
        return m[:, np.searchsorted(self.years, years), later]

    def years_until(self, first: int) -> Floats:
        """The whole years until those who enter the closed table's group `first` are amid it and each later one."""
        groups = self.groups
        groups = groups if self.closing == "constant" or groups.ends else closed_groups(groups, self.closing)
        return np.floor(groups.middle[first:] - groups.start[first])


def by_population(view: View) -> tuple[View, Ints]:
    """The view with every column that matters among its labels, and its youngest row in each population and period."""
    view = replace(view, joins_ages=True)
    if view.has_features and not view.needs_own_rows:
        tables = joint_codes([view.population, view.periods.start, view.periods.width])
        varying = [i for i in view.inputs if joint_codes([tables, view.table.columns[i]]).max() > tables.max()]
        if telling := [i for i in varying if changes_rates(view, i)]:
            view = view.with_populations([*view.roles.labels, *telling])
    order = np.argsort(view.age, kind="stable")
    tables = joint_codes([view.population, view.periods.start, view.periods.width])
    return view, order[first_rows(tables[order])]


def make_requests(
    view: View,
    rows: Ints,
    ages: Floats,
    kind: str,
    closing: str,
    in_single_ages: bool = False,
    until: float | None = None,
) -> list[Request]:
    """For lives in the populations and periods of some rows, from some ages. NaN is the model's first age.

    With `until`, the tables are needed only up to that age.
    """
    if kind == "cohort":
        view.require_year("Cohort life expectancy")
        if tied := view.tied("year"):
            raise ValueError(
                f"Column {listing(tied)} of X varies with the year, so a cohort cannot be followed into later years. "
                "Compute it inside a Pipeline."
            )
    check_starting_ages(view, rows, ages)
    if until is not None and until <= OLDEST_AGE and closing != "constant":
        check_starting_ages(view, rows, np.full(len(rows), until - 1))
    codes, options = view.fitted
    order = np.lexsort((ages, view.periods.width[rows], view.periods.start[rows], view.population[rows]))
    rows, ages, requests = rows[order], ages[order], []
    context = np.zeros(len(rows)) if view.needs_own_rows else view.context[rows]
    for _, lives in rows_by_code(joint_codes([view.population[rows], codes[rows], context])):
        fitted = options[codes[rows[lives[0]]]]
        groups = None if fitted is None else fitted.groups
        if view.needs_own_rows or groups is None:
            groups = _groups_in_input(view, rows[lives[0]], groups)
        wanted, sex = np.nan_to_num(ages[lives], nan=groups.start[0]), sex_of(view, rows[lives[0]])
        # Lower rates make an open group older, so its own rate falls by less than those of its ages.
        is_split = in_single_ages or (view.splits_groups and groups.spans_generations[-1])
        reaches_the_end = until is None or until > groups.start[-1]
        if closing == "kannisto" and groups.is_open[-1] and (view.is_curve or is_split) and reaches_the_end:
            warn_of_early_end(groups, "The model's")  # its table of single ages no longer shows that group
        if is_split and not view.is_curve:
            groups = _single_ages(groups, closing)
        for table, served in _tables(groups, wanted, view.is_curve):
            table, own_closing = (table, closing) if until is None else _up_to(table, until, closing)
            _check_table(table, wanted[served], own_closing)
            own, period = np.unique(rows[lives[served]], return_inverse=True)
            table, periods = table.take(needed_groups(table, wanted[served].min())), view.periods.take(own)
            request = Request(kind, own_closing, sex, table, own, periods, period, wanted[served], np.zeros(0))
            requests.append(request if kind == "period" else _for_cohorts(request))
    return requests


def _up_to(groups: AgeGroups, until: float, closing: str) -> tuple[AgeGroups, str]:
    """A table in which a group ends at that age. If it gets so far by itself, it needs no closing."""
    holder = groups.containing(np.array([until]))[0]
    if holder >= 0 and until <= OLDEST_AGE and not (groups.is_open[holder] and closing == "constant"):
        groups = _cut(groups, until)
    n_groups = int(np.searchsorted(groups.start, until))
    if groups.end[n_groups - 1] != until or (groups.ends and n_groups == len(groups)):
        return groups, closing
    is_needed = np.arange(len(groups)) < n_groups + (groups.width[:n_groups] > 1).any()  # wide ones lean on the next
    return replace(groups.take(is_needed), ends=False, doubt=groups.doubt * (n_groups == len(groups))), UNCLOSED


def _cut(groups: AgeGroups, age: float) -> AgeGroups:
    start = np.union1d(groups.start, age)
    return replace(groups, start=start, width=np.diff(start, append=groups.end[-1]))


def _tables(groups: AgeGroups, wanted: Floats, is_curve: bool) -> list[tuple[AgeGroups, Bools]]:
    """Each table with the `wanted` ages that it serves. No age's table depends on which others are wanted."""
    if is_curve:
        # A curve is trusted over the ages of its data. Asked about an older one, it has to be trusted to the end.
        first, last = min(groups.start[0], wanted.min()), members_of(groups)[1].max()
        spans = [(last, wanted <= last), (max(OLDEST_AGE, wanted.max()), wanted > last)]
        return [(_singles(first, end, groups), own) for end, own in spans if own.any()]
    holder = groups.containing(wanted)
    is_inside = (holder >= 0) & (wanted > groups.start[holder]) & ((wanted - groups.start[holder]) % 1 == 0)
    tables = [] if is_inside.all() else [(groups, ~is_inside)]
    for age in np.unique(wanted[is_inside]):
        tables.append((_cut(groups, age), wanted == age))
    return tables


def _singles(first: float, last: float, fitted: AgeGroups) -> AgeGroups:
    doubt = fitted.doubt if (fitted.width == 1).all() else ""  # `fit` has raised any other
    return replace(AgeGroups.single(np.arange(first, last + 0.5)), doubt=doubt)


def _single_ages(groups: AgeGroups, closing: str) -> AgeGroups:
    """A last group whose rate is to hold for life stays whole."""
    holds = closing == "constant" or groups.ends or (groups.is_open[-1] and not groups.spans_generations[-1])
    ages = members_of(groups)[1]
    ages = ages[ages <= groups.start[-1]] if holds else ages
    return replace(groups, start=ages, width=np.append(np.ones(len(ages) - 1), groups.end[-1] - ages[-1]))


def needed_groups(groups: AgeGroups, youngest: float) -> Bools:
    """Single ages below the youngest one wanted matter only to the closing. Wider groups lean on their neighbours."""
    if (groups.width[:-1] > 1).any():
        return np.ones(len(groups), dtype=bool)
    return groups.start >= min(youngest, groups.start[-1] - CLOSING_YEARS - 1)


def _for_cohorts(request: Request) -> Request:
    """At single ages a cohort needs only its diagonal, and the ages from which each of its last years is closed."""
    groups, starts = request.groups, closed_groups(request.groups, request.closing).start
    ahead = request.years_until(int(np.searchsorted(starts, request.ages.min())))[-1] + (groups.width > 1).any()
    years = np.unique(request.periods.middle[:, None] + np.arange(ahead + 1))
    if (groups.width[:-1] != 1).any() or 1 < groups.width[-1] < np.inf:
        return replace(request, years=years)
    cells = np.zeros((len(years), len(groups)), dtype=bool)
    for age in np.unique(request.ages):
        first, begins = int(np.searchsorted(starts, age)), request.periods.middle[request.period[request.ages == age]]
        times = np.searchsorted(years, begins[:, None] + request.years_until(first))
        own = np.arange(first, len(groups))
        cells[times[:, : len(own)], own] = True
        cells[times[:, max(len(own) - 1, 0) :], -int(CLOSING_YEARS) - 2 :] = True
    return replace(request, years=years, cells=cells)


def _groups_in_input(view: View, row: int, fitted: AgeGroups | None) -> AgeGroups:
    """The groups of a population, for a model that can be asked only at the ages in `X`."""
    rows = np.flatnonzero(view.population == view.population[row])
    templates = rows[first_rows(view.age[rows])]
    for position in view.inputs:  # a template serves all years
        if joint_codes([view.age[rows], view.table.columns[position][rows]]).max() >= len(templates):
            raise ValueError(
                f"Column {view.table.label(position)} of X varies within one population. Name it in `population` if "
                "it tells populations apart; if it follows from the age or year, compute it inside a Pipeline."
            )
    start, stated = view.age[templates], view.stated.width[templates]
    if fitted is not None and np.isin(start, fitted.start).all():
        if start[-1] < fitted.start[-1]:
            _require_enough(start)
            warn(f"X ends at age {start[-1]:g}, so the model's rates above that are not used. Give all its ages.")
        return fitted.take(np.searchsorted(fitted.start, start))
    if not np.isinf(stated[-1]):
        _require_enough(start)
    rate = Question(view, Use.PREDICT, templates).rates
    if np.isnan(stated).all() and spacing_of(start) is Spacing.EVEN:
        warn(
            f"The model does not tell its ages, so those in X ({listing(start, 3)}) are taken as groups that reach to "
            "the next. If they are single ages, give every age; if they are groups, add `age_width`."
        )
    return as_joined(settle_groups(Curve(start, rate, kind=view.rate), stated))


def _require_enough(start: Floats) -> None:
    if len(start) < 3:
        raise ValueError(
            f"Age {listing(start)} alone makes no life table, and the model does not tell of any others. Give a row "
            "of X for every age up to the oldest, and choose among them with `age`."
        )


def _check_table(groups: AgeGroups, wanted: Floats, closing: str) -> None:
    require_joined(groups)
    starts = closed_groups(groups, closing).start
    if unknown := sorted(set(wanted.tolist()) - set(starts.tolist())):
        raise ValueError(f"Age {listing(unknown)} does not start any of the groups {listing(groups.start)}.")
    if groups.doubt:
        warn(groups.doubt)
    if closing == "kannisto" and not groups.ends:
        warn_of_early_end(groups, "The model's")


def sex_of(view: View, row: int) -> str | None:
    for position, name in zip(view.roles.labels, view.names[view.population[row]], strict=True):
        if view.table.label(position).lower() in ("sex", "gender") or name.lower() in ("female", "male"):
            return SEXES.get(name.lower())
    return None
