"""Formulas, by formulaic. Only plain data are kept, and its objects are rebuilt from those."""

import ast
import builtins
import re
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor

from skmort._core.messages import MissingCellsError, listing, rows, warn
from skmort._core.typing import Floats

MOST_LEVELS = 2000  # each is a dense column
_LEFT_SIDE = re.compile(r"^\s*(deaths)?\s*~")
_QUOTED = re.compile(r"""\bQ\(\s*(['"])(.*?)\1\s*\)""")
_RANDOM_TERM = re.compile(r"\(\s*1\s*\|")
_CUTS = (ast.Compare, ast.FloorDiv, ast.Mod)
_ROUNDINGS = {"floor", "ceil", "round", "digitize", "searchsorted", "isin", "astype"}


@dataclass(frozen=True)
class Term:
    """Columns of the features that are tested together."""

    name: str
    columns: list[int]
    factors: list[str]


@dataclass(frozen=True)
class Formula:
    """A formula with what it learnt from the training rows."""

    text: str
    state: dict[str, Any]  # knots and centres, by the call that has them
    categories: dict[str, list[Any]]  # by factor
    has_intercept: bool


class Learnt(NamedTuple):
    formula: Formula
    matrix: Floats  # without the intercept
    names: list[str]
    terms: list[Term]
    classes: dict[str, Any]  # each row's level, for the factors that C() made


@dataclass
class Variables:
    """The columns that a formula names, and how it uses them."""

    names: list[str] = field(default_factory=list)
    alone: set[str] = field(default_factory=set)  # as a factor, or as all that C() is given
    cut: set[str] = field(default_factory=set)  # into classes
    smooth: set[str] = field(default_factory=set)  # in an expression that cuts nothing
    in_categories: set[str] = field(default_factory=set)  # inside C()


def read_variables(text: Any, columns: list[str], parameter: str) -> Variables:
    """`columns` are the names that `X` has."""
    found = Variables()
    for factor in dict.fromkeys(own for term in _parse(text, columns, parameter) for own in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found.names.append(factor.expr)
            found.alone.add(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            _add_expression(found, factor.expr, columns)
    found.names = list(dict.fromkeys(found.names))
    return found


def learn(text: str, frame: pd.DataFrame, parameter: str) -> Learnt:
    """Evaluate a formula on the training rows."""
    classes: dict[str, Any] = {}
    spec = _spec(_parse(text, list(frame), parameter))
    matrix, spec = _evaluate(spec, frame, classes)
    encoders = {name: state["categories"] for name, (_, state) in spec.encoder_state.items() if "categories" in state}
    if bare := [name for name in encoders if name not in frame and not name.startswith("C(")]:
        raise ValueError(f"{bare[0]} gives labels, so write it as C({bare[0]}).")
    categories = {name: pd.Index(levels).tolist() for name, levels in encoders.items()}

    has_intercept = any(term.degree == 0 for term in spec.formula)
    terms = [
        Term(str(term), [i - has_intercept for i in columns], [factor.expr for factor in term.factors])
        for term, columns in spec.term_indices.items()
        if term.degree and columns
    ]
    formula = Formula(text, dict(spec.transform_state), categories, has_intercept)
    learnt = Learnt(formula, matrix[:, has_intercept:], list(spec.column_names[has_intercept:]), terms, classes)
    _require_rows_of_their_own(learnt, frame)
    return learnt


def apply(formula: Formula, frame: pd.DataFrame) -> Floats:
    """The features of later rows, without the intercept."""
    encoders = {name: (Factor.Kind.CATEGORICAL, {"categories": own}) for name, own in formula.categories.items()}
    parsed = _parse(formula.text, list(frame), "formula")
    matrix, spec = _evaluate(_spec(parsed, transform_state=deepcopy(formula.state), encoder_state=encoders), frame, {})
    if set(spec.transform_state) != set(formula.state):  # it would have taken its knots from these rows
        raise ValueError("This version of formulaic does not find the stored state of the formula. Fit it again.")
    return matrix[:, formula.has_intercept :]


def check_levels(name: str, n_levels: int) -> None:
    if n_levels > MOST_LEVELS:
        raise ValueError(
            f"{name} has {n_levels} levels, which is too many for a coefficient each. Leave it out, or give it as "
            "`random`."
        )


def _parse(text: Any, columns: list[str], parameter: str) -> Any:
    if not isinstance(text, str):
        raise ValueError(f"{parameter} must be a formula such as 'sex + age', or None; got {text!r}.")
    return _parse_text(text, tuple(columns) if "." in text else (), parameter)


@lru_cache(maxsize=128)  # a life table asks a model many times
def _parse_text(text: str, columns: tuple[str, ...], parameter: str) -> Any:
    if _RANDOM_TERM.search(text):
        raise ValueError(f"Leave the random intercept out of {parameter}={text!r}, and name its column in `random`.")
    right_side = _QUOTED.sub(r"`\2`", _LEFT_SIDE.sub("", text))  # formulaic's Q() fails inside a spline
    try:
        parsed = formulaic.Formula.from_spec(right_side, context={"__formulaic_variables_available__": list(columns)})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"{parameter}={text!r} cannot be read: {str(error).splitlines()[0]} Put a name with spaces or brackets "
            "between backticks, and arithmetic inside I()."
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"Give {parameter} as a right side alone, such as 'sex + age'. The deaths are in y.")
    for base, operator in pairwise(tokenize(right_side)):
        if operator.token in ("**", "^") and base.token != ")":
            raise ValueError(f"In a formula, {base.token}{operator.token}2 is no power. Write I({base.token}**2).")
    return parsed


def _add_expression(found: Variables, expression: str, columns: list[str]) -> None:
    tree = ast.parse(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression), mode="eval").body
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [name for node in nodes if node not in functions and (name := _column_name(node, columns))]
    found.names += names
    if _is_a_call(tree, "C"):
        found.in_categories.update(names)
        found.alone.update(filter(None, (_column_name(node, columns) for node in tree.args[:1])))  # type: ignore[attr-defined]
    elif name := _column_name(tree, columns):
        found.alone.add(name)
        return
    is_rounded = any(getattr(function, "attr", getattr(function, "id", "")) in _ROUNDINGS for function in functions)
    is_cut = _is_a_call(tree, "C") or is_rounded or any(isinstance(node, _CUTS) for node in nodes)
    (found.cut if is_cut else found.smooth).update(names)


