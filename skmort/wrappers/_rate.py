"""Any scikit-learn regressor on skmort's `y`."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skmort._core.messages import rows, warn
from skmort._core.noise import HALF_A_DEATH, excess_variance, rate_interval, sampling_variance
from skmort._core.typing import Floats
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._estimator.wrapped import final_step, fit_with_weights
from skmort._input.table import Table, as_frame, match_labels
from skmort._input.target import Target, check_units


@public
class RateRegressor(MetaEstimatorMixin, MortalityRegressor):
    """Let any scikit-learn regressor take skmort's `y`: it is fitted to the rates, with the exposure as weight.

    Choose a regressor with a log link, such as `HistGradientBoostingRegressor(loss="poisson")`. Intervals rest on
    the training residuals alone, so they are too narrow for a regressor that overfits or extrapolates.

    Parameters
    ----------
    estimator : scikit-learn regressor or Pipeline
        A bare regressor gets non-numeric columns one-hot encoded. A Pipeline gets the columns as they are.

    Attributes
    ----------
    estimator_ : the fitted copy of `estimator`
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def _fit(self, table: Table, target: Target) -> None:
        if not table.columns:
            raise ValueError(f"X has 0 feature(s) (shape=({table.n_rows}, 0)) while a minimum of 1 is required.")
        age = table.find("age")
        check_units(target, None if age is None else pd.to_numeric(np.asarray(table.columns[age]), errors="coerce"))
        positions = list(range(len(table.columns)))
        parts = [self.estimator, *self.estimator.get_params().values()]
        encodes_itself = any(isinstance(part, Pipeline) for part in parts) or np.ndim(
            getattr(self.estimator, "categorical_features", "")
        )
        labels = [] if encodes_itself else table.label_columns("X", "auto")
        if table.names is not None and not encodes_itself:
            positions.sort(key=table.label)  # tree models break ties by column order
        levels = {rank: table.codes(i)[1] for rank, i in enumerate(positions) if i in labels}
        self._state = {"columns": table.remember(positions), "levels": levels}

        X, target = self._features(table)[target.used], target.take(target.used)
        weight = target.weighted_exposure if target.has_exposure else None
        final = final_step(self.estimator)
        if weight is not None and not (
            has_fit_parameter(final, "sample_weight") or has_fit_parameter(final, "fit_params")
        ):
            warn(f"{type(final).__name__} takes no sample_weight, so every row counts alike whatever its exposure.")
            weight = None
        self.estimator_ = fit_with_weights(clone(self.estimator), X, target.rate, weight)

        floor = target.rate[target.rate > 0].min() * HALF_A_DEATH
        fitted = np.maximum(np.ravel(self.estimator_.predict(X)), floor)
        in_person_years = target.has_exposure and not target.has_relative_weights
        if in_person_years:
            observed = np.where(target.rate > 0, target.rate, HALF_A_DEATH / target.exposure)
            noise = sampling_variance(fitted * target.exposure)
        else:
            observed, noise = np.maximum(target.rate, floor), np.zeros_like(fitted)
        miss = excess_variance(np.log(observed / fitted) ** 2, noise, np.sum, target.count_weight)
        typical = float(np.median(target.exposure)) if in_person_years else None
        self._state |= {"floor": float(floor), "miss": float(miss), "exposure": typical}

    def _features(self, table: Table) -> pd.DataFrame:
        memory = self._state["columns"]
        positions = table.recall(memory, type(self).__name__)
        frame = as_frame(table, positions).set_axis(memory["names"] or range(len(positions)), axis=1)
        if not self._state["levels"]:
            return frame
        columns: dict[str, Any] = {}
        for rank, name in enumerate(frame.columns):
            if levels := self._state["levels"].get(rank):
                codes = match_labels(table, [positions[rank]], [(level,) for level in levels], "label")
                columns |= {f"{name}={level}": (codes == i).astype(float) for i, level in enumerate(levels)}
            else:
                columns[str(name)] = frame[name]
        return pd.DataFrame(columns)

    def _predict(self, table: Table) -> Floats:
        rate = np.ravel(self.estimator_.predict(self._features(table))).astype(float)
        if (rate <= 0).any():
            warn(
                f"{type(self.estimator_).__name__} predicts rates of zero or less in {rows(rate <= 0)}; they are "
                f"raised to {self._state['floor']:.3g}. A regressor with loss='poisson' avoids this."
            )
        return np.where(rate <= 0, self._state["floor"], rate)

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        rate = self._predict(table)
        if kind == "confidence" or self._state["exposure"] is None:
            exposure = None
        elif exposure is None:
            exposure = np.full_like(rate, self._state["exposure"])
        return rate_interval(rate, np.full_like(rate, self._state["miss"]), level, exposure)

    def _summary(self) -> Summary:
        facts = {"estimator": repr(self.estimator_), "log error beyond noise": float(np.sqrt(self._state["miss"]))}
        return Summary("Regressor on rates", facts, pd.DataFrame())
