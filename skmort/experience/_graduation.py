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
from skmort._input.table import as_table, joint_codes
from skmort.experience._comparison import Experience, read_experience
from skmort.experience._rows import read_counts, warn_of_overlaps

_OTHER_ROWS = 0.1  # of the exposure; lives and person-years differ by less


def graduation_tests(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, exposure: str | None = None, n_params: float | None = None
) -> pd.DataFrame:
    """Test the standardised deviations of the deaths from a model, in order of age.

    A deviation is actual less expected deaths, over their Poisson or binomial standard deviation. Several populations
    or years follow one another. The two tests of order add up any rows of the same age.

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
    warn_of_overlaps(experience.view, experience.groups, experience.view.population, experience.target)
    expected, question = experience.expected, experience.question
    variance = expected if question.kind is Rate.CENTRAL else expected * (1 - question.rates)
    if (impossible := (variance == 0) & (experience.deaths != expected)).any():
        raise ValueError(f"The model allows no such deaths as those in {rows(impossible)} (of the rows with exposure).")
    if n_params is None:
        n_params = _parameters_spent(experience)
    z = quotient(experience.deaths - expected, np.sqrt(variance))[variance > 0]
    by_age, series = _deviations_in_order(experience, variance)
    df = len(z) - n_params
    if df <= 0 or len(z) < 3:
        raise ValueError(f"{len(z)} rows are too few for {n_params:g} parameters. If they are new, give n_params=0.")
    if np.mean(expected[variance > 0] < 1) > 0.2:
        warn("Many rows expect less than one death, so the p-values are only rough. Add up ages or years first.")

    cumulative = (experience.deaths - expected).sum() / np.sqrt(variance.sum())
    tests = {
        "chi_square": (z @ z, special.chdtrc(df, z @ z), df),
        "signs": (*_signs(z[z != 0] > 0), np.nan),
        "grouping_of_signs": (*_grouping_of_signs(by_age[by_age != 0] > 0), np.nan),
        "serial_correlation": (*_serial_correlation(by_age, series), np.nan),
        "cumulative_deviation": (cumulative, 2 * special.ndtr(-abs(cumulative)), np.nan),
    }
    return pd.DataFrame.from_dict(tests, "index", float, ["statistic", "p_value", "df"]).rename_axis("test")


def _parameters_spent(experience: Experience) -> float:
    """All those behind the rows' rates, with a warning if the rows are plainly not those of the fit."""
    view = experience.view
    if (n_params := count_parameters(view.model, view.for_model(view.table))) is None:
        warn("The model does not count its parameters, so none are taken off chi-square's degrees. Give `n_params`.")
        return 0.0
    in_fit = _person_years_in_fit(view)
    matters = n_params > np.sqrt(len(experience.deaths) / 2)  # half of chi-square's standard deviation
    if matters and in_fit is not None and abs(np.log(experience.target.exposure.sum() / in_fit)) > _OTHER_ROWS:
        warn(
            f"All {n_params:.0f} of the model's parameters are taken off chi-square's degrees, but these rows are not "
            "those of its fit. Give `n_params`, which is 0 for new rows."
        )
    return n_params


def _person_years_in_fit(view: View) -> float | None:
    if view.meaning is None or not view.meaning.noise.is_known:
        return None
    periods, total = view.meaning.periods, 0.0
    if periods is not None and np.ptp(periods.width):
        return None
    for own in view.meaning.ages or view.fitted[1]:
        if own is None or own.exposure is None:
            return None
        is_by_year = own.years is not None and (view.sees_input or bool(view.meaning.ages))
        total += own.exposure.sum() * (periods.width[0] if periods is not None and is_by_year else 1)
    return total


def _deviations_in_order(experience: Experience, variance: Floats) -> tuple[Floats, Ints]:
    """By population, year and age; and for each, a number for its population and year.

    Rows of the same age have no order among them, so they are added up.
    """
    view, kept = experience.view, variance > 0
    years = view.periods.middle
    has_one_age_a_year = joint_codes([years, view.age]).max() == joint_codes([years]).max()
    if view.has_features and view.table.names is None and has_one_age_a_year:
        years = np.zeros(len(years))  # the second column of this array is a feature such as age²
    keys = np.column_stack([view.population, years, view.age])[kept]
    keys, cell = np.unique(keys, axis=0, return_inverse=True)
    excess, spread = (
        np.bincount(cell.ravel(), own[kept]) for own in (experience.deaths - experience.expected, variance)
    )
    is_new = (np.diff(keys[:, :2], axis=0) != 0).any(axis=1)
    return excess / np.sqrt(spread), np.append(0, np.cumsum(is_new))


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
