"""Read mortality data from files into tidy frames, and turn such frames into ``X`` and ``y``."""

from ._hmd import read_hmd
from ._table import read_table
from ._xy import to_xy

__all__ = ["read_hmd", "read_table", "to_xy"]
