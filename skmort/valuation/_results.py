"""Annuities, assurances and their expected payments, from any fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from skmort._core.messages import check_level, check_option, check_whole_number
from skmort._core.survival import END_OF_LIFE
from skmort._core.typing import Ints
from skmort._door.years import follows_cohorts, warn_of_lost_improvement
from skmort._input.table import as_table, group_rows, warn_of_another_order
from skmort.life._table import CLOSINGS
from skmort.valuation._lives import Lives, read_lives
from skmort.valuation._payments import BENEFITS, Terms, annuity_legs, assurance_legs
from skmort.valuation._portfolio import Basis, Portfolio
from skmort.valuation._terms import read_amount, read_growth, read_interest, read_reversion, read_years

_NEGLIGIBLE = 1e-12  # of a group's payments; the last years that hold less are left out


def annuity(
    model: Any,
    X: Any,
    interest: Any,
    *,
    kind: str | None = None,
    term: Any = None,
    deferral: Any = 0,
    frequency: int = 1,
    timing: str = "advance",
    amount: Any = None,
    growth: Any = 0,
    spouse: Any = None,
    reversion: Any = 0.5,
    guarantee: Any = 0,
    overlap: bool = False,
    date: Any = None,
    birth: str | None = None,
    by: Any = None,
    level: float | None = None,
    lifetimes: bool = False,
    closing: str = "kannisto",
    n_paths: int = 1000,
    random_state: Any = None,
) -> pd.DataFrame:
    """Value a life annuity or a pension for each row of `X`, or for a portfolio of them.

    Deaths are spread evenly within each year of age, so ages may be fractional. A model's age groups are first split
    into single ages.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or ensemble
    X : frame or array
        One row for each member: the exact age or the date of birth, the model's other columns, and `year` unless
        `date` is given or the model has no years. A year means its 1 January; a decimal year or a date is taken as
        it is. Further columns are ignored.
    interest : float or Series
        The effective yearly rate, such as 0.03; or such spot rates, indexed by their terms in years. Those are linear
        between the terms, and level outside them.
    kind : {"cohort", "period"}, optional
        Under the rates that each member goes on to meet, or under those at the date of valuation. By default "cohort"
        if the model has several years.
    term : float, column or array, optional
        The most years for which it is paid, once any deferral is over. By default for life.
    deferral : float, column or array, default=0
        Years before that begins.
    frequency : int, default=1
        Payments in a year.
    timing : {"advance", "arrears"}, default="advance"
        Whether each payment is at the start of its period or at the end.
    amount : float, column or array, optional
        Paid in a whole year, before any growth. By default 1.
    growth : float, column or array, default=0
        The yearly increase of the amount, such as 0.02. It applies to the periods that begin on or after each
        anniversary of the valuation, also during a deferral.
    spouse : frame, optional
        Like `X`, and matched to it by position. It needs no year. A row with an empty age or date of birth means that
        there is no spouse. The two lives are independent, given the model's rates.
    reversion : float, column or array, default=0.5
        The spouse's share of the pension. It is paid on the member's dates of payment, once the member has died.
    guarantee : float, column or array, default=0
        The years for which payments are certain, if the member is alive when any deferral ends. For a pension in
        payment, give the years that are left.
    overlap : bool, default=False
        Whether the spouse's pension is paid beside the guaranteed payments, rather than after them.
    date : date, decimal year or column, optional
        The date of valuation, in place of any `year` in `X`.
    birth : str, optional
        The column of dates of birth. By default, if `X` has no age, the one called "birth", "date_of_birth",
        "birth_date" or "dob".
    by : column or list of columns, optional
        Adds up the members of each group; `[]` adds up all.
    level : float, optional
        Adds an interval for the error of the rates, on paths that all lives share.
    lifetimes : bool, default=False
        Whether the interval also holds the chance in each life's own date of death, which dominates in a small scheme.
    closing : {"kannisto", "constant"}, default="kannisto"
        Above the model's last age, the rates follow a logistic curve to 110, or stay as they are.
    n_paths : int, default=1000
    random_state : int, RandomState or None

    Returns
    -------
    DataFrame with `annuity` and, given a level, `lower` and `upper`
        Indexed like `X`; or with `by`, one row for each group after its columns.

    References
    ----------
    Dickson, Hardy and Waters, Actuarial Mathematics for Life Contingent Risks, Cambridge University Press.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmort import TableRegressor, annuity
    >>> table = TableRegressor("q").fit(pd.DataFrame({"age": [98, 99, 100]}), [0.2, 0.5, 1])
    >>> members = pd.DataFrame({"age": [98, 99]})
    >>> annuity(table, members, interest=0).annuity.round(2).tolist()
    [2.2, 1.5]
    >>> spouses = pd.DataFrame({"age": [None, 98]})
    >>> annuity(table, members, interest=0, spouse=spouses).annuity.round(2).tolist()
    [2.2, 1.9]
    """
    lives = read_lives(model, X, spouse, date, birth)
    basis = _read_basis(lives, kind, closing, level, n_paths, lifetimes, random_state)
    terms = _read_terms(X, lives, interest, term, deferral, frequency, amount, growth)
    terms = _as_pension(terms, X, timing, reversion, guarantee, overlap)
    return _values(Portfolio(lives, annuity_legs, terms, basis), X, by, "annuity")


def assurance(
    model: Any,
    X: Any,
    interest: Any,
    *,
    kind: str | None = None,
    term: Any = None,
    deferral: Any = 0,
    frequency: int = 1,
    amount: Any = None,
    growth: Any = 0,
    spouse: Any = None,
    death: str = "first",
    date: Any = None,
    birth: str | None = None,
    by: Any = None,
    level: float | None = None,
    lifetimes: bool = False,
    closing: str = "kannisto",
    n_paths: int = 1000,
    random_state: Any = None,
) -> pd.DataFrame:
    """Value a sum that is paid at the end of the period of death, for each row of `X` or for a portfolio.

    For an endowment, add `annuity` with the term as its `deferral`, and `term=1`.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or ensemble
    X : frame or array
        One row for each member: the exact age or the date of birth, the model's other columns, and `year` unless
        `date` is given or the model has no years. A year means its 1 January; a decimal year or a date is taken as
        it is. Further columns are ignored.
    interest : float or Series
        The effective yearly rate, such as 0.03; or such spot rates, indexed by their terms in years. Those are linear
        between the terms, and level outside them.
    kind : {"cohort", "period"}, optional
        Under the rates that each member goes on to meet, or under those at the date of valuation. By default "cohort"
        if the model has several years.
    term : float, column or array, optional
        The most years for which a death is covered, once any deferral is over. By default for life.
    deferral : float, column or array, default=0
        Years before that begins.
    frequency : int, default=1
        Periods in a year: 12 pays at the end of the month of death.
    amount : float, column or array, optional
        The sum assured, before any growth. By default 1.
    growth : float, column or array, default=0
        The yearly increase of the amount, such as 0.02. It applies to the periods that begin on or after each
        anniversary of the valuation, also during a deferral.
    spouse : frame, optional
        Like `X`, and matched to it by position. It needs no year. A row with an empty age or date of birth means that
        there is no spouse. The two lives are independent, given the model's rates.
    death : {"first", "last"}, default="first"
        Of the two lives, the death on which the sum is paid.
    date : date, decimal year or column, optional
        The date of valuation, in place of any `year` in `X`.
    birth : str, optional
        The column of dates of birth. By default, if `X` has no age, the one called "birth", "date_of_birth",
        "birth_date" or "dob".
    by : column or list of columns, optional
        Adds up the members of each group; `[]` adds up all.
    level : float, optional
        Adds an interval for the error of the rates, on paths that all lives share.
    lifetimes : bool, default=False
        Whether the interval also holds the chance in each life's own date of death, which dominates in a small scheme.
    closing : {"kannisto", "constant"}, default="kannisto"
        Above the model's last age, the rates follow a logistic curve to 110, or stay as they are.
    n_paths : int, default=1000
    random_state : int, RandomState or None

    Returns
    -------
    DataFrame with `assurance` and, given a level, `lower` and `upper`
        Indexed like `X`; or with `by`, one row for each group after its columns.

    References
    ----------
    Dickson, Hardy and Waters, Actuarial Mathematics for Life Contingent Risks, Cambridge University Press.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmort import TableRegressor, assurance
    >>> table = TableRegressor("q").fit(pd.DataFrame({"age": [98, 99, 100]}), [0.2, 0.5, 1])
    >>> members = pd.DataFrame({"age": [98, 99]})
    >>> assurance(table, members, interest=0.25, term=2).assurance.round(3).tolist()
    [0.416, 0.72]
    """
    lives = read_lives(model, X, spouse, date, birth)
    basis = _read_basis(lives, kind, closing, level, n_paths, lifetimes, random_state)
    terms = _read_terms(X, lives, interest, term, deferral, frequency, amount, growth)
    return _values(Portfolio(lives, assurance_legs, _as_assurance(terms, death), basis), X, by, "assurance")


def cash_flows(
    model: Any,
    X: Any,
    benefit: str = "annuity",
    *,
    kind: str | None = None,
    term: Any = None,
    deferral: Any = 0,
    frequency: int = 1,
    timing: str = "advance",
    amount: Any = None,
    growth: Any = 0,
    spouse: Any = None,
    reversion: Any = 0.5,
    guarantee: Any = 0,
    overlap: bool = False,
    death: str = "first",
    date: Any = None,
    birth: str | None = None,
    by: Any = None,
    level: float | None = None,
    lifetimes: bool = False,
    closing: str = "kannisto",
    n_paths: int = 1000,
    random_state: Any = None,
) -> pd.DataFrame:
    """Give the expected payments that `annuity` or `assurance` discounts, by year from the date of valuation.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or ensemble
    X : frame or array
        One row for each member: the exact age or the date of birth, the model's other columns, and `year` unless
        `date` is given or the model has no years. A year means its 1 January; a decimal year or a date is taken as
        it is. Further columns are ignored.
    benefit : {"annuity", "assurance"}, default="annuity"
        `timing`, `reversion`, `guarantee` and `overlap` are for an annuity, and `death` is for an assurance.
    kind : {"cohort", "period"}, optional
        Under the rates that each member goes on to meet, or under those at the date of valuation. By default "cohort"
        if the model has several years.
    term : float, column or array, optional
        The most years for which an annuity is paid or a death is covered, once any deferral is over. By default for
        life.
    deferral : float, column or array, default=0
        Years before that begins.
    frequency : int, default=1
        Periods in a year.
    timing : {"advance", "arrears"}, default="advance"
        Whether each payment is at the start of its period or at the end.
    amount : float, column or array, optional
        A whole year's pension or the sum assured, before any growth. By default 1.
    growth : float, column or array, default=0
        The yearly increase of the amount, such as 0.02. It applies to the periods that begin on or after each
        anniversary of the valuation, also during a deferral.
    spouse : frame, optional
        Like `X`, and matched to it by position. It needs no year. A row with an empty age or date of birth means that
        there is no spouse. The two lives are independent, given the model's rates.
    reversion : float, column or array, default=0.5
        The spouse's share of the pension. It is paid on the member's dates of payment, once the member has died.
    guarantee : float, column or array, default=0
        The years for which payments are certain, if the member is alive when any deferral ends. For a pension in
        payment, give the years that are left.
    overlap : bool, default=False
        Whether the spouse's pension is paid beside the guaranteed payments, rather than after them.
    death : {"first", "last"}, default="first"
        Of the two lives, the death on which the sum is paid.
    date : date, decimal year or column, optional
        The date of valuation, in place of any `year` in `X`.
    birth : str, optional
        The column of dates of birth. By default, if `X` has no age, the one called "birth", "date_of_birth",
        "birth_date" or "dob".
    by : column or list of columns, optional
        Adds up the members of each group; `[]` adds up all.
    level : float, optional
        Adds an interval for the error of the rates, on paths that all lives share.
    lifetimes : bool, default=False
        Whether the interval also holds the chance in each life's own date of death, which dominates in a small scheme.
    closing : {"kannisto", "constant"}, default="kannisto"
        Above the model's last age, the rates follow a logistic curve to 110, or stay as they are.
    n_paths : int, default=1000
    random_state : int, RandomState or None

    Returns
    -------
    DataFrame with `year`, `cash_flow` and, given a level, `lower` and `upper`
        Year k holds the payments from k years after the valuation until just before k + 1. So a payment at the very
        end of the first year is in year 1. Each row of `X` has its years under its index; or with `by`, each group has
        them after its columns.

    References
    ----------
    Dickson, Hardy and Waters, Actuarial Mathematics for Life Contingent Risks, Cambridge University Press.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmort import TableRegressor, cash_flows
    >>> table = TableRegressor("q").fit(pd.DataFrame({"age": [98, 99, 100]}), [0.2, 0.5, 1])
    >>> members = pd.DataFrame({"age": [98, 99]})
    >>> cash_flows(table, members, by=[])
       year  cash_flow
    0     0        2.0
    1     1        1.3
    2     2        0.4
    """
    check_option("benefit", benefit, BENEFITS)
    lives = read_lives(model, X, spouse, date, birth)
    basis = _read_basis(lives, kind, closing, level, n_paths, lifetimes, random_state)
    terms = _read_terms(X, lives, 0, term, deferral, frequency, amount, growth)
    terms = _as_pension(terms, X, timing, reversion, guarantee, overlap)
    if benefit == "assurance":
        if terms.guarantee.any():
            raise ValueError("An assurance has no guarantee. Leave it out, or set benefit='annuity'.")
        terms = _as_assurance(terms, death)
    return _by_year(Portfolio(lives, BENEFITS[benefit], terms, basis), X, by)


def _read_basis(
    lives: Lives, kind: str | None, closing: str, level: float | None, n_paths: int, lifetimes: bool, random_state: Any
) -> Basis:
    check_option("closing", closing, CLOSINGS)
    check_option("lifetimes", lifetimes, (False, True))
    if level is not None:
        check_level(level)
        check_whole_number("n_paths", n_paths, 1)
    elif lifetimes:
        raise ValueError("lifetimes=True widens the interval, and changes no expected value. Give a `level`.")
    if kind is None:
        warn_of_lost_improvement(lives.view)
        kind = "cohort" if follows_cohorts(lives.view) else "period"
    check_option("kind", kind, ("period", "cohort"))
    return Basis(kind, closing, level, n_paths, lifetimes, check_random_state(random_state))


def _read_terms(
    X: Any, lives: Lives, interest: Any, term: Any, deferral: Any, frequency: int, amount: Any, growth: Any
) -> Terms:
    """Those that all benefits have."""
    check_whole_number("frequency", frequency, 1)
    table = as_table(X)
    warn_of_another_order(X, term=term, deferral=deferral, amount=amount, growth=growth)
    return Terms(
        interest=read_interest(interest, X),
        frequency=frequency,
        deferral=read_years(table, "deferral", deferral),
        term=read_years(table, "term", END_OF_LIFE if term is None else term),
        growth=read_growth(table, growth),
        amount=read_amount(table, amount),
        has_spouse=lives.has_spouse,
        guarantee=np.zeros(table.n_rows),
        reversion=np.zeros(table.n_rows),
    )


def _as_pension(terms: Terms, X: Any, timing: str, reversion: Any, guarantee: Any, overlap: bool) -> Terms:
    check_option("timing", timing, ("advance", "arrears"))
    check_option("overlap", overlap, (False, True))
    table = as_table(X)
    warn_of_another_order(X, reversion=reversion, guarantee=guarantee)
    return replace(
        terms,
        in_arrears=timing == "arrears",
        reversion=read_reversion(table, reversion, terms.has_spouse),
        guarantee=read_years(table, "guarantee", guarantee),
        overlap=overlap,
    )


def _as_assurance(terms: Terms, death: str) -> Terms:
    check_option("death", death, ("first", "last"))
    return replace(terms, in_arrears=True, death=death)


def _groups(X: Any, by: Any) -> tuple[Ints, pd.DataFrame]:
    """Each member's group, and a row of labels for each group."""
    table = as_table(X)
    if by is not None:
        return group_rows(table, by)
    return np.arange(table.n_rows), pd.DataFrame(index=X.index if isinstance(X, pd.DataFrame) else range(table.n_rows))


