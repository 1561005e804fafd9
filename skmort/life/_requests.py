"""Turn the rows of `X` into questions about whole life tables, and those into the rows to put to a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmort._core.cells import OLDEST_AGE, AgeGroups, Periods, Rate
from skmort._core.messages import collect_warnings, listing, warn
from skmort._core.survival import CLOSING_YEARS, closed_groups
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.view import Schedule
from skmort._input.groups import Curve, LastGroup, Spacing, joined_groups, settle_groups, spacing_of
from skmort._input.table import Table, as_frame, in_container_of, stack_tables
from skmort.life._table import SEXES, require_joined, warn_of_early_end

_UNUSED_RATE = 0.1  # fills the cells that no cohort meets


@dataclass(frozen=True)
class Request:
    """Questions about one population, in periods that have the same age groups."""

    kind: str
    sex: str | None
    groups: AgeGroups  # at which the model is asked
    templates: Ints | None  # a row of `X` for each group, if rows for other ages cannot be made up
    rows: Ints  # a row of `X` for each period
    periods: Periods
    period: Ints  # by question, as is the next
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
    def n_asked(self) -> int:
        return self.n_rates if self.cells is None else int(self.cells.sum())


def years_until(groups: AgeGroups, closing: str, first: int) -> Floats:
    """The whole years after which those who enter the closed table's group `first` are amid it and each later one."""
    groups = groups if closing == "constant" or groups.ends else closed_groups(groups, closing)
    return np.floor(groups.middle[first:] - groups.start[first])


def make_requests(schedule: Schedule, ages: Any, kind: str, closing: str) -> list[Request]:
    """Ask for `ages`, in each population and period of `X`.

    None means the youngest that `X` has there; "containing" the start of the group that holds it; "first" the model's.
    """
    if kind == "cohort":
        schedule.require_year("Cohort life expectancy")
        if tied := _in_input(schedule, schedule.meaning.tied_to_year if schedule.meaning else []):
            raise ValueError(
                f"Column {listing(tied)} of X varies with the year, so a cohort cannot be followed into later years. "
                "Compute it inside a Pipeline."
            )
    requests, notices = collect_warnings(_make_requests, schedule, ages, kind, closing)
    for message, category in dict.fromkeys(notices):  # populations tend to raise the same ones
        warn(message, category)
    return requests


def _make_requests(schedule: Schedule, ages: Any, kind: str, closing: str) -> list[Request]:
    periods = schedule.periods
    order = np.lexsort((schedule.age, periods.width, periods.start, schedule.population))
    keys = np.column_stack([schedule.population, periods.start, periods.width])[order]
    youngest = order[np.append(True, np.diff(keys, axis=0).any(axis=1))]  # a row for each population and period

    alike: dict[Any, tuple[AgeGroups | None, list[int]]] = {}
    for row, fitted in zip(youngest, schedule.fitted_groups(youngest), strict=True):
        shape = None if fitted is None else (fitted.start.tobytes(), fitted.width.tobytes())
        alike.setdefault((schedule.population[row], shape), (fitted, []))[1].append(row)

    requests = []
    for (population, _), (fitted, own) in alike.items():
        rows = np.array(own)
        if ages is None or isinstance(ages, str):
            period, wanted = np.arange(len(rows)), _starting_ages(schedule, rows, fitted, ages)
        else:
            distinct = np.unique(np.asarray(ages, dtype=float))
            period, wanted = np.repeat(np.arange(len(rows)), len(distinct)), np.tile(distinct, len(rows))
        sex = _sex(schedule, schedule.names[population])
        for groups, templates, among in _tables(schedule, population, fitted, wanted):
            if groups.spans_generations[-1] and (schedule.meaning is None or schedule.meaning.has_features):
                groups = _as_modelled(schedule, groups, templates, rows[0])
            _check_table(groups, wanted[among], closing)
            needed = _needed(groups, wanted[among].min())
            groups, templates = groups.take(needed), None if templates is None else templates[needed]
            asked = periods.take(rows)
            request = Request(kind, sex, groups, templates, rows, asked, period[among], wanted[among], np.zeros(0))
            requests.append(request if kind == "period" else _for_cohorts(request, closing))
    return requests


def _starting_ages(schedule: Schedule, rows: Ints, fitted: AgeGroups | None, rule: str | None) -> Floats:
    youngest = schedule.age[rows]
    if rule is None or fitted is None:
        return youngest
    if rule == "first":
        return np.full(len(rows), fitted.start[0])
    if schedule.is_curve:
        return np.minimum(youngest, fitted.start[-1])
    position = np.searchsorted(fitted.start, youngest, side="right") - 1
    return np.where(position < 0, youngest, fitted.start[position])


def _needed(groups: AgeGroups, youngest: float) -> Bools:
    """Single ages below the youngest one wanted matter only to the closing. Wider groups lean on their neighbours."""
    if (groups.width[:-1] > 1).any():
        return np.ones(len(groups), dtype=bool)
    return groups.start >= min(youngest, groups.start[-1] - CLOSING_YEARS - 1)


