"""Judge forecasters on years that they have not seen."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import check_cv

from skmort._core.cells import Periods, whole_if_possible
from skmort._core.messages import check_level, check_option, listing, replay_warnings, warn
from skmort._core.noise import HALF_A_DEATH, many_zeros, unit_deviance
from skmort._core.typing import Floats, Ints
from skmort._door.predict import predict, predict_interval
from skmort._door.wrapped import describe, final_step, fit_with_weights, unwrap
from skmort._estimator.parallel import run_tasks
from skmort._input.axes import read_periods
from skmort._input.roles import find_role, names_an_axis
from skmort._input.table import Table, as_frame, as_table, take_rows
from skmort._input.target import Target, read_target
from skmort.model_selection._split import YearSplit

_OWN_COLUMNS = ["model", "origin", "horizon", "deaths", "exposure", "observed", "weight", "predicted", "lower", "upper"]


@dataclass(frozen=True, repr=False)
class Backtest:
    """What `backtest` returns.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        One row for each model, origin (the last training year) and test row: `model`, `origin`, `horizon`, the
        columns of `X`, `deaths` and `exposure` where known, `observed`, `weight`, `predicted`, `lower` and `upper`.
    fits : pandas.DataFrame
        One row for each model and origin: `seconds` to fit, `converged`, and the `error` if it failed.
    level : float or None
    populations : list of str
        The columns of `X` that tell populations apart.
    """

    __module__ = "skmort.model_selection"

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    level: float | None
    populations: list[str]

    @property
    def failures(self) -> pd.DataFrame:
        """The model, origin and error of each fit that failed."""
        return self.fits.loc[self.fits["error"] != "", ["model", "origin", "error"]].reset_index(drop=True)

    def summary(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Each model's errors, overall (best first) or in groups.

        Best means by `log_mse`; or by `deviance` where over a tenth of the cells have no deaths.

        Parameters
        ----------
        by : str or list of str, optional
            "horizon", "origin", "age", any other column of `forecasts`, or "population" for all of `populations`.

        Returns
        -------
        DataFrame
            `log_mse` and `bias` are the mean square and mean of log(predicted / observed), with half a death for
            none. `deviance` is the mean Poisson deviance of a row. `coverage` is the share of observed rates inside
            the interval. `interval_score` is the interval's width on the log scale, plus 2 / (1 - level) times any
            distance by which it misses; lower is better. `rows` is lower for a model that failed at some origins,
            whose figures then are not comparable. Rows count by any `sample_weight`.
        """
        rows, keys = self.forecasts, ["model"]
        for key in [] if by is None else [by] if isinstance(by, str) else by:
            key = key if key in rows else {name.lower(): name for name in rows.columns}.get(key, key)
            check_option("by", key, dict.fromkeys([*rows.columns, "population"]))
            keys += self.populations if key == "population" and key not in rows else [key]

        exposure = rows.get("exposure", 1.0)
        floor = HALF_A_DEATH / exposure if "exposure" in rows else np.nan  # stands for a zero; NaN leaves it out
        observed = np.log(rows["observed"].where(rows["observed"] > 0, floor))
        error = np.log(rows["predicted"]) - observed
        lower, upper = (np.log(rows[end].mask(rows[end] < floor, floor)) for end in ("lower", "upper"))
        inside = rows["observed"].between(rows["lower"], rows["upper"])
        missed = np.maximum(lower - observed, observed - upper).clip(lower=0).where(~inside, 0)
        measures = pd.DataFrame(
            {
                "log_mse": error**2,
                "bias": error,
                "deviance": exposure * unit_deviance(rows["observed"], rows["predicted"]),
                "coverage": inside.astype(float).where(rows["lower"].notna()),
                "interval_score": upper - lower + 2 / (1 - (self.level or np.nan)) * missed,
            }
        )
        groups = [rows[key] for key in dict.fromkeys(keys)]
        totals, weights = (
            part.mul(rows["weight"], axis=0).groupby(groups, observed=True).sum()
            for part in (measures, measures.notna())
        )
        result = (totals / weights).assign(rows=rows.groupby(groups, observed=True).size())
        ranked_by = "deviance" if many_zeros(rows["observed"].to_numpy()) else "log_mse"
        return result.sort_values(ranked_by) if by is None else result

    def __repr__(self) -> str:
        failed = "" if self.failures.empty else f"\n\nFailed:\n{self.failures.to_string(index=False)}"
        return self.summary().to_string(float_format="{:.4g}".format) + failed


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
        Of the prediction intervals. None skips them, which is several times as fast.
    n_jobs : int, optional
    year : str or int, optional
        The column of `X` with the year. By default that of `cv`, or else "year".
    progress : bool, default=True
        Show a bar once the run has taken a second.

    Returns
    -------
    Backtest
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

    exposure = target.exposure if target.noise.has_exposure else None
    tasks = {
        (name, fold): (clone(model), X, y, sample_weight, exposure, train, test, level)
        for name, model in named.items()
        for fold, (train, test) in enumerate(splits)
    }
    outcomes = run_tasks(_forecast, tasks, n_jobs, "Backtesting" if progress else None)

    data, populations = _labelled_rows(table, target, year_column, year == "year", list(named.values()))
    latest = periods.take(np.array([train[periods.middle[train].argmax()] for train, _ in splits]))
    origins = whole_if_possible(latest.start)

    forecasts, fits = [], []
    for (name, fold), (result, error, _) in outcomes.items():
        test, where = splits[fold][1], {"model": name, "origin": origins[fold]}
        fits.append(where | (result[1] if result else {"seconds": np.nan, "converged": False}) | {"error": error})
        if result:
            first = pd.DataFrame(where | {"horizon": whole_if_possible(periods.middle[test] - latest.middle[fold])})
            forecasts.append(pd.concat([first, data.iloc[test].reset_index(drop=True), result[0]], axis=1))
    replay_warnings({f"{name} at {origins[fold]}": outcome.notices for (name, fold), outcome in outcomes.items()})
    run = Backtest(pd.concat(forecasts, ignore_index=True), pd.DataFrame(fits), level, populations)
    if len(failures := run.failures):
        cases = listing(f"{row.model} at {row.origin}" for row in failures.itertuples())
        warn(f"Some fits failed and are missing from the summary: {cases}. The first with {failures['error'][0]}")
    return run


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


def _name_models(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        pairs = list(models.items())
    else:
        listed = models if isinstance(models, list | tuple) else [models]
        pairs = [model if isinstance(model, tuple) else (" ".join(repr(model).split()), model) for model in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError("Give at least one model, and each its own name, as in {'name': model}.")
    return dict(pairs)


def _forecast(
    model: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    exposure: Floats | None,
    train: Ints,
    test: Ints,
    level: float | None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    start = time.perf_counter()
    fit_with_weights(model, take_rows(X, train), take_rows(y, train), take_rows(sample_weight, train))
    final, rows = unwrap(model)[0], take_rows(X, test)
    facts = {"seconds": time.perf_counter() - start, "converged": getattr(final, "converged_", True)}
    rate, interval = predict(model, rows), np.full((len(test), 2), np.nan)
    if rate.shape != test.shape or not (np.isfinite(rate) & (rate > 0)).all():
        raise ValueError(
            "The model must predict one positive rate for each row. Wrap a plain regressor in RateRegressor."
        )
    if level is not None and hasattr(final, "predict_interval"):
        interval = predict_interval(model, rows, level, take_rows(exposure, test))
    return pd.DataFrame({"predicted": rate, "lower": interval[:, 0], "upper": interval[:, 1]}), facts
