"""The Human Mortality Database's Short-term Mortality Fluctuations."""

import numpy as np
import pandas as pd

from ._document import Document

_AGES = ["0-14", "15-64", "65-74", "75-84", "85+"]


def read(document: Document) -> pd.DataFrame:
    """Deaths by age group and in all, then rates per person-year. These imply the year's weekly exposure."""
    wide = document.frame("CountryCode")
    labels = wide.iloc[:, :4].set_axis(["country", "year", "week", "sex"], axis=1)
    rows = pd.concat(
        labels.assign(age=age, deaths=wide.iloc[:, 4 + position], rate=wide.iloc[:, 10 + position])
        for position, age in enumerate(_AGES)
    ).sort_index(kind="stable")
    deaths, rate = (pd.to_numeric(rows[name], errors="coerce") for name in ("deaths", "rate"))
    implied = rows.assign(exposure=deaths / rate.where(rate > 0))
    usual = implied.groupby(["country", "year", "sex", "age"])["exposure"].transform("median")
    rows["exposure"] = np.where(implied["exposure"] > 0, implied["exposure"], usual)
    return rows
