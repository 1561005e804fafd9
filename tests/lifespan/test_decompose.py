"""Differences by age and cause."""

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose

import skmort
from skmort import TableRegressor, decompose, life_measures, life_table
from skmort._core import survival
from skmort.datasets import load_denmark
from skmort.plotting import DecompositionDisplay
from tests.benchmarks.lifespan import coverage
from tests.cases import COUNTS, external_reference, reference
from tests.truth import regroup

matplotlib.use("Agg")
X, Y = load_denmark(return_X_y=True, age_width=True)
CRUDE = TableRegressor().fit(X, Y)
PEER = reference("decomposition.json")["values"]
ABRIDGED = [0, 1, *range(5, 91, 5)]
MEASURES = ["ex", "qx", "e_dagger", "entropy", "sd", "gini", "median", "mode"]


def side(sex, year):
    return pd.DataFrame({"sex": [sex], "year": year})


def by_cause(starts=range(100), shares=None):
    """Men in 1974 and 2012. Heart disease recedes, and accidents take the young."""
    rows = X.join(Y).query("sex == 'male' and year in (1974, 2012)").drop(columns="age_width")
    if shares is None:
        heart = rows.age / 200 * np.where(rows.year == 1974, 1.3, 0.6) * (rows.age > 4)
        shares = {"heart": heart, "accidents": 0.6 * np.exp(-rows.age / 30)}
    shares = shares | {"other": 1 - sum(shares.values())}
    rows = pd.concat([rows.assign(cause=cause, deaths=rows.deaths * share) for cause, share in shares.items()])
    cells, counts = regroup(rows, starts)
    return cells, counts, cells[cells.year == 1974], cells[cells.year == 2012]


def test_symmetric_arriaga_as_in_ledecomp():
    peer, ours = PEER["male_to_female_2012"], decompose(CRUDE, side("male", 2012), side("female", 2012))
    assert list(ours) == ["age", "contribution"]
    assert_allclose(ours.contribution, peer["arriaga_symmetric"], atol=1e-9)
    assert [ours.attrs["from"], ours.attrs["to"]] == pytest.approx([peer["e0_from"], peer["e0_to"]])


def test_stepwise_replacement_as_in_demodecomp():
    peer, sides = PEER["male_1974_to_2012"], (side("male", 1974), side("male", 2012))
    for measure in ("ex", lambda table: table.ex[0]):
        assert_allclose(decompose(CRUDE, *sides, measure).contribution, peer["stepwise_symmetric"], atol=1e-9)
    disparity = decompose(CRUDE, *sides, "e_dagger").contribution
    assert disparity.sum() == pytest.approx(peer["e_dagger_to"] - peer["e_dagger_from"], rel=1e-7)
    assert_allclose(disparity, peer["e_dagger_horiuchi"], atol=0.004)  # a kindred method


def test_causes_as_in_ledecomp_and_demodecomp(external, monkeypatch):
    peer = external_reference(external, "decomposition.json")["values"]["causes_usa_to_england_wales"]
    rows = pd.read_csv(external / "hmd" / "causes_2002.csv")
    model, sides = (
        TableRegressor().fit(rows, rows.pop("rate")),
        [rows[rows.country == own] for own in rows.country.unique()],
    )
    horiuchi = pd.DataFrame(peer["horiuchi"], peer["ages"])

    def ours():
        result = decompose(model, *sides, cause="cause")
        return result.pivot(index="age", columns="cause", values="contribution")[horiuchi.columns], result.attrs

    assert_allclose(ours()[0], horiuchi, atol=0.002)

    # The peers put the deaths of a wide group at its middle, and we put them where the neighbours' rates suggest.
    usual = survival._cumulative_hazard

    def at_the_middle(groups, m, sex, lateness):
        q = groups.width * m / (1 + groups.width * m / 2)
        return np.where(groups.width > 1, -np.log1p(-q), usual(groups, m, sex, lateness))

    monkeypatch.setattr(survival, "_cumulative_hazard", at_the_middle)
    table, facts = ours()
    assert [facts["from"], facts["to"]] == pytest.approx([peer["e0_from"], peer["e0_to"]], rel=1e-8)
    assert_allclose(table, horiuchi, atol=5e-4)
    arriaga = pd.DataFrame(peer["arriaga"], peer["ages"])  # in one direction, so only its shares are ours
    assert_allclose(table.div(table.sum(axis=1), axis=0), arriaga.div(arriaga.sum(axis=1), axis=0), rtol=1e-6)