def _is_a_call(node: Any, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function


def _column_name(node: Any, columns: list[str]) -> str | None:
    if _is_a_call(node, "Q") and node.args and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    if not isinstance(node, ast.Name):
        return None
    is_taken = node.id in transforms.TRANSFORMS or hasattr(builtins, node.id)
    return node.id if node.id in columns or not is_taken else None


def _spec(parsed: Any, **state: Any) -> Any:
    return formulaic.ModelSpec(formula=parsed, output="numpy", na_action="ignore", **state)  # type: ignore[arg-type]


def _evaluate(spec: Any, frame: pd.DataFrame, classes: dict[str, Any]) -> tuple[Floats, Any]:
    try:
        made = spec.get_model_matrix(frame, context={**_SPLINES, "C": _checked_category(classes)})
    except (FormulaicError, TypeError) as error:
        raise ValueError(
            f"The formula cannot be evaluated: {str(error).splitlines()[0]} It knows C() for labels, I, bs, cr, cc, "
            "poly, center, scale, log, exp and np. The exposure needs no offset(), and a table goes in `standard`."
        ) from error
    return np.asarray(made, dtype=float), made.model_spec


def _checked_category(classes: dict[str, Any]) -> Callable[..., Any]:
    """formulaic's C(), which would let a level that it does not know pass for the reference."""

    def category(data: Any, *args: Any, **options: Any) -> Any:
        values = pd.Series(data)
        name = "a category of the formula" if values.name is None else f"C({values.name})"
        if values.dtype.kind == "f" and (values % 1 == 0).all():
            values = values.astype(np.int64)
        factor = transforms.C(values, *args, **options)
        encode = factor.__formulaic_metadata__.encoder

        def checked(wrapped: Any, **settings: Any) -> Any:
            _require_known(name, values, options.get("levels", settings["encoder_state"].get("categories")))
            classes[name] = values
            return encode(wrapped, **settings)  # type: ignore[misc,call-arg]

        return formulaic.FactorValues(factor, encoder=checked)  # type: ignore[arg-type]

    return category


def _require_known(name: str, values: pd.Series, levels: Sequence[Any] | None) -> None:
    if levels is None:
        check_levels(name, values.nunique())
    known = values.dropna().unique() if levels is None else list(levels)
    if (unseen := ~values.isin(known).to_numpy()).any():
        raise MissingCellsError(
            f"The level {listing(values[unseen].unique())} of {name} ({rows(unseen)}) was not seen in fit, which had "
            f"{listing(known)}. Drop those rows, or fit with them."
        )


@transforms.stateful_transform
def _b_spline(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """formulaic's refuses values beyond its knots, which any fold of a search may have."""
    if "extrapolation" not in options and "lower_bound" in _state:
        low, high = _state["lower_bound"], _state["upper_bound"]
        if len(beyond := np.unique(np.asarray(x)[(x < low) | (x > high)])):
            warn(
                f"bs() was fitted from {low:g} to {high:g}. At {listing(beyond, 3)} its polynomial runs on, and may go "
                "anywhere. cr() goes on in a straight line."
            )
    return transforms.basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})


def _summing_to_one(spline: Callable[..., Any]) -> Callable[..., Any]:
    """Tell formulaic that the columns hold the intercept, so that it leaves one out where it must."""

    @transforms.stateful_transform
    def marked(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        columns = spline(x, *args, _state=_state, **options)
        return formulaic.FactorValues(columns, spans_intercept=_state["constraints"] is None, drop_field=1)  # type: ignore[arg-type]

    return marked


_SPLINES = {"bs": _b_spline, **{name: _summing_to_one(transforms.TRANSFORMS[name]) for name in ("cr", "cs", "cc")}}  # type: ignore[arg-type]


def _require_rows_of_their_own(learnt: Learnt, frame: pd.DataFrame) -> None:
    """With age - age.mean(), a row's rate would depend on the rows that are asked beside it."""
    calls = set(re.findall(r"(\w+)\s*\(", learnt.formula.text))
    if calls <= {"C", "I", "Q", "log", "exp", "poly", "center", "scale", *_SPLINES}:
        return
    for row in {0, len(frame) // 2, len(frame) - 1}:
        try:
            alone = apply(learnt.formula, frame.iloc[[row]].reset_index(drop=True))[0]
        except ValueError:
            alone = np.full(len(learnt.names), np.inf)
        if (differs := ~np.isclose(alone, learnt.matrix[row], rtol=1e-9, atol=1e-12, equal_nan=True)).any():
            raise ValueError(
                f"{learnt.names[differs.argmax()]} depends on the other rows, so it would change from fit to predict. "
                "Use center() or scale(), or write the number."
            )
