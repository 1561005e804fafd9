"""Mortality models as scikit-learn estimators."""

from skmort import binomial, datasets, experience, io, laws, metrics, model_selection, plotting
from skmort._door.predict import predict_interval
from skmort.binomial._beta import BetaBinomialRegressor
from skmort.binomial._mixture import BinomialMixtureRegressor
from skmort.binomial._quasi import QuasiBinomialRegressor
from skmort.forecasting.automatic._regressor import AutoMortalityRegressor
from skmort.forecasting.classical._li_lee import LiLeeRegressor
from skmort.forecasting.classical._random_walk import RandomWalkRegressor
from skmort.forecasting.classical._regressors import AgePeriodCohortRegressor, LeeCarterRegressor
from skmort.gee._regressor import GEEMortalityRegressor
from skmort.laws._regressor import ParametricLawRegressor
from skmort.life._expectancy import life_expectancy
from skmort.life._from_model import predict_life_table
from skmort.life._table import life_table
from skmort.lifespan._decompose import decompose
from skmort.lifespan._measures import life_measures
from skmort.loglinear._regressor import LogLinearRegressor
from skmort.smoothing._regressor import WhittakerRegressor
from skmort.tables._projected import ProjectedRegressor
from skmort.tables._regressor import TableRegressor
from skmort.valuation._results import annuity, assurance, cash_flows
from skmort.wrappers._grouped import GroupedRegressor
from skmort.wrappers._rate import RateRegressor

__version__ = "0.2.0"

__all__ = [
    "AgePeriodCohortRegressor",
    "AutoMortalityRegressor",
    "BetaBinomialRegressor",
    "BinomialMixtureRegressor",
    "GEEMortalityRegressor",
    "GroupedRegressor",
    "LeeCarterRegressor",
    "LiLeeRegressor",
    "LogLinearRegressor",
    "ParametricLawRegressor",
    "ProjectedRegressor",
    "QuasiBinomialRegressor",
    "RandomWalkRegressor",
    "RateRegressor",
    "TableRegressor",
    "WhittakerRegressor",
    "annuity",
    "assurance",
    "binomial",
    "cash_flows",
    "datasets",
    "decompose",
    "experience",
    "io",
    "laws",
    "life_expectancy",
    "life_measures",
    "life_table",
    "metrics",
    "model_selection",
    "plotting",
    "predict_interval",
    "predict_life_table",
]
