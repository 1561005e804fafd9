"""Mortality models as scikit-learn estimators."""

from skmort._grouped import GroupedRegressor
from skmort._rate_regressor import RateRegressor
from skmort._unwrap import predict_interval
from skmort.binomial._beta import BetaBinomialRegressor
from skmort.binomial._quasi import QuasiBinomialRegressor
from skmort.forecasting._classical import AgePeriodCohortRegressor, LeeCarterRegressor
from skmort.forecasting._li_lee import LiLeeRegressor
from skmort.forecasting._random_walk import RandomWalkRegressor
from skmort.gee._regressor import GEEMortalityRegressor
from skmort.laws._regressor import ParametricLawRegressor

__version__ = "0.1.0"
