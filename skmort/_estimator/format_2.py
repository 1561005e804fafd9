"""From pickle format 2 to format 3, in which a model declares its years and how it answers for other age groups."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._door.wrapped import describe

Plain = dict[str, Any]

_NEW_PARAMETERS: dict[str, Plain] = {
    "PanelRegressor": {"weights": "auto", "shock_years": None},
    "AutoMortalityRegressor": {"shock_years": "auto"},
    "FamilyRegressor": {"intervals": "calibrated"},
    "CurveRegressor": {"weights": "auto"},
    "TableRegressor": {"weights": "auto", "duration": "duration"},
    "RateRegressor": {"weights": "auto", "standard": None},
    "BinomialRegressor": {"rate": "q", "formula": None},
    "BetaBinomialRegressor": {"dispersion": None, "random": None},
}


def upgrade(classes: list[str], stored: Plain) -> Plain:
    """`classes` names the estimator's class and its bases."""
    stored = dict(stored)
    for name in reversed(classes):
        stored |= _NEW_PARAMETERS.get(name, {})
    if "_meaning" not in stored:  # it was never fitted
        return stored
    meaning = {name: value for name, value in stored["_meaning"].items() if name != "is_one_curve"}
    meaning["ages"] = [{"groups": groups} for groups in meaning.get("ages", [])]
    meaning["years"] = _years(classes, stored)
    if "TableRegressor" in classes:
        meaning["regrouping"] = "FLAT"
        stored["_select"] = None
    elif "PanelRegressor" in classes:
        meaning["regrouping"] = "LENIENT"
    elif meaning.get("has_features"):
        meaning["regrouping"] = "NONE"
    if "WhittakerRegressor" in classes or "RateRegressor" in classes:
        stored["_standard"] = None  # any standard of a smoothing is one curve, in its surface
    if "BinomialRegressor" in classes:
        stored |= _binomial(stored)
    if "PanelRegressor" in classes:
        stored |= _shocks(classes, stored)
    return stored | {"_meaning": meaning}


def _binomial(stored: Plain) -> Plain:
    """Its features were plain columns."""
    form = dict(stored["_form"])
    solution = dict(stored["_solution"])
    given = stored["_meaning"]["columns"]["names"]
    positions = form.pop("features")
    solution["plain"] = solution.pop("binomial")
    names = [given[i] if given else f"x{i}" for i in positions]
    terms = [{"name": name, "columns": [i], "factors": [name]} for i, name in enumerate(names)]
    features = {"positions": positions, "keys": names, "middles": form.pop("middles"), "names": names, "terms": terms}
    middles = features["middles"]
    features["is_paced"] = bool(middles.get("open_pivot") and middles.get("open_shift"))  # a year and an open group
    upgraded = {"_form": form, "_solution": solution, "_features": features, "_dispersion_fit": None, "_groups": None}
    if "log_likelihood_" not in stored:
        return upgraded
    n_estimates = len(solution["coef"]) + form["estimates_theta"]
    deviance = -2 * stored["log_likelihood_"]
    bic = float(deviance + n_estimates * np.log(solution["weight"].sum()))
    return upgraded | {"aic_": deviance + 2 * n_estimates, "bic_": bic}


def _shocks(classes: list[str], stored: Plain) -> Plain:
    """Only the automatic model had any, and it keeps them among its blips. Its families had one calendar."""
    if "AutoMortalityRegressor" not in classes:
        labels = stored["_training"]["panel"]["label_names"]
        none = pd.MultiIndex.from_tuples([], names=[*labels, "year"]) if labels else pd.Index([], int, name="year")
        return {"_shocks": None, "shock_years_": none}
    solution = {name: value for name, value in stored["_solution"].items() if name != "shocks"}
    solution |= {"families": [solution["families"]], "calendar": np.zeros_like(solution["family"])}
    periods = stored["_training"]["panel"]["periods"]
    solution["last_years"] = periods["start"][-1:] + (periods["width"][-1:] - 1) / 2
    return {"_shocks": None, "_solution": solution, "_seeks_shocks": True}


def _years(classes: list[str], stored: Plain) -> str:
    meaning = stored["_meaning"]
    if "GroupedRegressor" in classes and not meaning.get("has_features"):
        if meaning["columns"].get("roles", {}).get("year") in stored["_grouping"]["by"]:
            return "OBSERVED"
        inner = next(iter(stored["estimators_"].values()))
        described = describe(inner)[0]
        return "FORECAST" if described is None else described.years.name
    periods = meaning.get("periods")
    if periods is not None and len(periods["start"]) == 1:
        return "NONE"
    if "PanelRegressor" in classes or meaning.get("has_features"):
        return "FORECAST"
    return "NONE" if periods is None else "OBSERVED"
