"""Fit a copy of an estimator to each group of rows.

Small fits spend their time in Python, not in arithmetic. An estimator can avoid that by fitting in three steps:
`_prepare` for each group, `_solve` for all of them together, and `_finish` for each.
"""

from collections.abc import Callable
from operator import call
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import clone

from skmort._core.messages import Notice, collect_warnings
from skmort._core.once import Once
from skmort._core.typing import Ints
from skmort._door.wrapped import fit_with_weights
from skmort._estimator.base import MortalityRegressor
from skmort._estimator.parallel import run_with_progress
from skmort._input.table import Table, as_frame
from skmort._input.target import Target

_MOST_TOGETHER = 300
_QUIET_SECONDS = 5

Fitted = tuple[Any, list[Notice]]


class Member(NamedTuple):
    name: str
    rows: Ints


def fit_groups(
    estimator: Any, table: Table, target: Target, members: list[Member], n_jobs: int | None, progress: bool
) -> list[Fitted]:
    """Each member's fitted copy, with the warnings that it raised."""
    tasks: list[tuple[Any, ...]]
    if hasattr(estimator, "_solve") and type(estimator).fit is MortalityRegressor.fit:
        size = min(-(-len(members) // effective_n_jobs(n_jobs)), _MOST_TOGETHER)
        parts = [(name, table.take(rows), target.take(rows)) for name, rows in members]
        tasks = [(_fit_together, estimator, parts[at : at + size]) for at in range(0, len(parts), size)]
    else:
        X = as_frame(table, range(len(table.columns)))
        tasks = [(_fit_apart, estimator, [(name, X.iloc[rows], target.take(rows))]) for name, rows in members]
    n_groups = [len(parts) for _, _, parts in tasks]
    results = run_with_progress(call, tasks, n_jobs, "Fitting groups" if progress else None, _QUIET_SECONDS, n_groups)
    return [fitted for own in results for fitted in own]


def _in_group(name: str, step: Callable[..., Any], *arguments: Any) -> Fitted:
    try:
        return collect_warnings(step, *arguments)
    except ValueError as error:
        raise ValueError(f"In the group {name} (rows counted within it): {error}" if name else str(error)) from error


def _fit_apart(estimator: Any, parts: list[tuple[str, pd.DataFrame, Target]]) -> list[Fitted]:
    return [_in_group(name, fit_with_weights, clone(estimator), X, *target.as_given()) for name, X, target in parts]


def _fit_together(estimator: Any, parts: list[tuple[str, Table, Target]]) -> list[Fitted]:
    params = clone(estimator).get_params(deep=False)
    models = [type(estimator)(**params) for _ in parts]

    def prepare(model: Any, table: Table, target: Target) -> Any:
        model._once = Once()
        job = model._prepare(table, target)
        model._record_input(table, target)
        return job

    with np.errstate(all="ignore"):
        jobs = [_in_group(name, prepare, model, *data) for model, (name, *data) in zip(models, parts, strict=True)]
        solutions = estimator._solve(models, [job for job, _ in jobs])
        return [
            (model, notices + _in_group(name, model._finish, job, solution)[1])
            for model, (name, *_), (job, notices), solution in zip(models, parts, jobs, solutions, strict=True)
        ]
