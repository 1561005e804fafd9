"""Mortality models as scikit-learn estimators."""

from skmort._grouped import GroupedRegressor
from skmort._rate_regressor import RateRegressor
from skmort._unwrap import predict_interval
from skmort.binomial._beta import BetaBinomialRegressor
from skmort.binomial._quasi import QuasiBinomialRegressor

__version__ = "0.1.0"
