"""What a release stored opens whole in every later one."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skmort
from skmort._estimator.stored import PICKLE_FORMAT
from tests.stored.make import answers, data


def stored(version):
    return pickle.loads(gzip.decompress(Path(__file__).with_name(f"format_{version}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("version", range(1, PICKLE_FORMAT + 1))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings(
    "ignore:.*as person-years do", "ignore:DummyRegressor does not follow", "ignore:Within the comp"
)
def test_stored_estimators_give_their_old_answers(version):
    for model, expected in stored(version):
        got = answers(model)
        assert_allclose(got["predict"], expected["predict"], rtol=1e-9)
        # Intervals may be corrected, but those that come from a published formula have no reason to change.
        by_formula = hasattr(model, "coef_") or hasattr(model, "params_")
        assert_allclose(got["interval"], expected["interval"], rtol=1e-6 if by_formula else 0.2)
        assert np.isfinite(model.simulate(data(model)[0], 3)).all()
        assert np.isfinite(model.predict_interval(data(model)[0])).all()
        assert model.summary().facts
        fresh = clone(model).fit(*data(model))
        assert set(vars(model)) == set(vars(fresh))
        if hasattr(model, "forecast_period_index") and model.converged_:
            assert_allclose(model.bic_, fresh.bic_)
            assert_allclose(model.period_index_se_, fresh.period_index_se_, rtol=1e-3)
            assert_allclose(model.forecast_period_index(), fresh.forecast_period_index(), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_older_forecaster_still_lets_a_row_state_the_width_of_its_last_age(version):
    model = next(model for model, _ in stored(version) if isinstance(model, skmort.LeeCarterRegressor))
    last = data(model)[0].query("age == 67")
    assert_allclose(model.predict(last.assign(age_width=np.inf)), model.predict(last), rtol=1e-12)


def test_a_newer_format_is_refused():
    state = skmort.LeeCarterRegressor().__getstate__() | {"_pickle_format": PICKLE_FORMAT + 1}
    with pytest.raises(ValueError, match="newer skmort"):
        skmort.LeeCarterRegressor().__setstate__(state)