@pytest.mark.filterwarnings(
    "ignore:The deaths have two peaks", "ignore:The mode leaps", "ignore:The ages .* inside the model's open group"
)
@settings(max_examples=25)
@given(
    st.sampled_from(MEASURES),
    st.sampled_from([range(100), range(86), ABRIDGED]),
    st.sampled_from([0, 15, 67]),
    st.sampled_from([None, 70, 83]),
    st.floats(0.05, 0.5),
)
def test_contributions_add_up_and_swapping_the_sides_turns_their_sign(measure, starts, age, until, share):
    cells, counts, then, now = by_cause(starts, None if share > 0.2 else {"heart": share})
    model, options = TableRegressor().fit(cells, counts), {"until": until if measure in ("ex", "qx") else None}
    forward = decompose(model, then, now, measure, age, cause="cause", **options)
    backward = decompose(model, now, then[::-1], measure, age, cause="cause", **options)
    assert_allclose(forward.contribution, -backward.contribution, atol=1e-7)

    totals = (
        cells.join(counts)
        .groupby(["sex", "year", "age", "age_width"], as_index=False)
        .agg({"deaths": "sum", "exposure": "first"})
    )
    all_causes = TableRegressor().fit(totals.drop(columns=COUNTS), totals[COUNTS])
    gap = life_measures(all_causes, totals[["sex", "year"]], measure, age, **options)[measure].diff()[1]
    # A cut through a group is made in the sum of the causes by survivors, and in a model by its exposures.
    tolerance = {"abs": 1e-9} if age in starts and until != 83 and measure != "qx" else {"rel": 0.01}
    assert forward.contribution.sum() == pytest.approx(gap, **tolerance)
    by_age = decompose(all_causes, side("male", 1974), side("male", 2012), measure, age, **options)
    assert_allclose(
        forward.groupby("age").contribution.sum(), by_age.contribution, atol=tolerance.get("abs", abs(gap) / 100)
    )


@pytest.mark.parametrize(("measure", "tolerance"), [("ex", 0.03), ("e_dagger", 0.02), ("sd", 0.05)])
def test_five_year_groups_give_nearly_the_sums_of_single_ages(measure, tolerance):
    results = []
    for starts in (range(100), ABRIDGED):
        cells, counts, then, now = by_cause(starts)
        own = decompose(TableRegressor().fit(cells, counts), then, now, measure, cause="cause")
        results.append(own.groupby([np.searchsorted(ABRIDGED, own.age, side="right"), "cause"]).contribution.sum())
    assert_allclose(*results, atol=tolerance)


@pytest.mark.parametrize("starts", [range(100), ABRIDGED], ids=["single", "five"])
@pytest.mark.parametrize("measure", ["ex", "sd"])
def test_causes_that_cancel_keep_their_own_effects(starts, measure):
    """At ages 60-64 the two sides have the same rate, so that sharing its effect would divide by 0."""
    cells, counts, then, now = by_cause(starts)
    rates, is_level = counts.deaths / counts.exposure, cells.age.between(60, 64)
    total = rates.groupby([cells.age, cells.year]).transform("sum")

    def effects(step):
        level = rates.mask(is_level, rates / total * 0.02 * np.where(cells.year == 2012, step, 1))
        own = decompose(TableRegressor().fit(cells, level), then, now, measure, cause="cause")
        return own[own.age.between(60, 64)].groupby("cause").contribution.sum()

    assert abs(effects(1)["heart"]) > 0.01
    for step in (1 + 1e-9, 1.001):
        assert_allclose(effects(step), effects(1), atol=0.002)


