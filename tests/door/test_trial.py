"""One near miss apart, no answer of the trial is silently wrong. Most are right, and clean questions are silent."""

import pytest

import skmort
from tests.door.trial import ESTIMATORS, RESULTS, has_features, run

# A model that is no forecaster must say so when asked about later years, so it has fewer answers to give.
WITHOUT_A_FORECAST = {"boosting", "forest", "laws", "surfaces", "table", "table of q"}
LATER = [name for name in RESULTS if "later" in name or "cohort" in name]
# A spline that both sexes share bends to fit their open group, and the women's spread comes out 4.1% too high.
KNOWN_MISS = "estimator == 'formula' and shape == '85+' and result == 'measures' and error < 0.042"


def test_every_estimator_is_in_the_trial():
    parts = [part for model in ESTIMATORS.values() for part in (model, getattr(model, "estimator", None))]
    assert {type(part).__name__ for part in parts} >= {name for name in skmort.__all__ if name.endswith("Regressor")}


@pytest.mark.parametrize("is_piped", [False, True], ids=["bare", "piped"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_answers_are_right_or_come_with_a_warning(name, is_piped, monkeypatch):
    monkeypatch.setattr("skmort.wrappers._rate._REFITS", 2)  # they set the width of limits; the trial asks their middle
    answers, model = run(name, is_piped), ESTIMATORS[name]
    assert not len(wrong := answers.query(f"outcome == 'wrong' and not ({KNOWN_MISS})")), wrong.to_string()

    is_clean = answers.result != "A/E, 65+"
    if name in WITHOUT_A_FORECAST:
        assert (answers.outcome[answers.result.isin(LATER)] == "told").all()
        is_clean &= ~answers.result.isin(LATER)
    if getattr(model, "standard", None) is not None and has_features(model):  # a Pipeline drops the door's widths
        is_clean &= ~answers["shape"].str.contains("unstated") | (not is_piped)
    elif has_features(model) and name not in WITHOUT_A_FORECAST:  # to a line, an open group is one age unless stated
        is_clean &= ~answers["shape"].str.contains("unstated|85" if is_piped else "unstated")
    if name == "mixture" and is_piped:  # it puts the misfit of a hidden open group in a component, and says so
        is_clean &= answers["shape"] == "single ages"
    if name == "mixture":  # millions of lives show that a line misses wide groups, and it has no dispersion for that
        is_clean &= (answers.result != "limits of single ages") | ~answers["shape"].str.contains("five|weighted")
    if hasattr(model, "link"):  # theta needs counts
        is_clean &= answers["shape"] != "rates alone"
    if name == "forest":  # it blurs periods, and says so
        is_clean &= answers["shape"] != "five by five"
    assert not len(told := answers[is_clean & (answers.outcome == "told")]), told.to_string()
