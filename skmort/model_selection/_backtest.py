"""Judge forecasters on years that they have not seen."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import check_cv

from skmort._core.cells import Periods, whole_if_possible
from skmort._core.messages import check_level, listing, replay_warnings, warn
from skmort._core.noise import many_zeros
from skmort._core.typing import Floats, Ints
from skmort._door.predict import predict, predict_interval
from skmort._door.wrapped import describe, final_step, fit_with_weights, unwrap
from skmort._estimator.parallel import Outcome, run_tasks
from skmort._input.axes import read_periods
from skmort._input.roles import find_role, names_an_axis
from skmort._input.table import Table, as_frame, as_table, joint_codes, row_codes, take_rows
from skmort._input.target import Target, read_target
from skmort.model_selection._expectancy import Expectancies, Lives, check_expectancies
from skmort.model_selection._result import Backtest
from skmort.model_selection._split import YearSplit

_OWN_COLUMNS = ["model", "origin", "horizon", "deaths", "exposure", "observed", "weight", "predicted", "lower", "upper"]


class _Job(NamedTuple):
    """What every fit is given."""

    X: Any
    y: Any
    sample_weight: Any
    target: Target
    level: float | None
    lives: Lives | None


class _Forecast(NamedTuple):
    facts: dict[str, Any]
    rates: pd.DataFrame  # indexed by positions in `X`
    expectancies: Expectancies | str  # or why there are none


@dataclass(frozen=True)
class _Rows:
    """The rows of `X`, by which results are labelled."""

    data: pd.DataFrame
    year_column: int
    periods: Periods
    trains: list[Ints]  # by fold

    @cached_property
    def latest(self) -> Periods:
        """Each fold's last training period."""
        return self.periods.take(np.array([train[self.periods.middle[train].argmax()] for train in self.trains]))

    def origin(self, fold: int) -> Any:
        return whole_if_possible(self.latest.start)[fold]

    def label(self, name: str, fold: int, results: pd.DataFrame, columns: Any = slice(None)) -> pd.DataFrame:
        """`results` are indexed by positions in `X`."""
        horizon = whole_if_possible(self.periods.middle[results.index] - self.latest.middle[fold])
        first = pd.DataFrame({"model": name, "origin": self.origin(fold), "horizon": horizon})
        labels = self.data.loc[results.index, columns]
        return pd.concat([first, labels.reset_index(drop=True), results.reset_index(drop=True)], axis=1)


