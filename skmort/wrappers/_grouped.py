"""One fit for each group of rows."""

import numbers
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin

from skmort._core.cells import Rate
from skmort._core.labels import parse_year, spell_out_periods
from skmort._core.messages import collect_warnings, listing, replay_warnings, warn
from skmort._core.typing import Floats, Ints
from skmort._door.columns import find_roles
from skmort._door.predict import predict, predict_interval
from skmort._door.wrapped import (
    AgesByRow,
    Described,
    describe,
    dispersion_beyond_paths,
    final_step,
    fitted_ages,
    fitted_labels,
    merge,
    simulate,
    unwrap,
)
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._input.features import describe_features, distinct_periods, usual_roles
from skmort._input.meaning import Meaning, Years
from skmort._input.roles import Columns, Roles, with_populations
from skmort._input.table import Table, as_frame, combine_labels, match_labels, rows_by_code
from skmort._input.target import Target
from skmort.tables._standard import is_fitted
from skmort.wrappers._sweep import Member, fit_groups


@dataclass(frozen=True)
class Grouping:
    by: list[int]  # columns of the fit
    keys: list[tuple[str, ...]]  # their labels, for each of `estimators_`
    shows_by: bool = False  # to the copies


@public
class GroupedRegressor(MetaEstimatorMixin, MortalityRegressor):
    """Fit a separate copy of an estimator to each group, such as a law for each sex and year.

    The groups' simulated paths are independent of each other.

    Parameters
    ----------
    estimator : skmort estimator, or a Pipeline or search that ends in one
        It sees its group's rows without the `by` columns, unless its `standard` or `improvement` may need them.
    by : column or list of columns, default="auto"
        Names or positions. "auto" means the non-numeric columns.
    n_jobs : int, optional
        Groups fitted at once, through joblib. Laws are also fitted together within each job, where their ages agree.
    progress : bool, default=True
        Show a bar once a sweep has run for five seconds.

    Attributes
    ----------
    estimators_ : dict
        The fitted copies, by the group's label (a tuple if `by` has several columns).
    params_ : pandas.DataFrame
        One row of parameters for each group.
    converged_ : bool
        Whether every group's fit converged.
    """

    _grouping: Grouping

    def __init__(self, estimator: Any, by: Any = "auto", n_jobs: int | None = None, *, progress: bool = True) -> None:
        self.estimator = estimator
        self.by = by
        self.n_jobs = n_jobs
        self.progress = progress

    def _fit(self, table: Table, target: Target) -> None:
        by = self._find_by(table)
        if not by and isinstance(self.by, str):
            raise ValueError("X has no non-numeric column to group by. Name the groups' columns in `by`.")
        shows_by = table.names is not None and _may_need_the_groups(self.estimator)
        codes, keys = combine_labels(table, by)
        groups = {code: rows for code, rows in rows_by_code(codes) if target.used[rows].any()}
        names = [", ".join(f"{table.label(i)}={v}" for i, v in zip(by, keys[code], strict=True)) for code in groups]
        own = table.select([i for i in range(len(table.columns)) if shows_by or i not in by])
        members = list(map(Member, names, groups.values()))
        results = fit_groups(self.estimator, own, target, members, self.n_jobs, self.progress)
        replay_warnings({name or "all rows": notices for name, (_, notices) in zip(names, results, strict=True)})

        labels = as_frame(table, by).iloc[[rows[0] for rows in groups.values()]]
        index = pd.MultiIndex.from_frame(labels) if len(by) > 1 else pd.Index(labels.iloc[:, 0] if by else ["all"])
        models = [model for model, _ in results]
        self._grouping = Grouping(by, [keys[code] for code in groups], shows_by)
        self._meaning = _describe_groups(table, target, by, models)
        if (age := self._meaning.columns.roles.age) in by and table.holds_labels(age):  # only X has those labels
            self._meaning = replace(self._meaning, tied_to_age=[*self._meaning.tied_to_age, table.label(age)])
        self.estimators_ = dict(zip(index, models, strict=True))
        self.params_ = _stacked([_parameters(model) for model in models]).set_axis(index).sort_index()
        finals = [unwrap(model)[0] for model in models]
        if all(hasattr(final, "ages_") for final in finals):
            self.ages_ = _one_below_the_other([final.ages_ for final in finals], index)
        self.converged_ = all(getattr(final, "converged_", True) for final in finals)

    def _find_by(self, table: Table) -> list[int]:
        if "age" not in final_step(self.estimator).get_params(deep=False):  # it may well want a fit for each age
            return table.label_columns("by", self.by)
        roles = usual_roles(table) if isinstance(self.by, str) and self.by == "auto" else Roles()
        if "year" not in final_step(self.estimator).get_params(deep=False) and roles.year is not None:
            roles = replace(roles, year=None) if table.holds_labels(roles.year) else roles
        return with_populations(table, Columns.of(table, roles), "by", self.by).roles.labels

    def _fitted_ages(self, table: Table, ages: Floats) -> AgesByRow:
        if self._meaning.ages:
            return super()._fitted_ages(table, ages)
        codes, options = np.empty(table.n_rows, dtype=np.intp), []  # type: ignore[var-annotated]
        for model, X, rows in self._route(table):
            own, own_options = fitted_ages(model, X, ages[rows])
            codes[rows], options = len(options) + own, options + own_options
        return codes, options

    def _fitted_labels(self) -> dict[str, set[str]]:
        grouping, labels = self._grouping, super()._fitted_labels()
        for model in self.estimators_.values():
            for name, own in fitted_labels(model).items():
                labels[name] = labels.get(name, set()) | own
        keys = zip(grouping.by, zip(*grouping.keys, strict=True), strict=True)
        return labels | {self._meaning.columns.label(position): set(own) for position, own in keys}

    def _predict(self, table: Table) -> Floats:
        return self._by_group(table, lambda model, X, rows: predict(model, X))

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        def interval(model: Any, X: pd.DataFrame, rows: Ints) -> Floats:
            return predict_interval(model, X, level, None if exposure is None else exposure[rows], kind)

        return self._by_group(table, interval)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        def paths(model: Any, X: pd.DataFrame, rows: Ints) -> Floats:
            return simulate(model, X, n_paths, int(random.integers(2**31))).T

        self._warn_of_a_shared_model(table)
        return self._by_group(table, paths).T

    def _warn_of_a_shared_model(self, table: Table) -> None:
        for name in ("standard", "improvement"):
            shared = getattr(final_step(self.estimator), name, None)
            if not hasattr(shared, "predict") or not is_fitted(shared) or len(routes := self._route(table)) == 1:
                continue
            with suppress(ValueError):  # it has no paths
                paths = collect_warnings(simulate, shared, routes[0][1][:1], 2, 0)[0]
                if np.ptp(paths) > 0:
                    warn(
                        f"The groups share one `{name}`, but each draws its paths anew, so the limits of totals over "
                        "groups are too narrow. Make the groups a term of one model, or put the GroupedRegressor "
                        "inside a ProjectedRegressor."
                    )

    def _dispersion_beyond_paths(self) -> float:
        return float(np.mean([dispersion_beyond_paths(model) for model in self.estimators_.values()]))

    def _summary(self) -> Summary:
        facts = {"estimator": repr(self.estimator), "groups": len(self.estimators_), "converged": self.converged_}
        return Summary("Grouped fits", facts, self.params_)

    def _by_group(self, table: Table, ask: Callable[[Any, pd.DataFrame, Ints], Floats]) -> Floats:
        """Put each group's rows to its model, and return the answers in row order."""
        routes = self._route(table)
        answers = np.concatenate([ask(*route) for route in routes])
        return answers[np.argsort(np.concatenate([rows for _, _, rows in routes]))]

    def _route(self, table: Table) -> list[tuple[Any, pd.DataFrame, Ints]]:
        """Each group's model, with its rows as it sees them and their positions."""
        columns, grouping = self._meaning.columns, self._grouping
        models = list(self.estimators_.values())
        by = columns.recall(table, grouping.by, type(self).__name__)
        X = as_frame(table, [i for i in range(len(table.columns)) if grouping.shows_by or i not in by])
        if columns.names is not None:
            names = [name for i, name in enumerate(columns.names) if grouping.shows_by or i not in grouping.by]
            if table.names is None:
                X = X.set_axis(names, axis=1)
            elif set(X.columns) == set(names) or (set(X.columns) > set(names) and not isinstance(models[0], Described)):
                X = X[names]
        groups = rows_by_code(match_labels(self._in_fitted_periods(table, by), by, grouping.keys, "group"))
        return [(models[code], X.iloc[rows], rows) for code, rows in groups]

    def _in_fitted_periods(self, table: Table, by: list[int]) -> Table:
        """Where each period has a fit of its own, a row that lies inside one gets that period's labels."""
        meaning, grouping = self._meaning, self._grouping
        roles, fitted = meaning.columns.roles, meaning.periods
        if fitted is None or roles.year is None or roles.year not in grouping.by:
            return table
        year, width = grouping.by.index(roles.year), table.find("year_width")
        if width is None and (fitted.width == 1).all():
            return table
        asked = meaning.place(Roles(year=by[year], year_width=width).periods(table))
        position = fitted.containing(asked.start)
        is_inside = (position >= 0) & (asked.end <= fitted.end[position])
        if (across := (position >= 0) & ~is_inside).any():
            warn(
                f"The period from {listing(np.unique(asked.start[across]))} spans several that were fitted apart, and "
                "gets the rates of the first. Ask about each of them, or fit on the same periods."
            )
        if (fitted.width == 1).all() or (fitted.end[:-1] > fitted.start[1:]).any():
            return table

        periods = map(parse_year, spell_out_periods([key[year] for key in grouping.keys]))
        key_by_start = {period[0]: key for key, period in zip(grouping.keys, periods, strict=True) if period}
        for rank in (grouping.by.index(i) for i in (roles.year, roles.year_width) if i in grouping.by):
            labels = np.array(table.columns[by[rank]], dtype=object)
            for start, key in key_by_start.items():
                labels[is_inside & (fitted.start[position] == start)] = key[rank]
            table = table.with_values(by[rank], labels)
        return table


