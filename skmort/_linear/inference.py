"""Ratios with their limits, and a test for each term."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg, special

from skmort._core.typing import Floats
from skmort._linear.formula import Term


def ratio_table(coef: pd.Series, standard_error: Floats, level: float, df: float | None) -> pd.DataFrame:
    """Wald's limits; with `df`, by Student's t."""
    tail = (1 + level) / 2
    margin = standard_error * (special.ndtri(tail) if df is None else special.stdtrit(df, tail))
    with np.errstate(all="ignore"):
        distance = np.abs(coef.to_numpy()) / standard_error
        table = np.exp(pd.DataFrame({"ratio": coef, "lower": coef - margin, "upper": coef + margin}))
    p_value = 2 * (special.ndtr(-distance) if df is None else special.stdtr(df, -distance))
    return table.assign(p_value=p_value).rename_axis("term")


def term_tests(
    terms: list[Term], to_raw: Floats, height: Callable[[Floats], float], df: float | None, n_rows: float | None
) -> pd.DataFrame:
    """Likelihood-ratio tests; with the `df` of an estimated scale, F tests.

    Each term is tested beside all others but the interactions that hold it, so no test depends on a reference level.
    `height` gives the best log-likelihood on the design times a matrix. If that estimates a dispersion from `n_rows`,
    the ratio is referred to the F distribution that it would have for normal data, since chi-square rejects too often.
    """

    @cache
    def without(dropped: frozenset[int]) -> tuple[float, int]:
        held = to_raw[[column + 1 for i in sorted(dropped) for column in terms[i].columns]]
        held = held[held.any(axis=1)]
        held = held / np.linalg.norm(held, axis=1, keepdims=True)
        free = linalg.null_space(held, rcond=1e-10) if len(held) else np.eye(to_raw.shape[1])
        return height(free), free.shape[1]

    found = []
    for i, term in enumerate(terms):
        holders = frozenset(j for j, other in enumerate(terms) if set(term.factors) < set(other.factors))
        larger, n_larger = without(holders)
        smaller, n_smaller = without(holders | {i})
        own = n_larger - n_smaller
        chi2 = max(2 * (larger - smaller), 0.0)
        if own == 0:
            p_value = np.nan
        elif df is not None:
            p_value = special.fdtrc(own, df, chi2 / own)
        elif n_rows is not None:
            p_value = special.fdtrc(own, n_rows - n_larger, np.expm1(chi2 / n_rows) * (n_rows - n_larger) / own)
        else:
            p_value = special.chdtrc(own, chi2)
        found.append((own, chi2, p_value))
    return pd.DataFrame(found, pd.Index([term.name for term in terms], name="term"), ["df", "chi2", "p_value"])
