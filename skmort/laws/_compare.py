"""Fit many laws under several losses, and rank them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_option, replay_warnings
from skmort._core.typing import Floats
from skmort._estimator.parallel import run_tasks
from skmort._input.target import read_target
from skmort._input.weights import could_be_counts
from skmort.laws._catalogue import LAWS
from skmort.laws._law import Law, as_entry
from skmort.laws._losses import ALIASES, LOSSES
from skmort.laws._regressor import ParametricLawRegressor


def compare_laws(
    X: Any,
    y: Any,
    laws: Sequence[str | Law] | None = None,
    losses: Sequence[str] = ("binomial", "log", "chi2"),
    *,
    sample_weight: Any = None,
    rate: str = "m",
    age: str | int = "age",
    age_width: str | int | None = "age_width",
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit each law under each loss, and rank the laws.

    Parameters
    ----------
    X, y, sample_weight : as in `ParametricLawRegressor.fit`
    laws : list of str or Law, optional
        By default all built-in laws.
    losses : list of str, default=("binomial", "log", "chi2")
        The default is the three of Barakzai and Burney.
    rate, age, age_width : as in `ParametricLawRegressor`
    n_jobs : int, optional
    progress : bool, default=True
        Show a bar once the run has taken a second.

    Returns
    -------
    DataFrame indexed by law, best first
        Where counts are known, `deviance` and `aic` are those of each law's maximum-likelihood fit, and `rank`
        follows `aic`. Otherwise it is the order of the sum of a law's ranks by `rse_mean` and by `log_error`, since
        the residual standard error alone is decided by the oldest ages. `rse_<loss>` is that error under each loss, and
        `rse_spread` its standard deviation across them (the paper's "reliability"). `log_error` is the same kind of
        error on log rates under `best_loss`, the loss that makes it smallest. `normality_p` (Lilliefors) and
        `independence_p` (Ljung-Box, in order of age) test that fit's log residuals. `error` holds the reason for
        any fit that failed; a law with one ranks last.
    """
    chosen = list(LAWS) if laws is None else [laws] if isinstance(laws, str | Law) else list(laws)
    losses = list(dict.fromkeys([losses] if isinstance(losses, str) else losses))
    names = [law.name if isinstance(law, Law) else law for law in chosen]
    if not names or not losses or len(set(names)) < len(names):
        raise ValueError("Give at least one law and one loss, and each law its own name.")
    for law in chosen:
        as_entry(law)
    for loss in losses:
        check_option("loss", loss, ["auto", *LOSSES, *ALIASES])

    try:
        has_counts = could_be_counts(read_target(y, sample_weight))
    except ValueError as error:
        raise ValueError(f"Every fit failed, as y cannot be read: {error}") from error
    likelihood = "poisson" if rate == "m" else "binomial"
    tasks = {
        (name, loss): (ParametricLawRegressor(law, loss, rate, age=age, age_width=age_width), X, y, sample_weight)
        for name, law in zip(names, chosen, strict=True)
        for loss in [*losses, *[likelihood] * has_counts]
    }
    outcomes = run_tasks(_fit_and_measure, tasks, n_jobs, "Fitting laws" if progress else None)
    replay_warnings({f"{name} under {loss}": outcome.notices for (name, loss), outcome in outcomes.items()})

    table = {}
    for name in names:
        fits = {loss: outcomes[name, loss].result for loss in losses if not outcomes[name, loss].error}
        rse = pd.Series({f"rse_{loss}": fits[loss]["rse"] if loss in fits else np.nan for loss in losses})
        row = {**rse, "rse_mean": rse.mean(skipna=False), "rse_spread": rse.std(skipna=False)}
        best = min(fits, key=lambda loss: fits[loss]["log_error"], default=None)
        row |= {"log_error": fits[best]["log_error"] if best else np.nan, "best_loss": best}
        row |= _residual_tests(fits[best]["residuals"] if best else np.zeros(0))
        if has_counts:
            exact = outcomes[name, likelihood].result or {}
            row |= {"deviance": exact.get("loss", np.nan), "aic": exact.get("aic", np.nan)}
        row["n_params"] = len(as_entry(chosen[names.index(name)]).parameters)
        row["converged"] = len(fits) == len(losses) and all(fit["converged"] for fit in fits.values())
        table[name] = row | {"error": next(filter(None, (outcomes[name, loss].error for loss in losses)), "")}

    result = pd.DataFrame.from_dict(table, orient="index").rename_axis("law")
    ranks = result[["rse_mean", "log_error"]].rank().sum(axis=1, skipna=False)
    if has_counts and result["aic"].notna().any():  # both errors count a cell of a few days like one of a million years
        ranks = result["aic"].where(result["error"] == "")
    result = result.iloc[np.lexsort((result["log_error"].to_numpy(), ranks.to_numpy()))]
    result.insert(0, "rank", np.arange(1, len(result) + 1))
    return result


def _fit_and_measure(model: ParametricLawRegressor, X: Any, y: Any, sample_weight: Any) -> dict[str, Any]:
    model.fit(X, y, sample_weight)
    residuals, n_params = model._solution.rows.log_residuals, len(model.params_)
    df = len(residuals) - n_params
    log_error = float(np.sqrt(residuals @ residuals / df)) if df > 0 else np.nan
    errors = {"rse": model.rse_, "log_error": log_error, "residuals": residuals}
    return errors | {"loss": model.loss_, "aic": model.aic_, "converged": model.converged_}


def _residual_tests(residuals: Floats) -> dict[str, float]:
    from statsmodels.stats.diagnostic import acorr_ljungbox, lilliefors

    if len(residuals) < 5 or not residuals.std() > 1e-12:
        return {"normality_p": np.nan, "independence_p": np.nan}
    independence = acorr_ljungbox(residuals, lags=[min(10, len(residuals) // 5)])["lb_pvalue"].iloc[0]
    return {"normality_p": float(lilliefors(residuals)[1]), "independence_p": float(independence)}