def test_the_effect_of_one_cause_alone_is_the_whole_gap():
    cells, counts, then, now = by_cause(ABRIDGED)
    rates = (counts.deaths / counts.exposure).groupby([cells.age, cells.cause]).transform("first")
    rates = rates.mask((cells.cause == "heart") & (cells.year == 2012), 0)
    causes = decompose(TableRegressor().fit(cells, rates), then, now, cause="cause", by="cause").set_index("cause")
    totals = rates.groupby([cells.year, cells.age]).sum()
    first, last = (life_table(ABRIDGED, totals[year], sex="male", closing="constant").ex[0] for year in (1974, 2012))
    assert causes.contribution["heart"] == pytest.approx(last - first, rel=1e-7)
    assert_allclose(causes.contribution.drop("heart"), 0, atol=1e-7)


@pytest.mark.parametrize("measure", ["ex", "e_dagger"])
def test_sides_in_different_groups_are_brought_to_common_ones(measure):
    rows = X.join(Y).query("year == 2012").drop(columns="age_width")
    parts = regroup(rows[rows.sex == "male"], ABRIDGED[:-1]), regroup(rows[rows.sex == "female"], range(95), end=95)
    cells, counts = (pd.concat(own, ignore_index=True) for own in zip(*parts, strict=True))
    model, sides = (
        skmort.GroupedRegressor(TableRegressor()).fit(cells, counts),
        (side("male", 2012), side("female", 2012)),
    )
    ours, single = decompose(model, *sides, measure), decompose(CRUDE, *sides, measure)
    assert ours.age.tolist() == ABRIDGED[:-1]
    assert ours.contribution.sum() == pytest.approx(-life_measures(model, cells, measure)[measure].diff()[1], abs=1e-9)
    sums = single.contribution.groupby(np.searchsorted(ours.age, single.age, side="right")).sum()
    assert_allclose(ours.contribution[:-1], sums[:-1], atol=0.012)


@pytest.mark.parametrize("kind", ["period", "cohort"])
def test_forecasts_by_cause_add_up(kind):
    rows = X.join(Y).query("sex == 'male' and 60 <= age < 95")
    rows = pd.concat(
        [rows.assign(cause=cause, deaths=rows.deaths * share) for cause, share in (("a", 0.3), ("b", 0.7))]
    )
    both = skmort.LeeCarterRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS])
    whole = skmort.LeeCarterRegressor().fit(*(own.loc[rows.index.unique()] for own in (X, Y)))
    sides = [side("male", year) for year in (2000, 2030)]
    causes = decompose(
        both, *(own.merge(rows.cause.drop_duplicates(), "cross") for own in sides), cause="cause", kind=kind
    )
    by_age = decompose(whole, *sides, kind=kind)
    assert_allclose(causes.contribution[causes.cause == "a"], 0.3 * by_age.contribution, rtol=1e-4, atol=1e-6)
    gap = skmort.life_expectancy(whole, pd.concat(sides), 60, kind=kind).life_expectancy.diff()[1]
    assert by_age.attrs["difference"] == pytest.approx(gap)


@pytest.mark.parametrize("options", [{"age": 85, "measure": "qx"}, {"age": 87}, {"age": 1, "measure": "qx"}, {}])
@pytest.mark.parametrize("widths", [True, False])
def test_only_the_sum_of_the_causes_is_split_or_taken_for_open(options, widths):
    shares = {f"cause {number}": 0.1 for number in range(9)}
    results = []
    for own in (shares, {}):
        cells, counts, *_ = by_cause([0, 1, *range(5, 86, 5)], own)
        cells = (cells if widths else cells.drop(columns="age_width")).replace(
            {"cause": {} if own else {"other": "all"}}
        )
        model, sides = TableRegressor().fit(cells, counts), (cells[cells.year == 1974], cells[cells.year == 2012])
        facts = decompose(model, *sides, cause="cause", **options).attrs
        results.append([facts["from"], facts["to"]])
    assert_allclose(*results, rtol=0.02 if options.get("age") == 1 else 0.002)