def _may_need_the_groups(estimator: Any) -> bool:
    """The steps of a Pipeline would stumble over further columns, so only an estimator or a search counts."""
    inner = estimator.estimator if hasattr(estimator, "refit") else estimator
    improvement = getattr(inner, "improvement", 0)
    return hasattr(getattr(inner, "standard", None), "predict") or not isinstance(improvement, numbers.Real)


def _describe_groups(table: Table, target: Target, by: list[int], models: list[Any]) -> Meaning:
    """The members' meaning, in terms of the columns that the wrapper sees."""
    meanings = [meaning for meaning, _ in map(describe, models) if meaning is not None]
    inner = merge(meanings) if meanings else Meaning(Rate.CENTRAL, target.noise, Columns(None, 0), has_features=True)
    roles = (
        usual_roles(table) if inner.columns.roles.age is None else find_roles(table, inner.columns, sees_input=False)
    )
    if roles.age is not None and inner.has_features and not inner.ages:  # each sees one age, or only features of it
        return describe_features(table, roles, target, inner.rate, [i for i in by if i not in roles.axes])
    columns = replace(
        Columns.of(table, replace(roles, labels=[i for i in by if i not in roles.axes])),
        finds_labels=inner.columns.finds_labels,
        not_labels=inner.columns.not_labels,
    )
    inner_labels = [table.find(inner.columns.label(i)) for i in inner.columns.varying if inner.columns.names]
    labels = list(dict.fromkeys([*columns.roles.labels, *(i for i in inner_labels if i is not None)]))
    pooled = {name: label for name, label in inner.pooled.items() if name not in map(table.label, by)}
    columns = replace(columns, roles=replace(columns.roles, labels=labels))
    meaning = replace(inner, columns=columns, ages=[], populations=[()], pooled=pooled)
    if roles.year not in by:
        return meaning
    periods = distinct_periods(roles.periods(table).take(target.used))[0]
    return replace(meaning, periods=periods, years=Years.OBSERVED if len(periods) > 1 else Years.NONE)


