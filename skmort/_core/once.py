"""A result that is worked out on first use."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Once:
    """Keeps costly results for a fitted model. Each is computed at most once, however many threads ask."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._results: dict[Hashable, Any] = {}

    def get(self, name: Hashable, compute: Callable[[], T]) -> T:
        with self._lock:
            if name not in self._results:
                self._results[name] = compute()
            return self._results[name]

    def latest(self, name: Hashable, question: Hashable, compute: Callable[[], T]) -> T:
        """Like `get`, but a new `question` replaces the result, so that memory does not grow."""
        with self._lock:
            if name not in self._results or self._results[name][0] != question:
                self._results[name] = question, compute()
            return self._results[name][1]