@pytest.mark.filterwarnings("ignore:The causes are projected only up to")
@pytest.mark.parametrize(
    "model",
    [
        skmort.GroupedRegressor(skmort.WhittakerRegressor(), ["cause", "year"]),
        skmort.ProjectedRegressor(TableRegressor(), multiplier=0.999),
    ],
)
def test_curves_and_projections_by_cause_are_added_up_in_their_groups(model):
    cells, counts, then, now = by_cause([0, 1, *range(5, 86, 5)], {"a": 0.3, "b": 0.3})
    crude = decompose(TableRegressor().fit(cells, counts), then, now, age=40, cause="cause").attrs
    ours = decompose(model.fit(cells, counts), then, now, age=40, cause="cause").attrs
    assert [ours["from"], ours["to"]] == pytest.approx([crude["from"], crude["to"]], abs=0.03)


def test_what_cannot_be_trusted_gets_a_warning():
    cells, counts, then, now = by_cause(ABRIDGED)
    none = counts.assign(deaths=counts.deaths.mask((cells.cause == "heart") & (cells.year == 2012), 0))
    with pytest.warns(UserWarning, match="without any deaths"):
        decompose(TableRegressor().fit(cells, none), then, now, cause="cause", by="cause", level=0.9, n_paths=50)
    with pytest.warns(UserWarning, match="The mode leaps"):
        decompose(CRUDE, side("male", 1974), side("male", 2012), "mode")
    with pytest.warns(UserWarning, match="projected only up to the group at 90"):
        decompose(skmort.ProjectedRegressor(TableRegressor(), 0.01).fit(cells, counts), then, now, cause="cause")
    regression = skmort.LogLinearRegressor("cause + C(age) + year").fit(cells, counts)
    with pytest.warns(UserWarning, match="also has the cause heart"):
        decompose(regression, then[then.cause != "heart"], now[now.cause != "heart"], cause="cause")
    other = TableRegressor().fit(cells[cells.cause == "other"], counts[cells.cause == "other"])
    with pytest.warns(UserWarning, match="one cause of death at a time"):
        decompose(other, then[then.cause == "other"], now[now.cause == "other"], cause="cause")


def test_the_display_of_a_part_claims_no_more():
    cells, counts, then, now = by_cause(ABRIDGED)
    result = decompose(TableRegressor().fit(cells, counts), then, now, cause="cause")
    display = DecompositionDisplay(result[result.age < 65].assign(share=0.5)).plot()
    assert (display.ax_.get_xticklabels()[-1].get_text(), display.ax_.get_title()) == ("60-64", "")
    assert len(display.ax_.get_legend().get_texts()) == 4
    pyplot.close(display.figure_)


def test_the_two_sides_share_their_paths():
    model = skmort.LeeCarterRegressor().fit(X[X.age >= 60], Y[X.age >= 60])
    options = {"level": 0.9, "n_paths": 300, "random_state": 0}
    sides = side("male", 2040), side("male", 2041)
    one_year, alone = decompose(model, *sides, **options), skmort.life_expectancy(model, sides[0], 60, **options)
    assert one_year.attrs["upper"] - one_year.attrs["lower"] < 0.5 * (alone.upper - alone.lower)[0]
    whole = decompose(model, *sides, by=[], **options).iloc[0]
    assert whole.tolist() == pytest.approx([one_year.attrs[key] for key in ("difference", "lower", "upper")])
    same = decompose(model, sides[0], sides[0], **options)
    assert_allclose(same[["contribution", "lower", "upper"]], 0, atol=1e-12)


def test_limits_cover_with_crude_counts():
    assert 0.92 < coverage(n_studies=200, n_paths=200, measures=["ex"]).mean() < 0.97


def test_containers_and_labels_change_nothing():
    cells, counts, then, now = by_cause(ABRIDGED)
    model = TableRegressor().fit(cells, counts)
    expected = decompose(model, then, now, cause="cause")
    frames = [pl.DataFrame(own.to_dict("list")) for own in (then, now)]
    few = [own[own.age == 0].assign(chapter=lambda rows: rows.cause.str[0]) for own in (then, now.iloc[:, ::-1])]
    for sides in (frames, few, [own.astype({"cause": "category"}) for own in (then, now)]):
        assert_allclose(decompose(model, *sides, cause="Cause").contribution, expected.contribution)
    numbered = cells.assign(cause=cells.cause.map({"accidents": 1, "heart": 2, "other": 3}))
    model = TableRegressor(population=["sex", "cause"]).fit(numbered, counts)
    ours = decompose(model, numbered.loc[then.index], numbered.loc[now.index], cause="cause")
    assert_allclose(ours.contribution, expected.contribution)


