"""Choosing and judging forecasters on held-out years."""

from skmort.model_selection._backtest import backtest
from skmort.model_selection._result import Backtest
from skmort.model_selection._split import YearSplit

__all__ = ["Backtest", "YearSplit", "backtest"]