def _for_cohorts(request: Request, closing: str) -> Request:
    """At single ages a cohort needs only its diagonal, and the ages from which each of its last years is closed."""
    groups, years = request.groups, _cohort_years(request, closing)
    if (groups.width[:-1] != 1).any() or 1 < groups.width[-1] < np.inf:
        return replace(request, years=years)
    cells, starts = np.zeros((len(years), len(groups)), dtype=bool), closed_groups(groups, closing).start
    for age in np.unique(request.ages):
        first, begins = int(np.searchsorted(starts, age)), request.periods.middle[request.period[request.ages == age]]
        times = np.searchsorted(years, begins[:, None] + years_until(groups, closing, first))
        own = np.arange(first, len(groups))
        cells[times[:, : len(own)], own] = True
        cells[times[:, max(len(own) - 1, 0) :], -int(CLOSING_YEARS) - 2 :] = True
    return replace(request, years=years, cells=cells)


def _cohort_years(request: Request, closing: str) -> Floats:
    whole = closed_groups(request.groups, closing)
    ahead = years_until(request.groups, closing, int(np.searchsorted(whole.start, request.ages.min())))
    return np.unique(request.periods.middle[:, None] + np.arange(ahead[-1] + 1 + (request.groups.width > 1).any()))


def _tables(
    schedule: Schedule, population: int, fitted: AgeGroups | None, wanted: Floats
) -> list[tuple[AgeGroups, Ints | None, Any]]:
    """The groups of the table, any templates for them, and which of the `wanted` ages it serves."""
    rows, meaning, everything = np.flatnonzero(schedule.population == population), schedule.meaning, slice(None)
    if fitted is not None and meaning is not None and meaning.is_curve:
        # A curve is trusted over the ages of its data. Asked about an older one, it has to be trusted to the end.
        last = fitted.end.max() - 1 if np.isfinite(fitted.end.max()) else max(OLDEST_AGE, fitted.start[-1])
        spans = [(last, wanted <= last), (max(OLDEST_AGE, wanted.max()), wanted > last)]
        first = min(fitted.start[0], wanted.min())
        return [(AgeGroups.single(np.arange(first, end + 0.5)), None, own) for end, own in spans if own.any()]
    if fitted is not None and meaning is not None and not needs_own_rows(schedule):
        _require_alike(schedule, rows, _first_of(rows, schedule.periods.middle[rows]), fitted_ages_known=True)
        return [(_with_stated_end(schedule, rows, _as_table(fitted)), None, everything)]

    templates = rows[np.unique(schedule.age[rows], return_index=True)[1]]
    _require_alike(schedule, rows, _first_of(rows, schedule.age[rows]), fitted_ages_known=False)
    return [(_groups_in_input(schedule, templates, fitted), templates, everything)]


def _in_input(schedule: Schedule, names: list[str]) -> list[str]:
    """Which of a model's features are columns of `X`, rather than made on the way by a Pipeline."""
    bare = [name.rpartition("__")[2] for name in names]
    return [name for name in bare if name in (schedule.table.names or [])]


def needs_own_rows(schedule: Schedule) -> bool:
    return schedule.meaning is None or bool(_in_input(schedule, schedule.meaning.tied_to_age))


def _first_of(rows: Ints, keys: Floats) -> Ints:
    """For each row, the first that has the same key."""
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first][position]


def _require_alike(schedule: Schedule, rows: Ints, templates: Ints, fitted_ages_known: bool) -> None:
    """Rows are copied from templates, so a model that may use any column needs the rest to be the same in both."""
    if fitted_ages_known and schedule.meaning is not None and not schedule.meaning.has_features:
        return
    roles = schedule.roles
    changed = roles.axes if fitted_ages_known else [roles.year, roles.year_width]
    others = [i for i in range(len(schedule.table.columns)) if i not in changed]
    own, copied = (as_frame(schedule.table.take(index), others) for index in (rows, templates))
    if differing := [name for name in own.columns if not own[name].equals(copied[name])]:
        raise ValueError(
            f"Column {listing(differing)} of X varies within one population. Name it in `population` if it tells "
            "populations apart; if it follows from the age or year, compute it inside a Pipeline."
        )


def _as_table(fitted: AgeGroups) -> AgeGroups:
    """Ages at uneven steps were fitted as single ones, but a table needs them to be groups."""
    if fitted.stated or not fitted.holes.any() or spacing_of(fitted.start) is not Spacing.UNEVEN:
        return fitted
    _require_enough(fitted.start)
    unknown = np.full(len(fitted), np.nan)
    return joined_groups(Curve(fitted.start, np.ones(len(fitted))), unknown)[0]


def _with_stated_end(schedule: Schedule, rows: Ints, fitted: AgeGroups) -> AgeGroups:
    """If `fit` had to judge whether the last group is open, a width in `X` overrules it."""
    stated = schedule.stated_width[rows][schedule.age[rows] == fitted.start[-1]]
    if fitted.stated or np.isnan(stated).all():
        return fitted
    return AgeGroups(fitted.start, np.append(fitted.width[:-1], np.nanmax(stated)))


