"""Mortality models as scikit-learn estimators."""

from skmort import binomial, datasets, io, laws, metrics, model_selection, plotting
from skmort._estimator.wrapped import predict_interval
from skmort.binomial._beta import BetaBinomialRegressor
from skmort.binomial._quasi import QuasiBinomialRegressor
from skmort.forecasting._auto import AutoMortalityRegressor
from skmort.forecasting._classical import AgePeriodCohortRegressor, LeeCarterRegressor
from skmort.forecasting._li_lee import LiLeeRegressor
from skmort.forecasting._random_walk import RandomWalkRegressor
from skmort.gee._regressor import GEEMortalityRegressor
from skmort.laws._regressor import ParametricLawRegressor
from skmort.life._expectancy import life_expectancy
from skmort.life._table import life_table
from skmort.smoothing._regressor import WhittakerRegressor
from skmort.wrappers._grouped import GroupedRegressor
from skmort.wrappers._rate import RateRegressor

__version__ = "0.1.0"

__all__ = [
    "AgePeriodCohortRegressor",
    "AutoMortalityRegressor",
    "BetaBinomialRegressor",
    "GEEMortalityRegressor",
    "GroupedRegressor",
    "LeeCarterRegressor",
    "LiLeeRegressor",
    "ParametricLawRegressor",
    "QuasiBinomialRegressor",
    "RandomWalkRegressor",
    "RateRegressor",
    "WhittakerRegressor",
    "binomial",
    "datasets",
    "io",
    "laws",
    "life_expectancy",
    "life_table",
    "metrics",
    "model_selection",
    "plotting",
    "predict_interval",
]
