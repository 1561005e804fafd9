"""From pickle format 1, in which each estimator kept one dict called `_state`, to the plain records of format 2.

Format 1 took an open group for one age and a period for its first year. An opened model must predict what it did, so
its records say just that, and every constant that it leant on is written out here.
"""

from typing import Any

import numpy as np

from skmort._door.wrapped import describe

Plain = dict[str, Any]


def upgrade(classes: list[str], stored: Plain) -> Plain:
    """`classes` names the estimator's class and its bases."""
    stored = dict(stored)
    if "PanelRegressor" in classes:
        stored["year_width"] = "year_width"
    if "GroupedRegressor" in classes:
        stored["progress"] = True
    if "_state" not in stored:  # it was never fitted
        return stored
    state = stored.pop("_state")
    for name in reversed(classes):
        if name in _UPGRADES:
            stored |= _UPGRADES[name](state, stored)
    return stored


def _columns(stored: Plain, **fields: Any) -> Plain:
    names = stored.get("feature_names_in_")
    return {"names": None if names is None else list(names), "count": stored["n_features_in_"], **fields}


def _feature_meaning(stored: Plain, rate: str, noise: str = "UNKNOWN") -> Plain:
    columns = _columns(stored, age_width_name="age_width")
    return {"rate": rate, "noise": noise, "columns": columns, "has_features": True}


def _binomial(state: Plain, stored: Plain) -> Plain:
    method = state.get("method", "williams" if np.isfinite(stored["theta_"]) else "constant")
    form = {
        "link": state["link"],
        "on_odds": state["odds"],
        "estimates_theta": method not in ("fixed", "constant"),
        "method": stored["method"] if method == "fixed" else method,
        "features": state["columns"]["positions"],
        "middles": {},
    }
    solution = {name: state[name] for name in ("to_raw", "coef", "covariance", "binomial", "scale")} | state["data"]
    noise = "COUNTS" if state["data"]["n"].max() > 1 else "UNKNOWN"
    own = {"_own_dispersion": state["dispersion"]} if "dispersion" in state else {}
    return {"_meaning": _feature_meaning(stored, "ONE_YEAR", noise), "_form": form, "_solution": solution, **own}


def _law(state: Plain, stored: Plain) -> Plain:
    width = state["age_width"]
    roles = {"age": state["age"]["positions"][0], "age_width": width and width["positions"][0]}
    width_name = width["names"][0] if width and width["names"] else state["width_name"]
    ages = stored["ages_"].index.to_numpy(dtype=float)
    meaning = {
        "rate": "CENTRAL" if stored["rate_"] == "m" else "WHOLE_GROUP",
        "noise": "UNKNOWN" if state["rows"]["exposure"] is None else "COUNTS",
        "columns": _columns(stored, roles=roles, age_width_name=width_name),
        "ages": [{"start": ages, "width": np.ones(len(ages))}],
        "is_curve": True,
        "is_one_curve": True,
    }
    kept = {name: state[name] for name in ("law", "oldest", "point", "covariance", "reasons", "df", "exact", "rows")}
    parameters = [dict(zip(("kind", "lower", "upper", "unit"), own, strict=True)) for own in state["parameters"]]
    return {"_meaning": meaning, "_solution": kept | {"parameters": parameters}}


def _rate_regressor(state: Plain, stored: Plain) -> Plain:
    return {
        "_meaning": _feature_meaning(stored, "CENTRAL", "UNKNOWN" if state["exposure"] is None else "COUNTS"),
        "_encoding": {"order": state["columns"]["positions"], "levels": state["levels"], "middles": {}},
        "_rows": None,
        "_scatter": {name: state[name] for name in ("floor", "miss", "exposure")},
    }


