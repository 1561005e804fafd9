"""One fit for each group of rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from skmort._core.messages import collect_warnings, replay_warnings
from skmort._core.typing import Floats, Ints
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._estimator.wrapped import final_step, fit_with_weights, predict_interval, unwrap
from skmort._input.table import Table, as_frame, as_table, combine_labels, match_labels
from skmort._input.target import Target


@public
class GroupedRegressor(MetaEstimatorMixin, MortalityRegressor):
    """Fit a separate copy of an estimator to each group, such as a law for each sex and year.

    Parameters
    ----------
    estimator : skmort estimator, or a Pipeline or search that ends in one
        It sees its group's rows without the `by` columns.
    by : column or list of columns, default="auto"
        Names or positions. "auto" means the non-numeric columns.
    n_jobs : int, optional
        Groups fitted at once, through joblib.

    Attributes
    ----------
    estimators_ : dict
        The fitted copies, by the group's label (a tuple if `by` has several columns).
    params_ : pandas.DataFrame
        One row of parameters for each group.
    converged_ : bool
        Whether every group's fit converged.
    """

    def __init__(self, estimator: Any, by: Any = "auto", n_jobs: int | None = None) -> None:
        self.estimator = estimator
        self.by = by
        self.n_jobs = n_jobs

    def _fit(self, table: Table, target: Target) -> None:
        by = table.label_columns("by", self.by)
        if not by and isinstance(self.by, str):
            raise ValueError("X has no non-numeric column to group by. Name the groups' columns in `by`.")
        rest = [i for i in range(len(table.columns)) if i not in by]
        codes, keys = combine_labels(table, by)
        groups = {code: rows for code, rows in _rows_by_code(codes) if target.used[rows].any()}
        names = [", ".join(f"{table.label(i)}={v}" for i, v in zip(by, keys[code], strict=True)) for code in groups]
        X = as_frame(table, rest)
        results = Parallel(n_jobs=self.n_jobs)(
            delayed(collect_warnings)(_fit_group, clone(self.estimator), X.iloc[rows], target.take(rows), name)
            for name, rows in zip(names, groups.values(), strict=True)
        )
        replay_warnings({name or "all rows": notices for name, (_, notices) in zip(names, results, strict=True)})

        labels = as_frame(table, by).iloc[[rows[0] for rows in groups.values()]]
        index = pd.MultiIndex.from_frame(labels) if len(by) > 1 else pd.Index(labels.iloc[:, 0] if by else ["all"])
        models = [model for model, _ in results]
        self._state = {"columns": table.remember(by + rest), "n_by": len(by), "keys": [keys[code] for code in groups]}
        self.estimators_ = dict(zip(index, models, strict=True))
        self.params_ = pd.DataFrame([_parameters(model) for model in models]).set_axis(index).sort_index()
        finals = [unwrap(model)[0] for model in models]
        if all(hasattr(final, "ages_") for final in finals):
            self.ages_ = pd.concat([final.ages_ for final in finals], keys=index)
        self.rate_ = getattr(finals[0], "rate_", "m")
        self.converged_ = all(getattr(final, "converged_", True) for final in finals)

    def _predict(self, table: Table) -> Floats:
        return self._by_group(table, lambda model, X, rows: model.predict(X))

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        def interval(model: Any, X: pd.DataFrame, rows: Ints) -> Floats:
            return predict_interval(model, X, level, None if exposure is None else exposure[rows], kind)

        return self._by_group(table, interval)

    @available_if(lambda self: hasattr(final_step(self.estimator), "simulate"))
    def simulate(self, X: Any, n_paths: int = 1000, random_state: Any = None) -> Floats:
        """Draw paths (n_paths, n_rows) from each group's forecaster. The groups are independent."""
        check_is_fitted(self)
        random = check_random_state(random_state)

        def paths(model: Any, X: pd.DataFrame, rows: Ints) -> Floats:
            final, transformed = unwrap(model, X)
            return final.simulate(transformed, n_paths, random).T

        return self._by_group(as_table(X), paths).T

    def _summary(self) -> Summary:
        facts = {"estimator": repr(self.estimator), "groups": len(self.estimators_), "converged": self.converged_}
        return Summary("Grouped fits", facts, self.params_)

    def _by_group(self, table: Table, ask: Callable[[Any, pd.DataFrame, Ints], Floats]) -> Floats:
        """Put each group's rows to its model, and return the answers in row order."""
        memory, n_by = self._state["columns"], self._state["n_by"]
        by = table.recall(_some(memory, slice(n_by)), type(self).__name__)
        if table.names is not None and memory["names"] is not None:
            X = as_frame(table, [i for i in range(len(table.columns)) if i not in by])
            if set(X.columns) == set(memory["names"][n_by:]):
                X = X[memory["names"][n_by:]]
        else:
            X = as_frame(table, memory["positions"][n_by:])
            X = X.set_axis(memory["names"][n_by:], axis=1) if memory["names"] else X
        models = list(self.estimators_.values())
        groups = dict(_rows_by_code(match_labels(table, by, self._state["keys"], "group")))
        answers = np.concatenate([ask(models[code], X.iloc[rows], rows) for code, rows in groups.items()])
        return answers[np.argsort(np.concatenate(list(groups.values())))]


def _some(memory: dict[str, Any], part: slice) -> dict[str, Any]:
    return {**memory, "positions": memory["positions"][part], "names": memory["names"] and memory["names"][part]}


def _rows_by_code(codes: Ints) -> Iterator[tuple[int, Ints]]:
    order = np.argsort(codes, kind="stable")
    present, starts = np.unique(codes[order], return_index=True)
    return zip(present.tolist(), np.split(order, starts[1:]), strict=True)


def _fit_group(model: Any, X: pd.DataFrame, target: Target, name: str) -> Any:
    y = pd.DataFrame({"deaths": target.deaths, "exposure": target.exposure}) if target.has_counts else target.rate
    if target.has_counts:
        weight = None if (target.count_weight == 1).all() else target.count_weight
    else:
        weight = target.exposure if target.has_exposure else None
    try:
        return fit_with_weights(model, X, y, weight)
    except ValueError as error:
        raise ValueError(f"In the group {name} (rows counted within it): {error}" if name else str(error)) from error


def _parameters(model: Any) -> pd.Series:
    """A fitted model's parameters under their names, as far as it has a flat list of them."""
    model, _ = unwrap(model)
    for name in ("params_", "coef_"):
        if isinstance(values := getattr(model, name, None), pd.Series):
            return values
    if hasattr(model, "intercept_") and hasattr(model, "coef_"):
        names = getattr(model, "feature_names_in_", [f"x{i}" for i in range(len(model.coef_))])
        values = {"intercept": model.intercept_, **dict(zip(names, model.coef_, strict=True))}
    else:
        values = {}
    scalars = ("theta_", "scale_", "deviance_", "n_params_")
    return pd.Series(
        values | {name[:-1]: getattr(model, name) for name in scalars if hasattr(model, name)}, dtype=float
    )
