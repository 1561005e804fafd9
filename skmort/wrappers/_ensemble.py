"""A vote or a stack with forecasters in it. Refits to fresh noise would miss most of its error: that trends change."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import StackingRegressor, VotingRegressor

from skmort._core.messages import warn
from skmort._core.noise import ONE_DEVIATION, WITHOUT_NOISE, quotient
from skmort._core.typing import Floats
from skmort._door.wrapped import Described, unwrap

_LARGE_INTERCEPT = 0.25  # of a row's rate
_MANY_ROWS = 0.05


@dataclass(frozen=True)
class Forecaster:
    model: Any
    X: Any  # as the model sees it
    say: float  # in proportion to its weight in the ensemble

    def log_spread(self, kind: str) -> Floats:
        """The standard deviation of its true log rates, or of their mean."""
        upper = self.model.predict_interval(self.X, ONE_DEVIATION, WITHOUT_NOISE, kind)[:, 1]
        return np.log(upper / self.model.predict(self.X))


def forecasters_in(model: Any, X: Any = None, say: float = 1.0) -> Iterator[Forecaster]:
    """Those that have a say in a fitted model's rates."""
    final, X = unwrap(model, X)
    if isinstance(final, Described):
        if final._meaning.is_forecast and say > 0:
            yield Forecaster(final, X, say)
    elif isinstance(parts := getattr(final, "estimators_", None), list):
        for part, share in zip(parts, _shares(final), strict=True):
            yield from forecasters_in(part, X, say * share)


def _shares(ensemble: Any) -> Floats:
    """Of the fitted members: by a vote's weights or a stack's coefficients, and otherwise equal."""
    weights = np.ones(len(ensemble.estimators_))
    if isinstance(ensemble, VotingRegressor) and ensemble.weights is not None:
        is_kept = [member != "drop" for _, member in ensemble.estimators]
        weights = np.asarray(ensemble.weights, dtype=float)[is_kept]
    elif isinstance(ensemble, StackingRegressor):
        weights = np.ravel(getattr(ensemble.final_estimator_, "coef_", weights))[: len(weights)]
    sizes = np.abs(weights)
    return sizes / (sizes.sum() or 1)


def have_the_whole_say(forecasters: list[Forecaster]) -> bool:
    return sum(own.say for own in forecasters) > 1 - 1e-9


def log_spread(forecasters: list[Forecaster], kind: str) -> Floats:
    """The standard deviation of the ensemble's log rates. All members miss the same future, other kinds too."""
    return _combined(forecasters, [own.log_spread(kind) for own in forecasters])


def _combined(forecasters: list[Forecaster], spreads: list[Floats]) -> Floats:
    """Each counts by its share of the rate."""
    rates = np.array([own.model.predict(own.X) for own in forecasters])
    say = np.array([[own.say] for own in forecasters])
    shares = say * rates / (say * rates).sum(axis=0)
    return (shares * spreads).sum(axis=0)


def log_errors(forecasters: list[Forecaster], n_paths: int, random: np.random.Generator) -> Floats:
    """Each path is one forecaster's, scaled to the `log_spread`. A mean of independent ones would spread too little."""
    say = np.array([own.say for own in forecasters])
    spreads = [own.log_spread("prediction") for own in forecasters]
    standardised = []
    for own, spread, count in zip(forecasters, spreads, random.multinomial(n_paths, say / say.sum()), strict=True):
        if count:
            errors = np.log(own.model.simulate(own.X, count, random.integers(2**31)) / own.model.predict(own.X))
            standardised.append(quotient(errors, spread))
    return random.permutation(np.vstack(standardised)) * _combined(forecasters, spreads)


def warn_of_an_intercept(model: Any, fitted: Floats) -> None:
    """Least squares sets a stack's intercept by the oldest ages, whose rates are a thousand times those of children."""
    stack = unwrap(model)[0]
    if not isinstance(stack, StackingRegressor) or stack.passthrough or not hasattr(stack.final_estimator_, "coef_"):
        return
    at_zero = stack.final_estimator_.predict(np.zeros((1, len(stack.estimators_)))).item()
    if np.mean(abs(at_zero) > _LARGE_INTERCEPT * fitted) > _MANY_ROWS:
        warn(
            f"The stack's intercept turns a rate of zero into {at_zero:.2g}, which distorts the low rates. Give it "
            "final_estimator=LinearRegression(fit_intercept=False, positive=True), or use a VotingRegressor."
        )
