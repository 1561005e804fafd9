"""Warn where a model is asked about populations, years or ages that it does not tell apart."""

from collections.abc import Iterable
from enum import Enum

import pandas as pd

from skmort._core.messages import listing, warn
from skmort._core.typing import Floats
from skmort._door.columns import bare_name
from skmort._door.oldest import warn_of_a_hidden_end, warn_of_distortion, warn_of_flat_ends
from skmort._door.probes import changes_rates
from skmort._door.view import View
from skmort._door.years import check_years, warn_of_a_default_year
from skmort._input.table import label_text


class Use(Enum):
    PREDICT = "the model's rates, whatever they are worth"
    COMPARE = "a standard for observed deaths, for which a pooled or older table is fair"
    DESCRIBE = "the mortality of these very populations and years"


def check_scope(view: View, use: Use, years: Floats, follows_cohorts: bool) -> None:
    if use is Use.PREDICT:
        return
    warn_of_a_default_year(view)
    if view.roles.year is not None:
        check_years(view, years, follows_cohorts, describes_them=use is Use.DESCRIBE)
    if use is Use.COMPARE and view.has_features:  # life tables raise such doubts themselves
        warn_of_distortion(view)
        warn_of_flat_ends(view)
        warn_of_a_hidden_end(view)
    if use is Use.DESCRIBE:
        warn_of_pooled_columns(view, range(len(view.table.columns)))
        _warn_of_borrowed_populations(view)


def warn_of_pooled_columns(view: View, positions: Iterable[int]) -> None:
    names = set(map(view.table.label, positions))
    if pooled := [name for name in _pooled_columns(view) if name in names]:
        remedy = "A law is one curve, as is a smoothing: GroupedRegressor fits one for each population."
        warn(
            f"The model's rates do not differ by {listing(pooled)}, so they are not those of each population in X. "
            f"{'Make it a term of the model.' if view.has_features else remedy} If the pooled rates are meant, drop "
            "the column."
        )


def _pooled_columns(view: View) -> list[str]:
    """The columns of `X` whose labels the model saw and ignored, and any sex that it takes no notice of."""
    table, pooled = view.table, []
    for name, label in ({} if view.meaning is None else view.meaning.pooled).items():
        position = table.find(bare_name(name))
        if position is not None and set(map(label_text, pd.unique(table.columns[position]))) != {label}:
            pooled.append(table.label(position))
    for position in {table.find("sex"), table.find("gender")}:
        if position is not None and len(pd.unique(table.columns[position])) > 1 and not changes_rates(view, position):
            pooled.append(table.label(position))
    return list(dict.fromkeys(pooled))


def _warn_of_borrowed_populations(view: View) -> None:
    for name, seen in ({} if view.meaning is None else view.meaning.own_labels).items():
        position = view.table.find(bare_name(name))
        asked = [] if position is None else map(label_text, pd.unique(view.table.columns[position]))
        if position is not None and (unseen := sorted(set(asked) - set(seen))) and changes_rates(view, position):
            warn(
                f"The model was fitted where {name} is {listing(seen)}, and only its standard knows {listing(unseen)}. "
                "So those rates assume the same departure from the standard. Fit it on that population too, or ask "
                "the standard itself."
            )
