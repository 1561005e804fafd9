"""Life annuities from any fitted model."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from skmort._core.cells import OLDEST_AGE, AgeGroups, q_from_m, whole_if_possible
from skmort._core.messages import check_level, check_option, check_whole_number, collect_warnings, rows, warn
from skmort._core.survival import END_OF_LIFE, survival
from skmort._core.typing import Floats, Ints
from skmort._door.oldest import check_starting_ages
from skmort._door.view import View, read_view
from skmort._door.years import follows_cohorts, warn_of_lost_improvement
from skmort._input.table import Table, first_rows, group_rows, holds_times, joint_codes, rows_by_code
from skmort._input.target import read_per_row
from skmort.life._requests import Request, Tables, make_requests
from skmort.life._table import CLOSINGS

_VALUES_AT_ONCE = 25_000_000
_TIE = 1e-9  # years within which two moments are the same


@dataclass(frozen=True)
class Terms:
    """What is paid. The arrays are by member."""

    interest: float
    frequency: int
    in_arrears: bool
    deferral: Floats
    term: Floats
    amount: Floats

    def weights(self, members: Ints, fraction: Floats, n_years: int) -> Floats:
        """By (member, birthday from the last one on): the value of the payments, per survivor to that birthday.

        Survivors are linear between birthdays, so each payment is shared between the two around it.
        """
        lag, years = self.in_arrears / self.frequency, np.arange(n_years)
        first = fraction + self.deferral[members] + lag  # from the last birthday, as is the next
        end = first + self.term[members] - lag + (2 * _TIE if self.in_arrears else 0)
        result, discount = np.zeros((len(members), n_years + 1)), 1 / (1 + self.interest)
        for payment in range(self.frequency):
            into_year = (first + payment / self.frequency) % 1
            is_paid = (years >= (first - into_year - _TIE)[:, None]) & (years < (end - into_year - _TIE)[:, None])
            value = is_paid * np.outer(discount ** (into_year - fraction), discount**years)
            result[:, :-1] += value * (1 - into_year)[:, None]
            result[:, 1:] += value * into_year[:, None]
        return result * (self.amount[members] / self.frequency)[:, None]


@dataclass(frozen=True)
class Cohort:
    """The members who have the same population, year and age last birthday."""

    members: Ints
    request: int
    age: int  # its position among the single ages of the request's table
    times: Ints  # for that age and each later one, the position among the request's times
    fraction: Floats
    weights: Floats

    def values(self, q: Floats) -> Floats:
        """From probabilities (path, time, single age) to annuities (member, path)."""
        own = q[:, self.times, np.arange(self.age, q.shape[-1])]
        alive = np.cumprod(np.hstack([np.ones((len(q), 1)), 1 - own]), axis=1)
        return self.weights @ alive.T / (1 - np.outer(self.fraction, own[:, 0]))


def annuity(
    model: Any,
    X: Any,
    interest: float,
    *,
    kind: str | None = None,
    term: Any = None,
    deferral: Any = 0,
    frequency: int = 1,
    timing: str = "advance",
    amount: Any = None,
    by: Any = None,
    level: float | None = None,
    closing: str = "kannisto",
    n_paths: int = 1000,
    random_state: Any = None,
) -> pd.DataFrame:
    """Value a life annuity for each row of `X`, or for a portfolio of them.

    Deaths are spread evenly within each year of age, so ages may be fractional. A model's age groups are first split
    into single ages.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or ensemble
    X : frame or array
        One row for each member: the exact age, the year of valuation if the model has years, and the model's other
        columns. Further columns are ignored.
    interest : float
        The effective yearly rate, such as 0.03.
    kind : {"cohort", "period"}, optional
        Under the rates that each member goes on to meet, or under those of the year of valuation. By default "cohort"
        if the model has several years.
    term : float, column or array, optional
        The most years for which it is paid, once any deferral is over. By default for life.
    deferral : float, column or array, default=0
        Years before payments begin.
    frequency : int, default=1
        Payments in a year.
    timing : {"advance", "arrears"}, default="advance"
    amount : float, column or array, optional
        Paid in a whole year. By default 1.
    by : column or list of columns, optional
        Adds up the members of each group; `[]` adds up all.
    level : float, optional
        Adds an interval for the error of the rates, on paths that all members share. It leaves out the chance
        in each member's own lifetime.
    closing, n_paths, random_state : as in `life_expectancy`

    Returns
    -------
    DataFrame with `annuity` and, given a level, `lower` and `upper`
        Indexed like `X`; or with `by`, one row for each group after its columns.
    """
    check_option("timing", timing, ("advance", "arrears"))
    check_option("closing", closing, CLOSINGS)
    check_whole_number("frequency", frequency, 1)
    if not isinstance(interest, numbers.Real) or not -0.5 < interest < 1:
        raise ValueError(f"interest must be a yearly rate such as 0.03, not a percentage; got {interest!r}.")
    if level is not None:
        check_level(level)
    view = _read_members(model, X)
    table = view.table
    if kind is None:
        warn_of_lost_improvement(view)
        kind = "cohort" if follows_cohorts(view) else "period"
    check_option("kind", kind, ("period", "cohort"))
    given = {
        "deferral": deferral,
        "term": END_OF_LIFE if term is None else term,
        "amount": 1 if amount is None else amount,
    }
    terms = Terms(interest, frequency, timing == "arrears", *(_by_member(table, *pair) for pair in given.items()))

    if by is None:
        group = np.arange(table.n_rows)
        result = pd.DataFrame(index=X.index if isinstance(X, pd.DataFrame) else range(table.n_rows))
    else:
        group, result = group_rows(table, by)
    columns = np.empty((1 if level is None else 3, len(result)))
    random, paths = check_random_state(random_state), 0 if level is None else n_paths
    notices = []
    for members in _batches(view, group, max(_VALUES_AT_ONCE // max(paths, 1), 1)):
        groups, own = np.unique(group[members], return_inverse=True)
        values, raised = collect_warnings(_value, view, members, own, terms, kind, closing, paths, random)
        columns[0, groups], notices = values[:, 0], notices + raised
        if level is not None:
            columns[1:, groups] = np.quantile(
                values[:, 1:], [(1 - level) / 2, (1 + level) / 2], axis=1, overwrite_input=True
            )
        del values  # or two batches would be in memory at once
    for notice in dict.fromkeys(notices):
        warn(*notice)
    return result.assign(**dict(zip(("annuity", "lower", "upper"), columns, strict=False)))


def _by_member(table: Table, name: str, values: Any) -> Floats:
    if isinstance(values, str):
        values = table.columns[table.require(name, values)]
    if name == "term":  # inf means for life
        values = np.minimum(np.asarray(values, dtype=float), END_OF_LIFE)
    return read_per_row(values, name, table.n_rows)


def _read_members(model: Any, X: Any) -> View:
    """Rows that are individuals: only the columns that the model uses make populations, and years are whole."""
    view = read_view(model, X)
    table, year = view.table, view.roles.year
    if year is not None and not table.holds_labels(year) and not holds_times(table.columns[year]):
        table = table.with_values(year, whole_if_possible(np.floor(view.periods.start)))
    view = replace(view.with_populations(view.inputs), table=table, joins_ages=True)
    if len(view.age) and view.needs_own_rows:  # a life table can be made of the rows of X, but not of members
        named = f" ({', '.join(tied)})" if (tied := view.tied("age")) else ""
        raise ValueError(
            f"The model does not tell its ages, or X has a feature that follows from them{named}. Give it the raw age, "
            "and compute such features in a formula, or inside a Pipeline that ends in a skmort estimator. Or predict "
            f"at every age, and fit a TableRegressor(rate={view.rate.symbol!r}) to that."
        )
    check_starting_ages(view, slice(None), view.age)
    return view


def _batches(view: View, group: Ints, most_groups: int) -> Iterator[Ints]:
    """Whole groups, as many as memory allows. Like members come together, so that a batch needs few rates."""
    order = np.lexsort((view.age, view.periods.start, view.population))
    batch = pd.factorize(group[order])[0] // most_groups
    return (order[batch == number] for number in range(batch.max() + 1))


def _value(
    view: View, members: Ints, group: Ints, terms: Terms, kind: str, closing: str, n_paths: int, random: Any
) -> Floats:
    """Each group's value (group, 1 + path), first on the predicted rates. `members` are in order of their cohorts."""
    age, year = view.age[members], view.periods.start[members]
    birthday, table = np.floor(age + _TIE), joint_codes([view.population[members], year])
    youngest = first_rows(table)
    codes, options = view.fitted
    oldest_start = np.array([own.groups.start[-1] for own in options if own is not None])[codes[members[youngest]]]
    first_ages = np.minimum(birthday[youngest], oldest_start)  # the older ones all get the same closing
    longest = np.ceil((terms.deferral + terms.term)[members].max() + (age - birthday).max())
    requests = make_requests(view, members[youngest], first_ages, kind, closing, in_single_ages=True)
    requests = [_to_the_end(request, longest) for request in requests]
    place = {
        row: (number, period) for number, request in enumerate(requests) for period, row in enumerate(request.rows)
    }

    cohorts = []
    for _, own in rows_by_code(joint_codes([table, birthday])):
        number, period = place[members[youngest[table[own[0]]]]]
        request = requests[number]
        first, n_ages = int(birthday[own[0]] - request.groups.start[0]), _n_single_ages(request)
        if first >= n_ages:
            too_old = np.isin(np.arange(view.table.n_rows), members[own])
            raise ValueError(f"Nobody in the table lives to age {birthday[own[0]]:g} ({rows(too_old)}).")
        times = np.full(n_ages - first, period)
        if kind == "cohort":
            years = request.periods.middle[period] + np.arange(n_ages - first)
            times = np.searchsorted(request.years, years).clip(max=len(request.years) - 1)
        fraction = np.maximum(age[own] - birthday[own], 0)
        cohorts.append(Cohort(own, number, first, times, fraction, terms.weights(members[own], fraction, len(times))))

    tables, result, done = Tables(view, requests), np.zeros((group.max() + 1, 1 + n_paths)), 0
    # Spread over single ages to the end of life, the paths take more room than they come in.
    size = sum(request.n_times * _n_single_ages(request) for request in requests)
    for closed in chain([tables.predicted()], tables.paths(n_paths, random, size) if n_paths else ()):
        q = [_probabilities(request, *own) for request, own in zip(requests, closed, strict=True)]
        for cohort in cohorts:
            _add_by_group(result[:, done : done + len(q[0])], cohort.values(q[cohort.request]), group[cohort.members])
        done += len(q[0])
    return result