def _one_below_the_other(parts: list[pd.Series], keys: pd.Index) -> pd.Series:
    """`pandas.concat` with keys, which is slow on hundreds of parts."""
    if any(part.index.nlevels > 1 for part in parts):
        return pd.concat(parts, keys=keys)
    outer = keys.repeat([len(part) for part in parts])
    levels = [
        *map(outer.get_level_values, range(keys.nlevels)),
        np.concatenate([part.index.to_numpy() for part in parts]),
    ]
    index = pd.MultiIndex.from_arrays(levels, names=[*keys.names, parts[0].index.name])
    return pd.Series(np.concatenate([part.to_numpy() for part in parts]), index, name=parts[0].name)


def _stacked(rows: list[pd.Series]) -> pd.DataFrame:
    """pandas would align each row, even where all have the same labels."""
    if all(row.index.equals(rows[0].index) for row in rows):
        return pd.DataFrame(np.array([row.to_numpy() for row in rows]), columns=rows[0].index)
    return pd.DataFrame(rows)


def _parameters(model: Any) -> pd.Series:
    """A fitted model's parameters under their names, as far as it has a flat list of them."""
    model, _ = unwrap(model)
    for name in ("params_", "coef_"):
        if isinstance(values := getattr(model, name, None), pd.Series):
            return values
    if hasattr(model, "intercept_") and hasattr(model, "coef_"):
        unnamed = [f"x{i}" for i in range(len(model.coef_))]
        names = getattr(model, "_names", getattr(model, "feature_names_in_", unnamed))
        values = {"intercept": model.intercept_, **dict(zip(names, model.coef_, strict=True))}
    else:
        values = {}
    scalars = ("theta_", "scale_", "deviance_", "n_params_")
    return pd.Series(
        values | {name[:-1]: getattr(model, name) for name in scalars if hasattr(model, name)}, dtype=float
    )
