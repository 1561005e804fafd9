"""The contract that every estimator shares."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import check_level, check_option, check_whole_number, warn
from skmort._core.once import Once
from skmort._core.typing import Floats
from skmort._door.oldest import warn_of_distortion
from skmort._door.question import Question, is_own_group, warn_of_own_rows
from skmort._door.scope import Use
from skmort._door.view import read_view
from skmort._door.wrapped import AgesByRow, Described, as_given
from skmort._estimator.advice import advise_on_fit, advise_on_predict, naming_the_remedy
from skmort._estimator.scoring import explained_deviance, predict_for_scoring
from skmort._estimator.stored import from_stored, to_stored
from skmort._estimator.summary import Summary
from skmort._input.axes import read_ages
from skmort._input.features import usual_roles, warn_of_mixed_ages
from skmort._input.meaning import FittedAges, Regrouping
from skmort._input.panel import with_constant_labels
from skmort._input.table import Table, as_table, combine_labels, match_labels, rows_by_code
from skmort._input.target import Target, read_per_row, read_target

C = TypeVar("C", bound=type)


def public(cls: C) -> C:
    """Make pickles name the class as `skmort.Name`, so that its private module is free to move."""
    cls.__module__ = "skmort"
    return cls


class MortalityRegressor(Described, RegressorMixin, BaseEstimator):
    """Checks the input and keeps the public methods alike. Subclasses fill in the private ones.

    `_fit` sets `_meaning`. Other fitted state goes into private attributes that the class annotates with a record type,
    by which they are stored and restored.
    """

    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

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
        fresh._once = Once()
        # Solvers probe invalid points on purpose, and check what they return.
        with naming_the_remedy(), np.errstate(all="ignore"):
            fresh._fit(table, target)
        fresh._record_input(table, target)
        advise_on_fit(target, fresh._meaning)

        for stale in [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]:
            delattr(self, stale)
        self.__dict__.update({name: value for name, value in vars(fresh).items() if name not in params})
        return self

    def _record_input(self, table: Table, target: Target) -> None:
        self.rate_ = self._meaning.rate.symbol
        _check_name_of_y(target, self._meaning.rate, type(self).__name__)
        self.n_features_in_ = len(table.columns)
        if table.names is not None:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        self._fitted_on_weighted_rates = target.is_weighted_rates

    def predict(self, X: Any) -> Floats:
        """Predict rates, in the row order of `X`.

        Rows with an `age_width` may be in any age groups, which are split or added up from the fitted ones.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        check_is_fitted(self)
        table = as_table(X)
        advise_on_predict(table)
        with naming_the_remedy(), np.errstate(all="ignore"):
            question = self._in_other_groups(table)
            return self._predict(table) if question is None else question.rates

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
            if (question := self._in_other_groups(table)) is not None:
                return question.interval(level, exposures, kind)
            return self._predict_interval(table, level, exposures, kind)

    def simulate(self, X: Any, n_paths: int = 1000, random_state: Any = None) -> Floats:
        """Draw paths of the true rates, correlated between rows as the model's errors are.

        They spread as the prediction intervals do, less the noise of observing a rate.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_columns)
        n_paths : int, default=1000
        random_state : int, RandomState or None

        Returns
        -------
        ndarray of shape (n_paths, n_rows)
        """
        check_is_fitted(self)
        check_whole_number("n_paths", n_paths, 1)
        table = as_table(X)
        with np.errstate(all="ignore"):
            if (question := self._in_other_groups(table)) is not None:
                return np.vstack(list(question.paths(n_paths, random_state)))[:, question.cell]
            random = np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
            return self._simulate(table, n_paths, random)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Poisson D² of the predicted rates, weighted by exposure where it is known. The best score is 1."""
        check_is_fitted(self)
        return explained_deviance(y, predict_for_scoring(self, X, y, sample_weight), sample_weight)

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

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        raise NotImplementedError

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _in_other_groups(self, table: Table) -> Question | None:
        """The question to put through the door, unless the model itself has a rate for every row."""
        meaning = self._meaning
        takes_any_group = meaning.is_curve and meaning.ratio_groups is None  # a ratio by age is for one group at a time
        if takes_any_group or not meaning.ages or meaning.regrouping is Regrouping.NONE:
            return None
        if self._states_its_own_groups(table):
            return None
        view = read_view(self, table)
        if view.roles.age is None or (meaning.has_features and usual_roles(table).age is None):
            return None
        stated = view.stated.width
        if np.isnan(stated).all() and all((own.groups.width == 1).all() for own in meaning.ages):
            return None
        width, is_inside = view.fitted_width, view.is_inside_a_group
        if np.isnan(stated).all() and meaning.has_features:
            if not meaning.places_groups and (is_inside & (view.age < meaning.ages[0].groups.start[-1])).any():
                warn(
                    "The model was fitted on age groups, and gives each age the rate of a group that starts there. For "
                    "the rates of single ages, add the column `age_width` with 1."
                )
            return None
        if meaning.has_features and not meaning.places_groups:
            warn_of_distortion(view)
        if (is_inside & np.isnan(stated)).any() and (wide := np.isnan(stated) & (width > 1)).any():
            is_flat = meaning.regrouping is Regrouping.FLAT
            warn_of_mixed_ages(view.age[wide], "single ages" if is_flat else "those groups")
            width = np.where(is_flat, 1.0, width)
        groups = AgeGroups(view.age, np.where(np.isnan(stated), np.where(np.isnan(width), 1.0, width), stated))
        (codes, options), is_own = view.fitted, np.empty(table.n_rows, dtype=bool)
        for code, rows in rows_by_code(codes):
            is_own[rows] = is_own_group(view, options[code], groups.take(rows), Use.PREDICT)
        if not is_own.all() and view.needs_own_rows:
            warn_of_own_rows(groups.take(~is_own))
        return None if is_own.all() or view.needs_own_rows else Question(view, Use.PREDICT, groups=groups)

    def _states_its_own_groups(self, table: Table) -> bool:
        """A quick answer for the usual rows, without finding their populations."""
        meaning, groups = self._meaning, self._meaning.ages[0].groups
        columns = meaning.columns
        if meaning.has_features or meaning.selection or columns.names is None or columns.roles.age is None:
            return False
        age, width = table.find(columns.names[columns.roles.age]), columns.widths_in(table)[0]
        if age is None or width is None:
            return False
        for own in meaning.ages[1:]:
            if not (np.array_equal(own.groups.start, groups.start) and np.array_equal(own.groups.width, groups.width)):
                return False
        start, stated = read_ages(table, age, width)
        return bool((groups.width_at(start) == stated).all())

    def _fitted_ages(self, table: Table, ages: Floats) -> AgesByRow:
        meaning, codes = self._meaning, np.zeros(table.n_rows, dtype=np.intp)
        if not meaning.ages:
            return codes, [None]
        table = with_constant_labels(table, meaning)
        roles = meaning.columns.roles_in(table, type(self).__name__)
        if meaning.has_features:  # its regressor may accept new labels, and its age may be scaled out of range
            codes, keys = combine_labels(table, roles.labels)
            known = dict(zip(meaning.populations, meaning.ages, strict=True))
            options: list[FittedAges | None] = [known.get(key, meaning.ages[0]) for key in keys]
            try:
                return codes, as_given(options, roles.ages(table)[0], ages)
            except ValueError:
                return codes, [None] * len(options)
        present, codes = np.unique(
            match_labels(table, roles.labels, meaning.populations, "population"), return_inverse=True
        )
        return codes, as_given([meaning.ages[i] for i in present], roles.ages(table)[0], ages)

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

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        state.pop("_once", None)
        return to_stored(type(self), state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(from_stored(type(self), state))
        if "_meaning" in vars(self):
            self._once = Once()


def _check_name_of_y(target: Target, rate: Rate, owner: str) -> None:
    if target.symbol == "q" and rate is Rate.CENTRAL and not target.has_counts:
        warn(
            f"y is called 'qx', but this {owner} takes it for central rates, and so will life expectancies. Give mx "
            "(life_table converts), or where there is a choice set rate='q'."
        )
    elif target.is_called_lives and rate is Rate.CENTRAL:
        warn(
            f"y calls its exposure lives, but this {owner} takes it for person-years, so rates come out too low. If "
            "it is lives at the start, take off half the deaths. Then call the column 'exposure'."
        )
    elif target.symbol == "m" and rate is not Rate.CENTRAL and not target.has_counts:
        warn(
            f"y is called 'mx', but this {owner} takes it for the {rate.value}, and so will life expectancies. Give "
            "qx (life_table converts), or set rate='m'."
        )
    elif rate is not Rate.CENTRAL and target.looks_like_person_years:
        warn(
            f"This {owner} takes the exposure for lives at the start, but it {target.sign_of_person_years}. If "
            "it is person-years, set rate='m'. If it is lives, round it, or call the column 'lives'."
        )