def _grouped(state: Plain, stored: Plain) -> Plain:
    by = state["columns"]["positions"][: state["n_by"]]
    inner, names = describe(next(iter(stored["estimators_"].values())))[0], _columns(stored)["names"] or []
    meaning = _feature_meaning(stored, "CENTRAL")
    roles: Plain = {"labels": [i for i in by if not names or names[i].lower() not in ("age", "year")]}
    if inner is not None:
        meaning |= {"rate": inner.rate.name, "noise": inner.noise.name}
        meaning |= {"is_curve": inner.is_curve, "has_features": inner.has_features}
        seen = inner.columns
        for role in ("age", "year", "age_width"):
            if (position := getattr(seen.roles, role)) is not None and seen.label(position) in names:
                roles[role] = names.index(seen.label(position))
        roles["labels"] += [names.index(seen.label(i)) for i in seen.roles.labels if seen.label(i) in names]
    columns = _columns(stored, roles=roles, age_width_name="age_width")
    return {"_meaning": meaning | {"columns": columns}, "_grouping": {"by": by, "keys": state["keys"]}}


def _panel(state: Plain, stored: Plain) -> Plain:
    old, columns, settings = state["panel"], state["columns"], state["settings"]
    ages, widths, closed = old["ages"], old["widths"], np.isfinite(old["widths"])
    noise = "COUNTS" if old["has_counts"] else "EXPOSURE" if old["has_exposure"] else "UNKNOWN"
    panel = {
        name: old[name] for name in ("label_names", "populations", "rate", "exposure", "count_weight", "row_weight")
    }
    panel |= {
        "groups": {"start": ages, "width": widths, "stated": columns["age_width"] is not None},
        "mid_ages": ages + (np.where(closed, widths, widths[closed].max(initial=1)) - 1) / 2,
        "periods": {"start": old["years"], "width": np.ones(len(old["years"]))},
        "noise": "RELATIVE" if noise == "EXPOSURE" and state["exposure_scale"] != 1 else noise,
    }
    age, year, *labels = columns["positions"]
    roles = {"age": age, "year": year, "age_width": columns["age_width"], "labels": labels}
    finds_labels = isinstance(settings["population"], str) and settings["population"] == "auto"
    meaning = {
        "rate": "CENTRAL",
        "noise": panel["noise"],
        "columns": _columns(stored, roles=roles, age_width_name=columns["width_name"], finds_labels=finds_labels),
        "ages": [_table_groups(stored["ages_"], key, panel["groups"]["stated"]) for key in old["populations"]],
        "populations": old["populations"],
        "periods": panel["periods"],
    }
    training = {"panel": panel} | {name: state[name] for name in ("leaders", "follower_levels", "exposure_scale")}
    jump_off = "shifted" if settings.get("jump_off") == "observed" else "fitted"
    return {"_meaning": meaning, "_training": training, "_settings": {"fewest_years": 3, "jump_off": jump_off}}


def _table_groups(ages: Any, population: tuple[str, ...], stated: bool) -> Plain:
    """One population's part of `ages_`, as life expectancy read it: without widths, ages far apart were groups."""
    own = np.ones(len(ages), dtype=bool)
    for level, label in enumerate(population):
        own &= ages.index.get_level_values(level) == label
    start, width = ages.index.get_level_values(-1).to_numpy(dtype=float)[own], ages.to_numpy(dtype=float)[own]
    if not stated and len(gaps := np.diff(start)) and gaps[-1] > 1:
        width = np.append(gaps, gaps[-1])
    return {"start": start, "width": width, "stated": stated}


def _needing(stored: Plain, years: int) -> Plain:
    return {"_settings": stored["_settings"] | {"fewest_years": years}}


def _estimate(fit: Plain) -> Plain:
    surface = {name: fit[name] for name in ("age_effect", "responses", "indices", "cohort_effect")}
    return {"surface": surface} | {
        name: fit.get(name) for name in ("n_params", "converged", "cohort_cells", "cohort_noise")
    }


