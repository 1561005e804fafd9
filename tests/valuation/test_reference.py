"""Values from lifecontingencies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmort import TableRegressor, annuity, assurance, cash_flows
from tests.cases import danish_q, reference

PEER = reference("valuation.json")["values"]
TABLE = TableRegressor("q").fit(*danish_q())
CURVE = pd.Series({1: 0.02, 5: 0.025, 10: 0.03, 20: 0.035, 30: 0.0375})
FREQUENCIES = pytest.mark.parametrize(("name", "frequency"), [("yearly", 1), ("monthly", 12)])


def life(sex, age):
    return pd.DataFrame({"sex": [sex], "age": age})


def value(function, X, interest=0.03, **terms):
    return function(TABLE, X, interest, **terms).iloc[0, 0]


@FREQUENCIES
@pytest.mark.parametrize("peer", PEER["two_lives"])
def test_two_lives(peer, name, frequency):
    man, wife = life("male", peer["male_age"]), life("female", peer["female_age"])
    ours = {
        "member": value(annuity, man, frequency=frequency),
        "spouse": value(annuity, wife, frequency=frequency),
        "last_survivor": value(annuity, man, frequency=frequency, spouse=wife, reversion=1),
        "pension_50": value(annuity, man, frequency=frequency, spouse=wife),
    }
    ours["reversionary"] = ours["last_survivor"] - ours["member"]
    ours["joint"] = ours["spouse"] - ours["reversionary"]
    assert ours == pytest.approx(peer[name], rel=1e-8)
    for death in ("first", "last"):
        assert value(assurance, man, spouse=wife, death=death) == pytest.approx(peer[f"{death}_death_assurance"], 1e-8)


@pytest.mark.parametrize("peer", PEER["assurances"])
def test_assurances(peer):
    man, older = life("male", peer["age"]), life("male", peer["age"] + 10)
    claims = cash_flows(TABLE, man, "assurance", term=20)
    ours = {
        "age": peer["age"],
        "whole_life": value(assurance, man),
        "whole_life_second_moment": value(assurance, man, 1.03**2 - 1),
        "term20": value(assurance, man, term=20),
        "term20_end_of_month": value(assurance, man, term=20, frequency=12),
        "deferred10_term10": value(assurance, man, term=10, deferral=10),
        "pure_endowment20": value(annuity, man, deferral=20, term=1),
        "increasing_term20": claims.cash_flow @ (claims.year * 1.03**-claims.year),
        "annuity_due20": value(annuity, man, term=20),
    }
    ours["endowment20"] = ours["term20"] + ours["pure_endowment20"]
    ours["net_premium_term20"] = premium = ours["term20"] / ours["annuity_due20"]
    ours["reserve_term20_after10"] = value(assurance, older, term=10) - premium * value(annuity, older, term=10)
    ours["annuity_due_sd"] = np.sqrt(ours["whole_life_second_moment"] - ours["whole_life"] ** 2) / (0.03 / 1.03)
    assert ours == pytest.approx(peer, rel=1e-8)


@FREQUENCIES
def test_a_curve_growth_and_a_guarantee(name, frequency):
    peer, man = dict(PEER["curve"][name]), life("male", 65)
    pension = {"frequency": frequency, "growth": 0.02, "spouse": life("female", 62)}
    flows = cash_flows(TABLE, man, **pension)
    assert flows.year.tolist() == list(range(38))
    assert_allclose(flows.cash_flow, peer.pop("pension_50_indexed_cash_flows"), rtol=1e-8)
    # Discounting by a further force of interest takes off the mean term.
    up, down = (value(annuity, man, (1 + CURVE) * np.exp(step) - 1, **pension) for step in (1e-5, -1e-5))
    ours = {
        "member_curve": value(annuity, man, CURVE, frequency=frequency),
        "member_indexed_flat": value(annuity, man, frequency=frequency, growth=0.02),
        "member_curve_indexed": value(annuity, man, CURVE[::-1], frequency=frequency, growth=0.02),
        "pension_50_curve_indexed": value(annuity, man, dict(CURVE), **pension),
        "member_guaranteed5_flat": value(annuity, man, frequency=frequency, guarantee=5),
        "pension_50_indexed_duration": np.log(down / up) / 2e-5,
    }
    assert ours == pytest.approx(peer, rel=1e-7)


@pytest.mark.parametrize("peer", PEER["assurances"])
def test_the_chance_in_lifetimes_has_the_peers_standard_deviation(peer):
    men = life("male", peer["age"]).iloc[[0] * 400]
    total = annuity(TABLE, men, 0.03, by=[], level=0.6827, lifetimes=True, n_paths=4000, random_state=0).iloc[0]
    assert (total.upper - total.lower) / 2 == pytest.approx(20 * peer["annuity_due_sd"], rel=0.04)
    assert (total.upper + total.lower) / 2 == pytest.approx(total.annuity, rel=0.002)
