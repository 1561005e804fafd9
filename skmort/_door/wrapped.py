"""Reach the estimators inside a Pipeline, a search, a frozen model or an ensemble, and ask what their rates mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from skmort._core.messages import listing
from skmort._core.typing import Floats, Ints
from skmort._input.meaning import FittedAges, Meaning, Years
from skmort._input.table import Table, as_table, first_rows, joint_codes
from skmort._input.target import Target

AgesByRow = tuple[Ints, list[FittedAges | None]]  # a code for each row, into the groups of its population


class Described:
    """A fitted model that knows what its rates mean."""

    _meaning: Meaning
    _fitted_on_weighted_rates: bool

    def _fitted_ages(self, table: Table, ages: Floats) -> AgesByRow:
        """None where they are unknown, or if the rows do not have these `ages` or a shift of them."""
        raise NotImplementedError

    def _training_rows(self) -> tuple[Table, Target, Floats] | None:
        """A model of plain features gives them with their fitted rates, so that the ages behind them can be found."""
        return None

    def _fitted_labels(self) -> dict[str, set[str]]:
        """By column: those of its populations, and any single one that it saw and ignored."""
        meaning = self._meaning
        columns = zip(meaning.columns.roles.labels, zip(*meaning.populations, strict=True), strict=False)
        labels = {meaning.columns.label(position): set(own) for position, own in columns}
        return labels | {name: {label} for name, label in meaning.pooled.items() if label is not None}

    def _n_params(self) -> float | None:
        """The degrees of freedom that the fit spent, if it can tell."""
        return getattr(self, "n_params_", None)

    def _route(self, table: Table) -> list[tuple[Any, Any, Ints]]:
        """If it hands rows to other fitted models: each of those, with its rows as it sees them and their positions."""
        return []

    def _shock_excess(self, table: Table) -> Floats:
        """By how much shocks raise the log rates of rows that are in the model's own age groups."""
        excess = np.zeros(table.n_rows)
        for model, X, rows in self._route(table):
            excess[rows] = shock_excess(model, X)
        return excess

    def _log_scaling(self, table: Table) -> Floats:
        """Of the factors by which it scales a base's rates. They are known at ages beyond the base's too."""
        scaling = np.zeros(table.n_rows)
        for model, X, rows in self._route(table):
            scaling[rows] = log_scaling(model, X)
        return scaling

    def _dispersion_beyond_paths(self) -> float:
        """The factor on the variance of the deaths that the model's paths do not hold."""
        return 1.0


@dataclass(frozen=True)
class Member:
    estimator: Described
    X: Any  # as the estimator sees it
    sees_input: bool  # no step before it may have moved or changed the columns


def _unwrap(model: Any, X: Any) -> tuple[Any, Any, bool]:
    sees_input = True
    while True:
        if isinstance(model, FrozenEstimator):
            model = model.estimator
        elif isinstance(model, Pipeline):
            for _, step in model.steps[:-1]:
                if step not in (None, "passthrough"):
                    X, sees_input = None if X is None else step.transform(X), False
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif hasattr(model, "refit"):
            check_is_fitted(model)
            raise ValueError("The search kept no model. Run it with refit=True.")
        else:
            return model, X, sees_input


