"""From the columns of `X` to the features of a linear predictor, with a formula or without."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmort._core.messages import MissingCellsError, listing, rows
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.axes import ages_in
from skmort._input.features import Middles
from skmort._input.meaning import Meaning
from skmort._input.table import Table, match_labels
from skmort._linear import formula as formulas
from skmort._linear.formula import Formula, Term


@dataclass(frozen=True)
class Category:
    """A column of labels. The first level is the reference."""

    levels: list[Any]
    as_text: list[str]
    on_axis: list[float] | None = None  # for labels of ages or years, so that rows with numbers find them too

    def codes(self, table: Table, position: int) -> Ints:
        if self.on_axis is None:
            return match_labels(table, [position], [(level,) for level in self.as_text], "level")
        values = _numbers(table, position, is_axis=True)
        codes = pd.Index(self.on_axis).get_indexer(values)
        if (codes < 0).any():
            raise MissingCellsError(
                f"The {table.label(position)} {listing(np.unique(values[codes < 0]))} ({rows(codes < 0)}) was not seen "
                f"in fit, which had {listing(self.levels)}. Drop those rows, or fit with them."
            )
        return codes


@dataclass(frozen=True)
class Features:
    """Which columns of `X` are read, and what is made of them."""

    positions: list[int]
    keys: list[str]  # the names by which a formula calls those columns
    middles: Middles
    categories: dict[int, Category] = field(default_factory=dict)  # by position
    formula: Formula | None = None
    names: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    is_paced: bool = False  # an open group of the fit follows some features less than its single ages do

    @property
    def has_intercept(self) -> bool:
        return self.formula is None or self.formula.has_intercept

    @property
    def is_plain(self) -> bool:
        """Whether the features are the columns themselves."""
        return self.formula is None and not self.categories

    def matrix(self, table: Table, meaning: Meaning, owner: str) -> Floats:
        columns = self._read(table, meaning, owner)
        if self.formula is None:
            return _one_hot(columns, table.n_rows)
        matrix = formulas.apply(self.formula, self._frame(columns, table.n_rows))
        _require_numbers(matrix, self.names, np.arange(table.n_rows))
        return matrix

    def learn(self, text: str | None, table: Table, meaning: Meaning, used: Ints, parameter: str) -> "Trained":
        """Settle the knots and names on the `used` rows, and give the features of those."""
        columns = [column[used] for column in self._read(table.keeping(used), meaning, "the model")]
        pairs = zip(self.keys, columns, strict=True)
        classes = {key: column for key, column in pairs if isinstance(column, pd.Categorical)}
        if text is None:
            features = self._with_plain_terms()
            matrix = _one_hot(columns, len(used))
        else:
            learnt = formulas.learn(text, self._frame(columns, len(used)), parameter)
            _require_numbers(learnt.matrix, learnt.names, used)
            features = replace(self, formula=learnt.formula, names=learnt.names, terms=learnt.terms)
            matrix = learnt.matrix
            classes = learnt.classes | classes
        return Trained(features, matrix, classes)

    def _read(self, table: Table, meaning: Meaning, owner: str) -> list[Any]:
        table = self.middles.apply(table, meaning)
        roles = meaning.columns.roles
        columns: list[Any] = []
        for own, position in zip(self.positions, meaning.columns.recall(table, self.positions, owner), strict=True):
            if (category := self.categories.get(own)) is not None:
                columns.append(pd.Categorical.from_codes(category.codes(table, position), category.levels))
            else:
                columns.append(_numbers(table, position, own == roles.age, allow_infinite=own == roles.age_width))
        return columns

    def _frame(self, columns: list[Any], n_rows: int) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(self.keys, columns, strict=True)), index=pd.RangeIndex(n_rows), copy=False)

    def _with_plain_terms(self) -> "Features":
        names: list[str] = []
        terms = []
        for position, key in zip(self.positions, self.keys, strict=True):
            category = self.categories.get(position)
            own = [key] if category is None else [f"{key}[T.{level}]" for level in category.levels[1:]]
            if own:
                terms.append(Term(key, list(range(len(names), len(names) + len(own))), [key]))
            names += own
        return replace(self, names=names, terms=terms)


class Trained(NamedTuple):
    features: Features
    matrix: Floats
    classes: dict[str, Any]  # by category, each row's level

    def levels_without(self, marked: Bools) -> list[str]:
        """The levels, each with its category, in which no row is marked."""
        found = []
        for name, values in self.classes.items():
            codes, levels = pd.factorize(values, sort=True)
            found += [f"{level} of {name}" for level in levels[np.bincount(codes, marked) == 0]]
        return found


def _numbers(table: Table, position: int, is_axis: bool, allow_infinite: bool = False) -> Floats:
    if is_axis and table.holds_labels(position):
        return ages_in(table.columns[position], f"Column {table.label(position)!r} of X")[0]
    return table.numbers(position, allow_infinite=allow_infinite)


def _one_hot(columns: list[Any], n_rows: int) -> Floats:
    widths = [len(own.categories) - 1 if isinstance(own, pd.Categorical) else 1 for own in columns]
    matrix = np.empty((n_rows, sum(widths)), order="F")
    for column, width, end in zip(columns, widths, np.cumsum(widths), strict=True):
        is_category = isinstance(column, pd.Categorical)
        matrix[:, end - width : end] = column.codes[:, None] == np.arange(width) + 1 if is_category else column[:, None]
    return matrix


def _require_numbers(matrix: Floats, names: list[str], positions: Ints) -> None:
    if not (is_number := np.isfinite(matrix)).all():
        column = is_number.all(axis=0).argmin()
        marked = np.isin(np.arange(positions.max() + 1), positions[~is_number[:, column]])
        raise ValueError(f"{names[column]} is not a finite number in {rows(marked)}. Change it, or drop those rows.")
