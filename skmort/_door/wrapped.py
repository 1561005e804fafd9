"""Reach the estimators inside a Pipeline, a search, a frozen model or an ensemble, and ask what their rates mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import AgeGroups
from skmort._core.messages import check_whole_number, collect_warnings, listing
from skmort._core.typing import Floats
from skmort._input.meaning import Meaning
from skmort._input.table import Table, as_table

_RATES_AT_ONCE = 5_000_000


class Described:
    """A fitted model that knows what its rates mean."""

    _meaning: Meaning
    _fitted_on_weighted_rates: bool

    def _age_groups(self, table: Table, ages: Floats) -> list[AgeGroups | None]:
        """For each row, the groups of its population; None where unknown, or if it does not read these `ages`."""
        raise NotImplementedError

    def _n_params(self) -> float | None:
        """The degrees of freedom that the fit spent, if it can tell."""
        return getattr(self, "n_params_", None)

    def _dispersion_beyond_paths(self) -> float:
        """The factor on the variance of the deaths that the model's paths do not hold."""
        return 1.0


@dataclass(frozen=True)
class _Member:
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


def _members(model: Any, X: Any = None) -> Iterator[_Member]:
    """skmort's estimators inside a fitted model: the final one, or those of a vote, stack or bag."""
    final, X, sees_input = _unwrap(model, X)
    if isinstance(final, Described):
        check_is_fitted(final)
        yield _Member(final, X, sees_input)
    elif isinstance(parts := getattr(final, "estimators_", None), list):
        for part in parts:
            for member in _members(part, X):
                yield replace(member, sees_input=member.sees_input and sees_input)


def describe(model: Any) -> tuple[Meaning | None, bool]:
    """What a fitted model's rates mean, if it has skmort in it; and whether that sees the input unchanged."""
    members = list(_members(model))
    if not members:
        return None, False
    return merge([member.estimator._meaning for member in members]), all(member.sees_input for member in members)


def merge(meanings: Sequence[Meaning]) -> Meaning:
    """The meaning of several models' rates that are used together."""
    if len(kinds := {meaning.rate.value: None for meaning in meanings}) > 1:
        raise ValueError(f"The model mixes different kinds of rate: {listing(kinds, separator='; ')}. Use one kind.")
    fullest = max(meanings, key=lambda meaning: len(meaning.columns.roles.axes) + len(meaning.columns.roles.labels))
    return replace(
        fullest,
        is_curve=all(meaning.is_curve for meaning in meanings),
        is_one_curve=all(meaning.is_one_curve for meaning in meanings),
        has_features=any(meaning.has_features for meaning in meanings),
        tied_to_age=sorted({name for meaning in meanings for name in meaning.tied_to_age}),
        tied_to_year=sorted({name for meaning in meanings for name in meaning.tied_to_year}),
    )


def age_groups(model: Any, X: Any, ages: Floats) -> list[AgeGroups | None]:
    """For each row of `X`, whose age is in `ages`, the groups at which the model has rates for its population."""
    members = list(_members(model, X))
    # A curve has a rate for any group, so it has a say only among its like.
    deciding = [member for member in members if not member.estimator._meaning.is_curve] or members
    answers = [member.estimator._age_groups(as_table(member.X), ages) for member in deciding]
    return [_in_common(row) for row in zip(*answers, strict=True)] if answers else [None] * len(ages)


def age_shift(seen: Floats, given: Floats) -> float | None:
    """What a Pipeline has added to the `given` ages; None if it may have done anything else to them."""
    shift = seen - given
    if not shift.any():
        return 0.0
    return float(shift[0]) if np.ptp(given) > 0 and np.ptp(shift) < 1e-9 else None


def _in_common(opinions: Sequence[AgeGroups | None]) -> AgeGroups | None:
    known = [groups for groups in opinions if groups is not None]
    if len(known) <= 1:
        return known[0] if known else None
    shortest = min(known, key=len)
    return shortest.take(np.all([np.isin(shortest.start, groups.start) for groups in known], axis=0))


def fitted_on_weighted_rates(model: Any) -> bool:
    return any(member.estimator._fitted_on_weighted_rates for member in _members(model))


def count_parameters(model: Any) -> float | None:
    final = unwrap(model)[0]
    return final._n_params() if isinstance(final, Described) else None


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


def paths_in_chunks(model: Any, X: Any, n_rows: int, n_paths: int, random_state: Any) -> Iterator[Floats]:
    """Like `simulate`, some paths at a time, so that memory does not grow with their number."""
    check_whole_number("n_paths", n_paths, 1)
    random, step = check_random_state(random_state), max(_RATES_AT_ONCE // n_rows, 10)
    yield simulate(model, X, min(step, n_paths), random)
    for done in range(step, n_paths, step):
        yield collect_warnings(simulate, model, X, min(step, n_paths - done), random)[0]  # they were raised above


def predict_interval(model: Any, X: Any, level: float = 0.95, exposure: Any = None, kind: str = "prediction") -> Floats:
    """Give intervals for rates from an estimator, a Pipeline or a fitted search.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search that ends in a skmort estimator
    X : frame or array of shape (n_rows, n_columns)
    level : float, default=0.95
    exposure : float or array of shape (n_rows,), optional
        The exposure on which each rate will be observed. By default, that of like rows in `fit`.
    kind : {"prediction", "confidence"}, default="prediction"
        Cover the rate that will be observed, or the model's mean.

    Returns
    -------
    ndarray of shape (n_rows, 2)
        Lower and upper limits.
    """
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "predict_interval"):
        raise ValueError(f"{type(estimator).__name__} gives no intervals. Wrap it in RateRegressor.")
    return estimator.predict_interval(X, level=level, exposure=exposure, kind=kind)
