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


@pytest.mark.parametrize("version", [1])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_stored_estimators_give_their_old_answers(version):
    for model, expected in pickle.loads(
        gzip.decompress(Path(__file__).with_name(f"format_{version}.pickle.gz").read_bytes())
    ):
        got = answers(model)
        assert_allclose(got["predict"], expected["predict"], rtol=1e-9)
        # A bootstrap's draws part ways at the first rounding difference between machines.
        assert_allclose(got["interval"], expected["interval"], rtol=0.1 if hasattr(model, "deviance_") else 1e-6)
        assert np.isfinite(model.predict_interval(data(model)[0])).all()
        assert model.summary().facts
        fresh = clone(model).fit(*data(model))
        assert set(vars(model)) == set(vars(fresh))


def test_a_newer_format_is_refused():
    state = skmort.LeeCarterRegressor().__getstate__() | {"_pickle_format": PICKLE_FORMAT + 1}
    with pytest.raises(ValueError, match="newer skmort"):
        skmort.LeeCarterRegressor().__setstate__(state)
