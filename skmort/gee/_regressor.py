"""The GEE forecaster of Dastranj and Kolář."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import Periods, whole_if_possible
from skmort._core.messages import check_whole_number, listing, warn
from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort._estimator.base import public
from skmort._estimator.summary import Summary, wald_table
from skmort._input.panel import Cells, population_index
from skmort._input.target import Target
from skmort.forecasting._base import JUMP_OFFS, PanelRegressor, Settings
from skmort.forecasting._checks import require_years
from skmort.forecasting._forecast import Forecast
from skmort.forecasting.errors._sources import Estimation, Source
from skmort.forecasting.shocks._named import ShockYears
from skmort.gee._correlation import STRUCTURES
from skmort.gee._model import GeeFit, Specification, basis_at, coefficient_errors, fit_gee, forecast_errors, project_gee
from skmort.gee._solver import COVARIANCES

_SAFE_HORIZON = 15  # years
_BENT = 0.1  # of a log rate


@public
class GEEMortalityRegressor(PanelRegressor[GeeFit]):
    """Forecast rates by generalized estimating equations, with each population and age as a cluster over the years.

    log m = population effects + a_x + b_x k_t + c_x k_t² + g_x (t - x), where k_t is the mean log rate of year t and
    goes on as a random walk with drift. A cell without deaths counts as half a death.

    Parameters
    ----------
    corstr : {"independence", "exchangeable", "ar1", "arma", "unstructured"} or matrix, default="exchangeable"
        The working correlation between a cluster's years. A matrix has one row for each training year; label it with
        years (a DataFrame) to use it in cross-validation. "arma" is a lasting AR(1) part plus noise that does
        not last. "unstructured" is shrunk toward independence as far as the number of clusters calls for.
    degree : int, default=2
        The highest power of k_t.
    cohort : bool, default=True
        Whether to include g_x (t - x).
    slopes : {"shared", "population"}, default="shared"
        Whether populations share a, b, c and g and differ by main effects, or each has its own.
    age_weights : bool, default=True
        Weigh rows by the rank of their age, as the paper does.
    jump_off : {"fitted", "observed", "correlated"}, default="fitted"
        Forecast on from the fitted or from the last observed rates; or add the residual that the working correlation
        expects, given the cluster's own. Only "correlated" lets `corstr` do more than reweight the fit.
    cov_type : {"auto", "robust", "model", "bias_reduced", "residual"}, default="auto"
        The sandwich; geepack's model-based covariance; Mancl and DeRouen's corrected sandwich; or a model-based one
        with each cluster's own residual variance. "auto" is "robust" unless some cluster has coefficients to itself,
        which makes the sandwich zero; then it is "residual".
    shock_years : list of years, "auto" or None, default=None
        Years such as those of a pandemic, which set neither the trend nor the start of the forecast. Named years are
        left out of the fit. "auto" finds shocks and lets them fade. None takes every year as it is, and warns if the
        first or last is plainly a shock.
    age, year, age_width, year_width : str or int
        Columns of `X`. The widths are optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.
    weights : {"auto", "exposure", "relative", "plain"}, default="auto"
        What the `sample_weight` of rates is: their exposure, in proportion to it, or unrelated to it.

    Attributes
    ----------
    shock_years_ : pandas.Index
        The (population and) years that were taken as shocks.
    coef_, coef_se_ : pandas.Series
        In the units of the equation above. The first index level is the term: "age", "k", "k^2", "cohort", or a
        population column, whose first label is the reference.
    period_index_ : pandas.Series
        k_t by year.
    correlation_ : ndarray
        No entry, one, or the upper triangle by rows. For "arma", the persistence and then the lasting
        share of the variance. Persistence is per step of the years' grid.
    working_correlation_ : pandas.DataFrame
    shrinkage_ : float
        The share by which an unstructured estimate was moved toward independence.
    scale_, quasi_likelihood_, cic_, qic_, qicu_, qicc_ : float
        As in geepack. QICC is NaN unless clusters outnumber parameters.
    cov_type_ : str
    n_params_ : int
    converged_ : bool
    """

    _spec: Specification
    _solution: GeeFit
    _order: Ints  # where the solver keeps each of `coef_`

    def __init__(
        self,
        corstr: Any = "exchangeable",
        degree: int = 2,
        cohort: bool = True,
        slopes: str = "shared",
        age_weights: bool = True,
        jump_off: str = "fitted",
        cov_type: str = "auto",
        *,
        shock_years: ShockYears = None,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
        weights: str = "auto",
    ) -> None:
        self.corstr = corstr
        self.degree = degree
        self.cohort = cohort
        self.slopes = slopes
        self.age_weights = age_weights
        self.jump_off = jump_off
        self.cov_type = cov_type
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    @property
    def covariance_(self) -> pd.DataFrame:
        """The covariance of `coef_`, built on request since it is large when each cluster has its own coefficients."""
        check_is_fitted(self)
        order = self._order
        matrix = linalg.block_diag(*self._solution.coef_covariance)[np.ix_(order, order)]
        return pd.DataFrame(matrix, self.coef_.index, self.coef_.index)

    def wald_tests(self) -> pd.DataFrame:
        """Test, for each term, that all its coefficients are zero.

        The sandwich needs many more clusters than a term has coefficients; otherwise it overstates the evidence.

        Returns
        -------
        DataFrame indexed by term, with `chi2`, `df` and `p_value`
        """
        check_is_fitted(self)
        blocks, terms = self._solution.coef_covariance, self.coef_.index.get_level_values(0)
        results, n_clusters = {}, self._panel.observed.any(axis=-1).sum()
        if self._spec.cov_type == "robust" and terms.value_counts().max() * 5 > n_clusters:
            warn(
                f"{n_clusters} clusters are too few for the sandwich of terms with {terms.value_counts().max()} "
                "coefficients, so these tests overstate the evidence. Fit with cov_type='residual'."
            )
        for term in terms.unique():
            own = (terms == term) & (self.coef_se_ > 0).to_numpy()
            z = (self.coef_ / self.coef_se_).to_numpy()[own]
            if len(blocks) > 1 or not own.any():  # one coefficient from each block, so they are independent
                chi2, df = z @ z, len(z)
            else:
                errors, position = self.coef_se_.to_numpy()[own], self._order[own]
                correlation = blocks[0][np.ix_(position, position)] / np.outer(errors, errors)
                inverse, df = linalg.pinvh(correlation, rtol=1e-10, return_rank=True)
                chi2 = z @ inverse @ z
            results[term] = (chi2, df, special.chdtrc(df, chi2)) if df else (np.nan, 0, np.nan)
        return pd.DataFrame.from_dict(results, orient="index", columns=["chi2", "df", "p_value"]).rename_axis("term")

    def _read_settings(self) -> Settings:
        if np.ndim(self.corstr) == 0:
            self._check_options(corstr=STRUCTURES)
        self._check_options(slopes=("shared", "population"), cov_type=["auto", *COVARIANCES])
        self._check_options(cohort=(True, False), age_weights=(True, False), jump_off=(*JUMP_OFFS, "correlated"))
        check_whole_number("degree", self.degree, 0)
        return Settings(max(self.degree + self.cohort + 2, 3), self.jump_off)

    def _takes_logs(self, target: Target) -> bool:
        return True

    def _check_panel(self, panel: Panel) -> None:
        shared = self.slopes == "shared" and len(panel.populations) > 1
        seen = panel.observed.any(axis=0, keepdims=True) if shared else panel.observed
        require_years(panel, seen.sum(axis=-1), self.degree + self.cohort + 1, "the GEE as it is set")

        alone = not shared or bool((panel.observed.any(axis=-1).sum(axis=0) == 1).any())
        cov_type = self.cov_type if self.cov_type != "auto" else "residual" if alone else "robust"
        problem = "Some clusters have coefficients to themselves (one population at an age, or slopes='population')"
        if alone and cov_type == "bias_reduced":
            raise ValueError(f"{problem}, so cov_type='bias_reduced' is undefined. Use cov_type='auto'.")
        if alone and cov_type == "robust":
            warn(f"{problem}, so their robust covariance is zero, which is not certainty. Use cov_type='auto'.")
        periods = self._training.panel.periods  # with any that are named as shocks
        corstr, years = (self.corstr, None) if isinstance(self.corstr, str) else _checked_matrix(self.corstr, periods)
        form = int(self.degree), bool(self.cohort), shared, bool(self.age_weights)
        self._spec = Specification(corstr, *form, cov_type, years, self.jump_off == "correlated")

    def _estimate(self, panel: Panel) -> GeeFit:
        return fit_gee(panel, self._spec)

    def _project(self, fit: GeeFit, panel: Panel, years: Floats) -> Forecast:
        return project_gee(fit, self._spec, panel, years)

    def _warn_of_the_horizon(self, panel: Panel, cells: Cells, forecast: Forecast) -> None:
        """A power of k bends the forecast away from any trend, the more the further ahead it is."""
        last = panel.years[-1]
        if self._spec.degree < 2 or cells.years.max() <= last + _SAFE_HORIZON:
            return
        start, halfway = (
            self._project(self._solution, panel, last + (cells.years - last) * share) for share in (0, 0.5)
        )
        bend = 2 * cells.pick(
            start.log_rate + self._project(self._solution, panel, cells.years).log_rate - 2 * halfway.log_rate
        )
        if np.nanmedian(np.abs(bend[cells.years[cells.year] > last + _SAFE_HORIZON])) > _BENT:
            warn(
                f"With degree={self._spec.degree}, the powers of k bend the forecast far from its trend by "
                f"{cells.years.max():g}. Use degree=1 so far ahead."
            )

    def _estimation(self, panel: Panel) -> Estimation:
        return partial(forecast_errors, self._solution, self._spec, panel)

    def _errors_of_the_mean(self, panel: Panel, forecast: Forecast, population: int, years: Floats) -> list[Source]:
        fit = self._solution
        return coefficient_errors(fit.band_covariance[population], basis_at(fit, self._spec, panel.years, years))

    def _record(self, fit: GeeFit, panel: Panel) -> None:
        index, order = self._label_coefficients(fit, panel)
        self._order = order
        variance = np.einsum("bii->bi", fit.coef_covariance).ravel()[order]
        self.coef_ = pd.Series(fit.coef[order], index, name="coef")
        self.coef_se_ = pd.Series(np.sqrt(np.maximum(variance, 0)), index, name="std_error")
        years = pd.Index(whole_if_possible(panel.periods.start), name="year")
        self.period_index_ = pd.Series(fit.index, years, name="period_index", copy=True)
        self.working_correlation_ = pd.DataFrame(fit.correlation, years, years)
        self.correlation_, self.shrinkage_, self.scale_ = fit.alpha, fit.shrinkage, fit.scale
        self.n_params_, self.cov_type_ = fit.n_params, self._spec.cov_type
        self.quasi_likelihood_, self.cic_, self.qic_, self.qicu_, self.qicc_ = fit.criteria
        self._record_convergence(fit.converged, "The working correlation kept moving. Try a simpler corstr.")

    def _label_coefficients(self, fit: GeeFit, panel: Panel) -> tuple[pd.Index, Ints]:
        """Labels grouped by term, and where the solver keeps each of those coefficients."""
        terms = ["age", *("k" if power == 1 else f"k^{power}" for power in range(1, self.degree + 1))]
        terms += ["cohort"] * self.cohort
        separate = not self._spec.shared and len(panel.populations) > 1
        clusters = population_index(panel, panel.ages, "age") if separate else pd.Index(whole_if_possible(panel.ages))
        order = np.arange(len(clusters) * len(terms)).reshape(-1, len(terms)).T.ravel()
        levels = [np.repeat(terms, len(clusters))]
        levels += [np.tile(clusters.get_level_values(i), len(terms)) for i in range(clusters.nlevels)]
        if fit.effect_names:
            order = np.append(np.arange(len(order), len(fit.coef)), order)
            first = np.array(fit.effect_names, dtype=object).T
            levels = [np.concatenate([head, level.astype(object)]) for head, level in zip(first, levels, strict=True)]
        known = ~np.isnan(fit.coef[order])
        # Levels in order of appearance keep the index sorted as far as pandas cares, so look-ups do not warn.
        codes, labels = zip(*(pd.factorize(level[known]) for level in levels), strict=True)
        names = ["term", *clusters.names] if separate else ["term", "level"]
        return pd.MultiIndex(labels, codes, names=names, verify_integrity=False), order[known]

    def _summary(self) -> Summary:
        spec = self._spec
        facts = self._facts() | {"working correlation": spec.corstr if isinstance(spec.corstr, str) else "given"}
        if len(self.correlation_) == 1:
            facts["correlation"] = float(self.correlation_[0])
        elif facts["working correlation"] == "arma":
            facts["persistence"], facts["lasting share"] = map(float, self.correlation_)
        facts |= {"scale": self.scale_, "coefficients": self.n_params_, "covariance": self.cov_type_}
        facts |= {"quasi-likelihood": self.quasi_likelihood_, "CIC": self.cic_, "QIC": self.qic_, "QICu": self.qicu_}
        notes = [] if self.converged_ else ["The fit did not converge."]
        if self.shrinkage_:
            notes.append(
                f"There are few clusters for {len(self.correlation_)} correlations, so their estimates were shrunk "
                f"{self.shrinkage_:.0%} toward independence."
            )
        if not spec.shared:
            notes.append("Each cluster has its own coefficients, so the sandwich is zero and CIC ranks nothing.")
        if np.isnan(self.qicc_):
            notes.append("QICC is undefined, as there are more parameters than clusters.")
        return Summary("GEE for log death rates", facts, wald_table(self.coef_, self.coef_se_.to_numpy()), notes)


def _checked_matrix(given: Any, periods: Periods) -> tuple[Floats, Floats]:
    """A user's matrix, and the middles of the periods that it covers."""
    years, middles = periods.start, periods.middle
    if isinstance(given, pd.DataFrame) and not given.index.equals(pd.RangeIndex(len(given))):
        labelled = given.index.intersection(given.columns).sort_values()
        if len(missing := np.setdiff1d(years, labelled)):
            raise ValueError(f"corstr has no row and column for the year {listing(missing)}.")
        given, years = given.loc[labelled, labelled], labelled.to_numpy(dtype=float)
        middles = years + np.interp(years, periods.start, periods.middle - periods.start)
    matrix = np.array(given, dtype=float)
    if matrix.shape != (len(years), len(years)):
        raise ValueError(
            f"corstr has shape {matrix.shape}, but there are {len(years)} training years. Give one row and column for "
            "each, or a DataFrame labelled by year."
        )
    if not (
        np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1) and np.linalg.eigvalsh(matrix)[0] > 1e-10
    ):
        raise ValueError("corstr must be a correlation matrix: symmetric, positive definite, with 1 on the diagonal.")
    return matrix, middles
