"""From the rows of `fit` to what the solvers take: the meaning of `X`, its features, and any groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmort._core.cells import Rate
from skmort._core.messages import warn
from skmort._core.typing import Floats, Ints
from skmort._input.features import describe_features, pooled_columns, usual_roles
from skmort._input.meaning import Meaning
from skmort._input.roles import Roles
from skmort._input.table import Table, first_rows
from skmort._input.target import Target
from skmort._linear.columns import Choice, all_columns, columns_of_formula
from skmort._linear.design import Basis, orthonormal_design
from skmort._linear.features import Features, Trained
from skmort._linear.links import Link
from skmort._linear.newton import Counts

_FEW_GROUPS = 5
_FEW_ROWS = 8  # for a dispersion; 95% limits on fewer cover under 90%
_MOSTLY_ALONE = 0.8  # groups for each row


@dataclass(frozen=True)
class Plan:
    """The columns that a regression reads, and its formulas."""

    roles: Roles
    formula: str | None
    mean: Choice
    dispersion_formula: str | None
    dispersion: Features | None
    random: int | None

    @classmethod
    def of(cls, table: Table, target: Target, formula: Any, dispersion: Any, random: Any, is_binomial: bool) -> "Plan":
        roles = usual_roles(table)
        group = None if random is None else table.require("random", random)
        if formula is None:
            mean = all_columns(table, roles, target, group, is_binomial)
        else:
            mean = columns_of_formula(formula, table, roles, target, "formula")
        other = None if dispersion is None else columns_of_formula(dispersion, table, roles, target, "dispersion")
        return cls(roles, formula, mean, dispersion, other and other.features, group)

    @property
    def inputs(self) -> list[int]:
        """The columns by which the rates vary."""
        return list(dict.fromkeys(self.mean.features.positions + ([] if self.random is None else [self.random])))

    @property
    def places_groups(self) -> bool:
        """Whether no age group passes for its first age."""
        return self.mean.features.middles.age or (self.roles.age is not None and not self.mean.has_slope_in_age)

    def describe(self, table: Table, target: Target, rate: Rate, of_standard: Sequence[int] = ()) -> Meaning:
        """`of_standard` are the columns that a standard reads."""
        table = table.with_lists_as_text()
        features = self.mean.features
        inputs = [*self.inputs, *of_standard]
        read = inputs + (self.dispersion.positions if self.dispersion else [])
        roles = self.roles
        if roles.age is not None and roles.age not in read:
            roles = replace(roles, age=None, age_width=None)
        settings = self.inputs, self.formula is not None or self.random is not None or bool(of_standard)
        meaning = describe_features(table, roles, target, rate, [], *settings)
        if roles.age is not None and not meaning.ages and features.categories:  # their age groups may differ
            meaning = describe_features(table, roles, target, rate, list(features.categories), *settings)
        if self.formula is None:
            return meaning

        axes = self.roles.axes
        age = np.zeros(table.n_rows) if self.roles.age is None else self.roles.ages(table)[0]
        pooled = pooled_columns(table, inputs + axes, age)
        if self.roles.age is not None and self.roles.age not in inputs and not meaning.tied_to_age:
            pooled[table.label(self.roles.age)] = None
        columns = meaning.columns
        if roles.year not in read:  # so later rows need none
            columns = replace(columns, roles=replace(columns.roles, year=None, year_width=None))
        return replace(meaning, columns=columns, pooled=pooled)


@dataclass(frozen=True)
class Training:
    """The rows that carry weight, sorted by any groups, with their features and designs."""

    rows: Ints
    weight: Floats
    mean: Trained
    basis: Basis
    dispersion: tuple[Features, Basis] | None
    group: Ints | None
    labels: list[str]

    @classmethod
    def of(cls, plan: Plan, table: Table, target: Target, meaning: Meaning, may_saturate: bool = False) -> "Training":
        """A model that `may_saturate` estimates no variance, so it needs no row to spare."""
        rows = np.flatnonzero(target.used)
        group = None
        labels = []
        if plan.random is not None:
            codes, texts = table.codes(plan.random)
            rows = rows[np.argsort(codes[rows], kind="stable")]
            present, group = np.unique(codes[rows], return_inverse=True)
            labels = [texts[code] for code in present]
        weight = target.count_weight[rows]
        mean = plan.mean.features.learn(plan.formula, table, meaning, rows, "formula")
        if plan.random is not None:
            _check_groups(table.label(plan.random), len(labels), mean, weight)
        n_coefficients = mean.matrix.shape[1] + mean.features.has_intercept
        if len(rows) < n_coefficients and not np.isin(mean.matrix, (0, 1)).all():
            raise _too_few_rows(len(rows), n_coefficients, may_saturate)
        basis = _basis(mean, weight)
        dispersion = None
        if not may_saturate and weight.sum() <= basis.design.shape[1] * min(1.0, weight.mean()):
            raise _too_few_rows(len(rows), basis.design.shape[1], may_saturate)
        if plan.dispersion is not None:
            own = plan.dispersion.learn(plan.dispersion_formula, table, meaning, rows, "dispersion")
            dispersion = (own.features, _basis(own, weight)) if own.features.names else None
        return cls(rows, weight, mean, basis, dispersion, group, labels)

    def counts(self, deaths: Floats, n: Floats, link: Link) -> Counts:
        """Both are for these rows."""
        of_dispersion = None if self.dispersion is None else self.dispersion[1].design
        return Counts(self.basis.design, deaths, n, self.weight, link, of_dispersion, self.group)

    def check_room_for_dispersion(self, remedy: str) -> None:
        """`remedy` is the setting that estimates none."""
        n_rows = max(self.weight.sum(), len(self.rows))
        if self.group is not None and len(self.labels) > _MOSTLY_ALONE * n_rows:
            warn(f"Most groups have one row, so their spread cannot be told from the rows' dispersion. Set {remedy}.")
        if (
            self.dispersion is not None
            and (fewest := n_rows / (self.dispersion[1].design ** 2).sum(axis=1).max()) < _FEW_ROWS
        ):
            warn(
                f"The dispersion of some rows rests on only {fewest:.0f} of them, so it comes out too low, and their "
                "limits too narrow. Give `dispersion` fewer terms or levels."
            )

    def given_labels(self, table: Table, position: int) -> Any:
        """Those of the groups, as `X` has them."""
        assert self.group is not None
        return table.columns[position][self.rows[first_rows(self.group)]]


def _basis(trained: Trained, weight: Floats) -> Basis:
    features = trained.features
    matrix = trained.matrix
    of_interactions = [i for term in features.terms if len(term.factors) > 1 for i in term.columns]
    if features.formula is not None:
        for column in np.flatnonzero(~matrix.any(axis=0)):
            if column not in of_interactions:
                raise ValueError(f"{features.names[column]} is 0 in every row, so it has no effect to estimate.")
    return orthonormal_design(matrix, weight, features.names, features.has_intercept, of_interactions)


def _check_groups(name: str, n_groups: int, mean: Trained, weight: Floats) -> None:
    if {name.lower(), f"c({name.lower()})"} & {key.lower() for key in mean.classes}:
        raise ValueError(f"{name!r} is both `random` and a category in the formula. Leave it out of one of them.")
    if n_groups < 2:
        raise ValueError(f"random={name!r} needs several groups, but that column has one value.")
    if n_groups < _FEW_GROUPS:
        warn(f"{n_groups} groups hardly tell the spread of random={name!r}. Make it a category in the formula.")
    if weight.mean() < 0.5:
        warn("The weights average far below 1, so each group counts as that share of its rows. Scale them up.")


def _too_few_rows(n_rows: int, n_coefficients: int, may_saturate: bool) -> ValueError:
    parameters = f"{n_coefficients} coefficient(s)" + ("" if may_saturate else " and a dispersion")
    return ValueError(
        f"There are more parameters than rows: {parameters} need more than {n_rows} sample(s). Drop features or add "
        "rows."
    )
