"""Real data sets that ship with skmort, and a simulator."""

from skmort.datasets._bundled import load_denmark, load_pakistan, load_qatar
from skmort.datasets._simulated import make_mortality

__all__ = ["load_denmark", "load_pakistan", "load_qatar", "make_mortality"]
