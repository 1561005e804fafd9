"""A backtest's forecasts, and the tables that judge them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_level, check_option, listing, warn
from skmort._core.noise import HALF_A_DEATH, many_zeros, unit_deviance
from skmort._estimator.scoring import interval_scores
from skmort._input.axes import ages_in
from skmort._input.table import as_table, joint_codes, ranks
from skmort.model_selection._difference import FEWEST_PERIODS, Difference, Pairs, judge

_LOSSES = ("log_mse", "deviance", "interval_score", "ex_mse")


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
    life_expectancies : pandas.DataFrame or None
        Given `life_expectancy_at`, one row for each model, origin, population and test year: `model`, `origin`,
        `horizon`, the `populations`, the year, `age`, `observed`, `predicted`, `lower` and `upper`.
    """

    __module__ = "skmort.model_selection"

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    level: float | None
    populations: list[str]
    life_expectancies: pd.DataFrame | None = None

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

            Given `life_expectancy_at`, `ex_rmse` and `ex_bias` are the root mean square and mean of the predicted less
            the observed life expectancy, in years, and `ex_coverage` is its coverage. They have no split by age.
        """
        rows, keys = self.forecasts, ["model"]
        for key in [] if by is None else [by] if isinstance(by, str) else by:
            key = key if key in rows else {name.lower(): name for name in rows.columns}.get(key, key)
            check_option("by", key, dict.fromkeys([*rows.columns, "population"]))
            keys += self.populations if key == "population" and key not in rows else [key]
        keys = list(dict.fromkeys(keys))

        result = _means(self._errors_of_rates(), rows, keys)
        result["rows"] = rows.groupby(keys, observed=True).size()
        if self.life_expectancies is not None and set(keys) <= set(self.life_expectancies) - {"age"}:
            of_lives = _means(self._errors_of_expectancies(), self.life_expectancies, keys)
            of_lives.insert(0, "ex_rmse", np.sqrt(of_lives.pop("ex_mse")))
            result = result.join(of_lives)
        return result.sort_values(self._ranked_by) if by is None else result

    def compare(self, reference: Any, measure: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Say how much each model's error differs from one model's, and whether that may be chance.

        Ages, populations and overlapping horizons share their errors. So the sample is not the rows, but the separate
        periods: how many times the longest horizon fits into the years tested. With fewer than three there is a
        warning, and with one there are no limits.

        Parameters
        ----------
        reference : str
            The name of one of the models.
        measure : {"log_mse", "deviance", "interval_score", "ex_mse"}, optional
            A column of `summary`, by default the one that ranks it. "ex_mse" is the square of `ex_rmse`.
        level : float, default=0.95
            Of the limits.

        Returns
        -------
        DataFrame indexed by the other models, best first
            `difference` is the model's error less the reference's, on the rows that both have, so below 0 is better.
            `lower` and `upper` are its limits. `p_value` is two-sided, and not corrected for the number of models.
            `periods` counts the separate periods.

        References
        ----------
        Diebold and Mariano (1995), Comparing predictive accuracy. Lazarus, Lewis, Stock and Watson (2018), HAR
        inference: recommendations for practice. Both are in the Journal of Business and Economic Statistics.

        Examples
        --------
        >>> from skmort import AgePeriodCohortRegressor, LeeCarterRegressor
        >>> from skmort.datasets import load_denmark
        >>> from skmort.model_selection import backtest
        >>> X, y = load_denmark(return_X_y=True)
        >>> old = X.age.between(60, 89)
        >>> models = {"Lee-Carter": LeeCarterRegressor(), "APC": AgePeriodCohortRegressor()}
        >>> backtest(models, X[old], y[old], level=None).compare("Lee-Carter").periods.item()
        3
        """
        check_level(level)
        names = list(dict.fromkeys(self.fits["model"]))
        if reference not in names:
            raise ValueError(f"reference={reference!r} is none of the models {listing(map(repr, names), 20)}.")
        if len(names) == 1:
            raise ValueError(f"The backtest has no model but {reference!r}. Run it with two or more.")
        rows = self._losses(self._ranked_by if measure is None else measure)
        of_reference = rows[rows["model"] == reference].set_index("case")["loss"]
        rows = rows.assign(difference=rows["loss"] - rows["case"].map(of_reference)).dropna(subset="difference")

        others = [name for name in names if name != reference]
        judged = [judge(_pairs(rows[rows["model"] == name]), level) for name in others]
        result = pd.DataFrame(judged, pd.Index(others, name="model"), Difference._fields).sort_values("difference")
        _warn_of_few_periods(result["periods"])
        return result

    @property
    def _ranked_by(self) -> str:
        return "deviance" if many_zeros(self.forecasts["observed"].to_numpy()) else "log_mse"

    def _errors_of_rates(self) -> pd.DataFrame:
        rows = self.forecasts
        exposure = rows.get("exposure", 1.0)
        floor = HALF_A_DEATH / exposure if "exposure" in rows else np.nan  # stands for a zero; NaN leaves it out
        error = np.log(rows["predicted"] / rows["observed"].where(rows["observed"] > 0, floor))
        observed, limits = rows["observed"].to_numpy(), rows[["lower", "upper"]].to_numpy()
        lived = rows.get("exposure", rows["weight"]).to_numpy()
        return pd.DataFrame(
            {
                "log_mse": error**2,
                "bias": error,
                "deviance": exposure * unit_deviance(rows["observed"], rows["predicted"]),
                "coverage": _is_covered(rows),
                "interval_score": interval_scores(observed, limits, self.level or np.nan, lived, "exposure" in rows),
            }
        )

    def _errors_of_expectancies(self) -> pd.DataFrame:
        if (rows := self.life_expectancies) is None:
            raise ValueError("The backtest has no life expectancies. Run it with an age as life_expectancy_at.")
        error = rows["predicted"] - rows["observed"]
        return pd.DataFrame({"ex_mse": error**2, "ex_bias": error, "ex_coverage": _is_covered(rows)})

    def _losses(self, measure: str) -> pd.DataFrame:
        """Each row's `loss` and `weight`, and a `case` that is the same for the same cell and origin in all models."""
        check_option("measure", measure, _LOSSES)
        if measure == "interval_score" and self.level is None:
            raise ValueError("The backtest has no intervals. Run it with a level, such as 0.95.")
        errors = self._errors_of_expectancies() if measure == "ex_mse" else self._errors_of_rates()
        rows = self.life_expectancies if measure == "ex_mse" else self.forecasts
        assert rows is not None
        age = pd.Series(_ages(rows), rows.index)
        alike = [age, *(rows[name] for name in ("origin", "horizon", *self.populations))]
        repeat = rows.groupby([rows["model"], *alike], observed=True, dropna=False).cumcount()
        return rows[["model", "origin", "horizon"]].assign(
            loss=errors[measure].to_numpy(),
            weight=rows.get("weight", 1.0),
            case=joint_codes([*alike, repeat]),
            population=joint_codes([np.zeros(len(rows)), *(rows[name] for name in self.populations)]),
            age=age,
        )

    def __repr__(self) -> str:
        failed = "" if self.failures.empty else f"\n\nFailed:\n{self.failures.to_string(index=False)}"
        return self.summary().to_string(float_format="{:.4g}".format) + failed


