"""Store fitted estimators with their answers: `python -m tests.stored.make`, once for each new pickle format.

Run it on the oldest supported NumPy and pandas, whose pickles the newer ones can open. Never rewrite an old file.
"""

import gzip
import pickle
from pathlib import Path

from sklearn.dummy import DummyRegressor

import skmort
from skmort._estimator.stored import PICKLE_FORMAT
from skmort.laws import Law
from tests.cases import denmark


def exponential(x, A, B):
    return A * B**x


def data(model):
    X, y = denmark((60, 67), (2001, 2012))
    if getattr(model, "duration", None) == "policy_year":
        kept = (X.year < 2003) | ((X.year == 2003) & (X.age < 67))
        X, y = X[kept], y[kept]
        return X.drop(columns="year").assign(policy_year=X.year.map({2002: 1, 2003: 2})), y.deaths / y.exposure
    return X.drop(columns="sex") if hasattr(model, "link") and model.formula is None else X, y


def answers(model):
    X, _ = data(model)
    X = X if isinstance(model, skmort.TableRegressor) else X.assign(year=X.year + 3)
    return {"predict": model.predict(X), "interval": model.predict_interval(X, kind="confidence")}


if __name__ == "__main__":
    from tests.stored import make  # so that the law is pickled under this module's lasting name

    models = [
        skmort.BetaBinomialRegressor(),
        skmort.QuasiBinomialRegressor(),
        skmort.ParametricLawRegressor("makeham"),
        skmort.ParametricLawRegressor(Law(make.exponential, {"A": 1e-4, "B": 1.1})),
        skmort.GEEMortalityRegressor("ar1"),
        skmort.LeeCarterRegressor(),
        skmort.LeeCarterRegressor(cohort=True),
        skmort.AgePeriodCohortRegressor("m7"),
        skmort.LiLeeRegressor(),
        skmort.RandomWalkRegressor(),
        skmort.AutoMortalityRegressor(),
        skmort.GroupedRegressor(skmort.ParametricLawRegressor()),
        skmort.RateRegressor(DummyRegressor()),
        skmort.GEEMortalityRegressor("arma", 1, jump_off="correlated"),
        skmort.WhittakerRegressor(year="year"),
        skmort.WhittakerRegressor(order=1, standard={age: 1e-4 * 1.08**age for age in range(50, 90)}),
        skmort.TableRegressor(),
        skmort.BetaBinomialRegressor(rate="m"),
        skmort.WhittakerRegressor(order=1, standard=skmort.LeeCarterRegressor()),
        skmort.LeeCarterRegressor(shock_years=[2005, 2012]),
        skmort.LiLeeRegressor(shock_years="auto"),
        skmort.BetaBinomialRegressor(formula="sex * cr(age, df=3) + scale(year)", dispersion="sex", random="year"),
        skmort.QuasiBinomialRegressor(formula="C(sex, contr.treatment('male')) + bs(age, df=4) + poly(year, 2)"),
        skmort.BinomialMixtureRegressor(2, "C(age) + sex", "m"),
        skmort.LogLinearRegressor("sex", skmort.LeeCarterRegressor(), "negative_binomial"),
        skmort.LogLinearRegressor(family="quasi"),
        skmort.RateRegressor(DummyRegressor(), standard=skmort.LeeCarterRegressor()),
        skmort.AgePeriodCohortRegressor("cbd", intervals="random_walk"),
        skmort.ProjectedRegressor(skmort.TableRegressor(), dict.fromkeys(range(60, 68), 0.01), multiplier=0.9),
        skmort.ProjectedRegressor(
            skmort.GroupedRegressor(skmort.ParametricLawRegressor()), skmort.LeeCarterRegressor()
        ),
        skmort.TableRegressor("q", duration="policy_year"),
    ]
    with gzip.open(Path(__file__).with_name(f"format_{PICKLE_FORMAT}.pickle.gz"), "xb") as file:
        pickle.dump([(model.fit(*data(model)), answers(model)) for model in models], file)
