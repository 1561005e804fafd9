"""Graduation by a parametric law."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.messages import check_option, listing, rows, warn
from skmort._core.noise import rate_interval
from skmort._core.typing import Floats
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._input.panel import whole_if_possible
from skmort._input.roles import find_role, find_width, read_ages, read_widths, recall_roles
from skmort._input.table import Table
from skmort._input.target import Target, check_units
from skmort.laws._ages import AgeRows
from skmort.laws._catalogue import Entry
from skmort.laws._fit import Fitter, log_jacobian, precision, rate_function
from skmort.laws._law import Law, as_entry, check_bounds
from skmort.laws._losses import ALIASES, LOSSES, Observed
from skmort.laws._parameters import Parameter, Space, with_bounds
from skmort.laws._residuals import FittedRows


@public
class ParametricLawRegressor(MortalityRegressor):
    """Graduate rates by age with a parametric law. It needs no start values.

    A row with an `age_width` of n stands for n single ages (inf: up to 110), and its rate is their survival-weighted
    aggregate. Rows of the same age are pooled, whatever their other columns; `GroupedRegressor` fits them apart.

    Parameters
    ----------
    law : str or Law, default="gompertz"
        See `skmort.laws.available_laws`.
    loss : str, default="auto"
        "poisson", "binomial" (alias "LF1"), "log" ("LF2"), "chi2" ("LF3"), "squared" ("LF4"), "jeffreys" ("LF5"),
        "absolute" ("LF6") or "relative". "auto" is "poisson" where the exposure is known, else "log".
    rate : {"m", "q"}, default="m"
        What `y` holds and `predict` returns: central rates on person-years, or probabilities on initial lives.
    init : dict or sequence, optional
        One more start for the search: some parameters by name, or all in order.
    bounds : dict of (lower, upper), optional
        Replaces the law's own bounds; None keeps one of them. Equal bounds fix a parameter.
    age : str or int, default="age"
    age_width : str, int or None, default="age_width"
        Columns of `X`. Without a width column every row is a single age.

    Attributes
    ----------
    params_, params_se_ : pandas.Series
        For the formula as printed. An error is NaN where its parameter is unidentified or on a bound.
    loss_ : float
        The minimised sum.
    loss_name_ : str
        Which loss that is, with "auto" and aliases resolved.
    rse_ : float
        Residual standard error, sqrt(sum (observed - predicted)² / (rows - parameters)).
    log_likelihood_, aic_, bic_ : float
        NaN unless the loss is "poisson" or "binomial" and the exposure is known.
    ages_ : pandas.Series
        The single ages that the data span, each with its width of 1.
    converged_ : bool
    """

    def __init__(
        self,
        law: str | Law = "gompertz",
        loss: str = "auto",
        rate: str = "m",
        init: Any = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        *,
        age: str | int = "age",
        age_width: str | int | None = "age_width",
    ) -> None:
        self.law = law
        self.loss = loss
        self.rate = rate
        self.init = init
        self.bounds = bounds
        self.age = age
        self.age_width = age_width

    def _fit(self, table: Table, target: Target) -> None:
        self._check_options(loss=["auto", *LOSSES, *ALIASES], rate=("m", "q"))
        law = as_entry(self.law)
        names = list(law.parameters)
        check_bounds(self.bounds, names)
        automatic = "poisson" if target.has_exposure else "log"
        self.loss_name_ = automatic if self.loss == "auto" else ALIASES.get(self.loss, self.loss)
        loss = LOSSES[self.loss_name_]

        age_column, width_column = find_role(table, "age", self.age), find_width(table, self.age_width)
        age, width = read_ages(table, age_column), read_widths(table, width_column)
        self._check_rates(target, age)
        raw = target
        if loss.needs_positive:
            target = target.without_zeros('loss="poisson" would use them.')
        # A fixed order makes the search, and so the result, the same to the last digit for any order of rows.
        order = np.lexsort((target.row_weight, target.exposure, target.rate, width, age))
        order = order[target.used[order]]
        age, width, target, raw = age[order], width[order], target.take(order), raw.take(order)

        age_rows = AgeRows(age, width, self.rate)
        oldest = float(age_rows.ages.max())
        parameters = [
            with_bounds(parameter, *self.bounds[name], oldest) if self.bounds and name in self.bounds else parameter
            for name, parameter in law.parameters.items()
        ]
        if crossed := [name for name, p in zip(names, parameters, strict=True) if p.lower > p.upper]:
            raise ValueError(f"The bound given for {listing(crossed)} lies beyond the law's other one. Give both.")
        n_free = sum(parameter.lower < parameter.upper for parameter in parameters)
        if len(age_rows.starts) < n_free:
            raise ValueError(
                f"There are more parameters than rows: {self._name()} has {n_free}, and X has {len(age_rows.starts)} "
                f"distinct age(s) in {len(age)} sample(s) with weight. Choose a simpler law, or add ages."
            )

        observed, lives = self._observed(target)
        hazard = target.rate if self.rate == "m" else -np.log1p(-np.minimum(target.rate, 0.999)) / np.minimum(width, 20)
        problem, found = Fitter(age_rows, observed, self.loss_name_, hazard).fit(law, parameters, self._init(names))
        if not np.isfinite(found.loss):
            self._check_domain(law, problem.space.values(found.point), age_rows, "at any start value tried")
            raise ValueError(f"The loss of {self._name()} is not finite at any start value tried. Give `init`.")

        fitted, df = problem.rates(found.point), len(age) - n_free
        exact = loss.saturated is not None and target.has_exposure and not target.has_relative_weights
        seen = FittedRows(age, width, raw.rate, fitted, target.exposure if exact or target.has_counts else None)
        self.loss_ = max(found.loss, 0.0)
        self.rse_ = float(np.sqrt(((raw.rate - fitted) ** 2).sum() / df)) if df else np.nan
        self.log_likelihood_ = np.nan
        if loss.saturated is not None and exact:
            self.log_likelihood_ = float(target.count_weight @ loss.saturated(target.deaths, lives) - self.loss_ / 2)
        self.aic_ = 2 * n_free - 2 * self.log_likelihood_
        self.bic_ = float(n_free * np.log(target.count_weight.sum()) - 2 * self.log_likelihood_)

        sandwich = loss.needs_sandwich and df > 0
        covariance, on_bound, unidentified = precision(
            problem, found.point, seen.relative_variance(df) if sandwich else None
        )
        covariance *= 1.0 if exact or sandwich else self.loss_ / df if df else np.nan
        errors = np.sqrt(np.diag(covariance)) * problem.space.slopes(found.point)
        index = pd.Index(names)
        self.params_ = pd.Series(
            np.clip(problem.space.values(found.point), problem.space.smallest, problem.space.largest), index
        )
        self.params_se_ = pd.Series(np.where(on_bound | unidentified, np.nan, errors), index)
        single_ages = np.arange(age[0], oldest + 0.5)
        self.ages_ = pd.Series(1.0, pd.Index(whole_if_possible(single_ages), name="age"), name="age_width")
        self.rate_ = self.rate
        self._state = {
            "law": self.law,
            "age": table.remember([age_column]),
            "age_width": None if width_column is None else table.remember([width_column]),
            "width_name": None if self.age_width is None else "age_width",
            "parameters": [tuple(parameter) for parameter in parameters],
            "oldest": oldest,
            "point": found.point,
            "covariance": covariance,
            "reasons": np.where(on_bound, "on a bound", np.where(unidentified, "not identified", "")).tolist(),
            "df": df,
            "exact": exact,
            "rows": seen._asdict(),
        }
        self._record_convergence(found.converged, "The loss was still falling. Try `bounds`, or a simpler law.")

    def _check_rates(self, target: Target, age: Floats) -> None:
        if self.rate == "q" and (over := (target.rate > 1) & target.used).any():
            raise ValueError(
                f"With rate='q', y holds probabilities, but is above 1 in {rows(over)}. Divide rates per 1,000 by "
                "that; give counts as deaths and exposure; for central rates use rate='m'."
            )
        check_units(target, age if self.rate == "m" else None)

    def _observed(self, target: Target) -> tuple[Observed, Floats]:
        """The rows as the loss sees them, and the exposure of its likelihood."""
        is_hazard = self.rate == "m"
        if LOSSES[self.loss_name_].saturated is None:
            return Observed(target.rate, target.row_weight, is_hazard), target.exposure
        lives = target.exposure
        if self.loss_name_ == "binomial" and is_hazard:
            lives = np.maximum(lives + target.deaths / 2, target.deaths)
        return Observed(target.deaths / lives, lives * target.count_weight, is_hazard), lives

    def _init(self, names: list[str]) -> dict[int, float]:
        if self.init is None:
            return {}
        named = isinstance(self.init, Mapping | pd.Series)
        if not named and np.shape(self.init) != (len(names),):
            raise ValueError(f"init must be a dict, or hold one value for each of {', '.join(names)}.")
        given = dict(self.init) if named else dict(zip(names, self.init, strict=True))
        for name in given:
            check_option("a name in init", name, names)
        return {names.index(name): float(value) for name, value in given.items()}

    def _name(self) -> str:
        law = getattr(self, "_state", {}).get("law", self.law)
        return f"the law {law.name if isinstance(law, Law) else law!r}"

    def _check_domain(self, law: Entry, values: Floats, age_rows: AgeRows, when: str) -> Floats:
        """The law at the rows' single ages, all of which must be in its domain."""
        result = age_rows.valid(law.function(age_rows.ages, *values[:, None, None]), law.rate)[0]
        if np.isnan(result).any():
            raise ValueError(
                f"Age {listing(np.unique(age_rows.ages[np.isnan(result)]))} is outside the domain of {self._name()} "
                f"{when}: the rate there is not finite and positive, or q is above 1. Leave out those ages, or choose "
                "a law that suits them (see skmort.laws.available_laws)."
            )
        return result

    def _read_rows(self, table: Table) -> tuple[Floats, Floats]:
        """Ages and widths. Whatever the fit saw, rows without a width are single ages."""
        ages, widths = self._state["age"], self._state["age_width"]
        if table.names is None and len(table.columns) == 1 and (ages["names"] or widths):
            return read_ages(table, 0), np.ones(table.n_rows)
        age = recall_roles(table, ages, ["age"], type(self).__name__)[0]
        if table.names is not None and (ages["names"] or table.find("age") is not None):
            name = widths["names"][0] if widths and widths["names"] else self._state["width_name"]
            width = table.find(name) if name else None
        else:
            width = widths and widths["positions"][0]
        return read_ages(table, age), read_widths(table, width)

    def _rates(self, age_rows: AgeRows) -> Floats:
        law = as_entry(self._state["law"])
        return age_rows.rates(self._check_domain(law, self.params_.to_numpy(), age_rows, "as fitted"), law.rate)

    def _predict(self, table: Table) -> Floats:
        age, width = self._read_rows(table)
        self._warn_of_a_fall(age[width == 1])
        return self._rates(AgeRows(age, width, self.rate_))

    def _warn_of_a_fall(self, age: Floats) -> None:
        """A hump spent on old age can turn down inside a group or beyond the data, where no row objects."""
        seen, law = self._seen, as_entry(self._state["law"])
        unseen = np.setdiff1d(age[age > 60], seen.age[seen.width == 1])
        if len(unseen) and law.ages == "all":
            grid = np.union1d(np.arange(60.0, unseen[-1]), unseen)
            curve = law.function(grid, *self.params_.to_numpy()[:, None, None])[0]
            if (falling := np.isin(grid, unseen) & (curve < 0.8 * np.fmax.accumulate(curve))).any():
                warn(
                    f"As fitted, {self._name()} falls with age, at {listing(grid[falling])}: its hump lies on old age. "
                    "Keep the hump young with `bounds`, or choose another law."
                )

    @property
    def _seen(self) -> FittedRows:
        return FittedRows(**self._state["rows"])

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        state = self._state
        if not state["df"] and not (state["exact"] and kind == "confidence"):
            raise ValueError("The law has as many parameters as there were rows, so nothing is left to measure errors.")
        age, width = self._read_rows(table)
        age_rows = AgeRows(age, width, self.rate_)
        rate = self._rates(age_rows)
        space = Space([Parameter(*parameter) for parameter in state["parameters"]], state["oldest"])
        jacobian = log_jacobian(rate_function(as_entry(state["law"]), space, age_rows), state["point"])
        variance = np.maximum(np.einsum("ij,ij->j", state["covariance"] @ jacobian, jacobian), 0)

        tail, seen = (1 + level) / 2, self._seen
        student = (special.stdtrit(state["df"], tail) / special.ndtri(tail)) ** 2  # for variances that were estimated
        variance *= 1.0 if state["exact"] else student
        if kind == "prediction":
            variance += student * np.interp(age, seen.age, seen.miss(state["df"]))
        if kind == "confidence" or seen.exposure is None:
            exposure = None
        elif exposure is None:
            exposure = seen.exposure_like(age, width)
        return np.minimum(rate_interval(rate, variance, level, exposure), 1.0 if self.rate_ == "q" else np.inf)

    def _summary(self) -> Summary:
        state = self._state
        facts = {"formula": as_entry(state["law"]).formula, "rate": self.rate_, "rows": len(state["rows"]["age"])}
        facts |= {f"loss ({self.loss_name_})": self.loss_, "residual standard error": self.rse_}
        notes = [] if self.converged_ else ["The fit did not converge."]
        if state["exact"]:
            facts |= {"log-likelihood": self.log_likelihood_, "AIC": self.aic_, "BIC": self.bic_}
            if state["df"] and (dispersion := self.loss_ / state["df"]) > 1.5:
                notes.append(
                    f"The deviance is {dispersion:.1f} times its degrees of freedom, but the standard errors assume "
                    f"1. To allow for that, multiply them by {np.sqrt(dispersion):.1f}."
                )
        elif not state["df"]:
            notes.append("There are no standard errors, since the law has as many parameters as there are rows.")
        table = pd.DataFrame({"estimate": self.params_, "std_error": self.params_se_})
        if any(state["reasons"]):
            table["note"] = state["reasons"]
        return Summary(f"Graduation by {self._name()}", facts, table, notes)
