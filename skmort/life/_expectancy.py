"""Life expectancy from any fitted model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmort._core.messages import check_level, check_option, listing, warn
from skmort._core.survival import OPEN_AGE, expectancy, extend, rates_from_probabilities, survival
from skmort._core.typing import Bools, Floats, Ints
from skmort._estimator.schedule import Schedule, innermost, read_schedule
from skmort._estimator.wrapped import unwrap
from skmort._input.panel import whole_if_possible
from skmort._input.table import as_table, label_text
from skmort.life._table import SEXES


class _Request(NamedTuple):
    """One population: the ages and years at which its rates are needed, and a row of `X` to copy for each age."""

    ages: Floats
    widths: Floats
    templates: Ints
    asked_years: Floats
    years: Floats
    wanted: Floats  # the ages at which life expectancy is asked for
    asked: Bools  # by (asked year, wanted age)


def life_expectancy(
    model: Any,
    X: Any,
    age: Any = None,
    *,
    kind: str = "period",
    closing: str = "kannisto",
    level: float | None = None,
    n_paths: int = 1000,
    random_state: Any = None,
    age_column: str | int | None = None,
    year_column: str | int | None = None,
    population: Any = None,
) -> pd.DataFrame:
    """Give the life expectancy that a model implies, for each population and year in `X`.

    The table spans the ages that the model was fitted on, so `X` needs only one row for each population and year. A
    model without `ages_`, such as a `RateRegressor`, is asked at the ages in `X`.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    X : frame or array
    age : float or list of floats, optional
        By default the youngest age that `X` has for each population and year.
    kind : {"period", "cohort"}, default="period"
        Under that year's rates for ever, or under the rates that those of that age in that year will go on to meet.
    closing : {"kannisto", "constant"}, default="kannisto"
        Unless the last group is open (`age_width` inf): continue each year's rates to 110+ along a logistic curve
        through the last one, with the slope of the last 15 years of age; or keep the last rate for all older ages.
    level : float, optional
        Adds an interval from simulated paths. This needs a model with `simulate`: any of the panel models.
    n_paths : int, default=1000
    random_state : int, RandomState or None
    age_column, year_column, population : optional
        Columns of `X`, where the model's own parameters do not tell.

    Returns
    -------
    DataFrame with the population's columns, `year`, `age`, `life_expectancy` and, given a level, `lower` and `upper`
    """
    check_option("kind", kind, ("period", "cohort"))
    check_option("closing", closing, ("kannisto", "constant"))
    table, name = as_table(X), age_column or getattr(innermost(model), "age", "age")
    if age is not None and table.names and isinstance(name, str) and table.find(name) is None:
        table = table.with_column(name, np.min(age))
    schedule = read_schedule(model, table, age_column, year_column, population)
    if kind == "cohort":
        schedule.require_year("Cohort life expectancy")
    if hasattr(unwrap(model)[0], "law") and len(schedule.names) > 1:
        warn("A law is one curve, so every population gets the same result. GroupedRegressor fits one for each.")
    requests = [_request(model, schedule, p, age, kind) for p in range(len(schedule.names))]
    if closing == "kannisto" and (oldest := min(r.ages[-1] + r.widths[-1] for r in requests)) < 75:
        warn(f"The model's rates end at age {oldest:g}, so life expectancy rests mostly on how the table is closed.")

    def grid(by_age: str) -> Any:
        return np.concatenate([np.tile(getattr(r, by_age), len(r.years)) for r in requests])

    years = np.concatenate([np.repeat(r.years, len(r.ages)) for r in requests])
    rows = schedule.copies(grid("templates"), age=grid("ages"), width=grid("widths"), year=years)
    rates = np.asarray(model.predict(rows))[None]
    if not (np.isfinite(rates) & (rates > 0)).all():
        raise ValueError("The model must predict positive rates. Wrap a plain regressor in RateRegressor.")
    if level is not None:
        check_level(level)
        final, transformed = unwrap(model, rows)
        if not hasattr(final, "simulate"):
            raise ValueError(f"{type(final).__name__} simulates no paths, so it gives no interval. Leave out `level`.")
        rates = np.vstack([rates, final.simulate(transformed, n_paths, random_state)])

    results = []
    ends = np.cumsum([len(r.ages) * len(r.years) for r in requests])[:-1]
    for request, names, own in zip(requests, schedule.names, np.split(rates, ends, axis=1), strict=True):
        sex = _sex(schedule, names)
        m = own.reshape(len(own), len(request.years), len(request.ages))
        if getattr(unwrap(model)[0], "rate_", "m") == "q":
            m = rates_from_probabilities(request.ages, request.widths, m, sex)
        wanted = request.wanted
        values = _expectancies(request, m, sex, kind, closing).reshape(len(own), -1)
        result = schedule.labels(np.full(values.shape[1], request.templates[0]))
        if schedule.year_column is not None:
            result["year"] = whole_if_possible(np.repeat(request.asked_years, len(wanted)))
        result["age"], result["life_expectancy"] = (
            whole_if_possible(np.tile(wanted, len(request.asked_years))),
            values[0],
        )
        if level is not None:
            result["lower"], result["upper"] = np.quantile(values[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
        results.append(result[request.asked.ravel()])
    return pd.concat(results, ignore_index=True)


def _fitted_ages(ages: pd.Series, labels: tuple[str, ...]) -> pd.Series:
    """One population's part of a model's `ages_`."""
    if ages.index.nlevels == 1:
        return ages
    keys = [ages.index.get_level_values(i) for i in range(ages.index.nlevels - 1)]
    groups = ages.droplevel(list(range(len(keys)))).to_frame().groupby(keys, observed=True)
    parts = [({label_text(label) for label in key}, part.iloc[:, 0]) for key, part in groups]
    # If none matches, a Pipeline has recoded the labels, or the fits are by year as well.
    candidates = [part for key, part in parts if key <= set(labels)] or [part for _, part in parts]
    common = pd.concat(candidates, axis=1, join="inner").iloc[:, 0]
    if any(len(part) > len(common) for part in candidates):
        warn(f"The fits span different ages, so only {common.index[0]} to {common.index[-1]}, common to all, are used.")
    return common


def _request(model: Any, schedule: Schedule, population: int, at_ages: Any, kind: str) -> _Request:
    rows = np.flatnonzero(schedule.population == population)
    youngest = pd.Series(schedule.age[rows]).groupby(schedule.year[rows]).min()
    wanted = np.unique(np.asarray(youngest if at_ages is None else at_ages, dtype=float))
    asked = (youngest.to_numpy()[:, None] == wanted) | (at_ages is not None)
    ages, first = np.unique(schedule.age[rows], return_index=True)
    widths, templates = schedule.width[rows[first]], rows[first]
    fitted = getattr(unwrap(model)[0], "ages_", None)
    if fitted is None:
        _require_plain_rows(schedule, rows, templates[np.searchsorted(ages, schedule.age[rows])])
    else:
        fitted = _fitted_ages(fitted, schedule.names[population])
        known = fitted.index.to_numpy(dtype=float)
        if hasattr(innermost(model), "law"):  # a law has a rate at any age
            known = np.arange(min(known[0], ages[0], wanted[0]), max(known[-1], ages[-1]) + 0.5)
        ages, widths = known, fitted.reindex(known, fill_value=1).to_numpy(dtype=float)
        templates = np.full(len(ages), rows[0])

    gaps = np.diff(ages)
    if (widths == 1).all() and len(gaps) and gaps[-1] > 1:  # groups that were given without their widths
        widths = np.append(gaps, gaps[-1])
    if (holes := gaps != widths[:-1]).any():
        raise ValueError(f"The age groups do not join up after age {listing(ages[:-1][holes])}, so they make no table.")
    if not np.isin(wanted, ages).all():
        raise ValueError(f"Age {listing(np.setdiff1d(wanted, ages))} does not start any of the groups {listing(ages)}.")
    years = asked_years = youngest.index.to_numpy()
    if kind == "cohort":
        oldest = max(OPEN_AGE, ages[-1] + np.nan_to_num(widths[-1], posinf=0))
        years = np.unique(asked_years[:, None] + np.arange(np.ceil(oldest - wanted[0]) + 1))
    return _Request(ages, widths, templates, asked_years, years, wanted, asked)


def _require_plain_rows(schedule: Schedule, rows: Ints, templates: Ints) -> None:
    """A model that may use any column can be asked about other years only if the rest is the same in every year."""
    zeros = np.zeros(len(rows))
    own, copied = (pd.DataFrame(schedule.copies(index, year=zeros)) for index in (rows, templates))
    if differing := [name for name in own.columns if not own[name].equals(copied[name])]:
        raise ValueError(
            f"Column {listing(differing)} of X varies within one population and age. Name it in `population` if it "
            "tells populations apart; if it follows from the year, compute it inside a Pipeline."
        )


def _sex(schedule: Schedule, names: tuple[str, ...]) -> str | None:
    for position, name in zip(schedule.label_columns, names, strict=True):
        if schedule.table.label(position).lower() in ("sex", "gender") or name.lower() in ("female", "male"):
            return SEXES.get(name.lower())
    return None


def _expectancies(request: _Request, m: Floats, sex: str | None, kind: str, closing: str) -> Floats:
    """From rates (path, year, age) to life expectancies (path, asked year, wanted age)."""
    ages = request.ages
    if closing == "kannisto" and np.isfinite(request.widths[-1]):
        ages, m = extend(ages, request.widths, m)
    starts = np.searchsorted(ages, request.wanted)
    if kind == "period":
        return expectancy(*survival(ages, m, sex))[..., starts]
    middles, results = ages + np.append(np.diff(ages) - 1, 0) / 2, []
    for start in starts:
        years = request.asked_years[:, None] + np.floor(middles[start:] - ages[start])
        diagonal = m[:, np.searchsorted(request.years, years), np.arange(start, len(ages))]
        results.append(expectancy(*survival(ages[start:], diagonal, sex))[..., 0])
    return np.stack(results, axis=-1)
