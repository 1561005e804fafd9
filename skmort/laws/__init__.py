"""Parametric laws of mortality: the catalogue, a user's own, and their comparison."""

from skmort.laws._compare import compare_laws
from skmort.laws._law import Law, available_laws

__all__ = ["Law", "available_laws", "compare_laws"]