def _to_the_end(request: Request, most_years: float) -> Request:
    """Members of any age share a table, so all its cells are needed, in the years that the youngest may be paid in."""
    if request.kind == "period":
        return request
    groups = request.groups
    last = groups.end[-1] - 1 if groups.ends else max(OLDEST_AGE, groups.start[-1])
    spans = zip(request.periods.middle[request.period], request.ages, strict=True)
    return replace(
        request,
        cells=None,
        years=np.unique(
            np.concatenate([year + np.arange(min(last - age + 1, max(most_years, 1))) for year, age in spans])
        ),
    )


def _n_single_ages(request: Request) -> int:
    groups = request.groups
    return int((groups.end[-1] if groups.ends else END_OF_LIFE) - groups.start[0])


def _probabilities(request: Request, groups: AgeGroups, m: Floats) -> Floats:
    """At each single age to the end of life. The rate of the open group holds throughout it."""
    last, n_closed = q_from_m(m[..., -1:]), len(groups) - 1
    later = np.repeat(last, _n_single_ages(request) - n_closed, axis=-1)
    q = np.concatenate([survival(groups, m, request.sex)[0][..., :-1], later], axis=-1)
    q[..., -1] = 1
    return q


def _add_by_group(totals: Floats, values: Floats, group: Ints) -> None:
    order = np.argsort(group, kind="stable")
    groups, starts = np.unique(group[order], return_index=True)
    if len(groups) == len(group):
        totals[group] += values
    else:
        totals[groups] += np.add.reduceat(values[order], starts)