def backtest(
    models: Any,
    X: Any,
    y: Any,
    cv: Any = None,
    level: float | None = 0.95,
    n_jobs: int | None = None,
    *,
    sample_weight: Any = None,
    year: str | int | None = None,
    life_expectancy_at: float | None = None,
    random_state: Any = 0,
    progress: bool = True,
) -> Backtest:
    """Refit each model at each origin, and forecast the years that follow.

    A model that fails at an origin is recorded in `failures`, with a warning, and the run goes on.

    Parameters
    ----------
    models : dict of name to model, list of models, or one model
        Estimators, Pipelines or searches. They are cloned.
    X, y, sample_weight : as in `fit`
    cv : splitter or list of (train, test), default=YearSplit()
        A split that tests on years no later than its training ones gets a warning.
    level : float or None, default=0.95
        Of the prediction intervals. None skips them, which is faster.
    n_jobs : int, optional
    year : str or int, optional
        The column of `X` with the year. By default that of `cv`, or else "year".
    life_expectancy_at : float, optional
        Also score the period life expectancy at this age, in each population and test year. The age must start a
        group. Its limits come from 1,000 paths, with the noise of the deaths.
    random_state : int, RandomState or None, default=0
        For those paths.
    progress : bool, default=True
        Show a bar once the run has taken a second.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> from skmort import LeeCarterRegressor
    >>> from skmort.datasets import load_denmark
    >>> from skmort.model_selection import backtest
    >>> X, y = load_denmark(return_X_y=True)
    >>> old = X.age >= 60
    >>> result = backtest({"Lee-Carter": LeeCarterRegressor()}, X[old], y[old], life_expectancy_at=65)
    >>> result.life_expectancies.origin.unique().tolist()
    [1997, 2002, 2007]
    """
    if level is not None:
        check_level(level)
    named, table = _name_models(models), as_table(X)
    target = read_target(y, sample_weight, table.n_rows)
    year = getattr(cv, "year", "year") if year is None else year
    year_column = find_role(table, "year", year)
    periods = read_periods(table, year_column, table.find("year_width"))
    splitter = YearSplit(year=year) if cv is None else check_cv(cv)
    groups = periods.start if "groups" in splitter.get_metadata_routing().split.requests else None
    splits = [(np.asarray(train), np.asarray(test)[target.used[test]]) for train, test in splitter.split(X, y, groups)]

    _warn_of_leaks(periods, splits)
    _warn_of_fitted_parts(named, periods.start[np.concatenate([test for _, test in splits])])
    if reason := many_zeros(target.rate[np.concatenate([test for _, test in splits])]):
        warn(f"{reason}. So log_mse and bias favour rates that are too high, and the models are ranked by deviance.")

    data, populations = _labelled_rows(table, target, year_column, year == "year", list(named.values()))
    lives = None
    if life_expectancy_at is not None:
        labels = row_codes(table, [data.columns.get_loc(name) for name in populations])
        lives = Lives.at(life_expectancy_at, joint_codes([periods.start, periods.width]), labels, random_state)
    job = _Job(X, y, sample_weight, target, level, lives)
    tasks = {
        (name, fold): (clone(model), job, train, test)
        for name, model in named.items()
        for fold, (train, test) in enumerate(splits)
    }
    outcomes = run_tasks(_forecast, tasks, n_jobs, "Backtesting" if progress else None)

    run = _gather(outcomes, _Rows(data, year_column, periods, [train for train, _ in splits]), job, populations)
    run.forecasts.attrs["age"] = _name_of_age(table, data, list(named.values()))
    if len(failures := run.failures):
        cases = listing(f"{row.model} at {row.origin}" for row in failures.itertuples())
        warn(f"Some fits failed and are missing from the summary: {cases}. The first with {failures['error'][0]}")
    return run


def _gather(outcomes: dict[tuple[str, int], Outcome], rows: _Rows, job: _Job, populations: list[str]) -> Backtest:
    """`outcomes` are by model and fold."""
    case = {(name, fold): f"{name} at {rows.origin(fold)}" for name, fold in outcomes}
    replay_warnings({case[key]: outcome.notices for key, outcome in outcomes.items()})
    fits = []
    for (name, fold), (result, error, _) in outcomes.items():
        facts = {"seconds": np.nan, "converged": False} if result is None else result.facts
        fits.append({"model": name, "origin": rows.origin(fold), **facts, "error": error})
    results = {key: outcome.result for key, outcome in outcomes.items() if outcome.result is not None}
    forecasts = pd.concat([rows.label(*key, own.rates) for key, own in results.items()], ignore_index=True)
    if job.lives is None:
        return Backtest(forecasts, pd.DataFrame(fits), job.level, populations)

    check_expectancies({case[key]: own.expectancies for key, own in results.items()})
    scored = {key: own.expectancies for key, own in results.items() if isinstance(own.expectancies, Expectancies)}
    of_models = [rows.data.columns[position] for own in scored.values() for position in own.labels]
    populations = list(dict.fromkeys(populations + of_models))
    columns = list(dict.fromkeys([*populations, rows.data.columns[rows.year_column]]))
    of_lives = pd.concat([rows.label(*key, own.table, columns) for key, own in scored.items()], ignore_index=True)
    return Backtest(forecasts, pd.DataFrame(fits), job.level, populations, of_lives)


def _warn_of_leaks(periods: Periods, splits: list[tuple[Ints, Ints]]) -> None:
    ends = periods.start + periods.width - 1
    leaking = sum(periods.start[test].min(initial=np.inf) <= ends[train].max() for train, test in splits)
    if leaking:
        warn(
            f"{leaking} of the {len(splits)} splits test on years that are not after all their training years. That "
            "leaks the future, so the errors are not those of forecasts. Use cv=YearSplit(), with a `gap` if "
            "periods overlap."
        )


