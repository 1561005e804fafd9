"""Observed mortality: from individual records to counts, and from counts to comparisons."""

from skmort.experience._comparison import actual_vs_expected
from skmort.experience._exposures import exposures
from skmort.experience._graduation import graduation_tests
from skmort.experience._standardized import standardized_rate

__all__ = ["actual_vs_expected", "exposures", "graduation_tests", "standardized_rate"]