def _population(fit: Plain, panel: Plain) -> Plain:
    result = {"ages": fit["ages"], "years": fit["years"], "best": _estimate(fit)}
    if "cohorts" in fit:
        cohorts = {"born": fit["cohorts"], "ages": panel["ages"][fit["ages"]], "years": panel["years"][fit["years"]]}
        result |= {"companion": _estimate(fit["companion"]), "cohorts": cohorts}
    return result


def _family(state: Plain, stored: Plain) -> Plain:
    settings = state["settings"]
    name = settings.get("model", "renshaw_haberman" if settings.get("cohort") else "lee_carter")
    return _needing(stored, 5 if name == "renshaw_haberman" else 3) | {
        "_member": {"name": name, "least_squares": settings.get("method") == "svd"},
        "_solution": [_population(fit, state["panel"]) for fit in state["fit"]["populations"]],
    }


def _li_lee(state: Plain, stored: Plain) -> Plain:
    common, own = state["fit"]["common"], [_population(fit, state["panel"]) for fit in state["fit"]["populations"]]
    solution = {"common": _population(common, state["panel"]), "common_surface": common["surface"], "populations": own}
    return _needing(stored, 4) | {"_solution": solution | {"settled": common["converged"]}}


def _random_walk(state: Plain, stored: Plain) -> Plain:
    return _needing(stored, 2) | {"_drifts": bool(state["settings"]["drift"]), "_solution": state["fit"]}


def _gee(state: Plain, stored: Plain) -> Plain:
    spec = state["spec"]
    own = {"_spec": spec, "_solution": state["fit"], "_order": state["order"]}
    return _needing(stored, max(spec["degree"] + spec["cohort"] + 2, 3)) | own


def _auto(state: Plain, stored: Plain) -> Plain:
    ages, fits = stored["_training"]["panel"]["mid_ages"], state["fit"]["populations"]
    stretched = ages + 4 * np.log1p(ages)
    length = np.ptp(stretched) + 10
    frequency = np.pi * np.arange(min(len(ages), int(length / 9) + 1)) / length
    waves = np.cos(np.outer(stretched - stretched[0] + 5, frequency)) * np.where(frequency > 0, np.sqrt(2), 1)
    basis = {
        "waves": waves * np.interp(ages, [50, 90], [1, 0.5])[:, None],
        "lasting": 80 / length / (1 + (40 * frequency) ** 2),
        "passing": 40 / length / (1 + (20 * frequency) ** 2),
        "member_ages": np.floor(ages),
        "loadings": np.diag(np.minimum(ages / 40, 1)),
        "cohorts": fits[0]["cohorts"],
    }
    sizes = {"common_trend": 0.02, "trend": 0.005, "swing": 0.01, "swing_years": 10.0, "step": 0.014, "blip": 0.007}
    sizes |= {"cohort": 0.06, "cohort_years": 8.0, "odd_cohort": 0.012, "cohort_fading": 0.02}
    parts = ("shape", "index_weights", "blips", "cohort_weights")
    deaths = np.array([fit["information"] for fit in fits])
    solution = {
        "basis": basis,
        "families": [],
        "family": np.full(len(fits), -1),
        "populations": [{"prior": sizes} | {name: fit[name] for name in parts} for fit in fits],
        "shocks": np.array([fit["shock"] for fit in fits]),
        "trust": deaths / (deaths + 200),
        "own_share": 0.6 * deaths / (deaths + 200),
    }
    return {"_solution": solution}


_UPGRADES = {
    "BinomialRegressor": _binomial,
    "ParametricLawRegressor": _law,
    "RateRegressor": _rate_regressor,
    "GroupedRegressor": _grouped,
    "PanelRegressor": _panel,
    "FamilyRegressor": _family,
    "LiLeeRegressor": _li_lee,
    "RandomWalkRegressor": _random_walk,
    "GEEMortalityRegressor": _gee,
    "AutoMortalityRegressor": _auto,
}