@pytest.mark.parametrize("name", ["All causes", "Total", "zzz"])
def test_a_total_among_the_causes_is_named(name):
    cells, counts, *_ = by_cause(ABRIDGED)
    rows = cells.join(counts)
    total = (
        rows.groupby(["sex", "year", "age", "age_width", "exposure"], as_index=False).deaths.sum().assign(cause=name)
    )
    rows = pd.concat([rows, total], ignore_index=True)
    model = TableRegressor().fit(cells := rows.drop(columns=COUNTS), rows[COUNTS])
    sides = cells[cells.year == 1974], cells[cells.year == 2012]
    with pytest.raises(ValueError, match=f"The cause {name} is the total"):
        decompose(model, *sides, cause="cause")
    if name != "zzz":
        decompose(model, *(own[own.cause != name] for own in sides), cause="cause")


def test_bad_sides_are_named():
    cells, counts, then, now = by_cause(ABRIDGED)
    model, cause = TableRegressor().fit(cells, counts), {"cause": "cause"}
    for sides, options, message in [
        ((then, now[now.cause != "heart"]), cause, "X_to lacks the cause heart"),
        ((then, now), {}, "X_from must be one population.*give cause='cause'"),
        ((then, cells), cause, "X_to must be one population in one year, but its rows differ in year"),
        ((then, now[now.age > 0]), cause, "starts at age 0 and X_to at 1"),
        ((then, now.drop(columns="sex")), cause, "only one has sex"),
        ((then, now), cause | {"by": "sex"}, "may name only age, cause"),
        ((then, now), cause | {"measure": ["ex", "sd"]}, "one measure"),
    ]:
        with pytest.raises(ValueError, match=message):
            decompose(model, *sides, **options)
    kept = (cells.cause != "heart") | (cells.age > 4)
    with pytest.raises(ValueError, match="no rates for the cause heart at age 0, 1"):
        decompose(TableRegressor().fit(cells[kept], counts[kept]), then, now, **cause)
    with pytest.warns(UserWarning, match="also has the cause accidents"):
        decompose(model, then[then.cause != "accidents"], now[now.cause != "accidents"], **cause)
    with pytest.warns(UserWarning, match="one cause of death at a time"):
        decompose(model, then[then.cause == "other"], now[now.cause == "other"])


@pytest.mark.parametrize("n_causes", [1, 3, 12])
def test_the_display_stacks_every_contribution(n_causes):
    shares = {f"cause {number}": 0.005 * (number + 1) for number in range(n_causes - 1)}
    cells, counts, then, now = by_cause(ABRIDGED, None if n_causes == 3 else shares)
    cells, then, now = (
        own.replace({"cause": {"other": "all" if n_causes == 1 else "other"}}) for own in (cells, then, now)
    )
    model = TableRegressor().fit(cells, counts)
    display = DecompositionDisplay.from_estimator(model, then, now, cause="cause", level=0.9, n_paths=20)
    bars = pd.DataFrame(
        [(bar.get_x(), bar.get_y(), bar.get_height()) for bar in display.ax_.patches], columns=list("xyh")
    )
    by_age = display.data.groupby("age").contribution
    assert len(bars) == len(ABRIDGED) * min(n_causes, 8)
    assert_allclose(bars.groupby("x").h.sum(), by_age.sum())
    assert_allclose((bars.y + bars.h).clip(lower=0).groupby(bars.x).max(), by_age.agg(lambda own: own[own > 0].sum()))
    assert display.ax_.get_xticklabels()[-1].get_text() == "90+"
    assert f"{display.data.contribution.sum():.2f} (" in display.ax_.get_title()
    pyplot.close(display.figure_)
