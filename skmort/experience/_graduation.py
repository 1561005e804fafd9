"""The actuaries' tests of whether graduated rates adhere to the data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import Rate
from skmort._core.messages import rows, warn
from skmort._core.noise import quotient
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.view import View
from skmort._door.wrapped import count_parameters
from skmort._input.table import as_table
from skmort.experience._comparison import read_experience
from skmort.experience._rows import read_counts, warn_of_overlaps


def graduation_tests(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, exposure: str | None = None, n_params: float | None = None
) -> pd.DataFrame:
    """Test the standardised deviations of the deaths from a model, in order of age.

    A deviation is actual less expected deaths, over their Poisson or binomial standard deviation. Several populations
    or years follow one another.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    X, y, sample_weight, exposure : as in `actual_vs_expected`
    n_params : float, optional
        The degrees of freedom that fitting these rows cost. By default all of the model's, as if they were its
        training rows; give 0 for new rows.

    Returns
    -------
    DataFrame with `statistic`, `p_value` and, for chi-square, `df`
        "chi_square": the sum of squares. "signs": the positive deviations, two-sided and exact. "grouping_of_signs":
        Stevens's runs of positive ones, exact against too few. "serial_correlation": at lag 1, against a positive
        one. "cumulative_deviation": of all rows, two-sided. A fit by likelihood makes that 0, so test a range of ages.
    """
    experience = read_experience(model, X, read_counts(y, sample_weight, as_table(X).n_rows), exposure)
    warn_of_overlaps(experience.view, experience.groups, experience.view.population, experience.exposure)
    expected, question = experience.expected, experience.question
    variance = expected if question.kind is Rate.CENTRAL else expected * (1 - question.rates)
    if (impossible := (variance == 0) & (experience.deaths != expected)).any():
        raise ValueError(f"The model allows no such deaths as those in {rows(impossible)} (of the rows with exposure).")
    if n_params is None and (n_params := count_parameters(model)) is None:
        warn("The model does not count its parameters, so none are taken off chi-square's degrees. Give `n_params`.")
    order, series = _in_order(experience.view)
    order, series = order[variance[order] > 0], series[variance[order] > 0]
    z, df = quotient(experience.deaths - expected, np.sqrt(variance))[order], len(order) - (n_params or 0)
    if df <= 0 or len(z) < 3:
        raise ValueError(
            f"{len(z)} rows are too few for {n_params or 0:g} parameters. If they are new, give n_params=0."
        )
    if np.mean(expected[order] < 1) > 0.2:
        warn("Many rows expect less than one death, so the p-values are only rough. Add up ages or years first.")

    cumulative = (experience.deaths - expected).sum() / np.sqrt(variance.sum())
    tests = {
        "chi_square": (z @ z, special.chdtrc(df, z @ z), df),
        "signs": (*_signs(z[z != 0] > 0), np.nan),
        "grouping_of_signs": (*_grouping_of_signs(z[z != 0] > 0), np.nan),
        "serial_correlation": (*_serial_correlation(z, series), np.nan),
        "cumulative_deviation": (cumulative, 2 * special.ndtr(-abs(cumulative)), np.nan),
    }
    return pd.DataFrame.from_dict(tests, "index", float, ["statistic", "p_value", "df"]).rename_axis("test")


def _in_order(view: View) -> tuple[Ints, Ints]:
    """The rows by population, year and age; and for each of those, a number for its population and year."""
    order = np.lexsort((view.age, view.periods.middle, view.population))
    is_new = (np.diff(view.population[order]) != 0) | (np.diff(view.periods.middle[order]) != 0)
    return order, np.append(0, np.cumsum(is_new))


def _signs(is_positive: Bools) -> tuple[float, float]:
    count, n = int(is_positive.sum()), len(is_positive)
    return count, min(2 * special.bdtr(min(count, n - count), n, 0.5), 1.0)


def _grouping_of_signs(is_positive: Bools) -> tuple[float, float]:
    """The runs of positive signs are hypergeometric: they choose their places among the gaps of the negative ones."""
    from scipy.stats import hypergeom

    count, n = int(is_positive.sum()), len(is_positive)
    runs = int((np.diff(is_positive.astype(int), prepend=0) == 1).sum())
    return runs, float(hypergeom.cdf(runs, n, n - count + 1, count)) if count else 1.0


def _serial_correlation(z: Floats, series: Ints) -> tuple[float, float]:
    centred, are_neighbours = z - z.mean(), np.diff(series) == 0
    correlation = float(quotient((centred[1:] * centred[:-1]) @ are_neighbours, centred @ centred))
    return correlation, special.ndtr(-correlation * len(z) / np.sqrt(are_neighbours.sum() + 1))