def _warn_of_fitted_parts(models: dict[str, Any], test_years: Floats) -> None:
    """A fitted standard, like a frozen model, survives `clone`, and so is not refitted at each origin."""
    for name, model in models.items():
        copy = clone(model)
        for part in [copy, *copy.get_params().values()]:
            with suppress(ValueError):  # it is not fitted
                meaning = describe(part)[0] if hasattr(part, "predict") else None
                seen = None if meaning is None else meaning.periods
                if seen is not None and (seen.start + seen.width).max() > test_years.min(initial=np.inf):
                    warn(
                        f"{name} holds a {type(part).__name__} that was fitted on the test years, which leaks the "
                        "future. Give it unfitted, or fit it on years before the first origin."
                    )
                    break


def _labelled_rows(
    table: Table, target: Target, year_column: int, is_plain_order: bool, models: list[Any]
) -> tuple[pd.DataFrame, list[str]]:
    """`X` beside what was observed, and the names of the columns that tell populations apart."""
    data = as_frame(table, range(len(table.columns)))
    if table.names is None:
        known = {year_column: "year"} | ({find_role(table, "age", "age"): "age"} if is_plain_order else {})
        data.columns = [known.get(i, table.label(i)) for i in data.columns]
    data = data.rename(columns={name: f"X_{name}" for name in _OWN_COLUMNS})
    labels = [i for i in table.label_columns("X", "auto", [year_column]) if not names_an_axis(table.label(i))]
    for final in map(final_step, models):  # numbered populations are known only to the models
        keys = np.atleast_1d(getattr(final, "population", getattr(final, "by", []))).tolist()
        labels += [table.require("population", key) for key in keys if key in (table.names or [])]
    populations = [data.columns[i] for i in dict.fromkeys(labels)]
    if target.has_counts:
        data = data.assign(deaths=target.deaths, exposure=target.exposure)
    return data.assign(observed=target.rate, weight=target.row_weight), populations


def _name_of_age(table: Table, data: pd.DataFrame, models: list[Any]) -> str:
    """Its column in `data`, if a model names one."""
    keys = [getattr(final_step(model), "age", None) for model in models]
    positions = [table.find(key) for key in keys if isinstance(key, str | int)]
    return next((data.columns[position] for position in positions if position is not None), "age")


def _name_models(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        pairs = list(models.items())
    else:
        listed = models if isinstance(models, list | tuple) else [models]
        pairs = [model if isinstance(model, tuple) else (" ".join(repr(model).split()), model) for model in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError("Give at least one model, and each its own name, as in {'name': model}.")
    return dict(pairs)


def _forecast(model: Any, job: _Job, train: Ints, test: Ints) -> _Forecast:
    start = time.perf_counter()
    fit_with_weights(model, *(take_rows(own, train) for own in (job.X, job.y, job.sample_weight)))
    final, rows, target = unwrap(model)[0], take_rows(job.X, test), job.target.take(test)
    facts = {"seconds": time.perf_counter() - start, "converged": getattr(final, "converged_", True)}
    rate, interval = predict(model, rows), np.full((len(test), 2), np.nan)
    if rate.shape != test.shape or not (np.isfinite(rate) & (rate > 0)).all():
        raise ValueError(
            "The model must predict one positive rate for each row. Wrap a plain regressor in RateRegressor."
        )
    level = job.level if hasattr(final, "predict_interval") else None
    if level is not None:
        interval = predict_interval(model, rows, level, target.exposure if target.noise.has_exposure else None)
    rates = pd.DataFrame({"predicted": rate, "lower": interval[:, 0], "upper": interval[:, 1]}, test)
    try:
        return _Forecast(facts, rates, "" if job.lives is None else job.lives.score(model, rows, target, test, level))
    except ValueError as error:  # its rates can still be scored
        return _Forecast(facts, rates, str(error))