def _groups_in_input(schedule: Schedule, templates: Ints, fitted: AgeGroups | None) -> AgeGroups:
    """The groups of a model that can be asked only at the ages in `X`."""
    start, stated = schedule.age[templates], schedule.stated_width[templates]
    if fitted is not None and np.isin(start, fitted.start).all():
        if start[-1] < fitted.start[-1]:
            _require_enough(start)
            warn(f"X ends at age {start[-1]:g}, so the model's rates above that are not used. Give all its ages.")
        return _as_table(fitted).take(np.searchsorted(fitted.start, start))
    if not np.isinf(stated[-1]):
        _require_enough(start)
    rate = np.asarray(schedule.model.predict(schedule.copies(templates)), dtype=float)
    groups = _as_table(settle_groups(Curve(start, rate, kind=schedule.rate), stated))
    if np.isnan(stated).all() and spacing_of(start) is Spacing.EVEN:
        warn(
            f"The model does not tell its ages, so those in X ({listing(start, 3)}) are taken as groups that reach to "
            "the next. If they are single ages, give every age; if they are groups, add `age_width`."
        )
    return groups


def _as_modelled(schedule: Schedule, groups: AgeGroups, templates: Ints | None, row: int) -> AgeGroups:
    """A model of plain features may have taken an open group for its first age. That rate must not hold for life."""
    if templates is None:
        asked = schedule.copies(np.full(len(groups), row), age=groups.start, age_width=groups.width)
    else:
        asked = schedule.copies(templates)
    curve = Curve(groups.start, np.asarray(schedule.model.predict(asked), dtype=float), kind=schedule.rate)
    closed, last = joined_groups(curve, np.append(groups.width[:-1], np.nan))
    if last is not LastGroup.CLOSED or schedule.rate is Rate.WHOLE_GROUP:
        return groups
    warn(
        f"The model gives the open group {groups.start[-1]:g}+ the rate of its first years, so the table is extended "
        "from there, and the group has probably distorted the fit. Let the final estimator see the columns `age` and "
        "`age_width`, or give the open group a feature of its own."
    )
    return closed


def _require_enough(start: Floats) -> None:
    if len(start) < 3:
        raise ValueError(
            f"Age {listing(start)} alone makes no life table, and the model does not tell of any others. Give a row "
            "of X for every age up to the oldest, and choose among them with `age`."
        )


def _check_table(groups: AgeGroups, wanted: Floats, closing: str) -> None:
    require_joined(groups)
    starts = closed_groups(groups, closing).start
    if not np.isin(wanted, starts).all():
        unknown = np.setdiff1d(wanted, starts)
        raise ValueError(f"Age {listing(unknown)} does not start any of the groups {listing(groups.start)}.")
    if groups.doubt:
        warn(groups.doubt)
    if closing == "kannisto" and not groups.ends:
        warn_of_early_end(groups, "The model's")


def _sex(schedule: Schedule, names: tuple[str, ...]) -> str | None:
    for position, name in zip(schedule.roles.labels, names, strict=True):
        if schedule.table.label(position).lower() in ("sex", "gender") or name.lower() in ("female", "male"):
            return SEXES.get(name.lower())
    return None


def split_by_request(requests: list[Request], rates: Floats) -> list[tuple[Request, Floats]]:
    """From rates (path, row) for `rows_to_ask` to each request's (path, time, age)."""
    parts, result = np.split(rates, np.cumsum([request.n_asked for request in requests])[:-1], axis=1), []
    for own, part in zip(requests, parts, strict=True):
        if own.cells is not None:
            asked, part = part, np.full((len(rates), own.n_rates), _UNUSED_RATE)
            part[:, own.cells.ravel()] = asked
        result.append((own, part.reshape(len(rates), -1, len(own.groups))))
    return result


def rows_to_ask(schedule: Schedule, requests: list[Request]) -> Any:
    """Input for the model: for each request and each of its times, a row for each age group."""
    return in_container_of(schedule.source, stack_tables([_rows_of(schedule, request) for request in requests]))


def _rows_of(schedule: Schedule, request: Request) -> Table:
    groups, n_times = request.groups, request.n_times
    changed: dict[str, Floats] = {}
    if request.templates is None:
        sources = np.repeat(request.rows if request.kind == "period" else request.rows[[0] * n_times], len(groups))
        changed |= {"age": np.tile(groups.start, n_times), "age_width": np.tile(groups.width, n_times)}
    else:
        sources = np.tile(request.templates, n_times)
    if request.kind == "cohort":
        changed |= {"year": np.repeat(request.years, len(groups)), "year_width": np.ones(request.n_rates)}
    elif request.templates is not None:
        return schedule.in_periods_of(schedule.copied_table(sources), np.repeat(request.rows, len(groups)))
    kept = slice(None) if request.cells is None else request.cells.ravel()
    return schedule.copied_table(sources[kept], **{name: values[kept] for name, values in changed.items()})
