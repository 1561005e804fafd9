"""Name the working recipe when one of scikit-learn's tools uses an estimator in a way that cannot work.

The tools tell an estimator nothing about themselves, so they are looked up on the call stack. That only ever adds
words: no number depends on it, and a tool that is renamed or runs in another process merely goes without advice.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from types import FrameType
from typing import Any

import numpy as np

from skmort._core.messages import MissingCellsError, warn
from skmort._input.meaning import Meaning
from skmort._input.table import Table
from skmort._input.target import Target


class Tool(Enum):
    """The package or module of scikit-learn, and the function in it, that is running while the tool is."""

    SCORER = "metrics", "_score"
    ERROR_DISPLAY = "metrics._plot.regression", "from_estimator"
    TRANSFORMED_TARGET = "compose._target", "fit"
    STACK = "ensemble._stacking", "fit"
    BAG = "ensemble._bagging", "_parallel_build_estimators"
    PARTIAL_DEPENDENCE = "inspection", "partial_dependence"
    PERMUTATION = "inspection", "_calculate_permutation_scores"
    LEARNING_CURVE = "model_selection", "learning_curve"
    HALVING = "model_selection._search_successive_halving", "_run_search"
    SCORED_FOLD = "model_selection", "_fit_and_score"
    PREDICTED_FOLD = "model_selection", "_fit_and_predict"


Callers = dict[Tool, FrameType]


@dataclass(frozen=True)
class Remedy:
    tool: Tool
    symptom: type[ValueError]  # the kind of error that the tool brings about
    text: str


_FOLDS = (
    "Cross-validation chose these rows. Each training fold needs every age and population, in enough years. "
    "skmort.model_selection.YearSplit keeps years whole."
)
# The first that fits is named, so a tool comes before those that it calls.
_REMEDIES = [
    Remedy(
        Tool.PARTIAL_DEPENDENCE,
        MissingCellsError,
        "Partial dependence asks about a grid of its own. To keep to the ages in X, give it a grid_resolution above "
        "their number, such as 200.",
    ),
    Remedy(
        Tool.BAG,
        ValueError,
        "BaggingRegressor drops the names of the columns. Give them by position, or in a formula as x0, x1 and so on.",
    ),
    Remedy(
        Tool.LEARNING_CURVE,
        MissingCellsError,
        "learning_curve chose these rows: the first of each training fold, or with shuffle=True any. Sort the rows "
        "with the latest year first, and give train_sizes as the numbers of rows in enough whole years.",
    ),
    Remedy(
        Tool.HALVING,
        MissingCellsError,
        "A halving search draws rows at random, and a round with too few drops candidates untried. Set "
        "min_resources=len(X) // 2, factor=2 and error_score='raise', or use GridSearchCV.",
    ),
    Remedy(Tool.SCORED_FOLD, MissingCellsError, _FOLDS),
    Remedy(Tool.PREDICTED_FOLD, MissingCellsError, _FOLDS),
]
_FUNCTIONS = {tool.value[1] for tool in Tool} | {"fit", "predict"}


def calling_tools() -> Callers:
    """The tools that led to this `fit` or `predict`. An enclosing skmort estimator advises on those beyond it."""
    callers: Callers = {}
    n_estimators = 0
    frame = inspect.currentframe()
    while frame is not None and n_estimators < 2:
        if (function := frame.f_code.co_name) in _FUNCTIONS:
            module = frame.f_globals.get("__name__", "")
            n_estimators += module == "skmort._estimator.base"
            if tool := _tool_at(module, function):
                callers.setdefault(tool, frame)
        frame = frame.f_back
    return callers


def _tool_at(module: str, function: str) -> Tool | None:
    if not module.startswith("sklearn."):
        return None
    return next((t for t in Tool if function == t.value[1] and module.startswith(f"sklearn.{t.value[0]}")), None)


@contextmanager
def naming_the_remedy() -> Iterator[None]:
    """Add a note to an error about rows or columns that a tool chose, and that its user cannot simply drop."""
    try:
        yield
    except ValueError as error:
        callers = calling_tools()
        fitting = (own for own in _REMEDIES if own.tool in callers and isinstance(error, own.symptom))
        if (remedy := next(fitting, None)) and remedy.text not in getattr(error, "__notes__", []):
            error.add_note(remedy.text)
        raise


def advise_on_fit(target: Target, meaning: Meaning) -> None:
    """Warn of a tool that spoils a fit without any error."""
    callers = calling_tools()
    if target.has_counts and _transforms_y(callers.get(Tool.TRANSFORMED_TARGET)):
        warn(
            "TransformedTargetRegressor transforms the deaths and the exposure, so their ratio is no rate and the "
            "predictions are wrong. Leave it out: skmort's estimators have their own link. For another regressor, "
            "use RateRegressor(TransformedTargetRegressor(...))."
        )
    if meaning.is_forecast and Tool.STACK in callers and Tool.PREDICTED_FOLD in callers:
        warn(
            "The folds of a StackingRegressor let a forecaster see later years than it is tested on, so the stack "
            "does not learn which member forecasts best. Use RateRegressor(VotingRegressor(...)), and choose "
            "estimator__weights by GridSearchCV with a YearSplit."
        )


def advise_on_predict(table: Table) -> None:
    """Warn of a tool that is about to fail on the rates, or that asks about other cells than its user means."""
    callers = calling_tools()
    if _scores_two_columns_as_outputs(callers.get(Tool.SCORER)):
        warn(
            "scikit-learn's own scorers cannot compare rates with a y of deaths and exposure, so the scores are NaN "
            "and a search takes its first candidate. Leave `scoring` out, or use a scorer from skmort.metrics, such "
            "as neg_mean_poisson_deviance_scorer."
        )
    if _has_two_columns(_variable(callers.get(Tool.ERROR_DISPLAY), "y")):
        warn("PredictionErrorDisplay needs the observed rates. Give it deaths / exposure as y.")
    if Tool.PARTIAL_DEPENDENCE in callers or Tool.PERMUTATION in callers:
        _warn_of_stray_widths(table, is_shuffled=Tool.PERMUTATION in callers)


def _warn_of_stray_widths(table: Table, is_shuffled: bool) -> None:
    """These tools change one column at a time, so a child's age comes to start the open group."""
    for axis in ("age", "year"):
        if _varies(table, f"{axis}_width") and (is_shuffled or _varies(table, axis) is False):
            warn(
                f"This tool changes each row's {axis} but not its {axis}_width, and so asks about groups that the data "
                f"do not have. Give it only rows of one {axis}_width."
            )


def _varies(table: Table, name: str) -> bool | None:
    """None if there is no such column."""
    position = table.find(name)
    return None if position is None else len(table.codes(position)[1]) > 1


def _variable(frame: FrameType | None, name: str) -> Any:
    return None if frame is None else frame.f_locals.get(name)


def _has_two_columns(y: Any) -> bool:
    return y is not None and np.shape(y)[1:] == (2,)


def _scores_two_columns_as_outputs(frame: FrameType | None) -> bool:
    """A scorer may also be made from a metric of skmort's or the user's, which can take such a y."""
    metric = getattr(_variable(frame, "self"), "_score_func", None)
    is_scikit_learns = str(getattr(metric, "__module__", "")).startswith("sklearn.")
    return is_scikit_learns and _has_two_columns(_variable(frame, "y_true"))


def _transforms_y(frame: FrameType | None) -> bool:
    wrapper = _variable(frame, "self")
    return any(getattr(wrapper, name, None) is not None for name in ("func", "transformer"))
