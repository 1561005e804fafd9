"""Loaders for the files in `data/`. Each file's credit and units stand in the text file of the same name."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skmort._core.messages import check_option

_COUNTS = ["deaths", "exposure"]


def load_qatar(*, return_X_y: bool = False) -> Any:
    """Monthly deaths and population of Qatar, 1984-1990 (Central Statistical Organization of Qatar).

    Parameters
    ----------
    return_X_y : bool, default=False

    Returns
    -------
    Bunch with `data`, `target`, `frame` and `DESCR`, or (X, y)
        84 rows. X: year, month, days. y: deaths, exposure. The exposure is the population, so rates are per month.
    """
    frame = _read("qatar").rename(columns={"population": "exposure"})
    return _package("qatar", frame, ["year", "month", "days"], _COUNTS, return_X_y)


def load_pakistan(area: str | None = None, *, return_X_y: bool = False) -> Any:
    """Death rates of urban and rural Pakistan in age groups (Pakistan Maternal Mortality Survey 2019).

    Parameters
    ----------
    area : {"urban", "rural"}, optional
        By default both, told apart by a column `area`.
    return_X_y : bool, default=False

    Returns
    -------
    Bunch with `data`, `target`, `frame` and `DESCR`, or (X, y)
        18 rows for each area. X: age, age_width. y: deaths per person-year; no counts were published.
    """
    frame = _read("pakistan")
    frame["rate"] = frame.pop("rate_per_1000") / 1000
    if area is None:
        return _package("pakistan", frame, ["area", "age", "age_width"], "rate", return_X_y)
    check_option("area", area, ("urban", "rural"))
    frame = frame[frame["area"] == area].reset_index(drop=True)
    return _package("pakistan", frame, ["age", "age_width"], "rate", return_X_y)


def load_denmark(*, return_X_y: bool = False, age_width: bool = False) -> Any:
    """Deaths and person-years in Denmark by sex, age and year, 1974-2012 (Statistics Denmark).

    Parameters
    ----------
    return_X_y : bool, default=False
    age_width : bool, default=False
        Add the column `age_width`, which tells the models that the last age is open.

    Returns
    -------
    Bunch with `data`, `target`, `frame` and `DESCR`, or (X, y)
        7,800 rows. X: sex, age, year. y: deaths, exposure. Age 99 means 99 and over.
    """
    frame, features = _read("denmark"), ["sex", "age", "year"]
    if age_width:
        features.append("age_width")
        frame.insert(3, "age_width", np.where(frame["age"] == frame["age"].max(), np.inf, 1.0))
    return _package("denmark", frame, features, _COUNTS, return_X_y)


def _read(name: str) -> pd.DataFrame:
    with files("skmort.datasets").joinpath("data", f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def _package(name: str, frame: pd.DataFrame, features: list[str], target: list[str] | str, return_X_y: bool) -> Any:
    X, y = frame[features].copy(), frame[target].copy()
    if return_X_y:
        return X, y
    description = files("skmort.datasets").joinpath("data", f"{name}.txt").read_text(encoding="utf-8")
    return Bunch(data=X, target=y, frame=frame, feature_names=features, DESCR=description)
