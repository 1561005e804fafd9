"""Fitted state in pickles. Records become plain data, so that a pickle names no private class."""

import dataclasses
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, Union, get_args, get_origin, get_type_hints

from skmort._estimator import format_1, format_2

# Raise this when a released record changes, and add a migration from the format before.
PICKLE_FORMAT = 3
_MIGRATIONS = {1: format_1.upgrade, 2: format_2.upgrade}


def to_stored(estimator: type, state: dict[str, Any]) -> dict[str, Any]:
    plain = {name: _flatten(state[name]) for name in _records(estimator) if name in state}
    return {**state, **plain, "_pickle_format": PICKLE_FORMAT}


def from_stored(estimator: type, stored: dict[str, Any]) -> dict[str, Any]:
    state = dict(stored)
    version = state.pop("_pickle_format")
    if version > PICKLE_FORMAT:
        raise ValueError(f"This {estimator.__name__} was stored by a newer skmort. Upgrade skmort to open it.")
    for older in range(version, PICKLE_FORMAT):
        state = _MIGRATIONS[older]([base.__name__ for base in estimator.__mro__], state)
    return state | {name: _restore(kind, state[name]) for name, kind in _records(estimator).items() if name in state}


@cache
def _records(estimator: type) -> dict[str, Any]:
    """The private attributes that skmort's classes annotate, with their types."""
    hints: dict[str, Any] = {}
    for base in reversed(estimator.__mro__):
        if base.__module__.partition(".")[0] == "skmort":
            hints |= vars(base).get("__annotations__", {})
    return {name: kind for name, kind in hints.items() if name.startswith("_") and kind is not ClassVar}


@cache
def _fields(kind: Any) -> dict[str, Any]:
    """The fields of a dataclass or named tuple with their types. A public class, such as `Law`, is stored as itself."""
    is_record = dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))
    return get_type_hints(kind) if is_record and "._" in kind.__module__ else {}


def _flatten(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, list):
        return [_flatten(item) for item in value]
    if isinstance(value, dict):
        return {key: _flatten(item) for key, item in value.items()}
    kind: Any = type(value)
    if fields := _fields(kind):
        return {name: _flatten(getattr(value, name)) for name in fields}
    return value


def _restore(kind: Any, plain: Any) -> Any:
    origin = get_origin(kind)
    if plain is None:
        return None
    if origin in (Union, UnionType):
        options = [option for option in get_args(kind) if option is not NoneType]
        return _restore(options[0], plain) if len(options) == 1 else plain
    if origin is list:
        return [_restore(get_args(kind)[0], item) for item in plain]
    if origin is dict:
        return {key: _restore(get_args(kind)[1], item) for key, item in plain.items()}
    if origin is not None or not isinstance(kind, type):
        return plain
    if issubclass(kind, Enum):
        return kind[plain]
    record: Any = kind
    if fields := _fields(record):
        return record(**{name: _restore(fields[name], value) for name, value in plain.items()})
    return plain
