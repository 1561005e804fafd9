"""From pickle format 2 to format 3, in which a model declares its years and how it answers for other age groups."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._door.wrapped import describe

Plain = dict[str, Any]

_NEW_PARAMETERS: dict[str, Plain] = {
    "PanelRegressor": {"weights": "auto", "shock_years": None},
    "AutoMortalityRegressor": {"shock_years": "auto"},
    "CurveRegressor": {"weights": "auto"},
    "TableRegressor": {"weights": "auto"},
    "RateRegressor": {"weights": "auto"},
    "BinomialRegressor": {"rate": "q"},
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
    elif "PanelRegressor" in classes:
        meaning["regrouping"] = "LENIENT"
    elif meaning.get("has_features"):
        meaning["regrouping"] = "NONE"
    if "WhittakerRegressor" in classes:
        stored["_standard"] = None  # any standard is one curve, in the surface
    if "PanelRegressor" in classes:
        stored |= _shocks(classes, stored)
    return stored | {"_meaning": meaning}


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
