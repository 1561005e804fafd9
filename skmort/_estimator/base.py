"""The contract that every estimator shares."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skmort._core.messages import check_level, check_option, warn
from skmort._core.typing import Floats, State
from skmort._estimator.summary import Summary
from skmort._input.table import Table, as_table, take_rows
from skmort._input.target import Target, read_per_row, read_target
from skmort.metrics import d2_poisson_score

# Raise this when the layout of fitted attributes changes, and migrate older states in `__setstate__`.
PICKLE_FORMAT = 1

C = TypeVar("C", bound=type)


def public(cls: C) -> C:
    """Make pickles name the class as `skmort.Name`, so that its private module is free to move."""
    cls.__module__ = "skmort"
    return cls


class MortalityRegressor(RegressorMixin, BaseEstimator):
    """Checks the input and keeps the public methods alike. Subclasses fill in the private ones."""

    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _state: State
    rate_: str  # what `predict` returns: central rates ("m") or probabilities ("q")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. If this fails, the estimator stays as it was.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_columns)
        y : frame or array of shape (n_rows, 2) or (n_rows,)
            Deaths and exposure, or rates.
        sample_weight : array of shape (n_rows,), optional
            Multiplies each row's loss. With rates, count likelihoods take it as the exposure.

        Returns
        -------
        self
        """
        table = as_table(X)
        target = read_target(y, sample_weight, table.n_rows)
        params = self.get_params(deep=False)
        fresh = type(self)(**params)
        fresh.rate_ = "m"
        with np.errstate(all="ignore"):  # solvers probe invalid points on purpose, and check what they return
            fresh._fit(table, target)
        if target.named_q and fresh.rate_ == "m":
            warn(
                f"y is called 'qx', but this {type(self).__name__} takes it for central rates, and so will life "
                "expectancies. Give mx (life_table converts), or for a law set rate='q'."
            )
        fresh.n_features_in_ = len(table.columns)
        if table.names is not None:
            fresh.feature_names_in_ = np.array(table.names, dtype=object)
        fresh._fitted_on_weighted_rates = target.has_exposure and not target.has_counts

        for stale in [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]:
            delattr(self, stale)
        self.__dict__.update({name: value for name, value in vars(fresh).items() if name not in params})
        return self

    def predict(self, X: Any) -> Floats:
        """Predict rates, in the row order of `X`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        check_is_fitted(self)
        with np.errstate(all="ignore"):
            return self._predict(as_table(X))

    def predict_interval(self, X: Any, level: float = 0.95, exposure: Any = None, kind: str = "prediction") -> Floats:
        """Give an interval for each row's rate.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_columns)
        level : float, default=0.95
            The share of cases that the interval is meant to cover.
        exposure : float or array of shape (n_rows,), optional
            The exposure on which each rate will be observed. By default, that of like rows in `fit`.
        kind : {"prediction", "confidence"}, default="prediction"
            Cover the rate that will be observed, or the model's mean.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            Lower and upper limits.
        """
        check_is_fitted(self)
        check_level(level)
        check_option("kind", kind, ("prediction", "confidence"))
        table = as_table(X)
        exposures = None if exposure is None else read_per_row(exposure, "exposure", table.n_rows)
        with np.errstate(all="ignore"):
            return self._predict_interval(table, level, exposures, kind)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Poisson D² of the predicted rates, weighted by exposure where it is known. The best score is 1."""
        check_is_fitted(self)
        target = read_target(y, sample_weight, as_table(X).n_rows)
        if self._fitted_on_weighted_rates and not target.has_exposure:
            warn(
                "The model was fitted on weighted rates but is scored without weights. Give y two columns, deaths "
                "and exposure, so that the exposure reaches every score."
            )
        predicted = np.ones(len(target.rate))
        used = np.flatnonzero(target.used)  # the others may lie at ages that the model never saw
        predicted[used] = self.predict(X if target.used.all() else take_rows(X, used))
        return d2_poisson_score(y, predicted, sample_weight=sample_weight)

    def summary(self) -> Summary:
        """Describe the fit in a table that prints well in a terminal and a notebook."""
        check_is_fitted(self)
        return self._summary()

    def _fit(self, table: Table, target: Target) -> None:
        raise NotImplementedError

    def _predict(self, table: Table) -> Floats:
        raise NotImplementedError

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        raise NotImplementedError

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _check_options(self, **options: Iterable[Any]) -> None:
        for name, choices in options.items():
            check_option(name, getattr(self, name), choices)

    def _record_convergence(self, converged: bool, advice: str) -> None:
        self.converged_ = bool(converged)
        if not converged:
            warn(f"{type(self).__name__} did not converge. {advice}", ConvergenceWarning)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # on targets that are not mortality
        return tags

    def __getstate__(self) -> State:
        return {**super().__getstate__(), "_pickle_format": PICKLE_FORMAT}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        if state.pop("_pickle_format") > PICKLE_FORMAT:
            raise ValueError(f"This {type(self).__name__} was stored by a newer skmort. Upgrade skmort to open it.")
        super().__setstate__(state)