def _values(portfolio: Portfolio, X: Any, by: Any, name: str) -> pd.DataFrame:
    group, result = _groups(X, by)
    columns = np.empty((len(result), 1 if portfolio.basis.level is None else 3))
    for groups, totals in portfolio.totals(group, by_year=False):
        columns[groups] = totals[:, 0]
    return result.assign(**dict(zip((name, "lower", "upper"), columns.T, strict=False)))


def _by_year(portfolio: Portfolio, X: Any, by: Any) -> pd.DataFrame:
    group, labels = _groups(X, by)
    if "year" in labels:
        raise ValueError("`by` names 'year', which the result needs for itself. Group by a copy of that column.")
    parts = []
    for groups, totals in portfolio.totals(group, by_year=True):
        still_to_pay = totals[:, ::-1, 0].cumsum(axis=1)[:, ::-1]
        is_kept = still_to_pay > _NEGLIGIBLE * still_to_pay[:, :1]
        is_kept[:, 0] = True
        own, year = np.nonzero(is_kept)
        parts.append((groups[own], year, totals[own, year]))
    group, year, columns = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(group, kind="stable")
    flows = dict(zip(("cash_flow", "lower", "upper"), columns[order].T, strict=False))
    result = labels.iloc[group[order]].assign(year=year[order], **flows)
    return result if by is None else result.reset_index(drop=True)