def _means(errors: pd.DataFrame, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Weighted, within groups, and without the errors that are missing."""
    groups, weight = [rows[key] for key in keys], rows.get("weight", 1.0)
    totals, weights = (
        part.mul(weight, axis=0).groupby(groups, observed=True).sum() for part in (errors, errors.notna())
    )
    return totals / weights


def _pairs(rows: pd.DataFrame) -> Pairs:
    numbers = {name: rows[name].to_numpy(dtype=float) for name in ("difference", "weight", "origin", "horizon")}
    codes = {name: ranks(rows[name].to_numpy())[0] for name in ("population", "age")}
    return Pairs(**numbers, **codes)  # type: ignore[arg-type]


def _is_covered(rows: pd.DataFrame) -> pd.Series:
    return rows["observed"].between(rows["lower"], rows["upper"]).astype(float).where(rows["lower"].notna())


def _ages(rows: pd.DataFrame) -> Any:
    """The same for all rows if no column is plainly the age."""
    with suppress(ValueError):
        table = as_table(rows)
        return ages_in(table.columns[table.require("age", rows.attrs.get("age", "age"))], "age")[0]
    return 0


def _warn_of_few_periods(periods: pd.Series) -> None:
    if len(none := periods[periods == 0]):
        warn(
            f"{listing(none.index)} and the reference share no row with this measure. One has no intervals, or failed."
        )
    if len(few := periods[periods.between(1, FEWEST_PERIODS - 1)]):
        warn(
            f"The comparison with {listing(few.index)} rests on {few.min()} separate period(s) of test years, too few "
            f"to tell skill from chance. It needs {FEWEST_PERIODS} that follow their training years and do not "
            "overlap: use a YearSplit with more splits, a longer step or a shorter horizon."
        )