def unwrap(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The final estimator of a Pipeline, search or frozen model, and `X` as that estimator sees it."""
    return _unwrap(model, X)[:2]


def members(model: Any, X: Any = None) -> Iterator[Member]:
    """skmort's estimators inside a fitted model: the final one, or those of a vote, stack or bag."""
    final, X, sees_input = _unwrap(model, X)
    if isinstance(final, Described):
        check_is_fitted(final)
        yield Member(final, X, sees_input)
    elif isinstance(parts := getattr(final, "estimators_", None), list):
        for part in parts:
            for member in members(part, X):
                yield replace(member, sees_input=member.sees_input and sees_input)


def describe(model: Any) -> tuple[Meaning | None, bool]:
    """What a fitted model's rates mean, if it has skmort in it; and whether that sees the input unchanged."""
    found = list(members(model))
    if not found:
        return None, False
    return merge([member.estimator._meaning for member in found]), all(member.sees_input for member in found)


def merge(meanings: Sequence[Meaning]) -> Meaning:
    """The meaning of several models' rates that are used together."""
    if len(kinds := {meaning.rate.value: None for meaning in meanings}) > 1:
        raise ValueError(f"The model mixes different kinds of rate: {listing(kinds, separator='; ')}. Use one kind.")
    fullest = max(meanings, key=lambda meaning: len(meaning.columns.roles.axes) + len(meaning.columns.roles.labels))
    years = {meaning.years for meaning in meanings}
    return replace(
        fullest,
        is_curve=all(meaning.is_curve for meaning in meanings),
        years=years.pop() if len(years) == 1 else Years.OBSERVED,
        pooled={
            name: label
            for name, label in fullest.pooled.items()
            if all(m.pooled.get(name, "") == label for m in meanings)
        },
        own_labels={
            name: sorted({label for meaning in meanings for label in meaning.own_labels.get(name, [])})
            for name in fullest.own_labels
        },
        assumes_exposure=any(meaning.assumes_exposure for meaning in meanings),
        has_features=any(meaning.has_features for meaning in meanings),
        tied_to_age=sorted({name for meaning in meanings for name in meaning.tied_to_age}),
        tied_to_year=sorted({name for meaning in meanings for name in meaning.tied_to_year}),
    )


def fitted_ages(model: Any, X: Any, ages: Floats) -> AgesByRow:
    """For the rows of `X`, whose ages are `ages`: the groups at which every member of the model has rates."""
    found = list(members(model, X))
    # A curve has a rate for any group, so it has a say only among its like.
    deciding = [member for member in found if not member.estimator._meaning.is_curve] or found
    answers = [member.estimator._fitted_ages(as_table(member.X), ages) for member in deciding]
    if len(answers) <= 1:
        return answers[0] if answers else (np.zeros(len(ages), dtype=np.intp), [None])
    codes = joint_codes([own for own, _ in answers])
    return codes, [_in_common([options[own[row]] for own, options in answers]) for row in first_rows(codes)]


def as_given(options: list[FittedAges | None], seen: Floats, given: Floats) -> list[FittedAges | None]:
    """Undo what a Pipeline has added to the `given` ages. All are None if it may have done anything else to them."""
    shift = seen - given
    if not shift.any():
        return options
    is_shift = np.ptp(given) > 0 and np.ptp(shift) < 1e-9
    return [replace(own, groups=own.groups.shifted(-shift[0])) if own and is_shift else None for own in options]


def _in_common(opinions: Sequence[FittedAges | None]) -> FittedAges | None:
    if not (known := [own for own in opinions if own is not None]):
        return None
    shortest = min(known, key=lambda own: len(own.groups))
    return shortest.take(np.all([np.isin(shortest.groups.start, own.groups.start) for own in known], axis=0))


def fitted_labels(model: Any) -> dict[str, set[str]]:
    """By the column's name in lower case: the labels that the model was fitted on, as far as it keeps them."""
    found: dict[str, set[str]] = {}
    for member in members(model):
        for name, labels in member.estimator._fitted_labels().items():
            found.setdefault(name.rpartition("__")[2].lower(), set()).update(labels)
    return found


def fitted_on_weighted_rates(model: Any) -> bool:
    return any(member.estimator._fitted_on_weighted_rates for member in members(model))


def answering(model: Any, X: Any) -> Iterator[tuple[Any, Ints]]:
    """The final estimators that give the rates of `X`, each with the positions of its rows."""
    final, X = unwrap(model, X)
    routes = final._route(as_table(X)) if isinstance(final, Described) else []
    if not routes:
        yield final, np.arange(X.n_rows if isinstance(X, Table) else np.shape(X)[0])
    for own, own_X, rows in routes:
        yield from ((inner, rows[among]) for inner, among in answering(own, own_X))


def count_parameters(model: Any, X: Any) -> float | None:
    """Those on which the rates of some rows rest."""
    counts = [own._n_params() if isinstance(own, Described) else None for own, _ in answering(model, X)]
    return None if None in counts else sum(filter(None, counts))


def shock_excess(model: Any, X: Any) -> Floats | float:
    final, X = unwrap(model, X)
    return final._shock_excess(as_table(X)) if isinstance(final, Described) else 0.0


def log_scaling(model: Any, X: Any) -> Floats | float:
    final, X = unwrap(model, X)
    return final._log_scaling(as_table(X)) if isinstance(final, Described) else 0.0


def dispersion_beyond_paths(model: Any) -> float:
    final = unwrap(model)[0]
    return final._dispersion_beyond_paths() if isinstance(final, Described) else 1.0


def _descend(model: Any) -> tuple[Any, str]:
    """The final estimator of a Pipeline or search as it was given, and the prefix of its fit parameters."""
    prefix = ""
    while not isinstance(model, FrozenEstimator) and (isinstance(model, Pipeline) or hasattr(model, "refit")):
        if isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model[-1]
        else:
            model = model.estimator
    return model, prefix


def final_step(model: Any) -> Any:
    """Like `unwrap`, for a model that need not be fitted."""
    return _descend(model)[0]


def fit_with_weights(model: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """Fit `model`, handing any weights to its final estimator whether metadata routing is on or off."""
    if sample_weight is None:
        return model.fit(X, y)
    final, prefix = _descend(model)
    if any(isinstance(part, Pipeline) for part in final.get_params().values()):
        # An ensemble of Pipelines, through which only routing can carry weights.
        with config_context(enable_metadata_routing=True):
            if get_routing_for_object(model).consumes("fit", ["sample_weight"]):
                return model.fit(X, y, sample_weight=sample_weight)
    # Weights that the user gave to us are meant for the final estimator, whatever requests the steps declare.
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **{f"{prefix}sample_weight": sample_weight})


def simulate(model: Any, X: Any, n_paths: int, random_state: Any) -> Floats:
    """Paths (n_paths, n_rows) from an estimator, a Pipeline or a fitted search."""
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "simulate"):
        raise ValueError(
            f"{type(estimator).__name__} simulates no paths, so it gives no interval. Wrap it in RateRegressor."
        )
    return estimator.simulate(X, n_paths, random_state)


def own_interval(model: Any, X: Any, level: float, exposure: Any, kind: str) -> Floats:
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "predict_interval"):
        raise ValueError(f"{type(estimator).__name__} gives no intervals. Wrap it in RateRegressor.")
    return estimator.predict_interval(X, level=level, exposure=exposure, kind=kind)
